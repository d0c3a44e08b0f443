"""The types of the arrays that the kernels take."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Codes = NDArray[np.int32]
Places = NDArray[np.uint32]
"""Unsigned, so that indexing by them needs no test for a negative number."""
Flags = NDArray[np.bool_]

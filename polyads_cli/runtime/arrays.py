"""The types of the kernels' arrays. All are C-ordered, and each kernel's docstring gives their shapes."""

from collections.abc import Sized

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer]
Codes = NDArray[np.int32]
Places = NDArray[np.uint32]
"""Unsigned, so that indexing by them needs no test for a negative number."""
Flags = NDArray[np.bool_]
Words = NDArray[np.uint64]
"""Hashes, or sets of up to 64 periods."""

FEW_TERMS = 4


def unrolled(length: int, most: int = FEW_TERMS) -> Sized:
    """A stand-in for a length, which a kernel reads with `len`.

    A tuple's length is part of its type, so numba compiles a copy of the kernel with those loops unrolled. That is
    several times as fast for short loops. Longer ones all share the copy that takes an array.
    """
    return (0,) * length if 0 < length <= most else np.empty(length, np.uint8)

"""How numba compiles the kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from polyads_cli.runtime.kernel_cache import enable_cache

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# Kernels allocate nothing. Without reference counts they compile and run sooner; numba may drop that option one day.
if hasattr(numba.core.cpu.CPUTargetOptions, "_nrt"):
    _OPTIONS["_nrt"] = False
_config: Any = numba.config


def _compiler(**options: Any) -> Callable[[Function], Function]:
    def compile_lazily(function: Function) -> Function:
        compiled = numba.njit(**_OPTIONS, **options)(function)
        if not _config.DISABLE_JIT:
            enable_cache(compiled)
        return cast(Function, compiled)

    return compile_lazily


kernel = _compiler()
# These may fuse and reorder sums, so that they run in vector registers. The order is fixed at compile time.
vector_kernel = _compiler(fastmath={"reassoc", "contract"})


def inlined(function: Function) -> Function:
    """A small helper that is compiled into its callers."""
    return cast(Function, numba.njit(error_model="numpy", inline="always")(function))


@kernel
def scramble(key: Any) -> Any:
    """SplitMix64's finaliser: a uint64 whose bits all depend on every bit of the uint64 `key`."""
    key = key + np.uint64(0x9E3779B97F4A7C15)
    key = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    key = (key ^ (key >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return key ^ (key >> np.uint64(31))


@inlined
def uniform(key: Any) -> Any:
    """A number in (0, 1) that looks random."""
    return ((scramble(key) >> np.uint64(12)) + 0.5) * 2.0**-52

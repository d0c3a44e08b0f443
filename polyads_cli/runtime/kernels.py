"""How numba compiles the kernels."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
# Kernels allocate nothing. Without reference counts they compile and run sooner; numba may drop that option one day.
with suppress(AttributeError):
    if hasattr(numba.core.cpu.CPUTargetOptions, "_nrt"):
        _OPTIONS["_nrt"] = False
_config: Any = numba.config


def _compiler(**options: Any) -> Callable[[Function], Function]:
    def compile_lazily(function: Function) -> Function:
        compiled = numba.njit(nogil=True, **_OPTIONS, **options)(function)
        if not _config.DISABLE_JIT:
            _keep_on_disk(compiled)
        return cast(Function, compiled)

    return compile_lazily


def _keep_on_disk(dispatcher: Any) -> None:
    """Our cache rests on numba's private names. If a release changes them, numba's own cache serves."""
    try:
        from polyads_cli.runtime.kernel_cache import enable_cache

        enable_cache(dispatcher)
    except (ImportError, AttributeError, TypeError):
        with suppress(RuntimeError):  # No folder can be written.
            dispatcher.enable_caching()


kernel = _compiler()
# These may fuse and reorder sums, so that they run in vector registers. The order is fixed at compile time.
vector_kernel = _compiler(fastmath={"reassoc", "contract"})


def inlined(function: Function) -> Function:
    """A small helper that numba copies into its callers."""
    return cast(Function, numba.njit(error_model="numpy", inline="always")(function))


def helper(function: Function) -> Function:
    """Compiled once, and copied into its callers by LLVM. Numba's own inlining takes seconds where loops are nested."""
    options = {**_OPTIONS, "forceinline": True, "no_cpython_wrapper": True}
    return cast(Function, numba.njit(**options)(function))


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

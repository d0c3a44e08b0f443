"""How numba compiles the kernels, and where it keeps them."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# Kernels allocate nothing. Without reference counts they compile and run sooner; numba may drop that option one day.
if hasattr(numba.core.cpu.CPUTargetOptions, "_nrt"):
    _OPTIONS["_nrt"] = False
_config: Any = numba.config


def _compiler(**options: Any) -> Callable[[Function], Function]:
    def compile_lazily(function: Function) -> Function:
        compiled = numba.njit(**_OPTIONS, **options)(function)
        if not _config.DISABLE_JIT and not _cache(compiled) and (folder := _spare_cache_folder()):
            _config.CACHE_DIR = folder
            _cache(compiled)
        return cast(Function, compiled)

    return compile_lazily


def _cache(compiled: Any) -> bool:
    try:
        compiled.enable_caching()
    except RuntimeError:  # Neither the install nor the home folder can be written.
        return False
    return True


def _spare_cache_folder() -> str | None:
    """A folder among the temporary files, if only this user can write to it: the cache holds code."""
    user = os.getuid() if hasattr(os, "getuid") else None
    try:
        folder = Path(tempfile.gettempdir()) / f"polyads_kernels_{'' if user is None else user}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    return str(folder) if user is None or (status.st_uid == user and not status.st_mode & 0o077) else None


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

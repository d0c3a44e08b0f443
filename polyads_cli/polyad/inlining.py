"""Helpers that only kernels call."""

from typing import Any, cast

import numba

from polyads_cli.runtime.kernels import Function

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "forceinline": True,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
if hasattr(numba.core.cpu.CPUTargetOptions, "_nrt"):  # As for the kernels: no reference counts.
    _OPTIONS["_nrt"] = False


def helper(function: Function) -> Function:
    """Compiled once, and copied into its callers by LLVM. Numba's own inlining takes seconds where loops are nested."""
    return cast(Function, numba.njit(**_OPTIONS)(function))

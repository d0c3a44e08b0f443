"""Kernels: functions that numba compiles, once for each kind of arguments.

Starting numba takes longer than a small fit. So a kernel's machine code is kept on disk, and a later process loads it
without numba: see `compiler.py`, which is imported only when there is something to compile.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from polyads_cli.runtime import kernel_cache, machine_code

Function = TypeVar("Function", bound=Callable[..., Any])

_PREPARING = threading.RLock()


class Kernel:
    """It takes arrays, numbers and tuples of them by position, and returns nothing, a number or a tuple of numbers."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        functools.update_wrapper(self, function)
        self.function = function
        self.options = options
        self._entries: tuple[machine_code.Entry, ...] = ()
        kernel_cache.note_source(function)

    def __call__(self, *arguments: Any) -> Any:
        entries = self._entries
        for run, kinds in entries:
            returned = run(arguments, kinds)
            if returned is not kinds:
                return returned
        with _PREPARING:
            if entries is self._entries:  # Else another thread may just have added the one that is needed.
                self._entries += (self._entry_for(arguments),)
        return self(*arguments)

    def __reduce__(self) -> str:
        return self.function.__qualname__

    def _entry_for(self, arguments: tuple[Any, ...]) -> machine_code.Entry:
        if not machine_code.IS_SUPPORTED:
            from polyads_cli.runtime.compiler import through_numba

            return through_numba(self)
        variant = machine_code.describe(arguments)
        name = kernel_cache.name_of(self.function, variant)
        code = kernel_cache.load(self.function, variant)
        if code is None:
            from polyads_cli.runtime.compiler import compile_alone, through_numba

            code = compile_alone(self, arguments, name)
            if code is None:
                return through_numba(self)
            kernel_cache.save(self.function, variant, code)
        return machine_code.link(code, name, arguments)


def _compiled_with(**options: Any) -> Callable[[Function], Function]:
    def decorate(function: Function) -> Function:
        return cast(Function, Kernel(function, options))

    return decorate


kernel = _compiled_with()
vector_kernel = _compiled_with(fastmath={"reassoc", "contract"})
"""It may fuse and reorder sums, so that they run in vector registers. The order is fixed at compile time."""
inlined = _compiled_with(inline="always")
"""A small helper that numba copies into its callers."""
helper = _compiled_with(forceinline=True)
"""Compiled once, and copied into its callers by LLVM. Numba's own inlining takes seconds where loops are nested."""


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

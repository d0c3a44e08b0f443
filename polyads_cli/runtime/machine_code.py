"""Loading a kernel's machine code into this process, with LLVM alone."""

import ctypes
import functools
import os
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numpy as np

NUMBA_SETTINGS = {
    name: value
    for name, value in sorted(os.environ.items())
    if name.startswith("NUMBA_") and name not in ("NUMBA_CACHE_DIR", "NUMBA_NUM_THREADS")
}
IS_SUPPORTED = sys.platform == "linux" and sys.maxsize > 2**32 and not NUMBA_SETTINGS
"""Otherwise numba runs the kernels itself, and honours settings such as NUMBA_BOUNDSCHECK."""

_ENTRY_POINT = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object, ctypes.py_object)


class Entry(NamedTuple):
    """`run(arguments, kinds)` gives the kernel's result, or `kinds` itself if the arguments are of other kinds."""

    run: Callable[[tuple[Any, ...], Any], Any]
    kinds: Any


def describe(value: Any) -> str:
    """All that numba's type of a value depends on."""
    if isinstance(value, np.ndarray):
        return f"{value.dtype.descr}[{value.ndim}{layout_of(value)}{'' if value.flags.writeable else ' read-only'}]"
    if isinstance(value, tuple):
        return f"{type(value).__name__}{getattr(value, '_fields', '')}({','.join(map(describe, value))})"
    return np.array(value, type(value)).dtype.str  # It refuses a whole number that numba would take as unsigned.


def layout_of(array: np.ndarray) -> str:
    if array.flags.c_contiguous:
        return "C"
    return "F" if array.flags.f_contiguous else "A"


def link(code: bytes, name: str, arguments: tuple[Any, ...]) -> Entry:
    """The entry point `name` of an object file, for arguments like these."""
    return Entry(_ENTRY_POINT(_address_of(name, code)), tuple(_kinds_in(arguments)))


def _kinds_in(value: Any) -> Iterator[type | np.dtype]:
    """The classes and dtypes, in the order in which an entry point checks them."""
    yield type(value)
    if isinstance(value, np.ndarray):
        yield value.dtype
    elif isinstance(value, tuple):
        for item in value:
            yield from _kinds_in(item)


@functools.cache
def _address_of(name: str, code: bytes) -> int:
    engine = _engine()
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return int(engine.get_function_address(name))


@functools.cache
def _engine() -> Any:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())


@functools.cache
def processor() -> tuple[str, str]:
    """Its name and its features."""
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_host_cpu_name(), features


def target_machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name, features = processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(name, features, opt=3, codemodel="jitdefault", jit=True)

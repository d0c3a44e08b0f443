"""Compiling kernels with numba."""

import ctypes
import functools
import importlib
import pickle
import types
from contextlib import suppress
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult

from polyads_cli.runtime import kernel_cache, machine_code
from polyads_cli.runtime.entry_point import UnsupportedError, entry_point
from polyads_cli.runtime.kernels import Kernel

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
# Kernels allocate nothing. Without reference counts they compile and run sooner; numba may drop that option one day.
with suppress(AttributeError):
    if hasattr(numba.core.cpu.CPUTargetOptions, "_nrt"):
        _OPTIONS["_nrt"] = False
_config: Any = numba.config


def compile_alone(kernel: Kernel, arguments: tuple[Any, ...], name: str) -> bytes | None:
    """An object file with the entry point `name`. None if this numba's code cannot run without numba."""
    if _config.DISABLE_JIT or _config.BOUNDSCHECK:  # By numba's file of settings.
        return None
    dispatcher = _for_callers(kernel)
    signature = tuple(map(numba.typeof, arguments))
    dispatcher.compile(signature)
    try:
        compiled = dispatcher.overloads[signature]
        module = llvm.parse_assembly(dispatcher.inspect_llvm(signature))
        function = module.get_function(compiled.fndesc.mangled_name)
        entry = entry_point(name, function, arguments, compiled.signature.return_type)
    except (AttributeError, NameError, UnsupportedError):
        return None
    entry.triple, entry.data_layout = module.triple, module.data_layout
    module.link_in(llvm.parse_assembly(str(entry)))
    process = ctypes.CDLL(None)
    for symbol in (*module.functions, *module.global_variables):
        if symbol.name == name or symbol.name.startswith("llvm."):
            continue
        if not symbol.is_declaration:
            symbol.linkage = "internal"  # Another kernel's file may have the same name for other code.
        elif not hasattr(process, symbol.name):
            return None
    return bytes(machine_code.target_machine().emit_object(module))


def through_numba(kernel: Kernel) -> machine_code.Entry:
    """An entry for arguments of any kind."""
    dispatcher = numba.njit(nogil=True, **_OPTIONS, **kernel.options)(_with_compiled_callees(kernel.function))
    dispatcher._cache = _Cache(kernel.function)
    return machine_code.Entry(lambda arguments, _: dispatcher(*arguments), object())


class _Cache(NullCache):
    """Keeps numba's own form of a kernel in our files. Numba's have no checksum, and miss a change in another file.

    It rests on numba's private names. If a release changes them, each process compiles anew.
    """

    def __init__(self, function: Any) -> None:
        self._function = function

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):
            saved_signature, compiled = pickle.loads(kernel_cache.load(self._function, self._variant(sig)) or b"")
            if saved_signature == sig:
                target_context.refresh()
                return CompileResult._rebuild(target_context, *compiled)
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        with suppress(Exception):
            kernel_cache.save(self._function, self._variant(sig), serialize.dumps((sig, cres._reduce())))

    def _variant(self, signature: Any) -> str:
        return repr((signature, machine_code.NUMBA_SETTINGS, _config.BOUNDSCHECK))


@functools.cache
def _for_callers(kernel: Kernel) -> Any:
    """Numba's form of a kernel, which Python cannot call."""
    options = {**_OPTIONS, **kernel.options, "no_cpython_wrapper": True}
    return numba.njit(**options)(_with_compiled_callees(kernel.function))


def _with_compiled_callees(function: Any) -> Any:
    """A copy of a function, which sees numba's forms of the kernels and the intrinsics that it names."""
    scope = dict(function.__globals__)
    for name in kernel_cache.names_in(function.__code__) & scope.keys():
        used = scope[name]
        if isinstance(used, Kernel):
            scope[name] = _for_callers(used)
        elif isinstance(used, kernel_cache.Intrinsic):
            scope[name] = getattr(importlib.import_module(used.module), used.name)
    return types.FunctionType(function.__code__, scope, function.__name__, function.__defaults__, function.__closure__)

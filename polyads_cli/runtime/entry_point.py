"""The few instructions that stand between Python and a compiled kernel, written in LLVM's language.

An entry point is made for some example arguments, and does this:

    if an argument differs from its example in class, length, dtype, axes, layout or being writable: return `kinds`
    take the arguments apart into numbers and addresses, as numba passes them
    release the GIL, run the kernel, and take the GIL back
    return the kernel's result as a Python object
"""

import itertools
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from polyads_cli.runtime.machine_code import layout_of

_BYTE, _INT, _WORD, _DOUBLE = ir.IntType(8), ir.IntType(32), ir.IntType(64), ir.DoubleType()
_ADDRESS = _BYTE.as_pointer()
_NULL = ir.Constant(_ADDRESS, None)

# Offsets in bytes within a Python object and an array. These are part of numpy's binary interface.
_HEAD = object.__basicsize__
_CLASS = _HEAD - 8
_DATA, _AXES, _SHAPE, _STRIDES, _DTYPE, _FLAGS = (_HEAD + 8 * field for field in (0, 1, 2, 3, 5, 6))
_C_ORDER, _F_ORDER, _WRITABLE = 0x1, 0x2, 0x400
# For each layout, the flags that decide it and their values.
_LAYOUTS = {"C": (_C_ORDER, _C_ORDER), "F": (_C_ORDER | _F_ORDER, _F_ORDER), "A": (_C_ORDER | _F_ORDER, 0)}
_EQUAL = 2  # Py_EQ
_FORMATS = {types.int64: "L", types.uint64: "K", types.float64: "d"}  # Those of Py_BuildValue.


class UnsupportedError(Exception):
    """An argument, a result or a calling convention that an entry point does not know."""


def entry_point(name: str, kernel: Any, examples: tuple[Any, ...], result_type: Any) -> ir.Module:
    """A module that defines `name(arguments, kinds)`, to be linked with that of `kernel`, an LLVM function."""
    writer = _Writer(name)
    result = writer.code.alloca(_WORD, len(result_type) if isinstance(result_type, types.BaseTuple) else 1)
    exception = writer.code.alloca(_WORD)
    passed = [writer.code.bitcast(place, _ADDRESS) for place in (result, exception)]
    passed += writer.unpack(writer.arguments, examples)
    if [_spelled(value.type) for value in passed] != [_spelled(parameter.type) for parameter in kernel.arguments]:
        raise UnsupportedError
    with writer.code.if_then(writer.code.icmp_unsigned("!=", writer.call("PyErr_Occurred", _ADDRESS), _NULL)):
        writer.code.ret(_NULL)  # A whole number is too large.
    thread = writer.call("PyEval_SaveThread", _ADDRESS)
    status = writer.call(kernel.name, _INT, *passed)
    writer.call("PyEval_RestoreThread", ir.VoidType(), thread)
    with writer.code.if_then(writer.code.icmp_signed(">", status, _INT(0))):
        writer.call("PyErr_BadInternalCall", ir.VoidType())  # No kernel raises on purpose.
        writer.code.ret(_NULL)
    writer.code.ret(writer.pack(passed[0], result_type))
    return writer.module


def _spelled(llvm_type: Any) -> str:
    written = str(llvm_type)
    return "ptr" if written.endswith("*") else written


class _Writer:
    def __init__(self, name: str) -> None:
        self.module = ir.Module()
        function = ir.Function(self.module, ir.FunctionType(_ADDRESS, [_ADDRESS, _ADDRESS]), name)
        self.arguments, self._kinds = function.args
        self._kind_numbers = itertools.count()
        self.code = ir.IRBuilder(function.append_basic_block())
        self._refusal = function.append_basic_block()
        with self.code.goto_block(self._refusal):
            self.code.ret(self._build_value("O", self._kinds))

    def unpack(self, value: Any, example: Any) -> list[Any]:
        """Check a Python object, and give what the kernel takes in its place."""
        self._require(self._field(value, _CLASS, _ADDRESS), self._next_kind())
        if isinstance(example, np.ndarray):
            return self._unpack_array(value, example)
        if not isinstance(example, tuple):
            return [self._unpack_number(value, np.dtype(type(example)))]
        self._require(self.call("PyTuple_Size", _WORD, value), _WORD(len(example)))
        return [part for number, item in enumerate(example) for part in self.unpack(self._item(value, number), item)]

    def _unpack_array(self, array: Any, example: np.ndarray) -> list[Any]:
        dtypes = (self._field(array, _DTYPE, _ADDRESS), self._next_kind())
        self._require(self.call("PyObject_RichCompareBool", _INT, *dtypes, _INT(_EQUAL)), _INT(1))
        self._require(self._field(array, _AXES, _INT), _INT(example.ndim))
        deciding, wanted = _LAYOUTS[layout_of(example)]
        flags = self.code.and_(self._field(array, _FLAGS, _INT), _INT(deciding | _WRITABLE))
        self._require(flags, _INT(wanted | _WRITABLE if example.flags.writeable else wanted))
        shape, strides = (
            [self._field(self._field(array, offset, _ADDRESS), 8 * axis, _WORD) for axis in range(example.ndim)]
            for offset in (_SHAPE, _STRIDES)
        )
        size = _WORD(1)
        for length in shape:
            size = self.code.mul(size, length)
        owners = [_NULL, _NULL]  # Only numba's reference counts would read them.
        return [*owners, size, _WORD(example.itemsize), self._field(array, _DATA, _ADDRESS), *shape, *strides]

    def _unpack_number(self, number: Any, dtype: np.dtype) -> Any:
        if dtype.kind == "b":
            return self.code.trunc(self.call("PyObject_IsTrue", _INT, number), _BYTE)
        if dtype.kind in "iu":
            reader = "PyLong_AsLongLong" if dtype.kind == "i" else "PyLong_AsUnsignedLongLongMask"
            return self.code.trunc(self.call(reader, _WORD, number), ir.IntType(8 * dtype.itemsize))
        if dtype == np.float64:
            return self.call("PyFloat_AsDouble", _DOUBLE, number)
        raise UnsupportedError

    def pack(self, result: Any, result_type: Any) -> Any:
        """The Python object for a kernel's result."""
        if result_type == types.none:
            return self._build_value("")
        if isinstance(result_type, types.Boolean):
            return self.call("PyBool_FromLong", _ADDRESS, self.code.zext(self._field(result, 0, _BYTE), _WORD))
        is_tuple = isinstance(result_type, types.Tuple | types.UniTuple)
        kinds = [types.unliteral(kind) for kind in (result_type if is_tuple else [result_type])]
        if not set(kinds) <= _FORMATS.keys():
            raise UnsupportedError
        letters = "".join(_FORMATS[kind] for kind in kinds)
        numbers = [self._field(result, 8 * n, _DOUBLE if letter == "d" else _WORD) for n, letter in enumerate(letters)]
        return self._build_value(f"({letters})" if is_tuple else letters, *numbers)

    def call(self, name: str, returned: Any, *arguments: Any) -> Any:
        return self.code.call(
            self._declare(name, ir.FunctionType(returned, [own.type for own in arguments])), arguments
        )

    def _text(self, text: str) -> Any:
        letters = bytearray(text.encode() + b"\0")
        stored = ir.GlobalVariable(self.module, ir.ArrayType(_BYTE, len(letters)), self.module.get_unique_name("text"))
        stored.initializer = stored.value_type(letters)
        stored.global_constant = True
        return self.code.bitcast(stored, _ADDRESS)

    def _build_value(self, letters: str, *values: Any) -> Any:
        build = self._declare("Py_BuildValue", ir.FunctionType(_ADDRESS, [_ADDRESS], var_arg=True))
        return self.code.call(build, [self._text(letters), *values])

    def _declare(self, name: str, kind: ir.FunctionType) -> Any:
        return self.module.globals.get(name) or ir.Function(self.module, kind, name)

    def _item(self, items: Any, number: int) -> Any:
        return self.call("PyTuple_GetItem", _ADDRESS, items, _WORD(number))

    def _field(self, start: Any, offset: int, kind: Any) -> Any:
        return self.code.load(self.code.bitcast(self.code.gep(start, [_WORD(offset)]), kind.as_pointer()))

    def _next_kind(self) -> Any:
        return self._item(self._kinds, next(self._kind_numbers))

    def _require(self, found: Any, expected: Any) -> None:
        following = self.code.append_basic_block()
        self.code.cbranch(self.code.icmp_unsigned("==", found, expected), following, self._refusal)
        self.code.position_at_end(following)

"""Teaches numba the type of lanes, and the instructions on it. Kernels name them through `lanes.py`."""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from polyads_cli.effects.lanes import LANES

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    number = context.cast(builder, value, kind, types.float64)
    vector = ir.Constant(_VECTOR, None)
    for lane in range(LANES):
        vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
    return vector


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    row = context.cast(builder, arguments[1], signature.args[1], types.int64)
    step = LANES if signature.args[0].ndim == 2 else 1
    return builder.bitcast(builder.gep(data, [builder.mul(row, row.type(step))]), _VECTOR.as_pointer())


def _holds_lanes(array: Any) -> bool:
    return bool(array.ndim in (1, 2) and array.layout == "C" and array.dtype == types.float64)


@intrinsic
def spread(typing: Any, number: Any) -> Any:
    return _LANES(number), lambda context, builder, _, arguments: _vector(context, builder, arguments[0], number)


@intrinsic
def across(typing: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        numbers = [builder.extract_element(arguments[0], ir.IntType(32)(lane)) for lane in range(LANES)]
        return builder.fadd(builder.fadd(numbers[0], numbers[2]), builder.fadd(numbers[1], numbers[3]))

    return types.float64(_LANES), build


@intrinsic
def load(typing: Any, array: Any, row: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return (_LANES(array, row), build) if _holds_lanes(array) else None


@intrinsic
def store(typing: Any, array: Any, row: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return (types.none(array, row, _LANES), build) if _holds_lanes(array) else None


@intrinsic
def prefetch(typing: Any, array: Any, row: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, arguments), cgutils.voidptr_t)
        for_reading, every_cache, of_data = map(cgutils.int32_t, (0, 3, 1))
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, for_reading, every_cache, of_data])
        return context.get_dummy_value()

    return (types.none(array, row), build) if array.ndim == 1 or _holds_lanes(array) else None


def _teach(instruction: str, *operations: Any) -> None:
    @intrinsic
    def operate(typing: Any, one: Any, other: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            vectors = (_vector(context, builder, *pair) for pair in zip(arguments, signature.args, strict=True))
            return getattr(builder, instruction)(*vectors)

        return _LANES(one, other), build

    def on_lanes(one, other):  # type: ignore[no-untyped-def]  # Numba compares this signature with the lambda's.
        return (lambda one, other: operate(one, other)) if _LANES in (one, other) else None  # type: ignore[call-arg]

    for operation in operations:
        overload(operation)(on_lanes)


_teach("fadd", operator.add, operator.iadd)
_teach("fsub", operator.sub, operator.isub)
_teach("fmul", operator.mul, operator.imul)

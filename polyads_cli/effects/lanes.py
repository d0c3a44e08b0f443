"""Four doubles in one vector register, as a type for kernels.

Fibres are too short for the compiler's own vectorising to pay, so the kernels take four columns side by side. Lanes
add, subtract and multiply with each other and with numbers. They live in C-ordered arrays of LANES columns, or are any
four neighbours in a vector.
"""

import math
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 4
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_ALIGNMENT = 64
_ROW = np.dtype((np.void, 8 * LANES))


def aligned_zeros(*shape: int) -> np.ndarray:
    """Zeros, aligned so that no row of lanes straddles two cache lines."""
    size = math.prod(shape)
    spare = np.zeros(size + _ALIGNMENT // 8)
    return spare[-spare.__array_interface__["data"][0] % _ALIGNMENT // 8 :][:size].reshape(shape)


def zeros_in_lanes(*shape: int) -> np.ndarray:
    return aligned_zeros(*shape, LANES)


def blocks_for(n_columns: int) -> int:
    return math.ceil(n_columns / LANES)


def in_blocks(columns: np.ndarray, n_blocks: int) -> np.ndarray:
    """A matrix as blocks of lanes, filled up with zeros. Column k is [k // LANES, :, k % LANES]."""
    blocks = zeros_in_lanes(n_blocks, len(columns))
    for number, block in enumerate(blocks):
        own = columns[:, number * LANES : (number + 1) * LANES]
        block[:, : own.shape[1]] = own
    return blocks


def in_rows_of_lanes(columns: np.ndarray) -> np.ndarray:
    """A matrix, filled up to whole blocks with zeros, with each row cut into lanes. It is copied only if need be."""
    if spare := -columns.shape[1] % LANES:
        columns = np.pad(columns, ((0, 0), (0, spare)))
    return np.ascontiguousarray(columns, np.float64).reshape(-1, LANES)


def side_by_side(blocks: np.ndarray, n_columns: int) -> np.ndarray:
    """The first columns of some blocks of lanes, as a matrix."""
    if len(blocks) == 1:
        return np.asarray(blocks[0, :, :n_columns])
    rows = np.ascontiguousarray(blocks).view(_ROW)[:, :, 0]  # Whole rows of lanes are moved several times as fast.
    return np.ascontiguousarray(rows.T).view(np.float64)[:, :n_columns]


def column_of(blocks: np.ndarray, number: int) -> np.ndarray:
    return blocks[number // LANES, :, number % LANES]


def by_lane(numbers: np.ndarray, n_blocks: int) -> np.ndarray:
    """A number for each column, in a row for each block."""
    return np.append(numbers, np.zeros(n_blocks * LANES - len(numbers))).reshape(n_blocks, LANES)


def combine(blocks: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A weighted sum of the first columns."""
    total = np.zeros(blocks.shape[1])
    for block, own in zip(blocks, by_lane(weights, len(blocks)), strict=True):
        total += block @ own
    return total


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
def _spread(typing: Any, number: Any) -> Any:
    return _LANES(number), lambda context, builder, _, arguments: _vector(context, builder, arguments[0], number)


@intrinsic
def _across(typing: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        numbers = [builder.extract_element(arguments[0], ir.IntType(32)(lane)) for lane in range(LANES)]
        return builder.fadd(builder.fadd(numbers[0], numbers[2]), builder.fadd(numbers[1], numbers[3]))

    return types.float64(_LANES), build


@intrinsic
def _load(typing: Any, array: Any, row: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return (_LANES(array, row), build) if _holds_lanes(array) else None


@intrinsic
def _store(typing: Any, array: Any, row: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return (types.none(array, row, _LANES), build) if _holds_lanes(array) else None


@intrinsic
def _prefetch(typing: Any, array: Any, row: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, arguments), cgutils.voidptr_t)
        for_reading, every_cache, of_data = map(cgutils.int32_t, (0, 3, 1))
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, for_reading, every_cache, of_data])
        return context.get_dummy_value()

    return (types.none(array, row), build) if _holds_lanes(array) else None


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

spread: Any = _spread
"""spread(number) has the number in every lane."""
across: Any = _across
"""across(lanes) is their sum."""
load: Any = _load
"""load(array, row), or load(vector, first)"""
store: Any = _store
"""store(array, row, lanes), or store(vector, first, lanes)"""
prefetch: Any = _prefetch
"""prefetch(array, row) asks the processor to bring a row into its cache. The row need not exist."""

"""Four doubles in one vector register, as a type for kernels.

Fibres are too short for the compiler's own vectorising to pay, so the kernels take four columns side by side. Lanes
add, subtract and multiply with each other and with numbers. They live in C-ordered arrays of LANES columns, or are any
four neighbours in a vector.
"""

import math
from typing import Any

import numpy as np

from polyads_cli.runtime.kernel_cache import Intrinsic

LANES = 4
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


def _instruction(name: str) -> Any:
    return Intrinsic("polyads_cli.effects.lane_instructions", name, (LANES,))


spread = _instruction("spread")
"""spread(number) has the number in every lane."""
across = _instruction("across")
"""across(lanes) is their sum."""
load = _instruction("load")
"""load(array, row), or load(vector, first)"""
store = _instruction("store")
"""store(array, row, lanes), or store(vector, first, lanes)"""
prefetch = _instruction("prefetch")
"""prefetch(array, row), or prefetch(vector, entry), asks the processor to bring that into its cache, if it exists."""

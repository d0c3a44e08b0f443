"""Sums over the table, on all threads. The parts depend on the table alone and are added in order."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from polyads_cli.effects import kernels
from polyads_cli.effects.lanes import zeros_in_lanes
from polyads_cli.effects.table import CellTable, Run
from polyads_cli.effects.values import TermValues
from polyads_cli.runtime.executors import Executor

Output = TypeVar("Output")

_LEAST_PART_CELLS = 1 << 14
_MOST_PARTS = 32
_CELLS_PER_SHARED_EFFECT = 24  # Each part has its own copy of the effects that it shares with others.
_PIECE_NUMBERS, _LEAST_PIECE_CELLS = 1 << 17, 1 << 11


@dataclass(frozen=True, eq=False)
class Shard:
    """A run of groups, and the window of effects that it touches: of set e, those from `low[e]` up to `high[e]`."""

    run: Run
    pieces: list[Run]
    """The same groups, few enough at a time to stay in the processor's cache."""
    low: np.ndarray
    high: np.ndarray
    longest: int

    @property
    def shift(self) -> np.ndarray:
        return self.high - np.cumsum(self.high - self.low)

    @property
    def n_effects(self) -> int:
        return int((self.high - self.low).sum())

    def add_window(self, window: np.ndarray, total: np.ndarray) -> None:
        for low, high, shift in zip(self.low, self.high, self.shift, strict=True):
            total[..., low:high, :] += window[..., low - shift : high - shift, :]


class Passes:
    """The table with a weight on each cell."""

    def __init__(self, table: CellTable, values: TermValues, executor: Executor) -> None:
        self.table, self.values, self.executor = table, values, executor
        self.weights = np.zeros(len(table))
        self.parts = _divide(table, max(_LEAST_PIECE_CELLS, _PIECE_NUMBERS // (1 + len(values.first))))
        cells = table.cells
        is_three_way = cells.local_of.tolist() == [0, 0] and len(cells.group_start) == len(cells.start)
        self._multiply = kernels.three_way_hessian_times if is_three_way else kernels.hessian_times

    def each(self, function: Callable[[Shard], Output]) -> Iterator[Output]:
        if len(self.parts) == 1:
            return iter([function(self.parts[0])])
        return self.executor.map(lambda _, part: function(part), None, self.parts)

    def by_effect(self, function: Callable[[Shard, np.ndarray], Output], total: np.ndarray) -> list[Output]:
        """Overwrite `total` with the sum of what `function` adds to each part's window. Returns what it returns."""

        def on_part(part: Shard) -> tuple[Shard, np.ndarray, Output]:
            window = zeros_in_lanes(*total.shape[:-2], part.n_effects)
            return part, window, function(part, window)

        total[...], returned = 0, []
        for part, window, found in self.each(on_part):
            part.add_window(window, total)
            returned.append(found)
        return returned

    def hessian_times(self, vectors: np.ndarray, out: np.ndarray) -> None:
        """Overwrite `out` with Z' H Z vectors. Both have a row of lanes for each effect."""

        def multiply(part: Shard, window: np.ndarray) -> None:
            run, scratch = part.run, zeros_in_lanes(part.longest)
            self._multiply(self.table.cells, run.low, run.high, self.weights, vectors, part.shift, scratch, window)

        self.by_effect(multiply, out)

    def diagonal(self, run: Run) -> np.ndarray:
        out = np.empty(len(run))
        kernels.diagonal(self.table.cells, run.low, run.high, self.weights, out)
        return out

    def totals(self, amounts: Callable[[Run], np.ndarray]) -> np.ndarray:
        """The sum for each effect of a number at every cell."""

        def add(part: Shard, window: np.ndarray) -> None:
            for run in part.pieces:
                in_lanes = zeros_in_lanes(len(run))
                in_lanes[:, 0] = amounts(run)
                kernels.sum_by_effect(self.table.cells, run.low, run.high, in_lanes, part.shift, window)

        self.by_effect(add, total := zeros_in_lanes(self.table.n_effects))
        return total[:, 0].copy()


def _divide(table: CellTable, piece_cells: int) -> list[Shard]:
    n_parts = 1
    while n_parts < _MOST_PARTS and len(table) >= 2 * n_parts * _LEAST_PART_CELLS:
        windows = sum(int((high - low).sum()) for low, high in map(_window, table.runs(len(table) / (2 * n_parts))))
        if n_parts > 1 and (windows - table.n_effects) * _CELLS_PER_SHARED_EFFECT > len(table):
            break
        n_parts *= 2
    parts = []
    for run in table.runs(len(table) / n_parts):
        begins = run.group_cells
        cuts = np.unique(np.append(np.searchsorted(begins, np.arange(0, begins[-1], piece_cells)), len(begins) - 1))
        pieces = [Run(table, run.low + int(low), run.low + int(high)) for low, high in itertools.pairwise(cuts)]
        parts.append(Shard(run, pieces, *_window(run), int(np.diff(begins).max())))
    return parts


def _window(run: Run) -> tuple[np.ndarray, np.ndarray]:
    base = run.table.cells.base[run.fibres]
    return base.min(axis=0).astype(np.int64), base.max(axis=0) + run.table.reach

"""The means at some coefficients and effects. Within a group they share out its total count by a softmax."""

import math

import numpy as np

from polyads_cli.effects.kernels import cells_of
from polyads_cli.effects.passes import Passes, Shard
from polyads_cli.effects.table import Cells, Run
from polyads_cli.effects.values import values_in
from polyads_cli.runtime.arrays import Floats
from polyads_cli.runtime.kernels import kernel

_LEAST_LOG_SHARE = -600.0  # No mean underflows to 0, which marks a cell that is not in use.


def set_means(passes: Passes, coefficients: np.ndarray, effects: np.ndarray) -> float:
    """Make the means the table's weights, and return the loss. `coefficients` is over all columns of values."""

    def on_part(part: Shard) -> float:
        cells, loss = passes.table.cells, 0.0
        for run in part.pieces:
            index = index_in(passes, run, coefficients, effects)
            loss += _share_out(cells, run.low, run.high, index, passes.weights)
        return loss

    return math.fsum(passes.each(on_part))


def index_in(passes: Passes, run: Run, coefficients: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """The index at a run's cells, without the concentrated effect."""
    columns = np.flatnonzero(coefficients)
    index = values_in(run, passes.values, columns.tolist()) @ coefficients[columns]
    _add_effects(passes.table.cells, run.fibres.start, run.fibres.stop, effects, index)
    return index


def centred(passes: Passes, run: Run, amounts: np.ndarray) -> np.ndarray:
    """Each amount less its group's weighted mean. Every group must have some weight."""
    w, begins = passes.weights[run.cells], run.group_cells
    means = np.add.reduceat(w * amounts, begins[:-1]) / np.add.reduceat(w, begins[:-1])
    return amounts - np.repeat(means, np.diff(begins))


def set_starting_means(passes: Passes) -> None:
    """The counts, raised a little. From there, as from no constant, Newton's first step is sound for any counts."""
    for _ in passes.each(lambda part: _raise_counts(passes.table.cells, part.run.low, part.run.high, passes.weights)):
        pass


@kernel
def _add_effects(cells: Cells, low: int, high: int, effects: Floats, index: Floats) -> None:
    origin = np.uint64(cells.start[low])
    for e in range(len(cells.local_of)):
        local = cells.local[cells.local_of[e]]
        for fibre in range(low, high):
            base = cells.base[fibre, e]
            for c in range(np.uint64(cells.start[fibre]), np.uint64(cells.start[fibre + 1])):
                index[c - origin] += effects[base + local[c]]


@kernel
def _share_out(cells: Cells, low: int, high: int, indices: Floats, means: Floats) -> float:
    """Overwrite the run's part of `means`, and return its multinomial loss."""
    origin, loss = cells_of(cells, low)[0], 0.0
    for group in range(low, high):
        first, end = cells_of(cells, group)
        index, y, live = indices[first - origin : end - origin], cells.y[first:end], cells.live[first:end]
        own, top, total, count, fit = means[first:end], -np.inf, 0.0, 0.0, 0.0
        for c in range(len(own)):
            top = max(top, index[c] if live[c] else -np.inf)
        for c in range(len(own)):
            own[c] = math.exp(max(index[c] - top, _LEAST_LOG_SHARE)) if live[c] else 0.0
            total, count, fit = total + own[c], count + y[c], fit + (y[c] * (index[c] - top) if live[c] else 0.0)
        if count > 0:
            loss += count * math.log(total) - fit
            for c in range(len(own)):
                own[c] *= count / total
    return loss


@kernel
def _raise_counts(cells: Cells, low: int, high: int, out: Floats) -> None:
    for group in range(low, high):
        first, end = cells_of(cells, group)
        least, edges = np.inf, 0
        for c in range(first, end):
            if cells.y[c] > 0:
                least, edges = min(least, cells.y[c]), edges + 1
        for c in range(first, end):
            out[c] = cells.y[c] + least * edges / (end - first)

"""The gradient of each polyad of a task, kept frame by frame until its faces are summed."""

from collections.abc import Sized
from typing import NamedTuple

import numpy as np

from polyads_cli.methods.polyads.solve.polyads import Batch
from polyads_cli.runtime.arrays import Floats, Ints, unrolled
from polyads_cli.runtime.kernels import kernel

_RESERVED_NUMBERS = 1 << 24  # Pages that are never written cost nothing.


class Gradients(NamedTuple):
    start: Ints
    """[frame + 1]: where its polyads begin."""
    periods: Ints
    """[polyad, 2]: its earlier and its later period."""
    g: Floats
    """[polyad, term]: its weighted gradient."""

    def by_frame(self) -> "Gradients":
        """Each frame's total, as one polyad at period 0."""
        informs = np.diff(self.start) > 0
        totals = np.add.reduceat(self.g, self.start[:-1][informs]) if len(self.g) else self.g
        return Gradients(np.append(0, np.cumsum(informs)), np.zeros((len(totals), 2), np.uint32), totals)


class GradientCollector:
    def __init__(self, n_frames: int, n_terms: int) -> None:
        expected = _RESERVED_NUMBERS // (1 + n_terms)
        self._sizes = np.zeros(n_frames + 1, np.int64)
        self._periods, self._g = np.empty((expected, 2), np.uint32), np.empty((expected, n_terms))
        self._used = 0

    def add(self, batch: Batch, slopes: Floats, first_frame: int) -> Floats:
        """Add a batch whose frames are numbered from `first_frame`, and return its gradients."""
        if self._used + batch.size > len(self._g):
            self._periods, self._g = (_grown(array, self._used, batch.size) for array in (self._periods, self._g))
        rows = slice(self._used, self._used + batch.size)
        out = Gradients(self._sizes[first_frame + 1 :], self._periods[rows], self._g[rows])
        _collect(batch, slopes, unrolled(batch.n_terms), out)
        self._used += batch.size
        return out.g

    def finish(self) -> Gradients:
        return Gradients(np.cumsum(self._sizes), self._periods[: self._used], self._g[: self._used])


def _grown(array: np.ndarray, used: int, more: int) -> np.ndarray:
    larger = np.empty((2 * (used + more), *array.shape[1:]), array.dtype)
    larger[:used] = array[:used]
    return larger


@kernel
def _collect(batch: Batch, slopes: Floats, terms: Sized, out: Gradients) -> None:
    """Overwrite `out.periods` and `out.g`, and add each frame's number of polyads to `out.start`."""
    slots = batch.slots
    for polyad in range(len(slopes)):
        row, a, b = batch.row[polyad], slots.period[batch.falling[polyad]], slots.period[batch.rising[polyad]]
        out.periods[polyad, 0], out.periods[polyad, 1] = min(a, b), max(a, b)
        out.start[slots.frame[row]] += 1
        slope = slopes[polyad] * slots.weight[row]
        for k in range(len(terms)):
            out.g[polyad, k] = slope * batch.x[k, polyad]

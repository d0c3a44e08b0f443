"""Batches of polyads: pairs of slots, with their differenced covariates x~."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from polyads_cli.polyad.network.family import Block, Family
from polyads_cli.polyad.network.slots import END, END_FALLING, FIRST, FIRST_RISING, Slots
from polyads_cli.runtime.kernels import kernel

ROUNDING = 2.0**-51
SEPARATION_TOLERANCE = 1e-8
_BATCH_NUMBERS = 1 << 18


@dataclass(frozen=True)
class Selection:
    """Which terms and polyads a pass takes."""

    terms: tuple[int, ...]
    directions: tuple[tuple[float, ...], ...] = ()
    """Directions of separation, over `terms`. The polyads that they decide are left out."""
    stride: int = 1

    def columns(self, family: Family) -> tuple[int, ...]:
        covariates = family.covariates
        return (*self.terms, len(covariates.terms)) if covariates.offset else self.terms


@dataclass(frozen=True, eq=False)
class Batch:
    """The first `size` entries are polyads whose x~ is not 0. Their + corners are those of the falling slot."""

    slots: Slots
    size: int
    n_terms: int
    frame: np.ndarray
    """A row of `slots.frame`."""
    falling: np.ndarray
    rising: np.ndarray
    x: np.ndarray
    """A row for each term, and one for the offset if there is one."""

    @property
    def terms(self) -> np.ndarray:
        return self.x[: self.n_terms, : self.size]

    def two_sided(self) -> np.ndarray:
        """Which polyads can move both ways. The loss of the others falls for ever as their index grows."""
        bounds = self.slots.bounds.take(self.frame[: self.size], axis=0)
        falling, rising = self.falling[: self.size], self.rising[: self.size]
        return (falling >= bounds[:, FIRST_RISING]) & (rising < bounds[:, END_FALLING])

    def alignment(self, direction: np.ndarray) -> np.ndarray:
        """x~ . direction, as a share of the largest that it could be."""
        signed = self.terms * direction[:, None]
        return signed.sum(axis=0) / np.maximum(np.abs(signed).sum(axis=0), np.finfo(float).tiny)


class Batcher:
    """Cuts pieces into batches. Each batch overwrites the one before."""

    def __init__(self, family: Family, selection: Selection) -> None:
        self._family, self._selection = family, selection
        self.columns = selection.columns(family)
        # An odd number of cache lines per row keeps the rows out of each other's cache sets.
        capacity = max(1024, _BATCH_NUMBERS // (5 + len(self.columns))) // 16 * 16 + 8
        self._numbers = [np.empty(capacity, np.uint32) for _ in range(3)]
        self._x = np.empty((len(self.columns), capacity))

    def pieces(self, block: Block) -> Iterator[Slots]:
        return self._family.pieces(block, self.columns, self._selection.stride)

    def batches(self, slots: Slots) -> Iterator[Batch]:
        cursor, n_terms = np.zeros(3, np.int64), len(self._selection.terms)
        frame, falling, rising = self._numbers
        while cursor[0] < len(slots.frame):
            size = _list_polyads(slots.bounds, slots.z, slots.size, n_terms, cursor, frame, falling, rising, self._x)
            batch = Batch(slots, size, n_terms, frame, falling, rising, self._x)
            for direction in self._selection.directions:
                batch = _undecided(batch, np.array(direction))
            if batch.size:
                yield batch

    def all_batches(self, block: Block) -> Iterator[Batch]:
        return (batch for slots in self.pieces(block) for batch in self.batches(slots))


def _undecided(batch: Batch, direction: np.ndarray) -> Batch:
    kept = np.flatnonzero((batch.alignment(direction) <= SEPARATION_TOLERANCE) | batch.two_sided())
    for array in (batch.frame, batch.falling, batch.rising, *batch.x):
        array[: len(kept)] = array[kept]
    return Batch(batch.slots, len(kept), batch.n_terms, batch.frame, batch.falling, batch.rising, batch.x)


@kernel
def _list_polyads(
    bounds: Any, z: Any, size: Any, n_terms: int, cursor: Any, frames: Any, falling: Any, rising: Any, x: Any
) -> int:
    """List polyads from the (frame, slot, slot) in `cursor`, and move it on. Rounding noise in x~ becomes 0."""
    found = np.uint64(0)
    from_a, from_b = cursor[1], cursor[2]
    for frame in range(cursor[0], len(bounds)):
        for a in range(np.uint64(max(bounds[frame, FIRST], from_a)), np.uint64(bounds[frame, END_FALLING])):
            first_b = max(bounds[frame, FIRST_RISING], np.int64(a) + 1, from_b)
            from_b = 0
            for b in range(np.uint64(first_b), np.uint64(bounds[frame, END])):
                if found == len(frames):
                    cursor[0], cursor[1], cursor[2] = frame, a, b
                    return len(frames)
                informs = False
                for k in range(len(x)):
                    difference = z[a, k] - z[b, k]
                    is_real = abs(difference) > ROUNDING * (size[a, k] + size[b, k])
                    x[k, found] = difference if is_real else 0.0
                    informs |= is_real & (k < n_terms)
                frames[found], falling[found], rising[found] = frame, a, b
                found += np.uint64(informs)
    cursor[0] = len(bounds)
    return int(np.int64(found))

"""Batches of polyads: pairs of slots, with their differenced covariates x~."""

from collections.abc import Iterator, Sized
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polyads_cli.polyad.arrays import Flags, Floats, Ints, unrolled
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


class Batch(NamedTuple):
    """The first `size` entries are polyads whose x~ is not 0. Their + corners are those of the falling slot."""

    slots: Slots
    size: int
    n_terms: int
    row: Ints
    """[polyad]: its frame, as a row of `slots.frame`."""
    falling: Ints
    """[polyad]: a slot."""
    rising: Ints
    """[polyad]: a slot."""
    x: Floats
    """[column, polyad]: x~ of each term, and of the offset if there is one."""

    @property
    def terms(self) -> Floats:
        return self.x[: self.n_terms, : self.size]

    def two_sided(self) -> Flags:
        """Which polyads can move both ways. The loss of the others falls for ever as their index grows."""
        found = np.empty(self.size, np.bool_)
        _find_two_sided(self, found)
        return found

    def alignment(self, direction: Floats) -> Floats:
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
        self._row, self._falling, self._rising = (np.empty(capacity, np.uint32) for _ in range(3))
        self._x = np.empty((len(self.columns), capacity))

    def pieces(self, block: Block) -> Iterator[Slots]:
        return self._family.pieces(block, self.columns, self._selection.stride)

    def batches(self, slots: Slots) -> Iterator[Batch]:
        cursor, columns = np.zeros(3, np.uint32), unrolled(len(self.columns))
        room = Batch(slots, 0, len(self._selection.terms), self._row, self._falling, self._rising, self._x)
        while cursor[0] < len(slots.frame):
            batch = room._replace(size=_list_polyads(columns, cursor, room))
            for direction in self._selection.directions:
                batch = _undecided(batch, np.array(direction))
            if batch.size:
                yield batch

    def all_batches(self, block: Block) -> Iterator[Batch]:
        return (batch for slots in self.pieces(block) for batch in self.batches(slots))


def _undecided(batch: Batch, direction: Floats) -> Batch:
    kept = np.flatnonzero((batch.alignment(direction) <= SEPARATION_TOLERANCE) | batch.two_sided())
    for array in (batch.row, batch.falling, batch.rising, *batch.x):
        array[: len(kept)] = array[kept]
    return batch._replace(size=len(kept))


@kernel
def _find_two_sided(batch: Batch, found: Flags) -> None:
    bounds = batch.slots.bounds
    for polyad in range(len(found)):
        row, a, b = batch.row[polyad], batch.falling[polyad], batch.rising[polyad]
        found[polyad] = (a >= bounds[row, FIRST_RISING]) & (b < bounds[row, END_FALLING])


@kernel
def _list_polyads(columns: Sized, cursor: Ints, out: Batch) -> int:
    """Overwrite the polyads of `out`, from the (row, slot, slot) in `cursor`, and move that on.

    Rounding noise in x~ becomes 0. Returns the number of polyads.
    """
    bounds, z, size = out.slots.bounds, out.slots.z, out.slots.size
    found, room = np.uint64(0), np.uint64(len(out.row))
    from_a, from_b = cursor[1], cursor[2]
    for row in range(cursor[0], np.uint32(len(bounds))):
        for a in range(max(bounds[row, FIRST], from_a), bounds[row, END_FALLING]):
            first_b, from_b = max(bounds[row, FIRST_RISING], np.uint32(a + 1), from_b), np.uint32(0)
            for b in range(first_b, bounds[row, END]):
                if found == room:
                    cursor[0], cursor[1], cursor[2] = row, a, b
                    return len(out.row)
                informs = False
                for k in range(len(columns)):
                    difference = z[a, k] - z[b, k]
                    is_real = abs(difference) > ROUNDING * (size[a, k] + size[b, k])
                    out.x[k, found] = difference * is_real
                    informs |= is_real & (k < out.n_terms)
                out.row[found], out.falling[found], out.rising[found] = row, a, b
                found += np.uint64(informs)
    cursor[0] = len(bounds)
    return int(np.int64(found))

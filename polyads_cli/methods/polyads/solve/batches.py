"""Batches of polyads: pairs of slots, with their differenced covariates x~."""

from collections.abc import Iterator, Sized
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polyads_cli.methods.polyads.network.family import Block, Family
from polyads_cli.methods.polyads.network.slots import END, END_FALLING, FIRST, FIRST_RISING, Slots
from polyads_cli.runtime.arrays import Flags, Floats, Ints, Words, unrolled
from polyads_cli.runtime.kernels import kernel, vector_kernel

ROUNDING = 2.0**-51  # A difference under this share of the values behind it is 0.
SEPARATION_TOLERANCE = 1e-8  # A smaller `alignment` is 0.
_BATCH_NUMBERS = 1 << 18  # A batch stays in the processor's cache.
_TILE = 512  # So many polyads stay in its fastest cache while every pair of terms reads them.
_MIXER = np.uint64(0x9E3779B97F4A7C15)

Matrix = tuple[tuple[float, ...], ...]
"""As tuples, which can name a record."""


@dataclass(frozen=True)
class Selection:
    """Which terms and polyads a pass takes."""

    terms: tuple[int, ...]
    directions: Matrix = ()
    """Directions of separation, over `terms`. The polyads that they decide are left out."""
    stride: int = 1

    def columns(self, family: Family) -> tuple[int, ...]:
        covariates = family.covariates
        return (*self.terms, len(covariates.terms)) if covariates.offset else self.terms

    def in_basis(self, basis: np.ndarray) -> "RebasedSelection":
        return RebasedSelection(self.terms, self.directions, self.stride, as_tuples(basis))


@dataclass(frozen=True)
class RebasedSelection(Selection):
    """Its batches hold combinations of the terms in their place: see basis.py."""

    basis: Matrix = ()


def as_tuples(matrix: np.ndarray) -> Matrix:
    return tuple(map(tuple, matrix.tolist()))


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
        self._family = family
        self._selection = selection
        self._basis = np.array(selection.basis) if isinstance(selection, RebasedSelection) else None
        self.columns = selection.columns(family)
        # An odd number of cache lines per row keeps the rows out of each other's cache sets.
        capacity = max(1024, _BATCH_NUMBERS // (5 + len(self.columns))) // 16 * 16 + 8
        self._row, self._falling, self._rising = (np.empty(capacity, np.uint32) for _ in range(3))
        self._x = np.empty((len(self.columns), capacity))
        self._informs = np.empty(capacity, np.bool_)

    def pieces(self, block: Block) -> Iterator[Slots]:
        return self._family.pieces(block, self.columns, self._selection.stride)

    def batches(self, slots: Slots) -> Iterator[Batch]:
        cursor = np.zeros(3, np.uint32)
        columns = unrolled(len(self.columns))
        room = Batch(slots, 0, len(self._selection.terms), self._row, self._falling, self._rising, self._x)
        hashes = np.empty(len(slots.period), np.uint64)
        _hash_terms(slots.z, room.n_terms, hashes)
        while cursor[0] < len(slots.frame):
            batch = room._replace(size=_list_pairs(hashes, cursor, room))
            if _difference(columns, slots.z.reshape(-1), slots.size.reshape(-1), batch, self._informs) < batch.size:
                batch = _only(batch, self._informs[: batch.size])
            for direction in self._selection.directions:
                undecided = batch.alignment(np.array(direction)) <= SEPARATION_TOLERANCE
                batch = _only(batch, undecided | batch.two_sided())
            if self._basis is not None:
                batch.terms[:] = self._basis @ batch.terms
            if batch.size:
                yield batch

    def all_batches(self, block: Block) -> Iterator[Batch]:
        return (batch for slots in self.pieces(block) for batch in self.batches(slots))


def _only(batch: Batch, chosen: Flags) -> Batch:
    kept = np.flatnonzero(chosen)
    for array in (batch.row, batch.falling, batch.rising, *batch.x):
        array[: len(kept)] = array.take(kept)
    return batch._replace(size=len(kept))


@kernel
def _find_two_sided(batch: Batch, found: Flags) -> None:
    bounds = batch.slots.bounds
    for polyad in range(len(found)):
        row = batch.row[polyad]
        a = batch.falling[polyad]
        b = batch.rising[polyad]
        found[polyad] = (a >= bounds[row, FIRST_RISING]) & (b < bounds[row, END_FALLING])


@kernel
def _hash_terms(z: Floats, n_terms: int, hashes: Words) -> None:
    """Overwrite `hashes` [slot], so that slots with equal terms have equal hashes."""
    for slot in range(len(hashes)):
        mixed = np.uint64(0)
        for k in range(n_terms):
            mixed = (mixed ^ np.float64(z[slot, k] + 0.0).view(np.uint64)) * _MIXER  # Adding 0 turns -0 into 0.
            mixed ^= mixed >> np.uint64(32)
        hashes[slot] = mixed


@kernel
def _list_pairs(hashes: Words, cursor: Ints, out: Batch) -> int:
    """Overwrite the slots and rows of `out` with polyads whose slots differ, and return how many.

    It starts from the (row, slot, slot) in `cursor`, and moves that on.
    """
    bounds = out.slots.bounds
    found = np.uint64(0)
    room = np.uint64(len(out.row))
    from_a, from_b = np.uint64(cursor[1]), np.uint64(cursor[2])
    for row in range(np.uint64(cursor[0]), np.uint64(len(bounds))):
        first_rising = np.uint64(bounds[row, FIRST_RISING])
        end = np.uint64(bounds[row, END])
        for a in range(max(np.uint64(bounds[row, FIRST]), from_a), np.uint64(bounds[row, END_FALLING])):
            first_b = max(first_rising, a + np.uint64(1), from_b)
            from_b = np.uint64(0)
            last_b = min(end, first_b + room - found)
            own = hashes[a]
            for b in range(first_b, last_b):
                out.row[found] = row
                out.falling[found] = a
                out.rising[found] = b
                found += np.uint64(hashes[b] != own)
            if last_b < end:
                cursor[0] = row
                cursor[1] = a
                cursor[2] = last_b
                return int(np.int64(found))
    cursor[0] = len(bounds)
    return int(np.int64(found))


@kernel
def _difference(columns: Sized, z: Floats, size: Floats, batch: Batch, informs: Flags) -> int:
    """Overwrite `batch.x`, where rounding noise becomes 0, and `informs` [polyad]. Returns how many inform.

    `z` and `size` are those of the slots, flattened.
    """
    width = np.uint64(len(columns))
    informative = 0
    for polyad in range(np.uint64(batch.size)):
        a = batch.falling[polyad] * width
        b = batch.rising[polyad] * width
        largest = 0.0
        for k in range(width):
            difference = z[a + k] - z[b + k]
            real = difference if abs(difference) > ROUNDING * (size[a + k] + size[b + k]) else 0.0
            batch.x[k, polyad] = real
            largest = max(largest, abs(real) if np.int64(k) < batch.n_terms else 0.0)
        informs[polyad] = largest > 0
        informative += largest > 0
    return informative


def add_products(x: Floats, weights: Floats, total: Floats) -> None:
    """Add the weighted sum of x~ x~' over the first polyads of a batch."""
    _add_products(x, weights, np.empty(_TILE), total)


@vector_kernel
def _add_products(x: Floats, weights: Floats, weighted: Floats, total: Floats) -> None:
    """Add to `total` [term, term]. `x` is [term, polyad], and `weighted` [_TILE] is overwritten."""
    for tile in range(0, len(weights), _TILE):
        first = np.uint64(tile)
        length = np.uint64(min(_TILE, len(weights) - tile))
        for k in range(len(total)):
            for i in range(length):
                weighted[i] = weights[first + i] * x[k, first + i]
            for other in range(k + 1):
                product = 0.0
                for i in range(length):
                    product += weighted[i] * x[other, first + i]
                total[k, other] += product
                total[other, k] = total[k, other]

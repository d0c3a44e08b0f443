"""Sums of polyads' gradients over faces.

A face takes one or both of a polyad's nodes on each axis. Two boxes meet in a box, and the faces of a box, counted
with the sign (-1)^dimension, sum to one. So the sum of g g' over pairs of polyads that share a cell is the signed
sum of G G' over faces, where G adds up the gradients g of the polyads that contain the face.

Here a face is a face of a frame, named by its lowest and highest corner, with one period or two.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from polyads_cli.data.keys import bucket_order
from polyads_cli.polyad.solve.polyads import Batch
from polyads_cli.runtime.kernels import inlined, kernel, scramble

_MOST_PERIODS_TO_TABULATE = 1024
_PIECE_NUMBERS = 1 << 17
_RESERVED_NUMBERS = 1 << 24  # Pages that are never written cost nothing.


class Gradients(NamedTuple):
    """The weighted gradient of each polyad, frame by frame. `periods` holds its earlier and its later period."""

    start: np.ndarray
    periods: np.ndarray
    g: np.ndarray


class Sums(NamedTuple):
    """Faces: for each, the group of frames that share it, its earlier and later period, and its G."""

    group: np.ndarray
    periods: np.ndarray
    g: np.ndarray

    @classmethod
    def empty(cls, capacity: int, n_terms: int) -> "Sums":
        return cls(np.empty(capacity, np.int32), np.empty((capacity, 2), np.int32), np.empty((capacity, n_terms)))

    def cut(self, length: int) -> "Sums":
        return Sums(*(array[:length] for array in self))


class GradientCollector:
    def __init__(self, n_frames: int, n_terms: int) -> None:
        expected = _RESERVED_NUMBERS // (1 + n_terms)
        self._start = np.zeros(n_frames + 1, np.int64)
        self._periods, self._g = np.empty((expected, 2), np.int32), np.empty((expected, n_terms))
        self._size = 0

    def add(self, batch: Batch, slopes: np.ndarray) -> None:
        if self._size + batch.size > len(self._g):
            self._periods, self._g = (_grown(array, self._size, batch.size) for array in (self._periods, self._g))
        slots, out = batch.slots, (self._start, self._periods[self._size :], self._g[self._size :])
        _collect(
            batch.frame, batch.falling, batch.rising, batch.x, slopes, slots.frame, slots.weight, slots.period, *out
        )
        self._size += batch.size

    def finish(self) -> Gradients:
        return Gradients(np.cumsum(self._start), self._periods[: self._size], self._g[: self._size])


def _grown(array: np.ndarray, used: int, more: int) -> np.ndarray:
    larger = np.empty((2 * (used + more), *array.shape[1:]), array.dtype)
    larger[:used] = array[:used]
    return larger


def sum_faces(
    gradients: Gradients, frames: np.ndarray, groups: np.ndarray, n_groups: int, n_periods: int, with_pairs: bool
) -> Iterator[tuple[Sums, Sums]]:
    """Over each group of frames, the sums by one period and, if asked, by two. Each yield overwrites the last."""
    order, group_start = bucket_order(groups, n_groups)
    members = frames.take(order)
    n_terms, largest = gradients.g.shape[1], _largest_group(gradients.start, members, group_start)
    capacity = max(
        _PIECE_NUMBERS // (2 + n_terms), min(2 * largest, n_periods), min(largest, n_periods**2) * with_pairs
    )
    singles, pairs = Sums.empty(capacity, n_terms), Sums.empty(capacity * with_pairs, n_terms)
    cells = n_periods**2 if n_periods <= _MOST_PERIODS_TO_TABULATE else 2 << largest.bit_length()
    tables = (np.zeros(n_periods, np.int32), np.zeros(cells * with_pairs, np.int32), np.empty(len(pairs.g), np.int64))
    done = 0
    while done < n_groups:
        done, n_singles, n_pairs = _sum_groups(members, group_start, done, *gradients, *tables, *singles, *pairs)
        yield singles.cut(n_singles), pairs.cut(n_pairs)


@kernel
def _collect(
    row: Any,
    falling: Any,
    rising: Any,
    x: Any,
    slopes: Any,
    frame: Any,
    weight: Any,
    period: Any,
    start: Any,
    periods: Any,
    g: Any,
) -> None:
    for polyad in range(len(slopes)):
        a, b = period[falling[polyad]], period[rising[polyad]]
        periods[polyad, 0], periods[polyad, 1] = min(a, b), max(a, b)
        start[frame[row[polyad]] + 1] += 1
        slope = slopes[polyad] * weight[row[polyad]]
        for k in range(g.shape[1]):
            g[polyad, k] = slope * x[k, polyad]


@kernel
def _largest_group(start: Any, members: Any, group_start: Any) -> int:
    largest = 0
    for group in range(len(group_start) - 1):
        size = 0
        for member in range(group_start[group], group_start[group + 1]):
            size += start[members[member] + 1] - start[members[member]]
        largest = max(largest, size)
    return largest


@kernel
def _sum_groups(
    members: Any,
    group_start: Any,
    first_group: int,
    start: Any,
    periods: Any,
    g: Any,
    single_at: Any,
    pair_at: Any,
    pair_bucket: Any,
    single_group: Any,
    single_periods: Any,
    single_g: Any,
    pair_group: Any,
    pair_periods: Any,
    pair_g: Any,
) -> tuple[int, int, int]:
    """`single_at` and `pair_at` hold 1 + the output row of a face of the current group, or else 0."""
    n_periods, n_terms, with_pairs = len(single_at), g.shape[1], len(pair_g) > 0
    n_singles, n_pairs = 0, 0
    for group in range(first_group, len(group_start) - 1):
        size = 0
        for member in range(group_start[group], group_start[group + 1]):
            size += start[members[member] + 1] - start[members[member]]
        if n_singles + min(2 * size, n_periods) > len(single_g) or (
            with_pairs and n_pairs + min(size, n_periods**2) > len(pair_g)
        ):
            return group, n_singles, n_pairs
        first_single, first_pair, wrap = n_singles, n_pairs, 1
        while n_periods > _MOST_PERIODS_TO_TABULATE and wrap < 2 * size - 1:
            wrap = 2 * wrap + 1
        for member in range(group_start[group], group_start[group + 1]):
            for polyad in range(np.uint64(start[members[member]]), np.uint64(start[members[member] + 1])):
                if not with_pairs:
                    n_singles = _to_singles(periods, g, polyad, single_at, single_periods, single_g, n_singles)
                    continue
                early, late = periods[polyad, 0], periods[polyad, 1]
                bucket = np.uint64(early * n_periods + late)
                if n_periods > _MOST_PERIODS_TO_TABULATE:
                    bucket = scramble(bucket) & np.uint64(wrap)
                    while pair_at[bucket] and (
                        pair_periods[pair_at[bucket] - 1, 0] != early or pair_periods[pair_at[bucket] - 1, 1] != late
                    ):
                        bucket = (bucket + np.uint64(1)) & np.uint64(wrap)
                if pair_at[bucket]:
                    row = np.uint64(pair_at[bucket] - 1)
                    for k in range(n_terms):
                        pair_g[row, k] += g[polyad, k]
                else:
                    row = np.uint64(n_pairs)
                    n_pairs += 1
                    pair_at[bucket], pair_bucket[row], pair_group[row] = n_pairs, bucket, group
                    pair_periods[row, 0], pair_periods[row, 1] = early, late
                    for k in range(n_terms):
                        pair_g[row, k] = g[polyad, k]
        for pair in range(np.uint64(first_pair), np.uint64(n_pairs)):
            pair_at[np.uint64(pair_bucket[pair])] = 0
            n_singles = _to_singles(pair_periods, pair_g, pair, single_at, single_periods, single_g, n_singles)
        for single in range(first_single, n_singles):
            single_at[single_periods[single, 0]], single_group[single] = 0, group
    return len(group_start) - 1, n_singles, n_pairs


@inlined
def _to_singles(
    periods: Any, g: Any, source: Any, single_at: Any, single_periods: Any, single_g: Any, used: int
) -> int:
    for side in range(2):
        period = np.uint32(periods[source, side])
        if single_at[period]:
            row = np.uint64(single_at[period] - 1)
            for k in range(g.shape[1]):
                single_g[row, k] += g[source, k]
        else:
            row = np.uint64(used)
            used += 1
            single_at[period], single_periods[row, 0], single_periods[row, 1] = used, period, period
            for k in range(g.shape[1]):
                single_g[row, k] = g[source, k]
    return used

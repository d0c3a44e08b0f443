"""Sums of gradients over a group of frames, by one period and by two."""

from collections.abc import Iterator, Sized
from typing import NamedTuple

import numpy as np

from polyads_cli.data.keys import bucket_order
from polyads_cli.methods.polyads.variance.gradients import Gradients
from polyads_cli.runtime.arrays import Floats, Ints, unrolled
from polyads_cli.runtime.kernels import helper, kernel

_MOST_PERIODS_TO_TABULATE = 1024
_PIECE_NUMBERS = 1 << 16
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Sums(NamedTuple):
    """Faces: for each, the group of frames that share it, its earlier and later period, and its G."""

    group: Ints
    periods: Ints
    g: Floats

    @classmethod
    def empty(cls, capacity: int, n_terms: int) -> "Sums":
        return cls(np.empty(capacity, np.int32), np.empty((capacity, 2), np.uint32), np.zeros((capacity, n_terms)))

    def cut(self, length: int) -> "Sums":
        return Sums(self.group[:length], self.periods[:length], self.g[:length])


class _Groups(NamedTuple):
    start: Ints
    """[group + 1]: where it begins in `polyads`."""
    polyads: Ints
    """[member frame, 2]: the range of its polyads."""
    size: Ints
    """[group]: its number of polyads."""


class _Table(NamedTuple):
    """Where the current group's faces are in `out`.

    `at` holds a face's row plus `written`, the rows of earlier calls. An entry from before the group's first row is
    out of date, so the table is never cleared.
    """

    at: Ints
    out: Sums
    is_hashed: bool = False
    written: int = 0


def sum_groups(
    gradients: Gradients, frames: Ints, groups: Ints, n_groups: int, n_periods: int, with_pairs: bool
) -> Iterator[tuple[Sums, Sums]]:
    """Over each group of `frames`, the sums by one period and, if asked, by two. Each yield overwrites the last."""
    order, start = bucket_order(groups, n_groups)
    members = _Groups(start, np.empty((len(frames), 2), np.uint32), np.empty(n_groups, np.int64))
    _gather(gradients.start, frames, order, members)
    n_terms, largest = gradients.g.shape[1], int(members.size.max(initial=0))
    most = max(min(2 * largest, n_periods), min(largest, n_periods**2) * with_pairs)
    capacity = max(most, min(_PIECE_NUMBERS // (2 + n_terms), 2 * len(gradients.g)))
    is_hashed = n_periods > _MOST_PERIODS_TO_TABULATE
    places = 4 << largest.bit_length() if is_hashed else n_periods**2
    singles = _Table(np.full(n_periods, -1, np.int32), Sums.empty(capacity, n_terms))
    pairs = _Table(np.full(places * with_pairs, -1, np.int32), Sums.empty(capacity * with_pairs, n_terms), is_hashed)
    done = 0
    while done < n_groups:
        done, n_singles, n_pairs = _sum_groups(members, done, gradients, unrolled(n_terms), singles, pairs)
        yield singles.out.cut(n_singles), pairs.out.cut(n_pairs)
        singles, pairs = _emptied(singles, n_singles), _emptied(pairs, n_pairs)


def _emptied(table: _Table, rows: int) -> _Table:
    table.out.g[:rows] = 0
    if table.written < 2**30:
        return table._replace(written=table.written + rows)
    table.at.fill(-1)
    return table._replace(written=0)


@kernel
def _gather(start: Ints, frames: Ints, order: Ints, out: _Groups) -> None:
    """Overwrite `out.polyads` and `out.size`, for `frames` taken in `order`."""
    for group in range(len(out.size)):
        size = 0
        for member in range(out.start[group], out.start[group + 1]):
            frame = frames[order[member]]
            out.polyads[member, 0], out.polyads[member, 1] = start[frame], start[frame + 1]
            size += start[frame + 1] - start[frame]
        out.size[group] = size


@helper
def _add(table: _Table, place: np.uint64, first: int, used: int, g: Floats, source: int, terms: Sized) -> np.uint64:
    """Add a row of `g` to the face at `place`, which takes row `used` if it is new. Returns its row."""
    known = table.at[place] - table.written
    row = np.uint64(known if known >= first else used)
    table.at[place] = np.int64(row) + table.written
    for k in range(len(terms)):
        table.out.g[row, k] += g[source, k]
    return row


@helper
def _add_singles(table: _Table, first: int, used: int, periods: Ints, g: Floats, source: int, terms: Sized) -> int:
    """Add a row of `g` at each of its two periods. Returns the rows now used."""
    for side in range(2):
        period = periods[source, side]
        row = _add(table, np.uint64(period), first, used, g, source, terms)
        table.out.periods[row, 0] = table.out.periods[row, 1] = period
        used += np.int64(row) == used
    return used


@helper
def _hashed_place(table: _Table, first: int, early: int, late: int, key: np.uint64, wrap: np.uint64) -> np.uint64:
    place = (key * _MIXER >> np.uint64(32)) & wrap
    while table.at[place] - table.written >= first:
        row = np.uint64(table.at[place] - table.written)
        if (table.out.periods[row, 0] == early) & (table.out.periods[row, 1] == late):
            break
        place = (place + np.uint64(1)) & wrap
    return place


@kernel
def _sum_groups(
    groups: _Groups, first_group: int, gradients: Gradients, terms: Sized, singles: _Table, pairs: _Table
) -> tuple[int, int, int]:
    """Fill the `out` of both tables, whose sums must be 0. Returns the next group and the rows used of each."""
    periods, g = gradients.periods, gradients.g
    n_periods, with_pairs = len(singles.at), len(pairs.at) > 0
    n_singles, n_pairs = 0, 0
    for group in range(first_group, len(groups.size)):
        size = groups.size[group]
        if n_singles + min(2 * size, n_periods) > len(singles.out.g) or (
            with_pairs and n_pairs + min(size, n_periods**2) > len(pairs.out.g)
        ):
            return group, n_singles, n_pairs
        first_single, first_pair, wrap = n_singles, n_pairs, 1
        while pairs.is_hashed and wrap < min(4 * size, len(pairs.at) - 1):
            wrap = 2 * wrap + 1
        for member in range(groups.start[group], groups.start[group + 1]):
            for polyad in range(np.uint64(groups.polyads[member, 0]), np.uint64(groups.polyads[member, 1])):
                if not with_pairs:
                    n_singles = _add_singles(singles, first_single, n_singles, periods, g, polyad, terms)
                    continue
                early, late = periods[polyad, 0], periods[polyad, 1]
                place = np.uint64(early * n_periods + late)
                if pairs.is_hashed:
                    place = _hashed_place(pairs, first_pair, early, late, place, np.uint64(wrap))
                row = _add(pairs, place, first_pair, n_pairs, g, polyad, terms)
                pairs.out.periods[row, 0], pairs.out.periods[row, 1] = early, late
                n_pairs += np.int64(row) == n_pairs
        for pair in range(np.uint64(first_pair), np.uint64(n_pairs)):
            pairs.out.group[pair] = group
            n_singles = _add_singles(singles, first_single, n_singles, pairs.out.periods, pairs.out.g, pair, terms)
        for single in range(np.uint64(first_single), np.uint64(n_singles)):
            singles.out.group[single] = group
    return len(groups.size), n_singles, n_pairs

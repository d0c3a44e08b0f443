"""The gradients of a task's polyads, and their sums over a group of frames, by one period and by two."""

from collections.abc import Iterator, Sized
from typing import NamedTuple

import numpy as np

from polyads_cli.data.keys import bucket_order
from polyads_cli.effects.lanes import prefetch
from polyads_cli.methods.polyads.solve.batches import Batch
from polyads_cli.runtime.arrays import Flags, Floats, Ints, unrolled
from polyads_cli.runtime.kernels import helper, kernel

_RESERVED_NUMBERS = 1 << 24  # Pages that are never written cost nothing.
_PERIOD_BITS = 6  # With up to 64 periods, the sums of every pair of them fit in the processor's cache.
_FEW_PERIODS = 1 << _PERIOD_BITS
_MOST_PERIODS_TO_TABULATE = 1024  # Past it, pairs of periods are hashed.
_PIECE_NUMBERS = 1 << 16  # Sums stay in the processor's cache until they are squared.
_MOST_ROWS_WRITTEN = 2**30  # `_FaceRows.at` has 32 bits.
_FRAMES_AHEAD = 8  # A group's frames lie far apart, so their gradients are fetched early.
_MIXER = np.uint64(0x9E3779B97F4A7C15)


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
        self._periods = np.empty((expected, 2), np.uint32)
        self._g = np.empty((expected, n_terms))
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
        row = batch.row[polyad]
        a = slots.period[batch.falling[polyad]]
        b = slots.period[batch.rising[polyad]]
        out.periods[polyad, 0] = min(a, b)
        out.periods[polyad, 1] = max(a, b)
        out.start[slots.frame[row]] += 1
        slope = slopes[polyad] * slots.weight[row]
        for k in range(len(terms)):
            out.g[polyad, k] = slope * batch.x[k, polyad]


class GroupSums(NamedTuple):
    """Faces: for each, the group of frames that share it, its earlier and later period, and its G."""

    group: Ints
    periods: Ints
    g: Floats

    @classmethod
    def empty(cls, capacity: int, n_terms: int) -> "GroupSums":
        return cls(np.empty(capacity, np.int32), np.empty((capacity, 2), np.uint32), np.zeros((capacity, n_terms)))

    def cut(self, length: int) -> "GroupSums":
        return GroupSums(self.group[:length], self.periods[:length], self.g[:length])


class _FrameGroups(NamedTuple):
    start: Ints
    """[group + 1]: where it begins in `polyads`."""
    polyads: Ints
    """[member frame, 2]: the range of its polyads."""
    size: Ints
    """[group]: its number of polyads."""


class _FaceRows(NamedTuple):
    """Where the current group's faces are in `out`.

    `at` holds a face's row plus `written`, the rows of earlier calls. An entry from before the group's first row is
    out of date, so the table is never cleared.
    """

    at: Ints
    out: GroupSums
    is_hashed: bool = False
    written: int = 0


class _PeriodSums(NamedTuple):
    """A sum for every period, or every pair of them. All are 0 between groups."""

    g: Floats
    """[place, term], flattened."""
    is_used: Flags
    used: Ints
    """The places in use, in the order in which they were met."""

    @classmethod
    def empty(cls, places: int, n_terms: int) -> "_PeriodSums":
        return cls(np.zeros(places * n_terms), np.zeros(places, np.bool_), np.empty(places + 1, np.uint32))


def sum_groups(
    gradients: Gradients, frames: Ints, groups: Ints, n_groups: int, n_periods: int, with_pairs: bool
) -> Iterator[tuple[GroupSums, GroupSums]]:
    """Over each group of `frames`, the sums by one period and, if asked, by two. Each yield overwrites the last."""
    order, start = bucket_order(groups, n_groups)
    members = _FrameGroups(start, np.empty((len(frames), 2), np.uint32), np.empty(n_groups, np.int64))
    _gather(gradients.start, frames, order, members)
    n_terms = gradients.g.shape[1]
    largest = int(members.size.max(initial=0))
    most = min(2 * largest, n_periods)
    if with_pairs:
        most = max(most, min(largest, n_periods**2))
    capacity = max(most, min(_PIECE_NUMBERS // (2 + n_terms), 2 * len(gradients.g)))
    singles = GroupSums.empty(capacity, n_terms)
    pairs = GroupSums.empty(capacity if with_pairs else 0, n_terms)
    if n_periods <= min(_FEW_PERIODS, _MOST_PERIODS_TO_TABULATE):
        return _with_few_periods(members, gradients, n_periods, singles, pairs)
    return _with_many_periods(members, gradients, n_periods, singles, pairs)


def _with_few_periods(
    groups: _FrameGroups, gradients: Gradients, n_periods: int, singles: GroupSums, pairs: GroupSums
) -> Iterator[tuple[GroupSums, GroupSums]]:
    """Add up each group in a table with a place for every pair of periods, and copy its sums out."""
    n_terms = gradients.g.shape[1]
    tables = (_PeriodSums.empty(n_periods, n_terms), _PeriodSums.empty(n_periods * _FEW_PERIODS, n_terms))
    inputs = (gradients.periods, gradients.g.reshape(-1), unrolled(n_terms))
    done = 0
    while done < len(groups.size):
        done, n_singles, n_pairs = _sum_in_table(groups, done, *inputs, *tables, singles, pairs)
        yield singles.cut(n_singles), pairs.cut(n_pairs)


def _with_many_periods(
    groups: _FrameGroups, gradients: Gradients, n_periods: int, singles: GroupSums, pairs: GroupSums
) -> Iterator[tuple[GroupSums, GroupSums]]:
    """Add straight to the output, through a table of its rows."""
    is_hashed = n_periods > _MOST_PERIODS_TO_TABULATE
    places = 4 << int(groups.size.max(initial=0)).bit_length() if is_hashed else n_periods**2
    single_rows = _FaceRows(np.full(n_periods, -1, np.int32), singles)
    pair_rows = _FaceRows(np.full(places if len(pairs.g) else 0, -1, np.int32), pairs, is_hashed)
    terms = unrolled(gradients.g.shape[1])
    done = 0
    while done < len(groups.size):
        done, n_singles, n_pairs = _sum_in_rows(groups, done, gradients, terms, single_rows, pair_rows)
        yield singles.cut(n_singles), pairs.cut(n_pairs)
        single_rows = _emptied(single_rows, n_singles)
        pair_rows = _emptied(pair_rows, n_pairs)


def _emptied(table: _FaceRows, rows: int) -> _FaceRows:
    table.out.g[:rows] = 0
    if table.written < _MOST_ROWS_WRITTEN:
        return table._replace(written=table.written + rows)
    table.at.fill(-1)
    return table._replace(written=0)


@kernel
def _gather(start: Ints, frames: Ints, order: Ints, out: _FrameGroups) -> None:
    """Overwrite `out.polyads` and `out.size`, for `frames` taken in `order`."""
    for group in range(len(out.size)):
        size = 0
        for member in range(out.start[group], out.start[group + 1]):
            frame = frames[order[member]]
            out.polyads[member, 0] = start[frame]
            out.polyads[member, 1] = start[frame + 1]
            size += start[frame + 1] - start[frame]
        out.size[group] = size


@helper
def _has_room(size: int, n_periods: int, singles: GroupSums, n_singles: int, pairs: GroupSums, n_pairs: int) -> bool:
    """Whether the sums of a group of so many polyads are sure to fit after the rows in use."""
    if n_singles + min(2 * size, n_periods) > len(singles.g):
        return False
    return not len(pairs.g) or n_pairs + min(size, n_periods**2) <= len(pairs.g)


@helper
def _add_at(
    sums: _PeriodSums, n_used: np.uint64, place: np.uint64, g: Floats, source: int | np.uint64, terms: Sized
) -> np.uint64:
    """Add a row of `g`, which is flattened, at a place. Returns how many places are now in use."""
    width = np.uint64(len(terms))
    sums.used[n_used] = place
    n_used += np.uint64(not sums.is_used[place])
    sums.is_used[place] = True
    for k in range(width):
        sums.g[place * width + k] += g[source * width + k]
    return n_used


@helper
def _copy_out(sums: _PeriodSums, place: np.uint64, out: GroupSums, row: np.uint64, terms: Sized) -> None:
    """Move the sum at a place to a row of `out.g`."""
    width = np.uint64(len(terms))
    sums.is_used[place] = False
    for k in range(width):
        out.g[row, k] = sums.g[place * width + k]
        sums.g[place * width + k] = 0.0


@kernel
def _sum_in_table(
    groups: _FrameGroups,
    first_group: int,
    periods: Ints,
    g: Floats,
    terms: Sized,
    by_one: _PeriodSums,
    by_two: _PeriodSums,
    singles: GroupSums,
    pairs: GroupSums,
) -> tuple[int, int, int]:
    """Overwrite `singles` and `pairs` until one is full. Returns the next group and the rows used of each."""
    shift = np.uint64(_PERIOD_BITS)
    n_singles = 0
    n_pairs = 0
    for group in range(first_group, len(groups.size)):
        if not _has_room(groups.size[group], len(by_one.is_used), singles, n_singles, pairs, n_pairs):
            return group, n_singles, n_pairs
        ones = twos = np.uint64(0)
        for member in range(groups.start[group], groups.start[group + 1]):
            begin, end = np.uint64(groups.polyads[member, 0]), np.uint64(groups.polyads[member, 1])
            coming = groups.polyads[min(member + _FRAMES_AHEAD, len(groups.polyads) - 1), 0]
            prefetch(g, coming * len(terms))
            prefetch(periods[coming], 0)
            if len(pairs.g):
                for polyad in range(begin, end):
                    place = np.uint64(periods[polyad, 0]) << shift | np.uint64(periods[polyad, 1])
                    twos = _add_at(by_two, twos, place, g, polyad, terms)
            else:
                for polyad in range(begin, end):
                    ones = _add_at(by_one, ones, np.uint64(periods[polyad, 0]), g, polyad, terms)
                    ones = _add_at(by_one, ones, np.uint64(periods[polyad, 1]), g, polyad, terms)
        for entry in range(twos):
            place = np.uint64(by_two.used[entry])
            early, late = place >> shift, place & np.uint64(_FEW_PERIODS - 1)
            ones = _add_at(by_one, ones, early, by_two.g, place, terms)
            ones = _add_at(by_one, ones, late, by_two.g, place, terms)
            row = np.uint64(n_pairs)
            _copy_out(by_two, place, pairs, row, terms)
            pairs.group[row] = group
            pairs.periods[row, 0] = early
            pairs.periods[row, 1] = late
            n_pairs += 1
        for entry in range(ones):
            place = np.uint64(by_one.used[entry])
            row = np.uint64(n_singles)
            _copy_out(by_one, place, singles, row, terms)
            singles.group[row] = group
            singles.periods[row, 0] = singles.periods[row, 1] = place
            n_singles += 1
    return len(groups.size), n_singles, n_pairs


@helper
def _add_to_face(
    table: _FaceRows, place: np.uint64, first: int, used: int, g: Floats, source: int, terms: Sized
) -> np.uint64:
    """Add a row of `g` to the face at `place`, which takes row `used` if it is new. Returns its row."""
    known = table.at[place] - table.written
    row = np.uint64(known if known >= first else used)
    table.at[place] = np.int64(row) + table.written
    for k in range(len(terms)):
        table.out.g[row, k] += g[source, k]
    return row


@helper
def _add_singles(table: _FaceRows, first: int, used: int, periods: Ints, g: Floats, source: int, terms: Sized) -> int:
    """Add a row of `g` at each of its two periods. Returns the rows now used."""
    for side in range(2):
        period = periods[source, side]
        row = _add_to_face(table, np.uint64(period), first, used, g, source, terms)
        table.out.periods[row, 0] = table.out.periods[row, 1] = period
        used += np.int64(row) == used
    return used


@helper
def _hashed_place(table: _FaceRows, first: int, early: int, late: int, key: np.uint64, wrap: np.uint64) -> np.uint64:
    place = (key * _MIXER >> np.uint64(32)) & wrap
    while table.at[place] - table.written >= first:
        row = np.uint64(table.at[place] - table.written)
        if (table.out.periods[row, 0] == early) & (table.out.periods[row, 1] == late):
            break
        place = (place + np.uint64(1)) & wrap
    return place


@kernel
def _sum_in_rows(
    groups: _FrameGroups, first_group: int, gradients: Gradients, terms: Sized, singles: _FaceRows, pairs: _FaceRows
) -> tuple[int, int, int]:
    """Fill the `out` of both tables, whose sums must be 0. Returns the next group and the rows used of each."""
    periods = gradients.periods
    g = gradients.g
    n_periods = len(singles.at)
    with_pairs = len(pairs.at) > 0
    n_singles = 0
    n_pairs = 0
    for group in range(first_group, len(groups.size)):
        size = groups.size[group]
        if not _has_room(size, n_periods, singles.out, n_singles, pairs.out, n_pairs):
            return group, n_singles, n_pairs
        first_single = n_singles
        first_pair = n_pairs
        wrap = 1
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
                row = _add_to_face(pairs, place, first_pair, n_pairs, g, polyad, terms)
                pairs.out.periods[row, 0] = early
                pairs.out.periods[row, 1] = late
                n_pairs += np.int64(row) == n_pairs
        for pair in range(np.uint64(first_pair), np.uint64(n_pairs)):
            pairs.out.group[pair] = group
            n_singles = _add_singles(singles, first_single, n_singles, pairs.out.periods, pairs.out.g, pair, terms)
        for single in range(np.uint64(first_single), np.uint64(n_singles)):
            singles.out.group[single] = group
    return len(groups.size), n_singles, n_pairs

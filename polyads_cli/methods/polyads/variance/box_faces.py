"""Faces on dims that include the first axis, summed frame by frame.

A task sees every frame that touches its first-axis nodes, its own and borrowed ones, and sums the faces whose lowest
corner is its own. Such a face is a face of a frame, named by its lowest and highest corner, with one period or two.

`GradientCollector` keeps each polyad's gradient. `box_faces` groups the frames that share a face, and `sum_groups` adds
up each group's gradients by one period and by two.
"""

from collections import defaultdict
from collections.abc import Iterator, Sized
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polyads_cli.data.keys import bucket_order, group_rows
from polyads_cli.methods.polyads.network.fibres import Fibres
from polyads_cli.methods.polyads.network.frames import Task, in_part
from polyads_cli.methods.polyads.solve.batches import Batch
from polyads_cli.methods.polyads.variance.faces import Faces, box_keys, kind_of
from polyads_cli.methods.polyads.views import View
from polyads_cli.runtime.arrays import Floats, Ints, unrolled
from polyads_cli.runtime.kernels import helper, kernel

_RESERVED_NUMBERS = 1 << 24  # Pages that are never written cost nothing.
_MOST_PERIODS_TO_TABULATE = 1024  # Past it, pairs of periods are hashed.
_PIECE_NUMBERS = 1 << 16  # Sums stay in the processor's cache until they are squared.
_MOST_ROWS_WRITTEN = 2**30  # `_FaceRows.at` has 32 bits.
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
        out.periods[polyad, 0], out.periods[polyad, 1] = min(a, b), max(a, b)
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
    is_hashed = n_periods > _MOST_PERIODS_TO_TABULATE
    places = 4 << largest.bit_length() if is_hashed else n_periods**2
    singles = _FaceRows(np.full(n_periods, -1, np.int32), GroupSums.empty(capacity, n_terms))
    if not with_pairs:
        places = capacity = 0
    pairs = _FaceRows(np.full(places, -1, np.int32), GroupSums.empty(capacity, n_terms), is_hashed)
    done = 0
    while done < n_groups:
        done, n_singles, n_pairs = _sum_groups(members, done, gradients, unrolled(n_terms), singles, pairs)
        yield singles.out.cut(n_singles), pairs.out.cut(n_pairs)
        singles = _emptied(singles, n_singles)
        pairs = _emptied(pairs, n_pairs)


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
            out.polyads[member, 0], out.polyads[member, 1] = start[frame], start[frame + 1]
            size += start[frame + 1] - start[frame]
        out.size[group] = size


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
def _sum_groups(
    groups: _FrameGroups, first_group: int, gradients: Gradients, terms: Sized, singles: _FaceRows, pairs: _FaceRows
) -> tuple[int, int, int]:
    """Fill the `out` of both tables, whose sums must be 0. Returns the next group and the rows used of each."""
    periods = gradients.periods
    g = gradients.g
    n_periods = len(singles.at)
    with_pairs = len(pairs.at) > 0
    n_singles, n_pairs = 0, 0
    for group in range(first_group, len(groups.size)):
        size = groups.size[group]
        if n_singles + min(2 * size, n_periods) > len(singles.out.g) or (
            with_pairs and n_pairs + min(size, n_periods**2) > len(pairs.out.g)
        ):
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
                pairs.out.periods[row, 0], pairs.out.periods[row, 1] = early, late
                n_pairs += np.int64(row) == n_pairs
        for pair in range(np.uint64(first_pair), np.uint64(n_pairs)):
            pairs.out.group[pair] = group
            n_singles = _add_singles(singles, first_single, n_singles, pairs.out.periods, pairs.out.g, pair, terms)
        for single in range(np.uint64(first_single), np.uint64(n_singles)):
            singles.out.group[single] = group
    return len(groups.size), n_singles, n_pairs


@dataclass(frozen=True, eq=False)
class Visit:
    """What a task found. The first `n_own` frames are its own."""

    fibres: Fibres
    task: Task
    frames: Ints
    n_own: int
    gradients: Gradients
    other_families: list[frozenset[int]]
    """The axes that each of them differences."""

    def is_shared(self, doubled: frozenset[int]) -> bool:
        """Whether another family may have a face with two nodes on these axes."""
        return any(doubled <= axes for axes in self.other_families)


def box_faces(visit: Visit, view: View) -> Iterator[tuple[int, Floats] | Faces]:
    """The kind and G of faces that are complete, or else faces to which other families may add."""
    fibres = visit.fibres
    gradients = visit.gradients
    informs = np.diff(gradients.start) > 0
    timed = fibres.collapsed in view.axes
    if not timed:  # All periods become one, so the sums by two periods are the totals.
        gradients = gradients.by_frame()
    for doubled, corners in _shapes(fibres, view).items():
        frames, ends = _faces_of_frames(visit, informs, corners)
        groups, n_groups = _group(fibres, ends, doubled, view)
        both = doubled | {fibres.collapsed}
        with_pairs = view.with_pairs or not timed
        if with_pairs and timed and _is_frame(fibres, doubled, view) and not visit.is_shared(both):
            with_pairs = False  # A whole frame at two periods is one polyad.
            yield kind_of(len(both)), gradients.g[: gradients.start[visit.n_own]]
        examples = np.empty((n_groups if visit.is_shared(doubled) else 0, 2), np.int32)
        if len(examples):
            examples[groups] = ends
        n_periods = fibres.n_periods if timed else 1
        for singles, pairs in sum_groups(gradients, frames, groups, n_groups, n_periods, with_pairs):
            found = [(singles, doubled), (pairs, both)] if timed else [(pairs, doubled)]
            for sums, axes in found:
                kind = kind_of(len(axes))
                if visit.is_shared(axes):
                    yield _keyed(fibres, examples, sums, kind)
                else:
                    yield kind, sums.g


def _shapes(fibres: Fibres, view: View) -> dict[frozenset[int], list[tuple[int, int]]]:
    """The lowest and highest corner of each face of a frame on our side, by the axes on which it has both nodes."""
    usable = sum(1 << bit for bit, axis in enumerate(fibres.sides) if axis in view.axes)
    shapes = defaultdict(list)
    for low in range(0, fibres.corners, 2):
        for high in range(fibres.corners):
            if low & ~high == 0 and high & ~usable == 0 and (view.with_pairs or low == high):
                doubled = frozenset(axis for bit, axis in enumerate(fibres.sides) if (low ^ high) >> bit & 1)
                shapes[doubled].append((low, high))
    return shapes


def _faces_of_frames(visit: Visit, informs: np.ndarray, corners: list[tuple[int, int]]) -> tuple[Ints, Ints]:
    """The frame of each face of one shape that is this task's, and the fibres at the face's two ends."""
    all_frames = visit.frames
    frames = []
    ends = []
    for low, high in corners:
        # A face with both first-axis nodes is the lower one's.
        chosen = informs & (all_frames[:, 0] < all_frames[:, 1]) if high & 1 else informs
        frames.append(np.flatnonzero(chosen & in_part(visit.fibres, visit.task, all_frames[:, low])))
        ends.append(np.stack([all_frames[:, corner].take(frames[-1]) for corner in (low, high)], axis=1))
    return np.concatenate(frames), np.concatenate(ends)


def _names_fibres(fibres: Fibres, view: View) -> bool:
    """Whether the view tells all fibres apart."""
    needed = {fibres.first, *fibres.held, *fibres.sides}
    return needed <= view.axes and (fibres.collapsed in view.axes or not fibres.period_group.any())


def _is_frame(fibres: Fibres, doubled: frozenset[int], view: View) -> bool:
    return _names_fibres(fibres, view) and len(doubled) == len(fibres.sides)


def _group(fibres: Fibres, ends: Ints, doubled: frozenset[int], view: View) -> tuple[Ints, int]:
    """Number the faces so that equal ones are together."""
    if _is_frame(fibres, doubled, view):
        return np.arange(len(ends), dtype=np.int32), len(ends)
    if not _names_fibres(fibres, view):
        n_dims = fibres.nodes.shape[1]
        nodes = fibres.nodes.take(ends, axis=0).reshape(-1, 2 * n_dims)
        groups, index = group_rows(nodes, [*sorted(view.axes), *(n_dims + axis for axis in sorted(doubled))])
    elif not doubled and len(ends):  # A task's fibres have successive numbers.
        groups = ends[:, 0] - ends[:, 0].min()
        return groups, int(groups.max()) + 1
    else:
        groups, index = group_rows(ends, (0, 1))
    return groups, len(index)


def _keyed(fibres: Fibres, examples: Ints, sums: GroupSums, kind: int) -> Faces:
    ends = fibres.nodes.take(examples.take(sums.group, axis=0), axis=0)
    ends[:, :, fibres.collapsed] = sums.periods
    return Faces(box_keys(ends, kind), sums.g)

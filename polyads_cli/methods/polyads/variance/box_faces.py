"""Faces on dims that include the first axis, summed frame by frame.

A task sees every frame that touches its first-axis nodes, its own and borrowed ones, and sums the faces whose lowest
corner is its own. Such a face is a face of a frame, named by its lowest and highest corner, with one period or two.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from polyads_cli.data.keys import group_rows
from polyads_cli.methods.polyads.network.fibres import Fibres
from polyads_cli.methods.polyads.network.frames import Task, TaskFibres
from polyads_cli.methods.polyads.variance.faces import Faces, box_keys, kind_of
from polyads_cli.methods.polyads.variance.gradients import Gradients, GroupSums, sum_groups
from polyads_cli.methods.polyads.views import View
from polyads_cli.runtime.arrays import Flags, Floats, Ints
from polyads_cli.runtime.kernels import kernel


@dataclass(frozen=True, eq=False)
class TaskGradients:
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


def box_faces(visit: TaskGradients, view: View) -> Iterator[tuple[int, Floats] | Faces]:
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


def _faces_of_frames(visit: TaskGradients, informs: np.ndarray, corners: list[tuple[int, int]]) -> tuple[Ints, Ints]:
    """The frame of each face of one shape that is this task's, and the fibres at the face's two ends."""
    own = TaskFibres.of(visit.fibres, visit.task)
    room = len(corners) * int(np.count_nonzero(informs)) + 1
    frames, ends = np.empty(room, np.int32), np.empty((room, 2), np.int32)
    found = 0
    for low, high in corners:
        found += _list_faces(visit.frames, informs, own, low, high, frames[found:], ends[found:])
    return frames[:found], ends[:found]


@kernel
def _list_faces(
    all_frames: Ints, informs: Flags, own: TaskFibres, low: int, high: int, frames: Ints, ends: Ints
) -> int:
    """Overwrite `frames` and `ends`, which have a row to spare, for one face of each frame. Returns the rows used."""
    found = np.uint64(0)
    for frame in range(len(all_frames)):
        corners = all_frames[frame]
        frames[found] = frame
        ends[found, 0] = corners[low]
        ends[found, 1] = corners[high]
        is_ours = own.ours[np.uint64(corners[low] - own.first)]
        if high & 1:  # A face with both first-axis nodes is the lower one's.
            is_ours &= corners[0] < corners[1]
        found += np.uint64(is_ours & informs[frame])
    return int(np.int64(found))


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

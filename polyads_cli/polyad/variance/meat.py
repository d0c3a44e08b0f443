"""The middle of the sandwich, in time linear in the polyads.

Each task visits every frame that touches its first-axis nodes, and sums the faces whose lowest corner is its own.
Most faces then lie wholly within one task, which squares them at once. Those that several tasks or families
contribute to, under clusters or mixed families, go through the work folder and are squared afterwards.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from polyads_cli.data.keys import bucket_order, first_rows, group_rows
from polyads_cli.errors import ResourceError
from polyads_cli.polyad.network.chunks import Chunks
from polyads_cli.polyad.network.family import Family
from polyads_cli.polyad.network.fibres import Fibres
from polyads_cli.polyad.network.frames import Task, in_part
from polyads_cli.polyad.solve.passes import Derivatives, Point, Runner, add_up, digest
from polyads_cli.polyad.solve.polyads import Batcher
from polyads_cli.polyad.variance.cell_loads import CellLoads
from polyads_cli.polyad.variance.faces import GradientCollector, Gradients, Sums, sum_faces
from polyads_cli.runtime.kernels import vector_kernel
from polyads_cli.runtime.records import Arrays

_LOADS = -1  # In place of a view's number: the record counts the polyads on a cell.
_MOST_BUCKETS = 256
_BUCKET_BYTES = 64 << 20
_FEW_TERMS = 4


@dataclass(frozen=True)
class View:
    """Faces on some axes. Without `pairs`, only those of dimension 0."""

    axes: tuple[int, ...]
    pairs: bool


@dataclass(frozen=True)
class Request:
    point: Point
    views: tuple[View, ...]
    bread: tuple[tuple[float, ...], ...]
    """The inverse Hessian, near enough to find the most influential face."""
    buckets: int


def shares_faces(families: tuple[Family, ...], tasks: tuple[Task, ...], axes: tuple[int, ...]) -> bool:
    return len(families) > 1 or not all(_is_local(families[task.family].fibres, task, axes) for task in tasks)


def sum_meat(runner: Runner, point: Point, views: tuple[View, ...], bread: np.ndarray, work_bytes: float) -> Arrays:
    """The sums of `Derivatives`, and those of `_Squares`."""
    chunks = runner.chunks
    shared = any(shares_faces(chunks.families, chunks.tasks, view.axes) for view in views)
    buckets = min(_MOST_BUCKETS, math.ceil(work_bytes / _BUCKET_BYTES) or 1) if shared else 0
    request = Request(point, views, tuple(map(tuple, bread.tolist())), buckets)
    totals = add_up(runner.each("Variance", _remembered_task, request))
    return (
        add_up([totals, *runner.each("Variance, shared faces", _square_bucket, request, buckets)]) if shared else totals
    )


class _Squares:
    """For each view: the sums of G G' over corners and, signed, over the other faces; the corners' number; and for
    each term the corner with the most influence on it, as that influence squared and then its G."""

    def __init__(self, request: Request) -> None:
        n_views, n_terms = len(request.views), len(request.bread)
        self._bread = np.array(request.bread)
        self.sums = {
            "corners": np.zeros((n_views, n_terms, n_terms)),
            "others": np.zeros((n_views, n_terms, n_terms)),
            "n_corners": np.zeros(n_views, np.int64),
            "best_corners": np.zeros((n_views, n_terms, 1 + n_terms)),
            "max_load": np.zeros(1, np.int64),
        }

    def add(self, view: int, dimension: int, g: np.ndarray) -> None:
        _add_squares(g, (-1.0) ** dimension, self.sums["others" if dimension else "corners"][view])
        if not dimension:
            self.sums["n_corners"][view] += len(g)
            _note_influence(g, self._bread, self.sums["best_corners"][view])


def _remembered_task(chunks: Chunks, item: tuple[int, Request]) -> Arrays:
    return chunks.store.remember(f"faces-{item[0]:06d}-{digest(item[1])}", lambda: _TaskFaces(chunks, *item).run())


def _is_local(fibres: Fibres, task: Task, axes: tuple[int, ...]) -> bool:
    return fibres.first in axes and (task.parts == 1 or fibres.part_axis in axes)


class _TaskFaces:
    def __init__(self, chunks: Chunks, number: int, request: Request) -> None:
        self._chunks, self._number, self._request = chunks, number, request
        self._task = chunks.tasks[number]
        self._family = chunks.families[self._task.family]
        self._fibres = self._family.fibres
        self._frames = self._family.frames(self._task, both_ways=True)
        self._is_lower = self._frames[:, 0] <= self._frames[:, min(1, self._fibres.corners - 1)]
        self._squares = _Squares(request)
        self._keys = [np.empty((0, 1 + 2 * len(chunks.sizes)), np.int32)]
        self._values = [np.empty((0, len(request.bread)))]

    def run(self) -> Arrays:
        gradients, derivatives = self._gradients()
        for number, view in enumerate(self._request.views):
            self._sum_view(number, view, gradients)
        if self._request.buckets:
            self._save_shared()
        return derivatives | self._squares.sums

    def _gradients(self) -> tuple[Gradients, Arrays]:
        frames, point = self._frames, self._request.point
        counted_here = self._is_lower & in_part(self._fibres, self._task, frames[:, 0])
        batcher, derivatives = Batcher(self._family, point.selection), Derivatives(self._family, point, True)
        loads = CellLoads(self._family, self._task, frames)
        collector = GradientCollector(len(frames), len(point.beta))
        for slots in batcher.pieces(self._family.block(frames)):
            loads.add(slots)
            weights = slots.weight * counted_here.take(slots.frame)
            for batch in batcher.batches(slots):
                collector.add(batch, derivatives.add(batch, weights))
        if len(self._chunks.families) == 1:
            self._squares.sums["max_load"][0] = loads.largest()
        else:
            cells, numbers = loads.cells()
            self._share(_LOADS, cells, cells, np.repeat(numbers[:, None] * 1.0, len(point.beta), axis=1))
        return collector.finish(), derivatives.sums()

    def _sum_view(self, number: int, view: View, gradients: Gradients) -> None:
        fibres = self._fibres
        informs = np.diff(gradients.start) > 0
        timed = fibres.collapsed in view.axes
        if not timed:  # All periods become one, so the sums by two periods are the totals.
            gradients = gradients._replace(periods=np.zeros_like(gradients.periods))
        for doubled, corners in self._face_kinds(view).items():
            frames, ends = self._faces(informs, corners, view)
            groups, n_groups = self._group(ends, doubled, view)
            examples = None
            n_periods, with_pairs = (fibres.n_periods, view.pairs) if timed else (1, True)
            for singles, pairs in sum_faces(gradients, frames, groups, n_groups, n_periods, with_pairs):
                found = [(singles, doubled), (pairs, doubled | {fibres.collapsed})] if timed else [(pairs, doubled)]
                for sums, both in found:
                    holders = sum(both <= family.fibres.differenced for family in self._chunks.families)
                    if holders == 1 and _is_local(fibres, self._task, view.axes):
                        self._squares.add(number, len(both), sums.g)
                    else:
                        examples = ends[first_rows(groups, n_groups)] if examples is None else examples
                        self._share_faces(number, view, examples, sums)

    def _face_kinds(self, view: View) -> dict[frozenset[int], list[tuple[int, int]]]:
        """The lowest and highest corner of each face of a frame on our side, by the axes on which it has both nodes."""
        sides = self._fibres.sides
        usable = sum(1 << bit for bit, axis in enumerate(sides) if axis in view.axes)
        kinds = defaultdict(list)
        for low in range(0, self._fibres.corners, 2):
            for high in range(self._fibres.corners):
                if low & ~high == 0 and high & ~usable == 0 and (view.pairs or low == high):
                    kinds[frozenset(axis for bit, axis in enumerate(sides) if (low ^ high) >> bit & 1)].append(
                        (low, high)
                    )
        return kinds

    def _faces(self, informs: np.ndarray, corners: list[tuple[int, int]], view: View) -> tuple[np.ndarray, np.ndarray]:
        """The frame of each face of one kind that is this task's, and the fibres at the face's two ends."""
        frames, ends = [], []
        for low, high in corners:
            either_way = self._fibres.first in view.axes and not high & 1
            chosen = informs if either_way else informs & self._is_lower
            frames.append(np.flatnonzero(chosen & in_part(self._fibres, self._task, self._frames[:, low])))
            ends.append(np.stack([self._frames[:, corner].take(frames[-1]) for corner in (low, high)], axis=1))
        return np.concatenate(frames), np.concatenate(ends)

    def _group(self, ends: np.ndarray, doubled: frozenset[int], view: View) -> tuple[np.ndarray, int]:
        fibres = self._fibres
        if not {fibres.first, *fibres.held, *fibres.sides} <= set(view.axes):
            n_dims = fibres.nodes.shape[1]
            nodes = fibres.nodes.take(ends, axis=0).reshape(-1, 2 * n_dims)
            groups, index = group_rows(nodes, [*view.axes, *(n_dims + axis for axis in doubled)])
        elif len(doubled) == len(fibres.sides):
            return np.arange(len(ends), dtype=np.int32), len(ends)
        else:
            groups, index = group_rows(ends, (0, 1) if doubled else (0,))
        return groups, len(index)

    def _share_faces(self, number: int, view: View, examples: np.ndarray, sums: Sums) -> None:
        ends = self._fibres.nodes.take(examples.take(sums.group, axis=0), axis=0)
        ends[:, :, self._fibres.collapsed] = sums.periods
        ends[:, :, [axis not in view.axes for axis in range(ends.shape[2])]] = 0
        self._share(number, ends[:, 0], ends[:, 1], sums.g.copy())

    def _share(self, kind: int, low: np.ndarray, high: np.ndarray, values: np.ndarray) -> None:
        self._keys.append(np.concatenate([np.full((len(low), 1), kind, np.int32), low, high], axis=1))
        self._values.append(values)

    def _save_shared(self) -> None:
        keys, values = np.concatenate(self._keys), np.concatenate(self._values)
        self._keys, self._values = [], []
        mixed = np.zeros(len(keys), np.uint32)
        for column in keys.T:
            mixed = (mixed + column.astype(np.uint32)) * np.uint32(0x9E3779B1)
        bucket_of = ((mixed >> 16) % self._request.buckets).astype(np.int32)
        order, start = bucket_order(bucket_of, self._request.buckets)
        for bucket, rows in enumerate(np.split(order, start[1:-1])):
            record = {"keys": keys[rows], "values": values[rows]}
            self._chunks.store.save(_shared_name(self._number, bucket, digest(self._request)), record)


def _shared_name(number: int, bucket: int, request: str) -> str:
    return f"shared-{number:06d}-{bucket:03d}-{request}"


def _shared_records(chunks: Chunks, bucket: int, request: Request) -> Iterator[Arrays]:
    request_name = digest(request)
    for number in range(len(chunks.tasks)):
        name = _shared_name(number, bucket, request_name)
        if (record := chunks.store.load(name)) is None:
            _TaskFaces(chunks, number, request).run()
            if (record := chunks.store.load(name)) is None:
                raise ResourceError("A file just written to the work folder cannot be read. Give another --workdir.")
        yield record


def _square_bucket(chunks: Chunks, item: tuple[int, Request]) -> Arrays:
    records = list(_shared_records(chunks, *item))
    keys, values = (np.concatenate([record[name] for record in records]) for name in ("keys", "values"))
    faces, index = group_rows(keys, range(keys.shape[1]))
    g = np.stack([np.bincount(faces, column, len(index)) for column in values.T], axis=1).astype(float)
    kind, (low, high) = index.keys[:, 0], np.split(index.keys[:, 1:], 2, axis=1)
    dimension, squares = (low != high).sum(axis=1), _Squares(item[1])
    squares.sums["max_load"][0] = g[kind == _LOADS].max(initial=0)
    for view in range(len(item[1].views)):
        for size in range(low.shape[1] + 1):
            squares.add(view, size, g[(kind == view) & (dimension == size)])
    return squares.sums


@vector_kernel
def _add_squares(g: Any, sign: float, total: Any) -> None:
    n_terms = len(total)
    if n_terms <= _FEW_TERMS:
        for k in range(n_terms):
            for other in range(k + 1):
                product = 0.0
                for face in range(len(g)):
                    product += g[face, k] * g[face, other]
                total[k, other] += sign * product
                total[other, k] = total[k, other]
        return
    for face in range(len(g)):
        for k in range(n_terms):
            if g[face, k] != 0:  # Most of an event study's terms are 0 on any one face.
                signed = sign * g[face, k]
                for other in range(n_terms):
                    total[k, other] += signed * g[face, other]


@vector_kernel
def _note_influence(g: Any, bread: Any, best: Any) -> None:
    for face in range(len(g)):
        for k in range(len(bread)):
            total = 0.0
            for other in range(len(bread)):
                total += bread[k, other] * g[face, other]
            if total * total > best[k, 0]:
                best[k, 0] = total * total
                for other in range(len(bread)):
                    best[k, 1 + other] = g[face, other]

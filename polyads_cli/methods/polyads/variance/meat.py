"""The pass that sums the middle of the sandwich, in time linear in the polyads.

Most faces lie wholly within one task, which squares them at once. Those that several tasks or families add to go
through the work folder in buckets, and are squared afterwards. The pass also counts the active polyads on each cell,
which is its load.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polyads_cli.data.keys import bucket_order
from polyads_cli.errors import ResourceError
from polyads_cli.methods.polyads.chunks import Chunks, Runner, Stage, add_up, digest
from polyads_cli.methods.polyads.network.family import Family
from polyads_cli.methods.polyads.network.frames import Task, TaskFibres
from polyads_cli.methods.polyads.network.slots import END, END_FALLING, FIRST, FIRST_RISING, Slots
from polyads_cli.methods.polyads.solve.batches import Batcher, Matrix, as_tuples
from polyads_cli.methods.polyads.solve.objective import DERIVATIVE_RULES, Derivatives, Point
from polyads_cli.methods.polyads.solve.orbits import SLOPE
from polyads_cli.methods.polyads.variance.box_faces import TaskGradients, box_faces
from polyads_cli.methods.polyads.variance.coded_faces import CodedFaces
from polyads_cli.methods.polyads.variance.faces import (
    CORNER,
    SQUARE_RULES,
    Faces,
    FaceSquares,
    FaceTable,
    applies,
    box_keys,
    buckets_of,
    by_frames,
    is_shared,
)
from polyads_cli.methods.polyads.variance.gradients import GradientCollector
from polyads_cli.runtime.arrays import Ints
from polyads_cli.runtime.kernels import kernel, scramble
from polyads_cli.runtime.workdir import Arrays

_ALWAYS_TABULATED = 1 << 20  # Loads on so few cells are never hashed.
_LOADS = -1  # In place of a view's number: the table counts the polyads on each cell.


@dataclass(frozen=True)
class Request:
    """Its digest names the records."""

    point: Point
    views: str
    bread: Matrix
    """That of `Objective`, near enough to weigh the influence of faces."""
    buckets: int


def sum_meat(runner: Runner, point: Point, bread: np.ndarray, buckets: int) -> Arrays:
    """The sums of `Derivatives`, and those of `FaceSquares`."""
    chunks = runner.chunks
    rules = {**DERIVATIVE_RULES, **SQUARE_RULES}
    request = Request(point, repr(chunks.views), as_tuples(bread), buckets)
    totals = add_up(runner.each(Stage("Variance", ahead=0.0), _remembered_task, request), rules)
    if not _shared_tables(chunks):
        return totals
    stage = Stage("Variance, shared faces", ahead=0.0)
    return add_up([totals, *runner.each(stage, _square_bucket, request, buckets)], rules)


def _shared_tables(chunks: Chunks) -> list[int]:
    views = [number for number, view in enumerate(chunks.views) if is_shared(view, chunks.families, chunks.tasks)]
    return [*views, _LOADS] if len(chunks.families) > 1 else views


def _remembered_task(chunks: Chunks, item: tuple[int, Request]) -> Arrays:
    number, request = item
    name = f"faces-{number:06d}-{digest(request)}"
    return chunks.store.remember(name, lambda: _TaskFaces(chunks, number, request).run())


class _TaskFaces:
    """One task's part of the pass."""

    def __init__(self, chunks: Chunks, number: int, request: Request) -> None:
        self._chunks = chunks
        self._number = number
        self._request = request
        self._task = chunks.tasks[number]
        self._family = chunks.family(number)
        self._by_frames = [by_frames(view, chunks.families, chunks.tasks) for view in chunks.views]
        self._derivatives = Derivatives(self._family, request.point, for_variance=True)
        self._squares = FaceSquares(len(chunks.views), np.array(request.bread))
        self._tables = {view: FaceTable(len(request.bread)) for view in range(len(chunks.views))}
        self._tables[_LOADS] = FaceTable(1)

    def run(self) -> Arrays:
        self._sum_boxes(self._visit())
        shared = _shared_tables(self._chunks)
        for view in range(len(self._chunks.views)):
            if view not in shared and not self._by_frames[view]:
                self._tables.pop(view).square(view, self._squares)
        if shared:
            self._save({view: self._tables.pop(view).faces for view in shared})
        return self._derivatives.sums() | self._squares.sums

    def _visit(self) -> TaskGradients:
        """Work out the gradients, first of the task's own polyads and then of the borrowed ones."""
        family = self._family
        point = self._request.point
        own = self._chunks.open(self._number)[1]
        borrowed = family.frames(self._task, borrowed=True)
        frames = np.concatenate([own.frames, borrowed])
        n_own = len(own.frames)
        batcher = Batcher(family, point.selection)
        loads = CellLoads(family, self._task, frames)
        collector = GradientCollector(len(frames), len(point.beta))
        coded = self._coded_views(frames)
        for slots in batcher.pieces(own):
            loads.add(own.frames, slots)
            for faces in coded:
                faces.load(slots)
            for batch in batcher.batches(slots):
                g = collector.add(batch, self._derivatives.add(batch)[SLOPE], 0)
                for faces in coded:
                    faces.add(batch, g)
        del own, borrowed  # Streamed values are large.
        for slots in batcher.pieces(family.block(frames[n_own:])):
            loads.add(frames[n_own:], slots)
            if not any(self._by_frames):
                continue
            for batch in batcher.batches(slots):
                collector.add(batch, self._derivatives.moments(batch)[SLOPE], n_own)
        self._note(loads)
        others = [other.fibres.differenced for other in self._chunks.families if other is not family]
        return TaskGradients(family.fibres, self._task, frames, n_own, collector.finish(), others)

    def _coded_views(self, frames: np.ndarray) -> list[CodedFaces]:
        coded = []
        first = self._chunks.families[0].fibres.first
        for number, view in enumerate(self._chunks.views):
            if not self._by_frames[number] and applies(view, self._family):
                ends = view.facets[0].axes
                lead = ends[0] if view.whole and first not in ends else first
                coded.append(CodedFaces(view, self._family, frames, lead, self._tables[number]))
        return coded

    def _note(self, loads: "CellLoads") -> None:
        if len(self._chunks.families) == 1:
            self._squares.sums["max_load"][0] = loads.largest()
        else:
            cells, numbers = loads.cells()
            keys = box_keys(np.stack([cells, cells], axis=1), CORNER)
            self._tables[_LOADS].add(Faces(keys, numbers[:, None].astype(float)))

    def _sum_boxes(self, visit: TaskGradients) -> None:
        for number, view in enumerate(self._chunks.views):
            if not self._by_frames[number]:
                continue
            for found in box_faces(visit, view):
                if isinstance(found, Faces):
                    self._tables[number].add(found)
                else:
                    self._squares.add(number, *found)

    def _save(self, tables: dict[int, Faces]) -> None:
        n_buckets = self._request.buckets
        request = digest(self._request)
        orders = {view: bucket_order(buckets_of(faces.keys, n_buckets), n_buckets) for view, faces in tables.items()}
        for bucket in range(n_buckets):
            record: Arrays = {}
            for view, (order, start) in orders.items():
                rows = order[start[bucket] : start[bucket + 1]]
                keys, g = tables[view]
                record |= {f"keys {view}": keys.take(rows), f"g {view}": g.take(rows, axis=0)}
            self._chunks.store.save(_shared_name(self._number, bucket, request), record)


def _shared_name(number: int, bucket: int, request: str) -> str:
    return f"shared-{number:06d}-{bucket:03d}-{request}"


def _shared_records(chunks: Chunks, bucket: int, request: Request) -> Iterator[Arrays]:
    request_name = digest(request)
    for number in range(len(chunks.tasks)):
        name = _shared_name(number, bucket, request_name)
        record = chunks.store.load(name)
        if record is None:  # It was lost or damaged.
            _TaskFaces(chunks, number, request).run()
            record = chunks.store.load(name)
        if record is None:
            raise ResourceError("A file just written to the work folder cannot be read. Give another --workdir.")
        yield record


def _square_bucket(chunks: Chunks, item: tuple[int, Request]) -> Arrays:
    bucket, request = item
    bread = np.array(request.bread)
    tables = {view: FaceTable(1 if view == _LOADS else len(bread)) for view in _shared_tables(chunks)}
    for record in _shared_records(chunks, bucket, request):
        for view, table in tables.items():
            table.add(Faces(record[f"keys {view}"], record[f"g {view}"]))
    squares = FaceSquares(len(chunks.views), bread)
    for view, table in tables.items():
        if view == _LOADS:
            squares.sums["max_load"][0] = table.faces.g.max(initial=0)
        else:
            table.square(view, squares)
    return squares.sums


class _LoadTable(NamedTuple):
    own: TaskFibres
    n_periods: int
    keys: Ints
    """If the table is hashed, 1 + the cell's number at each place in use."""
    loads: Ints


class CellLoads:
    """A table with a place for every cell of the task's fibres or, where few of them are in use, a hash table."""

    def __init__(self, family: Family, task: Task, frames: np.ndarray) -> None:
        fibres = family.fibres
        self._fibres = fibres
        self._own = TaskFibres.of(fibres, task)
        size = len(self._own.ours) * fibres.n_periods
        hashed = 0
        if size > _ALWAYS_TABULATED:
            entries = int((fibres.start[frames[:, :2] + 1] - fibres.start[frames[:, :2]]).sum())
            slots = len(frames) * fibres.n_periods if family.spans_every_period else entries
            most = slots * max(1, fibres.corners // 2)
            hashed = 1 << (most + most // 2).bit_length()
        self._keys = np.zeros(hashed if 2 * hashed < size else 0, np.int64)
        self._loads = np.zeros(len(self._keys) or size, np.int64)

    def add(self, frames: Ints, slots: Slots) -> None:
        _add_loads(frames, slots, _LoadTable(self._own, self._fibres.n_periods, self._keys, self._loads))

    def largest(self) -> int:
        return int(self._loads.max(initial=0))

    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The cells in use, and their loads."""
        places = np.flatnonzero(self._loads)
        fibre, period = np.divmod(self._keys[places] - 1 if len(self._keys) else places, self._fibres.n_periods)
        cells = self._fibres.nodes[self._own.first + fibre]
        cells[:, self._fibres.collapsed] = period
        return cells, self._loads[places]


@kernel
def _add_loads(frames: Ints, slots: Slots, table: _LoadTable) -> None:
    """Add to `table.loads`, and to `table.keys` if it is hashed. `frames` is [frame, corner]."""
    keys = table.keys
    wrap = len(table.keys) - 1
    for row in range(len(slots.frame)):
        first = np.int64(slots.bounds[row, FIRST])
        first_rising = np.int64(slots.bounds[row, FIRST_RISING])
        end_falling = np.int64(slots.bounds[row, END_FALLING])
        end = np.int64(slots.bounds[row, END])
        for corner in range(0, frames.shape[1], 2):
            fibre = frames[slots.frame[row], corner] - table.own.first
            if not table.own.ours[np.uint64(fibre)]:
                continue
            for slot in range(first, end):
                low = first_rising if slot < first_rising else first
                high = end_falling if slot >= end_falling else end
                partners = high - low - (first_rising <= slot < end_falling)
                place = key = fibre * table.n_periods + slots.period[np.uint64(slot)]
                if len(keys):
                    place = np.int64(scramble(np.uint64(key)) >> np.uint64(1)) & wrap
                    while keys[place] != 0 and keys[place] != key + 1:
                        place = (place + 1) & wrap
                    keys[place] = key + 1
                table.loads[np.uint64(place)] += partners

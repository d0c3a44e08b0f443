"""The pass that sums the middle of the sandwich, in time linear in the polyads.

Most faces lie wholly within one task, which squares them at once. Those that several tasks or families add to go
through the work folder in buckets, and are squared afterwards.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from polyads_cli.data.keys import bucket_order
from polyads_cli.errors import ResourceError
from polyads_cli.methods.polyads.network.chunks import Chunks
from polyads_cli.methods.polyads.runner import Runner, Stage, add_up, digest
from polyads_cli.methods.polyads.solve.derivatives import DERIVATIVE_RULES, Derivatives, Point
from polyads_cli.methods.polyads.solve.orbits import SLOPE
from polyads_cli.methods.polyads.solve.polyads import Batcher
from polyads_cli.methods.polyads.variance.box_faces import Visit, box_faces
from polyads_cli.methods.polyads.variance.cell_loads import CellLoads
from polyads_cli.methods.polyads.variance.coded_faces import CodedFaces
from polyads_cli.methods.polyads.variance.face_table import Faces, FaceTable, box_keys, buckets_of
from polyads_cli.methods.polyads.variance.gradients import GradientCollector
from polyads_cli.methods.polyads.variance.sharing import applies, by_frames, is_shared
from polyads_cli.methods.polyads.variance.squares import CORNER, SQUARE_RULES, Squares
from polyads_cli.runtime.workdir import Arrays

_LOADS = -1  # In place of a view's number: the table counts the polyads on each cell.


@dataclass(frozen=True)
class Request:
    """Its digest names the records."""

    point: Point
    views: str
    bread: tuple[tuple[float, ...], ...]
    """The inverse Hessian, near enough to weigh the influence of faces."""
    buckets: int


def sum_meat(runner: Runner, point: Point, bread: np.ndarray, buckets: int) -> Arrays:
    """The sums of `Derivatives`, and those of `Squares`."""
    chunks, rules = runner.chunks, {**DERIVATIVE_RULES, **SQUARE_RULES}
    request = Request(point, repr(chunks.views), tuple(map(tuple, bread.tolist())), buckets)
    totals = add_up(runner.each(Stage("Variance", ahead=0.0), _remembered_task, request), rules)
    if not _shared_tables(chunks):
        return totals
    stage = Stage("Variance, shared faces", ahead=0.0)
    return add_up([totals, *runner.each(stage, _square_bucket, request, buckets)], rules)


def _shared_tables(chunks: Chunks) -> list[int]:
    views = [number for number, view in enumerate(chunks.views) if is_shared(view, chunks.families, chunks.tasks)]
    return views + [_LOADS] * (len(chunks.families) > 1)


def _remembered_task(chunks: Chunks, item: tuple[int, Request]) -> Arrays:
    return chunks.store.remember(f"faces-{item[0]:06d}-{digest(item[1])}", lambda: _TaskFaces(chunks, *item).run())


class _TaskFaces:
    def __init__(self, chunks: Chunks, number: int, request: Request) -> None:
        self._chunks, self._number, self._request = chunks, number, request
        self._task, self._family = chunks.tasks[number], chunks.family(number)
        self._by_frames = [by_frames(view, chunks.families, chunks.tasks) for view in chunks.views]
        self._derivatives = Derivatives(self._family, request.point, for_variance=True)
        self._squares = Squares(len(chunks.views), np.array(request.bread))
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

    def _visit(self) -> Visit:
        """Work out the gradients, first of the task's own polyads and then of the borrowed ones."""
        family, point = self._family, self._request.point
        own, borrowed = self._chunks.open(self._number)[1], family.frames(self._task, borrowed=True)
        frames, n_own = np.concatenate([own.frames, borrowed]), len(own.frames)
        batcher, loads = Batcher(family, point.selection), CellLoads(family, self._task, frames)
        collector, coded = GradientCollector(len(frames), len(point.beta)), self._coded_views(frames)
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
            for batch in batcher.batches(slots) if any(self._by_frames) else ():
                collector.add(batch, self._derivatives.moments(batch)[SLOPE], n_own)
        self._note(loads)
        others = [other.fibres.differenced for other in self._chunks.families if other is not family]
        return Visit(family.fibres, self._task, frames, n_own, collector.finish(), others)

    def _coded_views(self, frames: np.ndarray) -> list[CodedFaces]:
        coded, first = [], self._chunks.families[0].fibres.first
        for number, view in enumerate(self._chunks.views):
            if not self._by_frames[number] and applies(view, self._family):
                ends = view.facets[0].axes
                lead = ends[0] if view.whole and first not in ends else first
                coded.append(CodedFaces(view, self._family, frames, lead, self._tables[number]))
        return coded

    def _note(self, loads: CellLoads) -> None:
        if len(self._chunks.families) == 1:
            self._squares.sums["max_load"][0] = loads.largest()
        else:
            cells, numbers = loads.cells()
            self._tables[_LOADS].add(Faces(box_keys(np.stack([cells, cells], axis=1), CORNER), numbers[:, None] * 1.0))

    def _sum_boxes(self, visit: Visit) -> None:
        for number, view in enumerate(self._chunks.views):
            for found in box_faces(visit, view) if self._by_frames[number] else ():
                if isinstance(found, Faces):
                    self._tables[number].add(found)
                else:
                    self._squares.add(number, *found)

    def _save(self, tables: dict[int, Faces]) -> None:
        n_buckets, request = self._request.buckets, digest(self._request)
        orders = {view: bucket_order(buckets_of(faces.keys, n_buckets), n_buckets) for view, faces in tables.items()}
        for bucket in range(n_buckets):
            record: Arrays = {}
            for view, (order, start) in orders.items():
                rows, (keys, g) = order[start[bucket] : start[bucket + 1]], tables[view]
                record |= {f"keys {view}": keys.take(rows), f"g {view}": g.take(rows, axis=0)}
            self._chunks.store.save(_shared_name(self._number, bucket, request), record)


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
    bread = np.array(item[1].bread)
    tables = {view: FaceTable(1 if view == _LOADS else len(bread)) for view in _shared_tables(chunks)}
    for record in _shared_records(chunks, *item):
        for view, table in tables.items():
            table.add(Faces(record[f"keys {view}"], record[f"g {view}"]))
    squares = Squares(len(chunks.views), bread)
    for view, table in tables.items():
        if view == _LOADS:
            squares.sums["max_load"][0] = table.faces.g.max(initial=0)
        else:
            table.square(view, squares)
    return squares.sums

"""The table's passes on Dask's workers.

The driver writes every shard to the work folder. A worker reads the parts that it is given, and keeps them with their
weights. Only vectors of effects and small sums travel. If it is lost, another reads its parts and weighs them again.
"""

import functools
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field

from polyads_cli.effects.shard import OnDisk, Shard, Storage, Stored, TableLayout
from polyads_cli.effects.table import CellTable, Output, PartTask, TablePart, Weighing, weigh_shard
from polyads_cli.runtime.dask_workers import Shared, Workers


@dataclass(frozen=True, eq=False)
class _Contents:
    """The table without its cells, which are on disk."""

    layout: TableLayout
    stored: list[dict[str, Stored]]
    parts: list[TablePart]


@dataclass(frozen=True)
class _State:
    """What a worker must hold before it runs a task."""

    job: str
    version: int
    """Of the cells. It rises when some are dropped."""
    contents: Shared
    weighing: Shared | None


@dataclass(eq=False)
class _HeldPart:
    version: int
    part: TablePart
    layout: TableLayout
    stored: dict[int, dict[str, Stored]]
    weighing: Shared | None = None
    total: float = 0.0
    storage: Storage = field(default_factory=Storage)

    def shards(self) -> Iterator[Shard]:
        return (Shard(number, arrays, self.layout, self.storage) for number, arrays in self.stored.items())


_held: dict[tuple[str, int], _HeldPart] = {}
"""In a worker: by job, and by the number of the part."""


class RemoteParts:
    def __init__(self, table: CellTable, workers: Workers) -> None:
        self._table = table
        self._workers = workers
        self._state = _State(uuid.uuid4().hex, 0, self._share_contents(), None)

    def map(self, task: PartTask[Output]) -> Iterator[Output]:
        return self._workers.map_pinned(_run, (self._state, task), len(self._table.parts))

    def weigh(self, weighing: Weighing) -> Iterator[float]:
        before = self._state
        self._state = _State(before.job, before.version, before.contents, self._workers.share(weighing))
        if before.weighing:
            before.weighing.remove()
        return self._workers.map_pinned(_total, self._state, len(self._table.parts))

    def cells_changed(self) -> None:
        before = self._state
        self._state = _State(before.job, before.version + 1, self._share_contents(), before.weighing)
        before.contents.remove()

    def close(self) -> None:
        self._workers.run_everywhere(functools.partial(_forget, self._state.job))

    def _share_contents(self) -> Shared:
        stored = [{name: own for name, own in arrays.items() if name != "weights"} for arrays in self._table.stored]
        return self._workers.share(_Contents(self._table.layout, stored, self._table.parts))


def _hold(state: _State, number: int) -> _HeldPart:
    held = _held.get((state.job, number))
    if held is None or held.version != state.version:
        _held.pop((state.job, number), None)
        contents = state.contents.load()
        part = contents.parts[number]
        stored = {shard: _read(contents.stored[shard]) for shard in part.shards}
        held = _held[state.job, number] = _HeldPart(state.version, part, contents.layout, stored)
    if state.weighing and held.weighing != state.weighing:
        weighing = state.weighing.load()
        held.total = sum(weigh_shard(weighing, shard) for shard in held.shards())
        held.weighing = state.weighing
    return held


def _read(arrays: dict[str, Stored]) -> dict[str, Stored]:
    return {name: own.read() if isinstance(own, OnDisk) else own for name, own in arrays.items()}


def _run(context: tuple[_State, PartTask[Output]], number: int) -> Output:
    state, task = context
    held = _hold(state, number)
    return task(held.part, held.shards())


def _total(state: _State, number: int) -> float:
    return _hold(state, number).total


def _forget(job: str) -> None:
    for key in [key for key in _held if key[0] == job]:
        del _held[key]

"""Chunks, passes over them, and the work folder that lets a job resume.

A chunk holds one task's active frames, on disk. One that is missing, stale or damaged is built again. A pass runs a
function on every chunk and adds up the results in order. Both are saved under the job's fingerprint.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from polyads_cli.data.dataset import Dataset
from polyads_cli.methods.polyads.network.covariates import streamed
from polyads_cli.methods.polyads.network.family import Block, Family
from polyads_cli.methods.polyads.network.frames import Task
from polyads_cli.methods.polyads.network.index import Index
from polyads_cli.methods.polyads.views import View
from polyads_cli.runtime.executors import Executor
from polyads_cli.runtime.progress import Progress
from polyads_cli.runtime.workdir import Arrays, Store
from polyads_cli.spec.options import Settings

Rules = Mapping[str, Callable[[np.ndarray, np.ndarray], np.ndarray]]
"""How two chunks' arrays of a name combine. Those without a rule are added."""
RECORDS_SINCE = "0.1.0"
"""The release since which a record of a given name has meant the same. If one must change, give it a new name."""
_READ_OPTIONS = ("missing", "as_text", "decimal", "date_order", "delimiter", "encoding")
_RESOLVED = ("formula", "count", "references", "levels", "define", "undirected")  # The last two, only if set.
_PROBE_FRAMES = 2000  # Streamed values enter the fingerprint through so many frames of the pilot.


@dataclass(frozen=True, eq=False)
class Chunks:
    """All that a task needs, on a thread or on a worker."""

    families: tuple[Family, ...]
    tasks: tuple[Task, ...]
    sizes: tuple[int, ...]
    views: tuple[View, ...]
    store: Store

    def family(self, number: int) -> Family:
        return self.families[self.tasks[number].family]

    def stored(self, number: int) -> Block | None:
        family = self.family(number)
        arrays = self.store.load(_chunk_name(number))
        if arrays is None:
            return None
        values = family.tables or streamed(arrays["values"], arrays["starts"], len(family.covariates.products))
        return Block(arrays["frames"], values)

    def open(self, number: int) -> tuple[Family, Block]:
        family = self.family(number)
        block = self.stored(number)
        if block is None:
            block = family.block(family.frames(self.tasks[number]))
            values = {} if family.tables else {"values": block.values.table, "starts": block.values.starts}
            self.store.save(_chunk_name(number), {"frames": block.frames, **values})
        return family, block


def _chunk_name(number: int) -> str:
    return f"chunk-{number:06d}"


class Stage(NamedTuple):
    name: str
    ahead: float | None = None
    """About how many times as long the rest of the fit will take, if that is known."""


@dataclass(frozen=True, eq=False)
class Runner:
    """Runs a function on every chunk, and gives the results in the chunks' order."""

    chunks: Chunks
    executor: Executor
    progress: Progress

    def each(
        self, stage: Stage, function: Callable[[Chunks, Any], Any], argument: Any, count: int | None = None
    ) -> Iterator[Any]:
        """`function` gets the chunks and a pair: a chunk's number and `argument`."""
        if count is None:
            count = len(self.chunks.tasks)
        items = [(number, argument) for number in range(count)]
        self.progress.stage(stage.name, len(items))
        if stage.ahead is not None:
            self.progress.work_ahead(stage.ahead)
        for result in self.executor.map(function, self.chunks, items):
            self.progress.advance()
            yield result

    def total(
        self, stage: Stage, function: Callable[[Chunks, Any], Arrays], argument: Any, rules: Rules | None = None
    ) -> Arrays:
        """The sums over all chunks. A work folder remembers them, so a resumed job replays its passes at once."""
        name = f"pass-{digest(function.__name__, argument)}"
        return self.chunks.store.remember(name, lambda: add_up(self.each(stage, function, argument), rules or {}))


def digest(*values: Any) -> str:
    """A name for numbers, text, and tuples and dataclasses of them. It is part of the work folder's format."""
    _require_plain(values)
    return hashlib.sha256(repr(values).encode()).hexdigest()[:20]


def _require_plain(value: Any) -> None:
    """`repr` shortens and rounds arrays, so two unlike ones could get the same name."""
    if dataclasses.is_dataclass(value):
        value = tuple(getattr(value, field.name) for field in dataclasses.fields(value))
    if isinstance(value, tuple):
        for part in value:
            _require_plain(part)
    elif not isinstance(value, int | float | str | None):
        raise TypeError(f"A {type(value).__name__} has no exact repr, so it cannot name a record.")


def add_up(parts: Iterable[Arrays], rules: Rules) -> Arrays:
    totals: Arrays = {}
    for part in parts:
        with np.errstate(invalid="ignore", over="ignore"):  # Newton rejects a step whose sums overflow.
            for name, array in part.items():
                combine = rules.get(name, np.add)
                totals[name] = np.asarray(combine(totals[name], array) if name in totals else array)
    return totals


def all_rows(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.concatenate([one, other])


def best_rows(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Of each two rows, the one whose first entry is larger."""
    return np.where(other[..., :1] > one[..., :1], other, one)


def fingerprint(dataset: Dataset, given: Settings, index: Index, tasks: tuple[Task, ...]) -> str:
    """A hash of everything that decides a job's chunks and sums. It is part of the work folder's format.

    Options that act only after the sums, such as the confidence level, are left out: changing them costs nothing.
    So are options that act only through the edges and the covariates, which are hashed themselves.
    """
    model = given.model
    reading = ", ".join(f"{name}={getattr(given.reading, name)!r}" for name in _READ_OPTIONS)
    options = (model.dims, model.model, model.where, model.absent, model.fill, model.weighting)
    settings = f"({', '.join(map(repr, options))}, ReadOptions({reading}))"
    resolved = {name: dataset.resolved[name] for name in _RESOLVED if name in dataset.resolved}
    hasher = hashlib.sha256(f"({RECORDS_SINCE!r}, {settings}, {dataset.sizes!r}, {resolved!r}, {tasks!r})".encode())
    hasher.update(repr([record["sha256"] for record in dataset.inputs]).encode())
    for family in index.families:
        fibres = family.fibres
        sampling = family.sampling
        seed = int(sampling.seed) if index.is_sampled else 0
        hasher.update(repr((fibres.first, fibres.sides, fibres.collapsed, family.floor)).encode())
        hasher.update(repr((sampling.rate, sampling.period_share, seed)).encode())
    for array in (dataset.edges, dataset.counts, *_values(index), *_groups(dataset)):
        hasher.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return hasher.hexdigest()


def is_current(chunks: Chunks, number: int) -> bool:
    """Whether a chunk's streamed values are today's. They are too many to work out for the fingerprint."""
    family = chunks.family(number)
    if family.tables:
        return True
    stored = chunks.stored(number)
    return stored is None or family.block(stored.frames).values.table.tobytes() == stored.values.table.tobytes()


def _values(index: Index) -> Iterator[np.ndarray]:
    """The tables of covariates, or a sample of streamed ones."""
    for family, frames in zip(index.families, index.pilot.frames, strict=True):
        yield from family.block(frames[:: len(frames) // _PROBE_FRAMES + 1].copy()).values


def _groups(dataset: Dataset) -> Iterator[np.ndarray]:
    for number in range(len(dataset.effects.families)):
        for axis, codes in sorted(dataset.groups_within(number).items()):
            yield np.append([number, axis], codes)

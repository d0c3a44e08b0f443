"""Passes over the chunks, and how their results add up."""

import dataclasses
import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from polyads_cli.methods.polyads.network.chunks import Chunks
from polyads_cli.runtime.executors import Executor
from polyads_cli.runtime.progress import Progress
from polyads_cli.runtime.workdir import Arrays

Rules = Mapping[str, Callable[[np.ndarray, np.ndarray], np.ndarray]]
"""How two chunks' arrays of a name combine. Those without a rule are added."""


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
        items = [(number, argument) for number in range(len(self.chunks.tasks) if count is None else count)]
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
                totals[name] = np.asarray(rules.get(name, np.add)(totals[name], array) if name in totals else array)
    return totals


def all_rows(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.concatenate([one, other])


def best_rows(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Of each two rows, the one whose first entry is larger."""
    return np.where(other[..., :1] > one[..., :1], other, one)

"""What a job announces as it runs, and what it gathers for its result. Only the command line prints."""

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from polyads_cli.errors import Notice


class Progress:
    """Receives what a job is doing. This base class ignores it all."""

    def stage(self, name: str, total: int | None = None) -> None:
        """A stage begins, with `total` steps if that is known. It ends the one before."""

    def work_ahead(self, times: float) -> None:
        """The stages after the current one will take about so many times as long as it does."""

    def advance(self, steps: int = 1) -> None:
        """Steps of the current stage are done."""

    def say(self, message: str) -> None:
        """Something that most users want to see."""

    def detail(self, message: str) -> None:
        """Something for `-v`."""

    def warn(self, notice: Notice) -> None:
        """A warning, as soon as it is known."""


class Relay(Progress):
    """The progress of one fit among several, under its label. The warnings that are `given` are not repeated."""

    def __init__(self, label: str, progress: Progress, given: Sequence[Notice]) -> None:
        self._label = label
        self._progress = progress
        self._given = given

    def stage(self, name: str, total: int | None = None) -> None:
        self._progress.stage(f"{self._label}: {name}", total)

    def work_ahead(self, times: float) -> None:
        self._progress.work_ahead(times)

    def advance(self, steps: int = 1) -> None:
        self._progress.advance(steps)

    def say(self, message: str) -> None:
        self._progress.say(f"{self._label}: {message}")

    def detail(self, message: str) -> None:
        self._progress.detail(f"{self._label}: {message}")

    def warn(self, notice: Notice) -> None:
        if notice not in self._given:
            self._progress.warn(notice.about(self._label))


class Journal:
    """A job's warnings and timings."""

    def __init__(self, progress: Progress | None) -> None:
        self.progress = progress or Progress()
        self.notices: list[Notice] = []
        self._seconds: dict[str, float] = defaultdict(float)
        self._began = time.perf_counter()

    def warn(self, *notices: Notice) -> None:
        for notice in notices:
            if notice not in self.notices:
                self.notices.append(notice)
                self.progress.warn(notice)

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self._seconds[stage] += time.perf_counter() - began

    def elapsed(self) -> float:
        return time.perf_counter() - self._began

    def timings(self) -> dict[str, float]:
        return {stage: round(seconds, 4) for stage, seconds in (self._seconds | {"total": self.elapsed()}).items()}

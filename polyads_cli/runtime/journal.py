"""The warnings and timings that a job gathers for its result."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from polyads_cli.errors import Notice
from polyads_cli.runtime.progress import Progress


class Journal:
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

"""Standard output takes the result; standard error takes progress, warnings and errors."""

import errno
import re
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

from polyads_cli.errors import Notice
from polyads_cli.runtime.files import write_failure
from polyads_cli.runtime.limits import in_time
from polyads_cli.runtime.progress import Progress

LOG_EVERY_SECONDS = 30
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def _write(stream: TextIO, text: str) -> None:
    """Users' text may hold escape codes, or letters that the console lacks; neither may act or fail."""
    plain = _CONTROL.sub(lambda match: f"\\x{ord(match[0]):02x}", text.replace("\r\n", "\n"))
    encoding = getattr(stream, "encoding", None) or "utf-8"
    stream.write(plain.encode(encoding, "backslashreplace").decode(encoding))
    stream.flush()


def emit(text: str) -> None:
    """Print a result. A closed pipe is no failure, and must not hide one."""
    try:
        _write(sys.stdout, text if text.endswith("\n") else text + "\n")
    except OSError as problem:
        if problem.errno not in (errno.EPIPE, errno.EINVAL):  # Windows reports a closed pipe as EINVAL.
            raise write_failure(problem, "standard output") from None


def tell(message: str) -> None:
    """Print a line that is not part of the result."""
    with suppress(OSError):  # A lost log is no reason to lose the job.
        _write(sys.stderr, message + "\n")


def warn(notice: Notice) -> None:
    tell(f"warning [{notice.code}]: {notice.message}")


class QuietProgress(Progress):
    """Warnings only: `-q` must not hide a reason to distrust a number."""

    def warn(self, notice: Notice) -> None:
        warn(notice)


class LogProgress(QuietProgress):
    """Plain, occasional lines for a batch log."""

    def __init__(self, verbose: bool) -> None:
        self._verbose = verbose
        self._name = ""
        self._total = 0
        self._done = 0
        self._ahead: float | None = None
        self._began = time.monotonic()
        self._last_line = self._began

    def stage(self, name: str, total: int | None = None) -> None:
        self._name = name
        self._total = total or 0
        self._done = 0
        self._began = time.monotonic()
        self._ahead = None
        self._show_stage()

    def work_ahead(self, times: float) -> None:
        self._ahead = times

    def advance(self, steps: int = 1) -> None:
        self._done += steps
        self._show_steps()

    def _show_stage(self) -> None:
        if self._verbose or self._began - self._last_line > LOG_EVERY_SECONDS:
            self.say(self._name)

    def _show_steps(self) -> None:
        if time.monotonic() - self._last_line > LOG_EVERY_SECONDS and (left := self._time_left()):
            self.say(f"{self._name}: {self._done / self._total:.0%}, {left}")

    def _time_left(self) -> str:
        steps = self._total * (1 + (self._ahead or 0)) - self._done
        if not self._done or steps <= 0:
            return ""
        left = in_time((time.monotonic() - self._began) * steps / self._done)
        return f"about {left} left" if self._ahead is None else f"about {left} left in the fit"

    def say(self, message: str) -> None:
        self._last_line = time.monotonic()
        tell(message)

    def detail(self, message: str) -> None:
        if self._verbose:
            self.say(message)


class BarProgress(LogProgress):
    """A bar for each stage, with the time left."""

    def __init__(self, verbose: bool, bars: Any) -> None:
        super().__init__(verbose)
        self._bars = bars
        self._task = bars.add_task("Starting", total=None, left="")

    def _show_stage(self) -> None:
        self._bars.remove_task(self._task)
        self._task = self._bars.add_task(self._name, total=self._total or None, left="")

    def _show_steps(self) -> None:
        self._bars.update(self._task, completed=self._done, left=self._time_left())


@contextmanager
def open_progress(quiet: bool, verbose: bool) -> Iterator[Progress]:
    if quiet:
        yield QuietProgress()
    elif not sys.stderr.isatty():
        yield LogProgress(verbose)
    else:
        from rich import progress as bars
        from rich.console import Console

        console = Console(stderr=True, markup=False, highlight=False, emoji=False)
        console.show_cursor = lambda show=True: False  # type: ignore[method-assign]  # A kill must leave it visible.
        columns = (
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(),
            bars.TaskProgressColumn(),
            bars.TimeElapsedColumn(),
            bars.TextColumn("{task.fields[left]}", markup=False),
        )
        with bars.Progress(*columns, console=console, transient=True, redirect_stdout=False) as display:
            yield BarProgress(verbose, display)

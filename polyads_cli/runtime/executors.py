"""One interface for running tasks on threads or on Dask's workers. Results come in the order of their tasks."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, Protocol, TypeVar

from polyads_cli.runtime.files import private_temporary_folder
from polyads_cli.runtime.limits import thread_count
from polyads_cli.runtime.progress import Progress
from polyads_cli.spec.options import RunOptions

Context = TypeVar("Context")
Item = TypeVar("Item")
Output = TypeVar("Output")


def in_order(submit: Callable[[Item], Any], items: Iterable[Item], ahead: int) -> Iterator[Any]:
    """The results of futures in the order of their items, with a bounded number waiting."""
    waiting: deque[Any] = deque()
    try:
        for item in items:
            waiting.append(submit(item))
            if len(waiting) > ahead:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        for future in waiting:
            future.cancel()


class Executor(Protocol):
    width: int
    """How many tasks run at once."""

    def map(
        self, function: Callable[[Context, Item], Output], context: Context, items: Iterable[Item]
    ) -> Iterator[Output]:
        """`function(context, item)` for each item, in the items' order, so that sums never depend on timing."""
        ...


class Threads:
    """Runs tasks in this process. The kernels release the GIL."""

    def __init__(self, width: int) -> None:
        self.width = width
        self._pool = ThreadPoolExecutor(width)

    def map(
        self, function: Callable[[Context, Item], Output], context: Context, items: Iterable[Item]
    ) -> Iterator[Output]:
        if self.width == 1:
            return (function(context, item) for item in items)
        return in_order(lambda item: self._pool.submit(function, context, item), items, 4 * self.width)

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)


@contextmanager
def open_executor(run: RunOptions, folder: Path | None = None, progress: Progress | None = None) -> Iterator[Executor]:
    """Threads, or with `--scheduler` Dask's workers, which must see `folder`. `progress` hears of any wait."""
    with ExitStack() as stack:
        if run.scheduler is None:
            yield stack.enter_context(closing(Threads(thread_count(run))))
        else:
            from polyads_cli.runtime.dask_workers import open_workers

            shared = folder or stack.enter_context(private_temporary_folder())
            yield stack.enter_context(open_workers(run.scheduler, shared, progress or Progress()))

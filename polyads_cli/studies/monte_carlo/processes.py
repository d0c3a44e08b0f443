"""Run tasks in other processes. A small fit spends most of its time in Python, so threads would only take turns."""

import multiprocessing
import os
import pickle
import queue
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from polyads_cli.errors import ResourceError
from polyads_cli.runtime.executors import in_order
from polyads_cli.runtime.files import discard_scratch
from polyads_cli.runtime.limits import bind_libraries

_STACK_BYTES = 64 << 20  # The compiler recurses deeply.
# Tasks differ a hundredfold in length, so many must wait in line for one long task not to idle the other workers.
_TASKS_AHEAD = 16


class Processes:
    """An executor whose workers end with this process, even if it is killed. Python's own pool leaves them running."""

    def __init__(self, width: int) -> None:
        self.width = width
        self._callers = ThreadPoolExecutor(width)
        self._idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._workers = []
        spawning = multiprocessing.get_context("spawn")  # A fork would copy the locks of polars' threads.
        for _ in range(width):
            near, far = spawning.Pipe()
            worker = spawning.Process(target=_work, args=(far,), daemon=True)
            worker.start()
            far.close()
            self._workers.append(worker)
            self._idle.put(near)

    def map(self, function: Callable[[Any, Any], Any], context: Any, items: Iterable[Any]) -> Iterator[Any]:
        return in_order(
            lambda item: self._callers.submit(self._call, function, context, item), items, _TASKS_AHEAD * self.width
        )

    def close(self) -> None:
        for worker in self._workers:
            worker.terminate()
            worker.join()
        self._callers.shutdown(cancel_futures=True)

    def _call(self, *call: Any) -> Any:
        connection = self._idle.get()
        try:
            connection.send(call)
            output, error = connection.recv()
        except (EOFError, OSError):
            raise ResourceError("A worker process ended, most likely for lack of memory. Lower --threads.") from None
        finally:
            self._idle.put(connection)
        if error is not None:
            raise error
        return output


def _work(connection: Any) -> None:
    """Serve on a second thread, while this one waits for the end."""
    bind_libraries(1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the parent too, which answers it.
    signal.signal(signal.SIGTERM, lambda number, frame: _leave())
    threading.stack_size(_STACK_BYTES)
    threading.Thread(target=_serve, args=(connection,), daemon=True).start()
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    _leave()


def _serve(connection: Any) -> None:
    try:
        while True:
            function, context, item = connection.recv()
            try:
                answer = pickle.dumps((function(context, item), None))
            except Exception as error:
                answer = pickle.dumps((None, error))
            connection.send_bytes(answer)
    finally:
        _leave()


def _leave() -> None:
    discard_scratch()
    os._exit(0)

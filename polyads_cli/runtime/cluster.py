"""Tasks on dask.distributed. What they all share goes through the work folder, so a lost worker loses nothing."""

import functools
import hashlib
import logging
import pickle
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from polyads_cli._version import __version__
from polyads_cli.errors import ResourceError, UsageError, missing_extra
from polyads_cli.runtime.executors import Context, Item, Output, in_order
from polyads_cli.runtime.records import SUFFIX, write_private

CONNECT_SECONDS = 10
WAIT_FOR_WORKERS_SECONDS = 600
_loading = threading.Lock()


class Cluster:
    def __init__(self, client: Any, folder: Path) -> None:
        self._client = client
        self._folder = folder.resolve()
        self._shared: dict[int, tuple[Any, Path, str]] = {}
        self.width = max(1, sum(client.nthreads().values()))

    def map(
        self, function: Callable[[Context, Item], Output], context: Context, items: Iterable[Item]
    ) -> Iterator[Output]:
        from distributed import KilledWorker
        from distributed.client import CancelledError

        _, path, digest = self._share(context)
        ahead = 8 * max(self.width, sum(self._client.nthreads().values()))

        def submit(item: Item) -> Any:
            # Bytes, because Dask would look inside tuples and dataclasses for tasks of its own.
            call = pickle.dumps((function, item))
            return self._client.submit(_run, __version__, str(path), digest, call, pure=False)

        try:
            yield from in_order(submit, items, ahead)
        except KilledWorker:
            raise ResourceError("A task killed several workers in turn. Give each worker more memory.") from None
        except (CancelledError, OSError):
            raise ResourceError("The scheduler was lost. Start it again; with --workdir the job resumes.") from None

    def _share(self, context: Any) -> tuple[Any, Path, str]:
        import cloudpickle

        if id(context) not in self._shared:
            content = cloudpickle.dumps(context, protocol=5)
            digest = hashlib.sha256(content).hexdigest()
            path = self._folder / f"context-{digest[:16]}{SUFFIX}"
            write_private(path, [content])
            self._shared[id(context)] = (context, path, digest)  # Holding the context keeps its id unique.
        return self._shared[id(context)]

    def close(self) -> None:
        self._client.close()
        for _, path, _ in self._shared.values():
            path.unlink(missing_ok=True)


@contextmanager
def connect(scheduler: str, folder: Path) -> Iterator[Cluster]:
    try:
        from distributed import Client
    except ImportError:
        raise missing_extra("cluster", "--scheduler") from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    is_file = Path(scheduler).is_file()
    if not is_file and not scheduler.rpartition(":")[2].isdecimal():
        raise UsageError(f"--scheduler takes an address such as tcp://HOST:8786, or a file; there is no {scheduler}.")
    try:
        where = {"scheduler_file" if is_file else "address": scheduler}
        client = Client(**where, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, KeyError):
        raise UsageError(f"No Dask scheduler answers at {scheduler}. Start one, or leave out --scheduler.") from None
    try:
        client.wait_for_workers(1, timeout=WAIT_FOR_WORKERS_SECONDS)
    except TimeoutError:
        client.close()
        raise ResourceError("No worker joined the scheduler in ten minutes. Start some with `dask worker`.") from None
    cluster = Cluster(client, folder)
    try:
        yield cluster
    finally:
        cluster.close()


def _run(version: str, path: str, digest: str, call: bytes) -> Any:
    if version != __version__:
        raise UsageError(f"A worker has polyads {__version__} and this job has {version}. Install the same on all.")
    with _loading:
        context = _load(path, digest)
    function, item = pickle.loads(call)
    return function(context, item)


@functools.lru_cache(maxsize=1)
def _load(path: str, digest: str) -> Any:
    try:
        content = Path(path).read_bytes()
    except OSError:
        raise UsageError("A worker cannot read the work folder. Give --workdir on a disk that all share.") from None
    if hashlib.sha256(content).hexdigest() != digest:
        raise ResourceError("A file in the work folder changed while the job ran. Run the same command again.")
    return pickle.loads(content)

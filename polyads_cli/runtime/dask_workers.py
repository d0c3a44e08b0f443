"""Tasks on dask.distributed. What they all share goes through the work folder, so a lost worker loses nothing."""

import functools
import hashlib
import itertools
import json
import logging
import os
import pickle
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from polyads_cli._version import __version__
from polyads_cli.errors import Notice, ResourceError, UsageError, missing_extra
from polyads_cli.runtime.executors import Context, Item, Output, in_order
from polyads_cli.runtime.limits import in_time
from polyads_cli.runtime.progress import Progress
from polyads_cli.runtime.workdir import SUFFIX, write_private

CONNECT_SECONDS = 10
_LOGGERS = ("distributed", "tornado", "asyncio")
_TLS_SETTINGS = "distributed.comm.tls.ca-file, client.cert and client.key in Dask's configuration"
WAIT_FOR_WORKERS_SECONDS = 600
ANSWER_SECONDS = 120  # A scheduler that is silent for longer counts as lost.
POLL_SECONDS = 2.0
_RESUME = "A study, or a fit with --workdir, continues from here when it is run again."
_loading = threading.Lock()


@contextmanager
def open_client(scheduler: str) -> Iterator[Any]:
    """A dask.distributed client, for an address or a scheduler file."""
    try:
        import distributed
    except ImportError:
        raise missing_extra("cluster", "--scheduler") from None
    address = _address(scheduler)
    with _silenced():
        security = _security(address)
        try:
            client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False, security=security)
        except Exception:  # Dask raises half a dozen unrelated kinds, by transport and by release.
            advice = f"Start one, check {_TLS_SETTINGS}" if _is_tls(address) else "Start one"
            raise UsageError(f"No Dask scheduler answers at {scheduler}. {advice}, or leave out --scheduler.") from None
        try:
            yield client
        finally:
            with suppress(Exception):  # A lost scheduler cannot be told goodbye.
                client.close(timeout=CONNECT_SECONDS)


def _address(scheduler: str) -> str:
    if not Path(scheduler).is_file():
        if scheduler.rpartition(":")[2].isdecimal():
            return scheduler
        raise UsageError(f"--scheduler takes an address such as tcp://HOST:8786, or a file; there is no {scheduler}.")
    with suppress(OSError, ValueError, KeyError, TypeError):
        address = json.loads(Path(scheduler).read_bytes())["address"]
        if address and isinstance(address, str):
            return address
    raise UsageError(f"{scheduler} holds no address. Give the file that `dask scheduler --scheduler-file` wrote.")


def _is_tls(address: str) -> bool:
    return address.startswith(("tls://", "wss://"))


def _security(address: str) -> Any:
    """The certificates in Dask's configuration, checked against the address. None leaves them to Dask's loader."""
    import dask.config
    from distributed import Security

    if dask.config.get("distributed.client.security-loader", None):
        return None
    try:
        security = Security()
        has_certificates = security.get_connection_args("client")["ssl_context"] is not None
    except (OSError, ValueError):
        raise UsageError(f"The TLS certificates cannot be loaded. Check {_TLS_SETTINGS}.") from None
    if _is_tls(address) and not has_certificates:
        raise UsageError(f"The scheduler at {address} needs certificates. Set {_TLS_SETTINGS}.")
    if security.require_encryption and "://" in address and not _is_tls(address):
        raise UsageError(f"Dask's configuration requires encryption, and {address} has none. Give a tls:// address.")
    return security


@contextmanager
def _silenced() -> Iterator[None]:
    """Dask's threads log a traceback for each broken connection. The job reports the loss itself, once."""
    names = [name for name in list(logging.root.manager.loggerDict) if name.partition(".")[0] in _LOGGERS]
    loggers = [logger for logger in map(logging.getLogger, names) if not logger.disabled]
    for logger in loggers:
        logger.disabled = True
    try:
        yield
    finally:
        for logger in loggers:
            logger.disabled = False


@contextmanager
def open_workers(scheduler: str, folder: Path, progress: Progress) -> Iterator["Workers"]:
    with open_client(scheduler) as client, closing(Workers(client, folder, progress)) as workers:
        yield workers


@dataclass(frozen=True)
class Shared:
    """Something that the driver has put in the work folder for the workers."""

    path: Path
    digest: str

    def load(self) -> Any:
        try:
            content = self.path.read_bytes()
        except OSError:
            raise UsageError("A worker cannot read the work folder. Give --workdir on a disk that all share.") from None
        if hashlib.sha256(content).hexdigest() != self.digest:
            raise ResourceError("A file in the work folder changed while the job ran. Run the same command again.")
        return pickle.loads(content)

    def remove(self) -> None:
        self.path.unlink(missing_ok=True)


class Workers:
    """The executor for the workers of one scheduler."""

    def __init__(self, client: Any, folder: Path, progress: Progress) -> None:
        self._client = client
        self._folder = folder.resolve()
        self._progress = progress
        self._contexts: dict[int, tuple[Any, Shared]] = {}
        self._files: list[Shared] = []
        self._serial = itertools.count()
        self._homes: dict[int, str] = {}
        self.width = self._threads()
        if not self.width:
            progress.say(f"Waiting up to {in_time(WAIT_FOR_WORKERS_SECONDS)} for a worker to join the scheduler.")
            self.width = self._wait_for_a_worker()

    def map(
        self, function: Callable[[Context, Item], Output], context: Context, items: Iterable[Item]
    ) -> Iterator[Output]:
        if id(context) not in self._contexts:
            self._contexts[id(context)] = (context, self.share(context))  # Holding the context keeps its id unique.
        submit = functools.partial(self._submit, function, self._contexts[id(context)][1])
        yield from in_order(submit, items, 8 * max(self.width, self._threads()))

    def map_pinned(self, function: Callable[[Context, int], Output], context: Context, count: int) -> Iterator[Output]:
        """`map` on the numbers up to `count`, for a context that is used once. A number stays with its worker."""
        self._find_homes(count)
        shared = self.share(context)
        try:
            yield from in_order(lambda n: self._submit(function, shared, n, self._homes.get(n)), range(count), count)
        finally:
            self._files.remove(shared)
            shared.remove()

    def share(self, context: Any) -> Shared:
        """It is removed when the job ends, if not before."""
        import cloudpickle

        content = cloudpickle.dumps(context, protocol=5)
        digest = hashlib.sha256(content).hexdigest()
        shared = Shared(self._folder / f"context-{digest[:16]}-{next(self._serial):x}{SUFFIX}", digest)
        write_private(shared.path, [content])
        self._files.append(shared)
        return shared

    def run_everywhere(self, function: Callable[[], None]) -> None:
        """For tidying up, so a failure is passed over."""
        with suppress(Exception):
            self._client.run(function, callback_timeout=CONNECT_SECONDS)

    def _find_homes(self, count: int) -> None:
        """Give each number without a living worker to the one that has the fewest for its threads."""
        with _talking_to_scheduler():
            threads = self._client.nthreads(callback_timeout=ANSWER_SECONDS)
        self._homes = {number: home for number, home in self._homes.items() if home in threads}
        for number in range(count if threads else 0):
            if number not in self._homes:
                homes = list(self._homes.values())
                self._homes[number] = min((homes.count(home) / threads[home], home) for home in threads)[1]

    def _submit(
        self, function: Callable[[Any, Any], Any], context: Shared, item: Any, home: str | None = None
    ) -> "_WatchedFuture":
        # Bytes, because Dask would look inside tuples and dataclasses for tasks of its own.
        call = pickle.dumps((function, context, item))
        place = {"workers": [home], "allow_other_workers": True} if home else {}
        with _talking_to_scheduler():
            future = self._client.submit(_run, __version__, call, pure=False, **place)
        return _WatchedFuture(future, self._require_a_worker)

    def _threads(self) -> int:
        with _talking_to_scheduler():
            return sum(self._client.nthreads(callback_timeout=ANSWER_SECONDS).values())

    def _require_a_worker(self) -> None:
        if not self._threads():
            wait = in_time(WAIT_FOR_WORKERS_SECONDS)
            self._progress.warn(Notice("no_workers", f"Every worker is gone. Waiting up to {wait} for one to join."))
            self._wait_for_a_worker()
            self._progress.say("A worker has joined, and the job continues.")

    def _wait_for_a_worker(self) -> int:
        deadline = time.monotonic() + WAIT_FOR_WORKERS_SECONDS
        while not (threads := self._threads()):
            if time.monotonic() > deadline:
                raise ResourceError(
                    f"No worker joined the scheduler in {in_time(WAIT_FOR_WORKERS_SECONDS)}. "
                    f"Start some with `dask worker`. {_RESUME}"
                )
            time.sleep(POLL_SECONDS / 10)
        return threads

    def close(self) -> None:
        for shared in self._files:
            shared.remove()


class _WatchedFuture:
    """A Dask future that never waits in vain, and that tells a worker's failure from the scheduler's."""

    def __init__(self, future: Any, require_a_worker: Callable[[], None]) -> None:
        self._future = future
        self._require_a_worker = require_a_worker

    def result(self) -> Any:
        future = self._future
        while True:
            with _talking_to_scheduler():
                try:
                    return future.result(timeout=ANSWER_SECONDS if future.done() else POLL_SECONDS)
                except Exception as problem:
                    if future.status != "error" and not isinstance(problem, TimeoutError):
                        raise
                failure = future.exception(timeout=ANSWER_SECONDS) if future.status == "error" else None
            if failure is not None:
                raise _explained(failure) from None
            self._require_a_worker()

    def cancel(self) -> None:
        with suppress(Exception):  # The job is ending on another error, which this must not hide.
            if self._future.client.status == "running":
                self._future.cancel()


@contextmanager
def _talking_to_scheduler() -> Iterator[None]:
    """Around calls to the client alone. What it raises on a lost connection depends on the moment."""
    try:
        yield
    except MemoryError:
        raise
    except Exception:
        raise ResourceError(f"The scheduler was lost. Start it again. {_RESUME}") from None


def _explained(failure: BaseException) -> BaseException:
    """A task's failure, in the user's terms if it comes from the worker's machine and not from the job."""
    from distributed import KilledWorker

    if isinstance(failure, KilledWorker):
        return ResourceError("A task killed several workers in turn. Give each worker more memory.")
    if isinstance(failure, OSError):
        reason = os.strerror(failure.errno) if failure.errno else type(failure).__name__
        return ResourceError(f"A worker failed: {reason}. Its log says more. {_RESUME}")
    if isinstance(failure, ImportError) or "deserialization of the task graph" in str(failure):
        return UsageError("The scheduler or a worker lacks a package that this job uses. Install the same on all.")
    return failure


def _run(version: str, call: bytes) -> Any:
    if version != __version__:
        raise UsageError(f"A worker has polyads {__version__} and this job has {version}. Install the same on all.")
    function, shared, item = pickle.loads(call)
    with _loading:
        context = _load(shared)
    return function(context, item)


@functools.lru_cache(maxsize=1)
def _load(shared: Shared) -> Any:
    return shared.load()

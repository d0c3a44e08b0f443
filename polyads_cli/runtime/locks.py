"""One job at a time in a folder, also on a file system that has no file locks."""

import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from polyads_cli.errors import UsageError
from polyads_cli.runtime.files import removed_on_signal, write_failure


@contextmanager
def locked(path: Path, busy: str, mode: int = 0o600) -> Iterator[None]:
    """Hold the lock file `path`, or refuse with the message `busy`."""
    from filelock import FileLock, SoftFileLock, Timeout

    try:
        # The system frees its own locks when a process ends. Without them, the lock is the file's existence.
        by_system = _has_file_locks(path.parent)
        lock = (FileLock if by_system else SoftFileLock)(path, timeout=0, mode=mode)
        lock.acquire()
    except Timeout:
        advice = "" if by_system else f" If none is running, one was killed and left its lock: remove {path}."
        raise UsageError(busy + advice) from None
    except OSError as problem:
        raise write_failure(problem, path.parent) from None
    try:
        with nullcontext() if by_system else removed_on_signal(path):
            yield
    finally:
        lock.release()


def _has_file_locks(folder: Path) -> bool:
    """Lustre without its flock option has none, nor has NFS without its lock service."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True

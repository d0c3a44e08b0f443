"""Files that appear whole or not at all, scratch space that an interrupt does not leave behind, and locks."""

import errno
import os
import secrets
import shutil
import stat
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

from polyads_cli.errors import PolyadsError, ResourceError, UsageError

PARTIAL_SUFFIX = ".polyads-partial"

# Process-wide, because a signal must find the scratch of every thread without waiting for any to unwind.
_scratch: set[Path] = set()
_adding = threading.RLock()


def write_failure(problem: OSError, place: str | Path) -> PolyadsError:
    """The error to show when writing to `place` failed."""
    if problem.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return ResourceError(f"The disk is full, or a quota is reached, at {place}. Free some space and run again.")
    reason = os.strerror(problem.errno) if problem.errno else "the system refused"
    return UsageError(f"Cannot write to {place}: {reason}. Choose another place.")


@contextmanager
def atomic_path(path: str | os.PathLike[str], keep_mode: bool = True) -> Iterator[Path]:
    """A temporary path for a file that the user named. Close it inside the block.

    As with a shell's redirect, a link is written through, a file keeps its permissions, and a pipe stays a pipe.
    """
    try:
        mode = _mode(path)
        if mode is None or stat.S_ISREG(mode) or stat.S_ISDIR(mode):
            with replacing(Path(os.path.realpath(path) if os.path.islink(path) else path)) as temporary:
                yield temporary
                if keep_mode:
                    with suppress(OSError):
                        shutil.copymode(path, temporary)
        else:
            with private_temporary_folder() as folder:
                yield folder / "output"
                with open(folder / "output", "rb") as source, open(path, "wb") as stream:
                    shutil.copyfileobj(source, stream)
    except OSError as problem:
        raise write_failure(problem, os.fspath(path)) from None


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """A temporary path beside `target`, which takes its place if the block succeeds. It follows no link."""
    temporary = target.with_name(f".{secrets.token_hex(8)}{PARTIAL_SUFFIX}")
    try:
        with _scratch_at(temporary):
            yield temporary
            os.replace(temporary, target)
    except OSError as problem:
        raise write_failure(problem, target) from None


def _mode(path: str | os.PathLike[str]) -> int | None:
    try:
        return os.stat(path).st_mode
    except FileNotFoundError:
        return None


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")


@contextmanager
def private_temporary_folder() -> Iterator[Path]:
    try:
        with _adding:
            folder = Path(tempfile.mkdtemp(prefix="polyads-"))
            _scratch.add(folder)
    except OSError:
        raise ResourceError("No temporary folder can be made. Set TMPDIR, or give --workdir.") from None
    with _scratch_at(folder):
        yield folder


def discard_scratch() -> None:
    """Remove all scratch just before an exit, while other threads may still be writing to it."""
    _adding.acquire(timeout=1)  # Never released, so that no thread starts any more.
    for path in list(_scratch):
        with suppress(OSError):  # Renaming first stops writers from adding files behind the sweep.
            path = path.rename(path.with_name(path.name + "-gone"))
        _remove(path)


@contextmanager
def removed_on_signal(path: Path) -> Iterator[None]:
    with _adding:
        _scratch.add(path)
    try:
        yield
    finally:
        _scratch.discard(path)


@contextmanager
def _scratch_at(path: Path) -> Iterator[None]:
    with removed_on_signal(path):
        try:
            yield
        finally:
            _remove(path)


def _remove(path: Path) -> None:
    with suppress(OSError):
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink()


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

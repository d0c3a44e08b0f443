"""Files that appear whole or not at all, scratch space that does not outlive its job, and locks.

Scratch may hold microdata. A job removes its own when it ends or gets a signal. After `kill -9` or a power cut, the
next job to write in the same folder removes it. To tell such leftovers from a running job's scratch, each has a
marker file, on which its job holds a lock that the system frees when the process ends.
"""

import errno
import os
import re
import secrets
import shutil
import stat
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from polyads_cli.errors import PolyadsError, ResourceError, UsageError

PARTIAL_SUFFIX = ".polyads-partial"
PARTIAL_NAME = re.compile(r"\.[0-9a-f]{16}\.polyads-(partial|writer)")
_MARKER_SUFFIX = ".polyads-writer"
_FOLDER_NAME = re.compile(r"polyads-\w+(-gone)?")
# Where locks cannot tell, a partial file counts as abandoned after so long without a write.
_IDLE_SECONDS = 3600

# Process-wide, because a signal must find the scratch of every thread without waiting for any to unwind.
_scratch: set[Path] = set()
_scratch_lock = threading.RLock()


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
            target = Path(os.path.realpath(path) if os.path.islink(path) else path)
            _remove_abandoned_files(target.parent)
            temporary = _partial_beside(target)
            with _marked_in_use(temporary.with_suffix(_MARKER_SUFFIX)), _moved_to(target, temporary):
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
    temporary = _partial_beside(target)
    try:
        with _moved_to(target, temporary):
            yield temporary
    except OSError as problem:
        raise write_failure(problem, target) from None


def _partial_beside(target: Path) -> Path:
    return target.with_name(f".{secrets.token_hex(8)}{PARTIAL_SUFFIX}")


@contextmanager
def _moved_to(target: Path, temporary: Path) -> Iterator[None]:
    with _scratch_at(temporary):
        yield
        os.replace(temporary, target)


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
        with _scratch_lock:
            folder = Path(tempfile.mkdtemp(prefix="polyads-"))
            _scratch.add(folder)
    except OSError:
        raise ResourceError("No temporary folder can be made. Set TMPDIR, or give --workdir.") from None
    _remove_abandoned_folders(folder.parent)
    with _scratch_at(folder), _marked_in_use(folder / _MARKER_SUFFIX):
        yield folder


@contextmanager
def _marked_in_use(marker: Path) -> Iterator[None]:
    """Hold a marker open and locked. It stays empty, and so proves nothing, until the lock is taken."""
    with _scratch_at(marker), ExitStack() as stack:
        with suppress(OSError):  # The job can do without, and reports a folder that it cannot write.
            file = stack.enter_context(open(marker, "xb", buffering=0, opener=private_opener))
            _lock(file)
            file.write(b"locked")
        yield


def private_opener(name: str, flags: int) -> int:
    """For `open`: a new file that only its owner can read."""
    return os.open(name, flags, 0o600)


def _lock(file: IO[bytes]) -> None:
    """Raises BlockingIOError if another holds the lock. On Windows it is enough that the file is open."""
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _has_ended(marker: Path) -> bool | None:
    """Whether the job that made a marker has ended, or None if there is no telling."""
    try:
        with open(marker, "r+b") as file:
            _lock(file)
            if not file.read(1):
                return None
        if sys.platform == "win32":
            marker.unlink()  # It refuses while another has the file open.
    except (BlockingIOError, PermissionError):
        return False
    except OSError:
        return None
    return True


def _remove_abandoned_files(folder: Path) -> None:
    for path, status in _own_entries(folder, PARTIAL_NAME):
        partial = path.with_suffix(PARTIAL_SUFFIX)
        marker = path.with_suffix(_MARKER_SUFFIX)
        if not stat.S_ISREG(status.st_mode) or (path == marker and partial.exists()):
            continue
        ended = _has_ended(marker)
        if ended or (ended is None and time.time() - status.st_mtime > _IDLE_SECONDS):
            _remove(partial)
            _remove(marker)


def _remove_abandoned_folders(parent: Path) -> None:
    for path, status in _own_entries(parent, _FOLDER_NAME):
        if stat.S_ISDIR(status.st_mode) and _has_ended(path / _MARKER_SUFFIX):
            _remove(path)


def _own_entries(folder: Path, names: re.Pattern[str]) -> Iterator[tuple[Path, os.stat_result]]:
    """Those that belong to this user, and are not this process's scratch. No link is followed."""
    try:
        paths = [folder / name for name in os.listdir(folder) if names.fullmatch(name)]
    except OSError:
        return
    for path in paths:
        with suppress(OSError):
            status = path.lstat()
            if path not in _scratch and (sys.platform == "win32" or status.st_uid == os.getuid()):
                yield path, status


def discard_scratch() -> None:
    """Remove all scratch just before an exit, while other threads may still be writing to it."""
    _scratch_lock.acquire(timeout=1)  # Never released, so that no thread starts any more.
    for path in list(_scratch):
        with suppress(OSError):  # Renaming first stops writers from adding files behind the sweep.
            path = path.rename(path.with_name(path.name + "-gone"))
        _remove(path)


@contextmanager
def removed_on_signal(path: Path) -> Iterator[None]:
    with _scratch_lock:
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
        lock_type = FileLock if by_system else SoftFileLock
        lock = lock_type(path, timeout=0, mode=mode)
        lock.acquire()
    except Timeout:
        if not by_system:
            busy += f" If none is running, one was killed and left its lock: remove {path}."
        raise UsageError(busy) from None
    except OSError as problem:
        raise write_failure(problem, path.parent) from None
    with ExitStack() as stack:
        stack.callback(lock.release)
        if not by_system:
            stack.enter_context(removed_on_signal(path))
        yield


def _has_file_locks(folder: Path) -> bool:
    """Lustre without its flock option has none, nor has NFS without its lock service."""
    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            _lock(probe)
        except OSError:
            return False
    return True

"""The work folder: locked while a job runs, private, and cleared only of what this tool wrote."""

import os
import re
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from polyads_cli.runtime.files import PARTIAL_SUFFIX, private_temporary_folder, write_failure
from polyads_cli.runtime.locks import locked
from polyads_cli.runtime.progress import Progress
from polyads_cli.runtime.records import SUFFIX, Arrays, read_record, write_record

LOCK_NAME = "polyads.lock"
_RECORD = re.compile(r"(job|(chunk|survey|pass|faces|shared|context|chain)(-[0-9a-f]+)+)" + re.escape(SUFFIX))
_PARTIAL = re.compile(r"\.[0-9a-f]{16}" + re.escape(PARTIAL_SUFFIX))


@dataclass(frozen=True)
class Store:
    """The records of one job. `durable` says whether a later run may resume from them."""

    folder: Path
    fingerprint: str
    durable: bool

    def save(self, name: str, arrays: Mapping[str, np.ndarray]) -> None:
        write_record(self.folder / (name + SUFFIX), self.fingerprint, arrays)

    def load(self, name: str) -> Arrays | None:
        return read_record(self.folder / (name + SUFFIX), self.fingerprint)

    def remember(self, name: str, compute: Callable[[], Arrays]) -> Arrays:
        """What an earlier run saved under this name, or else the computed value, saved for a later run."""
        if not self.durable:
            return compute()
        arrays = self.load(name)
        if arrays is None:
            arrays = compute()
            self.save(name, arrays)
        return arrays

    def claim(self, progress: Progress, is_current: Callable[[], bool]) -> None:
        """Make the folder this job's. `is_current` can refuse records that have the right fingerprint."""
        if not self.durable:
            return
        resumed = self.load("job") is not None and is_current()
        records = _own_files(self.folder, _RECORD)
        for path in _own_files(self.folder, _PARTIAL) + ([] if resumed else records):
            path.unlink(missing_ok=True)
        if resumed:
            progress.say("Resuming from the work folder.")
        elif records:
            progress.say("The work folder held the chunks of another job or version. They are built afresh.")
        self.save("job", {})


@contextmanager
def open_workdir(workdir: str | None) -> Iterator[Path]:
    """The user's folder under a lock, or a temporary one."""
    if workdir is None:
        with private_temporary_folder() as folder:
            yield folder
        return
    folder = Path(workdir).resolve()
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as problem:
        raise write_failure(problem, workdir) from None
    busy = f"Another job is using the work folder {workdir}. Wait, or give another --workdir."
    with locked(folder / LOCK_NAME, busy):
        _make_private(folder)
        yield folder


def room_in(folder: Path) -> int:
    """The bytes that a job can use in a folder, which need not exist yet. Earlier records are reused or replaced."""
    existing = next(path for path in (folder, *folder.resolve().parents) if path.is_dir())
    return shutil.disk_usage(existing).free + sum(path.stat().st_size for path in _own_files(existing, _RECORD))


def _own_files(folder: Path, pattern: re.Pattern[str]) -> list[Path]:
    return [folder / name for name in os.listdir(folder) if pattern.fullmatch(name) and (folder / name).is_file()]


def _make_private(folder: Path) -> None:
    """A folder that holds other people's things keeps its permissions; our files in it are private anyway."""
    if all(name == LOCK_NAME or _RECORD.fullmatch(name) or _PARTIAL.fullmatch(name) for name in os.listdir(folder)):
        try:
            folder.chmod(0o700)
        except OSError:
            return

"""The work folder: locked while a job runs, private, and cleared only of what this tool wrote.

Every file in it is a record of named arrays, with a version, an owner and a checksum:

    magic (8 bytes) | format version (uint32) | header length (uint32) | JSON header | arrays | CRC-32 of all before

Numbers are little-endian. The header holds the job's fingerprint, the record's name and each array's type and shape.
"""

import json
import math
import os
import re
import shutil
import struct
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from polyads_cli.runtime.files import (
    PARTIAL_NAME,
    locked,
    private_opener,
    private_temporary_folder,
    replacing,
    write_failure,
)
from polyads_cli.runtime.progress import Progress

MAGIC = b"POLYADS\x00"
FORMAT_VERSION = 1
SUFFIX = ".polyads"
_OPENING = struct.Struct("<8sII")
_CHECKSUM = struct.Struct("<I")
_ALIGNMENT = 8

Arrays = dict[str, np.ndarray]
LOCK_NAME = "polyads.lock"
RESUMING = "Resuming from the work folder."


def _named(*kinds: str) -> str:
    return f"({'|'.join(kinds)})(-[0-9a-f]+)+{re.escape(SUFFIX)}"


_CLAIMED = re.compile(f"job{re.escape(SUFFIX)}|{_named('chunk', 'survey', 'pass', 'faces', 'shared', 'chain')}")
"""The records of the job that has claimed the folder."""
_SCRATCH = re.compile(_named("context", "cells"))
"""Of no use to a later run."""
# PPML's one record needs no claim, so it can stay beside those of the method that `auto` goes on to.
_RECORD = re.compile(f"{_CLAIMED.pattern}|{_SCRATCH.pattern}|{_named('newton')}")


def write_private(path: Path, pieces: Iterable[Any]) -> None:
    """Write a file that only its owner can read."""
    with (
        replacing(path) as temporary,
        open(temporary, "wb", opener=private_opener) as file,
    ):
        for piece in pieces:
            file.write(piece)


def write_record(path: Path, fingerprint: str, arrays: Mapping[str, np.ndarray]) -> None:
    shapes = {name: [array.dtype.str, array.shape] for name, array in arrays.items()}
    header = json.dumps({"fingerprint": fingerprint, "name": path.name, "arrays": shapes}).encode()
    header += b" " * (-len(header) % _ALIGNMENT)
    pieces: list[Any] = [_OPENING.pack(MAGIC, FORMAT_VERSION, len(header)), header]
    for array in arrays.values():
        pieces += [np.ascontiguousarray(array).reshape(-1).view(np.uint8), bytes(-array.nbytes % _ALIGNMENT)]
    checksum = 0
    for piece in pieces:
        checksum = zlib.crc32(piece, checksum)
    write_private(path, [*pieces, _CHECKSUM.pack(checksum)])


def read_record(path: Path, fingerprint: str) -> Arrays | None:
    """The arrays of a record, or None if it is missing, damaged, renamed or from another job."""
    try:
        content = np.fromfile(path, dtype=np.uint8)
    except OSError:
        return None
    body = content.data[: -_CHECKSUM.size]
    if len(body) < _OPENING.size or _CHECKSUM.pack(zlib.crc32(body)) != content[len(body) :].tobytes():
        return None
    magic, version, header_length = _OPENING.unpack_from(body)
    if (magic, version) != (MAGIC, FORMAT_VERSION):
        return None
    position = _OPENING.size + header_length
    header = json.loads(bytes(body[_OPENING.size : position]))
    if (header["fingerprint"], header["name"]) != (fingerprint, path.name):
        return None
    arrays = {}
    for name, (dtype, shape) in header["arrays"].items():
        length = math.prod(shape) * np.dtype(dtype).itemsize
        arrays[name] = content[position : position + length].view(dtype).reshape(shape)
        position += length + -length % _ALIGNMENT
    return arrays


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

    def owner(self) -> str:
        """The fingerprint of the job that last claimed the folder. Empty if none did."""
        try:
            content = (self.folder / f"job{SUFFIX}").read_bytes()
            return str(json.loads(content[_OPENING.size : -_CHECKSUM.size])["fingerprint"])
        except (OSError, ValueError, KeyError, TypeError):
            return ""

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
        records = _own_files(self.folder, _CLAIMED)
        for path in [] if resumed else records:
            path.unlink(missing_ok=True)
        if resumed:
            progress.say(RESUMING)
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
        for path in _own_files(folder, _SCRATCH) + _own_files(folder, PARTIAL_NAME):
            path.unlink(missing_ok=True)
        yield folder


def room_in(folder: Path) -> int:
    """The bytes that a job can use in a folder, which need not exist yet. Earlier records are reused or replaced."""
    existing = next(path for path in (folder, *folder.resolve().parents) if path.is_dir())
    return shutil.disk_usage(existing).free + sum(path.stat().st_size for path in _own_files(existing, _RECORD))


def _own_files(folder: Path, pattern: re.Pattern[str]) -> list[Path]:
    return [folder / name for name in os.listdir(folder) if pattern.fullmatch(name) and (folder / name).is_file()]


def _make_private(folder: Path) -> None:
    """A folder that holds other people's things keeps its permissions; our files in it are private anyway."""
    if all(name == LOCK_NAME or _RECORD.fullmatch(name) or PARTIAL_NAME.fullmatch(name) for name in os.listdir(folder)):
        try:
            folder.chmod(0o700)
        except OSError:
            return

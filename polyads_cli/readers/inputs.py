"""From what the user named to the files behind it: paths, folders of parts, pipes and compressed files."""

import bz2
import glob
import gzip
import hashlib
import io
import lzma
import os
import re
import sys
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote

import polars as pl

from polyads_cli.errors import DataError, PolyadsError, ResourceError, UsageError, suggest

Partition = tuple[tuple[str, str | None], ...]

_COMPRESSED = re.compile(rb"\x1f\x8b|BZh[1-9]1AY|\xfd7zXZ\x00|PK\x03\x04")
_USUAL_COMPRESSION = 6  # of text, by gzip
# The names of the parts in a folder, as Parquet, Arrow and Spark's CSV. The first kind that is found is read.
_PART_NAMES = (r"(?i).*\.(parquet|parq|pq)|part-[^.]*|\d+_\d+", r"(?i).*\.(arrow|feather|ipc)", r"part-.*\.csv(\.gz)?")


@contextmanager
def failing_as(message: str) -> Iterator[None]:
    """Replace a library's error, whose text may quote the data, by `message`."""
    try:
        yield
    except PolyadsError:
        raise
    except MemoryError:
        raise ResourceError("There is not enough memory to read the data. Give the job more.") from None
    except (Exception, pl.exceptions.PanicException):
        raise DataError(message) from None


@dataclass(frozen=True)
class File:
    """A file on disk, or the bytes that came through a pipe."""

    label: str
    content: Path | bytes
    partition: Partition = ()
    sheet: str | None = None  # as named after the path, in book.xlsx#NAME

    def stored(self) -> IO[bytes]:
        if isinstance(self.content, bytes):
            return io.BytesIO(self.content)
        try:
            return self.content.open("rb")
        except OSError:
            raise UsageError(
                f"Cannot open {self.label}. Check that you may read it and that no other program has locked it."
            ) from None

    def size(self) -> int:
        return len(self.content) if isinstance(self.content, bytes) else self.content.stat().st_size

    def unpacked_size(self) -> int:
        """About how many bytes the file holds once it is decompressed."""
        return self.size() * _USUAL_COMPRESSION if self.is_compressed() else self.size()

    def _damaged(self) -> str:
        return f"Cannot decompress {self.label}: it is damaged or cut short. Copy it again."

    @contextmanager
    def unpacked(self) -> Iterator[IO[bytes]]:
        """The file's bytes, decompressed if need be."""
        with self.stored() as stream:
            head = stream.read(8)
            stream.seek(0)
            if not _COMPRESSED.match(head):
                yield stream
                return
            openers: dict[bytes, Any] = {
                b"\x1f": gzip.open,
                b"B": bz2.open,
                b"\xfd": lzma.open,
                b"P": self._only_member,
            }
            with failing_as(self._damaged()), openers[head[:1]](stream) as inner:
                yield inner

    def _only_member(self, stream: IO[bytes]) -> IO[bytes]:
        archive = zipfile.ZipFile(stream)
        members = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
        if len(members) != 1:
            raise DataError(f"Cannot read {self.label}: it is an archive that does not hold just one file. Unzip it.")
        if archive.getinfo(members[0]).flag_bits & 1:
            raise DataError(f"Cannot read {self.label}: it is an archive with a password. Unzip it.")
        try:
            return archive.open(members[0])
        except NotImplementedError:  # Windows packs large files with Deflate64.
            raise DataError(f"Cannot read {self.label}: Python lacks its kind of compression. Unzip it.") from None

    def members(self) -> list[str]:
        """The names in the file, if it is a zip archive."""
        with self.stored() as stream:
            if stream.read(4) != b"PK\x03\x04":
                return []
            with failing_as(self._damaged()):
                return zipfile.ZipFile(stream).namelist()

    def head(self, size: int) -> bytes:
        with self.unpacked() as stream:
            return stream.read(size)

    def is_compressed(self) -> bool:
        with self.stored() as stream:
            return bool(_COMPRESSED.match(stream.read(8)))

    def seekable(self) -> str | bytes:
        """A path or bytes, for readers that jump about in a file."""
        if isinstance(self.content, Path) and not self.is_compressed():
            return str(self.content)
        with self.unpacked() as stream:
            return stream.read()


@dataclass(frozen=True)
class Input:
    """One thing that the user named: a file, a pipe or a folder of parts."""

    name: str
    files: tuple[File, ...]
    is_folder: bool = False

    def digest(self) -> tuple[str, int]:
        """SHA-256 and size. A folder's hash covers its parts and their partitions, in order."""
        whole = hashlib.sha256()
        for file in self.files:
            part = hashlib.sha256()
            with file.stored() as stream:
                while block := stream.read(1 << 18):
                    part.update(block)
            if not self.is_folder and not file.partition:
                return part.hexdigest(), file.size()
            whole.update(ascii(file.partition).encode() + part.digest())
        return whole.hexdigest(), sum(file.size() for file in self.files)


def locate(names: Sequence[str], role: str) -> list[Input]:
    """The inputs behind some literal paths."""
    paths: list[Path | None] = []  # None stands for standard input.
    sheets = []
    distinct = set()
    for name in names:
        file_name, sheet = _split_sheet(name)
        path = None if name == "-" else _existing(file_name, role)
        paths.append(path)
        sheets.append(sheet)
        distinct.add((os.path.realpath(path) if path else None, sheet))
    if len(distinct) < len(names):
        raise UsageError(f"One file is given twice as {role}. Name each once.")
    # A shell pattern such as year=*/part.parquet names the parts of a partitioned folder one by one.
    partitions = [_partition(path if path.is_dir() else path.parent) if path else () for path in paths]
    have_the_same_keys = len({tuple(dict(partition)) for partition in partitions}) == 1
    if len(set(partitions)) == 1 or not have_the_same_keys:
        partitions = [()] * len(paths)
    return [_input(*given, role) for given in zip(paths, partitions, sheets, strict=True)]


def _split_sheet(name: str) -> tuple[str, str | None]:
    """The path and the sheet in book.xlsx#NAME. A file whose own name has a # comes first."""
    if not os.path.exists(os.path.expanduser(name)):
        for mark in re.finditer("#(?=.)", name):
            if os.path.isfile(os.path.expanduser(name[: mark.start()])):
                return name[: mark.start()], name[mark.end() :]
    return name, None


def _existing(name: str, role: str) -> Path:
    for spelling in (name, os.path.expanduser(name)):
        if os.path.exists(spelling):
            return Path(spelling).absolute()
    if re.match(r"\w{2,}://", name):
        raise UsageError(f"An address is given as {role}, but polyads opens no connection. Download the file first.")
    try:
        neighbours = [other for other in os.listdir(Path(name).parent) if "=" not in other]
    except (OSError, ValueError):
        neighbours = []
    advice = suggest(Path(name).name, neighbours)
    if "*" in name:
        advice = " Patterns are not expanded: name the files, or their folder."
    raise UsageError(f"There is no file '{_without_values(name)}' for {role}.{advice}")


def _without_values(name: str) -> str:
    """Partition folders are named after values of the data."""
    return re.sub(r"=[^/\\]*", "=...", name.encode(errors="replace").decode())


def _input(path: Path | None, partition: Partition, sheet: str | None, role: str) -> Input:
    if path is None:
        return Input("<stdin>", (File(f"{role} (standard input)", _standard_input(role)),))
    name = Path(os.path.normpath(path)).name.encode(errors="replace").decode()
    if path.is_dir():
        name = _without_values(name)
    if sheet:
        name += f"#{sheet}"
    label = f"{role} '{name}'"
    if path.is_dir():
        parts = _parts_in(path, label)
        files = (
            File(f"part {number} of {label}", part, partition + _partition(part.parent.relative_to(path), gaps=True))
            for number, part in enumerate(parts, 1)
        )
        return Input(name, tuple(files), is_folder=True)
    file = File(label, path, partition, sheet)
    if path.is_file() and not str(path).startswith(("/dev/stdin", "/dev/fd/")):
        return Input(name, (file,))
    with file.stored() as pipe:
        return Input(name, (File(label, pipe.read()),))


def _standard_input(role: str) -> bytes:
    if sys.stdin is None or sys.stdin.closed or sys.stdin.isatty():
        raise UsageError(f"'-' reads {role} from standard input, but nothing is piped in. Pipe a file, or name one.")
    return sys.stdin.buffer.read() if hasattr(sys.stdin, "buffer") else sys.stdin.read().encode()


def _parts_in(folder: Path, label: str) -> list[Path]:
    def refuse(_: OSError) -> None:
        raise UsageError(f"Cannot list all the folders of {label}. Check that you may read them.") from None

    # One partition of such a table, or Iceberg's folder of data, has deleted rows too.
    inner = [folder.resolve(), *folder.resolve().parents]
    top = next(path for path in inner if "=" not in path.name)
    _refuse_versioned(top, label)
    if top.name == "data":
        _refuse_versioned(top.parent, label)
    found: list[Path] = []
    for parent, folders, files in os.walk(folder, onerror=refuse, followlinks=True):
        _refuse_versioned(Path(parent), label)
        folders[:] = sorted(name for name in folders if "=" in name or not name.startswith(("_", ".")))
        found.extend(Path(parent, name) for name in sorted(files) if not name.startswith(("_", ".")))
    for pattern in _PART_NAMES:
        if parts := [path for path in found if re.fullmatch(pattern, path.name)]:
            # Some writers leave parts without a suffix beside those with one.
            return sorted({*parts, *(path for path in found if not path.suffix and _is_parquet(path, label))})
    if parts := [path for path in found if _is_parquet(path, label)]:
        return parts
    # As a file for each month is. Beside a codebook or a node file of another kind, the user has to choose.
    if len({path.suffix.lower() for path in found}) == 1:
        return found
    raise DataError(
        f"There is no Parquet file in the folder given as {label}, nor only files of one kind. Name the files to read."
    )


def _refuse_versioned(folder: Path, label: str) -> None:
    if os.path.isdir(folder / "_delta_log") or os.path.isdir(folder / ".hoodie"):
        raise DataError(f"Cannot read {label}: a Delta or Hudi table also holds deleted rows. Export it to Parquet.")
    if glob.glob("*.metadata.json*", root_dir=folder / "metadata"):
        raise DataError(f"Cannot read {label}: an Iceberg table also holds deleted rows. Export it to Parquet.")


def _is_parquet(path: Path, label: str) -> bool:
    if not path.is_file():
        return False
    with File(f"a file of {label}", path).stored() as stream:
        return stream.read(4) == b"PAR1"


def _partition(folder: Path, *, gaps: bool = False) -> Partition:
    """The column values in the key=value folders that end a path or, with `gaps`, anywhere in it."""
    pairs: list[tuple[str, str | None]] = []
    for name in folder.parts:
        key, equals, value = name.partition("=")
        if key and equals:
            pairs.append((unquote(key), None if value in ("", "__HIVE_DEFAULT_PARTITION__") else unquote(value)))
        elif not gaps:
            pairs.clear()
    return tuple(pairs)

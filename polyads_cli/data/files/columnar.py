"""Parquet and Arrow files, and frames in memory."""

import hashlib
import io
import os
import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import polars as pl

from polyads_cli.data.files.inputs import File, failing_as
from polyads_cli.data.files.part import Part
from polyads_cli.errors import DataError, UsageError

_STANDARD_ERROR = threading.RLock()


@contextmanager
def _failing_quietly(message: str) -> Iterator[None]:
    """On some damaged files polars panics, and its native code then writes straight to standard error."""
    with _STANDARD_ERROR, ExitStack() as undo:
        with suppress(OSError), open(os.devnull, "wb") as nowhere:  # A windowed program has no standard error.
            saved = os.dup(2)
            undo.callback(os.close, saved)
            undo.callback(os.dup2, saved, 2)
            os.dup2(nowhere.fileno(), 2)
        with failing_as(message):
            yield


class LazyPart(Part):
    """A polars query, from which only the columns asked for are collected."""

    def __init__(self, label: str, query: pl.LazyFrame, failure: str) -> None:
        self._query, self._failure = query, failure
        self._rows: int | None = None
        with _failing_quietly(failure):
            super().__init__(label, dict(query.collect_schema()))

    def load(self, columns: Sequence[str]) -> pl.DataFrame:
        # By position: polars reads the names '*' and '^...$' as patterns.
        order = list(self.schema)
        with _failing_quietly(self._failure):
            frame = self._query.select(pl.nth([order.index(name) for name in columns])).collect()
        if any(len(column) != self.count_rows() for column in frame):  # Some releases of polars do not check.
            raise DataError(self._failure)
        return frame

    def count_rows(self) -> int:
        if self._rows is None:
            with _failing_quietly(self._failure):
                self._rows = int(self._query.select(pl.len()).collect().item())
        return self._rows


class FramePart(Part):
    def __init__(self, label: str, frame: pl.DataFrame) -> None:
        super().__init__(label, dict(frame.schema))
        self._frame = frame

    def load(self, columns: Sequence[str]) -> pl.DataFrame:
        return pl.DataFrame([self._frame.get_column(name) for name in columns])

    def count_rows(self) -> int:
        return self._frame.height


def open_parquet(file: File) -> Part:
    failure = f"Cannot read {file.label} as Parquet: it is damaged, cut short or encrypted. Copy or export it again."
    content = file.seekable()
    with failing_as(failure):
        source = content if isinstance(content, str) else io.BytesIO(content)
        return LazyPart(file.label, pl.scan_parquet(source, glob=False, hive_partitioning=False), failure)


def open_arrow(file: File, *, is_stream: bool) -> Part:
    # pyarrow checks what it reads, while polars can abort the process on a damaged file.
    import pyarrow as pa

    content = file.seekable()
    with failing_as(f"Cannot read {file.label} as Arrow: it is damaged or cut short. Copy or export it again."):
        source = pa.memory_map(content) if isinstance(content, str) else pa.BufferReader(content)
        with source:
            table = (pa.ipc.open_stream if is_stream else pa.ipc.open_file)(source).read_all()
        table.validate(full=True)
        return ArrowPart(file.label, table)


class ArrowPart(Part):
    """An Arrow table, converted column by column so that an odd column harms only those who ask for it."""

    def __init__(self, label: str, table: Any) -> None:
        self._table = table
        self._positions = {name: position for position, name in enumerate(table.column_names)}
        super().__init__(label, {})
        self.schema = {name: self._type_of(name) for name in self._positions}
        self.repeated = {name for name, times in Counter(table.column_names).items() if times > 1}

    def _type_of(self, name: str) -> pl.DataType:
        try:
            return self._convert(name, self._table.slice(0, 0)).dtype
        except DataError:
            return pl.Object()

    def _convert(self, name: str, table: Any) -> pl.Series:
        with failing_as(f"Column '{name}' of {self.label} has a type that cannot be used. Make it numbers or text."):
            return _from_arrow(table.column(self._positions[name])).alias(name)

    def load(self, columns: Sequence[str]) -> pl.DataFrame:
        return pl.DataFrame([self._convert(name, self._table) for name in columns])

    def count_rows(self) -> int:
        return int(self._table.num_rows)


def _from_arrow(column: Any) -> pl.Series:
    import pyarrow as pa

    if pa.types.is_dictionary(column.type):
        # Each chunk has a dictionary of its own.
        decoded = [_from_arrow(chunk.dictionary).gather(_from_arrow(chunk.indices)) for chunk in column.chunks]
        return pl.concat(decoded) if decoded else _from_arrow(pa.array([], column.type.value_type))
    if pa.types.is_float16(column.type):
        column = column.cast(pa.float32())
    if pa.types.is_decimal256(column.type):
        column = column.cast(pa.decimal128(38, column.type.scale))
    return pl.DataFrame(pa.table([column], names=["values"])).to_series()


def _from_pandas(label: str, frame: Any) -> Part:
    import pyarrow as pa

    columns = [(str(name), frame.iloc[:, position]) for position, name in enumerate(frame.columns)]
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    columns = [(str(name), frame.index.get_level_values(name).to_series()) for name in levels] + columns
    arrays = []
    for _, values in columns:
        if values.dtype.name.startswith("period"):
            values = values.dt.start_time
        elif values.dtype.name == "category" and values.cat.categories.dtype.name.startswith("interval"):
            values = values.cat.rename_categories(str)
        try:
            arrays.append(pa.array(values, from_pandas=True))
        except (pa.ArrowException, TypeError, ValueError, OverflowError):
            # Mixed objects: a type that is refused if, and only if, the column is used.
            arrays.append(pa.nulls(len(frame), pa.list_(pa.int8())))
    return ArrowPart(label, pa.table(arrays, names=[name for name, _ in columns]))


def open_frame(data: Any, role: str) -> Part:
    """A polars, pandas or Arrow frame."""
    failure = f"Cannot read the frame given as {role}. Check that it converts to a polars DataFrame."
    if isinstance(data, pl.DataFrame):
        return FramePart(role, data)
    if isinstance(data, pl.LazyFrame):
        # Collected once, since a query may give its rows in another order each time.
        with failing_as(failure):
            return FramePart(role, data.collect())
    if hasattr(data, "iloc") and hasattr(data, "columns"):
        with failing_as(failure):
            return _from_pandas(role, data)
    if hasattr(data, "__arrow_c_stream__"):
        import pyarrow as pa

        with failing_as(failure):
            return ArrowPart(role, pa.table(data))
    raise UsageError(f"Give a path or a polars, Arrow or pandas frame as {role}, not {type(data).__name__}.")


def digest_frame(part: Part) -> tuple[str, int]:
    """A hash of a frame's names and values, however they are chunked, and the number of bytes hashed."""
    digest, size = hashlib.sha256(), 0
    for name, dtype in part.schema.items():
        if dtype.is_nested() or dtype in (pl.Object, pl.Null, pl.Binary):
            continue
        column = part.load([name]).to_series()
        digest.update(ascii((name, str(dtype.base_type()), len(column))).encode())
        for start in range(0, len(column), 1 << 20):
            for piece in _as_bytes(column.slice(start, 1 << 20)):
                digest.update(piece)
                size += len(piece)
    return digest.hexdigest(), size


def _as_bytes(values: pl.Series) -> list[bytes]:
    pieces = []
    if values.null_count():
        pieces.append(values.is_null().to_numpy().tobytes())
        values = values.drop_nulls()
    if values.dtype.is_temporal():
        values = values.to_physical()
    if values.dtype.is_float() or (values.dtype.is_integer() and "128" not in str(values.dtype)):
        return [*pieces, values.to_numpy().tobytes()]
    return [*pieces, values.cast(pl.String).str.join("\0").item().encode()]

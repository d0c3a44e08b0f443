"""Arrow files, and frames from polars, Arrow and pandas."""

import hashlib
import json
import re
from abc import abstractmethod
from collections import Counter
from collections.abc import Sequence
from typing import Any

import polars as pl

from polyads_cli.errors import DataError, UsageError
from polyads_cli.formula.values import SECOND, Calendar
from polyads_cli.readers.inputs import File, failing_as
from polyads_cli.readers.part import Part
from polyads_cli.readers.stored_types import not_scalar

_PERIOD = "pandas.period"
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_WEEKDAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")
_TICKS = {"h": 3600 * SECOND, "min": 60 * SECOND, "s": SECOND, "ms": 1000, "us": 1, "ns": 0.001}
_OLD_TICKS = {"H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}
_HASHED_ROWS = 1 << 20  # Part of the hash of a frame, which work folders store: it must not change.


def open_arrow(file: File, *, is_stream: bool) -> Part:
    # pyarrow checks what it reads, while polars can abort the process on a damaged file.
    import pyarrow as pa

    content = file.seekable()
    damaged = f"Cannot read {file.label} as Arrow: it is damaged or cut short. Copy or export it again."
    with failing_as(damaged):
        source = pa.memory_map(content) if isinstance(content, str) else pa.BufferReader(content)
        with source:
            reader = pa.ipc.open_stream(source) if is_stream else pa.ipc.open_file(source)
            table = reader.read_all()
        table.validate()
        return _TablePart(file.label, table, damaged)


def open_frame(data: Any, role: str) -> Part:
    """A polars, pandas or Arrow frame."""
    failure = f"Cannot read the frame given as {role}. Check that it converts to a polars DataFrame."
    if isinstance(data, pl.DataFrame):
        return _FramePart(role, data)
    if isinstance(data, pl.LazyFrame):
        # Collected once, since a query may give its rows in another order each time.
        with failing_as(failure):
            return _FramePart(role, data.collect())
    if hasattr(data, "iloc") and hasattr(data, "columns"):
        with failing_as(failure):
            return _from_pandas(role, data)
    if hasattr(data, "__arrow_c_stream__"):
        import pyarrow as pa

        with failing_as(failure):
            return _TablePart(role, pa.table(data))
    raise UsageError(f"Give a path or a polars, Arrow or pandas frame as {role}, not {type(data).__name__}.")


class _FramePart(Part):
    def __init__(self, label: str, frame: pl.DataFrame) -> None:
        super().__init__(label, dict(frame.schema))
        self._frame = frame
        for name, dtype in frame.schema.items():
            is_period = hasattr(dtype, "ext_name") and dtype.ext_name() == _PERIOD
            if is_period and (calendar := _period_calendar(dtype.ext_metadata())):  # type: ignore[attr-defined]
                self.codings[name] = calendar

    def load(self, columns: Sequence[str]) -> pl.DataFrame:
        return pl.DataFrame([self._frame.get_column(name) for name in columns])

    def count_rows(self) -> int:
        return self._frame.height


class ArrowPart(Part):
    """Arrow columns, converted one by one so that an odd column harms only those who ask for it."""

    def __init__(self, label: str, schema: Any) -> None:
        super().__init__(label, {})
        self.repeated = {name for name, times in Counter(schema.names).items() if times > 1}
        for field in schema:
            self.schema[field.name] = _polars_type(field.type)
            if calendar := _period_calendar(_period_metadata(field)):
                self.codings[field.name] = calendar

    @abstractmethod
    def _column(self, name: str) -> pl.Series:
        """A whole column, checked and converted."""

    def load(self, columns: Sequence[str]) -> pl.DataFrame:
        for name in columns:
            self._require_usable(name)
        return pl.DataFrame([self._column(name) for name in columns])

    def _require_usable(self, name: str) -> None:
        if self.schema[name].is_nested():
            raise not_scalar(f"column '{name}' of {self.label}")
        if self.schema[name] == pl.Object:
            raise DataError(self._unusable(name))

    def _converted(self, name: str, stored: Any) -> pl.Series:
        with failing_as(self._unusable(name)):
            return _from_arrow(stored).alias(name)

    def _unusable(self, name: str) -> str:
        return f"Column '{name}' of {self.label} has a type that cannot be used. Make it numbers, dates or text."


class _TablePart(ArrowPart):
    """An Arrow table. One that comes from a file has a message for columns that prove `damaged`."""

    def __init__(self, label: str, table: Any, damaged: str | None = None) -> None:
        super().__init__(label, table.schema)
        self._table = table
        self._damaged = damaged
        self._positions = {name: position for position, name in enumerate(table.column_names)}

    def _column(self, name: str) -> pl.Series:
        stored = self._table.column(self._positions[name])
        if self._damaged:
            with failing_as(self._damaged):
                stored.validate(full=True)
        return self._converted(name, stored)

    def count_rows(self) -> int:
        return int(self._table.num_rows)


def _polars_type(arrow_type: Any) -> pl.DataType:
    """The type that a column will have: a list for any that is nested, and Object for any that cannot be used."""
    import pyarrow as pa

    plain = arrow_type.value_type if pa.types.is_dictionary(arrow_type) else arrow_type
    plain = getattr(plain, "storage_type", plain)
    # These are kept from polars, which panics on some of them and then writes straight to standard error.
    if pa.types.is_nested(plain):
        return pl.List(pl.Null)
    if pa.types.is_interval(plain):
        return pl.Object()
    try:
        with failing_as(""):
            return _from_arrow(pa.chunked_array([pa.nulls(0, arrow_type)])).dtype
    except DataError:
        return pl.Object()


def _period_metadata(field: Any) -> bytes | None:
    """pyarrow knows the type of periods once pandas has registered it, and else leaves it in the metadata."""
    if getattr(field.type, "extension_name", None) == _PERIOD:
        return bytes(field.type.__arrow_ext_serialize__())
    about = field.metadata or {}
    is_period = about.get(b"ARROW:extension:name") == _PERIOD.encode()
    return about.get(b"ARROW:extension:metadata") if is_period else None


def _period_calendar(metadata: str | bytes | None) -> Calendar | None:
    """The calendar of Arrow's type pandas.period. A multiple, as in 2M, does not change what is counted."""
    try:
        unit, _, end = json.loads(metadata or "")["freq"].lstrip("0123456789").partition("-")
        if unit in ("Y", "A", "Q"):  # A fiscal year is named after its end.
            return Calendar("month", 3 if unit == "Q" else 12, _MONTHS.index(end or "DEC") - 11)
        if unit == "W":  # Week 1 is the first to end on or after Sunday 4 January 1970.
            return Calendar("day", 7, (_WEEKDAYS.index(end or "SUN") + 1) % 7 - 10)
        simple = {"M": Calendar("month"), "D": Calendar("day"), "B": Calendar("weekday")}
        return simple.get(unit) or Calendar("microsecond", _TICKS[_OLD_TICKS.get(unit, unit)])
    except (ValueError, LookupError, TypeError, AttributeError):
        return None


def _from_arrow(column: Any) -> pl.Series:
    import pyarrow as pa

    if pa.types.is_dictionary(column.type):
        # Each chunk has a dictionary of its own.
        chunks = getattr(column, "chunks", [column])
        decoded = [_from_arrow(chunk.dictionary).gather(_from_arrow(chunk.indices)) for chunk in chunks]
        return pl.concat(decoded) if decoded else _from_arrow(pa.array([], column.type.value_type))
    if getattr(column.type, "extension_name", None) == _PERIOD:  # Older releases of polars take no extension.
        column = column.cast(column.type.storage_type)
    if pa.types.is_float16(column.type):
        column = column.cast(pa.float32())
    if pa.types.is_decimal256(column.type):
        column = column.cast(pa.decimal128(38, column.type.scale))
    if offset := re.fullmatch("([-+])([0-9]{2}):?([0-9]{2})", getattr(column.type, "tz", None) or ""):
        minutes = 60 * int(offset[2]) + int(offset[3])
        return _at_offset(column, -minutes if offset[1] == "-" else minutes)
    return pl.DataFrame(pa.table([column], names=["values"])).to_series()


def _at_offset(column: Any, minutes: int) -> pl.Series:
    """Times in a zone such as +05:30. polars knows only whole hours; the others become their local clock."""
    import pyarrow as pa

    universal = _from_arrow(column.cast(pa.timestamp(column.type.unit, "UTC")))
    if minutes % 60:
        return universal.dt.replace_time_zone(None).dt.offset_by(f"{minutes}m")
    return universal.dt.convert_time_zone(f"Etc/GMT{-minutes // 60:+d}" if minutes else "UTC")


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
    return _TablePart(label, pa.table(arrays, names=[name for name, _ in columns]))


def digest_frame(part: Part) -> tuple[str, int]:
    """A hash of a frame's names and values, however they are chunked, and the number of bytes hashed."""
    digest = hashlib.sha256()
    size = 0
    for name, dtype in part.schema.items():
        if dtype.is_nested() or dtype in (pl.Object, pl.Null, pl.Binary):
            continue
        column = part.load([name]).to_series()
        digest.update(ascii((name, str(dtype.base_type()), len(column))).encode())
        for start in range(0, len(column), _HASHED_ROWS):
            for piece in _as_bytes(column.slice(start, _HASHED_ROWS)):
                digest.update(piece)
                size += len(piece)
    return digest.hexdigest(), size


def _as_bytes(values: pl.Series) -> list[bytes]:
    pieces = []
    if values.null_count():
        pieces.append(values.is_null().to_numpy().tobytes())
        values = values.drop_nulls()
    if hasattr(values.dtype, "ext_storage"):
        return pieces if values.dtype.ext_storage().is_nested() else [*pieces, *_as_bytes(values.ext.storage())]
    if values.dtype == pl.Binary:
        values = values.bin.encode("hex")
    if values.dtype.is_temporal():
        values = values.to_physical()
    if values.dtype.is_float() or (values.dtype.is_integer() and "128" not in str(values.dtype)):
        return [*pieces, values.to_numpy().tobytes()]
    return [*pieces, values.cast(pl.String).str.join("\0").item().encode()]

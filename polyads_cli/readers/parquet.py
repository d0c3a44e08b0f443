"""Parquet files: through polars, which starts sooner, and through pyarrow where polars fails or misreads."""

import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

import polars as pl

from polyads_cli.errors import DataError
from polyads_cli.readers.columnar import ArrowPart, failing_quietly, period_codings
from polyads_cli.readers.inputs import File, failing_as
from polyads_cli.readers.part import Part
from polyads_cli.readers.stored_types import fits_nanoseconds

_OPAQUE = re.compile("Interval|Geometry|Geography")
_UNSUPPORTED = re.compile(r"(?i)not (yet )?(supported|implemented)|unsupported|logical ?type")


def open_parquet(file: File) -> Part:
    content = file.seekable()
    footer = _footer(content, file.label)
    try:
        return _PolarsPart(file.label, content, has_periods=b"period[" in footer)
    except DataError:
        return _PyarrowPart(file.label, content)


def _footer(content: str | bytes, label: str) -> bytes:
    """The file's description of itself, which a whole file ends with."""
    damaged = f"Cannot read {label} as Parquet: it is damaged or cut short. Copy or export it again."
    with failing_as(damaged), open(content, "rb") if isinstance(content, str) else io.BytesIO(content) as stream:
        end = stream.seek(-8, io.SEEK_END)
        size, mark = int.from_bytes(stream.read(4), "little"), stream.read(4)
        if mark == b"PARE":
            raise DataError(f"Cannot read {label}: it is an encrypted Parquet file. Export it without encryption.")
        if mark != b"PAR1" or size > end:
            raise DataError(damaged)
        stream.seek(end - size)
        return stream.read(size)


class _PolarsPart(Part):
    def __init__(self, label: str, content: str | bytes, *, has_periods: bool) -> None:
        self._content = content
        self._rows: int | None = None
        with failing_quietly(label):
            source = content if isinstance(content, str) else io.BytesIO(content)
            self._query = pl.scan_parquet(source, glob=False, hive_partitioning=False)
            super().__init__(label, dict(self._query.collect_schema()))
        # Older releases of polars show a period as a plain integer.
        self.codings = self._fallback.codings if has_periods else period_codings(self.schema)

    @cached_property
    def _fallback(self) -> "_PyarrowPart":
        return _PyarrowPart(self.label, self._content)

    def load(self, columns: Sequence[str]) -> pl.DataFrame:
        # By position: polars reads the names '*' and '^...$' as patterns.
        order = list(self.schema)
        frame = None
        with suppress(DataError), failing_quietly(self.label):
            frame = self._query.select(pl.nth([order.index(name) for name in columns])).collect()
        # Some releases of polars do not check the lengths.
        if frame is None or any(len(column) != self.count_rows() for column in frame):
            return self._fallback.load(columns)
        return pl.DataFrame([self._in_range(column) for column in frame])

    def _in_range(self, column: pl.Series) -> pl.Series:
        """polars reads Spark's times in nanoseconds, which reach only from 1677 to 2262."""
        if column.dtype == pl.Datetime("ns") and column.name in self._fallback.int96:
            return self._fallback.load([column.name]).to_series()
        return column

    def count_rows(self) -> int:
        if self._rows is None:
            with suppress(DataError), failing_quietly(self.label):
                self._rows = int(self._query.select(pl.len()).collect().item())
        return self._fallback.count_rows() if self._rows is None else self._rows


class _PyarrowPart(ArrowPart):
    def __init__(self, label: str, content: str | bytes) -> None:
        self.label, self._content = label, content
        with self._opened("ns") as file:
            leaves = [file.schema.column(position) for position in range(len(file.schema))]
            self.int96 = {leaf.path for leaf in leaves if leaf.physical_type == "INT96"}
            opaque = {leaf.path for leaf in leaves if _OPAQUE.match(str(leaf.logical_type))}
            self._rows, schema = int(file.metadata.num_rows), file.schema_arrow
        super().__init__(label, schema)
        # Their bytes must not pass for categories.
        self.schema |= dict.fromkeys(opaque & set(self.schema), pl.Object())

    @contextmanager
    def _opened(self, int96_unit: str) -> Iterator[Any]:
        import pyarrow as pa
        import pyarrow.parquet as pq

        damaged = f"Cannot read {self.label} as Parquet: it is damaged. Copy or export it again."
        with failing_as(damaged):
            try:
                content = self._content
                with (
                    pa.OSFile(content) if isinstance(content, str) else pa.BufferReader(content) as source,
                    pq.ParquetFile(source, coerce_int96_timestamp_unit=int96_unit) as file,
                ):
                    yield file
            except (pa.ArrowException, OSError) as error:
                if isinstance(error, NotImplementedError) or _UNSUPPORTED.search(str(error)):
                    raise DataError(
                        f"Cannot read {self.label}: it uses a feature of Parquet that the installed polars and pyarrow "
                        "lack. Upgrade them, or export only plain columns of numbers, dates and text."
                    ) from None
                raise

    def _stored(self, name: str) -> Any:
        if name in self.int96:
            coarse = self._read(name, "us")
            if not fits_nanoseconds(pl.Series(coarse)):
                return coarse
        return self._read(name, "ns")

    def _read(self, name: str, int96_unit: str) -> Any:
        with self._opened(int96_unit) as file:
            column = file.read([name], use_threads=False).column(name)
            column.validate(full=True)
            if len(column) != self._rows:
                raise ValueError("a column of another length")
            return column

    def count_rows(self) -> int:
        return self._rows

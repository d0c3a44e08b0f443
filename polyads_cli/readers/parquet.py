"""Parquet files, through pyarrow.

polars reads them a little faster, but it verifies no checksums, and on a damaged file its native code may panic and
write to standard error, which no setting turns off.
"""

import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import polars as pl

from polyads_cli.errors import DataError
from polyads_cli.readers.columnar import ArrowPart
from polyads_cli.readers.inputs import File, failing_as
from polyads_cli.readers.part import Part, StreamingPart
from polyads_cli.readers.stored_types import fits_nanoseconds

_OPAQUE = re.compile("Interval|Geometry|Geography")
_UNSUPPORTED = re.compile(r"(?i)not (yet )?(supported|implemented)|unsupported|logical ?type")
_BATCH_ROWS = 1 << 19  # Few enough that the decoder's buffers stay small beside a whole column.
_BUFFER_BYTES = 1 << 20  # Without a buffer, a row group is read whole, and a file may have just one.


class _WideIntegersError(DataError):
    """A file with integers of 128 bits, which only polars writes and reads."""


def open_parquet(file: File) -> Part:
    content = file.seekable()
    _require_footer(content, file.label)
    try:
        return _ParquetPart(file.label, content)
    except _WideIntegersError:
        return _PolarsPart(file.label, content)


def _damaged(label: str) -> str:
    return f"Cannot read {label} as Parquet: it is damaged or cut short. Copy or export it again."


def _require_footer(content: str | bytes, label: str) -> None:
    """A whole file ends with its description of itself, and then with the word that it starts with."""
    with failing_as(_damaged(label)), open(content, "rb") if isinstance(content, str) else io.BytesIO(content) as file:
        file.seek(-4, io.SEEK_END)
        last_word = file.read(4)
    if last_word == b"PARE":
        raise DataError(f"Cannot read {label}: it is an encrypted Parquet file. Export it without encryption.")
    if last_word != b"PAR1":
        raise DataError(_damaged(label))


class _ParquetPart(ArrowPart, StreamingPart):
    def __init__(self, label: str, content: str | bytes) -> None:
        self.label = label
        self._content = content
        self._metadata = None
        with self._opened() as file:
            self._metadata = file.metadata
            self._rows = int(file.metadata.num_rows)
            leaves = [file.schema.column(position) for position in range(len(file.schema))]
            self._int96 = {leaf.path for leaf in leaves if leaf.physical_type == "INT96"}
            opaque = {leaf.path for leaf in leaves if _OPAQUE.match(str(leaf.logical_type))}
            super().__init__(label, file.schema_arrow)
        # Their bytes must not pass for categories.
        self.schema |= dict.fromkeys(opaque & set(self.schema), pl.Object())

    @contextmanager
    def _opened(self, int96_unit: str = "ns") -> Iterator[Any]:
        import pyarrow as pa
        import pyarrow.parquet as pq

        content = self._content
        with failing_as(_damaged(self.label)):
            try:
                with pa.OSFile(content) if isinstance(content, str) else pa.BufferReader(content) as source:
                    yield pq.ParquetFile(
                        source,
                        metadata=self._metadata,
                        buffer_size=_BUFFER_BYTES,
                        pre_buffer=False,
                        coerce_int96_timestamp_unit=int96_unit,
                        page_checksum_verification=True,
                    )
            except MemoryError:
                raise
            except (pa.ArrowException, OSError) as error:
                raise self._explained(error) from None

    def _explained(self, error: Exception) -> DataError:
        """pyarrow has no classes for these failures, and its own text may quote the data."""
        if "more than 64 bits" in str(error):
            return _WideIntegersError(_damaged(self.label))
        if "checksum" in str(error):
            return DataError(
                f"Cannot read {self.label}: a page of it does not match its checksum, so it was damaged after it was "
                "written. Copy or export it again."
            )
        if isinstance(error, NotImplementedError) or _UNSUPPORTED.search(str(error)):
            return DataError(
                f"Cannot read {self.label}: it uses a feature of Parquet that the installed pyarrow lacks. "
                "Upgrade pyarrow, or export only plain columns of numbers, dates and text."
            )
        return DataError(_damaged(self.label))

    def count_rows(self) -> int:
        return self._rows

    def stored_type(self, column: str) -> pl.DataType:
        """Spark's times have nanoseconds, but that unit reaches only from 1677 to 2262."""
        if column in self._int96:
            self._int96.remove(column)
            if not all(map(fits_nanoseconds, self._chunks(column, "us"))):
                self.schema[column] = pl.Datetime("us")
        return self.schema[column]

    def _column(self, name: str) -> pl.Series:
        chunks = list(self._stream_column(name))
        return pl.concat(chunks, rechunk=False) if chunks else pl.Series(name, dtype=self.schema[name])

    def stream(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        # pyarrow may cut columns at different rows, so each batch takes only what all of them have reached.
        streams = [self._stream_column(name) for name in columns]
        pending = [next(stream, None) for stream in streams]
        while chunks := [chunk for chunk in pending if chunk is not None]:
            height = min(map(len, chunks))
            yield pl.DataFrame([chunk.head(height) for chunk in chunks])
            pending = [
                chunk.slice(height) if len(chunk) > height else next(stream, None)
                for chunk, stream in zip(chunks, streams, strict=True)
            ]

    def _stream_column(self, name: str) -> Iterator[pl.Series]:
        self._require_usable(name)
        return self._chunks(name, "us" if self.stored_type(name) == pl.Datetime("us") else "ns")

    def _chunks(self, name: str, int96_unit: str) -> Iterator[pl.Series]:
        rows = 0
        with self._opened(int96_unit) as file:
            for batch in file.iter_batches(_BATCH_ROWS, columns=[name], use_threads=False):
                chunk = batch.column(name)
                chunk.validate(full=True)
                rows += len(chunk)
                if rows > self._rows:
                    break
                yield self._converted(name, chunk)
        if rows != self._rows:
            raise DataError(_damaged(self.label))


class _PolarsPart(Part):
    def __init__(self, label: str, content: str | bytes) -> None:
        with failing_as(_damaged(label)):
            source = content if isinstance(content, str) else io.BytesIO(content)
            self._query = pl.scan_parquet(source, glob=False, hive_partitioning=False)
            self._rows = int(self._query.select(pl.len()).collect().item())
            super().__init__(label, dict(self._query.collect_schema()))

    def load(self, columns: Sequence[str]) -> pl.DataFrame:
        # By position: polars reads the names '*' and '^...$' as patterns.
        positions = [list(self.schema).index(name) for name in columns]
        with failing_as(_damaged(self.label)):
            return self._query.select(pl.nth(positions)).collect()

    def count_rows(self) -> int:
        return self._rows

"""Stata and SAS files, through pyreadstat."""

import re
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import polars as pl

from polyads_cli.data.files.inputs import File, failing_as
from polyads_cli.data.files.part import Part
from polyads_cli.errors import DataError, missing_extra

_STORED_AS = {"string": pl.String(), "float": pl.Float32(), "double": pl.Float64()}


class StatisticalPart(Part):
    """A .dta or .sas7bdat file. A labelled value is read as its number."""

    def __init__(self, file: File, program: str, encoding: str | None) -> None:
        try:
            import pyreadstat
        except ImportError:
            raise missing_extra("stat", f"Reading a {program} file") from None
        self._reader = pyreadstat.read_dta if program == "Stata" else pyreadstat.read_sas7bdat
        self._content = file.seekable()
        self._encoding: str | None = None
        self._failure = (
            f"Cannot read {file.label} as a {program} file. If it is whole and not encrypted, "
            "name its code page, as in --encoding cp1252, or export it as CSV."
        )
        self._loaded: dict[str, pl.Series] = {}
        about = self._describe(encoding)
        # Stata is Unicode from format 118 on. SAS states its encoding.
        is_unicode = about.file_encoding == "UTF-8" or re.search(rb"<release>1(1[89]|2)", file.head(64))
        if encoding and not is_unicode:
            self._encoding = encoding
            about = self._read(metadataonly=True)[1]
        self._rows = about.number_rows
        stored = about.readstat_variable_types
        super().__init__(file.label, {name: _STORED_AS.get(stored[name], pl.Int64()) for name in about.column_names})
        self.untyped = set(self.schema)

    def _describe(self, fallback: str | None) -> Any:
        try:
            return self._read(metadataonly=True)[1]
        except DataError:
            self._encoding = fallback
            return self._read(metadataonly=True)[1]

    def _read(self, **options: Any) -> Any:
        options |= {"output_format": "dict", "encoding": self._encoding}
        with failing_as(self._failure), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if isinstance(self._content, str):
                return self._reader(self._content, **options)
            with tempfile.TemporaryDirectory(prefix="polyads-") as folder:
                copy = Path(folder, "input")
                copy.write_bytes(self._content)
                return self._reader(str(copy), **options)

    def load(self, columns: Sequence[str]) -> pl.DataFrame:
        if needed := [name for name in columns if name not in self._loaded]:
            values = self._read(usecols=needed)[0]
            with failing_as(self._failure):
                self._loaded |= {name: self._series(name, values.pop(name)) for name in needed}
        return pl.DataFrame([self._loaded[name] for name in columns])

    def _series(self, name: str, values: Any) -> pl.Series:
        stored = self.schema[name]
        listed = values.tolist() if hasattr(values, "tolist") else values
        column = pl.Series(name, [value if value == value else None for value in listed], strict=False)
        if column.dtype.is_temporal():
            return column
        column = column.cast(stored)
        if stored == pl.String:
            return column.str.strip_chars().replace("", None)
        # SAS stores every number as a double, and Stata stores new variables as floats.
        whole = stored.is_float() and ((column == column.floor()) & (column.abs() < 2.0**53)).all()
        return column.cast(pl.Int64) if whole and (stored == pl.Float64 or (column.abs() <= 2**24).all()) else column

    def count_rows(self) -> int:
        return int(self._rows) if self._rows else self.load(list(self.schema)[:1]).height

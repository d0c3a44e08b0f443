"""Stata, SAS and SPSS files, through pyreadstat.

What the display formats of Stata, SAS and SPSS, and the periods of pandas, say that a number stands for.
"""

import codecs
import re
import tempfile
import unicodedata
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any, Literal

import polars as pl

from polyads_cli.errors import DataError, missing_extra
from polyads_cli.formula.value_labels import ValueLabels
from polyads_cli.formula.values import DAY, SECOND, Calendar, days_from_1970
from polyads_cli.readers.inputs import File, failing_as
from polyads_cli.readers.part import Part

_1960 = days_from_1970(date(1960, 1, 1))
_DAYS = Calendar("day", 1, _1960)
_SECONDS = Calendar("microsecond", SECOND, _1960 * DAY)
_SPSS_SECONDS = Calendar("microsecond", SECOND, days_from_1970(date(1582, 10, 14)) * DAY)
_STATA = {
    "c": Calendar("microsecond", 1000, _1960 * DAY),
    "C": Calendar("microsecond", 1000, _1960 * DAY, counts_leap_seconds=True),
    "d": _DAYS,
    "w": Calendar("week", 1, -10 * 52),
    "m": Calendar("month", 1, -10 * 12),
    "q": Calendar("month", 3, -10 * 12),
    "h": Calendar("month", 6, -10 * 12),
    "y": Calendar("month", 12, -1970 * 12),
}
_STATA_PLAIN = ("%tc", "%tC", "%td", "%d", "%tdD_m_Y", "%tdCCYY-NN-DD")
_STATA_CLOCKS = ("%tcHH:MM:SS", "%tcHH:MM")

_SAS_PLAIN_DAYS = "WEEKDAT[EX]|(MMDDYY|DDMMYY)[BCDNPS]?|YYMMDD[BDNPS]?|DATE|(IS|[EB])8601DA"
_SAS_PLAIN_SECONDS = "DATETIME|(IS|[EB])8601DT|DATEAMPM|MDYAMPM|B8601DN|DTDATE"
_SAS_CLOCKS = "TIME|HHMM|TOD|TIMEAMPM|(IS|[EB])8601TM"
# In the names of the national formats, three letters give the language: EURDFDD, DEUDFMY, FRADFWKX.
_SAS_DAYS = (
    "YYMMDDC|(MMYY|YYMM|YYQR?|YYWEEK[UVW])[BCDNPS]?|YYQZ|MONYY|YYMON|YEAR|QTRR?|MONTH|MONNAME|DAY|DOWNAME|WEEKDAY|"
    "WEEK[UVW]|WORDDAT[EX]|JULIAN|JULDAY|PDJUL[GI]|NENGO|MINGUO|HDATE|HEBDATE|NLDATE[A-Z]*|ND8601DA|"
    "[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)"
)
_SAS_SECONDS = "DT(MONYY|WKDATX|YEAR|YYQC)|NLDATM[A-Z]*|(IS|ND|[EB])8601(D[NTXZ]|LX)|[A-Z]{3}DFDT"


@dataclass(frozen=True)
class DateFormat:
    """How a column is read: as dates, as times of day, or as numbers that become dates where they meet one.

    Which of these a format gets is fixed for good, since it decides what the column's terms are called.
    """

    calendar: Calendar
    read_as: Literal["dates", "clock", "numbers"]


def stata_format(display: str) -> DateFormat | None:
    match = re.match(r"%-?(?:t([cCdwmqhy])|d)", display)
    if not match:
        return None
    calendar = _STATA[match[1] or "d"]
    if display in _STATA_CLOCKS:
        return DateFormat(calendar, "clock")
    return DateFormat(calendar, "dates" if display in _STATA_PLAIN else "numbers")


def sas_format(display: str) -> DateFormat | None:
    return _by_name(
        display,
        (_SAS_PLAIN_DAYS, DateFormat(_DAYS, "dates")),
        (_SAS_PLAIN_SECONDS, DateFormat(_SECONDS, "dates")),
        (_SAS_CLOCKS, DateFormat(_SECONDS, "clock")),
        (_SAS_DAYS, DateFormat(_DAYS, "numbers")),
        (_SAS_SECONDS, DateFormat(_SECONDS, "numbers")),
    )


def spss_format(display: str) -> DateFormat | None:
    return _by_name(
        display,
        ("[AEJS]?DATE|MOYR|QYR|WKYR|DATETIME|YMDHMS", DateFormat(_SPSS_SECONDS, "dates")),
        ("TIME", DateFormat(_SECONDS, "clock")),
    )


def _by_name(display: str, *formats: tuple[str, DateFormat]) -> DateFormat | None:
    """The format whose pattern fits a name such as MONYY7. without its width."""
    name = re.sub(r"[0-9]*(\.[0-9]*)?$", "", display.strip().upper())
    return next((found for pattern, found in formats if re.fullmatch(pattern, name)), None)


_STORED_AS = {"string": pl.String(), "float": pl.Float32(), "double": pl.Float64()}
_PROGRAMS = {
    "Stata": ("read_dta", stata_format),
    "SAS": ("read_sas7bdat", sas_format),
    "SPSS": ("read_sav", spss_format),
}
_BYTE_FOR_BYTE = "ISO-8859-1"


class StatisticalPart(Part):
    """A .dta, .sas7bdat or .sav file. A labelled value is read as its number."""

    def __init__(self, file: File, program: str, encoding: str | None) -> None:
        try:
            import pyreadstat
        except ImportError:
            raise missing_extra("stat", f"Reading a {program} file") from None
        reader, format_of = _PROGRAMS[program]
        self._reader = getattr(pyreadstat, reader)
        self._content = file.seekable()
        self._code_page: str | None = None
        self._failure = (
            f"Cannot read {file.label} as a {program} file. If it is whole and not encrypted, "
            "name its code page, as in --encoding cp1252, or export it as CSV."
        )
        self._loaded: dict[str, pl.Series] = {}
        about = self._describe(encoding)
        # Stata is Unicode from format 118 on. SAS and SPSS state their encoding.
        is_unicode = about.file_encoding == "UTF-8" or re.search(rb"<release>1(1[89]|2)", file.head(64))
        if encoding and not is_unicode:
            self._code_page = encoding
            about = self._read(metadataonly=True)[1]
        self._rows = about.number_rows
        with failing_as(self._failure):
            self._keys = {self._decoded(key): key for key in about.column_names}
        self._stored = {name: about.readstat_variable_types[key] for name, key in self._keys.items()}
        super().__init__(file.label, {name: _STORED_AS.get(kind, pl.Int64()) for name, kind in self._stored.items()})
        self.untyped = set(self.schema)
        self._formats: dict[str, DateFormat] = {}
        for name, key in self._keys.items():
            if self._stored[name] != "string":
                shown = format_of(about.original_variable_types.get(key) or "")
                self._note_coding(name, shown, about.variable_value_labels.get(key, {}))

    def _note_coding(self, name: str, shown: DateFormat | None, labels: dict[Any, str]) -> None:
        if shown and shown.read_as == "numbers":
            self.codings[name] = shown.calendar
        elif shown:
            self._formats[name], self.schema[name] = shown, shown.calendar.dtype
        elif texts := {number: text for number, text in labels.items() if isinstance(number, int | float)}:
            # A label may be cut in the middle of a letter.
            decoded = {number: self._decoded(text, "replace").strip() for number, text in texts.items()}
            self.codings[name] = ValueLabels({n: unicodedata.normalize("NFC", text) for n, text in decoded.items()})

    def _describe(self, fallback: str | None) -> Any:
        try:
            return self._read(metadataonly=True)[1]
        except DataError:
            self._code_page = fallback
            return self._read(metadataonly=True)[1]

    def _read(self, **options: Any) -> Any:
        # The reader knows code pages by the names of iconv, which differ from Python's. So Python decodes the bytes.
        encoding = _BYTE_FOR_BYTE if self._code_page else None
        options |= {"output_format": "dict", "encoding": encoding, "disable_datetime_conversion": True}
        with failing_as(self._failure), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if isinstance(self._content, str):
                return self._reader(self._content, **options)
            with tempfile.TemporaryDirectory(prefix="polyads-") as folder:
                copy = Path(folder, "input")
                copy.write_bytes(self._content)
                return self._reader(str(copy), **options)

    def _decoded(self, text: str, errors: str = "strict") -> str:
        if not self._code_page:
            return text
        # Not final, which drops the half of a letter that a fixed width has cut.
        return codecs.getincrementaldecoder(self._code_page)(errors).decode(text.encode(_BYTE_FOR_BYTE))

    def load(self, columns: Sequence[str]) -> pl.DataFrame:
        if needed := [name for name in columns if name not in self._loaded]:
            values = self._read(usecols=[self._keys[name] for name in needed])[0]
            with failing_as(self._failure):
                self._loaded |= {name: self._series(name, values.pop(self._keys[name])) for name in needed}
        return pl.DataFrame([self._loaded[name] for name in columns])

    def _series(self, name: str, values: Any) -> pl.Series:
        stored = _STORED_AS.get(self._stored[name], pl.Int64())
        listed = values.tolist() if hasattr(values, "tolist") else values
        column = pl.Series(name, [value if value == value else None for value in listed], strict=False).cast(stored)
        if stored == pl.String:
            if self._code_page:
                column = column.replace({text: self._decoded(text) for text in column.unique().drop_nulls()})
            return column.str.strip_chars().replace("", None)
        if name in self._formats:
            return _as_shown(column, self._formats[name])
        # SAS stores every number as a double, and Stata stores new variables as floats.
        whole = stored.is_float() and ((column == column.floor()) & (column.abs() < 2.0**53)).all()
        return column.cast(pl.Int64) if whole and (stored == pl.Float64 or (column.abs() <= 2**24).all()) else column

    def count_rows(self) -> int:
        return int(self._rows) if self._rows and self._rows > 0 else self.load(list(self.schema)[:1]).height


def _as_shown(numbers: pl.Series, shown: DateFormat) -> pl.Series:
    dates = shown.calendar.dates(numbers)
    # The clock alone would merge the times of different days.
    if shown.read_as == "clock" and (dates.to_physical() // DAY).drop_nulls().n_unique() <= 1:
        return dates.dt.time()
    return dates

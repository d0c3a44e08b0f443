"""Stata, SAS and SPSS files, through pyreadstat, and what their display formats say that a number stands for."""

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
from polyads_cli.readers.cells import durations_notice
from polyads_cli.readers.code_pages import STATA_13, states_encoding, with_unicode_strls
from polyads_cli.readers.inputs import File, failing_as
from polyads_cli.readers.part import Part

_STORED_AS = {"string": pl.String(), "float": pl.Float32(), "double": pl.Float64()}
_BYTE_FOR_BYTE = "ISO-8859-1"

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
_SAS_CLOCKS = "TOD|TIMEAMPM"
_SAS_TIMES = "TIME|HHMM|(IS|[EB])8601TM"
_SAS_DURATIONS = "MMSS|HOUR"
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

    A "time" is a time of day if all its values lie within one, and else a duration, which stays in seconds.
    Which of these a format gets is fixed for good, since it decides what the column's terms are called.
    """

    calendar: Calendar
    read_as: Literal["dates", "clock", "time", "duration", "numbers"]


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
        (_SAS_TIMES, DateFormat(_SECONDS, "time")),
        (_SAS_DURATIONS, DateFormat(_SECONDS, "duration")),
        (_SAS_DAYS, DateFormat(_DAYS, "numbers")),
        (_SAS_SECONDS, DateFormat(_SECONDS, "numbers")),
    )


def spss_format(display: str) -> DateFormat | None:
    return _by_name(
        display,
        ("[AEJS]?DATE|MOYR|QYR|WKYR|DATETIME|YMDHMS", DateFormat(_SPSS_SECONDS, "dates")),
        ("TIME", DateFormat(_SECONDS, "time")),
        ("[DM]TIME", DateFormat(_SECONDS, "duration")),
    )


def _by_name(display: str, *formats: tuple[str, DateFormat]) -> DateFormat | None:
    """The format whose pattern fits a name such as MONYY7. without its width."""
    name = re.sub(r"[0-9]*(\.[0-9]*)?$", "", display.strip().upper())
    return next((found for pattern, found in formats if re.fullmatch(pattern, name)), None)


_PROGRAMS = {
    "Stata": ("read_dta", stata_format),
    "SAS": ("read_sas7bdat", sas_format),
    "SPSS": ("read_sav", spss_format),
}


class StatisticalPart(Part):
    """A .dta, .sas7bdat or .sav file. A labelled value is read as its code."""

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
        self._strls: set[str] = set()
        if program == "Stata" and file.head(64).startswith(STATA_13):
            with failing_as(self._failure):
                self._content, self._strls = with_unicode_strls(self._content, encoding or "cp1252")
        if encoding and not states_encoding(file, program):
            self._code_page = encoding
        about = self._describe(encoding)
        self._rows = about.number_rows
        with failing_as(self._failure):
            self._keys = {self._decoded(key): key for key in about.column_names}
        self._stored = {name: about.readstat_variable_types[key] for name, key in self._keys.items()}
        super().__init__(file.label, {name: _STORED_AS.get(kind, pl.Int64()) for name, kind in self._stored.items()})
        self.untyped = set(self.schema)
        self._formats: dict[str, DateFormat] = {}
        for name, key in self._keys.items():
            labels = about.variable_value_labels.get(key, {})
            shown = format_of(about.original_variable_types.get(key) or "")
            if self._stored[name] == "string":
                self._note_labels(name, {self._label_text(str(code)): text for code, text in labels.items()})
            elif shown:
                self._note_format(name, shown)
            else:  # Stata's labels of .a to .z have text for a code.
                self._note_labels(name, {code: text for code, text in labels.items() if not isinstance(code, str)})

    def _note_format(self, name: str, shown: DateFormat) -> None:
        if shown.read_as == "numbers":
            self.codings[name] = shown.calendar
            return
        self._formats[name] = shown
        if shown.read_as in ("dates", "clock"):
            self.schema[name] = shown.calendar.dtype

    def _note_labels(self, name: str, labels: dict[Any, str]) -> None:
        if labels:
            self.codings[name] = ValueLabels({code: self._label_text(text) for code, text in labels.items()})

    def _label_text(self, text: str) -> str:
        # A label may be cut in the middle of a letter.
        return unicodedata.normalize("NFC", self._decoded(text, "replace").strip())

    def _describe(self, fallback: str | None) -> Any:
        """The file's description. If the code page that it states cannot be used, the user's is."""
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
        needed = [name for name in columns if name not in self._loaded]
        if needed:
            values = self._read(usecols=[self._keys[name] for name in needed])[0]
            with failing_as(self._failure):
                self._loaded |= {name: self._series(name, values.pop(self._keys[name])) for name in needed}
        return pl.DataFrame([self._loaded[name] for name in columns])

    def _series(self, name: str, values: Any) -> pl.Series:
        stored = _STORED_AS.get(self._stored[name], pl.Int64())
        listed = values.tolist() if hasattr(values, "tolist") else values
        column = pl.Series(name, [value if value == value else None for value in listed], strict=False).cast(stored)
        if stored == pl.String:
            if self._code_page and self._keys[name] not in self._strls:
                column = column.replace({text: self._decoded(text) for text in column.unique().drop_nulls()})
            return column.str.strip_chars().replace("", None)
        shown = self._formats.get(name)
        if shown and not _is_duration(column, shown):
            return _as_shown(column, shown)
        if shown:
            self.notices.append(durations_notice(f"column '{name}' of {self.label}"))
        return _whole_if_exact(column)

    def count_rows(self) -> int:
        if self._rows and self._rows > 0:
            return int(self._rows)
        return self.load(list(self.schema)[:1]).height


def _whole_if_exact(numbers: pl.Series) -> pl.Series:
    """SAS stores every number as a double, and Stata stores new variables as floats."""
    if not numbers.dtype.is_float():
        return numbers
    is_exact = numbers.abs() < 2.0**53 if numbers.dtype == pl.Float64 else numbers.abs() <= 2.0**24
    return numbers.cast(pl.Int64) if (is_exact & (numbers == numbers.floor())).all() else numbers


def _is_duration(seconds: pl.Series, shown: DateFormat) -> bool:
    if shown.read_as == "time":
        return not seconds.is_between(0, DAY // SECOND, closed="left").all()
    return shown.read_as == "duration"


def _as_shown(numbers: pl.Series, shown: DateFormat) -> pl.Series:
    dates = shown.calendar.dates(numbers)
    # The clock alone would merge the times of different days.
    if shown.read_as != "dates" and (dates.to_physical() // DAY).drop_nulls().n_unique() <= 1:
        return dates.dt.time()
    return dates

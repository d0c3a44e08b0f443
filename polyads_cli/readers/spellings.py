"""Numbers, durations and dates as people write them."""

import re
import string

import polars as pl

from polyads_cli.errors import DataError

# In lower case. A dash is not here: tables use it for zero as often as for unknown.
MISSING = (
    *("", ".", "na", "n/a", "n.a.", "nan", "null", "none", "<na>", "nat", "\\n"),
    *("#n/a", "#na", "#nv", "#n/d", "#null!"),
    *(f".{letter}" for letter in string.ascii_lowercase + "_"),
)

_GAPS = " \u00a0\u202f\u2009'’"
_CURRENCY = "[$€£¥]"


def _pattern(decimal: str, thousands: str) -> str:
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{thousands}{_GAPS}][0-9]{{3}})+"
    if thousands == ",":
        grouped += "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"  # lakhs and crores
    digits = rf"(?:[0-9]+|{grouped})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return rf"^[-+−]?(?:(?:{digits})(?:[eE][-+−]?[0-9]+)?|(?i:inf|infinity))$"


_PATTERNS = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}

# The flags of Eurostat, the OECD, the ONS and Statistics Canada. The letters k, m, t and bn are left out, since they
# would scale the number.
_LETTERS = "(?:[acdefinprsuvxz]|b[cdefiprsuvxz])[bcdefinprsuvxz]{0,3}|b|[EFPR]"
_FLAG = rf"(?:\s+(?:{_LETTERS})|\s*[(\[][A-Za-z]{{1,2}}[)\]]|[eprE]|\s*[*†‡ᵉᵖʳ]{{1,3}})"
_CONFIDENTIALITY = r"\s*[a-z]{0,4}@[A-Z]"
_FLAGGED = rf"^([-+−]?[0-9][0-9.,{_GAPS}]*?(?:[eE][-+]?[0-9]+)?)(?:{_FLAG}|{_CONFIDENTIALITY})$"
_FLAGGED_MARKER = rf"^(:|\.\.\.?)(?:\s*[a-z]{{1,4}}|{_CONFIDENTIALITY})$"

_CLOCK = r"(?P<hours>[0-9]+):(?P<minutes>[0-5][0-9])(?::(?P<seconds>[0-5][0-9](?:\.[0-9]+)?))?"
_DURATIONS = (
    rf"^(?P<days>-?[0-9]+) days?,?(?: \+?{_CLOCK})?$",  # pandas, Python and PostgreSQL: only the days have a sign
    rf"^(?P<minus>-)?{_CLOCK}$",
    r"^(?P<minus>-)?P(?:(?P<days>[0-9]+)D)?T(?:(?P<hours>[0-9]+)H)?(?:(?P<minutes>[0-9]+)M)?"
    r"(?:(?P<seconds>[0-9]+(?:\.[0-9]+)?)S)?$",  # ISO 8601
)
_SECONDS_IN = {"days": 86_400, "hours": 3600, "minutes": 60, "seconds": 1}
_TIME_OF_DAY = r"^(?:(?:[01]?[0-9]|2[0-3]):[0-5][0-9](?::[0-5][0-9](?:\.[0-9]+)?)?|24:00(?::00)?)$"

_MONTHS = ("january february march april may june july august september october november december").split()  # noqa: SIM905
_MONTH_NUMBERS = {"sept": "9"} | {
    spelling: str(number) for number, name in enumerate(_MONTHS, 1) for spelling in (name, name[:3])
}

_DAY = "(?P<day>[0-9]{1,2})"
_MONTH = "(?P<month>[0-9]{1,2})"
_NAME = r"(?P<month>[a-z]{3,9})\.?"
_YEAR = "(?P<year>[0-9]{4})"
_ANY_YEAR = "(?P<year>[0-9]{4}|[0-9]{2})"
_WEEKDAY = "(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_TIME = (
    r"(?:(?:t|:|,? +)(?P<hour>[0-9]{1,2}):(?P<minute>[0-9]{2})(?::(?P<second>[0-9]{2}(?:[.,][0-9]+)?))?"
    r" ?(?P<half>am|pm)? ?(?:z|utc|[-+][0-9]{2}(?::?[0-9]{2})?)?)?"
)
# Each spelling, with the order of its fields and whether it is tried when no order is asked for.
_SPELLINGS = (
    (f"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}", "ymd", True),
    (f"{_YEAR}[- ]{_NAME}[- ]{_DAY}", "ymd", True),
    (f"{_DAY}[-/]{_MONTH}[-/]{_ANY_YEAR}", "dmy", True),
    (f"{_MONTH}[-/]{_DAY}[-/]{_ANY_YEAR}", "mdy", True),
    (rf"{_DAY}\. ?{_MONTH}\. ?{_YEAR}", "dmy", True),
    (rf"(?P<day>[0-9]{{2}})\.(?P<month>[0-9]{{2}})\.{_ANY_YEAR}", "dmy", True),
    (rf"{_MONTH}\.{_DAY}\.{_ANY_YEAR}", "mdy", False),
    (f"(?P<year>[0-9]{{2}})-{_MONTH}-{_DAY}", "ymd", True),
    (f"(?P<year>[0-9]{{2}})[/.]{_MONTH}[/.]{_DAY}", "ymd", False),
    (f"{_WEEKDAY}{_DAY}(?:st|nd|rd|th|[.])?[-/ ]?{_NAME},?[-/ ]?{_ANY_YEAR}", "dmy", True),
    (f"{_WEEKDAY}{_NAME}[-/ ]{_DAY}(?:st|nd|rd|th)?,?[-/ ]{_ANY_YEAR}", "mdy", True),
)


def fits(cells: pl.Series, mark: str) -> pl.Series:
    """Which cells are numbers when the decimal mark is a 'point' or a 'comma'."""
    return cells.str.contains(_PATTERNS[mark])


def shown_marks(cells: list[str]) -> set[str]:
    """The decimal marks that a sample of one column rules in, as the only way to read it."""
    filled = [cell for cell in cells if cell.lower() not in MISSING]
    marks = {mark for mark, pattern in _PATTERNS.items() if all(re.match(pattern, cell) for cell in filled)}
    return marks if len(marks) == 1 else set()


def undecorated(cells: pl.Series) -> pl.Series:
    """The cells without a currency sign that they share, and with accountants' negatives as plain ones."""
    negatives = cells.filter(cells.str.ends_with(")") | cells.str.ends_with("-"))
    # On their own, (1) and 5- are a footnote and an open class.
    if negatives.str.contains(r"[0-9][.,][0-9]|\(.?[0-9]{2}").any():
        cells = cells.str.replace(r"^\((.*[0-9].*)\)$|^(.*[0-9])-$", "-${1}${2}")
    if cells.str.extract(f"({_CURRENCY})").drop_nulls().n_unique() != 1:
        return cells
    return cells.str.replace(rf"^([-+−]?){_CURRENCY}\s*|\s*{_CURRENCY}$", "${1}")


def without_flags(cells: pl.Series) -> pl.Series:
    """The cells without the flags of a statistical agency: 29 for '29 e', and ':' for ': c'."""
    return cells.str.replace(_FLAGGED, "${1}").str.replace(_FLAGGED_MARKER, "${1}")


def has_flag(cells: pl.Series) -> pl.Series:
    """Which cells are a number and a flag."""
    return cells.str.contains(_FLAGGED)


def has_leading_zeros(cells: pl.Series) -> bool:
    return bool(cells.filter(cells.str.starts_with("0")).str.contains("^0[0-9]+$").any())


def as_integers(cells: pl.Series) -> pl.Series | None:
    """The cells as 64-bit integers, if that is how they are all written."""
    for dtype in (pl.Int64, pl.UInt64):
        if cells.head(100).cast(dtype, strict=False).null_count() == cells.head(100).null_count():
            integers = cells.cast(dtype, strict=False)
            if integers.null_count() == cells.null_count():
                return integers
    return None


def as_floats(cells: pl.Series) -> pl.Series | None:
    """The cells as floats, if they are all written as programs write numbers."""
    floats = cells.cast(pl.Float64, strict=False)
    return floats if floats.null_count() == cells.null_count() and not floats.is_nan().any() else None


def _plain_spelling(cells: pl.Series, mark: str) -> pl.Series:
    """Cells that fit `mark`, with a decimal point and no thousands separators."""
    thousands = "," if mark == "point" else "."
    if not cells.str.contains(f"[{thousands},−{_GAPS}]").any():
        return cells
    bare = cells.str.replace_all(f"[{thousands}{_GAPS}]", "")
    return bare.str.replace(",", ".", literal=True).str.replace_all("−", "-", literal=True)


def to_numbers(cells: pl.Series, mark: str) -> pl.Series:
    """Cells that fit `mark`, as integers if they are all whole (3.0 is) and else as floats."""
    plain = _plain_spelling(cells, mark)
    return whole_if_possible(plain.cast(pl.Float64, strict=False), plain)


def whole_if_possible(floats: pl.Series, plain: pl.Series) -> pl.Series:
    """Integers if the floats are all whole, taken from their `plain` text so that long ones stay exact."""
    if not ((floats == floats.floor()) & floats.is_finite()).all():
        return floats
    integers = as_integers(plain.str.replace(r"\.0*$", ""))
    if integers is not None:
        return integers
    return floats.cast(pl.Int64) if (floats.abs() < 2.0**53).all() else floats


def are_times_of_day(cells: pl.Series) -> bool:
    return bool(cells.str.contains(_TIME_OF_DAY).all())


def as_seconds(cells: pl.Series) -> pl.Series | None:
    """The cells as seconds, if they are all durations, and not all of them could be times of day."""
    first = cells.drop_nulls().head(1).to_list()
    if not first or not any(re.match(pattern, first[0]) for pattern in _DURATIONS) or are_times_of_day(cells):
        return None
    seconds = pl.repeat(None, len(cells), dtype=pl.Float64, eager=True)
    for pattern in _DURATIONS:
        fields = cells.str.extract_groups(pattern).struct.unnest()
        units = [unit for unit in _SECONDS_IN if unit in fields.columns]
        total = pl.sum_horizontal(pl.col(unit).cast(pl.Float64) * _SECONDS_IN[unit] for unit in units)
        if "minus" in fields.columns:
            total = pl.when(pl.col("minus").is_null()).then(total).otherwise(-total)
        matches = pl.any_horizontal(pl.col(units).is_not_null())
        seconds = seconds.fill_null(fields.select(pl.when(matches).then(total)).to_series())
    return seconds if seconds.null_count() == cells.null_count() else None


def date_readings(cells: pl.Series, order: str | None = None) -> list[pl.Series]:
    """The different ways to read all the cells as dates. Only those in `order` are kept, if there are any."""
    first = cells.drop_nulls().head(1).to_list()
    readings: list[tuple[str, pl.Series]] = []
    for spelling, its_order, by_default in _SPELLINGS:
        pattern = f"^{spelling}{_TIME}$"
        if first and (by_default or its_order == order) and re.match(pattern, first[0].lower()):
            dates = _read_dates(cells, pattern)
            if dates is not None:
                readings.append((its_order, dates))
    kept = [dates for its_order, dates in readings if its_order == order] or [dates for _, dates in readings]
    return [dates for index, dates in enumerate(kept) if not any(dates.equals(other) for other in kept[:index])]


def as_dates(cells: pl.Series, order: str | None, what: str) -> pl.Series | None:
    """The cells as dates, or None if they are not all dates."""
    readings = date_readings(cells, order)
    if len(readings) > 1:
        raise DataError(
            f"The dates in {what} can be read in more than one order of day, month and year. "
            "Say which with --date-order dmy, mdy or ymd.",
            values=cells.drop_nulls()[0],
        )
    return readings[0] if readings else None


def looks_like_date(cells: pl.Series) -> pl.Series:
    """Which cells have the shape of a date with a full year, valid or not."""
    return cells.str.contains(r"^(?:[0-9]{4}[-/.][0-9]{1,2}[-/.][0-9]{1,2}|[0-9]{1,2}[-/.][0-9]{1,2}[-/.][0-9]{4})\b")


def _read_dates(cells: pl.Series, pattern: str) -> pl.Series | None:
    distinct = cells.drop_nulls().unique()
    fields = distinct.str.to_lowercase().str.extract_groups(pattern).struct.unnest()
    if fields["year"].null_count():
        return None
    year = pl.col("year").cast(pl.Int32)
    # Two-digit years run from 1969 to 2068, as in POSIX.
    century = pl.when(pl.col("year").str.len_bytes() == 4).then(0).when(year < 69).then(2000).otherwise(1900)
    day = pl.concat_str([year + century, pl.col("month").replace(_MONTH_NUMBERS), "day"], separator="-")
    half = pl.col("half")
    hour = pl.col("hour").cast(pl.Int32).fill_null(0)
    hour = pl.when(half.is_null()).then(hour).otherwise(hour % 12 + 12 * (half == "pm").cast(pl.Int32))
    minute = pl.col("minute").cast(pl.Int32).fill_null(0)
    second = pl.col("second").str.replace(",", ".").cast(pl.Float64).fill_null(0)
    parsed = fields.select(
        day=day.str.to_date("%Y-%m-%d", strict=False),
        microseconds=(1e6 * (3600 * hour + 60 * minute + second)).round().cast(pl.Int64),
        on_the_clock=(hour < 24) & (minute < 60) & (second < 61),
    )
    if parsed["day"].null_count() or not parsed["on_the_clock"].all():
        return None
    dates = parsed["day"]
    if (parsed["microseconds"] != 0).any():
        dates = dates.cast(pl.Datetime("us")) + parsed["microseconds"].cast(pl.Duration("us"))
    return cells.replace_strict(distinct, dates, default=None, return_dtype=dates.dtype)

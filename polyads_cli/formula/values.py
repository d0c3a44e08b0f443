"""The kinds of value in a formula, and how one is read as another: text as a number, a number as a date."""

import math
import re
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from typing import Literal

import polars as pl

from polyads_cli.errors import UsageError
from polyads_cli.formula.syntax import Constant, Node, Text, Truth, Variable, spelling

Kind = Literal["integer", "real", "truth", "text", "date"]

_EPOCH = datetime(1970, 1, 1)
_INTEGER = r"^\s*\+?(-?[0-9]{1,38})\s*$"
_ISO_DATE = r"^([0-9]{4}-[0-9]{2})(-[0-9]{2}([T ][0-9:.]+)?)?$"
WITHIN_INT64 = (pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.UInt8, pl.UInt16, pl.UInt32)
SECOND = 10**6  # in microseconds
DAY = 86_400 * SECOND
_FARTHEST_YEARS = 200_000  # A number that stands for "never" stays within the dates of polars.
# The months that began just after a leap second.
_LEAPS = (
    *((year, 1) for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)),
    *((year, 7) for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)),
)


def days_from_1970(day: date) -> int:
    return (day - date(1970, 1, 1)).days


@dataclass(frozen=True)
class Calendar:
    """The number n stands for the period that starts `origin + step * n` units after the start of 1970.

    A year has 52 of the unit `week`, the last with the spare days. The unit `weekday` skips weekends.
    """

    unit: Literal["microsecond", "day", "weekday", "week", "month"]
    step: float = 1
    origin: int = 0
    counts_leap_seconds: bool = False

    @property
    def dtype(self) -> pl.DataType:
        return pl.Datetime("us") if self.unit == "microsecond" else pl.Date()

    def starts(self, numbers: pl.Expr) -> pl.Expr:
        """The first day or moment of each period."""
        numbers = numbers.cast(pl.Float64).fill_nan(None)
        per_year = {"microsecond": 365 * DAY, "day": 365, "weekday": 260, "week": 52, "month": 12}[self.unit]
        whole = (numbers * self.step).round() if self.unit == "microsecond" else numbers.floor() * self.step
        reach = float(_FARTHEST_YEARS * per_year)
        units = whole.clip(-reach, reach).cast(pl.Int64) + self.origin
        if self.unit == "month":
            return pl.date(1970 + units // 12, units % 12 + 1, 1)
        if self.unit == "week":
            units = pl.date(1970 + units // 52, 1, 1).to_physical() + 7 * (units % 52)
        if self.unit == "weekday":  # 1970 began on a Thursday.
            units = (units + 3) // 5 * 7 + (units + 3) % 5 - 3
        if self.counts_leap_seconds:
            midnights = (DAY * days_from_1970(date(*month, 1)) for month in sorted(_LEAPS))
            passed = (units >= midnight + SECOND * leaps for leaps, midnight in enumerate(midnights, 1))
            units = units - SECOND * pl.sum_horizontal(passed).cast(pl.Int64)
        return units.cast(self.dtype)

    def dates(self, numbers: pl.Series) -> pl.Series:
        return numbers.to_frame("n").select(self.starts(pl.col("n"))).to_series().alias(numbers.name)

    def of_level(self, level: str) -> str | None:
        """The period of a level as a term's name spells it."""
        number = number_in(level)
        return None if number is None else self.spelled(number)

    def spelled(self, number: float) -> str | None:
        """A period as people write it, if it is within the years 1 to 9999."""
        dates = self.dates(pl.Series([number]))
        if not dates.dt.year().is_between(1, 9999).all():
            return None
        start = dates.item()
        if self.unit == "month" and self.origin % 12 == 0 and self.step > 1:
            part = {3: "-Q", 6: "-H"}.get(int(self.step))
            return f"{start.year}{part}{(start.month - 1) // int(self.step) + 1}" if part else str(start.year)
        if isinstance(start, datetime) and start.time() == time():
            start = start.date()
        return str(start)[:7] if self.unit == "month" else str(start)


@dataclass(frozen=True)
class Dated(Variable):
    """A column of numbers, at a place in an expression where it stands for its dates."""

    calendar: Calendar


@dataclass(frozen=True, eq=False)
class Compiled:
    """An expression and what it holds.

    A truth is Boolean or, where NaN can reach it, Float64 with 0, 1 and NaN. `dtype` is the type of `expr`, except
    that a real remembers the precision it was stored in.
    """

    node: Node
    expr: pl.Expr
    kind: Kind
    dtype: pl.DataType
    constant: int | float | str | None = None

    @property
    def label(self) -> str:
        text = spelling(self.node)
        return text if isinstance(self.node, Text) else f"'{text}'"

    @property
    def may_be_nan(self) -> bool:
        return self.constant is None and self.dtype.is_float()


def real(node: Node, expr: pl.Expr) -> Compiled:
    return Compiled(node, expr, "real", pl.Float64())


def truth(node: Node, expr: pl.Expr, *undefined: pl.Expr) -> Compiled:
    """A truth value that is NaN where any of `undefined` holds, unless it is null."""
    if not undefined:
        return Compiled(node, expr, "truth", pl.Boolean())
    poison = pl.when(pl.any_horizontal(undefined)).then(math.nan).otherwise(0.0)
    return Compiled(node, expr.cast(pl.Float64) + poison, "truth", pl.Float64())


def of_column(node: Node, name: str, dtype: pl.DataType) -> Compiled:
    if name == "*" or (name.startswith("^") and name.endswith("$")):
        raise UsageError(f"The name '{name}' would be read as a pattern for several columns. Rename the column.")
    column = pl.col(name)
    if isinstance(node, Dated):
        return Compiled(node, node.calendar.starts(column), "date", node.calendar.dtype)
    if dtype == pl.Boolean:
        return truth(node, column)
    if dtype.is_integer():
        return Compiled(node, column, "integer", dtype)
    if dtype.is_float():
        return Compiled(node, column.cast(pl.Float64), "real", dtype)
    if isinstance(dtype, pl.Decimal) and dtype.scale == 0:
        return Compiled(node, column.cast(pl.String).cast(pl.Int128), "integer", pl.Int128())
    if dtype in (pl.Decimal, pl.Null):
        return real(node, column.cast(pl.Float64))
    if dtype in (pl.String, pl.Categorical, pl.Enum):
        return Compiled(node, column.cast(pl.String), "text", pl.String())
    if dtype == pl.Date:
        return Compiled(node, column, "date", pl.Date())
    if dtype == pl.Datetime:
        return Compiled(node, column.dt.replace_time_zone(None).dt.cast_time_unit("us"), "date", pl.Datetime("us"))
    if dtype == pl.Duration:
        return real(node, in_days(column.dt.total_microseconds()))
    raise UsageError(f"'{name}' has the type {dtype.base_type()}. A formula takes numbers, text, dates and booleans.")


def of_constant(node: Constant) -> Compiled:
    if isinstance(node, Text):
        return Compiled(node, pl.lit(node.value, pl.String), "text", pl.String(), node.value)
    if isinstance(node, Truth):
        return Compiled(node, pl.lit(node.value), "truth", pl.Boolean(), int(node.value))
    return of_number(node, node.value)


def of_number(node: Node, number: int | float) -> Compiled:
    if not (-(2**127) < number < 2**127 and number == int(number)):
        return Compiled(node, pl.lit(float(number), pl.Float64), "real", pl.Float64(), float(number))
    whole = int(number)
    if -(2**63) <= whole < 2**63:
        return Compiled(node, pl.lit(whole, pl.Int64), "integer", pl.Int64(), whole)
    return Compiled(node, pl.lit(str(whole)).cast(pl.Int128), "integer", pl.Int128(), whole)


def divisor(expr: pl.Expr) -> pl.Expr:
    """A number repeated on each row. Polars multiplies by the inverse of a lone one, so that 49 / 49 is not 1."""
    return pl.int_range(pl.len()).cast(pl.Float64) * 0.0 + expr


def in_days(microseconds: pl.Expr) -> pl.Expr:
    return microseconds.cast(pl.Float64) / divisor(pl.lit(float(DAY)))


def number_in(text: str) -> int | float | None:
    """The number that some text spells."""
    match = re.fullmatch(_INTEGER, text)
    if match:
        return int(match[1])
    try:
        number = float(text)
    except ValueError:
        return None
    return number if math.isfinite(number) and "_" not in text else None


def moment_in(text: str) -> float | None:
    """The microseconds since 1970 of an ISO date, month or date and time."""
    match = re.fullmatch(_ISO_DATE, text.strip())
    try:
        moment = datetime.fromisoformat(match[1] + (match[2] or "-01")) if match else None
    except ValueError:
        return None
    return None if moment is None else float((moment - _EPOCH) // timedelta(microseconds=1))


def or_nan(reading: pl.Expr, text: pl.Expr) -> pl.Expr:
    """NaN where text is present and could not be read."""
    return pl.coalesce(reading.cast(pl.Float64), pl.when(text.is_not_null()).then(math.nan))


def read_number(text: pl.Expr) -> pl.Expr:
    return text.str.strip_chars().cast(pl.Float64, strict=False)


def read_integer(text: pl.Expr) -> pl.Expr:
    return text.str.extract(_INTEGER).cast(pl.Int128, strict=False)


def read_date(text: pl.Expr) -> pl.Expr:
    """ISO text as a date and time, null where it is something else."""
    padded = (
        text.str.strip_chars()
        .str.replace(r"^([0-9]{4})([0-9]{2})([0-9]{2})$", "${1}-${2}-${3}")
        .str.replace(r"^(.{7})$", "${1}-01")
        .str.replace(r"^(.{10})$", "${1} 00:00")
        .str.replace(r"^(.{16})$", "${1}:00")
        .str.replace("T", " ")
        .str.extract(r"^([0-9]{4}-[0-9]{2}-[0-9]{2} [0-9:.]+)Z?$")
    )
    return padded.str.to_datetime("%Y-%m-%d %H:%M:%S%.f", time_unit="us", strict=False)


def microseconds(value: Compiled) -> pl.Expr:
    """A date, or text that spells one, as Float64 microseconds since 1970."""
    if isinstance(value.constant, str):
        return pl.lit(required_moment(value), pl.Float64)
    if value.kind == "text":
        return or_nan(read_date(value.expr).to_physical(), value.expr)
    physical = value.expr.to_physical().cast(pl.Float64)
    return physical * float(DAY) if value.dtype == pl.Date else physical


def required_moment(value: Compiled) -> float:
    moment = moment_in(value.constant) if isinstance(value.constant, str) else None
    if moment is None:
        raise UsageError(f"{value.label} is used as a date. Write dates in quotes, as in '2020-03-15'.")
    return moment


def floating(value: Compiled) -> pl.Expr:
    """Any value as Float64 for arithmetic: a date is its days since 1970, and text the number or date it spells."""
    if isinstance(value.constant, str):
        number = number_in(value.constant)
        moment = moment_in(value.constant)
        if number is not None:
            return pl.lit(float(number), pl.Float64)
        if moment is not None:
            return pl.lit(moment / DAY, pl.Float64)
        raise UsageError(f"{value.label} is neither a number nor a date. Put a column's name in backticks, not quotes.")
    if value.constant is not None:
        return pl.lit(float(value.constant), pl.Float64)
    if value.kind == "text":
        days = in_days(read_date(value.expr).to_physical())
        return or_nan(pl.coalesce(read_number(value.expr), days), value.expr)
    if value.dtype == pl.Datetime:
        return in_days(microseconds(value))
    return (value.expr.to_physical() if value.kind == "date" else value.expr).cast(pl.Float64)

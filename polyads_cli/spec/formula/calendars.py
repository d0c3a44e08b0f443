"""Dates that a file stores as plain numbers, such as Stata's months since 1960."""

from dataclasses import dataclass
from datetime import date, datetime, time
from typing import Literal

import polars as pl

from polyads_cli.spec.formula.syntax import Variable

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

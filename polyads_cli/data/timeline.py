"""The periods as steps in time, for lags and for the time since an event."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from polyads_cli.errors import UsageError
from polyads_cli.formula.syntax import Node, Operation, Variable
from polyads_cli.formula.values import Calendar

_MONTH = "datetime64[M]"
_MICROSECOND = "datetime64[us]"


@dataclass(frozen=True, eq=False)
class Timeline:
    """Whole numbers step by 1. Dates step by their spacing, which is counted in months where it can be."""

    dim: str
    axis: int
    node: Node
    """The expression for a cell's period."""
    periods: pl.Series
    """Its value at each node."""
    calendar: Calendar | None
    """What the numbers count, if the file says so."""

    @classmethod
    def of(cls, dim: str, axis: int, ids: pl.Series, calendar: Calendar | None) -> "Timeline":
        """`ids` are as a formula sees them."""
        if ids.dtype in (pl.Date, pl.Datetime) or (ids.dtype.is_numeric() and (ids % 1 == 0).all()):
            return cls(dim, axis, Variable(dim), ids, calendar)
        if ids.dtype == pl.String and ids.str.contains(r"^[0-9]{4}-(0[1-9]|1[0-2])$").all():
            months = Operation("yearmonth", (Variable(dim),), typed=dim)
            return cls(dim, axis, months, (ids + "-01").str.to_date("%Y-%m-%d"), None)
        raise UsageError(
            f"The ids of '{dim}' are neither whole numbers nor dates, so they do not say how far apart two periods "
            "are. Number the periods, write them as in 2020-03, or name another dim with --period."
        )

    @property
    def in_order(self) -> np.ndarray:
        """The nodes from the earliest to the latest."""
        return self.periods.arg_sort().to_numpy()

    def shifted(self, steps: int) -> np.ndarray:
        """For each node, the one that is some steps later, or -1."""
        own = self.steps(self.periods).tolist()
        node_at = {step: node for node, step in enumerate(own)}
        return np.array([node_at.get(step + steps, -1) for step in own], np.int32)

    def steps(self, times: pl.Series) -> np.ndarray:
        """The step of each time, from any origin. A time between two steps has the later one."""
        periods = self._as_dates(self.periods)
        if periods is None:
            return np.ceil(times.cast(pl.Float64).to_numpy()).astype(np.int64)
        moments = self._as_dates(times)
        assert moments is not None
        ticks = _ticks(moments, periods)
        own = _ticks(periods, periods)
        spacing = int(np.gcd.reduce(own - own.min())) or 1
        return -((own.min() - ticks) // spacing)

    def _as_dates(self, times: pl.Series) -> np.ndarray | None:
        """None for numbers that step by 1. Stata's months do, but its days may be a week or a month apart."""
        if times.dtype.is_numeric():
            if self.calendar is None or self.calendar.unit not in ("day", "microsecond"):
                return None
            times = self.calendar.dates(times)
        return times.to_numpy().astype(_MICROSECOND)


def _ticks(moments: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Months, rounded up, if the periods all have one place in their month. Else microseconds."""
    for since in (_since_month_start, _since_month_end):
        places = since(periods)
        if (places == places[0]).all():
            months: np.ndarray = moments.astype(_MONTH).astype(np.int64) + (since(moments) > places[0])
            return months
    return moments.astype(np.int64)


def _since_month_start(moments: np.ndarray) -> np.ndarray:
    elapsed: np.ndarray = moments - moments.astype(_MONTH)
    return elapsed


def _since_month_end(moments: np.ndarray) -> np.ndarray:
    elapsed: np.ndarray = moments - (moments.astype(_MONTH) + 1)
    return elapsed

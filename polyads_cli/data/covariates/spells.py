"""`--spells`: the rows of a node file that hold for a time only, such as an address or a doctor's years in practice.

A moment is a float: microseconds since 1970 if the spells are bounded by dates, and else the number as it is written.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from polyads_cli.data.covariates.columns import CellBatch, Keyed
from polyads_cli.data.edges.ids import as_moments, encode_ids
from polyads_cli.errors import DataError, counted
from polyads_cli.formula.values import Calendar
from polyads_cli.readers.part import Coding
from polyads_cli.readers.source import Source
from polyads_cli.runtime.kernels import kernel
from polyads_cli.spec.reading import ReadOptions

_DAY = 86_400e6
_MONTH = r"^[0-9]{4}[-m][0-9]{1,2}$"
# The ranges of whole numbers that spell a period, such as 2020, 202003 and 20200315.
_NUMBER_FORMS = {"year": (1800, 2200), "month": (1800_01, 2200_12), "day": (1800_01_01, 9999_12_31)}


class Bounds:
    """The first and the last moment of each row of a node file. An empty end is infinite."""

    def __init__(self, source: Source, first: str, last: str, reading: ReadOptions) -> None:
        self.label = source.label
        self._reading = reading
        frame = source.read([first, last])
        given = [name for name in (first, last) if frame[name].null_count() < frame.height]
        self._are_dates = None
        if given:
            self._are_dates = any(_holds_dates(frame[name], source.coding(name)) for name in given)

        self._forms: set[str] = set()
        if self._are_dates is False:
            self._forms = {form for name in given for form, fits in _number_forms(frame[name]).items() if fits.any()}

        self.starts = self.moments(frame[first], source.coding(first))
        self.ends = self._last_moments(frame[last], source.coding(last))
        self.starts[np.isnan(self.starts)] = -np.inf
        self.ends[np.isnan(self.ends)] = np.inf
        backwards = np.flatnonzero(self.ends < self.starts)
        if len(backwards):
            raise DataError(
                f"In {self.label}, '{last}' is before '{first}' on {counted(len(backwards), 'row')}, first at row "
                f"{backwards[0] + 1:,}. Correct them, and leave an open end empty."
            )

    def moments_of_records(self, when: pl.Series, coding: Coding | None) -> np.ndarray:
        """As `moments`. Numbers on two scales, such as 2020 and 20200315, would compare wrongly, and are refused."""
        if self._are_dates is False and when.dtype.is_numeric() and when.null_count() < len(when):
            forms = {form for form, fits in _number_forms(when).items() if fits.all()}
            counts_periods = isinstance(coding, Calendar) and "year" not in forms
            if counts_periods or (forms and self._forms and not forms & self._forms):
                raise self._mismatch(when.name)
        return self.moments(when, coding)

    def moments(self, values: pl.Series, coding: Coding | None) -> np.ndarray:
        """Dates or numbers on the scale of the spells, with NaN for a null."""
        if values.null_count() == len(values):
            return np.full(len(values), np.nan)
        are_dates = _holds_dates(values, coding) if self._are_dates is None else self._are_dates
        if are_dates and values.dtype == pl.Date:  # Far quicker than a cast.
            return values.to_physical().cast(pl.Float64).to_numpy() * _DAY
        if are_dates:
            values = self._as_times(values, coding).to_physical()
        elif not values.dtype.is_numeric():
            raise self._mismatch(values.name)
        return values.cast(pl.Float64).to_numpy(writable=True)

    def _as_times(self, values: pl.Series, coding: Coding | None) -> pl.Series:
        if isinstance(coding, Calendar):
            values = coding.dates(values)
        if values.dtype.is_temporal():
            return as_moments(values, self._reading, self.label)
        codes, distinct = encode_ids(values)
        if distinct.dtype.is_float() and (distinct % 1 == 0).all():
            distinct = distinct.cast(pl.Int64)
        try:
            times = as_moments(distinct, self._reading, self.label)
        except DataError:
            raise self._mismatch(values.name) from None
        if times.has_nulls():
            raise DataError(
                f"For the spells of {self.label}, '{values.name}' has text that is no date. If it marks an open end, "
                "name it with --missing TEXT.",
                values=", ".join(map(repr, distinct.filter(times.is_null()).head(5))),
            )
        return times.extend_constant(None, 1).gather(np.where(codes < 0, len(times), codes))

    def _last_moments(self, values: pl.Series, coding: Coding | None) -> np.ndarray:
        """A spell includes the whole of the day or the period on which it ends."""
        ends = self.moments(values, coding)
        if not self._are_dates:
            return ends
        if isinstance(coding, Calendar) and coding.unit != "microsecond":
            return self.moments(values.cast(pl.Float64) + 1, coding) - 1
        if values.dtype == pl.String and values.str.contains(_MONTH).all():
            return self.moments(self._as_times(values, None).dt.offset_by("1mo"), None) - 1
        are_days = not (ends[~np.isnan(ends)] % _DAY).any()
        return ends + (_DAY - 1) if are_days else ends

    def _mismatch(self, name: str) -> DataError:
        return DataError(
            f"The spells of {self.label} cannot be compared with '{name}'. FROM, TO and WHEN must all be dates, as in "
            "2020-03-15, or all be numbers on one scale. For spells in years, match on --define yr=year(DATE). If a "
            "code such as 99999999 marks an open end, name it with --missing."
        )


def _holds_dates(values: pl.Series, coding: Coding | None) -> bool:
    if isinstance(coding, Calendar) or not values.dtype.is_numeric():
        return True
    return bool(_number_forms(values)["day"].all())


def _number_forms(numbers: pl.Series) -> dict[str, pl.Series]:
    """For each way to spell a period, which of some numbers could be one."""
    return {form: numbers.cast(pl.Float64).is_between(*bounds) for form, bounds in _NUMBER_FORMS.items()}


class Spells:
    """The spells of some nodes, by node and then by time. `nodes` has the node of each row of the file, or -1."""

    def __init__(self, bounds: Bounds, nodes: np.ndarray, n_nodes: int) -> None:
        matched = np.flatnonzero(nodes >= 0)
        self.rows = matched[np.lexsort((bounds.starts[matched], nodes[matched]))]
        """Each spell's row in the file."""
        self.nodes = nodes[self.rows]
        self._starts = bounds.starts[self.rows]
        self._ends = bounds.ends[self.rows]
        self.offsets = np.searchsorted(self.nodes, np.arange(n_nodes + 1))
        """Where each node's spells begin."""
        self._refuse_overlaps(bounds.label)

    def _refuse_overlaps(self, label: str) -> None:
        follows = self.nodes[1:] == self.nodes[:-1]
        if not (follows & (self._starts[1:] <= self._ends[:-1])).any():
            return
        frame = pl.DataFrame({"node": self.nodes, "end": self._ends})
        reach = frame.select(pl.col("end").cum_max().over("node")).to_series().to_numpy()
        overlapping = np.flatnonzero(follows & (self._starts[1:] <= reach[:-1])) + 1
        raise DataError(
            f"Spells overlap in {label}: {counted(len(overlapping), 'spell')}, of "
            f"{counted(len(np.unique(self.nodes[overlapping])), 'id')}, start before an earlier one of the same id has "
            f"ended, first at row {self.rows[overlapping].min() + 1:,}. Both ends are included, so end each spell "
            "before the next starts."
        )

    def find(self, nodes: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """For each node, its latest spell that holds at some moment from `first` to `last`, or -1."""
        found = np.empty(len(nodes), np.int32)
        _find(self.offsets, self._starts, self._ends, np.ascontiguousarray(nodes, np.int32), first, last, found)
        return found

    def changes(self, values: pl.Series) -> np.ndarray:
        """The spells whose value differs from that of the same node's next spell. `values` has one for each spell."""
        differs = values[:-1].ne_missing(values[1:]).to_numpy()
        return np.flatnonzero(differs & (self.nodes[1:] == self.nodes[:-1]))

    def share_a_period(self, spells: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Whether each of some spells and the next one both hold in one of some periods, which do not overlap."""
        order = np.argsort(first)
        periods = np.searchsorted(first[order], self._ends[spells], side="right") - 1
        shared: np.ndarray = (periods >= 0) & (last[order][periods] >= self._starts[spells + 1])
        return shared

    def cover(self, first: float, last: float) -> bool:
        """Whether every node's spells reach from one moment to another, gaps aside."""
        has_spells = np.diff(self.offsets) > 0
        starts = self._starts[self.offsets[:-1][has_spells]]
        ends = self._ends[self.offsets[1:][has_spells] - 1]
        return bool((starts <= first).all() and (ends >= last).all())


@kernel
def _find(offsets: Any, starts: Any, ends: Any, nodes: Any, first: Any, last: Any, found: Any) -> None:
    for row in range(len(nodes)):
        found[row] = -1
        if nodes[row] >= 0:
            for spell in range(offsets[nodes[row] + 1] - 1, offsets[nodes[row]] - 1, -1):
                if starts[spell] <= last[row]:
                    if ends[spell] >= first[row]:
                        found[row] = spell
                    break


@dataclass(frozen=True, eq=False, kw_only=True)
class SpellOfCell(Keyed):
    """Finds the spell of a cell's node in its period. As a factor, it is 0 on the cells that have none.

    `axes` are those of the node and of the period. Without the second, all the data is one period.
    """

    spells: Spells
    first: np.ndarray
    last: np.ndarray
    """The first and the last moment of each period."""

    @property
    def level(self) -> frozenset[int]:
        return frozenset(self.axes)

    def rows(self, cells: np.ndarray) -> np.ndarray:
        periods = cells[:, self.axes[1]] if len(self.axes) > 1 else np.zeros(len(cells), np.int32)
        return self.spells.find(cells[:, self.axes[0]], self.first[periods], self.last[periods])

    def on(self, batch: CellBatch) -> np.ndarray:
        return self.rows(batch.cells) >= 0


def spells_on_cells(
    spells: Spells, axis: int, cells: np.ndarray, first: np.ndarray, last: np.ndarray, candidates: Mapping[int, int]
) -> SpellOfCell:
    """The periods are the nodes of the finest axis on which they follow one another in time.

    `first` and `last` bound the moments of each of the `cells`. `candidates` gives the size of each axis to try.
    """
    found = SpellOfCell((axis,), spells=spells, first=first.min(keepdims=True), last=last.max(keepdims=True))
    for other, size in candidates.items():
        starts = np.full(size, np.inf)
        ends = np.full(size, -np.inf)
        np.minimum.at(starts, cells[:, other], first)
        np.maximum.at(ends, cells[:, other], last)
        order = np.argsort(starts)
        if size > len(found.first) and (ends[order][:-1] < starts[order][1:]).all():
            found = SpellOfCell((axis, other), spells=spells, first=starts, last=ends)
    return found

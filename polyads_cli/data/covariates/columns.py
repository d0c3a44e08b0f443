"""Covariates as functions of a cell. Each depends on some axes only, its level, and is stored at that level."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import polars as pl

from polyads_cli.data.keys import KeyIndex
from polyads_cli.errors import Notice, UsageError
from polyads_cli.formula.date_scales import DateScales
from polyads_cli.formula.syntax import Formula, Node
from polyads_cli.formula.value_labels import LabelReader, ValueLabels
from polyads_cli.formula.values import Calendar
from polyads_cli.readers.part import Coding

Reading = tuple[pl.Series, np.ndarray]
"""A column's values on some cells, and where they are known. A known null is a row that says 'missing'."""


class Column(Protocol):
    @property
    def level(self) -> frozenset[int]: ...

    @property
    def values(self) -> pl.Series:
        """The stored values, or a sample of them, for the column's type and precision."""

    @property
    def remedy(self) -> str:
        """What to tell a user who needs the column where it is unknown."""

    def read(self, batch: "CellBatch") -> Reading: ...


def mirrored(cells: np.ndarray, ends: tuple[int, int]) -> np.ndarray:
    """The same cells with their nodes on two axes swapped."""
    images = cells.copy()
    images[:, ends[0]], images[:, ends[1]] = cells[:, ends[1]], cells[:, ends[0]]
    return images


class CellBatch:
    """Some cells, as an int32 matrix of node codes, and whatever has been worked out on them so far."""

    def __init__(self, cells: np.ndarray, columns: Mapping[str, Column]) -> None:
        self.cells = cells
        self._columns = columns
        self._memo: dict[object, Any] = {}

    def once(self, key: object, compute: Callable[[], Any]) -> Any:
        if key not in self._memo:
            self._memo[key] = compute()
        return self._memo[key]

    def mirrored(self, ends: tuple[int, int]) -> "CellBatch":
        batch: CellBatch = self.once(ends, lambda: CellBatch(mirrored(self.cells, ends), self._columns))
        return batch

    def column(self, name: str) -> Reading:
        reading: Reading = self.once(name, lambda: self._columns[name].read(self))
        return reading

    def evaluate(self, expression: pl.Expr, names: tuple[str, ...]) -> Reading:
        """An expression over some columns, known where they all are."""
        known = np.ones(len(self.cells), np.bool_)
        for name in names:
            known &= self.column(name)[1]
        frame = pl.DataFrame({name: self.column(name)[0] for name in names})
        return evaluate_on(frame, expression, len(self.cells)), known


def evaluate_on(frame: pl.DataFrame, expression: pl.Expr, length: int) -> pl.Series:
    """An expression as a column of some length, even if it is a constant."""
    values = (frame.select(expression) if frame.width else pl.select(expression)).to_series()
    return values if len(values) == length else values.new_from_index(0, length)


@dataclass(frozen=True, eq=False)
class Keyed:
    """Finds the stored row for a cell. `recode` turns a node into its key, where the key is not the node itself."""

    axes: tuple[int, ...]
    index: KeyIndex | None = None
    recode: tuple[np.ndarray | None, ...] = ()

    def rows(self, cells: np.ndarray) -> np.ndarray:
        if not self.recode:
            return cells[:, self.axes[0]] if self.index is None else self.index.find(cells, self.axes)
        keys = np.empty((len(cells), len(self.axes)), np.int32)
        for place, (axis, codes) in enumerate(zip(self.axes, self.recode, strict=True)):
            keys[:, place] = cells[:, axis] if codes is None else codes[cells[:, axis]]
        return keys[:, 0] if self.index is None else self.index.find(keys, range(len(self.axes)))


@dataclass(frozen=True, eq=False)
class Stored:
    """A column with one value per key."""

    finder: Keyed
    values: pl.Series
    remedy: str = ""

    @property
    def level(self) -> frozenset[int]:
        return frozenset(self.finder.axes)

    def read(self, batch: CellBatch) -> Reading:
        rows = batch.once(self.finder, lambda: self.finder.rows(batch.cells))
        known = rows >= 0
        if known.all():
            return self.values.gather(rows), known
        return self.values.extend_constant(None, 1).gather(np.where(known, rows, len(self.values))), known


@dataclass(frozen=True, eq=False)
class Agreeing:
    """An edge-list column that fits several levels. It is known where all of them give the same value."""

    readings: tuple[Stored, ...]
    remedy: str

    @property
    def level(self) -> frozenset[int]:
        return frozenset(axis for reading in self.readings for axis in reading.level)

    @property
    def values(self) -> pl.Series:
        return self.readings[0].values

    def read(self, batch: CellBatch) -> Reading:
        values, known = self.readings[0].read(batch)
        for other in self.readings[1:]:
            other_values, other_known = other.read(batch)
            same = values.eq_missing(other_values).to_numpy()
            values = values.zip_with(pl.Series(known), other_values)
            known = np.where(known & other_known, same, known ^ other_known)
        return values, known


@dataclass(frozen=True, eq=False)
class Computed:
    """An expression over other columns."""

    expression: pl.Expr
    inputs: Mapping[str, Column]

    @property
    def level(self) -> frozenset[int]:
        return frozenset(axis for column in self.inputs.values() for axis in column.level)

    @property
    def values(self) -> pl.Series:
        empty = pl.DataFrame({name: column.values.clear() for name, column in self.inputs.items()})
        return empty.select(self.expression).to_series()

    @property
    def remedy(self) -> str:
        return " ".join(f"It needs '{name}'. {column.remedy}" for name, column in self.inputs.items() if column.remedy)

    def read(self, batch: CellBatch) -> Reading:
        return CellBatch(batch.cells, self.inputs).evaluate(self.expression, tuple(self.inputs))


@dataclass(frozen=True, eq=False)
class Filled:
    """A column with a value for the cells that no row gives."""

    column: Column
    fill: pl.Series
    remedy: str = ""

    @property
    def level(self) -> frozenset[int]:
        return self.column.level

    @property
    def values(self) -> pl.Series:
        return pl.concat([self.column.values.cast(self.fill.dtype), self.fill])

    def read(self, batch: CellBatch) -> Reading:
        values, known = self.column.read(batch)
        filler = self.fill.new_from_index(0, len(values))
        return values.cast(filler.dtype).zip_with(pl.Series(known), filler), np.ones(len(values), np.bool_)


def filled(column: Column, name: str, text: str) -> Column:
    """Apply `--fill name=text`."""
    dtype = column.values.dtype
    given = pl.Series([text])
    if dtype == pl.Boolean and text.lower() in ("true", "false", "1", "0"):
        fill = pl.Series([text.lower() in ("true", "1")])
    elif dtype == pl.String:
        fill = given
    elif dtype.is_temporal():
        fill = given.str.to_date("%Y-%m-%d", strict=False).cast(dtype)
    else:
        fill = given.cast(dtype if dtype.is_integer() else pl.Float64, strict=False)
        fill = given.cast(pl.Float64, strict=False) if fill.has_nulls() else fill
    if fill.has_nulls():
        raise UsageError(f"--fill {name}={text} does not suit the column, which holds values of type {dtype}.")
    return Filled(column, fill)


class CodedColumns:
    """Columns whose numbers stand for dates or labels. They stay numbers, and expressions are rewritten to suit them.

    `values` has the columns that the expressions use. Warnings are added to `notices`.
    """

    def __init__(
        self, values: Mapping[str, pl.Series], coding_of: Callable[[str], Coding | None], notices: list[Notice]
    ) -> None:
        codings = {name: coding_of(name) for name in values}
        self._codings = {name: coding for name, coding in codings.items() if coding}
        calendars = {name: coding for name, coding in self._codings.items() if isinstance(coding, Calendar)}
        labels = {name: coding for name, coding in self._codings.items() if isinstance(coding, ValueLabels)}
        self._scales = DateScales(values, calendars)
        self._labels = LabelReader(values, labels, notices)

    def expressions(self, nodes: Iterable[Node]) -> tuple[Node, ...]:
        """Expressions that give what the user means by a date or a label. Their spelling is unchanged."""
        return tuple(self._scales.aligned(self._labels.with_numbers(node)) for node in nodes)

    def formula(self, formula: Formula) -> Formula:
        for term in formula.terms:
            for factor in term:
                self._labels.warn_of_slopes(factor)
        return formula.rewritten(lambda node: self.expressions([node])[0])

    def level_labels(self, terms: Sequence[str], references: Mapping[str, str]) -> dict[str, dict[str, str]]:
        """For each factor, the date or label of the levels that name a term or are left out as references."""
        found: dict[str, dict[str, str]] = {}
        for name, coding in self._codings.items():
            pattern = rf"(?:^|:){re.escape(name)}::([^:]+)"
            levels = [level for term in terms for level in re.findall(pattern, term)]
            for level in dict.fromkeys([*references.get(name, "").split(", "), *levels]):
                text = coding.of_level(level)
                if text and text != level:
                    found.setdefault(name, {})[level] = text
        return found

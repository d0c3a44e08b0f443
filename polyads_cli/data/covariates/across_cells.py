"""The columns that lag(), lead(), onset() and total() make. Their value at a cell comes from other cells."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from polyads_cli.data.covariates.columns import CellBatch, Column, Computed, Reading
from polyads_cli.data.covariates.factors import BATCH_CELLS, every_cell
from polyads_cli.data.groupings import Grouping
from polyads_cli.data.keys import KeyIndex, first_rows, group_rows
from polyads_cli.data.timeline import Timeline
from polyads_cli.errors import UsageError
from polyads_cli.formula.compile import as_number, as_truth_value, compiled
from polyads_cli.formula.syntax import Node, Operation, Variable, bare, spelling, variables

_MOST_TABULATED = 1 << 24  # cells on which onset() is worked out in advance: a second or two
_MOST_SUMMED = 1 << 28  # cells that total() goes through: a minute or two
_NEVER = -1
_UNKNOWN = -2


def source_of(call: Operation, columns: Mapping[str, Column]) -> Column:
    """The first argument of a call, as the column that it reads at other cells."""
    node: Node = call.operands[0]
    inputs = {name: columns[name] for name in variables(node)}
    schema = {name: column.values.dtype for name, column in inputs.items()}
    if call.operator == "onset":
        return Computed(as_truth_value(node, schema, "be the condition of onset()"), inputs)
    if call.operator == "total":
        return Computed(as_number(node, schema), inputs)
    if type(bare(node)) is Variable:
        return next(iter(inputs.values()))
    return Computed(compiled(node, schema).expr, inputs)


def _read(column: Column, cells: np.ndarray) -> Reading:
    return column.read(CellBatch(cells, {}))


def _null_where(values: pl.Series, null: np.ndarray) -> pl.Series:
    return pl.select(pl.when(pl.Series(~null)).then(values)).to_series()


@dataclass(frozen=True, eq=False)
class AcrossCells(ABC):
    """`source` is the first argument of `call`."""

    call: Operation
    source: Column

    @property
    def remedy(self) -> str:
        return f"It needs {spelling(self.call.operands[0])} at other cells. {self.source.remedy}"

    @property
    @abstractmethod
    def level(self) -> frozenset[int]: ...

    @property
    @abstractmethod
    def values(self) -> pl.Series: ...

    @abstractmethod
    def read(self, batch: CellBatch) -> Reading: ...


@dataclass(frozen=True, eq=False)
class Shifted(AcrossCells):
    """A lag or a lead. It is null where there is no such period."""

    axis: int
    targets: np.ndarray
    """For each period, the one that is read in its place, or -1."""
    has_gaps: bool
    """Whether a cell without a row is unobserved. A value that no row gives is then null too, and not unknown."""

    @property
    def level(self) -> frozenset[int]:
        return self.source.level | {self.axis}

    @property
    def values(self) -> pl.Series:
        return self.source.values.extend_constant(None, 1)

    def read(self, batch: CellBatch) -> Reading:
        targets = self.targets[batch.cells[:, self.axis]]
        null = targets < 0
        cells = batch.cells.copy()
        cells[~null, self.axis] = targets[~null]
        values, known = _read(self.source, cells)
        if self.has_gaps:
            null |= ~known
        return _null_where(values, null), known | null


@dataclass(frozen=True, eq=False)
class Onset(AcrossCells):
    """The first period in which a condition holds. It is unknown if the condition is, in any period before."""

    timeline: Timeline
    sizes: tuple[int, ...]
    has_gaps: bool
    """Whether a cell without a row is unobserved. Such a period is then passed over."""

    @property
    def level(self) -> frozenset[int]:
        return self.source.level - {self.timeline.axis}

    @property
    def values(self) -> pl.Series:
        may_be_never = self._table is None or bool((self._table == _NEVER).any())
        return self.timeline.periods.extend_constant(None, 1 if may_be_never else 0)

    def read(self, batch: CellBatch) -> Reading:
        axes = sorted(self.level)
        if self._table is None:
            numbers, index = group_rows(batch.cells, axes)
            first = self._first_periods(batch.cells[first_rows(numbers, len(index))])[numbers]
        else:
            places = np.zeros(len(batch.cells), np.int64)
            for axis in axes:
                places = places * self.sizes[axis] + batch.cells[:, axis]
            first = self._table[places]
        return _null_where(self.timeline.periods.gather(np.maximum(first, 0)), first < 0), first != _UNKNOWN

    @functools.cached_property
    def _table(self) -> np.ndarray | None:
        if math.prod(self.sizes[axis] for axis in self.level | {self.timeline.axis}) > _MOST_TABULATED:
            return None
        return self._first_periods(every_cell(self.level, self.sizes))

    def _first_periods(self, cells: np.ndarray) -> np.ndarray:
        first = np.full(len(cells), _NEVER, np.int32)
        ever_known = np.zeros(len(cells), np.bool_)
        for period in self.timeline.in_order:
            waiting = np.flatnonzero(first == _NEVER)
            if not len(waiting):
                break
            asked = cells[waiting]
            asked[:, self.timeline.axis] = period
            values, known = _read(self.source, asked)
            truth = values.fill_null(0).to_numpy()
            ever_known[waiting] |= known
            first[waiting[known & (truth == 1)]] = period
            first[waiting[np.where(known, np.isnan(truth), not self.has_gaps)]] = _UNKNOWN
        return np.where(ever_known, first, _UNKNOWN)


@dataclass(frozen=True, eq=False)
class Total(AcrossCells):
    """The sum over a group. It is null, NaN or unknown if the value is at any of the group's cells."""

    groups: Grouping
    keys: tuple[Column, ...]
    """The columns behind those keys of `groups` that may be null. A cell where one is has no total."""
    sizes: tuple[int, ...]
    listed: np.ndarray | None
    """The cells to add up, or None for all of them."""
    ends: tuple[int, ...]
    """The axes of an undirected link, which has no diagonal."""
    is_of_count: bool

    @property
    def level(self) -> frozenset[int]:
        return self.groups.level

    @property
    def values(self) -> pl.Series:
        return self._sums[1].extend_constant(None, 1 if self.keys else 0)

    def read(self, batch: CellBatch) -> Reading:
        index, sums, are_known = self._sums
        codes = self.groups.codes_where_known(batch.cells)
        groups = index.find(codes, range(codes.shape[1]))  # -1 is the last sum: that of no cell.
        values = sums.gather(groups)
        for key in self.keys:
            values = _null_where(values, _read(key, batch.cells)[0].is_null().to_numpy())
        return values, are_known[groups] & (codes >= 0).all(axis=1)

    @functools.cached_property
    def _sums(self) -> tuple[KeyIndex, pl.Series, np.ndarray]:
        """The groups, and for each its sum and whether that is known. One more sum, of 0, comes last."""
        keys = []
        parts = []
        for cells, times in self._cells():
            values, known = _read(self.source, cells)
            amounts = np.where(known, values.fill_null(0).to_numpy(), 0.0) * times
            index, sums = _sum_by(
                self.groups.codes_where_known(cells), np.stack([amounts, values.is_null().to_numpy(), ~known])
            )
            keys.append(index.keys)
            parts.append(sums)
        index, sums = _sum_by(np.concatenate(keys), np.concatenate(parts, axis=1))
        totals, nulls, unknown = np.pad(sums, ((0, 0), (0, 1)))
        return index, _null_where(pl.Series(totals), nulls > 0), unknown == 0

    def _cells(self) -> Iterator[tuple[np.ndarray, int]]:
        """Some cells at a time, and how many cells each stands for on the axes that make no difference."""
        if self.listed is not None:
            for first in range(0, len(self.listed), BATCH_CELLS):
                yield self.listed[first : first + BATCH_CELLS], 1
            return
        level = self.source.level | self.groups.level | set(self.ends)
        shape = [size if axis in level else 1 for axis, size in enumerate(self.sizes)]
        number = math.prod(shape)
        if number > _MOST_SUMMED:
            raise UsageError(
                f"{spelling(self.call)} would add up {number:,} cells, and the limit is {_MOST_SUMMED:,}. "
                "Give it as a column of a --table."
            )
        for first in range(0, number, BATCH_CELLS):
            places = np.arange(first, min(first + BATCH_CELLS, number))
            cells = np.stack(np.unravel_index(places, shape), axis=1).astype(np.int32)
            if self.ends:
                cells = cells[cells[:, self.ends[0]] != cells[:, self.ends[1]]]
            yield cells, math.prod(self.sizes) // number


def _sum_by(codes: np.ndarray, amounts: np.ndarray) -> tuple[KeyIndex, np.ndarray]:
    """The distinct rows of `codes`, and the sums of each row of `amounts` over them."""
    numbers, index = group_rows(codes, range(codes.shape[1]))
    return index, np.stack([np.bincount(numbers, row, len(index)) for row in amounts])

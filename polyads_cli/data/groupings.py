"""Groupings of cells: the clusters of the variance, and the groups that share a fixed effect."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import polars as pl

from polyads_cli.data.covariates.columns import CellBatch, Column, Computed, Keyed, Stored
from polyads_cli.data.covariates.dependence import narrowed
from polyads_cli.data.covariates.factors import Term, batches, every_cell, level_of
from polyads_cli.data.keys import first_rows, group_rows
from polyads_cli.errors import DataError, UsageError, counted
from polyads_cli.formula.compile import compiled, ids_alike
from polyads_cli.formula.syntax import Node, Variable, bare, children, is_call, variables

_MOST_LISTED = 1 << 22  # combinations of nodes that can be listed in a moment


class Key(Protocol):
    """A dim, or a column that the dims determine."""

    @property
    def name(self) -> str: ...

    @property
    def level(self) -> frozenset[int]:
        """The axes that it depends on."""

    def codes(self, cells: np.ndarray) -> np.ndarray:
        """An int32 from 0 up for each observed cell, whatever the order of the rows and the cells asked for."""


@dataclass(frozen=True)
class Dim:
    name: str
    axis: int

    @property
    def level(self) -> frozenset[int]:
        return frozenset([self.axis])

    def codes(self, cells: np.ndarray) -> np.ndarray:
        return cells[:, self.axis]


@dataclass(frozen=True)
class Grouping:
    """Cells that agree on every key are one group."""

    keys: tuple[Key, ...]
    slopes: tuple[Term, ...] = ()
    """As a fixed effect, each group has a coefficient of its own on each of these."""
    has_level: bool = True
    """False if it has the slopes alone."""

    @classmethod
    def on_axes(cls, dims: Sequence[str], axes: Sequence[int]) -> "Grouping":
        return cls(tuple(Dim(dims[axis], axis) for axis in axes))

    @property
    def name(self) -> str:
        keys = "^".join(dict.fromkeys(key.name for key in self.keys))  # The two keys of a pair() share its name.
        if not self.slopes:
            return keys
        slopes = ", ".join(slope.name for slope in self.slopes)
        return f"{keys}[{slopes}]" if self.has_level else f"{keys}[[{slopes}]]"

    @property
    def level(self) -> frozenset[int]:
        return frozenset(axis for key in self.keys for axis in key.level)

    @property
    def axes(self) -> frozenset[int] | None:
        """Its axes, if every key is a dim."""
        return self.level if all(isinstance(key, Dim) for key in self.keys) else None

    def codes(self, cells: np.ndarray) -> np.ndarray:
        """A C-ordered int32 matrix with a row for each cell and a column for each key."""
        return np.stack([key.codes(cells) for key in self.keys], axis=1).astype(np.int32, copy=False)

    def codes_where_known(self, cells: np.ndarray) -> np.ndarray:
        """The same, with -1 where a key is unknown."""
        codes = [key.codes_where_known(cells) if isinstance(key, ColumnKey) else key.codes(cells) for key in self.keys]
        return np.stack(codes, axis=1).astype(np.int32, copy=False)


@dataclass(frozen=True)
class Unordered:
    """The lower or the higher of the codes that one key gives the two ends of a link."""

    ends: tuple[Key, Key]
    higher: bool

    @property
    def name(self) -> str:
        return self.ends[self.higher].name

    @property
    def level(self) -> frozenset[int]:
        return self.ends[0].level | self.ends[1].level

    def codes(self, cells: np.ndarray) -> np.ndarray:
        codes: np.ndarray = (np.maximum if self.higher else np.minimum)(*(end.codes(cells) for end in self.ends))
        return codes


def unordered(one: Key, other: Key) -> tuple[Key, Key]:
    return Unordered((one, other), higher=False), Unordered((one, other), higher=True)


@dataclass(frozen=True, eq=False)
class ColumnKey:
    """`distinct` holds the sorted values of `column`, or is None if that holds the codes themselves."""

    name: str
    column: Column
    distinct: pl.Series | None
    remedy: str

    @property
    def level(self) -> frozenset[int]:
        return self.column.level

    def codes(self, cells: np.ndarray) -> np.ndarray:
        codes = self.codes_where_known(cells)
        unknown = int(np.count_nonzero(codes < 0))
        if unknown:
            raise DataError(
                f"'{self.name}' groups the cells for --cluster or a fixed effect, and is unknown at "
                f"{counted(unknown, 'cell')} or more that the fit needs. {self.remedy}".strip()
            )
        return codes

    def codes_where_known(self, cells: np.ndarray) -> np.ndarray:
        """-1 where it is unknown. A null has a code of its own, though its cells are unobserved."""
        values, known = CellBatch(cells, {self.name: self.column}).column(self.name)
        codes = values.fill_null(-1).to_numpy() if self.distinct is None else _places(self.distinct, values)
        return np.where(known, codes, -1).astype(np.int32, copy=False)


def column_key(name: str, column: Column, dims: tuple[str, ...], sizes: Sequence[int], seen: np.ndarray) -> ColumnKey:
    """`seen` holds the observed cells that have a row."""
    remedy = column.remedy
    column = _narrowest(column, dims)
    if isinstance(column, Stored):
        codes = pl.Series(_places(_distinct([column.values]), column.values))
        return ColumnKey(name, dataclasses.replace(column, values=codes), None, remedy)
    readings = (batch.column(name) for batch in batches(_witnesses(column.level, sizes, seen), {name: column}))
    return ColumnKey(name, column, _distinct([values.filter(known).unique() for values, known in readings]), remedy)


def keys_of(
    name: str, node: Node, columns: Mapping[str, Column], dims: tuple[str, ...], sizes: Sequence[int], seen: np.ndarray
) -> tuple[Key, ...]:
    """The key for a column whose expression is `node`. A pair() has two, so that it needs no list of all pairs."""
    call = bare(node)
    keys: tuple[Key, ...]
    if is_call(call, "pair") and all(len(level_of(variables(end), columns)) == 1 for end in children(call)):
        keys = _pair_keys(name, call, columns, sizes)
    else:
        keys = (column_key(name, columns[name], dims, sizes, seen),)
    for key in keys:
        key.codes(seen)  # So that it fails now if it is unknown on a row.
    return keys


def _pair_keys(name: str, call: Node, columns: Mapping[str, Column], sizes: Sequence[int]) -> tuple[Key, Key]:
    schema = {used: columns[used].values.dtype for used in variables(call)}
    ends = children(call)
    axes = [min(level_of(variables(end), columns)) for end in ends]
    readings = []
    for end, axis, ids in zip(ends, axes, ids_alike(*(compiled(end, schema) for end in ends)), strict=True):
        nodes = CellBatch(every_cell(frozenset([axis]), sizes), columns)
        readings.append(nodes.evaluate(ids, variables(end)))
    shared = _distinct([values for values, _ in readings])
    keys = []
    for axis, (values, known) in zip(axes, readings, strict=True):
        codes = pl.Series(np.where(known, _places(shared, values), -1))
        keys.append(ColumnKey(name, Stored(Keyed((axis,)), codes), None, columns[name].remedy))
    return unordered(*keys)


def require_shared_nodes(one: pl.Series, other: pl.Series, dims: tuple[str, ...]) -> None:
    """`--dyadic` is for two dims that name the same nodes."""
    frames = [ids.to_frame("id") for ids in (one, other)]
    texts = ids_alike(*(compiled(Variable("id"), frame.schema) for frame in frames))
    ours, theirs = (frame.select(text).to_series() for frame, text in zip(frames, texts, strict=True))
    if set(ours).isdisjoint(theirs):
        raise UsageError(
            f"--dyadic is for two dims that name the same nodes, and {dims[0]} and {dims[1]} share no id. Write their "
            f"ids alike or, for nodes of two kinds, give --cluster {dims[0]}+{dims[1]}."
        )


def _narrowest(column: Column, dims: tuple[str, ...]) -> Column:
    if isinstance(column, Computed):
        return Computed(column.expression, {name: _narrowest(part, dims) for name, part in column.inputs.items()})
    return narrowed(column, dims) if isinstance(column, Stored) else column


def _witnesses(level: frozenset[int], sizes: Sequence[int], seen: np.ndarray) -> np.ndarray:
    """A cell for every combination of nodes on some axes or, if those are too many, for each that has a row."""
    if len(level) < 2 or math.prod(sizes[axis] for axis in level) <= _MOST_LISTED:
        return every_cell(level, sizes)
    numbers, index = group_rows(seen, sorted(level))
    return seen[first_rows(numbers, len(index))]


def _distinct(pieces: list[pl.Series]) -> pl.Series:
    return _sortable(pl.concat(pieces)).drop_nulls().unique().sort()


def _sortable(values: pl.Series) -> pl.Series:
    if values.dtype.is_float():
        return values.cast(pl.Float64).fill_nan(None) + 0.0
    return values.cast(pl.Int8) if values.dtype in (pl.Boolean, pl.Null) else values.to_physical()


def _places(distinct: pl.Series, values: pl.Series) -> np.ndarray:
    """The place of each value among the distinct ones: past the end if it is null, -1 if it is not there or NaN."""
    places = np.full(len(values), -1, np.int32)
    if len(distinct) and len(values):
        order = pl.Series(np.arange(len(distinct), dtype=np.int32))
        found = _sortable(values).replace_strict(distinct, order, default=-1, return_dtype=pl.Int32)
        places = found.fill_null(-1).to_numpy()
    return np.where(values.is_null().to_numpy(), np.int32(len(distinct)), places)

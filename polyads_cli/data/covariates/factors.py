"""Factors: numbers that depend on a cell. A term is a product of factors, and so is 'this cell is observed'."""

import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import polars as pl

from polyads_cli.data.covariates.columns import CellBatch, Column
from polyads_cli.data.keys import KeyIndex
from polyads_cli.formula.syntax import Node

BATCH_CELLS = 1 << 19


class Factor(Protocol):
    @property
    def level(self) -> frozenset[int]: ...

    def on(self, batch: CellBatch) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Value:
    """A numeric expression; NaN where one of its columns is unknown."""

    level: frozenset[int]
    expression: pl.Expr
    names: tuple[str, ...]
    nodes: tuple[Node, ...] = ()
    """What it is the sum of, for messages."""

    def on(self, batch: CellBatch) -> np.ndarray:
        values, known = batch.evaluate(self.expression, self.names)
        return np.where(known, values.to_numpy(), np.nan)


@dataclass(frozen=True, eq=False)
class Holds(Value):
    """A condition. A cell where it cannot be evaluated stays observed."""

    def on(self, batch: CellBatch) -> np.ndarray:
        values, known = batch.evaluate(self.expression, self.names)
        return values.fill_null(False).to_numpy() | ~known


@dataclass(frozen=True, eq=False, kw_only=True)
class Indicator(Value):
    """A dummy. All those of one factor share `places`, which says which level each cell has."""

    places: Value
    place: int

    def on(self, batch: CellBatch) -> np.ndarray:
        places = batch.once(self.places, lambda: self.places.on(batch))
        return np.where(np.isnan(places), np.nan, places == self.place)


@dataclass(frozen=True, eq=False)
class Listed:
    """Whether a cell's key is in a list or, if not `wanted`, out of it."""

    axes: tuple[int, ...]
    index: KeyIndex
    wanted: bool

    @property
    def level(self) -> frozenset[int]:
        return frozenset(self.axes)

    def on(self, batch: CellBatch) -> np.ndarray:
        return (self.index.find(batch.cells, self.axes) >= 0) == self.wanted


@dataclass(frozen=True, eq=False)
class Distinct:
    """Whether a cell has two different nodes on two axes that share their labels."""

    ends: tuple[int, int]

    @property
    def level(self) -> frozenset[int]:
        return frozenset(self.ends)

    def on(self, batch: CellBatch) -> np.ndarray:
        return batch.cells[:, self.ends[0]] != batch.cells[:, self.ends[1]]


@dataclass(frozen=True, eq=False)
class AtImage:
    """A factor at the mirror image of a cell."""

    factor: Factor
    ends: tuple[int, int]

    @property
    def level(self) -> frozenset[int]:
        other = {self.ends[0]: self.ends[1], self.ends[1]: self.ends[0]}
        return frozenset(other.get(axis, axis) for axis in self.factor.level)

    def on(self, batch: CellBatch) -> np.ndarray:
        return self.factor.on(batch.mirrored(self.ends))


@dataclass(frozen=True)
class Term:
    """The error of a stored value is `precision` times the sum of `least_size` and its own size."""

    name: str
    factors: tuple[Factor, ...]
    precision: float = 0.0
    least_size: float = 0.0

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(name for f in self.factors if isinstance(f, Value) for name in f.names))


def level_of(names: Iterable[str], columns: Mapping[str, Column]) -> frozenset[int]:
    return frozenset(axis for name in names for axis in columns[name].level)


def product(factors: Iterable[Factor], batch: CellBatch) -> np.ndarray:
    values = np.ones(len(batch.cells))
    with np.errstate(invalid="ignore", over="ignore"):  # Such values are reported if a polyad needs them.
        for factor in factors:
            if isinstance(factor, Indicator):  # Thousands of them would fill the memory, and each is quick.
                values *= factor.on(batch)
            else:
                values *= batch.once(factor, functools.partial(factor.on, batch))
    return values


def batches(cells: np.ndarray, columns: Mapping[str, Column]) -> Iterator[CellBatch]:
    for first in range(0, len(cells), BATCH_CELLS):
        yield CellBatch(cells[first : first + BATCH_CELLS], columns)


def every_cell(level: frozenset[int], sizes: Sequence[int]) -> np.ndarray:
    """A cell for each combination of nodes on some axes. On the other axes it has the first node."""
    shape = [size if axis in level else 1 for axis, size in enumerate(sizes)]
    return np.ascontiguousarray(np.indices(shape, np.int32).reshape(len(shape), -1).T)


def all_hold(factors: Iterable[Factor], cells: np.ndarray, columns: Mapping[str, Column]) -> np.ndarray:
    """Where a product of conditions is true."""
    conditions = tuple(factors)
    if not conditions or not len(cells):
        return np.ones(len(cells), np.bool_)
    return np.concatenate([product(conditions, batch) > 0 for batch in batches(cells, columns)])

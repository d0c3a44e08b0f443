"""Where the kernels find the value of a term at a cell.

Tabulated: a term is a number for the fibre times a profile over periods, which fibres share. Nothing of the size of
the full array is built. Streamed: where the profiles would be too large, as for distances between 50,000 places,
the values are worked out for the cells of each chunk and stored with it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polyads_cli.data.covariates.columns import CellBatch, Column
from polyads_cli.data.covariates.factors import BATCH_CELLS, Factor, Term, batches, product
from polyads_cli.data.dataset import Dataset
from polyads_cli.data.keys import first_rows, group_rows
from polyads_cli.methods.polyads.network.fibres import Fibres
from polyads_cli.runtime.arrays import Floats, Ints

TABLE_BYTES = 512 << 20
_EDGES_PER_ALLOWANCE = 16e6  # Tables may grow with the data, which is in memory anyway.

Product = tuple[Factor, ...]


@dataclass(frozen=True, eq=False)
class Covariates:
    """The columns of values: each term, then the offset and the mask if there are any."""

    sources: Mapping[str, Column]
    terms: tuple[Term, ...]
    offset: Term | None
    mask: Product

    @classmethod
    def of(cls, dataset: Dataset, floor: int) -> "Covariates":
        # Under a floor every corner is an edge, and edges are observed.
        return cls(dataset.columns, dataset.terms, dataset.offset, () if floor else dataset.mask)

    @property
    def numeric(self) -> tuple[Term, ...]:
        return (*self.terms, self.offset) if self.offset else self.terms

    @property
    def products(self) -> list[Product]:
        return [term.factors for term in self.numeric] + [self.mask] * bool(self.mask)

    @property
    def mask_column(self) -> int:
        return len(self.numeric) if self.mask else -1

    def at(self, cells: np.ndarray) -> np.ndarray:
        return _evaluate(self.products, cells, self.sources)


class Values(NamedTuple):
    """Column k at fibre f and period t is scale[f, scale_of[k]] * table[base[k] + group[f, group_of[k]] * T + t].

    If `starts` is not empty the values are streamed: `table` is [slot, corner, column], from `starts[frame]` on.
    """

    table: Floats
    base: Ints
    scale: Floats
    scale_of: Ints
    group: Ints
    group_of: Ints
    starts: Ints


def streamed(table: np.ndarray, starts: np.ndarray, n_columns: int) -> Values:
    unused = np.zeros(n_columns, np.int64)
    return Values(table, unused, np.empty((0, 0)), unused, np.empty((0, 0), np.int32), unused, starts)


def tabulate(fibres: Fibres, covariates: Covariates) -> Values | None:
    """The tables, or None if they would be too large."""
    products = covariates.products
    fixed = [tuple(f for f in factors if fibres.collapsed not in f.level) for factors in products]
    moving = [tuple(f for f in factors if fibres.collapsed in f.level) for factors in products]
    level = {part: frozenset(axis for f in part for axis in f.level) - {fibres.collapsed} for part in moving}
    groupings = {axes: group_rows(fibres.nodes, sorted(axes)) for axes in dict.fromkeys(level.values())}
    scales = list(dict.fromkeys(fixed))
    lengths = {part: len(groupings[axes][1]) * fibres.n_periods for part, axes in level.items()}
    if 8 * sum(lengths.values()) > TABLE_BYTES * max(1, len(fibres.count) / _EDGES_PER_ALLOWANCE):
        return None

    base = dict(zip(lengths, np.cumsum([0, *lengths.values()]).tolist(), strict=False))
    table = np.empty(sum(lengths.values()))
    for axes, (numbers, index) in groupings.items():
        examples = fibres.nodes[first_rows(numbers, len(index))]
        step = max(1, BATCH_CELLS // fibres.n_periods)
        for first in range(0, len(examples), step):
            cells = np.repeat(examples[first : first + step], fibres.n_periods, axis=0)
            cells[:, fibres.collapsed] = np.arange(len(cells), dtype=np.int32) % fibres.n_periods
            batch = CellBatch(cells, covariates.sources)
            for part in (part for part in level if level[part] == axes):
                table[base[part] + first * fibres.n_periods :][: len(cells)] = product(part, batch)
    return Values(
        table=table,
        base=np.array([base[part] for part in moving], np.int64),
        scale=_evaluate(scales, fibres.nodes, covariates.sources),
        scale_of=np.array([scales.index(part) for part in fixed], np.int64),
        group=np.stack([numbers for numbers, _ in groupings.values()], axis=1),
        group_of=np.array([list(groupings).index(level[part]) for part in moving], np.int64),
        starts=np.empty(0, np.int64),
    )


def shared_profiles(tables: Values) -> np.ndarray:
    """For each column, whether every fibre has the same profile."""
    return np.count_nonzero(tables.group, axis=0)[tables.group_of] == 0


def _evaluate(products: Sequence[Product], cells: np.ndarray, sources: Mapping[str, Column]) -> np.ndarray:
    values, done = np.empty((len(cells), len(products))), 0
    for batch in batches(cells, sources):
        for column, factors in enumerate(products):
            values[done : done + len(batch.cells), column] = product(factors, batch)
        done += len(batch.cells)
    return values

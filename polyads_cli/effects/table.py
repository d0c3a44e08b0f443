"""The table: cells in fibres, and fibres in the groups of the concentrated effect."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polyads_cli.data.covariates.factors import BATCH_CELLS
from polyads_cli.data.groupings import Grouping
from polyads_cli.runtime.arrays import Flags, Floats, Ints, Places


class Cells(NamedTuple):
    """The other effects are numbered in one sequence.

    Cell c of fibre f has, of set e, the effect base[f, e] + local[local_of[e], c].
    """

    group_start: Ints
    """Where each group's fibres begin."""
    start: Ints
    """Where each fibre's cells begin."""
    base: Places
    local: Places
    """Row 0 is each cell's place among the table's `inner_nodes`."""
    local_of: Ints
    y: Floats
    live: Flags
    """False, with `y` at 0, once a cell is found not to matter."""


@dataclass(frozen=True, eq=False)
class CellTable:
    cells: Cells
    fibres: np.ndarray
    """Each fibre's node on every axis; 0 on the inner one."""
    inner: int
    inner_nodes: np.ndarray
    """Those in use."""
    concentrated: Grouping
    others: list[Grouping]
    first_effect: np.ndarray
    """Where the numbers of each set of `others` begin, and where the last ends."""
    reach: np.ndarray
    """For each set, how far past its `base` a fibre's effects may lie."""

    def __len__(self) -> int:
        return len(self.cells.y)

    @property
    def width(self) -> int:
        return len(self.inner_nodes)

    @property
    def n_effects(self) -> int:
        return int(self.first_effect[-1])

    @property
    def group_cells(self) -> np.ndarray:
        """Where each group's cells begin."""
        return self.cells.start[self.cells.group_start]

    def runs(self, n_cells: float = BATCH_CELLS) -> Iterator["Run"]:
        """Whole groups, about so many cells at a time."""
        begins = self.group_cells
        cuts = np.searchsorted(begins, np.arange(0, len(self), n_cells))
        cuts = np.unique(np.append(cuts, len(begins) - 1)).tolist()
        return (Run(self, low, high) for low, high in itertools.pairwise(cuts))


@dataclass(frozen=True, eq=False)
class Run:
    """The groups from `low` up to `high`."""

    table: CellTable
    low: int
    high: int

    def __len__(self) -> int:
        return int(self.cells.stop - self.cells.start)

    @functools.cached_property
    def fibres(self) -> slice:
        return slice(*self.table.cells.group_start[[self.low, self.high]])

    @functools.cached_property
    def cells(self) -> slice:
        return slice(*self.table.cells.start[[self.fibres.start, self.fibres.stop]])

    @property
    def lengths(self) -> np.ndarray:
        """The number of cells in each fibre."""
        return np.diff(self.table.cells.start[self.fibres.start : self.fibres.stop + 1])

    @property
    def group_cells(self) -> np.ndarray:
        """Where each group's cells begin, counted from the run's first."""
        cells = self.table.cells
        return cells.start[cells.group_start[self.low : self.high + 1]] - self.cells.start

    def nodes(self) -> np.ndarray:
        """Each cell's node on every axis."""
        nodes = np.repeat(self.table.fibres[self.fibres], self.lengths, axis=0)
        nodes[:, self.table.inner] = self.table.inner_nodes[self.table.cells.local[0, self.cells]]
        return nodes

    def effects(self) -> np.ndarray:
        """Each cell's effect of every other set, in a row for each set."""
        cells = self.table.cells
        return np.repeat(cells.base[self.fibres].T, self.lengths, axis=1) + cells.local[cells.local_of, self.cells]

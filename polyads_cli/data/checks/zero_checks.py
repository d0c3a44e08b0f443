"""Cells that have no row and that the fit reads as zeros, and what the rows and `--fill` suggest about them."""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from polyads_cli.advice import phrases
from polyads_cli.data.covariates.columns import CellBatch, Column, Filled
from polyads_cli.data.covariates.factors import all_hold, batches
from polyads_cli.data.dataset import Dataset
from polyads_cli.data.keys import first_rows, group_rows, index_of_cells, sorted_order
from polyads_cli.data.polyad_effects import Effects
from polyads_cli.errors import DataError, Notice, counted
from polyads_cli.spec.options import ModelOptions

# Cells without a row are looked for among random cells: about one for each row, so that the check stays cheap.
_FEWEST_PROBES = 1 << 13
_MOST_PROBES = 1 << 18
# Where this share of the nodes have one edge, and at least three do, some have probably none.
_MANY_LONE_NODES = 0.02
_LEAST_LONE_NODES = 3
# In a fuller table, small counts are rare by nature.
_NEARLY_FULL = 0.9

SINGLE_EVENTS = Notice(
    "single_events",
    "No cell has more than one row, so --count-rows makes every count 1.",
    "If the file holds counts, name their column in its place. If it lists links, give --model logit.",
)


def is_known_at(column: Column, cells: np.ndarray) -> bool:
    return all(batch.column("")[1].all() for batch in batches(cells, {"": column}))


class AbsentCells:
    """`listed` holds the observed cells that have a row, and `zeros` those of them whose count is 0."""

    def __init__(self, dataset: Dataset, listed: np.ndarray, zeros: np.ndarray) -> None:
        self._dataset = dataset
        self._listed = listed
        self._zeros = zeros
        self._axes = range(len(dataset.dims))
        self._probes = min(max(len(listed), _FEWEST_PROBES), _MOST_PROBES)
        self._filled = {name: column for name, column in dataset.columns.items() if isinstance(column, Filled)}

    def may_hide(self, model: ModelOptions) -> bool:
        """Whether the fit reads cells as zero, or as under the floor, in a table that is not nearly full."""
        if len(self._dataset.edges) > _NEARLY_FULL * math.prod(self._dataset.sizes):
            return False
        if len(self._listed) > len(self._dataset.edges):
            return True
        return model.absent == "zero" and bool(len(self._absent))

    def notices(self) -> Iterator[Notice]:
        if self._lists_zeros_for_their_own_sake() and len(self._absent):
            rows = counted(len(self._zeros) // (2 if self._dataset.undirected else 1), "row")
            yield Notice(
                "missing_rows",
                f"The edge list has {rows} with a count of 0, yet other cells that the fit uses have no row. Those are "
                "read as zeros too.",
                "If they were not observed, give --absent unobserved.",
            )
        for name, filled in self._filled.items():
            if self._follows_the_count(filled.column):
                yield Notice(
                    "fill_follows_count",
                    f"'{name}' is given only where a count is positive, so --fill sets it by the count being zero. "
                    "Unless that is its true value at every such cell, the fit is badly biased.",
                    "Give its values at the zero cells with --table, or compute it from node attributes.",
                )

    def _lists_zeros_for_their_own_sake(self) -> bool:
        """A zero row may be there just to name a node that has no edge, or to give a value other than the `--fill`."""
        dataset = self._dataset
        zeros = self._zeros
        for axis, size in enumerate(dataset.sizes):
            if len(zeros):
                zeros = zeros[np.bincount(dataset.edges[:, axis], minlength=size)[zeros[:, axis]] > 0]
        for name, filled in self._filled.items():
            if len(zeros) and name in dataset.resolved["levels"] and self._is_the_fill(filled, dataset.edges).any():
                zeros = zeros[self._is_the_fill(filled, zeros)]
        return bool(len(zeros))

    @staticmethod
    def _is_the_fill(filled: Filled, cells: np.ndarray) -> np.ndarray:
        readings = (batch.column("")[0] for batch in batches(cells, {"": filled}))
        return np.concatenate([values.eq_missing(filled.fill).to_numpy() for values in readings])

    def _follows_the_count(self, column: Column) -> bool:
        edges = self._dataset.edges
        axes = sorted(column.level)
        if not is_known_at(column, edges):
            return False
        if is_known_at(column, np.concatenate([self._absent, self._in_use(self._zeros)])):
            return False
        zeros = np.concatenate([self._absent, self._zeros])
        given = zeros[CellBatch(zeros, {"": column}).column("")[1]]
        return bool((group_rows(edges, axes)[1].find(given, axes) >= 0).all())

    @functools.cached_property
    def _absent(self) -> np.ndarray:
        """Some of the observed cells in use that have no row."""
        dataset = self._dataset
        random = np.random.default_rng(0)
        if len(self._listed) == np.prod(dataset.sizes, dtype=float):
            return self._listed[:0]
        drawn = np.stack([random.choice(nodes, min(self._probes, 8 * len(nodes))) for nodes in dataset.edges.T], axis=1)
        probes = np.concatenate([drawn, *(self._short_fibres(axis, random) for axis in self._axes)])
        probes = probes[sorted_order(probes, self._axes)]
        probes = probes[index_of_cells(self._listed).find(probes, self._axes) < 0]
        return self._in_use(probes[all_hold(dataset.mask, probes, dataset.columns)])

    def _short_fibres(self, axis: int, random: np.random.Generator) -> np.ndarray:
        """The cells of some fibres along an axis that have an edge and lack rows: the shortest, and others."""
        size = self._dataset.sizes[axis]
        others = [other for other in self._axes if other != axis]
        numbers, index = group_rows(self._listed, others)
        rows = np.bincount(numbers)
        linked = np.bincount(index.find(self._dataset.edges, others), minlength=len(rows)) > 0
        short = np.flatnonzero(linked & (rows < size))
        most = max(1, self._probes // size)
        if len(short) > 2 * most:
            short = np.concatenate([short[np.argpartition(rows[short], most)[:most]], random.choice(short, most)])
        cells = np.repeat(self._listed[first_rows(numbers, len(rows))[short]], size, axis=0)
        cells[:, axis] = np.tile(np.arange(size, dtype=np.int32), len(short))
        return cells

    def _in_use(self, cells: np.ndarray) -> np.ndarray:
        """A cell says nothing if one of its effects has no positive count."""
        for axes in self._dataset.effects.effects:
            if axes and len(cells):
                cells = cells[group_rows(self._dataset.edges, axes)[1].find(cells, axes) >= 0]
        for effect in self._dataset.fixed_effects:
            if effect.axes is None and len(cells):
                keys = range(len(effect.keys))
                with contextlib.suppress(DataError):  # Where its column is unknown, the fit itself says so.
                    codes = effect.codes(cells)
                    cells = cells[group_rows(effect.codes(self._dataset.edges), keys)[1].find(codes, keys) >= 0]
        return cells


def unlisted_zeros(n_rows: int, zeros: int, sizes: Sequence[int], model: ModelOptions) -> Iterator[Notice]:
    """If only positive cells are observed, being observed depends on the count."""
    if not zeros and n_rows < math.prod(sizes):
        advice = "--absent zero, or add their rows"
        if model.model == "poisson":
            advice += f", or --min-count 1 as well, which needs {phrases.FLOOR_NEEDS}"
        yield Notice(
            "no_zero_rows",
            "Under --absent unobserved, no cell is a zero, since no row has a count of 0.",
            f"If zeros occur and were left out of the file, the fit is biased: give {advice}.",
        )


def unlisted_nodes(edges: np.ndarray, sizes: Sequence[int], effects: Effects) -> Iterator[Notice]:
    """A polyad along one dim can reach a node that has no edge. Many nodes with one edge suggest some with none."""
    for axis in dict.fromkeys(min(family) for family in effects.families if len(family) == 1):
        dim = effects.dims[axis]
        degrees = np.bincount(edges[:, axis], minlength=sizes[axis])
        lone = int(np.count_nonzero(degrees == 1))
        if degrees.all() and lone >= max(_LEAST_LONE_NODES, _MANY_LONE_NODES * len(degrees)):
            yield Notice(
                "unlisted_nodes",
                f"{lone:,} nodes of {dim} have a single edge, so others may have none and be missing from the edge "
                f"list. No fixed effect tells the nodes of {dim} apart, so leaving them out biases the fit.",
                "Add a row with a count of 0 for each.",
            )

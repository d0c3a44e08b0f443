"""Signs in the counts that zeros or small counts are not what they seem.

Cells that have no row and that the fit reads as zeros, and what the rows and `--fill` suggest about them.
"""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from polyads_cli.data.covariates.columns import CellBatch, Column, Filled
from polyads_cli.data.covariates.factors import all_hold, batches
from polyads_cli.data.dataset import Dataset
from polyads_cli.data.keys import first_rows, group_rows
from polyads_cli.data.polyad_effects import Effects
from polyads_cli.errors import Notice, counted
from polyads_cli.spec.options import ModelOptions

_FEWEST_PROBES, _MOST_PROBES = 1 << 13, 1 << 18


def is_known_at(column: Column, cells: np.ndarray) -> bool:
    return all(batch.column("")[1].all() for batch in batches(cells, {"": column}))


class AbsentCells:
    """`listed` holds the observed cells that have a row, and `zeros` those of them whose count is 0."""

    def __init__(self, dataset: Dataset, listed: np.ndarray, zeros: np.ndarray) -> None:
        self._dataset, self._listed, self._zeros = dataset, listed, zeros
        self._axes = range(len(dataset.dims))
        self._probes = min(max(len(listed), _FEWEST_PROBES), _MOST_PROBES)  # The check must not outweigh a small fit.
        self._filled = {name: column for name, column in dataset.columns.items() if isinstance(column, Filled)}

    def notices(self) -> Iterator[Notice]:
        if self._lists_zeros_for_their_own_sake() and len(self._absent):
            rows = counted(len(self._zeros) // (2 if self._dataset.undirected else 1), "row")
            yield Notice(
                "missing_rows",
                f"The edge list has {rows} with a count of 0, yet other cells that the fit uses have no row. Those are "
                "read as zeros too. If they were not observed, give --absent unobserved.",
            )
        for name, filled in self._filled.items():
            if self._follows_the_count(filled.column):
                yield Notice(
                    "fill_follows_count",
                    f"'{name}' is given only where a count is positive, so --fill sets it by the count being zero. "
                    "Unless that is its true value at every such cell, the fit is badly biased. Give its values at "
                    "the zero cells with --table, or compute it from node attributes.",
                )

    def _lists_zeros_for_their_own_sake(self) -> bool:
        """A zero row may be there just to name a node that has no edge, or to give a value other than the `--fill`."""
        dataset, zeros = self._dataset, self._zeros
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
        edges, axes = self._dataset.edges, sorted(column.level)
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
        dataset, random = self._dataset, np.random.default_rng(0)
        if len(self._listed) == np.prod(dataset.sizes, dtype=float):
            return self._listed[:0]
        drawn = np.stack([random.choice(nodes, min(self._probes, 8 * len(nodes))) for nodes in dataset.edges.T], axis=1)
        probes = np.concatenate([drawn, *(self._short_fibres(axis, random) for axis in self._axes)])
        probes = self._in_use(probes[group_rows(self._listed, self._axes)[1].find(probes, self._axes) < 0])
        return probes[all_hold(dataset.mask, probes, dataset.columns)]

    def _short_fibres(self, axis: int, random: np.random.Generator) -> np.ndarray:
        """The cells of some fibres along an axis that have an edge and lack rows: the shortest, and others."""
        size, others = self._dataset.sizes[axis], [other for other in self._axes if other != axis]
        numbers, index = group_rows(self._listed, others)
        rows = np.bincount(numbers)
        linked = np.bincount(index.find(self._dataset.edges, others), minlength=len(rows)) > 0
        short, most = np.flatnonzero(linked & (rows < size)), max(1, self._probes // size)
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
        return cells


_MANY_LONE_NODES = 0.02
_HEAP = 1.5  # How many times more cells have the smallest count than the next two counts lead one to expect.
_LEAST_CELLS = 20

SINGLE_EVENTS = Notice(
    "single_events",
    "No cell has more than one row, so --count-rows makes every count 1. If the file holds counts, name their column "
    "in its place. If it lists links, give --model logit.",
)
_HARMLESS_HEAP = 0.01  # Of the total count.


def altered_small_counts(
    counts: np.ndarray, sizes: Sequence[int], model: ModelOptions, show_values: bool
) -> Iterator[Notice]:
    """Counts that were hidden or rounded to protect the people behind them."""
    smallest = counts.min()
    if smallest <= 1 or smallest % 1:
        return
    at_smallest, second, third = (int((counts == smallest + step).sum()) for step in range(3))
    floor, above = (f"{smallest:.0f}", f"{smallest + 1:.0f}") if show_values else ("K", "K+1")
    prints = " --show-values prints K." * (not show_values)
    needs = "which needs --method polyads and --model poisson"
    uses_sizes = model.model != "logit"
    if uses_sizes and not model.min_count and at_smallest >= _LEAST_CELLS and not (counts % smallest).any():
        yield Notice(
            "rounded_counts",
            f"All counts are multiples of the smallest, {floor}, as if they were rounded or weighted. Then they are "
            "not Poisson: give --method debiased or ppml, which need only their mean to be right. But if smaller "
            f"counts were hidden, give --min-count {floor}, {needs}.{prints}",
        )
    elif uses_sizes and _is_heap(at_smallest, second, third):
        share = smallest * at_smallest / counts.sum()
        if share >= _HARMLESS_HEAP or model.method not in ("ppml", "debiased"):
            little = "That is too little to move --method debiased or ppml. " * bool(share < _HARMLESS_HEAP)
            yield Notice(
                "rounded_counts",
                f"Cells with {share:.1%} of the total are heaped at the smallest count, as if smaller ones were "
                f"rounded up to it. {little}Only if the dispersion is near 1, give --min-count {above}, where that "
                f"count is {floor}; it needs --method polyads and --model poisson.{prints}",
            )
    elif smallest <= model.min_count or len(counts) > 0.9 * math.prod(sizes):
        return
    elif at_smallest >= 10 or (smallest >= 3 and not model.min_count and len(counts) >= _LEAST_CELLS):
        yield Notice(
            "hidden_small_counts",
            f"The smallest positive count is {'above --min-count' if model.min_count else 'high'}, as if smaller ones "
            f"were hidden. Reading those as zeros biases the fit. If counts under {floor} are hidden, give --min-count "
            f"{floor}, {needs}.{prints}",
        )


def _is_heap(first: int, second: int, third: int) -> bool:
    """Whether the numbers of cells with three counts in a row fall too fast at first, by three standard errors."""
    if not second or not third:
        return False
    return math.log(first * third / second**2 / _HEAP) > 3 * math.sqrt(1 / first + 4 / second + 1 / third)


def unlisted_zeros(n_rows: int, zeros: int, sizes: Sequence[int], model: ModelOptions) -> Iterator[Notice]:
    """If only positive cells are observed, being observed depends on the count."""
    if not zeros and n_rows < math.prod(sizes):
        advice = "--absent zero, or add their rows"
        if model.model == "poisson":
            advice += ", or with --method polyads give --min-count 1 as well"
        yield Notice(
            "no_zero_rows",
            "Under --absent unobserved, no cell is a zero, since no row has a count of 0. If zeros occur and were left "
            f"out of the file, the fit is biased: give {advice}.",
        )


def unlisted_nodes(edges: np.ndarray, sizes: Sequence[int], effects: Effects) -> Iterator[Notice]:
    """A polyad along one dim can reach a node that has no edge. Many nodes with one edge suggest some with none."""
    for axis in dict.fromkeys(min(family) for family in effects.families if len(family) == 1):
        degrees, dim = np.bincount(edges[:, axis], minlength=sizes[axis]), effects.dims[axis]
        lone = int(np.count_nonzero(degrees == 1))
        if degrees.all() and lone >= max(3, _MANY_LONE_NODES * len(degrees)):
            yield Notice(
                "unlisted_nodes",
                f"{lone:,} nodes of {dim} have a single edge, so others may have none and be missing from the edge "
                f"list. No fixed effect tells the nodes of {dim} apart, so leaving them out biases the fit. Add a row "
                "with a count of 0 for each.",
            )

"""The mean and the spread of terms over the observed cells, zeros included, without building the full array.

There are three ways, and the first that applies is taken:

1. If the observed cells are a list, as under `--absent unobserved`, go through it.
2. A term depends on some dims only, and so does being observed. Go through the grid of those dims, a slab at a time.
   Each factor is worked out on its own, smaller grid, and broadcast.
3. If that grid is too large, take every edge and a fixed sample of the other cells. The figures are then estimates.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from polyads_cli.data.covariates.columns import CellBatch
from polyads_cli.data.covariates.factors import Factor, Listed, Term, all_hold, batches, product
from polyads_cli.data.dataset import Dataset
from polyads_cli.data.keys import group_rows

_MOST_WORK = 3e9  # In products of two numbers, with their sums: about half a minute.
_WORK_TO_EVALUATE = 10  # Looking up a factor's columns costs about so many products.
_SLAB_CELLS = 1 << 20
_LARGEST_SLAB = 1 << 23  # A slab has at least one node of the longest dim, and so may be larger than we would like.
SAMPLED_CELLS = 1 << 22  # It gives a mean to within a two-thousandth of the standard deviation.
_SEED = 0


@dataclass(frozen=True)
class Moments:
    cells: float = 0.0
    mean: float = 0.0
    squares: float = 0.0
    """The sum of squared deviations from the mean."""

    @classmethod
    def of(cls, values: np.ndarray) -> "Moments":
        """Over the values that are finite."""
        finite = np.isfinite(values)
        values = values.reshape(-1) if finite.all() else values[finite]
        if not len(values):
            return cls()
        with np.errstate(over="ignore", invalid="ignore"):
            mean = values[0] + (values - values[0]).mean()  # Exact for a constant.
            return cls(len(values), float(mean), float(np.square(values - mean).sum()))

    def __add__(self, other: "Moments") -> "Moments":
        """Chan's update, which never subtracts two large sums."""
        if not (self.cells and other.cells):
            return self if self.cells else other
        cells = self.cells + other.cells
        gap = other.mean - self.mean
        between = gap * gap * self.cells * other.cells / cells
        return Moments(cells, self.mean + gap * other.cells / cells, self.squares + other.squares + between)

    def repeated(self, times: float) -> "Moments":
        return Moments(self.cells * times, self.mean, self.squares * times)


@dataclass(frozen=True, eq=False)
class Observed:
    """The observed cells. In an undirected network each is counted with its mirror image."""

    cells: float
    nodes: list[int] | None
    """For each axis, the nodes that have such a cell. None if the cells were only sampled, and `cells` is estimated."""


def observed_cells(dataset: Dataset) -> Observed:
    listed = _listed_cells(dataset)
    if listed is not None:
        return Observed(len(listed), [len(np.unique(column)) for column in listed.T])
    grid = _Grid(dataset, _level(dataset.mask))
    if grid.work([dataset.mask]) > _MOST_WORK:
        share = len(_sampled_zeros(dataset)) / SAMPLED_CELLS
        return Observed(len(dataset.edges) + round(share * math.prod(dataset.sizes)), None)
    cells = 0
    marks = {axis: np.zeros(dataset.sizes[axis], np.bool_) for axis in grid.axes}
    for slab in grid.slabs():
        observed = slab.product(dataset.mask) != 0
        cells += int(np.count_nonzero(observed))
        for axis in grid.axes:
            others = tuple(other for other in range(observed.ndim) if other != axis)
            marks[axis][slab.nodes[axis]] |= observed.any(axis=others)
    nodes = [int(marks[axis].sum()) if axis in marks else size for axis, size in enumerate(dataset.sizes)]
    return Observed(cells * grid.repeats, nodes)


def moments_on(cells: np.ndarray, dataset: Dataset, terms: Sequence[Term]) -> list[Moments]:
    """Over those of some cells at which each term has a finite value."""
    totals = [Moments()] * len(terms)
    for batch in batches(cells, dataset.columns):
        totals = [total + Moments.of(product(term.factors, batch)) for total, term in zip(totals, terms, strict=True)]
    return totals


def exact_moments(dataset: Dataset, terms: Sequence[Term]) -> list[Moments] | None:
    """Over the observed cells at which each term has a finite value. None if that would take too long."""
    listed = _listed_cells(dataset)
    if listed is not None:
        return moments_on(listed, dataset, terms)
    by_level: dict[frozenset[int], list[Term]] = defaultdict(list)
    for term in terms:
        by_level[_level([*dataset.mask, *term.factors])].append(term)
    grids = [(_Grid(dataset, level), members) for level, members in by_level.items()]
    if sum(grid.work([dataset.mask, *(term.factors for term in members)]) for grid, members in grids) > _MOST_WORK:
        return None
    totals: dict[Term, Moments] = defaultdict(Moments)
    for grid, members in grids:
        for slab in grid.slabs():
            observed = slab.product(dataset.mask) != 0
            for term in members:
                values = slab.product(term.factors)
                totals[term] += Moments.of(values[observed] if dataset.mask else values).repeated(grid.repeats)
    return [totals[term] for term in terms]


def sampled_moments(dataset: Dataset, terms: Sequence[Term], n_cells: float) -> list[tuple[Moments, float | None]]:
    """Estimates over the `n_cells` observed cells, each with the standard error of its mean."""
    zeros = _sampled_zeros(dataset)
    weight = (n_cells - len(dataset.edges)) / max(len(zeros), 1)
    on_edges = moments_on(dataset.edges, dataset, terms)
    found = []
    for exact, sampled in zip(on_edges, moments_on(zeros, dataset, terms), strict=True):
        total = exact + sampled.repeated(weight)
        error = weight * math.sqrt(sampled.squares) / total.cells if sampled.cells > 1 else None
        found.append((total, error))
    return found


def _level(factors: Iterable[Factor]) -> frozenset[int]:
    return frozenset(axis for factor in factors for axis in factor.level)


def _listed_cells(dataset: Dataset) -> np.ndarray | None:
    every_axis = tuple(range(len(dataset.dims)))
    for factor in dataset.mask:
        if isinstance(factor, Listed) and factor.wanted and factor.axes == every_axis:
            return factor.index.keys[all_hold(dataset.mask, factor.index.keys, dataset.columns)]
    return None


def _sampled_zeros(dataset: Dataset) -> np.ndarray:
    """Of some cells drawn from the full array, those that are observed and no edges."""
    random = np.random.default_rng(_SEED)
    cells = random.integers(dataset.sizes, size=(SAMPLED_CELLS, len(dataset.dims)), dtype=np.int32)
    axes = range(len(dataset.dims))
    numbers, drawn = group_rows(cells, axes)
    is_edge = np.isin(numbers, drawn.find(dataset.edges, axes), kind="table")
    return cells[~is_edge & all_hold(dataset.mask, cells, dataset.columns)]


class _Slab:
    """The cells of some nodes of each axis, as an array with an axis for each dim."""

    def __init__(self, dataset: Dataset, nodes: list[np.ndarray]) -> None:
        self.nodes = nodes
        self._columns = dataset.columns
        self._batches: dict[frozenset[int], CellBatch] = {}

    def product(self, factors: Sequence[Factor]) -> np.ndarray:
        values = np.ones([1] * len(self.nodes))
        with np.errstate(invalid="ignore", over="ignore"):
            for factor in sorted(factors, key=lambda factor: math.prod(self._shape(factor.level))):
                values = values * self._values(factor)
        return np.broadcast_to(values, [len(nodes) for nodes in self.nodes])

    def _shape(self, level: frozenset[int]) -> list[int]:
        return [len(nodes) if axis in level else 1 for axis, nodes in enumerate(self.nodes)]

    def _values(self, factor: Factor) -> np.ndarray:
        shape = self._shape(factor.level)
        if factor.level not in self._batches:
            axes = np.meshgrid(*(nodes[:size] for nodes, size in zip(self.nodes, shape, strict=True)), indexing="ij")
            self._batches[factor.level] = CellBatch(np.stack(axes, axis=-1).reshape(-1, len(shape)), self._columns)
        batch = self._batches[factor.level]
        values: np.ndarray = batch.once(factor, lambda: factor.on(batch))
        return values.reshape(shape)


class _Grid:
    """The cells of some axes. Each stands for `repeats` cells of the full array."""

    def __init__(self, dataset: Dataset, axes: frozenset[int]) -> None:
        self.axes = axes
        self._dataset = dataset
        self._shape = [size if axis in axes else 1 for axis, size in enumerate(dataset.sizes)]
        self._longest = int(np.argmax(self._shape))
        self._cells = math.prod(self._shape)
        self._cells_per_node = self._cells // self._shape[self._longest]
        self._step = max(1, _SLAB_CELLS // self._cells_per_node)
        self.repeats = math.prod(dataset.sizes) // self._cells

    def slabs(self) -> Iterator[_Slab]:
        every = [np.arange(size, dtype=np.int32) for size in self._shape]
        for first in range(0, self._shape[self._longest], self._step):
            nodes = list(every)
            nodes[self._longest] = every[self._longest][first : first + self._step]
            yield _Slab(self._dataset, nodes)

    def work(self, products: Sequence[Sequence[Factor]]) -> float:
        if self._cells_per_node > _LARGEST_SLAB:
            return math.inf
        n_slabs = math.ceil(self._shape[self._longest] / self._step)
        evaluated = 0
        for factor in {factor for factors in products for factor in factors}:
            cells = math.prod(self._shape[axis] for axis in factor.level)
            evaluated += cells if self._longest in factor.level else cells * n_slabs
        return len(products) * self._cells + _WORK_TO_EVALUATE * evaluated

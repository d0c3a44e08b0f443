"""An effect planted in a real panel, so that a method can be tried on that panel's own noise.

Each pair is treated with chance 1/2, from a random period on. Treatment removes single events or whole bunches, each
with the same chance, so the true coefficient of `planted` is known whatever else is going on in the data. Removing
single events is Poisson's own noise, and so flatters the methods that assume it. Amounts are scaled.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from polyads_cli.data.covariates.columns import CellBatch
from polyads_cli.data.covariates.factors import Factor, Listed, Term
from polyads_cli.data.dataset import Dataset
from polyads_cli.data.keys import first_rows, group_rows
from polyads_cli.errors import NothingToEstimateError, UsageError
from polyads_cli.studies.designs import PLANTED_TERM, Planted

_MULTIPLIER = np.uint64(0xD6E8FEB86659FD93)


@dataclass(frozen=True)
class _PairUniforms:
    """A uniform number for every pair, with or without an edge."""

    pair: tuple[int, ...]
    is_unordered: bool
    key: int

    def draw(self, cells: np.ndarray) -> np.ndarray:
        """A hash of the two nodes and the key, as a number from 0 to 1."""
        nodes = cells[:, self.pair].astype(np.uint64)
        if self.is_unordered:
            nodes = np.sort(nodes, axis=1)
        mixed = np.full(len(cells), self.key, np.uint64)
        for column in (*nodes.T, np.uint64(0)):  # The last round spreads the second node over all the bits.
            mixed = (mixed + column) * _MULTIPLIER
            mixed ^= mixed >> np.uint64(32)
        return (mixed >> np.uint64(11)) * 2.0**-53


@dataclass(frozen=True)
class _InDraw:
    """Whether a pair is in the draw."""

    uniforms: _PairUniforms
    share: float

    @property
    def level(self) -> frozenset[int]:
        return frozenset(self.uniforms.pair)

    def on(self, batch: CellBatch) -> np.ndarray:
        return self.uniforms.draw(batch.cells) < self.share


@dataclass(frozen=True)
class _Treated:
    """The term `planted`."""

    uniforms: _PairUniforms
    period: int
    n_periods: int

    @property
    def level(self) -> frozenset[int]:
        return frozenset((*self.uniforms.pair, self.period))

    def on(self, batch: CellBatch) -> np.ndarray:
        # Starts range over twice the panel's length, so half of the pairs are never treated.
        start = self.uniforms.draw(batch.cells) * 2 * (self.n_periods - 1)
        return (batch.cells[:, self.period] > start).astype(float)


def plant(
    dataset: Dataset, design: Planted, seed: int, keep_terms: bool, min_count: int, dispersion: float | None = None
) -> Dataset:
    """One draw. It removes single events or, given a `dispersion`, whole bunches."""
    if len(dataset.dims) < 3:
        raise UsageError("The design planted follows pairs over periods, so its panel needs three dims or more.")
    panel = dataset.shape
    pair = tuple(sorted(panel.pair))
    rng = np.random.default_rng(seed)
    keys = rng.integers(0, 2**63, 2)
    for_drawing = _PairUniforms(pair, bool(dataset.undirected), int(keys[0]))
    for_treating = _PairUniforms(pair, bool(dataset.undirected), int(keys[1]))

    mask: list[Factor] = []
    if design.share < 1:
        mask.append(_InDraw(for_drawing, design.share))
    if design.least:
        mask.append(_steady_pairs(dataset, pair, design.least))
    kept = np.ones(len(dataset.edges), np.bool_)
    for factor in mask:
        kept &= factor.on(CellBatch(dataset.edges, {})).astype(np.bool_)
    edges = dataset.edges[kept]
    counts = dataset.counts[kept]

    treated = _Treated(for_treating, panel.period, dataset.sizes[panel.period])
    chance = np.exp(design.effect * treated.on(CellBatch(edges, {})))
    # Each link is thinned once, so that its two directions stay equal.
    link, one_edge = _links(dataset, edges)
    chance = chance[one_edge]
    if dispersion is not None:
        means = _means_over_periods(dataset, panel.period, edges, counts)[one_edge]
        # A count has the variance of Poisson even without bunches. An amount has none.
        chance = _share_of_bunches(chance, means, dispersion - 1 if panel.has_counts else dispersion, rng)
    if panel.has_counts:
        counts = rng.binomial(counts[one_edge].astype(np.int64), chance).astype(float)[link]
    else:
        counts = counts * chance[link]

    is_edge = (counts > 0) & (counts >= min_count)
    if not is_edge.any():
        raise NothingToEstimateError("The draw has no edge.")
    terms = (Term(PLANTED_TERM, (treated,)), *(dataset.terms if keep_terms else ()))
    return dataclasses.replace(
        dataset, edges=edges[is_edge], counts=counts[is_edge], terms=terms, mask=(*dataset.mask, *mask)
    )


def _steady_pairs(dataset: Dataset, pair: tuple[int, ...], least: int) -> Listed:
    """The pairs whose count is `least` or more in every cell."""
    numbers, index = group_rows(dataset.edges, pair)
    cells_of_a_pair = math.prod(size for axis, size in enumerate(dataset.sizes) if axis not in pair)
    is_steady = np.bincount(numbers, dataset.counts >= least) >= cells_of_a_pair
    return Listed(pair, group_rows(index.keys[is_steady], (0, 1))[1], wanted=True)


def _links(dataset: Dataset, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The link of each edge, and one edge of each link."""
    if not dataset.undirected:
        return np.arange(len(edges)), np.arange(len(edges))
    cell = dataset.unordered_cell()
    link, index = group_rows(cell.codes(edges), range(len(cell.keys)))
    return link, first_rows(link, len(index))


def _means_over_periods(dataset: Dataset, period: int, edges: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """For each edge, the mean count of the cells that differ from it in their period alone."""
    unit, _ = group_rows(edges, [axis for axis in range(len(dataset.dims)) if axis != period])
    return np.bincount(unit, counts)[unit] / dataset.sizes[period]


def _share_of_bunches(chance: np.ndarray, means: np.ndarray, excess: float, rng: np.random.Generator) -> np.ndarray:
    """The share of each cell's bunches, by size, that is left when each stays with the given chance.

    A negative binomial count with a variance of (1 + excess) times its mean is a Poisson number of bunches. Keeping
    each bunch with chance p is the same as keeping each event with a chance drawn from Beta(p k, (1 - p) k), where k is
    the mean over the excess. That has the mean p whatever k is, so a rough mean moves the noise and not the truth.
    """
    if excess <= 0:
        return chance
    is_thinned = chance < 1
    k = means[is_thinned] / excess
    share = chance.copy()
    share[is_thinned] = rng.beta(chance[is_thinned] * k, (1 - chance[is_thinned]) * k)
    return share

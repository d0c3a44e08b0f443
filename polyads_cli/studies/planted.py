"""An effect planted in a real panel, so that a method can be tried on that panel's own noise.

Each pair is treated with chance 1/2, from a random period on. Its treated counts are thinned binomially, and amounts
are scaled, so the true coefficient of `planted` is known whatever else is going on in the data.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from polyads_cli.data.covariates.columns import CellBatch
from polyads_cli.data.covariates.factors import Listed, Term
from polyads_cli.data.dataset import Dataset
from polyads_cli.data.keys import first_rows, group_rows
from polyads_cli.data.shape import Panel
from polyads_cli.errors import NothingToEstimateError, UsageError
from polyads_cli.studies.designs import PLANTED_TERM, Planted

_MULTIPLIER = np.uint64(0xD6E8FEB86659FD93)


@dataclass(frozen=True)
class _Lottery:
    """A uniform number for every pair, with or without an edge."""

    pair: tuple[int, ...]
    is_unordered: bool
    key: int

    def draw(self, cells: np.ndarray) -> np.ndarray:
        nodes = cells[:, self.pair].astype(np.uint64)
        mixed = np.full(len(cells), self.key, np.uint64)
        for column in (*(np.sort(nodes, axis=1) if self.is_unordered else nodes).T, np.uint64(0)):
            mixed = (mixed + column) * _MULTIPLIER
            mixed ^= mixed >> np.uint64(32)
        return (mixed >> np.uint64(11)) * 2.0**-53


@dataclass(frozen=True)
class _Drawn:
    lottery: _Lottery
    share: float

    @property
    def level(self) -> frozenset[int]:
        return frozenset(self.lottery.pair)

    def on(self, batch: CellBatch) -> np.ndarray:
        return self.lottery.draw(batch.cells) < self.share


@dataclass(frozen=True)
class _Treated:
    lottery: _Lottery
    period: int
    n_periods: int

    @property
    def level(self) -> frozenset[int]:
        return frozenset((*self.lottery.pair, self.period))

    def on(self, batch: CellBatch) -> np.ndarray:
        """Half of the pairs would start after the last period."""
        return 1.0 * (batch.cells[:, self.period] > self.lottery.draw(batch.cells) * 2 * (self.n_periods - 1))


def plant(dataset: Dataset, design: Planted, seed: int, keep_terms: bool, floor: int) -> Dataset:
    panel, rng = Panel(dataset), np.random.default_rng(seed)
    if len(dataset.dims) < 3:
        raise UsageError("The design planted follows pairs over periods, so its panel needs three dims or more.")
    pair, n_periods = tuple(sorted(panel.pair)), dataset.sizes[panel.period]
    lotteries = [_Lottery(pair, bool(dataset.undirected), int(key)) for key in rng.integers(0, 2**63, 2)]
    mask: list = [_Drawn(lotteries[0], design.share)] if design.share < 1 else []
    if design.least:
        numbers, index = group_rows(dataset.edges, pair)
        steady = np.bincount(numbers, dataset.counts >= design.least) >= math.prod(dataset.sizes) // math.prod(
            dataset.sizes[axis] for axis in pair
        )
        mask.append(Listed(pair, group_rows(index.keys[steady], (0, 1))[1], wanted=True))
    kept = np.logical_and.reduce(
        [np.ones(len(dataset.edges), np.bool_), *(f.on(CellBatch(dataset.edges, {})) for f in mask)]
    )
    edges, treated = dataset.edges[kept], _Treated(lotteries[1], panel.period, n_periods)
    counts, chance = dataset.counts[kept], np.exp(design.effect * treated.on(CellBatch(edges, {})))
    counts = _thinned(dataset, edges, counts, chance, rng) if panel.has_counts else counts * chance
    if not (is_edge := (counts > 0) & (counts >= floor)).any():
        raise NothingToEstimateError("The draw has no edge.")
    terms = (Term(PLANTED_TERM, (treated,)), *(dataset.terms if keep_terms else ()))
    return dataclasses.replace(
        dataset, edges=edges[is_edge], counts=counts[is_edge], terms=terms, mask=(*dataset.mask, *mask)
    )


def _thinned(
    dataset: Dataset, edges: np.ndarray, counts: np.ndarray, chance: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    if not dataset.undirected:
        return rng.binomial(counts.astype(np.int64), chance).astype(float)
    link, index = group_rows(dataset.unordered_cell().codes(edges), range(len(dataset.unordered_cell().keys)))
    one = first_rows(link, len(index))
    return rng.binomial(counts[one].astype(np.int64), chance[one]).astype(float)[link]

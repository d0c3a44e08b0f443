"""PPML's dispersion, and the warnings that its intervals may be too narrow."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from polyads_cli.data.dataset import Dataset
from polyads_cli.effects.components import join
from polyads_cli.effects.kernels import cells_of
from polyads_cli.effects.shard import Shard, ShardCells
from polyads_cli.effects.table import CellTable
from polyads_cli.effects.table_plan import count_observed
from polyads_cli.errors import Notice
from polyads_cli.inference.covariance import DEGENERATE, FEW_CLUSTERS, listed
from polyads_cli.methods.ppml.leverage import Leverage
from polyads_cli.methods.ppml.newton import Fit
from polyads_cli.methods.ppml.probes import effects_in_use
from polyads_cli.methods.ppml.variance import Sandwich
from polyads_cli.runtime.arrays import Codes, Flags
from polyads_cli.runtime.kernels import kernel

MOST_JACKKNIFE_RATIO = 1.3
_FEW_EFFECTS_PER_CELL = 0.01  # However many of so few are redundant, the dispersion is off by less than this share.


class CellTotals(NamedTuple):
    """Over the cells in use, with both images of an undirected link, and without regression weights."""

    cells: float
    edges: float
    counts: float
    squared_counts: float
    pearson: float

    @classmethod
    def of(cls, table: CellTable) -> "CellTotals":
        return cls(*np.sum(table.gather(_totals_in), axis=0).tolist())

    @property
    def is_perfect_fit(self) -> bool:
        return self.pearson < DEGENERATE**2 * self.counts


def _totals_in(shard: Shard) -> tuple[float, ...]:
    y, means = shard.unweighted(shard.y), shard.unweighted(shard.weights)
    pearson = (np.square(y - means) / np.where(means > 0, means, 1)).sum()
    return int(np.count_nonzero(shard.live)), int(np.count_nonzero(y)), y.sum(), np.square(y).sum(), pearson


def separated_cells(dataset: Dataset, totals: CellTotals) -> int | None:
    """The observed zeros that are not in use. The mean of each goes to 0, most often with all others of an effect."""
    observed = count_observed(dataset)
    if observed is None:
        return None
    separated = observed - len(dataset.edges) - round(totals.cells - totals.edges)
    return separated // 2 if dataset.undirected else separated


def dispersion_of(fit: Fit, dataset: Dataset, totals: CellTotals) -> float | None:
    """Pearson's ratio, where the outcome is a count. Regression weights say nothing of its variance."""
    if not dataset.shape.has_counts:
        return None
    freedom = totals.cells - _rank_of_effects(fit, dataset) - len(fit.beta)
    if freedom < 1:
        return None
    # Where means are tiny the ratio runs high. Variance over mean cannot pass the mean square over the mean.
    return min(totals.pearson / freedom, totals.squared_counts / totals.counts)


def _rank_of_effects(fit: Fit, dataset: Dataset) -> float:
    """Counted in the three-way model and under one or two sets of effects, and else found by probes."""
    table = fit.table
    shape = dataset.shape
    in_use = table.totals(lambda shard: shard.weights, power=2) > 0
    can_be_counted = not shape.sloped_effects and (len(table.sets) < 2 or shape.is_three_way)
    if not can_be_counted and in_use.sum() > _FEW_EFFECTS_PER_CELL * len(table):
        return effects_in_use(fit, dataset)
    parent = np.arange(table.n_effects, dtype=np.int32)
    has_pairs = [np.zeros(size, np.bool_) for size in dataset.sizes]
    groups = 0
    for shard in map(table.shard, range(len(table.stored))):
        groups += int(np.count_nonzero(np.logical_or.reduceat(shard.live, shard.begins[:-1])))
        if table.sets and can_be_counted:
            _join_effects(shard.cells, shard.live, parent)
        for axis in shape.pair:
            has_pairs[axis][shard.fibres[:, axis]] = True
    if not can_be_counted:
        return float(groups + in_use.sum() - sum(not own.is_slope for own in table.sets))
    # Each connected part has one effect to spare: in a period under three-way effects, or overall under two-way.
    rank = groups + in_use.sum() - np.count_nonzero(in_use & (parent == np.arange(len(parent))))
    if shape.is_three_way:  # The pairs span each node's mean.
        rank -= sum(map(np.count_nonzero, has_pairs)) - 1
    return float(rank)


@kernel
def _join_effects(cells: ShardCells, live: Flags, parent: Codes) -> None:
    """Link the two effects of each cell in use or, with one set, the effects that share a group."""
    for group in range(len(cells.base)):
        first, end = cells_of(cells, group)
        other = np.int64(-1)
        for c in range(first, end):
            if live[c]:
                one = np.int64(cells.base[group, 0] + cells.local[cells.local_of[0], c])
                if len(cells.local_of) > 1:
                    other = np.int64(cells.base[group, 1] + cells.local[cells.local_of[1], c])
                elif other < 0:
                    other = one
                if parent[one] != parent[other]:
                    join(parent, one, other)


def on_periods(dataset: Dataset) -> Iterator[Notice]:
    """Without pair effects the default clusters are the cells, which few who bring a panel mean."""
    shape = dataset.shape
    if dataset.clusters or dataset.dyadic or shape.pair_effects or not shape.is_timed or shape.n_periods < 3:
        return
    if shape.n_units >= FEW_CLUSTERS:
        yield Notice(
            "periods_unclustered",
            f"The standard errors take the cells to be independent, also over {dataset.dims[shape.period]}. If shocks "
            "last for several periods they are too small.",
            f"Give --cluster {shape.names_of(shape.units)}.",
        )


def on_leverage(
    fit: Fit, leverage: Leverage | None, sums: Sandwich, shown: np.ndarray, names: list[str], variance: str
) -> Iterator[Notice]:
    if leverage is None:
        return
    jackknife, adjusted = (np.diag(fit.in_terms(sums.covariances[kind]))[shown] for kind in ("jackknife", "adjusted"))
    carried = (jackknife > MOST_JACKKNIFE_RATIO**2 * adjusted) & (adjusted > 0)
    if not carried.any():
        return
    opening = f"A few pairs carry the estimate of {listed(names, carried)}"
    if variance == "adjusted":
        remedy = (
            "Give --variance jackknife --exact-leverage." if leverage.could_be_exact else "Give --variance jackknife."
        )
        yield Notice("influential_pairs", f"{opening}, so the intervals may be too narrow.", remedy)
    elif leverage.could_be_exact:
        finding = f"{opening}, and their leverage is approximate, so the intervals may be twice too wide."
        yield Notice("approximate_leverage", finding, "Give --exact-leverage.")

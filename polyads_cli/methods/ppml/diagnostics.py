"""PPML's dispersion, and the warnings that its intervals may be too narrow."""

from collections.abc import Iterator

import numpy as np

from polyads_cli.data.dataset import Dataset
from polyads_cli.effects.table import Cells
from polyads_cli.errors import Notice
from polyads_cli.inference.covariance import FEW_CLUSTERS, listed
from polyads_cli.methods.ppml.leverage import Leverage
from polyads_cli.methods.ppml.newton import Fit
from polyads_cli.methods.ppml.probes import effects_in_use
from polyads_cli.methods.ppml.variance import Sandwich
from polyads_cli.runtime.arrays import Codes
from polyads_cli.runtime.kernels import kernel

MOST_JACKKNIFE_RATIO = 1.3


def dispersion_of(fit: Fit, dataset: Dataset, pearson: float) -> float | None:
    """Pearson's ratio, where the outcome is a count."""
    if not dataset.shape.has_counts:
        return None
    cells = fit.netter.passes.table.cells
    freedom = np.count_nonzero(cells.live) - _rank_of_effects(fit, dataset) - len(fit.beta)
    if freedom < 1:
        return None
    # Where means are tiny the ratio runs high. Variance over mean cannot pass the mean square over the mean.
    return min(float(pearson / freedom), float(cells.y @ cells.y / cells.y.sum()))


def _rank_of_effects(fit: Fit, dataset: Dataset) -> float:
    """Counted in the three-way model and under one or two sets of effects, and else found by probes."""
    passes, shape = fit.netter.passes, dataset.shape
    table = passes.table
    if len(table.others) > 1 and not shape.is_three_way:
        return effects_in_use(fit, dataset)
    in_use = passes.totals(lambda run: passes.weights[run.cells]) > 0
    groups = np.count_nonzero(np.logical_or.reduceat(table.cells.live, table.group_cells[:-1]))
    # Each connected part has one effect to spare: in a period under three-way effects, or overall under two-way.
    parent = np.arange(table.n_effects, dtype=np.int32)
    if table.others:
        _join(table.cells, parent)
    rank = groups + in_use.sum() - np.count_nonzero(in_use & (parent == np.arange(len(parent))))
    if shape.is_three_way:  # The pairs span each node's mean.
        rank -= sum(len(np.unique(table.fibres[:, axis])) for axis in shape.pair) - 1
    return float(rank)


@kernel
def _join(cells: Cells, parent: Codes) -> None:
    """Link the two effects of each cell in use or, with one set, the effects that share a group."""
    for group in range(len(cells.group_start) - 1):
        first = np.int64(-1)
        for fibre in range(cells.group_start[group], cells.group_start[group + 1]):
            for c in range(cells.start[fibre], cells.start[fibre + 1]):
                if not cells.live[c]:
                    continue
                one = np.int64(cells.base[fibre, 0] + cells.local[cells.local_of[0], c])
                if first < 0:
                    first = one
                other = first
                if len(cells.local_of) > 1:
                    other = np.int64(cells.base[fibre, 1] + cells.local[cells.local_of[1], c])
                while parent[one] != parent[other]:  # Rem's algorithm: climb from the side with the smaller parent.
                    if parent[one] > parent[other]:
                        one, other = other, one
                    above = np.int64(parent[one])
                    parent[one] = parent[other]
                    one = above


def on_periods(dataset: Dataset) -> Iterator[Notice]:
    """Without pair effects the default clusters are the cells, which few who bring a panel mean."""
    shape = dataset.shape
    if dataset.clusters or shape.pair_effects or not shape.is_timed or shape.n_periods < 3:
        return
    if shape.n_units >= FEW_CLUSTERS:
        yield Notice(
            "periods_unclustered",
            f"The standard errors take the cells to be independent, also over {dataset.dims[shape.period]}. If shocks "
            "last for several periods they are too small.",
            f"Give --cluster {shape.names_of(shape.units)}.",
        )


def on_leverage(
    leverage: Leverage | None, sums: Sandwich, shown: np.ndarray, names: list[str], variance: str
) -> Iterator[Notice]:
    if leverage is None:
        return
    jackknife, adjusted = (np.diag(sums.covariances[kind])[shown] for kind in ("jackknife", "adjusted"))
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

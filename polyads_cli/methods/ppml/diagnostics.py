"""When not to trust PPML, corrected or not. The thresholds come from the simulations in docs/validation.md.

Pearson's ratio for PPML, where the outcome is a count and the effects' degrees of freedom can be told.
"""

import math
from collections.abc import Iterator

import numpy as np

from polyads_cli.advice import remedies
from polyads_cli.data.dataset import Dataset
from polyads_cli.data.shape import EDGES_FOR_PPML, Panel
from polyads_cli.effects.passes import Passes
from polyads_cli.effects.table import Cells
from polyads_cli.errors import Notice
from polyads_cli.methods.ppml.leverage import Leverage
from polyads_cli.methods.ppml.variance import Sandwich
from polyads_cli.runtime.arrays import Codes
from polyads_cli.runtime.kernels import kernel
from polyads_cli.spec.options import ModelOptions


def dispersion_of(passes: Passes, panel: Panel, pearson: float, n_terms: int) -> float | None:
    if not panel.has_counts or not (panel.is_two_way or panel.is_three_way):
        return None
    table = passes.table
    in_use = passes.totals(lambda run: passes.weights[run.cells]) > 0
    effects = np.count_nonzero(np.logical_or.reduceat(table.cells.live, table.group_cells[:-1])) + in_use.sum()
    if panel.is_three_way:  # The pairs span each node's mean, and each connected part of a period has one to spare.
        _join(table.cells, parent := np.arange(table.n_effects, dtype=np.int32))
        effects -= np.count_nonzero(in_use & (parent == np.arange(len(parent))))
        effects -= sum(len(np.unique(table.fibres[:, axis])) for axis in panel.pair) - 1
    freedom = np.count_nonzero(table.cells.live) - effects - n_terms
    # Where means are tiny the ratio runs high. Variance over mean cannot pass the mean square over the mean.
    y = table.cells.y
    return min(float(pearson / freedom), float(y @ y / y.sum())) if freedom > 0 else None


@kernel
def _join(cells: Cells, parent: Codes) -> None:
    """Link the two effects of every cell in use. One effect of each connected part stays its own parent."""
    for fibre in range(len(cells.base)):
        for c in range(cells.start[fibre], cells.start[fibre + 1]):
            if cells.live[c]:
                one = np.int64(cells.base[fibre, 0] + cells.local[cells.local_of[0], c])
                other = np.int64(cells.base[fibre, 1] + cells.local[cells.local_of[1], c])
                while parent[one] != parent[other]:  # Rem's algorithm: climb from the side with the smaller parent.
                    if parent[one] > parent[other]:
                        one, other = other, one
                    above = np.int64(parent[one])
                    parent[one] = parent[other]
                    one = above


MOST_JACKKNIFE_RATIO = 1.3


def on_bias(dataset: Dataset, panel: Panel, model: ModelOptions, dispersion: float | None) -> Iterator[Notice]:
    is_corrected = model.method == "debiased"
    if panel.is_two_way:
        if is_corrected:
            message = "Under one-way or two-way effects PPML has no bias to correct, so these estimates are its own."
            yield Notice("no_bias_to_correct", message)
        return
    if not panel.is_sparse and (is_corrected or panel.edges_per_effect >= EDGES_FOR_PPML):
        return
    fault = "the correction cannot remove all of PPML's bias" if is_corrected else "PPML is biased"
    opening = f"With {panel.edges_per_effect:.2g} edges for each fixed effect, {fault}"
    if panel.is_three_way and not panel.is_sparse:
        yield Notice("sparse_bias", f"{opening}. Give --method debiased.")
    elif not panel.has_counts:
        way_out = "Give --method debiased, which removes part of it, or merge" if panel.is_three_way else "Merge"
        yield Notice(
            "sparse_bias", f"{opening}. {'Merge' if is_corrected else way_out} periods or nodes into larger ones."
        )
    elif dispersion is not None and dispersion > remedies.MOST_DISPERSION:
        bunched = f"the more so as the counts come in bunches (dispersion {dispersion:.3g})"
        yield Notice("sparse_bunches", f"{opening}, {bunched}. {remedies.for_bunches(dataset, panel)}")
    else:
        yield Notice("sparse_bias", f"{opening}. {remedies.for_sparse_counts(dataset, panel)}")


def on_periods(dataset: Dataset, panel: Panel) -> Iterator[Notice]:
    """Without pair effects the default clusters are the cells, which few who bring a panel mean."""
    if dataset.clusters or panel.pair_effects or not panel.is_timed or dataset.sizes[panel.period] < 3:
        return
    if math.prod(dataset.sizes[axis] for axis in panel.pair) >= remedies.FEW_CLUSTERS:
        yield Notice(
            "periods_unclustered",
            f"The standard errors take the cells to be independent, also over {dataset.dims[panel.period]}. If shocks "
            f"last for several periods they are too small: give --cluster {panel.pair_names}.",
        )


def on_leverage(
    leverage: Leverage | None, sums: Sandwich, reported: list[int], names: list[str], model: ModelOptions
) -> Iterator[Notice]:
    if leverage is None:
        return
    jackknife, adjusted = (np.diag(sums.covariances[kind])[reported] for kind in ("jackknife", "adjusted"))
    if not (carried := (jackknife > MOST_JACKKNIFE_RATIO**2 * adjusted) & (adjusted > 0)).any():
        return
    opening = f"A few pairs carry the estimate of {remedies.listed(names, carried)}"
    if model.variance == "adjusted":
        flags = "--variance jackknife" + " --exact-leverage" * leverage.could_be_exact
        yield Notice("influential_pairs", f"{opening}, so the intervals may be too narrow. Give {flags}.")
    elif leverage.could_be_exact:
        yield Notice(
            "approximate_leverage",
            f"{opening}, and their leverage is approximate, so the intervals may be twice too wide. "
            "Give --exact-leverage.",
        )

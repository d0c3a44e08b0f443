"""When not to trust PPML, corrected or not. The thresholds come from the simulations in docs/validation.md."""

import math
from collections.abc import Iterator

import numpy as np

from polyads_cli.cellwise.ppml.leverage import Leverage
from polyads_cli.cellwise.ppml.variance import Sandwich
from polyads_cli.data.dataset import Dataset
from polyads_cli.errors import Notice
from polyads_cli.estimate import advice
from polyads_cli.estimate.panel import EDGES_FOR_PPML, Panel
from polyads_cli.spec.options import Model

MOST_JACKKNIFE_RATIO = 1.3


def on_bias(dataset: Dataset, panel: Panel, model: Model, dispersion: float | None) -> Iterator[Notice]:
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
    elif dispersion is not None and dispersion > advice.MOST_DISPERSION:
        bunched = f"the more so as the counts come in bunches (dispersion {dispersion:.3g})"
        yield Notice("sparse_bunches", f"{opening}, {bunched}. {advice.for_bunches(dataset, panel)}")
    else:
        yield Notice("sparse_bias", f"{opening}. {advice.for_sparse_counts(dataset, panel)}")


def on_periods(dataset: Dataset, panel: Panel) -> Iterator[Notice]:
    """Without pair effects the default clusters are the cells, which few who bring a panel mean."""
    if dataset.clusters or panel.pair_effects or not panel.is_timed or dataset.sizes[panel.period] < 3:
        return
    if math.prod(dataset.sizes[axis] for axis in panel.pair) >= advice.FEW_CLUSTERS:
        yield Notice(
            "periods_unclustered",
            f"The standard errors take the cells to be independent, also over {dataset.dims[panel.period]}. If shocks "
            f"last for several periods they are too small: give --cluster {panel.pair_names}.",
        )


def on_leverage(
    leverage: Leverage | None, sums: Sandwich, reported: list[int], names: list[str], model: Model
) -> Iterator[Notice]:
    if leverage is None:
        return
    jackknife, adjusted = (np.diag(sums.covariances[kind])[reported] for kind in ("jackknife", "adjusted"))
    if not (carried := (jackknife > MOST_JACKKNIFE_RATIO**2 * adjusted) & (adjusted > 0)).any():
        return
    opening = f"A few pairs carry the estimate of {advice.listed(names, carried)}"
    if model.variance == "adjusted":
        flags = "--variance jackknife" + " --exact-leverage" * leverage.could_be_exact
        yield Notice("influential_pairs", f"{opening}, so the intervals may be too narrow. Give {flags}.")
    elif leverage.could_be_exact:
        yield Notice(
            "approximate_leverage",
            f"{opening}, and their leverage is approximate, so the intervals may be twice too wide. "
            "Give --exact-leverage.",
        )

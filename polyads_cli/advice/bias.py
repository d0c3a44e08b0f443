"""The warnings that an estimate is biased, or its variance. They share their thresholds with the choice of method."""

import math

import numpy as np

from polyads_cli.advice.choice import (
    MOST_BIAS_LEFT,
    MOST_DISPERSION,
    MOST_THIN_DISPERSION,
    NOTABLE_BIAS,
    bias_left,
    is_bunched,
    sparsity_of,
    variance_for,
)
from polyads_cli.advice.phrases import rounded
from polyads_cli.data.dataset import Dataset
from polyads_cli.errors import Notice
from polyads_cli.inference.covariance import FEW_CLUSTERS, listed
from polyads_cli.inference.estimate import Evidence

_DISPERSION_BY_CHANCE = 10  # Over the root of its units, this is several standard errors of a Pearson ratio.


def of_ppml(dataset: Dataset, evidence: Evidence) -> Notice | None:
    if evidence.bias is None or evidence.bias <= NOTABLE_BIAS:
        return None
    finding = f"{sparsity_of(dataset)}, PPML is biased by about {rounded(evidence.bias, 2)} standard errors"
    if evidence.dispersion and is_bunched(dataset, evidence.dispersion):
        finding += f", the more so as the counts come in bunches (dispersion {rounded(evidence.dispersion, 3)})"
    return Notice("sparse_bias", f"{finding}.")


def of_debiased(dataset: Dataset, evidence: Evidence, missed: float) -> Notice | None:
    """`missed` is how far the correction in use is from the one that suits the counts, in standard errors."""
    if bias_left(dataset, evidence) + missed <= MOST_BIAS_LEFT:
        return None
    finding = f"{sparsity_of(dataset)}, this correction cannot remove all of PPML's bias"
    if evidence.dispersion and is_bunched(dataset, evidence.dispersion):
        bunches = f"the counts come in bunches (dispersion {rounded(evidence.dispersion, 3)})"
        return Notice("sparse_bunches", f"{finding}, as {bunches}.")
    return Notice("sparse_bias", f"{finding}.")


def of_conditional(dispersion: float | None, n_units: float) -> Notice | None:
    """For polyads and cycles, which take counts to be Poisson. The dispersion rests on about `n_units` units."""
    by_chance = _DISPERSION_BY_CHANCE / math.sqrt(max(n_units, 1))
    if dispersion is None or dispersion <= min(MOST_THIN_DISPERSION, max(MOST_DISPERSION, 1 + by_chance)):
        return None
    return Notice(
        "overdispersion",
        f"The dispersion is {rounded(dispersion, 3)}, against 1 for Poisson counts. Counts that come in bunches leave "
        "this estimate biased, and no --cluster mends that.",
    )


def of_interval(dataset: Dataset, dispersion: float | None, names: list[str], carrying: np.ndarray) -> Notice | None:
    """For `robust` and `probed`. `carrying` has, for each term, the clusters in effect that make up its variance."""
    is_carried = (carrying > 0) & (carrying < FEW_CLUSTERS)
    if not is_carried.any() or variance_for(dataset, dispersion) != "cautious":
        return None
    finding = f"A few large residuals make up the variance of {listed(names, is_carried)}"
    remedy = "Give --variance cautious, as --method auto does."
    return Notice("narrow_interval", f"{finding}, so the intervals may be too narrow.", remedy)

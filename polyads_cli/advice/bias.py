"""The warnings that an estimate is biased. They share their thresholds with the choice of method."""

from polyads_cli.advice.choice import MOST_BIAS_LEFT, NOTABLE_BIAS, bias_left, is_bunched
from polyads_cli.data.dataset import Dataset
from polyads_cli.errors import Notice
from polyads_cli.inference.estimate import Evidence


def of_ppml(dataset: Dataset, evidence: Evidence) -> Notice | None:
    if evidence.bias is None or evidence.bias <= NOTABLE_BIAS:
        return None
    finding = f"{_sparsity(dataset)}, PPML is biased by about {evidence.bias:.2g} standard errors"
    if is_bunched(evidence.dispersion):
        finding += f", the more so as the counts come in bunches (dispersion {evidence.dispersion:.3g})"
    return Notice("sparse_bias", f"{finding}.")


def of_debiased(dataset: Dataset, evidence: Evidence, missed: float) -> Notice | None:
    """`missed` is how far the correction in use is from the one that suits the counts, in standard errors."""
    if bias_left(dataset, evidence) + missed <= MOST_BIAS_LEFT:
        return None
    finding = f"{_sparsity(dataset)}, this correction cannot remove all of PPML's bias"
    if is_bunched(evidence.dispersion):
        bunches = f"the counts come in bunches (dispersion {evidence.dispersion:.3g})"
        return Notice("sparse_bunches", f"{finding}, as {bunches}.")
    return Notice("sparse_bias", f"{finding}.")


def of_conditional(dispersion: float | None) -> Notice | None:
    """For polyads and cycles, which take the counts to be Poisson."""
    if not is_bunched(dispersion):
        return None
    return Notice(
        "overdispersion",
        f"The dispersion is {dispersion:.3g}, against 1 for Poisson counts. Counts that come in bunches leave this "
        "estimate biased, and no --cluster mends that.",
    )


def _sparsity(dataset: Dataset) -> str:
    return f"With {dataset.shape.edges_per_effect:.2g} edges for each fixed effect"

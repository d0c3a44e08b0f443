"""The warnings of a fit by polyads: about its sample, and about the evidence behind its variance."""

import math
from collections.abc import Iterator

import numpy as np

from polyads_cli.data.dataset import Dataset
from polyads_cli.errors import Notice, counted
from polyads_cli.inference.covariance import FEW_CLUSTERS, FEW_INFORMING_CLUSTERS, few_clusters, listed
from polyads_cli.methods.polyads.solve.survey import Survey
from polyads_cli.methods.polyads.variance.sandwich import Variance
from polyads_cli.spec.options import ModelOptions

BUDGET_SLACK = 0.2
FEW_INFORMATIVE = 0.1
INFORMATIVE_PER_EDGE = 10  # About what keeps most of the precision of all the polyads.
# Coverage falls off past these: see scripts/thin_evidence.py and scripts/cluster_coverage.py.
MOST_CELL_SHARE = 0.1
MOST_POLYAD_SHARE = {"poisson": 0.03, "logit": 0.03, "gmm": 0.01}
FEW_INFLUENTIAL_CLUSTERS = 8


def on_sample(survey: Survey, share: float, dataset: Dataset, model: ModelOptions) -> Iterator[Notice]:
    """`share` is the part of all polyads that is in the sample."""
    excess = survey.polyads / model.max_polyads - 1 if model.max_polyads else 0
    if excess > BUDGET_SLACK or (share < 1 and excess < -BUDGET_SLACK):
        yield Notice(
            "budget_missed",
            f"The sample has {counted(survey.polyads, 'polyad')}, not the {model.max_polyads:,} asked for, as polyads "
            "are drawn in groups, and some are large beside the budget. The fit is valid all the same.",
        )
    informative = survey.informative / survey.polyads
    wanted = INFORMATIVE_PER_EDGE * len(dataset.edges)
    if share < 1 and informative < FEW_INFORMATIVE and survey.informative < wanted:
        power = 10 ** int(math.log10(wanted / informative))
        budget = math.ceil((1 + BUDGET_SLACK) * wanted / informative / power) * power
        yield Notice(
            "few_informative_polyads",
            f"A term varies on only {informative:.1%} of the sampled polyads, and the others say nothing. The fit is "
            "valid, but the sample may lose much precision.",
            f"Give --max-polyads {budget}." if budget < survey.polyads / share else "Leave out --max-polyads.",
        )


def on_variance(
    variance: Variance, names: list[str], shown: np.ndarray, dataset: Dataset, model: ModelOptions
) -> Iterator[Notice]:
    """`shown` marks the terms that are not withheld."""
    if variance.kind != model.variance:
        cause = "few polyads, or all on one cell"
        if dataset.clusters:
            cause = "too many polyads overlap under this --cluster"
        yield Notice(
            "variance_fallback",
            f"The pairs variance is not positive definite ({cause}), so the cells variance is reported in its place.",
        )
    unknown = np.isnan(np.diag(variance.covariance)) & shown
    if unknown.any():
        finding = f"Too few polyads or clusters give {listed(names, unknown)} a standard error."
        yield Notice("no_standard_error", finding)
    if dataset.clusters:
        yield from _on_clusters(variance, names, shown, dataset)


def dispersion_of(variance: Variance, model: ModelOptions) -> float | None:
    return variance.dispersion if model.model == "poisson" and math.isfinite(variance.dispersion) else None


def thin_evidence(variance: Variance, names: list[str], shown: np.ndarray, model: ModelOptions) -> Notice | None:
    on_cell = (variance.cell_shares > MOST_CELL_SHARE) & shown
    on_polyad = (variance.polyad_shares > MOST_POLYAD_SHARE[model.model]) & shown
    if on_polyad.any():
        sign = f"One polyad holds {variance.polyad_shares[on_polyad].max():.1%} of the information."
    elif on_cell.any():
        sign = f"One cell makes up {variance.cell_shares[on_cell].max():.1%} of the variance."
    else:
        return None
    finding = (
        f"{sign} The evidence on {listed(names, on_cell | on_polyad)} is too concentrated for the normal "
        "approximation, so intervals and p-values may mislead."
    )
    if model.model == "gmm":
        finding += " gmm multiplies outcomes, so the largest dominate."
    return Notice("thin_evidence", finding)


def largest_share(shares: np.ndarray) -> float | None:
    known = shares[np.isfinite(shares)]
    return float(known.max()) if len(known) else None


def _on_clusters(variance: Variance, names: list[str], shown: np.ndarray, dataset: Dataset) -> Iterator[Notice]:
    # The gradients sum to 0, so the variance falls short by about the share of pairs of polyads that overlap. That
    # grows with each way, and is four times as large where a polyad is in the clusters of four nodes, and not two.
    enough = FEW_CLUSTERS * (4 if dataset.clusters_by_node else len(dataset.clusters))
    few_treated = (variance.treated_clusters < FEW_INFORMING_CLUSTERS) & shown
    few_influential = (variance.influential_clusters < FEW_INFLUENTIAL_CLUSTERS) & shown
    if variance.clusters < enough:
        yield few_clusters(variance.clusters, f"Cluster on dims that give {enough} or more.")
    elif few_treated.any():
        yield Notice(
            "few_informing_clusters",
            f"Of the {variance.clusters:,} clusters, as few as {variance.treated_clusters[few_treated].min():.0f} "
            f"inform {listed(names, few_treated)}: it is 0 in the others. The standard error is then likely too small.",
        )
    elif few_influential.any():
        yield Notice(
            "few_informing_clusters",
            f"Of the {variance.clusters:,} clusters, a few make up nearly all the variance of "
            f"{listed(names, few_influential)} (in effect {variance.influential_clusters[few_influential].min():.1f}). "
            "The standard error is then unreliable, and likely too small.",
        )

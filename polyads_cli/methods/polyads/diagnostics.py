"""The warnings of a fit by polyads: about its sample, and about the evidence behind its variance."""

import math
from collections.abc import Iterator

import numpy as np

from polyads_cli.advice.remedies import FEW_CLUSTERS, FEW_INFORMING_CLUSTERS, for_thin_evidence, listed, overdispersion
from polyads_cli.data.dataset import Dataset
from polyads_cli.errors import Notice, counted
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


def sample_doubts(survey: Survey, share: float, dataset: Dataset, model: ModelOptions) -> Iterator[Notice]:
    """`share` is the part of all polyads that is in the sample."""
    excess = survey.polyads / model.max_polyads - 1 if model.max_polyads else 0
    if excess > BUDGET_SLACK or (share < 1 and excess < -BUDGET_SLACK):
        yield Notice(
            "budget_missed",
            f"The sample has {counted(survey.polyads, 'polyad')}, not the {model.max_polyads:,} asked for, as polyads "
            "are drawn in groups, and some are large beside the budget. The fit is valid all the same.",
        )
    informative, wanted = survey.informative / survey.polyads, INFORMATIVE_PER_EDGE * len(dataset.edges)
    if share < 1 and informative < FEW_INFORMATIVE and survey.informative < wanted:
        power = 10 ** int(math.log10(wanted / informative))
        budget = math.ceil((1 + BUDGET_SLACK) * wanted / informative / power) * power
        advice = f"Give --max-polyads {budget}" if budget < survey.polyads / share else "Leave out --max-polyads"
        yield Notice(
            "few_informative_polyads",
            f"A term varies on only {informative:.1%} of the sampled polyads, and the others say nothing. The fit is "
            f"valid, but the sample may lose much precision. {advice}.",
        )


def variance_doubts(
    variance: Variance, names: list[str], dataset: Dataset, model: ModelOptions, floor: int
) -> Iterator[Notice]:
    if variance.kind != model.variance:
        cause = (
            "too many polyads overlap under this --cluster" if dataset.clusters else "few polyads, or all on one cell"
        )
        yield Notice(
            "variance_fallback",
            f"The pairs variance is not positive definite ({cause}), so the cells variance is reported in its place.",
        )
    if (blind := np.isnan(np.diag(variance.covariance))).any():
        yield Notice("no_standard_error", f"Too few polyads or clusters give {listed(names, blind)} a standard error.")
    if notice := overdispersion(dataset, model, dispersion_of(variance, model), floor):
        yield notice
    yield from _thin_evidence(variance, names, dataset, model, floor)
    if dataset.clusters:
        yield from _few_clusters(variance, names, dataset)


def dispersion_of(variance: Variance, model: ModelOptions) -> float | None:
    return variance.dispersion if model.model == "poisson" and math.isfinite(variance.dispersion) else None


def _thin_evidence(
    variance: Variance, names: list[str], dataset: Dataset, model: ModelOptions, floor: int
) -> Iterator[Notice]:
    on_cell, on_polyad = variance.cell_shares > MOST_CELL_SHARE, variance.polyad_shares > MOST_POLYAD_SHARE[model.model]
    if (thin := on_cell | on_polyad).any():
        sign = f"One polyad holds {np.nanmax(variance.polyad_shares):.1%} of the information"
        if not on_polyad.any():
            sign = f"One cell makes up {np.nanmax(variance.cell_shares):.1%} of the variance"
        cause = " gmm multiplies outcomes, so the largest dominate." * (model.model == "gmm")
        message = (
            f"{sign}. The evidence on {listed(names, thin)} is too concentrated for the normal approximation, so "
            f"intervals and p-values may mislead.{cause} {for_thin_evidence(dataset, model, floor)}"
        )
        yield Notice("thin_evidence", message.rstrip())


def _few_clusters(variance: Variance, names: list[str], dataset: Dataset) -> Iterator[Notice]:
    # The gradients sum to 0, so the variance falls short by about the share of pairs of polyads that overlap. That
    # grows with each way, and is four times as large where a polyad is in the clusters of four nodes, and not two.
    enough = FEW_CLUSTERS * (4 if dataset.clusters_by_node else len(dataset.clusters))
    if variance.clusters < enough:
        yield Notice(
            "few_clusters",
            f"With {counted(variance.clusters, 'cluster')} the standard errors are unreliable, and likely too small. "
            f"Cluster on dims that give {enough} or more.",
        )
    elif (few := variance.treated_clusters < FEW_INFORMING_CLUSTERS).any():
        yield Notice(
            "few_informing_clusters",
            f"Of the {variance.clusters:,} clusters, as few as {variance.treated_clusters.min():.0f} inform "
            f"{listed(names, few)}: it is 0 in the others. The standard error is then likely too small.",
        )
    elif (few := variance.influential_clusters < FEW_INFLUENTIAL_CLUSTERS).any():
        yield Notice(
            "few_informing_clusters",
            f"Of the {variance.clusters:,} clusters, a few make up nearly all the variance of {listed(names, few)} "
            f"(in effect {np.nanmin(variance.influential_clusters):.1f}). The standard error is then unreliable, and "
            "likely too small.",
        )

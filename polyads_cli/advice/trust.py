"""Which of several results to trust, and why, in a few plain lines."""

import math
from collections.abc import Iterator, Mapping

from polyads_cli.advice import remedies
from polyads_cli.data.dataset import Dataset
from polyads_cli.data.shape import EDGES_FOR_PPML, Panel
from polyads_cli.errors import Notice
from polyads_cli.inference.result import Result
from polyads_cli.spec.options import ModelOptions

_FAR_APART = 3.0
_CAUTIONS = frozenset(
    {
        *("not_converged", "chains_disagree", "thin_evidence", "overdispersion", "sparse_bias", "sparse_bunches"),
        *("influential_pairs", "few_clusters", "few_informing_clusters", "no_standard_error"),
        *("periods_unclustered", "period_guessed", "approximate_leverage", "slow_mixing"),
    }
)


def which_to_trust(dataset: Dataset, model: ModelOptions, results: Mapping[str, Result]) -> Iterator[Notice]:
    panel = Panel(dataset)
    # That of PPML rests on every cell, and the others on those that inform a term.
    order = [method for method in ("ppml", "debiased", "polyads", "cycles") if method in results]
    dispersion = next((results[method].dispersion for method in order if results[method].dispersion), None)
    is_plain = model.model == "poisson" and not model.min_count and not panel.is_two_way
    if is_plain and panel.is_sparse and panel.has_counts and (dispersion or 1) > remedies.MOST_DISPERSION:
        yield Notice(
            "sparse_bunches",
            f"The network is sparse ({_edges(panel)}) and its counts come in bunches (dispersion {dispersion:.3g}), "
            f"which can bias every fit above. {remedies.for_bunches(dataset, panel)}",
        )
        return
    best, reason = _choice(dataset, panel, model, has_cycles="cycles" in results or "polyads" not in results)
    if best not in results:
        yield Notice(f"use_{best}", f"The method to trust here, {best}, is not among these results. {reason}")
        return
    yield Notice(f"use_{best}", f"Trust {best}. {reason}")
    cautions = {notice.code: notice for notice in results[best].warnings if notice.code in _CAUTIONS}
    if "few_informing_clusters" in cautions:  # Both say that few carry the estimate.
        cautions.pop("influential_pairs", None)
    yield from cautions.values()
    if best != "ppml" and "ppml" in results and (gap := _largest_gap(results[best], results["ppml"], False)) >= 0.5:
        yield Notice("ppml_differs", f"Its bias puts PPML as far as {gap:.1f} standard errors from {best}.")
    if (
        best != "polyads"
        and "polyads" in results
        and _largest_gap(results[best], results["polyads"], True) > _FAR_APART
    ):
        yield Notice(
            "methods_differ",
            f"Polyads and {best} differ by more than chance explains. Where an effect varies across pairs, methods "
            "average it differently; report both.",
        )


def _choice(dataset: Dataset, panel: Panel, model: ModelOptions, has_cycles: bool) -> tuple[str, str]:
    suits_cycles = panel.is_three_way and not dataset.undirected
    if model.min_count:
        return "polyads", "It alone allows for hidden small counts."
    if model.model == "logit":
        if suits_cycles and has_cycles:
            return "cycles", "Like polyads it has no bias, and it uses far more of the links."
        return "polyads", "It removes the fixed effects from a model of links without bias."
    without_gmm = " Leave out --model gmm." * (model.model == "gmm")
    if panel.is_two_way:
        return (
            "ppml",
            f"Under one-way or two-way effects it has no bias, and needs only the mean to be right.{without_gmm}",
        )
    if not panel.has_counts:
        reason = "The outcome is not a count, which only PPML can fit"
        if panel.is_three_way:
            return "debiased", f"{reason}, and under these effects PPML needs its correction.{without_gmm}"
        return "ppml", f"{reason}.{without_gmm}"
    if panel.is_three_way and not panel.is_sparse:
        return (
            "debiased",
            f"With {_edges(panel)} its correction is enough, and it needs only the mean to be right.{without_gmm}",
        )
    if not panel.is_three_way and panel.edges_per_effect >= EDGES_FOR_PPML:
        return "ppml", f"With {_edges(panel)} its bias is small, and it needs only the mean to be right.{without_gmm}"
    sparse = f"The network is sparse ({_edges(panel)}), which biases PPML"
    if suits_cycles and has_cycles:
        return (
            "cycles",
            f"{sparse}, corrected or not. Polyads have no bias either, but use less of the data.{without_gmm}",
        )
    finer = f" {remedies.FINER_EFFECTS}, so that polyads can remove them." * bool(dataset.effects.refusal)
    return "polyads", f"{sparse}; polyads have no such bias.{finer}{without_gmm}"


def _edges(panel: Panel) -> str:
    return f"{panel.edges_per_effect:.2g} edges for each fixed effect"


def _largest_gap(one: Result, other: Result, both_errors: bool) -> float:
    """In the standard errors of the first, or of the difference as if the two were independent."""
    others = {c.term: c for c in other.coefficients}
    pairs = [(c, others[c.term]) for c in one.coefficients if c.term in others]
    gaps = (
        abs(a.estimate - b.estimate) / math.hypot(a.std_error, b.std_error * both_errors)
        for a, b in pairs
        if a.std_error and b.std_error
    )
    return max(gaps, default=0.0)

"""What `polyads compare` says of several results: which to trust, and why they differ."""

import math
from collections.abc import Iterator, Mapping

from polyads_cli.advice.choice import Choice
from polyads_cli.advice.remedies import BIAS_CODES, flags_of, is_chosen, no_sure_method
from polyads_cli.errors import Notice
from polyads_cli.inference.result import Result

# In standard errors: of the result to trust, and of a difference.
_PPML_APART, _FAR_APART = 0.5, 3.0
_CAUTIONS = frozenset(
    {
        *("not_converged", "chains_disagree", "slow_mixing", "thin_evidence", "influential_pairs", "few_clusters"),
        *("few_informing_clusters", "no_standard_error", "periods_unclustered", "period_guessed"),
        *("approximate_leverage", "narrow_interval", *BIAS_CODES),
    }
)


def which_to_trust(choice: Choice, is_bunched: bool, results: Mapping[str, Result]) -> Iterator[Notice]:
    """`choice` is what `--method auto` would fit, and `is_bunched` whether it found the counts to be."""
    best = results.get(choice.method)
    give_auto = f"Give `polyads fit --method auto`, which fits {flags_of(choice.options)}."
    is_other_model = any(result.model["model"] != choice.model for result in results.values())
    if choice.model == "logit" and is_other_model:
        yield Notice("sparse_bunches", f"Trust none of these fits. {choice.reason}", give_auto)
        return
    if not choice.is_sure:
        if choice.method == "debiased" and is_bunched:
            yield Notice("sparse_bunches", "Bunched counts in so sparse a network can bias every fit above.", give_auto)
        yield no_sure_method(choice.reason)
        return
    code = f"use_{choice.method}"
    if best is None or best.model["model"] != choice.model:
        yield Notice(code, f"The fit to trust, by {choice.method}, is not among these. {choice.reason}", give_auto)
        return
    is_biased = any(notice.code in BIAS_CODES for notice in best.warnings)
    if is_biased and not is_chosen(choice, choice.method, choice.model, best.correction):
        yield Notice(code, f"Trust {choice.method}, but not with the correction above. {choice.reason}", give_auto)
        return
    is_same_fit = best.correction == choice.correction and choice.variance in (None, best.variance)
    yield Notice(code, f"Trust {choice.method}. {choice.reason}", "" if is_same_fit else _for_interval(choice))
    yield from _cautions(best)
    yield from _differences(choice.method, is_bunched, results)


def _for_interval(choice: Choice) -> str:
    return f"For the interval to report, give `polyads fit --method auto`, which fits {flags_of(choice.options)}."


def _cautions(best: Result) -> list[Notice]:
    cautions = {notice.code: notice for notice in best.warnings if notice.code in _CAUTIONS}
    if "few_informing_clusters" in cautions:  # Both say that few carry the estimate.
        cautions.pop("influential_pairs", None)
    return list(cautions.values())


def _differences(best: str, is_bunched: bool, results: Mapping[str, Result]) -> Iterator[Notice]:
    if best != "ppml" and "ppml" in results:
        gap = _largest_gap(results[best], results["ppml"], both_errors=False)
        if gap >= _PPML_APART:
            yield Notice("ppml_differs", f"Its bias puts PPML as far as {gap:.1f} standard errors from {best}.")
    if best == "polyads" or "polyads" not in results:
        return
    if _largest_gap(results[best], results["polyads"], both_errors=True) <= _FAR_APART:
        return
    finding = f"Polyads and {best} differ by more than chance explains."
    if is_bunched or any(notice.code == "overdispersion" for notice in results["polyads"].warnings):
        yield Notice(
            "methods_differ", f"{finding} The counts come in bunches, which biases polyads.", f"Report {best}."
        )
    else:
        varies = "Where an effect varies across pairs, methods average it differently."
        yield Notice("methods_differ", f"{finding} {varies}", "Report both.")


def _largest_gap(one: Result, other: Result, both_errors: bool) -> float:
    """In the standard errors of the first, or of the difference as if the two were independent."""
    others = {coefficient.term: coefficient for coefficient in other.coefficients}
    largest = 0.0
    for a in one.coefficients:
        b = others.get(a.term)
        if b and a.std_error and b.std_error:
            error = math.hypot(a.std_error, b.std_error) if both_errors else a.std_error
            largest = max(largest, abs(a.estimate - b.estimate) / error)
    return largest

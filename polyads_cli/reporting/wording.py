"""What every table says in the same words: the method, why a term has no number, and why a fit may be biased."""

import re

from polyads_cli.inference.result import Dropped, Result
from polyads_cli.methods.registry import METHODS, TITLES

_MODEL_NAMES = {"poisson": "Poisson", "logit": "Logit", "gmm": "GMM"}
_REASONS = {
    "absorbed": "absorbed by the fixed effects",
    "collinear": "collinear with earlier terms",
    "separated": "separated, so that no finite value fits best",
    "withheld": "withheld, as it rests on too few units",
}
# A table travels without its log, so it always carries these warnings.
_CAUSES_OF_BIAS = {
    "sparse_bias": "the data are sparse for these fixed effects",
    "sparse_bunches": "the network is sparse and its counts come in bunches",
    "overdispersion": "the counts vary more than the method assumes",
    "no_sure_method": "no method is sure to suit this data",
}


def method_title(result: Result) -> str:
    """A CSV records no method."""
    method = result.model.get("method") or ""
    return TITLES.get(method, method)


def model_name(result: Result) -> str:
    method = METHODS.get(result.model.get("method") or "")
    if method and method.model_title:
        return method.model_title
    model = result.model.get("model") or ""
    return _MODEL_NAMES.get(model, model)


def outcome_of(result: Result) -> str:
    """Under `--count-rows` it has no column, and goes by the name that `describe` gives it."""
    return "rows" if result.model.get("count_rows") else result.model.get("count") or ""


def level_heading(label: str, by: str | None) -> str:
    """A level of `--by` that is a bare number says nothing without its column."""
    outcome, colon, level = label.rpartition(": ")
    if by and re.fullmatch(r"-?[0-9.]+|true|false", level, re.IGNORECASE):
        return f"{outcome}{colon}{by} = {level}"
    return label


def sample_of(result: Result) -> str:
    """The level of `--by` and the condition of `--where`."""
    parts = []
    if result.model.get("by"):
        parts.append(f"{result.model['by']} = {result.model.get('by_level')}")
    if result.model.get("where"):
        parts.append(result.model["where"])
    return "; ".join(parts)


def what_if_of(result: Result) -> str:
    """What `--what-if` changed, and which totals `--hold` kept."""
    text = ", ".join(f"{column} = {value}" for column, value in (result.model.get("what_if") or {}).items())
    if result.model.get("hold"):
        text += f", holding the totals of {result.model['hold']}"
    return text


def clustered_on(result: Result) -> str:
    if dyadic := result.model.get("dyadic"):
        return f"{' or '.join(dyadic)} (dyadic)"
    return (result.concentration or {}).get("clustered_on") or "^".join(result.model.get("cluster") or ())


def confidence_of(result: Result) -> float:
    return result.model.get("confidence") or 0.95


def explain(dropped: Dropped) -> str:
    """Why a term has no number."""
    if not dropped.detail:
        return _REASONS.get(dropped.reason, dropped.reason)
    detail = dropped.detail.rstrip(".")
    return detail if detail.startswith(dropped.reason) else f"{dropped.reason} (it {detail})"


def bias_caveat(result: Result) -> str:
    """A clause on why the estimates may be biased, or nothing."""
    codes = {notice.code for notice in result.warnings}
    causes = [cause for code, cause in _CAUSES_OF_BIAS.items() if code in codes]
    return f"the estimates may be biased: {'; '.join(causes)}" if causes else ""


def short_caveats(result: Result) -> list[str]:
    """For the `note` of a CSV."""
    caveats = ["" if result.converged else "not converged", bias_caveat(result)]
    return [caveat for caveat in caveats if caveat]


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]

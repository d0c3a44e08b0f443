"""Pool results, term by term, by random-effects meta-analysis (Paule and Mandel, 1982)."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np

from polyads_cli.errors import DataError, NothingToEstimateError, Notice, UsageError, counted, first_few
from polyads_cli.inference.result import Dropped, Result, infer_all

# The parts of a model that decide what a coefficient means. A result may lack the first, and leave the others unset.
_MEANING = ("formula", "model", "fixed_effects")
_MEANING_IF_SET = ("define", "undirected")
# From fewer results than this, the variance between them is too rough to be taken as known.
_FEW_RESULTS = 5


class Contribution(TypedDict):
    """One result's part in a pooled term. The weights of a term add up to 1."""

    label: str
    estimate: float
    std_error: float
    weight: float


class PooledTerm(TypedDict):
    """An item of a result's `meta.terms`. A term of one result has no `tau2`, `q` or `i2`."""

    term: str
    tau2: float | None
    q: float | None
    i2: float | None
    studies: list[Contribution]


@dataclass(frozen=True)
class _Study:
    """One result, with the positions of the terms that have a standard error."""

    label: str
    result: Result
    positions: dict[str, int]

    @property
    def fault(self) -> str | None:
        """Why it cannot be pooled."""
        if not self.result.converged:
            return "not converged"
        return None if self.positions else "no standard errors"


def pool(results: Sequence[Result], confidence: float = 0.95, labels: Sequence[str] | None = None) -> Result:
    """Pool independent results. Those that did not converge or have no standard error are left out, and listed."""
    if not 0 < confidence < 1:
        raise UsageError("--confidence takes a number between 0 and 1, as in 0.95.")
    labels = [str(k + 1) for k in range(len(results))] if labels is None else labels
    given = [
        _Study(label, result, {c.term: k for k, c in enumerate(result.coefficients) if c.std_error})
        for label, result in zip(labels, results, strict=True)
    ]
    studies = [study for study in given if not study.fault]
    left_out = [{"label": study.label, "reason": study.fault} for study in given if study.fault]
    if len(studies) < 2:
        raise NothingToEstimateError(
            f"Pooling needs two results that converged and have standard errors; found {len(studies)} "
            f"among {len(results)}. Add results, or fit them again on more data."
        )
    model = _common_model(studies, confidence)
    terms = [term for term in model["terms"] if any(term in study.positions for study in studies)]
    if not any(sum(term in study.positions for study in studies) > 1 for term in terms):
        raise NothingToEstimateError("No term is estimated in two of the results. Terms are matched by their names.")
    pooled = [_pool_term(term, studies) for term in terms]
    estimates = [sum(part["weight"] * part["estimate"] for part in term["studies"]) for term in pooled]
    covariance = _covariance(pooled, studies)
    return Result(
        coefficients=infer_all(terms, estimates, covariance, confidence),
        covariance=covariance,
        variance="paule-mandel",
        dropped=[_dropped(term, studies) for term in model["terms"] if term not in terms],
        n_edges=_total([study.result.n_edges for study in studies]),
        n_polyads=_total([study.result.n_polyads for study in studies]),
        n_cells=_total([study.result.n_cells for study in studies]),
        converged=True,
        iterations=None,
        dispersion=None,
        warnings=list(_warnings(studies, pooled, left_out)),
        model=model,
        timings={},
        inputs=list({repr(source): source for study in studies for source in study.result.inputs}.values()),
        meta={"n_results": len(results), "n_pooled": len(studies), "left_out": left_out, "terms": pooled},
    )


def paule_mandel(estimates: np.ndarray, variances: np.ndarray) -> float:
    """The between-result variance at which the weighted sum of squares equals its degrees of freedom."""
    tau2 = 0.0
    # That sum is convex and falling in tau2, so Newton's steps rise to the root without passing it.
    while True:
        weights = 1 / (variances + tau2)
        squares = weights * (estimates - np.average(estimates, weights=weights)) ** 2
        excess = squares.sum() - (len(estimates) - 1)
        if not excess > 1e-13 * len(estimates):
            return tau2
        raised = float(tau2 + excess / (squares / squares.sum() @ weights) / squares.sum())
        if not raised > tau2:
            return tau2
        tau2 = raised


def shared_data_warnings(results: Sequence[Result], labels: Sequence[str]) -> list[Notice]:
    """Pooling takes results to be independent, which two fits of the same rows are not."""
    groups: dict[str, list[str]] = {}
    for label, result in zip(labels, results, strict=True):
        hashes = sorted(source["sha256"] for source in result.inputs if source.get("sha256"))
        groups.setdefault(repr([(c.term, c.estimate) for c in result.coefficients]), []).append(label)
        if hashes:
            groups.setdefault(repr((hashes, result.model.get("where"), result.model.get("by_level"))), []).append(label)
    shared = [label for label in labels if any(len(group) > 1 and label in group for group in groups.values())]
    if not shared:
        return []
    finding = (
        f"Some results come from the same data ({first_few(shared)}). They are not independent, so the pooled "
        "intervals are too narrow."
    )
    return [Notice("shared_data", finding, "Keep one result for each data set.")]


def _total(counts: Sequence[int | None]) -> int | None:
    known = [count for count in counts if count is not None]
    return sum(known) if len(known) == len(counts) else None


def _common_model(studies: Sequence[_Study], confidence: float) -> dict[str, Any]:
    """What the models share. Results whose coefficients cannot mean the same thing are refused."""
    models = [study.result.model for study in studies]
    kinds = {model.get("model") for model in models} - {None}
    if "logit" in kinds and len(kinds) > 1:
        raise DataError("The results mix logit with a model of counts: log odds and log rates. Pool each kind apart.")
    methods = sorted({str(model["method"]) for model in models if model.get("method")})
    if len(methods) > 1:
        raise DataError(
            f"The results mix the methods {' and '.join(methods)}, whose biases differ. Pool each method "
            "apart, or set them side by side with `polyads report`."
        )
    references: dict[str, str] = {}
    for model in models:
        for factor, level in (model.get("references") or {}).items():
            if references.setdefault(factor, level) != level:
                raise DataError(
                    f"The results measure '{factor}' against different reference levels, so its terms cannot be "
                    f"pooled. Fit them again with the same one, as in i({factor}, ref=...)."
                )
    common = {key: value if all(m.get(key) == value for m in models) else None for key, value in models[0].items()}
    terms = all_terms([study.result for study in studies])
    return {**common, "terms": terms, "references": references, "confidence": confidence}


def all_terms(results: Sequence[Result]) -> list[str]:
    """The terms of all the results, dropped ones too. A term that an earlier result lacks keeps its place."""
    merged: list[str] = []
    for result in results:
        present = dict.fromkeys([*(c.term for c in result.coefficients), *(d.term for d in result.dropped)])
        in_order = [term for term in result.model.get("terms") or [] if term in present]
        position = len(merged)
        for term in reversed(dict.fromkeys([*in_order, *present])):
            if term in merged:
                position = merged.index(term)
            else:
                merged.insert(position, term)
    return merged


def _pool_term(term: str, studies: Sequence[_Study]) -> PooledTerm:
    having = [study for study in studies if term in study.positions]
    coefficients = [study.result.coefficients[study.positions[term]] for study in having]
    estimates = np.array([coefficient.estimate for coefficient in coefficients], dtype=float)
    errors = np.array([coefficient.std_error for coefficient in coefficients], dtype=float)
    variances = errors**2

    pooled = PooledTerm(term=term, tau2=None, q=None, i2=None, studies=[])
    freedom = len(having) - 1
    if freedom:
        q = float(((estimates - np.average(estimates, weights=1 / variances)) ** 2 / variances).sum())
        pooled["tau2"] = paule_mandel(estimates, variances)
        pooled["q"] = q
        pooled["i2"] = 1 - freedom / q if q > freedom else 0.0
    weights = 1 / (variances + (pooled["tau2"] or 0))
    for study, estimate, error, weight in zip(having, estimates, errors, weights / weights.sum(), strict=True):
        pooled["studies"].append(
            Contribution(label=study.label, estimate=float(estimate), std_error=float(error), weight=float(weight))
        )
    return pooled


def _covariance(pooled: Sequence[PooledTerm], studies: Sequence[_Study]) -> list[list[float | None]]:
    """The covariance of the weighted means, if each result's total errors correlate as its sampling errors do.

    It is positive semi-definite, and its diagonal is the usual one over the sum of the weights.
    """
    # The standard deviation of each result's weighted error in each term. It is 0 where the result lacks the term.
    deviations = np.zeros((len(studies), len(pooled)))
    for column, term in enumerate(pooled):
        rows = [row for row, study in enumerate(studies) if term["term"] in study.positions]
        for row, part in zip(rows, term["studies"], strict=True):
            deviations[row, column] = part["weight"] * np.sqrt(part["std_error"] ** 2 + (term["tau2"] or 0))

    total = np.zeros((len(pooled), len(pooled)))
    for study, deviation in zip(studies, deviations, strict=True):
        in_pooled = [column for column, term in enumerate(pooled) if term["term"] in study.positions]
        in_result = [study.positions[pooled[column]["term"]] for column in in_pooled]
        within = np.array(study.result.covariance, dtype=float)[np.ix_(in_result, in_result)]
        scale = deviation[in_pooled] / np.sqrt(np.diag(within))
        total[np.ix_(in_pooled, in_pooled)] += within * np.outer(scale, scale)
    return [[float(value) if np.isfinite(value) else None for value in row] for row in total]


def _dropped(term: str, studies: Sequence[_Study]) -> Dropped:
    reasons = Counter(d.reason for study in studies for d in study.result.dropped if d.term == term)
    if not reasons:
        return Dropped(term, "unpooled", "has a standard error in no result")
    reason, times = reasons.most_common(1)[0]
    return Dropped(term, reason, f"{reason} in {times} of {len(studies)} results, and estimated in none")


def _warnings(
    studies: Sequence[_Study], pooled: Sequence[PooledTerm], left_out: Sequence[dict[str, str]]
) -> Iterator[Notice]:
    if left_out:
        listed = first_few([f"{out['label']} ({out['reason']})" for out in left_out])
        yield Notice("results_left_out", f"Left out {counted(len(left_out), 'result')}: {listed}.")
    partial = [f"{t['term']} (in {len(t['studies'])})" for t in pooled if len(t["studies"]) < len(studies)]
    if partial:
        yield Notice(
            "terms_missing",
            f"Some terms are not estimated in all {len(studies)} results: {first_few(partial)}. Each is pooled over "
            "the results that have it.",
            "Check that the other terms mean the same with and without them.",
        )
    differing = [
        key.replace("_", " ")
        for key in _MEANING
        if len({repr(s.result.model[key]) for s in studies if s.result.model.get(key)}) > 1
    ]
    recorded = [s.result.model for s in studies if s.result.model.get("formula")]  # A CSV records no model.
    differing += [key for key in _MEANING_IF_SET if len({repr(model.get(key) or None) for model in recorded}) > 1]
    if differing:
        yield Notice(
            "models_differ",
            f"The results differ in their {' and '.join(differing)}. Terms are matched by name.",
            "Check that each means the same in all of them.",
        )
    if len(studies) < _FEW_RESULTS and any(term["tau2"] for term in pooled):
        yield Notice(
            "few_results",
            f"The variance between results is estimated from only {len(studies)} of them, and the intervals take it "
            "as known, so they may be too narrow.",
        )
    raised: dict[str, dict[str, str]] = {}
    for study in studies:
        for notice in study.result.warnings:
            raised.setdefault(notice.code, {}).setdefault(study.label, notice.message)
    for code, messages in raised.items():
        label, message = next(iter(messages.items()))
        yield Notice(code, f"In {len(messages)} of {len(studies)} results, as in {label}: {message}")

"""Several results lined up term by term, with the tests asked of them. Tables and plots both start here."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from polyads_cli.errors import NothingToEstimateError
from polyads_cli.inference.result import Coefficient, Result, Totals, infer
from polyads_cli.reporting.averages import Averaged, average_all
from polyads_cli.reporting.expressions import read_at, read_linear, split_list
from polyads_cli.reporting.hypotheses import (
    Combination,
    UntestableError,
    WaldTest,
    combine,
    delta_method,
    read_hypothesis,
    wald,
)
from polyads_cli.reporting.options import ReportRequest
from polyads_cli.reporting.terms import find_series, label_of, new_names, require, terms_of, with_term
from polyads_cli.reporting.wording import (
    capitalised,
    clustered_on,
    confidence_of,
    level_heading,
    method_title,
    outcome_of,
)
from polyads_cli.studies.meta import all_terms

Answer = TypeVar("Answer")
# exp() of more than this does not fit in a float.
_LARGEST_EXPONENT = 700
_CHANGE_IN_ALL = "what-if change"
_CHANGE_IN_PART = "what-if change, changed cells"


@dataclass(frozen=True)
class Lineup:
    """Each list has an item for each result. A text in place of an answer says why there is none."""

    request: ReportRequest
    labels: Sequence[str]
    results: Sequence[Result]
    """With the averages of `--average` as further terms."""
    confidence: float
    terms: list[str]
    """Those to show."""
    names: dict[str, str]
    coefficients: list[dict[str, Coefficient]]
    averaged: list[Averaged]
    combinations: dict[str, list[Combination | str]]
    nonlinear: dict[str, list[Combination | str]]
    tests: dict[str, list[WaldTest | str]]
    what_if_changes: dict[str, list[Coefficient | None]]

    def name(self, term: str) -> str:
        return self.names.get(term, term)

    def row_name(self, term: str) -> str:
        """A term that keeps its own name also gets the date or label of its level."""
        if term in self.names:
            return self.names[term]
        for series in find_series([term]):
            (level,) = series.terms
            if label := label_of(with_term(self.results, term), series.factor, level):
                return f"{term} ({label})"
        return term

    @property
    def methods(self) -> list[str]:
        return [capitalised(method_title(result)) for result in self.results]

    @property
    def headings(self) -> list[str]:
        """The labels, or the methods' titles if each label is just the name of its method."""
        labels = [
            level_heading(label, result.model.get("by"))
            if label.rpartition(": ")[2] == result.model.get("by_level")
            else label
            for label, result in zip(self.labels, self.results, strict=True)
        ]
        for label, title, result in zip(labels, self.methods, self.results, strict=True):
            if label.casefold() not in (title.casefold(), result.model.get("method")):
                return labels
        return self.methods if len(set(self.methods)) == len(labels) else labels

    def by_columns(self, texts: Sequence[Sequence[str]]) -> dict[str, str]:
        """Each result's texts, said once: with the headings that a text belongs to, or with nothing if to all."""
        owners: dict[str, list[str]] = {}
        for heading, own in zip(self.headings, texts, strict=True):
            for text in dict.fromkeys(own):
                owners.setdefault(text, []).append(heading)
        return {text: ", ".join(found) if len(found) < len(texts) else "" for text, found in owners.items()}

    @property
    def ratio_name(self) -> str:
        names = ("odds ratio" if result.model.get("model") == "logit" else "rate ratio" for result in self.results)
        return " or ".join(dict.fromkeys(names))


def line_up(results: Sequence[Result], labels: Sequence[str], request: ReportRequest) -> Lineup:
    averaged = average_all(results, request.average)
    results = [one.result for one in averaged]
    parts = {term for one in averaged for term in one.parts}
    # Were the cohorts in a column named `cohort`, the pattern cohort::* would mix the averages with their own parts.
    lookalike = tuple(f"{kind}::" for kind in request.average)
    terms = [term for term in all_terms(results) if not (term in parts and term.startswith(lookalike))]
    confidence = _confidence(results, request)
    questions = _Questions(results, terms, confidence)
    return Lineup(
        request,
        labels,
        results,
        confidence,
        terms=kept_terms(terms, request.keep) if request.keep else [term for term in terms if term not in parts],
        names=new_names(request.rename, results, terms, _other_names(results, terms, request)),
        coefficients=[{c.term: _at_level(c, confidence) for c in result.coefficients} for result in results],
        averaged=averaged,
        combinations={text: questions.lincom(text) for text in request.lincom},
        nonlinear={text: questions.nlcom(text) for text in request.nlcom},
        tests={text: questions.wald(text) for text in request.wald},
        what_if_changes=_what_if_changes(results, confidence),
    )


def ratio(value: float | None) -> float | None:
    """exp(value), or None where a float cannot hold it."""
    return None if value is None or abs(value) > _LARGEST_EXPONENT else math.exp(value)


def kept_terms(terms: list[str], keep: Sequence[str]) -> list[str]:
    patterns = [pattern for text in keep for pattern in split_list(text, terms)]
    return list(dict.fromkeys(term for pattern in patterns for term in require(pattern, terms, "--keep")))


def _at_level(c: Coefficient, confidence: float) -> Coefficient:
    variance = None if c.std_error is None else c.std_error * c.std_error
    return infer(c.term, c.estimate, variance, confidence)


def _what_if_changes(results: Sequence[Result], confidence: float) -> dict[str, list[Coefficient | None]]:
    """Under `--hold` the total of all cells cannot change, so the row is for the cells whose terms do."""
    rows: dict[str, list[Coefficient | None]] = {}
    for k, result in enumerate(results):
        name = _CHANGE_IN_ALL
        totals: Totals | None = result.what_if
        if result.what_if and result.model.get("hold"):
            name = _CHANGE_IN_PART
            totals = result.what_if["changed_cells"]
        if totals and totals["change"] is not None:
            error = totals["std_error"]
            change = infer(name, totals["change"], None if error is None else error * error, confidence)
            rows.setdefault(name, [None] * len(results))[k] = change
    return rows


def _confidence(results: Sequence[Result], request: ReportRequest) -> float:
    """The level asked for, else the one that the results share, else 95%."""
    saved = {confidence_of(result) for result in results}
    return request.confidence or (saved.pop() if len(saved) == 1 else 0.95)


def _other_names(results: Sequence[Result], terms: Sequence[str], request: ReportRequest) -> list[str]:
    """What `--rename` can name besides the terms."""
    names = [*request.lincom, *request.nlcom, *request.wald, _CHANGE_IN_ALL, _CHANGE_IN_PART]
    for series in find_series(terms):
        names += [series.name, series.factor]
    for result in results:
        names += result.model.get("fixed_effects") or []
        names += [clustered_on(result), "^".join(result.model.get("cluster") or []), outcome_of(result)]
    return [name for name in names if name]


@dataclass(frozen=True)
class _Questions:
    """Each is first read against all the terms, so that a slip in its text is told before any result is asked."""

    results: Sequence[Result]
    terms: list[str]
    confidence: float

    def lincom(self, text: str) -> list[Combination | str]:
        def answer(result: Result, absent: set[str]) -> Combination:
            return combine(result, read_linear(text, self.terms, "--lincom", absent), text, self.confidence)

        read_linear(text, self.terms, "--lincom")
        return self._ask(answer, f"--lincom '{text}'")

    def nlcom(self, text: str) -> list[Combination | str]:
        def answer(result: Result, absent: set[str]) -> Combination:
            estimates = {c.term: c.estimate for c in result.coefficients}
            return delta_method(result, read_at(text, self.terms, estimates, absent), text, self.confidence)

        read_at(text, self.terms, {})
        return self._ask(answer, f"--nlcom '{text}'")

    def wald(self, text: str) -> list[WaldTest | str]:
        read_hypothesis(text, self.terms)
        return self._ask(
            lambda result, absent: wald(result, read_hypothesis(text, self.terms, absent)), f"--wald '{text}'"
        )

    def _ask(self, question: Callable[[Result, set[str]], Answer], asked: str) -> list[Answer | str]:
        answers: list[Answer | str] = []
        for result in self.results:
            try:
                answers.append(question(result, _absent(result, self.terms)))
            except UntestableError as reason:
                answers.append(str(reason))
        if all(isinstance(answer, str) for answer in answers):
            raise NothingToEstimateError(
                f"{asked} cannot be computed: {answers[0]}. Leave it out, or name other terms."
            )
        return answers


def _absent(result: Result, terms: Sequence[str]) -> set[str]:
    """The terms whose cells never occur in a result. A CSV does not tell these from dropped terms, so it has none."""
    return set(terms) - terms_of(result) if result.model.get("method") else set()

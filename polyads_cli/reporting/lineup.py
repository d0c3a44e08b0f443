"""Several results lined up term by term, with the tests asked of them. Tables and plots both start here."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from polyads_cli.errors import NothingToEstimateError
from polyads_cli.inference.result import Coefficient, Result, infer
from polyads_cli.methods.registry import TITLES
from polyads_cli.reporting.expressions import read_linear, split_list
from polyads_cli.reporting.hypotheses import UntestableError, WaldTest, combine, read_hypothesis, wald
from polyads_cli.reporting.options import ReportRequest
from polyads_cli.reporting.tables.fit import confidence_of
from polyads_cli.reporting.terms import find_series, label_of, new_names, require, with_term
from polyads_cli.studies.meta import all_terms

Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Lineup:
    """Each list has an item for each result. A text in place of an answer says why there is none."""

    request: ReportRequest
    labels: Sequence[str]
    results: Sequence[Result]
    confidence: float
    terms: list[str]
    names: dict[str, str]
    coefficients: list[dict[str, Coefficient]]
    combinations: dict[str, list[Coefficient | str]]
    tests: dict[str, list[WaldTest | str]]

    def name(self, term: str) -> str:
        return self.names.get(term, term)

    def row_name(self, term: str) -> str:
        """A term that keeps its own name also gets the date or label of its level."""
        for series in find_series([term] if term not in self.names else []):
            (level,) = series.terms
            if label := label_of(with_term(self.results, term), series.factor, level):
                return f"{term} ({label})"
        return self.name(term)

    @property
    def methods(self) -> list[str]:
        """The title of each result's method. A CSV records none, nor does a result pooled over several."""
        names = (str(result.model.get("method") or "") for result in self.results)
        return [title[:1].upper() + title[1:] for title in (TITLES.get(name, name) for name in names)]

    @property
    def headings(self) -> list[str]:
        """The labels, or the methods' titles if each label is just the name of its method."""
        named = zip(self.labels, self.methods, self.results, strict=True)
        same = all(label.casefold() in (title.casefold(), r.model.get("method")) for label, title, r in named)
        return self.methods if same and len(set(self.methods)) == len(self.labels) else list(self.labels)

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


def compare(results: Sequence[Result], labels: Sequence[str], request: ReportRequest) -> Lineup:
    terms = all_terms(results)
    confidence = _confidence(results, request)
    combinations = {text: read_linear(text, terms, "--lincom") for text in request.lincom}
    hypotheses = {text: read_hypothesis(text, terms) for text in request.wald}
    series_names = [name for series in find_series(terms) for name in (series.name, series.factor)]
    others = [*combinations, *hypotheses, *series_names, *(name for result in results for name in _nameable(result))]
    return Lineup(
        request,
        labels,
        results,
        confidence,
        terms=kept_terms(terms, request.keep),
        names=new_names(request.rename, results, terms, others),
        coefficients=[{c.term: _at_level(c, confidence) for c in result.coefficients} for result in results],
        combinations={
            text: _ask(results, partial(combine, linear=linear, name=text, confidence=confidence), f"--lincom '{text}'")
            for text, linear in combinations.items()
        },
        tests={
            text: _ask(results, partial(wald, hypothesis=hypothesis), f"--wald '{text}'")
            for text, hypothesis in hypotheses.items()
        },
    )


def ratio(value: float | None) -> float | None:
    """exp(value), or None where a float cannot hold it."""
    return None if value is None or abs(value) > 700 else math.exp(value)


def _at_level(c: Coefficient, confidence: float) -> Coefficient:
    return infer(c.term, c.estimate, c.std_error and c.std_error * c.std_error, confidence)


def _confidence(results: Sequence[Result], request: ReportRequest) -> float:
    """The level asked for, else the one that the results share, else 95%."""
    saved = {confidence_of(result) for result in results}
    return request.confidence or (saved.pop() if len(saved) == 1 else 0.95)


def kept_terms(terms: list[str], keep: Sequence[str]) -> list[str]:
    listed = [pattern for text in keep for pattern in split_list(text, terms)]
    return list(dict.fromkeys(term for pattern in listed for term in require(pattern, terms, "--keep"))) or terms


def _nameable(result: Result) -> list[str]:
    """What the footer shows of a result, under names from the data."""
    model, clustered_on = result.model, (result.concentration or {}).get("clustered_on")
    names = [
        *(model.get("fixed_effects") or []),
        "^".join(model.get("cluster") or []),
        clustered_on,
        model.get("count"),
    ]
    return [name for name in names if name and isinstance(name, str)]


def _ask(results: Sequence[Result], question: Callable[[Result], Answer], asked: str) -> list[Answer | str]:
    answers: list[Answer | str] = []
    for result in results:
        try:
            answers.append(question(result))
        except UntestableError as reason:
            answers.append(str(reason))
    if all(isinstance(answer, str) for answer in answers):
        raise NothingToEstimateError(f"{asked} cannot be computed: {answers[0]}. Leave it out, or name other terms.")
    return answers

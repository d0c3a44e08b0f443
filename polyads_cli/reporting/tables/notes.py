"""The notes under a side-by-side table."""

import re
from collections.abc import Iterator, Sequence

from polyads_cli.errors import Notice, counted
from polyads_cli.inference.result import Result
from polyads_cli.reporting.hypotheses import WaldTest
from polyads_cli.reporting.lineup import Lineup
from polyads_cli.reporting.tables.fit import explain
from polyads_cli.reporting.tables.footer import Footer
from polyads_cli.reporting.tables.text import confidence_text
from polyads_cli.reporting.terms import binned_end, definitions_of, find_series, in_words, reference_levels


def make_notes(comparison: Lineup, footer: Footer) -> list[str]:
    columns = range(len(comparison.results))
    remarks = comparison.by_columns([list(_remarks(comparison, k)) for k in columns])
    warnings = comparison.by_columns([list(_warnings(comparison, k)) for k in columns])
    return [
        " ".join([*_legend(comparison), *footer.facts]),
        *footer.footnotes,
        *(f"In {where}, {text}." if where else f"{text[0].upper()}{text[1:]}." for text, where in remarks.items()),
        *(f"Warning{' in ' * bool(where)}{where}: {text}" for text, where in warnings.items()),
        *comparison.request.note,
    ]


def saved_warnings(result: Result) -> list[Notice]:
    """But those on dropped terms, which have notes of their own."""
    reasons = {dropped.reason for dropped in result.dropped}
    return [notice for notice in result.warnings if notice.code not in reasons]


def remark_on(answer: object) -> str:
    if isinstance(answer, WaldTest) and answer.left_out:
        return f"the test leaves out what is not estimated: {', '.join(answer.left_out)}"
    return answer if isinstance(answer, str) else ""


def _legend(comparison: Lineup) -> Iterator[str]:
    request = comparison.request
    intervals = f"{confidence_text(comparison.confidence)} confidence intervals in brackets."
    if request.rate_ratios:
        yield f"Each entry is exp(coefficient), the {comparison.ratio_name}. {intervals}"
    else:
        yield intervals if request.intervals else "Standard errors in parentheses."
    if request.stars:
        yield "Stars: * p < 0.10, ** p < 0.05, *** p < 0.01."
    if comparison.tests:
        yield "Wald tests give chi-squared, with its degrees of freedom in parentheses."


def _remarks(comparison: Lineup, k: int) -> Iterator[str]:
    result = comparison.results[k]
    if not result.converged:
        yield "the fit did not converge, so its numbers cannot be relied on"
    if hidden := sum(term not in comparison.terms for term in comparison.coefficients[k]):
        yield f"the model has {counted(hidden, 'more term')}, not shown"
    for factor, level in (result.model.get("references") or {}).items():
        if any(f"{factor}::" in term for term in comparison.terms):
            levels = [in_words([result], factor, one) for one in reference_levels(level)]
            noun, verb = ("levels", "are") if len(levels) > 1 else ("level", "is")
            yield f"the reference {noun} of {comparison.name(factor)} {verb} {', '.join(levels)}"
    for series in find_series([term for term in comparison.terms if term in comparison.coefficients[k]]):
        ends = [level for level in series.terms if binned_end([result], series.factor, level)]
        if words := " and ".join(in_words([result], series.factor, level) for level in ends):
            yield f"the levels of {comparison.name(series.factor)} are binned at {words}"
    for name, expression in definitions_of(result).items():
        # One name in one row must not hide two meanings.
        if any(definitions_of(other).get(name, expression) != expression for other in comparison.results):
            yield f"{comparison.name(name)} is {expression}"
    blanks: dict[str, list[str]] = {}
    for dropped in result.dropped:
        if dropped.term in comparison.terms:
            blanks.setdefault(explain(dropped), []).append(comparison.name(dropped.term))
    for reason, names in blanks.items():
        yield f"there is no estimate for {', '.join(names)}: {reason}"
    asked: list[tuple[str, Sequence[object]]] = [*comparison.combinations.items(), *comparison.tests.items()]
    for text, answers in asked:
        if remark := remark_on(answers[k]):
            yield f"for {comparison.name(text)}, {remark}"


def _warnings(comparison: Lineup, k: int) -> Iterator[str]:
    """A warning opens with what is wrong. The rest is advice to the author, which a reader does not need."""
    wanted, result = comparison.request.warnings, comparison.results[k]
    for notice in saved_warnings(result) if wanted != "none" else ():
        if wanted == "full":
            yield notice.message
        elif result.converged or notice.code != "not_converged":
            yield re.split(r"(?<=\.) (?=[A-Z`]|--)", notice.message, maxsplit=1)[0]

"""The notes under a side-by-side table."""

import re
from collections.abc import Iterator, Mapping, Sequence

from polyads_cli.errors import Notice, counted, first_few
from polyads_cli.inference.result import Result
from polyads_cli.reporting.hypotheses import Combination, WaldTest
from polyads_cli.reporting.lineup import Lineup
from polyads_cli.reporting.tables.figures import confidence_text
from polyads_cli.reporting.tables.footer import Footer
from polyads_cli.reporting.terms import binned_end, definitions_of, find_series, in_words, reference_levels
from polyads_cli.reporting.wording import bias_caveat, capitalised, explain, what_if_of

_END_OF_SENTENCE = re.compile(r"(?<=\.) (?=[A-Z`]|--)")


def make_notes(lineup: Lineup, footer: Footer) -> list[str]:
    columns = range(len(lineup.results))
    notes = [" ".join([*_legend(lineup), *footer.facts]), *footer.footnotes]
    for text, where in lineup.by_columns([list(_remarks(lineup, k)) for k in columns]).items():
        notes.append(f"In {where}, {text}." if where else f"{capitalised(text)}.")
    for text, where in lineup.by_columns([list(_warnings(lineup, k)) for k in columns]).items():
        notes.append(f"Warning in {where}: {text}" if where else f"Warning: {text}")
    return [*notes, *lineup.request.note]


def saved_warnings(result: Result) -> list[Notice]:
    """The result's warnings, except those on dropped terms, which have notes of their own."""
    reasons = {dropped.reason for dropped in result.dropped}
    return [notice for notice in result.warnings if notice.code not in reasons]


def remark_on(answer: object) -> str:
    if isinstance(answer, WaldTest) and answer.left_out:
        return f"the test leaves out what is not estimated: {', '.join(answer.left_out)}"
    if isinstance(answer, Combination) and answer.passed_over:
        return f"what does not occur is left out: {first_few(answer.passed_over)}"
    return answer if isinstance(answer, str) else ""


def _legend(lineup: Lineup) -> Iterator[str]:
    request = lineup.request
    intervals = f"{confidence_text(lineup.confidence)} confidence intervals in brackets."
    if request.rate_ratios:
        entry = "Each entry"
        if lineup.nonlinear or lineup.what_if_changes:
            entry = "The entry for each term or linear combination"
        yield f"{entry} is exp(coefficient), the {lineup.ratio_name}. {intervals}"
    else:
        yield intervals if request.intervals else "Standard errors in parentheses."
    if request.stars:
        yield "Stars: * p < 0.10, ** p < 0.05, *** p < 0.01."
    if request.average:
        yield "Averages weight the staggered terms by their cells in use."
    if lineup.nonlinear:
        yield "The errors of nonlinear expressions are by the delta method."
    if lineup.tests:
        yield "Wald tests give chi-squared, with its degrees of freedom in parentheses."


def _remarks(lineup: Lineup, k: int) -> Iterator[str]:
    """Clauses on the result in column k."""
    result = lineup.results[k]
    if not result.converged:
        yield "the fit did not converge, so its numbers cannot be relied on"
    if caveat := bias_caveat(result):
        yield caveat
    yield from lineup.averaged[k].caveats
    if hidden := lineup.coefficients[k].keys() - {*lineup.terms, *lineup.averaged[k].names, *lineup.averaged[k].parts}:
        yield f"the model has {counted(len(hidden), 'more term')}, not shown"
    yield from _on_levels(lineup, k)
    for name, expression in definitions_of(result).items():
        # One name in one row must not hide two meanings.
        if any(definitions_of(other).get(name, expression) != expression for other in lineup.results):
            yield f"{lineup.name(name)} is {expression}"
    yield from _on_blanks(lineup, k)
    if result.what_if and result.what_if["withheld"]:
        yield f"the what-if has no figure: {result.what_if['withheld'].rstrip('.')}"
    elif result.what_if:
        yield f"the what-if is the change in the outcome's total if {what_if_of(result)}"


def _on_levels(lineup: Lineup, k: int) -> Iterator[str]:
    result = lineup.results[k]
    for factor, saved in (result.model.get("references") or {}).items():
        if any(f"{factor}::" in term for term in lineup.terms):
            levels = [in_words([result], factor, level) for level in reference_levels(saved)]
            if len(levels) > 1:
                yield f"the reference levels of {lineup.name(factor)} are {', '.join(levels)}"
            else:
                yield f"the reference level of {lineup.name(factor)} is {levels[0]}"
    for series in find_series([term for term in lineup.terms if term in lineup.coefficients[k]]):
        ends = [level for level in series.terms if binned_end([result], series.factor, level)]
        if ends:
            words = " and ".join(in_words([result], series.factor, level) for level in ends)
            yield f"the levels of {lineup.name(series.factor)} are binned at {words}"


def _on_blanks(lineup: Lineup, k: int) -> Iterator[str]:
    blanks: dict[str, list[str]] = {}
    for dropped in lineup.results[k].dropped:
        if dropped.term in lineup.terms:
            blanks.setdefault(explain(dropped), []).append(lineup.name(dropped.term))
    for reason, names in blanks.items():
        yield f"there is no estimate for {', '.join(names)}: {reason}"
    asked: list[Mapping[str, Sequence[object]]] = [lineup.combinations, lineup.nonlinear, lineup.tests]
    for questions in asked:
        for text, answers in questions.items():
            if remark := remark_on(answers[k]):
                yield f"for {lineup.name(text)}, {remark}"


def _warnings(lineup: Lineup, k: int) -> Iterator[str]:
    """A warning opens with what is wrong. The rest is advice to the author, which a reader does not need."""
    wanted = lineup.request.warnings
    result = lineup.results[k]
    for notice in saved_warnings(result):
        if wanted == "full":
            yield notice.message
        elif wanted == "short" and (result.converged or notice.code != "not_converged"):
            yield _END_OF_SENTENCE.split(notice.message, maxsplit=1)[0]

"""Results side by side: the regression table of an article, and its CSV with every number in full."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence

from polyads_cli.errors import Notice, first_few
from polyads_cli.inference.result import Coefficient, Result
from polyads_cli.reporting.hypotheses import WaldTest
from polyads_cli.reporting.lineup import Lineup, line_up, ratio
from polyads_cli.reporting.options import ReportRequest
from polyads_cli.reporting.tables.figures import UNKNOWN, Figure, Rounding, fixed, number, p_value
from polyads_cli.reporting.tables.footer import make_footer
from polyads_cli.reporting.tables.latex import SMALL_WIDTH
from polyads_cli.reporting.tables.model import INDENT, NAME_WIDTH, Row, Table, across
from polyads_cli.reporting.tables.notes import make_notes, remark_on
from polyads_cli.reporting.tables.writers import LINE_WIDTH, Field, write, write_csv
from polyads_cli.reporting.wording import explain, short_caveats

_STAR_LEVELS = (0.1, 0.05, 0.01)
# A total with a standard error this large is shown whole, like a count, whatever --decimals says.
_WHOLE_TOTALS_FROM = 100
_WIDTHS = {"table": LINE_WIDTH, "latex": SMALL_WIDTH, "docx": SMALL_WIDTH}
_CSV_FIELDS = ("estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high")
_RATIO_FIELDS = {"ratio": "estimate", "ratio_low": "conf_low", "ratio_high": "conf_high"}
CORRECTION_FIELDS = ("uncorrected", "monte_carlo_error")


def side_by_side(results: Mapping[str, Result]) -> str:
    """Some results as a text table, each under its label. Of their warnings, it has only the caveats."""
    return write(fresh_fits_table(results), "table")


def fresh_fits_table(results: Mapping[str, Result], format: str = "table") -> Table:
    """The table of fits that have just been made, whose warnings have been given already."""
    request = ReportRequest(warnings="none", corrections=True)
    return regression_table(line_up(list(results.values()), list(results), request), format)


def regression_table(lineup: Lineup, format: str) -> Table:
    """The format tells how wide the table may be."""
    footer = make_footer(lineup)
    request = lineup.request
    has_groups = any(lineup.methods) and lineup.methods != lineup.headings
    sections = [list(rows(lineup)) for rows in (_term_rows, _combination_rows, _test_rows, _what_if_rows)]
    table = Table(
        ["", *lineup.headings],
        [*sections, *footer.sections],
        title=request.caption or "",
        notes=make_notes(lineup, footer),
        groups=["", *lineup.methods] if has_groups else (),
        key=request.latex_label or "",
        is_for_article=True,
        decimals=request.decimals,
    )
    names, *figures = (max((len(row[k]) for row in table.rows), default=0) for k in range(len(table.header)))
    if format in _WIDTHS and across([min(names, NAME_WIDTH), *figures]) > _WIDTHS[format]:
        table = dataclasses.replace(table, sections=[list(_stacked_intervals(rows)) for rows in table.sections])
    return table


def rounded_away(lineup: Lineup) -> list[Notice]:
    """A warning if `--decimals` shows a standard error as zero."""
    decimals = lineup.request.decimals
    if decimals is None:
        return []
    rows: dict[str, Sequence[object]] = {term: [own.get(term) for own in lineup.coefficients] for term in lineup.terms}
    rows.update(lineup.combinations | lineup.nonlinear)
    lost = [
        lineup.name(name)
        for name, answers in rows.items()
        if any(isinstance(c, Coefficient) and c.std_error and not round(c.std_error, decimals) for c in answers)
    ]
    finding = f"With --decimals {decimals}, the standard error of {first_few(lost)} rounds to zero."
    return [Notice("rounded_to_zero", finding, "Give more decimals, or --digits in their place.")] if lost else []


def corrections_of(result: Result, term: str) -> dict[str, float | None]:
    """A term's uncorrected estimate and Monte Carlo error, of those that the result has."""
    terms = [c.term for c in result.coefficients]
    lists = {field: getattr(result, field) for field in CORRECTION_FIELDS}
    return {field: figures[terms.index(term)] for field, figures in lists.items() if figures and term in terms}


def _stacked_intervals(rows: Sequence[Row]) -> Iterator[Row]:
    """The two ends of each interval, one above the other."""
    for row in rows:
        if any(isinstance(cell, Figure) and cell.startswith("[") for cell in row):
            halves = [cell.partition(" ") for cell in row]
            yield [Figure(low) for low, _, _ in halves]
            yield [Figure(high) for _, _, high in halves]
        else:
            yield row


def _term_rows(lineup: Lineup) -> Iterator[Row]:
    request = lineup.request
    for term in lineup.terms:
        answers = [own.get(term) for own in lineup.coefficients]
        yield from _estimate_rows(request, lineup.row_name(term), answers, request.rate_ratios)
        if request.corrections:
            yield from _correction_rows(lineup, term)


def _correction_rows(lineup: Lineup, term: str) -> Iterator[Row]:
    request = lineup.request
    uncorrected: list[str] = []
    errors: list[str] = []
    for result, own in zip(lineup.results, lineup.coefficients, strict=True):
        found = corrections_of(result, term)
        before = found.get("uncorrected")
        error = found.get("monte_carlo_error")
        uncorrected.append("" if before is None else _shown(request, own[term], before, request.rate_ratios))
        if error is None:
            errors.append("")
        else:
            errors.append(number(error, 2) if request.decimals is None else fixed(error, request.decimals))
    error_name = "MC error of the log" if request.rate_ratios else "MC error"
    for name, cells in (("uncorrected", uncorrected), (error_name, errors)):
        if any(cells):
            yield [INDENT + name, *cells]


def _estimate_rows(
    request: ReportRequest, name: str, answers: Sequence[Coefficient | str | None], as_ratio: bool
) -> list[Row]:
    cells = [_cells(request, c, as_ratio) if isinstance(c, Coefficient) else ("", "") for c in answers]
    rows: list[Row] = [[name, *(above for above, _ in cells)], ["", *(below for _, below in cells)]]
    return [row for row in rows if any(row)]


def _cells(request: ReportRequest, c: Coefficient, as_ratio: bool) -> tuple[str, str]:
    """The estimate, and what goes under it."""
    above = _shown(request, c, c.estimate, as_ratio)
    if request.stars and c.p_value is not None:
        above = above.between("", "".join("*" for level in _STAR_LEVELS if c.p_value < level))
    if c.std_error is None:
        return above, f"({UNKNOWN})"
    if request.rate_ratios or request.intervals:
        low, high = (_shown(request, c, end, as_ratio) for end in (c.conf_low, c.conf_high))
        return above, Figure(f"[{low}, {high}]")
    return above, _shown(request, c, c.std_error, as_ratio).between("(", ")")


def _shown(request: ReportRequest, c: Coefficient, value: float | None, as_ratio: bool) -> Figure:
    rounding = Rounding(request.digits, request.decimals)
    if not as_ratio:
        return rounding.show(value)
    # A ratio near 1 needs more digits to show as much of the effect.
    size = max(abs(c.estimate), c.std_error or 0)
    zeros_after_the_first = len([k for k in range(2, 12) if size < 10**-k])
    return rounding.show(ratio(value), more_digits=zeros_after_the_first)


def _p_value_row(request: ReportRequest, answers: Sequence[Coefficient | WaldTest | str]) -> Row:
    # Fewer than three decimals could not tell a p-value from the usual levels.
    decimals = 4 if request.decimals is None else max(request.decimals, 3)
    return [INDENT + "p-value", *("" if isinstance(a, str) else p_value(a.p_value, decimals) for a in answers)]


def _combination_rows(lineup: Lineup) -> Iterator[Row]:
    request = lineup.request
    for asked, as_ratio in ((lineup.combinations, request.rate_ratios), (lineup.nonlinear, False)):
        for text, answers in asked.items():
            yield from _estimate_rows(request, lineup.name(text), answers, as_ratio)
            yield _p_value_row(request, answers)


def _test_rows(lineup: Lineup) -> Iterator[Row]:
    decimals = max(lineup.request.decimals or 0, 2)
    for text, tests in lineup.tests.items():
        statistics = ("" if isinstance(t, str) else Figure(f"{fixed(t.statistic, decimals)} ({t.df})") for t in tests)
        yield [f"Wald: {lineup.name(text)}", *statistics]
        yield _p_value_row(lineup.request, tests)


def _what_if_rows(lineup: Lineup) -> Iterator[Row]:
    for name, answers in lineup.what_if_changes.items():
        request = lineup.request
        if request.decimals and all((c.std_error or 0) >= _WHOLE_TOTALS_FROM for c in answers if c):
            request = dataclasses.replace(request, decimals=0)
        yield from _estimate_rows(request, lineup.name(name), answers, as_ratio=False)


def regression_csv(lineup: Lineup) -> str:
    fields = list(_CSV_FIELDS)
    if lineup.request.rate_ratios:
        fields += _RATIO_FIELDS
    if lineup.request.corrections:
        fields += CORRECTION_FIELDS
    if lineup.tests:
        fields.append("df")
    fields.append("note")
    lines: list[list[Field]] = [["term", "kind", *(f"{label}:{key}" for label in lineup.labels for key in fields)]]
    for name, kind, answers in _csv_rows(lineup):
        entries = [_entry(lineup, k, kind, answer) for k, answer in enumerate(answers)]
        lines.append([lineup.name(name), kind, *(entry.get(key) for entry in entries for key in fields)])
    return write_csv(lines)


def _csv_rows(lineup: Lineup) -> Iterator[tuple[str, str, Sequence[object]]]:
    reasons = [{dropped.term: explain(dropped) for dropped in result.dropped} for result in lineup.results]
    averages = {name for averaged in lineup.averaged for name in averaged.names}
    for term in lineup.terms:
        pairs = zip(lineup.coefficients, reasons, strict=True)
        answers = [found.get(term) or why.get(term, "not in the model") for found, why in pairs]
        yield term, "average" if term in averages else "coefficient", answers
    yield from ((text, "combination", own) for text, own in lineup.combinations.items())
    yield from ((text, "nonlinear", own) for text, own in lineup.nonlinear.items())
    yield from ((text, "wald", tests) for text, tests in lineup.tests.items())
    yield from ((name, "what_if", own) for name, own in lineup.what_if_changes.items())
    for size in ("n_edges", "n_polyads"):
        yield size, "size", [getattr(result, size) for result in lineup.results]
    if any(result.n_cells is not None for result in lineup.results):
        yield "n_cells", "size", [result.n_cells for result in lineup.results]


def _entry(lineup: Lineup, column: int, kind: str, answer: object) -> dict[str, Field]:
    result = lineup.results[column]
    remarks = [*short_caveats(result), remark_on(answer)]
    if kind not in ("coefficient", "what_if", "size"):
        remarks += lineup.averaged[column].caveats
    entry: dict[str, Field] = {"note": "; ".join(remark for remark in remarks if remark)}
    if isinstance(answer, Coefficient):
        entry.update({key: getattr(answer, key) for key in _CSV_FIELDS})
        if kind not in ("nonlinear", "what_if"):
            entry.update({key: ratio(getattr(answer, source)) for key, source in _RATIO_FIELDS.items()})
        if kind in ("coefficient", "average"):
            entry.update(corrections_of(result, answer.term))
    elif isinstance(answer, WaldTest):
        entry.update(statistic=answer.statistic, p_value=answer.p_value, df=answer.df)
    elif isinstance(answer, int):
        entry.update(estimate=answer)
    return entry

"""A comparison as CSV, with every number in full.

A comparison as the regression table of an article.
"""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence

from polyads_cli.inference.result import Coefficient, Result
from polyads_cli.reporting.hypotheses import WaldTest
from polyads_cli.reporting.lineup import Lineup, compare, ratio
from polyads_cli.reporting.options import ReportRequest
from polyads_cli.reporting.tables.fit import explain
from polyads_cli.reporting.tables.footer import make_footer
from polyads_cli.reporting.tables.latex import SMALL_WIDTH
from polyads_cli.reporting.tables.model import NAME_WIDTH, Figure, Row, Table, across
from polyads_cli.reporting.tables.notes import make_notes, remark_on
from polyads_cli.reporting.tables.text import LINE_WIDTH, UNKNOWN, Field, fixed, number, p_value, write, write_csv

_STAR_LEVELS = (0.1, 0.05, 0.01)
_WIDTHS = {"table": LINE_WIDTH, "latex": SMALL_WIDTH}


def side_by_side(results: Mapping[str, Result]) -> str:
    """Some results as a text table, each under its label. Their warnings are left to the caller."""
    return render_comparison(compare(list(results.values()), list(results), ReportRequest(warnings="none")), "table")


def render_comparison(comparison: Lineup, format: str) -> str:
    """The comparison as `table`, `markdown`, `latex` or `csv`."""
    return comparison_csv(comparison) if format == "csv" else write(regression_table(comparison, format), format)


def regression_table(comparison: Lineup, format: str) -> Table:
    estimates = [
        row
        for term in comparison.terms
        for row in _estimate_rows(comparison, comparison.row_name(term), [c.get(term) for c in comparison.coefficients])
    ]
    footer, request = make_footer(comparison), comparison.request
    headings, methods = comparison.headings, comparison.methods
    table = Table(
        ["", *headings],
        [estimates, list(_combination_rows(comparison)), list(_test_rows(comparison)), *footer.sections],
        title=request.caption or "",
        notes=make_notes(comparison, footer),
        groups=["", *methods] if any(methods) and methods != headings else (),
        key=request.latex_label or "",
        journal=True,
    )
    names, *figures = (max(len(row[k]) for row in table.rows) for k in range(len(table.header)))
    if format in _WIDTHS and across([min(names, NAME_WIDTH), *figures]) > _WIDTHS[format]:
        table = dataclasses.replace(table, sections=[list(_stacked_intervals(rows)) for rows in table.sections])
    return table


def _stacked_intervals(rows: Sequence[Row]) -> Iterator[Row]:
    """The two ends of each interval, one above the other."""
    for row in rows:
        if any(isinstance(cell, Figure) and cell.startswith("[") for cell in row):
            halves = [cell.partition(" ") for cell in row]
            yield [Figure(low) for low, _, _ in halves]
            yield [Figure(high) for _, _, high in halves]
        else:
            yield row


def _estimate_rows(comparison: Lineup, name: str, answers: Sequence[Coefficient | str | None]) -> list[Row]:
    cells = [_cells(comparison, c) if isinstance(c, Coefficient) else ("", "") for c in answers]
    rows: list[Row] = [[name, *(above for above, _ in cells)], ["", *(below for _, below in cells)]]
    return [row for row in rows if any(row)]


def _cells(comparison: Lineup, c: Coefficient) -> tuple[str, str]:
    """The estimate, and what goes under it."""
    request = comparison.request

    def show(value: float | None) -> str:
        digits = request.digits
        if not request.rate_ratios:
            return number(value, digits)
        # A ratio near 1 needs more digits to show as much of the effect.
        size = max(abs(c.estimate), c.std_error or 0)
        return number(ratio(value), digits + sum(size < 10**-k for k in range(2, 12)))

    stars = "*" * sum(c.p_value < level for level in _STAR_LEVELS) if request.stars and c.p_value is not None else ""
    above = Figure(show(c.estimate) + stars)
    if c.std_error is None:
        return above, f"({UNKNOWN})"
    if request.rate_ratios or request.intervals:
        return above, Figure(f"[{show(c.conf_low)}, {show(c.conf_high)}]")
    return above, Figure(f"({show(c.std_error)})")


def _combination_rows(comparison: Lineup) -> Iterator[Row]:
    for text, answers in comparison.combinations.items():
        yield from _estimate_rows(comparison, comparison.name(text), answers)
        yield ["  p-value", *("" if isinstance(c, str) else p_value(c.p_value) for c in answers)]


def _test_rows(comparison: Lineup) -> Iterator[Row]:
    for text, tests in comparison.tests.items():
        statistics = ("" if isinstance(t, str) else Figure(f"{fixed(t.statistic, 2)} ({t.df})") for t in tests)
        yield [f"Wald: {comparison.name(text)}", *statistics]
        yield ["  p-value", *("" if isinstance(t, str) else p_value(t.p_value) for t in tests)]


_CSV_FIELDS = ("estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high")
_RATIO_FIELDS = {"ratio": "estimate", "ratio_low": "conf_low", "ratio_high": "conf_high"}


def comparison_csv(comparison: Lineup) -> str:
    fields = [*_CSV_FIELDS, *(_RATIO_FIELDS if comparison.request.rate_ratios else ())]
    fields += [*(["df"] if comparison.tests else []), "note"]
    lines: list[list[Field]] = [["term", "kind", *(f"{label}:{key}" for label in comparison.labels for key in fields)]]
    for name, kind, answers in _csv_rows(comparison):
        entries = [_entry(answer, result) for answer, result in zip(answers, comparison.results, strict=True)]
        lines.append([comparison.name(name), kind, *(entry.get(key) for entry in entries for key in fields)])
    return write_csv(lines)


def _csv_rows(comparison: Lineup) -> Iterator[tuple[str, str, Sequence[object]]]:
    reasons = [{dropped.term: explain(dropped) for dropped in result.dropped} for result in comparison.results]
    for term in comparison.terms:
        pairs = zip(comparison.coefficients, reasons, strict=True)
        yield term, "coefficient", [found.get(term) or why.get(term, "not in the model") for found, why in pairs]
    yield from ((text, "combination", answers) for text, answers in comparison.combinations.items())
    yield from ((text, "wald", tests) for text, tests in comparison.tests.items())
    for size in ("n_edges", "n_polyads"):
        yield size, "size", [getattr(result, size) for result in comparison.results]
    if any(result.n_cells is not None for result in comparison.results):
        yield "n_cells", "size", [result.n_cells for result in comparison.results]


def _entry(answer: object, result: Result) -> dict[str, Field]:
    remarks = ["" if result.converged else "not converged", remark_on(answer)]
    entry: dict[str, Field] = {"note": "; ".join(remark for remark in remarks if remark)}
    if isinstance(answer, Coefficient):
        entry.update({key: getattr(answer, key) for key in _CSV_FIELDS})
        entry.update({key: ratio(getattr(answer, source)) for key, source in _RATIO_FIELDS.items()})
    elif isinstance(answer, WaldTest):
        entry.update(statistic=answer.statistic, p_value=answer.p_value, df=answer.df)
    elif isinstance(answer, int):
        entry.update(estimate=answer)
    return entry

"""A comparison as the regression table of an article."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence

from polyads_cli.inference.result import Coefficient, Result
from polyads_cli.report import grid, tables
from polyads_cli.report.comparison import Lineup, compare, ratio
from polyads_cli.report.comparison_csv import comparison_csv
from polyads_cli.report.footer import make_footer
from polyads_cli.report.grid import Figure, Row, Table
from polyads_cli.report.latex_table import SMALL_WIDTH
from polyads_cli.report.notes import make_notes
from polyads_cli.report.options import ReportRequest
from polyads_cli.report.tables import fixed, number, p_value

_STAR_LEVELS = (0.1, 0.05, 0.01)
_WIDTHS = {"table": tables.LINE_WIDTH, "latex": SMALL_WIDTH}


def side_by_side(results: Mapping[str, Result]) -> str:
    """Some results as a text table, each under its label. Their warnings are left to the caller."""
    return render_comparison(compare(list(results.values()), list(results), ReportRequest(warnings="none")), "table")


def render_comparison(comparison: Lineup, format: str) -> str:
    """The comparison as `table`, `markdown`, `latex` or `csv`."""
    return comparison_csv(comparison) if format == "csv" else tables.write(regression_table(comparison, format), format)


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
    if format in _WIDTHS and grid.across([min(names, grid.NAME_WIDTH), *figures]) > _WIDTHS[format]:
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
        return above, f"({tables.UNKNOWN})"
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

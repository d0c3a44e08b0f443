"""Numbers as tables show them, and a table written as plain text, Markdown, LaTeX or CSV."""

import csv
import dataclasses
import io
import textwrap
from collections.abc import Iterable, Sequence
from itertools import zip_longest

from polyads_cli.reporting import escaping
from polyads_cli.reporting.tables.latex import latex_table
from polyads_cli.reporting.tables.model import GAP, UNKNOWN, Figure, Row, Table, across, cell_lines, folded, width

LINE_WIDTH = 100
Field = str | float | int | None


def number(value: float | None, digits: int = 4) -> Figure:
    """A number to so many significant digits, so that no unit of measure rounds it to nothing."""
    if value is None:
        return Figure(UNKNOWN)
    if value == 0:
        return Figure("0")
    if 10**digits - 0.5 <= abs(value) < 1e9:
        return Figure(f"{value:.0f}")
    return Figure(f"{value:#.{digits}g}".replace(".e", "e").rstrip("."))


def fixed(value: float | None, decimals: int) -> Figure:
    if value is None or abs(value) >= 1e9:
        return number(value)
    return Figure(f"{value:.{decimals}f}")


def whole(value: float | None) -> Figure:
    return Figure(UNKNOWN if value is None else f"{value:,.0f}")


def p_value(value: float | None) -> Figure:
    return Figure("<0.0001") if value is not None and value < 1e-4 else fixed(value, 4)


def percent(share: float | None, digits: int = 3) -> Figure:
    return Figure(UNKNOWN if share is None else f"{100 * share:.{digits}g}%")


def confidence_text(confidence: float) -> str:
    """A confidence level in full: 0.9999 is not 100%."""
    return percent(confidence, 10)


def write(table: Table, format: str) -> str:
    """The table as `table` (plain text), `markdown` or `latex`."""
    return {"table": _plain, "markdown": _markdown, "latex": latex_table}[format](table)


def write_csv(rows: Iterable[Sequence[Field]]) -> str:
    """Numbers in full, unknowns empty, and text that a spreadsheet does not run."""
    lines = []
    for row in rows:
        line = io.StringIO()
        # The writer quotes a field only for the characters of its own line ending, so it is given both.
        csv.writer(line, lineterminator="\r\n").writerow(
            escaping.guard_cell(cell) if isinstance(cell, str) else cell for cell in row
        )
        lines.append(line.getvalue().removesuffix("\r\n") + "\n")
    return "".join(lines)


def wrap(text: str, lead: str = "", indent: int = 2) -> list[str]:
    """Printable lines of a paragraph."""
    return textwrap.wrap(
        escaping.printable(text),
        LINE_WIDTH,
        initial_indent=lead,
        subsequent_indent=" " * (len(lead) or indent),
        break_long_words=False,
        break_on_hyphens=False,
    )


def _padded(row: Row, widths: Sequence[int], labels: int) -> list[str]:
    gaps = [" " * (room - width(cell)) for cell, room in zip(row, widths, strict=True)]
    return [cell + gap if k < labels else gap + cell for k, (cell, gap) in enumerate(zip(row, gaps, strict=True))]


def _plain(table: Table) -> str:
    if table.journal:
        table = folded(_digits_in_line(table), LINE_WIDTH)
    widths, gap = table.widths(), " " * GAP

    def lines_of(row: Row) -> list[str]:
        """The cells of a row end on one line, so that a standard error comes right under its estimate."""
        upwards = zip_longest(*(reversed(cell_lines(cell)) for cell in row), fillvalue="")
        return [gap.join(_padded(cells, widths, table.labels)) for cells in upwards][::-1]

    headings = rules = ""
    for name, columns in table.spans():
        start, room = across(widths, range(columns.start)) + GAP, across(widths, columns)
        headings = headings.ljust(start) + escaping.printable(name).center(room)
        rules = rules.ljust(start) + "-" * room
    lines = [*wrap(table.title), *filter(None, (headings, rules)), *lines_of(table.header)]
    for rows in filter(None, table.sections):
        lines += ["-" * across(widths), *(line for row in rows for line in lines_of(row))]
    if table.notes:
        lines += ["", *(line for note in table.notes for line in wrap(note))]
    return "".join(line.rstrip() + "\n" for line in lines)


def _digits_in_line(table: Table) -> Table:
    """Stars and closing brackets hang to the right of a column."""

    def overhang(cell: str) -> int:
        return len(cell) - len(cell.rstrip("*)],")) if isinstance(cell, Figure) else 0

    most = [max((overhang(row[k]) for row in table.rows), default=0) for k in range(len(table.header))]

    def shifted(row: Row) -> Row:
        return [cell + " " * (room - overhang(cell)) for cell, room in zip(row, most, strict=True)]

    sections = [list(map(shifted, rows)) for rows in table.sections]
    return dataclasses.replace(table, header=shifted(table.header), sections=sections)


def _markdown(table: Table) -> str:
    """Markdown has one row of headings, so a group joins each of its own."""
    pairs = zip_longest(table.groups, table.header, fillvalue="")
    headings = [f"{group}: {heading}" if group else heading for group, heading in pairs]
    escaped = [[escaping.markdown(cell) for cell in row] for row in [headings, *table.rows]]
    widths = [max(3, *map(width, column)) for column in zip(*escaped, strict=True)]
    header, *rows = (_padded(row, widths, table.labels) for row in escaped)
    rule = [":".ljust(room, "-") if k < table.labels else ":".rjust(room, "-") for k, room in enumerate(widths)]
    cells = "\n".join(f"| {' | '.join(row)} |" for row in [header, rule, *rows])
    blocks = [escaping.markdown(table.title), cells, *map(escaping.markdown, table.notes)]
    return "\n\n".join(block for block in blocks if block) + "\n"

"""A table written in any format. Plain text, Markdown and CSV are here; the others have files of their own."""

import csv
import dataclasses
import io
import textwrap
from collections.abc import Iterable, Sequence
from itertools import zip_longest

from polyads_cli.reporting import escaping
from polyads_cli.reporting.tables import latex, office, web
from polyads_cli.reporting.tables.figures import UNKNOWN, Figure
from polyads_cli.reporting.tables.model import GAP, Facts, Row, Table, across, cell_lines, folded, width

LINE_WIDTH = 100
FORMATS = {
    ".txt": "table",
    ".md": "markdown",
    ".tex": "latex",
    ".csv": "csv",
    ".html": "html",
    ".docx": "docx",
    ".xlsx": "xlsx",
}
Field = str | float | int | None


def write(table: Table, format: str) -> str:
    """The table as `table` (plain text), `markdown`, `latex`, `html` or `csv`."""
    writers = {"table": _plain, "markdown": _markdown, "latex": latex.latex_table, "html": web.page, "csv": _csv}
    return writers[format](table)


def file_content(table: Table, format: str) -> bytes:
    """The table as a file of any of the `FORMATS`."""
    if format == "docx":
        return office.word_document(table)
    if format == "xlsx":
        return office.workbook(table)
    return write(table, format).encode("utf-8", "replace")


def write_blocks(blocks: Sequence[Table | Facts]) -> str:
    """Tables and facts as plain text, with a blank line between them."""
    texts = [_plain(block) if isinstance(block, Table) else _plain_facts(block) for block in blocks]
    return "\n".join(text for text in texts if text)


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


def _csv(table: Table) -> str:
    return write_csv([_joined_headings(table), *([_field(cell) for cell in row] for row in table.rows)])


def _field(cell: str) -> Field:
    if isinstance(cell, Figure) and (cell.value is not None or cell == UNKNOWN):
        return cell.value
    return cell.strip(" ")


def _joined_headings(table: Table) -> list[str]:
    """For a format with one row of headings, in which a group joins each of its own."""
    pairs = zip_longest(table.groups, table.header, fillvalue="")
    return [f"{group}: {heading}" if group else heading for group, heading in pairs]


def _plain(table: Table) -> str:
    if table.is_for_article:
        table = folded(_digits_in_line(table), LINE_WIDTH)
    widths = table.widths()
    lines = [*_wrap(table.title), *_group_lines(table, widths), *_row_lines(table.header, widths, table.labels)]
    for rows in filter(None, table.sections):
        lines.append("-" * across(widths))
        for row in rows:
            lines += _row_lines(row, widths, table.labels)
    if table.notes:
        lines.append("")
    for note in table.notes:
        lines += _wrap(note)
    return "".join(line.rstrip() + "\n" for line in lines)


def _plain_facts(facts: Facts) -> str:
    return "".join(line + "\n" for name, text in facts.lines for line in _wrap(text, name.ljust(facts.name_width)))


def _wrap(text: str, lead: str = "") -> list[str]:
    """Printable lines of a paragraph."""
    return textwrap.wrap(
        escaping.printable(text),
        LINE_WIDTH,
        initial_indent=lead,
        subsequent_indent=" " * (len(lead) or 2),
        break_long_words=False,
        break_on_hyphens=False,
    )


def _group_lines(table: Table, widths: Sequence[int]) -> list[str]:
    headings = ""
    rules = ""
    for name, columns in table.spans():
        start = across(widths, range(columns.start)) + GAP
        room = across(widths, columns)
        headings = headings.ljust(start) + escaping.printable(name).center(room)
        rules = rules.ljust(start) + "-" * room
    return [headings, rules] if rules else []


def _row_lines(row: Row, widths: Sequence[int], labels: int) -> list[str]:
    """The cells of a row end on one line, so that a standard error comes right under its estimate."""
    upwards = zip_longest(*(reversed(cell_lines(cell)) for cell in row), fillvalue="")
    return [(" " * GAP).join(_padded(cells, widths, labels)) for cells in upwards][::-1]


def _padded(row: Row, widths: Sequence[int], labels: int) -> list[str]:
    gaps = [" " * (room - width(cell)) for cell, room in zip(row, widths, strict=True)]
    return [cell + gap if k < labels else gap + cell for k, (cell, gap) in enumerate(zip(row, gaps, strict=True))]


def _digits_in_line(table: Table) -> Table:
    """The table with spaces in place of the overhang that a cell lacks."""
    longest = table.overhangs()

    def shifted(row: Row) -> Row:
        return [cell + " " * (room - len(table.overhang(cell))) for cell, room in zip(row, longest, strict=True)]

    sections = [[shifted(row) for row in rows] for rows in table.sections]
    return dataclasses.replace(table, header=shifted(table.header), sections=sections)


def _markdown(table: Table) -> str:
    columns = zip(_joined_headings(table), *table.rows, strict=True)
    escaped = [_markdown_column(table, column) for column in columns]
    widths = [max(3, *map(width, column)) for column in escaped]
    header, *rows = (_padded(row, widths, table.labels) for row in zip(*escaped, strict=True))
    rule = [":".ljust(room, "-") if k < table.labels else ":".rjust(room, "-") for k, room in enumerate(widths)]
    cells = "\n".join(f"| {' | '.join(row)} |" for row in [header, rule, *rows])
    blocks = [escaping.markdown(table.title), cells, *map(escaping.markdown, table.notes)]
    return "\n\n".join(block for block in blocks if block) + "\n"


def _markdown_column(table: Table, column: Sequence[str]) -> list[str]:
    cells = [escaping.markdown(cell) for cell in column]
    if table.decimals is None:
        return cells
    overhangs = [len(escaping.markdown(table.overhang(cell))) for cell in column]
    longest = max(overhangs)
    return [cell + " " * (longest - own) for cell, own in zip(cells, overhangs, strict=True)]

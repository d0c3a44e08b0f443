"""One small table type, written as plain text, Markdown, LaTeX or CSV."""

import csv
import io
import re
import textwrap
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from polyads_cli.report import escaping

LINE_WIDTH = 100
UNKNOWN = "n/a"
# About how many characters of a table fit across an article's page at full size.
_PAGE_WIDTH = 80


class Figure(str):
    """A formatted number, as opposed to words."""


Row = Sequence[str]
Field = str | float | int | None


@dataclass(frozen=True)
class Table:
    """Rows in sections, with a rule between sections. The first `labels` columns hold words and are flush left."""

    header: Row
    sections: Sequence[Sequence[Row]]
    title: str = ""
    notes: Sequence[str] = field(default_factory=list)
    labels: int = 1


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


def level(confidence: float) -> str:
    """A confidence level in full: 0.9999 is not 100%."""
    return percent(confidence, 10)


def write(table: Table, format: str) -> str:
    """The table as `table` (plain text), `markdown` or `latex`."""
    return {"table": _plain, "markdown": _markdown, "latex": _latex}[format](table)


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


def _width(text: str) -> int:
    """Columns on a terminal: East Asian characters take two and combining accents none."""
    return sum(
        0 if unicodedata.combining(sign) else 1 + (unicodedata.east_asian_width(sign) in ("W", "F")) for sign in text
    )


def _padded(table: Table, escape: Callable[[str], str]) -> tuple[list[str], list[list[list[str]]]]:
    """The header and the sections, escaped, with the cells of a column equally wide."""
    sections = [[[escape(cell) for cell in row] for row in rows] for rows in [[table.header], *table.sections] if rows]
    widths = [max(3, *(_width(row[k]) for rows in sections for row in rows)) for k in range(len(table.header))]
    for row in (row for rows in sections for row in rows):
        for k, cell in enumerate(row):
            gap = " " * (widths[k] - _width(cell))
            row[k] = cell + gap if k < table.labels else gap + cell
    return sections[0][0], sections[1:]


def _plain(table: Table) -> str:
    header, sections = _padded(table, escaping.printable)
    rule = "-" * _width("  ".join(header))
    lines = [*wrap(table.title), "  ".join(header)]
    for rows in sections:
        lines += [rule, *("  ".join(row) for row in rows)]
    if table.notes:
        lines += ["", *(line for note in table.notes for line in wrap(note))]
    return "".join(line.rstrip() + "\n" for line in lines)


def _markdown(table: Table) -> str:
    header, sections = _padded(table, escaping.markdown)
    dashes = ["-" * (_width(cell) - 1) for cell in header]
    rule = [":" + dash if k < table.labels else dash + ":" for k, dash in enumerate(dashes)]
    grid = "\n".join(f"| {' | '.join(row)} |" for row in [header, rule, *(row for rows in sections for row in rows)])
    blocks = [escaping.markdown(table.title), grid, *map(escaping.markdown, table.notes)]
    return "\n\n".join(block for block in blocks if block) + "\n"


def _latex_cell(cell: str) -> str:
    if not isinstance(cell, Figure) or UNKNOWN in cell or not cell:
        return escaping.latex(cell)
    digits = cell.rstrip("*")
    stars = f"^{{{cell[len(digits) :]}}}" if digits != cell else ""
    maths = digits.replace("%", r"\%").replace(",", "{,}").replace(" ", "~")
    maths = re.sub(r"e([-+]\d+)", lambda power: rf"{{\times}}10^{{{int(power[1])}}}", maths)
    return f"${maths}{'{}' if stars else ''}{stars}$"


def _latex(table: Table) -> str:
    header, sections = _padded(table, _latex_cell)
    columns = "l" * table.labels + "c" * (len(header) - table.labels)
    lines = [r"% Needs \usepackage{booktabs}", r"\begin{table}[htbp]", r"\centering"]
    if table.title:
        lines.append(rf"\caption{{{escaping.latex(table.title)}}}")
    if _width("  ".join(_padded(table, str)[0])) > _PAGE_WIDTH:
        lines.append(r"\footnotesize\setlength{\tabcolsep}{3pt}")
    lines += [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", " & ".join(header) + r" \\"]
    for rows in sections:
        lines += [r"\midrule", *(" & ".join(row) + r" \\" for row in rows)]
    lines += [r"\bottomrule", r"\end{tabular}"]
    if table.notes:
        lines += [r"\par\smallskip", r"\begin{minipage}{\linewidth}\footnotesize\raggedright"]
        lines += [*(escaping.latex(note) + r"\par" for note in table.notes), r"\end{minipage}"]
    return "\n".join([*lines, r"\end{table}", ""])

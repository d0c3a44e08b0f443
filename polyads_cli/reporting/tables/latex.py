"""A table as LaTeX that needs no package but booktabs and, before 2020, textcomp."""

import math
import re

from polyads_cli.reporting import escaping
from polyads_cli.reporting.tables.figures import UNKNOWN, Figure
from polyads_cli.reporting.tables.model import INDENT, Folded, Row, Table, across, cell_lines, folded

# What a portrait page of the class `article` holds, in characters and lines, at full size and at footnote size.
_FULL_WIDTH = 62
_FULL_LINES = 43
SMALL_WIDTH = 82
_SMALL_LINES = 56
_TIGHT_WIDTH = 86
_NOTE_WIDTH = 92


def latex_table(table: Table) -> str:
    table = _fitted(table)
    lines = [r"% Needs \usepackage{booktabs} and, in a LaTeX from before 2020, \usepackage{textcomp}"]
    lines += [r"\begin{table}[htbp]", r"\centering", *_caption(table), *_font(table)]
    measure = _measure(table)
    if table.is_for_article:  # The columns spread over the width of the notes.
        lines.append(rf"\begin{{tabular*}}{{{measure}}}{{@{{\extracolsep{{\fill}}}}{_columns(table)}}}")
    else:
        lines.append(rf"\begin{{tabular}}{{@{{}}{_columns(table)}}}")
    lines += [r"\toprule", *_groups(table), _row(table, table.header)]
    for rows in filter(None, table.sections):
        lines += [r"\midrule", *(_row(table, row) for row in rows)]
    lines += [r"\bottomrule", r"\end{tabular*}" if table.is_for_article else r"\end{tabular}"]
    if table.notes:
        lines += [r"\par\smallskip", rf"\begin{{minipage}}{{{measure}}}\footnotesize\raggedright"]
        lines += [*(escaping.latex(note) + r"\par" for note in table.notes), r"\end{minipage}"]
    return "\n".join([*lines, r"\end{table}", ""])


def fits_a_page(table: Table) -> bool:
    table = _fitted(table)
    return across(table.widths()) <= _TIGHT_WIDTH and _height(table) <= _SMALL_LINES


def _fitted(table: Table) -> Table:
    return folded(table, SMALL_WIDTH) if table.is_for_article else table


def _height(table: Table) -> float:
    """In lines. A rule takes half of one."""
    height = 1 + 0.5 * sum(map(bool, table.sections))
    height += sum(max(len(cell_lines(cell)) for cell in row) for row in [table.header, *table.rows])
    height += sum(math.ceil(len(note) / _NOTE_WIDTH) for note in table.notes)
    if table.groups:
        height += 1.5
    if table.title:
        height += 2.5
    return height


def _caption(table: Table) -> list[str]:
    if not table.title:
        return []
    label = rf"\label{{{table.key}}}" if table.key else ""
    return [rf"\caption{{{escaping.latex(table.title)}}}{label}", r"\smallskip"]


def _font(table: Table) -> list[str]:
    needed = across(table.widths())
    if needed > _TIGHT_WIDTH:
        return [r"\scriptsize\setlength{\tabcolsep}{1.5pt}"]
    if needed > _FULL_WIDTH or _height(table) > _FULL_LINES:
        return [r"\footnotesize\setlength{\tabcolsep}{3pt}"]
    return []


def _measure(table: Table) -> str:
    """A narrow table does not spread over the page, if it has room for the longer notes that this makes."""
    is_narrow = (
        table.is_for_article and across(table.widths()) <= _FULL_WIDTH / 2 and _height(table) <= _FULL_LINES - 10
    )
    return r"0.7\linewidth" if is_narrow else r"\linewidth"


def _columns(table: Table) -> str:
    """Figures are centred, or else flush right before a space for their overhang, at half an em a character."""
    overhangs = table.overhangs()[table.labels :]
    if table.decimals is None:
        return "l" * table.labels + "c" * len(overhangs) + "@{}"
    return "l" * table.labels + "".join(rf"r@{{\hspace{{{length / 2:g}em}}}}" for length in overhangs)


def _groups(table: Table) -> list[str]:
    cells: list[str] = []
    rules = ""
    reached = 0
    for name, columns in table.spans():
        cells += [""] * (columns.start - reached)
        cells.append(rf"\multicolumn{{{len(columns)}}}{{c}}{{{escaping.latex(name)}}}")
        rules += rf"\cmidrule{{{columns.start + 1}-{columns.stop}}}"
        reached = columns.stop
    return [" & ".join(cells) + r" \\", rules] if cells else []


def _row(table: Table, row: Row) -> str:
    return " & ".join(_cell(table, cell, column) for column, cell in enumerate(row)) + r" \\"


def _cell(table: Table, cell: str, column: int) -> str:
    if isinstance(cell, Folded):
        alignment = "l" if column < table.labels else "c"
        stack = r" \\ ".join(map(_words, cell_lines(cell)))
        return rf"\begin{{tabular}}[b]{{@{{}}{alignment}@{{}}}}{stack}\end{{tabular}}"
    if not isinstance(cell, Figure) or UNKNOWN in cell or not cell:
        return _words(cell)
    overhang = table.overhang(cell)
    if table.decimals is None or not overhang:
        return _maths(cell)
    return rf"{_maths(cell.removesuffix(overhang))}\rlap{{{_maths(overhang)}}}"


def _maths(figure: str) -> str:
    digits = figure.rstrip("*")
    stars = figure[len(digits) :]
    maths = digits.replace("%", r"\%").replace(",", "{,}").replace(" ", "~")
    maths = re.sub(r"e([-+]\d+)", lambda power: rf"{{\times}}10^{{{int(power[1])}}}", maths)
    return f"${maths}{{}}^{{{stars}}}$" if stars else f"${maths}$"


def _words(text: str) -> str:
    words = escaping.latex(text.strip(" "))
    return rf"\quad {words}" if text.startswith(INDENT) else words

"""A table as LaTeX that needs no package but booktabs."""

import math
import re

from polyads_cli.reporting import escaping
from polyads_cli.reporting.tables.model import UNKNOWN, Figure, Folded, Row, Table, across, cell_lines, folded

# What a portrait page of the class `article` holds, in characters and lines, at full size and at footnote size.
FULL_WIDTH, SMALL_WIDTH = 62, 82
_TIGHT_WIDTH = 86
_FULL_LINES, _SMALL_LINES = 43, 56
_NOTE_WIDTH = 92


def latex_table(table: Table) -> str:
    table = _fitted(table)
    columns = "l" * table.labels + "c" * (len(table.header) - table.labels)
    lines = [r"% Needs \usepackage{booktabs}", r"\begin{table}[htbp]", r"\centering"]
    if table.title:
        lines.append(rf"\caption{{{escaping.latex(table.title)}}}" + rf"\label{{{table.key}}}" * bool(table.key))
        lines.append(r"\smallskip")
    needed = across(table.widths())
    is_narrow = table.journal and needed <= FULL_WIDTH / 2 and _height(table) <= _FULL_LINES - 10
    measure = r"0.7\linewidth" if is_narrow else r"\linewidth"
    if needed > _TIGHT_WIDTH:
        lines.append(r"\scriptsize\setlength{\tabcolsep}{1.5pt}")
    elif needed > FULL_WIDTH or _height(table) > _FULL_LINES:
        lines.append(r"\footnotesize\setlength{\tabcolsep}{3pt}")
    if table.journal:  # The columns spread over the width of the notes.
        lines.append(rf"\begin{{tabular*}}{{{measure}}}{{@{{\extracolsep{{\fill}}}}{columns}@{{}}}}")
    else:
        lines.append(rf"\begin{{tabular}}{{@{{}}{columns}@{{}}}}")
    lines += [r"\toprule", *_groups(table), _row(table.header, table.labels)]
    for rows in filter(None, table.sections):
        lines += [r"\midrule", *(_row(row, table.labels) for row in rows)]
    lines += [r"\bottomrule", r"\end{tabular*}" if table.journal else r"\end{tabular}"]
    if table.notes:
        lines += [r"\par\smallskip", rf"\begin{{minipage}}{{{measure}}}\footnotesize\raggedright"]
        lines += [*(escaping.latex(note) + r"\par" for note in table.notes), r"\end{minipage}"]
    return "\n".join([*lines, r"\end{table}", ""])


def fits_a_page(table: Table) -> bool:
    table = _fitted(table)
    return across(table.widths()) <= _TIGHT_WIDTH and _height(table) <= _SMALL_LINES


def _fitted(table: Table) -> Table:
    return folded(table, SMALL_WIDTH) if table.journal else table


def _height(table: Table) -> float:
    rows = sum(max(len(cell_lines(cell)) for cell in row) for row in [table.header, *table.rows])
    rules = 0.5 * (2 + sum(map(bool, table.sections)))
    notes = sum(math.ceil(len(note) / _NOTE_WIDTH) for note in table.notes)
    return rows + rules + notes + 1.5 * bool(table.groups) + 2.5 * bool(table.title)


def _groups(table: Table) -> list[str]:
    cells, rules, reached = [], "", 0
    for name, columns in table.spans():
        cells += [""] * (columns.start - reached) + [rf"\multicolumn{{{len(columns)}}}{{c}}{{{escaping.latex(name)}}}"]
        rules += rf"\cmidrule{{{columns.start + 1}-{columns.stop}}}"
        reached = columns.stop
    return [" & ".join(cells) + r" \\", rules] if cells else []


def _row(row: Row, labels: int) -> str:
    return " & ".join(_cell(cell, "l" if k < labels else "c") for k, cell in enumerate(row)) + r" \\"


def _cell(cell: str, alignment: str) -> str:
    if isinstance(cell, Folded):
        stack = r" \\ ".join(map(_words, cell_lines(cell)))
        return rf"\begin{{tabular}}[b]{{@{{}}{alignment}@{{}}}}{stack}\end{{tabular}}"
    if not isinstance(cell, Figure) or UNKNOWN in cell or not cell:
        return _words(cell)
    digits = cell.rstrip("*")
    stars = f"^{{{cell[len(digits) :]}}}" if digits != cell else ""
    maths = digits.replace("%", r"\%").replace(",", "{,}").replace(" ", "~")
    maths = re.sub(r"e([-+]\d+)", lambda power: rf"{{\times}}10^{{{int(power[1])}}}", maths)
    return f"${maths}{'{}' if stars else ''}{stars}$"


def _words(text: str) -> str:
    return r"\quad " * text.startswith("  ") + escaping.latex(text.strip(" "))

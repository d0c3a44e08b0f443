"""A table's content, and the folding that makes it fit a width. tables.py writes it."""

import dataclasses
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby

from polyads_cli.reporting.escaping import printable

UNKNOWN = "n/a"
GAP = 2
NAME_WIDTH = 22
"""The room that names keep in the first column, however many others there are."""
_HEADING_WIDTH = 12
_BREAKS = (r"(?<=[ :(])(?![ :])", r"(?<=[-_/.,^])")


class Figure(str):
    """A formatted number, as opposed to words."""


class Folded(str):
    """Words that take several lines, with a line feed between them. Each line is printable."""


Row = Sequence[str]


@dataclass(frozen=True)
class Table:
    """Rows in sections, with a rule between sections. The first `labels` columns hold words and are flush left."""

    header: Row
    sections: Sequence[Sequence[Row]]
    title: str = ""
    notes: Sequence[str] = field(default_factory=list)
    labels: int = 1
    groups: Row = ()
    """A heading above each cell of the header. Equal neighbours share one."""
    key: str = ""
    """What LaTeX's \\ref calls the table."""
    journal: bool = False
    """Set it as an article does: folded to the page, with the last digits of a column in line."""

    @property
    def rows(self) -> list[Row]:
        return [row for rows in self.sections for row in rows]

    def spans(self) -> list[tuple[str, range]]:
        """Each group's heading and columns."""
        runs = [(name, [k for k, _ in run]) for name, run in groupby(enumerate(self.groups), lambda pair: pair[1])]
        return [(name, range(columns[0], columns[-1] + 1)) for name, columns in runs if name]

    def widths(self) -> list[int]:
        rows = [self.header, *self.rows]
        widths = [
            max(3, *(width(line) for row in rows for line in cell_lines(row[k]))) for k in range(len(self.header))
        ]
        for name, columns in self.spans():
            widths[columns[-1]] += max(0, width(printable(name)) - across(widths, columns))
        return widths


def width(text: str) -> int:
    """Columns on a terminal: East Asian characters take two and combining accents none."""
    return sum(
        0 if unicodedata.combining(sign) else 1 + (unicodedata.east_asian_width(sign) in ("W", "F")) for sign in text
    )


def across(widths: Sequence[int], columns: range | None = None) -> int:
    """The width of some neighbouring columns, or of all, with the gaps between them."""
    chosen = widths if columns is None else widths[columns.start : columns.stop]
    return sum(chosen) + GAP * (len(chosen) - 1)


def cell_lines(cell: str) -> list[str]:
    return cell.split("\n") if isinstance(cell, Folded) else [printable(cell)]


def folded(table: Table, room: int) -> Table:
    """The table with its headings, and then its names, folded as far as it takes to fit in `room` columns."""
    if across(table.widths()) <= room:
        return table
    figures = dataclasses.replace(table, header=[""] * len(table.header)).widths()
    each = (room - min(figures[0], 2 * NAME_WIDTH)) // (len(figures) - 1) - GAP
    header = [_fold(cell, max(each, own, _HEADING_WIDTH)) for cell, own in zip(table.header, figures, strict=True)]
    table = dataclasses.replace(table, header=header)
    left = max(NAME_WIDTH, room - GAP - across(table.widths()[1:]))
    sections = [[[_fold(row[0], left, indent="  "), *row[1:]] for row in rows] for rows in table.sections]
    return dataclasses.replace(table, sections=sections)


def _fold(cell: str, room: int, indent: str = "") -> str:
    if width(printable(cell)) <= room:
        return cell
    done = [""]
    for piece in _pieces(printable(cell), room - len(indent), _BREAKS):
        if done[-1].strip() and width(done[-1] + piece.rstrip()) > room:
            done.append(indent)
        done[-1] += piece
    return Folded("\n".join(line.rstrip() for line in done))


def _pieces(text: str, room: int, breaks: Sequence[str]) -> list[str]:
    """The text cut at the best kind of place, and at the next best where a piece is still too wide."""
    if not breaks:
        return list(text)
    words = re.split(breaks[0], text)
    return [p for word in words for p in ([word] if width(word.rstrip()) <= room else _pieces(word, room, breaks[1:]))]

"""The content of a table, from which every format is written, and the folding that makes it fit a width."""

import dataclasses
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

from polyads_cli.reporting.escaping import printable
from polyads_cli.reporting.tables.figures import Figure

GAP = 2
NAME_WIDTH = 22
"""The room that names keep in the first column, however many others there are."""
INDENT = "  "
"""What starts the name of a row that belongs to the row above."""
_HEADING_WIDTH = 12
# Where to fold a name: best after a space, a colon or a bracket, else after another mark.
_BREAKS = (r"(?<=[ :(])(?![ :])", r"(?<=[-_/.,^])")

Row = Sequence[str]
"""Each cell is a `Figure`, or else words, which the writers escape."""


class Folded(str):
    """Words that take several lines, with a line feed between them. Each line is printable."""


@dataclass(frozen=True)
class Facts:
    """Named lines of text above or below a table. One without text is left out."""

    lines: Sequence[tuple[str, str]]
    name_width: int = 15


@dataclass(frozen=True)
class Table:
    """Rows in sections, with a rule between sections. The first `labels` columns hold words and are flush left."""

    header: Row
    sections: Sequence[Sequence[Row]]
    title: str = ""
    notes: Sequence[str] = ()
    labels: int = 1
    groups: Row = ()
    """A heading above each cell of the header. Equal neighbours share one."""
    key: str = ""
    """What LaTeX's \\ref calls the table."""
    is_for_article: bool = False
    """Set it as an article does: folded to the page, with the last digits of a column in line."""
    decimals: int | None = None
    """The decimals that its fractions have at least. Given these, a column is aligned on the point."""

    @property
    def rows(self) -> list[Row]:
        return [row for rows in self.sections for row in rows]

    def spans(self) -> list[tuple[str, range]]:
        """Each group's heading and columns."""
        spans = []
        start = 0
        for name, run in groupby(self.groups):
            stop = start + len(list(run))
            if name:
                spans.append((name, range(start, stop)))
            start = stop
        return spans

    def widths(self) -> list[int]:
        """The characters that each column takes."""
        widths = []
        for column in zip(self.header, *self.rows, strict=True):
            widths.append(max(3, *(width(line) for cell in column for line in cell_lines(cell))))
        for name, columns in self.spans():
            widths[columns[-1]] += max(0, width(printable(name)) - across(widths, columns))
        return widths

    def overhang(self, cell: str) -> str:
        """The end of a figure that hangs to the right of its column: stars, a bracket, decimals beyond the table's.

        With the rest of each cell flush right, the digits are in line, and under `decimals` so are the points.
        """
        if not isinstance(cell, Figure):
            return ""
        if self.decimals is not None and "." in cell and not cell.endswith("%"):
            start = cell.rindex(".")
            if self.decimals:
                start += 1 + self.decimals
            return cell[start:]
        return cell[len(cell.rstrip("*)],")) :]

    def overhangs(self) -> list[int]:
        """The length of each column's longest overhang."""
        columns = zip(self.header, *self.rows, strict=True)
        return [max(len(self.overhang(cell)) for cell in column) for column in columns]


def width(text: str) -> int:
    """Columns on a terminal: East Asian characters take two and combining accents none."""
    spacing = [sign for sign in text if not unicodedata.combining(sign)]
    return sum(2 if unicodedata.east_asian_width(sign) in ("W", "F") else 1 for sign in spacing)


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
    bodies = dataclasses.replace(table, header=[""] * len(table.header)).widths()
    even_share = (room - min(bodies[0], 2 * NAME_WIDTH)) // (len(bodies) - 1) - GAP
    header = [_fold(cell, max(even_share, own, _HEADING_WIDTH)) for cell, own in zip(table.header, bodies, strict=True)]
    table = dataclasses.replace(table, header=header)
    for_names = max(NAME_WIDTH, room - GAP - across(table.widths()[1:]))
    sections = [[[_fold(row[0], for_names, INDENT), *row[1:]] for row in rows] for rows in table.sections]
    return dataclasses.replace(table, sections=sections)


def _fold(cell: str, room: int, indent: str = "") -> str:
    if width(printable(cell)) <= room:
        return cell
    lines = [""]
    for piece in _pieces(printable(cell), room - len(indent), _BREAKS):
        if lines[-1].strip() and width(lines[-1] + piece.rstrip()) > room:
            lines.append(indent)
        lines[-1] += piece
    return Folded("\n".join(line.rstrip() for line in lines))


def _pieces(text: str, room: int, breaks: Sequence[str]) -> list[str]:
    """The text cut at the best kind of place, and at the next best where a piece is still too wide."""
    if not breaks:
        return list(text)
    pieces = []
    for word in re.split(breaks[0], text):
        if width(word.rstrip()) <= room:
            pieces.append(word)
        else:
            pieces += _pieces(word, room, breaks[1:])
    return pieces

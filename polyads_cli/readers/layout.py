"""Find the delimiter and the header of a text file, from its first lines.

Find the encoding of a text file.
"""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from polyads_cli.errors import DataError, Notice
from polyads_cli.readers.inputs import File
from polyads_cli.readers.part import folded
from polyads_cli.spec.config import marked_encoding

_BLOCK = 1 << 22


def find_encoding(file: File, given: str | None) -> tuple[str, list[Notice]]:
    """Unicode if the file is, else the code page given, else the Western one, with a notice."""
    head = file.head(4096)
    marked = marked_encoding(head)
    if not marked and b"\0" in head.rstrip(b"\0") and not given:
        line = head.partition(b"\0")[0].count(b"\n") + 1
        raise DataError(
            f"Cannot read {file.label}: it is not Parquet or another known format, and the NUL byte on line {line} "
            "does not belong in text. Export it again as Parquet or CSV."
        )
    if marked:
        if not _decodes(file, marked):
            raise DataError(f"Cannot read {file.label}: it starts as Unicode text but does not stay so. Save it again.")
        return marked, []
    if b"\0" not in head.rstrip(b"\0") and _decodes(file, "utf-8"):
        return "utf-8", []
    if given:
        if not _decodes(file, given):
            raise DataError(f"Cannot read {file.label} as {given}. Name its code page with --encoding.")
        return given, []
    if _has_utf8_accents(file):
        raise DataError(
            f"Cannot read {file.label}: it seems to mix UTF-8 with another encoding, first on line "
            f"{_first_line_outside_utf8(file):,}, so one id could be read as two. "
            "Save all of it as UTF-8 or, if it has one code page, name that with --encoding."
        )
    message = (
        f"The text of {file.label} is not UTF-8, and is read as Western European (cp1252). "
        "If it has another code page, name it with --encoding."
    )
    # Both give each byte a letter of its own, so a wrong guess misspells ids but merges none.
    return "cp1252" if _decodes(file, "cp1252") else "latin-1", [Notice("encoding_assumed", message)]


def _first_line_outside_utf8(file: File) -> int:
    decoder, line = codecs.getincrementaldecoder("utf-8")(), 1
    with file.unpacked() as stream:
        while block := stream.read(_BLOCK):
            try:
                decoder.decode(block)
            except UnicodeDecodeError as error:
                return line + error.object[: error.start].count(b"\n")
            line += block.count(b"\n")
    return line


def _decodes(file: File, encoding: str) -> bool:
    decoder = codecs.getincrementaldecoder(encoding)()
    with file.unpacked() as stream:
        try:
            while block := stream.read(_BLOCK):
                decoder.decode(block)
            decoder.decode(b"", final=True)
        except UnicodeError:
            return False
    return True


def _has_utf8_accents(file: File) -> bool:
    with file.unpacked() as stream:
        return any(re.search(rb"\xc3[\x80-\xbf]", block) for block in iter(lambda: stream.read(_BLOCK), b""))


MOST_COLUMNS = 32_767  # as Stata/SE; a sheet of Excel has half as many
LONGEST_LINE = 10_000_000  # characters
PADDING = " \t\n\r\u00a0\u202f\u2009\u3000\u200b\ufeff\x1a"
RESHAPE = (
    " It looks like a matrix, with the same ids down its side and across its top. Reshape it to one row for each pair, "
    "with a column for each id and one for the count: reshape long in Stata, pivot_longer in R, or melt in pandas."
)
_DELIMITERS = ",;\t|"
_NUMBER = re.compile(r"[-+]?[0-9][0-9.,/:-]*")


class TooWideError(csv.Error):
    """A line with more cells than MOST_COLUMNS."""


@dataclass(frozen=True)
class Layout:
    delimiter: str
    header: tuple[str, ...]
    lines_before_data: int
    titles: int  # rows with text above the header
    sample: tuple[tuple[str, ...], ...]
    known_names: int  # expected names in the header

    @property
    def regular_share(self) -> float:
        """How much of the sample has the header's number of cells."""
        return sum(len(row) == len(self.header) for row in self.sample) / len(self.sample) if self.sample else 1.0


def split_lines(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Rows of cells without their padding, each with the number of lines read so far. Raises csv.Error."""
    if delimiter == " ":
        lines = (line.strip(" \n") + "\n" for line in lines)
    csv.field_size_limit(max(csv.field_size_limit(), LONGEST_LINE))
    reader = csv.reader(_within_width(lines, delimiter), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        if len(row) > MOST_COLUMNS:
            raise TooWideError
        yield reader.line_num, [cell.strip(PADDING) for cell in row]


def _within_width(lines: Iterable[str], delimiter: str) -> Iterator[str]:
    """Stop at a line that is plainly too wide, before its cells fill the memory."""
    in_quotes = False
    for line in lines:
        quotes = line.count('"')
        if len(line) > MOST_COLUMNS and not in_quotes:
            unquoted = re.sub('"[^"]*"?', "x", line) if quotes else line
            if len(unquoted.split(delimiter.strip(" ") or None, MOST_COLUMNS)) > MOST_COLUMNS:
                raise TooWideError
        in_quotes ^= bool(quotes % 2)
        yield line


def too_wide(label: str) -> DataError:
    return DataError(
        f"A line of {label} has over {MOST_COLUMNS:,} cells, the limit for a text file. Keep only the columns that the "
        "model uses. If it is a matrix, reshape it to one row for each pair."
    )


def find_layout(lines: list[str], given: str | None, expected: Sequence[str], label: str) -> Layout:
    """The reading that shows the most expected names and, among those, has the most regular rows."""
    if not any(line.strip(PADDING) for line in lines):
        raise DataError(f"There is nothing in {label}: it is empty.")
    if lines[0].lstrip().startswith(("{", "[{", "<?xml", "<!DOCTYPE", "<html")):
        raise DataError(f"Cannot read {label}: it looks like JSON, XML or HTML. Export it as Parquet or CSV.")
    declared = re.fullmatch(r'"?sep=([^\w"\n])"?[,;\t]*\s*', lines[0], re.IGNORECASE)
    if declared:
        lines = ["\n", *lines[1:]]
    names = {folded(name) for name in expected}
    overflowing = set()

    def layouts_with(marks: str) -> Iterator[Layout]:
        for mark in marks:
            try:
                yield from filter(None, [_layout_with(mark, lines, names)])
            except TooWideError:
                overflowing.add(mark)
            except csv.Error:
                continue

    for delimiters in (declared[1] if declared else "", given or "", _DELIMITERS + " "):
        if layouts := [layout for layout in layouts_with(delimiters) if len(layout.header) > 1]:
            break
    else:
        layouts = [] if overflowing else list(layouts_with(","))
    # Under a wrong delimiter, one long cell may look like many.
    if overflowing and not any(layout.known_names or overflowing == {" "} for layout in layouts):
        raise too_wide(label)
    if not layouts:
        raise DataError(f"Cannot find a header row in {label}. Check its quotes, and name its columns in a first row.")
    best, *others = sorted(layouts, key=_merit, reverse=True)
    if others and _merit(others[0]) == _merit(best):
        raise DataError(f"More than one mark could separate the cells of {label}. Name it with --delimiter.")
    if not best.known_names and _is_data(best.header):
        if is_matrix(best.header, [row[0] for row in best.sample]):
            raise DataError(f"There is no column of ids in {label}.{RESHAPE}")
        raise DataError(f"There seems to be no header in {label}. Add a first row that names its columns.")
    return best


def is_matrix(header: Iterable[str], first_cells: Iterable[str]) -> bool:
    """Whether the rows begin with the names of the columns, as in a table of origins by destinations."""
    names, rows = {folded(name) for name in header} - {""}, {folded(cell) for cell in first_cells} - {""}
    return len(names & rows) >= max(3, 0.6 * min(len(names), len(rows)))


def _merit(layout: Layout) -> tuple[int, bool, float, int, int]:
    return layout.known_names, layout.delimiter != " ", layout.regular_share, -layout.titles, len(layout.header)


def _is_data(row: Sequence[str]) -> bool:
    filled = [cell for cell in row if cell]
    numeric = [cell for cell in filled if _NUMBER.fullmatch(cell)]
    if 1 < len(numeric) < len(filled) and all(re.fullmatch("(19|20)[0-9]{2}", cell) for cell in numeric):
        return False  # a column for each year
    return 2 * len(numeric) >= len(filled) or any("." in cell for cell in numeric)


def _layout_with(delimiter: str, lines: list[str], names: set[str]) -> Layout | None:
    rows = [(end, row) for end, row in split_lines(lines, delimiter) if any(row)]
    if not rows:
        return None
    position, known = _find_header([row for _, row in rows], names)
    end, header = rows[position]
    if header[0].startswith("#") and folded(header[0]) not in names and folded(header[0][1:]) in names:
        header[0] = header[0][1:].strip()
    sample = tuple(tuple(row) for _, row in rows[position + 1 :])
    # R's write.table gives the row names no heading.
    if sample and all(len(row) == len(header) + 1 for row in sample) and any(row[-1] for row in sample):
        row_names = [row[0] for row in sample]
        if len(set(row_names)) == len(sample) > 1 and all(line.startswith('"') for line in lines[end:] if line.strip()):
            header = ["", *header]
    layout = Layout(delimiter, tuple(header), end, position, sample, known)
    return layout if delimiter != " " or known > 1 or (layout.regular_share == 1 and not position and sample) else None


def _find_header(rows: list[list[str]], names: set[str]) -> tuple[int, int]:
    """The header's position among the rows, and the number of expected names in it."""
    filled = [sum(map(bool, row)) for row in rows]
    usual = Counter(filled[len(rows) // 2 :]).most_common(1)[0][0]
    top = range(min(len(rows), 100))
    # A cell far longer than any name is not one, and is costly to fold.
    longest = 100 + 4 * max(map(len, names), default=0)
    cells = {cell for index in top for cell in rows[index] if len(cell) < longest}
    named = {cell: name for cell in cells if (name := folded(cell.removeprefix("#"))) in names}
    known = [len({named[cell] for cell in named.keys() & rows[index]}) for index in top]
    full = [index for index in top if filled[index] >= usual] or [0]
    if max(known):
        # A title may hold the names too, as in "Trips by origin, destination, month": the header is the widest.
        best = [index for index in top if known[index] == max(known)]
        position = min(best, key=lambda index: (index not in full, len(rows[index]) != len(rows[-1]), index))
        # One name alone, far down among the data, is a value that happens to be spelled like a column.
        if known[position] > 1 or not any(_NUMBER.fullmatch(cell) for cell in rows[position]):
            return position, known[position]
    # The header is the last row of words above the first row with a number in it.
    numeric = next((index for index in full if any(_NUMBER.fullmatch(cell) for cell in rows[index])), None)
    first = next(index for index in [*top, 0] if filled[index] >= usual - (not rows[index][0]) or index == len(top) - 1)
    if numeric is not None and numeric - first == 2 and len(set(rows[first])) < len(set(rows[first + 1])):
        return first + 1, 0
    return first, 0

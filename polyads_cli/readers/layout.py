"""The layout of a text file: its encoding, its delimiter and its header."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from polyads_cli.errors import DataError, Notice
from polyads_cli.readers.inputs import File
from polyads_cli.readers.part import folded
from polyads_cli.readers.wide import EUROSTAT_HEADER, has_periods, period_in
from polyads_cli.spec.config import marked_encoding

MOST_COLUMNS = 32_767  # as Stata/SE; a sheet of Excel has half as many
LONGEST_LINE = 10_000_000  # characters
SAMPLE_LINES = 300  # The layout is told from so many lines,
HEADER_ROWS = 100  # and the header is looked for among the first of them.
PADDING = " \t\n\r\u00a0\u202f\u2009\u3000\u200b\ufeff\x1a"
_DELIMITERS = ",;\t|"
_NUMBER = re.compile(r"[-+]?[0-9][0-9.,/:-]*")
_BLOCK_BYTES = 1 << 22


def find_encoding(file: File, given: str | None) -> tuple[str, list[Notice]]:
    """Unicode if the file is, else the code page given, else the Western one, with a notice."""
    head = file.head(4096)
    marked = marked_encoding(head)
    has_nul = b"\0" in head.rstrip(b"\0")
    if has_nul and not marked and not given:
        line = head.partition(b"\0")[0].count(b"\n") + 1
        raise DataError(
            f"Cannot read {file.label}: it is not Parquet or another known format, and the NUL byte on line {line} "
            "does not belong in text. Export it again as Parquet or CSV."
        )
    if marked:
        if not _decodes(file, marked):
            raise DataError(f"Cannot read {file.label}: it starts as Unicode text but does not stay so. Save it again.")
        return marked, []
    if not has_nul and _decodes(file, "utf-8"):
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
    finding = f"The text of {file.label} is not UTF-8, and is read as Western European (cp1252)."
    notice = Notice("encoding_assumed", finding, "If it has another code page, name it with --encoding.")
    # Both give each byte a letter of its own, so a wrong guess misspells ids but merges none.
    return "cp1252" if _decodes(file, "cp1252") else "latin-1", [notice]


def _first_line_outside_utf8(file: File) -> int:
    decoder = codecs.getincrementaldecoder("utf-8")()
    line = 1
    with file.unpacked() as stream:
        while block := stream.read(_BLOCK_BYTES):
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
            while block := stream.read(_BLOCK_BYTES):
                decoder.decode(block)
            decoder.decode(b"", final=True)
        except UnicodeError:
            return False
    return True


def _has_utf8_accents(file: File) -> bool:
    with file.unpacked() as stream:
        while block := stream.read(_BLOCK_BYTES):
            if re.search(rb"\xc3[\x80-\xbf]", block):
                return True
    return False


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
        if not self.sample:
            return 1.0
        return sum(len(row) == len(self.header) for row in self.sample) / len(self.sample)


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
        if quotes % 2:
            in_quotes = not in_quotes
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
    first_cell, tab, _ = lines[0].partition("\t")
    if tab and EUROSTAT_HEADER.fullmatch(first_cell):
        given = "\t"
    names = {folded(name) for name in expected}
    layouts = _candidates(lines, [declared[1] if declared else "", given or ""], names, label)
    best, *others = sorted(layouts, key=_merit, reverse=True)
    if others and _merit(others[0]) == _merit(best):
        raise DataError(f"More than one mark could separate the cells of {label}. Name it with --delimiter.")
    if not best.known_names:
        require_header(best.header, label)
    return best


def _candidates(lines: list[str], preferred: list[str], names: set[str], label: str) -> list[Layout]:
    """The layouts under the first choice of delimiters that gives several columns, or else that of one column."""
    overflowing = set()

    def layouts_with(delimiters: str) -> Iterator[Layout]:
        for delimiter in delimiters:
            try:
                if layout := _layout_with(delimiter, lines, names):
                    yield layout
            except TooWideError:
                overflowing.add(delimiter)
            except csv.Error:
                continue

    for delimiters in (*preferred, _DELIMITERS + " "):
        layouts = [layout for layout in layouts_with(delimiters) if len(layout.header) > 1]
        if layouts:
            break
    if not layouts and not overflowing:
        layouts = list(layouts_with(","))
    # Under a wrong delimiter, one long cell may look like many.
    if overflowing and not any(layout.known_names or overflowing == {" "} for layout in layouts):
        raise too_wide(label)
    if not layouts:
        raise DataError(f"Cannot find a header row in {label}. Check its quotes, and name its columns in a first row.")
    return layouts


def _merit(layout: Layout) -> tuple[int, bool, float, int, int]:
    return layout.known_names, layout.delimiter != " ", layout.regular_share, -layout.titles, len(layout.header)


def require_header(row: Sequence[str], label: str) -> None:
    """Refuse a first row that has no expected name, if it reads as data."""
    filled = [cell for cell in row if cell]
    numeric = [cell for cell in filled if _NUMBER.fullmatch(cell)]
    if _is_wide_header(row):
        return
    if 2 * len(numeric) >= len(filled) or any("." in cell for cell in numeric):
        raise DataError(f"There seems to be no header in {label}. Add a first row that names its columns.")


def _is_wide_header(row: Sequence[str]) -> bool:
    """Whether the numbers in a row are periods, or distinct ids beside a corner such as 'from/to' or an empty one."""
    numeric = [cell for cell in row if _NUMBER.fullmatch(cell)]
    if len(numeric) < 2 or _NUMBER.fullmatch(row[0]):
        return False
    if all(map(period_in, numeric)):
        return True
    is_corner = not row[0] or bool(re.search(r"\D[\\/]\D", row[0]))
    return is_corner and all(map(str.isdigit, numeric)) and len(set(numeric)) == len(numeric)


def _layout_with(delimiter: str, lines: list[str], names: set[str]) -> Layout | None:
    rows = [(end, row) for end, row in split_lines(lines, delimiter) if any(row)]
    if not rows:
        return None
    titles, known_names = find_header([row for _, row in rows], names)
    end, header = rows[titles]
    if header[0].startswith("#") and folded(header[0]) not in names and folded(header[0][1:]) in names:
        header[0] = header[0][1:].strip()
    sample = tuple(tuple(row) for _, row in rows[titles + 1 :])
    if _has_row_names(header, sample, lines[end:]):
        header = ["", *header]
    layout = Layout(delimiter, tuple(header), end, titles, sample, known_names)
    # Any text has spaces, so they separate cells only on good evidence.
    if delimiter == " " and known_names < 2 and (layout.regular_share < 1 or titles or not sample):
        return None
    return layout


def _has_row_names(header: Sequence[str], sample: Sequence[Sequence[str]], lines: list[str]) -> bool:
    """R's write.table starts each row with its name in quotes, and gives those no heading."""
    if not all(len(row) == len(header) + 1 for row in sample) or not any(row[-1] for row in sample):
        return False
    are_distinct = len({row[0] for row in sample}) == len(sample) > 1
    return are_distinct and all(line.startswith('"') for line in lines if line.strip())


def find_header(rows: list[list[str]], names: set[str]) -> tuple[int, int]:
    """The header's position among some rows, none of them empty, and the number of expected `names` in it."""
    filled = [sum(map(bool, row)) for row in rows]
    usual = Counter(filled[len(rows) // 2 :]).most_common(1)[0][0]
    top = rows[:HEADER_ROWS]
    full = [index for index in range(len(top)) if filled[index] >= usual] or [0]
    known = _count_names(top, names)
    if max(known):
        # A title may hold the names too, as in "Trips by origin, destination, month": the header is the widest.
        best = [index for index in range(len(top)) if known[index] == max(known)]
        position = min(best, key=lambda index: (index not in full, len(rows[index]) != len(rows[-1]), index))
        # One name alone, far down among the data, is a value that happens to be spelled like a column.
        is_among_data = _has_number(rows[position]) and position > full[0] and not has_periods(rows[position])
        if known[position] > 1 or not is_among_data:
            return position, known[position]
    first = _first_as_full_as(top, usual)
    # Of two such rows above the first number, the upper one groups the columns if it has fewer distinct names.
    first_numeric = next((index for index in full if _has_number(rows[index])), None)
    if first_numeric == first + 2 and len(set(rows[first])) < len(set(rows[first + 1])):
        return first + 1, 0
    return first, 0


def _first_as_full_as(rows: list[list[str]], cells: int) -> int:
    """The first row with so many filled cells, or else the last. The corner of a header may be empty."""
    for index, row in enumerate(rows):
        if 1 + sum(map(bool, row[1:])) >= cells:
            return index
    return len(rows) - 1


def _count_names(rows: list[list[str]], names: set[str]) -> list[int]:
    # A cell far longer than any name is not one, and is costly to fold.
    longest = 100 + 4 * max(map(len, names), default=0)
    cells = {cell for row in rows for cell in row if len(cell) < longest}
    spellings = {cell: folded(cell.removeprefix("#")) for cell in cells}
    return [len(names.intersection(spellings.get(cell, "") for cell in row)) for row in rows]


def _has_number(row: Sequence[str]) -> bool:
    return any(map(_NUMBER.fullmatch, row))

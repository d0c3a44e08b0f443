"""CSV and its relatives, read block by block as text.

Split blocks of delimited text into cells.
"""

import csv
import io
import re
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice

import polars as pl

from polyads_cli.errors import DataError, Notice, counted
from polyads_cli.readers.inputs import File
from polyads_cli.readers.layout import (
    LONGEST_LINE,
    PADDING,
    TooWideError,
    find_encoding,
    find_layout,
    split_lines,
    too_wide,
)
from polyads_cli.readers.part import Part, folded
from polyads_cli.readers.spellings import shown_marks
from polyads_cli.spec.reading import ReadOptions

FAST_FROM_BYTES = 1 << 17  # below this, Python's parser is done before pyarrow is imported
MOST_NOTES = 20
REMARK = r"^# |^[-=_*`]{3}|^[^\W\d]\w+ ?: |^\(\d+ rows?\b|(?:\S+ ){5}\S"

Row = Sequence[str | None]


class BlockParser:
    """Frames of text, with columns named by position. A row with too few or too many cells is refused or is a note."""

    def __init__(self, delimiter: str, header: Sequence[str], label: str) -> None:
        self._delimiter, self._label = delimiter, label
        self.names = [str(position) for position in range(len(header))]
        self._needed = max(position for position, name in enumerate(header) if name) + 1
        self._named = [(position, name) for position, name in enumerate(header) if name]
        self.notes = 0
        self._open_note: int | None = None  # a short row is a note only if no data follows it

    def parse_regular(self, block: bytes, wanted: Sequence[str]) -> pl.DataFrame | None:
        """Some columns of a large block in which each line is one full row, or None for any other block."""
        if len(block) < FAST_FROM_BYTES or self._delimiter == " " or self._open_note is not None:
            return None
        has_quotes = b'"' in block
        if has_quotes and (b' "' in block.replace(b' "' + self._delimiter.encode(), b"") or block.count(b'"') % 2):
            return None
        import pyarrow as pa
        from pyarrow import csv as arrow_csv

        types = dict.fromkeys(wanted, pa.string())
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(block),
                arrow_csv.ReadOptions(column_names=self.names, use_threads=False, block_size=len(block) + 1),
                arrow_csv.ParseOptions(
                    delimiter=self._delimiter, ignore_empty_lines=False, newlines_in_values=has_quotes
                ),
                arrow_csv.ConvertOptions(
                    column_types=types, include_columns=wanted, null_values=[""], strings_can_be_null=True
                ),
            )
        except pa.ArrowException:
            return None
        if has_quotes and table.num_rows != block.count(b"\n"):
            return None
        frame = pl.DataFrame(table)
        if not block.isascii() or any(mark.encode() in block for mark in " \t\x1a" if mark != self._delimiter):
            frame = frame.select(pl.all().str.strip_chars(PADDING).replace("", None))
        return _unguarded(frame) if has_quotes and b'="' in block else frame

    def data_rows(self, frame: pl.DataFrame) -> pl.DataFrame:
        """A regular block without empty rows, and without the header that comes again where files were joined."""
        is_empty = pl.all_horizontal(pl.all().is_null())
        is_header = pl.all_horizontal(pl.col(str(at)).eq_missing(name) for at, name in self._named)
        return frame.filter(~is_empty & ~is_header if len(self._named) > 1 else ~is_empty)

    def parse_checked(self, block: bytes, above: int, wanted: Sequence[str]) -> tuple[pl.DataFrame, list[Row]]:
        """Some columns of the data in any block, which has `above` lines before it, and its last rows in full."""
        places, kept = [int(name) for name in wanted], []
        tail: deque[Row] = deque(maxlen=MOST_NOTES)
        for row in self._checked_rows(block.decode(), above):
            if len(self._named) == 1 or any(row[at] != name for at, name in self._named):
                kept.append([row[at] for at in places])
                tail.append(row)
        columns = list(zip(*kept, strict=True)) or [()] * len(wanted)
        frame = pl.DataFrame([pl.Series(*named, dtype=pl.String) for named in zip(wanted, columns, strict=True)])
        return _unguarded(frame), list(tail)

    def _checked_rows(self, block: str, above: int) -> Iterator[list[str]]:
        # The extra line shows a quote that is still open at the end.
        lines = [*io.StringIO(block, newline="\n"), "\n"]
        width, start = len(self.names), 0
        try:
            for end, row in split_lines(lines, self._delimiter):
                if end > start + 1:
                    self._check_quotes(lines[start:end])
                if self._is_data(row, above + start + 1):
                    yield row if len(row) == width else (row + [""] * width)[:width]
                start = end
        except TooWideError:
            raise too_wide(self._label) from None
        except csv.Error:
            raise DataError(
                f"A cell that starts on line {above + start + 1:,} of {self._label} does not end. "
                "Close its quote, or remove it."
            ) from None

    def _check_quotes(self, lines: list[str]) -> None:
        """A cell may span lines, but a stray quote must not swallow rows."""
        list(csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True, strict=True))
        widths = {re.sub('"[^"]*"', "", line).count(self._delimiter) + 1 for line in lines}
        if len(self.names) > 2 and widths == {len(self.names)}:
            raise csv.Error

    def _is_data(self, row: list[str], line: int) -> bool:
        if not "".join(row).replace('=""', "").strip("\0"):
            return False
        fits = len(row) >= self._needed and not any(row[len(self.names) :])
        if fits and self._open_note is None:
            return True
        is_short = len(row) < self._needed
        if not fits and row[0].startswith("#") and (len(row) == 1 or row[0].startswith("# ")):
            self.notes += 1
            return False
        if is_short and self.notes < MOST_NOTES and _is_note(row):
            self.notes += 1
            self._open_note = self._open_note or line
            return False
        if fits or is_short:
            raise DataError(
                f"Line {self._open_note or line:,} of {self._label} has fewer cells than the header's {self._needed}. "
                "Complete the line or remove it; if it is the last, the file may be cut short."
            )
        raise DataError(
            f"Line {line:,} of {self._label} has {len(row):,} cells, but the header has {len(self.names)}. Put quotes "
            "around cells that hold the delimiter or, if it was guessed wrong, name it with --delimiter."
        )


def _is_note(row: Sequence[str]) -> bool:
    """Whether a row with too few cells reads as a remark, and not as data that is cut short."""
    first, *others = row
    if re.search(REMARK, first):
        return all(" " in cell or cell.isdigit() for cell in others if cell)
    return not any(others) and bool(re.search(r"[^\W\d]{2}.* ", first))


def _unguarded(frame: pl.DataFrame) -> pl.DataFrame:
    """Exports for spreadsheets guard leading zeros by writing ="007"."""
    return frame.select(pl.all().str.replace(r'^="(.*)"$', "${1}").replace("", None))


BLOCK_CHARACTERS = 1 << 22
KEEP_ALL_BELOW_BYTES = 1 << 24
BAND_COLUMNS = 500  # Of a wider file, only so many neighbouring columns are kept.
_USUAL_COMPRESSION = 6
_USUAL_CELL_LINES = 1000
_SAMPLE_LINES = 300
_SAMPLE_CHARACTERS = 1 << 22
_TOTAL = r"(?i)^(grand )?(totals?|totaal|totale|sum|summe|gesamt|insgesamt):?$"


class DelimitedPart(Part):
    """A small file is parsed once and kept. A large one is scanned again for each request, to save memory."""

    def __init__(self, file: File, options: ReadOptions, expected: Sequence[str]) -> None:
        self._file = file
        self._encoding, notices = find_encoding(file, options.encoding)
        self._layout = layout = find_layout(self._sample(), options.delimiter, expected, file.label)
        self._positions = {name: position for position, name in enumerate(layout.header) if name}
        super().__init__(file.label, dict.fromkeys(self._positions, pl.String()))
        self.untyped = set(self.schema)
        self.repeated = {name for name, times in Counter(layout.header).items() if name and times > 1}
        self.notices = notices
        if layout.titles:
            message = f"Skipped {counted(layout.titles, 'row')} of text above the header of {file.label}."
            self.notices.append(Notice("rows_skipped", message))
        self._expected = {folded(name) for name in expected}
        self._is_small = file.size() * (_USUAL_COMPRESSION if file.is_compressed() else 1) < KEEP_ALL_BELOW_BYTES
        self._kept = pl.DataFrame()
        self._rows: int | None = None
        self._all_data: set[int] = set()  # blocks known to hold nothing but full rows

    @contextmanager
    def _open(self) -> Iterator[io.TextIOWrapper]:
        with self._file.unpacked() as stream, io.TextIOWrapper(stream, encoding=self._encoding) as text:
            yield text

    def is_comma_separated(self) -> bool:
        return self._layout.delimiter == ","

    def decimal_mark(self) -> str | None:
        rows = [row for row in self._layout.sample if len(row) == len(self._layout.header)]
        marks = {mark for column in zip(*rows, strict=True) for mark in shown_marks(list(column))}
        return marks.pop() if len(marks) == 1 else None

    def first_cells(self) -> list[str]:
        return [row[0] for row in self._layout.sample]

    def count_rows(self) -> int:
        return self.load(list(self.schema)[:1]).height if self._rows is None else self._rows

    def load(self, columns: Sequence[str]) -> pl.DataFrame:
        wanted = [str(self._positions[name]) for name in columns]
        if self._is_small and not set(wanted) <= set(self._kept.columns):
            bands = {self._positions[name] // BAND_COLUMNS for name in columns}
            near = [str(at) for at in self._positions.values() if at // BAND_COLUMNS in bands]
            self._kept = self._scan(near if len(bands) == 1 else wanted)
        frame = self._kept if self._is_small else self._scan(wanted)
        return pl.DataFrame([frame.get_column(at).alias(name) for at, name in zip(wanted, columns, strict=True)])

    def _line(self, stream: io.TextIOWrapper, begun: int = 0) -> str:
        """The next line, or the rest of one of which `begun` characters are read."""
        line = stream.readline(LONGEST_LINE + 1 - begun)
        if begun + len(line) > LONGEST_LINE and not line.endswith("\n"):
            raise DataError(
                f"A line of {self._file.label} has over {LONGEST_LINE:,} characters, the limit for a text file. "
                "Check that each row ends with a line break, and leave out columns of long text."
            )
        return line

    def _sample(self) -> list[str]:
        lines: list[str] = []
        size = 0
        with self._open() as stream:
            while len(lines) < _SAMPLE_LINES and size < _SAMPLE_CHARACTERS and (line := self._line(stream)):
                lines.append(line)
                size += len(line)
        return lines

    def _blocks(self) -> Iterator[bytes]:
        """Whole rows of data, as UTF-8 with plain line ends."""
        with self._open() as stream:
            list(islice(stream, self._layout.lines_before_data))
            while block := stream.read(BLOCK_CHARACTERS):
                block += self._line(stream, len(block) - block.rfind("\n") - 1)
                is_open, size = '"' in block and block.count('"') % 2, 0
                rest = []
                while is_open and size < LONGEST_LINE and (line := self._line(stream)):
                    rest.append(line)
                    is_open, size = not line.count('"') % 2, size + len(line)
                    # After a stray quote, as in 5" disk, the lines are rows and nothing will close it.
                    if len(rest) == _USUAL_CELL_LINES and all(map(self._is_full_row, rest)):
                        break
                block += "".join(rest)
                yield (block if block.endswith("\n") else block + "\n").encode()

    def _is_full_row(self, line: str) -> bool:
        return line.count(self._layout.delimiter) + 1 >= len(self._layout.header)

    def _scan(self, wanted: list[str]) -> pl.DataFrame:
        """Some columns, named by position. The first scan checks every cell; later ones skip what they can."""
        parser = BlockParser(self._layout.delimiter, self._layout.header, self.label)
        is_wide = len(parser.names) > BAND_COLUMNS  # A frame of all its columns would be slow and large.
        tail: deque[Row] = deque(maxlen=MOST_NOTES)
        frames = [pl.DataFrame(schema=dict.fromkeys(wanted, pl.String))]
        above = self._layout.lines_before_data
        for number, block in enumerate(self._blocks()):
            frame = parser.parse_regular(block, wanted) if number in self._all_data else None
            if frame is None:
                regular = None if is_wide else parser.parse_regular(block, parser.names)
                if regular is None:
                    frame, last_rows = parser.parse_checked(block, above, wanted)
                else:
                    frame = parser.data_rows(regular)
                    last_rows = list(frame.tail(MOST_NOTES).rows())
                if (regular is not None or is_wide) and frame.height == block.count(b"\n"):
                    self._all_data.add(number)
                tail.extend(last_rows)
            frames.append(frame.select(wanted))
            above += block.count(b"\n") if self._rows is None else 0
        whole = pl.concat(frames, rechunk=False)
        if self._rows is None:
            padded = self._count_notes(list(tail))
            self._rows = whole.height - padded
            if notes := padded + parser.notes:
                message = f"Skipped {counted(notes, 'row')} of notes or totals in {self.label}."
                self.notices.append(Notice("rows_skipped", message))
        if whole.height < self._rows:
            raise DataError(f"Another program changed {self.label} while it was read. Run the command again.")
        return whole.head(self._rows)

    def _count_notes(self, tail: list[Row]) -> int:
        """How many of the last rows are a spreadsheet's notes or totals, padded to the width of the table."""
        keys = [at for name, at in self._positions.items() if folded(name) in self._expected]
        notes = 0
        for row in reversed(tail[1:]):
            first, lacks_an_id = row[0] or "", any(not row[at] for at in keys)
            is_total = lacks_an_id and re.match(_TOTAL, first)
            is_note = not any(row[1:]) and (re.search(REMARK, first) or (lacks_an_id and first.count(" ") > 1))
            if not (is_total or is_note):
                break
            notes += 1
        return notes

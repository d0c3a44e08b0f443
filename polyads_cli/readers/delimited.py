"""CSV and its relatives, read block by block as text."""

import csv
import io
import re
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice

import polars as pl

from polyads_cli.errors import DataError
from polyads_cli.readers import footnotes
from polyads_cli.readers.footnotes import MOST_NOTES, Row
from polyads_cli.readers.inputs import File
from polyads_cli.readers.layout import (
    LONGEST_LINE,
    PADDING,
    SAMPLE_LINES,
    TooWideError,
    find_encoding,
    find_layout,
    split_lines,
    too_wide,
)
from polyads_cli.readers.part import UNNAMED, StreamingPart, folded
from polyads_cli.readers.spellings import shown_marks
from polyads_cli.spec.reading import ReadOptions

FAST_FROM_BYTES = 1 << 17  # below this, Python's parser is done before pyarrow is imported
BLOCK_CHARACTERS = 1 << 22
KEEP_ALL_BELOW_BYTES = 1 << 24  # Less text than this is parsed once and kept. More is scanned for each request.
BAND_COLUMNS = 500  # Of a wider file, only so many neighbouring columns are kept.
_USUAL_CELL_LINES = 1000  # After so many lines that look like rows, an open quote is taken for a stray one.
_SAMPLE_CHARACTERS = 1 << 22
_TAIL_CELLS = 50_000  # The last rows of each block are kept whole, to look for notes. A wide file keeps fewer.


class _BlockParser:
    """Frames of text, with columns named by position. A row with too few or too many cells is refused or is a note."""

    def __init__(self, delimiter: str, header: Sequence[str], label: str) -> None:
        self._delimiter = delimiter
        self._label = label
        self.names = [str(position) for position in range(len(header))]
        self._needed = max(position for position, name in enumerate(header) if name) + 1
        self._named = [(position, name) for position, name in enumerate(header) if name]
        self.tail_rows = min(MOST_NOTES, max(20, _TAIL_CELLS // len(header)))
        self.notes = 0
        self._first_note: int | None = None  # its line: a short row is a note only if no data follows it
        self._footnotes = 0  # the notes from that line on

    def parse_regular(self, block: bytes, wanted: Sequence[str]) -> pl.DataFrame | None:
        """Some columns of a large block in which each line is one full row, or None for any other block."""
        if len(block) < FAST_FROM_BYTES or self._delimiter == " " or self._first_note is not None:
            return None
        has_quotes = b'"' in block
        if has_quotes and self._has_irregular_quotes(block):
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

    def _has_irregular_quotes(self, block: bytes) -> bool:
        """A quote that never closes, or one that opens after padding, which pyarrow would keep as text."""
        return bool(block.count(b'"') % 2) or b' "' in block.replace(b' "' + self._delimiter.encode(), b"")

    def data_rows(self, frame: pl.DataFrame) -> pl.DataFrame:
        """A regular block without empty rows, and without the header that comes again where files were joined."""
        is_empty = pl.all_horizontal(pl.all().is_null())
        is_header = pl.all_horizontal(pl.col(str(at)).eq_missing(name) for at, name in self._named)
        return frame.filter(~is_empty & ~is_header if len(self._named) > 1 else ~is_empty)

    def parse_checked(self, block: bytes, above: int, wanted: Sequence[str]) -> tuple[pl.DataFrame, list[Row]]:
        """Some columns of the data in any block, which has `above` lines before it, and its last rows in full."""
        places = [int(name) for name in wanted]
        kept = []
        tail: deque[Row] = deque(maxlen=self.tail_rows)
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
        width = len(self.names)
        start = 0
        try:
            for end, row in split_lines(lines, self._delimiter):
                if end > start + 1:
                    self._check_quotes(lines[start:end])
                if self._is_data(row, lines[start], above + start + 1):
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

    def _is_data(self, row: list[str], text: str, line: int) -> bool:
        if not "".join(row).replace('=""', "").strip("\0"):
            return False
        fits = len(row) >= self._needed and not any(row[len(self.names) :])
        if fits and self._first_note is None:
            return True
        is_short = len(row) < self._needed
        if not fits and row[0].startswith("#") and (len(row) == 1 or row[0].startswith("# ")):
            self.notes += 1
            return False
        is_note = footnotes.starts_notes if self._first_note is None else footnotes.continues_notes
        if self._footnotes < MOST_NOTES and is_note(row, text, self._needed):
            self.notes += 1
            self._footnotes += 1
            self._first_note = self._first_note or line
            return False
        if self._first_note is not None and (fits or is_short):
            raise DataError(
                f"Line {self._first_note:,} of {self._label} reads as a note, but line {line:,} does not. Remove the "
                "notes or, if they are rows, give each the header's cells. The file may also be cut short."
            )
        if is_short:
            raise DataError(
                f"Line {line:,} of {self._label} has fewer cells than the header's {self._needed}. "
                "Complete the line or remove it; if it is the last, the file may be cut short."
            )
        raise DataError(
            f"Line {line:,} of {self._label} has {len(row):,} cells, but the header has {len(self.names)}. Put quotes "
            "around cells that hold the delimiter or, if it was guessed wrong, name it with --delimiter."
        )


def _unguarded(frame: pl.DataFrame) -> pl.DataFrame:
    """Exports for spreadsheets guard leading zeros by writing ="007"."""
    return frame.select(pl.all().str.replace(r'^="(.*)"$', "${1}").replace("", None))


class DelimitedPart(StreamingPart):
    """A text file. `total_bytes` is the size of all the files that are stacked with it."""

    def __init__(self, file: File, options: ReadOptions, expected: Sequence[str], total_bytes: int) -> None:
        self._file = file
        self._encoding, notices = find_encoding(file, options.encoding)
        self._layout = find_layout(self._sample(), options.delimiter, expected, file.label)
        header = self._layout.header
        self._positions = {name: position for position, name in enumerate(header) if name}
        if not header[0]:
            self._positions = {UNNAMED: 0} | self._positions
        super().__init__(file.label, dict.fromkeys(self._positions, pl.String()))
        self.untyped = set(self.schema)
        self.repeated = {name for name, times in Counter(header).items() if name and times > 1}
        self.notices = notices
        if self._layout.titles:
            self.notices.append(footnotes.titles_notice(self._layout.titles, file.label))
        self._expected = {folded(name) for name in expected}
        self._is_small = total_bytes < KEEP_ALL_BELOW_BYTES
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

    def first_cells(self, column: str) -> list[str]:
        position = self._positions[column]
        return [row[position] for row in self._layout.sample if position < len(row)]

    def count_rows(self) -> int:
        first = list(self.schema)[:1]
        if self._rows is None and self._is_small:
            self.load(first)
        elif self._rows is None:
            deque(self._scan(self._keys(first)), maxlen=0)
        assert self._rows is not None
        return self._rows

    def load(self, columns: Sequence[str]) -> pl.DataFrame:
        wanted = self._keys(columns)
        if not self._is_small:
            return self._named(self._read(wanted), columns)
        if not set(wanted) <= set(self._kept.columns):
            bands = {self._positions[name] // BAND_COLUMNS for name in columns}
            near = [str(position) for position in self._positions.values() if position // BAND_COLUMNS in bands]
            self._kept = self._read(near if len(bands) == 1 else wanted)
        return self._named(self._kept, columns)

    def stream(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        if self._is_small:
            yield self.load(columns)
            return
        remaining = self.count_rows()
        for frame in self._scan(self._keys(columns)):
            yield self._named(frame.head(remaining), columns)
            remaining -= min(remaining, frame.height)

    def _keys(self, columns: Sequence[str]) -> list[str]:
        """While they are parsed, columns are named by position, since polars reads some names as patterns."""
        return [str(self._positions[name]) for name in columns]

    def _named(self, frame: pl.DataFrame, columns: Sequence[str]) -> pl.DataFrame:
        return pl.DataFrame([frame.get_column(str(self._positions[name])).alias(name) for name in columns])

    def _read(self, wanted: list[str]) -> pl.DataFrame:
        frames = [pl.DataFrame(schema=dict.fromkeys(wanted, pl.String)), *self._scan(wanted)]
        return pl.concat(frames, rechunk=False).head(self.count_rows())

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
            while len(lines) < SAMPLE_LINES and size < _SAMPLE_CHARACTERS and (line := self._line(stream)):
                lines.append(line)
                size += len(line)
        return lines

    def _blocks(self) -> Iterator[bytes]:
        """Whole rows of data, as UTF-8 with plain line ends."""
        with self._open() as stream:
            list(islice(stream, self._layout.lines_before_data))
            while block := stream.read(BLOCK_CHARACTERS):
                block += self._line(stream, len(block) - block.rfind("\n") - 1)
                if '"' in block and block.count('"') % 2:
                    block += self._rest_of_cell(stream)
                if not block.endswith("\n"):
                    block += "\n"
                yield block.encode()

    def _rest_of_cell(self, stream: io.TextIOWrapper) -> str:
        """The lines up to the one that closes an open quote."""
        lines = []
        size = 0
        while size < LONGEST_LINE and (line := self._line(stream)):
            lines.append(line)
            size += len(line)
            if line.count('"') % 2:
                break
            # After a stray quote, as in 5" disk, the lines are rows and nothing will close it.
            if len(lines) == _USUAL_CELL_LINES and all(map(self._is_full_row, lines)):
                break
        return "".join(lines)

    def _is_full_row(self, line: str) -> bool:
        return line.count(self._layout.delimiter) + 1 >= len(self._layout.header)

    def _scan(self, wanted: list[str]) -> Iterator[pl.DataFrame]:
        """Some columns of each block, with any padded notes at the end. The first scan counts the rows of data.

        It also checks every cell, so that later scans can skip the other columns of most blocks.
        """
        parser = _BlockParser(self._layout.delimiter, self._layout.header, self.label)
        is_wide = len(parser.names) > BAND_COLUMNS  # A frame of all its columns would be slow and large.
        tail: deque[Row] = deque(maxlen=parser.tail_rows)
        rows = 0
        lines_above = self._layout.lines_before_data
        for number, block in enumerate(self._blocks()):
            is_checked = self._rows is not None and number in self._all_data
            frame = parser.parse_regular(block, wanted) if is_checked else None
            if frame is None:
                lines = block.count(b"\n")
                regular = None if is_wide else parser.parse_regular(block, parser.names)
                if regular is None:
                    frame, last_rows = parser.parse_checked(block, lines_above, wanted)
                else:
                    frame = parser.data_rows(regular)
                    last_rows = list(frame.tail(parser.tail_rows).rows())
                tail.extend(last_rows)
                if (regular is not None or is_wide) and frame.height == lines:
                    self._all_data.add(number)
            else:
                lines = frame.height
            rows += frame.height
            lines_above += lines
            yield frame.select(wanted)
        if self._rows is None:
            ids = [position for name, position in self._positions.items() if folded(name) in self._expected]
            padded = footnotes.count_padded_notes(list(tail), ids)
            self._rows = rows - padded
            if padded or parser.notes:
                self.notices.append(footnotes.notes_notice(padded + parser.notes, self.label))
        if rows < self._rows:
            raise DataError(f"Another program changed {self.label} while it was read. Run the command again.")

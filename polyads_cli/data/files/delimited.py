"""CSV and its relatives, read block by block as text."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice

import polars as pl

from polyads_cli.data.files.decoding import find_encoding
from polyads_cli.data.files.inputs import File
from polyads_cli.data.files.layout import PADDING, SAMPLE_LINES, find_layout, split_lines
from polyads_cli.data.files.numbers import shown_marks
from polyads_cli.data.files.part import Part, folded
from polyads_cli.errors import DataError, Notice, counted
from polyads_cli.spec.reading import ReadOptions

BLOCK_CHARACTERS = 1 << 23
FAST_FROM_CHARACTERS = 1 << 17  # below this, Python's parser is done before pyarrow is imported
KEEP_ALL_BELOW_BYTES = 1 << 25
_LONGEST_CELL_LINES = 1000
_MOST_NOTES = 20
_TOTAL = r"(?i)^(grand )?(totals?|totaal|totale|sum|summe|gesamt|insgesamt):?$"


class DelimitedPart(Part):
    def __init__(self, file: File, options: ReadOptions, expected: Sequence[str]) -> None:
        self._file = file
        self._encoding, notices = find_encoding(file, options.encoding)
        with self._open() as stream:
            lines = list(islice(iter(lambda: stream.readline(1 << 20), ""), SAMPLE_LINES))
        self._layout = layout = find_layout(lines, options.delimiter, expected, file.label)
        self._positions = {name: position for position, name in enumerate(layout.header) if name}
        super().__init__(file.label, dict.fromkeys(self._positions, pl.String()))
        self.untyped = set(self.schema)
        self.repeated = {name for name, times in Counter(layout.header).items() if name and times > 1}
        self.notices = notices
        if layout.titles:
            message = f"Skipped {counted(layout.titles, 'row')} of text above the header of {file.label}."
            self.notices.append(Notice("rows_skipped", message))
        self._expected = {folded(name) for name in expected}
        self._kept: pl.DataFrame | None = None
        self._rows: int | None = None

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

    def count_rows(self) -> int:
        if self._rows is None:
            self._rows = self.load(list(self.schema)[:1]).height
        return self._rows

    def estimate_rows(self) -> int:
        if self._rows is not None:
            return self._rows
        return sum(block.count("\n") for _, block in self._blocks())

    def load(self, columns: Sequence[str]) -> pl.DataFrame:
        if self._kept is None and self._file.size() < KEEP_ALL_BELOW_BYTES:
            self._kept = self._scan(list(self.schema))
        frame = self._scan(columns) if self._kept is None else self._kept
        return pl.DataFrame([frame.get_column(str(self._positions[name])).alias(name) for name in columns])

    def _blocks(self) -> Iterator[tuple[int, str]]:
        """Whole rows of text, each block with the number of lines above it."""
        with self._open() as stream:
            above = sum(1 for _ in islice(stream, self._layout.lines_before_data))
            while block := stream.read(BLOCK_CHARACTERS) + stream.readline():
                is_open = block.count('"') % 2
                for line in islice(stream, _LONGEST_CELL_LINES if is_open else 0):
                    block += line
                    if line.count('"') % 2:
                        break
                yield above, block if block.endswith("\n") else block + "\n"
                above += block.count("\n")

    def _scan(self, columns: Sequence[str]) -> pl.DataFrame:
        """The columns asked for, named by their positions."""
        wanted = [str(self._positions[name]) for name in columns]
        parser = _BlockParser(self._layout.delimiter, self._layout.header, self.label)
        frames = [pl.DataFrame(schema=dict.fromkeys(wanted, pl.String))]
        tail = parser.frame_of([])
        for above, block in self._blocks():
            frame = self._data_rows(parser.parse(block, above))
            tail = pl.concat([tail, frame.tail(_MOST_NOTES + 1)]).tail(_MOST_NOTES + 1)
            frames.append(frame.select(wanted))
        whole = pl.concat(frames, rechunk=False)
        notes = self._count_notes(tail)
        if self._rows is None and notes + len(parser.short_lines):
            skipped = counted(notes + len(parser.short_lines), "row")
            self.notices.append(Notice("rows_skipped", f"Skipped {skipped} of notes or totals in {self.label}."))
        self._rows = whole.height - notes
        return whole.head(self._rows)

    def _data_rows(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Without empty rows, and without the header that comes again where files were joined end to end."""
        is_empty = pl.all_horizontal(pl.all().is_null())
        is_header = pl.all_horizontal(pl.col(str(at)).eq_missing(name) for name, at in self._positions.items())
        return frame.filter(~is_empty & ~is_header if len(self._positions) > 1 else ~is_empty)

    def _count_notes(self, tail: pl.DataFrame) -> int:
        """How many of the last rows are a spreadsheet's notes or totals, padded to the width of the table."""
        keys = [at for name, at in self._positions.items() if folded(name) in self._expected]
        notes = 0
        for row in reversed(tail.rows()[1:]):
            first, *others = row
            is_note = len(others) > 1 and not any(others) and re.search(r"^#|\w: | \w+ \w+ ", first)
            is_total = first and re.match(_TOTAL, first) and any(row[at] is None for at in keys)
            if not (is_note or is_total):
                break
            notes += 1
        return notes


class _BlockParser:
    """Splits blocks into cells. A row with too few or too many is refused, unless it is a note."""

    def __init__(self, delimiter: str, header: Sequence[str], label: str) -> None:
        self._delimiter, self._label = delimiter, label
        self._names = [str(position) for position in range(len(header))]
        self._needed = max(position for position, name in enumerate(header) if name) + 1
        self.short_lines: list[int] = []
        self._open_note: int | None = None  # a short row is a note only if no data follows it

    def parse(self, block: str, above: int) -> pl.DataFrame:
        is_plain = self._delimiter != " " and f'{self._delimiter} "' not in block and self._open_note is None
        frame = self._parse_regular(block) if is_plain and len(block) >= FAST_FROM_CHARACTERS else None
        if frame is None:
            frame = self.frame_of(list(self._checked_rows(block, above)))
        # Spreadsheet exports guard leading zeros by writing ="007".
        cells = pl.all().str.replace(r'^="(.*)"$', "${1}") if '="' in block else pl.all()
        return frame.select(cells.replace("", None))

    def frame_of(self, rows: list[list[str]]) -> pl.DataFrame:
        columns = list(zip(*rows, strict=True)) or [()] * len(self._names)
        return pl.DataFrame([pl.Series(*named, dtype=pl.String) for named in zip(self._names, columns, strict=True)])

    def _parse_regular(self, block: str) -> pl.DataFrame | None:
        """The cells of a block in which each line is one full row."""
        import pyarrow as pa
        from pyarrow import csv as arrow_csv

        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(block.encode()),
                arrow_csv.ReadOptions(column_names=self._names, use_threads=False, block_size=1 << 30),
                arrow_csv.ParseOptions(delimiter=self._delimiter, ignore_empty_lines=False, newlines_in_values=True),
                arrow_csv.ConvertOptions(column_types=dict.fromkeys(self._names, pa.string()), check_utf8=False),
            )
        except pa.ArrowException:
            return None
        if table.num_rows != block.count("\n") or block.count('"') % 2:
            return None
        frame = pl.DataFrame(table)
        is_padded = not block.isascii() or any(mark in block for mark in " \t\x1a" if mark != self._delimiter)
        return frame.select(pl.all().str.strip_chars(PADDING)) if is_padded or '"' in block else frame

    def _checked_rows(self, block: str, above: int) -> Iterator[list[str]]:
        # The extra line shows a quote that is still open at the end.
        lines = [*io.StringIO(block, newline="\n"), "\n"]
        width, start = len(self._names), 0
        try:
            for end, row in split_lines(lines, self._delimiter):
                if end > start + 1:
                    self._check_quotes(lines[start:end])
                if self._is_data(row, above + start + 1):
                    yield row if len(row) == width else (row + [""] * width)[:width]
                start = end
        except csv.Error:
            raise DataError(
                f"A cell that starts on line {above + start + 1:,} of {self._label} does not end. "
                "Close its quote, or remove it."
            ) from None

    def _check_quotes(self, lines: list[str]) -> None:
        """A cell may span lines, but a stray quote must not swallow rows."""
        list(csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True, strict=True))
        if len(self._names) > 2 and all(line.count(self._delimiter) == len(self._names) - 1 for line in lines):
            raise csv.Error

    def _is_data(self, row: list[str], line: int) -> bool:
        if not any(row) or not "".join(row).strip("\0"):
            return False
        fits = len(row) >= self._needed and not any(row[len(self._names) :])
        if fits and self._open_note is None:
            return True
        is_comment = row[0].startswith("#") and not fits
        is_prose = len(row) < self._needed and bool(re.search(r"[^\W\d]{2}.*[ :]|^[-=_*]{3}", row[0]))
        if is_comment or (is_prose and len(self.short_lines) < _MOST_NOTES):
            self.short_lines.append(line)
            self._open_note = self._open_note if is_comment else self._open_note or line
            return False
        if fits or len(row) < self._needed:
            raise DataError(
                f"Line {self._open_note or line:,} of {self._label} has fewer cells than the header's {self._needed}. "
                "Complete the line or remove it; if it is the last, the file may be cut short."
            )
        raise DataError(
            f"Line {line:,} of {self._label} has {len(row):,} cells, but the header has {len(self._names)}. Put quotes "
            "around cells that hold the delimiter or, if it was guessed wrong, name it with --delimiter."
        )

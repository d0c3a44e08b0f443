"""CSV and its relatives, read block by block as text."""

import io
import re
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice

import polars as pl

from polyads_cli.errors import DataError, Notice, counted
from polyads_cli.readers.blocks import MOST_NOTES, REMARK, BlockParser, Row
from polyads_cli.readers.decoding import find_encoding
from polyads_cli.readers.header import LONGEST_LINE, find_layout
from polyads_cli.readers.inputs import File
from polyads_cli.readers.numbers import shown_marks
from polyads_cli.readers.part import Part, folded
from polyads_cli.spec.reading import ReadOptions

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

"""CSV and its relatives, read block by block as text."""

import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice

import polars as pl

from polyads_cli.data.files.blocks import MOST_NOTES, REMARK, BlockParser
from polyads_cli.data.files.decoding import find_encoding
from polyads_cli.data.files.header import SAMPLE_LINES, find_layout
from polyads_cli.data.files.inputs import File
from polyads_cli.data.files.numbers import shown_marks
from polyads_cli.data.files.part import Part, folded
from polyads_cli.errors import DataError, Notice, counted
from polyads_cli.spec.reading import ReadOptions

BLOCK_CHARACTERS = 1 << 22
KEEP_ALL_BELOW_BYTES = 1 << 24
_USUAL_COMPRESSION = 6
_LONGEST_CELL_LINES = 1000
_TOTAL = r"(?i)^(grand )?(totals?|totaal|totale|sum|summe|gesamt|insgesamt):?$"


class DelimitedPart(Part):
    """A small file is parsed once and kept. A large one is scanned again for each request, to save memory."""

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
        self._is_small = file.size() * (_USUAL_COMPRESSION if file.is_compressed() else 1) < KEEP_ALL_BELOW_BYTES
        self._kept: pl.DataFrame | None = None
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

    def count_rows(self) -> int:
        return self.load(list(self.schema)[:1]).height if self._rows is None else self._rows

    def load(self, columns: Sequence[str]) -> pl.DataFrame:
        wanted = [str(self._positions[name]) for name in columns]
        if self._kept is None and self._is_small:
            self._kept = self._scan([str(position) for position in self._positions.values()])
        frame = self._scan(wanted) if self._kept is None else self._kept
        return pl.DataFrame([frame.get_column(at).alias(name) for at, name in zip(wanted, columns, strict=True)])

    def _blocks(self) -> Iterator[bytes]:
        """Whole rows of data, as UTF-8 with plain line ends."""
        with self._open() as stream:
            list(islice(stream, self._layout.lines_before_data))
            while block := stream.read(BLOCK_CHARACTERS) + stream.readline():
                is_open = '"' in block and block.count('"') % 2
                rest = []
                for line in islice(stream, _LONGEST_CELL_LINES if is_open else 0):
                    rest.append(line)
                    if line.count('"') % 2:
                        break
                block += "".join(rest)
                yield (block if block.endswith("\n") else block + "\n").encode()

    def _scan(self, wanted: list[str]) -> pl.DataFrame:
        """Some columns, named by position. The first scan checks every cell; later ones skip what they can."""
        parser = BlockParser(self._layout.delimiter, self._layout.header, self.label)
        tail = pl.DataFrame(schema=dict.fromkeys(parser.names, pl.String))
        frames = [tail.select(wanted)]
        above = self._layout.lines_before_data
        for number, block in enumerate(self._blocks()):
            frame = parser.parse_regular(block, wanted) if number in self._all_data else None
            if frame is None:
                regular = parser.parse_regular(block, parser.names)
                frame = self._data_rows(parser.parse_checked(block, above) if regular is None else regular)
                if regular is not None and frame.height == regular.height:
                    self._all_data.add(number)
                tail = pl.concat([tail, frame.tail(MOST_NOTES)]).tail(MOST_NOTES)
            frames.append(frame.select(wanted))
            above += block.count(b"\n") if self._rows is None else 0
        whole = pl.concat(frames, rechunk=False)
        if self._rows is None:
            padded = self._count_notes(tail)
            self._rows = whole.height - padded
            if notes := padded + parser.notes:
                message = f"Skipped {counted(notes, 'row')} of notes or totals in {self.label}."
                self.notices.append(Notice("rows_skipped", message))
        if whole.height < self._rows:
            raise DataError(f"Another program changed {self.label} while it was read. Run the command again.")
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
            first, lacks_an_id = row[0] or "", any(row[at] is None for at in keys)
            is_total = lacks_an_id and re.match(_TOTAL, first)
            is_note = not any(row[1:]) and (re.search(REMARK, first) or (lacks_an_id and first.count(" ") > 1))
            if not (is_total or is_note):
                break
            notes += 1
        return notes

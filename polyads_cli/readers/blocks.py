"""Split blocks of delimited text into cells."""

import csv
import io
import re
from collections import deque
from collections.abc import Iterator, Sequence

import polars as pl

from polyads_cli.errors import DataError
from polyads_cli.readers.header import PADDING, TooWideError, split_lines, too_wide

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

"""Workbooks in the formats .xlsx, .xls and .ods, through calamine.

A sheet becomes cells of text, so that it is read as a text file is, with its titles, notes and markers.
"""

import re
from collections import Counter
from collections.abc import Sequence
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from itertools import islice
from typing import Any

import polars as pl

from polyads_cli.errors import DataError, Notice, UsageError, missing_extra
from polyads_cli.readers.footnotes import MOST_NOTES, count_padded_notes, notes_notice, titles_notice
from polyads_cli.readers.inputs import File, failing_as
from polyads_cli.readers.layout import HEADER_ROWS, PADDING, SAMPLE_LINES, find_header, require_header
from polyads_cli.readers.part import UNNAMED, Part, folded
from polyads_cli.readers.sheet_xml import Area, SheetMarks, formulas_in_xlsx, ods_marks
from polyads_cli.readers.spellings import shown_marks

_EXACT_BELOW = 1e15  # Excel keeps 15 digits.
_DAY_ZERO = datetime(1899, 12, 31)  # Excel shows 26 hours in the format h:mm as 2:00 on the day after this.
_LONGEST_DURATION = timedelta(days=59)  # Later, Excel's false 29 February 1900 comes between.
_LAST_YEAR_OF_DURATIONS = 1904  # Workbooks from old Macs count from this year.
_FEWEST_ZERO_FORMULAS = 3  # Fewer may well be 0.
# LibreOffice keeps the saved values when it opens a workbook, whatever the workbook asks for.
_RECALCULATE = "Open the workbook and save it first. In LibreOffice, press Ctrl+Shift+F9 before you save."


class SheetPart(Part):
    """The sheet that is named, or the only one that is visible and filled, or the one with the most expected names."""

    def __init__(self, file: File, suffix: str, sheet_name: str | None, expected: Sequence[str]) -> None:
        super().__init__(file.label, {})
        self._expected = set(map(folded, expected))
        self.has_named_sheet = False  # whether --sheet has chosen it
        self.is_named_by_path = bool(file.sheet)
        self._cells, marks = self._read_sheet(file, suffix, sheet_name)
        self._texts = [[_as_text(cell) for cell in row] for row in self._cells]
        self._merged = [area for area in marks.merged if self._text_at(area.top, area.left)]
        self._duration_columns = marks.duration_columns
        self._formulas = [formula.area for formula in marks.formulas]
        self._uncalculated = [formula.area for formula in marks.formulas if not formula.is_calculated]
        self._lower_merged_headers()
        self._header_row = self._find_header()
        header = self._texts[self._header_row]
        self._first_column = min(_first_filled(row) for row in self._texts[self._header_row :] if any(row))
        self._positions = {name: position for position, name in enumerate(header) if name}
        if not header[self._first_column]:
            self._positions = {UNNAMED: self._first_column} | self._positions
        self.schema = dict.fromkeys(self._positions, pl.String())
        self.untyped = set(self.schema)
        self.repeated = {name for name, times in Counter(header).items() if name and times > 1}
        self._note_rows: set[int] = set()
        self._data_rows = self._find_data()

    def _read_sheet(self, file: File, suffix: str, name: str | None) -> tuple[list[list[Any]], SheetMarks]:
        try:
            import python_calamine as calamine
        except ImportError:
            raise missing_extra("excel", "Reading a workbook") from None
        # A workbook with a password, of any format, is wrapped as an .xls file is. So is an old Word document.
        cause = "it has a password, or is no workbook, or is cut short" if suffix == ".xls" else "it is damaged"
        failure = (
            f"Cannot read {file.label} as a workbook in the {suffix} format: {cause}. Save it again as .xlsx or CSV."
        )
        with failing_as(failure), file.stored() as stream, calamine.load_workbook(stream) as book:
            worksheets = [about for about in book.sheets_metadata if about.typ == calamine.SheetTypeEnum.WorkSheet]
            self.sheet_names = [about.name for about in worksheets]
            visible = [about.name for about in worksheets if about.visible == calamine.SheetVisibleEnum.Visible]
            named = self._named_sheet(file.sheet or name)
            if file.sheet and not named:
                raise self.no_sheet(file.sheet)
            self.has_named_sheet = bool(named and not file.sheet)
            sheets = [_open_sheet(book, one, self.label) for one in ([named] if named else visible)]
            sheet = self._choose(sheets, None if named else name)
            merged = [Area(*top_left, *bottom_right) for top_left, bottom_right in sheet.merged_cell_ranges or []]
            if suffix == ".ods":
                marks = ods_marks(file, sheet.name)
            else:
                formulas = formulas_in_xlsx(file, sheet.name) if suffix == ".xlsx" else []
                marks = SheetMarks(merged, formulas, set())
            return sheet.to_python(skip_empty_area=False), marks

    def _named_sheet(self, name: str | None) -> str | None:
        alike = [own for own in self.sheet_names if name and folded(own) == folded(name)]
        return name if name in alike else next(iter(alike), None)

    def no_sheet(self, name: str) -> UsageError:
        return UsageError(
            f"There is no sheet '{name}' in {self.label}. --show-values lists its sheets.", ", ".join(self.sheet_names)
        )

    def _choose(self, sheets: list[Any], absent_name: str | None) -> Any:
        filled = [sheet for sheet in sheets if sheet.start is not None]
        if not filled:
            raise DataError(f"There is nothing in {self.label}: it is empty.")
        known = [self._known_names(sheet) for sheet in filled]
        best = [sheet for sheet, names in zip(filled, known, strict=True) if names == max(known)]
        if len(best) > 1 and absent_name:
            raise self.no_sheet(absent_name)
        if len(best) > 1:
            raise DataError(
                f"Any of {len(best)} sheets of {self.label} could be meant. Name one with --sheet NAME, or after the "
                "file's name, as in book.xlsx#NAME. --show-values lists them.",
                ", ".join(sheet.name for sheet in best),
            )
        if len(filled) > 1:
            number = sheets.index(best[0]) + 1
            finding = f"Read sheet {number} of {self.label}, which has the most of the columns that are asked for."
            self.notices.append(Notice("sheet_chosen", finding, "Name the sheet with --sheet NAME to be sure."))
        return best[0]

    def _known_names(self, sheet: Any) -> int:
        rows = islice(sheet.iter_rows(), HEADER_ROWS)
        names = ({folded(cell) for cell in row if isinstance(cell, str)} for row in rows)
        return max((len(self._expected & found) for found in names), default=0)

    def _text_at(self, row: int, column: int) -> str:
        return self._texts[row][column] if row < len(self._texts) and column < len(self._texts[row]) else ""

    def _lower_merged_headers(self) -> None:
        """In a header of several rows, a name is merged down to the last one, which has the years or the ids."""
        for area in self._merged:
            is_name = folded(self._text_at(area.top, area.left)) in self._expected
            if is_name and area.top < area.bottom < min(HEADER_ROWS, len(self._texts)):
                upper = self._texts[area.top]
                lower = self._texts[area.bottom]
                self._texts[area.bottom] = [below or above for above, below in zip(upper, lower, strict=True)]
                self._texts[area.top] = [""] * len(upper)
                return

    def _find_header(self) -> int:
        filled = list(islice((number for number, row in enumerate(self._texts) if any(row)), SAMPLE_LINES))
        if not filled:
            raise DataError(f"There is nothing in {self.label}: it is empty.")
        margin = min(_first_filled(self._texts[number]) for number in filled)
        rows = [self._texts[number][margin:] for number in filled]
        titles, known_names = find_header(rows, self._expected)
        if any(area.top <= filled[titles] <= area.bottom for area in self._uncalculated):
            raise self._not_calculated("The header", filled[titles])
        if not known_names:
            require_header(rows[titles], self.label)
        if titles:
            self.notices.append(titles_notice(titles, self.label))
        return filled[titles]

    def _find_data(self) -> list[int]:
        """The numbers of the rows of data: not empty, not the header again, and not notes."""
        header = self._texts[self._header_row]
        below = range(self._header_row + 1, len(self._texts))
        rows = [number for number in below if any(self._texts[number])]
        if len(self._positions) > 1:
            rows = [number for number in rows if self._texts[number] != header]
        # Text that is merged, and alone in its rows, is a note or the heading of a section.
        for area in self._merged:
            if area.top in below and len(self._positions) > 1:
                texts = [text for row in self._texts[area.top : area.bottom + 1] for text in row if text]
                if len(texts) == 1:
                    self._note_rows.add(area.top)
        margin = self._first_column
        ids = [position - margin for name, position in self._positions.items() if folded(name) in self._expected]
        tail = rows[-MOST_NOTES:]
        # Whatever a merged note says, it is a remark to the rule for the rows that follow it.
        remark = ["Note: merged", *[""] * (len(header) - margin - 1)]
        tail_texts = [remark if number in self._note_rows else self._texts[number][margin:] for number in tail]
        self._note_rows.update(tail[len(tail) - count_padded_notes(tail_texts, ids) :])
        if self._note_rows:
            self.notices.append(notes_notice(len(self._note_rows), self.label))
        return [number for number in rows if number not in self._note_rows]

    def count_rows(self) -> int:
        return len(self._data_rows)

    def decimal_mark(self) -> str | None:
        """Only columns of text are evidence: how a number cell is shown is a setting of the computer."""
        rows = [self._cells[number] for number in self._data_rows[:SAMPLE_LINES]]
        texts = [column for column in zip(*rows, strict=True) if all(isinstance(cell, str) for cell in column)]
        marks = {mark for column in texts for mark in shown_marks(list(map(_as_text, column)))}
        return marks.pop() if len(marks) == 1 else None

    def first_cells(self, column: str) -> list[str]:
        return [self._texts[number][self._positions[column]] for number in self._data_rows[:SAMPLE_LINES]]

    def load(self, columns: Sequence[str]) -> pl.DataFrame:
        loaded = []
        for name in columns:
            self._require_calculated(name)
            self._require_unmerged(name)
            self._warn_of_zero_formulas(name)
            texts = [self._texts[number][self._positions[name]] or None for number in self._data_rows]
            loaded.append(pl.Series(name, texts, dtype=pl.String))
        return pl.DataFrame(loaded)

    def unambiguous_text(self, column: str) -> pl.Series:
        cells = [self._cells[number][self._positions[column]] for number in self._data_rows]
        if self._positions[column] in self._duration_columns:
            cells = [_since_midnight(cell) if isinstance(cell, time) else cell for cell in cells]
        moments = [_as_moment(cell) for cell in cells if isinstance(cell, date)]
        could_be_durations = all(timedelta() < moment - _DAY_ZERO < _LONGEST_DURATION for moment in moments)
        has_times = any(isinstance(cell, time | timedelta) for cell in cells)
        if has_times and not could_be_durations and max(moments).year <= _LAST_YEAR_OF_DURATIONS:
            raise DataError(
                f"Column '{column}' of {self.label} seems to hold long durations in a format for times of day. "
                "Give it the format [h]:mm."
            )
        return pl.Series([_unambiguous(cell, could_be_durations) or None for cell in cells], dtype=pl.String)

    def _require_calculated(self, name: str) -> None:
        for area in self._uncalculated:
            is_data = area.top > self._header_row and area.top not in self._note_rows
            if is_data and area.left <= self._positions[name] <= area.right:
                raise self._not_calculated(f"Column '{name}'", area.top)

    def _not_calculated(self, what: str, row: int) -> DataError:
        return DataError(
            f"{what} of {self.label} has formulas that were never calculated, as in row {row + 1:,} of the sheet. "
            + _RECALCULATE
        )

    def _warn_of_zero_formulas(self, name: str) -> None:
        """A program that saves a workbook without calculating it leaves no sign of that but the zeros."""
        position = self._positions[name]
        areas = [area for area in self._formulas if area.left <= position <= area.right]
        rows = {number for area in areas for number in range(area.top, area.bottom + 1)}.intersection(self._data_rows)
        if len(rows) >= _FEWEST_ZERO_FORMULAS and all(self._texts[number][position] == "0" for number in rows):
            finding = f"All {len(rows):,} formulas in column '{name}' of {self.label} give 0, as if never calculated."
            self.notices.append(Notice("zero_formulas", finding, _RECALCULATE))

    def _require_unmerged(self, name: str) -> None:
        """A merged cell has its value at its top left alone. For the rest it could mean the same, or a total."""
        position = self._positions[name]
        for area in self._merged:
            is_data = area.top > self._header_row and area.top not in self._note_rows
            if not is_data or not area.left <= position <= area.right:
                continue
            if area.bottom > area.top or position > area.left:
                over = "rows" if area.bottom > area.top else "columns"
                raise DataError(
                    f"Column '{name}' of {self.label} has cells that are merged over several {over}, as in row "
                    f"{area.top + 1:,} of the sheet. Unmerge them, and fill in each cell."
                )


def _open_sheet(book: Any, name: str, label: str) -> Any:
    try:
        return book.get_sheet_by_name(name)
    except Exception as error:
        if "limit exceeded" in str(error):  # The reader has no class for this error.
            raise DataError(
                f"A sheet of {label} spans too many cells. Clear any stray cell far from its table, or save it as CSV."
            ) from None
        raise


def _first_filled(row: Sequence[str]) -> int:
    return next(position for position, text in enumerate(row) if text)


def _as_text(cell: Any) -> str:
    if isinstance(cell, str):
        text = " ".join(cell.splitlines()).strip(PADDING)
        return re.sub(r'^="(.*)"$', r"\1", text) if text.startswith("=") else text
    if not isinstance(cell, float):
        return str(cell)
    if abs(cell) >= _EXACT_BELOW:
        return f"{cell:.16e}"
    digits = repr(cell).removesuffix(".0")
    # In an id with exactly three decimals, the point could be taken for a mark of thousands.
    return digits + "0" if re.search(r"\.[0-9]{3}$", digits) else digits


def _since_midnight(clock: time) -> timedelta:
    return datetime.combine(_DAY_ZERO, clock) - _DAY_ZERO


def _as_moment(cell: date) -> datetime:
    return cell if isinstance(cell, datetime) else datetime.combine(cell, time())


def _unambiguous(cell: Any, dates_are_durations: bool) -> str:
    """A number without a decimal mark, as 5822e-3, so that it reads the same beside text with either mark."""
    if isinstance(cell, float) and not (cell.is_integer() and abs(cell) < _EXACT_BELOW):
        sign, digits, exponent = Decimal(repr(cell)).as_tuple()
        return f"{'-' if sign else ''}{''.join(map(str, digits))}e{exponent}"
    if dates_are_durations and isinstance(cell, date):
        cell = _as_moment(cell) - _DAY_ZERO
    if isinstance(cell, timedelta):
        return f"{'-' if cell < timedelta() else ''}PT{abs(cell).total_seconds():f}S"
    return _as_text(cell)

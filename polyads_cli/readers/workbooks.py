"""Excel workbooks, through calamine. A sheet is then read as text is, with its titles, notes and markers."""

import csv
import io
from collections.abc import Sequence
from itertools import islice
from typing import Any

import polars as pl

from polyads_cli.errors import DataError, Notice, missing_extra
from polyads_cli.readers.delimited import DelimitedPart
from polyads_cli.readers.inputs import File, failing_as
from polyads_cli.readers.part import folded
from polyads_cli.spec.reading import ReadOptions

_HEADER_ROWS = 100
_EXACT_BELOW = 1e15  # Excel keeps 15 digits.


class SheetPart(DelimitedPart):
    """The only sheet of a workbook that is visible and filled, or else the one with the most expected names."""

    def __init__(self, file: File, expected: Sequence[str]) -> None:
        try:
            import python_calamine as calamine
        except ImportError:
            raise missing_extra("excel", "Reading an Excel workbook") from None
        damaged = f"Cannot read {file.label} as an Excel workbook: it is damaged. Save it again, or export it as CSV."
        with failing_as(damaged), file.stored() as stream, calamine.load_workbook(stream) as book:
            shown = (calamine.SheetTypeEnum.WorkSheet, calamine.SheetVisibleEnum.Visible)
            visible = [about.name for about in book.sheets_metadata if (about.typ, about.visible) == shown]
            sheets = {number: _sheet(book, name, file.label) for number, name in enumerate(visible, 1)}
            sheets = {number: sheet for number, sheet in sheets.items() if sheet.start is not None}
            number = _choose(sheets, expected, file.label)
            text, self._merged = _as_csv(sheets[number]), sheets[number].merged_cell_ranges or []
        super().__init__(File(file.label, text), ReadOptions(delimiter=","), expected)
        if len(sheets) > 1:
            message = f"Read sheet {number} of {file.label}, which has the most of the columns that are asked for."
            self.notices.append(Notice("sheet_chosen", message))

    def is_comma_separated(self) -> bool:
        """The commas are ours, and say nothing about a 1.200 that was typed as text."""
        return False

    def load(self, columns: Sequence[str]) -> pl.DataFrame:
        """A merged cell has its value in its first row alone. For the others it could mean the same, or a total."""
        for (top, left), (bottom, right) in self._merged:
            names = [name for name in columns if left <= self._positions[name] <= right]
            if names and bottom > top >= self._layout.lines_before_data:
                raise DataError(
                    f"Column '{names[0]}' of {self.label} has cells that are merged over several rows, as in row "
                    f"{top + 1:,} of the sheet. Unmerge them, and fill in each row."
                )
        return super().load(columns)


def _sheet(book: Any, name: str, label: str) -> Any:
    try:
        return book.get_sheet_by_name(name)
    except Exception as error:
        if "limit exceeded" in str(error):  # The reader has no class for this error.
            raise DataError(
                f"A sheet of {label} spans too many cells. Clear any stray cell far from its table, or save it as CSV."
            ) from None
        raise


def _choose(sheets: dict[int, Any], expected: Sequence[str], label: str) -> int:
    if not sheets:
        raise DataError(f"There is nothing in {label}: it is empty.")
    names = set(map(folded, expected))

    def known_names(number: int) -> int:
        rows = islice(sheets[number].iter_rows(), _HEADER_ROWS)
        return max((len(names & {folded(cell) for cell in row if isinstance(cell, str)}) for row in rows), default=0)

    known = {number: known_names(number) for number in sheets}
    best = [number for number in sheets if known[number] == max(known.values())]
    if len(best) > 1:
        raise DataError(
            f"Any of {len(best)} sheets of {label} could be meant. Save each one that you want as a file of its own."
        )
    return best[0]


def _as_csv(sheet: Any) -> bytes:
    """One line for each row of the sheet, from its first."""
    text = io.StringIO()
    rows = sheet.to_python(skip_empty_area=False)
    csv.writer(text, lineterminator="\n").writerows([_spelled(cell) for cell in row] for row in rows)
    return text.getvalue().encode("utf-8-sig")


def _spelled(cell: Any) -> str:
    if isinstance(cell, str):
        return " ".join(cell.splitlines())
    if not isinstance(cell, float):
        return str(cell)
    if abs(cell) >= _EXACT_BELOW:
        return f"{cell:.16e}"
    digits = repr(cell).removesuffix(".0")
    # With exactly three decimals, the point could be taken for a mark of thousands.
    return digits + "0" if digits[-4:-3] == "." and digits[-3:].isdigit() else digits

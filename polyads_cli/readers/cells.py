"""Give a column of text its type, from all of its cells."""

from collections.abc import Callable
from dataclasses import dataclass, field

import polars as pl

from polyads_cli.errors import DataError, Notice, counted
from polyads_cli.readers import spellings
from polyads_cli.readers.spellings import as_dates, date_readings, looks_like_date
from polyads_cli.spec.reading import ReadOptions

_TRUE = ("true", "wahr", "vrai", "verdadero", "vero", "waar")
_FALSE = ("false", "falsch", "faux", "falso", "onwaar")
_MOST_QUOTED = 5


class UnclearNumbersError(DataError):
    """A column that holds numbers, but cannot be read without a flag."""


@dataclass(frozen=True)
class CellReader:
    """Reads one column. `what` names it in messages, and what had to be assumed goes to `notices`."""

    column: str
    what: str
    options: ReadOptions
    file_mark: Callable[[], str | None] = lambda: None
    comma_separated: bool = False
    notices: list[Notice] = field(default_factory=list)

    def counts(self, cells: pl.Series) -> pl.Series:
        """Numbers, or an error."""
        cells = self._without_markers(cells)
        values = self.numbers(cells)
        if values is None:
            raise self._strays_error(cells, self._strays(cells), "counts")
        return values

    def anything(self, cells: pl.Series) -> pl.Series:
        """Numbers, booleans or dates if all the cells are, and else text."""
        present = self._without_markers(cells)
        values = self.numbers(present)
        if values is not None:
            return cells if _are_codes(present, values) else values
        distinct = present.drop_nulls().unique()
        if distinct.str.to_lowercase().is_in(_TRUE + _FALSE).all():
            return present.str.to_lowercase().is_in(_TRUE)
        dates = as_dates(present, self.options.date_order, self.what)
        if dates is not None:
            return dates
        self._check_not_numbers(present, distinct)
        self._check_not_dates(present, distinct)
        return self._text(cells)

    def _without_markers(self, cells: pl.Series) -> pl.Series:
        marked = cells.is_in(self.options.missing) if self.options.missing else None
        if spellings.as_floats(cells) is None:
            usual = cells.str.to_lowercase().is_in(spellings.MISSING)
            marked = usual if marked is None else marked | usual
        return cells if marked is None else blank(cells, marked)

    def numbers(self, cells: pl.Series) -> pl.Series | None:
        """Numbers, or None if some cell is not one."""
        integers = spellings.as_integers(cells)
        if integers is not None:
            return integers
        if not cells.drop_nulls().head(100).str.contains("[0-9]|(?i:inf)").all():
            return None
        if not spellings.fits(cells.head(1000), "comma").all() and (floats := spellings.as_floats(cells)) is not None:
            return spellings.whole_if_possible(floats, cells)
        cells = spellings.undecorated(cells)
        marks = [mark for mark in ("point", "comma") if spellings.fits(cells, mark).all()]
        if not marks:
            return None
        is_ambiguous = len(marks) == 2 and cells.str.contains("[.,]").any()
        return spellings.to_numbers(cells, self._settle_mark(cells) if is_ambiguous else marks[0])

    def _settle_mark(self, cells: pl.Series) -> str:
        """Choose for a column in which every mark is followed by three digits, as in 1.234."""
        if self.options.decimal:
            return self.options.decimal
        mark, has_commas = self.file_mark(), cells.str.contains(",", literal=True).any()
        # Commas between the cells speak for decimal points, whatever another column suggests.
        is_contradicted = mark == "comma" and self.comma_separated and not has_commas
        if mark and not is_contradicted:
            return mark
        if self.comma_separated and not mark:
            if has_commas:
                message = (
                    f"The commas in {self.what} are read as thousands separators. "
                    "If they are decimal commas, add --decimal comma."
                )
                self.notices.append(Notice("thousands_assumed", message))
            return "point"
        row = first_row(cells.str.contains("[.,]"))
        raise UnclearNumbersError(
            f"The {'commas' if has_commas else 'points'} in {self.what} could mark decimals or thousands, "
            f"first in row {row:,}. Name the decimal mark with --decimal point or --decimal comma.",
            values=cells[row - 1],
        )

    def _strays(self, cells: pl.Series) -> pl.Series:
        """Which cells are not numbers, under the decimal mark that suits the most."""
        cells = spellings.undecorated(cells)
        return min((~spellings.fits(cells, mark) for mark in ("point", "comma")), key=lambda strays: strays.sum())

    def _strays_error(self, cells: pl.Series, strays: pl.Series, noun: str) -> DataError:
        found = cells.filter(strays)
        advice = "If they mark hidden or missing values, name each marker with --missing TEXT; if not, correct them"
        if (spellings.fits(found, "point") | spellings.fits(found, "comma")).all():
            advice = "The column mixes decimal points and decimal commas: write them all one way"
        elif found.str.ends_with("%").all():
            advice = "They are percentages: save them as plain numbers"
        if noun != "counts":
            advice += f". If the column holds categories, add --as-text {self.column}"
        return UnclearNumbersError(
            f"The {noun} in {self.what} are stored as text, with something other than a number in "
            f"{counted(len(found), 'cell')}, first in row {first_row(strays):,}. {advice}. "
            "--show-values quotes the cells.",
            values=_some(found),
        )

    def _check_not_numbers(self, cells: pl.Series, distinct: pl.Series) -> None:
        """Numbers with a few markers among them must not pass for categories."""
        odd = distinct.filter(self._strays(distinct))
        if odd.str.contains(r"^[-+−]?[0-9.,]+\s?%$").all():
            raise self._strays_error(cells, self._strays(cells), "numbers")
        if len(odd) == len(distinct) or spellings.has_leading_zeros(distinct):
            return
        strays = self._strays(cells)
        has_fractions = 4 * distinct.str.contains("^[-+]?[0-9]+[.,][0-9]+$").sum() >= len(distinct)
        if 2 * strays.sum() >= strays.count() and 2 * len(odd) >= len(distinct) and not has_fractions:
            return
        # As the French departments do, with 2A among the numbers.
        like_codes = odd.str.contains("^[0-9A-Z]+$").all() and odd.str.contains("[0-9]").all()
        if has_fractions or not like_codes:
            raise self._strays_error(cells, strays, "numbers")
        message = (
            f"Most of {self.what} is numbers, but it is read as text because of {counted(int(strays.sum()), 'cell')}, "
            f"first in row {first_row(strays):,}. Correct them, or add --as-text {self.column} if it holds categories."
        )
        self.notices.append(Notice("read_as_text", message))

    def _check_not_dates(self, cells: pl.Series, distinct: pl.Series) -> None:
        if 2 * looks_like_date(distinct).sum() <= len(distinct):
            return
        strays = ~looks_like_date(cells)
        if strays.any() and date_readings(blank(cells, strays)):
            raise DataError(
                f"The dates in {self.what} have something else among them in {counted(int(strays.sum()), 'cell')}, "
                f"first in row {first_row(strays):,}. If that marks a missing date, name it with --missing TEXT.",
                values=_some(cells.filter(strays)),
            )
        raise DataError(
            f"The dates in {self.what} mix several spellings, or hold a day that does not exist. "
            f"Write them all as YYYY-MM-DD, or add --as-text {self.column}."
        )

    def _text(self, cells: pl.Series) -> pl.Series:
        """Among words, NA may be Namibia or North America, so it is missing only if the user says so."""
        if named := [marker for marker in self.options.missing if marker.lower() in spellings.MISSING]:
            cells = blank(cells, cells.is_in(named))
        if kept := int(cells.is_in(["NA", "N/A", "#N/A", "NULL", "NaN", "nan", "."]).sum()):
            message = (
                f"What looks like a marker of missing values is kept as a category in {counted(kept, 'cell')} of "
                f"{self.what}. If it does mean missing, name it with --missing TEXT."
            )
            self.notices.append(Notice("marker_kept", message))
        return cells


def _are_codes(cells: pl.Series, values: pl.Series) -> bool:
    """Whether digits would lose something as numbers: their leading zeros, or their end."""
    if values.dtype.is_float():
        return bool((values.abs() >= 2.0**63).any() and cells.str.contains("^[0-9]+$").all())
    return spellings.has_leading_zeros(cells)


def blank(column: pl.Series, where: pl.Series) -> pl.Series:
    """The column, with nulls where `where` is true."""
    return column.set(where.fill_null(False), None) if where.any() else column


def first_row(where: pl.Series) -> int:
    return int(where.arg_true()[0]) + 1


def _some(cells: pl.Series) -> str:
    return ", ".join(repr(cell[:40]) for cell in cells.unique(maintain_order=True).head(_MOST_QUOTED))

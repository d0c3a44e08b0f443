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
_USUAL_MARKERS = ("NA", "N/A", "#N/A", "NULL", "NaN", "nan", ".")
_FRACTION = "^[-+]?[0-9]+(?:[.,][0-9]+|e-[0-9]+)$"
_BOUND_OR_FOOTNOTE = r"^(?:[<>≤≥#]|(?i:less|fewer|under|below))|^[0-9]+ ?[-–] ?[0-9]+$|^[(\[*][^0-9]*[0-9][^0-9]*$"
_MOST_CATEGORIES_WITH_FLAGS = 20  # '1 a' and '2 b' may be categories, but so many different numbers are amounts.


class UnclearNumbersError(DataError):
    """A column that holds numbers, but cannot be read without a flag."""


@dataclass(frozen=True)
class Tally:
    """For the distinct cells of a column: how often each occurs, and where first, counted from 0."""

    times: pl.Series
    first_rows: pl.Series


@dataclass(frozen=True)
class CellReader:
    """Reads one column. `what` names it in messages, and what had to be assumed goes to `notices`.

    With a `tally`, the reader is given only the distinct cells, and decides as it would on all of them.
    """

    column: str
    what: str
    options: ReadOptions
    file_mark: Callable[[], str | None] = lambda: None
    comma_separated: bool = False
    notices: list[Notice] = field(default_factory=list)
    tally: Tally | None = None

    def counts(self, cells: pl.Series) -> pl.Series:
        """Numbers, or an error."""
        cells = self._without_flags(self._without_markers(cells))
        values = self.numbers(cells)
        if values is None:
            values = self._durations(cells)
        if values is None:
            raise self._strays_error(cells, "counts")
        return values

    def anything(self, cells: pl.Series) -> pl.Series:
        """Numbers, booleans, dates or durations if all the cells are, and else text."""
        present = self._without_markers(cells)
        unflagged = present
        if self.options.strip_flags and not _are_lettered_categories(present):
            unflagged = self._without_flags(present)
        values = self.numbers(unflagged)
        if values is not None:
            return cells if _are_codes(unflagged, values) else values
        distinct = present.drop_nulls().unique()
        if distinct.str.to_lowercase().is_in(_TRUE + _FALSE).all():
            return present.str.to_lowercase().is_in(_TRUE)
        values = as_dates(present, self.options.date_order, self.what)
        if values is None:
            values = self._durations(present)
        if values is not None:
            return values
        self._check_not_numbers(unflagged)
        self._check_not_dates(present, distinct)
        if spellings.are_times_of_day(distinct):
            finding = f"The times in {self.what} are read as times of day, and so as categories."
            remedy = f"If they are durations, store them as numbers. If not, add --as-text {self.column}."
            self.notices.append(Notice("times_as_text", finding, remedy))
        return self._text(cells)

    def _without_flags(self, cells: pl.Series) -> pl.Series:
        if not self.options.strip_flags:
            return cells
        return self._without_markers(spellings.without_flags(cells))

    def _durations(self, cells: pl.Series) -> pl.Series | None:
        seconds = spellings.as_seconds(cells)
        if seconds is not None:
            self.notices.append(durations_notice(self.what))
        return seconds

    def _count(self, where: pl.Series) -> int:
        return int(where.sum() if self.tally is None else self.tally.times.filter(where).sum())

    def _first_row(self, where: pl.Series) -> int:
        position = int(where.arg_true()[0])
        return 1 + (position if self.tally is None else int(self.tally.first_rows[position]))

    def _place(self, where: pl.Series) -> str:
        return f"{counted(self._count(where), 'cell')}, first in row {self._first_row(where):,}"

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
        # The first cells are tried alone, to spare most columns the passes below.
        if not cells.drop_nulls().head(100).str.contains("[0-9]|(?i:inf)").all():
            return None
        if not spellings.fits(cells.head(1000), "comma").all():
            floats = spellings.as_floats(cells)
            if floats is not None:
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
        mark = self.file_mark()
        has_commas = cells.str.contains(",", literal=True).any()
        # Commas between the cells speak for decimal points, whatever another column suggests.
        is_contradicted = mark == "comma" and self.comma_separated and not has_commas
        if mark and not is_contradicted:
            return mark
        if self.comma_separated and not mark:
            if has_commas:
                finding = f"The commas in {self.what} are read as thousands separators."
                remedy = "If they are decimal commas, add --decimal comma."
                self.notices.append(Notice("thousands_assumed", finding, remedy))
            return "point"
        marked = cells.str.contains("[.,]")
        raise UnclearNumbersError(
            f"The {'commas' if has_commas else 'points'} in {self.what} could mark decimals or thousands, first in "
            f"row {self._first_row(marked):,}. Name the decimal mark with --decimal point or --decimal comma.",
            values=cells.filter(marked)[0],
        )

    def _strays(self, cells: pl.Series) -> pl.Series:
        """Which cells are not numbers, under the decimal mark that suits the most."""
        cells = spellings.undecorated(cells)
        return min((~spellings.fits(cells, mark) for mark in ("point", "comma")), key=self._count)

    def _strays_error(self, cells: pl.Series, noun: str) -> DataError:
        strays = self._strays(cells)
        advice = _advice_on(cells.filter(strays))
        if noun != "counts":
            advice += f" If the column holds categories, add --as-text {self.column}."
        return UnclearNumbersError(
            f"The {noun} in {self.what} are stored as text, with something other than a number in "
            f"{self._place(strays)}. {advice} --show-values quotes the cells.",
            values=_some(cells.filter(strays)),
        )

    def _check_not_numbers(self, cells: pl.Series) -> None:
        """Numbers with a few markers among them must not pass for categories."""
        distinct = cells.drop_nulls().unique()
        odd = distinct.filter(~_are_numbers(distinct))
        if odd.str.contains(r"^[-+−]?[0-9.,]+\s?%$").all() or _are_flagged_amounts(distinct):
            raise self._strays_error(cells, "numbers")
        if len(odd) == len(distinct) or spellings.has_leading_zeros(distinct):
            return
        strays = self._strays(cells)
        has_fractions = 4 * distinct.str.contains(_FRACTION).sum() >= len(distinct)
        is_mostly_text = 2 * self._count(strays) >= self._count(cells.is_not_null()) and 2 * len(odd) >= len(distinct)
        if is_mostly_text and not has_fractions:
            return
        # As the French departments do, with 2A among the numbers.
        like_codes = odd.str.contains("^[0-9A-Z]+$").all() and odd.str.contains("[0-9]").all()
        if has_fractions or not like_codes:
            raise self._strays_error(cells, "numbers")
        finding = f"Most of {self.what} is numbers, but it is read as text because of {self._place(strays)}."
        remedy = f"Correct them, or add --as-text {self.column} if it holds categories."
        self.notices.append(Notice("read_as_text", finding, remedy))

    def _check_not_dates(self, cells: pl.Series, distinct: pl.Series) -> None:
        if 2 * looks_like_date(distinct).sum() <= len(distinct):
            return
        strays = ~looks_like_date(cells)
        if strays.any() and date_readings(blank(cells, strays)):
            raise DataError(
                f"The dates in {self.what} have something else among them in {self._place(strays)}. "
                "If that marks a missing date, name it with --missing TEXT.",
                values=_some(cells.filter(strays)),
            )
        raise DataError(
            f"The dates in {self.what} mix several spellings, or hold a day that does not exist. "
            f"Write them all as YYYY-MM-DD, or add --as-text {self.column}."
        )

    def _text(self, cells: pl.Series) -> pl.Series:
        """Among words, NA may be Namibia or North America, so it is missing only if the user says so."""
        named = [marker for marker in self.options.missing if marker.lower() in spellings.MISSING]
        if named:
            cells = blank(cells, cells.is_in(named))
        kept = self._count(cells.is_in(_USUAL_MARKERS))
        if kept:
            finding = (
                f"What looks like a marker of missing values is kept as a category in {counted(kept, 'cell')} of "
                f"{self.what}."
            )
            self.notices.append(Notice("marker_kept", finding, "If it does mean missing, name it with --missing TEXT."))
        return cells


def durations_notice(what: str) -> Notice:
    return Notice("durations_in_seconds", f"The durations in {what} are read as seconds.")


def _are_numbers(cells: pl.Series) -> pl.Series:
    """Which cells are numbers, under the decimal mark that suits the most."""
    cells = spellings.undecorated(cells)
    return max((spellings.fits(cells, mark) for mark in ("point", "comma")), key=lambda fits: fits.sum())


def _are_lettered_categories(cells: pl.Series) -> bool:
    """Whether a column is a few values such as '1 a' and '1 b', with no bare number among them."""
    distinct = cells.drop_nulls().unique()
    return bool(spellings.has_flag(distinct).all()) and not _are_flagged_amounts(distinct)


def _are_flagged_amounts(distinct: pl.Series) -> bool:
    """Whether a column in which few cells are bare numbers is numbers all the same."""
    flagged = distinct.filter(spellings.has_flag(distinct) & distinct.str.contains(r"[^0-9A-Za-z]"))
    bare = spellings.without_flags(flagged)
    are_amounts = bare.n_unique() > _MOST_CATEGORIES_WITH_FLAGS or bare.str.contains(_FRACTION).any()
    return 2 * len(flagged) >= len(distinct) and are_amounts


def _advice_on(strays: pl.Series) -> str:
    """What to do about cells that are not numbers. --missing discards, so it is never offered for a value."""
    strays = strays.unique()
    if (spellings.fits(strays, "point") | spellings.fits(strays, "comma")).all():
        return "The column mixes decimal points and decimal commas: write them all one way."
    if strays.str.ends_with("%").all():
        return "They are percentages: save them as plain numbers."
    flagged = spellings.has_flag(strays)
    if flagged.all():
        return "They are numbers with flags, such as e for an estimate: add --strip-flags."
    others = strays.filter(~flagged)
    if (others.str.contains("[0-9]") & ~others.str.contains(_BOUND_OR_FOOTNOTE)).any():
        return "Some hold a number with a unit or other text: correct them to plain numbers."
    if flagged.any():
        return (
            "Some are numbers with flags: add --strip-flags. If the others mark hidden or missing values, name each "
            "marker with --missing TEXT."
        )
    return "If they mark hidden or missing values, name each marker with --missing TEXT; if not, correct them."


def _are_codes(cells: pl.Series, values: pl.Series) -> bool:
    """Whether digits would lose something as numbers: their leading zeros, or their end."""
    if values.dtype.is_float():
        return bool((values.abs() >= 2.0**63).any() and cells.str.contains("^[0-9]+$").all())
    return spellings.has_leading_zeros(cells)


def blank(column: pl.Series, where: pl.Series) -> pl.Series:
    """The column, with nulls where `where` is true."""
    return column.set(where.fill_null(False), None) if where.any() else column


def _some(cells: pl.Series) -> str:
    return ", ".join(repr(cell[:40]) for cell in cells.unique(maintain_order=True).head(_MOST_QUOTED))

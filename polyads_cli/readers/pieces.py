"""One column from its pieces in several files, with one type for all of them."""

import dataclasses
from dataclasses import dataclass

import polars as pl

from polyads_cli.errors import DataError, Notice
from polyads_cli.readers.cells import CellReader, Tally, blank
from polyads_cli.readers.stored_types import (
    SLIPS,
    composed,
    is_wide_number,
    plain_letters,
    simplified,
    stacked,
    without_sentinels,
)

_MOST_TALLIES = 8  # They are added up when there are so many, so that they stay near the size of one.


@dataclass(frozen=True)
class Use:
    """What a column is read for. Ids are left as they are, and a count must be numbers."""

    is_id: bool = False
    is_count: bool = False
    as_text: bool = False


@dataclass(frozen=True)
class Piece:
    """A part's share of a column, as it is stored."""

    values: pl.Series
    is_untyped: bool  # whether its text may stand for numbers or dates
    unambiguous_text: pl.Series | None = None  # see `Part.unambiguous_text`
    tally: Tally | None = None  # if `values` are only the distinct ones


def joined(pieces: list[Piece], reader: CellReader, use: Use) -> pl.Series:
    """The pieces as one column, in the type that a fit works with."""
    # Unnamed, since polars reads some names as patterns.
    stored = [simplified(piece.values.alias(""), reader.what, is_id=use.is_id) for piece in pieces]
    if use.is_id and not use.is_count:
        ids = stacked(stored, reader.what, is_id=True)
        return ids.cast(pl.String) if ids.dtype == pl.Null else ids
    if use.as_text and not use.is_count:
        return composed(stacked([values.cast(pl.String) for values in stored], reader.what, is_id=False))
    texts = [index for index, values in enumerate(stored) if values.dtype == pl.String]
    if texts and (use.is_count or all(pieces[index].is_untyped for index in texts)):
        typed = _typed([dataclasses.replace(pieces[index], values=stored[index]) for index in texts], reader, use)
        start = 0
        for index in texts:
            stored[index] = typed.slice(start, len(stored[index]))
            start += len(stored[index])
    values = stacked(stored, reader.what, is_id=False)
    if values.dtype == pl.Null or (use.is_count and values.dtype == pl.Boolean):
        values = values.cast(pl.Int8)
    if values.dtype.is_numeric():
        return without_sentinels(values, reader.options.missing)
    if use.is_count:
        raise DataError(f"There are dates in {reader.what}, where counts are needed. Name the column of counts.")
    if values.dtype == pl.String:
        values = composed(values)
        _warn_of_lookalikes(values, reader)
    return values


def _warn_of_lookalikes(texts: pl.Series, reader: CellReader) -> None:
    if plain_letters(texts.unique().drop_nulls()).is_duplicated().any():
        finding = f"Some values in {reader.what} differ from another only in {SLIPS}. Each is a category of its own."
        remedy = f"If they mean the same, spell them alike. If not, add --as-text {reader.column}."
        reader.notices.append(Notice("lookalike_values", finding, remedy))


def _typed(texts: list[Piece], reader: CellReader, use: Use) -> pl.Series:
    """All the text is typed at once, so that every part gets the same reading."""
    written = [piece.values if piece.is_untyped else piece.values.str.strip_chars() for piece in texts]
    unambiguous = [
        cells if piece.unambiguous_text is None else piece.unambiguous_text
        for piece, cells in zip(texts, written, strict=True)
    ]
    tallies = [piece.tally for piece in texts if piece.tally]
    if tallies:
        reader = dataclasses.replace(reader, tally=_stacked_tally(tallies))
    cells = pl.concat(unambiguous)
    values = reader.counts(cells) if use.is_count else reader.anything(cells)
    return blank(pl.concat(written), values.is_null()) if values.dtype == pl.String else values


def _stacked_tally(tallies: list[Tally]) -> Tally:
    first_rows = []
    rows_above = 0
    for tally in tallies:
        first_rows.append(tally.first_rows + rows_above)
        rows_above += int(tally.times.sum())
    return Tally(pl.concat([tally.times for tally in tallies]), pl.concat(first_rows))


def is_converted_by_value(dtype: pl.DataType, is_untyped: bool, use: Use) -> bool:
    """Whether `joined` converts each value of such a column alike, whatever the others are."""
    if dtype == pl.String:
        return not use.is_count and (use.is_id or use.as_text or not is_untyped)
    return not is_wide_number(dtype) and (dtype.is_numeric() or dtype.is_temporal() or dtype == pl.Boolean)


class DistinctValues:
    """The distinct values of a part's column, gathered batch by batch, in the order in which they first occur."""

    def __init__(self) -> None:
        self._tallies: list[pl.DataFrame] = []
        self._rows = 0
        self._is_untyped = False

    def add(self, piece: Piece) -> None:
        numbered = _hashable(piece.values).to_frame("value").with_row_index("row")
        first_row = pl.col("row").min().cast(pl.Int64) + self._rows
        self._tallies.append(numbered.group_by("value").agg(times=pl.len().cast(pl.Int64), first_row=first_row))
        self._rows += len(piece.values)
        self._is_untyped = piece.is_untyped
        if len(self._tallies) == _MOST_TALLIES:
            self._tallies = [self._total()]

    def _total(self) -> pl.DataFrame:
        return pl.concat(self._tallies).group_by("value").agg(pl.sum("times"), pl.min("first_row"))

    def as_piece(self) -> Piece:
        total = self._total().sort("first_row")
        return Piece(total["value"], self._is_untyped, tally=Tally(total["times"], total["first_row"]))

    @staticmethod
    def positions(values: pl.Series, distinct: pl.Series) -> pl.Series:
        """The place of each value among the distinct ones."""
        if distinct.dtype == pl.Null:
            return pl.zeros(len(values), pl.UInt32, eager=True)
        places = pl.int_range(len(distinct), dtype=pl.UInt32, eager=True)
        return _hashable(values).alias("").replace_strict(distinct, places, return_dtype=pl.UInt32)


def _hashable(values: pl.Series) -> pl.Series:
    return values.ext.storage() if hasattr(values.dtype, "ext_storage") else values

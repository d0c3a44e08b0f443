"""Bring stored columns to the few types that a fit works with, and join those of several parts."""

import math
import unicodedata

import polars as pl

from polyads_cli.errors import DataError
from polyads_cli.readers import spellings
from polyads_cli.readers.cells import blank
from polyads_cli.readers.inputs import failing_as
from polyads_cli.readers.part import folded
from polyads_cli.readers.spellings import date_readings

_TICKS_PER_SECOND = {"ms": 1e3, "us": 1e6, "ns": 1e9}
_TYPEWRITER = str.maketrans("‘’ʼ“”‐‑–—", "'''\"\"----")

SLIPS = "letter case, spaces or punctuation"
"""What `plain_letters` sets aside, for messages."""


def composed(texts: pl.Series) -> pl.Series:
    """Text with each accent joined to its letter. macOS stores the two apart, and they look the same."""
    distinct = texts.unique().drop_nulls()
    apart = distinct.filter(distinct.str.contains(r"\p{M}"))
    return texts.replace({text: unicodedata.normalize("NFC", text) for text in apart}) if len(apart) else texts


def plain_letters(texts: pl.Series) -> pl.Series:
    """Text without its case, its spaces and a last full stop, and with a typewriter's quotes and dashes."""
    beyond_ascii = texts.filter(texts.str.len_bytes() > texts.str.len_chars())
    if len(beyond_ascii):
        texts = texts.replace({text: folded(text).translate(_TYPEWRITER) for text in beyond_ascii})
    return texts.str.to_lowercase().str.replace_all(r"\s", "").str.strip_suffix(".")


def is_wide_number(dtype: pl.DataType) -> bool:
    return dtype.is_decimal() or (dtype.is_integer() and "128" in str(dtype))


def not_scalar(what: str) -> DataError:
    return DataError(f"There are lists or mixed types in {what}. Give it one number, date or text in each row.")


def simplified(column: pl.Series, what: str, *, is_id: bool) -> pl.Series:
    """The column as integers, floats, booleans, dates or text. Durations become seconds, and ids stay distinct."""
    dtype = column.dtype
    if dtype.is_nested() or dtype == pl.Object:
        raise not_scalar(what)
    if is_wide_number(dtype):
        return _from_wide(column, is_id=is_id)
    if dtype.is_float() and dtype not in (pl.Float32, pl.Float64):
        return column.cast(pl.Float32)
    if dtype.is_numeric() or dtype in (pl.String, pl.Boolean, pl.Date, pl.Null):
        return column
    if isinstance(dtype, pl.Datetime):
        # Months and weekdays go by the local clock. Ids keep their zone: in autumn one hour comes twice.
        return column.dt.replace_time_zone(None) if dtype.time_zone and not is_id else column
    if isinstance(dtype, pl.Duration):
        return column.to_physical() if is_id else column.to_physical() / _TICKS_PER_SECOND[dtype.time_unit]
    if dtype == pl.Time:  # A cast would drop the fractions of seconds.
        return column.dt.to_string("%H:%M:%S%.f")
    if dtype == pl.Binary:
        try:
            return column.cast(pl.String)
        except pl.exceptions.PolarsError:
            return column.bin.encode("hex")
    with failing_as(f"The type of {what} cannot be used. Store it as numbers, dates or text."):
        if hasattr(dtype, "ext_storage"):
            return simplified(column.ext.storage(), what, is_id=is_id)
        return column.cast(pl.String)


def _from_wide(column: pl.Series, *, is_id: bool) -> pl.Series:
    if not getattr(column.dtype, "scale", 0):
        narrow = column.to_physical().cast(pl.Int64, strict=False)
        if narrow.null_count() == column.null_count():
            return narrow
    # Through text, which rounds once and so gives the float that the same digits give in a CSV file.
    text = column.cast(pl.String)
    values = spellings.to_numbers(text, "point")
    return text if is_id and values.n_unique() < text.n_unique() else values


def without_sentinels(column: pl.Series, markers: tuple[str, ...]) -> pl.Series:
    """A column of numbers, with nulls for those that --missing names, such as -999."""
    for marker in markers:
        try:
            sentinel = float(marker)
        except ValueError:
            continue
        if math.isnan(sentinel):
            column = column.fill_nan(None) if column.dtype.is_float() else column
        else:
            column = blank(column, (column if column.dtype.is_float() else column.cast(pl.Float64)) == sentinel)
    return column


def stacked(pieces: list[pl.Series], what: str, *, is_id: bool) -> pl.Series:
    """One column from its pieces in several files, which may store it in different types."""
    if len(pieces) == 1:
        return pieces[0]
    filled = [piece for piece in pieces if piece.null_count() < len(piece)] or pieces[:1]
    dtypes = {piece.dtype for piece in filled}
    conflict = f"The files store {what} in types that do not go together. Give it the same type in all of them."
    with failing_as(conflict):
        if len(dtypes) == 1:
            common = filled[0].dtype
        elif all(dtype.is_numeric() or dtype == pl.Boolean for dtype in dtypes):
            common = _common_number(filled, is_id=is_id)
        elif all(dtype.is_temporal() for dtype in dtypes):
            common = _common_time(filled)
        elif pl.String in dtypes and is_id:
            pieces = _as_text_ids(pieces)
            common = pl.String()
        else:
            raise DataError(conflict)
        return pl.concat([_cast(piece, common) for piece in pieces], rechunk=False)


def _cast(piece: pl.Series, dtype: pl.DataType) -> pl.Series:
    if piece.null_count() == len(piece):
        return pl.Series(piece.name, dtype=dtype).extend_constant(None, len(piece))
    if piece.dtype.is_float() and dtype.is_integer():
        piece = piece.fill_nan(None)
    return piece.cast(dtype)


def _common_number(pieces: list[pl.Series], *, is_id: bool) -> pl.DataType:
    floats = [piece.drop_nans() for piece in pieces if piece.dtype.is_float()]
    are_whole_ids = is_id and all((piece == piece.floor()).all() for piece in floats)
    if floats and not are_whole_ids:
        if is_id and any((piece.cast(pl.Float64).abs() >= 2.0**53).any() for piece in pieces):
            raise ValueError("ids would be rounded")
        return pl.Float64()
    needs_all_bits = any(piece.dtype == pl.UInt64 and (piece >= 2**63).any() for piece in pieces)
    return pl.UInt64() if needs_all_bits else pl.Int64()


def fits_nanoseconds(times: pl.Series) -> bool:
    return bool(times.dt.year().is_between(1678, 2261).all())


def _common_time(pieces: list[pl.Series]) -> pl.DataType:
    dtypes = {piece.dtype for piece in pieces}
    zones = {getattr(dtype, "time_zone", None) for dtype in dtypes}
    if len(zones) > 1:
        raise ValueError("several time zones")
    is_fine = any(getattr(dtype, "time_unit", "") == "ns" for dtype in dtypes) and all(map(fits_nanoseconds, pieces))
    return pl.Datetime("ns" if is_fine else "us", zones.pop())


def _as_text_ids(pieces: list[pl.Series]) -> list[pl.Series]:
    """Integers or dates beside text, provided that the text spells them in the same way."""
    texts = pl.concat([piece for piece in pieces if piece.dtype == pl.String]).drop_nulls().unique()
    for piece in pieces:
        if piece.dtype == pl.String or piece.null_count() == len(piece):
            continue
        if piece.dtype.is_integer():
            written = texts.filter(spellings.fits(texts, "point"))
            alike = written.str.contains("^(0|-?[1-9][0-9]*)$").all()
        else:
            readings = date_readings(texts) if piece.dtype == pl.Date else []
            alike = len(readings) == 1 and (readings[0].cast(pl.String) == texts).all()
        if not alike:
            raise ValueError("one id would have two spellings")
    return [piece.cast(pl.String) for piece in pieces]

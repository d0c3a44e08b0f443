"""Ids: their codes, their values in a formula, and how they meet those of another file."""

import unicodedata
from collections.abc import Sequence

import numpy as np
import polars as pl

from polyads_cli.errors import DataError, Notice, counted
from polyads_cli.formula.value_labels import ValueLabels
from polyads_cli.formula.values import Calendar
from polyads_cli.readers import spellings
from polyads_cli.readers.cells import CellReader, blank
from polyads_cli.readers.part import Coding, find_name
from polyads_cli.readers.spellings import as_dates, date_readings
from polyads_cli.readers.stored_types import SLIPS, composed, plain_letters, simplified
from polyads_cli.spec.reading import ReadOptions

Codings = tuple[Coding | None, Coding | None]

_BLOCK = 1 << 16  # Rows are coded in blocks, so that the temporaries stay in the processor's cache.
_HASHED_BLOCK = 1 << 22  # Each of these builds a hash table of all the ids.
_WIDEST_TABLE = 1 << 26  # Whole numbers over a wider range are coded by hashing.
_PLAIN_CODE = r"^[A-Za-z]*[0-9][0-9A-Za-z]*$"
_WHOLE = r"^[-+]?[0-9]+(?:[.,]00?)?$"
_GROUPED = r"^(?:[0-9]{1,3}|[1-9][0-9]{0,2}(?:[.,'\s][0-9]{3})+)$"
_ROUND_IN_R = r"^[0-9](?:\.[0-9]+)?e\+(?:0[5-9]|1[0-4])$"  # R writes 100000 as 1e+05
_ROUNDED = r"^[0-9](?:[.,][0-9]+)?(?:E\+1[1-9]|[eE]\+(?:1[5-9]|2[0-9]))$"
_EXACT_IDS = "Export the ids again from their source, as text or 64-bit integers."


def encode_ids(column: pl.Series) -> tuple[np.ndarray, pl.Series]:
    """An int32 code for each row, -1 where the id is missing, and the distinct ids in the order of their codes."""
    column = simplified(column, f"column '{column.name}'", is_id=True)
    if column.dtype.is_float():
        column = blank(column, column.is_nan())
    if column.null_count() == len(column):
        return np.full(len(column), -1, np.int32), column.clear()
    if column.dtype.is_integer() or column.dtype == pl.Date:
        physical = column.to_physical()
        low = int(physical.min())  # type: ignore[arg-type]
        high = int(physical.max())  # type: ignore[arg-type]
        if high - low < min(8 * len(column) + 65536, _WIDEST_TABLE) and high < 2**63:
            codes, present = _encode_by_table(physical, low, high)
            return codes, pl.Series(column.name, present).cast(physical.dtype).cast(column.dtype)
    return _encode_by_hash(column)


def _encode_by_table(column: pl.Series, low: int, high: int) -> tuple[np.ndarray, np.ndarray]:
    codes = np.empty(len(column), np.int32)
    span = high - low + 1
    seen = np.zeros(span + 1, bool)  # the last place stands for null
    for start in range(0, len(column), _BLOCK):
        block = column.slice(start, _BLOCK)
        places = np.subtract((block.fill_null(low) if block.has_nulls() else block).to_numpy(), low, dtype=np.int64)
        if block.has_nulls():
            places[block.is_null().to_numpy()] = span
        seen[places] = True
        codes[start : start + _BLOCK] = places
    present = np.flatnonzero(seen[:span])
    table = np.full(span + 1, -1, np.int32)
    table[present] = np.arange(len(present))
    for start in range(0, len(column), _BLOCK):
        codes[start : start + _BLOCK] = table[codes[start : start + _BLOCK]]
    return codes, present + low


def _encode_by_hash(column: pl.Series) -> tuple[np.ndarray, pl.Series]:
    blocks = [column.slice(start, _HASHED_BLOCK) for start in range(0, len(column), _HASHED_BLOCK)]
    labels = pl.concat([block.unique() for block in blocks]).unique().drop_nulls().sort()
    written = labels
    if labels.dtype == pl.String:
        labels = _in_natural_order(_in_one_form(written).unique().sort())
    # The last place is for a null, whose position is -1.
    code_of_written = np.append(positions(labels, _in_one_form(written)), np.int32(-1))
    codes = np.empty(len(column), np.int32)
    for number, block in enumerate(blocks):
        codes[_HASHED_BLOCK * number :][: len(block)] = code_of_written[positions(written, block)]
    return codes, labels


def _in_one_form(ids: pl.Series) -> pl.Series:
    """Unicode can store one letter in several ways, as é whole or as e and an accent. They are one id."""
    if ids.dtype != pl.String:
        return ids
    beyond_ascii = ids.filter(ids.str.len_bytes() > ids.str.len_chars())
    others = [text for text in beyond_ascii if not unicodedata.is_normalized("NFC", text)]
    return ids.replace({text: unicodedata.normalize("NFC", text) for text in others}) if others else ids


def positions(labels: pl.Series, keys: pl.Series) -> np.ndarray:
    """Where each key is among distinct labels of its own type, or -1."""
    if labels.is_empty() or keys.is_empty():
        return np.full(len(keys), -1, np.int32)
    order = pl.Series(np.arange(len(labels), dtype=np.int32))
    return keys.replace_strict(labels, order, default=-1, return_dtype=pl.Int32).fill_null(-1).to_numpy(writable=True)


def _in_natural_order(labels: pl.Series) -> pl.Series:
    """Sorted text, in the order of the numbers or dates that it spells, if it does."""
    values = spellings.as_integers(labels)
    if values is None:
        mark = next((mark for mark in ("point", "comma") if spellings.fits(labels, mark).all()), None)
        values = spellings.to_numbers(labels, mark) if mark else next(iter(date_readings(labels)), None)
    if values is None:
        return labels
    return pl.DataFrame({"value": values, "label": labels}).sort("value", "label")["label"].alias(labels.name)


def id_values(labels: pl.Series, options: ReadOptions, name: str) -> pl.Series:
    """The ids as a formula sees them: text becomes numbers or dates if all of it can, and no two ids merge."""
    if find_name(name, options.as_text):
        return labels.cast(pl.String)
    if isinstance(labels.dtype, pl.Datetime):
        return labels.dt.replace_time_zone(None)
    if labels.dtype != pl.String or labels.is_empty():
        return labels
    what = f"the ids of '{name}'"
    values = CellReader(name, what, options).numbers(labels)
    if values is None:
        values = as_dates(labels, options.date_order, what)
    elif values.dtype.is_float() and not (values.abs() < 2.0**53).all():
        return labels
    if values is None and set(labels.head(3).str.to_lowercase()) <= {"true", "false"}:
        values = labels.str.to_lowercase() == "true"
    if values is None or values.n_unique() < len(labels):
        return labels
    return values


def id_warnings(labels: pl.Series, dim: str) -> list[Notice]:
    """Signs that two of a dim's distinct ids are one node, or that one of them is several."""
    notices = []
    rounding = _rounding(labels, dim)
    if rounding:
        notices.append(Notice("rounded_ids", f"{rounding}, so different ids may have merged.", _EXACT_IDS))
    alike = int(lookalikes(labels).sum())
    if alike:
        finding = f"{alike:,} ids of '{dim}' differ from another only in {SLIPS}. Each is a node of its own."
        notices.append(Notice("lookalike_ids", finding, "If they name the same node, spell them alike."))
    return notices


def lookalikes(labels: pl.Series) -> np.ndarray:
    """Which of some distinct ids differ from another only by a slip in typing."""
    if labels.dtype != pl.String:
        return np.zeros(len(labels), np.bool_)
    return plain_letters(labels).is_duplicated().to_numpy()


def resemble(ids: pl.Series, others: pl.Series) -> bool:
    """Whether one of some ids is among some others, once slips in typing are set aside."""
    if ids.dtype != pl.String or others.dtype != pl.String:
        return False
    return bool((positions(plain_letters(others.drop_nulls()).unique(), plain_letters(ids)) >= 0).any())


def refuse_merged_ids(labels: Sequence[pl.Series], dims: Sequence[str]) -> None:
    """For rows that repeat a cell: blame the rounding of ids, if there is any."""
    for ids, dim in zip(labels, dims, strict=True):
        if rounding := _rounding(ids, dim):
            raise DataError(
                f"A cell is on more than one row. {rounding}, which has probably merged different ids. {_EXACT_IDS}"
            )


def _rounding(labels: pl.Series, dim: str) -> str | None:
    """How the ids have lost their last digits, if they have."""
    if labels.dtype.is_float():
        kind, bits = ("single-precision numbers", 24) if labels.dtype == pl.Float32 else ("doubles", 53)
        if (labels.is_finite() & (labels.abs() >= 2.0**bits)).any():
            return f"The ids of '{dim}' are stored as {kind} past 2^{bits}, where whole numbers are rounded"
    elif labels.dtype == pl.String and labels.str.contains(_ROUNDED).any():
        return f"Some ids of '{dim}' are long numbers that were rounded, as a spreadsheet does in writing 1.2E+15"
    return None


def _in_one_coding(labels: pl.Series, keys: pl.Series, codings: Codings, what: str) -> tuple[pl.Series, pl.Series]:
    """The ids of two files, as dates or value labels where their numbers alone would not meet rightly."""
    ours, theirs = codings
    if isinstance(ours, ValueLabels) and isinstance(theirs, ValueLabels) and ours.contradict(theirs):
        raise DataError(
            f"The ids of {what} cannot be matched: the two files give one value label to different numbers. "
            "Encode both with one set of labels, or store the ids as text."
        )
    decoded = _decoded(labels, ours, keys, theirs), _decoded(keys, theirs, labels, ours)
    return (labels, keys) if any(side.is_duplicated().any() for side in decoded) else decoded


def _decoded(ids: pl.Series, coding: Coding | None, others: pl.Series, their_coding: Coding | None) -> pl.Series:
    if coding is None or not ids.dtype.is_numeric():
        return ids
    are_words = others.dtype == pl.String and not spellings.fits(others.drop_nulls().str.strip_chars(), "point").any()
    if isinstance(coding, ValueLabels):
        texts = {float(number): text for number, text in coding.texts.items() if not isinstance(number, str)}
        if are_words:
            return ids.cast(pl.Float64).replace_strict(texts, default=ids.cast(pl.String), return_dtype=pl.String)
        return ids
    is_another_calendar = isinstance(their_coding, Calendar) and their_coding != coding
    return coding.dates(ids) if are_words or others.dtype.is_temporal() or is_another_calendar else ids


def match_ids(
    labels: pl.Series, keys: pl.Series, options: ReadOptions, *, what: str, codings: Codings = (None, None)
) -> np.ndarray:
    """For each key, its position among the distinct `labels`, or -1. The two may be of different types."""
    codes, distinct = encode_ids(keys)
    labels = simplified(labels, what, is_id=True)
    if labels.is_empty() or distinct.is_empty():
        return np.full(len(keys), -1, np.int32)
    if any(codings):
        labels, distinct = _in_one_coding(labels, distinct, codings, what)
    if labels.dtype != distinct.dtype:
        found = _match_by_value(labels, distinct, options, what)
    else:
        found = positions(labels, distinct)
        if labels.dtype == pl.String and (found >= 0).sum() < min(len(labels), len(distinct)):
            found = np.where(found >= 0, found, _match_respelled(labels, distinct, options, what))
    return np.append(found, np.int32(-1))[codes]


def are_spelled_plainly(labels: pl.Series, keys: pl.Series) -> bool:
    """Whether two sets of text ids, of which some meet as they are, could meet in no other way. It is quick."""
    sides = (labels, keys)
    if not all(side.str.contains(_PLAIN_CODE).all() for side in sides):
        return False
    return len({spellings.has_leading_zeros(side) for side in sides}) == 1


def _match_by_value(labels: pl.Series, keys: pl.Series, options: ReadOptions, what: str) -> np.ndarray:
    typed = keys.dtype if labels.dtype == pl.String else labels.dtype
    if typed.is_temporal():
        left, right = (as_moments(side, options, what) for side in (labels, keys))
    else:
        left, right = (_as_digits(side, what, fractions=typed.is_float()) for side in (labels, keys))
    for spelled, values, others in ((labels, left, right), (keys, right, left)):
        meets = pl.Series(positions(others.drop_nulls().unique(), values) >= 0)
        clashes = spelled.filter(values.is_duplicated() & meets)
        if len(clashes):
            raise DataError(
                f"The ids of {what} cannot be matched: {counted(len(clashes), 'id')} in one file differ only in "
                "spelling, such as leading zeros, and would meet the same id in the other. Store both as text.",
                values=", ".join(repr(value) for value in clashes.head(5)),
            )
    return _positions_among_some(left, right)


def _positions_among_some(labels: pl.Series, keys: pl.Series) -> np.ndarray:
    """Like `positions`, passing over labels that are null or repeated."""
    usable = labels.is_not_null() & ~labels.is_duplicated()
    places = np.append(np.flatnonzero(usable.to_numpy()), -1).astype(np.int32)
    return places[positions(labels.filter(usable), keys)]


def _match_respelled(labels: pl.Series, keys: pl.Series, options: ReadOptions, what: str) -> np.ndarray:
    """Text with text, where one file has lost its leading zeros or padding, or spells accents or dates otherwise."""
    sides = [composed(side.str.strip_chars()) for side in (labels, keys)]
    if all(date_readings(side) for side in sides):
        if (_positions_among_some(sides[0], sides[1]) < 0).all():
            sides = [as_moments(side, options, what) for side in sides]
    elif not all(spellings.has_leading_zeros(side) for side in sides):
        sides = [_as_digits(side, what, fractions=False).fill_null(side) for side in sides]
    left, right = sides
    return _positions_among_some(left, blank(right, right.is_duplicated()))


def as_moments(ids: pl.Series, options: ReadOptions, what: str) -> pl.Series:
    """Dates, times, or text or digits that spell them, as times in microseconds."""
    if ids.dtype == pl.String or ids.dtype.is_integer():
        text = ids.cast(pl.String).str.strip_chars().str.replace(r"^([0-9]{4})([0-9]{2})([0-9]{2})$", "${1}-${2}-${3}")
        text = text.str.replace(r"^([0-9]{4})[-m]([0-9]{1,2})$", "${1}-${2}-01")  # A month is its first day.
        dates = as_dates(blank(text, ~text.str.contains("[0-9]")), options.date_order, f"the ids of {what}")
        ids = ids if dates is None else dates
    if not ids.dtype.is_temporal():
        raise DataError(f"The ids of {what} are dates in one file and not in the other. Write them as YYYY-MM-DD.")
    return (
        ids.cast(pl.Datetime("us")) if ids.dtype == pl.Date else ids.dt.replace_time_zone(None).dt.cast_time_unit("us")
    )


def _as_digits(ids: pl.Series, what: str, *, fractions: bool) -> pl.Series:
    """One spelling for each number, exact for integers of any length. Null where an id is not a number."""
    if ids.dtype.is_temporal():
        raise DataError(f"The ids of {what} are dates in one file and numbers in the other. Give them one type.")
    if ids.dtype.is_float():
        if not (ids.abs() <= (2.0**24 if ids.dtype == pl.Float32 else 2.0**53)).all():
            raise DataError(
                f"The ids of {what} are stored in one file as floating-point numbers too long to be exact. "
                "Store them as integers or text."
            )
        whole = blank(ids, ids != ids.floor()).cast(pl.Int64).cast(pl.String)
        return whole.fill_null(ids.cast(pl.String).cast(pl.Float64).cast(pl.String))
    if ids.dtype != pl.String:
        return (ids.cast(pl.Int8) if ids.dtype == pl.Boolean else ids).cast(pl.String)
    text = ids.str.strip_chars().str.replace("(?i)^true$", "1").str.replace("(?i)^false$", "0")
    # If all end like 2.000, they may as well be small numbers with three decimals, and stay unmatched.
    if not fractions and text.str.contains(_GROUPED).all() and not text.str.contains("[.,]000$").all():
        text = text.str.replace_all("[^0-9]", "")  # a spreadsheet's thousands separators
    digits = blank(text, ~text.str.contains(_WHOLE)).str.replace(r"[.,]0+$", "")
    digits = digits.str.replace(r"^\+?(-?)0*([0-9])", "${1}${2}")
    rounded = blank(text, ~text.str.contains(_ROUND_IN_R)).cast(pl.Float64).round().cast(pl.Int64).cast(pl.String)
    digits = digits.fill_null(rounded)
    if fractions:
        floats = text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
        whole = blank(floats, (floats != floats.floor()) | ~(floats.abs() <= 2.0**53)).cast(pl.Int64).cast(pl.String)
        digits = digits.fill_null(whole).fill_null(floats.cast(pl.String))
    return digits

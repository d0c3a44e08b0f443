"""Numbers as people write them: decimal commas, thousands separators and markers for missing values."""

import re
import string

import polars as pl

# In lower case. A dash is not here: tables use it for zero as often as for unknown.
MISSING = (
    *("", ".", "na", "n/a", "n.a.", "nan", "null", "none", "<na>", "nat", "\\n"),
    *("#n/a", "#na", "#nv", "#n/d", "#null!"),
    *(f".{letter}" for letter in string.ascii_lowercase + "_"),
)

_GAPS = " \u00a0\u202f\u2009'’"
_CURRENCY = "[$€£¥]"


def _pattern(decimal: str, thousands: str) -> str:
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{thousands}{_GAPS}][0-9]{{3}})+"
    if thousands == ",":
        grouped += "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"  # lakhs and crores
    digits = rf"(?:[0-9]+|{grouped})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return rf"^[-+−]?(?:(?:{digits})(?:[eE][-+−]?[0-9]+)?|(?i:inf|infinity))$"


_PATTERNS = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}


def fits(cells: pl.Series, mark: str) -> pl.Series:
    """Which cells are numbers when the decimal mark is a 'point' or a 'comma'."""
    return cells.str.contains(_PATTERNS[mark])


def shown_marks(cells: list[str]) -> set[str]:
    """The decimal marks that a sample of one column rules in, as the only way to read it."""
    filled = [cell for cell in cells if cell.lower() not in MISSING]
    marks = {mark for mark, pattern in _PATTERNS.items() if all(re.match(pattern, cell) for cell in filled)}
    return marks if len(marks) == 1 else set()


def undecorated(cells: pl.Series) -> pl.Series:
    """The cells without a currency sign that they share, and with accountants' negatives as plain ones."""
    negatives = cells.filter(cells.str.ends_with(")") | cells.str.ends_with("-"))
    # On their own, (1) and 5- are a footnote and an open class.
    if negatives.str.contains(r"[0-9][.,][0-9]|\(.?[0-9]{2}").any():
        cells = cells.str.replace(r"^\((.*[0-9].*)\)$|^(.*[0-9])-$", "-${1}${2}")
    if cells.str.extract(f"({_CURRENCY})").drop_nulls().n_unique() != 1:
        return cells
    return cells.str.replace(rf"^([-+−]?){_CURRENCY}\s*|\s*{_CURRENCY}$", "${1}")


def has_leading_zeros(cells: pl.Series) -> bool:
    return bool(cells.filter(cells.str.starts_with("0")).str.contains("^0[0-9]+$").any())


def as_integers(cells: pl.Series) -> pl.Series | None:
    """The cells as 64-bit integers, if that is how they are all written."""
    for dtype in (pl.Int64, pl.UInt64):
        if cells.head(100).cast(dtype, strict=False).null_count() == cells.head(100).null_count():
            integers = cells.cast(dtype, strict=False)
            if integers.null_count() == cells.null_count():
                return integers
    return None


def as_floats(cells: pl.Series) -> pl.Series | None:
    """The cells as floats, if they are all written as programs write numbers."""
    floats = cells.cast(pl.Float64, strict=False)
    return floats if floats.null_count() == cells.null_count() and not floats.is_nan().any() else None


def _plain_spelling(cells: pl.Series, mark: str) -> pl.Series:
    """Cells that fit `mark`, with a decimal point and no thousands separators."""
    if not cells.str.contains(f"[,−{_GAPS}]" if mark == "point" else f"[.,−{_GAPS}]").any():
        return cells
    bare = cells.str.replace_all(f"[{',' if mark == 'point' else '.'}{_GAPS}]", "")
    return bare.str.replace(",", ".", literal=True).str.replace_all("−", "-", literal=True)


def to_numbers(cells: pl.Series, mark: str) -> pl.Series:
    """Cells that fit `mark`, as integers if they are all whole (3.0 is) and else as floats."""
    plain = _plain_spelling(cells, mark)
    return whole_if_possible(plain.cast(pl.Float64, strict=False), plain)


def whole_if_possible(floats: pl.Series, plain: pl.Series) -> pl.Series:
    """Integers if the floats are all whole, taken from their `plain` text so that long ones stay exact."""
    if not ((floats == floats.floor()) & floats.is_finite()).all():
        return floats
    integers = as_integers(plain.str.replace(r"\.0*$", ""))
    if integers is not None:
        return integers
    return floats.cast(pl.Int64) if (floats.abs() < 2.0**53).all() else floats

"""Options that settle what a file leaves ambiguous.

They hold for every input of a fit, so each one yields where a file settles the matter itself.
"""

import io
import re
from dataclasses import dataclass
from typing import Any

from polyads_cli.spec.fields import assignments, names, option, several, switch, text


def _markers(value: Any) -> tuple[str, ...]:
    items = several(value)
    if not all(isinstance(item, str | int | float) and not isinstance(item, bool) for item in items):
        raise ValueError("takes text or numbers, as in d or -999")
    return tuple(str(item).strip() for item in items)


def _delimiter(value: Any) -> str:
    spelled = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
    mark = spelled.get(str(value).lower(), str(value))
    if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n\0':
        raise ValueError("takes one punctuation mark, or the word tab or space")
    return mark


def _decimal(value: Any) -> str:
    mark = {".": "point", "dot": "point", ",": "comma"}.get(str(value), str(value))
    if mark not in ("point", "comma"):
        raise ValueError(f"takes point or comma, not '{value}'")
    return mark


def _encoding(value: Any) -> str:
    try:
        io.TextIOWrapper(io.BytesIO(), encoding=str(value)).read()
    except (LookupError, ValueError):
        raise ValueError(f"takes the name of a text encoding, such as cp1250 or shift_jis, not '{value}'") from None
    return str(value)


def _date_order(value: Any) -> str:
    order = str(value).lower()
    if order not in ("dmy", "mdy", "ymd"):
        raise ValueError(f"takes dmy, mdy or ymd, not '{value}'")
    return order


def _sheet(value: Any) -> str:
    return text(str(value) if type(value) is int else value)  # A config may name a sheet 2019 without quotes.


@dataclass(frozen=True)
class WideOption:
    """One --wide: the headers are ids of `dim`, and the cells under them become the column `name`."""

    dim: str
    name: str
    first: str | None = None
    last: str | None = None

    @classmethod
    def parse(cls, given: str) -> "WideOption":
        dim, _, name = given.partition("=")
        ranged = re.fullmatch(r"(.+?):(.+?)\.\.(.+)", name)
        return cls(dim, *map(str.strip, ranged.groups())) if ranged else cls(dim, name)


def _wide(value: Any) -> tuple[str, ...]:
    given = tuple(f"{dim}={name}" for dim, name in assignments("DIM=COUNT, as in year=trips", text, text)(value))
    new_columns = [WideOption.parse(one).name for one in given]
    if len(set(new_columns)) < len(given) or any(WideOption.parse(one).dim in new_columns for one in given):
        raise ValueError("gives one name to two columns")
    return given


@dataclass(frozen=True)
class ReadOptions:
    """How to read what a file does not say about itself."""

    missing: tuple[str, ...] = option(
        (), _markers, "What marks a missing or hidden number, as in d or -999.", "TEXT", repeat=True
    )
    as_text: tuple[str, ...] = option((), names, "Columns to keep as text, whatever they look like.", "COL[,COL]")
    decimal: str | None = option(None, _decimal, "The decimal mark, where 1.234 could be either.", "point|comma")
    date_order: str | None = option(None, _date_order, "How to read a date like 01/02/2024.", "dmy|mdy|ymd")
    delimiter: str | None = option(
        None, _delimiter, "What separates the cells of a text file. Default: detect.", "MARK"
    )
    encoding: str | None = option(None, _encoding, "The code page of files that are not Unicode.", "NAME")
    sheet: str | None = option(None, _sheet, "The sheet to read, in each workbook that has it.", "NAME")
    wide: tuple[str, ...] = option(
        (), _wide, "Read columns whose headers are ids of DIM, such as years, as one column.", "DIM=COUNT", repeat=True
    )
    strip_flags: bool = option(False, switch, "Read a number with a flag, as in '29 e', as the number.")

    @property
    def wide_options(self) -> list[WideOption]:
        return [WideOption.parse(given) for given in self.wide]

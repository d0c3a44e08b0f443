"""Options that settle what a file leaves ambiguous.

They hold for every input of a fit, so each one yields where a file settles the matter itself.
"""

import io
from dataclasses import dataclass
from typing import Any

from polyads_cli.spec.fields import names, option, several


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

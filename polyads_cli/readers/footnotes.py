"""Tell the notes and totals under a table from its data."""

import re
from collections.abc import Collection, Sequence

from polyads_cli.errors import Notice, counted

Row = Sequence[str | None]

MOST_NOTES = 2000
"""The most rows of notes under one table. An export of the CDC lists every code of its query, in hundreds of lines."""
TOTAL = re.compile(r"(?i)(grand )?(totals?|totaal|totale|sum|summe|gesamt|insgesamt):?")

# A comment, a rule, "Source: ...", a database's "(12 rows)", or six words.
_REMARK = re.compile(r"^# |^[-=_*`]{3}|^[^\W\d]\w+ ?: |^\(\d+ rows?\b|(?:\S+ ){5}\S")
_WORDS = re.compile(r"[^\W\d]{2}.* |^[^\W\d]{4,}:$")
_NUMBER = re.compile(r"[-+]?[0-9][0-9.,]*")
_DELIMITED = re.compile(r"\S[,;\t|]\S.*[,;\t|]\S")


def starts_notes(row: Sequence[str]) -> bool:
    """Whether a line with too few cells reads as a remark, and not as data that is cut short."""
    first, *others = row
    if _REMARK.search(first):
        return _is_prose(others)
    return not any(others) and bool(_WORDS.search(first))


def continues_notes(row: Sequence[str]) -> bool:
    """Whether a line with too few cells can follow a remark. Rows of data with another delimiter cannot."""
    first, *others = row
    if any(others):
        return starts_notes(row) or (" " in first and all(" " in cell for cell in others if cell))
    is_data = _NUMBER.fullmatch(first) or (_DELIMITED.search(first) and _NUMBER.search(first[-1]))
    return not is_data


def _is_prose(cells: Sequence[str]) -> bool:
    """Whether cells are the rest of a sentence that was split at its commas."""
    return all(" " in cell or cell.isdigit() for cell in cells if cell)


def count_padded_notes(tail: Sequence[Row], ids: Collection[int]) -> int:
    """How many of the last rows are notes or totals that are padded to the width of the table, as in a spreadsheet.

    `ids` are the positions of the columns that every row of data fills.
    """
    notes = 0
    for from_end, row in enumerate(reversed(tail[1:]), 1):
        first = row[0] or ""
        others = [cell for cell in row[1:] if cell]
        lacks_an_id = any(not row[position] for position in ids)
        is_total = lacks_an_id and TOTAL.fullmatch(first)
        is_remark = not others and (_REMARK.search(first) or (lacks_an_id and _WORDS.search(first)))
        if is_total or is_remark:
            notes = from_end
        elif not _could_follow_a_remark(row, lacks_an_id):
            break
    return notes


def _could_follow_a_remark(row: Row, lacks_an_id: bool) -> bool:
    """A short line such as '1. None.', or a line of a legend such as 'e', 'estimated'."""
    filled = [cell for cell in row if cell]
    if len(filled) == len(row) or any(map(_NUMBER.fullmatch, filled)):
        return False
    is_legend = len(filled) == 2 and (lacks_an_id or len(filled[0]) == 1) and bool(row[0] and row[1])
    return is_legend or (len(filled) == 1 and (lacks_an_id or not filled[0][0].isalpha()))


def titles_notice(rows: int, label: str) -> Notice:
    return Notice("rows_skipped", f"Skipped {counted(rows, 'row')} of text above the header of {label}.")


def notes_notice(rows: int, label: str) -> Notice:
    return Notice("rows_skipped", f"Skipped {counted(rows, 'row')} of notes or totals in {label}.")

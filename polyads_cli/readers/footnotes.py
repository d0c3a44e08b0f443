"""Tell the notes and totals under a table from its data."""

import re
from collections.abc import Collection, Sequence

from polyads_cli.errors import Notice, counted

Row = Sequence[str | None]

MOST_NOTES = 2000
"""The most rows of notes under one table. An export of the CDC lists every code of its query, in hundreds of lines."""
TOTAL = re.compile(r"(?i)(grand )?(totals?|totaal|totale|sum|summe|gesamt|insgesamt):?")

# A comment, a rule, "Label: ...", a database's "(12 rows)" or a copyright.
_MARKED = re.compile(r"^# |^[-=_*`]{3}|^[^\W\d]\w+ ?: |^\(\d+ rows?\b|^©")
_SIX_WORDS = re.compile(r"(?:\S+ ){5}\S")
_WORDS = re.compile(r"[^\W\d]{2}.* |^[^\W\d]{4,}:$")
_HEADING = re.compile(r"(?i)(?:foot)?notes?|sources?|legend")
_NUMBER = re.compile(r"[-+]?[0-9][0-9.,]*")
_DELIMITED = re.compile(r"\S[,;\t|]\S.*[,;\t|]\S")
_TIGHT_DELIMITER = re.compile(r"[^\d\s][,;\t|]\S")  # In a sentence, a space follows a comma.
_LONGEST_SYMBOL = 4  # as in 12, (e) or [10]


def starts_notes(row: Sequence[str], line: str, width: int) -> bool:
    """Whether a `line` that does not have the table's `width` reads as a remark, and not as a broken row."""
    first, *others = row
    if _is_labelled(first):
        return True
    if len(row) >= width:
        return False
    if not any(others):
        return _is_remark(first) or bool(_WORDS.search(first) or _HEADING.fullmatch(first))
    # A long name and a year, as in a row that is cut short, are no sentence.
    is_cut_row = not _MARKED.search(first) and _TIGHT_DELIMITER.search(line) and any(map(str.isdigit, others))
    return _is_remark(first) and _is_prose(others) and not is_cut_row


def continues_notes(row: Sequence[str], line: str, width: int) -> bool:
    """Whether a line can follow a remark. Rows of data cannot, even with another delimiter."""
    first, *others = row
    if len(row) >= width:
        is_sentence = " " in first and bool(_WORDS.search(row[-1])) and not _TIGHT_DELIMITER.search(line)
        return is_sentence or _is_labelled(first)
    if any(others):
        is_sentence = " " in first and all(" " in cell for cell in others if cell)
        return is_sentence or _is_footnote(row) or starts_notes(row, line, width)
    is_data = _NUMBER.fullmatch(first) or (_DELIMITED.search(first) and _NUMBER.search(first[-1]))
    return not is_data


def _is_remark(text: str) -> bool:
    return bool(_MARKED.search(text) or _SIX_WORDS.search(text))


def _is_labelled(text: str) -> bool:
    """Whether a text starts as 'Notes:' or 'Source:' does, which no id would."""
    label, colon, _ = text.partition(":")
    return bool(colon and _HEADING.fullmatch(label.strip()))


def _is_prose(cells: Sequence[str]) -> bool:
    """Whether cells are the rest of a sentence that was split at its commas."""
    return all(" " in cell or cell.isdigit() for cell in cells if cell)


def _is_footnote(row: Row) -> bool:
    """Whether a row is a number or a symbol, and then the words that explain it."""
    if len(row) < 2 or any(row[2:]):
        return False
    return 0 < len(row[0] or "") <= _LONGEST_SYMBOL and bool(_WORDS.search(row[1] or ""))


def count_padded_notes(tail: Sequence[Row], ids: Collection[int]) -> int:
    """How many of the last rows are notes or totals that are padded to the width of the table, as in a spreadsheet.

    `ids` are the positions of the columns that every row of data fills.
    """
    notes = 0
    for from_end, row in enumerate(reversed(tail[1:]), 1):
        lacks_an_id = any(not row[position] for position in ids)
        if _is_padded_note(row, lacks_an_id, is_last=from_end == 1):
            notes = from_end
        elif not _could_follow_a_remark(row, lacks_an_id):
            break
    return notes


def _is_padded_note(row: Row, lacks_an_id: bool, *, is_last: bool) -> bool:
    first = row[0] or ""
    if lacks_an_id and TOTAL.fullmatch(first):
        return True
    others = [cell for cell in row[1:] if cell]
    if others:
        return _is_labelled(first) and not any(map(_NUMBER.fullmatch, others))
    # Alone at the end, a word such as Source may be a node without attributes.
    is_heading = _HEADING.fullmatch(first.rstrip(":")) and (lacks_an_id or not is_last)
    return _is_remark(first) or bool(is_heading or (lacks_an_id and _WORDS.search(first)))


def _could_follow_a_remark(row: Row, lacks_an_id: bool) -> bool:
    """A short line such as '1. None.', a numbered footnote, or a line of a legend such as 'e', 'estimated'."""
    filled = [cell for cell in row if cell]
    if len(filled) == len(row):
        return False
    if _is_footnote(row):
        return True
    if any(map(_NUMBER.fullmatch, filled)):
        return False
    is_legend = len(filled) == 2 and (lacks_an_id or len(filled[0]) == 1) and bool(row[0] and row[1])
    return is_legend or (len(filled) == 1 and (lacks_an_id or not filled[0][0].isalpha()))


def titles_notice(rows: int, label: str) -> Notice:
    return Notice("rows_skipped", f"Skipped {counted(rows, 'row')} of text above the header of {label}.")


def notes_notice(rows: int, label: str) -> Notice:
    return Notice("rows_skipped", f"Skipped {counted(rows, 'row')} of notes or totals in {label}.")

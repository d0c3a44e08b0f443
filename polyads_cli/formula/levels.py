"""The levels of a factor: their order, their names, and which of them a `ref=` means."""

import math
import re
import unicodedata
from collections.abc import Sequence
from datetime import date, datetime, time
from typing import Any

import polars as pl

from polyads_cli.errors import UsageError
from polyads_cli.formula.compile import as_number
from polyads_cli.formula.syntax import (
    Constant,
    Membership,
    Node,
    Number,
    Text,
    Truth,
    Variable,
    spelling,
)
from polyads_cli.formula.values import number_in

_SHOWN = 20  # levels that --show-values lists


def ordered_levels(values: pl.Series, stored: pl.DataType) -> tuple[Constant, ...]:
    """Distinct values in natural order, each spelled as it appears in a term's name."""
    if values.dtype.is_float():
        # Through text, so that a level stored as the Float32 0.1 is named 0.1.
        numbers = {float(text) + 0.0 for text in _as_stored(values, stored).drop_nulls().cast(pl.String)}
        return tuple(_constant(number) for number in sorted(filter(math.isfinite, numbers)))
    distinct = set(values.drop_nulls().to_list())
    if not all(isinstance(value, str) for value in distinct):
        return tuple(map(_constant, sorted(distinct)))
    if all(number_in(text) is not None for text in distinct):
        return tuple(map(_constant, sorted(distinct, key=lambda text: (number_in(text), text))))
    return tuple(map(_constant, sorted(distinct, key=_natural)))


def levels_at(values: pl.Series, stored: pl.DataType) -> list[Constant]:
    """The level that each value is. None of them may be null."""
    if values.dtype.is_float():
        return [_constant(float(text) + 0.0) for text in _as_stored(values, stored).cast(pl.String)]
    return [_constant(value) for value in values.to_list()]


def _as_stored(values: pl.Series, stored: pl.DataType) -> pl.Series:
    return values.cast(stored) if values.dtype.is_float() and stored.is_float() else values


def _constant(value: Any) -> Constant:
    if isinstance(value, bool):
        return Truth(value, typed=str(value).lower())
    if isinstance(value, datetime) and value.time() == time():
        value = value.date()
    if isinstance(value, str | date):
        return Text(str(value), typed=str(value) or "''")
    return Number(value, typed=str(value).removesuffix(".0"))


def _natural(text: str) -> tuple[list[tuple[int, str]], str]:
    """Runs of digits by value; letters without regard to case or accents, which only break ties."""
    letters = "".join(letter for letter in unicodedata.normalize("NFD", text) if not unicodedata.combining(letter))
    runs = re.split(r"([0-9]+)", letters.casefold())
    return [(len(run.lstrip("0")), run.lstrip("0")) if place % 2 else (0, run) for place, run in enumerate(runs)], text


def find_level(subject: Node, values: pl.Series, stored: pl.DataType, reference: Constant) -> Constant:
    """The one level that equals a reference, by the rules of ==."""
    name = spelling(subject)
    frame = _as_stored(values, stored).to_frame("level")
    try:
        equal = as_number(Membership(Variable("level"), (reference,)), frame.schema)
        found: Sequence[Constant] = ordered_levels(frame.filter(equal == 1).to_series(), stored)
    except UsageError:
        found = ()
    if len(found) == 1:
        return found[0]
    levels = ordered_levels(values, stored)
    listed = ", ".join(map(spelling, levels[:_SHOWN])) + (", ..." if len(levels) > _SHOWN else "")
    if found:
        raise UsageError(f"ref={spelling(reference)} fits several levels of '{name}'. Put it in quotes.", listed)
    raise UsageError(
        f"ref={spelling(reference)} is not among the {len(levels):,} levels of '{name}'. "
        "Choose one that is in the data; --show-values lists them.",
        listed,
    )

"""Comparisons and `in`, between values of any two kinds."""

import math
import operator
from collections.abc import Sequence
from typing import Any

import polars as pl

from polyads_cli.errors import UsageError
from polyads_cli.formula.syntax import (
    Constant,
    Node,
)
from polyads_cli.formula.values import (
    WITHIN_INT64,
    Compiled,
    floating,
    microseconds,
    number_in,
    of_constant,
    of_number,
    or_nan,
    read_integer,
    read_number,
    required_moment,
    truth,
)

_SIGNS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_MIRRORED = {"==": "==", "!=": "!=", "<": ">", "<=": ">=", ">": "<", ">=": "<="}


def compare(node: Node, sign: str, left: Compiled, right: Compiled) -> Compiled:
    _refuse_mismatch(left, right)
    holds = _SIGNS[sign]
    if left.kind == right.kind == "text":
        return truth(node, holds(left.expr, right.expr))
    if "date" in (left.kind, right.kind):
        unread = [microseconds(side).is_nan() for side in (left, right) if _is_text_column(side)]
        return truth(node, holds(microseconds(left), microseconds(right)), *unread)
    if _is_text_column(right):
        return _compare_text(node, _MIRRORED[sign], right, left)
    if _is_text_column(left):
        return _compare_text(node, sign, left, right)
    left, right = _as_seen_by(right, left), _as_seen_by(left, right)
    if left.kind == right.kind == "integer":
        common = pl.Int64 if left.dtype in WITHIN_INT64 and right.dtype in WITHIN_INT64 else pl.Int128
        return truth(node, holds(left.expr.cast(common), right.expr.cast(common)))
    undefined = [side.expr.is_nan() for side in (left, right) if side.may_be_nan]
    return truth(node, holds(floating(left), floating(right)), *undefined)


def among(node: Node, subject: Compiled, constants: Sequence[Constant]) -> Compiled:
    """The same as == with each constant, joined by 'or'."""
    options = [of_constant(constant) for constant in constants]
    for option in options:
        _refuse_mismatch(subject, option)
    if subject.kind == "date":
        return truth(node, _is_in(microseconds(subject), [required_moment(item) for item in options], pl.Float64()))
    if subject.kind == "text":
        return truth(node, _text_among(subject.expr, options))
    numbers = [_as_seen_by(subject, option).constant for option in options]
    if subject.kind == "integer":
        return truth(node, _integer_among(subject.expr, subject.dtype, numbers))
    undefined = [subject.expr.is_nan()] if subject.may_be_nan else []
    return truth(node, _real_among(floating(subject), numbers), *undefined)


def place_among(subject: Compiled, levels: Sequence[Constant]) -> pl.Expr:
    """Which of a factor's levels a value is, as Float64. NaN if it is none of them, and null if it is null."""
    options = [of_constant(level) for level in levels]
    if options:
        _refuse_mismatch(subject, options[0])
    if subject.kind == "date":
        value, keys = (
            microseconds(subject),
            pl.Series([required_moment(option) for option in options], dtype=pl.Float64),
        )
    elif subject.kind == "text" or (subject.kind == "integer" and subject.dtype not in WITHIN_INT64):
        value, keys = (
            subject.expr.cast(pl.String),
            pl.Series([str(option.constant) for option in options], dtype=pl.String),
        )
    else:
        numbers = [_as_seen_by(subject, option).constant for option in options]
        if subject.kind == "integer" and all(isinstance(number, int) for number in numbers):
            value, keys = subject.expr.cast(pl.Int64), pl.Series(numbers, dtype=pl.Int64)
        else:
            value, keys = floating(subject), pl.Series([float(number or 0) for number in numbers], dtype=pl.Float64)
    places = pl.int_range(len(keys), eager=True).cast(pl.Float64)
    found = value.replace_strict(keys, places, default=math.nan, return_dtype=pl.Float64)
    return pl.when(value.is_not_null()).then(found)


def _is_text_column(value: Compiled) -> bool:
    return value.kind == "text" and value.constant is None


def _refuse_mismatch(left: Compiled, right: Compiled) -> None:
    for one, other in ((left, right), (right, left)):
        if one.kind == "date" and other.kind not in ("date", "text"):
            raise UsageError(
                f"{one.label} is a date and {other.label} is not. "
                "Compare a date with text such as '2020-03-15', or take its year(), month() or weekday()."
            )
        if one.kind == "truth" and other.kind == "text":
            raise UsageError(
                f"{one.label} is true or false and {other.label} is text. "
                "Compare text with text in quotes, and a truth value with true or false."
            )


def _as_seen_by(other: Compiled, value: Compiled) -> Compiled:
    """A constant as a number in the precision of what it is compared with, so that a Float32 0.1 equals 0.1."""
    if value.constant is None:
        return value
    number = number_in(value.constant) if isinstance(value.constant, str) else value.constant
    if number is None:
        raise UsageError(f"{other.label} is a number, so it cannot be compared with the text {value.label}.")
    if other.dtype.is_float() and other.dtype != pl.Float64:
        number = pl.Series([float(number)]).cast(other.dtype).item()
    return of_number(value.node, number)


def _compare_text(node: Node, sign: str, text: Compiled, number: Compiled) -> Compiled:
    """Text that is no number equals no number, and has no order among them."""
    holds = _SIGNS[sign]
    reading = or_nan(read_number(text.expr), text.expr)
    result = holds(reading, floating(number))
    if number.kind == "integer":
        result = pl.coalesce(holds(read_integer(text.expr), number.expr.cast(pl.Int128)), result)
    undefined = [number.expr.is_nan()] if number.may_be_nan else []
    if sign not in ("==", "!="):
        undefined.append(reading.is_nan())
    return truth(node, result, *undefined)


def _is_in(expr: pl.Expr, options: Sequence[Any], dtype: pl.DataType) -> pl.Expr:
    if len(options) == 1:
        return expr == pl.lit(options[0], dtype)
    return expr.is_in(list(options)) if options else expr != expr


def _real_among(expr: pl.Expr, numbers: Sequence[Any]) -> pl.Expr:
    return _is_in(expr, [float(number) for number in numbers], pl.Float64())


def _integer_among(expr: pl.Expr, dtype: pl.DataType, numbers: Sequence[Any]) -> pl.Expr:
    whole = [number for number in numbers if isinstance(number, int)]
    if dtype == pl.UInt64:
        return _is_in(expr.cast(pl.String), [str(number) for number in whole], pl.String())
    narrow = [number for number in whole if -(2**63) <= number < 2**63]
    found = _is_in(expr.cast(pl.Int64, strict=False), narrow, pl.Int64())
    if dtype in WITHIN_INT64:
        return found
    wide = (expr == pl.lit(str(number)).cast(pl.Int128) for number in sorted({*whole} - {*narrow}))
    return pl.any_horizontal(pl.coalesce(found, expr != expr), *wide)


def _text_among(expr: pl.Expr, options: Sequence[Compiled]) -> pl.Expr:
    found = _is_in(expr, [option.constant for option in options if option.kind == "text"], pl.String())
    numbers = [option.constant for option in options if option.kind != "text"]
    if not numbers:
        return found
    exact = _integer_among(read_integer(expr), pl.Int128(), numbers)
    return found | pl.coalesce(exact, _real_among(or_nan(read_number(expr), expr), numbers))

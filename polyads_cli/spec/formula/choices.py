"""Functions that choose one of their arguments: ifelse, coalesce, min, max and clip."""

import math
from collections.abc import Sequence

import polars as pl

from polyads_cli.errors import UsageError
from polyads_cli.spec.formula.syntax import Node
from polyads_cli.spec.formula.values import Kind, Value, floating, microseconds, real

_NARROW = (pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.UInt8, pl.UInt16, pl.UInt32)


def if_else(node: Node, condition: Value, yes: Value, no: Value) -> Value:
    """Null where the condition is. Where that is undefined, numbers are too, and text and dates are null."""
    kind, dtype, (first, second) = _alike("ifelse", [yes, no])
    test = floating(condition)
    chosen = pl.when(test == 1).then(first).when(test == 0).then(second)
    if not condition.may_be_nan or kind in ("text", "date"):
        return Value(node, chosen, kind, dtype)
    chosen_or_nan = pl.when(test.is_nan()).then(math.nan).otherwise(chosen.cast(pl.Float64))
    return Value(node, chosen_or_nan, "truth", pl.Float64()) if kind == "truth" else real(node, chosen_or_nan)


def first_present(node: Node, operands: Sequence[Value]) -> Value:
    kind, dtype, exprs = _alike("coalesce", operands)
    return Value(node, pl.coalesce(exprs), kind, dtype)


def extreme(node: Node, function: str, operands: Sequence[Value]) -> Value:
    """Null or undefined where any argument is, which polars would pass over."""
    kind, dtype, exprs = _alike(function, operands)
    best = pl.min_horizontal(exprs) if function == "min" else pl.max_horizontal(exprs)
    if dtype.is_float():
        best = pl.when(pl.any_horizontal(expr.is_nan() for expr in exprs)).then(math.nan).otherwise(best)
    return Value(node, pl.when(pl.all_horizontal(expr.is_not_null() for expr in exprs)).then(best), kind, dtype)


def clipped(node: Node, value: Value, low: Value, high: Value) -> Value:
    if isinstance(low.constant, int | float) and isinstance(high.constant, int | float):  # noqa: SIM102
        if low.constant > high.constant:
            raise UsageError("clip() takes the value, then the lower bound, then the upper one.")
    return extreme(node, "min", [extreme(node, "max", [value, low]), high])


def _alike(function: str, values: Sequence[Value]) -> tuple[Kind, pl.DataType, list[pl.Expr]]:
    """The values in one type."""
    kinds = {value.kind for value in values}
    if kinds == {"text"}:
        return "text", pl.String(), [value.expr for value in values]
    if "date" in kinds:
        if other := next((value for value in values if value.kind not in ("date", "text")), None):
            raise UsageError(f"{function}() has a date and {other.label}. Write a date as '2020-03-15'.")
        moments = [microseconds(value).fill_nan(None).cast(pl.Int64).cast(pl.Datetime("us")) for value in values]
        return "date", pl.Datetime("us"), moments
    if text := next((value for value in values if value.kind == "text"), None):
        raise UsageError(
            f"{function}() mixes numbers with the text {text.label}. Put each constant in quotes, or read a column "
            "as numbers by adding 0 to it."
        )
    if kinds == {"truth"} and not any(value.may_be_nan for value in values):
        return "truth", pl.Boolean(), [value.expr for value in values]
    if kinds == {"integer"}:
        whole = pl.Int64() if all(value.dtype in _NARROW for value in values) else pl.Int128()
        return "integer", whole, [value.expr.cast(whole) for value in values]
    return "truth" if kinds == {"truth"} else "real", pl.Float64(), [floating(value) for value in values]

"""Expressions to polars. Types are checked here, so that evaluation never fails."""

import dataclasses
import math
import operator
from collections.abc import Callable, Mapping, Sequence

import polars as pl

from polyads_cli.errors import UsageError, suggest
from polyads_cli.spec.formula.choices import clipped, extreme, first_present, if_else
from polyads_cli.spec.formula.comparisons import among, compare
from polyads_cli.spec.formula.syntax import (
    COMPARISONS,
    Arithmetic,
    Constant,
    Dummy,
    Membership,
    Node,
    Number,
    Operation,
    Variable,
    spelling,
    variables,
)
from polyads_cli.spec.formula.values import (
    Value,
    divisor,
    floating,
    of_column,
    of_constant,
    or_nan,
    read_date,
    real,
    required_moment,
    truth,
)

Schema = Mapping[str, pl.DataType]

EARTH_RADIUS_KM = 6371.0088
_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "%": operator.mod}


def to_polars(node: Node, schema: Schema) -> pl.Expr:
    """An expression in its own type, over columns named as its variables. An undefined truth value is null."""
    value = compiled(node, schema)
    return _boolean(value) if value.kind == "truth" else value.expr


def as_number(node: Node, schema: Schema) -> pl.Expr:
    """An expression as Float64: null where an input it needs is null, NaN where it is undefined."""
    value = compiled(node, schema)
    if value.kind == "text":
        raise UsageError(
            f"{value.label} is text where a number is needed. "
            f"Write C({spelling(node)}) for a dummy per level, or I({spelling(node)} + 0) to read it as a number."
        )
    return floating(value)


def as_condition(node: Node, schema: Schema) -> pl.Expr:
    """A truth value as Boolean. It is null also where it is undefined, which `as_number` shows as NaN."""
    value = compiled(node, schema)
    if value.kind != "truth":
        raise UsageError(f"{value.label} is not true or false. Compare it with something, as in {spelling(node)} == 1.")
    return _boolean(value)


def compiled(node: Node, schema: Schema) -> Value:
    match node:
        case Variable(name):
            if name not in schema:
                raise UsageError(f"There is no column '{name}'.{suggest(name, schema)}")
            return of_column(node, name, schema[name])
        case Arithmetic():
            return _arithmetic(node, [compiled(operand, schema) for operand in node.operands])
        case Operation():
            return _operation(node, [compiled(operand, schema) for operand in node.operands])
        case Membership():
            return among(node, compiled(node.subject, schema), node.options)
        case Dummy():
            subject = compiled(node.subject, schema)
            known, hit = (floating(among(node, subject, levels)) for levels in (node.levels, [node.level]))
            return real(node, pl.when(known == 0).then(math.nan).otherwise(hit))
    if isinstance(node, Constant):
        return of_constant(node)
    raise UsageError(f"'{spelling(node)}' stands for several columns, so it cannot be used as one value.")


def _boolean(value: Value) -> pl.Expr:
    return value.expr.fill_nan(None) != 0 if value.may_be_nan else value.expr


def _arithmetic(node: Arithmetic, operands: Sequence[Value]) -> Value:
    left = operands[0]
    for sign, right in zip(node.operators, operands[1:], strict=True):
        if sign == "%" and left.kind == "integer" and isinstance(right.constant, int) and right.constant > 0:
            # The last digits of a long id are lost in Float64.
            expr = (left.expr.cast(pl.Int128) % right.expr.cast(pl.Int128)).cast(pl.Float64)
        elif sign in "/%" and not variables(right.node):
            expr = _ARITHMETIC[sign](floating(left), divisor(floating(right)))
        else:
            expr = _ARITHMETIC[sign](floating(left), floating(right))
        left = real(node, expr)
    return left


def _operation(node: Operation, operands: Sequence[Value]) -> Value:
    name, first = node.operator, operands[0]
    if name == "I":
        return dataclasses.replace(first, node=node)
    if name in COMPARISONS:
        return compare(node, name, first, operands[1])
    if name in ("and", "or", "not"):
        return _logic(node, [_as_truth(operand) for operand in operands])
    if name in ("year", "quarter", "month", "weekday"):
        return _date_part(node, first)
    if name == "is_null":
        return truth(node, first.expr.is_null())
    if name == "ifelse":
        return if_else(node, _as_truth(first, "be the condition of ifelse()"), *operands[1:])
    if name == "coalesce":
        return first_present(node, operands)
    if name in ("min", "max"):
        return extreme(node, name, operands)
    if name == "clip":
        return clipped(node, *operands)
    numbers = [floating(operand) for operand in operands]
    if name == "round":
        return real(node, _rounded(numbers[0], int(operands[1].constant or 0) if operands[1:] else 0))
    if name == "haversine":
        return real(node, _haversine(*numbers))
    if name == "^":
        return real(node, numbers[0].pow(numbers[1]))
    if name in ("abs", "negate"):
        precision = first.dtype if first.kind == "real" else pl.Float64()
        return Value(node, numbers[0].abs() if name == "abs" else -numbers[0], "real", precision)
    return real(node, getattr(numbers[0], name)())


def _rounded(number: pl.Expr, decimals: int) -> pl.Expr:
    """Halves go away from zero. The power of ten is a whole number, so that 0.3 comes out as 0.3 is typed."""
    power = divisor(pl.lit(10.0 ** abs(decimals)))
    scaled = number * power if decimals >= 0 else number / power
    whole = (scaled.abs() + 0.5).floor() * scaled.sign()
    return whole / power if decimals >= 0 else whole * power


def _as_truth(value: Value, use: str = "go with and, or, not") -> Value:
    """A truth value, or a column of numbers in which all but 0 is true."""
    if value.kind == "truth":
        return value
    if value.kind in ("text", "date") or value.constant is not None:
        raise UsageError(
            f"{value.label} is not true or false, so it cannot {use}. "
            "Write each comparison in full, or use a list, as in x in [1, 2]."
        )
    return compare(value.node, "!=", value, of_constant(Number(0)))


def _logic(node: Operation, operands: Sequence[Value]) -> Value:
    """One false settles an 'and' and one true settles an 'or', even if the other parts are null or NaN."""
    if not any(operand.may_be_nan for operand in operands):
        exprs = [operand.expr for operand in operands]
        if node.operator == "not":
            return truth(node, ~exprs[0])
        return truth(node, _paired(operator.and_ if node.operator == "and" else operator.or_, exprs))
    numbers = [floating(operand) for operand in operands]
    if node.operator == "not":
        return Value(node, 1.0 - numbers[0], "truth", pl.Float64())
    decisive = float(node.operator == "or")
    settled = _paired(operator.or_, [number == decisive for number in numbers])
    expr = pl.when(settled).then(decisive).otherwise(_paired(operator.mul, numbers))
    return Value(node, expr, "truth", pl.Float64())


def _paired(join: Callable[[pl.Expr, pl.Expr], pl.Expr], exprs: Sequence[pl.Expr]) -> pl.Expr:
    """Joined as a balanced tree, which stays shallow."""
    half = len(exprs) // 2
    return join(_paired(join, exprs[:half]), _paired(join, exprs[half:])) if half else exprs[0]


def _date_part(node: Operation, date: Value) -> Value:
    if date.kind == "date":
        return Value(node, getattr(date.expr.dt, node.operator)().cast(pl.Int64), "integer", pl.Int64())
    if date.kind != "text":
        raise UsageError(f"{node.operator}() takes a date, or text such as '2020-03-15', and {date.label} is neither.")
    if date.constant is not None:
        required_moment(date)
    return real(node, or_nan(getattr(read_date(date.expr).dt, node.operator)(), date.expr))


def _haversine(lat1: pl.Expr, lon1: pl.Expr, lat2: pl.Expr, lon2: pl.Expr) -> pl.Expr:
    """Great-circle kilometres. A latitude past a pole, as when the coordinates are swapped, gives NaN."""

    def squared_half_sine(degrees: pl.Expr) -> pl.Expr:
        return (degrees.abs() * (math.pi / 360)).sin().pow(2)

    def cosine(latitude: pl.Expr) -> pl.Expr:
        return pl.when(latitude.abs() > 90).then(math.nan).otherwise(latitude.radians().cos())

    squared_half_chord = squared_half_sine(lat2 - lat1) + cosine(lat1) * cosine(lat2) * squared_half_sine(lon2 - lon1)
    return squared_half_chord.sqrt().clip(0.0, 1.0).arcsin() * (2 * EARTH_RADIUS_KM)

"""Expressions to polars. Types are checked here, so that evaluation never fails."""

import dataclasses
import math
import operator
from collections.abc import Callable, Mapping, Sequence

import polars as pl

from polyads_cli.errors import UsageError, suggest
from polyads_cli.formula.comparisons import among, compare, place_among
from polyads_cli.formula.syntax import (
    COMPARISONS,
    DATE_PARTS,
    PANEL_FUNCTIONS,
    PERIOD_STARTS,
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
from polyads_cli.formula.values import (
    WITHIN_INT64,
    Compiled,
    Kind,
    divisor,
    floating,
    microseconds,
    of_column,
    of_constant,
    or_nan,
    read_date,
    read_integer,
    real,
    required_moment,
    truth,
)

Schema = Mapping[str, pl.DataType]

EARTH_RADIUS_KM = 6371.0088
_ID_SEPARATOR = "|"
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


def as_truth_value(node: Node, schema: Schema, use: str) -> pl.Expr:
    """1 or 0 as Float64, with nulls and NaN. A column of numbers is true where it is not 0."""
    return floating(_as_truth(compiled(node, schema), use))


def compiled(node: Node, schema: Schema) -> Compiled:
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
            place = place_among(compiled(node.subject, schema), node.levels)
            return real(node, (place == node.place).cast(pl.Float64) + 0.0 * place)  # The product keeps a NaN.
    if isinstance(node, Constant):
        return of_constant(node)
    raise UsageError(f"'{spelling(node)}' stands for several columns, so it cannot be used as one value.")


def _boolean(value: Compiled) -> pl.Expr:
    return value.expr.fill_nan(None) != 0 if value.may_be_nan else value.expr


def _arithmetic(node: Arithmetic, operands: Sequence[Compiled]) -> Compiled:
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


def _operation(node: Operation, operands: Sequence[Compiled]) -> Compiled:
    name = node.operator
    first = operands[0]
    if name == "I":
        return dataclasses.replace(first, node=node)
    if name in COMPARISONS:
        return compare(node, name, first, operands[1])
    if name in ("and", "or", "not"):
        return _logic(node, [_as_truth(operand) for operand in operands])
    if name in DATE_PARTS:
        return _date_part(node, first)
    if name in PERIOD_STARTS:
        return _period_start(node, first)
    if name in PANEL_FUNCTIONS:
        raise UsageError(f"{spelling(node)} looks at other cells, so it cannot make a dim or the count.")
    if name == "group":
        return _joined_ids(node, [_id_text(operand) for operand in operands])
    if name == "pair":
        return _pair(node, *operands)
    if name == "is_null":
        return truth(node, first.expr.is_null())
    if name == "ifelse":
        return _if_else(node, _as_truth(first, "be the condition of ifelse()"), *operands[1:])
    if name == "coalesce":
        return _coalesce(node, operands)
    if name in ("min", "max"):
        return _extreme(node, name, operands)
    if name == "clip":
        return _clip(node, *operands)
    numbers = [floating(operand) for operand in operands]
    if name == "round":
        return real(node, _rounded(numbers[0], int(operands[1].constant or 0) if operands[1:] else 0))
    if name == "haversine":
        return real(node, _haversine(*numbers))
    if name == "^":
        return real(node, numbers[0].pow(numbers[1]))
    if name in ("abs", "negate"):
        precision = first.dtype if first.kind == "real" else pl.Float64()
        return Compiled(node, numbers[0].abs() if name == "abs" else -numbers[0], "real", precision)
    return real(node, getattr(numbers[0], name)())


def _rounded(number: pl.Expr, decimals: int) -> pl.Expr:
    """Halves go away from zero. The power of ten is a whole number, so that 0.3 comes out as 0.3 is typed."""
    power = divisor(pl.lit(10.0 ** abs(decimals)))
    scaled = number * power if decimals >= 0 else number / power
    whole = (scaled.abs() + 0.5).floor() * scaled.sign()
    return whole / power if decimals >= 0 else whole * power


def _as_truth(value: Compiled, use: str = "go with and, or, not") -> Compiled:
    """A truth value, or a column of numbers in which all but 0 is true."""
    if value.kind == "truth":
        return value
    if value.kind in ("text", "date") or value.constant is not None:
        raise UsageError(
            f"{value.label} is not true or false, so it cannot {use}. "
            "Write each comparison in full, or use a list, as in x in [1, 2]."
        )
    return compare(value.node, "!=", value, of_constant(Number(0)))


def _logic(node: Operation, operands: Sequence[Compiled]) -> Compiled:
    """One false settles an 'and' and one true settles an 'or', even if the other parts are null or NaN."""
    if not any(operand.may_be_nan for operand in operands):
        exprs = [operand.expr for operand in operands]
        if node.operator == "not":
            return truth(node, ~exprs[0])
        return truth(node, _paired(operator.and_ if node.operator == "and" else operator.or_, exprs))
    numbers = [floating(operand) for operand in operands]
    if node.operator == "not":
        return Compiled(node, 1.0 - numbers[0], "truth", pl.Float64())
    decisive = float(node.operator == "or")
    settled = _paired(operator.or_, [number == decisive for number in numbers])
    expr = pl.when(settled).then(decisive).otherwise(_paired(operator.mul, numbers))
    return Compiled(node, expr, "truth", pl.Float64())


def _paired(join: Callable[[pl.Expr, pl.Expr], pl.Expr], exprs: Sequence[pl.Expr]) -> pl.Expr:
    """Joined as a balanced tree, which stays shallow."""
    half = len(exprs) // 2
    return join(_paired(join, exprs[:half]), _paired(join, exprs[half:])) if half else exprs[0]


def _date_part(node: Operation, date: Compiled) -> Compiled:
    part = getattr(_as_date(node, date).dt, node.operator)()
    if date.kind == "date":
        return Compiled(node, part.cast(pl.Int64), "integer", pl.Int64())
    return real(node, or_nan(part, date.expr))


def _period_start(node: Operation, date: Compiled) -> Compiled:
    """A week starts on Monday. A date cannot be NaN, so text that spells none gives a null."""
    start = _as_date(node, date).dt.date().dt.truncate(PERIOD_STARTS[node.operator])
    return Compiled(node, start, "date", pl.Date())


def _as_date(node: Operation, date: Compiled) -> pl.Expr:
    if date.kind == "date":
        return date.expr
    if date.kind != "text":
        finding = f"{node.operator}() takes a date, or text such as '2020-03-15', and {date.label} is neither."
        raise UsageError(f"{finding} If it holds numbers such as 20200315, name its column in --as-text.")
    if date.constant is not None:
        required_moment(date)
    return read_date(date.expr)


def _id_text(value: Compiled) -> pl.Expr:
    """A value as part of an id. A backslash goes before any separator in it, so that no two ids merge."""
    if value.kind == "text":
        return value.expr.str.replace_many(["\\", _ID_SEPARATOR], ["\\\\", "\\" + _ID_SEPARATOR])
    if not value.dtype.is_float():
        return value.expr.cast(pl.String)
    number = value.expr.cast(value.dtype).fill_nan(None)
    return pl.when(number == 0).then(pl.lit("0")).otherwise(number.cast(pl.String).str.strip_suffix(".0"))


def _joined_ids(node: Node, parts: Sequence[pl.Expr]) -> Compiled:
    """Null where any part is."""
    return Compiled(node, pl.concat_str(parts, separator=_ID_SEPARATOR), "text", pl.String())


def _pair(node: Node, one: Compiled, other: Compiled) -> Compiled:
    first, second = ids_alike(one, other)
    in_order = first <= second
    lower = pl.when(in_order).then(first).otherwise(second)
    higher = pl.when(in_order).then(second).otherwise(first)
    return _joined_ids(node, [lower, higher])


def ids_alike(one: Compiled, other: Compiled) -> tuple[pl.Expr, pl.Expr]:
    """Two columns of ids as text that is the same where they are equal, as '01001' and 1001 are."""
    if (one.kind == "text") == (other.kind == "text"):
        return _id_text(one), _id_text(other)

    def as_number_if_any(value: Compiled) -> pl.Expr:
        if value.kind != "text":
            return _id_text(value)
        return pl.coalesce(read_integer(value.expr).cast(pl.String), _id_text(value))

    return as_number_if_any(one), as_number_if_any(other)


def _haversine(lat1: pl.Expr, lon1: pl.Expr, lat2: pl.Expr, lon2: pl.Expr) -> pl.Expr:
    """Great-circle kilometres. A latitude past a pole, as when the coordinates are swapped, gives NaN."""

    def squared_half_sine(degrees: pl.Expr) -> pl.Expr:
        return (degrees.abs() * (math.pi / 360)).sin().pow(2)

    def cosine(latitude: pl.Expr) -> pl.Expr:
        return pl.when(latitude.abs() > 90).then(math.nan).otherwise(latitude.radians().cos())

    squared_half_chord = squared_half_sine(lat2 - lat1) + cosine(lat1) * cosine(lat2) * squared_half_sine(lon2 - lon1)
    return squared_half_chord.sqrt().clip(0.0, 1.0).arcsin() * (2 * EARTH_RADIUS_KM)


def _if_else(node: Node, condition: Compiled, yes: Compiled, no: Compiled) -> Compiled:
    """Null where the condition is. Where that is undefined, numbers are too, and text and dates are null."""
    kind, dtype, (first, second) = _alike("ifelse", [yes, no])
    test = floating(condition)
    chosen = pl.when(test == 1).then(first).when(test == 0).then(second)
    if not condition.may_be_nan or kind in ("text", "date"):
        return Compiled(node, chosen, kind, dtype)
    chosen_or_nan = pl.when(test.is_nan()).then(math.nan).otherwise(chosen.cast(pl.Float64))
    return Compiled(node, chosen_or_nan, "truth", pl.Float64()) if kind == "truth" else real(node, chosen_or_nan)


def _coalesce(node: Node, operands: Sequence[Compiled]) -> Compiled:
    kind, dtype, exprs = _alike("coalesce", operands)
    return Compiled(node, pl.coalesce(exprs), kind, dtype)


def _extreme(node: Node, function: str, operands: Sequence[Compiled]) -> Compiled:
    """Null or undefined where any argument is, which polars would pass over."""
    kind, dtype, exprs = _alike(function, operands)
    best = pl.min_horizontal(exprs) if function == "min" else pl.max_horizontal(exprs)
    if dtype.is_float():
        best = pl.when(pl.any_horizontal(expr.is_nan() for expr in exprs)).then(math.nan).otherwise(best)
    return Compiled(node, pl.when(pl.all_horizontal(expr.is_not_null() for expr in exprs)).then(best), kind, dtype)


def _clip(node: Node, value: Compiled, low: Compiled, high: Compiled) -> Compiled:
    if isinstance(low.constant, int | float) and isinstance(high.constant, int | float):  # noqa: SIM102
        if low.constant > high.constant:
            raise UsageError("clip() takes the value, then the lower bound, then the upper one.")
    return _extreme(node, "min", [_extreme(node, "max", [value, low]), high])


def _alike(function: str, values: Sequence[Compiled]) -> tuple[Kind, pl.DataType, list[pl.Expr]]:
    """The values in one type."""
    kinds = {value.kind for value in values}
    if kinds == {"text"}:
        return "text", pl.String(), [value.expr for value in values]
    if "date" in kinds:
        other = next((value for value in values if value.kind not in ("date", "text")), None)
        if other:
            raise UsageError(f"{function}() has a date and {other.label}. Write a date as '2020-03-15'.")
        moments = [microseconds(value).fill_nan(None).cast(pl.Int64).cast(pl.Datetime("us")) for value in values]
        return "date", pl.Datetime("us"), moments
    text = next((value for value in values if value.kind == "text"), None)
    if text:
        raise UsageError(
            f"{function}() mixes numbers with the text {text.label}. Put each constant in quotes, or read a column "
            "as numbers by adding 0 to it."
        )
    if kinds == {"truth"} and not any(value.may_be_nan for value in values):
        return "truth", pl.Boolean(), [value.expr for value in values]
    if kinds == {"integer"}:
        whole = pl.Int64() if all(value.dtype in WITHIN_INT64 for value in values) else pl.Int128()
        return "integer", whole, [value.expr.cast(whole) for value in values]
    return "truth" if kinds == {"truth"} else "real", pl.Float64(), [floating(value) for value in values]

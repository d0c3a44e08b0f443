"""Where a column of calendar numbers meets a date, it becomes one. Anywhere else it stays the number in the file."""

import dataclasses
from collections import Counter
from collections.abc import Mapping
from typing import Literal

import polars as pl

from polyads_cli.errors import UsageError
from polyads_cli.formula.syntax import (
    COMPARISONS,
    DATE_PARTS,
    PERIOD_STARTS,
    Arithmetic,
    Categorical,
    Constant,
    Membership,
    Node,
    Number,
    Operation,
    Text,
    Variable,
    bare,
    children,
    is_call,
    is_test,
    spelling,
    variables,
    with_children,
)
from polyads_cli.formula.values import Calendar, Dated, microseconds, moment_in, of_column, read_date

Scale = Calendar | Literal["dates"] | None
"""What a point in time is counted in. None is anything else, such as the time between two points."""

_KEEPING_SCALE = ("I", "coalesce", "ifelse", "min", "max", "clip")
_DAYS_FROM_1960 = 3653
_SAMPLE = 1000  # distinct texts, among which a column of dates will show one


def _is_date_text(node: Node) -> bool:
    text = bare(node)
    return isinstance(text, Text) and moment_in(text.value) is not None


def _signs(node: Node) -> list[int]:
    """The sign of each operand of a sum. Empty for any other expression."""
    if not isinstance(node, Arithmetic) or not set(node.operators) <= {"+", "-"}:
        return []
    return [1, *(1 if sign == "+" else -1 for sign in node.operators)]


def _within(node: Node) -> list[Node]:
    return [node, *(inner for child in children(node) for inner in _within(child))]


class DateScales:
    """Rewrites expressions over some columns, of which those in `calendars` count periods."""

    def __init__(self, values: Mapping[str, pl.Series], calendars: Mapping[str, Calendar]) -> None:
        self._values = values
        self._calendars = calendars

    def aligned(self, node: Node) -> Node:
        """A whole term or condition, in which all points in time that meet are on one scale."""
        inside = _within(node)
        if self._calendars.keys() & set(variables(node)):
            # Whoever moves days from 1960 to 1970 by hand means the numbers.
            if any(isinstance(inner, Number) and abs(inner.value) == _DAYS_FROM_1960 for inner in inside):
                return node
            node = self._rewritten(node)
        for inner in _within(node):
            self._refuse_number_minus_date(inner, node)
        return node

    def _rewritten(self, node: Node) -> Node:
        node = with_children(node, [self._rewritten(child) for child in children(node)])
        operands = children(node)
        if isinstance(node, Categorical):
            references = tuple(self._level(node.subject, reference) for reference in node.references)
            return dataclasses.replace(node, references=references)
        if isinstance(node, Membership):
            wants_dates = any(map(_is_date_text, node.options))
        elif is_call(node, *COMPARISONS, *_KEEPING_SCALE):
            wants_dates = len({self._scale(operand) for operand in operands} - {None}) > 1
        else:
            wants_dates = is_call(node, *DATE_PARTS, *PERIOD_STARTS)
        if wants_dates:
            return with_children(node, [self._as_date(operand) for operand in operands])
        unpaired = self._unpaired(node)
        if len(unpaired) > 1:
            return with_children(
                node, [self._as_date(one) if self._scale(one) in unpaired else one for one in operands]
            )
        return node

    def _unpaired(self, node: Node) -> dict[Scale, int]:
        """How many points of each scale a sum holds, once those that it adds and subtracts have cancelled."""
        net: Counter[Scale] = Counter()
        for sign, operand in zip(_signs(node), children(node), strict=False):
            net[self._scale(operand)] += sign
        return {scale: points for scale, points in net.items() if scale and points}

    def _scale(self, node: Node) -> Scale:
        if isinstance(node, Dated) or _is_date_text(node) or is_call(node, *PERIOD_STARTS):
            return "dates"
        if isinstance(node, Variable):
            return self._calendars.get(node.name) or ("dates" if self._holds_dates(node.name) else None)
        if isinstance(node, Operation) and node.operator in _KEEPING_SCALE:
            return next(filter(None, map(self._scale, node.operands)), None)
        unpaired = self._unpaired(node)
        return next(iter(unpaired)) if list(unpaired.values()) == [1] else None

    def _holds_dates(self, name: str) -> bool:
        values = self._values[name]
        if values.dtype not in (pl.String, pl.Categorical, pl.Enum):
            return values.dtype.is_temporal()
        sample = values.drop_nulls().unique(maintain_order=True).head(_SAMPLE).cast(pl.String)
        return bool(sample.to_frame("text").select(read_date(pl.col("text")).is_not_null().any()).item())

    def _as_date(self, node: Node) -> Node:
        calendar = self._scale(node)
        column = bare(node)
        if not isinstance(calendar, Calendar):
            return node
        if not isinstance(column, Variable):
            raise UsageError(
                f"'{spelling(node)}' is computed from the numbers that the file stores for its dates, so it cannot "
                "meet a date. Let the column meet the date first, as in t - '2020-03-15' >= 7, which counts in days."
            )
        return Dated(column.name, calendar, typed=column.typed)

    def _level(self, subject: Node, reference: Constant) -> Constant:
        """The number of the period that starts on the date of a `ref=`. Any other reference is left as it is."""
        column = bare(subject)
        if not (isinstance(column, Variable) and column.name in self._calendars and isinstance(reference, Text)):
            return reference
        numbers = self._values[column.name].unique().to_frame("n")
        starts = microseconds(of_column(Dated("n", self._calendars[column.name]), "n", numbers.dtypes[0]))
        found = numbers.filter(starts == pl.lit(moment_in(reference.value), pl.Float64)).to_series()
        return Number(found[0], typed=reference.typed) if len(found) == 1 else reference

    def _refuse_number_minus_date(self, node: Node, whole: Node) -> None:
        """The difference would count from 1970, which a column of plain numbers seldom does."""
        signed = list(zip(_signs(node), children(node), strict=False))
        texts = sum(sign for sign, operand in signed if _is_date_text(operand))
        opposed = [operand for sign, operand in signed if sign * texts < 0 and variables(operand)]
        # A date less some days is a date, which another part of the expression may use.
        if opposed and not self._has_dates(node if texts < 0 else whole, directly=texts < 0):
            raise UsageError(
                f"In '{spelling(node)}', '{spelling(opposed[0])}' is a plain number, so there is no time between it "
                "and a date. Write the number that stands for that date, or store the column as dates."
            )

    def _has_dates(self, node: Node, *, directly: bool) -> bool:
        """Whether a column of dates enters an expression; `directly`, other than by a test or a part of it."""
        if isinstance(node, Variable):
            return self._scale(node) == "dates"
        if directly and (is_test(node) or is_call(node, *DATE_PARTS)):
            return False
        return any(self._has_dates(child, directly=directly) for child in children(node))

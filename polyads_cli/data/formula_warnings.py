"""Slips in a formula or a condition that still give a number."""

import re
from collections.abc import Iterable, Iterator, Mapping

import polars as pl

from polyads_cli.errors import Notice
from polyads_cli.spec.formula.syntax import Membership, Node, Number, Operation, Text, Variable, children, spelling

_LATITUDE = re.compile(r"(?i)(?<![a-z])lat(itude)?(?![a-z])")
_LONGITUDE = re.compile(r"(?i)(?<![a-z])(lon|long|lng|longitude)(?![a-z])")


def formula_warnings(nodes: Iterable[Node], values: Mapping[str, pl.Series]) -> Iterator[Notice]:
    """`values` has all the values of some columns."""
    for node in nodes:
        if isinstance(node, Operation) and node.operator == "haversine":
            yield from _swapped_coordinates(node)
        elif isinstance(node, Operation) and node.operator in ("==", "!="):
            yield from _never_equal(node.operands[0], node.operands[1:], values)
            yield from _never_equal(node.operands[1], node.operands[:1], values)
        elif isinstance(node, Membership):
            yield from _never_equal(node.subject, node.options, values)
        yield from formula_warnings(children(node), values)


def _swapped_coordinates(node: Operation) -> Iterator[Notice]:
    names = [spelling(operand).rpartition(".")[2] for operand in node.operands]
    if any(wrong.search(name) for wrong, name in zip((_LONGITUDE, _LATITUDE) * 2, names, strict=True)):
        message = f"The order is haversine(lat1, lon1, lat2, lon2), and the names in {spelling(node)} suggest another."
        yield Notice("swapped_coordinates", message)


def _never_equal(subject: Node, constants: Iterable[Node], values: Mapping[str, pl.Series]) -> Iterator[Notice]:
    column = values.get(subject.name) if isinstance(subject, Variable) else None
    is_weekday = isinstance(subject, Operation) and subject.operator == "weekday"
    for constant in constants:
        if is_weekday and isinstance(constant, Number) and constant.value not in range(1, 8):
            advice = "Monday is 1 and Sunday is 7"
        elif _is_missing_from(column, constant):
            advice = "Check its spelling and letter case"
        else:
            continue
        yield Notice("never_equal", f"{spelling(subject)} is never {spelling(constant)}. {advice}.")


def _is_missing_from(column: pl.Series | None, constant: Node) -> bool:
    if column is None or column.dtype != pl.String or not isinstance(constant, Text):
        return False
    return not (column == constant.value).any()

"""Mistakes in a formula, an offset or a condition that still give a number."""

import re
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import polars as pl

from polyads_cli.data.covariates.columns import CellBatch
from polyads_cli.data.covariates.factors import level_of
from polyads_cli.data.dataset import Dataset
from polyads_cli.errors import Notice
from polyads_cli.formula.compile import as_number
from polyads_cli.formula.syntax import (
    Membership,
    Node,
    Number,
    Operation,
    Text,
    Variable,
    children,
    spelling,
    variables,
)

_LATITUDE = re.compile(r"(?i)(?<![a-z])lat(itude)?(?![a-z])")
_LONGITUDE = re.compile(r"(?i)(?<![a-z])(lon|long|lng|longitude)(?![a-z])")
_SAMPLE_CELLS = 100_000
_WIDEST_LOG = 40  # No exposure is e^40 times another.
_LARGEST_LOG = 100  # Nor is any as large as e^100.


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
        yield Notice("never_equal", f"{spelling(subject)} is never {spelling(constant)}.", f"{advice}.")


def _is_missing_from(column: pl.Series | None, constant: Node) -> bool:
    if column is None or column.dtype != pl.String or not isinstance(constant, Text):
        return False
    return not (column == constant.value).any()


def offset_warnings(offsets: tuple[Node, ...], dataset: Dataset) -> Iterator[Notice]:
    batch = CellBatch(np.ascontiguousarray(dataset.edges[:: len(dataset.edges) // _SAMPLE_CELLS + 1]), dataset.columns)
    schema = {name: column.values.dtype for name, column in dataset.columns.items()}
    for node in offsets:
        typed = node.typed or spelling(node)
        values = batch.evaluate(as_number(node, schema), variables(node))[0].to_numpy()
        if not _has_log(node) and _is_no_log(values[np.isfinite(values)]):
            yield Notice(
                "unlogged_offset",
                f"offset({typed}) multiplies the mean by exp({typed}), and its values do not look like logs.",
                f"If it is an exposure, write offset(log({typed})).",
            )
        effect = dataset.effects.absorbing(level_of(variables(node), dataset.columns))
        if effect:
            yield Notice(
                "absorbed_offset",
                f"The fixed effect {effect} absorbs offset({typed}), so it changes no estimate.",
                "You can leave it out.",
            )


def _has_log(node: Node) -> bool:
    return (isinstance(node, Operation) and node.operator in ("log", "log1p")) or any(map(_has_log, children(node)))


def _is_no_log(values: np.ndarray) -> bool:
    """An exposure is never negative, and is often whole or large."""
    if not len(values) or values.min() < 0 or values.max() <= 1:
        return False
    return bool((values % 1 == 0).all() or np.ptp(values) > _WIDEST_LOG or values.max() > _LARGEST_LOG)

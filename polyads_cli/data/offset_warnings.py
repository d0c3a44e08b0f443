"""Offsets that do not do what was meant."""

from collections.abc import Iterator

import numpy as np

from polyads_cli.data.columns import CellBatch
from polyads_cli.data.dataset import Dataset
from polyads_cli.data.factors import level_of
from polyads_cli.errors import Notice
from polyads_cli.spec.formula.compile import as_number
from polyads_cli.spec.formula.syntax import Node, Operation, children, spelling, variables

_SAMPLE_CELLS = 100_000
_WIDEST_LOG = 40  # No exposure is e^40 times another.
_LARGEST_LOG = 100


def offset_warnings(offsets: tuple[Node, ...], dataset: Dataset) -> Iterator[Notice]:
    batch = CellBatch(np.ascontiguousarray(dataset.edges[:: len(dataset.edges) // _SAMPLE_CELLS + 1]), dataset.columns)
    schema = {name: column.values.dtype for name, column in dataset.columns.items()}
    for node in offsets:
        typed = node.typed or spelling(node)
        values = batch.evaluate(as_number(node, schema), variables(node))[0].to_numpy()
        if not _has_log(node) and _is_no_log(values[np.isfinite(values)]):
            yield Notice(
                "unlogged_offset",
                f"offset({typed}) multiplies the mean by exp({typed}), and its values do not look like logs. If it is "
                f"an exposure, write offset(log({typed})).",
            )
        if effect := dataset.effects.absorbing(level_of(variables(node), dataset.columns)):
            yield Notice(
                "absorbed_offset",
                f"The fixed effect {effect} absorbs offset({typed}), so it changes no estimate. You can leave it out.",
            )


def _has_log(node: Node) -> bool:
    return (isinstance(node, Operation) and node.operator in ("log", "log1p")) or any(map(_has_log, children(node)))


def _is_no_log(values: np.ndarray) -> bool:
    """An exposure is never negative, and is often whole or large."""
    if not len(values) or values.min() < 0 or values.max() <= 1:
        return False
    return bool((values % 1 == 0).all() or np.ptp(values) > _WIDEST_LOG or values.max() > _LARGEST_LOG)

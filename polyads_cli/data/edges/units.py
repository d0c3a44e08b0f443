"""The people behind the edges, where `--unit-dims` names a column that is finer than the dims."""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from polyads_cli.data.edges.ids import encode_ids
from polyads_cli.data.edges.running_totals import Dictionary


@dataclass(frozen=True, eq=False)
class _Records:
    units: np.ndarray
    groups: np.ndarray
    amounts: Mapping[str, np.ndarray]
    """For each outcome."""


@dataclass(frozen=True, eq=False)
class RecordUnits:
    """The unit and the edge of every record. It takes 8 bytes for each, and 8 more if they have counts."""

    edges: np.ndarray
    """The edges as they were read. A dataset that is derived from that one may have others."""
    n_units: int
    _count: str | None
    """None if each record counts 1."""
    _batches: list[_Records]
    _edge_of_group: np.ndarray

    def totals(self, chosen: np.ndarray) -> np.ndarray:
        """The total count of each unit that has one on the chosen edges."""
        is_chosen = np.append(chosen, False)[self._edge_of_group]
        totals = np.zeros(self.n_units)
        for batch in self._batches:
            counted = is_chosen[batch.groups] & (batch.units >= 0)
            np.add.at(totals, batch.units[counted], batch.amounts[self._count][counted] if self._count else 1.0)
        return totals[totals > 0]

    @functools.cached_property
    def naming_axes(self) -> set[int]:
        """The axes most of whose nodes hold a single unit, so that a node's id is as good as the unit's."""
        groups = ((batch.groups, batch.units, batch.units) for batch in self._batches)
        lowest, highest = _ranges(groups, len(self._edge_of_group))
        on_edge = self._edge_of_group >= 0
        axes = set()
        for axis, nodes in enumerate(self.edges.T):
            parts = [(nodes[self._edge_of_group[on_edge]], lowest[on_edge], highest[on_edge])]
            low, high = _ranges(parts, int(nodes.max()) + 1)
            if 2 * np.count_nonzero(low == high) > np.count_nonzero(high >= 0):
                axes.add(axis)
        return axes


def _ranges(parts: Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]], size: int) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest unit of each group. A part has groups, and a range of units for each, or -1."""
    lowest = np.full(size, np.iinfo(np.int32).max, np.int32)
    highest = np.full(size, -1, np.int32)
    for groups, low, high in parts:
        has_unit = high >= 0
        np.minimum.at(lowest, groups[has_unit], low[has_unit])
        np.maximum.at(highest, groups, high)
    return lowest, highest


class UnitLog:
    """Keeps each record's unit while the records are added up."""

    def __init__(self) -> None:
        self._ids = Dictionary()
        self._batches: list[_Records] = []
        self._n_units = 0
        self.bytes = 0

    def add(self, ids: pl.Series, groups: np.ndarray, amounts: Mapping[str, np.ndarray]) -> None:
        self._batches.append(_Records(self._ids.add(ids), groups, amounts))
        self.bytes += len(ids) * 8 * (1 + len(amounts))

    def close(self) -> None:
        """Number the units as ids are numbered: a null is nobody, and the Unicode forms of an id are one."""
        codes, distinct = encode_ids(self._ids.values)
        for batch in self._batches:
            batch.units[:] = codes[batch.units]
        self._n_units = len(distinct)
        self._ids = Dictionary()

    def on_edges(self, edges: np.ndarray, edge_of_group: np.ndarray, count: str | None) -> RecordUnits:
        """`edge_of_group` is -1 for the records that are on no edge."""
        return RecordUnits(edges, self._n_units, count, self._batches, edge_of_group)

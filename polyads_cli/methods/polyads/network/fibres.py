"""Sorted lists for one family of polyads.

One differenced axis is collapsed, and its nodes are called periods. A fibre is a cell of the other axes with the
sorted list of its positive periods. Fibres are sorted by their node on the first axis, which divides up the work.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polyads_cli.data.dataset import Dataset
from polyads_cli.data.keys import bucket_order, group_rows, sorted_order
from polyads_cli.runtime.arrays import Ints


class Lines(NamedTuple):
    """A line holds the fibres that differ on the first axis alone, in the order of their nodes."""

    of_fibre: Ints
    start: Ints
    """[line + 1]: where it begins in `fibres`."""
    fibres: Ints
    owners: Ints
    """The first-axis node of each of `fibres`."""


@dataclass(frozen=True, eq=False)
class Fibres:
    first: int
    held: tuple[int, ...]
    """The axes, other than the first, that a polyad holds at one node."""
    sides: tuple[int, ...]
    """The axes on which a frame has two nodes. Bit k of a corner's number picks its node on `sides[k]`."""
    collapsed: int
    n_periods: int
    period_group: np.ndarray
    """Each period's group. A fibre lies within one, and all periods are in group 0 unless an effect groups them."""
    nodes: np.ndarray
    """Each fibre's node on every axis; 0 on the collapsed one."""
    start: np.ndarray
    """Where each fibre's edges begin in `period` and `count`."""
    period: np.ndarray
    count: np.ndarray
    node_start: np.ndarray
    """Where the fibres of each first-axis node begin."""
    stratum: np.ndarray
    """A number for each fibre's nodes on the held axes, and its groups. A frame lies within one stratum."""
    lines: Lines

    def __len__(self) -> int:
        return len(self.nodes)

    @property
    def corners(self) -> int:
        return 1 << len(self.sides)

    @property
    def differenced(self) -> frozenset[int]:
        return frozenset((*self.sides, self.collapsed))

    @property
    def part_axis(self) -> int | None:
        """The axis by which the work of one first-axis node is split when it is too much for one task."""
        return self.sides[-1] if len(self.sides) > 1 else self.held[0] if self.held else None

    def line_sizes(self, fibres: slice = slice(None)) -> np.ndarray:
        lines = self.lines.of_fibre[fibres]
        return self.lines.start[lines + 1] - self.lines.start[lines]

    def per_node(self, values: np.ndarray) -> np.ndarray:
        """Sums of a value over the fibres of each first-axis node."""
        return np.bincount(self.nodes[:, self.first], values, len(self.node_start) - 1)


def build_fibres(
    dataset: Dataset, family: frozenset[int], within: Mapping[int, np.ndarray], preferred: frozenset[int]
) -> Fibres:
    """Index the edges for a family. Every choice follows the data and the dims' names, never their order.

    On an axis of `within`, a polyad's two nodes have the same code. The first axis is taken from `preferred` where
    that is possible.
    """
    edges, dims = dataset.edges, dataset.dims
    linked = [np.count_nonzero(np.bincount(edges[:, axis])) for axis in range(len(dims))]
    longest_first = sorted(range(len(dims)), key=lambda axis: (-linked[axis], dims[axis]))
    *framed, collapsed = (axis for axis in longest_first if axis in family)
    held = [axis for axis in longest_first if axis not in family]
    # A group is one more axis that a polyad holds at one node.
    groups = [within[axis][edges[:, axis]].astype(np.int32) for axis in longest_first if axis in within]
    wide = np.column_stack([edges, *groups]) if groups else edges
    group_axes = list(range(len(dims), wide.shape[1]))
    kept = sorted((*framed, *held, *group_axes))
    fibre_of_edge, index = group_rows(wide, kept)
    nodes = np.zeros((len(index), wide.shape[1]), np.int32)
    nodes[:, kept] = index.keys

    def walk_length(axis: int) -> float:
        return float(np.square(np.bincount(group_rows(nodes, set(kept) - {axis})[0]), dtype=float).sum())

    if framed:
        first = min(framed[:2], key=lambda axis: (axis not in preferred, walk_length(axis)))
        # The longest of the others comes last, where frames are listed at no cost beyond their number.
        sides = (first, *(axis for axis in reversed(framed) if axis != first))
    else:
        first, sides = held.pop(0), ()
    order = sorted_order(nodes, (first, *held, *group_axes, *sides[1:]))
    nodes = nodes[order]
    rank = np.empty(len(order), np.int32)
    rank[order] = np.arange(len(order))
    edge_order, start = bucket_order(rank[fibre_of_edge], len(nodes))
    line, lines = group_rows(nodes, (*held, *group_axes, *sides[1:]))
    line_fibres, line_start = bucket_order(line, len(lines))
    n_periods = dataset.sizes[collapsed]
    return Fibres(
        first=first,
        held=tuple(held),
        sides=sides,
        collapsed=collapsed,
        n_periods=n_periods,
        period_group=within[collapsed].astype(np.int32) if collapsed in within else np.zeros(n_periods, np.int32),
        nodes=np.ascontiguousarray(nodes[:, : len(dims)]),
        start=start,
        period=edges[edge_order, collapsed],
        count=dataset.counts[edge_order],
        node_start=np.searchsorted(nodes[:, first], np.arange(dataset.sizes[first] + 1)).astype(np.int64),
        stratum=group_rows(nodes, (*held, *group_axes))[0],
        lines=Lines(line, line_start, line_fibres, nodes[line_fibres, first]),
    )

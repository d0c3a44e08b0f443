"""The network as sorted lists, for one family of polyads: fibres, and the ladders that they form.

One differenced axis is collapsed, and its nodes are called periods. A fibre is a cell of the other axes with the
sorted list of its positive periods. Fibres are sorted by their node on the first axis, which divides up the work.

A ladder holds the common neighbours of two first-axis nodes. A rung is half a frame: its corners at one node of the
last side. Any two rungs make a frame, so a ladder of w rungs stands for w(w-1)/2 frames, which can be counted or
sampled without being listed.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polyads_cli.data.dataset import Dataset
from polyads_cli.data.keys import axis_array, bucket_order, group_rows, sorted_order
from polyads_cli.runtime.arrays import Floats, Ints
from polyads_cli.runtime.kernels import helper, kernel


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
        if len(self.sides) > 1:
            return self.sides[-1]
        return self.held[0] if self.held else None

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
    edges = dataset.edges
    dims = dataset.dims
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
        first = held.pop(0)
        sides = ()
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


class Ladders(NamedTuple):
    rungs: Ints
    """[rung, corner]: fibre numbers. Even columns belong to the node whose ladders these are."""
    start: Ints
    """[ladder + 1]: where its rungs begin."""


class Partners(NamedTuple):
    """Whether to pair a node with the nodes before it, and with those after it."""

    earlier: bool
    later: bool


class _Walk(NamedTuple):
    node_start: Ints
    lines: Lines
    stratum: Ints
    partners: Partners
    fewest_rungs: int
    place: Ints
    """[node]: all 0 between nodes. It counts a partner's rungs, and then says where the next one goes."""
    met: Ints
    """[node + 1]: the current node's partners."""


def find_ladders(fibres: Fibres, low: int, high: int, partners: Partners) -> Ladders:
    """The ladders of nodes `low` to `high`."""
    paths = int(fibres.line_sizes(slice(fibres.node_start[low], fibres.node_start[high])).sum())
    out = Ladders(np.empty((paths, 2), np.int32), np.empty(paths + 1, np.int64))
    n_nodes = len(fibres.node_start) - 1
    place = np.zeros(n_nodes, np.int64)
    met = np.empty(n_nodes + 1, np.int32)
    walk = _Walk(fibres.node_start, fibres.lines, fibres.stratum, partners, fibres.corners // 2, place, met)
    n_ladders = _walk(low, high, walk, out)
    ladders = Ladders(out.rungs, out.start[: n_ladders + 1])
    for depth in range(1, len(fibres.sides) - 1):
        ladders = _deeper(ladders, fibres.nodes, fibres.sides[depth], axis_array(fibres.sides[depth + 1 :]))
    return ladders


def _deeper(ladders: Ladders, nodes: Ints, axis: int, rest: Ints) -> Ladders:
    capacity = 2 * int(ladders.start[-1])
    while True:
        out = Ladders(np.empty((capacity, 2 * ladders.rungs.shape[1]), np.int32), np.empty(capacity + 1, np.int64))
        found, needed = _intersect(ladders, nodes, axis, rest, out)
        if needed <= capacity:
            return Ladders(out.rungs, out.start[: found + 1])
        capacity = needed


@helper
def _entries(walk: _Walk, fibre: int) -> tuple[int, int]:
    """Where a fibre's partners are on its line, which is sorted by node: the last, and the one before the first."""
    lines = walk.lines
    low, high = lines.start[lines.of_fibre[fibre]], lines.start[lines.of_fibre[fibre] + 1]
    if not (walk.partners.earlier and walk.partners.later):
        own = low
        above = high
        while above - own > 1:
            middle = (own + above) >> 1
            if lines.fibres[middle] <= fibre:
                own = middle
            else:
                above = middle
        if walk.partners.earlier:
            high = own
        else:
            low = own + 1
    return high - 1, low - 1


@kernel
def _walk(low: int, high: int, walk: _Walk, out: Ladders) -> int:
    """Walk node -> line -> partner twice: to count each partner's rungs, then to put them in place.

    Overwrites `out`, which has a rung for every such path, and returns the number of ladders.
    """
    lines = walk.lines
    place = walk.place
    rungs = out.rungs
    n_ladders = 0
    n_rungs = 0
    for node in range(low, high):
        n_met = 0
        for fibre in range(walk.node_start[node], walk.node_start[node + 1]):
            last, before_first = _entries(walk, fibre)
            for entry in range(last, before_first, -1):
                partner = np.uint32(lines.owners[np.uint64(entry)])
                walk.met[n_met] = partner
                n_met += place[partner] == 0
                place[partner] += 1
        place[node] = 0
        first_rung = n_rungs
        for partner in walk.met[:n_met]:
            common = place[partner]
            place[partner] = n_rungs if common >= walk.fewest_rungs else -1
            n_rungs += common if common >= walk.fewest_rungs else 0
        for fibre in range(walk.node_start[node], walk.node_start[node + 1]):
            last, before_first = _entries(walk, fibre)
            for entry in range(last, before_first, -1):
                partner = np.uint32(lines.owners[np.uint64(entry)])
                rung = place[partner]
                if rung >= 0:
                    rungs[rung, 0] = fibre
                    rungs[rung, 1] = lines.fibres[np.uint64(entry)]
                    place[partner] = rung + 1
        for partner in walk.met[:n_met]:
            for rung in range(first_rung, place[partner]):
                if rung == first_rung or walk.stratum[rungs[rung, 0]] != walk.stratum[rungs[rung - 1, 0]]:
                    out.start[n_ladders] = rung
                    n_ladders += 1
            first_rung = max(first_rung, place[partner])
            place[partner] = 0
    out.start[n_ladders] = n_rungs
    return n_ladders


@helper
def _run_end(rungs: Ints, nodes: Ints, axis: int, rung: int, stop: int) -> int:
    end = rung + 1
    while end < stop and nodes[rungs[end, 0], axis] == nodes[rungs[rung, 0], axis]:
        end += 1
    return end


@kernel
def _intersect(ladders: Ladders, nodes: Ints, axis: int, rest: Ints, out: Ladders) -> tuple[int, int]:
    """For each two nodes of `axis` in a ladder, a ladder of the rungs that match on the `rest` of the axes.

    `nodes` is [fibre, axis]. Overwrites `out`, whose rungs are twice as wide, and never past its end. Returns the
    ladders found and the rungs needed.
    """
    rungs, start = ladders
    width = rungs.shape[1]
    fewest = 1 << len(rest)
    room = len(out.rungs)
    n_ladders = 0
    n_rungs = 0
    needed = 0
    for ladder in range(len(start) - 1):
        one = start[ladder]
        stop = start[ladder + 1]
        while one < stop:
            one_end = _run_end(rungs, nodes, axis, one, stop)
            other = one_end if one_end - one >= fewest else stop
            while other < stop:
                other_end = _run_end(rungs, nodes, axis, other, stop)
                a = one
                b = other
                filled = n_rungs
                while a < one_end and b < other_end:
                    gap = 0
                    for later in rest:
                        gap = gap if gap else nodes[rungs[a, 0], later] - nodes[rungs[b, 0], later]
                    if gap == 0 and filled < room:
                        for corner in range(width):
                            out.rungs[filled, corner] = rungs[a, corner]
                            out.rungs[filled, width + corner] = rungs[b, corner]
                    filled += gap == 0
                    a += gap <= 0
                    b += gap >= 0
                needed = max(needed, filled)
                if filled - n_rungs >= fewest:
                    out.start[min(n_ladders, room)] = n_rungs
                    n_ladders = n_ladders + 1
                    n_rungs = filled
                other = other_end
            one = one_end
    out.start[min(n_ladders, room)] = n_rungs
    return n_ladders, needed


def frames_through(fibres: Fibres, low: int, high: int) -> np.ndarray:
    """The number of frames through each fibre of some nodes."""
    own = slice(fibres.node_start[low], fibres.node_start[high])
    if not fibres.sides:  # A frame is one fibre.
        return np.ones(own.stop - own.start)
    if len(fibres.sides) == 1:  # A frame is two fibres of one line.
        return fibres.line_sizes(own) - 1.0
    through = np.zeros(own.stop - own.start)
    _count_frames(find_ladders(fibres, low, high, Partners(earlier=True, later=True)), own.start, through)
    return through


@kernel
def _count_frames(ladders: Ladders, first_fibre: int, through: Floats) -> None:
    """Add to `through` [fibre - first_fibre]. Each rung makes a frame with every other rung of its ladder."""
    rungs, start = ladders
    for ladder in range(len(start) - 1):
        for rung in range(start[ladder], start[ladder + 1]):
            for corner in range(0, rungs.shape[1], 2):
                through[rungs[rung, corner] - first_fibre] += start[ladder + 1] - start[ladder] - 1

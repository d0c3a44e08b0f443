"""Ladders: the common neighbours of two first-axis nodes.

A rung is half a frame: its corners at one node of the last side. Any two rungs of a ladder make a frame, so a ladder
of w rungs stands for w(w-1)/2 frames, which can be counted or sampled without being listed.
"""

from typing import NamedTuple

import numpy as np

from polyads_cli.data.keys import axis_array
from polyads_cli.methods.polyads.network.fibres import Fibres, Lines
from polyads_cli.runtime.arrays import Floats, Ints
from polyads_cli.runtime.kernels import helper, kernel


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
    place, met = np.zeros(n_nodes, np.int64), np.empty(n_nodes + 1, np.int32)
    walk = _Walk(fibres.node_start, fibres.lines, fibres.stratum, partners, fibres.corners // 2, place, met)
    ladders = Ladders(out.rungs, out.start[: _walk(low, high, walk, out) + 1])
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
        own, above = low, high
        while above - own > 1:
            middle = (own + above) >> 1
            own, above = (middle, above) if lines.fibres[middle] <= fibre else (own, middle)
        low, high = (low, own) if walk.partners.earlier else (own + 1, high)
    return high - 1, low - 1


@kernel
def _walk(low: int, high: int, walk: _Walk, out: Ladders) -> int:
    """Walk node -> line -> partner twice: to count each partner's rungs, then to put them in place.

    Overwrites `out`, which has a rung for every such path, and returns the number of ladders.
    """
    lines, place, rungs = walk.lines, walk.place, out.rungs
    n_ladders, n_rungs = 0, 0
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
                    rungs[rung, 0], rungs[rung, 1] = fibre, lines.fibres[np.uint64(entry)]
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
    width, fewest, room = rungs.shape[1], 1 << len(rest), len(out.rungs)
    n_ladders, n_rungs, needed = 0, 0, 0
    for ladder in range(len(start) - 1):
        one, stop = start[ladder], start[ladder + 1]
        while one < stop:
            one_end = _run_end(rungs, nodes, axis, one, stop)
            other = one_end if one_end - one >= fewest else stop
            while other < stop:
                other_end = _run_end(rungs, nodes, axis, other, stop)
                a, b, filled = one, other, n_rungs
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
                    n_ladders, n_rungs = n_ladders + 1, filled
                other = other_end
            one = one_end
    out.start[min(n_ladders, room)] = n_rungs
    return n_ladders, needed


def frames_through(fibres: Fibres, low: int, high: int) -> np.ndarray:
    """The number of frames through each fibre of some nodes."""
    own = slice(fibres.node_start[low], fibres.node_start[high])
    if len(fibres.sides) < 2:
        return fibres.line_sizes(own) - 1.0 if fibres.sides else np.ones(own.stop - own.start)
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

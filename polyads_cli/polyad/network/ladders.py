"""Ladders: the common neighbours of two first-axis nodes.

A rung is half a frame: its corners at one node of the last side. Any two rungs of a ladder make a frame, so a ladder
of w rungs stands for w(w-1)/2 frames, which can be counted or sampled without being listed.
"""

from typing import Any, NamedTuple

import numpy as np

from polyads_cli.data.keys import axis_array
from polyads_cli.polyad.network.fibres import Fibres
from polyads_cli.runtime.kernels import inlined, kernel


class Ladders(NamedTuple):
    rungs: np.ndarray
    """Fibre numbers. Even columns belong to the node whose ladders these are."""
    start: np.ndarray


def find_ladders(fibres: Fibres, low: int, high: int, both_ways: bool) -> Ladders:
    """The ladders from nodes `low` to `high` to later nodes and, if `both_ways`, to earlier ones too."""
    paths = int(fibres.line_sizes(slice(fibres.node_start[low], fibres.node_start[high])).sum())
    rungs, start = np.empty((paths, 2), np.int32), np.empty(paths + 1, np.int64)
    n_nodes = len(fibres.node_start) - 1
    lists = (fibres.node_start, fibres.line, fibres.line_start, fibres.line_fibres, fibres.line_owners)
    scratch = (np.zeros(n_nodes, np.int64), np.empty(n_nodes + 1, np.int32))
    found = _walk(low, high, both_ways, fibres.corners // 2, *lists, fibres.stratum, *scratch, rungs, start)
    ladders = Ladders(rungs, start[: found + 1])
    for depth in range(1, len(fibres.sides) - 1):
        ladders = _deeper(ladders, fibres.nodes, fibres.sides[depth], axis_array(fibres.sides[depth + 1 :]))
    return ladders


def _deeper(ladders: Ladders, nodes: np.ndarray, axis: int, rest: np.ndarray) -> Ladders:
    capacity = 2 * int(ladders.start[-1])
    while True:
        rungs = np.empty((capacity, 2 * ladders.rungs.shape[1]), np.int32)
        start = np.empty(capacity + 1, np.int64)
        found, needed = _intersect(ladders.rungs, ladders.start, nodes, axis, rest, rungs, start)
        if needed <= capacity:
            return Ladders(rungs, start[: found + 1])
        capacity = needed


@kernel
def _walk(
    low: int,
    high: int,
    both_ways: bool,
    fewest: int,
    node_start: Any,
    line: Any,
    line_start: Any,
    line_fibres: Any,
    line_owners: Any,
    stratum: Any,
    place: Any,
    partners: Any,
    rungs: Any,
    start: Any,
) -> int:
    """Walk node -> line -> partner twice: to count each partner's rungs, then to put them in place."""
    n_ladders, n_rungs = 0, 0
    for node in range(low, high):
        least = 0 if both_ways else node
        n_partners = 0
        for fibre in range(node_start[node], node_start[node + 1]):
            for entry in range(line_start[line[fibre] + 1] - 1, line_start[line[fibre]] - 1, -1):
                partner = line_owners[entry]
                if partner < least:
                    break
                partners[n_partners] = partner
                n_partners += place[partner] == 0
                place[partner] += 1
        place[node] = 0
        first_rung = n_rungs
        for partner in partners[:n_partners]:
            common = place[partner]
            place[partner] = n_rungs if common >= fewest else -1
            n_rungs += common if common >= fewest else 0
        for fibre in range(node_start[node], node_start[node + 1]):
            for entry in range(line_start[line[fibre] + 1] - 1, line_start[line[fibre]] - 1, -1):
                partner = line_owners[entry]
                if partner < least:
                    break
                rung = place[partner]
                if rung >= 0:
                    rungs[rung, 0], rungs[rung, 1] = fibre, line_fibres[entry]
                    place[partner] = rung + 1
        for partner in partners[:n_partners]:
            for rung in range(first_rung, place[partner]):
                if rung == first_rung or stratum[rungs[rung, 0]] != stratum[rungs[rung - 1, 0]]:
                    start[n_ladders] = rung
                    n_ladders += 1
            first_rung = max(first_rung, place[partner])
            place[partner] = 0
    start[n_ladders] = n_rungs
    return n_ladders


@inlined
def _run_end(rungs: Any, nodes: Any, axis: int, rung: int, stop: int) -> int:
    end = rung + 1
    while end < stop and nodes[rungs[end, 0], axis] == nodes[rungs[rung, 0], axis]:
        end += 1
    return end


@kernel
def _intersect(rungs: Any, start: Any, nodes: Any, axis: int, rest: Any, out: Any, out_start: Any) -> tuple[int, int]:
    """For each two nodes of `axis` in a ladder, a ladder of the rungs that match on the `rest` of the axes.

    Returns the ladders found and the room needed; nothing is written past the end of `out`.
    """
    width, fewest = rungs.shape[1], 1 << len(rest)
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
                    if gap == 0 and filled < len(out):
                        for corner in range(width):
                            out[filled, corner], out[filled, width + corner] = rungs[a, corner], rungs[b, corner]
                    filled += gap == 0
                    a += gap <= 0
                    b += gap >= 0
                needed = max(needed, filled)
                if filled - n_rungs >= fewest:
                    out_start[min(n_ladders, len(out))] = n_rungs
                    n_ladders, n_rungs = n_ladders + 1, filled
                other = other_end
            one = one_end
    out_start[min(n_ladders, len(out))] = n_rungs
    return n_ladders, needed


def frames_through(fibres: Fibres, low: int, high: int) -> np.ndarray:
    """The number of frames through each fibre of some nodes."""
    own = slice(fibres.node_start[low], fibres.node_start[high])
    if len(fibres.sides) < 2:
        return fibres.line_sizes(own) - 1.0 if fibres.sides else np.ones(own.stop - own.start)
    through = np.zeros(own.stop - own.start)
    _count_frames(*find_ladders(fibres, low, high, both_ways=True), own.start, through)
    return through


@kernel
def _count_frames(rungs: Any, start: Any, first_fibre: int, through: Any) -> None:
    for ladder in range(len(start) - 1):
        for rung in range(start[ladder], start[ladder + 1]):
            for corner in range(0, rungs.shape[1], 2):
                through[rungs[rung, corner] - first_fibre] += start[ladder + 1] - start[ladder] - 1

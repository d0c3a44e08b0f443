"""One round of the Markov chain on the tables that have the observed margins.

A count of 3 is three events on its pair, and an event's colour is its period. A round matches the periods at random.
For a match (t, u), an event of colour t is an arc from i to j, and one of colour u an arc from j to i. Reversing a
directed cycle swaps its colours and keeps every margin.

A worm finds the cycles. It leaves its home along an arc, reverses it, and goes on until it is home again. At each node
it picks one of the arcs out, among them the one that it came by, and takes it with Metropolis's chance. Nothing that
decides where or how often worms start may depend on the colours: only degrees and components do, and those are fixed.
"""

from typing import Any, NamedTuple

import numpy as np

from polyads_cli.effects.components import join, root_of
from polyads_cli.runtime.arrays import Codes, Flags, Floats, Ints, Places
from polyads_cli.runtime.kernels import kernel, scramble

BYTES_PER_EVENT = 60
_WORMS_PER_ARC_AND_NODE = 10.0  # The cost of an effective draw is flat from 4 to 12.
_PEEL_UNTIL = 0.03  # Arcs on no cycle only waste steps, so the last few may stay.
_MOST_RATIO = 1e37
# A component whose worms take more steps stays as it was. The way back is as long, so the law is not changed.
_MOST_STEPS_PER_ARC = 300
_MOST_STEPS = 20_000
_ARC = np.dtype([("head", np.uint64), ("event", np.int32), ("ratio", np.float32)], align=True)
"""`head` holds where its node's arcs begin and their number. `event` is negated, bit by bit, while it is reversed."""
_HALF, _LOW_HALF = np.uint64(32), np.uint64(0xFFFFFFFF)
_OUT, _IN, _FIRST = range(3)


class Events(NamedTuple):
    pair: Places
    """For each event."""
    ends: Places
    """Each pair's two nodes, numbered in one sequence."""
    x: Floats
    """By pair, period and term, net of the effects."""
    per_period: Ints
    n_nodes: int
    links_only: bool


class WormScratch(NamedTuple):
    periods: Ints
    partner: Ints
    match_of: Ints
    match_end: Ints
    taken: Flags
    """Under `links_only`, whether each pair has its link in each period."""
    movable: Places
    """For each event that a match can move: the event, and its arc's tail and head."""
    ratios: Any
    nodes: Codes
    """Each node's arcs out and in, and where its arcs begin."""
    parent: Codes
    """Each node's, on the way to the root of its component."""
    components: Codes
    """For each root: its arcs and its nodes."""
    roots: Codes
    arcs: Any
    tails: Any

    @classmethod
    def of(cls, events: Events, colours: np.ndarray) -> "WormScratch":
        n_events = len(colours)
        n_periods = len(events.per_period)
        largest = int(np.sort(events.per_period)[-2:].sum())
        taken = np.zeros(events.x.shape[:2] if events.links_only else (0, 0), np.bool_)
        if events.links_only:
            taken[events.pair, colours] = True
        return cls(
            periods=np.zeros(n_periods, np.int64),
            partner=np.empty(n_periods, np.int64),
            match_of=np.empty(n_periods, np.int64),
            match_end=np.empty(n_periods, np.int64),
            taken=taken,
            movable=np.empty((n_events, 3), np.uint32),
            ratios=np.empty(n_events, np.float32),
            nodes=np.zeros((events.n_nodes, 3), np.int32),
            parent=np.zeros(events.n_nodes, np.int32),
            components=np.zeros((events.n_nodes, 2), np.int32),
            roots=np.empty(events.n_nodes, np.int32),
            arcs=np.empty(largest, _ARC),
            tails=np.empty(largest, np.uint64),
        )


@kernel
def _below(bound: Any, bits: Any) -> Any:
    """A whole number under `bound`, from the high half of some random bits."""
    return (bits >> _HALF) * np.uint64(bound) >> _HALF


@kernel
def _accepts(ratio: float, bits: Any) -> bool:
    return bool(np.float64(np.uint32(bits & _LOW_HALF)) < ratio * 2.0**32)


@kernel
def _match(events: Events, odds: Floats, colours: Places, key: Any, scratch: WormScratch) -> None:
    """Match the periods, and list each match's movable events from the sum of the earlier matches' events on."""
    periods, partner, match_of, match_end = scratch.periods, scratch.partner, scratch.match_of, scratch.match_end
    for t in range(len(periods)):
        other = _below(t + 1, scramble(key + np.uint64(t)))
        periods[t] = periods[other]
        periods[other] = t
        partner[t] = t
    first = 0
    for match in range(len(periods) // 2):
        t, u = periods[2 * match], periods[2 * match + 1]
        partner[t], partner[u] = u, t
        match_of[t] = match_of[u] = match
        match_end[match] = first
        first += events.per_period[t] + events.per_period[u]
    for event in range(len(colours)):
        pair, t = events.pair[event], colours[event]
        u = np.uint32(partner[t])
        if u != t and odds[pair, u] > 0 and not (events.links_only and scratch.taken[pair, u]):
            place = np.uint64(match_end[match_of[t]])
            side = np.uint64(t < u)
            match_end[match_of[t]] += 1
            scratch.movable[place, 0] = event
            scratch.movable[place, 1] = events.ends[pair, side]
            scratch.movable[place, 2] = events.ends[pair, side ^ np.uint64(1)]
            scratch.ratios[place] = min(max(odds[pair, u] / odds[pair, t], 1 / _MOST_RATIO), _MOST_RATIO)


@kernel
def _peel(movable: Places, ratios: Floats, nodes: Codes) -> int:
    """Count the degrees, and drop arcs whose tail has no arc in or whose head has none out. Returns how many stay."""
    for arc in range(len(movable)):
        nodes[movable[arc, 1], _OUT] += 1
        nodes[movable[arc, 2], _IN] += 1
    left = len(movable)
    while True:
        kept = np.uint64(0)
        for arc in range(left):
            event, tail, head = movable[arc, 0], movable[arc, 1], movable[arc, 2]
            goes = (nodes[tail, _IN] == 0) | (nodes[head, _OUT] == 0)
            nodes[tail, _OUT] -= goes
            nodes[head, _IN] -= goes
            movable[kept, 0], movable[kept, 1], movable[kept, 2], ratios[kept] = event, tail, head, ratios[arc]
            kept += np.uint64(not goes)
        if kept >= (1 - _PEEL_UNTIL) * left:
            return int(np.int64(kept))
        left = int(np.int64(kept))


@kernel
def _lay_out(movable: Places, ratios: Floats, scratch: WormScratch) -> int:
    """Put each component's arcs together, and within it each node's. Leaves degrees at 0; returns the components."""
    nodes, parent, components, roots = scratch.nodes, scratch.parent, scratch.components, scratch.roots
    arcs = scratch.arcs
    for arc in range(len(movable)):
        for node in (movable[arc, 1], movable[arc, 2]):
            parent[node] = node
            nodes[node, _FIRST] = -1
            nodes[node, _IN] = 0
    for arc in range(len(movable)):
        join(parent, movable[arc, 1], movable[arc, 2])
    found = 0
    for arc in range(len(movable)):  # For now, a node's first arc counts from its component's.
        tail = movable[arc, 1]
        if nodes[tail, _FIRST] < 0:
            root = root_of(parent, np.int64(tail))
            if components[root, 0] == 0:
                roots[found] = root
                found += 1
            parent[tail] = root
            nodes[tail, _FIRST] = components[root, 0]
            components[root, 0] += nodes[tail, _OUT]
            components[root, 1] += 1
    end = 0
    for root in roots[:found]:
        size = components[root, 0]
        components[root, 0] = end
        end += size
    for arc in range(len(movable)):
        tail, head = movable[arc, 1], movable[arc, 2]
        first = np.uint64(components[parent[tail], 0] + nodes[tail, _FIRST])
        place = first + np.uint64(nodes[tail, _IN])
        nodes[tail, _IN] += 1
        scratch.tails[place] = first << _HALF | np.uint64(nodes[tail, _OUT])
        beyond = components[parent[head], 0] + nodes[head, _FIRST] if nodes[head, _OUT] else 0
        arcs[place]["head"] = np.uint64(beyond) << _HALF | np.uint64(nodes[head, _OUT])
        arcs[place]["event"], arcs[place]["ratio"] = movable[arc, 0], ratios[arc]
    for arc in range(len(movable)):
        nodes[movable[arc, 1], _OUT] = nodes[movable[arc, 1], _IN] = 0
    return found


@kernel
def _run_worms(arcs: Any, tails: Any, first: int, size: int, worms: int, key: Any) -> bool:
    """Reverse cycles among a component's arcs. Returns False if that took too many steps."""
    last = key + np.uint64(_MOST_STEPS + _MOST_STEPS_PER_ARC * size)
    for _ in range(worms):
        key += np.uint64(1)
        bits = scramble(key)
        vacant = np.uint64(first) + _below(size, bits)
        home = here = tails[vacant]
        head, event, ratio = arcs[vacant]["head"], arcs[vacant]["event"], arcs[vacant]["ratio"]
        moves = _accepts(ratio, bits)
        while moves or here != home:
            if moves:  # The arc in hand turns round, and now leads out of the node that it led to.
                here, head, event, ratio = head, here, np.int32(~event), np.float32(1) / ratio
                if here == home:
                    break
            key += np.uint64(1)
            if key >= last:
                return False
            bits = scramble(key)
            degree = here & _LOW_HALF
            pick = _below(degree + np.uint64(1), bits)
            if pick == degree:
                moves = _accepts(ratio, bits)
            else:
                arc = arcs[(here >> _HALF) + pick]
                moves = _accepts(arc["ratio"], bits)
                if moves:
                    head, event, ratio, arc["head"], arc["event"], arc["ratio"] = (
                        arc["head"], arc["event"], arc["ratio"], head, event, ratio
                    )  # fmt: skip
        arcs[vacant]["head"], arcs[vacant]["event"], arcs[vacant]["ratio"] = head, event, ratio
    return True


@kernel
def run_round(
    events: Events, odds: Floats, matching: Any, key: Any, scratch: WormScratch, colours: Places, total: Floats
) -> int:
    """Move `colours` on, and add the change in sum(x y) to `total`. Returns the arcs that too long a worm held up.

    `odds` is by pair and period, and 0 where a cell is unobserved. `matching` and `key` are the random seeds.
    """
    _match(events, odds, colours, matching, scratch)
    low = 0
    held_up = 0
    for match in range(len(scratch.periods) // 2):
        high = low + _peel(scratch.movable[low : scratch.match_end[match]], scratch.ratios[low:], scratch.nodes)
        found = _lay_out(scratch.movable[low:high], scratch.ratios[low:], scratch)
        for number in range(found):
            component = scratch.components[scratch.roots[number]]
            end = scratch.components[scratch.roots[number + 1], 0] if number + 1 < found else high - low
            first = int(component[0])
            size = end - first
            worms = int(_WORMS_PER_ARC_AND_NODE * size / component[1] + 0.5)
            component[0] = component[1] = 0
            key = scramble(key) >> np.uint64(1)
            if not _run_worms(scratch.arcs, scratch.tails, first, size, worms, key):
                held_up += size
                continue
            for place in range(first, end):
                if scratch.arcs[place]["event"] < 0:
                    event = np.uint32(~scratch.arcs[place]["event"])
                    pair, t = events.pair[event], colours[event]
                    colours[event] = u = np.uint32(scratch.partner[t])
                    for k in range(len(total)):
                        total[k] += events.x[pair, u, k] - events.x[pair, t, k]
                    if events.links_only:
                        scratch.taken[pair, t], scratch.taken[pair, u] = False, True
        low += events.per_period[scratch.periods[2 * match]] + events.per_period[scratch.periods[2 * match + 1]]
    return held_up

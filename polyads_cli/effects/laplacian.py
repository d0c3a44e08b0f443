"""An approximate Cholesky factor of a graph's Laplacian.

Eliminating a vertex exactly would join all its neighbours. Here a random tree on them stands in, with the right weights
on average, so nothing fills in. That is the method of Gao, Kyng and Spielman, "Robust and practical solution of
Laplacian equations by approximate elimination".
"""

from typing import Any, NamedTuple

import numpy as np

from polyads_cli.data.keys import bucket_order
from polyads_cli.effects.components import join_edges
from polyads_cli.effects.lanes import load, store
from polyads_cli.runtime.arrays import Codes, Flags, Floats, Ints, Places
from polyads_cli.runtime.kernels import helper, inlined, kernel, uniform

BYTES_PER_EDGE = 110
_PIECE_VERTICES = 1 << 13  # The flows at so many vertices fit the processor's cache.
# A flow is known to about this share of its vertex's weight. A weaker link would only amplify the rounding.
_LEAK = 1e-14


class Pieces(NamedTuple):
    """A graph in pieces that no edge joins, such as the periods of a panel."""

    vertices: list[np.ndarray]
    """Those of each piece, in order."""
    edges: list[np.ndarray]
    place: np.ndarray
    """Of each vertex within its piece."""


def split(ends: np.ndarray, n_vertices: int) -> Pieces:
    """`ends` has a row for each edge. Small components share a piece, and a vertex without an edge is in none."""
    root = np.arange(n_vertices, dtype=np.int32)
    join_edges(root, np.ascontiguousarray(ends, np.uint32))
    sizes = np.bincount(root, minlength=n_vertices)
    sizes[sizes == 1] = 0
    piece = ((np.cumsum(sizes) - sizes) // _PIECE_VERTICES).astype(np.int32)[root]
    n_pieces = int(piece.max()) + 1
    piece[sizes[root] == 0] = n_pieces
    vertices, first_vertex = bucket_order(piece, n_pieces + 1)
    edges, first_edge = bucket_order(piece[ends[:, 0]], n_pieces + 1)
    place = np.empty(n_vertices, np.int32)
    place[vertices] = np.arange(n_vertices) - np.repeat(first_vertex[:-1], np.diff(first_vertex))
    joined = np.flatnonzero(np.diff(first_edge[:-1]))
    return Pieces(
        [vertices[first_vertex[n] : first_vertex[n + 1]] for n in joined],
        [edges[first_edge[n] : first_edge[n + 1]] for n in joined],
        place,
    )


class Cholesky(NamedTuple):
    """Step n eliminates vertex[n], which hands a share of its flow to each neighbour from start[n] on."""

    vertex: Places
    per_weight: Floats
    start: Ints
    neighbour: Places
    share: Floats


class _Graph(NamedTuple):
    """Edge n has the halves 2n and 2n + 1, each in the linked list of its own vertex. A weight of 0 marks it gone."""

    head: Codes
    after: Codes
    far_end: Codes
    weight: Floats
    degree: Codes


def factorise(ends: np.ndarray, weights: np.ndarray, n_vertices: int) -> Cholesky:
    """`ends` has a row for each edge, and every vertex has one."""
    capacity = 3 * len(weights) + 16
    while True:
        graph = _Graph(
            head=np.full(n_vertices, -1, np.int32),
            after=np.empty(ends.size, np.int32),
            far_end=np.array(ends, np.int32, order="C").ravel(),
            weight=weights.copy(),
            degree=np.zeros(n_vertices, np.int32),
        )
        steps = (np.empty(n_vertices, np.uint32), np.empty(n_vertices), np.zeros(n_vertices + 1, np.int64))
        factor = Cholesky(*steps, np.empty(capacity, np.uint32), np.empty(capacity))
        waiting = np.arange(n_vertices, dtype=np.int32)
        if _eliminate(graph, waiting, np.full(n_vertices, -1, np.int32), np.empty(n_vertices, np.int32), factor):
            break
        capacity *= 2
    totals = np.bincount(ends[:, 0], weights, n_vertices) + np.bincount(ends[:, 1], weights, n_vertices)
    per_weight = factor.per_weight / (1 + _LEAK * totals[factor.vertex] * factor.per_weight)
    used = factor.start[-1]
    return factor._replace(
        per_weight=per_weight, neighbour=factor.neighbour[:used].copy(), share=factor.share[:used].copy()
    )


@inlined
def _link(graph: _Graph, half: int, vertex: Any) -> None:
    graph.after[half] = graph.head[vertex]
    graph.head[vertex] = half
    graph.degree[vertex] += 1


@inlined
def _sort_by_weight(graph: _Graph, halves: Codes) -> None:
    gap = len(halves) // 3 + 1
    while gap:
        for place in range(gap, len(halves)):
            half = halves[place]
            to = place
            while to >= gap and graph.weight[halves[to - gap] >> 1] > graph.weight[half >> 1]:
                halves[to] = halves[to - gap]
                to = to - gap
            halves[to] = half
        gap = 0 if gap == 1 else gap // 3 + 1 if gap > 2 else 1


@helper
def _neighbours(graph: _Graph, vertex: Any, half_to: Codes, halves: Codes) -> int:
    """List in `halves` a half edge to each neighbour, and return how many. Parallel edges merge."""
    found = 0
    half = graph.head[vertex]
    while half >= 0:
        other = graph.far_end[half]
        edge = half >> 1
        if graph.weight[edge] > 0 and half_to[other] >= 0:
            graph.weight[half_to[other] >> 1] += graph.weight[edge]
            graph.weight[edge] = 0.0
            graph.degree[other] -= 1
        elif graph.weight[edge] > 0:
            half_to[other] = half
            halves[found] = half
            found += 1
        half = graph.after[half]
    for half in halves[:found]:
        half_to[graph.far_end[half]] = -1
    return found


@helper
def _hand_on(graph: _Graph, halves: Codes, first: int, out: Cholesky) -> float:
    """Replace a vertex's edges by a random tree on its neighbours, and record their shares. Returns their weight."""
    found = len(halves)
    total = 0.0
    for n in range(found - 1, -1, -1):  # For now, `share` holds the weight of the neighbours after each.
        out.neighbour[first + n] = graph.far_end[halves[n]]
        out.share[first + n] = total
        total += graph.weight[halves[n] >> 1]
    for n in range(found):
        half = halves[n]
        later = out.share[first + n]
        target = later * uniform(np.uint64(first + n))
        low, high = n + 1, found - 1
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if out.share[first + middle] > target else (low, middle)
        out.share[first + n] = graph.weight[half >> 1] / total
        graph.weight[half >> 1] *= later / total
        if n < found - 1:  # The edge to neighbour n now leads on to a later one.
            graph.far_end[half ^ 1] = out.neighbour[first + low]
            _link(graph, half, np.int32(out.neighbour[first + low]))
        else:
            graph.degree[graph.far_end[half]] -= 1
    return total


@kernel
def _eliminate(graph: _Graph, waiting: Codes, half_to: Codes, halves: Codes, out: Cholesky) -> bool:
    """Use up the graph, lowest degrees first, and fill `out`. False if that is too small."""
    for half in range(len(graph.far_end)):
        _link(graph, half, graph.far_end[half ^ 1])
    n_waiting = len(waiting)
    step = 0
    highest_degree = 1
    while n_waiting:
        left = 0
        for vertex in waiting[:n_waiting]:
            if graph.degree[vertex] > highest_degree:
                waiting[left] = vertex
                left += 1
                continue
            found = _neighbours(graph, vertex, half_to, halves)
            first = out.start[step]
            if first + found > len(out.share):
                return False
            _sort_by_weight(graph, halves[:found])
            total = _hand_on(graph, halves[:found], first, out)
            out.vertex[step] = vertex
            out.per_weight[step] = 1 / total if found else 0.0
            out.start[step + 1] = first + found
            step += 1
        n_waiting = left
        highest_degree += 1 + highest_degree // 8
    return True


@kernel
def add_solution(
    factor: Cholesky,
    effects: Codes,
    second: int,
    scale: float,
    in_use: Flags,
    blocks: Ints,
    residuals: Floats,
    flow: Floats,
    out: Floats,
) -> None:
    """Add the potentials that drive `residuals`, times `scale`, to `out`, in some blocks of lanes. `flow` is scratch.

    Each vertex is one of `effects`. Two sets add where a Laplacian subtracts, so signs turn from effect `second` on.
    """
    vertex, per_weight, start, neighbour, share = factor
    for block in blocks:
        residual, solution = residuals[block], out[block]
        for place, effect in enumerate(effects):
            sign = 1.0 if effect < second else -1.0
            store(flow, place, load(residual, effect) * (sign if in_use[effect] else 0.0))
        for step in range(len(vertex)):
            own = load(flow, vertex[step])
            for entry in range(np.uint64(start[step]), np.uint64(start[step + 1])):
                store(flow, neighbour[entry], load(flow, neighbour[entry]) + own * share[entry])
        for step in range(len(vertex) - 1, -1, -1):
            own = load(flow, vertex[step]) * per_weight[step]
            for entry in range(np.uint64(start[step]), np.uint64(start[step + 1])):
                own += load(flow, neighbour[entry]) * share[entry]
            store(flow, vertex[step], own)
        for place, effect in enumerate(effects):
            sign = scale if effect < second else -scale
            store(solution, effect, load(solution, effect) + load(flow, place) * (sign if in_use[effect] else 0.0))

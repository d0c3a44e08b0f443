"""A preconditioner for thin networks: an approximate Cholesky factor of a graph Laplacian.

Two sets of effects are the two sides of a graph whose edges are the cells. Eliminating a vertex exactly would join all
its neighbours; here a random tree on them stands in, with the right weights on average, so nothing fills in. That is
the method of Gao, Kyng and Spielman, "Robust and practical solution of Laplacian equations by approximate elimination".
"""

from typing import Any, NamedTuple

import numpy as np

from polyads_cli.cellwise.arrays import Codes, Flags, Floats, Ints, Places
from polyads_cli.cellwise.netting.lanes import load, store
from polyads_cli.runtime.kernels import inlined, kernel, uniform

BYTES_PER_EDGE = 110


class Factor(NamedTuple):
    """Step n eliminates vertex[n], which hands a share of its flow to each neighbour from start[n] on."""

    vertex: Places
    per_weight: Floats
    start: Ints
    neighbour: Places
    share: Floats
    has_edges: Flags
    """Whether some step eliminates each vertex."""


class _Graph(NamedTuple):
    """Edge n has the halves 2n and 2n + 1, each in the linked list of its own vertex. A weight of 0 marks it gone."""

    head: Codes
    after: Codes
    far_end: Codes
    weight: Floats
    degree: Codes


def factorise(ends: np.ndarray, weights: np.ndarray, n_vertices: int) -> Factor:
    """`ends` has a row for each edge."""
    capacity = 3 * len(weights) + 16
    while True:
        lists = (np.full(n_vertices, -1, np.int32), np.empty(ends.size, np.int32))
        graph = _Graph(
            *lists, np.ascontiguousarray(ends, np.int32).ravel(), weights.copy(), np.zeros(n_vertices, np.int32)
        )
        steps = (np.empty(n_vertices, np.uint32), np.empty(n_vertices), np.zeros(n_vertices + 1, np.int64))
        factor = Factor(*steps, np.empty(capacity, np.uint32), np.empty(capacity), np.zeros(n_vertices, np.bool_))
        scratch = (np.arange(n_vertices, dtype=np.int32), np.full(n_vertices, -1, np.int32))
        n_steps = _eliminate(graph, *scratch, np.empty(n_vertices, np.int32), factor)
        if n_steps >= 0:
            return factor._replace(vertex=factor.vertex[:n_steps])
        capacity *= 2


@inlined
def _link(graph: _Graph, half: int, vertex: Any) -> None:
    graph.after[half], graph.head[vertex] = graph.head[vertex], half
    graph.degree[vertex] += 1


@inlined
def _sort_by_weight(graph: _Graph, halves: Codes) -> None:
    gap = len(halves) // 3 + 1
    while gap:
        for place in range(gap, len(halves)):
            half, to = halves[place], place
            while to >= gap and graph.weight[halves[to - gap] >> 1] > graph.weight[half >> 1]:
                halves[to], to = halves[to - gap], to - gap
            halves[to] = half
        gap = 0 if gap == 1 else gap // 3 + 1 if gap > 2 else 1


@kernel
def _eliminate(graph: _Graph, waiting: Codes, half_to: Codes, halves: Codes, out: Factor) -> int:
    """Use up the graph, lightest degrees first, and fill `out`. Returns the steps, or -1 if `out` is too small."""
    head, after, far_end, weight, degree = graph
    for half in range(len(far_end)):
        _link(graph, half, far_end[half ^ 1])
    n_waiting, steps, most = len(waiting), 0, 1
    while n_waiting:
        left = 0
        for vertex in waiting[:n_waiting]:
            if degree[vertex] > most:
                waiting[left], left = vertex, left + 1
                continue
            found, total, half = 0, 0.0, head[vertex]
            while half >= 0:
                other, edge = far_end[half], half >> 1
                total += weight[edge]
                if weight[edge] > 0 and half_to[other] >= 0:  # Parallel edges merge.
                    weight[half_to[other] >> 1] += weight[edge]
                    weight[edge], degree[other] = 0.0, degree[other] - 1
                elif weight[edge] > 0:
                    half_to[other], halves[found], found = half, half, found + 1
                half = after[half]
            if head[vertex] < 0:
                continue
            first = out.start[steps]
            if first + found > len(out.share):
                return -1
            _sort_by_weight(graph, halves[:found])
            out.vertex[steps], out.per_weight[steps], out.start[steps + 1] = (
                vertex,
                1 / total if found else 0.0,
                first + found,
            )
            out.has_edges[vertex], steps = True, steps + 1
            later = 0.0  # For now, `share` holds the weight of the neighbours after each.
            for n in range(found - 1, -1, -1):
                out.neighbour[first + n], out.share[first + n] = far_end[halves[n]], later
                later += weight[halves[n] >> 1]
            for n in range(found):
                half, later = halves[n], out.share[first + n]
                target, low, high = later * uniform(np.uint64(first + n)), n + 1, found - 1
                while low < high:
                    middle = (low + high) // 2
                    low, high = (middle + 1, high) if out.share[first + middle] > target else (low, middle)
                out.share[first + n] = weight[half >> 1] / total
                half_to[far_end[half]] = -1
                weight[half >> 1] *= later / total
                if n < found - 1:  # The edge to neighbour n now leads on to a later one.
                    far_end[half ^ 1] = out.neighbour[first + low]
                    _link(graph, half, np.int32(out.neighbour[first + low]))
                else:
                    degree[far_end[half]] -= 1
        n_waiting, most = left, most + 1 + most // 8
    return steps


@kernel
def add_solution(factor: Factor, effects: Codes, residual: Floats, second: int, flow: Floats, out: Floats) -> None:
    """Add the potentials that drive `residual` to `out`. All are in lanes, and `flow` is scratch.

    Each vertex is one of `effects`. They add where a Laplacian subtracts, so signs turn from effect `second` on.
    """
    vertex, per_weight, start, neighbour, share, has_edges = factor
    for place, effect in enumerate(effects):
        store(flow, place, load(residual, effect) * (1.0 if effect < second else -1.0))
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
        if has_edges[place]:
            store(out, effect, load(out, effect) + load(flow, place) * (1.0 if effect < second else -1.0))

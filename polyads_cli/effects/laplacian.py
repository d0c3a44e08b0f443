"""Approximate inverses of Z' H Z, from Laplacians. They serve where the diagonal alone leaves the solver crawling.

A preconditioner for thin networks: an approximate Cholesky factor of a graph Laplacian.

Two sets of effects are the two sides of a graph whose edges are the cells. Eliminating a vertex exactly would join all
its neighbours; here a random tree on them stands in, with the right weights on average, so nothing fills in. That is
the method of Gao, Kyng and Spielman, "Robust and practical solution of Laplacian equations by approximate elimination".

A large graph in pieces that no edge joins, such as the periods of a panel. Each fits the processor's cache.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from polyads_cli.data.keys import bucket_order
from polyads_cli.effects.lanes import load, store, zeros_in_lanes
from polyads_cli.effects.passes import Passes
from polyads_cli.effects.table import Run
from polyads_cli.runtime.arrays import Codes, Flags, Floats, Ints, Places
from polyads_cli.runtime.kernels import inlined, kernel, uniform

_PIECE_VERTICES = 1 << 14


class Pieces(NamedTuple):
    vertices: list[np.ndarray]
    """Those of each piece, in order."""
    edges: list[np.ndarray]
    place: np.ndarray
    """Of each vertex within its piece."""


def split(ends: np.ndarray, n_vertices: int) -> Pieces:
    """`ends` has a row for each edge. Small components share a piece."""
    root = np.arange(n_vertices, dtype=np.int32)
    if n_vertices < 2 * _PIECE_VERTICES:
        return Pieces([root], [np.arange(len(ends))], root)
    _find_roots(np.ascontiguousarray(ends, np.uint32), root)
    sizes = np.bincount(root)
    piece = ((np.cumsum(sizes) - sizes) // _PIECE_VERTICES).astype(np.int32)[root]
    n_pieces = int(piece.max()) + 1
    (vertices, first_vertex), (edges, first_edge) = (bucket_order(own, n_pieces) for own in (piece, piece[ends[:, 0]]))
    place = np.empty(n_vertices, np.int32)
    place[vertices] = np.arange(n_vertices) - np.repeat(first_vertex[:-1], np.diff(first_vertex))
    joined = np.flatnonzero(np.diff(first_edge))
    return Pieces(
        [vertices[first_vertex[n] : first_vertex[n + 1]] for n in joined],
        [edges[first_edge[n] : first_edge[n + 1]] for n in joined],
        place,
    )


@inlined
def _climb(parent: Codes, vertex: int) -> int:
    while parent[vertex] != vertex:
        parent[vertex] = parent[parent[vertex]]
        vertex = parent[vertex]
    return vertex


@kernel
def _find_roots(ends: Places, parent: Codes) -> None:
    """`parent` starts with each vertex itself, and ends with the least vertex of its component."""
    for edge in range(len(ends)):
        one, other = _climb(parent, ends[edge, 0]), _climb(parent, ends[edge, 1])
        parent[max(one, other)] = min(one, other)
    for vertex in range(len(parent)):
        parent[vertex] = parent[parent[vertex]]


BYTES_PER_EDGE = 110


class Cholesky(NamedTuple):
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


def factorise(ends: np.ndarray, weights: np.ndarray, n_vertices: int) -> Cholesky:
    """`ends` has a row for each edge."""
    capacity = 3 * len(weights) + 16
    while True:
        lists = (np.full(n_vertices, -1, np.int32), np.empty(ends.size, np.int32))
        graph = _Graph(
            *lists, np.ascontiguousarray(ends, np.int32).ravel(), weights.copy(), np.zeros(n_vertices, np.int32)
        )
        steps = (np.empty(n_vertices, np.uint32), np.empty(n_vertices), np.zeros(n_vertices + 1, np.int64))
        factor = Cholesky(*steps, np.empty(capacity, np.uint32), np.empty(capacity), np.zeros(n_vertices, np.bool_))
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
def _eliminate(graph: _Graph, waiting: Codes, half_to: Codes, halves: Codes, out: Cholesky) -> int:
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
def add_solution(factor: Cholesky, effects: Codes, residual: Floats, second: int, flow: Floats, out: Floats) -> None:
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


MOST_FACTORED_SETS = 3
LEAST_WEIGHT = 1e-290
EDGES_PER_EFFECT = 6.0
"""In a sample. A table with few more cells than that is factored whole."""
_DIAGONAL_BESIDE_SAMPLE = 0.1


class _Piece(NamedTuple):
    factor: Cholesky
    effects: np.ndarray
    """Its vertices."""


class Laplacians:
    """One graph for each two of the first sets of effects, with an edge for each cell or for a sample of the cells.

    A cell is kept by its share of its effects' diagonals, and weighs more by as much, so thin places lose no edge.
    """

    def __init__(self, passes: Passes, per_diagonal: np.ndarray) -> None:
        table = passes.table
        self.is_sample = len(table) > 1.5 * EDGES_PER_EFFECT * np.count_nonzero(per_diagonal)
        self._executor, self._graphs = passes.executor, []
        # A sample may leave an effect without an edge, so the diagonal stays beside it.
        self._diagonal_shares = np.full(table.n_effects, _DIAGONAL_BESIDE_SAMPLE * self.is_sample)
        self._diagonal_shares[table.first_effect[: MOST_FACTORED_SETS + 1][-1] :] = 1

        def edges_in(sets: tuple[int, int], run: Run) -> tuple[np.ndarray, np.ndarray]:
            ends, weights = run.effects()[list(sets)], passes.diagonal(run)
            if not self.is_sample:
                return ends[:, weights > LEAST_WEIGHT].T, weights[weights > LEAST_WEIGHT]
            chance = EDGES_PER_EFFECT * weights * (per_diagonal[ends[0]] + per_diagonal[ends[1]])
            kept = np.flatnonzero(np.random.default_rng(run.low).random(len(chance)) < chance)
            return ends[:, kept].T, weights[kept] / np.minimum(chance[kept], 1)

        for sets in itertools.combinations(range(min(len(table.others), MOST_FACTORED_SETS)), 2):
            ends, weights = map(np.concatenate, zip(*passes.executor.map(edges_in, sets, table.runs()), strict=True))
            self._graphs.append((self._factorise(ends, weights, table.n_effects), table.first_effect[sets[1]]))

    def _factorise(self, ends: np.ndarray, weights: np.ndarray, n_effects: int) -> list[_Piece]:
        pieces = split(ends, n_effects)

        def on_piece(_: None, number: int) -> _Piece:
            edges, effects = pieces.edges[number], pieces.vertices[number]
            return _Piece(factorise(pieces.place[ends[edges]], weights[edges], len(effects)), effects)

        return list(self._executor.map(on_piece, None, range(len(pieces.edges))))

    def solve(self, residual: np.ndarray, per_diagonal: np.ndarray, out: np.ndarray) -> None:
        def add(second: int, piece: _Piece) -> None:
            add_solution(*piece, residual, second, zeros_in_lanes(len(piece.effects)), out)

        np.multiply(residual, (per_diagonal * self._diagonal_shares)[:, None], out=out)
        for pieces, second in self._graphs:
            if len(pieces) == 1:
                add(second, pieces[0])
            else:
                list(self._executor.map(add, second, pieces))  # They share no effect.

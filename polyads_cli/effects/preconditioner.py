"""Approximate inverses of Z' H Z, for conjugate gradients.

The diagonal serves a well-connected network. A thin one also needs the Laplacians of some graphs, whose inverses are
added up. Two sets of effects are the two sides of a graph whose edges are the cells. One set is a graph by itself, in
which the effects that meet in a group are joined: that is what a chain or a ring needs.
"""

import functools
import itertools
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from polyads_cli.data.keys import group_rows
from polyads_cli.effects import kernels, laplacian
from polyads_cli.effects.lanes import zeros_in_lanes
from polyads_cli.effects.laplacian import Cholesky
from polyads_cli.effects.shard import Shard, ShardCells
from polyads_cli.effects.table import CellTable, EffectSet
from polyads_cli.runtime.arrays import Floats, Places
from polyads_cli.runtime.kernels import kernel, uniform
from polyads_cli.runtime.workdir import Arrays

MOST_FACTORED_SETS = 3  # Each two of them are a graph.
EDGES_PER_EFFECT = 6.0
"""In a sample of a graph."""
WHOLE_EDGES_PER_EFFECT = 9.0
"""A graph with no more is factored whole."""
LEAST_SAMPLED_EDGES = 20_000  # A smaller graph is factored in a few milliseconds.
LEAST_POOLED_EFFECTS = 100_000  # Under that, a graph for each period is cheap too.
_LEAST_REST = 1e-12  # Of a total. A smaller difference is rounding.
_LEAST_WEIGHT = 1e-290  # Its inverse is finite.
_DIAGONAL_BESIDE_GRAPHS = 0.1  # A sample, or a graph from earlier weights, may lack an edge that matters.
# A set this small, beside one so many times as large, adds too few slow directions to be worth a graph.
_SMALL_SET, _TIMES_AS_LARGE = 64, 50
_WELL_MIXED = 1 / 8  # Groups that span this share of their block leave no thin place in it.
# The graphs are factored again once this share of the diagonal has changed by this factor.
_STALE_SHARE, _STALE_FACTOR = 1e-3, 4.0

Edges = tuple[np.ndarray, np.ndarray]
"""A row of two ends for each edge, and the weights."""


class Strength(IntEnum):
    DIAGONAL = 0
    POOLED = 1
    """One graph for all periods of a panel. It serves where most nodes are active throughout."""
    FULL = 2


class _Piece(NamedTuple):
    factor: Cholesky
    effects: np.ndarray
    """Its vertices."""


class _Graph(NamedTuple):
    pieces: list[_Piece]
    second: int
    """Where the effects of its second side begin."""
    scales: np.ndarray
    """It serves once for each entry, with its effects moved on by one each time."""


class Preconditioner:
    """It follows the table's weights, and starts as their diagonal."""

    def __init__(self, table: CellTable, strength: Strength = Strength.DIAGONAL) -> None:
        self._table = table
        self.strength = strength
        self._weighing = -1
        self._graphs: list[_Graph] = []
        self._per_diagonal = np.empty(0)
        self._factored_at = np.empty(0)
        self._in_use = np.empty(0, np.bool_)
        self.scale = np.empty(0)
        """The diagonal part of the inverse."""
        levels = [e for e, own in enumerate(table.sets) if not own.is_slope][:MOST_FACTORED_SETS]
        pairs = itertools.combinations(levels, 2)
        self._pairs = [(one, other) for one, other in pairs if not _is_lopsided(table.sets[one], table.sets[other])]
        self._singles = [e for e in levels if _may_be_thin(table, table.sets[e])]

    @property
    def can_strengthen(self) -> bool:
        """By more graphs, or by factoring them again under the present weights."""
        are_fresh = self._factored_at is self._per_diagonal  # New weights make a new array.
        return (self.strength < Strength.FULL or not are_fresh) and bool(self._pairs or self._singles)

    @property
    def has_graphs(self) -> bool:
        return bool(self._graphs)

    def strengthen(self) -> None:
        table = self._table
        can_pool = not self._singles and all(table.sets[e].in_blocks for pair in self._pairs for e in pair)
        can_pool &= table.n_effects >= LEAST_POOLED_EFFECTS and self._is_sampled(len(table))
        self.strength = Strength.POOLED if can_pool and self.strength == Strength.DIAGONAL else Strength.FULL
        self._factorise()
        self._set_scale()

    def follow_weights(self) -> None:
        if self._weighing == self._table.n_weighings:
            return
        self._weighing = self._table.n_weighings
        diagonal = np.empty((self._table.n_effects, 1))
        self._table.by_effect(_add_diagonal, diagonal)
        self._in_use = diagonal[:, 0] > _LEAST_WEIGHT
        self._per_diagonal = np.divide(1, diagonal[:, 0], out=np.zeros(len(diagonal)), where=self._in_use)
        if self.strength > Strength.DIAGONAL and self._is_stale():
            self._factorise()
        self._set_scale()

    def release(self) -> None:
        """Give up the arrays, to make room. The next solve builds them again."""
        self._weighing = -1
        self._graphs = []
        self._per_diagonal = self._factored_at = self.scale = np.empty(0)

    def add_graphs(self, blocks: np.ndarray, residuals: np.ndarray, out: np.ndarray) -> None:
        """Add the graphs' part of the inverse, times `residuals`, to `out`."""

        def add(graph: _Graph, tasks: list[tuple[_Piece, int]]) -> None:
            for (factor, effects), place in tasks:
                flow = zeros_in_lanes(len(effects))
                scale = float(graph.scales[place])
                moved = effects + np.int32(place)
                laplacian.add_solution(factor, moved, graph.second, scale, self._in_use, blocks, residuals, flow, out)

        executor = self._table.executor
        for graph in self._graphs:
            tasks = list(itertools.product(graph.pieces, range(len(graph.scales))))  # They share no effect.
            if len(tasks) == 1:
                add(graph, tasks)
            else:  # One task may cost less than handing it to a thread.
                list(executor.map(add, graph, [tasks[k :: executor.width] for k in range(executor.width)]))

    def to_arrays(self) -> Arrays:
        arrays = {"strength": np.array(int(self.strength)), "factored_at": self._factored_at}
        arrays["graphs"] = np.array([(graph.second, len(graph.pieces)) for graph in self._graphs], np.int64)
        for g, graph in enumerate(self._graphs):
            arrays[f"scales {g}"] = graph.scales
            for p, (factor, effects) in enumerate(graph.pieces):
                arrays |= {f"{name} {g} {p}": own for name, own in (factor._asdict() | {"effects": effects}).items()}
        return arrays

    def restore(self, arrays: Arrays) -> None:
        def piece(g: int, p: int) -> _Piece:
            return _Piece(
                Cholesky(*(arrays[f"{name} {g} {p}"] for name in Cholesky._fields)), arrays[f"effects {g} {p}"]
            )

        self.strength = Strength(int(arrays["strength"]))
        self._factored_at = arrays["factored_at"]
        self._graphs = [
            _Graph([piece(g, p) for p in range(n_pieces)], second, arrays[f"scales {g}"])
            for g, (second, n_pieces) in enumerate(arrays["graphs"].tolist())
        ]

    def _set_scale(self) -> None:
        self.scale = self._per_diagonal.copy()
        if self.strength == Strength.FULL:
            for e in {*self._singles, *itertools.chain(*self._pairs)}:
                self.scale[self._table.sets[e].numbers] *= _DIAGONAL_BESIDE_GRAPHS

    def _is_stale(self) -> bool:
        now = self._per_diagonal
        then = self._factored_at
        if not len(then):
            return True
        changed = self._in_use & ((now > _STALE_FACTOR * then) | (then > _STALE_FACTOR * now))
        return bool(np.count_nonzero(changed) > _STALE_SHARE * np.count_nonzero(self._in_use))

    def _is_sampled(self, n_edges: int) -> bool:
        return bool(n_edges > max(LEAST_SAMPLED_EDGES, WHOLE_EDGES_PER_EFFECT * np.count_nonzero(self._in_use)))

    def _factorise(self) -> None:
        self._graphs = []
        self._factored_at = self._per_diagonal
        for pair in self._pairs:
            self._graphs.append(self._pooled(pair) if self.strength == Strength.POOLED else self._two_sided(pair))
        self._graphs += map(self._one_sided, self._singles)

    def _two_sided(self, pair: tuple[int, int]) -> _Graph:
        table = self._table
        resistances = self._resistances() if self._is_sampled(len(table)) else None
        edges = _joined(table.gather(functools.partial(_cell_edges, pair, resistances)))
        return _Graph(self._pieces(edges), table.sets[pair[1]].first, np.ones(1))

    def _resistances(self) -> np.ndarray:
        """One over each effect's weight, less about that of its heaviest cell.

        A cell that outweighs all others, as domestic trade does, makes one vertex of its two ends. The light cells are
        then all that joins that vertex to the rest.
        """
        totals = self._table.totals(_cell_weights)
        squares = self._table.totals(lambda shard: np.square(_cell_weights(shard)))
        rest = totals - np.divide(squares, totals, out=np.zeros(len(totals)), where=self._in_use & (totals > 0))
        return np.asarray(1 / np.maximum(rest, np.maximum(_LEAST_REST * totals, _LEAST_WEIGHT)))

    def _pooled(self, pair: tuple[int, int]) -> _Graph:
        """Each period is taken to have the same graph, but for its total weight."""
        table = self._table
        diagonal = np.divide(1, self._per_diagonal, out=np.zeros(table.n_effects), where=self._in_use)
        per_total = np.zeros(table.n_effects)
        for e in pair:
            totals = diagonal[table.sets[e].numbers].reshape(-1, table.width).sum(axis=1)
            per_total[table.sets[e].numbers][:: table.width] = 1 / np.maximum(totals, _LEAST_WEIGHT)
        edges = _joined(table.gather(functools.partial(_group_edges, pair, per_total)))
        by_place = diagonal[table.sets[pair[0]].numbers].reshape(-1, table.width).sum(axis=0)
        scales = np.divide(by_place.sum(), by_place, out=np.zeros(table.width), where=by_place > 0)
        return _Graph(self._pieces(edges), table.sets[pair[1]].first, scales)

    def _one_sided(self, e: int) -> _Graph:
        edges = _merged(_joined(self._table.gather(functools.partial(_meetings, e))))
        if self._is_sampled(len(edges[1])):
            edges = _sampled(edges, self._per_diagonal, 0)
        return _Graph(self._pieces(edges), self._table.n_effects, np.ones(1))

    def _pieces(self, edges: Edges) -> list[_Piece]:
        ends, weights = edges
        pieces = laplacian.split(ends, self._table.n_effects)

        def on_piece(_: None, number: int) -> _Piece:
            own, effects = pieces.edges[number], pieces.vertices[number]
            return _Piece(laplacian.factorise(pieces.place[ends[own]], weights[own], len(effects)), effects)

        return list(self._table.executor.map(on_piece, None, range(len(pieces.edges))))


def _is_lopsided(one: EffectSet, other: EffectSet) -> bool:
    smaller, larger = sorted(own.end - own.first for own in (one, other))
    return smaller <= _SMALL_SET and larger >= _TIMES_AS_LARGE * smaller


def _may_be_thin(table: CellTable, own: EffectSet) -> bool:
    """Whether the groups could link a set's effects in long chains."""
    is_minor = own.end - own.first <= _SMALL_SET and any(_is_lopsided(own, other) for other in table.sets)
    if is_minor or table.n_groups == 1:
        return False
    if not own.in_blocks or len(table.sets) == 1:
        return True
    return table.width > _SMALL_SET and len(table) < _WELL_MIXED * table.width * table.n_groups


def _add_diagonal(shard: Shard, shift: np.ndarray, window: np.ndarray) -> int:
    kernels.add_diagonal(shard.cells, shard.weights, shift, window.reshape(-1))
    return 0


def _cell_weights(shard: Shard) -> np.ndarray:
    weights = np.empty(len(shard))
    kernels.cell_diagonal(shard.cells, shard.weights, weights)
    return weights


def _cell_edges(pair: tuple[int, int], resistances: np.ndarray | None, shard: Shard) -> Edges:
    edges = (shard.effects()[list(pair)].T, _cell_weights(shard))
    return edges if resistances is None else _sampled(edges, resistances, shard.number)


def _group_edges(pair: tuple[int, int], per_total: np.ndarray, shard: Shard) -> Edges:
    """A block's first effect stands for all of it."""
    return _sampled((shard.cells.base[:, list(pair)], shard.group_sums(_cell_weights(shard))), per_total, shard.number)


def _meetings(e: int, shard: Shard) -> Edges:
    ends = np.empty((len(shard), 2), np.uint32)
    weights = np.empty(len(shard))
    n_edges = _link_within_groups(shard.cells, e, shard.weights, np.empty(len(shard) + 1), ends, weights)
    return _merged((ends[:n_edges], weights[:n_edges]))


def _sampled(edges: Edges, resistances: np.ndarray, seed: int) -> Edges:
    """An edge is kept by its weight times its ends' resistances, and then weighs more by as much."""
    ends, weights = edges
    chance = EDGES_PER_EFFECT * weights * (resistances[ends[:, 0]] + resistances[ends[:, 1]])
    kept = np.flatnonzero(np.random.default_rng(seed).random(len(chance)) < chance)
    return ends[kept], weights[kept] / np.minimum(chance[kept], 1)


def _joined(parts: list[Edges]) -> Edges:
    ends, weights = (np.concatenate(own) for own in zip(*parts, strict=True))
    kept = np.flatnonzero(weights > _LEAST_WEIGHT)
    return ends[kept], weights[kept]


def _merged(edges: Edges) -> Edges:
    ends, weights = edges
    numbers, index = group_rows(np.ascontiguousarray(ends).view(np.int32), (0, 1))
    return index.keys.view(np.uint32), np.bincount(numbers, weights, len(index))


@kernel
def _link_within_groups(cells: ShardCells, e: int, w: Floats, after: Floats, ends: Places, weights: Floats) -> int:
    """Fill `ends` and `weights` with a random tree on the cells of each group, and return the number of edges.

    On average it joins every two cells by w w' / sum(w), as H does. The heaviest cell is its root. `after` is scratch.
    """
    local = cells.local[cells.local_of[e]]
    n_edges = 0
    for group in range(len(cells.base)):
        first, end = cells.begins[group], cells.begins[group + 1]
        root = first
        for c in range(first, end):
            root = c if w[c] > w[root] else root
        total = w[root]
        for c in range(end - 1, first - 1, -1):  # The weight of the root and of the cells after each.
            after[c] = total
            total += w[c] if c != root else 0.0
        for c in range(first, end):
            if c == root or w[c] == 0:
                continue
            target = after[c] * uniform(np.uint64(c))
            low, high = c + 1, end
            while low < high:
                middle = (low + high) // 2
                low, high = (middle + 1, high) if after[middle] > target else (low, middle)
            other = low if low < end else root
            if local[other] != local[c]:
                ends[n_edges, 0] = cells.base[group, e] + min(local[c], local[other])
                ends[n_edges, 1] = cells.base[group, e] + max(local[c], local[other])
                weights[n_edges] = w[c] * (after[c] / total)
                n_edges += 1
    return n_edges

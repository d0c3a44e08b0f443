"""The bias of three-way PPML, after Weidner and Zylkin (2021), "Bias and consistency in three-way gravity models".

For each node v, with sums over its pairs, W is a generalised inverse of sum(H), and h = H x~ for each term:

    pull = - sum_v [ tr(W sum(h S')) + 1/2 tr( sum(diag(h) - h p' - p h') W sum(S S') W ) ]

With a = W S and Q = sum(a a'), a pair adds -h . (a + diag(Q)/2 - Q p). That vector is the lift of its cells. It is the
same for every term, and for every generalised inverse.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polyads_cli.effects.demeaning import Residuals
from polyads_cli.effects.kernels import cells_of
from polyads_cli.effects.shard import Shard, ShardCells
from polyads_cli.effects.table import CellTable
from polyads_cli.runtime.arrays import Floats
from polyads_cli.runtime.kernels import inlined, vector_kernel

LEAST_PIVOT = 1e-10
"""As a share of an effect's total. A smaller pivot is a direction that the other effects already span."""
_LEAF = 96


@inlined
def invert_block(block: Floats, totals: Floats) -> None:
    """Overwrite a positive semi-definite matrix with a generalised inverse, by sweeping it pivot by pivot."""
    size = len(block)
    for p in range(size):
        pivot = block[p, p]
        own = block[p]
        per_pivot = 1 / pivot if pivot > LEAST_PIVOT * totals[p] else 0.0
        for row in range(size):
            factor = block[row, p] * per_pivot
            other = block[row]
            if row != p and factor != 0:
                for column in range(size):
                    other[column] -= factor * own[column]
            if row != p:
                other[p] = -factor
        for column in range(size):
            own[column] *= per_pivot
        own[p] = per_pivot


@vector_kernel
def _invert(block: Floats, totals: Floats) -> None:
    invert_block(block, totals)


def generalised_inverse(matrix: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """The same for a large matrix, by halves, so that matrix products do the work."""
    if len(matrix) <= _LEAF:
        _invert(inverse := matrix.copy(), totals)
        return (inverse + inverse.T) / 2
    half = len(matrix) // 2
    first = generalised_inverse(matrix[:half, :half], totals[:half])
    link = matrix[:half, half:]
    through = first @ link
    second = generalised_inverse(matrix[half:, half:] - link.T @ through, totals[half:])
    corner = through @ second
    return np.block([[first + corner @ through.T, -corner], [-corner.T, second]])


@dataclass(frozen=True, eq=False)
class NodeBlocks:
    """The nodes of both sides, numbered as their blocks of effects are."""

    inverses: np.ndarray
    """W for each node."""
    pull: np.ndarray
    """Over the columns of the basis, with the factor for few nodes. It is 0 unless the bias was asked for."""


def invert_nodes(table: CellTable, residuals: Residuals, for_bias: bool) -> NodeBlocks:
    """The blocks are the largest thing in a large fit. So Q, which is symmetric as W is, borrows their lower halves."""
    width = table.width
    totals = table.totals(lambda shard: shard.weights).reshape(-1, width)
    blocks = np.zeros((len(totals), width, width))
    diagonals = np.zeros(totals.shape)  # Those of Q.
    n_tasks = table.executor.width if len(table.parts) > 1 else 1
    table.fetch_weights()

    def on_nodes(_: None, task: int) -> None:
        """Each task has its own nodes and goes through all shards in order, so the number of tasks changes no digit."""

        def add(kernel: Callable[..., None], *sums: np.ndarray) -> None:
            for shard in map(table.shard, range(len(table.stored))):
                kernel(shard.cells, shard.weights, shard.y, task, n_tasks, np.empty((3, width)), *sums)

        add(_add_hessians, blocks)
        _invert_each(task, n_tasks, totals, blocks)
        if for_bias:
            add(_add_squares, blocks, diagonals)

    def pull_of(shard: Shard) -> np.ndarray:
        lift = np.zeros(len(shard))
        _lift(shard.cells, shard.weights, shard.y, blocks, diagonals, np.empty((4, width)), lift)
        return np.asarray(-(shard.weights * lift) @ residuals.at(shard))

    list(table.executor.map(on_nodes, None, range(n_tasks)))
    pull = np.zeros(len(residuals.basis.terms))
    if for_bias:
        in_use = totals.sum(axis=1) > 0
        fewest = min(int(in_use[own.first // width : own.end // width].sum()) for own in table.sets)
        pull = sum(table.each(pull_of), pull) * fewest / max(1, fewest - 1)
    _mirror(blocks)
    return NodeBlocks(blocks, pull)


@inlined
def _spread_out(cells: ShardCells, means: Floats, y: Floats, pair: int, mean: Floats, score: Floats) -> float:
    """Overwrite `mean` and `score` with a pair's, at every period. Returns one over its total, or 0."""
    total = 0.0
    for t in range(len(mean)):
        mean[t] = score[t] = 0.0
    first, end = cells_of(cells, pair)
    for c in range(first, end):
        mean[cells.local[0, c]] = means[c]
        score[cells.local[0, c]] = y[c] - means[c]
        total += means[c]
    return 1 / total if total > 0 else 0.0


@inlined
def _add_outer(scale: float, vector: Floats, matrix: Floats) -> None:
    for row in range(len(vector)):
        factor = scale * vector[row]
        for column in range(len(vector)):
            matrix[row, column] += factor * vector[column]


@vector_kernel
def _add_hessians(
    cells: ShardCells, means: Floats, y: Floats, task: int, n_tasks: int, vectors: Floats, hessians: Floats
) -> None:
    """Add each pair's H to the blocks of those of its two nodes that belong to a task. `vectors` is scratch."""
    mean, score = vectors[0], vectors[1]
    for pair in range(len(cells.base)):
        for side in range(2):
            node = cells.base[pair, side] // len(mean)
            if node % n_tasks == task:
                _add_outer(-_spread_out(cells, means, y, pair, mean, score), mean, hessians[node])
                for t in range(len(mean)):
                    hessians[node, t, t] += mean[t]


@vector_kernel
def _invert_each(task: int, n_tasks: int, totals: Floats, blocks: Floats) -> None:
    """Each inverse is left on and above the diagonal, with 0 below."""
    for node in range(task, len(blocks), n_tasks):
        invert_block(blocks[node], totals[node])
        for row in range(blocks.shape[1]):
            for column in range(row):
                blocks[node, row, column] = 0.0


@vector_kernel
def _mirror(blocks: Floats) -> None:
    for node in range(len(blocks)):
        for row in range(blocks.shape[1]):
            for column in range(row):
                blocks[node, row, column] = blocks[node, column, row]


@inlined
def _multiply_half(block: Floats, is_upper: bool, vector: Floats, out: Floats) -> None:
    """Add to `out` the product with the symmetric matrix that has one half of a block, and 0 on its diagonal."""
    for row in range(len(out)):
        own = block[row]
        entry = vector[row]
        total = 0.0
        for column in range(np.uint64(row + 1 if is_upper else 0), np.uint64(len(out) if is_upper else row)):
            total += own[column] * vector[column]
            out[column] += own[column] * entry
        out[row] += total


@inlined
def _solve(block: Floats, score: Floats, out: Floats) -> None:
    """Overwrite `out` with a = W S."""
    for t in range(len(out)):
        out[t] = block[t, t] * score[t]
    _multiply_half(block, True, score, out)


@vector_kernel
def _add_squares(
    cells: ShardCells,
    means: Floats,
    y: Floats,
    task: int,
    n_tasks: int,
    vectors: Floats,
    blocks: Floats,
    diagonals: Floats,
) -> None:
    """As `_add_hessians`, for a a'."""
    mean, score, moved = vectors[0], vectors[1], vectors[2]
    for pair in range(len(cells.base)):
        for side in range(2):
            node = cells.base[pair, side] // len(mean)
            if node % n_tasks == task:
                _spread_out(cells, means, y, pair, mean, score)
                _solve(blocks[node], score, moved)
                for row in range(len(mean)):
                    own = blocks[node, row]
                    entry = moved[row]
                    diagonals[node, row] += entry * entry
                    for column in range(row):
                        own[column] += entry * moved[column]


@vector_kernel
def _lift(
    cells: ShardCells, means: Floats, y: Floats, blocks: Floats, diagonals: Floats, vectors: Floats, lift: Floats
) -> None:
    mean, score, moved, pulled = vectors[0], vectors[1], vectors[2], vectors[3]
    for pair in range(len(cells.base)):
        per_total = _spread_out(cells, means, y, pair, mean, score)
        first, end = cells_of(cells, pair)
        for side in range(2):
            node = cells.base[pair, side] // len(mean)
            _solve(blocks[node], score, moved)
            for t in range(len(mean)):
                pulled[t] = diagonals[node, t] * mean[t]
            _multiply_half(blocks[node], False, mean, pulled)
            for c in range(first, end):
                place = cells.local[0, c]
                lift[c] += moved[place] + diagonals[node, place] / 2 - pulled[place] * per_total

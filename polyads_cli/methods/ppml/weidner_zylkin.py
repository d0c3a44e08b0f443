"""The bias of three-way PPML, after Weidner and Zylkin (2021), "Bias and consistency in three-way gravity models".

For each node v, with sums over its pairs, W is a generalised inverse of sum(H), and h = H x~ for each term:

    pull = - sum_v [ tr(W sum(h S')) + 1/2 tr( sum(diag(h) - h p' - p h') W sum(S S') W ) ]

With a = W S and Q = sum(a a'), a pair adds -h . (a + diag(Q)/2 - Q p). That vector is the lift of its cells. It is the
same for every term, and for every generalised inverse.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from polyads_cli.effects.demeaning import Residuals
from polyads_cli.effects.kernels import cells_of
from polyads_cli.effects.lanes import LANES, across, load, store
from polyads_cli.effects.shard import Shard, ShardCells
from polyads_cli.effects.table import CellTable
from polyads_cli.methods.ppml.symmetric import fetch_early, invert_block, multiply
from polyads_cli.runtime.arrays import Floats
from polyads_cli.runtime.kernels import inlined, vector_kernel


@dataclass(frozen=True, eq=False)
class NodeBlocks:
    """The nodes of both sides, numbered as their blocks of effects are."""

    inverses: np.ndarray
    """W for each node."""
    pull: np.ndarray
    """Over the columns of the basis, with the factor for few nodes. It is 0 unless the bias was asked for."""


def invert_nodes(table: CellTable, residuals: Residuals, for_bias: bool) -> NodeBlocks:
    """The blocks are the largest thing in a large fit, and all are symmetric. So two share each node's square.

    On and above the diagonal is sum(H), and then W. Below it is sum(S S'), and then Q.
    """
    width = table.width
    totals = table.totals(lambda shard: shard.weights).reshape(-1, width)
    # The last lanes of a row may reach beyond it.
    blocks = np.zeros(totals.size * width + LANES)[:-LANES].reshape(-1, width, width)
    diagonals = np.zeros(totals.shape)  # Those of the lower halves.
    n_tasks = table.executor.width if len(table.parts) > 1 else 1
    table.fetch_weights()

    def on_nodes(_: None, task: int) -> None:
        """Each task has its own nodes and goes through all shards in order, so the number of tasks changes no digit."""
        for shard in map(table.shard, range(len(table.stored))):
            _add_pairs(shard.cells, shard.weights, shard.y, task, n_tasks, np.empty((2, width)), blocks, diagonals)
        _invert_each(task, n_tasks, for_bias, totals, np.empty((3, width, width)), blocks, diagonals)

    def pull_of(shard: Shard) -> np.ndarray:
        lift = np.zeros(len(shard))
        _lift(shard.cells, shard.weights, shard.y, blocks, diagonals, np.zeros((6, width + 2 * LANES)), lift)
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


@vector_kernel
def _add_pairs(
    cells: ShardCells,
    means: Floats,
    y: Floats,
    task: int,
    n_tasks: int,
    vectors: Floats,
    blocks: Floats,
    diagonals: Floats,
) -> None:
    """Add each pair's H and S S' to those of its two nodes that belong to a task. `vectors` is scratch."""
    mean, score = vectors[0], vectors[1]
    for pair in range(len(cells.base)):
        coming = cells.base[min(pair + 1, len(cells.base) - 1), 1] // len(mean)
        if coming % n_tasks == task:
            fetch_early(blocks[coming])
        for side in range(2):
            node = cells.base[pair, side] // len(mean)
            if node % n_tasks != task:
                continue
            per_total = _spread_out(cells, means, y, pair, mean, score)
            for row in range(len(mean)):
                own = blocks[node, row]
                below, above = score[row], -per_total * mean[row]
                for column in range(len(mean)):
                    of_scores, of_means = below * score[column], above * mean[column]
                    own[column] += of_scores if column < row else of_means
            for t in range(len(mean)):
                blocks[node, t, t] += mean[t]
                diagonals[node, t] += score[t] * score[t]


@vector_kernel
def _invert_each(
    task: int, n_tasks: int, for_bias: bool, totals: Floats, work: Floats, blocks: Floats, diagonals: Floats
) -> None:
    """Turn sum(H) into W, and for the bias sum(S S') into Q. `work` is scratch."""
    inverse, squares, half = work[0], work[1], work[2]
    for node in range(task, len(blocks), n_tasks):
        block = blocks[node]
        for row in range(len(block)):
            for column in range(row + 1):
                inverse[row, column] = inverse[column, row] = block[column, row]
                squares[row, column] = squares[column, row] = block[row, column]
            squares[row, row] = diagonals[node, row]
        invert_block(inverse, totals[node])
        if for_bias:
            for row in range(len(block)):
                multiply(squares, inverse[row], half[row])
            for row in range(len(block)):
                multiply(inverse, half[row], squares[row])
        for row in range(len(block)):
            for column in range(row + 1):
                # Where W is huge along a weak link, the rounding of Q cancels in the lift only if it is symmetric.
                block[row, column] = (squares[row, column] + squares[column, row]) / 2
                block[column, row] = inverse[column, row]
            diagonals[node, row] = squares[row, row]


@vector_kernel
def _mirror(blocks: Floats) -> None:
    for node in range(len(blocks)):
        for row in range(blocks.shape[1]):
            for column in range(row):
                blocks[node, row, column] = blocks[node, column, row]


@inlined
def _add_both_ways(entries: Any, row: int, column: int, vector: Floats, out: Floats) -> Any:
    """Some entries of a symmetric matrix count in their columns, which is added here, and in their row."""
    store(out, column, load(out, column) + entries * vector[row])
    return entries * load(vector, column)


@vector_kernel
def _lift(
    cells: ShardCells, means: Floats, y: Floats, blocks: Floats, diagonals: Floats, vectors: Floats, lift: Floats
) -> None:
    """Add each pair's a + diag(Q)/2 - Q p to `lift`. One sweep of a block gives both W S and Q p.

    `vectors` is scratch. It comes as zeros, with spare lanes at the end of each row.
    """
    width = blocks.shape[1]
    mean, score = vectors[0], vectors[1]
    moved, pulled = vectors[2], vectors[3]  # What the entries of W and of Q add in their columns.
    in_rows = vectors[4]
    mask = vectors[5]  # Ones and then zeros: loaded at LANES - n, it keeps the first n lanes.
    for lane in range(LANES):
        mask[lane] = 1.0
    for pair in range(len(cells.base)):
        per_total = _spread_out(cells, means, y, pair, mean[:width], score[:width])
        first, end = cells_of(cells, pair)
        fetch_early(blocks[cells.base[pair, 1] // width])
        for side in range(2):
            node = cells.base[pair, side] // width
            for t in range(len(moved)):
                moved[t] = pulled[t] = 0.0
            for row in range(width):
                own = blocks[node, row]
                # The lanes from `corner` hold the diagonal, with Q before it and W after it.
                n_below = row % LANES
                corner = row - n_below
                entries = load(own, corner)
                below = entries * load(mask, LANES - n_below)
                above = entries - entries * load(mask, LANES - n_below - 1)
                of_means = _add_both_ways(below, row, corner, mean, pulled)
                of_scores = _add_both_ways(above, row, corner, score, moved)
                for column in range(0, corner, LANES):
                    of_means += _add_both_ways(load(own, column), row, column, mean, pulled)
                for column in range(corner + LANES, width, LANES):
                    of_scores += _add_both_ways(load(own, column), row, column, score, moved)
                on_diagonal = own[row] * score[row] + diagonals[node, row] * (0.5 - mean[row] * per_total)
                in_rows[row] = on_diagonal + across(of_scores - of_means * per_total)
            for c in range(first, end):
                place = cells.local[0, c]
                lift[c] += in_rows[place] + moved[place] - pulled[place] * per_total

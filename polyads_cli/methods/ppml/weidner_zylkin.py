"""The bias of three-way PPML, after Weidner and Zylkin (2021), "Bias and consistency in three-way gravity models".

For each node v, with sums over its pairs, W is a generalised inverse of sum(H), and h = H x~ for each term:

    pull = - sum_v [ tr(W sum(h S')) + 1/2 tr( sum(diag(h) - h p' - p h') W sum(S S') W ) ]

With a = W S and Q = sum(a a'), a pair adds -h . (a + diag(Q)/2 - Q p). That vector is the lift of its cells. It is the
same for every term, and for every generalised inverse.

Generalised inverses of Hessians of the effects, which are singular by construction.
"""

from dataclasses import dataclass

import numpy as np

from polyads_cli.data.keys import bucket_order
from polyads_cli.effects.passes import Passes
from polyads_cli.effects.table import Cells
from polyads_cli.runtime.arrays import Codes, Floats, Ints
from polyads_cli.runtime.kernels import inlined, vector_kernel

LEAST_PIVOT = 1e-10
"""As a share of an effect's total. A smaller pivot is a direction that the other effects already span."""
_LEAF = 96


@inlined
def invert_block(block: Floats, totals: Floats) -> None:
    """Overwrite a positive semi-definite matrix with a generalised inverse, by sweeping it pivot by pivot."""
    size = len(block)
    for p in range(size):
        pivot, own = block[p, p], block[p]
        per_pivot = 1 / pivot if pivot > LEAST_PIVOT * totals[p] else 0.0
        for row in range(size):
            factor, other = block[row, p] * per_pivot, block[row]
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
    first, link = generalised_inverse(matrix[:half, :half], totals[:half]), matrix[:half, half:]
    through = first @ link
    second = generalised_inverse(matrix[half:, half:] - link.T @ through, totals[half:])
    corner = through @ second
    return np.block([[first + corner @ through.T, -corner], [-corner.T, second]])


_TASK_CELLS = 1 << 16


@dataclass(frozen=True, eq=False)
class NodeBlocks:
    """The nodes of both sides, numbered as their blocks of effects are."""

    inverses: np.ndarray
    """W for each node."""
    lift: np.ndarray
    """For each cell."""
    fewest: int
    """The nodes in use on the smaller side."""


def invert_nodes(passes: Passes) -> NodeBlocks:
    table, cells = passes.table, passes.table.cells
    n_nodes, width = table.n_effects // table.width, table.width
    inverses, lift, in_use = np.zeros((n_nodes, width, width)), np.zeros(len(table)), []
    is_live = np.logical_or.reduceat(cells.live, cells.start[:-1])

    def on_nodes(pairs: tuple[np.ndarray, np.ndarray], some: np.ndarray) -> None:
        scratch = (np.empty((width, width)), np.empty((3, width)))
        _invert_and_lift(cells, passes.weights, *pairs, some[0], some[-1] + 1, *scratch, inverses, lift)

    for side in range(2):  # One after the other, as both add to every cell.
        node = (cells.base[:, side] // width).astype(np.int32)
        own = np.arange(node.min(), node.max() + 1)
        tasks = np.array_split(own, min(len(own), len(table) // _TASK_CELLS + 1))
        list(passes.executor.map(on_nodes, bucket_order(node, n_nodes), tasks))
        in_use.append(int(np.count_nonzero(np.bincount(node, is_live))))
    return NodeBlocks(inverses, lift, min(in_use))


@inlined
def _spread_out(cells: Cells, means: Floats, pair: int, mean: Floats, score: Floats) -> float:
    """Overwrite `mean` and `score` with a pair's, at every period. Returns one over its total, or 0."""
    total = 0.0
    for t in range(len(mean)):
        mean[t] = score[t] = 0.0
    for c in range(np.uint64(cells.start[pair]), np.uint64(cells.start[pair + 1])):
        mean[cells.local[0, c]], score[cells.local[0, c]] = means[c], cells.y[c] - means[c]
        total += means[c]
    return 1 / total if total > 0 else 0.0


@inlined
def multiply(matrix: Floats, vector: Floats, out: Floats) -> None:
    for row in range(len(out)):
        total = 0.0
        for column in range(len(out)):
            total += matrix[row, column] * vector[column]
        out[row] = total


@inlined
def _add_outer(scale: float, vector: Floats, matrix: Floats) -> None:
    for row in range(len(vector)):
        factor = scale * vector[row]
        for column in range(len(vector)):
            matrix[row, column] += factor * vector[column]


@vector_kernel
def _invert_and_lift(
    cells: Cells,
    means: Floats,
    pairs: Codes,
    first_pair: Ints,
    low: int,
    high: int,
    squares: Floats,
    vectors: Floats,
    inverses: Floats,
    lift: Floats,
) -> None:
    """For the nodes from `low` to `high`, fill `inverses`, which is 0, and add to `lift`."""
    mean, score, product, period = vectors[0], vectors[1], vectors[2], cells.local[0]
    for node in range(low, high):
        own, inverse = pairs[first_pair[node] : first_pair[node + 1]], inverses[node]
        for t in range(len(mean)):
            product[t] = 0.0
            for u in range(len(mean)):
                squares[t, u] = 0.0
        for pair in own:
            _add_outer(-_spread_out(cells, means, pair, mean, score), mean, inverse)
            for t in range(len(mean)):
                inverse[t, t] += mean[t]
                product[t] += mean[t]
        invert_block(inverse, product)
        for pair in own:
            _spread_out(cells, means, pair, mean, score)
            multiply(inverse, score, product)
            _add_outer(1.0, product, squares)
            for c in range(np.uint64(cells.start[pair]), np.uint64(cells.start[pair + 1])):
                lift[c] += product[period[c]]
        for pair in own:
            per_total = _spread_out(cells, means, pair, mean, score)
            multiply(squares, mean, product)
            for c in range(np.uint64(cells.start[pair]), np.uint64(cells.start[pair + 1])):
                lift[c] += squares[period[c], period[c]] / 2 - product[period[c]] * per_total

"""Scores with their own leverage undone: inv(I - L) S, where L is a unit's block of the hat matrix.

A unit is a group of the concentrated effect, such as a pair, if no cluster cuts one; otherwise it is a cell. The exact
L needs the inverse Hessian of all the other effects. Where they are too many, each set is undone in turn.

With L = H M and s the root of the means, I - L is similar to the symmetric I - P diag(s) M diag(s) P, where P projects
away from s. Scores are divided by s, solved for in that form, and multiplied back.
"""

import math

import numpy as np

from polyads_cli.effects.clusters import Clusters
from polyads_cli.effects.lanes import LANES, load, spread, store
from polyads_cli.effects.shard import Shard
from polyads_cli.effects.table import CellTable
from polyads_cli.errors import ResourceError, UsageError
from polyads_cli.methods.ppml.symmetric import dot, fetch_early, generalised_inverse, multiply
from polyads_cli.methods.ppml.weidner_zylkin import NodeBlocks
from polyads_cli.runtime.arrays import Floats, Ints, Places
from polyads_cli.runtime.kernels import vector_kernel
from polyads_cli.runtime.limits import in_bytes

VECTORS = 7
_ROOT, _SCALED, _RESIDUAL, _GRADIENT, _DIRECTION, _IMAGE, _SOLUTION = range(VECTORS)
# Squared and relative. They also set how near to 1 a leverage can be before it counts as 1, and is left alone.
_EXACT_TOLERANCE, _NODE_TOLERANCE = 1e-22, 1e-14
_QUICK_SERIES = 0.01


@vector_kernel
def _hat(matrix: Floats, work: Floats, size: int, source: int, target: int) -> float:
    """Overwrite row `target` of `work` with the symmetric L times row `source`, and return its squared length."""
    root = work[_ROOT]
    scaled = work[_SCALED]
    vector = work[source]
    out = work[target, :size]
    for n in range(size):
        scaled[n] = root[n] * vector[n]
    multiply(matrix, scaled, out)
    along = 0.0
    total = 0.0
    squares = 0.0
    for n in range(size):
        along = along + out[n] * root[n] * root[n]
        total = total + root[n] * root[n]
    along /= total
    for n in range(size):
        out[n] = root[n] * (out[n] - along)
        squares += out[n] * out[n]
    return squares


@vector_kernel
def _solve(matrix: Floats, work: Floats, size: int, tolerance: float) -> None:
    """Overwrite the solution row of `work` with inv(I - L) times itself."""
    solution, residual, gradient = work[_SOLUTION], work[_RESIDUAL], work[_GRADIENT]
    direction, image = work[_DIRECTION], work[_IMAGE]
    before = dot(solution, solution, size)
    goal = tolerance * before
    squares = _hat(matrix, work, size, _SOLUTION, _RESIDUAL)
    while goal < squares < _QUICK_SERIES * before:  # Most leverages are small, and I + L + L^2 + ... is the quickest.
        for n in range(size):
            solution[n] += residual[n]
        before = squares
        squares = _hat(matrix, work, size, _RESIDUAL, _RESIDUAL)
    if squares <= goal:
        return
    before = np.inf
    for n in range(size):
        direction[n] = 0.0
    for _ in range(10 * size):  # Conjugate gradients on the normal equations, which a singular I - L does not upset.
        _hat(matrix, work, size, _RESIDUAL, _GRADIENT)
        for n in range(size):
            gradient[n] = residual[n] - gradient[n]
        squares = dot(gradient, gradient, size)
        if not squares > goal:
            return
        for n in range(size):
            direction[n] = gradient[n] + squares / before * direction[n]
        _hat(matrix, work, size, _DIRECTION, _IMAGE)
        for n in range(size):
            image[n] = direction[n] - image[n]
        length = squares / dot(image, image, size)
        before = squares
        for n in range(size):
            solution[n] += length * direction[n]
            residual[n] -= length * image[n]


@vector_kernel
def add_hessian(begins: Ints, w: Floats, effects: Places, slopes: Floats, hessian: Floats) -> None:
    """Add Z' H Z to `hessian`. `effects` has a row for each set, and `slopes` says how many times each counts."""
    for group in range(len(begins) - 1):
        first = begins[group]
        end = begins[group + 1]
        total = 1e-300
        for c in range(first, end):
            total += w[c]
        for one in range(len(effects)):
            for other in range(len(effects)):
                for c in range(first, end):
                    row = hessian[effects[one, c]]
                    own = w[c] * slopes[one, c]
                    row[effects[other, c]] += own * slopes[other, c]
                    share = own / total
                    for d in range(np.uint64(first), np.uint64(end)):
                        row[effects[other, d]] -= share * w[d] * slopes[other, d]


@vector_kernel
def undo_exactly(
    begins: Ints,
    w: Floats,
    effects: Places,
    slopes: Floats,
    inverse: Floats,
    x: Floats,
    solved: Floats,
    by_group: bool,
    least: float,
    matrix: Floats,
    work: Floats,
    scores: Floats,
) -> None:
    """Overwrite `scores`. `inverse` is that of the effects' Hessian; `matrix` and `work` are scratch."""
    for group in range(len(begins) - 1):
        first = begins[group]
        size = begins[group + 1] - begins[group]
        means = w[first:]
        own = scores[first:]
        total = 0.0
        for c in range(size):
            total += means[c]
            for d in range(c + 1):
                entry = dot(x[first + c], solved[first + d], x.shape[1])
                for one in range(len(effects)):
                    row = inverse[effects[one, first + c]]
                    slope = slopes[one, first + c]
                    for other in range(len(effects)):
                        entry += slope * slopes[other, first + d] * row[effects[other, first + d]]
                matrix[c, d] = matrix[d, c] = entry
        if total > 0 and by_group:
            for c in range(size):
                work[_ROOT, c] = math.sqrt(means[c])
                work[_SOLUTION, c] = own[c] / work[_ROOT, c] if means[c] > 0 else 0.0
            _solve(matrix, work, size, _EXACT_TOLERANCE)
            for c in range(size):
                own[c] = work[_SOLUTION, c] * work[_ROOT, c]
        elif total > 0:
            pulled = work[_IMAGE, :size]
            multiply(matrix, means, pulled)
            middle = dot(means, pulled, size) / total / total
            for c in range(size):
                left = 1 - means[c] * (1 / total + matrix[c, c] - 2 * pulled[c] / total + middle)
                own[c] = own[c] / left if left > least else 0.0


@vector_kernel
def undo_by_node(
    begins: Ints,
    w: Floats,
    period: Places,
    nodes: Places,
    inverses: Floats,
    x: Floats,
    solved: Floats,
    matrix: Floats,
    work: Floats,
    scores: Floats,
) -> None:
    """Overwrite `scores`: undo the terms, then each pair's `nodes` in turn, averaged over the two orders.

    `matrix` and `work` are scratch, with spare lanes at the end of each row.
    """
    size = len(matrix)
    column = work[VECTORS + 2]
    n_sides = nodes.shape[1]
    root = work[_ROOT]
    solution = work[_SOLUTION]
    start = work[VECTORS]
    mean = work[VECTORS + 1]
    for pair in range(len(begins) - 1):
        first = begins[pair]
        length = begins[pair + 1] - begins[pair]
        total = 0.0
        for c in range(length):
            total += w[first + c]
            root[c] = math.sqrt(w[first + c])
            solution[c] = scores[first + c] / root[c] if root[c] > 0 else 0.0
        if total == 0:
            continue
        if n_sides:  # The pairs come in the order of the first side, so only the last block is far away.
            fetch_early(inverses[nodes[pair, n_sides - 1]])
        if x.shape[1]:
            for k in range(x.shape[1]):
                for d in range(length):
                    column[d] = solved[first + d, k]
                for c in range(length):
                    row = matrix[c]
                    entry = x[first + c, k]
                    for d in range(0, length, LANES):
                        store(row, d, load(column, d) * entry + (load(row, d) if k else spread(0.0)))
            _solve(matrix, work, length, _NODE_TOLERANCE)
        for t in range(size):
            start[t] = mean[t] = 0.0
        for c in range(length):
            start[period[first + c]], mean[period[first + c]] = solution[c], root[c]
        for t in range(size):
            root[t] = mean[t]
            mean[t] = 0.0
        for order in range(max(1, n_sides)):
            for t in range(size):
                solution[t] = start[t]
            for side in range(n_sides):
                _solve(inverses[nodes[pair, (order + side) % n_sides]], work, size, _NODE_TOLERANCE)
            for t in range(size):
                mean[t] += solution[t] / max(1, n_sides)
        for c in range(length):
            scores[first + c] = mean[period[first + c]] * root[period[first + c]]


MOST_EXACT_EFFECTS = 4000
_MOST_ADVISED_EFFECTS = 12_000  # Their inverse takes minutes, and 5 GB.
_MOST_EXACT_STEPS = 2e9
_LONGEST_EXACT_GROUP = 4000
_FITTED_EXACTLY = 1e-9


def exact_bytes(n_effects: int) -> int:
    """The Hessian, its inverse, and the blocks that it is made from."""
    return 4 * 8 * n_effects**2


class Leverage:
    def __init__(
        self, table: CellTable, clusters: Clusters, nodes: NodeBlocks | None, must_be_exact: bool, spare_bytes: int
    ) -> None:
        self._nodes = nodes
        self.by_group = clusters.nest(table, table.concentrated)
        # An effect within one cluster has no leverage on that cluster's score.
        self._sets = [e for e, own in enumerate(table.sets) if not clusters.nest(table, own.grouping)]
        self._totals = table.totals(lambda shard: shard.weights, power=2)
        lengths = np.concatenate(list(table.each(lambda shard: np.diff(shard.begins))))
        in_use = self._totals > 0
        is_possible = bool(
            len(self._sets) == len(table.sets)
            and not table.mirrored
            and lengths.max() <= _LONGEST_EXACT_GROUP
            and np.square(lengths * max(1.0, len(table.sets))).sum() <= _MOST_EXACT_STEPS
        )
        if must_be_exact and not is_possible:
            raise UsageError(
                "Leverage cannot be exact for undirected links, for very many or long groups, or where the clusters "
                "contain a second set of effects. Leave out --exact-leverage."
            )
        self.is_exact = is_possible and bool(must_be_exact or in_use.sum() <= MOST_EXACT_EFFECTS)
        self.could_be_exact = is_possible and not self.is_exact and bool(in_use.sum() <= _MOST_ADVISED_EFFECTS)
        if self.is_exact:
            if (needed := exact_bytes(int(in_use.sum()))) > spare_bytes:
                raise ResourceError(
                    f"The leverage of {in_use.sum():,} effects needs {in_bytes(needed)} of memory, and the limit "
                    f"leaves {in_bytes(max(0, spare_bytes))}. Raise --memory, or give --variance probed."
                )
            self._number = np.where(in_use, np.cumsum(in_use), 0).astype(np.uint32)  # 0 stands for all unused.
            hessian = np.zeros((in_use.sum() + 1,) * 2)
            for shard in map(table.shard, range(len(table.stored))):
                add_hessian(shard.begins, shard.weights, *self._design(shard), hessian)
            self._inverse = generalised_inverse(hessian, np.append(0.0, self._totals[in_use]))

    @property
    def is_by_cell(self) -> bool:
        """Whether `undo` multiplies each score by a number, so that it can be applied to any other amount."""
        return not self.by_group or not (self.is_exact or self._nodes)

    def undo(self, shard: Shard, scores: np.ndarray, x: np.ndarray, solved: np.ndarray) -> np.ndarray:
        """`x` has the terms whose leverage counts too, and `solved` is x times the inverse of their information."""
        w = shard.weights
        begins = shard.begins
        out = scores.copy()
        if self.is_exact:
            longest = int(np.diff(begins).max())
            scratch = (np.empty((longest, longest)), np.empty((VECTORS, longest)))
            blocks = (begins, w, *self._design(shard), self._inverse, x, solved)
            undo_exactly(*blocks, self.by_group, _FITTED_EXACTLY, *scratch, out)
        elif self.by_group and self._nodes:
            width = len(shard.layout.inner_nodes)
            scratch = (np.zeros((width, width + LANES)), np.zeros((VECTORS + 3, width + LANES)))
            nodes = np.ascontiguousarray(shard.cells.base[:, self._sets] // np.uint32(width))
            undo_by_node(begins, w, shard.places, nodes, self._nodes.inverses, x, solved, *scratch, out)
        else:
            totals = np.maximum(self._totals[shard.effects()[self._sets]], 1e-300)
            shares = [w * (x * solved).sum(axis=1), *(w * np.square(shard.multipliers()[self._sets]) / totals)]
            if not self.by_group:
                shares.append(w / shard.from_groups(np.maximum(shard.group_sums(w), 1e-300)))
            for share in shares:
                out /= np.where(share < 1 - _FITTED_EXACTLY, 1 - share, np.inf)
        return out

    def _design(self, shard: Shard) -> tuple[np.ndarray, np.ndarray]:
        return np.ascontiguousarray(self._number[shard.effects()]), np.ascontiguousarray(shard.multipliers())

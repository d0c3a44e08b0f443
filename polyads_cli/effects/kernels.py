"""Passes over the cells of a shard, most of them on four columns at a time.

The concentrated effect is removed by centring within each group, so H = diag(w) - w w' / sum(w) there. Z stands for the
dummies and slopes of the other effects. Sums go to a window of the effects: effect n of set e is at n - shift[e].
Arrays with three axes are blocks of lanes.
"""

from typing import Any

import numpy as np

from polyads_cli.effects.lanes import LANES, load, prefetch, spread, store
from polyads_cli.effects.shard import ShardCells
from polyads_cli.runtime.arrays import Floats, Ints
from polyads_cli.runtime.kernels import helper, inlined, kernel

# The diagonal of H is a difference. This share of the weight is added to it, to stay above its rounding error.
_DIAGONAL_GUARD = 1e-12
_LEAST_ROOT = 1e-200  # Below that of any weight but 0.
_GROUPS_AHEAD = 2


@inlined
def cells_of(cells: ShardCells, group: int) -> tuple[Any, Any]:
    return np.uint64(cells.begins[group]), np.uint64(cells.begins[group + 1])


@inlined
def _base_ahead(cells: ShardCells, group: int, e: int) -> Any:
    """That of a group soon to come. In a large table its effects are far from the last, and worth fetching early."""
    return np.int64(cells.base[min(group + _GROUPS_AHEAD, len(cells.base) - 1), e])


@helper
def _demean_group(cells: ShardCells, group: int, w: Floats, effects: Floats, origin: Any, x: Floats) -> None:
    """Take Z effects from x, and centre it. Cell c is row c - origin of x."""
    first, end = cells_of(cells, group)
    for e in range(len(cells.local_of)):
        base = cells.base[group, e]
        local = cells.local[cells.local_of[e]]
        if cells.slope_of[e] < 0:
            ahead = _base_ahead(cells, group, e)
            for c in range(first, end):
                prefetch(effects, ahead + local[c])
                store(x, c - origin, load(x, c - origin) - load(effects, base + local[c]))
        else:
            slope = cells.slopes[cells.slope_of[e]]
            for c in range(first, end):
                store(x, c - origin, load(x, c - origin) - load(effects, base + local[c]) * slope[c])
    mean = spread(0.0)
    total = 0.0
    for c in range(first, end):
        mean += load(x, c - origin) * w[c]
        total += w[c]
    mean = mean * (1 / total if total > 0 else 0.0)
    for c in range(first, end):
        store(x, c - origin, load(x, c - origin) - mean)


@helper
def _scatter_group(cells: ShardCells, group: int, amounts: Floats, origin: Any, shift: Ints, out: Floats) -> None:
    first, end = cells_of(cells, group)
    for e in range(len(cells.local_of)):
        base = np.int64(cells.base[group, e]) - shift[e]
        local = cells.local[cells.local_of[e]]
        if cells.slope_of[e] < 0:
            ahead = _base_ahead(cells, group, e) - shift[e]
            for c in range(first, end):
                prefetch(out, ahead + local[c])
                store(out, base + local[c], load(out, base + local[c]) + load(amounts, c - origin))
        else:
            slope = cells.slopes[cells.slope_of[e]]
            for c in range(first, end):
                store(out, base + local[c], load(out, base + local[c]) + load(amounts, c - origin) * slope[c])


@helper
def _scatter_centred(cells: ShardCells, group: int, w: Floats, amounts: Floats, shift: Ints, out: Floats) -> None:
    """Share out the total of a group's `amounts` by weight, take that from them, and add the rest to their effects.

    Amounts that should sum to 0 need it too. Where one cell outweighs its group, its rounding would otherwise leave the
    effects' equations without a solution.
    """
    first, end = cells_of(cells, group)
    mean = spread(0.0)
    total = 0.0
    for c in range(first, end):
        mean += load(amounts, c - first)
        total += w[c]
    mean = mean * (1 / total if total > 0 else 0.0)
    for c in range(first, end):
        store(amounts, c - first, load(amounts, c - first) - mean * w[c])
    _scatter_group(cells, group, amounts, first, shift, out)


@kernel
def hessian_times(
    cells: ShardCells, w: Floats, blocks: Ints, vectors: Floats, shift: Ints, x: Floats, out: Floats
) -> None:
    """Add Z' H Z vectors to `out`, in some blocks. `x` is scratch for one group."""
    for block in blocks:
        vector, image = vectors[block], out[block]
        for group in range(len(cells.base)):
            first, end = cells_of(cells, group)
            for c in range(end - first):
                store(x, c, spread(0.0))
            _demean_group(cells, group, w, vector, first, x)
            for c in range(end - first):
                store(x, c, load(x, c) * -w[first + c])
            _scatter_group(cells, group, x, first, shift, image)


@kernel
def two_set_hessian_times(
    cells: ShardCells, w: Floats, blocks: Ints, vectors: Floats, shift: Ints, x: Floats, out: Floats
) -> None:
    """The same in two loops, where there are two sets of levels, as in the three-way model."""
    of_a, of_b = cells.local[cells.local_of[0]], cells.local[cells.local_of[1]]
    for block in blocks:
        vector, image = vectors[block], out[block]
        for group in range(len(cells.base)):
            first, end = cells_of(cells, group)
            a, b = cells.base[group, 0], cells.base[group, 1]
            ahead = _base_ahead(cells, group, 1)  # The groups come in the order of the first set.
            to_ahead = ahead - shift[1]
            mean = spread(0.0)
            total = 0.0
            for c in range(first, end):
                prefetch(image, to_ahead + of_b[c])
                both = load(vector, a + of_a[c]) + load(vector, b + of_b[c])
                store(x, c - first, both)
                mean += both * w[c]
                total += w[c]
            mean = mean * (1 / total if total > 0 else 0.0)
            to_a, to_b = np.int64(a) - shift[0], np.int64(b) - shift[1]
            for c in range(first, end):
                prefetch(vector, ahead + of_b[c])
                amount = (load(x, c - first) - mean) * w[c]
                store(image, to_a + of_a[c], load(image, to_a + of_a[c]) + amount)
                store(image, to_b + of_b[c], load(image, to_b + of_b[c]) + amount)


@kernel
def demean(cells: ShardCells, w: Floats, effects: Floats, x: Floats) -> None:
    """Take Z effects from `x`, and centre it."""
    for block in range(len(x)):
        for group in range(len(cells.base)):
            _demean_group(cells, group, w, effects[block], np.uint64(0), x[block])


@kernel
def demean_and_sum(
    cells: ShardCells,
    w: Floats,
    roots: Floats,
    effects: Floats,
    x: Floats,
    scores: Floats,
    score_column: int,
    shift: Ints,
    amounts: Floats,
    fourth_powers: Floats,
    out: Floats,
) -> None:
    """Demean `x`, add Z' W x~ to `out` and the sums of w x~^4 to `fourth_powers`, and multiply x~ by the `roots` of w.

    In one column `scores` stand for W x~. All is done to a group while it is in the cache. `amounts` is scratch.
    """
    for block in range(len(x)):
        own = x[block]
        lane = score_column - block * LANES
        powers = spread(0.0)
        for group in range(len(cells.base)):
            first, end = cells_of(cells, group)
            _demean_group(cells, group, w, effects[block], np.uint64(0), own)
            for c in range(first, end):
                value = load(own, c)
                store(amounts, c - first, value * w[c])
                store(own, c, value * roots[c])
                powers += value * w[c] * value * value * value
            if 0 <= lane < LANES:
                for c in range(first, end):
                    amounts[c - first, lane] = scores[c]
                    own[c, lane] = scores[c] / max(roots[c], _LEAST_ROOT)
            _scatter_centred(cells, group, w, amounts, shift, out[block])
        store(fourth_powers, block, powers)


@kernel
def sum_centred_by_effect(cells: ShardCells, w: Floats, amounts: Floats, shift: Ints, x: Floats, out: Floats) -> None:
    """Add Z' r to `out`, where r is `amounts` less each group's total, shared out by weight.

    `amounts` is a matrix of whole blocks side by side, seen as rows of lanes. Cells without weight count as 0. `x` is
    scratch for one group.
    """
    n_blocks = np.uint64(len(out))
    for group in range(len(cells.base)):
        first, end = cells_of(cells, group)
        for block in range(n_blocks):
            for c in range(first, end):
                store(x, c - first, load(amounts, c * n_blocks + block) if w[c] > 0 else spread(0.0))
            _scatter_centred(cells, group, w, x, shift, out[block])


@kernel
def fit_effects(cells: ShardCells, w: Floats, effects: Floats, amounts: Floats, x: Floats, out: Floats) -> None:
    """Overwrite `out` with the centred Z effects, plus each group's total amount over its total weight.

    `amounts` and `out` are laid out as above.
    """
    n_blocks = np.uint64(len(effects))
    for group in range(len(cells.base)):
        first, end = cells_of(cells, group)
        for block in range(n_blocks):
            mean = spread(0.0)
            total = 0.0
            for c in range(first, end):
                store(x, c - first, spread(0.0))
                mean += load(amounts, c * n_blocks + block) if w[c] > 0 else spread(0.0)
                total += w[c]
            mean = mean * (1 / total if total > 0 else 0.0)
            _demean_group(cells, group, w, effects[block], first, x)
            for c in range(first, end):
                store(out, c * n_blocks + block, mean - load(x, c - first))


@kernel
def add_squares(x: Floats, w: Floats, squares: Floats) -> None:
    """Add the sums of w x^2 to `squares`, which has a row for each block."""
    for block in range(len(x)):
        own = x[block]
        total = load(squares, block)
        for c in range(len(w)):
            total += load(own, c) * load(own, c) * w[c]
        store(squares, block, total)


@kernel
def cross_products(x: Floats, out: Floats) -> None:
    """Overwrite `out` with x' x, for one block. BLAS takes several times as long over so few columns."""
    first = second = third = fourth = spread(0.0)
    for c in range(len(x)):
        row = load(x, c)
        first += row * x[c, 0]
        second += row * x[c, 1]
        third += row * x[c, 2]
        fourth += row * x[c, 3]
    store(out, 0, first)
    store(out, 1, second)
    store(out, 2, third)
    store(out, 3, fourth)


@kernel
def add_effects(cells: ShardCells, effects: Floats, index: Floats) -> None:
    """Add Z effects to `index`, a single column."""
    for e in range(len(cells.local_of)):
        local = cells.local[cells.local_of[e]]
        row = cells.slope_of[e]
        for group in range(len(cells.base)):
            first, end = cells_of(cells, group)
            base = cells.base[group, e]
            ahead = _base_ahead(cells, group, e)
            for c in range(first, end):
                prefetch(effects, ahead + local[c])
                index[c] += effects[base + local[c]] * (1.0 if row < 0 else cells.slopes[row, c])


@kernel
def add_totals(cells: ShardCells, amounts: Floats, power: int, shift: Ints, out: Floats) -> None:
    """Add Z' amounts to `out`, a single column, with the slopes in Z raised to a power."""
    for e in range(len(cells.local_of)):
        local = cells.local[cells.local_of[e]]
        row = cells.slope_of[e]
        for group in range(len(cells.base)):
            first, end = cells_of(cells, group)
            base = np.int64(cells.base[group, e]) - shift[e]
            for c in range(first, end):
                out[np.uint64(base + local[c])] += amounts[c] * (1.0 if row < 0 else cells.slopes[row, c] ** power)


@inlined
def _weight_of(w: Floats, first: Any, end: Any) -> tuple[float, int]:
    """The total of some cells' weights, and how many have any."""
    total = 0.0
    members = 0
    for c in range(first, end):
        total += w[c]
        members += w[c] > 0
    return total, members


@kernel
def add_diagonal(cells: ShardCells, w: Floats, shift: Ints, out: Floats) -> None:
    """Add the diagonal of Z' H Z to `out`. It is too high where an effect's cells in a group are not neighbours.

    What centring removes altogether adds exactly 0, or the solver would take its rounding for a direction.
    """
    for group in range(len(cells.base)):
        first, end = cells_of(cells, group)
        total, members = _weight_of(w, first, end)
        per_total = 1 / total if total > 0 else 0.0
        for e in range(len(cells.local_of) if members > 1 else 0):
            local = cells.local[cells.local_of[e]]
            row = cells.slope_of[e]
            base = np.int64(cells.base[group, e]) - shift[e]
            ahead = _base_ahead(cells, group, e) - shift[e]
            plain = 0.0
            squared = 0.0
            own = 0
            for c in range(first, end):
                prefetch(out, ahead + local[c])
                slope = 1.0 if row < 0 else cells.slopes[row, c]
                plain += w[c] * slope
                squared += w[c] * slope * slope
                own += w[c] > 0
                if c + np.uint64(1) == end or local[c + np.uint64(1)] != local[c]:
                    if own < members or row >= 0:
                        out[np.uint64(base + local[c])] += squared * (1 + _DIAGONAL_GUARD) - plain * (plain * per_total)
                    plain = 0.0
                    squared = 0.0
                    own = 0


@kernel
def cell_diagonal(cells: ShardCells, w: Floats, out: Floats) -> None:
    """Overwrite `out` with the diagonal of H."""
    for group in range(len(cells.base)):
        first, end = cells_of(cells, group)
        total, members = _weight_of(w, first, end)
        for c in range(first, end):
            out[c] = w[c] * (1 + _DIAGONAL_GUARD - w[c] / total) if members > 1 else 0.0

"""Passes over a run of groups, four columns at a time.

The concentrated effect is removed by centring within each group, so H = diag(w) - w w' / sum(w) there. Z stands for the
dummies of the other effects. A run adds to a window of the effects of its own: effect n of set e is at n - shift[e].
Arrays by cell start at the run's first cell, but for the weights `w`, which cover the table.
"""

from typing import Any

import numpy as np

from polyads_cli.effects.lanes import load, spread, store
from polyads_cli.effects.table import Cells
from polyads_cli.runtime.arrays import Floats, Ints
from polyads_cli.runtime.kernels import inlined, kernel


@inlined
def cells_of(cells: Cells, group: int) -> tuple[Any, Any]:
    return np.uint64(cells.start[cells.group_start[group]]), np.uint64(cells.start[cells.group_start[group + 1]])


@inlined
def _net_group(cells: Cells, group: int, w: Floats, effects: Floats, sign: float, origin: Any, x: Floats) -> None:
    """Add Z effects, times a sign, to x, and centre it."""
    for fibre in range(cells.group_start[group], cells.group_start[group + 1]):
        for e in range(len(cells.local_of)):
            base, local = cells.base[fibre, e], cells.local[cells.local_of[e]]
            for c in range(np.uint64(cells.start[fibre]), np.uint64(cells.start[fibre + 1])):
                store(x, c - origin, load(x, c - origin) + load(effects, base + local[c]) * sign)
    first, end = cells_of(cells, group)
    mean, total = spread(0.0), 0.0
    for c in range(first, end):
        mean, total = mean + load(x, c - origin) * w[c], total + w[c]
    mean = mean * (1 / total if total > 0 else 0.0)
    for c in range(first, end):
        store(x, c - origin, load(x, c - origin) - mean)


@inlined
def _scatter(cells: Cells, low: int, high: int, amounts: Floats, shift: Ints, out: Floats) -> None:
    origin = cells_of(cells, low)[0]
    for fibre in range(cells.group_start[low], cells.group_start[high]):
        for e in range(len(cells.local_of)):
            base, local = np.uint64(cells.base[fibre, e] - shift[e]), cells.local[cells.local_of[e]]
            for c in range(np.uint64(cells.start[fibre]), np.uint64(cells.start[fibre + 1])):
                store(out, base + local[c], load(out, base + local[c]) + load(amounts, c - origin))


@kernel
def hessian_times(
    cells: Cells, low: int, high: int, w: Floats, vectors: Floats, shift: Ints, x: Floats, out: Floats
) -> None:
    """Add Z' H Z vectors to `out`. `x` is scratch for one group."""
    for group in range(low, high):
        first, end = cells_of(cells, group)
        for c in range(end - first):
            store(x, c, spread(0.0))
        _net_group(cells, group, w, vectors, 1.0, first, x)
        for c in range(end - first):
            store(x, c, load(x, c) * w[first + c])
        _scatter(cells, group, group + 1, x, shift, out)


@kernel
def three_way_hessian_times(
    cells: Cells, low: int, high: int, w: Floats, vectors: Floats, shift: Ints, x: Floats, out: Floats
) -> None:
    """The same in two loops, where a group is one fibre and both sets of effects follow the inner axis."""
    node = cells.local[0]
    for fibre in range(low, high):
        first, end = np.uint64(cells.start[fibre]), np.uint64(cells.start[fibre + 1])
        a, b = cells.base[fibre, 0], cells.base[fibre, 1]
        mean, total = spread(0.0), 0.0
        for c in range(first, end):
            both = load(vectors, a + node[c]) + load(vectors, b + node[c])
            store(x, c - first, both)
            mean, total = mean + both * w[c], total + w[c]
        mean = mean * (1 / total if total > 0 else 0.0)
        to_a, to_b = np.uint64(a - shift[0]), np.uint64(b - shift[1])
        for c in range(first, end):
            amount, t = (load(x, c - first) - mean) * w[c], node[c]
            store(out, to_a + t, load(out, to_a + t) + amount)
            store(out, to_b + t, load(out, to_b + t) + amount)


@kernel
def net(cells: Cells, low: int, high: int, w: Floats, effects: Floats, x: Floats) -> None:
    """Take Z effects from `x`, and centre it."""
    origin = cells_of(cells, low)[0]
    for group in range(low, high):
        _net_group(cells, group, w, effects, -1.0, origin, x)


@kernel
def sum_by_effect(cells: Cells, low: int, high: int, amounts: Floats, shift: Ints, out: Floats) -> None:
    """Add Z' amounts to `out`."""
    _scatter(cells, low, high, amounts, shift, out)


@kernel
def weigh(x: Floats, w: Floats, out: Floats, moments: Floats) -> None:
    """Overwrite `out` with w x, and add the sums of w x^2 and w x^4 to the rows of `moments`. All are by cell."""
    second, fourth = spread(0.0), spread(0.0)
    for c in range(len(w)):
        value = load(x, c)
        store(out, c, value * w[c])
        square = value * value * w[c]
        second, fourth = second + square, fourth + square * value * value
    store(moments, 0, load(moments, 0) + second)
    store(moments, 1, load(moments, 1) + fourth)


@kernel
def diagonal(cells: Cells, low: int, high: int, w: Floats, out: Floats) -> None:
    """Overwrite `out`, a number for each cell, with the diagonal of H, kept a little above its rounding error."""
    origin = cells_of(cells, low)[0]
    for group in range(low, high):
        first, end = cells_of(cells, group)
        total = 1e-300
        for c in range(first, end):
            total += w[c]
        per_total = 1 / total
        for c in range(first, end):
            out[c - origin] = w[c] * (1 + 1e-12 - w[c] * per_total)

"""Dropping the cells that the fixed effects fit exactly. They say nothing about the terms.

They are the cells of an effect with no positive count, or with no more cells than it has coefficients. Dropping some
may expose more.
"""

import functools
from collections.abc import Callable

import numpy as np

from polyads_cli.effects.kernels import cells_of
from polyads_cli.effects.shard import Shard, ShardCells, narrowed
from polyads_cli.effects.table import CellTable
from polyads_cli.runtime.arrays import Codes, Flags, Floats
from polyads_cli.runtime.kernels import kernel

_FITTED_EXACTLY = 1 - 1e-9  # A leverage above this is 1, but for rounding.
_NO_SPREAD = 1e-10  # Slopes are scaled to about 1, so a direction with smaller squares is rounding.


def drop(table: CellTable, marks: Callable[[Shard], np.ndarray]) -> int:
    """Drop the marked cells, and prune. Returns how many of them were live. The table must then be weighed again."""
    dropped = _drop(table, marks)
    if dropped:
        prune(table)
    return dropped


def prune(table: CellTable) -> None:
    _prune_levels(table)
    while _drop_fitted_by_slopes(table):
        _prune_levels(table)
    if table.remote:
        table.remote.cells_changed()


def _drop(table: CellTable, marks: Callable[[Shard], np.ndarray]) -> int:
    def on_shard(shard: Shard) -> int:
        gone = marks(shard) & shard.live
        if gone.any():
            shard.keep(y=narrowed(np.where(gone, 0, shard.y)), live=shard.live & ~gone)
        return int(np.count_nonzero(gone))

    return sum(table.each(on_shard, with_weights=False))


def _prune_levels(table: CellTable) -> None:
    """Sweeps go one shard at a time, and turn back at each end, so that a long chain unravels in few."""
    members, edges = np.zeros((2, table.n_effects), np.int32)
    order = list(range(len(table.stored)))
    for shard in map(table.shard, order):
        _count(shard.cells, shard.y, shard.live, members, edges)
    backwards = False
    dropped = True
    while dropped:
        dropped = False
        for shard in map(table.shard, reversed(order) if backwards else order):
            y = shard.y
            live = shard.live
            if _sweep(shard.cells, y, live, backwards, members, edges):
                shard.keep(y=narrowed(y), live=live)
                dropped = True
        backwards = not backwards


def _drop_fitted_by_slopes(table: CellTable) -> int:
    """Drop the cells whose leverage is 1 in a regression on their own group's level and slopes."""
    dropped = 0
    for grouping in dict.fromkeys(own.grouping for own in table.sets if own.is_slope):
        sets = [e for e, own in enumerate(table.sets) if own.is_slope and own.grouping is grouping]
        first = table.sets[sets[0]]
        design = functools.partial(_design, sets, first.first, grouping.has_level)
        size = len(sets) + int(grouping.has_level)
        grams = np.zeros((first.end - first.first, size, size))
        for groups, columns in table.each(design, with_weights=False):
            np.add.at(grams, groups, columns[:, :, None] * columns[:, None, :])
        values, vectors = np.linalg.eigh(grams)
        roots = vectors / np.sqrt(np.where(values > _NO_SPREAD * values[:, -1:], values, np.inf))[:, None, :]
        dropped += _drop(table, functools.partial(_has_full_leverage, design, roots))
    return dropped


def _design(sets: list[int], first: int, has_level: bool, shard: Shard) -> tuple[np.ndarray, np.ndarray]:
    columns = shard.multipliers()[sets]
    if has_level:
        columns = np.concatenate([columns, np.ones((1, len(shard)))])
    return shard.effects()[sets[0]] - np.uint32(first), (columns * shard.live).T


def _has_full_leverage(
    design: Callable[[Shard], tuple[np.ndarray, np.ndarray]], roots: np.ndarray, shard: Shard
) -> np.ndarray:
    groups, columns = design(shard)
    return np.asarray(np.square(np.einsum("ck,ckn->cn", columns, roots[groups])).sum(axis=1) > _FITTED_EXACTLY)


@kernel
def _count(cells: ShardCells, y: Floats, live: Flags, members: Codes, edges: Codes) -> None:
    """Add each effect's live cells to `members`, and its positive ones to `edges`."""
    for e in range(len(cells.local_of)):
        local = cells.local[cells.local_of[e]]
        for group in range(len(cells.base)):
            first, end = cells_of(cells, group)
            base = cells.base[group, e]
            for c in range(first, end):
                members[base + local[c]] += live[c]
                edges[base + local[c]] += y[c] > 0


@kernel
def _sweep(cells: ShardCells, y: Floats, live: Flags, backwards: bool, members: Codes, edges: Codes) -> int:
    """Drop the cells that can go now, keep the counts current, and return how many went."""
    n_groups = len(cells.base)
    n_sets = len(cells.local_of)
    dropped = 0
    for step in range(n_groups):
        group = n_groups - 1 - step if backwards else step
        first, end = cells_of(cells, group)
        size = 0
        positive = 0
        for c in range(first, end):
            size += live[c]
            positive += y[c] > 0
        for c in range(first, end):
            is_idle = (size == 1) | (positive == 0)
            for e in range(n_sets):
                effect = cells.base[group, e] + cells.local[np.uint64(cells.local_of[e]), c]
                is_idle |= (cells.slope_of[e] < 0) & ((members[effect] == 1) | (edges[effect] == 0))
            if is_idle and live[c]:
                for e in range(n_sets):
                    effect = cells.base[group, e] + cells.local[np.uint64(cells.local_of[e]), c]
                    members[effect] -= 1
                    edges[effect] -= y[c] > 0
                y[c] = 0.0
                live[c] = False
                dropped += 1
    return dropped

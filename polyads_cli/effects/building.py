"""Filling in the table from its outline.

Cells that the fixed effects fit exactly. They say nothing about the terms.

They are the cells of an effect with no positive count or no other cell. Dropping some may expose more.
"""

import dataclasses

import numpy as np

from polyads_cli.data.covariates.factors import BATCH_CELLS
from polyads_cli.data.groupings import Dim, Grouping
from polyads_cli.data.keys import group_rows, run_starts
from polyads_cli.effects.table import Cells, CellTable
from polyads_cli.effects.table_plan import TablePlan, in_groups
from polyads_cli.errors import NothingToEstimateError
from polyads_cli.runtime.arrays import Codes, Floats, Ints, Places
from polyads_cli.runtime.kernels import kernel


def prune(table: CellTable) -> None:
    members, edges = np.zeros((2, table.n_effects), np.int32)
    _count(table.cells, members, edges)
    backwards = False
    while _sweep(table.cells, backwards, members, edges):
        backwards = not backwards


@kernel
def _count(cells: Cells, members: Codes, edges: Codes) -> None:
    """Add each effect's live cells to `members`, and its positive ones to `edges`."""
    for fibre in range(len(cells.base)):
        for e in range(len(cells.local_of)):
            base, local = cells.base[fibre, e], cells.local[cells.local_of[e]]
            for c in range(np.uint64(cells.start[fibre]), np.uint64(cells.start[fibre + 1])):
                members[base + local[c]] += cells.live[c]
                edges[base + local[c]] += cells.y[c] > 0


@kernel
def _sweep(cells: Cells, backwards: bool, members: Codes, edges: Codes) -> int:
    """Drop the cells that can go now, keep the counts current, and return how many went."""
    group_start, start, base, local, local_of, y, live = cells
    n_groups, dropped = len(group_start) - 1, 0
    for step in range(n_groups):
        group = n_groups - 1 - step if backwards else step
        size, positive = 0, 0
        for c in range(np.uint64(start[group_start[group]]), np.uint64(start[group_start[group + 1]])):
            size += live[c]
            positive += y[c] > 0
        for fibre in range(group_start[group], group_start[group + 1] if size else 0):
            for c in range(np.uint64(start[fibre]), np.uint64(start[fibre + 1])):
                idle = (size == 1) | (positive == 0)
                for e in range(len(local_of)):
                    effect = base[fibre, e] + local[np.uint64(local_of[e]), c]
                    idle |= (members[effect] == 1) | (edges[effect] == 0)
                if idle and live[c]:
                    for e in range(len(local_of)):
                        members[base[fibre, e] + local[local_of[e], c]] -= 1
                        edges[base[fibre, e] + local[local_of[e], c]] -= y[c] > 0
                    y[c], live[c] = 0.0, False
                    dropped += 1
    return dropped


def build_table(outline: TablePlan, links_only: bool = False, in_blocks: bool = False) -> CellTable:
    """The table of the cells that bear on the terms. Under `links_only` every positive count is 1.

    Under `in_blocks`, an effect on the inner axis has a number at each of its nodes, however few of them are in use.
    """
    dataset = outline.dataset
    chosen, group = in_groups(outline)
    lengths, places = map(np.concatenate, zip(*outline.cells_of(chosen), strict=True))
    table = _arranged(outline, outline.fibres[chosen], group, lengths, places, np.zeros(len(places)), in_blocks)
    outer = sorted(set(range(len(dataset.dims))) - {outline.inner})
    index = group_rows(table.fibres, outer)[1]
    place_of = np.zeros(dataset.sizes[outline.inner], np.int32)
    place_of[outline.inner_nodes] = np.arange(outline.width)
    for first in range(0, len(dataset.edges), BATCH_CELLS):
        edges, counts = dataset.edges[first : first + BATCH_CELLS], dataset.counts[first : first + BATCH_CELLS]
        counts = np.ones(len(counts)) if links_only else counts
        found = (index.find(edges, outer), place_of[edges[:, outline.inner]], counts)
        _place_counts(*found, table.cells.start, table.cells.local[0], table.cells.y)
    prune(table)
    live = table.cells.live
    if not live.any():
        raise NothingToEstimateError(
            f"The fixed effects alone fit all {len(dataset.edges):,} edges exactly. "
            "Merge nodes or periods into larger ones, or name fewer fixed effects after |."
        )
    kept, y = np.add.reduceat(live, table.cells.start[:-1], dtype=np.int64), table.cells.y[live]
    fibres, group, places = table.fibres, group[lengths > 0], places[live]
    del table
    return _arranged(outline, fibres, group, kept, places, y, in_blocks)


def _arranged(
    outline: TablePlan,
    fibres: np.ndarray,
    group: np.ndarray,
    lengths: np.ndarray,
    places: np.ndarray,
    y: np.ndarray,
    in_blocks: bool,
) -> CellTable:
    fibres, group, lengths = fibres[lengths > 0], group[lengths > 0], lengths[lengths > 0]
    group_start = np.append(np.flatnonzero(run_starts(group[:, None])), len(group))
    start, n_sets = np.append(0, np.cumsum(lengths)), len(outline.others)
    base, local_of = np.zeros((len(fibres), n_sets), np.uint32), np.zeros(n_sets, np.int64)
    local = [places.view(np.uint32)]
    cells = Cells(group_start, start, base, local[0][None], local_of, y, np.ones(len(y), np.bool_))
    first_effect, reach = np.zeros(n_sets + 1, np.int64), np.ones(n_sets, np.int64)
    table = CellTable(
        cells, fibres, outline.inner, outline.inner_nodes, outline.concentrated, outline.others, first_effect, reach
    )
    for e, effect in enumerate(outline.others):
        block, reach[e], own = _number(table, effect, in_blocks)
        base[:, e] = first_effect[e] + block * reach[e]
        first_effect[e + 1] = first_effect[e] + (int(block.max()) + 1) * reach[e]
        if own is not None:
            local_of[e] = len(local)
            local.append(own.view(np.uint32))
    return dataclasses.replace(table, cells=cells._replace(local=np.stack(local))) if len(local) > 1 else table


def _number(table: CellTable, effect: Grouping, in_blocks: bool) -> tuple[np.ndarray, int, np.ndarray | None]:
    """Each fibre's block of effects, a block's size, and each cell's place in it unless that is its inner node."""
    outer = tuple(key for key in effect.keys if table.inner not in key.level)
    rest = [key for key in effect.keys if table.inner in key.level]
    if all(isinstance(key, Dim) for key in rest):
        codes = Grouping(outer).codes(table.fibres) if outer else table.fibres
        block, index = group_rows(codes, range(len(outer)))
        if not rest:
            return block, 1, np.zeros(len(table), np.int32)
        if in_blocks or len(index) * table.width <= 16 * len(table) + BATCH_CELLS:
            return block.astype(np.int64), table.width, None
    codes = np.concatenate([effect.codes(run.nodes()) for run in table.runs()])
    own, index = group_rows(codes, range(len(effect.keys)))
    return np.zeros(len(table.fibres), np.int64), len(index), own


@kernel
def _place_counts(fibres: Codes, places: Codes, counts: Floats, start: Ints, place_of: Places, y: Floats) -> None:
    """Write each edge's count into `y`. A fibre's cells are sorted, and successive edges tend to be neighbours."""
    c = 0
    for edge in range(len(fibres)):
        low, high = start[fibres[edge]], start[fibres[edge] + 1] - 1
        if not (low <= c <= high and 0 <= places[edge] - np.int64(place_of[c]) < 16):
            while low < high:
                middle = (low + high) // 2
                low, high = (middle + 1, high) if place_of[middle] < places[edge] else (low, middle)
            c = low
        while place_of[c] < places[edge]:
            c += 1
        y[c] = counts[edge]

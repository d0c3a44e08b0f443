"""Cells that the fixed effects fit exactly. They say nothing about the terms.

They are the cells of an effect with no positive count or no other cell. Dropping some may expose more.
"""

import numpy as np

from polyads_cli.cellwise.arrays import Codes
from polyads_cli.cellwise.table.table import Cells, Table
from polyads_cli.runtime.kernels import kernel


def prune(table: Table) -> None:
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

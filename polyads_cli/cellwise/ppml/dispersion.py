"""Pearson's ratio for PPML, where the outcome is a count and the effects' degrees of freedom can be told."""

import numpy as np

from polyads_cli.cellwise.arrays import Codes
from polyads_cli.cellwise.netting.passes import Passes
from polyads_cli.cellwise.table.table import Cells
from polyads_cli.estimate.panel import Panel
from polyads_cli.runtime.kernels import kernel


def dispersion_of(passes: Passes, panel: Panel, pearson: float, n_terms: int) -> float | None:
    if not panel.has_counts or not (panel.is_two_way or panel.is_three_way):
        return None
    table = passes.table
    in_use = passes.totals(lambda run: passes.weights[run.cells]) > 0
    effects = np.count_nonzero(np.logical_or.reduceat(table.cells.live, table.group_cells[:-1])) + in_use.sum()
    if panel.is_three_way:  # The pairs span each node's mean, and each connected part of a period has one to spare.
        _join(table.cells, parent := np.arange(table.n_effects, dtype=np.int32))
        effects -= np.count_nonzero(in_use & (parent == np.arange(len(parent))))
        effects -= sum(len(np.unique(table.fibres[:, axis])) for axis in panel.pair) - 1
    freedom = np.count_nonzero(table.cells.live) - effects - n_terms
    # Where means are tiny the ratio runs high. Variance over mean cannot pass the mean square over the mean.
    y = table.cells.y
    return min(float(pearson / freedom), float(y @ y / y.sum())) if freedom > 0 else None


@kernel
def _join(cells: Cells, parent: Codes) -> None:
    """Link the two effects of every cell in use. One effect of each connected part stays its own parent."""
    for fibre in range(len(cells.base)):
        for c in range(cells.start[fibre], cells.start[fibre + 1]):
            if cells.live[c]:
                one = np.int64(cells.base[fibre, 0] + cells.local[cells.local_of[0], c])
                other = np.int64(cells.base[fibre, 1] + cells.local[cells.local_of[1], c])
                while parent[one] != parent[other]:  # Rem's algorithm: climb from the side with the smaller parent.
                    if parent[one] > parent[other]:
                        one, other = other, one
                    above = np.int64(parent[one])
                    parent[one] = parent[other]
                    one = above

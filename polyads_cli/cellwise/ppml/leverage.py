"""Scores with their own leverage undone: inv(I - L) S, where L is a unit's block of the hat matrix.

A unit is a group of the concentrated effect, such as a pair, if no cluster cuts one; otherwise it is a cell. The exact
L needs the inverse Hessian of all the other effects. Where they are too many, each set is undone in turn.
"""

import numpy as np

from polyads_cli.cellwise.netting.passes import Passes
from polyads_cli.cellwise.ppml import leverage_kernels as kernels
from polyads_cli.cellwise.ppml.blocks import generalised_inverse
from polyads_cli.cellwise.ppml.correction import Nodes
from polyads_cli.cellwise.table.clusters import Clusters
from polyads_cli.cellwise.table.table import Run
from polyads_cli.errors import UsageError

MOST_EXACT_EFFECTS = 4000
_MOST_ADVISED_EFFECTS = 12_000  # Their inverse takes minutes, and 5 GB.
_MOST_EXACT_STEPS = 2e9
_LONGEST_EXACT_GROUP = 4000
_FITTED_EXACTLY = 1e-9


class Leverage:
    def __init__(
        self, passes: Passes, clusters: Clusters, nodes: Nodes | None, is_mirrored: bool, must_be_exact: bool
    ) -> None:
        table = passes.table
        self._passes, self._nodes = passes, nodes
        self.by_group = clusters.nest(table, table.concentrated)
        # An effect within one cluster has no leverage on that cluster's score.
        self._sets = [e for e, effect in enumerate(table.others) if not clusters.nest(table, effect)]
        self._totals = passes.totals(lambda run: passes.weights[run.cells])
        lengths, in_use = np.diff(table.group_cells), self._totals > 0
        self._longest = int(lengths.max())
        is_possible = bool(
            len(self._sets) == len(table.others)
            and not is_mirrored
            and self._longest <= _LONGEST_EXACT_GROUP
            and np.square(lengths * max(1.0, len(table.others))).sum() <= _MOST_EXACT_STEPS
        )
        if must_be_exact and not is_possible:
            raise UsageError(
                "Leverage cannot be exact for undirected links, for very many or long groups, or where the clusters "
                "contain a second set of effects. Leave out --exact-leverage."
            )
        self.is_exact = is_possible and bool(must_be_exact or in_use.sum() <= MOST_EXACT_EFFECTS)
        self.could_be_exact = is_possible and not self.is_exact and bool(in_use.sum() <= _MOST_ADVISED_EFFECTS)
        if self.is_exact:
            self._number = np.where(in_use, np.cumsum(in_use), 0).astype(np.uint32)  # 0 stands for all unused.
            hessian = np.zeros((in_use.sum() + 1,) * 2)
            for run in table.runs():
                kernels.add_hessian(run.group_cells, passes.weights[run.cells], self._effects(run), hessian)
            self._inverse = generalised_inverse(hessian, np.append(0.0, self._totals[in_use]))

    @property
    def is_by_cell(self) -> bool:
        """Whether `undo` multiplies each score by a number, so that it can be applied to any other amount."""
        return not self.by_group or not (self.is_exact or self._nodes)

    def undo(self, run: Run, scores: np.ndarray, x: np.ndarray, solved: np.ndarray) -> np.ndarray:
        """`x` has the terms whose leverage counts too, and `solved` is x times the inverse of their information."""
        w, begins, out = self._passes.weights[run.cells], run.group_cells, scores.copy()
        if self.is_exact:
            longest = int(np.diff(begins).max())
            scratch = (np.empty((longest, longest)), np.empty((kernels.VECTORS, longest)))
            blocks = (begins, w, self._effects(run), self._inverse, x, solved)
            kernels.undo_exactly(*blocks, self.by_group, _FITTED_EXACTLY, *scratch, out)
        elif self.by_group and self._nodes:
            table = self._passes.table
            scratch = (np.empty((table.width, table.width)), np.empty((kernels.VECTORS + 3, table.width)))
            nodes = table.cells.base[run.fibres][:, self._sets] // np.uint32(table.width)
            pairs = (begins, w, table.cells.local[0, run.cells], np.ascontiguousarray(nodes))
            kernels.undo_by_node(*pairs, self._nodes.inverses, x, solved, *scratch, out)
        else:
            shares = [w * (x * solved).sum(axis=1)]
            shares += [w / np.maximum(self._totals[effects], 1e-300) for effects in run.effects()[self._sets]]
            if not self.by_group:
                shares.append(w / np.repeat(np.maximum(np.add.reduceat(w, begins[:-1]), 1e-300), np.diff(begins)))
            for share in shares:
                out /= np.where(share < 1 - _FITTED_EXACTLY, 1 - share, np.inf)
        return out

    def _effects(self, run: Run) -> np.ndarray:
        return np.ascontiguousarray(self._number[run.effects()])

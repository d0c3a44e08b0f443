"""A second table, over a list of cells and under some of the effects. The list must fit in memory."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from polyads_cli.data.covariates.columns import CellBatch
from polyads_cli.data.covariates.factors import Term
from polyads_cli.data.groupings import Grouping
from polyads_cli.data.keys import KeyIndex, index_of_cells, sorted_order
from polyads_cli.effects.building import build_table
from polyads_cli.effects.shard import Shard
from polyads_cli.effects.solver import Solver
from polyads_cli.effects.table import CellTable
from polyads_cli.effects.table_plan import plan_table
from polyads_cli.errors import NothingToEstimateError, ResourceError
from polyads_cli.prediction.means import EXACT, Means, solve_effects
from polyads_cli.runtime.limits import in_bytes, memory_limit
from polyads_cli.spec.options import Settings

_BYTES_PER_CELL, _BYTES_PER_NUMBER = 200, 24


def require_memory(means: Means, n_columns: int, settings: Settings, purpose: str) -> None:
    needed = len(means.table) * (_BYTES_PER_CELL + _BYTES_PER_NUMBER * n_columns)
    limit = memory_limit(settings.run)
    if needed > limit:
        raise ResourceError(
            f"{purpose} needs about {in_bytes(needed)} of memory, and the limit is {in_bytes(limit)}. Raise --memory."
        )


@dataclass(frozen=True, eq=False)
class _Given:
    """A factor with a value for each listed cell."""

    level: frozenset[int]
    index: KeyIndex
    values: np.ndarray

    def on(self, batch: CellBatch) -> np.ndarray:
        return np.asarray(self.values[self.index.find(batch.cells, sorted(self.level))])


class ListedTable:
    """Arrays come and go in the order of `cells`. A cell that the effects fit exactly keeps the value that it has."""

    def __init__(
        self,
        means: Means,
        cells: np.ndarray,
        effects: Sequence[Grouping],
        settings: Settings,
        amounts: np.ndarray,
        offset: np.ndarray | None = None,
    ) -> None:
        self._model = settings.model
        self._axes = range(cells.shape[1])
        self._order = sorted_order(cells, self._axes)
        edges = cells[self._order]
        self._index = index_of_cells(edges)
        term = None
        if offset is not None:
            term = Term("the offset", (_Given(frozenset(self._axes), self._index, offset[self._order]),))
        self._amounts = amounts
        self._dataset = dataclasses.replace(
            means.dataset,
            edges=edges,
            counts=amounts[self._order],
            fixed_effects=tuple(effects),
            terms=(),
            offset=term,
            weights=None,
        )
        plan = plan_table(self._dataset, memory_limit(settings.run), edges_only=True)
        self._table: CellTable | None
        try:
            self._table = build_table(plan, means.table.executor, "PPML")
        except NothingToEstimateError:
            self._table = None
        self._places = list(self._table.each(self._places_of, with_weights=False)) if self._table else []

    def _places_of(self, shard: Shard) -> np.ndarray:
        return np.asarray(self._order[self._index.find(shard.nodes(), self._axes)])

    def in_use(self) -> np.ndarray:
        """False at the cells that the effects fit exactly."""
        return self._collected(np.zeros(len(self._order), np.bool_), lambda shard: shard.live)

    def poisson_means(self) -> np.ndarray:
        """Those whose totals in each effect are the totals of the amounts."""
        if self._table:
            solve_effects(self._table, self._dataset, {}, self._model)
        return self._collected(self._amounts.copy(), lambda shard: shard.weights)

    def regressed(self, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The weighted least-squares fit of each column on the effects. A cell whose weight is 0 gets one too."""
        if not self._table:
            return columns.copy()
        self._table.weigh(lambda shard: (weights[self._places[shard.number]] * shard.live, 0.0))
        projection = Solver(self._table).project(
            lambda shard: columns[self._places[shard.number]] * shard.weights[:, None], columns.shape[1], EXACT
        )
        return self._collected(columns.copy(), projection.at)

    def _collected(self, values: np.ndarray, on_shard: Callable[[Shard], np.ndarray]) -> np.ndarray:
        def collect(shard: Shard) -> None:
            values[self._places[shard.number][shard.live]] = on_shard(shard)[shard.live]

        if self._table:
            self._table.update(collect)
        return values

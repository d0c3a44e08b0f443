"""`--weights`: their term, the cells that they drop, and the values that they may not take on the rows."""

from collections.abc import Mapping

import numpy as np

from polyads_cli.data.covariates.columns import CellBatch, Column
from polyads_cli.data.covariates.factors import Factor, Holds, Term, Value, batches, product
from polyads_cli.data.covariates.terms import TermBuilder
from polyads_cli.data.edges.rows import Rows, spell_cells
from polyads_cli.errors import DataError, counted
from polyads_cli.formula.syntax import Node, Variable, needed_parts, spelling


class Weights:
    """A zero cell needs its weight only if the fit needs the cell, so the method checks those."""

    def __init__(self, node: Node, columns: Mapping[str, Column]) -> None:
        self._node = node
        self._columns = columns
        self.term: Term = TermBuilder(columns).product("the weights", [node])

    @property
    def not_zero(self) -> Factor:
        """0 on the cells that a weight of 0 drops. A cell without a weight stays, so that it is reported."""
        (value,) = self.term.factors
        assert isinstance(value, Value)
        return Holds(value.level, (value.expression != 0).fill_null(True), value.names)

    def check(
        self, cells: np.ndarray, observed: np.ndarray, counts: np.ndarray, nulls: Mapping[str, np.ndarray], rows: Rows
    ) -> None:
        """`cells` are those with a row, and `nulls` marks those of them where a column of the edge list is null."""
        weights = np.concatenate([product(self.term.factors, batch) for batch in batches(cells, self._columns)])
        for part in needed_parts([self._node]):
            if isinstance(part, Variable) and part.name in nulls:  # Even if other rows give the column there.
                weights[nulls[part.name]] = np.nan
        negative = observed & (weights < 0)
        if negative.any():
            advice = "Correct them, or leave those cells out with --where."
            raise self._error("negative", cells[negative], advice, rows)
        unknown = observed & (counts > 0) & ~np.isfinite(weights)
        if unknown.any():
            raise self._error("missing, infinite or NaN", cells[unknown], self._supplying(cells[unknown]), rows)

    def _supplying(self, cells: np.ndarray) -> str:
        batch = CellBatch(cells, self._columns)
        for name in self.term.names:
            if not batch.column(name)[1].all():
                return f"'{name}' is unknown there. {self._columns[name].remedy}"
        return (
            "A missing weight is not read as 0. To drop the cells that have none, wrap the weight in coalesce(..., 0)."
        )

    def _error(self, fault: str, cells: np.ndarray, advice: str, rows: Rows) -> DataError:
        where = counted(rows.once(len(cells)), "cell")
        shown = spell_cells(cells, rows.dims, rows.labels)
        return DataError(f"--weights {spelling(self._node)} is {fault} on {where} with a row. {advice}", shown)

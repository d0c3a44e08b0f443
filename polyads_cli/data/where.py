"""`--where`: conditions that mask cells, and conditions that can only filter rows."""

import numpy as np
import polars as pl

from polyads_cli.data.catalogue import Catalogue
from polyads_cli.data.coded_columns import CodedColumns
from polyads_cli.data.columns import CellBatch, evaluate_on
from polyads_cli.data.dependence import LevelFinder
from polyads_cli.data.factors import BATCH_CELLS, Factor, Holds, Listed, level_of
from polyads_cli.data.formula_warnings import formula_warnings
from polyads_cli.data.keys import group_rows
from polyads_cli.data.rows import Cells, Rows
from polyads_cli.data.undirected import require_symmetric_condition
from polyads_cli.errors import DataError, Notice
from polyads_cli.spec.formula.compile import as_condition, as_number
from polyads_cli.spec.formula.syntax import Node, spelling, variables
from polyads_cli.spec.options import Model


def apply_where(conditions: tuple[Node, ...], rows: Rows, catalogue: Catalogue, model: Model) -> list[Factor]:
    """Drop the rows that fail, and return the factors that are 0 on the cells that are not observed."""
    if not conditions:
        return []
    names = list(dict.fromkeys(name for condition in conditions for name in variables(condition)))
    own = {name: rows.column(name) for name in names if catalogue.is_on_edge_list(name)}
    cells = Cells(rows)
    finder = LevelFinder(cells.codes, model.dims, catalogue.guarded)
    for values in own.values():
        if cells.is_constant(values, values.name in catalogue.guarded):
            catalogue.add_edge_column(cells.value(values), finder)
    stored = {name: own[name] if name in own else catalogue.columns[name].values for name in names}
    schema = {name: values.dtype for name, values in stored.items()}
    conditions = CodedColumns(stored, catalogue.coding, rows.notices).expressions(conditions)
    rows.notices += formula_warnings(conditions, catalogue.stored_values() | own)
    rows_are_events = model.count_rows or model.duplicates == "sum" or cells.repeated

    mask: list[Factor] = []
    failed, undefined = np.zeros(len(rows.cells), np.bool_), []
    undecided = {name: np.zeros_like(failed) for name in names if name not in own}
    for condition in conditions:
        expression, used = as_condition(condition, schema), variables(condition)
        truth = _on_rows(as_number(condition, schema), used, own, rows, catalogue, undecided)
        holds = truth == 1
        if rows.ends:
            require_symmetric_condition(condition, holds, expression, used, rows, catalogue)
        undefined.append((condition, np.isnan(truth)))
        failed |= truth == 0
        masks_cells = all(map(catalogue.reaches_absent_cells, used))
        if masks_cells:
            columns = {name: catalogue.columns[name] for name in used}
            mask.append(Holds(level_of(used, columns), expression, used))
        elif model.absent == "zero" and not model.min_count:
            rows.notices.append(_rows_only(condition, rows_are_events))
        if not rows_are_events and own.keys() & set(used) and not holds.all():
            axes = tuple(range(len(model.dims)))
            if not masks_cells or any(own[name].has_nulls() for name in used if name in own):
                mask.append(Listed(axes, group_rows(rows.cells[~holds], axes)[1], wanted=False))
    kept = ~failed
    for condition, nan in undefined:
        if (nan & kept).any():
            raise DataError(
                f"The condition {spelling(condition)} is neither true nor false on {rows.describe(nan & kept)}: it "
                "meets NaN, or text that is no number. Guard it with another condition, joined by `and`.",
                rows.ids_at(nan & kept),
            )
    for name, unknown in undecided.items():
        if (unknown & kept).any():
            where = f"--where needs '{name}', which is unknown on {rows.describe(unknown & kept)}."
            raise DataError(f"{where} {catalogue.columns[name].remedy}", rows.ids_at(unknown & kept))
    rows.keep(kept, "where")
    rows.require_some("--where is false on every row. Check its spelling and the letter case of its values.")
    return mask


def _on_rows(
    expression: pl.Expr,
    names: tuple[str, ...],
    own: dict[str, pl.Series],
    rows: Rows,
    catalogue: Catalogue,
    undecided: dict[str, np.ndarray],
) -> np.ndarray:
    """1 where a condition holds, 0 where it is false or null, else NaN.

    Rows where a column is unknown pass, and are marked in `undecided`.
    """
    holds = np.empty(len(rows.cells), np.float32)
    for first in range(0, len(holds), BATCH_CELLS):
        part = slice(first, first + BATCH_CELLS)
        batch = CellBatch(rows.cells[part], catalogue.columns)
        frame = pl.DataFrame({name: own[name][part] if name in own else batch.column(name)[0] for name in names})
        values = evaluate_on(frame, expression, len(batch.cells))
        holds[part] = values.fill_null(0).to_numpy()
        for name in undecided.keys() & set(names):
            unknown = ~batch.column(name)[1]
            undecided[name][part] |= unknown
            holds[part][unknown] = 1
    return holds


def _rows_only(condition: Node, rows_are_events: bool) -> Notice:
    fate = "rows that fail it are not counted" if rows_are_events else "rows that fail it are unobserved"
    advice = "" if rows_are_events else " If they are not zeros, give --absent unobserved."
    return Notice(
        "where_filters_rows",
        f"The condition {spelling(condition)} cannot be evaluated on a cell that has no row, so {fate}, and cells "
        f"without a row stay zeros.{advice}",
    )

"""Which cells are observed, given `--where` and the nulls in the counts and in the model's columns."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from polyads_cli.data.checks.formula_checks import formula_warnings
from polyads_cli.data.covariates.catalogue import Catalogue
from polyads_cli.data.covariates.columns import CellBatch, CodedColumns, evaluate_on
from polyads_cli.data.covariates.dependence import LevelFinder
from polyads_cli.data.covariates.factors import BATCH_CELLS, AtImage, Factor, Holds, Listed, all_hold, level_of
from polyads_cli.data.edges.rows import ListedCells, Rows
from polyads_cli.data.edges.undirected import require_symmetric_condition
from polyads_cli.data.keys import chosen, group_rows, index_of_cells
from polyads_cli.errors import DataError, Notice, counted
from polyads_cli.formula.compile import as_condition, as_number, compiled
from polyads_cli.formula.syntax import Node, Variable, may_be_null, needed_parts, spelling, variables
from polyads_cli.spec.options import ModelOptions


def apply_where(conditions: tuple[Node, ...], rows: Rows, catalogue: Catalogue, model: ModelOptions) -> list[Factor]:
    """Drop the rows that fail, and return the factors that are 0 on the cells that are not observed."""
    if not conditions:
        return []
    names = list(dict.fromkeys(name for condition in conditions for name in variables(condition)))
    own = {name: rows.column(name) for name in names if catalogue.is_on_edge_list(name)}
    cells = ListedCells(rows)
    finder = LevelFinder(cells.codes, model.dims, catalogue.guarded)
    for values in own.values():
        if cells.is_constant(values, values.name in catalogue.guarded):
            catalogue.add_edge_column(cells.value(values), finder)
    all_own = own | {name: rows.table.all_values(name) for name in own if name in rows.table.varying}
    stored = {name: all_own[name] if name in own else catalogue.columns[name].values for name in names}
    schema = {name: values.dtype for name, values in stored.items()}
    conditions = CodedColumns(stored, catalogue.coding, rows.notices).expressions(conditions)
    rows.notices += formula_warnings(conditions, catalogue.stored_values() | all_own)
    rows_are_events = model.adds_up or cells.repeated

    mask: list[Factor] = []
    failed = np.zeros(len(rows.cells), np.bool_)
    undefined = []
    undecided = {name: np.zeros_like(failed) for name in names if name not in own}
    for condition in conditions:
        expression = as_condition(condition, schema)
        used = variables(condition)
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
        elif model.absent == "zero" and not model.min_count and not _picks_records(used, rows, catalogue, model):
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


def _picks_records(names: tuple[str, ...], rows: Rows, catalogue: Catalogue, model: ModelOptions) -> bool:
    """Whether a condition is on who is counted, such as a patient's sex. A cell that has no such record is a true 0."""
    return model.adds_up and all(
        name in rows.table.attributes or catalogue.reaches_absent_cells(name) for name in names
    )


def _rows_only(condition: Node, rows_are_events: bool) -> Notice:
    fate = "rows that fail it are not counted" if rows_are_events else "rows that fail it are unobserved"
    remedy = "" if rows_are_events else "If they are not zeros, give --absent unobserved."
    return Notice(
        "where_filters_rows",
        f"The condition {spelling(condition)} cannot be evaluated on a cell that has no row, so {fate}, and cells "
        "without a row stay zeros.",
        remedy,
    )


def observe(
    needed: Sequence[Node],
    counts: np.ndarray,
    own_nulls: dict[str, np.ndarray],
    rows: Rows,
    cells: ListedCells,
    catalogue: Catalogue,
    model: ModelOptions,
) -> tuple[np.ndarray, list[Factor]]:
    """Which of the cells with a row are observed, and the factors that hide the others."""
    columns = catalogue.columns
    observed = ~np.isnan(counts)
    mask: list[Factor] = []
    if not observed.all():
        rows.dropped["null_count"] = cells.rows_in(~observed)
        number = counted(rows.once(int((~observed).sum())), "cell")
        rows.notices.append(Notice("null_counts", f"The count is null on {number}: they are unobserved, not zero."))
    nullable = {name for name, column in columns.items() if column.values.has_nulls()}
    schema = {name: column.values.dtype for name, column in columns.items()}
    for part in dict.fromkeys(needed_parts([*needed, *map(Variable, catalogue.table_keys)])):
        null = own_nulls.get(part.name) if isinstance(part, Variable) else None
        if may_be_null(part, nullable):
            names = variables(part)
            present = Holds(level_of(names, columns), compiled(part, schema).expr.is_not_null(), names)
            factors: list[Factor] = [present, AtImage(present, rows.ends)] if rows.ends else [present]
            mask += factors
            null = ~all_hold(factors, cells.codes, columns) | (False if null is None else null)
        if null is not None and (null.any() or isinstance(part, Variable)):
            rows.dropped["null_covariate"] += cells.rows_in(observed & null)
            observed &= ~null
            rows.notices += _null_notices(spelling(part), rows.once(int(null.sum())), model)
    axes = tuple(range(len(model.dims)))
    if model.absent == "unobserved":
        mask.append(Listed(axes, index_of_cells(chosen(cells.codes, observed)), wanted=True))
    elif not observed.all():
        mask.append(Listed(axes, index_of_cells(cells.codes[~observed]), wanted=False))
    return observed, mask


def _null_notices(name: str, cells: int, model: ModelOptions) -> list[Notice]:
    where = f"{counted(cells, 'cell')} with a row" if cells else "some cells without a row"
    notices = [Notice("null_covariates", f"'{name}' is null on {where}. Every cell where it is null is unobserved.")]
    fill = dict(model.fill).get(name)
    if fill is not None:
        value = fill if fill.lstrip("-").replace(".", "", 1).isdecimal() else f"'{fill}'"
        finding = f"--fill gives '{name}' only where no row does, and leaves its nulls alone."
        remedy = f"To give those the value too, write coalesce({name}, {value}) in its place."
        notices.append(Notice("fill_leaves_nulls", finding, remedy))
    return notices

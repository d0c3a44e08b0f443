"""Which cells are observed, given the nulls in the counts and in the model's columns."""

from collections.abc import Sequence

import numpy as np

from polyads_cli.data.catalogue import Catalogue
from polyads_cli.data.factors import AtImage, Factor, Holds, Listed, all_hold, level_of
from polyads_cli.data.keys import group_rows
from polyads_cli.data.rows import Cells, Rows
from polyads_cli.errors import Notice, counted
from polyads_cli.spec.formula.compile import compiled
from polyads_cli.spec.formula.nulls import may_be_null, needed_parts
from polyads_cli.spec.formula.syntax import Node, Variable, spelling, variables
from polyads_cli.spec.options import Model


def observe(
    needed: Sequence[Node],
    counts: np.ndarray,
    own_nulls: dict[str, np.ndarray],
    rows: Rows,
    cells: Cells,
    catalogue: Catalogue,
    model: Model,
) -> tuple[np.ndarray, list[Factor]]:
    """Which of the cells with a row are observed, and the factors that hide the others."""
    observed, columns = ~np.isnan(counts), catalogue.columns
    mask: list[Factor] = []
    if not observed.all():
        rows.dropped["null_count"] = cells.rows_in(~observed)
        number = counted(rows.in_file(int((~observed).sum())), "cell")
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
            rows.notices += _null_notices(spelling(part), rows.in_file(int(null.sum())), model)
    axes = tuple(range(len(model.dims)))
    if model.absent == "unobserved":
        mask.append(Listed(axes, group_rows(cells.codes[observed], axes)[1], wanted=True))
    elif not observed.all():
        mask.append(Listed(axes, group_rows(cells.codes[~observed], axes)[1], wanted=False))
    return observed, mask


def _null_notices(name: str, cells: int, model: Model) -> list[Notice]:
    where = f"{counted(cells, 'cell')} with a row" if cells else "some cells without a row"
    notices = [Notice("null_covariates", f"'{name}' is null on {where}. Every cell where it is null is unobserved.")]
    if (fill := dict(model.fill).get(name)) is not None:
        value = fill if fill.lstrip("-").replace(".", "", 1).isdecimal() else f"'{fill}'"
        message = (
            f"--fill gives '{name}' only where no row does, and leaves its nulls alone. To give those the value too, "
            f"write coalesce({name}, {value}) in its place."
        )
        notices.append(Notice("fill_leaves_nulls", message))
    return notices

"""Cells that polyads need and at which a term has no value: a way round them, or else the reason."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from polyads_cli.data.columns import CellBatch
from polyads_cli.data.dataset import Dataset
from polyads_cli.data.factors import product
from polyads_cli.data.rows import spell_cells
from polyads_cli.errors import DataError, Notice, counted
from polyads_cli.polyad.network.census import Census
from polyads_cli.polyad.network.family import Family
from polyads_cli.polyad.network.frames import Task
from polyads_cli.polyad.network.tasks import divide
from polyads_cli.polyad.solve.survey import BadCells
from polyads_cli.runtime.executors import Executor
from polyads_cli.spec.options import Model


def floor_needed(dataset: Dataset, model: Model, census: Census, executor: Executor) -> Notice | None:
    """A warning, if polyads need a zero cell and the edge list's own columns can give none: then the floor is 1."""
    names = [name for term in (*dataset.terms, dataset.offset) if term for name in term.names]
    stranded = [name for name in dict.fromkeys(names) if name in dataset.edge_only and name not in dict(model.fill)]
    if not stranded or model.min_count or model.model != "poisson" or not _has_zero_corner(dataset, census, executor):
        return None
    return Notice(
        "positive_cells_only",
        f"The edge list has positive counts only, and {', '.join(stranded)} varies with every dim, so it is unknown "
        "at the zero cells. The fit uses --min-count 1, which is valid but leaves out every polyad with a zero. To "
        "bring them in, add rows with a count of 0, or use --table, --features or --fill, or write the column as a "
        "product of columns that depend on fewer dims.",
    )


def _has_zero_corner(dataset: Dataset, census: Census, executor: Executor) -> bool:
    if len(dataset.edges) == math.prod(dataset.sizes):
        return False
    if any(map(_touches_zero, census.families, census.pilot.frames)):
        return True
    return any(executor.map(_task_touches_zero, census.families, divide(census, None).tasks))


def _task_touches_zero(families: tuple[Family, ...], task: Task) -> bool:
    return _touches_zero(families[task.family], families[task.family].frames(task))


def _touches_zero(family: Family, frames: np.ndarray) -> bool:
    return any(not slots.counts.all() for slots in family.observed_pieces(frames))


@contextmanager
def explaining_bad_cells(dataset: Dataset) -> Iterator[None]:
    try:
        yield
    except BadCells as bad:
        raise _explain(bad, dataset) from None


def _explain(bad: BadCells, dataset: Dataset) -> DataError:
    def error(subject: str, where: np.ndarray, advice: str) -> DataError:
        cells = f"{'' if bad.complete else 'at least '}{counted(int(where.sum()), 'cell')}"
        shown = spell_cells(bad.cells[where], dataset.dims, dataset.labels)
        return DataError(f"{subject} at {cells} that the polyads need. {advice}", shown)

    batch, terms = CellBatch(bad.cells, dataset.columns), [term for term in (*dataset.terms, dataset.offset) if term]
    for name in (name for term in terms for name in term.names):
        if not (known := batch.column(name)[1]).all():
            return error(f"Column '{name}' is unknown", ~known, dataset.columns[name].remedy)
    for term in terms:
        broken = ~np.isfinite(product(term.factors, batch))
        if broken.any():
            subject = "The offset" if term is dataset.offset else f"The term {term.name}"
            return error(f"{subject} is infinite or NaN", broken, _way_out(bad.cells[broken], dataset))
    return DataError("A term is too large to add up. Divide it by a power of ten.")


def _way_out(cells: np.ndarray, dataset: Dataset) -> str:
    ids = [labels.gather(cells[:, axis]).cast(str) for axis, labels in enumerate(dataset.labels)]
    for one, a in enumerate(dataset.dims):
        for other, b in enumerate(dataset.dims[:one]):
            same = int((ids[one] == ids[other]).sum())
            if same == len(cells) > 2:  # Fewer may be chance.
                return f'They are all cells where {b} is {a}: leave them out with --where "{b} != {a}", or use log1p.'
    return (
        "The log of 0 is the usual cause. Leave those cells out with a --where on the value, as in "
        '--where "distance > 0", or use log1p. A missing value must be null, not NaN.'
    )

"""Falling back on a floor of 1, where the covariates are unknown at the zero cells."""

import math

import numpy as np

from polyads_cli.data.dataset import Dataset
from polyads_cli.errors import Notice
from polyads_cli.methods.polyads.network.family import Family
from polyads_cli.methods.polyads.network.frames import Task
from polyads_cli.methods.polyads.network.index import Index
from polyads_cli.methods.polyads.network.tasks import divide
from polyads_cli.runtime.executors import Executor
from polyads_cli.spec.options import ModelOptions


def floor_needed(dataset: Dataset, model: ModelOptions, index: Index, executor: Executor) -> Notice | None:
    """A warning, if polyads need a zero cell and the edge list's own columns can give none: then the floor is 1."""
    names = [name for term in (*dataset.terms, dataset.offset) if term for name in term.names]
    stranded = [name for name in dict.fromkeys(names) if name in dataset.edge_only and name not in dict(model.fill)]
    if not stranded or model.min_count or model.model != "poisson" or not _has_zero_corner(dataset, index, executor):
        return None
    return Notice(
        "positive_cells_only",
        f"The edge list has positive counts only, and {', '.join(stranded)} varies with every dim, so it is unknown "
        "at the zero cells. The fit uses --min-count 1, which is valid but leaves out every polyad with a zero. To "
        "bring them in, add rows with a count of 0, or use --table or --features, or write the column as a product "
        "of columns that depend on fewer dims.",
    )


def _has_zero_corner(dataset: Dataset, index: Index, executor: Executor) -> bool:
    if len(dataset.edges) == math.prod(dataset.sizes):
        return False
    if any(map(_touches_zero, index.families, index.pilot.frames)):
        return True
    return any(executor.map(_task_touches_zero, index.families, divide(index, None).tasks))


def _task_touches_zero(families: tuple[Family, ...], task: Task) -> bool:
    return _touches_zero(families[task.family], families[task.family].frames(task))


def _touches_zero(family: Family, frames: np.ndarray) -> bool:
    return any(not slots.counts.all() for slots in family.observed_pieces(frames))

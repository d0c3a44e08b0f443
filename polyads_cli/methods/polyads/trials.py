"""Trials before a fit, on the pilot sample: whether it needs a floor, which terms vary, and how long a polyad takes."""

import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from polyads_cli.data.dataset import Dataset
from polyads_cli.errors import Notice, counted
from polyads_cli.inference.covariance import listed
from polyads_cli.methods.polyads.network.family import Family
from polyads_cli.methods.polyads.network.frames import Task
from polyads_cli.methods.polyads.network.index import Index
from polyads_cli.methods.polyads.network.tasks import divide
from polyads_cli.methods.polyads.solve.basis import checked_rank
from polyads_cli.methods.polyads.solve.batches import Batcher, Selection
from polyads_cli.methods.polyads.solve.identification import squared_precisions
from polyads_cli.methods.polyads.solve.objective import Derivatives, Point
from polyads_cli.methods.polyads.solve.survey import BadCells, Survey, join_surveys, survey_block
from polyads_cli.runtime.executors import Executor
from polyads_cli.spec.options import ModelOptions

_CHECKED_POLYADS = 2_000_000  # A fraction of a second.
_TIMED_POLYADS = 50_000  # Enough to hide Python's overhead.
_MOST_TIMED_POLYADS = 4 * _TIMED_POLYADS  # One frame can hold millions.
_TIMED_SHARE = 1 / 50  # Of a small job, so that timing it costs little beside running it.


def floor_needed(dataset: Dataset, model: ModelOptions, index: Index, executor: Executor) -> Notice | None:
    """A warning, if polyads need a zero cell and the edge list's own columns can give none: then the floor is 1."""
    names = [name for term in (*dataset.terms, dataset.offset) if term for name in term.names]
    edge_only = [name for name in dict.fromkeys(names) if name in dataset.edge_only and name not in dict(model.fill)]
    if not edge_only or model.min_count or model.model != "poisson":
        return None
    if not _has_zero_corner(dataset, index, executor):
        return None
    return Notice(
        "positive_cells_only",
        f"The edge list has positive counts only, and {', '.join(edge_only)} varies with every dim, so it is unknown "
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


class PassSpeed(NamedTuple):
    """For each polyad."""

    streaming_seconds: float
    pass_seconds: float
    informative: float
    """The chance that its x~ is not 0."""


def check_terms(dataset: Dataset, index: Index) -> Iterator[Notice]:
    """Warn of terms that look absorbed or collinear. Raises `BadCells` if the fit would."""
    terms = dataset.terms
    selection = Selection(tuple(range(len(terms))))
    try:
        survey = _survey_pilot(dataset, index, selection)
    except BadCells as bad:
        raise BadCells(bad.cells, complete=False) from None

    def gram_in(basis: np.ndarray) -> np.ndarray:
        return _survey_pilot(dataset, index, selection.in_basis(basis)).gram

    with np.errstate(all="ignore"):
        rank = checked_rank(survey.gram, squared_precisions(dataset) * survey.size, selection.terms, gram_in)
    doubtful = np.isin(selection.terms, list(rank.relations))
    if doubtful.any() and survey.polyads:
        yield Notice(
            "doubtful_terms",
            f"In a trial on {counted(survey.polyads, 'polyad')}, the fixed effects and earlier terms leave nothing of "
            f"{listed([term.name for term in terms], doubtful)}. The fit will drop such a term, unless it varies on "
            "a few cells that the trial missed.",
        )


def _survey_pilot(dataset: Dataset, index: Index, selection: Selection) -> Survey:
    pilot = index.pilot
    parts = []
    for number, family in enumerate(index.families):
        surplus = pilot.polyads[pilot.family == number].sum() * family.sampling.period_share**2 / _CHECKED_POLYADS
        block = family.block(pilot.frames[number][:: max(1, math.ceil(surplus))].copy())
        parts.append(survey_block(family, block, selection, dataset.sizes))
    return join_surveys(parts, dataset.sizes)


def measure_speed(index: Index, number: int, unit: float | None) -> PassSpeed:
    """Time a Newton pass over some of a family's pilot frames."""
    family = index.families[number]
    pilot = index.pilot
    # Fewer frames to be quick, or the same ones again so that fixed costs do not count as the polyads'.
    surplus = pilot.polyads[pilot.family == number].sum() / min(_TIMED_POLYADS, index.polyads_in(number) * _TIMED_SHARE)
    frames = np.tile(pilot.frames[number][:: math.ceil(surplus)], (max(1, int(1 / surplus)), 1))
    terms = tuple(range(len(family.covariates.terms)))
    point = Point(Selection(terms), (0.0,) * len(terms), unit)
    _time_pass(family, frames, point)  # It loads or compiles the kernels. Fewer frames might not reach them all.
    return _time_pass(family, frames, point)


def _time_pass(family: Family, frames: np.ndarray, point: Point) -> PassSpeed:
    began = time.perf_counter()
    block = family.block(frames)
    streamed = time.perf_counter()
    batcher = Batcher(family, point.selection)
    derivatives = Derivatives(family, point)
    polyads = 0.0
    informative = 0
    for slots in batcher.pieces(block):
        total = int(slots.polyads.sum())
        before = informative
        for batch in batcher.batches(slots):
            derivatives.add(batch)
            informative += batch.size
            if informative > _MOST_TIMED_POLYADS:
                total = informative - before
                break
        polyads += total
        if informative > _MOST_TIMED_POLYADS:
            break
    polyads = max(polyads, 1)  # A sample of periods may leave these frames none.
    return PassSpeed((streamed - began) / polyads, (time.perf_counter() - streamed) / polyads, informative / polyads)

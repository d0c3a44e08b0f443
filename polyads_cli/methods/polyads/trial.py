"""Trials on the pilot sample: which terms vary, and how long a polyad takes."""

import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from polyads_cli.advice.remedies import listed
from polyads_cli.data.dataset import Dataset
from polyads_cli.errors import Notice, counted
from polyads_cli.inference.rank import rank_in_order
from polyads_cli.methods.polyads.network.family import Family
from polyads_cli.methods.polyads.network.index import Index
from polyads_cli.methods.polyads.solve.bad_cells import BadCells
from polyads_cli.methods.polyads.solve.derivatives import Derivatives, Point
from polyads_cli.methods.polyads.solve.polyads import Batcher, Selection
from polyads_cli.methods.polyads.solve.survey import join_surveys, survey_block

_CHECKED_POLYADS = 2_000_000
_TIMED_POLYADS = 50_000


class Speed(NamedTuple):
    """For each polyad."""

    streaming_seconds: float
    pass_seconds: float
    informative: float
    """The chance that its x~ is not 0."""


def check_terms(dataset: Dataset, index: Index) -> Iterator[Notice]:
    """Warn of terms that look absorbed or collinear. Raises `BadCells` if the fit would."""
    terms, pilot, parts = dataset.terms, index.pilot, []
    for number, family in enumerate(index.families):
        surplus = pilot.polyads[pilot.family == number].sum() * family.sampling.period_share**2 / _CHECKED_POLYADS
        block = family.block(pilot.frames[number][:: max(1, math.ceil(surplus))].copy())
        parts.append(survey_block(family, block, Selection(tuple(range(len(terms)))), dataset.sizes))
    try:
        survey = join_surveys(parts, dataset.sizes)
    except BadCells as bad:
        raise BadCells(bad.cells, complete=False) from None
    noise = np.square([term.precision for term in terms]) * survey.size
    with np.errstate(all="ignore"):
        doubtful = np.isin(range(len(terms)), list(rank_in_order(survey.gram, noise, range(len(terms))).relations))
    if doubtful.any() and survey.polyads:
        yield Notice(
            "doubtful_terms",
            f"In a trial on {counted(survey.polyads, 'polyad')}, the fixed effects and earlier terms leave nothing of "
            f"{listed([term.name for term in terms], doubtful)}. The fit will drop such a term, unless it varies on "
            "a few cells that the trial missed.",
        )


def measure_speed(index: Index, number: int, unit: float | None) -> Speed:
    """Time a Newton pass over some of a family's pilot frames."""
    family, pilot = index.families[number], index.pilot
    # Fewer frames to be quick, or the same ones again so that fixed costs do not count as the polyads'.
    surplus = pilot.polyads[pilot.family == number].sum() / min(_TIMED_POLYADS, index.polyads_in(number) / 50)
    frames = np.tile(pilot.frames[number][:: math.ceil(surplus)], (max(1, int(1 / surplus)), 1))
    terms = tuple(range(len(family.covariates.terms)))
    point = Point(Selection(terms), (0.0,) * len(terms), unit)
    _time_pass(family, frames, point)  # It loads or compiles the kernels. Fewer frames might not reach them all.
    return _time_pass(family, frames, point)


def _time_pass(family: Family, frames: np.ndarray, point: Point) -> Speed:
    began = time.perf_counter()
    block = family.block(frames)
    streamed = time.perf_counter()
    batcher, derivatives = Batcher(family, point.selection), Derivatives(family, point)
    polyads, informative = 0.0, 0
    for slots in batcher.pieces(block):
        total, before = int(slots.polyads.sum()), informative
        for batch in batcher.batches(slots):
            derivatives.add(batch)
            informative += batch.size
            if informative > 4 * _TIMED_POLYADS:  # One frame can hold millions.
                total = informative - before
                break
        polyads += total
        if informative > 4 * _TIMED_POLYADS:
            break
    polyads = max(polyads, 1)  # A sample of periods may leave these frames none.
    return Speed((streamed - began) / polyads, (time.perf_counter() - streamed) / polyads, informative / polyads)

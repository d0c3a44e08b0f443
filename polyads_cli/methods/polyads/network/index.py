"""The index of a network: its families, how many frames and polyads they hold, and the sample that meets a budget."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polyads_cli.data.dataset import Dataset
from polyads_cli.methods.polyads.network.covariates import Covariates
from polyads_cli.methods.polyads.network.family import Family
from polyads_cli.methods.polyads.network.fibres import Fibres, build_fibres, frames_through
from polyads_cli.methods.polyads.network.frames import Task, sampling_of
from polyads_cli.methods.polyads.views import preferred_first_axes
from polyads_cli.runtime.executors import Executor
from polyads_cli.spec.options import ModelOptions

# These decide which frames a seed draws, so they must keep their values.
_PATHS_PER_TASK = 2e6
_PILOT_FRAMES_FOR_FORECAST = 2000
_PILOT_FRAMES_FOR_BUDGET = 20_000
_PILOT_ACTIVE_FRAMES = 200  # With fewer, the pilot is drawn again, so many times as large:
_PILOT_GROWTH = 16
_MOST_SKEWED_PILOT = 2_000_000
_PILOT_SEED = 2**63 + 1  # Past any --seed.
_CHECKED_FRAMES = 5000  # A sample of fewer frames is counted, as chance alone may put it off its budget.
_FEWEST_FRAMES = 100  # Fewer whole frames would use few of the edges, and their size could not be foreseen.
_BUDGET_TRIES = 10
_BUDGET_AIM = 0.1  # A sample within this share of its budget will do.

_BudgetShare = Callable[[tuple[Family, ...]], float]
"""Counts the polyads of a sample, as a share of the budget."""


@dataclass(frozen=True, eq=False)
class Pilot:
    """A sample of frames with an active polyad."""

    family: np.ndarray
    weight: np.ndarray
    chance: np.ndarray
    polyads: np.ndarray
    slots: np.ndarray
    frames: list[np.ndarray]
    """By family."""
    stored_per_frame: float
    """Chunks also hold the frames whose polyads are all unobserved."""

    def total(self, amounts: np.ndarray, rate: float = math.inf) -> float:
        """The expected sum of an amount per frame, over a sample drawn at some rate."""
        return float((amounts * np.minimum(1, rate * self.weight) / self.chance).sum())


@dataclass(frozen=True, eq=False)
class Index:
    families: tuple[Family, ...]
    through: list[np.ndarray]
    """For each family, the number of frames through each fibre."""
    pilot: Pilot

    @property
    def rate(self) -> float:
        return self.families[0].sampling.rate

    @property
    def all_polyads(self) -> float:
        return self.pilot.total(self.pilot.polyads)

    @property
    def polyads(self) -> float:
        return sum(self.polyads_in(number) for number in range(len(self.families)))

    def polyads_in(self, number: int) -> float:
        """About how many polyads of a family are in the sample."""
        pilot = self.pilot
        period_share = self.families[number].sampling.period_share
        return pilot.total(pilot.polyads * (pilot.family == number), self.rate) * period_share**2

    @property
    def is_sampled(self) -> bool:
        return self.rate < math.inf

    def at_budget(self, budget: float) -> "Index":
        """About what a budget would make of this index. It serves forecasts only, as no sample is drawn."""
        rate = max(_rate_for_polyads(self.pilot, budget), _rate_for_fewest_frames(self.pilot))
        share = min(1.0, math.sqrt(budget / self.pilot.total(self.pilot.polyads, rate)))
        sampled = [
            dataclasses.replace(family, sampling=family.sampling._replace(rate=rate)) for family in self.families
        ]
        return dataclasses.replace(self, families=_thinned(sampled, share))

    def kept_through(self, number: int) -> np.ndarray:
        """About how many of the frames through each fibre are in the sample."""
        return _kept_through(self.families[number], self.through[number], self.rate)


def build_index(dataset: Dataset, model: ModelOptions, floor: int, executor: Executor) -> Index:
    covariates = Covariates.of(dataset, floor)
    # A sample depends on the first axis, and --cluster must not change the estimates.
    preferred = frozenset() if model.max_polyads else preferred_first_axes(dataset)
    families: list[Family] = []
    through = []
    for number, axes in enumerate(dataset.effects.families):
        fibres = build_fibres(dataset, axes, dataset.groups_within(number), preferred)
        through.append(np.concatenate(list(executor.map(_count_frames, fibres, _walks(fibres, number)))))
        balanced = model.weighting == "balanced"
        fibre_weight = np.maximum(through[-1], 1) ** (-1 / fibres.corners) if balanced else np.empty(0)
        sampling = sampling_of(fibres, fibre_weight, math.inf, 0)
        families.append(Family.of(fibres, sampling, covariates, floor, model.model == "logit"))

    wanted = _PILOT_FRAMES_FOR_FORECAST if model.max_polyads is None else _PILOT_FRAMES_FOR_BUDGET
    index = Index(tuple(families), through, _take_pilot(families, through, wanted, executor))
    if model.max_polyads is None or index.all_polyads <= model.max_polyads:
        return index
    return dataclasses.replace(index, families=_within_budget(index, model.max_polyads, model.seed, executor))


def _take_pilot(families: Sequence[Family], through: list[np.ndarray], wanted: int, executor: Executor) -> Pilot:
    """A sample large enough to meet active frames, and the rare ones that may hold most of the polyads."""
    largest = max(family.most_polyads_in_a_frame for family in families)
    size = float(wanted)
    while True:
        rate = _rate_for_frames(families, through, size)
        pilot = _draw(_resampled(families, rate, _PILOT_SEED), executor)
        if rate == math.inf:
            return pilot
        if len(pilot.polyads) < _PILOT_ACTIVE_FRAMES:
            size *= _PILOT_GROWTH
            continue
        # The largest possible frame should hold at most 100 / `wanted` of the pilot's polyads.
        needed = min(_MOST_SKEWED_PILOT, wanted / 100 * largest * size / pilot.polyads.sum())
        if needed < 1.5 * size:
            return pilot
        size = needed


def _within_budget(index: Index, budget: int, seed: int, executor: Executor) -> tuple[Family, ...]:
    pilot = index.pilot
    rate = _rate_for_polyads(index.pilot, budget)
    if pilot.total(np.square(pilot.polyads, dtype=float), rate) * _CHECKED_FRAMES < float(budget) ** 2:
        return _resampled(index.families, rate, seed)

    def filled(families: tuple[Family, ...]) -> float:
        return float(_draw(families, executor).polyads.sum()) / budget

    families, share_filled = _enough_frames(index, rate, seed, filled)
    return _fewer_periods(families, share_filled, filled)


def _enough_frames(index: Index, rate: float, seed: int, filled: _BudgetShare) -> tuple[tuple[Family, ...], float]:
    """Raise the rate until the sample all but fills the budget. Returns the sample and the share that it fills."""
    pilot = index.pilot
    rate = max(rate, _rate_for_fewest_frames(pilot))
    families = _resampled(index.families, rate, seed)
    ratio = filled(families)
    while ratio < 1 - _BUDGET_AIM and rate * pilot.weight.min() < 1:
        rate *= 1.05 / max(ratio, 0.5)
        families = _resampled(index.families, rate, seed)
        ratio = filled(families)
    return families, ratio


def _fewer_periods(families: tuple[Family, ...], ratio: float, filled: _BudgetShare) -> tuple[Family, ...]:
    """Cut a sample that is `ratio` times the budget. Dropping whole frames may overshoot again, so drop periods."""
    tried = [(abs(ratio - 1), 1.0)]
    low = 0.0
    high = 1.0
    share = ratio**-0.5 if ratio > 1 else 1.0  # A polyad needs two periods.
    while min(tried)[0] > _BUDGET_AIM and share < 1 and len(tried) <= _BUDGET_TRIES:
        ratio = filled(_thinned(families, share))
        tried.append((abs(ratio - 1) if ratio else math.inf, share))
        if ratio > 1:
            high = share
        else:
            low = share
        guess = share / math.sqrt(ratio) if ratio else high
        share = guess if low < guess < high else (low + high) / 2
    return _thinned(families, min(tried)[1])


def _thinned(families: Sequence[Family], share: float) -> tuple[Family, ...]:
    return tuple(
        dataclasses.replace(family, sampling=family.sampling._replace(period_share=float(share))) for family in families
    )


def _rate_for_polyads(pilot: Pilot, budget: float) -> float:
    return _bisect(lambda rate: pilot.total(pilot.polyads, rate), budget)


def _rate_for_fewest_frames(pilot: Pilot) -> float:
    return _bisect(lambda rate: pilot.total(np.ones(len(pilot.polyads)), rate), _FEWEST_FRAMES)


def _bisect(increasing: Callable[[float], float], target: float) -> float:
    """The rate at which an increasing function of it meets a target."""
    low, high = -60.0, 60.0
    for _ in range(30):
        middle = (low + high) / 2
        if increasing(math.exp(middle)) < target:
            low = middle
        else:
            high = middle
    return float(f"{math.exp(high):.5g}")


def _kept_through(family: Family, through: np.ndarray, rate: float) -> np.ndarray:
    if rate == math.inf:
        return through
    return np.minimum(through, rate) if len(family.sampling.fibre_weight) else through * min(1, rate)


def _rate_for_frames(families: Sequence[Family], through: list[np.ndarray], wanted: float) -> float:
    def frames(rate: float) -> float:
        return sum(_kept_through(f, n, rate).sum() / f.fibres.corners for f, n in zip(families, through, strict=True))

    return math.inf if frames(math.inf) <= 2 * wanted else _bisect(frames, wanted)


def _resampled(families: Sequence[Family], rate: float, seed: int) -> tuple[Family, ...]:
    return tuple(
        dataclasses.replace(family, sampling=sampling_of(family.fibres, family.sampling.fibre_weight, rate, seed))
        for family in families
    )


def node_paths(fibres: Fibres) -> np.ndarray:
    """The steps that it takes to find each first-axis node's ladders."""
    return fibres.per_node(fibres.line_sizes() if len(fibres.sides) > 1 else np.ones(len(fibres)))


def node_ranges(cost: np.ndarray, limit: float) -> list[tuple[int, int]]:
    """Runs of nodes that cover them all, each within the limit or else of one node."""
    total = np.concatenate([[0], np.cumsum(cost)])
    ranges = []
    low = 0
    while low < len(cost):
        high = max(low + 1, int(np.searchsorted(total, total[low] + limit, side="right")) - 1)
        ranges.append((low, high))
        low = high
    return ranges


def _walks(fibres: Fibres, number: int) -> list[Task]:
    return [Task(number, low, high) for low, high in node_ranges(node_paths(fibres), _PATHS_PER_TASK)]


def _count_frames(fibres: Fibres, task: Task) -> np.ndarray:
    return frames_through(fibres, task.low, task.high)


def _draw(families: tuple[Family, ...], executor: Executor) -> Pilot:
    tasks = [task for number, family in enumerate(families) for task in _walks(family.fibres, number)]
    drawn = list(executor.map(_active_frames, families, tasks))
    frames = [
        np.concatenate([found.frames for task, found in zip(tasks, drawn, strict=True) if task.family == number])
        for number in range(len(families))
    ]
    weight = np.concatenate([family.sampling.weights(rows) for family, rows in zip(families, frames, strict=True)])
    return Pilot(
        family=np.repeat(np.arange(len(families)), [len(rows) for rows in frames]),
        weight=weight,
        chance=np.minimum(1, families[0].sampling.rate * weight),
        polyads=np.concatenate([found.polyads for found in drawn]),
        slots=np.concatenate([found.slots for found in drawn]),
        frames=frames,
        stored_per_frame=sum(found.listed for found in drawn) / max(len(weight), 1),
    )


class _ActiveFrames(NamedTuple):
    """A task's active frames, with the polyads and the slots of each."""

    frames: np.ndarray
    polyads: np.ndarray
    slots: np.ndarray
    listed: int


def _active_frames(families: tuple[Family, ...], task: Task) -> _ActiveFrames:
    family = families[task.family]
    frames = family.frames(task)
    polyads = np.zeros(len(frames), np.int64)
    slots = np.zeros(len(frames), np.int64)
    for piece in family.observed_pieces(frames):
        polyads[piece.frame] = piece.polyads
        slots[piece.frame] = piece.lengths
    return _ActiveFrames(frames[polyads > 0], polyads[polyads > 0], slots[polyads > 0], len(frames))

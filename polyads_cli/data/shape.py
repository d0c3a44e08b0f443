"""The shape of a network, as far as it decides which method serves: its effects, and the edges behind each."""

import functools
import itertools
import math

import numpy as np

from polyads_cli.data.dataset import Dataset
from polyads_cli.data.edges.rows import MAX_COUNT
from polyads_cli.data.groupings import Grouping
from polyads_cli.data.keys import group_rows
from polyads_cli.errors import Notice

TIME_NAMES = frozenset({"t", "time", "period", "date", "day", "week", "month", "quarter", "year"})
_SHORT_TIME_NAMES = frozenset({"yr", "qtr", "wk", "ym"})
# These are set by simulation: see docs/validation.md.
FEW_EDGES_PER_EFFECT = 3.0
EDGES_FOR_PPML = 8.0
RARE_LINKS = 0.06


def time_axes(dataset: Dataset, names: frozenset[str] = TIME_NAMES) -> list[int]:
    """The axes that `--period` names, that are named as time is, or that hold dates."""
    return [
        axis
        for axis, (dim, ids) in enumerate(zip(dataset.dims, dataset.labels, strict=True))
        if axis == dataset.period or dim.lower() in names or ids.dtype.is_temporal()
    ]


def _contains(other: Grouping, effect: Grouping) -> bool:
    if effect.axes is None and other.axes is not None and effect.level <= other.axes:
        return True
    return {key.name for key in effect.keys} < {key.name for key in other.keys}


class Panel:
    """A network read as pairs of nodes that are followed over periods."""

    def __init__(self, dataset: Dataset) -> None:
        self._dataset = dataset
        dims, sizes, ends = dataset.dims, dataset.sizes, dataset.undirected or ()
        self.effects = [
            effect
            for effect in dataset.fixed_effects
            if not any(_contains(other, effect) for other in dataset.fixed_effects)
        ]
        """The fixed effects, but for those that another contains."""
        longest_first = sorted(range(len(dims)), key=lambda axis: (axis not in ends, -sizes[axis], dims[axis]))
        named = time_axes(dataset, TIME_NAMES | _SHORT_TIME_NAMES) if dataset.period is None else [dataset.period]
        timed = [axis for axis in longest_first if axis in named and axis not in ends][:1]
        self.is_timed = bool(timed)
        untimed = [axis for axis in longest_first if axis not in timed]
        pairs = list(itertools.combinations(untimed, min(2, len(dims) - 1)))
        self.pair = pairs[0] if ends or len(pairs) == 1 or len(dims) == 2 else max(pairs, key=self._signs_of_a_pair)
        """Two dims besides time, if there are two: those that look most like a pair, and then the longest."""
        self.period = timed[0] if timed else [axis for axis in longest_first if axis not in self.pair][-1]
        """The time dim, or else the shortest outside the pair."""

    def _signs_of_a_pair(self, axes: tuple[int, ...]) -> tuple[bool, bool]:
        """Whether two dims have an effect of their own, and whether they share their ids. Numbers do so by chance."""
        one, other = (self._dataset.labels[axis] for axis in axes)
        are_text = not (one.dtype.is_numeric() or other.dtype.is_numeric())
        shared = len({*one} & {*other}) if are_text and max(len(one), len(other)) < 2 * min(len(one), len(other)) else 0
        return any(effect.level == set(axes) for effect in self.effects), 2 * shared > max(len(one), len(other))

    @property
    def guess(self) -> Notice | None:
        """A warning, if the default clusters and the correction rest on a guess of which dim is time."""
        dims = self._dataset.dims
        if self.is_timed or not self.pair_effects or (self._dataset.undirected and len(dims) == 3):
            return None
        if not any(self.period in effect.level and len(effect.level) > 1 for effect in self.effects):
            return None  # No other two dims could be the pair.
        return Notice(
            "period_guessed",
            f"No dim is named as time or holds dates, so the pairs {self.pair_names} are taken to be followed over "
            f"{dims[self.period]}. That bears on the standard errors. Confirm it with --period {dims[self.period]}, "
            "or name another dim.",
        )

    @property
    def is_two_way(self) -> bool:
        """One set of effects or two, under which PPML has no bias to speak of."""
        return len(self.effects) <= 2

    @property
    def is_three_way(self) -> bool:
        """Three dims, and an effect on each two of them."""
        pairs = {frozenset(axes) for axes in ((0, 1), (0, 2), (1, 2))}
        return len(self._dataset.dims) == 3 and {effect.axes for effect in self.effects} == pairs

    @property
    def pair_effects(self) -> list[Grouping]:
        spanning = [effect for effect in self.effects if len(self.pair) == 2 and effect.level >= set(self.pair)]
        return [effect for effect in spanning if self.period not in effect.level]

    @property
    def pair_names(self) -> str:
        """As `--cluster` takes them."""
        return ",".join(self._dataset.dims[axis] for axis in sorted(self.pair))

    def groups_with_edges(self, effect: Grouping) -> int:
        edges = self._dataset.edges
        if effect.axes is not None:
            return len(group_rows(edges, sorted(effect.axes))[1])
        return len(group_rows(effect.codes(edges), range(len(effect.keys)))[1])

    @functools.cached_property
    def edges_per_effect(self) -> float:
        """The edges for each fixed effect, leaving out one set, which Poisson conditions away at no cost."""
        free = self.pair_effects[:1]
        sizes = sorted(self.groups_with_edges(effect) for effect in self.effects if effect not in free)
        estimated = sum(sizes if free else sizes[:-1])
        return len(self._dataset.edges) / estimated if estimated else math.inf

    @property
    def is_sparse(self) -> bool:
        return self.edges_per_effect < FEW_EDGES_PER_EFFECT

    @functools.cached_property
    def repeat_rate(self) -> float:
        """The chance that a pair with an edge has one in some other period."""
        dataset = self._dataset
        fibres = len(group_rows(dataset.edges, set(range(len(dataset.dims))) - {self.period})[1])
        return (len(dataset.edges) - fibres) / (fibres * max(1, dataset.sizes[self.period] - 1))

    @property
    def has_rare_links(self) -> bool:
        """Whether the log odds of a link are close to the log of the mean."""
        return self.repeat_rate < RARE_LINKS

    @functools.cached_property
    def has_counts(self) -> bool:
        """Whether the outcome is whole numbers, and not amounts."""
        counts = self._dataset.counts
        return bool((counts == np.floor(counts)).all() and counts.max() <= MAX_COUNT)

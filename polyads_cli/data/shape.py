"""The shape of a network, as far as it decides which method serves: its periods, its units, its effects and its edges.

It is measured once, as `Dataset.shape`.
"""

import dataclasses
import functools
import itertools
import math
from typing import TYPE_CHECKING

import numpy as np

from polyads_cli.data.covariates.factors import all_hold
from polyads_cli.data.edges.rows import MAX_COUNT
from polyads_cli.data.groupings import Dim, Grouping
from polyads_cli.data.keys import group_rows, occupied
from polyads_cli.data.periods import find_period
from polyads_cli.errors import Notice

if TYPE_CHECKING:
    from polyads_cli.data.dataset import Dataset

# Links that come back this many times as often along one dim as along any other show that dim to be time.
_CLEAR_PERSISTENCE = 3.0
_PROBED_EDGES = 64
_BATCH = 1 << 20


class Shape:
    """A network read as pairs of nodes that are followed over periods."""

    def __init__(self, dataset: "Dataset") -> None:
        self._dataset = dataset
        self._ends = dataset.undirected or ()
        self.periods = find_period(dataset.dims, dataset.labels, dataset.period, self._ends)
        self.lone_axes = frozenset(axis for axis in range(len(dataset.dims)) if self._is_lone(axis))
        """The dims of which one node is observed, as `--where` can leave them."""
        with_levels = [effect for effect in dataset.fixed_effects if effect.has_level]
        self.effects = self._without_contained([Grouping(own.keys) if own.slopes else own for own in with_levels])
        """The fixed effects without their slopes, but for those that another contains."""
        self.sloped_effects = [effect for effect in dataset.fixed_effects if effect.slopes]

    @property
    def has_one_effect(self) -> bool:
        """Whether there is one set of levels and no slope. Poisson conditions those away at no cost."""
        return len(self.effects) == 1 and not self.sloped_effects

    def _is_lone(self, axis: int) -> bool:
        dataset = self._dataset
        nodes = dataset.edges[:, axis]
        if (nodes[:_PROBED_EDGES] != nodes[0]).any() or (nodes != nodes[0]).any():
            return False
        dim = Dim(dataset.dims[axis], axis)
        if all(effect.has_level and dim in effect.keys for effect in dataset.fixed_effects):
            return True  # Any other node has no edge, so its effects take it out.
        others = np.delete(np.arange(dataset.sizes[axis], dtype=np.int32), nodes[0])
        some = dataset.edges[:: len(nodes) // _PROBED_EDGES + 1]
        cells = np.repeat(some, len(others), axis=0)
        cells[:, axis] = np.tile(others, len(some))
        return not all_hold(dataset.mask, cells, dataset.columns).any()

    def _without_contained(self, effects: list[Grouping]) -> list[Grouping]:
        kept: list[Grouping] = []
        for effect in effects:
            if not any(self._contains(other, effect) for other in kept):
                kept = [other for other in kept if not self._contains(effect, other)]
                kept.append(effect)
        return kept

    def _contains(self, other: Grouping, effect: Grouping) -> bool:
        if other.axes is not None and effect.level - self.lone_axes <= other.axes:
            return True
        return {key.name for key in effect.keys} <= {key.name for key in other.keys}

    # Pairs and periods.

    @functools.cached_property
    def _candidates(self) -> list[int]:
        """The axes that can be a pair or its period: the ends of a link, and then the longest first."""
        dataset = self._dataset
        axes = [axis for axis in range(len(dataset.dims)) if axis not in self.lone_axes]
        if len(axes) < 3:
            axes = list(range(len(dataset.dims)))
        return sorted(axes, key=lambda axis: (axis not in self._ends, -dataset.sizes[axis], dataset.dims[axis]))

    @property
    def is_timed(self) -> bool:
        """Whether some dim is known to be time."""
        return self.periods.axis in self._candidates

    @functools.cached_property
    def _likely_period(self) -> int | None:
        """The time dim or, if none is known, one along which links clearly persist."""
        if self.is_timed:
            return self.periods.axis
        free = [axis for axis in self._candidates if axis not in self._ends]
        if len(self._candidates) < 3 or len(free) < 2:
            return None
        rates = {axis: self._repeat_rate(axis) for axis in free}
        *_, second, first = sorted(free, key=rates.__getitem__)
        return first if rates[first] > _CLEAR_PERSISTENCE * rates[second] else None

    @functools.cached_property
    def pair(self) -> tuple[int, ...]:
        """Two dims besides time, if there are two: those that look most like a pair, and then the longest."""
        untimed = [axis for axis in self._candidates if axis != self._likely_period]
        pairs = list(itertools.combinations(untimed, min(2, len(self._candidates) - 1)))
        if self._ends or len(pairs) == 1 or len(self._candidates) == 2:
            return pairs[0]
        return max(pairs, key=self._signs_of_a_pair)

    @functools.cached_property
    def period(self) -> int:
        """The time dim, or else the shortest outside the pair."""
        if self._likely_period is not None:
            return self._likely_period
        return [axis for axis in self._candidates if axis not in self.pair][-1]

    def _signs_of_a_pair(self, axes: tuple[int, ...]) -> tuple[bool, bool]:
        """Whether two dims have an effect of their own, and whether they share their ids. Numbers do so by chance."""
        has_effect = any(effect.level - self.lone_axes == set(axes) for effect in self.effects)
        one, other = (self._dataset.labels[axis] for axis in axes)
        fewer, more = sorted((len(one), len(other)))
        if one.dtype.is_numeric() or other.dtype.is_numeric() or more >= 2 * fewer:
            return has_effect, False
        return has_effect, 2 * len({*one} & {*other}) > more

    @functools.cached_property
    def n_periods(self) -> int:
        """Those with an edge."""
        return int(np.count_nonzero(np.bincount(self._dataset.edges[:, self.period])))

    @property
    def period_is_guessed(self) -> bool:
        """Whether another dim than `period` could be time, in a network of three dims or more."""
        return not self.is_timed and len([axis for axis in self._candidates if axis not in self._ends]) > 1

    def period_notice(self) -> Notice:
        """For a fit whose numbers rest on a guess of which dim is time."""
        dims = self._dataset.dims
        finding = (
            f"No dim is named as time or holds dates, so the pairs {self.names_of(self.pair)} are taken to be followed "
            f"over {dims[self.period]}. That bears on the standard errors."
        )
        if self._likely_period is None:
            remedy = "It is only a guess. Name the dim of time, or the one along which links repeat, with --period."
        else:
            remedy = f"Links persist along that dim. If it is time, confirm it with --period {dims[self.period]}."
        return Notice("period_guessed", finding, remedy)

    @property
    def pair_effects_rest_on_guess(self) -> bool:
        """Whether the pair effects, which are the default clusters, could as well be another set."""
        if not self.period_is_guessed or not self.pair_effects:
            return False
        return any(self.period in effect.level and len(effect.level) > 1 for effect in self.effects)

    def names_of(self, axes: tuple[int, ...]) -> str:
        """As `--cluster` takes them."""
        return ",".join(self._dataset.dims[axis] for axis in sorted(axes))

    # The units that are followed over time.

    @functools.cached_property
    def pair_effects(self) -> list[Grouping]:
        spanning = [effect for effect in self.effects if len(self.pair) == 2 and effect.level >= set(self.pair)]
        return [effect for effect in spanning if self.period not in effect.level]

    @functools.cached_property
    def unit_effect(self) -> Grouping | None:
        """The effect that follows units over time, such as i^j or i^j^k. One on a few kinds of pair does not."""
        if len(self.pair) == 1 and self.is_timed:
            return next((effect for effect in self.effects if effect.axes == set(self.pair)), None)
        for effect in sorted(self.pair_effects, key=self.groups_with_edges, reverse=True):
            on_dims = Grouping.on_axes(self._dataset.dims, sorted(effect.level))
            if 2 * self.groups_with_edges(effect) >= self.groups_with_edges(on_dims):  # A symmetric pair is two.
                return effect
        return None

    @functools.cached_property
    def units(self) -> tuple[int, ...]:
        """The axes of the units that are followed over time. Empty in a cross-section."""
        is_panel = self.is_timed or len(self._candidates) > 2
        if not is_panel or self.n_periods < 2:
            return ()
        if self.unit_effect:
            return tuple(sorted(self.unit_effect.level - self.lone_axes))
        times = {self.period, *self.periods.not_units}
        return tuple(sorted(set(self._candidates) - times - self.lone_axes))

    @functools.cached_property
    def n_units(self) -> int:
        """Those with an edge."""
        return self.groups_with_edges(Grouping.on_axes(self._dataset.dims, self.units)) if self.units else 0

    # The structure of the effects.

    @property
    def is_three_way(self) -> bool:
        """Three dims that vary, and an effect on each two of them."""
        axes = set(range(len(self._dataset.dims))) - self.lone_axes
        if len(axes) != 3 or self.sloped_effects or any(effect.axes is None for effect in self.effects):
            return False
        pairs = {frozenset(two) for two in itertools.combinations(axes, 2)}
        return {effect.level - self.lone_axes for effect in self.effects} == pairs

    @functools.cached_property
    def on_dims(self) -> "Dataset":
        """The same data, with each effect on columns that only renames some dims, as a pair's id does, put on those."""
        dataset = self._dataset
        if self.sloped_effects:
            return dataset
        effects = tuple(
            Grouping.on_axes(dataset.dims, sorted(told_apart))
            if effect.axes is None and effect.level == set(told_apart)
            else effect
            for effect, told_apart in zip(dataset.fixed_effects, dataset.effects.effects, strict=True)
        )
        return dataset if effects == dataset.fixed_effects else dataclasses.replace(dataset, fixed_effects=effects)

    @functools.cached_property
    def cycle_axis(self) -> int | None:
        """An axis t such that the effects are one on all the other dims, one on a^t and one on b^t, for any a and b.

        That is the three-way model, also within groups. Events can then move between the nodes of t around cycles.
        """
        if len(self.effects) != 3 or self.sloped_effects:
            return None
        for axis in (self.period, *reversed(self._candidates)):
            rest = set(range(len(self._dataset.dims))) - self.lone_axes - {axis}
            lasting = [effect for effect in self.effects if axis not in effect.level]
            if len(lasting) != 1 or lasting[0].axes is None or not lasting[0].axes >= rest:
                continue
            if all(isinstance(key, Dim) for effect in self.effects for key in effect.keys if axis in key.level):
                return axis
        return None

    # The edges behind the effects.

    @functools.cached_property
    def _groups_with_edges(self) -> dict[Grouping, int]:
        return {}

    def groups_with_edges(self, effect: Grouping) -> int:
        if effect not in self._groups_with_edges:
            self._groups_with_edges[effect] = self._count_groups(effect)
        return self._groups_with_edges[effect]

    def _count_groups(self, effect: Grouping) -> int:
        edges = self._dataset.edges
        if effect.axes is None:
            return len(group_rows(effect.codes(edges), range(len(effect.keys)))[1])
        marks = occupied(edges, sorted(effect.axes), self._dataset.sizes)
        return len(group_rows(edges, sorted(effect.axes))[1]) if marks is None else int(np.count_nonzero(marks))

    @functools.cached_property
    def edges_per_effect(self) -> float:
        """The edges for each level and slope, leaving out one set of levels, which Poisson conditions away."""
        free = self.pair_effects[:1]
        sizes = sorted(self.groups_with_edges(effect) for effect in self.effects if effect not in free)
        estimated = sum(sizes if free else sizes[:-1])
        estimated += sum(len(effect.slopes) * self.groups_with_edges(effect) for effect in self.sloped_effects)
        return len(self._dataset.edges) / estimated if estimated else math.inf

    @functools.cached_property
    def repeat_rate(self) -> float:
        """The chance that a unit with an edge has one in some other period."""
        return self._repeat_rate(self.period)

    def _repeat_rate(self, axis: int) -> float:
        dataset = self._dataset
        others = [other for other in range(len(dataset.dims)) if other != axis]
        fibres = self.groups_with_edges(Grouping.on_axes(dataset.dims, others))
        length = np.count_nonzero(np.bincount(dataset.edges[:, axis]))
        return (len(dataset.edges) - fibres) / (fibres * max(1, int(length) - 1))

    @functools.cached_property
    def has_counts(self) -> bool:
        """Whether the outcome is whole numbers, and not amounts."""
        counts = self._dataset.counts
        batches = (counts[first : first + _BATCH] for first in range(0, len(counts), _BATCH))
        return bool(counts.max() <= MAX_COUNT and all((batch == np.floor(batch)).all() for batch in batches))

    @functools.cached_property
    def most_dispersion(self) -> float | None:
        """A bound that needs no fit, and is close in a sparse network: the mean square over the mean."""
        counts = self._dataset.counts
        return float(counts @ counts / counts.sum()) if self.has_counts else None

"""The means at some coefficients and effects. Within a group they share out its total count by a softmax.

Regression weights are folded in: the table holds the weighted counts, and the log of the weight joins the offset.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from polyads_cli.effects import kernels
from polyads_cli.effects.lanes import combine
from polyads_cli.effects.shard import Shard
from polyads_cli.effects.values import Basis, weighted_sum
from polyads_cli.runtime.arrays import Flags, Floats, Ints
from polyads_cli.runtime.kernels import kernel

_LEAST_LOG_SHARE = -600.0  # No mean underflows to 0, which marks a cell that is not in use.


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a fit explains, and the part of the index that it takes as given."""

    held: np.ndarray
    """A fixed coefficient on each stored column: 1 on the offset, and 0 on a free term."""
    links_only: bool = False
    """Whether every positive count is read as 1, without regression weights."""

    def counts(self, shard: Shard) -> np.ndarray:
        return (shard.y > 0).astype(np.float64) if self.links_only else shard.y

    def offset(self, shard: Shard) -> np.ndarray | float:
        offset: np.ndarray | float = 0.0
        if self.held.any():
            columns = np.flatnonzero(self.held)
            offset = weighted_sum(shard, columns, self.held[columns])
        if shard.regression_weights is not None and not self.links_only:
            offset = offset + np.log(np.where(shard.live, shard.regression_weights, 1))
        return offset

    def starting_means(self, shard: Shard) -> tuple[np.ndarray, float]:
        """The counts, raised a little. From there, as from no constant, Newton's first step is sound for any counts."""
        means = np.empty(len(shard))
        _raise_counts(shard.begins, self.counts(shard), shard.live, means)
        return means, 0.0

    def starting_scores(self, shard: Shard) -> np.ndarray:
        """Under the starting means: those of a regression of the working response on the terms and the effects."""
        means = np.where(shard.live, shard.weights, 1)
        response = np.log(means) + self.counts(shard) / means - self.offset(shard)
        return shard.weights * shard.centred(response, shard.weights)

    def scores(self, shard: Shard) -> np.ndarray:
        """While the table's weights are the means."""
        return self.counts(shard) - shard.weights


@dataclass(frozen=True, eq=False)
class Parameters:
    """Coefficients on the columns of a basis, and effects; or a step in both."""

    basis: Basis
    coefficients: np.ndarray
    effects: np.ndarray

    @property
    def beta(self) -> np.ndarray:
        """The coefficients on the terms themselves."""
        return self.basis.in_terms(self.coefficients)

    @property
    def plain_effects(self) -> np.ndarray:
        """The effects that go with `beta`."""
        if self.basis.effects is None:
            return self.effects
        return self.effects - combine(self.basis.effects, self.coefficients)

    def index(self, shard: Shard) -> np.ndarray:
        """Without the offset and the concentrated effect."""
        index = self.basis.times(shard, self.coefficients)
        kernels.add_effects(shard.cells, self.effects, index)
        return index

    def moved(self, step: "Parameters", length: float) -> "Parameters":
        coefficients = self.coefficients + length * step.coefficients
        return dataclasses.replace(self, coefficients=coefficients, effects=self.effects + length * step.effects)

    def in_basis(self, basis: Basis) -> "Parameters":
        """The same index, from other combinations of the same terms."""
        coefficients = basis.from_terms(self.beta)
        effects = self.plain_effects
        if basis.effects is not None:
            effects = effects + combine(basis.effects, coefficients)
        return Parameters(basis, coefficients, effects)


def means_at(outcome: Outcome, point: Parameters, shard: Shard) -> tuple[np.ndarray, float]:
    """A shard's means, and its multinomial loss."""
    means = point.index(shard)
    means += outcome.offset(shard)
    counts = outcome.counts(shard)
    fit = _subtract_tops(shard.begins, counts, shard.live, means)
    np.exp(means, out=means)
    return means, _share_out(shard.begins, counts, shard.live, means) - fit


@kernel
def _subtract_tops(begins: Ints, y: Floats, live: Flags, index: Floats) -> float:
    """Take from `index` its largest value in each group, and return the sum of y times what is left."""
    fit = 0.0
    for group in range(len(begins) - 1):
        own = range(np.uint64(begins[group]), np.uint64(begins[group + 1]))
        top = -np.inf
        fit_of_group = 0.0
        for c in own:
            top = max(top, index[c] if live[c] else -np.inf)
        for c in own:
            below = index[c] - top if live[c] else 0.0
            fit_of_group += y[c] * below
            index[c] = max(below, _LEAST_LOG_SHARE)
        fit += fit_of_group
    return fit


@kernel
def _share_out(begins: Ints, y: Floats, live: Flags, shares: Floats) -> float:
    """Scale `shares` to each group's count, and return the sum of that count times the log of their total."""
    loss = 0.0
    for group in range(len(begins) - 1):
        own = range(np.uint64(begins[group]), np.uint64(begins[group + 1]))
        total = 0.0
        count = 0.0
        for c in own:
            shares[c] = shares[c] if live[c] else 0.0
            total += shares[c]
            count += y[c]
        if count > 0:
            loss += count * math.log(total)
            scale = count / total
            for c in own:
                shares[c] *= scale
    return loss


@kernel
def _raise_counts(begins: Ints, y: Floats, live: Flags, out: Floats) -> None:
    for group in range(len(begins) - 1):
        own = range(np.uint64(begins[group]), np.uint64(begins[group + 1]))
        least = np.inf
        edges = 0
        for c in own:
            least = min(least, y[c] if y[c] > 0 else np.inf)
            edges += y[c] > 0
        for c in own:
            out[c] = y[c] + least * edges / (begins[group + 1] - begins[group]) if live[c] else 0.0

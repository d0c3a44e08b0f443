"""The sums that Newton needs from a chunk: the loss, its gradient and its Hessian."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polyads_cli.methods.polyads.network.chunks import Chunks
from polyads_cli.methods.polyads.network.family import Family
from polyads_cli.methods.polyads.runner import Rules
from polyads_cli.methods.polyads.solve.orbits import CURVATURE, LOSS, SLOPE, Pairs, gmm_moments, poisson_orbits
from polyads_cli.methods.polyads.solve.polyads import Batch, Batcher, Selection
from polyads_cli.runtime.arrays import Floats
from polyads_cli.runtime.kernels import kernel, vector_kernel
from polyads_cli.runtime.workdir import Arrays

DERIVATIVE_RULES: Rules = {"max_information": np.maximum}
_TILE = 512


@dataclass(frozen=True)
class Point:
    """Coefficients for the selected terms, and the loss to take there."""

    selection: Selection
    beta: tuple[float, ...]
    gmm_unit: float | None


class _Sums(NamedTuple):
    scalars: Floats
    """The weighted loss, squared slope and curvature."""
    gradient: Floats
    support: Floats
    """[term]: the curvature of the polyads that inform it."""


class Derivatives:
    """Weighted sums over the polyads of one family."""

    def __init__(self, family: Family, point: Point, for_variance: bool = False) -> None:
        """The variance needs `max_information`, and not the loss."""
        self._with_loss = not for_variance
        self._floor, self._unit = float(family.floor), point.gmm_unit
        self._coefficients = np.array([*point.beta, 1.0])  # The last is the offset's.
        n_terms, self._polyads = len(point.beta), 0
        self._sums = _Sums(np.zeros(3), np.zeros(n_terms), np.zeros(n_terms))
        self._hessian = np.zeros((n_terms, n_terms))
        self._heaviest = np.zeros(n_terms * for_variance)

    def moments(self, batch: Batch) -> Floats:
        """Rows of each polyad's loss, slope and curvature."""
        index = np.empty(batch.size)
        _fill_index(batch.x, self._coefficients, index)
        pairs = Pairs(batch.slots.counts, batch.falling, batch.rising)
        if self._unit:
            return gmm_moments(pairs, self._unit, index)
        return poisson_orbits(pairs, self._floor, index, self._with_loss)

    def add(self, batch: Batch) -> Floats:
        """Add a batch, and return its `moments`."""
        moments, weights = self.moments(batch), np.empty(batch.size)
        _fill_weights(batch, weights)
        _add_moments(batch.x, weights, moments, self._sums)
        weights *= moments[CURVATURE]
        add_products(batch.x, weights, self._hessian)
        _note_heaviest(batch.x, weights, self._heaviest)
        self._polyads += batch.size
        return moments

    def sums(self) -> Arrays:
        """`max_information` is the most that one polyad adds to each term's entry of the Hessian."""
        scalars = zip(("loss", "squared_slope", "curvature"), self._sums.scalars, strict=True)
        return {name: np.asarray(value) for name, value in scalars if self._with_loss or name != "loss"} | {
            "polyads": np.asarray(float(self._polyads)),
            "gradient": self._sums.gradient,
            "support": self._sums.support,
            "max_information": self._heaviest,
            "hessian": self._hessian,
        }


def derivatives_of_chunk(chunks: Chunks, item: tuple[int, Point]) -> Arrays:
    number, point = item
    family, block = chunks.open(number)
    derivatives = Derivatives(family, point)
    for batch in Batcher(family, point.selection).all_batches(block):
        derivatives.add(batch)
    return derivatives.sums()


def add_products(x: Floats, weights: Floats, total: Floats) -> None:
    """Add the weighted sum of x~ x~' over the first polyads of a batch."""
    _add_products(x, weights, np.empty(_TILE), total)


# Below, `x` is [term or offset, polyad], `moments` is [3, polyad], and `index` and `weights` are [polyad].


@vector_kernel
def _fill_index(x: Floats, coefficients: Floats, index: Floats) -> None:
    for i in range(len(index)):
        index[i] = coefficients[0] * x[0, i]
    for k in range(1, len(x)):
        for i in range(len(index)):
            index[i] += coefficients[k] * x[k, i]


@kernel
def _fill_weights(batch: Batch, weights: Floats) -> None:
    for i in range(len(weights)):
        weights[i] = batch.slots.weight[batch.row[i]]


@vector_kernel
def _add_moments(x: Floats, weights: Floats, moments: Floats, sums: _Sums) -> None:
    loss, squared_slope, curvature = 0.0, 0.0, 0.0
    for i in range(len(weights)):
        loss += weights[i] * moments[LOSS, i]
        squared_slope += weights[i] * moments[SLOPE, i] * moments[SLOPE, i]
        curvature += weights[i] * moments[CURVATURE, i]
    sums.scalars[0] += loss
    sums.scalars[1] += squared_slope
    sums.scalars[2] += curvature
    for k in range(len(sums.gradient)):
        slope, mass = 0.0, 0.0
        for i in range(len(weights)):
            slope += weights[i] * moments[SLOPE, i] * x[k, i]
            mass += weights[i] * moments[CURVATURE, i] * (x[k, i] != 0)
        sums.gradient[k] += slope
        sums.support[k] += mass


@kernel
def _note_heaviest(x: Floats, weights: Floats, heaviest: Floats) -> None:
    """Raise `heaviest` [term] to the largest weight * x~^2."""
    for k in range(len(heaviest)):
        bar = heaviest[k]
        above = 0
        for i in range(len(weights)):  # Counting vectorises, and a new maximum is rare.
            above += weights[i] * x[k, i] * x[k, i] > bar
        for i in range(len(weights) if above else 0):
            bar = max(bar, weights[i] * x[k, i] * x[k, i])
        heaviest[k] = bar


@vector_kernel
def _add_products(x: Floats, weights: Floats, weighted: Floats, total: Floats) -> None:
    """Add to `total` [term, term]. `weighted` [_TILE] is overwritten."""
    for tile in range(0, len(weights), _TILE):
        first, length = np.uint64(tile), np.uint64(min(_TILE, len(weights) - tile))
        for k in range(len(total)):
            for i in range(length):
                weighted[i] = weights[first + i] * x[k, first + i]
            for other in range(k + 1):
                product = 0.0
                for i in range(length):
                    product += weighted[i] * x[other, first + i]
                total[k, other] += product
                total[other, k] = total[k, other]

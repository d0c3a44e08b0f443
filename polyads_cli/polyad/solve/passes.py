"""Passes over the chunks, and the sums that Newton needs from one."""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from polyads_cli.polyad.network.chunks import Chunks
from polyads_cli.polyad.network.family import Family
from polyads_cli.polyad.network.slots import corner_signs
from polyads_cli.polyad.solve.orbits import gmm_moments, poisson_orbits
from polyads_cli.polyad.solve.polyads import Batch, Batcher, Selection
from polyads_cli.runtime.executors import Executor
from polyads_cli.runtime.kernels import kernel, vector_kernel
from polyads_cli.runtime.progress import Progress
from polyads_cli.runtime.records import Arrays

_TILE = 512


@dataclass(frozen=True)
class Point:
    """Coefficients for the selected terms, and the loss to take there."""

    selection: Selection
    beta: tuple[float, ...]
    gmm_unit: float | None


@dataclass(frozen=True, eq=False)
class Runner:
    """Runs a function on every chunk, and gives the results in the chunks' order."""

    chunks: Chunks
    executor: Executor
    progress: Progress

    def each(
        self, stage: str, function: Callable[[Chunks, Any], Any], argument: Any, count: int | None = None
    ) -> Iterator[Any]:
        """`function` gets the chunks and a pair: a chunk's number and `argument`."""
        items = [(number, argument) for number in range(len(self.chunks.tasks) if count is None else count)]
        self.progress.stage(stage, len(items))
        for result in self.executor.map(function, self.chunks, items):
            self.progress.advance()
            yield result

    def total(self, stage: str, function: Callable[[Chunks, Any], Arrays], argument: Any) -> Arrays:
        """The sums over all chunks. A work folder remembers them, so a resumed job replays its passes at once."""
        name = f"pass-{digest(function.__name__, argument)}"
        return self.chunks.store.remember(name, lambda: add_up(self.each(stage, function, argument)))


def digest(*values: Any) -> str:
    """A name for plain values and frozen dataclasses of them."""
    return hashlib.sha256(repr(values).encode()).hexdigest()[:20]


def add_up(parts: Iterable[Arrays]) -> Arrays:
    """Add arrays by name. Names that start with 'max_', 'any_' or 'rows_' take maxima, bitwise ors or all rows.

    Those that start with 'best_' take, for each row, the one whose first entry is larger.
    """
    totals: Arrays = {}
    for part in parts:
        for name, array in part.items():
            if name not in totals:
                totals[name] = np.asarray(array)
            elif name.startswith("rows_"):
                totals[name] = np.concatenate([totals[name], array])
            elif name.startswith("best_"):
                totals[name] = np.where(array[..., :1] > totals[name][..., :1], array, totals[name])
            else:
                combine = {"max_": np.maximum, "any_": np.bitwise_or}.get(name[:4], np.add)
                with np.errstate(invalid="ignore", over="ignore"):  # Newton rejects a step whose sums overflow.
                    totals[name] = np.asarray(combine(totals[name], array))
    return totals


class Derivatives:
    """Weighted sums over the polyads of one family."""

    def __init__(self, family: Family, point: Point, with_leverage: bool = False) -> None:
        self._family, self._point = family, point
        self._signs = corner_signs(family.fibres.corners)
        self._coefficients = np.array([*point.beta, 1.0])  # The last is the offset's.
        n_terms = len(point.beta)
        self._totals = np.zeros(4)
        self._gradient, self._support = np.zeros(n_terms), np.zeros(n_terms)
        self._hessian = np.zeros((n_terms, n_terms))
        self._heaviest = np.zeros(n_terms * with_leverage)

    def add(self, batch: Batch, frame_weights: np.ndarray) -> np.ndarray:
        """Add a batch, and return its polyads' slopes."""
        index = np.zeros(batch.size)
        _add_index(batch.x, self._coefficients, index)
        polyads = (batch.slots.counts, batch.falling, batch.rising, self._signs)
        if self._point.gmm_unit:
            moments = gmm_moments(*polyads, self._point.gmm_unit, index)
        else:
            moments = poisson_orbits(*polyads, float(self._family.floor), index)
        weights = frame_weights.take(batch.frame[: batch.size])
        _add_moments(batch.x, weights, moments, self._totals, self._gradient, self._support)
        weights *= moments[2]
        add_products(batch.x, weights, self._hessian)
        _note_heaviest(batch.x, weights, self._heaviest)
        return moments[1]

    def sums(self) -> Arrays:
        """For each term, `support` is the curvature of the polyads that inform it, and `max_information` the most
        that one polyad adds to its entry of the Hessian."""
        scalars = dict(
            zip(("loss", "squared_slope", "curvature", "polyads"), map(np.asarray, self._totals), strict=True)
        )
        by_term = {"gradient": self._gradient, "support": self._support, "max_information": self._heaviest}
        return {**scalars, **by_term, "hessian": self._hessian}


def derivatives_of_chunk(chunks: Chunks, item: tuple[int, Point]) -> Arrays:
    number, point = item
    family, block = chunks.open(number)
    derivatives = Derivatives(family, point)
    for batch in Batcher(family, point.selection).all_batches(block):
        derivatives.add(batch, batch.slots.weight)
    return derivatives.sums()


def add_products(x: np.ndarray, weights: np.ndarray, total: np.ndarray) -> None:
    """Add the weighted sum of x~ x~' over the first polyads of a batch."""
    _add_products(x, weights, np.empty(_TILE), total)


@vector_kernel
def _add_index(x: Any, coefficients: Any, index: Any) -> None:
    for k in range(len(x)):
        for i in range(len(index)):
            index[i] += coefficients[k] * x[k, i]


@vector_kernel
def _add_moments(x: Any, weights: Any, moments: Any, totals: Any, gradient: Any, support: Any) -> None:
    loss, squared_slope, curvature, polyads = 0.0, 0.0, 0.0, 0.0
    for i in range(len(weights)):
        loss += weights[i] * moments[0, i]
        squared_slope += weights[i] * moments[1, i] * moments[1, i]
        curvature += weights[i] * moments[2, i]
        polyads += 1.0 if weights[i] > 0 else 0.0
    totals[0] += loss
    totals[1] += squared_slope
    totals[2] += curvature
    totals[3] += polyads
    for k in range(len(gradient)):
        slope, mass = 0.0, 0.0
        for i in range(len(weights)):
            slope += weights[i] * moments[1, i] * x[k, i]
            mass += weights[i] * moments[2, i] * (x[k, i] != 0)
        gradient[k] += slope
        support[k] += mass


@kernel
def _note_heaviest(x: Any, weights: Any, heaviest: Any) -> None:
    for k in range(len(heaviest)):
        bar = heaviest[k]
        above = 0
        for i in range(len(weights)):  # Counting vectorises, and a new maximum is rare.
            above += weights[i] * x[k, i] * x[k, i] > bar
        for i in range(len(weights) if above else 0):
            heaviest[k] = max(heaviest[k], weights[i] * x[k, i] * x[k, i])


@vector_kernel
def _add_products(x: Any, weights: Any, weighted: Any, total: Any) -> None:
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

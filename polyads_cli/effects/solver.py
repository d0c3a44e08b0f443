"""Conjugate gradients on Z' H Z, four right-hand sides to a pass."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from polyads_cli.effects.lanes import LANES, load, spread, store, zeros_in_lanes
from polyads_cli.effects.laplacian import LEAST_WEIGHT, Laplacians
from polyads_cli.effects.passes import Passes
from polyads_cli.runtime.arrays import Floats
from polyads_cli.runtime.kernels import kernel

_STEPS_BEFORE_FACTORING, _LARGE_TABLE = (40, 8), 1_000_000  # In a small table and in a large one.
_MOST_STEPS, _WINDOW = 5000, 2
_ROUNDING = 1e-15
_SLICE_EFFECTS = 1 << 16


class Goals(NamedTuple):
    """A solve ends when its squared error is under `absolute`, and under `relative` times what it has to explain.

    That is what is left of `energy`, the squared length of the column, or where that is NaN what has been explained.
    """

    absolute: np.ndarray
    relative: np.ndarray
    energy: np.ndarray
    noise: np.ndarray
    """The squared error below which rounding rules."""

    def given(self, explained: np.ndarray) -> np.ndarray:
        scale = np.where(np.isnan(self.energy), explained, np.maximum(self.energy - explained, 0))
        wanted = np.minimum(self.absolute, self.relative * scale)
        return np.maximum(wanted, np.maximum(_ROUNDING * explained, self.noise))


class ConjugateGradients:
    """The diagonal preconditions at first. If that proves slow the network is thin, and Laplacians take over."""

    def __init__(self, passes: Passes) -> None:
        self._passes = passes
        self._per_diagonal = np.empty(0)
        self._laplacians: Laplacians | None = None
        self._quick_steps = _STEPS_BEFORE_FACTORING[len(passes.table) >= _LARGE_TABLE]
        n_effects = passes.table.n_effects
        self._slices = [slice(low, low + _SLICE_EFFECTS) for low in range(0, n_effects, _SLICE_EFFECTS)]

    def reweigh(self) -> None:
        """Take up the table's present weights."""
        diagonal = self._passes.totals(self._passes.diagonal)
        self._per_diagonal = np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal > LEAST_WEIGHT)
        # A large table is dear to factor again, and its weights change little.
        if self._laplacians and not self._laplacians.is_sample and len(self._passes.table) < _LARGE_TABLE:
            self._laplacians = Laplacians(self._passes, self._per_diagonal)

    def solve(self, residuals: np.ndarray, solutions: np.ndarray, goals: Goals) -> tuple[np.ndarray, bool]:
        """Add to `solutions`, and use up `residuals`. Returns each lane's explained energy, and if all are done."""
        table, explained, done = self._passes.table, np.zeros((len(residuals), LANES)), True
        for block in range(len(residuals) if table.n_effects else 0):
            own = (residuals[block], solutions[block], Goals(*(part[block] for part in goals)), explained[block])
            if len(table.others) > 1 and not self._laplacians:
                if self._iterate(*own, self._quick_steps):
                    continue
                self._laplacians = Laplacians(self._passes, self._per_diagonal)
            done &= self._iterate(*own, _MOST_STEPS)
        return explained, done

    def _iterate(self, residual: Floats, solution: Floats, goals: Goals, explained: Floats, steps: int) -> bool:
        direction, image = zeros_in_lanes(2, len(residual))
        gains: list[np.ndarray] = []
        before, going = np.full(LANES, np.inf), np.ones(LANES, np.bool_)
        for _ in range(steps):
            # The gains still to come add up to the squared error. The last few stand in for them.
            if gains and (sum(gains[-_WINDOW - len(gains) // 6 :]) <= goals.given(explained))[going].all():
                return True
            search, scale = self._preconditioned(residual, image)
            product = self._over(_dot, residual, search, scale)
            going &= product > 1e-3 * goals.noise
            if not going.any():
                return True
            self._over(_turn, direction, search, scale, lanes=_ratio(product, before, going))
            self._passes.hessian_times(direction, image)
            curvature = self._over(_dot, direction, image, np.empty(0))
            going &= curvature > 0
            length = _ratio(product, curvature, going)
            self._over(_advance, direction, image, solution, residual, lanes=length)
            gains.append(length * product)
            explained += gains[-1]
            before = product
            # A lane that has reached rounding would only drift if it went on with the others.
            going &= sum(gains[-_WINDOW - len(gains) // 6 :]) > _ROUNDING * explained
        return False

    def _over(self, function: Callable[..., None], *arrays: np.ndarray, lanes: np.ndarray | None = None) -> np.ndarray:
        """Run a kernel on slices of the effects. It reads `lanes`, or else sums into them."""

        def on_slice(_: None, effects: slice) -> np.ndarray:
            own = np.zeros((1, LANES)) if lanes is None else lanes[None]
            function(*(array[effects] for array in arrays), own)
            return own[0]

        if len(self._slices) == 1:
            return on_slice(None, self._slices[0])
        return sum(self._passes.executor.map(on_slice, None, self._slices), np.zeros(LANES))

    def _preconditioned(self, residual: np.ndarray, spare: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Lanes, and a factor on each row of them unless that is empty."""
        if not self._laplacians:
            return residual, self._per_diagonal
        self._laplacians.solve(residual, self._per_diagonal, spare)
        return spare, np.empty(0)


def _ratio(top: np.ndarray, bottom: np.ndarray, going: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros(LANES), where=going)


@kernel
def _dot(one: Floats, other: Floats, scale: Floats, out: Floats) -> None:
    total = spread(0.0)
    for n in range(len(one)):
        total += load(one, n) * load(other, n) * (scale[n] if len(scale) else 1.0)
    store(out, 0, total)


@kernel
def _turn(direction: Floats, search: Floats, scale: Floats, kept: Floats) -> None:
    for n in range(len(direction)):
        store(direction, n, load(direction, n) * load(kept, 0) + load(search, n) * (scale[n] if len(scale) else 1.0))


@kernel
def _advance(direction: Floats, image: Floats, solution: Floats, residual: Floats, lengths: Floats) -> None:
    length = load(lengths, 0)
    for n in range(len(direction)):
        store(solution, n, load(solution, n) + load(direction, n) * length)
        store(residual, n, load(residual, n) - load(image, n) * length)

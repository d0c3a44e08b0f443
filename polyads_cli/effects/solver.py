"""Conjugate gradients on Z' H Z, for many right-hand sides at once, and projections on the fixed effects."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polyads_cli.effects import kernels
from polyads_cli.effects.lanes import LANES, blocks_for, in_rows_of_lanes, load, spread, store, zeros_in_lanes
from polyads_cli.effects.preconditioner import Preconditioner, Strength
from polyads_cli.effects.shard import Shard
from polyads_cli.effects.table import CellTable
from polyads_cli.runtime.arrays import Floats, Ints
from polyads_cli.runtime.kernels import kernel

_MOST_STEPS = 5000
# After so many steps, a preconditioner under which a step does not cut the squared error by this factor is too weak.
_TRIAL_STEPS, _GOOD_RATE = 8, 0.5
_STEPS_TO_FINISH = 4  # So few cost less than a stronger one.
_ROUNDING = 1e-15  # Of the energy explained. One run of conjugate gradients gets no nearer.
_SLICE_EFFECTS = 1 << 16  # A thread's share of the work on a vector.
_BATCH_EFFECTS = 1 << 17  # Blocks are solved together up to so many rows, so that a small table is not all overhead.

Amounts = Callable[[Shard], np.ndarray]
"""Numbers at a shard's cells, with a column for each right-hand side. They are the same on every call."""


class Goals(NamedTuple):
    """A solve ends when its squared error is under `absolute`, and under `relative` times what it has to explain.

    That is what is left of `energy`, the squared length of the column, or where that is NaN what has been explained.
    Each has a row of lanes for each block.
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


@dataclass(frozen=True, eq=False)
class Projection:
    """P r = D inv(D' diag(m) D) D' r, for all the fixed effects D. It holds while the table's weights m stay."""

    amounts: Amounts
    effects: np.ndarray
    """In blocks of lanes, for all effects but the concentrated one."""
    solved: bool

    def at(self, shard: Shard, amounts: np.ndarray | None = None) -> np.ndarray:
        """P r at a shard's cells. A caller that has r there already may give it as `amounts`."""
        if amounts is None:
            amounts = self.amounts(shard)
        given = in_rows_of_lanes(amounts)
        fitted = np.empty(given.shape)
        scratch = np.empty((len(shard), LANES))
        kernels.fit_effects(shard.cells, shard.weights, self.effects, given, scratch, fitted)
        return np.ascontiguousarray(fitted.reshape(len(shard), -1)[:, : amounts.shape[1]])


class Solver:
    """It works under the table's present weights."""

    def __init__(self, table: CellTable, strength: Strength = Strength.DIAGONAL) -> None:
        self.table = table
        self.preconditioner = Preconditioner(table, strength)
        self.passes = 0
        """The products of a block of lanes with Z' H Z so far."""
        self._has_two_sets = [own.is_slope for own in table.sets] == [False, False]
        self._slices = [
            (low, min(low + _SLICE_EFFECTS, table.n_effects)) for low in range(0, table.n_effects, _SLICE_EFFECTS)
        ]

    def project(self, amounts: Amounts, n_columns: int, accuracy: float, noise: float = 0.0) -> Projection:
        """Project columns on the fixed effects, to a squared relative error. Cells without weight count as 0.

        A squared error of `noise` is good enough in any case.
        """
        n_blocks = blocks_for(n_columns)
        residuals = zeros_in_lanes(n_blocks, self.table.n_effects)
        effects = zeros_in_lanes(n_blocks, self.table.n_effects)
        self.table.by_effect(functools.partial(_add_amounts, amounts), residuals)
        goals = Goals(*(np.full((n_blocks, LANES), value) for value in (np.inf, accuracy, np.nan, noise)))
        return Projection(amounts, effects, self.solve(residuals, effects, goals)[1])

    def solve(self, residuals: np.ndarray, solutions: np.ndarray, goals: Goals) -> tuple[np.ndarray, bool]:
        """Add to `solutions`, and use up `residuals`. Returns each lane's explained energy, and if all are done."""
        explained = np.zeros((len(residuals), LANES))
        done = True
        if not self.table.n_effects:
            return explained, done
        self.preconditioner.follow_weights()
        together = max(1, _BATCH_EFFECTS // self.table.n_effects)
        for first in range(0, len(residuals), together):
            own = slice(first, first + together)
            batch = (residuals[own], solutions[own], Goals(*(part[own] for part in goals)), explained[own])
            while not self._iterate(*batch):
                if not self.preconditioner.can_strengthen:
                    done = False
                    break
                self.preconditioner.strengthen()
        return explained, done

    def _iterate(self, residual: Floats, solution: Floats, goals: Goals, explained: Floats) -> bool:
        """Whether the goals were met. It gives up early if a stronger preconditioner would do better."""
        direction, image = zeros_in_lanes(2, *residual.shape[:2])
        gains: list[np.ndarray] = []
        before, going = np.full(explained.shape, np.inf), np.ones(explained.shape, np.bool_)
        for step in range(1, _MOST_STEPS + 1):
            blocks = np.flatnonzero(going.any(axis=1))
            product = self._precondition(blocks, residual, image)
            going &= product > 1e-3 * goals.noise
            if not going.any():
                return True
            self._sweep(_turn, blocks, direction, image, _ratio(product, before, going))
            self._multiply(blocks, direction, image)
            curvature = self._sum(_dot, blocks, direction, image)
            going &= curvature > 0
            # No step can explain more than the column holds. One that claims to is following rounding.
            going &= ~(explained + product * _ratio(product, curvature, going) > 2 * goals.energy)
            length = _ratio(product, curvature, going)
            self._sweep(_advance, blocks, direction, image, solution, residual, length)
            before = product
            gains.append(length * product)
            explained += gains[-1]
            # The gains still to come add up to the squared error. The last few stand in for them.
            window = 2 + step // 6
            error = np.sum(gains[-window:], axis=0)
            # A lane that has reached rounding would only drift if it went on with the rest of its block.
            going &= error > _ROUNDING * explained
            goal = goals.given(explained)
            unmet = going & (error > goal)
            going &= unmet.any(axis=1, keepdims=True)
            if not going.any():
                return True
            if step >= _TRIAL_STEPS and self.preconditioner.can_strengthen:
                rate = _ratio(error, np.sum(gains[-2 * window : -window], axis=0), unmet) ** (1 / window)
                is_near = error * np.minimum(rate, 1) ** _STEPS_TO_FINISH <= goal
                if ((rate > _GOOD_RATE) & ~is_near).any():
                    return False
        return False

    def _multiply(self, blocks: np.ndarray, vectors: np.ndarray, out: np.ndarray) -> None:
        self.passes += len(blocks)
        self.table.by_effect(functools.partial(_add_product, self._has_two_sets, blocks, vectors), out)

    def _precondition(self, blocks: np.ndarray, residual: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Overwrite `out` with the preconditioned residual, and return its product with the residual."""
        product = self._sum(_scale, blocks, residual, self.preconditioner.scale, out)
        if not self.preconditioner.has_graphs:
            return product
        self.preconditioner.add_graphs(blocks, residual, out)
        return self._sum(_dot, blocks, residual, out)

    def _sweep(self, function: Callable[..., None], *arguments: np.ndarray) -> None:
        """Run a kernel on each slice of the effects."""
        if len(self._slices) == 1:
            function(*self._slices[0], *arguments)
        else:
            list(self.table.executor.map(lambda _, ends: function(*ends, *arguments), None, self._slices))

    def _sum(self, function: Callable[..., None], blocks: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
        """The same for a kernel that writes a sum for each lane."""
        sums = np.zeros((len(self._slices), len(arrays[0]), LANES))
        self._sweep(lambda low, high: function(low, high, blocks, *arrays, sums[low // _SLICE_EFFECTS]))
        return sums.sum(axis=0)


def _ratio(top: np.ndarray, bottom: np.ndarray, going: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros(top.shape), where=going)


def _add_product(
    has_two_sets: bool, blocks: np.ndarray, vectors: np.ndarray, shard: Shard, shift: np.ndarray, window: np.ndarray
) -> int:
    multiply = kernels.two_set_hessian_times if has_two_sets else kernels.hessian_times
    scratch = np.empty((len(shard), LANES))  # Only the rows of the longest group are touched.
    multiply(shard.cells, shard.weights, blocks, vectors, shift, scratch, window)
    return 0


def _add_amounts(amounts: Amounts, shard: Shard, shift: np.ndarray, window: np.ndarray) -> int:
    given = in_rows_of_lanes(amounts(shard))
    scratch = np.empty((len(shard), LANES))
    kernels.sum_centred_by_effect(shard.cells, shard.weights, given, shift, scratch, window)
    return 0


@kernel
def _scale(low: int, high: int, blocks: Ints, residual: Floats, scale: Floats, out: Floats, sums: Floats) -> None:
    for block in blocks:
        own = residual[block]
        scaled = out[block]
        total = spread(0.0)
        for n in range(low, high):
            store(scaled, n, load(own, n) * scale[n])
            total += load(own, n) * load(scaled, n)
        store(sums, block, total)


@kernel
def _dot(low: int, high: int, blocks: Ints, one: Floats, other: Floats, sums: Floats) -> None:
    for block in blocks:
        total = spread(0.0)
        for n in range(low, high):
            total += load(one[block], n) * load(other[block], n)
        store(sums, block, total)


@kernel
def _turn(low: int, high: int, blocks: Ints, direction: Floats, search: Floats, kept: Floats) -> None:
    for block in blocks:
        own = direction[block]
        share = load(kept, block)
        for n in range(low, high):
            store(own, n, load(own, n) * share + load(search[block], n))


@kernel
def _advance(
    low: int,
    high: int,
    blocks: Ints,
    direction: Floats,
    image: Floats,
    solution: Floats,
    residual: Floats,
    lengths: Floats,
) -> None:
    for block in blocks:
        length = load(lengths, block)
        for n in range(low, high):
            store(solution[block], n, load(solution[block], n) + load(direction[block], n) * length)
            store(residual[block], n, load(residual[block], n) - load(image[block], n) * length)

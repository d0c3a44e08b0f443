"""x~, the terms demeaned by all fixed effects under the table's weights, and which terms have anything left.

Terms that are nearly collinear, or nearly absorbed, would lose their digits in the sums. They are then replaced by
what the effects and the earlier terms leave of them, so no result depends on how terms are centred, scaled or combined.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from polyads_cli.data.covariates.factors import Term
from polyads_cli.effects import kernels
from polyads_cli.effects.lanes import LANES, by_lane, column_of, combine, in_blocks, side_by_side, zeros_in_lanes
from polyads_cli.effects.means import Parameters
from polyads_cli.effects.shard import Shard
from polyads_cli.effects.solver import Goals, Solver
from polyads_cli.effects.values import Basis
from polyads_cli.errors import DataError
from polyads_cli.inference.newton import inverse
from polyads_cli.inference.rank import Rank, orthogonalising
from polyads_cli.runtime.workdir import Arrays

_LEAST_PRECISION = 1e-12  # What is left of a term must be this share of it, to keep four digits above the rounding.
_ROUNDING = 1e-28  # The squared error of a demeaned column, as a share of the column's own squares.
_MOST_INFLATION = 1e4  # Of a column's variance, by the others. A sandwich loses the square of that in digits.
_LEAST_LEFT = 1e-8  # The share of a column's squares that the effects may leave, before it is stored without them.
_SQUARES_RANGE = (1e-140, 1e140)  # Fourth powers stay within double precision.
_GOAL_SLACK = 10  # Goals are set before the solve, from sums that it then changes a little.
_SIGNIFICANT = 10  # A term is part of a relation if it contributes so many times the noise.
_MOST_DRIFT = 1e-6  # The squared relative error that the rounding of the effects may put into x~.
_MOST_ROUNDS = 25
_LEAST_ACCURACY_TO_UPDATE = 1e-3  # The sums of a finer solve, on which a variance may rest, come from the cells.
_CELLS_PER_EFFECT_TO_UPDATE = 8  # With fewer, a pass over the effects is no cheaper than one over the cells.

Scores = Callable[[Shard], np.ndarray]
"""The score of each cell of a shard. It sums to 0 within each group."""


@dataclass(frozen=True, eq=False)
class Residuals:
    """x~ for the columns of a basis. It holds no cells, so it may go to the workers."""

    basis: Basis
    solutions: np.ndarray
    """In blocks of lanes: each column's least-squares effects, and then those of the scores."""

    def at(self, shard: Shard) -> np.ndarray:
        """With a column for each of the basis."""
        x = self.basis.mixed(shard, self.basis.stored(shard))
        kernels.demean(shard.cells, shard.weights, self.solutions, x)
        return side_by_side(x, len(self.basis.terms))

    def step(self, coefficients: np.ndarray) -> Parameters:
        """A step in the columns, with the step in the effects that goes with it and with the scores."""
        return Parameters(self.basis, coefficients, combine(self.solutions, np.append(-coefficients, 1)))


@dataclass(frozen=True, eq=False)
class Demeaned:
    """Vectors and matrices are over the columns of the demeaner's basis, but for `rank`, which is over its terms."""

    information: np.ndarray
    bread: np.ndarray
    """The inverse of the information, with 0 for the dependent columns."""
    score: np.ndarray
    reach: np.ndarray
    """The typical size of x~ where the information lies."""
    noise: np.ndarray
    """The part of each column's information that may be rounding."""
    rank: Rank
    effect_gain: float
    """The Newton decrement of the effects, with the terms held."""
    solved: bool


@dataclass(eq=False)
class _Sums:
    information: np.ndarray
    score: np.ndarray
    stored_squares: np.ndarray
    """Of the terms as stored, under the weights."""
    fourth_powers: np.ndarray
    weight: float
    bread: np.ndarray | None = None
    """Once it has been asked for."""


class Demeaner:
    """Each solve starts from the last."""

    def __init__(self, solver: Solver, described: Sequence[Term], terms: list[int]) -> None:
        """`terms` are positions in `described`, the table's stored columns."""
        self.solver = solver
        self.basis = Basis(list(terms))
        self.may_change_basis = True
        self._described = [described[k] for k in terms]
        self._solutions = zeros_in_lanes(self.basis.n_blocks, solver.table.n_effects)
        # A term that is now 0 on every cell still has the effects that once fitted it, and their rounding.
        self._largest_squares = np.zeros(len(terms))
        self._column_squares = np.zeros(len(terms))

    @property
    def residuals(self) -> Residuals:
        """Until the next solve."""
        return Residuals(self.basis, self._solutions)

    def solve(self, scores: Scores | None, accuracy: float, effect_accuracy: float = 0.0) -> Demeaned:
        """Squared errors end under `accuracy` times what the other terms leave of each, however little that is.

        The effects that fit the scores are found to the squared relative error `effect_accuracy`.
        """
        n_terms = len(self.basis.terms)
        column_of(self._solutions, n_terms)[:] = 0
        residuals = zeros_in_lanes(*self._solutions.shape[:2])
        sums = self._sum(scores, residuals)
        effect_gain = 0.0
        solved = True
        can_update = (
            accuracy >= _LEAST_ACCURACY_TO_UPDATE
            and len(self.solver.table) > _CELLS_PER_EFFECT_TO_UPDATE * self.solver.table.n_effects
        )
        for round_ in range(_MOST_ROUNDS):
            goals = self._goals(sums, accuracy, effect_accuracy if round_ == 0 else None)
            before = (residuals.copy(), self._solutions.copy()) if can_update else None
            explained, done = self.solver.solve(residuals, self._solutions, goals)
            effect_gain += float(explained.ravel()[n_terms])
            solved &= done
            errors = goals.given(explained).ravel()[:n_terms]
            is_small_change = (explained.ravel()[:n_terms] < np.diag(sums.information) / 10).all()
            if before and is_small_change and round_ == 0:
                sums = self._updated(sums, *before, residuals)
            elif n_terms:
                sums = self._sum(scores, residuals)
            if self.may_change_basis and not self._is_well_conditioned(sums):
                sums = self._change_basis(sums, scores, residuals)
            elif (errors <= _GOAL_SLACK * np.maximum(accuracy * self._unshared(sums), self._floor())).all():
                break
        else:
            solved = False
        return self._demeaned(sums, effect_gain, solved and not self._has_drifted(sums))

    def to_arrays(self) -> Arrays:
        arrays = {"solutions": self._solutions, "largest": self._largest_squares, "squares": self._column_squares}
        if self.basis.mixing is not None and self.basis.effects is not None:
            arrays |= {"mixing": self.basis.mixing, "basis effects": self.basis.effects}
        return arrays

    def restore(self, arrays: Arrays) -> None:
        self._solutions[...] = arrays["solutions"]
        self._largest_squares, self._column_squares = arrays["largest"], arrays["squares"]
        self.basis = Basis(self.basis.terms, arrays.get("mixing"), arrays.get("basis effects"))

    def _sum(self, scores: Scores | None, residuals: np.ndarray) -> _Sums:
        """Overwrites `residuals` with Z' H x~ for each column, and then Z' S."""
        n = len(self.basis.terms)
        rows = self.solver.table.by_effect(functools.partial(_add_sums, self.residuals, scores), residuals)
        sums = _Sums((rows[:n, :n] + rows[:n, :n].T) / 2, rows[n, :n], rows[-3, :n], rows[-2, :n], float(rows[-1, 0]))
        for term, squares in zip(self._described, sums.stored_squares, strict=True):
            if squares and not _SQUARES_RANGE[0] < squares < _SQUARES_RANGE[1]:
                raise DataError(f"The term {term.name} is too large or too small to square. Change its units.")
        self._largest_squares = np.maximum(self._largest_squares, sums.stored_squares)
        if self.basis.mixing is None:
            self._column_squares = self._largest_squares
        return sums

    def _updated(self, sums: _Sums, residuals: np.ndarray, solutions: np.ndarray, left: np.ndarray) -> _Sums:
        """The sums after a solve, from the residuals and the solutions before it and the residuals that it has left.

        That spares a pass over the cells, but would lose digits if the solve had explained most of a column.
        """
        n = len(self.basis.terms)
        before = side_by_side(residuals, n + 1)
        moved = side_by_side(self._solutions - solutions, n)
        fall = moved.T @ (before[:, :n] + side_by_side(left, n))
        information = sums.information - (fall + fall.T) / 2
        return dataclasses.replace(sums, information=information, score=sums.score - before[:, n] @ moved, bread=None)

    def _noise(self, sums: _Sums) -> np.ndarray:
        precision = np.array([term.precision for term in self._described])
        least_size = np.array([term.least_size for term in self._described])
        stored = precision**2 * (sums.stored_squares + sums.weight * least_size**2)
        noise = np.maximum(stored, _LEAST_PRECISION**2 * self._largest_squares)
        if self.basis.mixing is None:
            return noise
        return np.square(np.sqrt(noise) @ np.abs(self.basis.mixing))

    def _floor(self) -> np.ndarray:
        return _ROUNDING * self._column_squares

    def _independent(self, sums: _Sums) -> np.ndarray:
        return np.flatnonzero(np.diag(sums.information) > self._noise(sums))

    def _bread(self, sums: _Sums) -> np.ndarray:
        if sums.bread is None:
            free = self._independent(sums)
            sums.bread = np.zeros(sums.information.shape)
            sums.bread[np.ix_(free, free)] = inverse(sums.information[np.ix_(free, free)])
        return sums.bread

    def _unshared(self, sums: _Sums) -> np.ndarray:
        """The information that the other columns leave of each. It is infinite for a dependent one."""
        variances = np.diag(self._bread(sums))
        return np.divide(1, variances, out=np.full(len(variances), np.inf), where=variances > 0)

    def _has_drifted(self, sums: _Sums) -> bool:
        """Whether effects have grown so large, where they cancel each other, that their rounding spoils x~."""
        largest = [np.abs(column_of(self._solutions, k)).max(initial=0) for k in range(len(self.basis.terms))]
        rounding = np.finfo(float).eps * np.array(largest)
        return bool((np.square(rounding) * sums.weight > _MOST_DRIFT * self._unshared(sums)).any())

    def _is_well_conditioned(self, sums: _Sums) -> bool:
        free = self._independent(sums)
        left = np.diag(sums.information)[free]
        is_inflated = left > _MOST_INFLATION * self._unshared(sums)[free]
        return not (is_inflated | (left < _LEAST_LEFT * self._column_squares[free])).any()

    def _goals(self, sums: _Sums, accuracy: float, effect_accuracy: float | None) -> Goals:
        """Without `effect_accuracy`, the lane of the scores is left as it is."""
        unshared = self._unshared(sums)
        n_blocks = self.basis.n_blocks
        noise = np.where(np.isinf(unshared), np.inf, self._floor())
        effect_noise = np.inf if effect_accuracy is None else _ROUNDING * sums.weight
        return Goals(
            absolute=by_lane(np.append(accuracy * unshared, np.inf), n_blocks),
            relative=by_lane(np.append(np.full(len(unshared), accuracy), effect_accuracy or 0.0), n_blocks),
            energy=by_lane(np.append(np.diag(sums.information), np.nan), n_blocks),
            noise=by_lane(np.append(noise, effect_noise), n_blocks),
        )

    def _change_basis(self, sums: _Sums, scores: Scores | None, residuals: np.ndarray) -> _Sums:
        """Make each column what the effects and the earlier columns leave of it."""
        n_terms = len(self.basis.terms)
        old = self.basis
        change = orthogonalising(sums.information, self._independent(sums))
        effects = self._solutions if old.effects is None else self._solutions + old.effects
        self.basis = Basis(
            old.terms, old.in_terms(change), in_blocks(side_by_side(effects, n_terms) @ change, old.n_blocks)
        )
        for column in range(n_terms):
            column_of(self._solutions, column)[:] = 0
        sums = self._sum(scores, residuals)
        self._column_squares = np.diag(sums.information).copy()
        return sums

    def _demeaned(self, sums: _Sums, effect_gain: float, solved: bool) -> Demeaned:
        bread, noise = self._bread(sums), self._noise(sums)
        reach = np.sqrt(sums.fourth_powers / np.maximum(np.diag(sums.information), np.finfo(float).tiny))
        rank = _rank(self.basis, self._independent(sums).tolist(), bread, noise)
        return Demeaned(sums.information, bread, sums.score, reach, noise, rank, effect_gain, solved)


def _rank(basis: Basis, independent: list[int], bread: np.ndarray, noise: np.ndarray) -> Rank:
    """A column with nothing left is a relation between its term and earlier ones."""
    n_terms = len(basis.terms)
    dependent = sorted(set(range(n_terms)) - set(independent))
    if not dependent:
        return Rank(independent, {})
    mixing = basis.in_terms(np.eye(n_terms)).copy()
    for k in dependent:  # No later column may lean on a term that is to go.
        mixing[:, k + 1 :] -= np.outer(mixing[:, k], mixing[k, k + 1 :])
    variances = np.einsum("jk,jk->j", mixing @ bread, mixing)
    relations = {}
    for k in dependent:
        matters = np.square(mixing[:, k]) > _SIGNIFICANT**2 * noise[k] * variances
        relations[k] = np.where(matters, mixing[:, k], 0)
    return Rank(independent, relations)


@np.errstate(over="ignore", invalid="ignore")  # Terms that overflow are refused by their size.
def _add_sums(
    residuals: Residuals, scores: Scores | None, shard: Shard, shift: np.ndarray, window: np.ndarray
) -> np.ndarray:
    """Returns the rows of x~' W x~ and of S' x~; then the stored squares, the fourth powers and the total weight."""
    basis = residuals.basis
    w = shard.weights
    n_terms = len(basis.terms)
    n_blocks = basis.n_blocks
    stored = basis.stored(shard)
    moments = np.zeros((3, n_blocks, LANES))
    kernels.add_squares(stored, w, moments[0])
    x = basis.mixed(shard, stored)
    own_scores = scores(shard) if scores else np.zeros(len(shard))
    scratch = np.empty((len(shard), LANES))
    kernels.demean_and_sum(
        shard.cells, w, np.sqrt(w), residuals.solutions, x, own_scores, n_terms, shift, scratch, moments[1], window
    )
    moments[2] = w.sum()
    return np.concatenate([_cross_products(x), moments.reshape(3, -1)])


def _cross_products(blocks: np.ndarray) -> np.ndarray:
    if len(blocks) > 1:
        columns = side_by_side(blocks, len(blocks) * LANES)
        return np.asarray(columns.T @ columns)
    products = np.empty((LANES, LANES))
    kernels.cross_products(blocks[0], products)
    return products

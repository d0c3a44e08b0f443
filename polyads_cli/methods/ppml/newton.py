"""PPML by Newton's method on the terms and the effects together. Conjugate gradients solve for each step.

    start from a regression on the log counts
    repeat:
        find the step, and what it would do to every cell
        if it only lowers some zero cells, drop those that are proved to be separated
        stop if it is negligible
        move along it as far as the loss falls

A term that turns out to have nothing of its own is dropped, and the fit starts again without it.
"""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polyads_cli.data.dataset import Dataset
from polyads_cli.effects import pruning
from polyads_cli.effects.demeaning import Demeaned, Demeaner, Residuals, Scores
from polyads_cli.effects.means import Outcome, Parameters, means_at
from polyads_cli.effects.shard import Shard
from polyads_cli.effects.solver import Solver
from polyads_cli.effects.table import CellTable, unit_weights
from polyads_cli.effects.values import columns_of
from polyads_cli.errors import DataError
from polyads_cli.inference.dropped import DroppedTerms
from polyads_cli.methods.ppml.separation import drop_separated
from polyads_cli.runtime.arrays import Floats, Ints
from polyads_cli.runtime.kernels import kernel
from polyads_cli.runtime.progress import Progress
from polyads_cli.runtime.workdir import RESUMING, Arrays, Store
from polyads_cli.spec.options import ModelOptions

# The squared relative errors of the solves.
_ROUGH = 1e-3  # Far from the solution a better step saves no iteration.
_ANY = 1.0  # The first pass meets it.
_FINE = 1e-12  # For the x~ behind the variance: standard errors then have six digits.
_FINE_IN_LARGE_TABLE = 1e-6  # There the errors of x~ are independent, and vanish in the sums over many clusters.
_SMALL_TABLE, _LARGE_TABLE = 1e4, 1e6  # Cells. Between them the accuracy slides.

# Changes in a cell's log mean.
_LONGEST_STEP = 20.0  # Beyond it the quadratic model says nothing, and a mean could overflow.
_FAR, _NEAR = 10.0, 1.0  # Steps are damped from the first of these down to the second.
_ALMOST = 1e-3  # The next step will be about its square, so it may be the last.
_FALLING = 0.3  # A separated cell falls by about 1 at every step, and any other by less and less.
_SETTLED_ENOUGH = 0.3  # With no larger change at any other cell, those that fall are worth the test.
_TERMS_AT_REST = 1e-2  # A term that takes part in a separation moves the index by far more.
_TIMES_TOL_FOR_EFFECTS = 100  # The last step in the effects is not taken, so they are reported to this many --tol.

# The line search.
_MOST_BACKTRACKS = 40
_SUFFICIENT_FALL = 1e-4  # Armijo's rule: the share of the fall that the slope promises.
_LOSS_ROUNDING = 1e-13
# A full step gains 1/2 of the decrement on a parabola and 1 - 1/e on an exponential, where a longer one does better.
_EXPONENTIAL_FALL, _STRETCH = 0.58, 2.5

# The limits of double precision.
_WIDE_RANGE = 1e6  # Among means that differ by more, the solver may overlook the small ones.
_WIDEST_RANGE = 1e13  # A term that rests on means so far below the largest is lost in the rounding of the sums.
_NEGLIGIBLE_MEAN = 1e-9  # Of the least positive count. Such a zero cell need not settle.
_GAIN_ROUNDING = 1e-26  # Of the total count.
_TOL_FOR_LINKS = 1e-3  # The fit to the links need only show that no zero cell still falls.

_CHECKPOINT = "newton-0"


@dataclass(frozen=True, eq=False)
class Fit:
    """While the table's weights are its means, `residuals` gives x~ under them.

    That has a column for each of the basis, which need not be the terms themselves: `influence` leads back to those.
    """

    solver: Solver
    outcome: Outcome
    point: Parameters
    """Where the means are. It is one negligible step short of `beta`."""
    residuals: Residuals
    beta: np.ndarray
    """Over `terms`."""
    information: np.ndarray
    bread: np.ndarray
    """The inverse of the information."""
    converged: bool
    iterations: int

    @property
    def table(self) -> CellTable:
        return self.solver.table

    @property
    def terms(self) -> list[int]:
        """Positions in the dataset's terms. One that is separated may still be here, as a control."""
        return self.point.basis.terms

    @property
    def influence(self) -> np.ndarray:
        """A score in the columns of the basis, times this, is the change that it makes in `beta`."""
        return self.point.basis.in_terms(self.bread).T

    def in_terms(self, covariance: np.ndarray) -> np.ndarray:
        """A covariance of the coefficients on the basis, as that of `beta`."""
        in_terms = self.point.basis.in_terms
        both = in_terms(in_terms(covariance).T)
        return np.asarray((both + both.T) / 2)


class _Changes(NamedTuple):
    """What a step would do to the log means of the cells in use."""

    largest: float
    unsettled: float
    """The largest change at a positive cell, or rise at a zero."""
    falling: float
    faded: float
    """The zero cells whose means are negligible."""
    misfit: float
    """The squared residuals, each over the larger of its count and its mean."""


@dataclass(frozen=True, eq=False)
class _Step:
    direction: Parameters
    demeaned: Demeaned
    is_fine: bool
    gain: float
    """The Newton decrement: twice the fall in the loss that the step promises."""
    moved: float
    """The most that any one term moves the index, where its information lies."""
    changes: _Changes


@dataclass
class _Pace:
    """What one iteration tells the next."""

    iteration: int = 0
    is_far: bool = False
    is_near: bool = False
    has_stretched: bool = False
    unsettled: float = math.inf
    test_below: float = _SETTLED_ENOUGH
    """Falling cells are tested once no other changes by more."""
    only_terms_left: bool = False
    """The last step showed that the effects have settled, so the next may solve for them to any accuracy."""


class _Range(NamedTuple):
    least: float
    """Of the positive counts."""
    most: float
    total: float
    offsets: float
    """The widest spread of the offset within a shard."""

    @property
    def is_wide(self) -> bool:
        return self.most > _WIDE_RANGE * self.least or self.offsets > math.log(_WIDE_RANGE)


class Newton:
    def __init__(
        self,
        solver: Solver,
        dataset: Dataset,
        dropped: DroppedTerms,
        model: ModelOptions,
        progress: Progress,
        held: dict[int, float] | None = None,
    ) -> None:
        """`held` has a fixed coefficient for each of some terms. The others are fitted."""
        self._solver = solver
        self._table = solver.table
        self._dataset = dataset
        self._dropped = dropped
        self._model = model
        self._progress = progress
        self._columns = columns_of(dataset)
        fixed = np.zeros(len(self._columns))
        fixed[len(dataset.terms) :] = 1  # The offset.
        for term, coefficient in (held or {}).items():
            fixed[term] = coefficient
        self._outcome = Outcome(fixed)
        free = [term for term in dropped.standing() if term not in (held or {})]
        self._demeaner = Demeaner(solver, self._columns, free)
        self._range = _range_of(self._table, self._outcome)
        self._has_dropped_cells = False
        self._every_effect = False
        self._tol = model.tol
        self._pull: np.ndarray | None = None
        self._pace = _Pace()
        self._point: Parameters
        self._loss: float

    def run(self, every_effect: bool = False, store: Store | None = None) -> Fit:
        """Under `every_effect` each one settles, even in a large table. A `store` lets a later run resume."""
        self._every_effect = every_effect
        saved = store.load(_CHECKPOINT) if store else None
        if saved:
            self._progress.say(RESUMING)
            self._restore(saved)
        else:
            if self._range.is_wide:
                self._fit_links()
            self._start()
        fit = self._iterate(self._model.max_iter, store)
        is_stuck = fit.iterations < self._model.max_iter
        if self._range.most > _WIDEST_RANGE * self._range.least and fit.iterations >= ModelOptions.max_iter:
            is_stuck = True  # A higher --max-iter would not help.
        if not fit.converged and is_stuck and self._range.is_wide:
            raise self._beyond_precision()
        return fit

    def refit(self, pull: np.ndarray) -> Fit:
        """After `run`, solve sum(x (y - mu)) + pull = 0, with the effects fitted afresh. No term or cell is dropped.

        `pull` is over the columns of the basis. The table's weights and x~ move to the new solution.
        """
        self._pull = pull
        self._demeaner.may_change_basis = False
        self._pace = _Pace()
        self._move_to(self._point)
        return self._iterate(self._model.max_iter)

    def _iterate(self, max_iter: int, store: Store | None = None) -> Fit:
        while True:
            if store:
                store.save(_CHECKPOINT, self._to_arrays())
            self._pace.iteration += 1
            self._progress.stage(f"Newton step {self._pace.iteration}")
            step = self._find_step()
            if step.demeaned.rank.relations:  # Under a pull, the terms are running off.
                return self._fit(step, converged=False)
            is_last = self._pace.iteration >= max_iter
            if self._suggests_separation(step) and not is_last and self._drop_separated(step):
                continue
            if step.is_fine and self._is_settled(step):
                return self._fit(step, converged=step.demeaned.solved)
            if is_last or not self._move_along(step):
                return self._fit(step, converged=False)

    # The start.

    def _start(self) -> None:
        """A regression of the working response on the terms and the effects, under weights near the counts."""
        self._progress.stage("Starting values")
        while True:
            self._table.weigh(self._outcome.starting_means)
            demeaned = self._demeaner.solve(self._outcome.starting_scores, _ROUGH, _ROUGH)
            if not demeaned.rank.relations:
                break
            self._drop_dependent_terms(None if self._range.is_wide else demeaned)
        self._pace = _Pace(self._pace.iteration)
        self._move_to(self._demeaner.residuals.step(demeaned.bread @ demeaned.score))

    def _fit_links(self) -> None:
        """Separation and collinearity depend only on which counts are positive. Where sizes differ widely, they are
        settled first, in a fit that reads every positive count as 1."""
        before = (self._outcome, self._range, self._tol)
        self._outcome = Outcome(np.zeros(len(self._columns)), links_only=True)
        self._range = _range_of(self._table, self._outcome)
        self._tol = _TOL_FOR_LINKS
        self._start()
        if self._table.count(lambda shard: shard.live & (shard.y == 0)):
            self._iterate(ModelOptions.max_iter)
        self._outcome, self._range, self._tol = before
        self._demeaner = Demeaner(self._solver, self._columns, self._demeaner.basis.terms)
        self._pace = _Pace()

    # The step.

    def _find_step(self) -> _Step:
        """It is found again after a term is dropped, and with damping if it turns out to be far too long."""
        while True:
            step = self._solve_step()
            if step.direction.basis is not self._point.basis:  # The solve has recombined the terms.
                self._move_to(self._point.in_basis(step.direction.basis))
            has_relations = bool(step.demeaned.rank.relations) and self._pull is None
            # Far from the solution a few cells may hold all the weight, and then the terms only seem dependent.
            may_hide_terms = self._range.is_wide and self._range.offsets <= math.log(_WIDEST_RANGE)
            seems_far = may_hide_terms if has_relations else step.changes.unsettled > _FAR
            if seems_far and not self._pace.is_far:
                self._pace.is_far = True
            elif has_relations:
                self._drop_dependent_terms(None)
                self._start()
            else:
                detail = f"loss {self._loss:.12g}, terms move the index by {step.moved:.2g}"
                self._progress.detail(f"Newton step {self._pace.iteration}: {detail}")
                return step

    def _solve_step(self) -> _Step:
        pace = self._pace
        scores = self._damp() if pace.is_far else self._outcome.scores
        # The step in the effects need be no more exact than the error that the next one will mend anyway.
        effect_accuracy = min(_ROUGH, max(pace.unsettled, 1e3 * self._fine, _ROUGH**2))
        if pace.only_terms_left:
            effect_accuracy = _ANY
        demeaned = self._demeaner.solve(scores, self._fine if pace.is_near else _ROUGH, effect_accuracy)
        score = demeaned.score if self._pull is None else demeaned.score + self._pull
        direction = self._demeaner.residuals.step(demeaned.bread @ score)
        return _Step(
            direction=direction,
            demeaned=demeaned,
            is_fine=pace.is_near and not pace.is_far,
            gain=demeaned.effect_gain + float(direction.coefficients @ score),
            moved=float(np.abs(direction.coefficients * demeaned.reach).max(initial=0)),
            changes=_changes_of(self._table, self._outcome, direction, _NEGLIGIBLE_MEAN * self._range.least),
        )

    def _damp(self) -> Scores:
        """Give the table weights that damp the step, in place of the means, and return the scores for them."""
        self._table.weigh(functools.partial(_secant_weights, self._outcome, self._point))
        return functools.partial(_scores_at, self._outcome, self._point)

    @property
    def _fine(self) -> float:
        if self._outcome.links_only:
            return _ROUGH
        size = min(max(len(self._table), _SMALL_TABLE), _LARGE_TABLE)
        slide = math.log(size / _SMALL_TABLE) / math.log(_LARGE_TABLE / _SMALL_TABLE)
        return float(_FINE * (_FINE_IN_LARGE_TABLE / _FINE) ** (slide / 2 if self._range.is_wide else slide))

    # When to stop.

    def _is_settled(self, step: _Step) -> bool:
        """The terms are at rest, and the residuals are as exact as the variance needs them."""
        if step.moved > self._tol:
            return False
        if step.gain <= _GAIN_ROUNDING * self._range.total and not self._range.is_wide:
            return True
        if step.gain > self._enough(step):
            return False
        return self._goes_by_gain or step.changes.largest <= _TIMES_TOL_FOR_EFFECTS * self._tol

    @property
    def _goes_by_gain(self) -> bool:
        """In a large table the effects count together, and no single one need settle."""
        return len(self._table) >= _LARGE_TABLE and not self._every_effect and not self._range.is_wide

    def _enough(self, step: _Step) -> float:
        """The gain below which the error of the residuals is that of x~, at the default --tol."""
        relative = 0.1 * self._fine * (self._tol / ModelOptions.tol) ** 2
        return max(relative * step.changes.misfit, _GAIN_ROUNDING * self._range.total)

    def _rests_on_faded_cells(self, step: _Step) -> bool:
        """Whether the terms are held only by means that are as good as 0. Then rounding has stopped them."""
        if not step.changes.faded or self._range.is_wide:
            return False
        variances = functools.partial(_largest_variance, self._demeaner.residuals, step.demeaned.bread)
        return max(self._table.gather(variances)) * _NEGLIGIBLE_MEAN * self._range.least > 1

    def _fit(self, step: _Step, converged: bool) -> Fit:
        demeaned = step.demeaned
        point = self._point
        if self._pace.is_far:
            self._move_to(point)
        # The weight of the cells on which each term rests.
        support = np.diag(demeaned.information) / np.maximum(np.square(demeaned.reach), np.finfo(float).tiny)
        if self._range.is_wide and self._pull is None and (_WIDEST_RANGE * support < self._range.most).any():
            raise self._beyond_precision()
        converged = converged and not self._rests_on_faded_cells(step)
        beta = point.moved(step.direction, 1).beta if converged else point.beta
        state = (self._solver, self._outcome, point, self._demeaner.residuals)
        return Fit(*state, beta, demeaned.information, demeaned.bread, converged, self._pace.iteration)

    # The line search.

    def _move_along(self, step: _Step) -> bool:
        """Move as far as the loss falls. If it falls nowhere, stay and return False."""
        pace = self._pace
        start = self._point
        loss = self._loss
        rounding = _LOSS_ROUNDING * (abs(loss) + self._range.total)
        length = _LONGEST_STEP / max(step.changes.unsettled, _LONGEST_STEP)
        for _ in range(_MOST_BACKTRACKS):
            self._move_to(start.moved(step.direction, length))
            if self._loss <= loss - _SUFFICIENT_FALL * length * step.gain + rounding:
                break
            length /= 2
        else:
            self._move_to(start)
            return False

        is_exponential = length == 1 and loss - self._loss > _EXPONENTIAL_FALL * step.gain + rounding
        pace.has_stretched = is_exponential and not pace.has_stretched  # In between, the rest must settle.
        if pace.has_stretched:
            full_step = self._point
            loss = self._loss
            self._move_to(start.moved(step.direction, _STRETCH))
            if self._loss >= loss:
                self._move_to(full_step)

        pace.unsettled = step.changes.unsettled
        pace.is_far = pace.is_far and pace.unsettled > _NEAR
        pace.is_near = step.changes.largest < _ALMOST or _ROUGH * step.gain < self._enough(step)
        pace.is_near |= self._outcome.links_only
        has_settled_effects = step.is_fine and step.gain <= self._enough(step) and not step.changes.falling
        # Never twice running: if the terms still move, it is the effects' error that moves them.
        pace.only_terms_left = self._goes_by_gain and has_settled_effects and not pace.only_terms_left
        return True

    def _move_to(self, point: Parameters) -> None:
        self._point = point
        self._loss = self._table.weigh(functools.partial(means_at, self._outcome, point))
        if self._pull is not None:
            self._loss -= float(self._pull @ point.coefficients)

    # Separation and collinearity.

    def _suggests_separation(self, step: _Step) -> bool:
        if not step.changes.falling or self._pull is not None or self._range.is_wide:
            return False
        return step.changes.unsettled <= self._pace.test_below or (step.is_fine and self._is_settled(step))

    def _drop_separated(self, step: _Step) -> bool:
        # The cells that are not separated change by about as much as the positive ones.
        least_fall = min(_FALLING, 10 * step.changes.unsettled + _ALMOST**2)
        residuals = self._demeaner.residuals
        terms_move = step.moved > _TERMS_AT_REST
        found = drop_separated(self._solver, self._columns, residuals, step.direction, least_fall, terms_move)
        self._progress.detail(f"Of {step.changes.falling:,.0f} falling zero cells, {found:,} are proved separated.")
        self._pace.test_below = _SETTLED_ENOUGH if found else step.changes.unsettled / 10
        self._has_dropped_cells |= found > 0
        self._move_to(self._point)
        return found > 0

    def _drop_dependent_terms(self, demeaned: Demeaned | None) -> None:
        """Unless `demeaned` is to be trusted, the terms are judged again under unit weights, which hide no cell."""
        terms = self._demeaner.basis.terms
        if demeaned is None:
            self._table.weigh(unit_weights)
            solver = Solver(self._table, self._solver.preconditioner.strength)
            demeaned = Demeaner(solver, self._columns, terms).solve(None, _ROUGH)
        if not demeaned.rank.relations:
            raise self._beyond_precision()
        if self._has_dropped_cells:
            self._dropped.note_separated(terms, demeaned.rank)
        else:
            self._dropped.note_redundant(terms, demeaned.rank)
        self._dropped.require_any()
        self._demeaner = Demeaner(self._solver, self._columns, [terms[k] for k in demeaned.rank.independent])

    def _beyond_precision(self) -> DataError:
        if self._range.most > _WIDE_RANGE * self._range.least:
            orders = math.log10(self._range.most / self._range.least)
            outcome = "outcome, times its weights," if self._dataset.weights else "outcome"
            return DataError(
                f"The {outcome} spans {orders:.0f} orders of magnitude, and a term rests on its smallest values. "
                "Double precision cannot hold that fit. Look for values in the wrong units, or fit the large and the "
                "small apart with --where."
            )
        return DataError(
            "The means of some cells are too small to work with. Look for extreme values in the offset and the terms: "
            "an exposure goes in as its log, as in offset(log(population))."
        )

    # Resuming.

    def _to_arrays(self) -> Arrays:
        """All that the next iteration depends on, so that a resumed fit has the digits of an unbroken one."""
        return {
            "terms": np.array(self._demeaner.basis.terms, np.int64),
            "coefficients": self._point.coefficients,
            "effects": self._point.effects,
            "pace": np.array(dataclasses.astuple(self._pace), np.float64),
            "has_dropped_cells": np.array(self._has_dropped_cells),
            "live": np.concatenate(list(self._table.each(lambda shard: np.packbits(shard.live), with_weights=False))),
            **self._dropped.to_arrays(),
            **self._demeaner.to_arrays(),
            **self._solver.preconditioner.to_arrays(),
        }

    def _restore(self, saved: Arrays) -> None:
        sizes = [math.ceil(len(self._table.shard(number)) / 8) for number in range(len(self._table.stored))]
        live = np.split(saved["live"], np.cumsum(sizes)[:-1])
        pruning.drop(self._table, lambda shard: np.unpackbits(live[shard.number], count=len(shard)) == 0)
        self._has_dropped_cells = bool(saved["has_dropped_cells"])
        self._dropped.restore(saved)
        self._demeaner = Demeaner(self._solver, self._columns, saved["terms"].tolist())
        self._demeaner.restore(saved)
        self._solver.preconditioner.restore(saved)
        kinds = map(type, dataclasses.astuple(_Pace()))
        # A record from before a field was added lacks it.
        self._pace = _Pace(*(kind(value) for kind, value in zip(kinds, saved["pace"], strict=False)))
        self._move_to(Parameters(self._demeaner.basis, saved["coefficients"], saved["effects"]))


def _range_of(table: CellTable, outcome: Outcome) -> _Range:
    def on_shard(shard: Shard) -> tuple[float, float, float, float]:
        y, offset = outcome.counts(shard), outcome.offset(shard)
        return np.where(y > 0, y, np.inf).min(), y.max(), y.sum(), np.ptp(offset)

    least, most, total, offsets = np.array(table.gather(on_shard)).T
    return _Range(float(least.min()), float(most.max()), float(total.sum()), float(offsets.max()))


def _scores_at(outcome: Outcome, point: Parameters, shard: Shard) -> np.ndarray:
    return np.asarray(outcome.counts(shard) - means_at(outcome, point, shard)[0])


def _secant_weights(outcome: Outcome, point: Parameters, shard: Shard) -> tuple[np.ndarray, float]:
    """Where a count is far above its mean, a Newton step is their ratio and not its log. A secant mends that."""
    y = outcome.counts(shard)
    weights = means_at(outcome, point, shard)[0]
    low = np.flatnonzero(y > 2 * weights)
    weights[low] = (y[low] - weights[low]) / (np.log(y[low]) - np.log(weights[low]))
    return weights, 0.0


def _largest_variance(residuals: Residuals, bread: np.ndarray, shard: Shard) -> float:
    """Of the terms' part of a cell's log mean, under Poisson."""
    x = residuals.at(shard)[shard.live]
    return float(((x @ bread) * x).sum(axis=1).max(initial=0))


def _changes_of(table: CellTable, outcome: Outcome, direction: Parameters, negligible: float) -> _Changes:
    def on_shard(shard: Shard) -> tuple[float, ...]:
        return _measure(shard.begins, outcome.counts(shard), shard.weights, direction.index(shard), negligible)

    largest, unsettled, falling, faded, misfit = zip(*table.gather(on_shard), strict=True)
    return _Changes(max(largest), max(unsettled), sum(falling), sum(faded), sum(misfit))


@kernel
def _measure(begins: Ints, y: Floats, w: Floats, index: Floats, negligible: float) -> tuple[float, ...]:
    """The fields of `_Changes`, for a step that changes the index by `index` before it is centred."""
    largest = unsettled = falling = faded = misfit = 0.0
    for group in range(len(begins) - 1):
        own = range(np.uint64(begins[group]), np.uint64(begins[group + 1]))
        weighted = total = 0.0
        for c in own:
            weighted += w[c] * index[c]
            total += w[c]
        mean = weighted / total if total > 0 else 0.0
        for c in own:
            if w[c] == 0:
                continue
            change = index[c] - mean
            misfit += (y[c] - w[c]) ** 2 / max(y[c], w[c])
            if y[c] > 0:
                largest = max(largest, abs(change))
                unsettled = max(unsettled, abs(change))
                continue
            if change < -_FALLING:
                falling += 1
            if w[c] < negligible:
                faded += 1
            if w[c] * max(1.0, change * change) > negligible:
                largest = max(largest, abs(change))
                unsettled = max(unsettled, change)
    return largest, unsettled, falling, faded, misfit

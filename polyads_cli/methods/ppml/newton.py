"""Newton's method on the terms and the effects together, each step solved by conjugate gradients.

A zero cell is separated if some direction lowers its mean and changes that of no positive cell. Once all else has
settled, the Newton step is such a direction, so it names the cells to drop.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from polyads_cli.data.dataset import Dataset
from polyads_cli.effects.building import prune
from polyads_cli.effects.demeaning import Demeaned, Demeaner, Scores
from polyads_cli.effects.means import centred, set_means, set_starting_means
from polyads_cli.effects.passes import Passes, Shard
from polyads_cli.effects.table import Run
from polyads_cli.effects.values import values_in
from polyads_cli.errors import DataError
from polyads_cli.inference.dropped import DroppedTerms
from polyads_cli.inference.newton import inverse
from polyads_cli.runtime.progress import Progress
from polyads_cli.spec.options import ModelOptions

# Squared relative errors of the solves: at the start, and for the x~ behind the variance.
_ROUGH, _FINE, _LEAST_EFFECT_ERROR = 1e-3, 1e-12, 1e-6
_ALMOST, _LARGE_TABLE = 1e-3, 1_000_000
_LONGEST_STEP, _NEAR = 20.0, 1.0
_MOST_BACKTRACKS = 40
_SUFFICIENT_FALL = 1e-4
_LOSS_ROUNDING = 1e-13
# A full step gains 1/2 of the decrement on a parabola and 1 - 1/e on an exponential, where a longer one does better.
_EXPONENTIAL_FALL, _STRETCH = 0.58, 2.5
# A cell is separated if its log mean steps down by `_FALLING` while no step that must be 0 is over `_STILL`.
_FALLING, _STILL = 0.3, 1e-5
# Long before that, some may fade to nothing, and would upset the solver. They go once the terms are about at rest.
_NEGLIGIBLE_MEAN, _TERMS_AT_REST = 1e-9, 1e-2
_UNDERFLOW = 1e-100


@dataclass(frozen=True, eq=False)
class Fit:
    """The table's weights are the means, and the netter gives x~ under them. Vectors are over `netter.terms`."""

    netter: Demeaner
    beta: np.ndarray
    coefficients: np.ndarray
    """Over all columns of values, at the point of `effects`."""
    effects: np.ndarray
    information: np.ndarray
    separated_cells: int
    converged: bool
    iterations: int


@dataclass(frozen=True, eq=False)
class _Step:
    """A Newton step, and what it does to the log means of the cells in use."""

    beta: np.ndarray
    coefficients: np.ndarray
    effects: np.ndarray
    gain: float
    largest: float = 0.0
    unsettled: float = 0.0
    """The largest change at a positive cell, or rise at a zero."""
    falling: np.ndarray = dataclasses.field(default_factory=lambda: np.empty(0, np.int64))


class Newton:
    def __init__(
        self, passes: Passes, dataset: Dataset, verdicts: DroppedTerms, model: ModelOptions, progress: Progress
    ) -> None:
        self._passes, self._verdicts, self._model, self._progress = passes, verdicts, model, progress
        self._cells = passes.table.cells
        self._netter = Demeaner(passes, dataset.terms, verdicts.standing())
        self._coefficients = np.append(np.zeros(len(dataset.terms)), [1.0] * bool(dataset.offset))
        self._has_stretched = False
        self._pull, self._separated = np.zeros(len(self._coefficients)), 0
        self._has_offset = dataset.offset is not None
        self._effects = np.zeros(passes.table.n_effects)
        self._total = float(self._cells.y.sum())
        sample = self._cells.y[:: len(self._cells.y) // 100_000 | 1]
        self._negligible = _NEGLIGIBLE_MEAN * float(sample[sample > 0].min(initial=self._cells.y.max()))

    def run(self, every_effect: bool) -> Fit:
        self._progress.stage("Starting values")
        set_starting_means(self._passes)
        start = self._step(self._net(self._starting_scores, _ROUGH, _ROUGH, at_start=True))
        self._coefficients, self._effects = self._coefficients + start.coefficients, start.effects
        loss, tol = set_means(self._passes, self._coefficients, self._effects), self._model.tol
        separated, accuracy, effect_accuracy, converged = 0, _ROUGH, _ROUGH, False
        # In a large table, a few unsettled effects and small errors in x~ are lost in the sums over all the others.
        fine = _FINE * float(np.clip((100 * len(self._cells.y) / _LARGE_TABLE) ** 3, 1, 1e6))
        enough = self._total * (0.1 * tol if len(self._cells.y) >= _LARGE_TABLE and not every_effect else 1e-6 * tol**2)
        is_far, weights = False, self._passes.weights
        for iteration in range(1, self._model.max_iter + 1):
            self._progress.stage(f"Newton step {iteration}")
            netted = self._net(self._damped_scores() if is_far else self._scores, accuracy, effect_accuracy)
            step = self._traced(self._step(netted))
            moved = float(np.abs(step.beta * netted.reach).max())
            self._progress.detail(f"Newton step {iteration}: loss {loss:.12g}, terms move the index by {moved:.2g}")
            is_settled = moved <= tol and (step.largest <= 100 * tol or step.gain <= enough)
            if is_settled and accuracy <= fine:
                converged, separated = netted.solved, separated + len(step.falling)
                break
            if step.unsettled <= _STILL and len(step.falling):
                separated += self._drop(step.falling)
                loss = set_means(self._passes, self._coefficients, self._effects)
                continue
            if step.unsettled > _LONGEST_STEP and not is_far:
                is_far = True
                continue
            is_far = is_far and step.unsettled > _NEAR
            if (lower := self._search(step, loss)) is None:
                break
            loss = lower
            if moved < _TERMS_AT_REST and len(faded := step.falling[weights[step.falling] < self._negligible]):
                separated += self._drop(faded)
                loss = set_means(self._passes, self._coefficients, self._effects)
            accuracy = fine if is_settled or step.largest < _ALMOST or step.gain < 1e3 * enough else _ROUGH
            effect_accuracy = float(np.clip(step.unsettled, max(_LEAST_EFFECT_ERROR, 1e3 * fine), _ROUGH))
        beta = self._coefficients[self._netter.terms] + step.beta * converged
        state = (self._coefficients, self._effects)
        self._separated, self._fine, self._enough = separated, fine, enough
        return Fit(self._netter, beta, *state, netted.information, separated, converged, iteration)

    def refit(self, pull: np.ndarray) -> Fit:
        """After `run`, solve sum(x (y - mu)) + pull = 0, with the effects fitted afresh. No term or cell is dropped.

        The table's weights and x~ move to the new solution, so an earlier Fit keeps only its vectors and matrices.
        """
        terms, tol = self._netter.terms, self._model.tol
        self._pull[terms] = pull
        loss = self._loss()
        accuracy, converged, iteration = _ROUGH, False, 0
        while iteration < self._model.max_iter:
            iteration += 1
            netted = self._netter.solve(self._scores, accuracy, _ROUGH)
            step = self._traced(self._step(netted))
            if netted.rank.relations:  # The terms are running off, so there is no root.
                break
            moved = float(np.abs(step.beta * netted.reach).max())
            is_settled = moved <= tol and (step.unsettled <= 100 * tol or step.gain <= self._enough)
            if is_settled and accuracy <= self._fine:
                converged = netted.solved
                break
            if (lower := self._search(step, loss)) is None:
                break
            loss = lower
            is_near = is_settled or step.largest < _ALMOST or step.gain < 1e3 * self._enough
            accuracy = self._fine if is_near else _ROUGH
        beta = self._coefficients[terms] + (step.beta if converged else 0)
        state = (self._coefficients, self._effects)
        return Fit(self._netter, beta, *state, netted.information, self._separated, converged, iteration)

    def _loss(self) -> float:
        """Set the means at the present point, and return the loss there."""
        return set_means(self._passes, self._coefficients, self._effects) - float(self._pull @ self._coefficients)

    def _drop(self, cells: np.ndarray) -> int:
        self._cells.live[cells] = False
        prune(self._passes.table)
        return len(cells)

    def _scores(self, run: Run) -> np.ndarray:
        return self._cells.y[run.cells] - self._passes.weights[run.cells]

    def _damped_scores(self) -> Scores:
        """Where a count is far above its mean, a Newton step is their ratio and not its log. A secant mends that."""
        y, weights = self._cells.y, self._passes.weights
        scores, low = y - weights, np.flatnonzero(y > 2 * weights)
        weights[low] = scores[low] / np.log(y[low] / weights[low])
        return lambda run: scores[run.cells]

    def _starting_scores(self, run: Run) -> np.ndarray:
        """Those of a regression of the working response, less the offset, on the terms and effects."""
        w = self._passes.weights[run.cells]
        response = np.log(w) + self._cells.y[run.cells] / w
        if self._has_offset:
            response -= values_in(run, self._passes.values, [len(self._coefficients) - 1])[:, 0]
        return w * centred(self._passes, run, response)

    def _net(self, scores: Scores, accuracy: float, effect_accuracy: float, at_start: bool = False) -> Demeaned:
        """Terms that have become dependent leave, and hand their part of the index to the others."""
        netter = self._netter
        netted = netter.solve(scores, accuracy, effect_accuracy)
        if not netted.rank.relations:
            return netted
        if (self._passes.weights < _UNDERFLOW * self._cells.y).any():
            raise DataError(
                "The means of some positive cells are too small to work with. Look for extreme values in the offset "
                "and the terms: an exposure goes in as its log, as in offset(log(population))."
            )
        (self._verdicts.note_redundant if at_start else self._verdicts.note_separated)(netter.terms, netted.rank)
        self._verdicts.standing()
        for k, relation in netted.rank.relations.items():
            moved = self._coefficients[netter.terms[k]] * relation
            self._coefficients[netter.terms] -= moved
            self._effects -= netter.effects(moved, 0)
        free = netted.rank.independent
        netter.keep(free)
        information = netted.information[np.ix_(free, free)]
        return dataclasses.replace(netted, information=information, score=netted.score[free], reach=netted.reach[free])

    def _step(self, netted: Demeaned) -> _Step:
        score = netted.score + self._pull[self._netter.terms]
        beta, coefficients = inverse(netted.information) @ score, np.zeros(len(self._coefficients))
        coefficients[self._netter.terms] = beta
        effects = self._netter.effects(beta, 1)
        return _Step(beta, coefficients, effects, netted.effect_gain + float(beta @ score))

    def _traced(self, step: _Step) -> _Step:
        passes = self._passes

        def on_part(part: Shard) -> tuple[float, float, np.ndarray]:
            largest, unsettled, falling = 0.0, 0.0, []
            for run in part.pieces:
                change = self._netter.change(run, step.beta)
                change *= self._cells.live[run.cells]
                is_edge = self._cells.y[run.cells] > 0
                falling.append(run.cells.start + np.flatnonzero((change < -_FALLING) & ~is_edge))
                change *= is_edge | (passes.weights[run.cells] > self._negligible)
                largest = max(largest, change.max(), -change.min())
                unsettled = max(unsettled, change.max(), -(change * is_edge).min())
            return largest, unsettled, np.concatenate(falling)

        largest, unsettled, falling = zip(*passes.each(on_part), strict=True)
        return dataclasses.replace(
            step, largest=max(largest), unsettled=max(unsettled), falling=np.concatenate(falling)
        )

    def _search(self, step: _Step, loss: float) -> float | None:
        """Move along the step, and return the loss there; or stay, if it falls nowhere."""
        coefficients, effects = self._coefficients, self._effects
        rounding = _LOSS_ROUNDING * (abs(loss) + self._total)

        def go(length: float) -> float:
            self._coefficients = coefficients + length * step.coefficients
            self._effects = effects + length * step.effects
            return self._loss()

        length = _LONGEST_STEP / max(step.unsettled, _LONGEST_STEP)
        for _ in range(_MOST_BACKTRACKS):
            if (there := go(length)) <= loss - _SUFFICIENT_FALL * length * step.gain + rounding:
                break
            length /= 2
        else:
            go(0)
            return None
        is_exponential = length == 1 and loss - there > _EXPONENTIAL_FALL * step.gain + rounding
        self._has_stretched = is_exponential and not self._has_stretched  # In between, the rest must settle.
        if self._has_stretched:
            further = go(_STRETCH)
            return further if further < there else go(1)
        return there

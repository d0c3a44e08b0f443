"""Minimising the loss over the chunks."""

import dataclasses
import math

import numpy as np

from polyads_cli.data.dataset import Dataset
from polyads_cli.inference.newton import Evaluate, Solution, minimise, newton_step
from polyads_cli.methods.polyads.runner import Runner, Stage
from polyads_cli.methods.polyads.solve.derivatives import DERIVATIVE_RULES, Point, derivatives_of_chunk
from polyads_cli.methods.polyads.solve.identification import Identified
from polyads_cli.runtime.workdir import Arrays
from polyads_cli.spec.options import ModelOptions

WARM_START_POLYADS = 4_000_000
_WARM_STRIDE = 37  # A prime, so that it falls in with no pattern in the order of the frames.
_WARM_ITERATIONS = 10
_WARM_TOLERANCE = 0.01
_RIDGE = 1e-60
_USUAL_PASSES, _PASSES_FOR_VARIANCE = 2, 4.0  # For the time left.
# The variance may be taken this far from the estimate, in the index. It then differs by as small a share.
_FORESEEN_STEP, _UNSEEN_STEP = 1e-9, 5e-9


def gmm_unit(dataset: Dataset, model: ModelOptions) -> float | None:
    """The outcome's geometric mean. It keeps products in range, and weighs families of unlike size free of units."""
    return math.exp(np.log(dataset.counts).mean()) if model.model == "gmm" else None


class Objective:
    """The loss as a function of the free terms' coefficients."""

    def __init__(self, runner: Runner, identified: Identified, unit: float | None, model: ModelOptions) -> None:
        self._runner, self._identified, self._unit, self._model = runner, identified, unit, model
        self._ridge = _RIDGE * np.diag(identified.survey.gram)[identified.free]

    def point(self, beta: np.ndarray, stride: int = 1) -> Point:
        """The coefficients of the terms that are not free are 0."""
        padded = np.zeros(len(self._identified.selection.terms))
        padded[self._identified.free] = beta
        return Point(dataclasses.replace(self._identified.selection, stride=stride), tuple(padded.tolist()), self._unit)

    def solve(self, foresee: bool) -> Solution:
        """With `foresee` the last iteration may be left to the variance, whose pass has its sums: see `finish`."""
        start, model = np.zeros(len(self._ridge)), self._model
        if self._identified.survey.informative > WARM_START_POLYADS:
            evaluate = self._evaluator("Warm start", _WARM_STRIDE)
            rough = minimise(evaluate, start, self._ridge, _WARM_ITERATIONS, _WARM_TOLERANCE)
            start = rough.beta if rough.converged else start
        next_step = min(_FORESEEN_STEP, model.tol / 10) * foresee
        return minimise(self._evaluator("Newton pass", 1), start, self._ridge, model.max_iter, model.tol, next_step)

    def finish(self, solution: Solution, sums: Arrays) -> Solution | None:
        """Take a foreseen last step from the sums at the solution. None if it is not as tiny as foreseen."""
        if not solution.foreseen:
            return solution
        step, size = newton_step(self._of_free_terms(sums), self._ridge)
        if not size <= min(_UNSEEN_STEP, self._model.tol):
            return None
        return Solution(solution.beta + step, solution.hessian, True, solution.iterations + 1)

    def _evaluator(self, stage: str, stride: int) -> Evaluate:
        def evaluate(beta: np.ndarray, iteration: int) -> Arrays:
            name = f"{stage} {iteration}"
            ahead = max(0, _USUAL_PASSES - iteration) + _PASSES_FOR_VARIANCE if stride == 1 else None
            point = self.point(beta, stride)
            sums = self._runner.total(Stage(name, ahead), derivatives_of_chunk, point, DERIVATIVE_RULES)
            self._runner.progress.detail(f"{name}: loss {float(sums['loss']):.12g}")
            return self._of_free_terms(sums)

        return evaluate

    def _of_free_terms(self, sums: Arrays) -> Arrays:
        free = self._identified.free
        chosen = {"gradient": sums["gradient"][free], "support": sums["support"][free]}
        return sums | chosen | {"hessian": sums["hessian"][np.ix_(free, free)]}

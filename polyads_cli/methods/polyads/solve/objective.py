"""The loss over the polyads: the sums that Newton needs from each chunk, and the search for the minimum."""

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polyads_cli.data.dataset import Dataset
from polyads_cli.inference.newton import Evaluate, Solution, inverse, minimise, newton_step
from polyads_cli.methods.polyads.chunks import Chunks, Rules, Runner, Stage
from polyads_cli.methods.polyads.network.family import Family
from polyads_cli.methods.polyads.solve.basis import is_ill_conditioned, orthonormal_basis
from polyads_cli.methods.polyads.solve.batches import Batch, Batcher, Selection, add_products
from polyads_cli.methods.polyads.solve.identification import Identified
from polyads_cli.methods.polyads.solve.orbits import CURVATURE, LOSS, SLOPE, SlotPairs, gmm_moments, poisson_orbits
from polyads_cli.runtime.arrays import Floats
from polyads_cli.runtime.kernels import kernel, vector_kernel
from polyads_cli.runtime.workdir import Arrays
from polyads_cli.spec.options import ModelOptions

DERIVATIVE_RULES: Rules = {"max_information": np.maximum}
WARM_START_POLYADS = 4_000_000  # Past so many informative polyads, a rough fit to some frames comes first.
_WARM_STRIDE = 37  # A prime, so that it falls in with no pattern in the order of the frames.
_WARM_ITERATIONS = 10
_WARM_TOLERANCE = 0.01
_MOST_REBASINGS = 2  # Each gains up to thirteen digits of the condition number.
_RIDGE = 1e-60  # As a share of each term's sum of squares: it only keeps a step finite.
# For the time left, in Newton passes.
_USUAL_PASSES = 2
_PASSES_FOR_VARIANCE = 4.0
# The variance may be taken this far from the estimate, in the index. It then differs by as small a share.
_FORESEEN_STEP = 1e-9
_UNSEEN_STEP = 5e-9
_HESSIAN_SETTLED = 0.1  # A step is also tiny while an outlier's curvature fades, but the Hessian then moves by more.
# One Newton pass may do if its step is short, and the frames of the warm start correct it by little. They get that
# correction right to within a third, and so leave less than `_UNSEEN_STEP`.
_SHORT_STEP = 2e-3
_LARGEST_CORRECTION = 1e-8


@dataclass(frozen=True)
class Point:
    """Coefficients for the selected terms, and the loss to take there."""

    selection: Selection
    beta: tuple[float, ...]
    gmm_unit: float | None


class _NewtonSums(NamedTuple):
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
        self._floor = float(family.floor)
        self._unit = point.gmm_unit
        self._coefficients = np.array([*point.beta, 1.0])  # The last is the offset's.
        n_terms = len(point.beta)
        self._polyads = 0
        self._sums = _NewtonSums(np.zeros(3), np.zeros(n_terms), np.zeros(n_terms))
        self._hessian = np.zeros((n_terms, n_terms))
        self._heaviest = np.zeros(n_terms if for_variance else 0)

    def moments(self, batch: Batch) -> Floats:
        """Rows of each polyad's loss, slope and curvature."""
        index = np.empty(batch.size)
        _fill_index(batch.x, self._coefficients, index)
        pairs = SlotPairs(batch.slots.counts, batch.falling, batch.rising)
        if self._unit:
            return gmm_moments(pairs, self._unit, index)
        return poisson_orbits(pairs, self._floor, index, self._with_loss)

    def add(self, batch: Batch) -> Floats:
        """Add a batch, and return its `moments`."""
        moments = self.moments(batch)
        weights = np.empty(batch.size)
        _fill_weights(batch, weights)
        _add_moments(batch.x, weights, moments, self._sums)
        weights *= moments[CURVATURE]
        add_products(batch.x, weights, self._hessian)
        _note_heaviest(batch.x, weights, self._heaviest)
        self._polyads += batch.size
        return moments

    def sums(self) -> Arrays:
        """`max_information` is the most that one polyad adds to each term's entry of the Hessian."""
        loss, squared_slope, curvature = map(np.asarray, self._sums.scalars)
        sums = {
            "squared_slope": squared_slope,
            "curvature": curvature,
            "polyads": np.asarray(float(self._polyads)),
            "gradient": self._sums.gradient,
            "support": self._sums.support,
            "max_information": self._heaviest,
            "hessian": self._hessian,
        }
        if self._with_loss:
            sums["loss"] = loss
        return sums


def derivatives_of_chunk(chunks: Chunks, item: tuple[int, Point]) -> Arrays:
    number, point = item
    family, block = chunks.open(number)
    derivatives = Derivatives(family, point)
    for batch in Batcher(family, point.selection).all_batches(block):
        derivatives.add(batch)
    return derivatives.sums()


def gmm_unit(dataset: Dataset, model: ModelOptions) -> float | None:
    """The outcome's geometric mean. It keeps products in range, and weighs families of unlike size free of units."""
    return math.exp(np.log(dataset.counts).mean()) if model.model == "gmm" else None


class Objective:
    """The loss as a function of the free terms' coefficients or, if those are nearly collinear, of a better basis's.

    Solutions and sums are in that basis. `in_terms` and `bread` lead back to the terms.
    """

    def __init__(self, runner: Runner, identified: Identified, unit: float | None, model: ModelOptions) -> None:
        self._runner = runner
        self._identified = identified
        self._unit = unit
        self._model = model
        gram = identified.survey.gram[np.ix_(identified.free, identified.free)]
        self._ridge = _RIDGE * np.diag(gram)
        self._basis: np.ndarray | None = None
        if is_ill_conditioned(gram):
            self._rebase(gram, np.zeros(len(gram)))

    @property
    def is_rebased(self) -> bool:
        return self._basis is not None

    def point(self, beta: np.ndarray, stride: int = 1) -> Point:
        """The coefficients of the terms that are not free are 0."""
        selection = dataclasses.replace(self._identified.selection, stride=stride)
        if self._basis is not None:
            selection = selection.in_basis(self._padded(self._basis))
        padded = np.zeros(len(selection.terms))
        padded[self._identified.free] = beta
        return Point(selection, tuple(padded.tolist()), self._unit)

    def in_terms(self, solution: Solution) -> Solution:
        """The same solution, with the coefficients of the free terms themselves."""
        if self._basis is None:
            return solution
        return dataclasses.replace(solution, beta=solution.beta @ self._basis)

    def bread(self, hessian: np.ndarray) -> np.ndarray:
        """The matrix that turns a gradient into its effect on each selected term. `hessian` is over the free ones."""
        bread = inverse(hessian)
        return self._padded(bread if self._basis is None else self._basis.T @ bread)

    def solve(self, foresee: bool) -> Solution:
        """With `foresee` the last iteration may be left to the variance, whose pass has its sums: see `finish`."""
        model = self._model
        next_step = min(_FORESEEN_STEP, model.tol / 10) if foresee else 0.0
        evaluate = self._evaluator("Newton pass", 1)
        start = self._warm_start()
        solution = None
        if start is None:
            start = np.zeros(len(self._ridge))
        elif foresee and model.tol >= _UNSEEN_STEP and model.max_iter > 1:
            solution = self._in_one_pass(start, evaluate(start, 1))
        if solution is None:
            solution = minimise(evaluate, start, self._ridge, model.max_iter, model.tol, next_step)
        # Skewed counts can make terms collinear on the polyads that weigh most, though they are not on all.
        for _ in range(_MOST_REBASINGS):
            left = model.max_iter - solution.iterations
            if not left or not is_ill_conditioned(solution.hessian):
                break
            start = self._rebase(solution.hessian, solution.beta)
            refined = minimise(evaluate, start, self._ridge, left, model.tol, next_step)
            solution = dataclasses.replace(refined, iterations=solution.iterations + refined.iterations)
        return solution

    def finish(self, solution: Solution, sums: Arrays) -> Solution | None:
        """Take a foreseen last step from the sums at the solution. None if it is not as tiny as foreseen."""
        if not solution.foreseen:
            return solution
        sums = self._of_free_terms(sums)
        step, size = newton_step(sums, self._ridge)
        change = np.abs(np.diag(sums["hessian"]) / np.diag(solution.hessian) - 1).max()
        if not (size <= min(_UNSEEN_STEP, self._model.tol) and change <= _HESSIAN_SETTLED):
            return None
        return Solution(solution.beta + step, solution.hessian, True, solution.iterations + 1)

    def _warm_start(self) -> np.ndarray | None:
        if self._identified.survey.informative <= WARM_START_POLYADS:
            return None
        evaluate = self._evaluator("Warm start", _WARM_STRIDE)
        rough = minimise(evaluate, np.zeros(len(self._ridge)), self._ridge, _WARM_ITERATIONS, _WARM_TOLERANCE)
        return rough.beta if rough.converged else None

    def _in_one_pass(self, start: np.ndarray, sums: Arrays) -> Solution | None:
        """Newton's step misses by how far the gradient bends along it, which a few frames can tell nearly enough."""
        if not all(np.isfinite(array).all() for array in sums.values()):
            return None
        step, size = newton_step(sums, self._ridge)
        if not size <= _SHORT_STEP:
            return None
        evaluate = self._evaluator("Refining", _WARM_STRIDE)
        before = evaluate(start, 1)
        after = evaluate(start + step, 2)
        bend = after["gradient"] - before["gradient"] - before["hessian"] @ step
        correction, size = newton_step(before | {"gradient": bend}, self._ridge)
        if not size <= _LARGEST_CORRECTION:
            return None
        return Solution(start + step + correction, sums["hessian"], converged=True, iterations=1, foreseen=True)

    def _rebase(self, gram: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """Move to a basis in which `gram` is about the identity, and return the same coefficients in it."""
        change = orthonormal_basis(gram)
        self._basis = change if self._basis is None else change @ self._basis
        self._ridge = np.full(len(gram), _RIDGE)
        return np.linalg.solve(change.T, beta)

    def _padded(self, matrix: np.ndarray) -> np.ndarray:
        """With rows and columns of 0 for the selected terms that are not free."""
        padded = np.zeros_like(self._identified.survey.gram)
        padded[np.ix_(self._identified.free, self._identified.free)] = matrix
        return padded

    def _evaluator(self, stage: str, stride: int) -> Evaluate:
        known: dict[Point, Arrays] = {}

        def evaluate(beta: np.ndarray, iteration: int) -> Arrays:
            point = self.point(beta, stride)
            if point in known:  # Newton starts with the pass that `_in_one_pass` may have had.
                return known[point]
            name = f"{stage} {iteration}"
            ahead = max(0, _USUAL_PASSES - iteration) + _PASSES_FOR_VARIANCE if stride == 1 else None
            sums = self._runner.total(Stage(name, ahead), derivatives_of_chunk, point, DERIVATIVE_RULES)
            self._runner.progress.detail(f"{name}: loss {float(sums['loss']):.12g}")
            known.clear()
            known[point] = self._of_free_terms(sums)
            return known[point]

        return evaluate

    def _of_free_terms(self, sums: Arrays) -> Arrays:
        free = self._identified.free
        chosen = {"gradient": sums["gradient"][free], "support": sums["support"][free]}
        return sums | chosen | {"hessian": sums["hessian"][np.ix_(free, free)]}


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
def _add_moments(x: Floats, weights: Floats, moments: Floats, sums: _NewtonSums) -> None:
    loss = 0.0
    squared_slope = 0.0
    curvature = 0.0
    for i in range(len(weights)):
        loss += weights[i] * moments[LOSS, i]
        squared_slope += weights[i] * moments[SLOPE, i] * moments[SLOPE, i]
        curvature += weights[i] * moments[CURVATURE, i]
    sums.scalars[0] += loss
    sums.scalars[1] += squared_slope
    sums.scalars[2] += curvature
    for k in range(len(sums.gradient)):
        slope = 0.0
        mass = 0.0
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
        if above:
            for i in range(len(weights)):
                bar = max(bar, weights[i] * x[k, i] * x[k, i])
            heaviest[k] = bar

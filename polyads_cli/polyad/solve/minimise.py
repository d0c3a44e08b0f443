"""Minimising the loss over the chunks."""

import dataclasses
import math

import numpy as np

from polyads_cli.data.dataset import Dataset
from polyads_cli.estimate.newton import Evaluate, Solution, minimise
from polyads_cli.polyad.solve.identification import Identified
from polyads_cli.polyad.solve.passes import Point, Runner, derivatives_of_chunk
from polyads_cli.runtime.records import Arrays
from polyads_cli.spec.options import Model

WARM_START_POLYADS = 4_000_000
_WARM_STRIDE = 37  # A prime, so that it falls in with no pattern in the order of the frames.
_WARM_ITERATIONS = 10
_WARM_TOLERANCE = 0.01
_RIDGE = 1e-60


def gmm_unit(dataset: Dataset, model: Model) -> float | None:
    """The outcome's geometric mean. It keeps products in range, and weighs families of unlike size free of units."""
    return math.exp(np.log(dataset.counts).mean()) if model.model == "gmm" else None


def point_at(identified: Identified, beta: np.ndarray, unit: float | None) -> Point:
    """The point whose free terms have these coefficients; the others' are 0."""
    padded = np.zeros(len(identified.selection.terms))
    padded[identified.free] = beta
    return Point(identified.selection, tuple(padded.tolist()), unit)


def solve(runner: Runner, identified: Identified, unit: float | None, model: Model) -> Solution:
    free = identified.free

    def evaluator(stage: str, stride: int) -> Evaluate:
        selection = dataclasses.replace(identified.selection, stride=stride)

        def evaluate(beta: np.ndarray, iteration: int) -> Arrays:
            point = dataclasses.replace(point_at(identified, beta, unit), selection=selection)
            sums = runner.total(f"{stage} {iteration}", derivatives_of_chunk, point)
            runner.progress.detail(f"{stage} {iteration}: loss {float(sums['loss']):.12g}")
            chosen = {"gradient": sums["gradient"][free], "support": sums["support"][free]}
            return sums | chosen | {"hessian": sums["hessian"][np.ix_(free, free)]}

        return evaluate

    start, ridge = np.zeros(len(free)), _RIDGE * np.diag(identified.survey.gram)[free]
    if identified.survey.informative > WARM_START_POLYADS:
        rough = minimise(evaluator("Warm start", _WARM_STRIDE), start, ridge, _WARM_ITERATIONS, _WARM_TOLERANCE)
        start = rough.beta if rough.converged else start
    return minimise(evaluator("Newton pass", 1), start, ridge, model.max_iter, model.tol)

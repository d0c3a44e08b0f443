"""Newton's method on a convex loss, where each evaluation is a pass over the data."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polyads_cli.errors import Notice, counted
from polyads_cli.runtime.records import Arrays

_MOST_BACKTRACKS = 60
_MOST_DOUBLINGS = 10
_STILL_STEEP = 0.3
_SETTLED = 0.1

Evaluate = Callable[[np.ndarray, int], Arrays]
"""From coefficients and the iteration's number to the loss, gradient, hessian and support there."""


@dataclass(frozen=True, eq=False)
class Solution:
    beta: np.ndarray
    hessian: np.ndarray
    """At the last point evaluated, which is one small step short of `beta` if it converged."""
    converged: bool
    iterations: int


def not_converged(iterations: int, max_iter: int) -> Notice:
    advice = "Raise --max-iter" if iterations == max_iter else "No step lowers the loss"
    return Notice(
        "not_converged",
        f"Newton stopped after {counted(iterations, 'iteration')} without converging. {advice}; "
        "look for extreme values in the terms and the offset, and for terms that are nearly collinear.",
    )


def inverse(matrix: np.ndarray) -> np.ndarray:
    """Invert a positive semi-definite matrix, whatever the units of its terms."""
    scale = np.sqrt(np.maximum(np.diag(matrix), np.finfo(float).tiny))
    values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
    root = vectors / np.sqrt(np.maximum(values, 1e-15)) / scale[:, None]
    with np.errstate(over="ignore", invalid="ignore"):
        return root @ root.T


def minimise(evaluate: Evaluate, start: np.ndarray, ridge: np.ndarray, max_iter: int, tol: float) -> Solution:
    """`ridge` is a negligible curvature for each term. It keeps steps finite where the loss is a straight line."""
    beta, here, settled = start, evaluate(start, 1), False
    if not _is_finite(here):
        return Solution(beta, here["hessian"], False, 0)
    for iteration in range(1, max_iter + 1):
        step = -inverse(here["hessian"] + np.diag(ridge)) @ here["gradient"]
        slope = float(here["gradient"] @ step)
        # The Newton decrement per unit of curvature: the mean square change in the index of the rarest term.
        # Alone it can mislead, since it is also small while an outlier's curvature fades, so that must have settled.
        if settled and -slope <= tol * tol * here["support"].min():
            return Solution(beta + step, here["hessian"], True, iteration)
        found = _search(lambda length: evaluate(beta + length * step, iteration + 1), here, step, slope)  # noqa: B023
        if found is None:
            return Solution(beta, here["hessian"], False, iteration)
        length, there = found
        settled = _is_close(here["hessian"], there["hessian"])
        beta, here = beta + length * step, there
    return Solution(beta, here["hessian"], False, max_iter)


def _search(at: Callable[[float], Arrays], here: Arrays, step: np.ndarray, slope: float) -> tuple[float, Arrays] | None:
    """A length of step that lowers the loss, and the sums there."""
    length, loss = 1.0, float(here["loss"])
    for _ in range(_MOST_BACKTRACKS):
        there = at(length)
        if not _is_finite(there):
            length /= 100
            continue
        rise, slope_there = float(there["loss"]) - loss, float(there["gradient"] @ step)
        # The loss is convex, so a slope that is still downhill proves a fall that rounding may hide.
        if slope_there <= 0 or rise <= 1e-4 * length * slope + 1e-11 * abs(loss):
            break
        tangents_meet = (rise - length * slope_there) / (slope - slope_there)
        length = min(max(tangents_meet, length / 1000), length / 2)
    else:
        return None
    if slope_there < _STILL_STEEP * slope and -slope > 1e-20 * float(here["curvature"]):
        for _ in range(_MOST_DOUBLINGS):
            further = at(2 * length)
            if not _is_finite(further) or further["gradient"] @ step >= 0:
                break
            length, there = 2 * length, further
    return length, there


def _is_finite(sums: Arrays) -> bool:
    return math.isfinite(sums["loss"]) and bool(np.isfinite(sums["hessian"]).all())


def _is_close(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether the curvature changed little in every direction."""
    if not (np.diag(before) > 0).all():
        return False
    scale = np.sqrt(np.diag(before))
    ratio = inverse(before / scale / scale[:, None]) @ (after / scale / scale[:, None])
    return bool(np.isfinite(ratio).all() and np.abs(np.linalg.eigvals(ratio) - 1).max() < _SETTLED)

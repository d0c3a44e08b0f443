"""Newton's method on a convex loss, where each evaluation is a pass over the data."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polyads_cli.errors import Notice, counted
from polyads_cli.runtime.workdir import Arrays

_MOST_BACKTRACKS = 60
_MOST_DOUBLINGS = 10
_SUFFICIENT_FALL = 1e-4  # Armijo's rule: the share of the fall that the slope promises.
_LOSS_ROUNDING = 1e-11  # A rise of this share of the loss may be rounding.
_SHRINK_ON_OVERFLOW, _LEAST_SHRINK, _MOST_SHRINK = 100, 2, 1000
_STILL_STEEP = 0.3  # With this share of the slope left, a longer step is tried.
_FLAT = 1e-20  # A slope under this share of the curvature is rounding.
_SETTLED = 0.1  # The Hessian has settled once it changes by less in every direction.
_SMALLEST_EIGENVALUE = 1e-15

Evaluate = Callable[[np.ndarray, int], Arrays]
"""From coefficients and the iteration's number to the loss, gradient, hessian and support there."""


@dataclass(frozen=True, eq=False)
class Solution:
    beta: np.ndarray
    hessian: np.ndarray
    """At the last point evaluated, which is one small step short of `beta` if it converged."""
    converged: bool
    iterations: int
    foreseen: bool = False
    """Whether it stopped one evaluation early, as the next step was sure to be tiny."""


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
    root = vectors / np.sqrt(np.maximum(values, _SMALLEST_EIGENVALUE)) / scale[:, None]
    with np.errstate(over="ignore", invalid="ignore"):
        return root @ root.T


def newton_step(sums: Arrays, ridge: np.ndarray) -> tuple[np.ndarray, float]:
    """The step, and its size: the root mean square change in the index of the rarest term."""
    step = -inverse(sums["hessian"] + np.diag(ridge)) @ sums["gradient"]
    decrement, support = -float(sums["gradient"] @ step), float(sums["support"].min())
    return step, 0.0 if decrement <= 0 else math.sqrt(decrement / support) if support > 0 else math.inf


def minimise(
    evaluate: Evaluate, start: np.ndarray, ridge: np.ndarray, max_iter: int, tol: float, foresee: float = 0.0
) -> Solution:
    """`ridge` is a negligible curvature for each term. It keeps steps finite where the loss is a straight line.

    A caller that will evaluate the solution anyway can give `foresee`, to stop once the next step will be smaller.
    """
    beta, here, settled, last_size = start, evaluate(start, 1), False, 0.0
    if not _is_finite(here):
        return Solution(beta, here["hessian"], False, 0)
    for iteration in range(1, max_iter + 1):
        step, size = newton_step(here, ridge)
        # The size alone can mislead, since it is also small while an outlier's curvature fades.
        if settled and size <= tol:
            return Solution(beta + step, here["hessian"], True, iteration)
        # Near the minimum each step is a constant times the square of the one before.
        if settled and iteration < max_iter and size * size * size < foresee * last_size * last_size:
            return Solution(beta + step, here["hessian"], True, iteration, foreseen=True)
        slope = float(here["gradient"] @ step)
        found = _search(lambda length: evaluate(beta + length * step, iteration + 1), here, step, slope)  # noqa: B023
        if found is None:
            return Solution(beta, here["hessian"], False, iteration)
        length, there = found
        settled, last_size = _is_close(here["hessian"], there["hessian"]), size if length == 1 else 0.0
        beta, here = beta + length * step, there
    return Solution(beta, here["hessian"], False, max_iter)


def _search(at: Callable[[float], Arrays], here: Arrays, step: np.ndarray, slope: float) -> tuple[float, Arrays] | None:
    """A length of step that lowers the loss, and the sums there."""
    length, loss = 1.0, float(here["loss"])
    for _ in range(_MOST_BACKTRACKS):
        there = at(length)
        if not _is_finite(there):
            length /= _SHRINK_ON_OVERFLOW
            continue
        rise, slope_there = float(there["loss"]) - loss, float(there["gradient"] @ step)
        # The loss is convex, so a slope that is still downhill proves a fall that rounding may hide.
        if slope_there <= 0 or rise <= _SUFFICIENT_FALL * length * slope + _LOSS_ROUNDING * abs(loss):
            break
        tangents_meet = (rise - length * slope_there) / (slope - slope_there)
        length = min(max(tangents_meet, length / _MOST_SHRINK), length / _LEAST_SHRINK)
    else:
        return None
    if slope_there < _STILL_STEEP * slope and -slope > _FLAT * float(here["curvature"]):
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

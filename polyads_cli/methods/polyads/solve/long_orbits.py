"""The orbit sum of one polyad, for any counts and any index.

The loss is log sum_r exp(r c) prod(y! / (y + r s)!); its slope and curvature are the mean and variance of r under those
terms. They are log-concave, so the sum is taken around their mode, and cannot overflow. Where the counts there are
small it walks outward. Where they are large the terms form a smooth bell, and a few points on it give the sum.
"""

import math
from typing import NamedTuple

import numpy as np

from polyads_cli.methods.polyads.solve.elementary import exp
from polyads_cli.runtime.arrays import Floats
from polyads_cli.runtime.kernels import helper, inlined, kernel, vector_kernel

NEGLIGIBLE = 2.0**-56
BELL_COUNT = 500.0
"""From this count at every corner, a series of `_DEGREE` gives the bell to 1e-13."""
_DEGREE = 12
# The trapezoid rule errs by exp(-2 pi^2 (spread / stride)^2), or 2e-16. The points reach past eight spreads.
_POINTS = 24
_POINTS_PER_SPREAD = 1.35
_REACH = 10
_NEAR_MODE = 3.0  # In spreads. A Newton step from there ends within a quarter of one.
_NEWTON_STEPS = 6
_NEAR_OBSERVED = 0.1  # A move, as a share of the smallest count, over which the series still holds.
_STIRLING_COUNT = 100  # From here, three terms of Stirling's series are exact to rounding.
_LARGEST_EXPONENT = 600.0  # exp overflows at 709.

Moments = tuple[float, float, float]
"""The loss, slope and curvature."""


class Orbit(NamedTuple):
    """One polyad's counts, and room for the series of its bell."""

    plus: Floats
    minus: Floats
    floor: float
    powers: Floats
    series: Floats

    @classmethod
    def empty(cls, corners: int, floor: float) -> "Orbit":
        return cls(np.empty(corners), np.empty(corners), floor, np.empty(_DEGREE + 4), np.empty(_DEGREE + 1))


@helper
def orbit_from_mode(orbit: Orbit, index: float) -> Moments:
    centre = _centre_of_bell(orbit, index)
    if math.isnan(centre):
        centre = _mode(orbit, index)
        if math.isnan(_spread_of_bell(orbit, centre)):
            return _walk(orbit, index, centre)
    return _sum_bell(orbit, index, centre)


@helper
def _ratio(orbit: Orbit, r: float) -> float:
    """Term r + 1 over term r, at an index of 0."""
    ratio = 1.0
    for corner in range(len(orbit.plus)):
        ratio *= (orbit.minus[corner] - r) / (orbit.plus[corner] + r + 1)
    return ratio


@helper
def _moves(orbit: Orbit) -> tuple[float, float]:
    """The lowest and the highest r."""
    lowest, highest = -math.inf, math.inf
    for corner in range(len(orbit.plus)):
        lowest = max(lowest, orbit.floor - orbit.plus[corner])
        highest = min(highest, orbit.minus[corner] - orbit.floor)
    return lowest, highest


@helper
def _growth(index: float) -> float:
    return math.exp(min(max(index, -_LARGEST_EXPONENT), _LARGEST_EXPONENT))


@helper
def _mode(orbit: Orbit, index: float) -> float:
    growth = _growth(index)
    mode, above = _moves(orbit)
    while mode < above:
        middle = mode + (above - mode) // 2
        if growth * _ratio(orbit, middle) > 1:
            mode = middle + 1
        else:
            above = middle
    return mode


@helper
def _log_factorial_ratio(count: float, change: float) -> float:
    """log((count + change)! / count!). Subtracting two log-gammas would lose the digits of large counts."""
    x = count + 1
    moved = count + 1 + change
    if min(x, moved) < _STIRLING_COUNT:
        return math.lgamma(moved) - math.lgamma(x)
    stirling = (1 / moved - 1 / x) / 12 - (moved**-3 - x**-3) / 360 + (moved**-5 - x**-5) / 1260
    return (moved - 0.5) * math.log1p(change / x) + change * (math.log(x) - 1) + stirling


@kernel
def _log_term(orbit: Orbit, index: float, r: float) -> float:
    log = r * index
    if r == 0:
        return log
    for corner in range(len(orbit.plus)):
        log -= _log_factorial_ratio(orbit.plus[corner], r) + _log_factorial_ratio(orbit.minus[corner], -r)
    return log


@helper
def _walk(orbit: Orbit, index: float, mode: float) -> Moments:
    growth = _growth(index)
    lowest, highest = _moves(orbit)
    total = 1.0
    first = 0.0
    second = 0.0
    for way in (1.0, -1.0):
        r = 0.0
        term = 1.0
        while lowest <= mode + r + way <= highest and (term > NEGLIGIBLE * total or r == 0):
            ratio = growth * _ratio(orbit, mode + min(r, r + way))
            r += way
            term = term * ratio if way > 0 else term / ratio
            total += term
            first += r * term
            second += r * r * term
    mean = first / total
    return _log_term(orbit, index, mode) + math.log(total), mode + mean, second / total - mean * mean


@helper
def _spread_of_bell(orbit: Orbit, r: float) -> float:
    """The standard deviation of a bell around r, or NaN if the counts there are small or near the floor."""
    precision = 0.0
    least = math.inf
    for corner in range(len(orbit.plus)):
        plus, minus = orbit.plus[corner] + r, orbit.minus[corner] - r
        precision += (plus + minus) / (plus * minus)
        least = min(least, plus, minus)
    spread = 1 / math.sqrt(precision) if least >= BELL_COUNT else math.nan
    return spread if least - _REACH * spread > orbit.floor else math.nan


@helper
def _centre_of_bell(orbit: Orbit, index: float) -> float:
    """A point near the mode, by Newton's method from the observed counts, or NaN if that leaves the bell."""
    r = 0.0
    for _ in range(_NEWTON_STEPS):
        spread = _spread_of_bell(orbit, r)
        if math.isnan(spread):
            break
        distance = (index + math.log(_ratio(orbit, r - 0.5))) * spread
        r += distance * spread
        if abs(distance) < _NEAR_MODE:
            return math.nan if math.isnan(_spread_of_bell(orbit, r)) else r
    return math.nan


@helper
def _expand(orbit: Orbit, index: float, centre: float) -> None:
    """Overwrite `orbit.series` with the Taylor series of the log of the terms around `centre`.

    With x = y + 1/2, Stirling's series is log y! = x log x - x - 1/(24 x) + 7/(2880 x^3) + a constant.
    """
    powers = orbit.powers
    series = orbit.series
    for k in range(_DEGREE + 4):
        powers[k] = 0.0
    for corner in range(len(orbit.plus)):
        of_minus = 1 / (orbit.minus[corner] - centre + 0.5)
        of_plus = -1 / (orbit.plus[corner] + centre + 0.5)
        minus = 1.0
        plus = 1.0
        for k in range(1, _DEGREE + 4):
            minus = minus * of_minus
            plus = plus * of_plus
            powers[k] += minus - plus
    series[1] = index + math.log(_ratio(orbit, centre - 0.5)) + powers[2] / 24 - powers[4] * (7 / 960)
    for n in range(2, _DEGREE + 1):
        corrections = powers[n + 1] * (1 / 24) - powers[n + 3] * (7 / 5760 * (n + 1) * (n + 2))
        series[n] = corrections - powers[n - 1] * (1 / (n * (n - 1)))


@inlined
def _log_of_bell(series: Floats, r: float) -> float:
    log = 0.0
    for step in range(_DEGREE):
        log = (log + series[_DEGREE - step]) * r
    return log


@vector_kernel
def _sum_bell(orbit: Orbit, index: float, centre: float) -> Moments:
    _expand(orbit, index, centre)
    stride = 1 / (_POINTS_PER_SPREAD * math.sqrt(orbit.powers[1]))
    total = 0.0
    first = 0.0
    second = 0.0
    for point in range(_POINTS):
        r = (np.int32(point) - (_POINTS - 1) / 2) * stride
        term = exp(_log_of_bell(orbit.series, r))
        total += term
        first += r * term
        second += r * r * term
    lowest, highest = _moves(orbit)
    is_near = abs(centre) < _NEAR_OBSERVED * min(-lowest, highest)
    at_centre = -_log_of_bell(orbit.series, -centre) if is_near else _log_term(orbit, index, centre)
    mean = first / total
    return at_centre + math.log(total * stride), centre + mean, second / total - mean * mean

"""The orbit sum of one polyad, for any counts and any index.

The loss is log sum_r exp(r c) prod(y! / (y + r s)!); its slope and curvature are the mean and variance of r under those
terms. They are log-concave, so the sum starts at its mode and walks outward. It cannot overflow.
"""

import math
from typing import Any

from polyads_cli.runtime.kernels import kernel

NEGLIGIBLE = 2.0**-56
WIDE = 100.0
"""The spread of r from which a strided sum is quicker than the whole one."""
_REACH = 10  # Spreads from the mode. The terms beyond are under 1e-20 of it.


@kernel
def _ratio(plus: Any, minus: Any, r: float) -> float:
    """Term r + 1 over term r, at an index of 0."""
    ratio = 1.0
    for corner in range(len(plus)):
        ratio *= (minus[corner] - r) / (plus[corner] + r + 1)
    return ratio


@kernel
def _log_factorial_ratio(count: float, change: float) -> float:
    """log((count + change)! / count!). Subtracting two log-gammas would lose the digits of large counts."""
    x, moved = count + 1, count + 1 + change
    if min(x, moved) < 100:
        return math.lgamma(moved) - math.lgamma(x)
    stirling = (1 / moved - 1 / x) / 12 - (moved**-3 - x**-3) / 360 + (moved**-5 - x**-5) / 1260
    return (moved - 0.5) * math.log1p(change / x) + change * (math.log(x) - 1) + stirling


@kernel
def _log_term(plus: Any, minus: Any, index: float, origin: float, r: float) -> float:
    """log of term origin + r over term origin."""
    log = r * index
    for corner in range(len(plus)):
        log -= _log_factorial_ratio(plus[corner] + origin, r) + _log_factorial_ratio(minus[corner] - origin, -r)
    return log


@kernel
def orbit_from_mode(plus: Any, minus: Any, floor: float, index: float) -> tuple[float, float, float]:
    """The loss, slope and curvature of a polyad with these counts at its + and - corners."""
    lowest, highest = -math.inf, math.inf
    for corner in range(len(plus)):
        lowest, highest = max(lowest, floor - plus[corner]), min(highest, minus[corner] - floor)
    growth = math.exp(min(max(index, -600.0), 600.0))
    mode, above = lowest, highest
    while mode < above:
        middle = mode + (above - mode) // 2
        mode, above = (middle + 1, above) if growth * _ratio(plus, minus, middle) > 1 else (mode, middle)

    precision = 0.0
    for corner in range(len(plus)):
        precision += 1 / (plus[corner] + mode + 1) + 1 / (minus[corner] - mode + 1)
    spread = precision**-0.5
    total, first, second = 1.0, 0.0, 0.0
    if spread > WIDE and lowest < mode - _REACH * spread and mode + _REACH * spread < highest:
        # The terms form a smooth bell, so every stride-th one gives the sum to within exp(-8 pi^2).
        stride = spread // 2
        for step in range(-2 * _REACH, 2 * _REACH + 1):
            r = step * stride
            term = math.exp(_log_term(plus, minus, index, mode, r)) if step else 0.0
            total, first, second = total + term, first + r * term, second + r * r * term
    else:
        stride = 1.0
        for way in (1.0, -1.0):
            r, term = 0.0, 1.0
            while lowest <= mode + r + way <= highest and (term > NEGLIGIBLE * total or r == 0):
                ratio = growth * _ratio(plus, minus, mode + min(r, r + way))
                r, term = r + way, term * ratio if way > 0 else term / ratio
                total, first, second = total + term, first + r * term, second + r * r * term
    mean = first / total
    at_mode = _log_term(plus, minus, index, 0.0, mode) if mode else 0.0
    return at_mode + math.log(total * stride), mode + mean, second / total - mean * mean

"""The loss, slope and curvature of each polyad in a batch.

Most orbits are short, and are summed from the observed counts outward, many at a time in vector registers. A lane
walks one way along one orbit. The few polyads that would overflow or take too long go to `orbit_from_mode`.
"""

import math
from typing import Any

import numpy as np

from polyads_cli.polyad.network.slots import PADDED_CORNERS
from polyads_cli.polyad.solve.long_orbits import NEGLIGIBLE, WIDE, orbit_from_mode
from polyads_cli.runtime.kernels import inlined, kernel, vector_kernel

_TILE = 128
_LANES = 2 * _TILE + 8
_STEPS = 4
# One flat array with constant offsets: the compiler can then prove that the fields do not overlap.
_SHRINKING, _GROWING, _GROWTH, _LIMIT, _TERM, _TOTAL, _FIRST, _SECOND, _END = (
    field * _LANES for field in (0, 4, 8, 9, 10, 11, 12, 13, 14)
)
_LARGEST_INDEX = 40.0
_LARGEST_TOTAL = 1e100
_LARGEST_COUNT = 8 * WIDE**2
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(13, -1, -1))
_LOG_SERIES = tuple(2 / power for power in range(21, 0, -2))


def poisson_orbits(
    counts: np.ndarray, falling: np.ndarray, rising: np.ndarray, signs: np.ndarray, floor: float, index: np.ndarray
) -> np.ndarray:
    """Rows of loss, slope and curvature. With counts of 0 and 1 this is the logit loss too."""
    out = np.empty((3, len(index)))
    if len(signs) <= PADDED_CORNERS:
        growth = np.empty(len(index))
        _exp(index, growth)
        _short_orbits(counts, falling, rising, floor, growth, np.zeros(_END), np.empty(_LANES, np.uint64), out)
        _moments(out[0], out[1], out[2])
    else:
        out[0] = np.nan
    _remaining_orbits(counts, falling, rising, signs, floor, index, np.empty(len(signs)), np.empty(len(signs)), out)
    return out


@kernel
def _exp(index: Any, growth: Any) -> None:
    """exp, or NaN where the index is too large for the short walk. Unlike the C library's, this one vectorises."""
    for i in range(len(index)):
        x = index[i] if abs(index[i]) < _LARGEST_INDEX else 0.0
        twos = np.floor(x * (1 / math.log(2)) + 0.5)
        rest = x - twos * _LN2_HIGH - twos * _LN2_LOW
        series = 0.0
        for coefficient in _EXP_SERIES:
            series = series * rest + coefficient
        power = np.int64((np.int64(np.int32(twos)) + 1023) << 52).view(np.float64)
        growth[i] = series * power if abs(index[i]) < _LARGEST_INDEX else np.nan


@kernel
def _moments(total: Any, first: Any, second: Any) -> None:
    """Turn sums of terms, of r and of r^2 into loss, slope and curvature. The loss is NaN where the walk failed."""
    for i in range(len(total)):
        share = 1 / total[i]
        first[i] *= share
        second[i] = max(second[i] * share - first[i] * first[i], 0.0)
        bits = np.float64(total[i]).view(np.int64)
        twos = (bits - 0x3FE6A09E667F3BCD) >> 52  # Leaves a mantissa between sqrt(1/2) and sqrt(2).
        mantissa = np.int64(bits - (twos << 52)).view(np.float64)
        ratio = (mantissa - 1) / (mantissa + 1)
        series = 0.0
        for coefficient in _LOG_SERIES:
            series = series * (ratio * ratio) + coefficient
        total[i] = np.int32(twos) * math.log(2) + series * ratio if total[i] < _LARGEST_TOTAL else np.nan


@inlined
def _start(lanes: Any, lane: Any, counts: Any, up: Any, down: Any, floor: float, growth: float) -> Any:
    """Set a lane to raise the + corners of slot `up` and lower those of `down`. Returns the steps that it may take."""
    a, b, c, d = counts[down, 0], counts[up, 1], counts[up, 2], counts[down, 3]
    lanes[_SHRINKING + lane], lanes[_SHRINKING + _LANES + lane] = a, b
    lanes[_SHRINKING + 2 * _LANES + lane], lanes[_SHRINKING + 3 * _LANES + lane] = c, d
    lanes[_GROWING + lane], lanes[_GROWING + _LANES + lane] = counts[up, 0], counts[down, 1]
    lanes[_GROWING + 2 * _LANES + lane], lanes[_GROWING + 3 * _LANES + lane] = counts[down, 2], counts[up, 3]
    limit = min(min(a, b), min(c, d)) - floor
    lanes[_GROWTH + lane], lanes[_LIMIT + lane] = growth if limit < _LARGEST_COUNT else np.nan, limit
    lanes[_TERM + lane], lanes[_TOTAL + lane], lanes[_FIRST + lane], lanes[_SECOND + lane] = 1.0, 0.0, 0.0, 0.0
    return limit


@vector_kernel
def _advance(lanes: Any, n_lanes: Any, taken: float) -> int:
    """Take a few steps in every lane. Returns how many are still walking; the others' terms are set to 0."""
    walking = 0
    for i in range(min(n_lanes, _LANES)):
        term, total = lanes[_TERM + i], lanes[_TOTAL + i]
        first, second = lanes[_FIRST + i], lanes[_SECOND + i]
        for step in range(_STEPS):
            r, after = taken + step, taken + (step + 1)
            above, below = lanes[_GROWTH + i], 1.0
            for corner in range(PADDED_CORNERS):
                above *= lanes[_SHRINKING + corner * _LANES + i] - r
                below *= lanes[_GROWING + corner * _LANES + i] + after
            term *= above / below if r < lanes[_LIMIT + i] else 0.0
            total, first, second = total + term, first + after * term, second + (after * after) * term
        goes_on = (term > NEGLIGIBLE * (1 + total)) & (taken + _STEPS < lanes[_LIMIT + i]) & (total < _LARGEST_TOTAL)
        lanes[_TERM + i], lanes[_TOTAL + i] = term if goes_on else 0.0, total
        lanes[_FIRST + i], lanes[_SECOND + i] = first, second
        walking += goes_on
    return walking


@kernel
def _short_orbits(
    counts: Any, falling: Any, rising: Any, floor: float, growth: Any, lanes: Any, walk: Any, out: Any
) -> None:
    """Sums of terms, of r and of r^2. `walk` holds each lane's polyad, doubled, plus 1 if it walks down."""
    one = np.uint64(1)
    for tile in range(0, len(growth), _TILE):
        n_lanes = np.uint64(0)
        for polyad in range(np.uint64(tile), np.uint64(min(tile + _TILE, len(growth)))):
            out[0, polyad], out[1, polyad], out[2, polyad] = 1.0, 0.0, 0.0
            a, b = falling[polyad], rising[polyad]
            _start(lanes, np.uint32(n_lanes), counts, b, a, floor, 1 / growth[polyad])
            walk[n_lanes] = polyad + polyad + one
            n_lanes += one
            walk[n_lanes] = polyad + polyad
            n_lanes += np.uint64(_start(lanes, np.uint32(n_lanes), counts, a, b, floor, growth[polyad]) > 0)
        taken = 0.0
        while n_lanes:
            for spare in range(8):  # Idle lanes fill the last vector.
                lanes[_TERM + np.uint32(n_lanes) + spare] = 0.0
            walking = _advance(lanes, (np.int64(n_lanes) + 7) & -8, taken)
            taken += _STEPS
            if walking and (2 * walking > n_lanes or n_lanes <= 8):
                continue
            kept = np.uint32(0)
            for i in range(n_lanes):
                lane = np.uint32(i)
                if lanes[_TERM + lane] > 0:
                    for field in range(0, _END, _LANES):
                        lanes[field + kept] = lanes[field + lane]
                    walk[kept] = walk[lane]
                    kept = np.uint32(kept + 1)
                else:
                    polyad = walk[lane] >> one
                    out[0, polyad] += lanes[_TOTAL + lane]
                    out[1, polyad] += -lanes[_FIRST + lane] if walk[lane] & one else lanes[_FIRST + lane]
                    out[2, polyad] += lanes[_SECOND + lane]
            n_lanes = np.uint64(kept)


@kernel
def _remaining_orbits(
    counts: Any, falling: Any, rising: Any, signs: Any, floor: float, index: Any, plus: Any, minus: Any, out: Any
) -> None:
    for polyad in range(len(index)):
        if math.isnan(out[0, polyad]):
            for corner in range(len(signs)):
                at_falling, at_rising = counts[falling[polyad], corner], counts[rising[polyad], corner]
                plus[corner], minus[corner] = (at_falling, at_rising) if signs[corner] > 0 else (at_rising, at_falling)
            out[0, polyad], out[1, polyad], out[2, polyad] = orbit_from_mode(plus, minus, floor, index[polyad])


def gmm_moments(
    counts: np.ndarray, falling: np.ndarray, rising: np.ndarray, signs: np.ndarray, unit: float, index: np.ndarray
) -> np.ndarray:
    """Rows of loss, slope and curvature for 2 (P exp(-c/2) + N exp(c/2)), with outcomes measured in `unit`."""
    out = np.empty((3, len(index)))
    _gmm(counts, falling, rising, signs, 1 / unit, index, out)
    return out


@kernel
def _gmm(counts: Any, falling: Any, rising: Any, signs: Any, per_unit: float, index: Any, out: Any) -> None:
    for polyad in range(len(index)):
        plus, minus = 1.0, 1.0
        for corner in range(len(signs)):
            a, b = (falling[polyad], rising[polyad]) if signs[corner] > 0 else (rising[polyad], falling[polyad])
            plus *= counts[a, corner] * per_unit
            minus *= counts[b, corner] * per_unit
        growth = math.exp(index[polyad] / 2)
        plus, minus = plus / growth, minus * growth if minus else 0.0
        out[0, polyad], out[1, polyad], out[2, polyad] = 2 * (plus + minus), minus - plus, (plus + minus) / 2

"""The loss, slope and curvature of each polyad in a batch.

Most orbits are short, and are summed from the observed counts outward, many at a time in vector registers. A lane
walks one way along one orbit. The few polyads that would overflow or take too long go to `orbit_from_mode`.
"""

import math
from collections.abc import Sized
from typing import NamedTuple

import numpy as np

from polyads_cli.methods.polyads.network.slots import MOST_UNROLLED_CORNERS, is_plus, unrolled_corners
from polyads_cli.methods.polyads.solve.elementary import exp, log
from polyads_cli.methods.polyads.solve.long_orbits import BELL_COUNT, Orbit, orbit_from_mode
from polyads_cli.runtime.arrays import Floats, Ints
from polyads_cli.runtime.kernels import helper, kernel, vector_kernel

LOSS, SLOPE, CURVATURE = range(3)
_TILE = 128  # Polyads whose lanes are in use at once.
_VECTOR = 8  # Numbers in the widest register.
_LANES = 2 * _TILE + _VECTOR
_STEPS = 4  # Taken between two looks at which lanes have ended.
# One flat array with constant offsets: the compiler can then prove that the fields do not overlap.
_TERM, _TOTAL, _FIRST, _SECOND, _GROWTH, _LIMIT, _SHRINKING, _GROWING, _END = (
    field * _LANES for field in (0, 1, 2, 3, 4, 5, 6, 6 + MOST_UNROLLED_CORNERS, 6 + 2 * MOST_UNROLLED_CORNERS)
)
_NEGLIGIBLE = 2.0**-50  # A term under this share of the sum ends a walk.
# Past these a walk from the observed counts might overflow.
_LARGEST_INDEX = 40.0
_LARGEST_TOTAL = 1e100


class SlotPairs(NamedTuple):
    """Polyads as pairs of slots. Their + corners are the + corners of the falling slot and the - of the rising."""

    counts: Floats
    """[slot, corner]"""
    falling: Ints
    """[polyad]"""
    rising: Ints
    """[polyad]"""


class _Walks(NamedTuple):
    polyad: Ints
    """[lane]: its polyad, doubled, plus 1 if it walks down."""
    ended: Ints
    walking: Ints
    """Room for two lists of lanes."""


def poisson_orbits(pairs: SlotPairs, floor: float, index: Floats, with_loss: bool = True) -> Floats:
    """Rows of loss, slope and curvature. With counts of 0 and 1 this is the logit loss too.

    Unless `with_loss`, the first row means nothing.
    """
    out = np.empty((3, len(index)))
    corners = pairs.counts.shape[1]
    if corners <= MOST_UNROLLED_CORNERS:
        growth = np.empty(len(index))
        lanes = np.zeros(_END)
        walks = _Walks(*np.empty((3, _LANES), np.uint64))
        _exponentiate(index, growth)
        _short_orbits(pairs, unrolled_corners(corners), floor, growth, lanes, walks, out)
        unfinished = _to_moments(out[LOSS], out[SLOPE], out[CURVATURE], with_loss)
    else:
        out[LOSS] = np.nan
        unfinished = len(index)
    if unfinished:
        _remaining_orbits(pairs, index, Orbit.empty(corners, floor), out)
    return out


@vector_kernel
def _exponentiate(index: Floats, growth: Floats) -> None:
    """Overwrite `growth` with exp(index), or NaN where the index is too large for the short walk."""
    for i in range(len(index)):
        is_small = abs(index[i]) < _LARGEST_INDEX
        power = exp(index[i] if is_small else 0.0)
        growth[i] = power if is_small else np.nan


@vector_kernel
def _to_moments(total: Floats, first: Floats, second: Floats, with_loss: bool) -> int:
    """Overwrite sums of terms, of r and of r^2 with the loss, slope and curvature.

    Returns the number of walks that failed, whose loss is NaN.
    """
    failed = 0
    for i in range(len(total)):
        share = 1 / total[i]
        is_sound = total[i] < _LARGEST_TOTAL
        mean = first[i] * share
        first[i] = mean
        second[i] = max(second[i] * share - mean * mean, 0.0)
        total[i] = total[i] if is_sound else np.nan
        failed += not is_sound
    if with_loss:
        for i in range(len(total)):
            loss = log(total[i])
            total[i] = loss if total[i] < _LARGEST_TOTAL else np.nan  # This log makes a number of NaN.
    return failed


@helper
def _losing(counts: Floats, up: np.uint32, down: np.uint32, corner: int) -> float:
    """The count that shrinks at a corner when the + corners of slot `up` rise and those of slot `down` fall."""
    return counts[down, corner] if is_plus(corner) else counts[up, corner]


@helper
def _first_step(counts: Floats, up: np.uint32, down: np.uint32, corners: Sized) -> tuple[float, float, float]:
    """The smallest count that shrinks in that move, and its first term at an index of 0, as a fraction."""
    least = np.inf
    above = 1.0
    below = 1.0
    for corner in range(len(corners)):
        losing = _losing(counts, up, down, corner)
        least = losing if losing < least else least
        above = above * losing
        below = below * (_losing(counts, down, up, corner) + 1)
    return least, above, below


@helper
def _start(lanes: Floats, lane: np.uint32, counts: Floats, up: np.uint32, down: np.uint32, corners: Sized) -> None:
    for corner in range(len(corners)):
        lanes[_SHRINKING + corner * _LANES + lane] = _losing(counts, up, down, corner)
        lanes[_GROWING + corner * _LANES + lane] = _losing(counts, down, up, corner)
    lanes[_TOTAL + lane] = 0.0
    lanes[_FIRST + lane] = 0.0
    lanes[_SECOND + lane] = 0.0


@vector_kernel
def _advance(lanes: Floats, corners: Sized, n_lanes: int, taken: float) -> int:
    """Take a few steps in every lane. Returns how many are still walking; the others' terms are set to 0."""
    walking = 0
    for i in range(min(n_lanes, _LANES)):
        term = lanes[_TERM + i]
        total = lanes[_TOTAL + i]
        first = lanes[_FIRST + i]
        second = lanes[_SECOND + i]
        ratio = 0.0
        for step in range(_STEPS):
            r = taken + step
            after = taken + (step + 1)
            above = lanes[_GROWTH + i]
            below = 1.0
            for corner in range(len(corners)):
                above *= lanes[_SHRINKING + corner * _LANES + i] - r
                below *= lanes[_GROWING + corner * _LANES + i] + after
            ratio = above / below if r < lanes[_LIMIT + i] else 0.0
            term *= ratio
            total += term
            first += after * term
            second += (after * after) * term
        # The ratios only fall, so the next term is under term * ratio.
        matters = term * ratio > _NEGLIGIBLE * (1 + total)
        goes_on = matters & (taken + _STEPS < lanes[_LIMIT + i]) & (total < _LARGEST_TOTAL)
        lanes[_TERM + i] = term if goes_on else 0.0
        lanes[_TOTAL + i] = total
        lanes[_FIRST + i] = first
        lanes[_SECOND + i] = second
        walking += goes_on
    return walking


@kernel
def _short_orbits(
    pairs: SlotPairs, corners: Sized, floor: float, growth: Floats, lanes: Floats, walks: _Walks, out: Floats
) -> None:
    """Overwrite `out` [3, polyad] with the sums of terms, of r and of r^2, or with NaN where they need the mode."""
    counts = pairs.counts
    one = np.uint64(1)
    for tile in range(0, len(growth), _TILE):
        n_lanes = np.uint32(0)
        for polyad in range(np.uint64(tile), np.uint64(min(tile + _TILE, len(growth)))):
            a = pairs.falling[polyad]
            b = pairs.rising[polyad]
            rate = growth[polyad]
            least_down, above, below = _first_step(counts, b, a, corners)
            down = above / (below * rate)
            up = 0.0
            least_up, above, below = _first_step(counts, a, b, corners)
            if least_up > floor:
                up = above * rate / below
            out[0, polyad] = 1 + down + up
            out[1, polyad] = up - down
            out[2, polyad] = up + down
            if (least_down <= floor + 1) & (least_up <= floor + 1):  # In a sparse network, nearly all end here.
                continue
            if min(least_down, least_up) >= BELL_COUNT + floor:
                out[0, polyad] = np.nan
                continue
            _start(lanes, n_lanes, counts, b, a, corners)
            lanes[_TERM + n_lanes] = down
            lanes[_GROWTH + n_lanes] = 1 / rate
            lanes[_LIMIT + n_lanes] = least_down - floor
            walks.polyad[n_lanes] = polyad + polyad + one
            n_lanes = np.uint32(n_lanes + (least_down > floor + 1))
            _start(lanes, n_lanes, counts, a, b, corners)
            lanes[_TERM + n_lanes] = up
            lanes[_GROWTH + n_lanes] = rate
            lanes[_LIMIT + n_lanes] = least_up - floor
            walks.polyad[n_lanes] = polyad + polyad
            n_lanes = np.uint32(n_lanes + (least_up > floor + 1))
        _walk_lanes(lanes, corners, int(np.int64(n_lanes)), walks, out)


@helper
def _walk_lanes(lanes: Floats, corners: Sized, n_lanes: int, walks: _Walks, out: Floats) -> None:
    """Walk on from the first step, and add each lane's sums to `out` when it ends."""
    taken = 1.0
    while n_lanes:
        for spare in range(_VECTOR):  # Idle lanes fill the last vector.
            lanes[_TERM + np.uint32(n_lanes) + spare] = 0.0
        walking = _advance(lanes, corners, (n_lanes + _VECTOR - 1) & -_VECTOR, taken)
        taken += _STEPS
        if not walking or (2 * walking <= n_lanes and n_lanes > _VECTOR):
            n_lanes = _retire_lanes(lanes, corners, n_lanes, walks, out)


@helper
def _retire_lanes(lanes: Floats, corners: Sized, n_lanes: int, walks: _Walks, out: Floats) -> int:
    """Add the sums of the lanes that have ended to `out`, and move the others to the front. Returns their number."""
    one = np.uint64(1)
    ended, walking = walks.ended, walks.walking
    n_ended = n_walking = np.uint64(0)
    for lane in range(np.uint64(n_lanes)):  # Without a branch, which the processor could not foresee.
        ended[n_ended] = walking[n_walking] = lane
        goes_on = lanes[np.uint32(_TERM + lane)] > 0
        n_walking += np.uint64(goes_on)
        n_ended += np.uint64(not goes_on)
    for number in range(n_ended):
        place = np.uint32(ended[number])
        polyad = walks.polyad[place] >> one
        sign = 1.0 - 2.0 * np.int64(walks.polyad[place] & one)
        out[0, polyad] += lanes[_TOTAL + place]
        out[1, polyad] += sign * lanes[_FIRST + place]
        out[2, polyad] += lanes[_SECOND + place]
    for number in range(min(n_ended, n_walking)):
        place, last = np.uint32(ended[number]), np.uint32(walking[n_walking - one - number])
        if place > last:
            break
        for field in range(0, _SHRINKING + len(corners) * _LANES, _LANES):
            lanes[field + place] = lanes[field + last]
        for field in range(_GROWING, _GROWING + len(corners) * _LANES, _LANES):
            lanes[field + place] = lanes[field + last]
        walks.polyad[place] = walks.polyad[last]
    return int(np.int64(n_walking))


@kernel
def _remaining_orbits(pairs: SlotPairs, index: Floats, orbit: Orbit, out: Floats) -> None:
    """Overwrite the columns of `out` [3, polyad] whose loss is NaN."""
    for polyad in range(len(index)):
        if math.isnan(out[LOSS, polyad]):
            a, b = pairs.falling[polyad], pairs.rising[polyad]
            for corner in range(len(orbit.plus)):
                orbit.plus[corner] = _losing(pairs.counts, b, a, corner)
                orbit.minus[corner] = _losing(pairs.counts, a, b, corner)
            out[LOSS, polyad], out[SLOPE, polyad], out[CURVATURE, polyad] = orbit_from_mode(orbit, index[polyad])


def gmm_moments(pairs: SlotPairs, unit: float, index: Floats) -> Floats:
    """Rows of loss, slope and curvature for 2 (P exp(-c/2) + N exp(c/2)), with outcomes measured in `unit`."""
    out = np.empty((3, len(index)))
    _gmm(pairs, 1 / unit, index, out)
    return out


@kernel
def _gmm(pairs: SlotPairs, per_unit: float, index: Floats, out: Floats) -> None:
    """Overwrite `out` [3, polyad]."""
    for polyad in range(len(index)):
        a, b = pairs.falling[polyad], pairs.rising[polyad]
        plus = 1.0
        minus = 1.0
        for corner in range(pairs.counts.shape[1]):
            plus *= _losing(pairs.counts, b, a, corner) * per_unit
            minus *= _losing(pairs.counts, a, b, corner) * per_unit
        growth = math.exp(index[polyad] / 2)
        plus = plus / growth
        minus = minus * growth if minus else 0.0
        out[LOSS, polyad] = 2 * (plus + minus)
        out[SLOPE, polyad] = minus - plus
        out[CURVATURE, polyad] = (plus + minus) / 2

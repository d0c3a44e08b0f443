"""The orbit kernels against sums in 60-digit arithmetic, and their derivatives against finite differences."""

import decimal
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from polyads_cli.methods.polyads.solve.orbits import SlotPairs, gmm_moments, poisson_orbits


def moments(kernel, plus, minus, index, parameter):
    """One polyad, laid out as a falling and a rising slot."""
    is_plus = [corner.bit_count() % 2 == 0 for corner in range(len(plus))]
    counts = np.array([np.where(is_plus, plus, minus), np.where(is_plus, minus, plus)], dtype=float)
    return kernel(
        SlotPairs(counts, np.zeros(1, np.uint32), np.ones(1, np.uint32)), float(parameter), np.array([index])
    )[:, 0]


def exact(plus, minus, index, floor, reach=math.inf):
    with decimal.localcontext(decimal.Context(prec=60, Emax=10**9, Emin=-(10**9))):
        terms = {0: decimal.Decimal(1)}
        for way, up, down in ((1, plus, minus), (-1, minus, plus)):
            growth = decimal.Decimal(way * index).exp()
            for r in range(min(min(down) - floor, reach)):
                ratio = decimal.Decimal(math.prod(y - r for y in down)) / math.prod(y + r + 1 for y in up)
                terms[way * (r + 1)] = terms[way * r] * growth * ratio
        total = sum(terms.values())
        mean = sum(r * term for r, term in terms.items()) / total
        variance = sum((r - mean) ** 2 * term for r, term in terms.items()) / total
        return float(total.ln()), float(mean), float(variance)


@st.composite
def polyads(draw):
    corners, floor = draw(st.sampled_from([1, 2, 4, 8])), draw(st.sampled_from([0, 0, 1, 10]))
    largest = draw(st.sampled_from([3, 30, 1500]))
    plus = draw(st.lists(st.integers(floor + 1, floor + largest), min_size=corners, max_size=corners))
    minus = draw(st.lists(st.integers(floor, floor + largest), min_size=corners, max_size=corners))
    return plus, minus, draw(st.floats(-3, 3) | st.floats(-300, 300)), floor


@pytest.mark.slow
@settings(max_examples=300)
@given(polyads())
def test_orbit_sums_are_exact_to_rounding(polyad):
    assert moments(poisson_orbits, *polyad) == pytest.approx(exact(*polyad), rel=1e-10, abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("count", [60_000, 10**6, 10**8])
def test_wide_orbits(count):
    plus, minus = [count, count + 17, 2 * count, count], [count + 5, count, 2 * count, count - 90]
    index = 3 / math.sqrt(count)
    expected = exact(plus, minus, index, 0, reach=6 * math.isqrt(count))
    assert moments(poisson_orbits, plus, minus, index, 0) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("index", [0.0, 0.04, -0.3, 1.1, -4.0])
@pytest.mark.parametrize(
    ("plus", "minus", "floor"),
    [
        ([501], [90_000], 0),
        ([520], [505], 0),
        ([640, 5000], [510, 7000], 10),
        ([900, 3000, 2500, 800], [1000, 2000, 4000, 700], 0),
        ([900, 3000, 2500, 800], [1000, 2000, 4000, 700], 560),
        ([3, 3000], [9000, 8000], 0),
    ],
)
def test_bells_from_the_smallest_counts_that_take_them(plus, minus, floor, index):
    index += math.log(math.prod(plus) / math.prod(minus)) * (min(plus) > 3)
    expected = exact(plus, minus, index, floor, reach=6000)
    assert moments(poisson_orbits, plus, minus, index, floor) == pytest.approx(expected, rel=1e-10, abs=1e-10)


@pytest.mark.parametrize("index", [-1e300, 1e300])
def test_no_index_overflows(index):
    loss, slope, curvature = moments(poisson_orbits, [3, 4], [5, 6], index, 0)
    assert (loss, slope) == pytest.approx((3e300, -3) if index < 0 else (5e300, 5))
    assert 0 <= curvature < 1e-200


@pytest.mark.parametrize("kernel", [poisson_orbits, gmm_moments])
@given(polyads(), st.floats(-3, 3))
def test_derivatives_agree_with_finite_differences(kernel, polyad, index):
    plus, minus, _, floor = polyad
    step, parameter = 1e-4, floor if kernel is poisson_orbits else max(plus)
    below, here, above = (moments(kernel, plus, minus, index + shift, parameter) for shift in (-step, 0, step))
    assert (above - below)[:2] / (2 * step) == pytest.approx(here[1:], rel=1e-6, abs=1e-7 * (1 + abs(here[0])))

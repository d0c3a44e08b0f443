"""Results do not depend on how terms are centred, scaled or combined."""

import json

import numpy as np
import polars as pl
import pytest

from polyads_cli import fit
from tests.commands import codes, full_panel, invoke, numbers

PANEL = full_panel(n=10, periods=8, mean=2).with_columns(year=pl.col("t") + 2001)


def powers(base, degree):
    return "y ~ x + " + " + ".join(f"d:I(({base})^{power})" for power in range(1, degree + 1))


def assert_same(one, other, rel):
    assert (one.estimate, one.std_error) == pytest.approx((other.estimate, other.std_error), rel=rel)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"cluster": "i"}, {"model": "gmm"}, {"model": "logit"}], ids=str)
@pytest.mark.parametrize(("degree", "rel"), [(2, 1e-7), (3, 1e-5)])
def test_powers_of_calendar_years_are_those_of_centred_years(degree, rel, options):
    raw, centred = (fit(PANEL, "i,j,t", powers(base, degree), **options) for base in ("year", "year - 2004"))
    assert (raw.dropped, raw.variance, raw.converged) == ([], centred.variance, True)
    for term in (0, -1):  # The two that centring leaves alone.
        assert_same(raw.coefficients[term], centred.coefficients[term], rel)


@pytest.mark.slow
@pytest.mark.parametrize("gap", [1e-4, 1e-6, 1e-8])
@pytest.mark.parametrize("mean", [0.15, 2], ids=["sparse", "dense"])
def test_a_near_copy_of_a_term_is_its_difference_from_it(gap, mean):
    frame = full_panel(n=12, periods=4, mean=mean)
    frame = frame.with_columns(s=pl.col("x") + gap * pl.Series(np.random.default_rng(1).normal(size=len(frame))))
    near, apart = (fit(frame, "i,j,t", f"y ~ x + d:post + {term}") for term in ("s", "I((s - x) * 1)"))
    assert (near.dropped, near.variance) == ([], apart.variance)
    for term in (1, 2):
        assert_same(near.coefficients[term], apart.coefficients[term], 1e-6)


def test_a_true_combination_is_still_dropped_beside_a_near_one():
    formula = powers("year", 3) + " + d:I((year - 3)^2)"
    result = fit(PANEL, "i,j,t", formula)
    assert [(term.term, term.reason) for term in result.dropped] == [("d:I((year - 3)^2)", "collinear")]
    assert_same(result.coefficients[-1], fit(PANEL, "i,j,t", powers("year - 2004", 3)).coefficients[-1], 1e-5)


def test_terms_that_differ_only_where_counts_are_small():
    """Their sums of squares are far from collinear, and the Hessian is close to it."""
    frame = full_panel(n=8, periods=4, mean=2)
    large = (pl.col("i") < 4) & (pl.col("j") < 4)
    rng = np.random.default_rng(2)
    frame = frame.with_columns(
        y=pl.when(large).then(pl.Series(rng.poisson(1e11 * np.exp(0.3 * frame["x"].to_numpy())))).otherwise("y"),
        extra=pl.when(large).then(0).otherwise(pl.Series(rng.normal(size=len(frame)))),
    )
    near, apart = (fit(frame, "i,j,t", f"y ~ x + {term}") for term in ("I(x + extra)", "extra"))
    assert near.variance == apart.variance
    assert_same(near.coefficients[1], apart.coefficients[1], 1e-7)


def test_a_rebased_fit_resumes_and_its_plan_doubts_no_term(tmp_path):
    first, again = (fit(PANEL, "i,j,t", powers("year", 3), workdir=tmp_path / "work") for _ in range(2))
    assert numbers(first) == numbers(again)
    assert "collinear" not in codes(first)
    PANEL.write_parquet(tmp_path / "data.parquet")
    done = invoke("plan", tmp_path / "data.parquet", "--dims=i,j,t", "--formula", powers("year", 3), "--format=json")
    assert json.loads(done.stdout)["fits"]
    assert "doubtful_terms" not in done.stderr

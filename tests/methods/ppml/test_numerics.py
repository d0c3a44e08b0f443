"""Inputs that strain double precision, each with an answer known by another route."""

import numpy as np
import polars as pl
import pytest

from polyads_cli import DataError, fit
from tests.commands import full_panel
from tests.methods.ppml import dense


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"method": "ppml"}, {"method": "debiased"}, {"method": "debiased", "correction": "empirical"}]
)
def test_a_cubic_in_calendar_years_is_that_in_years_from_the_middle(options):
    panel = full_panel(8, 11, mean=3).with_columns(year=pl.col("t") + 2000, centred=pl.col("t") - 5)
    cubes = [
        fit(panel, "i,j,t", f"y ~ d:{t} + d:I({t}^2) + d:I({t}^3)", **options).coefficients[2]
        for t in ("year", "centred")
    ]
    assert (cubes[0].estimate, cubes[0].std_error) == pytest.approx((cubes[1].estimate, cubes[1].std_error), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_term_that_is_separated_with_the_effects_is_found_among_large_counts(seed):
    rng = np.random.default_rng(seed)
    panel = full_panel(7, 6, seed, mean=1.5)
    y = np.rint(panel["y"].to_numpy() * rng.lognormal(0, 3, 7)[panel["i"]])
    on_zeros = (y == 0) * (rng.random(len(y)) < 0.2)
    panel = panel.with_columns(y=y, s=pl.col("w") + pl.Series(on_zeros))
    result = fit(panel, "i,j,t", "y ~ x + s", method="ppml")
    groups = [dense.codes(panel[a], panel[b]) for a, b in ("ij", "it", "jt")]
    kept = dense.in_use(y, panel["x", "s"].to_numpy(), groups)
    expected = dense.Poisson(y[kept], panel[["x"]].to_numpy()[kept], [group[kept] for group in groups])
    assert [(term.term, term.reason) for term in result.dropped] == [("s", "separated")]
    assert (result.converged, result.coefficients[0].estimate) == (True, pytest.approx(expected.beta[0], rel=1e-6))
    assert result.concentration["separated_cells"] == np.count_nonzero(~kept & (y == 0))


def test_a_separated_term_never_converges_without_its_certificate(monkeypatch):
    monkeypatch.setattr("polyads_cli.methods.ppml.newton.drop_separated", lambda *_: 0)
    panel = full_panel(7, 6, mean=1.5)
    panel = panel.with_columns(s=pl.col("w") + ((pl.col("y") == 0) & (pl.col("x") > 0.5)))
    try:
        assert not fit(panel, "i,j,t", "y ~ x + s", method="ppml").converged
    except DataError as refusal:
        assert "too small to work with" in str(refusal)


def test_a_term_on_outcomes_beyond_double_precision_is_refused():
    panel = full_panel(8, 4, mean=5).with_columns(is_small=pl.col("i") < 4)
    panel = panel.with_columns(y=pl.col("y") * pl.when("is_small").then(1e-9).otherwise(1e11))
    with pytest.raises(DataError, match=r"spans 2[12] orders of magnitude"):
        fit(panel, "i,j,t", "y ~ x:is_small", method="ppml")


def test_a_long_chain_is_solved():
    """Each i meets two neighbouring j, so with a free level for each link the model is one of pair effects."""
    rng = np.random.default_rng(0)
    i, step, t = np.indices((3000, 2, 2)).reshape(3, -1)
    x = rng.normal(size=len(i))
    rows = pl.DataFrame({"i": i, "j": i + step, "t": t, "x": x, "y": 1 + rng.poisson(5 * np.exp(0.3 * x))})
    chain, pairs = (
        fit(rows, "i,j,t", f"y ~ x | {effects}", method="ppml", absent="unobserved", cluster="i,j")
        for effects in ("i + j", "i^j")
    )
    assert chain.converged
    assert chain.coefficients[0].estimate == pytest.approx(pairs.coefficients[0].estimate, rel=1e-7)
    assert chain.coefficients[0].std_error == pytest.approx(pairs.coefficients[0].std_error, rel=1e-4)

"""The warnings that PPML's intervals are too narrow, and that their remedies help."""

import numpy as np
import polars as pl
import pytest

from polyads_cli import UsageError, fit
from tests.commands import codes, full_panel, numbers


@pytest.mark.slow
def test_a_panel_clustered_on_cells_is_warned_of_and_the_advice_restores_coverage():
    rng, (units, years) = np.random.default_rng(0), np.indices((100, 12))
    treated, covered = (units % 2 == 0) & (years >= 6), {None: 0, "unit": 0}
    for _ in range(40):
        counts = rng.poisson(20 * np.exp(rng.normal(0, 0.15, units.shape).cumsum(axis=1)))
        panel = pl.DataFrame({"unit": units.ravel(), "year": years.ravel(), "y": counts.ravel(), "d": treated.ravel()})
        for cluster in covered:
            result = fit(panel, "unit,year", "y ~ d", method="ppml", cluster=cluster)
            assert ("periods_unclustered" in codes(result)) == (cluster is None)
            covered[cluster] += result.coefficients[0].p_value > 0.05
    assert covered[None] < 30 < 35 <= covered["unit"]


def test_a_term_that_few_clusters_inform_is_warned_of_and_the_jackknife_widens_it():
    panel = full_panel(40, 3, mean=3).with_columns(treated=(pl.col("i") < 8) & (pl.col("t") == 2))
    asked = {"formula": "y ~ treated | i^j + j^t", "method": "ppml", "cluster": "i"}
    plain, jackknife = (fit(panel, "i,j,t", variance=kind, **asked) for kind in ("robust", "jackknife"))
    assert (codes(plain), codes(jackknife)) == ({"few_informing_clusters"}, set())
    assert jackknife.coefficients[0].std_error > plain.coefficients[0].std_error


def test_exact_leverage_is_advised_where_it_matters_and_lifts_the_limit(monkeypatch):
    home = pl.col("i") == pl.col("j")
    edges = full_panel(8, 4, mean=3).with_columns(y=pl.col("y") * (1 + 20 * home))
    options = {"method": "debiased", "variance": "jackknife"}
    exact = fit(edges, "i,j,t", "y ~ x", **options)
    monkeypatch.setattr("polyads_cli.methods.ppml.leverage.MOST_EXACT_EFFECTS", 10)
    advised = {notice.code: notice.message for notice in fit(edges, "i,j,t", "y ~ x", method="debiased").warnings}
    assert "--variance jackknife --exact-leverage" in advised["influential_pairs"]
    assert "approximate_leverage" in codes(fit(edges, "i,j,t", "y ~ x", **options))
    followed = fit(edges, "i,j,t", "y ~ x", exact_leverage=True, **options)
    assert (numbers(followed), codes(followed)) == (numbers(exact), codes(exact))
    for refused in ({"method": "ppml"}, {"method": "cycles"}, {**options, "cluster": "i"}):
        with pytest.raises(UsageError, match="--exact-leverage"):
            fit(edges, "i,j,t", "y ~ x", exact_leverage=True, **refused)

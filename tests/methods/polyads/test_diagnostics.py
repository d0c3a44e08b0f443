"""The warnings and refusals about a sample, its clusters and its terms come when they should, and only then."""

import re

import numpy as np
import polars as pl
import pytest

from polyads_cli import UsageError, fit
from tests.commands import codes, full_panel, invoke, numbers
from tests.networks import Recipe, assert_agrees, build, long_table

PANEL = full_panel()


@pytest.mark.parametrize(("n_treated", "warns"), [(15, True), (80, False), (155, True)])
def test_few_treated_clusters_among_many(n_treated, warns):
    rng = np.random.default_rng(0)
    x = np.outer(np.arange(160) < n_treated, np.arange(4) >= 2) * 1.0
    result = fit(long_table("it", y=rng.poisson(20 * np.exp(0.3 * x)), x=x), "i,t", "y ~ x", cluster="i")
    assert result.concentration["clusters"] == 160
    assert codes(result) & {"few_clusters", "few_informing_clusters"} == (
        {"few_informing_clusters"} if warns else set()
    )


def test_more_clusters_are_wanted_for_two_ways():
    panel = full_panel(n=40, periods=2, mean=0.3)
    assert ["few_clusters" in codes(fit(panel, "i,j,t", "y ~ x", cluster=by)) for by in ("i", "i+j")] == [False, True]


@pytest.mark.slow
def test_a_sample_of_mostly_idle_polyads_names_a_budget_that_ends_the_warning():
    panel, formula = full_panel(n=60, periods=4), "y ~ x:I(i == 0)"
    warned = {notice.code: notice.message for notice in fit(panel, "i,j,t", formula, max_polyads=5e4).warnings}
    budget = int(re.search(r"--max-polyads (\d+)", warned["few_informative_polyads"])[1])
    followed = fit(panel, "i,j,t", formula, max_polyads=budget)
    assert followed.sampling["share_used"] < 1
    assert "few_informative_polyads" not in codes(followed) | codes(fit(panel, "i,j,t", "y ~ x", max_polyads=5e4))


def test_a_budget_that_no_sample_can_meet():
    panel = long_table("it", y=np.random.default_rng(0).poisson(9, (2, 40)), x=np.arange(80).reshape(2, 40) ** 0.5)
    assert "budget_missed" not in codes(fit(panel, "i,t", "y ~ x | i"))
    result = fit(panel, "i,t", "y ~ x | i", max_polyads=3, seed=1)
    assert result.n_polyads == 4
    assert "budget_missed" in codes(result)


def test_a_cluster_column_on_three_dims_is_refused_with_a_way_out():
    panel = PANEL.with_columns(batch=(pl.col("i") * pl.col("j") + pl.col("t")) % 40)
    with pytest.raises(UsageError, match="--variance cells"):
        fit(panel, "i,j,t", "y ~ x", cluster="batch")
    assert fit(panel, "i,j,t", "y ~ x", cluster="batch", variance="cells").concentration["clusters"] == 40


def test_a_pair_id_clusters_as_its_dims_do():
    panel = PANEL.with_columns(pair=pl.col("i") * 100 + pl.col("j"))
    assert numbers(fit(panel, "i,j,t", "y ~ x", cluster="pair")) == numbers(fit(panel, "i,j,t", "y ~ x", cluster="i,j"))


def test_two_ways_are_the_sum_of_each_less_that_of_both():
    one, other, both, either = (fit(PANEL, "i,j,t", "y ~ x", cluster=by) for by in ("i", "j", "i,j", "i+j"))
    assert {result.variance for result in (one, other, both, either)} == {"pairs"}
    expected = one.covariance[0][0] + other.covariance[0][0] - both.covariance[0][0]
    assert either.covariance[0][0] == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("cluster", [(), (("i", "j"),)])
def test_undirected_clusters_are_counted_once(cluster):
    result = assert_agrees(build(Recipe((9, 9, 3), level=6, undirected=True, ways=cluster)))
    assert result.concentration.get("clusters") == (36 if cluster else None)


def test_the_plan_checks_the_terms(tmp_path):
    PANEL.write_parquet(tmp_path / "data.parquet")

    def plan(formula):
        return invoke("plan", tmp_path / "data.parquet", "--dims", "i,j,t", "--formula", formula)

    assert "doubtful_terms" not in plan("y ~ x + d:post").stderr
    assert re.search(r"doubtful_terms.*nothing of d, I\(2 ?\* ?x\)\.", plan("y ~ x + d + I(2*x)").stderr)
    broken = plan("y ~ log(x)")
    assert (broken.exit_code, "cells or more that" in broken.stderr) == (3, True)

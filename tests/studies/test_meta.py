import json

import numpy as np
import pytest
from click.testing import CliRunner
from statsmodels.stats.meta_analysis import combine_effects

from polyads_cli.cli.meta import command
from polyads_cli.errors import DataError, NothingToEstimateError, Notice
from polyads_cli.inference.result import Dropped
from polyads_cli.reporting.formats import render, save
from polyads_cli.reporting.loading import load_result
from polyads_cli.studies.meta import pool, shared_data_warnings
from tests.made_results import make_event_study, make_result


def codes(result):
    return [notice.code for notice in result.warnings]


def pool_numbers(estimates, errors):
    return pool([make_result({"x": b}, [se]) for b, se in zip(estimates, errors, strict=True)])


@pytest.mark.parametrize(("count", "tau"), [(2, 3), (3, 0), (8, 0.5), (30, 0), (100, 2)])
def test_agrees_with_statsmodels(count, tau):
    rng = np.random.default_rng(count)
    errors = rng.uniform(0.05, 1, count)
    estimates = rng.normal(1, np.hypot(errors, tau))
    # statsmodels solves the Paule-Mandel equation to 1e-5. Asked for more, it can round past the root and return
    # tau2 = 0. So it is compared at its own precision, and the equation is checked directly below.
    expected = combine_effects(estimates, errors**2, method_re="pm")
    pooled = pool_numbers(estimates, errors)
    (c,), (term,) = pooled.coefficients, pooled.meta["terms"]
    assert (c.estimate, c.std_error) == pytest.approx((expected.mean_effect_re, expected.sd_eff_w_re), rel=1e-6)
    assert (c.conf_low, c.conf_high) == pytest.approx(tuple(expected.conf_int(use_t=False)[1]), rel=1e-6)
    assert (term["tau2"], term["q"], term["i2"]) == pytest.approx((expected.tau2, expected.q, max(0, expected.i2)))
    squares = ((estimates - c.estimate) ** 2 / (errors**2 + term["tau2"])).sum()
    assert squares == pytest.approx(count - 1, rel=1e-12) if term["tau2"] else squares <= count - 1
    assert [study["weight"] for study in term["studies"]] == pytest.approx(expected.weights_rel_re)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_do_not_matter(unit):
    estimates, errors = np.array([1.0, 3.0, 2.5]), np.array([0.1, 0.4, 0.2])
    plain, scaled = pool_numbers(estimates, errors), pool_numbers(unit * estimates, unit * errors)
    assert scaled.coefficients[0].statistic == pytest.approx(plain.coefficients[0].statistic, rel=1e-12)


def test_without_heterogeneity_the_covariance_is_that_of_a_mean():
    within = np.array([[0.04, -0.03], [-0.03, 0.09]])
    pooled = pool([make_result({"a": 1 + k / 100, "b": 2.0}, within) for k in range(4)])
    assert np.array(pooled.covariance) == pytest.approx(within / 4)


@pytest.mark.slow
def test_the_covariance_matches_the_spread_of_pooled_estimates():
    rng = np.random.default_rng(1)
    within = np.array([[1, 0.7], [0.7, 1]])
    draws = rng.multivariate_normal([0, 0], 3 * within, (300, 20))
    pools = [pool([make_result({"a": a, "b": b}, within) for a, b in draw]) for draw in draws]
    spread = np.cov([[c.estimate for c in pooled.coefficients] for pooled in pools], rowvar=False)
    assert np.mean([pooled.covariance for pooled in pools], axis=0) == pytest.approx(spread, rel=0.25)


def test_terms_are_matched_by_name_and_keep_their_order():
    results = [make_event_study(0, separated=["t::2:x"]), make_event_study(1), make_event_study(2)]
    pooled = pool(results)
    assert [c.term for c in pooled.coefficients] == results[0].model["terms"]
    assert [len(term["studies"]) for term in pooled.meta["terms"][1:4]] == [3, 2, 3]
    assert "terms_missing" in codes(pooled)
    assert np.linalg.eigvalsh(pooled.covariance).min() > 0
    swapped = pool([make_result({"a": 1, "b": 5}, [0.1, 0.2]), make_result({"b": 5, "a": 1}, [0.2, 0.1])])
    assert {c.term: c.estimate for c in swapped.coefficients} == {"a": 1, "b": 5}
    assert np.diag(swapped.covariance) == pytest.approx([0.005, 0.02])


def test_a_term_of_one_result_has_no_heterogeneity_and_one_of_none_is_dropped():
    dropped = [Dropped("km", "absorbed")]
    pooled = pool([make_result({"a": 1, "b": 2}, dropped=dropped), make_result({"a": 1.1}, dropped=dropped)])
    assert [pooled.meta["terms"][1][key] for key in ("tau2", "q", "i2")] == [None] * 3
    assert [(d.term, d.reason) for d in pooled.dropped] == [("km", "absorbed")]


def test_unusable_results_are_left_out_and_listed():
    good = [make_result({"x": 1.0}), make_result({"x": 1.1}, warnings=[Notice("overdispersed", "Try gmm.")])]
    bad = [make_result({"x": 50.0}, converged=False), make_result({"x": 50.0}, [[np.nan]])]
    pooled = pool([*good, *bad], labels=list("abcd"))
    assert pooled.coefficients == pool(good).coefficients
    assert codes(pooled) == ["results_left_out", "overdispersed"]
    assert "c (not converged), d (no standard errors)" in render(pooled, "table")
    assert pooled.n_edges == 2400
    with pytest.raises(NothingToEstimateError, match="found 1 among 3"):
        pool([good[0], *bad])


def test_different_models_are_flagged_or_refused():
    base = make_result({"x": 1.0}, model={"references": {"t": "1"}})
    mixed = pool([base, make_result({"x": 1.1}, model={"model": "gmm"})])
    assert (codes(mixed), mixed.model["model"]) == (["models_differ"], None)
    with pytest.raises(DataError, match="logit"):
        pool([base, make_result({"x": 1.1}, model={"model": "logit"})])
    with pytest.raises(DataError, match="reference levels"):
        pool([base, make_result({"x": 1.1}, model={"references": {"t": "2"}})])
    with pytest.raises(NothingToEstimateError, match="matched by their names"):
        pool([base, make_result({"z": 1.1})])


def test_results_from_the_same_rows_are_flagged():
    def fitted(estimate, digest, where=None):
        return make_result({"x": estimate}, model={"where": where}, inputs=[{"role": "data", "sha256": digest}])

    assert not shared_data_warnings([fitted(1, "a"), fitted(2, "b"), fitted(3, "a", "t > 3")], "pqr")
    assert "(p, r)" in shared_data_warnings([fitted(1, "a"), fitted(2, "b"), fitted(3, "a")], "pqr")[0].message
    assert [source["sha256"] for source in pool([fitted(1, "a"), fitted(2, "b"), fitted(3, "a")]).inputs] == ["a", "b"]
    assert shared_data_warnings([make_result({"x": 1})] * 2, "pq")


def test_the_command_pools_json_csv_and_standard_input(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = [make_event_study(seed) for seed in range(3)]
    save(results[0], ["a.json"])
    save(results[1], ["b.csv"])
    arguments = ["a.json", "b.csv", "-", "--format", "json", "--out", "p.json", "--confidence", "0.9", "-q"]
    run = CliRunner().invoke(command, arguments, input=render(results[2], "json"), catch_exceptions=False)
    assert list(json.loads(run.output[run.output.index("{") :])) == list(results[0].to_dict())
    pooled = load_result("p.json")
    assert pooled.coefficients == pool(results, 0.9).coefficients
    assert [study["label"] for study in pooled.meta["terms"][0]["studies"]] == ["a", "b", "stdin"]
    assert (pooled.variance, pooled.n_edges) == ("paule-mandel", None)

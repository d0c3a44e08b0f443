"""The warnings of bias follow the bias, and their remedies lead to the truth."""

import json
import re

import polars as pl
import pytest

from polyads_cli import fit
from polyads_cli.advice.choice import Choice
from polyads_cli.advice.verdict import which_to_trust
from polyads_cli.studies.designs import Claims, FourWay, Mixed, ThreeWay
from tests.commands import codes, drawn, full_panel, invoke
from tests.made_results import make_result

BIASED = {"sparse_bias", "sparse_bunches", "overdispersion", "no_sure_method"}


def message_of(code, result):
    (message,) = (notice.message for notice in result.warnings if notice.code == code)
    return message


@pytest.mark.slow
@pytest.mark.parametrize(
    "design",
    [ThreeWay(200, sparse=True), FourWay(30), Claims(0.015), Mixed(effects="blocks", mean=0.02, size=30, periods=50)],
    ids=lambda design: design.name,
)
def test_ppml_converges_on_thin_networks_says_that_it_is_biased_and_names_what_auto_fits(design):
    edges = drawn(design)
    result = fit(edges, **design.fit_options(), method="ppml")
    assert result.converged
    named = re.search(r"Give --method auto\. On this evidence it fits (.*)\.", message_of("sparse_bias", result))
    assert fit(edges, **design.fit_options(), method="auto").choice["flags"].startswith(named[1])


@pytest.mark.parametrize("effects", ["i^j + i^t + j^t", "i^t + j^t", "i^j"])
def test_ppml_is_not_called_biased_where_it_is_not(effects):
    result = fit(full_panel(30, 3, mean=20), "i,j,t", f"y ~ x | {effects}", method="ppml", cluster="i,j")
    assert (codes(result), result.concentration["ppml_bias"] < 0.1) == (set(), True)


def test_a_middling_network_is_sent_to_the_correction_which_ends_the_warning():
    middling = drawn(ThreeWay(80, 0.1))
    assert "it fits --method debiased" in message_of("sparse_bias", fit(middling, "i,j,t", method="ppml"))
    assert not codes(fit(middling, "i,j,t", method="debiased"))


@pytest.mark.slow
def test_the_advice_on_sparse_bunches_leads_to_the_truth_and_to_no_further_warning():
    edges = drawn(ThreeWay(200, sparse=True, noise="gamma-rate"))
    for method, code in (("debiased", "sparse_bunches"), ("polyads", "overdispersion"), ("ppml", "sparse_bias")):
        assert "--method cycles --model logit" in message_of(code, fit(edges, "i,j,t", method=method))
    result = fit(edges, "i,j,t", method="auto")
    (c,), (error,) = result.coefficients, result.monte_carlo_error
    assert (codes(result), result.converged, result.choice["flags"]) == (set(), True, "--method cycles --model logit")
    assert abs(c.estimate - 1) < 3 * c.std_error < 0.6
    assert error < 0.12 * c.std_error


@pytest.mark.slow
@pytest.mark.parametrize("method", ["polyads", "cycles"])
@pytest.mark.parametrize("cluster", [None, "i,j", "i"])
def test_no_cluster_silences_the_bias_of_bunched_counts(method, cluster):
    edges = drawn(ThreeWay(50, 0.15, noise="gamma-rate", gamma=1), 1)
    message = message_of("overdispersion", fit(edges, "i,j,t", method=method, cluster=cluster))
    assert "biased" in message and "Give --method auto" in message


def test_sparse_poisson_counts_are_not_called_bunched():
    for seed in range(4):
        result = fit(drawn(ThreeWay(50, 0.03), seed), "i,j,t", method="ppml")
        assert "bunches" not in message_of("sparse_bias", result)


def test_the_poisson_correction_on_bunched_counts_is_warned_of():
    design = Mixed(effects="three-way", edges_per_effect=2.5, noise="gamma")
    by_correction = {
        correction: codes(fit(drawn(design), **design.fit_options(), method="debiased", correction=correction))
        for correction in ("poisson", "empirical")
    }
    assert {name: found & BIASED for name, found in by_correction.items()} == {
        "poisson": {"sparse_bunches"},
        "empirical": set(),
    }


def test_advice_does_not_name_polyads_for_effects_that_they_refuse():
    design = Mixed(effects="symmetric-pairs", edges_per_effect=1.2)
    assert "polyads " not in message_of("sparse_bias", fit(drawn(design), **design.fit_options(), method="ppml"))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["polyads", "ppml", "debiased", "cycles", "auto"])
def test_no_warning_or_diagnostic_rests_on_a_withheld_term(method, tmp_path):
    panel = full_panel(16, 3, mean=3).with_columns(rare=pl.col("x") * (pl.col("i") == 3) * (pl.col("j") < 4))
    panel.write_parquet(data := tmp_path / "d.parquet")
    asked = [
        "fit",
        data,
        "--dims=i,j,t",
        "--formula=y ~ x + rare",
        "--method",
        method,
        "--cluster=i,j",
        "--format=json",
    ]
    open_, guarded = (json.loads(invoke(*asked, *guard).stdout) for guard in ([], ["--min-units=5"]))
    assert any("rare" in notice["message"] for notice in open_["warnings"])
    assert [notice["code"] for notice in guarded["warnings"] if "rare" in notice["message"]] == ["withheld"]
    figure = "largest_cell_variance_share" if method == "polyads" else "fewest_informing_clusters"
    assert guarded["concentration"][figure] != open_["concentration"][figure]


def verdict(is_bunched=False, **estimates):
    results = {method: make_result({"x": x}) for method, x in estimates.items()}
    return {line.code: line.message for line in which_to_trust(Choice("debiased", "So."), is_bunched, results)}


def test_methods_that_disagree_are_pointed_out():
    assert list(verdict(debiased=1.0, ppml=1.02, polyads=1.3)) == ["use_debiased"]
    assert list(verdict(debiased=1.0, ppml=1.1, polyads=1.3)) == ["use_debiased", "ppml_differs"]
    assert "varies" in verdict(debiased=1.0, ppml=1.02, polyads=1.5)["methods_differ"]
    assert "bunches" in verdict(True, debiased=1.0, ppml=1.02, polyads=1.5)["methods_differ"]
    assert "not among these" in verdict(ppml=1.0)["use_debiased"]


@pytest.mark.slow
def test_a_few_huge_residuals_are_named_and_the_remedy_widens_the_interval():
    design = Mixed(edges_per_effect=10, noise="amounts", pair_spread=2)
    edges, options = drawn(design), {**design.fit_options(), "method": "ppml"}
    robust, probed, cautious = (fit(edges, **options, variance=kind) for kind in ("robust", "probed", "cautious"))
    assert "--variance cautious" in message_of("narrow_interval", robust)
    assert "narrow_interval" not in codes(cautious)
    assert fit(edges, **design.fit_options(), method="auto").variance == "cautious"

    clusters = robust.concentration["clusters"]
    plain = robust.covariance[0][0] * (clusters - 1) / clusters
    assert cautious.covariance[0][0] - plain == pytest.approx(2 * (probed.covariance[0][0] - plain))

    poisson = Mixed(edges_per_effect=10, pair_spread=2)
    assert "narrow_interval" not in codes(fit(drawn(poisson), **options))

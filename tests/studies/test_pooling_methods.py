"""Pooling and subsamples under the methods other than polyads."""

import json

import pytest

from polyads_cli import DataError, fit
from polyads_cli.studies.meta import pool
from tests.commands import codes, full_panel, invoke

PANEL = full_panel(10, 4)
FORMULA = "y ~ x + d:post"


def test_unlike_methods_are_not_pooled_and_subsamples_take_a_method(tmp_path):
    with pytest.raises(DataError, match="mix the methods polyads and ppml"):
        pool([fit(PANEL, "i,j,t", FORMULA, method=method) for method in ("polyads", "ppml")])
    full_panel(16, 3, mean=3).write_parquet(tmp_path / "d.parquet")
    asked = ["subsample", tmp_path / "d.parquet", "--dims", "i,j,t", "--formula", "y ~ x", "--share", 0.5, "--reps", 3]
    pooled = json.loads(invoke(*asked, "--method", "debiased", "--format", "json").stdout)
    assert (pooled["model"]["method"], pooled["meta"]["n_pooled"]) == ("debiased", 3)
    assert 100 < pooled["n_cells"] <= 3 * 8 * 8 * 3
    assert invoke(*asked, "--method", "ppml", "--fitted", tmp_path / "f.parquet").exit_code == 2


def test_subsamples_overlap_by_the_clusters_that_the_method_chose(tmp_path):
    full_panel(12, 8, mean=3).write_parquet(data := tmp_path / "panel.parquet")
    draws = ["--sample=i,t", "--share=0.6", "--reps=2", "--format=json"]
    done = invoke("subsample", data, "--dims=i,j,t", "--formula=y ~ x", "--method=ppml", *draws)
    assert json.loads(done.stdout)["meta"]["subsample"]["overlap"] == pytest.approx(0.6)


def test_results_with_other_definitions_pool_with_a_warning():
    results = [fit(PANEL, "i,j,t", "y ~ z", method="ppml", define=f"z={z}") for z in ("x", "100 * x")]
    assert "models_differ" in codes(pool(results, 0.95, ["a", "b"]))

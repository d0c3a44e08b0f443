import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner

from polyads_cli.cli.main import polyads
from polyads_cli.errors import NothingToEstimateError, UsageError
from polyads_cli.pipeline import run_fit
from polyads_cli.spec.options import resolve_settings
from polyads_cli.studies import subsample
from polyads_cli.studies.designs import Claims, ThreeWay
from polyads_cli.studies.simulate import draw
from polyads_cli.studies.subsample import draw_nodes, overlap, run_subsample
from polyads_cli.studies.subsample_options import Subsampling

HEALTH_STUDY = Path(__file__).parents[2] / "configs" / "health-study.toml"


@pytest.fixture(scope="module")
def panel():
    return pl.concat(draw(ThreeWay(100, 0.1), 0).blocks)


def settings(**options):
    return resolve_settings({"dims": "i,j,t", "formula": "y ~ x", **options})


def codes(result):
    return [notice.code for notice in result.warnings]


def test_each_stratum_gives_its_share_and_each_node_has_the_same_chance():
    rng = np.random.default_rng(0)
    strata = rng.permutation(np.repeat([0, 1, 2], [40, 10, 1]))
    masks = np.array([draw_nodes(strata, 0.25, rng) for _ in range(3000)])
    assert set(masks[:, strata == 0].sum(axis=1)) == {10}
    assert set(masks[:, strata == 1].sum(axis=1)) == {2, 3}
    assert np.abs(masks.mean(axis=0) - 0.25).max() < 0.035


def test_a_draw_is_the_fit_of_the_rows_between_its_nodes(panel):
    pooled = run_subsample(panel, settings(seed=7), Subsampling(0.5, 2))
    rng = np.random.default_rng([7, 1])
    i, j = (1 + np.flatnonzero(draw_nodes(np.zeros(100, dtype=int), 0.5, rng)) for _ in "ij")
    alone = run_fit(panel.filter(pl.col("i").is_in(i.tolist()), pl.col("j").is_in(j.tolist())), settings())
    second = pooled.meta["terms"][0]["studies"][1]
    assert second["estimate"] == pytest.approx(alone.coefficients[0].estimate, rel=1e-6)
    assert second["std_error"] == pytest.approx(alone.coefficients[0].std_error, rel=1e-6)
    assert pooled.meta["subsample"]["sample"] == ["i", "j"]


@pytest.mark.slow
def test_the_seed_fixes_the_result_wherever_it_runs(panel, tmp_path):
    from distributed import LocalCluster

    def estimates(**options):
        return run_subsample(panel, settings(**options), Subsampling(0.4, 3)).coefficients

    first = estimates(threads=1)
    assert estimates(threads=2) == estimates(workdir=tmp_path) == estimates(workdir=tmp_path) == first
    with LocalCluster(n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None) as dask:
        assert estimates(scheduler=dask.scheduler_address) == first
    assert estimates(seed=1, workdir=tmp_path) == estimates(seed=1) != first


@pytest.mark.slow
@pytest.mark.parametrize("source", ["edge list", "node file"])
def test_strata_come_from_a_node_attribute(panel, source, monkeypatch):
    kinds = pl.DataFrame({"j": np.arange(1, 101, dtype=np.int32), "kind": ["a"] * 20 + ["b"] * 80})
    data, nodes = (panel.join(kinds, on="j"), {}) if source == "edge list" else (panel, {"j": kinds})
    drawn = []
    restricted = subsample.Dataset.restricted
    monkeypatch.setattr(
        subsample.Dataset, "restricted", lambda self, keep: drawn.append(keep) or restricted(self, keep)
    )
    run_subsample(data, settings(nodes=nodes), Subsampling(0.5, 3, ("j",), ("j.kind",)))
    assert [(list(keep), keep["j"][:20].sum(), keep["j"][20:].sum()) for keep in drawn] == [(["j"], 10, 40)] * 3


@pytest.mark.slow
def test_overlap_is_a_warning_only_when_it_matters(panel):
    assert "draws_overlap" not in codes(run_subsample(panel, settings(), Subsampling(0.4, 2)))
    heavy = run_subsample(panel, settings(), Subsampling(0.5, 5))
    assert "draws_overlap" in codes(heavy)
    assert heavy.meta["subsample"]["max_std_error_factor"] == pytest.approx(2**0.5)
    assert overlap(0.1, ["i", "j"], ["i"]) == 0.1


def test_failed_draws_are_counted(panel):
    result = run_subsample(panel, settings(), Subsampling(0.08, 20))
    record = result.meta["subsample"]
    assert 0 < record["failed"] == sum(record["failures"].values()) == 20 - result.meta["n_pooled"]
    assert "draws_failed" in codes(result)
    with pytest.raises(NothingToEstimateError, match="Only 0 of 3 draws"):
        run_subsample(panel, settings(), Subsampling(0.02, 3))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give the share"),
        ({"share": 0.5, "sample": ("k",)}, "--sample names 'k'"),
        ({"share": 0.1, "sample": ("t",)}, "fewer than two of the 5 nodes of 't'"),
        ({"share": 0.5, "stratify": ("x",)}, "--stratify takes one of --dims"),
        ({"share": 0.5, "stratify": ("j.x",)}, "not an attribute of j"),
        ({"share": 0.5, "stratify": ("j.x",), "sample": ("i",)}, "needs 'j' to be sampled"),
    ],
)
def test_wrong_options_are_refused(panel, options, message):
    with pytest.raises(UsageError, match=message):
        run_subsample(panel, settings(), Subsampling(**options))


def test_the_health_study_runs_on_small_claims(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pl.concat(draw(Claims(0.05), 0).blocks).write_parquet("claims.parquet")
    call = ["claims.parquet", "--config", str(HEALTH_STUDY), "--share", "0.4", "--reps", "3", "--out", "health.json"]
    result = CliRunner().invoke(polyads, ["subsample", *call])
    assert result.exit_code == 0, result.output
    saved = json.loads(Path("health.json").read_text(encoding="utf-8"))
    assert saved["meta"]["subsample"]["stratify"] == ["j.treated"]
    assert saved["inputs"][0]["sha256"]
    assert all(abs(c["estimate"] - Claims.truth[c["term"]]) < 4 * c["std_error"] for c in saved["coefficients"])


def test_auto_is_refused_since_its_draws_might_not_pool(panel):
    with pytest.raises(UsageError, match="Name a method"):
        run_subsample(panel, settings(method="auto"), Subsampling(0.5, 2))

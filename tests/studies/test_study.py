import csv
import json
import shutil
from pathlib import Path

import filelock
import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from click.testing import CliRunner
from threadpoolctl import threadpool_limits

import polyads_cli
from polyads_cli.cli.main import polyads
from polyads_cli.errors import DataError, UsageError
from polyads_cli.reporting.loading import load_saved
from polyads_cli.runtime.progress import Progress
from polyads_cli.spec.options import RunOptions
from polyads_cli.studies.designs import ThreeWay
from polyads_cli.studies.monte_carlo.plan import read_plan
from polyads_cli.studies.monte_carlo.replication import Row
from polyads_cli.studies.monte_carlo.run import run_study
from polyads_cli.studies.monte_carlo.summary import summarise
from polyads_cli.studies.simulate import draw
from tests.commands import invoke

STUDIES = Path(__file__).parents[2] / "configs" / "studies"
SAMPLE = Path(__file__).parents[1] / "samples" / "study-v1"
SMALL = 'design = "three-way"\nreplications = 3\n[grid]\nsize = 40\ndensity = [0.1, 0.15]\n'


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Recorder(Progress):
    def __init__(self):
        self.steps, self.warnings = 0, []

    def advance(self, steps=1):
        self.steps += steps

    def warn(self, notice):
        self.warnings.append(notice)


def plan_of(config, replications=None):
    Path("small.toml").write_text(config, encoding="utf-8")
    return read_plan(Path("small.toml"), replications)


def study(config, folder, replications=None, progress=None, only=(), **run):
    with threadpool_limits(1, "blas"):  # As the command has it.
        return run_study(plan_of(config, replications), Path(folder), RunOptions(**run), progress or Progress(), only)


def rows_of(folder):
    """The rows without their times, which no seed fixes."""
    with Path(folder, "replications.csv").open(encoding="utf-8", newline="") as file:
        return [{name: value for name, value in row.items() if name != "seconds"} for row in csv.DictReader(file)]


@pytest.mark.parametrize("config", sorted(STUDIES.glob("*.toml")), ids=lambda path: path.stem)
def test_every_shipped_config_is_valid(config):
    plan = read_plan(config)
    assert plan.replications == {
        "quick": 10,
        "advice": 200,
        "bunches": 100,
        "claims": 200,
        "thresholds": 200,
        "weights": 400,
    }.get(plan.name, 600)


@pytest.mark.slow
def test_the_quick_study_runs_from_the_command_line():
    result = CliRunner().invoke(polyads, ["study", str(STUDIES / "quick.toml")])
    assert result.exit_code == 0, result.output
    assert "coverage" in result.output
    summary = load_saved("quick-study/summary.json")
    assert summary["varied"] == ["density"]
    assert [entry["replications"] for entry in summary["summary"]] == [10] * 4
    assert all(abs(entry["bias"]) < 4 * entry["bias_mc_error"] for entry in summary["summary"])
    assert all(0 < float(row["largest_cell_variance_share"]) <= 1 for row in rows_of("quick-study"))


def test_a_row_can_be_reproduced_from_its_seed():
    study(SMALL, "a", replications=1)
    row = rows_of("a")[1]
    CliRunner().invoke(polyads, f"simulate three-way --size 40 --density 0.15 --seed {row['seed']} --out a.parquet")
    CliRunner().invoke(polyads, "fit a.parquet --dims i,j,t --out a.json")
    assert load_saved("a.json").coefficients[0].estimate == float(row["estimate"])


def test_a_seed_depends_on_the_study_seed_the_setting_and_the_number_alone():
    plan = plan_of(SMALL)
    other_grid = plan_of('design = "three-way"\n[grid]\ndensity = 0.15\nnoise = "poisson"\nsize = [30, 40]\n')
    assert plan.seed_of(1, 2) == other_grid.seed_of(1, 2)
    seeds = {p.seed_of(s, r) for p in (plan, plan_of("seed = 5\n" + SMALL)) for s in range(2) for r in range(3)}
    assert len(seeds) == 12


@pytest.mark.slow
def test_threads_extension_and_a_kill_change_no_row():
    study(SMALL, "whole", threads=1)
    study(SMALL, "parts", replications=2, threads=2)
    rows = Path("parts/replications.csv")
    rows.write_bytes(rows.read_bytes()[:-3])
    progress = Recorder()
    study(SMALL, "parts", progress=progress, threads=2)
    assert progress.steps == 3
    assert rows_of("parts") == rows_of("whole")


def test_a_fit_whose_terms_were_only_partly_written_is_run_again():
    config = 'design = "claims"\nreplications = 1\n[grid]\nshare = 0.01\n'
    study(config, "a")
    whole, rows = rows_of("a"), Path("a/replications.csv")
    rows.write_bytes(b"".join(rows.read_bytes().splitlines(keepends=True)[:-1]))
    study(config, "a")
    assert rows_of("a") == whole


@pytest.mark.slow
def test_a_cluster_gives_the_rows_of_threads():
    from distributed import LocalCluster

    with LocalCluster(n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None) as dask:
        study(SMALL, "cluster", scheduler=dask.scheduler_address)
    study(SMALL, "threads")
    assert rows_of("cluster") == rows_of("threads")


@pytest.mark.slow
def test_estimators_share_draws_and_may_run_later_or_on_fewer():
    config = SMALL + '[estimators.plain]\n[estimators.gmm]\nmodel = "gmm"\nreplications = 2\n'
    assert {entry["estimator"] for entry in study(config, "a", only=("gmm",))["summary"]} == {"gmm"}
    assert [entry["replications"] for entry in study(config, "a")["summary"]] == [3, 2, 3, 2]
    plain, gmm = rows_of("a")[:2]
    assert (plain["seed"], plain["n_edges"]) == (gmm["seed"], gmm["n_edges"])
    assert plain["estimate"] != gmm["estimate"]


def test_failures_are_counted_and_unknown_figures_are_null():
    progress = Recorder()
    config = 'design = "three-way"\nreplications = 4\n[grid]\nsize = 10\ndensity = 0.01\n'
    (entry,) = study(config, "a", progress=progress)["summary"]
    assert (entry["converged"], entry["failures"]) == (0, {"nothing to estimate": 4})
    assert (entry["bias"], entry["coverage"], entry["mean_polyads"]) == (None, None, None)
    assert [notice.code for notice in progress.warnings] == ["replications_failed"]
    assert load_saved("a/summary.json")["summary"] == [entry]


def test_the_summary_of_known_rows():
    rows = [
        Row(0, k, 0, "polyads", "x", 1.0, "converged", 10, 1.0, estimate, 0.25, estimate - 0.5, estimate + 0.5, 7)
        for k, estimate in enumerate([0.8, 1.2, 1.9])
    ]
    rows.append(Row(0, 3, 0, "polyads", "x", 1.0, "separated", 30, 5.0))
    (entry,) = summarise(plan_of(SMALL, 4), rows)["summary"]
    expected = {
        "convergence_rate": 0.75,
        "bias": 0.3,
        "median_bias": 0.2,
        "spread": 0.31**0.5,
        "bias_mc_error": (0.31 / 3) ** 0.5,
        "rmse": (0.89 / 3) ** 0.5,
        "coverage": 2 / 3,
        "coverage_mc_error": (2 / 27) ** 0.5,
        "mean_std_error": 0.25,
        "mean_seconds": 2,
        "mean_edges": 15,
        "mean_polyads": 7,
    }
    assert {name: entry[name] for name in expected} == pytest.approx(expected)
    assert entry["error_quantiles"]["0.75"] == pytest.approx(0.55)


def test_a_folder_is_kept_from_other_studies_and_jobs():
    study(SMALL, "a", replications=1)
    with pytest.raises(UsageError, match="differs in its seed"):
        study("seed = 2\n" + SMALL, "a")
    with filelock.FileLock("a/study.lock"), pytest.raises(UsageError, match="Another study is running"):
        study(SMALL, "a")
    with Path("a/replications.csv").open("a", encoding="utf-8") as file:
        file.write("not,a,row\n")
    with pytest.raises(DataError, match="damaged"):
        study(SMALL, "a")
    Path("a/study.json").unlink()
    with pytest.raises(UsageError, match="no study can resume"):
        study(SMALL, "a")


def test_a_version_1_folder_is_read_and_extended():
    shutil.copytree(SAMPLE, "old")
    saved = json.loads((SAMPLE / "summary.json").read_text(encoding="utf-8"))
    progress = Recorder()
    summary = run_study(read_plan(SAMPLE / "config.toml"), Path("old"), RunOptions(), progress)
    assert progress.steps == 0
    assert [e["bias"] for e in summary["summary"]] == pytest.approx([e["bias"] for e in saved["summary"]])
    assert load_saved(SAMPLE / "summary.json") == saved
    run_study(read_plan(SAMPLE / "config.toml", 3), Path("old"), RunOptions(), progress)
    assert len(rows_of("old")) == len(rows_of(SAMPLE)) + 2
    assert [bool(row["warnings"]) for row in rows_of("old")] == [row["replication"] == "2" for row in rows_of("old")]


def test_each_fit_keeps_the_codes_of_its_warnings():
    study('design = "three-way"\nreplications = 1\n[grid]\nsize = 50\ndensity = [0.05, 0.7]\n[estimators.ppml]', "a")
    sparse, dense = rows_of("a")
    assert (sparse["warnings"], dense["warnings"]) == ("sparse_bias", "none")
    assert float(sparse["edges_per_effect"]) < 3 < 8 < float(dense["edges_per_effect"])


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ("seed = 1", "'design' is missing"),
        ("replication = 3\n" + SMALL, "Did you mean 'replications'"),
        ("format_version = 2\n" + SMALL, "Upgrade"),
        (SMALL + "share = 0.1", "does not belong to the design"),
        (SMALL + "delete = [0, 0.0]", "no value twice"),
        (SMALL + "delete = []", "at least one value"),
        (SMALL + "[estimators.a]\nweighting = 'even'", "Estimator 'a': --weighting takes one of"),
        (SMALL + "[estimators.a]\nseed = 1", "sets 'seed' itself"),
        (SMALL + "[estimators.'=a']", "'label' takes"),
        (SMALL + "[estimators.ppml]\nmodel = 'gmm'", "has no --model gmm"),
        (SMALL + "[estimators.a]\nformula = 'y ~ exp(x)'", "lacks the design's term x"),
        ("design = 'binary'\n[estimators.ppml]", "has no --model logit"),
    ],
)
def test_wrong_configs_are_refused(config, message):
    with pytest.raises(UsageError, match=message):
        study(config, "a")


@pytest.mark.slow
def test_ppml_in_a_study_agrees_with_a_dummy_regression_on_all_linked_pairs():
    study('design = "three-way"\nreplications = 1\n[grid]\nsize = 9\ndensity = 0.5\n[estimators.ppml]', "a")
    (row,) = rows_of("a")
    cells = pl.concat(draw(ThreeWay(9, 0.5), int(row["seed"])).blocks)
    groups = cells.select(pl.concat_str(*dims, separator="_").alias(dims) for dims in ("ij", "it", "jt"))
    basis, lengths, _ = np.linalg.svd(groups.to_dummies().to_numpy().astype(float), full_matrices=False)
    terms = np.column_stack([cells["x"], basis[:, lengths > 1e-8]])
    fit = sm.GLM(cells["y"].to_numpy(), terms, family=sm.families.Poisson()).fit()
    assert float(row["estimate"]) == pytest.approx(fit.params[0], rel=1e-5)


@pytest.mark.slow
def test_a_study_takes_every_method_with_its_options():
    config = 'design = "three-way"\nreplications = 1\n[grid]\nsize = 30\n[estimators.ppml]\n'
    config += (
        '[estimators.corrected]\nmethod = "debiased"\nvariance = "jackknife"\n[estimators.long]\nmethod = "cycles"'
    )
    study(config, "a")
    rows = {row["estimator"]: row for row in rows_of("a")}
    seed = int(rows["ppml"]["seed"])
    edges = pl.concat(draw(ThreeWay(30), seed).blocks)
    asked = {"ppml": {"method": "ppml"}, "corrected": {"method": "debiased", "variance": "jackknife"}}
    for label, options in (asked | {"long": {"method": "cycles", "seed": seed}}).items():
        (c,) = polyads_cli.fit(edges, "i,j,t", **options).coefficients
        assert (float(rows[label]["estimate"]), float(rows[label]["std_error"])) == (c.estimate, c.std_error)


def test_a_label_that_names_a_method_keeps_its_released_meaning_and_is_warned_of():
    Path("s.toml").write_text(SMALL + "[estimators.debiased]", encoding="utf-8")
    done = invoke("study", "s.toml", "--out", "a", "--replications", 1)
    assert "label_is_not_method" in done.stderr
    assert all(row["n_polyads"] for row in rows_of("a") if row["status"] == "converged")

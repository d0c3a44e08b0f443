"""`polyads compare`: every method that applies, with the digits of its own fit, and advice."""

import json
from pathlib import Path

import polars as pl
import pytest

from polyads_cli.data import parts
from polyads_cli.studies.designs import Mixed, ThreeWay
from polyads_cli.studies.simulate import draw
from tests.commands import drawn, fit_json, full_panel, invoke, numbers

DENSE = full_panel(12, 3, mean=2)
MODEL = ["d.parquet", "--dims", "i,j,t", "--formula", "y ~ x"]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DENSE.write_parquet("d.parquet")


def compared(*arguments):
    done = invoke("compare", *MODEL, *arguments, "--format", "json")
    assert done.exit_code == 0, done.stderr
    return json.loads(done.stdout)


def advice(comparison):
    return comparison["advice"][0]["code"]


@pytest.mark.slow
def test_each_method_has_the_digits_of_its_own_fit_from_one_reading(monkeypatch):
    readings, load = [], parts.read_inputs
    monkeypatch.setattr(parts, "read_inputs", lambda *given: readings.append(1) or load(*given))
    comparison = compared("--out-dir", "saved", "--variance", "jackknife", "--seed", 3)
    assert (list(comparison["results"]), comparison["skipped"]) == (["polyads", "ppml", "debiased", "cycles"], {})
    assert len(readings) == 1
    assert advice(comparison) == "use_" + fit_json(*MODEL, "--method", "auto", "--seed", 3)["model"]["method"]
    for method, result in comparison["results"].items():
        own = ["--variance", "jackknife"] * (method in ("ppml", "debiased"))
        assert numbers(result) == numbers(fit_json(*MODEL, "--method", method, "--seed", 3, *own))
        with open(f"saved/{method}.json", encoding="utf-8") as saved:
            assert json.load(saved) == result


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "code", "words"),
    [("poisson", "use_cycles", "Trust cycles"), ("gamma-rate", "sparse_bunches", "--model logit")],
)
def test_sparse_networks_get_their_own_advice(noise, code, words):
    pl.concat(draw(ThreeWay(100, sparse=True, noise=noise), 0).blocks).write_parquet("d.parquet")
    (first, *_) = compared("--methods", "polyads,ppml" + ",cycles" * (noise == "poisson"))["advice"]
    assert (first["code"], words in first["message"]) == (code, True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "arguments", "fitted", "code"),
    [
        (pl.col("y") * 0.37, [], ["ppml", "debiased"], "use_ppml"),
        (pl.col("y"), ["--min-count", 1], ["polyads"], "use_polyads"),
        (pl.col("y") // 3, ["--model", "logit"], ["polyads", "cycles"], "use_cycles"),
    ],
)
def test_methods_that_do_not_apply_are_skipped_with_the_reason(change, arguments, fitted, code):
    DENSE.with_columns(change).write_parquet("d.parquet")
    comparison = compared(*arguments)
    assert (list(comparison["results"]), advice(comparison)) == (fitted, code)
    assert len(comparison["skipped"]) == 4 - len(fitted) and all(comparison["skipped"].values())


def test_sparse_two_way_effects_are_not_left_to_ppml():
    drawn(Mixed(effects="blocks", mean=0.5, size=5, periods=300)).write_parquet("d.parquet")
    done = invoke("compare", *MODEL[:-1], "y ~ x | i^t + j^t", "--out", "all.csv")
    assert "Trust debiased" in done.stdout and "Skipped  cycles" in done.stdout
    assert pl.read_csv("all.csv")["method"].to_list() == ["polyads", "ppml", "debiased"]


def test_one_set_of_effects_is_left_to_ppml():
    done = invoke("compare", *MODEL[:-1], "y ~ x | i^j")
    assert "Trust ppml" in done.stdout and "Skipped  debiased" in done.stdout


@pytest.mark.slow
def test_bunches_and_not_a_varying_effect_are_blamed_for_the_gap():
    drawn(ThreeWay(100, 0.1, noise="gamma-rate", gamma=0.5), 1).write_parquet("d.parquet")
    lines = {line["code"]: line["message"] for line in compared("--methods", "polyads,debiased")["advice"]}
    assert "bunches" in lines["methods_differ"] and "varies" not in lines["methods_differ"]


def test_each_result_is_saved_as_it_ends(monkeypatch):
    def interrupt(*given):
        raise KeyboardInterrupt

    monkeypatch.setattr("polyads_cli.methods.cycles.method.fit", interrupt)
    assert invoke("compare", *MODEL, "--methods", "ppml,cycles", "--out-dir", "saved").exit_code != 0
    assert [path.name for path in Path("saved").iterdir()] == ["ppml.json"]


@pytest.mark.slow
def test_a_slow_method_is_skipped_with_the_flag_that_runs_it():
    DENSE.with_columns(pl.col("y") * 3000).write_parquet("d.parquet")
    assert "--methods polyads,ppml,debiased,cycles runs it" in compared()["skipped"]["cycles"]


def test_methods_that_are_far_apart_are_pointed_out():
    """The effect is large among small pairs and absent among large ones."""
    panel = full_panel(24, 3, mean=3).with_columns(large=(pl.col("i") < 8) & (pl.col("j") < 8))
    y = pl.when("large").then(60 + pl.int_range(pl.len()) % 7).otherwise(pl.col("y"))
    panel.with_columns(y=y).write_parquet("d.parquet")
    assert "methods_differ" in {line["code"] for line in compared("--methods", "polyads,debiased")["advice"]}


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        (["--method", "ppml"], 2, "--methods"),
        (["--methods", "ppml,ols"], 2, "takes one of"),
        (["--methods", "ppml", "--max-polyads", 100], 2, "takes this --max-polyads"),
        (["--methods", "ppml", "--min-count", 2], 2, "--method polyads"),
        (["--methods", "ppml", "--max-iter", 1], 5, "did not converge"),
    ],
)
def test_exit_codes(arguments, code, words):
    done = invoke("compare", *MODEL, *arguments)
    assert (done.exit_code, words in done.stderr) == (code, True)


def test_results_left_from_an_earlier_run_are_pointed_out(tmp_path):
    full_panel(8, 3, mean=3).write_parquet(data := tmp_path / "panel.parquet")
    command = ["compare", data, "--dims=i,j,t", "--formula=y ~ x", "--out-dir", tmp_path / "fits", "--methods"]
    assert "stale_results" not in invoke(*command, "ppml,debiased").stderr
    assert "still holds debiased.json" in invoke(*command, "ppml").stderr


def test_a_defining_flag_adds_to_the_definitions_of_a_config(tmp_path):
    full_panel(8, 3, mean=3).write_parquet(data := tmp_path / "panel.parquet")
    (config := tmp_path / "c.toml").write_text('dims = "i,j,t"\n[define]\na = "2 * x"\nb = "a"', encoding="utf-8")
    result = fit_json(data, "--config", config, "--define=b=a + w", "--define=c=b", "--formula=y ~ c")
    assert result["model"]["define"] == {"a": "2 * x", "b": "a + w", "c": "b"}

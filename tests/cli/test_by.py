"""`--by` and `c(a, b) ~ ...`: each fit is the one that its own command gives."""

import json
import os
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import polyads_cli
from polyads_cli.data.edges import records
from polyads_cli.data.parts import FileNames
from tests.commands import fit_json, full_panel, invoke, numbers

RANDOM = np.random.default_rng(1)
PANEL = full_panel(n=12, periods=4, mean=2).with_columns(
    region=pl.col("i").mod(3).replace_strict({0: "zone 10", 1: "zone 2", 2: "North/East"}),
    size=(pl.col("j") % 2).cast(pl.Float32) / 10,
    day=pl.when(pl.col("j") < 6).then(date(2021, 1, 1)).otherwise(date(2020, 5, 1)),
    by_cell=pl.Series(RANDOM.random(576) < 0.5),
    fees=pl.col("y") * pl.Series(RANDOM.uniform(10, 30, 576)),
    calls=pl.Series(RANDOM.poisson(2, 576)),
)
PPML = ("--dims", "i,j,t", "--method", "ppml")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PANEL.write_parquet("panel.parquet")


def assert_same(result, alone):
    assert numbers(result) == numbers(alone)
    assert (result["rows"], result["n_cells"], result["disclosure"]) == (
        alone["rows"],
        alone["n_cells"],
        alone["disclosure"],
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("column", "levels", "more"),
    [
        ("region", {"North/East": "'North/East'", "zone 2": "'zone 2'", "zone 10": "'zone 10'"}, []),
        ("size", {"0": "0", "0.1": "0.1"}, []),
        ("day", {"2020-05-01": "'2020-05-01'", "2021-01-01": "'2021-01-01'"}, []),
        ("by_cell", {"false": "false", "true": "true"}, ["--absent", "unobserved"]),
        ("late", {"false": "false", "true": "true"}, ["--define", "late=t >= 2"]),
        ("first", {"0": "0", "1": "1"}, ["--define", "first=onset(t >= i % 2)"]),
    ],
)
def test_each_level_is_the_fit_under_where_in_natural_order(column, levels, more):
    common = ["panel.parquet", *PPML, "--formula", "y ~ x + lag(x, 1) | i + j", *more]
    split = fit_json(*common, "--by", column)
    assert (split["kind"], list(split["results"]), split["skipped"]) == ("comparison", list(levels), {})
    for level, typed in levels.items():
        result = split["results"][level]
        assert (result["model"]["by"], result["model"]["by_level"]) == (column, level)
        assert_same(result, fit_json(*common, "--where", f"{column} == {typed}"))


@pytest.mark.parametrize("method", ["polyads", "debiased", "auto", pytest.param("cycles", marks=pytest.mark.slow)])
def test_every_method_takes_levels_and_outcomes_and_zero_cells_stay_in_their_level(method):
    PANEL.filter(pl.col("y") + pl.col("calls") > 1).drop("x").write_parquet("edges.parquet")
    PANEL.select("i", "j", "t", "x").write_parquet("x.parquet")
    common = ["edges.parquet", "--dims", "i,j,t", "--table", "x.parquet", "--method", method]
    split = fit_json(*common, "--formula", "c(y, calls) ~ x", "--by", "size", "--where", "i < 9")
    assert list(split["results"]) == ["y: 0", "y: 0.1", "calls: 0", "calls: 0.1"]
    result = split["results"]["calls: 0.1"]
    assert result["model"]["formula"] == "calls ~ x"
    assert_same(result, fit_json(*common, "--formula", "calls ~ x", "--where", "i < 9 and size == 0.1"))


@pytest.mark.slow
@pytest.mark.parametrize("batch_rows", [100, 1 << 20])
def test_records_are_split_and_added_up_for_each_outcome(monkeypatch, batch_rows):
    monkeypatch.setattr(records, "BATCH_ROWS", batch_rows)
    women = PANEL.with_columns(sex=pl.lit("F"), y="calls", fees=pl.col("fees").shift(1))
    pl.concat([women, women, PANEL.with_columns(sex=pl.lit("M"))]).write_parquet("rows.parquet")
    common = ["rows.parquet", *PPML, "--duplicates", "sum"]
    split = fit_json(*common, "--formula", "c(y, fees) ~ x + lag(x, 1)", "--by", "sex")["results"]
    for outcome, sex in [("y", "F"), ("fees", "F"), ("fees", "M")]:
        alone = fit_json(*common, "--formula", f"{outcome} ~ x + lag(x, 1)", "--where", f"sex == '{sex}'")
        assert_same(split[f"{outcome}: {sex}"], alone)


@pytest.mark.slow
def test_standard_input_is_read_once_and_null_levels_are_counted():
    frame = PANEL.with_columns(region=pl.when(pl.col("i") > 0).then("region"))
    done = invoke("fit", "-", *PPML, "--formula", "y ~ x", "--by", "region", input=frame.write_csv())
    assert done.exit_code == 0
    assert ["North/East", "zone", "2", "zone", "10"] in [line.split() for line in done.stdout.splitlines()]
    assert "'region' is null on 48 rows" in done.stderr


@pytest.mark.slow
def test_a_level_with_nothing_to_estimate_loses_no_other():
    PANEL.with_columns(y=pl.col("y") * (pl.col("region") != "zone 2")).write_parquet("panel.parquet")
    Path("out").mkdir()
    Path("out/zone-2.json").touch()
    flags = ["--formula", "y ~ x", "--by", "region", "--out-dir", "out", "--out", "all.json", "--fitted", "f.parquet"]
    done = invoke("fit", "panel.parquet", *PPML, *flags)
    saved = json.loads(Path("all.json").read_text(encoding="utf-8"))
    assert (done.exit_code, list(saved["results"]), list(saved["skipped"])) == (
        0,
        ["North/East", "zone 10"],
        ["zone 2"],
    )
    assert json.loads(Path("out/North-East.json").read_text(encoding="utf-8")) == saved["results"]["North/East"]
    assert "Nothing is shown for zone 2" in done.stderr
    assert "still holds zone-2.json" in done.stderr
    assert set(pl.read_parquet("f-zone-10.parquet")["i"]) == {0, 3, 6, 9}
    assert "zone 10" in invoke("report", "all.json").stdout


def test_a_fit_that_fails_gives_its_exit_code_after_the_others_are_out():
    done = invoke("fit", "panel.parquet", "--dims", "i,j,t", "--formula", "c(fees, y) ~ x", "--format", "json")
    saved = json.loads(done.stdout)
    assert (done.exit_code, list(saved["results"])) == (3, ["y"])
    assert "not a whole number" in saved["skipped"]["fees"]


@pytest.mark.parametrize(
    ("flags", "code", "message"),
    [
        (["--formula", "y ~ x", "--by", "y"], 2, "--by may not use the count"),
        (["--formula", "y ~ x", "--by", "regoin"], 2, "Did you mean 'region'"),
        (["--formula", "y ~ x", "--by", "t"], 4, "Only one node of t"),
        (["--formula", "c(y, feez) ~ x"], 2, "Did you mean 'fees'"),
        (["--formula", "c(y, y) ~ x"], 2, "names an outcome twice"),
        (["--formula", "c(y, t) ~ x"], 2, "also in --dims"),
        (["--formula", "c(y, fees) ~ fees"], 2, "cannot also be on the right side"),
        (["--formula", "log(y) ~ x"], 2, "Left of ~"),
        (["--formula", "y ~ x", "--out-dir", "out"], 2, "--out FILE.json"),
    ],
)
def test_slips_are_refused(flags, code, message):
    done = invoke("fit", "panel.parquet", *PPML, *flags)
    assert (done.exit_code, done.stdout) == (code, "")
    assert message in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("command", ["fit", "describe", "plan", "compare"])
@pytest.mark.parametrize("column", ["i", "name", "practice"])
def test_under_min_units_no_level_names_a_unit(command, column):
    ids = "SECRET" + pl.col("i").cast(str)
    practice = pl.when(pl.col("i") < 2).then(ids).otherwise(pl.lit("large"))
    PANEL.with_columns(i=ids, name="Dr " + ids, practice=practice).write_parquet("panel.parquet")
    flags = ["--dims", "i,j,t", "--formula", "y ~ x | j + t", "--by", column, "--min-units", 1, "--out", "all.json"]
    flags += ["--methods" if command == "compare" else "--method", "ppml", "-v"]
    if command in ("fit", "compare"):
        flags += ["--out-dir", "out", "--fitted", "f.parquet"]
    done = invoke(command, "panel.parquet", *flags)
    files = [path for path in Path().rglob("*") if path.name != "panel.parquet"]
    saved = "".join(path.read_text(encoding="utf-8") for path in files if path.suffix == ".json")
    assert done.exit_code == (0 if column == "practice" else 4)
    assert "SECRET" not in done.stdout + done.stderr + saved + str(files)
    if column == "practice" and command != "plan":
        assert "large" in done.stdout
        assert "2 levels" in done.stdout or "2 groups" in done.stdout


def test_describe_has_a_column_for_each_level_even_of_time():
    done = invoke("describe", "panel.parquet", "--dims", "i,j,t", "--formula", "y ~ x", "--by", "t", "--out", "d.json")
    groups = json.loads(Path("d.json").read_text(encoding="utf-8"))["groups"]
    expected = PANEL.group_by("t").agg(pl.col("y").sum(), pl.col("x").mean()).sort("t")
    assert [(group["name"], group["total"]) for group in groups] == [(str(t), y) for t, y, _ in expected.rows()]
    assert [group["terms"][0]["mean"] for group in groups] == pytest.approx(expected["x"].to_list())
    assert invoke("report", "d.json").stdout == done.stdout


@pytest.mark.slow
def test_one_config_serves_every_command():
    options = 'data = "panel.parquet"\ndims = "i,j,t"\nformula = "c(y, calls) ~ x"\nby = "size"\nout_dir = "out"\n'
    Path("study.toml").write_text(options + 'method = "ppml"\n', encoding="utf-8")
    for command in (["fit"], ["plan"], ["describe"], ["compare", "--methods", "ppml,polyads"]):
        done = invoke(*command, "--config", "study.toml")
        assert done.exit_code == 0, done.stderr
    assert "stale" not in done.stderr
    assert {"y-0.json", "calls-0.1.json", "calls-0.1-polyads.json"} <= set(os.listdir("out"))
    refused = invoke("subsample", "panel.parquet", *PPML, "--by", "size", "--sample", "i", "--share", 0.5, "--reps", 2)
    assert (refused.exit_code, "neither --by nor c(a, b)" in refused.stderr) == (2, True)


@pytest.mark.slow
def test_python_gives_a_comparison():
    split = polyads_cli.fit(PANEL, "i,j,t", "y ~ x", method="ppml", by="size", fitted=True)
    alone = polyads_cli.fit(PANEL, "i,j,t", "y ~ x", method="ppml", where="size == 0.1", fitted=True)
    assert numbers(split.results["0.1"]) == numbers(alone)
    assert split.results["0.1"].fitted.equals(alone.fitted)
    assert [group.name for group in polyads_cli.describe(PANEL, "i,j,t", "y ~ x", by="size").groups] == ["0", "0.1"]


def test_file_names_are_safe_and_distinct():
    names = FileNames()
    labels = ["../a", "A", "a", "", "-1", "1", "<65", ">65"]
    assert list(map(names.of, labels)) == ["a", "A-2", "a-3", "blank", "minus-1", "1", "under-65", "over-65"]


@pytest.mark.slow
@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="no device that is always full")
@pytest.mark.parametrize("command", [["fit", "--method", "ppml"], ["compare", "--methods", "ppml,polyads"]])
def test_a_full_disk_under_fitted_exits_6_and_keeps_the_results(command):
    Path("f.parquet").symlink_to("/dev/full")
    flags = ["--dims", "i,j,t", "--formula", "y ~ x", "--fitted", "f.parquet", "--out", "r.json", "--format", "json"]
    done = invoke(*command, "panel.parquet", *flags)
    saved = json.loads(Path("r.json").read_text(encoding="utf-8"))
    assert (done.exit_code, "The disk is full" in done.stderr, json.loads(done.stdout)) == (6, True, saved)
    result = saved["results"]["ppml"] if "results" in saved else saved
    assert numbers(result) == numbers(fit_json("panel.parquet", *PPML, "--formula", "y ~ x"))
    with pytest.raises(polyads_cli.ResourceError) as caught:
        polyads_cli.fit(PANEL, "i,j,t", "y ~ x", method="ppml", fitted="f.parquet")
    assert numbers(caught.value.result) == numbers(result)

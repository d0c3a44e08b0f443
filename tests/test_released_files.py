"""What a release stored still opens, and the same commands still give its numbers and its fields."""

import json
import shutil
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from polyads_cli.reporting.loading import load_result
from tests.commands import fit_json, invoke

SAMPLES = Path(__file__).parent / "samples"
MODEL = [SAMPLES / "cycles-workdir-v1" / "data.csv", "--dims", "i,j,t"]


def sample(name):
    return json.loads((SAMPLES / f"{name}_v1.json").read_text(encoding="utf-8"))


def about(rows, rel):
    return [{name: v if name == "term" else pytest.approx(v, rel=rel) for name, v in row.items()} for row in rows]


def fields(saved, path=""):
    """The path of every field, however deep."""
    if not isinstance(saved, dict):
        return set()
    return {f"{path}/{name}" for name in saved}.union(*(fields(v, f"{path}/{name}") for name, v in saved.items()))


@pytest.mark.parametrize("method", ["ppml", "debiased", "cycles"])
def test_a_result_opens_whole(method):
    saved = sample(method)
    opened = json.loads(json.dumps(load_result(SAMPLES / f"{method}_v1.json").to_dict()))
    assert {name: opened[name] for name in saved} == saved
    assert invoke("report", SAMPLES / f"{method}_v1.json").exit_code == 0


@pytest.mark.parametrize("method", ["ppml", "debiased"])
def test_a_fit_keeps_its_numbers_and_its_fields(method):
    saved, now = sample(method), fit_json(*MODEL, "--method", method)
    assert now["coefficients"] == about(saved["coefficients"], 1e-5)
    assert fields(saved) <= fields(now)


@pytest.mark.slow
@pytest.mark.parametrize(("command", "name"), [(["compare"], "comparison"), (["plan", "--method=ppml"], "plan")])
def test_comparisons_and_plans_keep_their_fields(command, name):
    assert fields(sample(name)) <= fields(json.loads(invoke(*command, *MODEL, "--format=json").stdout))


def test_fitted_values_keep_their_columns(tmp_path):
    fit_json(*MODEL, "--method=ppml", "--fitted", tmp_path / "fitted.parquet")
    saved, now = pl.read_parquet(SAMPLES / "fitted_v1.parquet"), pl.read_parquet(tmp_path / "fitted.parquet")
    assert now.schema == saved.schema
    assert_frame_equal(now.select("i", "j", "t", "y", "fitted"), saved[:, :5], check_row_order=False)


def test_a_work_folder_of_cycles_resumes(tmp_path):
    shutil.copytree(SAMPLES / "cycles-workdir-v1" / "work", tmp_path / "work")
    done = invoke("fit", *MODEL, "--method=cycles", "--workdir", tmp_path / "work", "--format=json")
    assert "Resuming" in done.stderr
    saved = sample("cycles")["coefficients"]
    assert json.loads(done.stdout)["coefficients"] == about(saved, 1e-9)

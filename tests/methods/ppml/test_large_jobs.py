"""A memory cap and a resume change no digit."""

import itertools
import json

import polars as pl
import pytest

from polyads_cli import fit
from polyads_cli.effects.shard import Storage
from polyads_cli.methods.ppml.newton import Newton
from tests.commands import fit_json, full_panel, invoke, numbers

PANEL = full_panel(10, 4).with_columns(
    s=(pl.col("y") == 0) & (pl.col("x") > 1.5), near=pl.col("x") + 1e-5 * pl.col("d") * pl.col("post")
)
FORMULA = "y ~ x + near + s"  # It needs a new basis, and a term is separated on the way.


@pytest.fixture
def asked(tmp_path, monkeypatch):
    monkeypatch.setattr("polyads_cli.effects.building._SHARD_CELLS", 128)
    PANEL.write_parquet(tmp_path / "panel.parquet")
    return [tmp_path / "panel.parquet", "--dims", "i,j,t", "--formula", FORMULA]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ppml", "debiased"])
def test_shards_past_the_memory_limit_go_to_disk(asked, method, tmp_path, monkeypatch):
    asked += ["--method", method, "--workdir", tmp_path / "work"]
    plan = json.loads(invoke("plan", *asked, "--format", "json").stdout)
    expected, written, close = fit_json(*asked[:-2]), [], Storage.close
    monkeypatch.setattr(Storage, "close", lambda self: written.append(self.bytes_on_disk) or close(self))
    assert numbers(fit_json(*asked, "--memory", plan["memory_bytes"] - 9000)) == numbers(expected)
    assert written[0] > 0
    assert not any((tmp_path / "work").glob("cells-*"))


@pytest.mark.slow
@pytest.mark.parametrize("is_thin", [False, True])
def test_a_fit_resumes_from_any_step(asked, is_thin, tmp_path, monkeypatch):
    if is_thin:
        monkeypatch.setattr("polyads_cli.effects.solver._TRIAL_STEPS", 3)
        monkeypatch.setattr("polyads_cli.effects.solver._GOOD_RATE", 0)
    options = {"method": "debiased", "workdir": tmp_path / "work"}
    expected, find_step = fit(PANEL, "i,j,t", FORMULA, method="debiased"), Newton._find_step

    def one_step_only(self):
        if next(steps):
            raise KeyboardInterrupt
        return find_step(self)

    monkeypatch.setattr(Newton, "_find_step", one_step_only)
    for _ in range(expected.iterations - 1):
        steps = itertools.count()
        with pytest.raises(KeyboardInterrupt):
            fit(PANEL, "i,j,t", FORMULA, **options)
    steps = itertools.count()
    resumed = fit(PANEL, "i,j,t", FORMULA, **options)
    assert (numbers(resumed), resumed.dropped) == (numbers(expected), expected.dropped)
    assert [term.reason for term in resumed.dropped] == ["separated"]


def test_only_the_same_job_resumes(asked, tmp_path):
    asked += ["--method", "ppml", "--workdir", tmp_path / "work"]
    assert ["Resuming" in invoke("fit", *asked).stderr for _ in range(2)] == [False, True]
    PANEL.with_columns(y=pl.col("y") + (pl.col("y") == 3)).write_parquet(asked[0])
    assert "Resuming" not in invoke("fit", *asked).stderr


@pytest.mark.slow
def test_auto_resumes_both_ppml_and_the_method_that_it_chooses(tmp_path):
    full_panel(16, 4, mean=0.12).write_parquet(tmp_path / "thin.parquet")
    asked = [tmp_path / "thin.parquet", "--dims=i,j,t", "--formula=y ~ x", "--method=auto", "--format=json"]
    first, second = (invoke("fit", *asked, "--workdir", tmp_path / "work") for _ in range(2))
    assert json.loads(first.stdout)["model"]["method"] in ("cycles", "polyads")
    assert (first.stderr.count("Resuming"), second.stderr.count("Resuming")) == (0, 2)
    assert numbers(json.loads(first.stdout)) == numbers(json.loads(second.stdout))


@pytest.mark.slow
def test_a_large_table_spares_its_last_solve_for_the_effects_and_keeps_its_answer(monkeypatch):
    panel = full_panel(30, 6, mean=1.0)
    solve_step = Newton._solve_step
    spared = []

    def noting_solve_step(self):
        spared.append(self._pace.only_terms_left)
        return solve_step(self)

    expected = fit(panel, "i,j,t", "y ~ x", method="ppml", tol=1e-12).coefficients[0]
    monkeypatch.setattr("polyads_cli.methods.ppml.newton._LARGE_TABLE", 1000)
    monkeypatch.setattr("polyads_cli.methods.ppml.newton._SMALL_TABLE", 10)
    monkeypatch.setattr(Newton, "_solve_step", noting_solve_step)
    result = fit(panel, "i,j,t", "y ~ x", method="ppml")
    assert (result.converged, spared[-1], sum(spared)) == (True, True, 1)
    assert result.coefficients[0].estimate == pytest.approx(expected.estimate, abs=1e-5 * expected.std_error)
    assert result.coefficients[0].std_error == pytest.approx(expected.std_error, rel=1e-4)

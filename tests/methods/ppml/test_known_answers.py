"""PPML on real data and beside pyfixest, and its fitted values."""

import json
import os

import polars as pl
import pytest

from polyads_cli import DataError, UsageError, fit
from tests.commands import fit_json, full_panel, invoke

PANEL = full_panel(10, 4)
FORMULA = "y ~ x + d:post"


@pytest.mark.slow
@pytest.mark.parametrize("case", ["trade", "trade_symmetric", "trade_two_way", "commuting", "trade_debiased"])
def test_known_answers(shared_data, monkeypatch, case):
    monkeypatch.chdir(shared_data)
    expected = json.loads((shared_data / "expected_ppml.json").read_text(encoding="utf-8"))[case]
    result = fit_json(*expected["args"])
    for field in ("estimate", "std_error"):
        assert [row[field] for row in result["coefficients"]] == pytest.approx(expected[field], rel=1e-5)
    assert ("influential_pairs" in {notice["code"] for notice in result["warnings"]}) == (case == "trade_debiased")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:::pyfixest")
def test_ppml_agrees_with_pyfixest():
    import pyfixest

    from scripts import pyfixest_fit

    panel = full_panel(10, 4, mean=6)
    effects = {
        "f0": 10 * pl.col("i") + pl.col("j"),
        "f1": 4 * pl.col("i") + pl.col("t"),
        "f2": 4 * pl.col("j") + pl.col("t"),
    }
    rows = panel.select("y", x0="x", cluster=effects["f0"], **effects).to_pandas()
    (theirs,) = pyfixest_fit.fit(rows, ssc=pyfixest.ssc(k_adj=False), iwls_tol=1e-12)["coefficients"]
    (ours,) = fit(panel, "i,j,t", "y ~ x", method="ppml").coefficients
    assert (ours.estimate, ours.std_error) == pytest.approx((theirs["estimate"], theirs["std_error"]), rel=1e-5)


def test_fitted_values_never_replace_the_edge_list(tmp_path):
    PANEL.write_parquet(path := tmp_path / "d.parquet")
    with pytest.raises(UsageError, match="also an input"):
        fit(path, "i,j,t", FORMULA, method="ppml", fitted=path)
    assert pl.read_parquet(path).equals(PANEL)


def test_an_unlogged_exposure_is_not_called_separation():
    panel = PANEL.with_columns(size=(10 + 3 * pl.col("x")).exp())
    with pytest.raises(DataError, match=r"offset\(log"):
        fit(panel, "i,j,t", "y ~ d:post + offset(size)", method="ppml")


@pytest.mark.skipif(os.name == "nt", reason="POSIX permissions")
def test_fitted_values_are_private_and_announced_even_if_every_term_is_withheld(tmp_path):
    PANEL.write_parquet(data := tmp_path / "panel.parquet")
    (fitted := tmp_path / "fitted.parquet").touch(0o644)
    done = invoke("fit", data, "--dims=i,j,t", "--formula=y ~ x", "--method=ppml", "--fitted", fitted, "--min-units=99")
    assert (done.exit_code, fitted.stat().st_mode & 0o777) == (4, 0o600)
    assert "[microdata]" in done.stderr

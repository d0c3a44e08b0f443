"""The models of a gravity article on real trade data, against answers from other programs.

The staggered case is in reporting/test_averages.py.
"""

import json
import math

import polars as pl
import pytest

from tests.commands import fit_json

pytestmark = pytest.mark.slow


@pytest.fixture
def cases(shared_data, monkeypatch):
    monkeypatch.chdir(shared_data)
    return json.loads((shared_data / "expected_models.json").read_text(encoding="utf-8"))


def small_sample_factor(result, periods):
    """Some reference errors have fixest's (n - 1) / (n - K), which our Poisson methods leave out.

    K counts the terms, and the effects of 69 countries at each end in each period. Pair effects are nested in clusters.
    """
    parameters = len(result["coefficients"]) + 2 * 69 * periods - 1
    return math.sqrt((result["n_cells"] - 1) / (result["n_cells"] - parameters))


@pytest.mark.parametrize(
    ("name", "periods"), [("shares", 21), ("log_ols", None), ("lags", 15), ("trends", None), ("dyadic", None)]
)
def test_coefficients_and_errors(cases, name, periods):
    result = fit_json(*cases[name]["args"])
    factor = small_sample_factor(result, periods) if periods else 1
    rows = result["coefficients"]
    assert [row["estimate"] for row in rows] == pytest.approx(cases[name]["estimate"], rel=1e-5)
    assert [row["std_error"] * factor for row in rows] == pytest.approx(cases[name]["std_error"], rel=1e-5)


def test_fit_statistics(cases):
    result = fit_json(*cases["fit"].pop("args"))
    assert result["fit_statistics"] | {"n_cells": result["n_cells"]} == pytest.approx(cases["fit"], rel=1e-7)


def test_what_if(cases):
    totals = fit_json(*cases["what_if"].pop("args"))["what_if"]
    assert {name: totals[name] for name in cases["what_if"]} == pytest.approx(cases["what_if"], rel=1e-7)


def test_what_if_with_held_effects(cases, tmp_path):
    case = cases["what_if_held"]
    fit_json(*case["args"], "--fitted", tmp_path / "f.parquet")
    cell = dict(zip(["exporter", "importer", "year"], case["cell"], strict=True))
    found = pl.read_parquet(tmp_path / "f.parquet").filter(**cell).select("fitted", "what_if").row(0)
    assert found == pytest.approx((case["fitted"], case["what_if"]), rel=1e-6)

"""Results, comparisons and reports from Python."""

import json
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import polars as pl
import pytest

import polyads_cli
from polyads_cli import UsageError
from tests.commands import codes, full_panel, invoke
from tests.made_results import AWKWARD_TERMS, make_result

PANEL = full_panel(n=8, periods=3, mean=3)
MODEL = (PANEL, "i,j,t", "y ~ x")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_result_prints_as_the_command_does():
    PANEL.write_parquet("d.parquet")
    printed = invoke("fit", "d.parquet", "--dims", "i,j,t", "--formula", "y ~ x", "--method", "ppml").stdout
    assert f"{polyads_cli.fit(*MODEL, method='ppml')}\n" == printed


def test_a_notebook_shows_names_as_text():
    page = ElementTree.fromstring(f"<div>{make_result(dict.fromkeys(AWKWARD_TERMS, 0.5))._repr_html_()}</div>")
    assert set(AWKWARD_TERMS[:-1]) <= {cell.text for cell in page.iter("th")}
    assert not list(page.iter("script"))


def test_the_frame_has_a_row_for_each_term_and_nulls_for_the_unknown():
    frame = make_result({"x": 0.5, "z": 2.0}, [np.nan, 0.25]).to_frame()
    assert frame.select("term", "estimate", "std_error").rows() == [("x", 0.5, None), ("z", 2.0, 0.25)]
    assert frame.dtypes == [pl.String] + [pl.Float64] * 6


def test_fitted_values_come_as_a_frame_and_stay_out_of_the_json():
    result = polyads_cli.fit(*MODEL, method="ppml", fitted=True)
    to_file = polyads_cli.fit(*MODEL, method="ppml", fitted="f.parquet")
    assert result.fitted.equals(pl.read_parquet("f.parquet"))
    assert codes(to_file) - codes(result) == {"microdata"}
    assert "fitted" not in json.loads(json.dumps(result.to_dict()))
    assert polyads_cli.fit(*MODEL, method="ppml", fitted=False).fitted is None


def test_a_comparison_holds_the_fits_and_can_be_reported():
    comparison = polyads_cli.compare(*MODEL, methods=["ppml", "debiased"])
    assert comparison.results["ppml"].coefficients == polyads_cli.fit(*MODEL, method="ppml").coefficients
    assert ("uncorrected" in str(comparison), "Advice" in comparison._repr_html_()) == (True, True)
    assert polyads_cli.report(comparison).text.splitlines()[0].split() == ["PPML", "Debiased", "PPML"]
    for wrong in ({"methods": "ppnl"}, {"method": "ppml"}, {"clustr": "i"}):
        with pytest.raises(UsageError):
            polyads_cli.compare(*MODEL, **wrong)


def test_a_description_prints_and_is_reported():
    description = polyads_cli.describe(*MODEL)
    assert "Nodes of i" in str(description) == str(polyads_cli.report(description))
    assert "Nodes of i" in description._repr_html_()


def test_a_report_is_that_of_the_command(tmp_path):
    results = {"North": make_result({"x": 0.5}), "South": make_result({"x": 0.25})}
    made = polyads_cli.report(results, stars=True, rename={"x": "Price"}, wald=["x = 1"], out=tmp_path / "t.txt")
    for label, result in results.items():
        (tmp_path / f"{label}.json").write_text(json.dumps(result.to_dict()), encoding="utf-8")
    printed = invoke("report", "North.json", "South.json", "--stars", "--rename=x=Price", "--wald=x = 1").stdout
    assert made.text == f"{made}\n" == (tmp_path / "t.txt").read_text(encoding="utf-8") == printed
    assert polyads_cli.report([results["North"], "South.json"]).text.splitlines()[2].split() == ["(1)", "South"]


@pytest.mark.parametrize(
    ("results", "options", "message"),
    [([], {}, "no result"), (3, {}, "type int"), (make_result({"x": 1}), {"star": True}, "Did you mean 'stars'")],
)
def test_a_wrong_report_is_refused(results, options, message):
    with pytest.raises(UsageError, match=message):
        polyads_cli.report(results, **options)


def test_the_package_is_light_and_no_module_hides_a_function():
    probe = (
        "import pkgutil, sys, polyads_cli\n"
        "modules = {module.name for module in pkgutil.iter_modules(polyads_cli.__path__)}\n"
        "assert not modules & set(polyads_cli.__all__)\n"
        "assert not {'numpy', 'polars', 'numba'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", probe], check=False).returncode == 0

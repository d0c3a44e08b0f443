"""The rows for what-ifs, fit statistics, weights and samples."""

import csv
import dataclasses
import io
import re
from pathlib import Path

import pytest

from polyads_cli.reporting.formats import save
from tests.commands import invoke
from tests.made_results import make_result

PART = {"before": 400.0, "after": 370.0, "change": -30.0, "std_error": 5.0}
PLAIN = {"before": 1000.0, "after": 920.0, "change": -80.0, "std_error": 20.0, "changed_cells": None, "withheld": None}
HELD = {**PLAIN, "after": 1000.0, "change": 0.0, "std_error": None, "changed_cells": PART}
WITHHELD = {**dict.fromkeys(PLAIN), "withheld": "it rests on too few units"}
STATISTICS = {"log_likelihood": -1234.56, "pseudo_r2": 0.4321, "squared_correlation": 0.9, "outcome_mean": 0.001234}


@pytest.fixture(autouse=True)
def results(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = {"method": "ppml", "what_if": {"x": "0"}}
    made = {
        "plain": make_result({"x": 0.5}, model=model, what_if=PLAIN, fit_statistics=STATISTICS),
        "held": make_result({"x": 0.5}, model={**model, "hold": "i^t"}, what_if=HELD),
        "withheld": make_result({"x": 0.5}, model=model, what_if=WITHHELD),
        "bare": make_result({}, model=model, what_if=PLAIN),
        "north": make_result({"x": 0.5}, model={"by": "side", "by_level": "N", "weights": "w", "dyadic": ["i", "j"]}),
    }
    for name, result in made.items():
        save(result, [f"{name}.json"])
    return made


def lines_of(text):
    return [re.split(r"\s{2,}", line.strip()) for line in text.splitlines()]


def report(*arguments):
    done = invoke("report", *arguments)
    assert done.exit_code == 0, done.stderr
    return done.stdout


def test_a_fit_prints_its_totals_or_why_it_has_none(results):
    assert ["all cells", "1000.0", "920.00", "-80.000", "20.000"] in lines_of(str(results["plain"]))
    assert ["changed cells", "400.00", "370.00", "-30.000", "5.0000"] in lines_of(str(results["held"]))
    assert ["What if", "x = 0, holding the totals of i^t"] in lines_of(str(results["held"]))
    assert ["No what-if", "it rests on too few units"] in lines_of(str(results["withheld"]))


def test_a_report_has_each_change_and_takes_no_ratio_of_it():
    files = ["plain.json", "held.json", "withheld.json"]
    text = report(*files, "--rate-ratios", "--rename", "what-if change=Visits")
    assert ["Visits", "-80.00"] in lines_of(text)
    assert ["what-if change, changed cells", "-30.00"] in lines_of(text)
    assert "In withheld, the what-if has no figure: it rests on too few units." in text
    rows = [row for row in csv.DictReader(io.StringIO(report(*files, "--format=csv"))) if row["kind"] == "what_if"]
    assert [(row["plain:std_error"], row["held:std_error"]) for row in rows] == [("20.0", ""), ("", "5.0")]


def test_the_pseudo_r2_is_shown_and_the_other_statistics_on_request():
    usual = report("plain.json")
    assert ["Pseudo R2", "0.432"] in lines_of(usual)
    assert "Log-likelihood" not in usual
    asked = lines_of(report("plain.json", "--footer", "log-likelihood,outcome-mean"))
    assert ["Log-likelihood", "-1234.6"] in asked
    assert ["Outcome mean", "0.001234"] in asked


def test_a_fit_without_terms_has_a_table_and_no_plot(results):
    assert "std. error" not in str(results["bare"]).replace("change  std. error", "")
    assert ["what-if change", "-80.00"] in lines_of(report("bare.json", "--footer", "none", "--out", "t.tex"))
    assert invoke("report", "bare.json", "--plot", "p.png").exit_code == 2


def test_a_table_names_the_level_the_weights_and_dyadic_errors():
    text = report("plain.json", "north.json")
    assert ["Sample", "all", "side = N"] in lines_of(text)
    assert ["Weights", "equal", "w"] in lines_of(text)
    assert "i or j (dyadic)" in text


def test_a_large_total_has_no_decimals():
    large = {**PLAIN, "change": -31313.002, "std_error": 1570.272}
    save(make_result({"x": 0.5}, what_if=large), ["large.json"])
    assert ["what-if change", "-31313"] in lines_of(report("large.json", "--decimals", "3"))
    assert ["what-if change", "-80.000"] in lines_of(report("plain.json", "--decimals", "3"))


def test_the_checker_is_told_of_each_what_if(results):
    guarded = {"min_units": 10, "unit_dims": ["i"]}
    for name, disclosure in (("plain", guarded), ("withheld", guarded), ("held", {"min_units": None})):
        save(dataclasses.replace(results[name], disclosure=disclosure), [f"{name}.json"])
    report("plain.json", "withheld.json", "held.json", "--checker", "c.csv")
    assert Path("c.csv").read_text(encoding="utf-8").splitlines()[1:] == [
        "plain,what-if,released,i,10,enough,,",
        "withheld,what-if,withheld,i,10,too few,,",
        "held,what-if,released,,none,,,",
    ]

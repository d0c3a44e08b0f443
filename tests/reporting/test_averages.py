"""Means of staggered terms."""

import csv
import dataclasses
import io
import json

import numpy as np
import polars as pl
import pytest
from matplotlib.figure import Figure

import polyads_cli
from polyads_cli.inference.result import Dropped
from polyads_cli.reporting.formats import save
from polyads_cli.reporting.lineup import line_up
from polyads_cli.reporting.loading import load_result
from polyads_cli.reporting.options import ReportRequest
from polyads_cli.reporting.plots.events import event_plot
from tests.commands import full_panel, invoke
from tests.made_results import make_result

# Cohort, period, estimate and cells.
TERMS = [(3, 1, 0.05, 7), (3, 3, 0.2, 10), (3, 4, 0.4, 20), (4, 2, -0.03, 5), (4, 4, 0.1, 70)]
ROOT = np.random.default_rng(0).normal(size=(6, 6)) / 20
COVARIANCE = ROOT @ ROOT.T


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def staggered(column="g", lost=None, reason="withheld"):
    """The terms and a control `x`. The term at place `lost` has no estimate."""
    parts = [
        {"term": f"{column}::{g}:t::{t}", "cohort": str(g), "period": str(t), "event": t - g, "cells": cells}
        for g, t, _, cells in TERMS
    ]
    estimates = {part["term"]: term[2] for part, term in zip(parts, TERMS, strict=True)} | {"x": 9.0}
    kept = [k for k in range(6) if k != lost]
    dropped = []
    if lost is not None:
        del estimates[parts[lost]["term"]]
        dropped = [Dropped(parts[lost]["term"], reason)]
        if reason == "withheld":
            parts[lost]["cells"] = None
    return make_result(estimates, COVARIANCE[np.ix_(kept, kept)], {"staggered": parts}, dropped=dropped)


def rows_of(result, *arguments):
    save(result, ["r.json"])
    done = invoke("report", "r.json", "--format", "csv", *arguments)
    assert done.exit_code == 0, done.stderr
    return {row["term"]: row for row in csv.DictReader(io.StringIO(done.stdout)) if row["kind"] != "size"}


def figures(row):
    return float(row["r:estimate"]), float(row["r:std_error"])


def by_hand(*weights):
    weights = np.array(weights)
    return pytest.approx((weights @ [term[2] for term in TERMS], np.sqrt(weights @ COVARIANCE[:5, :5] @ weights)))


def test_each_average_weights_its_terms_by_their_cells():
    rows = rows_of(staggered(), *(f"--average={kind}" for kind in ("all", "event", "cohort", "period")))
    assert {name: figures(row) for name, row in rows.items() if row["kind"] == "average"} == {
        "average": by_hand(0, 0.1, 0.2, 0, 0.7),
        "event::-2": by_hand(7 / 12, 0, 0, 5 / 12, 0),
        "event::0": by_hand(0, 1 / 8, 0, 0, 7 / 8),
        "event::1": by_hand(0, 0, 1, 0, 0),
        "cohort::3": by_hand(0, 1 / 3, 2 / 3, 0, 0),
        "cohort::4": by_hand(0, 0, 0, 0, 1),
        "period::3": by_hand(0, 1, 0, 0, 0),
        "period::4": by_hand(0, 0, 2 / 9, 0, 7 / 9),
    }
    assert [name for name, row in rows.items() if row["kind"] == "coefficient"] == ["x"]


def test_tests_work_on_averages_and_on_their_terms():
    asked = ["--lincom=event::1 - event::0", "--lincom=average - g::4:t::4", "--wald=event::{-9..-1}"]
    rows = rows_of(staggered(), "--average=event", "--average=all", *asked)
    assert figures(rows["event::1 - event::0"]) == by_hand(0, -1 / 8, 1, 0, -7 / 8)
    assert figures(rows["average - g::4:t::4"]) == by_hand(0, 0.1, 0.2, 0, -0.3)
    assert float(rows["event::{-9..-1}"]["r:statistic"]) == pytest.approx(float(rows["event::-2"]["r:statistic"]) ** 2)


def test_a_pattern_does_not_mix_averages_with_terms_of_the_same_name():
    rows = rows_of(staggered("cohort"), "--average=cohort", "--lincom=mean(cohort::*)")
    assert figures(rows["mean(cohort::*)"]) == by_hand(0, 1 / 6, 1 / 3, 0, 1 / 2)


@pytest.mark.parametrize("reason", ["withheld", "separated", "collinear"])
def test_a_term_without_an_estimate_is_not_a_zero(reason):
    rows = rows_of(staggered(lost=2, reason=reason), "--average=all", "--average=event")
    assert figures(rows["average"]) == by_hand(0, 1 / 8, 0, 0, 7 / 8)
    assert (rows["event::1"]["r:estimate"], "leave out 1 staggered term" in rows["average"]["r:note"]) == ("", True)
    done = invoke("report", "r.json", "--average=all", "--warnings=none")
    assert ("leave out 1 staggered term of 3" in done.stdout, "[average_incomplete]" in done.stderr) == (True, True)
    assert ("collinear" in done.stdout) == (reason == "collinear")


def test_an_unknown_variance_spoils_only_the_averages_that_need_it():
    result = staggered()
    covariance = COVARIANCE.copy()
    covariance[2, :] = covariance[:, 2] = np.nan
    estimates = {c.term: c.estimate for c in result.coefficients}
    rows = rows_of(make_result(estimates, covariance, result.model), "--average=event")
    assert (rows["event::1"]["r:std_error"], figures(rows["event::0"])) == ("", by_hand(0, 1 / 8, 0, 0, 7 / 8))


def test_the_event_plot_has_the_averages_and_the_last_untreated_period():
    figure = Figure()
    event_plot(line_up([staggered()], ["a"], ReportRequest(average=("event",))), figure)
    (axes,) = figure.axes
    points = dict(line.get_xydata()[0] for line in axes.lines if line.get_marker() != "None")
    assert points == pytest.approx({-2: 0.2 / 12, -1: 0, 0: 0.1125, 1: 0.4})


def test_a_plot_says_what_it_cannot_draw():
    save(staggered(), ["r.json"])
    asked = ["report", "r.json", "--average=event", "--lincom=mean(event::{0..1})", "--plot"]
    assert "[not_plotted]: The event plot leaves out --lincom 'mean(event::{0..1})'" in invoke(*asked, "p.svg").stderr
    assert invoke(*asked, "coefficients=p.svg").stderr == ""


def test_results_without_staggered_terms_are_blank_or_refused():
    plain = make_result({"x": 1.0})
    save(plain, ["plain.json"])
    assert rows_of(staggered(), "plain.json", "--average=all")["average"]["plain:note"] == "not in the model"
    done = invoke("report", "plain.json", "--average=all")
    assert (done.exit_code, "staggered(g)" in done.stderr) == (2, True)
    save(dataclasses.replace(staggered(), dropped=[Dropped("average", "absorbed")]), ["clash.json"])
    assert "is a term too" in invoke("report", "clash.json", "--average=all").stderr


def panel_with_cohorts():
    """With four nodes of j, one node of i adopts in period 1 and four in period 2. One of those pairs has no edge."""
    adopts = pl.col("i").replace_strict({0: 1, 1: 2, 2: 2, 3: 2, 4: 2}, default=None)
    panel = full_panel(n=8, periods=4, mean=4).with_columns(g=pl.when(pl.col("j") < 4).then(adopts))
    return panel.with_columns(y=pl.when((pl.col("i") == 1) & (pl.col("j") == 0)).then(0).otherwise("y"))


def saved_cells(result):
    return {(part["cohort"], part["period"]): part["cells"] for part in result.model["staggered"]}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ppml", "debiased", "polyads", "cycles"])
def test_every_method_weights_a_term_by_the_same_cells(method):
    where = "not (i == 2 and j == 0 and t == 3)"
    result = polyads_cli.fit(panel_with_cohorts(), "i,j,t", "y ~ staggered(g)", method=method, where=where)
    cells = {("1", "1"): 4, ("1", "2"): 4, ("1", "3"): 4, ("2", "2"): 15, ("2", "3"): 14}
    assert saved_cells(result) == cells


@pytest.mark.slow
def test_a_withheld_cohort_has_no_weight():
    result = polyads_cli.fit(panel_with_cohorts(), "i,j,t", "y ~ staggered(g)", method="ppml", min_units=3)
    assert saved_cells(result) == {("1", "1"): None, ("1", "2"): None, ("1", "3"): None, ("2", "2"): 15, ("2", "3"): 15}
    mean = np.mean([c.estimate for c in result.coefficients])
    assert figures(rows_of(result, "--average=all")["average"])[0] == pytest.approx(mean)


@pytest.mark.slow
def test_the_averages_of_trade_agreements_are_the_reference_values(shared_data, tmp_path, monkeypatch):
    case = json.loads((shared_data / "expected_models.json").read_text(encoding="utf-8"))["staggered"]
    monkeypatch.chdir(shared_data)
    assert invoke("fit", *case["args"], "--out", str(tmp_path / "r.json")).exit_code == 0
    monkeypatch.chdir(tmp_path)
    result = load_result("r.json")
    rows = rows_of(result, "--average=all", "--average=event")
    # The reference has fixest's factor (n - 1) / (n - K). K counts the terms, and 69 countries in 11 years at each end.
    parameters = len(result.coefficients) + 2 * 69 * 11 - 1
    small_sample = np.sqrt((result.n_cells - 1) / (result.n_cells - parameters))
    for name in ("average", "event::0", "event::5"):
        estimate, error = figures(rows[name])
        assert estimate == pytest.approx(case[name][0], abs=1e-5)
        assert error * small_sample == pytest.approx(case[name][1], rel=1e-4)

"""Published answers on real data, and the way from a first try to a sound fit on each data set."""

import json

import pytest

from tests.commands import fit_json, invoke

CASES = ["claims02", "claims04", "bikeshare", "bikeshare_no_round_trips", "migration_northeast"]


@pytest.fixture(autouse=True)
def in_data_folder(shared_data, monkeypatch):
    monkeypatch.chdir(shared_data)


def warned(result):
    return {notice["code"] for notice in result["warnings"]}


@pytest.mark.slow
@pytest.mark.parametrize("variance", ["pairs", "cells"])
@pytest.mark.parametrize("case", CASES)
def test_known_answers(shared_data, case, variance):
    expected = json.loads((shared_data / "expected.json").read_text(encoding="utf-8"))[case]
    result = fit_json(*expected["args"], "--variance", variance)
    assert (result["n_polyads"], result["variance"]) == (expected["n_polyads"], variance)
    assert [row["estimate"] for row in result["coefficients"]] == pytest.approx(expected["estimate"], rel=1e-6)
    errors = [row["std_error"] for row in result["coefficients"]]
    assert errors == pytest.approx(expected[f"std_error_{variance}"], rel=1e-6)


@pytest.mark.slow
def test_commuting_leads_from_the_log_of_zero_to_a_negative_elasticity():
    distance = "log(haversine(origin.lat, origin.lon, destination.lat, destination.lon))"
    arguments = ["commuting/flows.parquet", "--dims", "origin,destination", "--formula", f"flow ~ {distance}"]
    arguments += ["--nodes", "origin,destination=commuting/counties.parquet"]
    first = invoke("fit", *arguments)
    assert first.exit_code == 3
    assert "62 cells" in first.stderr
    assert '--where "origin != destination"' in first.stderr
    result = fit_json(*arguments, "--where", "origin != destination")
    assert result["coefficients"][0]["conf_high"] < -1
    assert "overdispersion" in warned(result)


@pytest.mark.slow
def test_airports_without_coordinates_are_unobserved():
    distance = "haversine(origin.lat, origin.lon, destination.lat, destination.lon)"
    result = fit_json(
        *["airports/routes.parquet", "--dims", "origin,destination", "--duplicates", "sum", "--max-polyads", "3e5"],
        *["--nodes", "origin,destination=airports/airports.parquet", "--where", "origin != destination"],
        *["--formula", f"departures ~ log1p({distance})"],
    )
    assert result["rows"]["dropped"]["null_covariate"] > 0
    assert result["coefficients"][0]["conf_high"] < 0


@pytest.mark.slow
def test_daily_bikeshare_with_weekends():
    distance = "haversine(start_terminal.lat, start_terminal.lon, end_terminal.lat, end_terminal.lon)"
    result = fit_json(
        *["bikeshare/daily.parquet", "--dims", "start_terminal,end_terminal,date", "--max-polyads", "2e6"],
        *["--nodes", "start_terminal,end_terminal=bikeshare/stations.parquet"],
        *["--formula", f"trips ~ {distance} + {distance}:I(weekday(date) >= 6)"],
    )
    assert [term["reason"] for term in result["dropped"]] == ["absorbed"]
    assert "start_terminal^end_terminal" in result["dropped"][0]["detail"]
    assert result["converged"]


@pytest.mark.slow
def test_trade_is_not_counts():
    arguments = ["trade/flows.parquet", "--dims", "exporter,importer,year", "--table", "trade/covariates.parquet"]
    arguments += ["--formula", "trade ~ rta", "--max-polyads", "2e6", "--where", "exporter != importer"]
    first = invoke("fit", *arguments)
    assert (first.exit_code, "--method" in first.stderr) == (3, True)
    for model in ("gmm", "logit"):
        result = fit_json(*arguments, "--model", model)
        assert (result["converged"], result["dispersion"], len(result["coefficients"])) == (True, None, 1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 8])
def test_gmm_on_trade_warns_that_a_few_polyads_decide_it(seed):
    arguments = ["trade/flows.parquet", "--dims", "exporter,importer,year", "--table", "trade/covariates.parquet"]
    result = fit_json(*arguments, "--formula", "trade ~ rta", "--model", "gmm", "--max-polyads", "1e6", "--seed", seed)
    assert "thin_evidence" in warned(result)


@pytest.mark.slow
def test_migration_warns_of_its_hidden_counts_and_its_diagonal():
    arguments = ["migration/flows.parquet", "--dims", "origin,destination,year", "--max-polyads", "1e5"]
    arguments += ["--nodes", "origin,destination=migration/counties.parquet"]
    result = fit_json(*arguments, "--formula", "returns ~ I(origin.state == destination.state):I(year >= 2008)")
    assert {"hidden_small_counts", "empty_diagonal"} <= warned(result)

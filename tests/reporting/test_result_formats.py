import csv
import dataclasses
import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from polyads_cli.errors import DataError, Notice, PolyadsError, UsageError
from polyads_cli.inference.description import Description
from polyads_cli.inference.result import Dropped, Result
from polyads_cli.reporting.escaping import guard_cell, unguard_cell
from polyads_cli.reporting.formats import check_outputs, render, save
from polyads_cli.reporting.lineup import line_up
from polyads_cli.reporting.loading import labels_for, load_result, load_saved
from polyads_cli.reporting.options import ReportRequest
from polyads_cli.reporting.tables.figures import number
from polyads_cli.reporting.tables.regression import regression_table
from polyads_cli.reporting.tables.study import render_study
from polyads_cli.reporting.tables.writers import write
from tests.made_results import AWKWARD_TERMS, make_result

SAMPLES = Path(__file__).parents[1] / "samples"


@pytest.fixture
def result():
    return make_result(
        {"minutes": 1 / 3000, "été": -2 / 7},
        [[1e-8 / 3, 1e-6 / 7], [1e-6 / 7, 0.01 / 9]],
        {"formula": "y ~ minutes + été + km", "cluster": ["i", "j"], "confidence": 0.9},
        dropped=[Dropped("km", "absorbed", "absorbed by i^j")],
        warnings=[Notice("few_polyads", "Few polyads.")],
        sampling={"weighting": "balanced", "max_polyads": 100, "seed": 7, "share_used": 0.25},
        concentration={"informative_polyads": 17000, "largest_cell_variance_share": 0.031, "clusters": 80},
    )


def test_json_gives_back_the_same_result(result, tmp_path):
    save(result, [tmp_path / "r.JSON"])
    assert load_result(tmp_path / "r.JSON") == result
    assert [path.name for path in tmp_path.iterdir()] == ["r.JSON"]


def test_csv_keeps_every_digit_and_the_confidence_level(result, tmp_path):
    save(result, [tmp_path / "r.csv"])
    loaded = load_result(tmp_path / "r.csv")
    assert (loaded.coefficients, loaded.covariance) == (result.coefficients, result.covariance)
    assert loaded.model["confidence"] == 0.9
    assert (loaded.n_edges, [notice.code for notice in loaded.warnings]) == (None, ["from_csv"])
    header = "term,estimate,std_error,statistic,p_value,conf_low,conf_high,cov_minutes,cov_été"
    assert render(result, "csv").splitlines()[0] == header


def test_json_is_strict_and_ascii(result):
    odd = dataclasses.replace(result, dispersion=float("nan"), n_edges=np.int64(3), timings={"total": np.float32(2)})
    text = render(odd, "json")
    saved = json.loads(text, parse_constant=pytest.fail)
    assert text.isascii()
    assert (saved["dispersion"], saved["n_edges"], saved["timings"]) == (None, 3, {"total": 2})


def test_table_states_the_fit_and_survives_cp1252(result):
    text = render(result, "table")
    assert text.replace("é", "e").isascii()
    for fact in (
        "y ~ minutes + été + km",
        "i^j + i^t + j^t",
        "0.00033333",
        "90% low",
        "km: absorbed by i^j",
        "1,200 edges, 34,000 polyads",
        "pairs, clustered on i^j (80 clusters)",
        "balanced weights, 25% of the polyads, seed 7",
        "3.1% of variance",
    ):
        assert fact in text
    assert "NOT CONVERGED" not in text
    assert "NOT CONVERGED" in render(dataclasses.replace(result, converged=False), "table")


def test_a_missing_standard_error_is_never_a_number(tmp_path):
    result = make_result({"x": 1.0}, [[np.nan]])
    assert render(result, "table").count("n/a") == 5
    assert render(result, "csv").splitlines()[1] == "x,1.0,,,,,,"
    save(result, [tmp_path / "r.csv"])
    assert load_result(tmp_path / "r.csv").coefficients == result.coefficients


@pytest.mark.parametrize(
    ("value", "text"), [(0.0, "0"), (1.5, "1.500"), (1234.4, "1234"), (99999.0, "99999"), (-2e-9, "-2.000e-09")]
)
def test_numbers_keep_their_significant_digits(value, text):
    assert number(value) == text


def test_awkward_terms_stay_text_and_come_back(tmp_path):
    result = make_result(dict.fromkeys([*AWKWARD_TERMS, "a\rb", "-x", " +x", "@x", "\tx", "x;=1"], -1.0))
    save(result, [tmp_path / "r.csv"])
    assert load_result(tmp_path / "r.csv").coefficients == result.coefficients
    text = render(result, "csv")
    rows = list(csv.reader(io.StringIO(text, newline="")))[1:]
    assert not any(row[0].lstrip().startswith(tuple("=+-@")) for row in rows)
    assert {row[1] for row in rows} == {"-1.0"}
    assert ";=" not in text
    assert render(result, "table").replace("\n", "").isprintable()


@given(st.text("'=-;\t\r\n \"a", max_size=8))
def test_the_spreadsheet_guard_can_be_undone(text):
    assert unguard_cell(guard_cell(text)) == text


@pytest.mark.parametrize("format", ["json", "csv"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_windows_redirect_opens(result, tmp_path, format, encoding):
    (tmp_path / "r").write_bytes(render(result, format).replace("\n", "\r\n").encode(encoding))
    assert load_result(tmp_path / "r").coefficients == result.coefficients


def test_a_newer_format_is_refused_and_an_added_field_is_not(result, tmp_path):
    path = tmp_path / "r.json"
    path.write_text(json.dumps({**result.to_dict(), "later": 1}), encoding="utf-8")
    assert load_result(path) == result
    path.write_text(json.dumps({"format_version": 2}), encoding="utf-8")
    with pytest.raises(DataError, match="Upgrade"):
        load_result(path)


@pytest.mark.parametrize(
    "content",
    [b"", b"{", b"{}", b"PAR1\x00\x81\x8d", b"i,j,y\nsecret,2,3\n", b'{"a":' * 9000, b'"', b"\xff\xfe\x00"],
    ids=range(8),
)
def test_other_files_get_one_message_that_quotes_nothing(tmp_path, content):
    (tmp_path / "r").write_bytes(content)
    with pytest.raises(DataError, match="not a saved result") as caught:
        load_result(tmp_path / "r")
    assert "secret" not in str(caught.value)


def test_a_csv_that_lost_a_row_is_refused(result, tmp_path):
    (tmp_path / "r.csv").write_text("\n".join(render(result, "csv").splitlines()[:-1]), encoding="utf-8")
    with pytest.raises(DataError, match="cov_ columns"):
        load_result(tmp_path / "r.csv")


@pytest.mark.parametrize("name", ["fit_v1", "meta_v1"])
def test_version_1_results_still_open(name):
    saved = json.loads((SAMPLES / f"{name}.json").read_text(encoding="utf-8"))
    for suffix in ("json", "csv"):
        result = load_result(SAMPLES / f"{name}.{suffix}")
        assert [dataclasses.asdict(c) for c in result.coefficients] == saved["coefficients"]
        assert result.covariance == saved["covariance"]
        assert number(saved["coefficients"][0]["estimate"], 5) in render(result, "table")


def places(value):
    keys = value if isinstance(value, dict) else range(min(1, len(value))) if isinstance(value, list) else ()
    for key in list(keys):
        yield value, key
        yield from places(value[key])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fit_v1.json", "meta_v1.json", "study_v1.json", "description_v1.json"])
def test_any_damaged_field_gives_a_report_or_a_clean_error(name, tmp_path):
    saved = json.loads((SAMPLES / name).read_text(encoding="utf-8"))
    saved.pop("disclosure", None)  # It is large, and passes through unread.
    refused = 0
    for holder, key in places(saved):
        original = holder[key]
        for holder[key] in (None, "x", -1, [[]], {}, float("nan")):
            (tmp_path / name).write_text(json.dumps(saved), encoding="utf-8")
            try:
                loaded = load_saved(tmp_path / name)
            except PolyadsError:
                refused += 1
                continue
            if isinstance(loaded, Result):
                assert render(loaded, "table")
                assert write(regression_table(line_up([loaded], ["a"], ReportRequest()), "latex"), "latex")
            elif isinstance(loaded, Description):
                assert str(loaded)
            else:
                assert render_study(loaded, "table")
        holder[key] = original
    assert refused > 50


def test_outputs_are_checked_before_any_work(tmp_path):
    data = tmp_path / "data.csv"
    data.write_text("i,j,y\n", encoding="utf-8")
    (tmp_path / "folder.json").mkdir()
    check_outputs([tmp_path / "r.json", str(tmp_path / "r.csv")], [data, "-", object()])
    for path, message in (
        ("r.xlsx", r"must end in \.json or \.csv"),
        ("none/r.json", "does not exist"),
        ("folder.json", "is a folder"),
        ("folder.json/../data.csv", "also an input"),
    ):
        with pytest.raises(UsageError, match=message):
            check_outputs([tmp_path / path], [data])


def test_labels_tell_files_apart():
    assert labels_for(["x/a.json", "b.csv"]) == ["a", "b"]
    assert labels_for(["north/fit.json", "south/fit.json"]) == ["north/fit", "south/fit"]
    assert labels_for(["a.json", "a.json"]) == ["a (1)", "a (2)"]
    with pytest.raises(UsageError, match="once for each"):
        labels_for(["a.json", "b.json"], ["A"])


def test_outputs_can_be_checked_before_the_libraries_bind_their_threads():
    probe = "import sys, polyads_cli.reporting.formats; sys.exit(bool({'numpy', 'polars'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", probe], check=False).returncode == 0

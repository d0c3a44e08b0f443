"""Warnings that no other test meets: each is given when its cause is there, and only then."""

import dataclasses
from pathlib import Path

import polars as pl
import pytest

from polyads_cli.data.load import load_dataset
from polyads_cli.reporting.formats import save
from polyads_cli.runtime.progress import Progress
from polyads_cli.spec.options import resolve_settings
from polyads_cli.studies.meta import pool
from tests.commands import codes, full_panel, invoke
from tests.made_results import make_result

PANEL = full_panel(n=5, periods=3, mean=2).select("i", "j", "t", "y", "x")
NODES = pl.DataFrame({"i": range(5), "size": [3.0, 1.0, 4.0, 1.5, 9.0]})
PAIRS = PANEL.filter(t=0).select("i", "j", z="x")
ROW = pl.int_range(pl.len())


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def warnings_on(edges=PANEL, formula="y ~ x", **options):
    edges.write_csv("edges.csv")
    settings = resolve_settings({"dims": "i,j,t", "formula": formula, **options})
    return [(notice.code, notice.message) for notice in load_dataset(["edges.csv"], settings, Progress()).notices]


def message_of(code, warnings):
    (message,) = [message for found, message in warnings if found == code]
    return message


def with_cell(column, value, others):
    return PANEL.with_columns(pl.when(ROW == 7).then(pl.lit(value)).otherwise(others).alias(column))


def test_sound_inputs_get_no_warning():
    assert warnings_on(formula="y ~ x:i.size + z:t", nodes={"i": NODES}, table=[PAIRS]) == []


@pytest.mark.parametrize(
    ("column", "code", "count"),
    [("i", "null_ids", "1 row"), ("y", "null_counts", "1 cell"), ("x", "null_covariates", "1 cell")],
)
def test_nulls_are_counted(column, code, count):
    assert count in message_of(code, warnings_on(with_cell(column, None, pl.col(column))))


@pytest.mark.parametrize(
    ("cell", "others", "formula", "code", "remedy"),
    [
        ("1,234", "567", "y ~ x:z", "thousands_assumed", {"decimal": "comma"}),
        ("2A", "13", "y ~ x:C(z)", "read_as_text", {"as_text": "z"}),
        ("NA", "EU", "y ~ x:C(z)", "marker_kept", {"missing": "NA"}),
    ],
)
def test_a_doubtful_cell_is_reported_until_the_advice_is_taken(cell, others, formula, code, remedy):
    varied = pl.when(ROW % 2 == 0).then(pl.lit(others)).otherwise(pl.lit(others[::-1]))
    edges = with_cell("z", cell, varied).with_columns(x=(10 * pl.col("x")).cast(int))
    assert "--" + next(iter(remedy)).replace("_", "-") in message_of(code, warnings_on(edges, formula))
    assert code not in dict(warnings_on(edges, formula, **remedy))


def test_ids_that_find_no_partner_are_counted():
    of_nodes = warnings_on(formula="y ~ x:i.size", nodes={"i": NODES.head(4)})
    assert "1 of the 5 ids" in message_of("unmatched_ids", of_nodes)
    of_table = warnings_on(formula="y ~ z:t", table=[pl.concat([PAIRS, PAIRS.head(2).with_columns(pl.col("i") + 90)])])
    assert of_table == []  # A table may cover more than the data needs.


def test_a_file_that_the_model_does_not_use():
    NODES.write_csv("nodes.csv")
    assert "nodes.csv" in message_of("unused_input", warnings_on(nodes={"i": "nodes.csv"}))


def test_a_table_that_hides_a_column_of_the_edge_list():
    found = warnings_on(formula="y ~ x:t", table=[PAIRS.rename({"z": "x"})])
    assert "'x'" in message_of("shadowed_column", found)


def test_few_results_matter_only_if_they_differ():
    assert "few_results" in codes(pool([make_result({"x": x}) for x in (0.0, 1.0)]))
    assert "few_results" not in codes(pool([make_result({"x": x}) for x in (0.0, 0.01)]))
    assert "few_results" not in codes(pool([make_result({"x": float(x)}) for x in range(30)]))


def test_results_from_one_file_are_not_independent():
    for name, estimate, digest in (("a", 0.1, "ab"), ("b", 0.2, "ab"), ("c", 0.3, "cd")):
        result = dataclasses.replace(make_result({"x": estimate}), inputs=[{"role": "edges", "sha256": digest}])
        save(result, [f"{name}.json"])
    assert "[shared_data]" in invoke("meta", "a.json", "b.json").stderr
    assert "[shared_data]" not in invoke("meta", "a.json", "c.json").stderr


def test_letters_that_the_font_of_a_plot_lacks():
    save(make_result({"city::東京": 0.1}), ["r.json"])
    plot = ["report", "r.json", "--plot", "p.svg"]
    assert "[missing_glyphs]" in invoke(*plot).stderr
    renamed = invoke(*plot, "--rename", "city::東京=Tokyo")
    assert (renamed.exit_code, renamed.stderr) == (0, "")


def test_a_study_explains_the_first_draw_that_an_estimator_refuses():
    study = 'design = "three-way"\nreplications = 2\n[grid]\nsize = 20\ndensity = 0.2\n'
    Path("s.toml").write_text(study + '[estimators.polyads]\nwhere = "log(x) > 0"\n', encoding="utf-8")
    done = invoke("study", "s.toml", "--threads", "1")
    assert done.stderr.count("[draw_refused]") == 1, done.stderr

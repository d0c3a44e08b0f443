"""`polyads describe` against a table of every cell, made by hand."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from polyads_cli import NothingToEstimateError, describe
from tests.commands import full_panel, invoke

CELLS = full_panel(n=9, periods=4, mean=0.6).with_columns(y=pl.col("y") * (pl.col("j") != 8))
EDGES = CELLS.filter((pl.col("y") > 0) | (pl.col("j") == 8) & (pl.col("i") == 0)).select("i", "j", "t", "y")
TABLES = [CELLS.select("i", "j", "d").unique(), CELLS.select("i", "t", "w").unique()]
FORMULA = "y ~ d + d:w:I(t > 1) + I(t + 1e9) + offset(w / 2)"
BY_HAND = {
    "d": pl.col("d"),
    "d:w:I(t > 1)": pl.col("d") * pl.col("w") * (pl.col("t") > 1),
    "I(t + 1e9)": pl.col("t") + 1e9,
    "offset": pl.col("w") / 2,
}


def figures(statistics):
    return statistics.n_cells, statistics.mean, statistics.std_dev


def by_hand(cells, expression):
    values = cells.select(expression).to_series()
    return pytest.approx((len(values), values.mean(), values.std()), rel=1e-6 if values.max() > 1e8 else 1e-12)


def assert_describes(group, cells):
    edges = cells.filter(pl.col("y") > 0)
    assert group.nodes == {dim: cells[dim].n_unique() for dim in "ijt"}
    assert group.nodes_with_edges == {dim: edges[dim].n_unique() for dim in "ijt"}
    assert (group.n_cells, group.n_edges, group.total) == (len(cells), len(edges), cells["y"].sum())
    expected = (len(edges) / len(cells), cells["y"].var() / cells["y"].mean())
    assert (group.density, group.dispersion) == pytest.approx(expected)
    assert figures(group.count) == by_hand(cells, "y")
    assert {term.name: figures(term) for term in group.terms} == {k: by_hand(cells, v) for k, v in BY_HAND.items()}


@pytest.mark.slow
@pytest.mark.parametrize("slab", [1, 50, 1 << 20])
@pytest.mark.parametrize("where", [None, "i != j and i > 0", "i + j != t"])
def test_zeros_without_a_row_are_included(where, slab, monkeypatch):
    monkeypatch.setattr("polyads_cli.data.moments._SLAB_CELLS", slab)
    (group,) = describe(EDGES, "i,j,t", FORMULA, table=TABLES, where=where).groups
    assert_describes(group, CELLS.filter(pl.sql_expr(where or "true")))


def test_unobserved_cells_are_left_out():
    kept = np.random.default_rng(0).random(len(CELLS)) < 0.6
    (listed,) = describe(CELLS.filter(kept), "i,j,t", FORMULA, absent="unobserved", where="i > 0").groups
    assert_describes(listed, CELLS.filter(kept).filter(pl.col("i") > 0))
    (nulls,) = describe(CELLS.with_columns(y=pl.when(pl.Series(kept)).then("y")), "i,j,t", FORMULA).groups
    assert_describes(nulls, CELLS.filter(kept))


def test_a_term_that_is_unknown_at_the_zeros_says_how_many_cells_it_has(tmp_path):
    edges = CELLS.filter(pl.col("y") > 0)
    assert figures(describe(edges, "i,j,t", "y ~ x").groups[0].terms[0]) == by_hand(edges, "x")
    edges.write_parquet(tmp_path / "data.parquet")
    assert "cells with a value" in invoke("describe", tmp_path / "data.parquet", "--dims=i,j,t", "--formula=y~x").stdout


def test_hidden_counts_are_not_taken_for_zeros():
    (group,) = describe(CELLS, "i,j,t", "y ~ x", min_count=2).groups
    edges = CELLS.filter(pl.col("y") >= 2)
    assert (figures(group.count), figures(group.terms[0])) == (by_hand(edges, "y"), by_hand(edges, "x"))
    assert group.density == len(edges) / len(CELLS)


def test_an_undirected_link_counts_once_and_amounts_are_welcome():
    links = CELLS.filter(pl.col("i") < pl.col("j")).with_columns(pl.col("y") * 0.3)
    (group,) = describe(links, "i,j,t", "y ~ x", undirected="i,j").groups
    assert (figures(group.count), figures(group.terms[0])) == (by_hand(links, "y"), by_hand(links, "x"))
    assert (group.n_edges, group.total) == pytest.approx(((links["y"] > 0).sum(), links["y"].sum()))


def test_a_huge_array_is_sampled_and_says_so(monkeypatch):
    monkeypatch.setattr("polyads_cli.data.moments.SAMPLED_CELLS", 50_000)
    n = 100_000  # Ten billion cells in each period.
    ids = np.arange(n)
    edges = pl.DataFrame({"i": ids, "j": ids[::-1], "t": ids % 2, "y": 1 + ids % 3})
    (group,) = describe(edges, "i,j,t", "y ~ I(i > j)").groups
    assert (group.n_cells, group.count.mean) == (2 * n * n, pytest.approx(edges["y"].sum() / (2 * n * n)))
    (term,) = group.terms
    assert (group.terms_are_sampled, term.n_cells) == (True, group.n_cells)
    assert term.monte_carlo_error == pytest.approx(0.5 / 50_000**0.5, rel=0.01)
    assert term.mean == pytest.approx(0.5, abs=4 * term.monte_carlo_error)
    assert term.std_dev == pytest.approx(0.5, abs=1e-3)

    (half,) = describe(edges, "i,j,t", "y ~ t", where="i > j").groups
    assert (half.nodes, half.n_cells) == (None, pytest.approx(n * n, rel=0.02))


def test_figures_obey_the_threshold_and_name_no_unit():
    frame = CELLS.with_columns(rare=pl.col("x") * (pl.col("i") < 2), j=pl.format("SECRET{}", "j"))
    description = describe(frame, "i,j,t", "y ~ x + rare + i(j, d)", min_units=3)
    (group,) = description.groups
    assert [term.name for term in group.terms] == list(group.disclosure["terms"]) == ["x"]
    assert [entry.term for entry in group.withheld] == ["rare", "j::<id>:d"]
    assert "SECRET" not in json.dumps(description.to_dict())
    with pytest.raises(NothingToEstimateError, match="withheld"):
        describe(frame, "i,j,t", "y ~ x", min_units=9)


def test_the_config_of_a_fit_serves_and_its_result_is_not_replaced(tmp_path):
    CELLS.write_parquet(tmp_path / "data.parquet")
    lines = ["data = 'data.parquet'", "dims = 'i,j,t'", "formula = 'y ~ x'", "method = 'ppml'", "out = 'fit.json'"]
    (tmp_path / "fit.toml").write_text("\n".join([*lines, "fitted = 'fitted.parquet'"]), encoding="utf-8")
    done = invoke("describe", "--config", tmp_path / "fit.toml")
    assert (done.exit_code, "zeros included" in " ".join(done.stdout.split())) == (0, True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["data.parquet", "fit.toml"]
    done = invoke("describe", "--config", tmp_path / "fit.toml", "--out", tmp_path / "data.json", "--format=csv")
    saved = json.loads((tmp_path / "data.json").read_text(encoding="utf-8"))
    assert (saved["kind"], saved["format_version"]) == ("description", 1)
    assert repr(saved["groups"][0]["terms"][0]["mean"]) in done.stdout


def test_the_first_format_keeps_its_fields_and_its_numbers():
    samples = Path(__file__).parents[1] / "samples"
    saved = json.loads((samples / "description_v1.json").read_text(encoding="utf-8"))
    now = describe(samples / "cycles-workdir-v1" / "data.csv", "i,j,t").to_dict()
    assert saved.keys() <= now.keys()
    (was,), (group,) = saved["groups"], now["groups"]
    assert was.keys() <= group.keys()
    assert [group["count"], *group["terms"]] == [pytest.approx(row) for row in (was["count"], *was["terms"])]

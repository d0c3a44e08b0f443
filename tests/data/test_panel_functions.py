"""lag(), lead(), onset() and total(), against dictionaries of cells."""

import itertools
import math
import pickle
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest

import polyads_cli
from polyads_cli.data.covariates import across_cells
from polyads_cli.data.covariates.columns import CellBatch
from polyads_cli.data.covariates.factors import product
from polyads_cli.errors import DataError, UsageError
from tests.commands import full_panel
from tests.data.loading import load, observed_cells, warned

DIMS = "i,j,t"
PANEL = full_panel(n=6, periods=6, mean=3).with_columns(on=(pl.col("x") > 0.9).cast(pl.Int8), k=pl.col("i") % 2)
CELLS = {(row["i"], row["j"], row["t"]): row for row in PANEL.iter_rows(named=True)}


def values_of(dataset, term=None):
    """A term at every observed cell, by its ids."""
    cells = observed_cells(dataset)
    ids = zip(*(labels.gather(cells[:, axis]) for axis, labels in enumerate(dataset.labels)), strict=True)
    return dict(zip(ids, product((term or dataset.terms[0]).factors, CellBatch(cells, dataset.columns)), strict=True))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("term", "shift"), [("lag(x)", -1), ("lag(x, 2)", -2), ("lead(x, 3)", 3), ("lead(lag(x, 0))", 1)]
)
def test_a_lag_is_the_value_so_many_steps_away_and_a_gap_gives_none(seed, term, shift):
    kept = PANEL.filter(pl.col("t") != seed + 1).sample(fraction=0.8, seed=seed, shuffle=True)
    x = {(i, j, t): value for i, j, t, value in kept.select("i", "j", "t", "x").rows()}
    dataset = load(kept, DIMS, f"y ~ {term} | i + j", absent="unobserved", where="t != 2")
    expected = {(i, j, t): x[i, j, t + shift] for i, j, t in x if (i, j, t + shift) in x and t != 2}
    assert values_of(pickle.loads(pickle.dumps(dataset))) == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    "periods",
    [
        [date(2019 + (k + 9) // 12, (k + 9) % 12 + 1, 1) for k in range(6)],
        [date(2020, k + 2, 1) - timedelta(days=1) for k in range(6)],
        [date(2019 + k // 4, 3 * (k % 4) + 1, 15) for k in range(6)],
        [date(2019 + k, 1, 1) for k in range(6)],
        [date(2020, 2, 10) + timedelta(weeks=k) for k in range(6)],
        [f"2020-{k + 1:02}" for k in range(6)],
    ],
)
def test_dates_step_by_their_spacing(periods):
    dated = PANEL.filter(pl.col("t") != 2).with_columns(pl.col("t").replace_strict(range(6), periods))
    expected = {(i, j, periods[t]): CELLS[i, j, t - 1]["x"] for i, j, t in CELLS if t in (1, 4, 5)}
    assert values_of(load(dated, DIMS, "y ~ lag(x)")) == expected


@pytest.mark.slow
@pytest.mark.parametrize("method", ["polyads", "ppml", "debiased", "cycles"])
def test_a_lag_gives_the_fit_of_a_column_that_was_shifted_by_hand(method):
    panel = full_panel(n=8, periods=5, mean=1)
    by_hand = panel.with_columns(before=pl.col("x").shift(1).over("i", "j"))
    ours = polyads_cli.fit(panel, DIMS, "y ~ x + lag(x, 1)", method=method)
    theirs = polyads_cli.fit(by_hand, DIMS, "y ~ x + before", method=method)
    assert [c.estimate for c in ours.coefficients] == pytest.approx([c.estimate for c in theirs.coefficients], rel=1e-9)
    assert np.allclose(ours.covariance, theirs.covariance, rtol=1e-7)


def test_a_zero_cell_without_the_value_is_no_gap():
    with pytest.raises(DataError, match=r"'lag\(x\)' is unknown"):
        polyads_cli.fit(PANEL.filter(pl.col("y") > 0), DIMS, "y ~ lag(x)", method="ppml")


def test_a_condition_that_picks_the_rows_of_a_cell_comes_before_the_lag():
    sectors = pl.concat([PANEL.with_columns(s=1), PANEL.with_columns(pl.col("x") + 5, s=2)])
    dataset = load(sectors, DIMS, "y ~ lag(x)", where="s == 1 and t > 3")
    assert values_of(dataset) == {(i, j, t): CELLS[i, j, t - 1]["x"] for i, j, t in CELLS if t > 3}


@pytest.mark.parametrize("most_tabulated", [0, 1000])
def test_onset_is_the_first_period_whatever_where_leaves(monkeypatch, most_tabulated):
    monkeypatch.setattr(across_cells, "_MOST_TABULATED", most_tabulated)
    first = {(i, j): next((t for t in range(6) if CELLS[i, j, t]["on"]), None) for i, j, _ in CELLS}
    dataset = load(PANEL, DIMS, "y ~ coalesce(g, -1)", define="g=onset(on == 1)", where="t > 2")
    assert values_of(dataset) == {(i, j, t): -1 if first[i, j] is None else first[i, j] for i, j, t in CELLS if t > 2}
    assert dataset.terms[0].factors[0].level == {0, 1}
    assert set(values_of(load(PANEL, DIMS, "y ~ onset(on)"))) == {cell for cell in CELLS if first[cell[:2]] is not None}


@pytest.mark.parametrize(("absent", "expected"), [("zero", math.nan), ("unobserved", 3)])
def test_a_period_without_a_row_hides_the_onset_unless_it_is_unobserved(absent, expected):
    panel = PANEL.with_columns(on=pl.col("t") >= 3).filter((pl.col("i") + pl.col("j") > 0) | (pl.col("t") != 1))
    dataset = load(panel, DIMS, "y ~ onset(on)", absent=absent, level="on=i,j,t")
    np.testing.assert_equal(values_of(dataset)[0, 0, 4], expected)


@pytest.mark.parametrize("absent", ["zero", "unobserved"])
@pytest.mark.parametrize(("column", "keys"), [("d", "it"), ("w", "j"), ("d", "kt")])
def test_a_total_adds_every_cell_of_its_group(absent, column, keys):
    listed = PANEL.filter((pl.col("i") + pl.col("j") + pl.col("t")) % 5 > 0)
    dataset = load(listed, DIMS, f"y ~ total({column}, {'^'.join(keys)})", absent=absent, where="j != 0")
    cells = (PANEL if absent == "zero" else listed).with_columns(sum=pl.col(column).sum().over(*keys))
    expected = {(i, j, t): total for i, j, t, total in cells.select("i", "j", "t", "sum").rows() if j != 0}
    assert values_of(dataset) == pytest.approx(expected)


def test_a_total_with_a_missing_part_is_missing():
    panel = PANEL.with_columns(x=pl.when((pl.col("i") > 0) | (pl.col("j") > 0)).then("x"))
    dataset = load(panel, DIMS, "y ~ total(x, i^t)")
    assert {cell[0] for cell in values_of(dataset)} == {1, 2, 3, 4, 5}
    assert "null_covariates" in warned(dataset)


@pytest.mark.parametrize(("amount", "counted"), [("y", lambda i, j: True), ("y * (i != j)", lambda i, j: i != j)])
def test_weights_may_divide_by_a_total_of_the_count(amount, counted):
    dataset = load(PANEL.filter(pl.col("y") > 0), DIMS, "y ~ d:t", weights=f"1 / total({amount}, j^t)", method="ppml")
    totals = {
        (j, t): sum(CELLS[i, j, t]["y"] for i in range(6) if counted(i, j))
        for j, t in itertools.product(range(6), repeat=2)
    }
    assert values_of(dataset, dataset.weights) == pytest.approx({cell: 1 / totals[cell[1:]] for cell in CELLS})
    assert dataset.weights_use_count


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ lag(y)", {}, "uses the count 'y'.*biases"),
        ("y ~ x", {"define": "a=log1p(y)", "where": "lead(a) > 0"}, "uses the count"),
        ("y ~ staggered(onset(y > 0))", {}, "uses the count"),
        ("y ~ total(y, i^t)", {}, "only --weights"),
        ("y ~ total(y, i^t)", {"weights": "total(y, i^t)"}, "only --weights"),
        ("y ~ x", {"weights": "y + 1"}, "may not use the count"),
        ("y ~ lag(x, 6)", {}, "no two periods"),
        ("y ~ lag(x, 1.5)", {}, "whole number"),
        ("y ~ lag(x, k)", {}, "whole number"),
        ("c ~ x", {"define": "c=lag(w)"}, "cannot make a dim or the count"),
    ],
)
def test_refusals_give_the_reason(formula, options, message):
    with pytest.raises(UsageError, match=message):
        load(PANEL, DIMS, formula, method="ppml", **options)


def test_a_lag_asks_which_dim_is_time_if_nothing_says():
    unnamed = PANEL.rename({"t": "wave"})
    with pytest.raises(UsageError, match="--period"):
        load(unnamed, "i,j,wave", "y ~ lag(x)")
    assert len(values_of(load(unnamed, "i,j,wave", "y ~ lag(x)", period="wave"))) == 6 * 6 * 5
    with pytest.raises(UsageError, match="neither whole numbers nor dates"):
        load(PANEL.with_columns(t=pl.format("w{}", "t")), DIMS, "y ~ lag(x)")

"""staggered(), and which products of factors are terms."""

from datetime import date

import numpy as np
import polars as pl
import pytest

import polyads_cli
from polyads_cli.data.covariates import occurrences
from polyads_cli.errors import NothingToEstimateError, UsageError
from tests.commands import full_panel
from tests.data.loading import load, observed_cells, spelled_out, warned

DIMS = "i,j,t"
PANEL = full_panel(n=8, periods=5, mean=2)


def with_cohorts(*cohorts):
    """The pairs take the cohorts in turn."""
    return PANEL.with_columns(g=pl.Series(cohorts).gather((PANEL["i"] * 7 + PANEL["j"]) % len(cohorts)))


def names(dataset):
    return [term.name for term in dataset.terms]


def test_each_cohort_has_a_term_for_each_period_from_adoption_on():
    panel = with_cohorts(None, 3, 2, 5, 9)
    dataset = load(panel, DIMS, "y ~ staggered(g)")
    pairs = [(2, 2), (2, 3), (2, 4), (3, 3), (3, 4)]
    assert dataset.resolved["staggered"] == [
        {"term": f"g::{g}:t::{t}", "cohort": str(g), "period": str(t), "event": t - g} for g, t in pairs
    ]
    by_hand = panel.select((pl.col("g").eq_missing(g) & (pl.col("t") == t)).alias(f"{g}{t}") for g, t in pairs)
    assert (spelled_out(dataset)[:, 4:] == by_hand.to_numpy()).all()
    assert not warned(dataset)


def test_pre_adds_the_earlier_periods_but_the_last_that_occurs():
    dataset = load(with_cohorts(None, 3, 7), DIMS, "y ~ staggered(g, pre=true)", where="t != 2")
    assert [(term["period"], term["event"]) for term in dataset.resolved["staggered"]] == [
        ("0", -3),
        ("3", 0),
        ("4", 1),
    ]


def test_the_always_treated_are_left_out():
    panel = with_cohorts(None, 0, 1, 3)
    dataset = load(panel, DIMS, "y ~ staggered(g)", where="t >= 1")
    assert "2 cohorts" in warned(dataset)["always_treated"]
    assert names(dataset) == ["g::3:t::3", "g::3:t::4"]
    assert dataset.rows["dropped"]["always_treated"] == panel.filter(pl.col("g") <= 1, pl.col("t") >= 1).height
    assert len(observed_cells(dataset)) == dataset.rows["used"]


def test_periods_without_a_control_are_left_out():
    result = polyads_cli.fit(with_cohorts(1, 2, 3), DIMS, "y ~ staggered(g)", method="ppml")
    assert [c.term for c in result.coefficients] == ["g::1:t::1", "g::1:t::2", "g::2:t::2"]
    assert "no_control" in {notice.code for notice in result.warnings} and not result.dropped


def test_events_are_counted_in_steps_of_the_dates():
    quarters = [date(2020 + k // 4, 3 * (k % 4) + 1, 1) for k in range(5)]
    panel = with_cohorts(None, date(2020, 7, 1), date(2020, 8, 15), date(2021, 1, 2))
    dataset = load(panel.with_columns(pl.col("t").replace_strict(range(5), quarters)), DIMS, "y ~ staggered(g)")
    assert [(term["cohort"], term["period"], term["event"]) for term in dataset.resolved["staggered"]] == [
        ("2020-07-01", "2020-07-01", 0),
        ("2020-07-01", "2020-10-01", 1),
        ("2020-07-01", "2021-01-01", 2),
        ("2020-08-15", "2020-10-01", 0),
        ("2020-08-15", "2021-01-01", 1),
    ]
    assert spelled_out(dataset)[:, 4:].sum(axis=0).tolist() == [16] * 5


def test_interactions_are_terms_but_are_not_averaged():
    panel = with_cohorts(None, 3, 4).with_columns(kind=pl.when(g=3, i=0).then(pl.lit("b")).otherwise(pl.lit("a")))
    dataset = load(panel, DIMS, "y ~ staggered(g) + staggered(g):x + staggered(g):kind")
    plain = ["g::3:t::3", "g::3:t::4", "g::4:t::4"]
    assert names(dataset) == [*plain, *(f"{name}:x" for name in plain), *(f"{name}:kind::b" for name in plain[:2])]
    assert [term["term"] for term in dataset.resolved["staggered"]] == plain


@pytest.mark.slow
@pytest.mark.parametrize("method", ["polyads", "ppml", "debiased", "cycles"])
def test_every_method_fits_it_as_dummies_made_by_hand(method):
    panel = with_cohorts(None, 3, 4).with_columns(d=pl.col("t") >= pl.col("g").fill_null(9))
    by_hand = "y ~ " + " + ".join(f"I(coalesce(g, 0) == {g} and t == {t})" for g, t in [(3, 3), (3, 4), (4, 4)])
    ours, theirs = (polyads_cli.fit(panel, DIMS, text, method=method) for text in ("y ~ staggered(onset(d))", by_hand))
    assert [c.estimate for c in ours.coefficients] == pytest.approx([c.estimate for c in theirs.coefficients])


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("y ~ staggered(g, pre=true)", NothingToEstimateError, "never treated, and there are none"),
        ("y ~ staggered(g * 0)", NothingToEstimateError, "onset"),
        ("y ~ staggered(g > 2)", UsageError, r"staggered\(onset\(g > 2\)\)"),
        ("y ~ staggered(g, t)", UsageError, "pre=true"),
        ("y ~ staggered(g) + staggered(g + 1)", UsageError, "one way"),
        ("y ~ log(staggered(g))", UsageError, "part of an expression"),
    ],
)
def test_refusals_say_what_to_write(formula, error, message):
    with pytest.raises(error, match=message):
        load(with_cohorts(2, 3), DIMS, formula)


@pytest.mark.parametrize("term", ["C(i):C(j):chosen", "i(group(i, j), chosen)"])
def test_the_limit_counts_the_products_that_occur(term):
    panel = full_panel(n=50, periods=2).with_columns(chosen=(pl.col("i") < 2) & (pl.col("j") < 3) & (pl.col("t") == 1))
    assert len(load(panel, DIMS, f"y ~ x + {term}").terms) == 7
    with pytest.raises(UsageError, match=r"2,50[01] terms, and the limit is 2,000"):
        load(panel, DIMS, f"y ~ x + {term.replace('chosen', 'x')}")


@pytest.mark.parametrize("most_listed", [1 << 22, 70, 40])
def test_a_product_that_only_zero_cells_have_is_still_a_term(monkeypatch, most_listed):
    monkeypatch.setattr(occurrences, "_MOST_LISTED", most_listed)
    pairs = with_cohorts(0, 1, 2).filter(t=0).select("i", "j", "g", z=pl.col("g") > 0)
    edges = with_cohorts(0, 1, 2).filter(pl.col("y") > 0, (pl.col("g") != 2) | (pl.col("t") != 4)).drop("g")
    dataset = load(edges, DIMS, "y ~ C(g):C(t):z", table=[pairs])
    occurring = np.array(names(dataset))[spelled_out(dataset)[:, 4:].any(axis=0)]
    assert "g::2:t::4:z" in occurring and len(occurring) == 10
    assert len(dataset.terms) == (10 if most_listed >= 64 else 15)

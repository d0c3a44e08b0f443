"""`--define`, the functions that choose among values, and what users of other tools type."""

import math
from datetime import date

import numpy as np
import polars as pl
import pytest

from polyads_cli import DataError, UsageError, fit
from polyads_cli.formula.compile import as_number
from polyads_cli.formula.parser import parse_formula
from tests.commands import fit_json, full_panel, numbers
from tests.data.loading import load, observed_cells, spelled_out, warned

DIMS, NAN = "i,j,t", math.nan
FULL = full_panel(n=8, periods=6)
EDGES = FULL.filter(pl.col("y") > 0).with_columns(adopted=pl.when(pl.col("i") < 5).then(1 + pl.col("i") % 3))
FRAME = pl.DataFrame(
    {
        "x": [-2.5, 0.25, None, NAN],
        "n": [7, -9, None, 2**60 + 1],
        "s": ["b", "a", None, "d"],
        "day": [date(2020, 3, 31), date(2020, 4, 1), None, date(2020, 12, 1)],
    }
)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("min(x, 0)", [-2.5, 0, None, NAN]),
        ("max(x, n, 1)", [7, 1, None, NAN]),
        ("clip(n, -5, 5)", [5, -5, None, 5]),
        ("floor(x)", [-3, 0, None, NAN]),
        ("round(x)", [-3, 0, None, NAN]),
        ("round(x, 1)", [-2.5, 0.3, None, NAN]),
        ("round(n * 2, -1) < 15", [1, 1, None, 0]),
        ("is_null(x)", [0, 0, 1, 0]),
        ("coalesce(x, n, 4)", [-2.5, 0.25, 4, NAN]),
        ("coalesce(n, 0) % 2", [1, 1, 0, 1]),
        ("coalesce(s, 'a') == 'a'", [0, 1, 1, 0]),
        ("year(coalesce(day, '2099-01-01'))", [2020, 2020, 2099, 2020]),
        ("quarter(day)", [1, 2, None, 4]),
        ("ifelse(x > 0, log(x * 4), 2)", [2, 0, None, NAN]),
        ("ifelse(is_null(n), 3, n > 0)", [1, 0, 3, 1]),
        ("min(s, 'b') == 'b'", [1, 0, None, 1]),
    ],
)
def test_function_values(text, expected):
    node = parse_formula(f"y ~ I({text})").terms[0][0]
    assert FRAME.select(as_number(node, FRAME.schema)).to_series().equals(pl.Series(expected, dtype=pl.Float64))


def test_a_staggered_event_study_keeps_the_never_treated():
    dataset = load(EDGES, DIMS, "y ~ i(rel, ref=-1)", define="rel=coalesce(clip(t - adopted, -2, 2), -1)")
    assert [term.name for term in dataset.terms] == ["rel::-2", "rel::0", "rel::1", "rel::2"]
    assert (dataset.resolved["references"], warned(dataset)) == ({"rel": "-1"}, {})
    table = spelled_out(dataset)
    rel = np.where(table[:, 0] < 5, np.clip(table[:, 2] - 1 - table[:, 0] % 3, -2, 2), -1)
    assert len(table) == len(FULL)
    assert np.array_equal(table[:, 4:], rel[:, None] == [-2, 0, 1, 2])


def test_a_long_chain_of_cases():
    cases = "".join(f"ifelse(i == {k}, {k * k}, " for k in range(20)) + "0" + ")" * 20
    table = spelled_out(load(EDGES, DIMS, "y ~ clip(a, 1, 40)", define=f"a={cases}"))
    assert np.array_equal(table[:, 4], np.clip(table[:, 0] ** 2, 1, 40))


def test_a_null_that_gets_through_still_hides_its_cells():
    dataset = load(EDGES, DIMS, "y ~ ifelse(i < 7, adopted, 0):j:t")
    assert set(observed_cells(dataset)[:, 0]) == {0, 1, 2, 3, 4, 7}
    assert set(observed_cells(load(EDGES, DIMS, "y ~ d:t", where="is_null(adopted)"))[:, 0]) == {5, 6, 7}


def test_dated_events_become_yearly_counts():
    events = EDGES.with_columns(k=pl.int_ranges("y")).explode("k")
    events = events.select("i", "j", "d", date=pl.date(2000 + pl.col("t"), 1 + pl.col("k") % 12, 1).cast(pl.String))
    define = {"post": "year(date) >= 2003", "yr": "year(date)"}
    dataset = load(events, "i,j,yr", "~ d:post", define=define, count_rows=True, where="yr > 2000")
    assert np.array_equal(
        spelled_out(dataset), spelled_out(load(EDGES, DIMS, "y ~ d:post", where="t > 0")), equal_nan=True
    )
    assert dataset.labels[2].to_list() == list(range(2000, 2006))


def test_a_defined_count_from_a_config(tmp_path):
    FULL.with_columns(a=pl.col("y") // 2, b=pl.col("y") - pl.col("y") // 2).drop("y").write_parquet(
        tmp_path / "e.parquet"
    )
    config = 'data = "e.parquet"\nformula = "y ~ z | i^j + i^t + j^t"\n[define]\ny = "a + b"\nz = "x"\n'
    (tmp_path / "fit.toml").write_text(config, encoding="utf-8")
    saved = fit_json("--config", tmp_path / "fit.toml")
    assert numbers(saved) == numbers(fit(FULL.rename({"x": "z"}), DIMS, "y ~ z"))
    assert saved["model"]["define"] == {"y": "a + b", "z": "x"}


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ a", {"define": ["a=b + 1", "b=a"]}, "uses itself"),
        ("y ~ d", {"define": "d=x + 1"}, "has a column of that name"),
        ("y ~ a", {"define": "a=y > 0"}, "count 'y' cannot also"),
        ("y ~ x", {"define": "a=y + 0", "where": "a > 1"}, "may not mention the count"),
        ("a ~ x", {"define": "a=y + 0", "where": "y > 1"}, "may not mention the count"),
        ("y ~ a", {"define": "a=x + 1", "fill": "a=0"}, "for its columns: x"),
        ("y ~ a", {"define": "a=x +"}, "definition of a"),
        ("y ~ x", {"define": "a b=x"}, "NAME=EXPR"),
        ("y ~ a30", {"define": ["a0=x", *(f"a{k + 1}=a{k} * a{k}" for k in range(30))]}, "operations"),
        ("y ~ clip(x, 5, -5)", {}, "lower bound"),
        ("y ~ coalesce(x, 'none')", {}, "mixes numbers"),
        ("y ~ sunab(adopted, t)", {}, "staggered"),
        ("y ~ i(t, x, bin=2, ref=1)", {}, "clip"),
        ("y ~ i(t, bin=list(a=1:3))", {}, "clip"),
        ("y ~ l(x, 1)", {}, r"lag\(x, 1\)"),
        ("y ~ is.na(x)", {}, "is_null"),
        ("y ~ x + i[t] | j", {}, "Slopes in brackets"),
        ("y ~ x", {"exposure": "w"}, r"offset\(log"),
    ],
)
def test_refusals_say_what_to_do(formula, options, message):
    with pytest.raises(UsageError, match=message):
        load(EDGES, DIMS, formula, **options)


def test_crossed_factors_give_a_term_for_each_cohort_and_period_that_occurs():
    dataset = load(EDGES, DIMS, "y ~ i(rel, ref=-1):C(coalesce(adopted, 0))", define="rel=coalesce(t - adopted, -1)")
    assert spelled_out(dataset)[:, 4:].any(axis=0).sum() == 3 * 5 == len(dataset.terms)


def test_a_dim_must_be_defined_on_every_row():
    with pytest.raises(DataError, match="'yr' is infinite or undefined"):
        load(EDGES.with_columns(date=pl.lit("soon")), "i,j,yr", "y ~ d", define="yr=year(date)")


def test_an_unused_definition_is_reported():
    assert "--define b" in warned(load(FULL, DIMS, "y ~ a", define=["a=c", "b=d", "c=x"]))["unused_input"]

from datetime import date, datetime, timedelta

import numpy as np
import polars as pl
import pytest

import polyads_cli
from polyads_cli.errors import UsageError
from polyads_cli.formula.compile import to_polars
from polyads_cli.formula.parser import parse_formula
from tests.commands import full_panel
from tests.data.loading import every_cell, load, partition

PANEL = full_panel(n=9, periods=4, mean=2)


def evaluated(text, **columns):
    frame = pl.DataFrame(columns)
    return frame.select(to_polars(parse_formula(f"~ {text}").terms[0][0], frame.schema)).to_series().to_list()


@pytest.mark.parametrize("stored", [lambda day: day, str, lambda day: datetime(day.year, day.month, day.day, 23, 59)])
def test_a_period_is_named_by_its_first_day(stored):
    days = [date(1969, 12, 20) + timedelta(days=k * 11) for k in range(80)]
    column = [*map(stored, days), None]
    assert evaluated("yearmonth(d)", d=column) == [*(day.replace(day=1) for day in days), None]
    assert evaluated("yearweek(d)", d=column) == [*(day - timedelta(days=day.weekday()) for day in days), None]
    quarters = [date(day.year, (day.month - 1) // 3 * 3 + 1, 1) for day in days]
    assert evaluated("yearquarter(d)", d=column) == [*quarters, None]


def test_group_never_merges_two_ids():
    ids = evaluated("group(a, b)", a=["x|y", "x", "x\\", "x", "x"], b=["z", "y|z", "|z", "\\|z", None])
    assert len(set(ids)) == 5 and ids[-1] is None
    assert evaluated("group(a, b)", a=[1.0, -0.0, 0.5], b=[True, False, True]) == ["1|true", "0|false", "0.5|true"]


def test_pair_has_no_order_and_matches_ids_as_comparisons_do():
    assert evaluated("pair(a, b)", a=["01", "2", "x", None], b=[2, 1, 1, 1]) == ["1|2", "1|2", "1|x", None]


def test_a_group_can_be_a_dim():
    split = PANEL.with_columns(city=pl.col("i") // 3, sex=pl.col("i") % 3).drop("i")
    grouped = polyads_cli.fit(split, "g,j,t", "y ~ x", define="g=group(city, sex)")
    assert grouped.coefficients[0].estimate == pytest.approx(
        polyads_cli.fit(PANEL, "i,j,t", "y ~ x").coefficients[0].estimate
    )


@pytest.mark.parametrize(("key", "define"), [("pair(i, j)", {}), ("pair(j,i)", {}), ("p", {"p": "pair(i, j)"})])
def test_pair_groups_a_cell_with_its_reverse(key, define):
    shifted = PANEL.with_columns(pl.col("j") + 2)  # so that one id has different codes on the two dims
    dataset = load(shifted, "i,j,t", f"y ~ x | {key} + i^t", cluster=f"{key}+t", define=define, method="ppml")
    cells = every_cell(dataset)
    expected = partition(np.sort(cells[:, :2] + [0, 2], axis=1))
    assert partition(dataset.fixed_effects[0].codes(cells)) == expected
    assert partition(dataset.clusters[0].codes(cells)) == expected


@pytest.mark.parametrize("method", ["ppml", "polyads"])
def test_pair_gives_the_numbers_of_a_column_of_pair_ids(method):
    frame = PANEL.with_columns(p=pl.min_horizontal("i", "j") * 100 + pl.max_horizontal("i", "j"))
    effects = "{} + i^t + j^t" if method == "ppml" else "group(i, j) + i^t + j^t"
    ours, by_hand = (
        polyads_cli.fit(frame, "i,j,t", f"y ~ x | {effects.format(key)}", cluster=key, method=method).coefficients[0]
        for key in ("pair(i,j)", "p")
    )
    assert (ours.estimate, ours.std_error) == pytest.approx((by_hand.estimate, by_hand.std_error), rel=1e-6)


def test_an_effect_takes_no_other_function():
    with pytest.raises(UsageError, match="--define"):
        parse_formula("y ~ x | floor(i)^t")


@pytest.mark.parametrize(
    ("term", "is_exact"),
    [
        ("I(year^3)", True),
        ("I((year - 2005)^3 * year):post", True),
        ("I(stata_year^2):I(x > 0)", True),
        ("I(year^5)", False),
        ("I(year^3):I(year^2)", False),
        ("I(year / 3)", False),
        ("I(year^0.5)", False),
        ("year:x", False),
    ],
)
def test_whole_numbers_are_exact_as_far_as_a_double_holds_them(term, is_exact):
    frame = PANEL.with_columns(year=pl.col("t") + 2000, stata_year=(pl.col("t") + 2000).cast(pl.Float32))
    assert (load(frame, "i,j,t", f"y ~ {term}").terms[0].precision == 0) == is_exact


def test_dates_stored_as_eight_digits_are_read_as_text():
    frame = PANEL.with_columns(date=20200115 + 100 * pl.col("t")).drop("t")
    months = load(frame, "i,j,m", "y ~ x", define="m=yearmonth(date)", as_text="date").labels[2]
    assert months.head(2).cast(pl.String).to_list() == ["2020-01-01", "2020-02-01"]

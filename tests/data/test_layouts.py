"""Files that are laid out in a way that would give a wrong number, and the remedies that the messages offer."""

import re

import numpy as np
import polars as pl
import pytest

from polyads_cli import DataError, NothingToEstimateError, fit
from polyads_cli.data.checks.unusable import POLYADS, explain_unusable
from tests.commands import full_panel
from tests.data.loading import load, observed_cells, spelled_out, warned

DIMS = "i,j,t"
FULL = full_panel(n=8, periods=4)
EDGES = FULL.filter(pl.col("y") > 0)
COUNTIES = full_panel().filter(j=0).select("t", "y", "x", county="i", state=pl.col("i") // 3)


@pytest.mark.parametrize(("formula", "error"), [("y ~ x | county + t", DataError), ("y ~ x", NothingToEstimateError)])
def test_a_nested_dim_is_refused_by_name(formula, error):
    with pytest.raises(error, match=r"county is nested in state.*--dims county,t:"):
        load(COUNTIES, "county,t,state", formula)


def test_the_group_of_a_nested_dim_serves_as_a_cluster():
    plain, by_state = (fit(COUNTIES, "county,t", "y ~ x", cluster=way).coefficients[0] for way in (None, "state"))
    assert by_state.estimate == pytest.approx(plain.estimate, rel=1e-9)
    assert by_state.std_error != pytest.approx(plain.std_error, rel=0.01)


def test_the_id_of_a_pair_is_the_dim_to_leave_out():
    with pytest.raises(DataError, match="Give --dims i,t,j: pair can still be"):
        load(FULL.with_columns(pair=pl.col("i") * 10 + pl.col("j")), None, "y ~ x | i^t + j^t + pair")


@pytest.mark.parametrize(
    ("effects", "options"),
    [("county + t", {"absent": "unobserved"}), ("county + t", {"min_count": 1}), ("county^state + state^t", {})],
)
def test_a_nested_dim_that_makes_no_false_zero_is_accepted(effects, options):
    assert not warned(load(COUNTIES, "county,t,state", f"y ~ x | {effects}", **options))


def test_one_choice_for_each_person_is_no_nesting():
    choices = pl.DataFrame({"i": range(60), "j": np.arange(60) % 4, "y": 1})
    assert len(observed_cells(load(choices, "i,j", "y ~ j | i"))) == 240


def test_a_dim_with_one_node_is_named():
    with pytest.raises(NothingToEstimateError, match="Only one node of t is observed"):
        load(FULL, DIMS, "y ~ x", where="t == 1")


def test_one_zero_row_and_one_missing_row_are_enough_for_a_warning():
    busy = full_panel(n=8, periods=4, mean=40).with_columns(y=pl.col("y") * (pl.int_range(pl.len()) != 9))
    assert "missing_rows" in warned(load(busy[1:], DIMS, "y ~ x"))
    assert not warned(load(busy[1:], DIMS, "y ~ x", absent="unobserved"))


def test_missing_rows_that_the_fit_does_not_use_are_no_concern():
    unlinked = FULL.filter(pl.col("i") + pl.col("j") != 7)
    assert not warned(load(unlinked, DIMS, "y ~ x"))
    assert "missing_rows" in warned(load(unlinked, DIMS, "y ~ x | i^t + j^t"))


def test_zero_rows_that_carry_a_value_other_than_the_fill_are_no_concern():
    whole = FULL.with_columns(x=(pl.col("x") > 0.5).cast(pl.Int8))
    dataset = load(whole.filter(pl.col("x") + pl.col("y") > 0), DIMS, "y ~ x", fill="x=0")
    assert not warned(dataset)
    assert np.array_equal(spelled_out(dataset), spelled_out(load(whole, DIMS, "y ~ x")))


@pytest.mark.parametrize(
    ("frame", "formula", "table", "warns"),
    [
        (EDGES, "y ~ x", None, True),
        (EDGES.drop("x"), "y ~ x", EDGES.select("i", "j", "t", "x"), True),
        (EDGES.drop("x"), "y ~ x", FULL.filter(pl.col("x") > 1).select("i", "j", "t", "x"), False),
        (EDGES.with_columns(x="d"), "y ~ x:t", None, False),
        (EDGES.with_columns(x="d"), "y ~ x | i^t + j^t", None, True),
    ],
)
def test_a_fill_that_follows_the_count(frame, formula, table, warns):
    assert ("fill_follows_count" in warned(load(frame, DIMS, formula, fill="x=0", table=table))) == warns


@pytest.mark.parametrize("adopted", [pl.lit(2), 1 + pl.col("i") % 3])
def test_fill_leaves_nulls_and_coalesce_does_not(adopted):
    edges = EDGES.with_columns(adopted=pl.when(pl.col("i") < 4).then(adopted))
    message = warned(load(edges, DIMS, "y ~ I(t >= adopted):j", fill="adopted=9999"))["fill_leaves_nulls"]
    mended = load(edges, DIMS, f"y ~ I(t >= {re.search(r'coalesce[(].*[)]', message)[0]}):j")
    assert not warned(mended)
    assert np.array_equal(spelled_out(mended), spelled_out(load(edges.fill_null(9999), DIMS, "y ~ I(t >= adopted):j")))


def test_ids_that_fill_has_dealt_with_are_not_reported():
    nodes = {"i": pl.DataFrame({"i": [1, 2], "lib": [1, 1]})}
    assert not warned(load(EDGES, DIMS, "y ~ i.lib:j:t", nodes=nodes, fill="i.lib=0"))
    assert "unmatched_ids" in warned(load(EDGES, DIMS, "y ~ i.lib:j:t", nodes=nodes))


@pytest.mark.parametrize(
    ("offset", "expected"),
    [
        ("pop", {"unlogged_offset"}),
        ("days", {"unlogged_offset"}),
        ("log(pop)", set()),
        ("lpop", set()),
        ("w", {"absorbed_offset"}),
    ],
)
def test_offsets_that_do_not_do_what_was_meant(offset, expected):
    frame = FULL.with_columns(lpop=pl.col("x") + 10, pop=(pl.col("x") + 10).exp(), days=(pl.col("x") + 9).floor())
    assert set(warned(load(frame, DIMS, f"y ~ d:t + offset({offset})"))) == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    ("term", "says", "never"),
    [
        ("x + offset(log(size))", "without exposure", "log1p"),
        ("log(size)", "log1p", "divides"),
        ("I(x / size)", "divides by 0", "log"),
        ("sqrt(size - 1)", "negative", "log"),
        ("log(abs(i - j))", "i is j", "--fill"),
    ],
)
def test_the_remedy_for_a_term_with_no_value_fits_its_cause_and_works(term, says, never):
    frame = FULL.with_columns(size=(pl.col("w") + 1).clip(0, None))
    dataset = load(frame, DIMS, f"y ~ {term}")
    cells = observed_cells(dataset)
    message = str(explain_unusable(dataset, cells, "PPML", complete=True))
    assert says in message
    assert never not in message
    mended = load(frame, DIMS, f"y ~ {term}", where=re.search(r'--where "(.*?)"', message)[1])
    assert "too large" in str(explain_unusable(mended, observed_cells(mended), "PPML", complete=True))


def test_the_remedy_for_a_stored_nan_works():
    frame = FULL.with_columns(x=pl.when(pl.col("x") < 1).then("x").otherwise(np.nan))
    dataset = load(frame, DIMS, "y ~ x")
    assert "--missing NaN" in str(explain_unusable(dataset, observed_cells(dataset), "PPML", complete=True))
    assert len(observed_cells(load(frame, DIMS, "y ~ x", missing="NaN"))) == (FULL["x"] < 1).sum()


def test_no_fill_is_advised_for_a_column_of_the_positive_cells():
    for frame, table in [(EDGES, None), (EDGES.drop("x"), EDGES.select("i", "j", "t", "x"))]:
        dataset = load(frame, DIMS, "y ~ x", table=table)
        for needed_by in (POLYADS, "PPML"):
            message = str(explain_unusable(dataset, observed_cells(dataset), needed_by, complete=True))
            assert f"unknown at {len(FULL) - len(EDGES)} cells" in message
            assert ("--fill" in message, "--min-count" in message) == (False, needed_by == POLYADS)


@pytest.mark.parametrize("write", [str, "{:.7g}".format, "{:.9g}".format])
def test_singles_written_as_text_keep_their_precision(write):
    singles = (1e6 + 1e3 * (FULL["d"] + FULL["w"])).to_numpy().astype(np.float32)
    frame = FULL.with_columns(z=np.array([float(write(value)) for value in singles]))
    assert [(term.term, term.reason) for term in fit(frame, DIMS, "y ~ x + z").dropped] == [("z", "absorbed")]


def test_an_amount_with_nine_exact_digits_is_no_single():
    assert not fit(FULL.with_columns(z=(5e6 + pl.col("x") / 4).round(2)), DIMS, "y ~ z").dropped


@pytest.mark.parametrize(
    ("method", "accepted"), [("polyads", False), ("cycles", False), ("ppml", True), ("debiased", True)]
)
def test_amounts_need_a_method_for_means(method, accepted):
    amounts = FULL.with_columns(pl.col("y") * 0.3)
    if accepted:
        assert load(amounts, DIMS, "y ~ x", method=method).counts.sum() == pytest.approx(amounts["y"].sum())
    else:
        with pytest.raises(DataError, match=r"not a whole number.*--method auto"):
            load(amounts, DIMS, "y ~ x", method=method)


def test_rounded_counts_are_not_taken_for_hidden_ones():
    edges = full_panel(mean=3).filter(pl.col("y") > 0)
    heaped = edges.with_columns(pl.col("y").clip(5, None))
    assert list(warned(load(heaped, DIMS, "y ~ d:t"))) == ["rounded_counts"]
    assert "--min-count 6" in warned(load(heaped, DIMS, "y ~ d:t", show_values=True))["rounded_counts"]
    mended = load(heaped, DIMS, "y ~ d:t", min_count=6)
    assert not warned(mended)
    assert np.array_equal(mended.counts, load(edges, DIMS, "y ~ d:t", min_count=6).counts)
    assert "multiples" in warned(load(edges.with_columns(pl.col("y") * 5), DIMS, "y ~ d:t"))["rounded_counts"]

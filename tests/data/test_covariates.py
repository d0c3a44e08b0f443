"""Every way of giving a covariate at a cell with no row must match the full panel that spells it out."""

import numpy as np
import polars as pl
import pytest

from polyads_cli import DataError, NothingToEstimateError, UsageError, fit
from tests.commands import codes, full_panel

DIMS = ["i", "j", "t"]
FULL = full_panel()
EDGES = FULL.filter(pl.col("y") > 0)


def assert_same(result, expected):
    assert result.n_polyads == expected.n_polyads
    for field in ("estimate", "std_error"):
        found = [getattr(row, field) for row in result.coefficients]
        assert found == pytest.approx([getattr(row, field) for row in expected.coefficients], rel=1e-9)


def spelled_out(expression, frame=FULL, **options):
    return fit(frame.with_columns(z=expression), DIMS, "y ~ z", **options)


def test_a_product_of_lower_level_columns_needs_no_zero_row():
    result = fit(EDGES, DIMS, "y ~ d:post")
    assert_same(result, spelled_out(pl.col("d") * pl.col("post")))
    assert result.model["levels"] == {"d": ["i", "j"], "post": ["t"]}
    assert (result.model["min_count"], result.warnings) == (0, [])


def test_an_expression_across_levels():
    assert_same(fit(EDGES, DIMS, "y ~ I(d > t / 4)"), spelled_out(pl.col("d") > pl.col("t") / 4))


def test_tables_by_dims_and_by_node_attributes():
    ids = EDGES.select(*DIMS, "y")
    assert_same(fit(ids, DIMS, "y ~ x", table=FULL.select(*DIMS, "x").reverse()), fit(FULL, DIMS, "y ~ x"))
    nodes = pl.DataFrame({"id": range(20), "city": [f"c{n % 3}" for n in range(20)]})
    cities = [(f"c{a}", f"c{b}", float(a * b + (a == b))) for a in range(3) for b in range(3)]
    table = pl.DataFrame(cities, schema=["i.city", "j.city", "km"], orient="row")
    a, b = pl.col("i") % 3, pl.col("j") % 3
    result = fit(ids, DIMS, "y ~ km:t", nodes={"i,j": nodes}, table=table)
    assert_same(result, spelled_out((a * b + (a == b)) * pl.col("t")))


def test_features_from_a_file(tmp_path):
    file = tmp_path / "my features.py"
    code = "def near(cells):\n    return cells.select(z=(cells['i'] - cells['j']).abs() * cells['t'])\n"
    file.write_text(code, encoding="utf-8")
    expected = spelled_out((pl.col("i") - pl.col("j")).abs() * pl.col("t"))
    assert_same(fit(EDGES.select(*DIMS, "y"), DIMS, features=f"{file}:near"), expected)
    with pytest.raises(UsageError, match="defines no function 'far'"):
        fit(EDGES, DIMS, "y ~ z", features=f"{file}:far")


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda cells: cells.head(1).with_columns(z=1.0), "one row for each cell"),
        (lambda cells: cells.reverse().with_columns(z=1.0), "reordered"),
        (lambda cells: cells.select(z=pl.when(pl.col("i") > 0).then(pl.col("j") * pl.col("t"))), "returns null"),
    ],
)
def test_features_that_misbehave(function, message):
    with pytest.raises(DataError, match=message):
        fit(EDGES, DIMS, "y ~ z", features=function)


def test_fill_gives_the_cells_with_no_row():
    result = fit(EDGES, DIMS, "y ~ x", fill={"x": -0.5})
    assert_same(result, spelled_out(pl.when(pl.col("y") > 0).then("x").otherwise(-0.5)))


def test_a_column_known_on_positive_cells_alone_brings_a_floor():
    full = full_panel(mean=4)
    result = fit(full.filter(pl.col("y") > 0), DIMS, "y ~ x")
    assert_same(result, fit(full, DIMS, "y ~ x", min_count=1))
    assert (result.model["min_count"], "positive_cells_only" in codes(result)) == (1, True)


def test_no_floor_where_no_zero_cell_is_needed():
    full = full_panel(n=7).with_columns(pl.col("y") + 1).filter(pl.col("i") != pl.col("j"))
    assert fit(full, DIMS, "y ~ x", where="i != j").model["min_count"] == 0


def test_the_floor_may_leave_nothing():
    with pytest.raises(NothingToEstimateError, match="Add rows with a count of 0"):
        fit(full_panel(n=25, mean=0.08).filter(pl.col("y") > 0), DIMS, "y ~ x")


@pytest.mark.parametrize("options", [{"model": "gmm"}, {"model": "logit"}])
def test_other_models_take_no_floor(options):
    with pytest.raises(DataError, match=r"'x' is unknown at [\d,]+ cells.*--table"):
        fit(EDGES, DIMS, "y ~ x", **options)


def test_a_missing_table_row_is_counted_and_never_zero():
    with pytest.raises(DataError, match=r"'x' is unknown at 3 cells.*--fill x=VALUE"):
        fit(full_panel(mean=5).drop("x"), DIMS, "y ~ x", table=FULL.select(*DIMS, "x").slice(3))


def test_too_few_repeats_ask_for_the_level():
    two_periods = full_panel(n=12, periods=2).with_columns(
        y=(pl.col("i") + pl.col("j") + pl.col("t")) % 2 * pl.col("y")
    )
    edges = two_periods.filter(pl.col("y") > 0)
    with pytest.raises(DataError, match=r"Too few keys repeat.*--level d="):
        fit(edges, DIMS, "y ~ d:t")
    edges = edges.with_columns(pl.when(pl.col("i") % 3 == 0).then(1 - pl.col("t")).otherwise("t").alias("t"))
    assert fit(edges, DIMS, "y ~ d:t", level={"d": "i,j"}).model["levels"] == {"d": ["i", "j"]}


def test_two_levels_that_disagree_ask_for_the_level():
    # On the rows, `side` follows i and it follows t, since each half of i is seen in its own periods alone.
    edges = FULL.with_columns(side=pl.col("i") % 2).filter(pl.col("side") == pl.col("t") % 2, pl.col("y") > 0)
    with pytest.raises(DataError, match="on i or on t, which disagree"):
        fit(edges, DIMS, "y ~ side:j | i^j + t")


def test_a_declared_level_is_checked():
    with pytest.raises(DataError, match="does not depend on i,j alone"):
        fit(EDGES, DIMS, "y ~ x", level={"x": "i,j"})


@pytest.mark.parametrize("options", [{"fill": {"xx": 0}}, {"level": {"w": "i,t"}}, {"fill": {"x": "high"}}])
def test_options_that_would_do_nothing_are_refused(options):
    with pytest.raises(UsageError):
        fit(EDGES, DIMS, "y ~ x", **options)


def test_null_attributes_make_cells_unobserved_and_missing_nodes_are_errors():
    nodes = pl.DataFrame({"i": range(14), "size": [None, *np.linspace(1, 2, 13)]})
    result = fit(EDGES, DIMS, "y ~ i.size:j:t", nodes={"i": nodes})
    assert_same(result, fit(EDGES, DIMS, "y ~ i.size:j:t", nodes={"i": nodes.fill_null(7)}, where="i != 0"))
    assert result.rows["dropped"] == {"null_covariate": len(EDGES.filter(i=0))}
    with pytest.raises(DataError, match="1 node of i"):
        fit(EDGES, DIMS, "y ~ i.size:j:t", nodes={"i": nodes.slice(1)})


def test_conflicting_keys_in_a_side_file():
    nodes = pl.DataFrame({"i": [*range(14), 3], "size": np.arange(15.0)})
    with pytest.raises(DataError, match="share a key"):
        fit(EDGES, DIMS, "y ~ i.size:j:t", nodes={"i": nodes})


def test_events_and_repeated_cells_add_up():
    events = EDGES.with_columns(copy=pl.int_ranges("y")).explode("copy").drop("y", "x")
    expected = fit(EDGES, DIMS, "y ~ d:post")
    assert_same(fit(events, DIMS, "~ d:post", count_rows=True), expected)
    assert_same(fit(events.with_columns(y=1), DIMS, "y ~ d:post", duplicates="sum"), expected)
    with pytest.raises(DataError, match="differs between the rows of one cell"):
        fit(events, DIMS, "~ copy", count_rows=True)


def test_where_on_events_only_filters_them():
    events = EDGES.with_columns(copy=pl.int_ranges("y")).explode("copy").drop("y")
    result = fit(events, DIMS, "~ d:post", count_rows=True, where="copy != 1")
    assert_same(result, fit(events.filter(pl.col("copy") != 1), DIMS, "~ d:post", count_rows=True))
    assert "where_filters_rows" in codes(result)


def test_where_on_a_cell_level_column_hides_the_rows_that_fail():
    hidden = EDGES.with_columns(y=pl.when(pl.col("x") < 1).then("y"))
    assert_same(fit(EDGES, DIMS, "y ~ d:post", where="x < 1"), fit(hidden, DIMS, "y ~ d:post"))


@pytest.mark.parametrize(("where", "error"), [("y > 1", UsageError), ("log(d) < 1", DataError)])
def test_where_refusals(where, error):
    with pytest.raises(error):
        fit(EDGES, DIMS, "y ~ d:post", where=where)


def test_every_row_is_accounted_for():
    frame = full_panel(mean=6).with_columns(
        i=pl.when(pl.int_range(pl.len()) >= 2).then("i"),
        y=pl.when(pl.col("j") != 5).then("y"),
        x=pl.when((pl.col("j") != 6) | (pl.col("t") != 0)).then("x"),
    )
    rows = fit(frame, DIMS, "y ~ x", where="j != 7", min_count=2).rows
    small = frame.drop_nulls().filter(pl.col("j") != 7, pl.col("y") < 2).height
    assert rows["dropped"] == {
        "null_id": 2,
        "where": 70,
        "null_count": 70,
        "null_covariate": 14,
        "under_min_count": small,
    }
    assert rows["read"] == len(frame) == rows["used"] + sum(rows["dropped"].values())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("frame", "code", "cure"),
    [
        (EDGES.filter(pl.col("i") != pl.col("j")), "empty_diagonal", {"where": "i != j"}),
        (full_panel(mean=6).filter(pl.col("y") >= 5), "hidden_small_counts", {"min_count": 5}),
        (FULL.sample(fraction=0.8, seed=1), "missing_rows", {"absent": "unobserved"}),
    ],
)
def test_cells_that_may_not_be_zeros(frame, code, cure):
    (notice,) = (notice for notice in fit(frame, DIMS, "y ~ d:post").warnings if notice.code == code)
    assert "--" + next(iter(cure)).replace("_", "-") in notice.message
    assert code not in codes(fit(frame, DIMS, "y ~ d:post", **cure))


def test_clusters_that_are_too_few():
    assert "few_clusters" in codes(fit(FULL, DIMS, "y ~ x", cluster="i"))
    with pytest.raises(DataError, match="too few"):
        fit(full_panel(periods=3), DIMS, "y ~ x", cluster="t")


@pytest.mark.slow
@pytest.mark.parametrize(("stored", "typed"), [("e\u0301", "\xe9"), ("\xe9", "e\u0301")])
def test_text_matches_however_its_accents_are_stored(stored, typed):
    late = pl.when(pl.col("post") == 1).then(pl.lit(stored)).otherwise(pl.lit("e"))
    expected = fit(FULL, DIMS, "y ~ d:post")
    assert_same(fit(FULL.with_columns(era=late), DIMS, f"y ~ d:I(era == '{typed}')"), expected)
    named = FULL.with_columns(t=late + pl.col("t").cast(pl.String))
    assert_same(fit(named, DIMS, f"y ~ d:I(t in ['{typed}2', '{typed}3', '{typed}4'])"), expected)


def test_as_text_must_name_a_column():
    with pytest.raises(UsageError, match="Did you mean 'post'"):
        fit(FULL, DIMS, "y ~ x", as_text="pots")


def test_an_integer_dummy_is_not_taken_for_a_count_stored_as_floats():
    frame = FULL.select(*DIMS, "x", "post", visits=pl.col("y").cast(pl.Float32))
    with pytest.raises(UsageError, match="candidates are: post, visits"):
        fit(frame, DIMS)


def test_a_covariate_that_is_all_null_is_named():
    with pytest.raises(NothingToEstimateError, match="'x' is null on 980 cells"):
        fit(FULL.with_columns(x=pl.lit(None, pl.Float64)), DIMS, "y ~ x")


def test_absent_unobserved_without_a_zero_row_names_the_floor():
    assert "--min-count 1" in fit(EDGES, DIMS, "y ~ x", absent="unobserved").warnings[0].message
    assert codes(fit(EDGES, DIMS, "y ~ x", absent="unobserved", model="gmm")) >= {"no_zero_rows"}
    assert "no_zero_rows" not in codes(fit(EDGES, DIMS, "y ~ x", absent="unobserved", min_count=1))
    assert "no_zero_rows" not in codes(fit(FULL[1:], DIMS, "y ~ x", absent="unobserved"))


def test_one_way_effects_need_the_nodes_that_have_no_edge():
    rng, n = np.random.default_rng(0), 300
    places = pl.DataFrame({"j": range(n), "x": rng.normal(size=n)})
    y = rng.poisson(np.exp(places["x"].to_numpy()) / 500, (n, n))
    i, j = np.nonzero(y)
    edges, unchosen = pl.DataFrame({"i": i, "j": j, "y": y[i, j]}), np.flatnonzero(~y.any(axis=0))
    assert "unlisted_nodes" in codes(fit(edges, "i,j", "y ~ j.x | i", nodes={"j": places}))
    edges = edges.vstack(pl.DataFrame({"i": 0 * unchosen, "j": unchosen, "y": 0 * unchosen}))
    result = fit(edges, "i,j", "y ~ j.x | i", nodes={"j": places})
    assert "unlisted_nodes" not in codes(result)
    assert result.coefficients[0].conf_low < 1 < result.coefficients[0].conf_high


def test_clustering_on_every_dim_is_pointed_out():
    assert codes(fit(FULL, DIMS, "y ~ x", cluster=DIMS)) == {"clusters_are_cells"}


PLACES = pl.DataFrame({"id": range(14), "lat": np.arange(14.0), "lon": np.arange(14.0) ** 1.5, "land": list("ab" * 7)})
DATED = FULL.with_columns(day=pl.date(2024, 1, 4 + pl.col("t")), tag=pl.lit("kept"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("term", "where", "expected"),
    [
        ("haversine(i.lat, i.lon, j.lat, j.lon):I(weekday(day) in [6, 7])", "i.land in ['a', 'b']", set()),
        ("haversine(i.lon, i.lat, j.lon, j.lat):post", None, {"swapped_coordinates"}),
        ("d:I(weekday(day) in [0, 6])", None, {"never_equal"}),
        ("d:post:I(i.land in ['a', 'B'])", None, {"never_equal"}),
        ("x", "'c' != i.land", {"never_equal"}),
        ("x", "tag in ['kept', 'kpet']", {"never_equal"}),
    ],
)
def test_slips_that_still_give_a_number(term, where, expected):
    result = fit(DATED, DIMS, f"y ~ x:i.lat + {term}", nodes={"i,j": PLACES}, where=where)
    assert codes(result) & {"never_equal", "swapped_coordinates"} == expected


def test_counting_the_rows_of_a_table_of_counts():
    assert "single_events" in codes(fit(EDGES, DIMS, "~ d:post", count_rows=True))

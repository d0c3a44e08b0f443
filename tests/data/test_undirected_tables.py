"""However the links of an undirected network are listed, they give one mirrored table."""

import numpy as np
import polars as pl
import pytest

from polyads_cli import DataError, UsageError, fit
from tests.commands import full_panel
from tests.data.loading import load, observed_cells, partition, spelled_out, warned

HALF = full_panel(n=12, periods=3).filter(pl.col("i") < pl.col("j")).drop("w")
ONCE = HALF.filter(pl.col("y") > 0)
NODES = pl.DataFrame({"id": range(12), "u": np.linspace(0, 2, 12) ** 2, "land": list("abc" * 4)})
OPTIONS = {"undirected": "i,j", "nodes": {"i,j": NODES}}
FORMULA = "y ~ abs(i.u - j.u):t"


def flipped(frame):
    return frame.with_columns(i="j", j="i")


def either_way(frame):
    return pl.concat([frame[::2], flipped(frame[1::2])])


BOTH = pl.concat([ONCE, flipped(ONCE)])
EVENTS = either_way(ONCE.with_columns(copy=pl.int_ranges("y")).explode("copy"))


def expected(formula=FORMULA):
    whole = pl.concat([HALF, flipped(HALF)])
    return spelled_out(load(whole, "i,j,t", formula, nodes={"i,j": NODES}, where="i != j"))


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        (ONCE, {}),
        (BOTH, {}),
        (either_way(ONCE), {"where": "i != j"}),
        (pl.concat([ONCE, flipped(ONCE[::3]), ONCE[:2].with_columns(j="i", t=pl.Series([0, 1]))]), {}),
        (ONCE.with_columns(pl.col("j").cast(pl.String)), {}),
        (EVENTS.with_columns(y=1), {"duplicates": "sum"}),
        (BOTH, {"duplicates": "sum"}),
        (pl.concat([HALF, flipped(HALF).with_columns(y=0 * pl.col("y"))]), {"duplicates": "sum"}),
    ],
)
def test_every_listing_gives_the_mirrored_table(frame, options):
    dataset = load(frame, "i,j,t", FORMULA, **OPTIONS, **options)
    assert np.array_equal(spelled_out(dataset), expected())
    assert (dataset.n_links, dataset.rows["used"]) == (
        len(ONCE),
        len(frame.filter(pl.col("i") != pl.col("j").cast(int))),
    )
    assert ("listed_both_ways" in warned(dataset)) == (frame is BOTH and bool(options))
    assert ("diagonal_dropped" in warned(dataset)) == (dataset.rows["used"] < len(frame))


def test_a_fit_counts_each_link_once():
    once = fit(ONCE, "i,j,t", FORMULA, **OPTIONS).coefficients[0]
    twice = fit(BOTH, "i,j,t", FORMULA, nodes={"i,j": NODES}, where="i != j").coefficients[0]
    assert once.estimate == pytest.approx(twice.estimate, rel=1e-6)
    assert 1.5 < (once.std_error / twice.std_error) ** 2 < 2.5


def test_columns_and_tables_serve_both_ways_round():
    assert np.array_equal(
        spelled_out(load(either_way(HALF), "i,j,t", "y ~ d:t + x", **OPTIONS)), expected("y ~ d:t + x")
    )
    dataset = load(ONCE.drop("x"), "i,j,t", "y ~ x", table=either_way(HALF).drop("y"), undirected="i,j")
    assert np.array_equal(spelled_out(dataset), expected("y ~ x"))


def test_a_null_hides_a_link_both_ways_round():
    frame = HALF.with_columns(y=pl.when(pl.col("x") < 1).then("y"), d=pl.when(pl.col("d") < 1).then("d"))
    dataset, kept = load(frame, "i,j,t", "y ~ d:t", undirected="i,j"), frame.drop_nulls()
    assert set(map(tuple, observed_cells(dataset))) == set(
        pl.concat([kept, flipped(kept)]).select("i", "j", "t").rows()
    )
    assert dataset.rows["used"] == len(kept)


def test_two_directions_that_differ_are_refused():
    with pytest.raises(DataError, match=r"different counts, on 2 rows.*--duplicates sum"):
        load(pl.concat([ONCE, flipped(ONCE[:1]).with_columns(pl.col("y") + 1)]), "i,j,t", FORMULA, **OPTIONS)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ I(i.u - j.u):t", {}),
        ("y ~ d:t + offset(i.u)", {}),
        ("y ~ size:t", {}),
        (FORMULA, {"where": "i < j"}),
        (FORMULA, {"where": "i.land == 'a'"}),
        (FORMULA, {"cluster": "i.land"}),
        (FORMULA, {"cluster": "i+t"}),
        (FORMULA + " | i + side^t", {"define": "side=i.land"}),
    ],
)
def test_whatever_depends_on_the_order_of_the_ends_is_refused(formula, options):
    with pytest.raises(UsageError, match="--undirected"):
        load(ONCE.with_columns(size=pl.col("i") ** 2), "i,j,t", formula, **OPTIONS, **options)


def test_effects_and_clusters_take_both_ends():
    dataset = load(ONCE, "i,j,t", FORMULA + " | i^t + j^i", cluster="i,j+i.land^j.land", **OPTIONS)
    assert [effect.name for effect in dataset.fixed_effects] == ["i^t", "j^i", "j^t"]
    cells = observed_cells(dataset)
    assert partition(dataset.clusters[0].codes(cells)) == partition(np.sort(cells[:, :2]))
    assert partition(dataset.clusters[1].codes(cells)) == partition(np.sort(cells[:, :2] % 3))
    assert not dataset.clusters_by_node
    assert load(ONCE, "i,j,t", FORMULA, cluster="j", **OPTIONS).clusters_by_node


def test_the_id_of_an_unordered_pair_is_the_pair():
    define = "pair=100 * min(i, j) + max(i, j)"
    effects = load(ONCE, "i,j,t", FORMULA + " | i^t + pair", define=define, **OPTIONS).effects
    assert (effects.refusal, effects.families) == (None, ({0, 1, 2},))


def test_a_subsample_keeps_a_node_at_both_ends():
    dataset = load(ONCE, "i,j,t", FORMULA, **OPTIONS).restricted({"i": np.arange(12) < 7})
    assert dataset.edges[:, :2].max() == observed_cells(dataset)[:, :2].max() == 6


@pytest.mark.parametrize(
    ("frame", "where", "code"),
    [
        (ONCE, "i != j", {"one_sided_table"}),
        (either_way(ONCE), "i != j", {"one_sided_table"}),
        (BOTH, "i != j", {"symmetric_table"}),
        (ONCE, "i < j", set()),
        (full_panel(n=12, periods=3), "i != j", set()),
    ],
)
def test_a_table_that_looks_undirected_is_pointed_out(frame, where, code):
    assert set(warned(load(frame, "i,j,t", FORMULA, nodes={"i,j": NODES}, where=where))) == code

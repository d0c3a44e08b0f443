"""Totals listed as nodes, ids that look alike, and small counts that are hidden or only seem so."""

import re

import numpy as np
import polars as pl
import pytest

import polyads_cli
from polyads_cli.data.checks import totals
from polyads_cli.errors import DataError
from tests.data.loading import load, spelled_out, warned

DIMS = "i,j,t"
FORMULA = "y ~ x"


def flows(scale=200.0, nodes=12, periods=4, seed=0):
    random = np.random.default_rng(seed)
    i, j, t = np.indices((nodes, nodes, periods)).reshape(3, -1)
    size = random.lognormal(size=nodes)
    y = random.poisson(scale * size[i] * size[j] * random.gamma(4, 0.25, len(i)))
    return pl.DataFrame({"i": i, "j": [f"c{node}" for node in j], "t": t, "y": y, "x": random.normal(size=len(i))})


def with_total(frame, parts=True, name="zz", factor=1.0):
    total = frame.filter(parts).group_by("i", "t").agg((pl.col("y").sum() * factor).cast(frame["y"].dtype), x=0.0)
    return pl.concat([frame, total.with_columns(j=pl.lit(name)).select(frame.columns)])


def in_rounded_thousands(frame):
    return frame.with_columns((pl.col("y") / 1000).round())


FEW = pl.col("j").is_in(["c0", "c1", "c2"])
TOTALS = {
    "all": with_total(flows()),
    "sparse": with_total(flows(0.4)),
    "most": with_total(flows(), ~FEW),
    "a few": with_total(flows(), FEW | (pl.col("j") == "c6")),
    "with unlisted parts": with_total(flows(), factor=1.03),
    "rounded": in_rounded_thousands(with_total(flows(1e6))),
    "small amounts": with_total(flows().with_columns(pl.col("y") / 1e6)),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", TOTALS)
def test_a_total_is_found_and_the_condition_removes_it(kind):
    options = {"method": "ppml"}
    hidden = warned(load(TOTALS[kind], DIMS, FORMULA, **options))["total_node"]
    assert "zz" not in hidden
    shown = warned(load(TOTALS[kind], DIMS, FORMULA, show_values=True, **options))["total_node"]
    (condition,) = re.findall('--where "(.*)"', shown)
    assert condition == "j != 'zz'"
    assert "total_node" not in warned(load(TOTALS[kind], DIMS, FORMULA, where=condition, **options))


def test_a_total_and_a_subtotal_are_found_together():
    frame = with_total(with_total(flows(), FEW, "eu"), pl.col("j") != "eu")
    assert "j not in ('zz', 'eu')" in warned(load(frame, DIMS, FORMULA, show_values=True))["total_node"]


def test_a_total_is_found_from_a_sample_of_the_fibres(monkeypatch):
    monkeypatch.setattr(totals, "_SAMPLE_EDGES", 200)
    assert "total_node" in warned(load(TOTALS["all"], DIMS, FORMULA))


@pytest.mark.slow
@pytest.mark.parametrize("scale", [0.1, 0.5, 3.0, 200.0, 1e6])
def test_a_node_as_large_as_all_the_others_is_no_total(scale):
    """The hardest honest case: its mean is the sum of the others' means, and all noise is Poisson."""
    for seed in range(4):
        means = with_total(flows(seed=seed).with_columns(pl.col("y") * scale / 200))
        honest = means.with_columns(y=np.random.default_rng(seed).poisson(means["y"]))
        assert "total_node" not in warned(load(honest, DIMS, FORMULA))


def test_domestic_trade_is_no_total():
    at_home = pl.col("j") == pl.format("c{}", "i")
    frame = flows().with_columns(pl.when(at_home).then(pl.col("y").sum().over("i", "t")).otherwise("y"))
    assert "total_node" not in warned(load(frame, DIMS, FORMULA))


def test_a_total_of_foreign_trade_is_found_beside_domestic_trade():
    at_home = pl.col("i") == pl.col("j")
    frame = flows().with_columns(i=pl.format("c{}", "i"))
    frame = frame.with_columns(y=pl.when(at_home).then(3 * pl.col("y").sum().over("i", "t")).otherwise("y"))
    assert "total_node" not in warned(load(frame, DIMS, FORMULA))
    assert "j != 'zz'" in warned(load(with_total(frame, ~at_home), DIMS, FORMULA, show_values=True))["total_node"]


def respelled(spelling):
    frame = flows().with_columns(pl.col("j").replace("c3", "Orl\u00e9ans"))
    is_stray = (pl.col("j") == "Orl\u00e9ans") & (pl.col("i") == 2) & (pl.col("t") == 1)
    return frame.with_columns(j=pl.when(is_stray).then(pl.lit(spelling)).otherwise("j"))


def test_unicode_forms_of_one_id_are_one_id():
    one_form, two_forms = (load(respelled(text), DIMS, FORMULA) for text in ("Orl\u00e9ans", "Orle\u0301ans"))
    assert not two_forms.notices
    np.testing.assert_array_equal(spelled_out(two_forms), spelled_out(one_form))


@pytest.mark.parametrize("spelling", ["ORL\u00c9ANS", "Orl\u00e9ans "])
def test_look_alike_ids_are_named_as_the_cause_of_an_unknown_column(spelling):
    with pytest.raises(DataError, match=r"unknown at .* likely cause is look-alike ids"):
        polyads_cli.fit(respelled(spelling), dims=DIMS, formula=FORMULA, method="ppml")


def test_small_counts_are_hidden_only_where_cells_are_read_as_zero():
    large = flows().with_columns(pl.col("y") + 7)
    half = large.filter(pl.col("i") < 6, pl.col("x") > -0.5)
    assert "hidden_small_counts" in warned(load(half, DIMS, FORMULA))
    assert "hidden_small_counts" not in warned(load(half, DIMS, FORMULA, absent="unobserved"))
    assert "hidden_small_counts" not in warned(load(large, DIMS, FORMULA, where="i + t > 5"))
    nulls = large.with_columns(y=pl.when(pl.col("x") > -0.5).then("y"))
    assert "hidden_small_counts" not in warned(load(nulls, DIMS, FORMULA))
    assert "hidden_small_counts" in warned(load(nulls.fill_null(0), DIMS, FORMULA, absent="unobserved"))


def test_summed_fees_are_neither_rounded_nor_hidden_counts():
    visits = flows(0.5).select(pl.exclude("y").repeat_by("y")).explode(pl.all()).drop_nulls()
    for fee in (pl.lit(25), 23 + 7 * (pl.col("i") % 2)):
        found = warned(load(visits.with_columns(y=fee), DIMS, FORMULA, duplicates="sum"))
        assert not {"rounded_counts", "hidden_small_counts"} & set(found)


def test_a_dim_with_one_node_left_is_kept_if_every_effect_has_it():
    frame = pl.concat([flows(seed=k).with_columns(k=k) for k in range(2)])
    dataset = load(frame, "i,j,t,k", "y ~ x | i^j^k + i^k^t + j^k^t", where="k == 1")
    assert dataset.counts.sum() == flows(seed=1)["y"].sum()

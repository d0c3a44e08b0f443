"""Clusters and fixed effects on columns, and the polyads that remove such effects."""

import itertools
import pickle

import numpy as np
import polars as pl
import pytest
from threadpoolctl import threadpool_limits

from polyads_cli import DataError, UsageError
from polyads_cli.spec.options import resolve_settings
from tests.commands import full_panel
from tests.data.loading import every_cell, load, observed_cells, partition, warned

FULL = full_panel(n=8, periods=4, mean=2).with_columns(state=pl.format("s{}", pl.col("i") // 2))
EDGES = FULL.filter(pl.col("y") > 0)
NODES = pl.DataFrame({"id": range(8)}).with_columns(
    state=pl.col("id") // 2, half=pl.col("id") // 4, odd=pl.col("id") % 2
)
PAIRS = FULL.select("i", "j", "t", pair=pl.col("i") * 10 + pl.col("j"), link=pl.col("i") * pl.col("j"), kind="y")
SIDE = {"nodes": {"i,j": NODES}, "table": PAIRS, "define": {"era": "t >= 2", "gap": "abs(i - j)"}}


@pytest.mark.parametrize(
    ("typed", "saved", "ways"),
    [
        ("a,b", ("a", "b"), (("a", "b"),)),
        (["a", "b"], ("a", "b"), (("a", "b"),)),
        ("a^b", ("a", "b"), (("a", "b"),)),
        ("~a + b", ("a+b",), (("a",), ("b",))),
        ("a,b+c+b^a", ("a^b+c",), (("a", "b"), ("c",))),
        ("x+y", ("x+y",), (("x+y",),)),
    ],
)
def test_ways_of_clustering(typed, saved, ways):
    for given in (typed, list(saved)):
        model = resolve_settings({"dims": "a,b,x+y", "cluster": given}).model
        assert (model.cluster, model.cluster_ways) == (saved, ways)


@pytest.mark.parametrize(
    ("name", "level", "truth"),
    [
        ("state", {0}, lambda i, j, t: i // 2),
        ("j.odd", {1}, lambda i, j, t: j % 2),
        ("pair", {0, 1}, lambda i, j, t: i * 10 + j),
        ("era", {2}, lambda i, j, t: t >= 2),
        ("gap", {0, 1}, lambda i, j, t: abs(i - j)),
    ],
)
def test_a_key_groups_zero_cells_too_on_its_fewest_axes(name, level, truth):
    dataset = load(EDGES, "i,j,t", "y ~ d:post", cluster=f"{name}+t", **SIDE)
    key, cells = pickle.loads(pickle.dumps(dataset.clusters[0].keys[0])), every_cell(dataset)
    assert (key.level, dataset.clusters[1].axes) == (level, {2})
    assert partition(key.codes(cells)) == partition(truth(*cells.T))
    assert (key.codes(cells[::-7].copy()) == key.codes(cells)[::-7]).all()


def test_a_null_key_hides_its_cells_and_an_unknown_one_is_an_error():
    nodes = NODES.with_columns(state=pl.when(pl.col("id") != 3).then("state"))
    dataset = load(EDGES, "i,j,t", "y ~ d:post", cluster="i.state", nodes={"i": nodes})
    assert set(observed_cells(dataset)[:, 0]) == set(range(8)) - {3}
    assert "null_covariates" in warned(dataset)
    with pytest.raises(DataError, match=r"'i\.state' groups the cells.*no row for 1 node"):
        load(EDGES, "i,j,t", "y ~ d:post", cluster="i.state", nodes={"i": NODES[1:]})
    dataset = load(EDGES, "i,j,t", "y ~ d:post", cluster="x")
    with pytest.raises(DataError, match=f"unknown at {len(FULL) - len(EDGES)} cells"):
        dataset.clusters[0].codes(every_cell(dataset))


def boxes(dataset):
    """The signs of every box of every family, over the cells."""
    for number, family in enumerate(dataset.effects.families):
        within, sides = dataset.groups_within(number), []
        for axis, size in enumerate(dataset.sizes):
            unit, group = np.eye(size), within.get(axis, np.zeros(size))
            firsts = [list(group).index(code) for code in group]
            sides.append([unit[a] - unit[b] for a, b in enumerate(firsts) if a != b] if axis in family else unit)
        yield from (np.einsum("i,j,t", *side).ravel() for side in itertools.product(*sides))


@pytest.mark.parametrize(
    "effects",
    [
        "i^j + i^t + j^t",
        "i^j + i.state^t",
        "i + j + i.state^j.state",
        "i.state^t + i.half^j + j.odd^era",
        "pair + i^era + j.half^t",
        "i^j + link + i.odd + i.half^t",
        "i.state^i.odd + j",
        "state^j + i.state^t",
    ],
)
@threadpool_limits.wrap(limits=1)
def test_the_boxes_remove_the_effects_and_nothing_else(effects):
    dataset = load(FULL, "i,j,t", f"y ~ x | {effects}", **SIDE)
    assert dataset.effects.refusal is None
    groups = [np.array(partition(effect.codes(every_cell(dataset)))) for effect in dataset.fixed_effects]
    dummies, signs = np.hstack([np.eye(group.max() + 1)[group] for group in groups]), np.array(list(boxes(dataset)))
    assert not (signs @ dummies).any()
    assert sum(np.linalg.matrix_rank(gram, hermitian=True) for gram in (signs.T @ signs, dummies.T @ dummies)) == len(
        dummies
    )


@pytest.mark.parametrize(
    ("effects", "coarse", "finer"),
    [
        ("i^t + j^t + link", ["link"], "i^j"),
        ("j + gap", ["gap"], "i^j"),
        ("i^j + i.half^t + i.odd^t", ["i.half", "i.odd"], "i.half^i.odd"),
    ],
)
def test_the_finer_effect_that_a_refusal_names_is_accepted(effects, coarse, finer):
    assert f"Write {finer} in" in load(FULL, "i,j,t", f"y ~ x | {effects}", **SIDE).effects.refusal
    mended = " + ".join(next((e.replace(c, finer) for c in coarse if c in e), e) for e in effects.split(" + "))
    assert load(FULL, "i,j,t", f"y ~ x | {mended}", **SIDE).effects.refusal is None


def test_an_effect_that_varies_with_every_dim_is_left_to_ppml():
    assert "C()" in load(FULL, "i,j,t", "y ~ x | i + kind", **SIDE).effects.refusal


def test_the_effects_can_name_the_dims():
    dataset = load(FULL, None, "y ~ x | i.state^t + j^t + i^j", nodes={"i": NODES})
    assert dataset.dims == ("i", "t", "j")
    with pytest.raises(UsageError, match="--dims must name"):
        load(FULL, None, "y ~ x")
    with pytest.raises(UsageError, match=r"no column 'pair'.*give --dims without it"):
        load(FULL, None, "y ~ x | i^t + j^t + pair", table=PAIRS)


def test_an_attribute_is_suggested_with_its_dim():
    with pytest.raises(UsageError, match=r"write 'i\.half' or 'j\.half'"):
        load(FULL, "i,j,t", "y ~ x", cluster="half", **SIDE)

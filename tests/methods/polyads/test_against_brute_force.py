"""The product gives the polyad counts, estimates and variances of an independent brute force."""

import collections
import itertools
import math
from fractions import Fraction

import numpy as np
import polars as pl
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from tests import brute_force, networks
from tests.networks import Recipe, assert_agrees, build, random_layout, random_recipe

RANDOM_SEEDS = range(90)
LAYOUT_SEEDS = range(60)


def assert_agrees_every_way(case, monkeypatch, turn=0):
    """Both variances, both ways to hold covariates, and whole or split nodes; `turn` rotates how they are paired."""
    variances = ["pairs", "cells"] if turn % 2 else ["cells", "pairs"]
    small = max([3, 20][turn // 4 % 2], case.answer.n_polyads // 12)
    chunk_sizes = [small, None] if turn // 2 % 2 else [None, small]
    assert_agrees(case, variance=variances[0], chunk_size=chunk_sizes[0])
    monkeypatch.setattr("polyads_cli.methods.polyads.network.covariates.TABLE_BYTES", 0)
    if turn % 3 == 0:
        monkeypatch.setattr("polyads_cli.methods.polyads.network.slots.MOST_MASKED_PERIODS", 0)
        monkeypatch.setattr("polyads_cli.methods.polyads.variance.gradients._MOST_PERIODS_TO_TABULATE", 0)
    assert_agrees(case, variance=variances[1], chunk_size=chunk_sizes[1])


def is_fully_compared(answer):
    return len(answer.terms) == 2 and all(networks.definiteness(answer, variance) for variance in ("pairs", "cells"))


class TestTheBruteForceItself:
    @pytest.mark.parametrize(
        ("model", "floor", "level"),
        [("poisson", 0, 1), ("poisson", 3, 8), ("poisson", 0, 300), ("logit", 0, 0.7), ("gmm", 0, 2)],
    )
    def test_derivatives_agree_with_finite_differences(self, model, floor, level):
        rng = np.random.default_rng(0)
        y = rng.poisson(level, (3, 4, 3)).astype(float)
        polyads = brute_force.active_polyads(y, "ijt", [(0, 1), (2,)], model, floor)
        loss, index, step = brute_force.loss_of(model), rng.normal(size=len(polyads)), 1e-4
        differences = (loss(polyads, index + step) - loss(polyads, index - step)) / (2 * step)
        assert len(polyads) > 5
        np.testing.assert_allclose(differences[:2], loss(polyads, index)[1:], rtol=1e-6, atol=1e-6)

    def test_curvature_of_long_orbits_agrees_with_finite_differences(self):
        rng = np.random.default_rng(0)
        polyads = brute_force.active_polyads(rng.integers(1e5, 1e6, (3, 3)).astype(float), "ij")
        index, step = rng.normal(size=len(polyads)), 1e-4
        above, below, here = (brute_force.orbit_loss(polyads, index + shift) for shift in (step, -step, 0))
        np.testing.assert_allclose((above - below)[:2] / (2 * step), here[1:], rtol=1e-7, atol=1e-3)

    @pytest.mark.parametrize(("counts", "floor"), [((3, 0, 0, 2), 0), ((9, 4, 6, 5), 4), ((700, 20, 350, 400), 0)])
    def test_an_orbit_agrees_with_exact_fractions(self, counts, floor):
        signs, odds = (1, -1, -1, 1), Fraction(3, 2)
        terms = {}
        for move in range(-max(counts), max(counts) + 1):
            moved = [count + move * sign for count, sign in zip(counts, signs, strict=True)]
            if min(moved) >= floor:
                terms[move] = odds**move * Fraction(*(math.prod(map(math.factorial, ys)) for ys in (counts, moved)))
        total = sum(terms.values())
        mean, square = (sum(move**power * term for move, term in terms.items()) / total for power in (1, 2))
        polyad = brute_force.active_polyads(np.reshape(counts, (2, 2)).astype(float), "ij", floor=floor)
        found = brute_force.orbit_loss(polyad, np.log([1.5]))[:, 0]
        np.testing.assert_allclose(found, [math.log(total), float(mean), float(square - mean**2)], rtol=1e-11)

    @pytest.mark.parametrize(
        ("effects", "expected"),
        [
            (None, [(0, 1, 2)]),
            ([(0, 2), (1, 2)], [(0, 1)]),
            ([(0,)], [(1,), (2,)]),
            ([(0,), (1,), (2,)], [(0, 1), (0, 2), (1, 2)]),
            ([(0, 1), (2,)], [(0, 2), (1, 2)]),
            ([(0,), (1,)], [(2,), (0, 1)]),
        ],
    )
    def test_families_are_the_minimal_sets_of_axes(self, effects, expected):
        assert brute_force.families(3, effects) == expected

    def test_pairs_is_the_double_sum_over_polyads_that_share_a_cell(self):
        rng = np.random.default_rng(0)
        polyads = brute_force.active_polyads(np.ones((3, 3, 2)), "ijt", [(0,), (1,)])
        scores, corners = rng.normal(size=(len(polyads), 2)), [set(row) for row in polyads.cells]
        every_pair = itertools.product(range(len(polyads)), repeat=2)
        expected = sum(np.outer(scores[a], scores[b]) for a, b in every_pair if corners[a] & corners[b])
        found, _ = brute_force.sum_over_pairs(brute_force.incidence(polyads, (3, 3, 2), range(3)), scores)
        np.testing.assert_allclose(found, expected)


@pytest.mark.slow
@pytest.mark.parametrize("seed", RANDOM_SEEDS)
def test_random_combinations_of_features(seed, monkeypatch):
    assert_agrees_every_way(build(random_recipe(seed)), monkeypatch, seed)


def test_most_random_cases_and_every_feature_reach_the_full_comparison():
    reached = [recipe for recipe in map(random_recipe, RANDOM_SEEDS) if is_fully_compared(build(recipe).answer)]
    assert len(reached) > 0.8 * len(RANDOM_SEEDS)
    seen = collections.Counter()
    for recipe in reached:
        sizes = [len(family) for family in brute_force.families(len(recipe.shape), recipe.effects)]
        seen.update([len(recipe.shape), recipe.model, recipe.source, *recipe.masks])
        seen.update(name for name in ("floor", "offset", "cluster", "balanced") if getattr(recipe, name))
        seen.update({"single axis": 1 in sizes, "mixed families": len(set(sizes)) > 1})
    wanted = [2, 3, 4, "poisson", "logit", "gmm", "floor", "offset", "cluster", "balanced", "single axis"]
    assert [name for name in [*wanted, "mixed families", *networks.SOURCES, *networks.MASKS] if seen[name] < 4] == []


@pytest.mark.slow
@pytest.mark.parametrize("seed", LAYOUT_SEEDS)
def test_groups_clusters_and_undirected_links_in_random_combination(seed, monkeypatch):
    assert_agrees_every_way(build(random_layout(seed)), monkeypatch, seed)


def test_every_layout_reaches_the_full_comparison():
    reached = [recipe for recipe in map(random_layout, LAYOUT_SEEDS) if is_fully_compared(build(recipe).answer)]
    assert len(reached) > 0.7 * len(LAYOUT_SEEDS)
    seen = collections.Counter()
    for recipe in reached:
        keys = set(itertools.chain(*recipe.ways))
        grouped = any(within for _, within in brute_force.grouped_families(len(recipe.shape), recipe.effects))
        seen.update({"effects on groups": grouped, "multi-way": len(recipe.ways) > 1, "pair": "pair" in keys})
        seen.update({"clusters on groups": any("." in key for key in keys), "undirected": recipe.undirected})
        seen.update(
            {
                "undirected clusters": recipe.undirected and bool(keys),
                "undirected groups": recipe.undirected and grouped,
            }
        )
    assert min(seen.values()) >= 4, seen


CHOSEN = {
    "five-way": Recipe((4, 3, 2, 3, 4), level=4),
    "five-way, balanced and clustered": Recipe((4, 4, 2, 3, 2), level=4, balanced=True, cluster=(0, 1)),
    "five-way, coarser": Recipe((3, 3, 2, 3, 3), effects=((0, 1, 2), (2, 3, 4), (0, 4)), source="table"),
    "four-way, unlinked fibres": Recipe((5, 5, 4, 3), level=4, unlinked=0.12, balanced=True, source="table"),
    "three-way, sparse": Recipe((14, 12, 4), level=0.6, unlinked=0.4, balanced=True, source="factors"),
    "equal sides, balanced": Recipe((5, 5, 5), level=0.8, unlinked=0.2, balanced=True),
    "two periods": Recipe((9, 8, 2), source="factors"),
    "long axis, three-way": Recipe((3, 2, 70), level=0.8),
    "long axis, one-way": Recipe((3, 140), level=0.1, effects=((0,),), source="table"),
    "long axis, one-way, floor": Recipe((3, 70), level=2, floor=2, effects=((0,),), masks=("null_count",)),
    "long axis, one-way, logit": Recipe((3, 130), level=0.1, model="logit", effects=((0,),), masks=("where",)),
    "long axes, two-way": Recipe((66, 67), level=0.018, source="table", balanced=True),
    "long axis, three-way, gmm": Recipe((2, 3, 70), level=0.8, model="gmm", masks=("where",)),
    "a million, two-way": Recipe((4, 4), level=1e6),
    "a million, three-way": Recipe((4, 3, 2), level=1e6, offset=True),
    "a million, four-way": Recipe((4, 2, 2, 3), level=1e6),
    "a million, one-way": Recipe((4, 4), level=1e6, effects=((0,),)),
    "a million, high floor": Recipe((5, 4), level=1e6, floor=400_000),
    "a million, gmm": Recipe((4, 3, 3, 3), level=1e6, model="gmm"),
    "hundreds": Recipe((5, 4, 3), level=200, balanced=True),
    "undirected": Recipe((9, 9), undirected=True),
    "undirected, by period": Recipe((8, 8, 3), undirected=True, seed=1),
    "undirected, more periods than nodes": Recipe((6, 6, 8), level=0.8, undirected=True),
    "undirected, by pair": Recipe((9, 9, 3), undirected=True, ways=(("i", "j"),), balanced=True),
    "undirected, by node": Recipe((13, 13), level=0.5, undirected=True, ways=(("i",),)),
    "county and state by year": Recipe((14, 6), effects=((0,), ((0,), 1)), ways=(("i.h",),)),
    "state by year alone": Recipe((10, 12), level=0.6, effects=(((0,), 1),)),
    "groups of periods, by pair": Recipe((7, 6, 5), effects=((0, 1, (2,)), (0, 2), (1, 2)), ways=(("i", "j"),)),
    "two ways": Recipe((12, 11), ways=(("i",), ("j",))),
    "tens": Recipe((8, 8), level=30, cluster=(0,)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CHOSEN)
def test_chosen_shapes_and_sizes(name, monkeypatch):
    case = build(CHOSEN[name])
    assert is_fully_compared(case.answer)
    assert_agrees_every_way(case, monkeypatch, list(CHOSEN).index(name))


@pytest.mark.slow
@pytest.mark.parametrize("model", ["poisson", "logit"])
def test_three_way_network_whose_shortest_axis_is_longer_than_64(model):
    """Lone edges, which lie in no polyad, make the first two axes the longer ones. The brute force needs none."""
    rng = np.random.default_rng(0)
    block = (4, 4, 70)
    y = rng.poisson(0.9, block) * (rng.random(block[2]) < 0.5)
    y[:, :, 62:66] += rng.poisson(0.3, (4, 4, 4))
    y[0, 0][~y.any(axis=(0, 1))] = 1
    case = networks.panel(y, {"x": rng.normal(size=block)}, model=model)
    lone = np.arange(4, 90)
    lone_edges = {"i": lone, "j": lone, "t": lone % 70, "y": np.ones_like(lone), "x": np.zeros(len(lone))}
    data = case.data.vstack(pl.DataFrame(lone_edges))
    assert_agrees(networks.Case(data, case.options, case.dense))


@pytest.mark.slow
@pytest.mark.parametrize("cluster", [axes for size in (1, 2, 3) for axes in itertools.combinations(range(3), size)])
@pytest.mark.parametrize("effects", [None, ((0,), (1,))], ids=["finest", "mixed"])
def test_clusters_on_every_set_of_dims(cluster, effects, monkeypatch):
    case = build(Recipe((6, 5, 5), level=0.7, effects=effects, cluster=cluster))
    assert is_fully_compared(case.answer)
    assert_agrees_every_way(case, monkeypatch, sum(cluster))


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(5, 5), (4, 3, 3)])
def test_counts_from_zero_to_a_million_that_the_model_fits_badly(shape, monkeypatch):
    """The likeliest move is then far from the observed table."""
    rng = np.random.default_rng(1)
    y = (10 ** rng.uniform(-1, 6, shape)).astype(int)
    case = networks.panel(y, {"x": rng.normal(size=shape), "z": rng.normal(size=shape)})
    assert is_fully_compared(case.answer)
    assert_agrees_every_way(case, monkeypatch)


@st.composite
def tiny_panels(draw):
    """Few cells and few distinct values, so that ties, empty nodes, collinearity and separation are common."""
    shape = draw(st.sampled_from([(3, 3), (2, 5), (4, 4), (3, 3, 2), (2, 2, 4), (2, 2, 2, 3)]))

    def array(values):
        size = math.prod(shape)
        return np.reshape(draw(st.lists(st.sampled_from(values), min_size=size, max_size=size)), shape)

    effects = draw(st.sampled_from([None, ((0,),), ((0,), (1,))]))
    terms = {name: array([0.0, 1.0, 0.0, -1.0, 2.0]) for name in "abc"[: draw(st.integers(1, 3))]}
    return networks.panel(array([1, 0, 2, 0, 5]), terms, effects, draw(st.sampled_from(["poisson", "logit", "gmm"])))


@pytest.mark.slow
@settings(max_examples=100, phases=[Phase.generate])
@given(tiny_panels())
def test_tiny_degenerate_panels(case):
    assert_agrees(case)

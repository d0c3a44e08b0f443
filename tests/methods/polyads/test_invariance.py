"""What must not change a result, and what must change it in a known way."""

import dataclasses
import functools
import itertools

import numpy as np
import polars as pl
import pytest

import polyads_cli
from tests import networks
from tests.networks import Recipe, build, estimates, std_errors

CASES = {
    "two-way": Recipe((24, 20), level=0.5, source="table"),
    "three-way": Recipe((14, 12, 5), level=0.7, unlinked=0.2, source="factors"),
    "three-way, balanced": Recipe((9, 9, 9), level=0.5, unlinked=0.3, source="table", balanced=True),
    "four-way": Recipe((6, 5, 4, 4), level=2, masks=("null_count",)),
    "mixed families": Recipe((8, 7, 4), level=0.5, effects=((0,), (1,)), cluster=(0,), balanced=True),
    "gmm": Recipe((10, 9, 4), level=1, model="gmm", masks=("where",), offset=True),
}
every_case = pytest.mark.parametrize("name", CASES)
exact_and_sampled = pytest.mark.parametrize("budget", [None, 2000], ids=["exact", "budget"])


@functools.cache
def usual_fit(name, budget=None):
    return build(CASES[name]).fit(max_polyads=budget)


def digits(result):
    numbers = ("coefficients", "covariance", "n_polyads", "iterations", "dispersion", "concentration", "sampling")
    return {name: getattr(result, name) for name in numbers}


def assert_same_but_for_rounding(result, expected, shift=0.0):
    assert (result.n_polyads, result.variance) == (expected.n_polyads, expected.variance)
    assert result.concentration == pytest.approx(expected.concentration, rel=1e-8)
    assert result.dispersion == (expected.dispersion and pytest.approx(expected.dispersion, rel=1e-9))
    np.testing.assert_allclose(estimates(result), estimates(expected) + shift, rtol=0, atol=1e-9)
    networks.assert_same_covariance(result.covariance, expected.covariance, 1e-8)


def with_every_table(case, change):
    """The case with one change made to its edge list, node files and tables alike."""
    tables = [change(table) for table in case.options["table"]]
    nodes = {dim: change(table) for dim, table in case.options.get("nodes", {}).items()}
    return dataclasses.replace(case, data=change(case.data), options=case.options | {"table": tables, "nodes": nodes})


@pytest.mark.slow
@every_case
@exact_and_sampled
def test_thread_count_changes_no_digit(name, budget):
    case = build(CASES[name])
    one, *more = (digits(case.fit(threads=threads, chunk_size=300, max_polyads=budget)) for threads in (1, 2, 5))
    assert more == [one, one]
    assert digits(case.fit(threads=1, max_polyads=budget)) == digits(usual_fit(name, budget))


@pytest.mark.slow
@every_case
@exact_and_sampled
def test_row_order_changes_no_digit(name, budget):
    shuffled = with_every_table(build(CASES[name]), lambda table: table.sample(fraction=1, shuffle=True, seed=1))
    assert digits(shuffled.fit(max_polyads=budget)) == digits(usual_fit(name, budget))


@pytest.mark.slow
@every_case
@exact_and_sampled
def test_chunk_size_changes_only_rounding(name, budget):
    result = build(CASES[name]).fit(chunk_size=100, max_polyads=budget)
    assert_same_but_for_rounding(result, usual_fit(name, budget))


@pytest.mark.slow
@every_case
@pytest.mark.parametrize("label", [lambda code: code - 2**62, lambda code: f"é {code}"], ids=["integers", "text"])
def test_relabelled_ids_change_only_rounding(name, label):
    labels = pl.Series([label(int(code)) for code in np.random.default_rng(0).permutation(1000)])

    def relabel(table):
        return table.with_columns(labels.gather(table[dim]).alias(dim) for dim in networks.DIMS if dim in table)

    assert_same_but_for_rounding(with_every_table(build(CASES[name]), relabel).fit(), usual_fit(name))


@pytest.mark.slow
@every_case
def test_order_of_dims_changes_only_rounding(name):
    case = build(CASES[name])
    orders = list(itertools.permutations(case.options["dims"]))[1:]
    for dims in orders[:: max(1, len(orders) // 5)]:
        assert_same_but_for_rounding(case.fit(dims=dims), usual_fit(name))


@pytest.mark.slow
@pytest.mark.parametrize("model", ["poisson", "logit", "gmm"])
@pytest.mark.parametrize("size", [0.5, -12.0])
def test_an_offset_of_a_term_lowers_its_coefficient_by_as_much(model, size):
    case = build(Recipe((12, 12, 4), level=0.8, model=model))
    result = case.fit(formula=f"y ~ x + d + offset(I({size} * x))")
    assert_same_but_for_rounding(result, case.fit(), shift=np.array([-size, 0]))


@pytest.mark.slow
@pytest.mark.parametrize("effects", [None, ((0,), (1,))], ids=["one family", "mixed families"])
@pytest.mark.parametrize("units", [3, 1e-9, 1e40])
def test_gmm_does_not_depend_on_the_units_of_the_outcome(effects, units):
    case = build(Recipe((6, 6, 4), model="gmm", effects=effects))
    rescaled = dataclasses.replace(case, data=case.data.with_columns(pl.col("y") * units))
    assert_same_but_for_rounding(rescaled.fit(), case.fit())


def test_rows_of_zeros_change_only_rounding():
    recipe = Recipe((8, 7, 4), level=0.8)
    assert_same_but_for_rounding(build(dataclasses.replace(recipe, source="table")).fit(), build(recipe).fit())


@pytest.mark.slow
@every_case
def test_a_budget_above_the_number_of_polyads_samples_nothing(name):
    result = build(CASES[name]).fit(max_polyads=2 * usual_fit(name).n_polyads)
    assert result.sampling["share_used"] == 1
    assert_same_but_for_rounding(result, usual_fit(name))


LARGER = {
    "two-way": Recipe((90, 80), level=0.08, source="table"),
    "two-way, few long rows": Recipe((6, 250), level=0.5),
    "three-way": Recipe((36, 30, 6), level=0.4, unlinked=0.3),
    "three-way, floor and mask": Recipe((18, 18, 5), level=4, floor=2, masks=("where",)),
    "three-way, logit": Recipe((34, 34, 6), level=0.6, model="logit"),
    "four-way": Recipe((9, 8, 7, 4), level=1.5),
    "within years": Recipe((20, 20, 5), level=0.5, effects=((0, 2), (1, 2))),
    "three families": Recipe((12, 12, 6), level=0.7, effects=((0,), (1,), (2,))),
    "one-way": Recipe((400, 15), level=1, effects=((0,),)),
    "one-way, few long rows": Recipe((4, 250), level=1, effects=((0,),)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LARGER)
def test_a_budget_is_met_within_a_fifth(name):
    case = build(LARGER[name])
    everything = case.fit(variance="cells").n_polyads
    for seed, (weighting, share) in enumerate(itertools.product(["equal", "balanced"], [0.03, 0.6])):
        budget = round(share * everything)
        result = case.fit(max_polyads=budget, weighting=weighting, seed=seed, variance="cells")
        assert result.n_polyads == pytest.approx(budget, rel=0.2)
        assert result.sampling["share_used"] == pytest.approx(result.n_polyads / everything, rel=0.2)
        assert [result.sampling[key] for key in ("weighting", "max_polyads", "seed")] == [weighting, budget, seed]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two-way", "three-way", "four-way", "three families"])
def test_a_seed_fixes_the_sample_and_another_seed_draws_another(name):
    case = build(LARGER[name])
    first, again, other = (case.fit(max_polyads=3000, seed=seed) for seed in (1, 1, 2))
    assert digits(first) == digits(again)
    assert (estimates(first) != estimates(other)).all()
    assert (abs(estimates(first) - estimates(other)) < 4 * np.hypot(std_errors(first), std_errors(other))).all()


def test_a_file_gives_the_digits_of_a_frame(tmp_path):
    case = build(CASES["four-way"])
    case.data.write_parquet(tmp_path / "edges.parquet")
    assert digits(polyads_cli.fit(tmp_path / "edges.parquet", **case.options)) == digits(usual_fit("four-way"))


@pytest.mark.slow
@pytest.mark.parametrize("effects", ["i", "i + j", "i^j + i^t + j^t"])
def test_more_frames_than_were_reserved_change_nothing(effects, monkeypatch):
    case = build(Recipe((8, 7, 4), level=0.8))
    expected = digits(case.fit(formula=f"y ~ x | {effects}"))
    monkeypatch.setattr("polyads_cli.methods.polyads.network.frames._RESERVED_FRAMES", 1)
    assert digits(case.fit(formula=f"y ~ x | {effects}")) == expected


@pytest.mark.slow
@pytest.mark.parametrize("floor", [0, 1])
def test_hashed_cell_loads_of_one_way_effects_change_nothing(floor, monkeypatch):
    case = build(Recipe((200, 150), level=0.05, effects=((0,),), floor=floor))
    expected = digits(case.fit(max_polyads=200 if floor else 20_000))
    monkeypatch.setattr("polyads_cli.methods.polyads.variance.meat._ALWAYS_TABULATED", 0)
    assert digits(case.fit(max_polyads=200 if floor else 20_000)) == expected


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_budget_is_met_where_a_few_frames_hold_most_polyads(seed):
    rng, n = np.random.default_rng(seed), 200
    i, j = np.nonzero(rng.random((n, n)) < 0.3)
    dense = np.indices((4, 4, 190)).reshape(3, -1).T + np.array([n, n, 0])
    cells = np.concatenate([np.stack([i, j, rng.integers(0, 2, len(i))], axis=1), dense])
    edges = pl.DataFrame(cells, schema=["i", "j", "t"]).with_columns(y=1 + rng.poisson(1, len(cells)))
    result = polyads_cli.fit(edges, "i,j,t", "y ~ I(i * j % 7):t", max_polyads=5e5, variance="cells")
    assert result.n_polyads == pytest.approx(5e5, rel=0.2)

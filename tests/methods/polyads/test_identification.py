"""Terms that the data cannot tell apart get no number, and extreme data gets the right one."""

import numpy as np
import pytest

from polyads_cli.errors import DataError, NothingToEstimateError
from tests import networks
from tests.commands import codes
from tests.networks import assert_agrees, estimates, panel, reasons, std_errors

SHAPE = (8, 7, 4)
MODELS = ["poisson", "logit", "gmm"]

# Ways to store a covariate that leave rounding noise where its exact values would cancel.
STORAGE = {
    "double": lambda x: x,
    "single": lambda x: x.astype(np.float32),
    "single, then widened": lambda x: x.astype(np.float32).astype(float),
    "six decimals": lambda x: x.round(6),
    "four decimals": lambda x: (100 * x).round(4),
    "tiny units": lambda x: x * 1e-12,
    "huge units": lambda x: x * 1e12,
    "single, huge units": lambda x: (x * 1e12).astype(np.float32),
    "large level": lambda x: x + 1e9,
    "single, large level": lambda x: (x + 1e3).astype(np.float32),
}


def draw(shape=SHAPE, level=1.0, effects=None):
    """Counts, their covariate x, a covariate z without effect, and a sum of fixed effects."""
    rng = np.random.default_rng(5)
    x, z = rng.normal(size=(2, *shape))
    absorbed = networks.fixed_effects(rng, shape, effects)
    return rng.poisson(level * np.exp(0.4 * x + absorbed)), x, z, absorbed


def draw_for(model):
    """Logit has few active polyads, so it gets a larger network."""
    return draw((12, 12, 4), 0.7) if model == "logit" else draw()


def assert_fits_like(result, case, rtol=1e-7, units=1.0):
    assert result.converged
    np.testing.assert_allclose(estimates(result) * units, case.answer.estimates, rtol=rtol)
    np.testing.assert_allclose(std_errors(result) * abs(units), np.sqrt(np.diag(case.answer.pairs)), rtol=rtol)


@pytest.mark.slow
@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.parametrize(("shape", "effects"), [(SHAPE, None), ((12, 9), None), ((6, 5, 4), ((0,), (1,), (2,)))])
def test_a_sum_of_fixed_effects_is_absorbed(storage, shape, effects):
    y, x, _, absorbed = draw(shape, effects=effects)
    result = panel(y, {"a": STORAGE[storage](absorbed), "x": x}, effects).fit()
    assert reasons(result) == {"a": "absorbed"}
    assert_fits_like(result, panel(y, {"x": x}, effects))


def test_distance_is_absorbed_by_the_pair_effect_and_the_reason_names_it():
    y, x, z, _ = draw()
    (dropped,) = panel(y, {"km": 300 * abs(z[:, :, :1]), "x": x}).fit().dropped
    assert (dropped.term, dropped.reason) == ("km", "absorbed")
    assert "i^j" in dropped.detail


@pytest.mark.parametrize("constant", [0.0, 1.0, 1e15])
def test_a_constant_is_absorbed(constant):
    y, x, _, _ = draw()
    assert reasons(panel(y, {"x": x, "c": np.full(SHAPE, constant)}).fit()) == {"c": "absorbed"}


@pytest.mark.parametrize(("storage", "spread"), [(np.float64, 1e-4), (np.float32, 1e-2)])
def test_the_log_of_a_product_of_sizes_is_absorbed_though_it_is_near_zero(storage, spread):
    y, x, z, _ = draw((12, 9))
    case = panel(y, {"x": x, "ratio": ((1 + spread * z[:, :1]) * (1 + spread * z[:1])).astype(storage)})
    assert reasons(case.fit(formula="y ~ x + log(ratio)")) == {"log(ratio)": "absorbed"}


def test_nothing_is_estimated_when_every_term_is_absorbed():
    y, _, _, absorbed = draw()
    with pytest.raises(NothingToEstimateError, match="absorb"):
        panel(y, {"a": absorbed}).fit()


def test_nothing_is_estimated_without_an_active_polyad():
    y, x, _, _ = draw()
    y[1:] = 0
    with pytest.raises(NothingToEstimateError, match="polyad"):
        panel(y, {"x": x}).fit()


@pytest.mark.slow
@pytest.mark.parametrize("storage", STORAGE)
def test_a_combination_of_earlier_terms_and_fixed_effects_is_collinear(storage):
    y, x, z, absorbed = draw()
    w = x * z
    result = panel(y, {"x": x, "z": z, "both": STORAGE[storage](0.3 * x - 1.7 * z + absorbed), "w": w}).fit()
    assert reasons(result) == {"both": "collinear"}
    assert_fits_like(result, panel(y, {"x": x, "z": z, "w": w}))


@pytest.mark.slow
@pytest.mark.parametrize("storage", STORAGE)
def test_the_later_of_two_collinear_terms_goes_even_if_it_is_the_more_precise(storage):
    y, x, z, _ = draw()
    result = panel(y, {"copy": STORAGE[storage](x), "z": z, "x": x}).fit()
    assert reasons(result) == {"x": "collinear"}
    assert estimates(result)[1] == pytest.approx(panel(y, {"x": x, "z": z}).answer.estimates[1], rel=1e-3)


def test_the_last_of_a_full_set_of_dummies_is_collinear():
    y, _, z, _ = draw()
    group = np.digitize(z, [-0.5, 0.5])
    case = panel(y, {name: (group == level).astype(np.int8) for level, name in enumerate("abc")})
    assert reasons(assert_agrees(case)) == {"c": "collinear"}


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("units", [(1e-12, 1e12), (1e12, 1), (-1e-6, 1e-12)])
def test_units_only_rescale_the_coefficients(model, units):
    y, x, z, _ = draw_for(model)
    result = panel(y, {"x": x * units[0], "z": z * units[1]}, model=model).fit()
    assert_fits_like(result, panel(y, {"x": x, "z": z}, model=model), units=np.array(units))


@pytest.mark.slow
@pytest.mark.parametrize(
    "store",
    [
        lambda x, absorbed: x + 1e9,
        lambda x, absorbed: x + 1e7 * absorbed,
        lambda x, absorbed: (x + 1e3).astype(np.float32),
        lambda x, absorbed: (x > 0) + 10**9,
        lambda x, absorbed: ((x > 0) + 2000).astype(np.float32),
        lambda x, absorbed: (x > 0) * 0.1 + 50,
        lambda x, absorbed: x.round(1),
    ],
    ids=["level", "effects", "single", "integer", "single year", "one step of a decimal", "one decimal"],
)
def test_real_variation_on_a_large_level_is_kept(store):
    y, x, z, absorbed = draw()
    stored = store(x, absorbed)
    result = panel(y, {"x": stored, "z": z}).fit()
    assert reasons(result) == {}
    assert_fits_like(result, panel(y, {"x": stored.astype(float), "z": z}), rtol=1e-5)


def test_a_term_that_varies_on_one_cell_is_kept():
    y, x, _, _ = draw(level=4)
    lone = np.zeros(SHAPE)
    lone[2, 3, 1] = 1
    assert reasons(assert_agrees(panel(y, {"x": x, "lone": lone}))) == {}


def test_terms_that_are_close_but_not_collinear_are_both_kept():
    y, x, z, _ = draw()
    result = panel(y, {"x": x, "near": x + 1e-4 * z}).fit()
    apart = panel(y, {"x": x, "z": z}).answer.estimates
    np.testing.assert_allclose(estimates(result), [apart[0] - 1e4 * apart[1], 1e4 * apart[1]], rtol=1e-5)


def on_some_zeros(y, seed=0, share=0.15):
    return ((y == 0) & (np.random.default_rng(seed).random(y.shape) < share)).astype(float)


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("units", [1, -1e-9, 1e9])
def test_a_dummy_on_zero_cells_is_separated(model, units):
    y, x, z, _ = draw_for(model)
    case = panel(y, {"x": x, "never": units * on_some_zeros(y), "z": z}, model=model)
    result = assert_agrees(case)
    assert reasons(result) == {"never": "separated"}
    assert 0 < result.concentration["decided_polyads"] < result.n_polyads


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_a_combination_of_terms_is_separated(model):
    y, x, z, absorbed = draw_for(model)
    case = panel(y, {"a": z, "x": x, "b": 2 * z + absorbed + on_some_zeros(y)}, model=model)
    assert reasons(assert_agrees(case)) == {"a": "separated", "b": "separated"}


def test_separation_by_sizes_that_differ_a_thousandfold_is_complete():
    y, x, _, _ = draw()
    sizes = 10 ** np.random.default_rng(0).uniform(-3, 0, SHAPE)
    assert reasons(assert_agrees(panel(y, {"x": x, "never": on_some_zeros(y) * sizes}))) == {"never": "separated"}


def test_a_term_that_separates_only_once_another_has_is_separated_too():
    y, x, z, _ = draw()
    first = on_some_zeros(y)
    case = panel(y, {"first": first, "second": on_some_zeros(y, seed=1) + 5 * z * first, "x": x})
    assert reasons(assert_agrees(case)) == {"first": "separated", "second": "separated"}


def test_a_term_that_varies_only_on_decided_polyads_gets_no_number():
    y, x, z, _ = draw()
    never = on_some_zeros(y)
    case = panel(y, {"x": x, "never": never, "slope": z * never})
    assert reasons(assert_agrees(case)) == {"never": "separated", "slope": "separated"}


def test_a_dummy_on_cells_at_the_floor_is_separated():
    y, x, _, _ = draw(level=6)
    case = panel(y, {"x": x, "least": (y == 3).astype(float)})
    case = networks.Case(case.data, case.options | {"min_count": 3}, case.dense | {"floor": 3})
    assert reasons(assert_agrees(case)) == {"least": "separated"}


def test_one_positive_cell_is_enough_to_end_separation():
    y, x, _, _ = draw()
    rare = on_some_zeros(y, share=0.8)
    rare[tuple(np.argwhere(y == 1)[0])] = 1
    assert reasons(assert_agrees(panel(y, {"x": x, "rare": rare}))) == {}


def test_nothing_is_estimated_when_the_only_term_is_separated():
    y, _, _, _ = draw()
    with pytest.raises(NothingToEstimateError, match="separat"):
        panel(y, {"never": on_some_zeros(y)}).fit()


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("outlier", [-1e9, 1e9])
@pytest.mark.parametrize("count", [0, 2])
def test_an_outlying_covariate_gives_the_right_finite_answer(model, outlier, count):
    """Where the outlier agrees with its count it drops out; where it does not, it pins the coefficient near zero."""
    y, x, z, _ = draw_for(model)
    x[tuple(np.argwhere(y == count)[3])] = outlier
    case = panel(y, {"x": x, "z": z}, model=model)
    result = case.fit()
    assert reasons(result) == {}
    assert_fits_like(result, case, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["poisson", "gmm"])
@pytest.mark.parametrize("cells", [[(0, 0)], [(0, 0), (1, 1)], [(0, 0), (0, 1), (1, 0), (1, 1)]], ids=len)
def test_counts_of_a_billion_give_the_right_finite_answer(model, cells):
    y, x, z, _ = draw((9, 8), level=3)
    for cell in cells:
        y[cell] += 10**9
    case = panel(y, {"x": x, "z": z}, model=model)
    result = case.fit(variance="cells")
    assert result.converged
    np.testing.assert_allclose(estimates(result), case.answer.estimates, rtol=1e-6)


def test_running_out_of_iterations_is_reported():
    y, x, z, _ = draw()
    case = panel(y, {"x": x, "z": z})
    result = case.fit(max_iter=1)
    assert (result.converged, result.iterations, reasons(result)) == (False, 1, {})
    assert np.isfinite(estimates(result)).all()
    assert any("--max-iter" in warning.message for warning in result.warnings)


def test_one_polyad_gives_an_estimate_but_no_standard_error():
    x = np.array([[1.0, 0.0], [0.0, 0.0]])
    result = assert_agrees(panel(np.array([[5, 2], [3, 4]]), {"x": x}))
    assert result.coefficients[0].std_error is None
    assert "no_standard_error" in codes(result)


def test_clusters_on_three_nodes_are_refused_since_every_two_polyads_share_one():
    y, x, _, _ = draw((8, 7, 3))
    with pytest.raises(DataError, match="--cluster"):
        panel(y, {"x": x}).fit(cluster="t")


def test_polyads_that_all_overlap_do_not_give_a_standard_error_of_zero():
    """Their `pairs` sum is the square of the whole gradient, which is zero at the estimate."""
    y, x, _, _ = draw((3, 3), level=5)
    case = panel(y, {"x": x})
    assert case.answer.all_overlap
    result = assert_agrees(case)
    assert result.variance == "cells"
    assert "variance_fallback" in codes(result)

"""Over repeated draws, each estimator is centred on the truth and its standard error matches its spread."""

import numpy as np
import pytest

from tests import networks

TRUTH = 0.5
DRAWS = 30


def poisson_counts(rng, mean):
    return rng.poisson(mean)


def links(rng, odds):
    return (rng.random(odds.shape) < odds / (1 + odds)).astype(int)


def bunched_counts(rng, mean):
    """The same mean, with a variance four times as large."""
    return rng.poisson(rng.gamma(mean / 3, 3))


def counts_from_four(rng, mean):
    y = rng.poisson(mean)
    return y * (y >= 4)


def repeated_fits(outcome, shape, level, effects=None, **options):
    """One fit per draw of a network whose covariate is correlated with its fixed effects."""
    results = []
    for seed in range(DRAWS):
        rng = np.random.default_rng([seed, *shape])
        fixed = networks.fixed_effects(rng, shape, effects, spread=0.6)
        x = fixed + 0.7 * rng.normal(size=shape)
        y = outcome(rng, level * np.exp(TRUTH * x + fixed))
        results.append(networks.panel(y, {"x": x}, effects).fit(**options, seed=seed))
    assert all(result.converged for result in results)
    return results


def assert_centred(results):
    estimates = np.concatenate([networks.estimates(result) for result in results])
    errors = np.concatenate([networks.std_errors(result) for result in results])
    spread = estimates.std(ddof=1)
    assert spread < 0.25 * TRUTH, "the draws are too noisy to show a bias"
    assert abs(estimates.mean() - TRUTH) < 3.5 * spread / np.sqrt(DRAWS)
    assert 0.6 < np.sqrt(np.mean(errors**2)) / spread < 1.6


def assert_biased(results):
    estimates = np.concatenate([networks.estimates(result) for result in results])
    assert abs(estimates.mean() - TRUTH) > 6 * estimates.std(ddof=1) / np.sqrt(DRAWS)


def warns_of_bunches(result):
    return any(warning.code == "overdispersion" for warning in result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "effects", "level"),
    [((30, 30), None, 0.2), ((22, 22, 3), None, 0.5), ((9, 9, 4), ((0,), (1,), (2,)), 0.5)],
    ids=["two-way", "three-way", "three families"],
)
def test_poisson(shape, effects, level):
    results = repeated_fits(poisson_counts, shape, level, effects)
    assert_centred(results)
    assert np.mean([result.dispersion for result in results]) == pytest.approx(1, abs=0.1)
    assert not any(map(warns_of_bunches, results))


@pytest.mark.slow
def test_logit():
    assert_centred(repeated_fits(links, (36, 36, 3), 0.6, model="logit"))


@pytest.mark.slow
def test_gmm_is_centred_under_bunched_counts():
    assert_centred(repeated_fits(bunched_counts, (24, 24), 1.5, model="gmm"))


@pytest.mark.slow
def test_poisson_is_biased_under_bunched_counts_and_says_so():
    results = repeated_fits(bunched_counts, (24, 24), 1.5)
    assert_biased(results)
    assert all(result.dispersion > 1.5 and warns_of_bunches(result) for result in results)


@pytest.mark.slow
def test_the_floor_is_centred_under_hidden_counts():
    assert_centred(repeated_fits(counts_from_four, (13, 13, 4), 5, min_count=4))


@pytest.mark.slow
def test_reading_hidden_counts_as_zeros_is_biased():
    assert_biased(repeated_fits(counts_from_four, (13, 13, 4), 5))


@pytest.mark.slow
def test_balanced_weights():
    assert_centred(repeated_fits(poisson_counts, (30, 30, 3), 0.3, weighting="balanced"))


@pytest.mark.slow
@pytest.mark.parametrize("weighting", ["equal", "balanced"])
@pytest.mark.parametrize(("shape", "level"), [((40, 40), 0.15), ((30, 30, 3), 0.4)], ids=["two-way", "three-way"])
def test_a_budget(shape, level, weighting):
    results = repeated_fits(poisson_counts, shape, level, weighting=weighting, max_polyads=4000)
    assert all(result.sampling["share_used"] < 0.5 for result in results)
    assert_centred(results)

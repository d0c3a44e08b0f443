"""The design mixed draws what it says: its truth, its density and its noise."""

import numpy as np
import polars as pl
import pytest

from polyads_cli.data.load import load_dataset
from polyads_cli.errors import UsageError
from polyads_cli.pipeline import run_fit
from polyads_cli.spec.options import resolve_settings
from polyads_cli.studies.designs import MIXED_EFFECTS, Mixed, build_design
from polyads_cli.studies.draws.mixed import _outcome
from polyads_cli.studies.simulate import draw


def edges_of(design, seed=1):
    return pl.concat(draw(design, seed).blocks)


@pytest.mark.slow
@pytest.mark.parametrize("term", ["continuous", "dummy"])
@pytest.mark.parametrize("effects", MIXED_EFFECTS)
def test_huge_counts_give_the_true_coefficient_and_leave_only_poisson_noise(effects, term):
    groups = 3 if effects in ("within-groups", "four-way") else None
    design = Mixed(effects=effects, term=term, mean=100_000, size=12, groups=groups, periods=4)
    result = run_fit(edges_of(design), resolve_settings({**design.fit_options(), "method": "ppml"}))
    assert result.coefficients[0].estimate == pytest.approx(1, abs=0.005)
    assert result.coefficients[0].std_error < 0.002


@pytest.mark.slow
@pytest.mark.parametrize(
    ("effects", "wanted", "noise"),
    [
        ("blocks", 1.3, "poisson"),
        ("three-way", 1, "episodes"),
        ("three-way", 20, "poisson"),
        ("within-groups", 1.5, "gamma"),
        ("four-way", 2, "amounts"),
        ("undirected", 3, "gamma"),
        ("columns", 8, "episodes"),
        ("symmetric-pairs", 4, "poisson"),
    ],
)
def test_the_edges_for_each_effect_are_those_that_a_fit_measures(effects, wanted, noise):
    design = Mixed(effects=effects, edges_per_effect=wanted, noise=noise)
    settings = resolve_settings({**design.fit_options(), "method": "ppml"})
    measured = [load_dataset(edges_of(design, seed), settings).shape.edges_per_effect for seed in range(3)]
    assert np.mean(measured) == pytest.approx(wanted, rel=0.1)


@pytest.mark.parametrize("mean", [0.2, 5])
@pytest.mark.parametrize(("noise", "dispersion"), [("poisson", 1), ("episodes", 3), ("gamma", 4), ("amounts", None)])
def test_each_noise_keeps_the_mean_and_has_its_dispersion(noise, dispersion, mean):
    y = _outcome(Mixed(noise=noise), np.full(400_000, mean), np.random.default_rng(0))
    assert y.mean() == pytest.approx(mean, abs=4 * y.std() / np.sqrt(len(y)))
    if dispersion:
        assert y.var() / mean == pytest.approx(dispersion, rel=0.05)


def test_a_mean_is_that_of_all_cells():
    design = Mixed(effects="blocks", mean=0.02, size=30, periods=50)
    totals = [edges_of(design, seed)["y"].sum() for seed in range(10)]
    assert np.mean(totals) == pytest.approx(0.02 * 30 * 30 * 50, rel=0.06)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"mean": 1, "edges_per_effect": 2}, "Leave one out"),
        ({"dispersion": 2}, "needs --noise episodes"),
        ({"groups": 3}, "needs --effects within-groups"),
        ({"effects": "blocks", "pair_spread": 1}, "no effect for a pair"),
        ({"size": 50_000}, "at most 20,000,000 cells"),
        ({"size": 10, "edges_per_effect": 6}, "must lie between 0.50 and 5.00"),
    ],
)
def test_parameters_that_cannot_be_honoured_are_refused(given, message):
    with pytest.raises(UsageError, match=message):
        draw(build_design("mixed", given), 0)

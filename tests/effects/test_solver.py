"""The solver's own services agree with dense algebra."""

import numpy as np
import polars as pl
import pytest

from polyads_cli.data.load import load_dataset
from polyads_cli.effects.building import build_table
from polyads_cli.effects.solver import Solver
from polyads_cli.effects.table_plan import plan_table
from polyads_cli.effects.values import values_in
from polyads_cli.inference.dropped import DroppedTerms
from polyads_cli.methods.ppml.newton import Newton
from polyads_cli.runtime.executors import Threads
from polyads_cli.runtime.progress import Progress
from polyads_cli.spec.options import resolve_settings
from tests.methods.ppml import dense


def solved(effects):
    rng = np.random.default_rng(3)
    i, j, t = (grid.ravel() for grid in np.indices((9, 8, 4)))
    x, w = rng.normal(size=(2, len(i)))
    frame = pl.DataFrame({"i": i, "j": j, "t": t, "x": x, "w": w, "y": rng.poisson(0.6 * np.exp(0.4 * x))})
    settings = resolve_settings({"dims": "i,j,t", "formula": f"y ~ x + w | {effects}", "method": "ppml"})
    dataset = load_dataset(frame, settings, Progress())
    table = build_table(plan_table(dataset, 1 << 30), Threads(1), "PPML")
    newton = Newton(Solver(table), dataset, DroppedTerms(dataset), settings.model, Progress())
    dummies = dense.dummies([dense.codes(effect.codes(table.shard(0).nodes())) for effect in dataset.fixed_effects])
    return newton, newton.run(), dummies


@pytest.mark.parametrize("effects", ["i^j + i^t + j^t", "i + j + t", "i"])
def test_a_projection_agrees_with_least_squares(effects):
    _, fit, dummies = solved(effects)
    shard = fit.table.shard(0)
    used = shard.weights > 0
    amounts = np.random.default_rng(0).normal(size=(len(shard), 6))
    projection = fit.solver.project(lambda _: amounts, 6, 1e-14)
    dummies = dummies[used]
    expected = dummies @ np.linalg.pinv(dummies.T * shard.weights[used] @ dummies, 1e-10) @ dummies.T @ amounts[used]
    assert projection.solved
    assert projection.at(shard)[used] == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_a_refit_solves_the_pulled_equations_or_says_that_it_cannot():
    newton, fit, dummies = solved("i^j + i^t + j^t")
    pull = np.array([-8.0, 3.0])
    assert newton.refit(pull).converged
    shard = fit.table.shard(0)
    residuals = shard.y - shard.weights
    assert residuals @ values_in(shard, [0, 1]) == pytest.approx(-pull, abs=1e-3)
    assert residuals @ dummies == pytest.approx(0, abs=1e-3)
    assert not newton.refit(1e4 * pull).converged

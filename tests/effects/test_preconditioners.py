"""The preconditioner changes the work, and not the answer."""

import numpy as np
import pytest

from polyads_cli import fit
from polyads_cli.effects import laplacian
from polyads_cli.studies.designs import ThreeWay
from tests.commands import drawn, full_panel

PANEL = full_panel(10, 4)
FORMULA = "y ~ x + d:post"


def always_factor(monkeypatch):
    monkeypatch.setattr("polyads_cli.effects.solver._TRIAL_STEPS", 3)
    monkeypatch.setattr("polyads_cli.effects.solver._GOOD_RATE", 0)


def test_a_preconditioner_in_pieces_gives_the_same_fit_on_any_threads(monkeypatch):
    edges, sizes = drawn(ThreeWay(200, sparse=True)), []
    whole = fit(edges, "i,j,t", method="ppml").coefficients[0]
    monkeypatch.setattr(laplacian, "_PIECE_VERTICES", 64)
    always_factor(monkeypatch)
    split = laplacian.split
    monkeypatch.setattr(laplacian, "split", lambda *graph: sizes.append(len((found := split(*graph)).edges)) or found)
    one, other = (fit(edges, "i,j,t", method="ppml", threads=threads).coefficients[0] for threads in (1, 3))
    assert min(sizes) >= 5
    assert one == other
    assert (one.estimate, one.std_error) == pytest.approx((whole.estimate, whole.std_error), rel=1e-6)


@pytest.mark.parametrize("edges_per_effect", [100, 2], ids=["whole", "sampled"])
def test_the_preconditioner_changes_nothing_but_rounding(edges_per_effect, monkeypatch):
    plain = fit(PANEL, "i,j,t", FORMULA, method="ppml")
    always_factor(monkeypatch)
    monkeypatch.setattr("polyads_cli.effects.preconditioner.LEAST_SAMPLED_EDGES", 0)
    monkeypatch.setattr("polyads_cli.effects.preconditioner.WHOLE_EDGES_PER_EFFECT", edges_per_effect)
    monkeypatch.setattr("polyads_cli.effects.preconditioner.EDGES_PER_EFFECT", edges_per_effect)
    factored = fit(PANEL, "i,j,t", FORMULA, method="ppml")
    assert np.array(factored.covariance) == pytest.approx(np.array(plain.covariance), rel=1e-5)
    assert [c.estimate for c in factored.coefficients] == pytest.approx([c.estimate for c in plain.coefficients])

"""The corrections and variances under weights and slopes, beside dense matrices. The fits are in `differential`."""

import json

import numpy as np
import polars as pl
import pytest
from scipy.optimize import root

from polyads_cli import UsageError, fit
from tests.commands import fit_json, full_panel
from tests.methods.ppml import dense

PANEL = full_panel(9, 5).with_columns(weight=(pl.col("d") / 2 + pl.col("x").sin() / 3).exp())
PANEL = PANEL.with_columns(y=np.random.default_rng(0).poisson(0.5 * np.exp(1.5 * PANEL["x"].to_numpy())))


class Weighted:
    """`y ~ x | i^t + j[t]` or the three-way model, with weights, on the cells in use."""

    def __init__(self, has_slopes):
        i, j, t, y = (PANEL[name].to_numpy() for name in "ijty")
        groups = [dense.codes(i, t), j] if has_slopes else [dense.codes(i, t), dense.codes(j, t), dense.codes(i, j)]
        self.rows = rows = PANEL.filter(kept := dense.in_use(y, PANEL[["x"]].to_numpy(), groups))
        effects = dense.dummies([group[kept] for group in groups])
        if has_slopes:
            effects = np.column_stack([effects, np.eye(9)[j[kept]] * t[kept, None]])
        self.w, self.y, self.pairs = rows["weight"].to_numpy(), y[kept], dense.codes(i[kept], j[kept])
        # A weighted fit is the plain one of w y, with log(w) as an offset.
        self.fit = dense.Poisson(self.w * self.y, rows[["x"]].to_numpy(), effects, np.log(self.w))

    def corrected(self, correction):
        ppml, w = self.fit, self.w
        m, e, basis = ppml.mean, ppml.score, ppml.effects
        project = basis @ np.linalg.inv(basis.T * m @ basis) @ basis.T
        variances = w * m
        if correction == "empirical":
            leverage = m * np.diag(project)
            variances = e**2 + e @ e / (variances @ (1 - leverage)) * leverage * variances
        pull = np.append(ppml.net.T @ (m * (np.square(project) @ variances) / 2), np.zeros(basis.shape[1]))
        start = np.linalg.lstsq(ppml.design, np.log(m / w), rcond=None)[0]
        solution = root(lambda theta: ppml.design.T @ (w * (self.y - np.exp(ppml.design @ theta))) + pull, start)
        by_pair = dense.dummies([self.pairs]).T
        taken = (by_pair * (ppml.net[:, 0] * m)) @ (project + ppml.net @ ppml.bread @ ppml.net.T)
        middle = np.square(by_pair @ (ppml.net[:, 0] * e)).sum() + (np.square(taken) @ variances).sum()
        return solution.x[0], ppml.bread[0, 0] * np.sqrt(middle)


@pytest.mark.slow
@pytest.mark.parametrize("correction", ["poisson", "empirical"])
def test_the_corrections_allow_for_weights_and_slopes(correction, monkeypatch):
    monkeypatch.setattr("polyads_cli.methods.ppml.method.MOST_ERROR", 0.005)
    options = {"method": "debiased", "correction": correction, "weights": "weight", "cluster": "i,j"}
    result = fit(PANEL, "i,j,t", "y ~ x | i^t + j[t]", **options)
    beta, error = Weighted(has_slopes=True).corrected(correction)
    assert abs(result.uncorrected[0] - beta) > 0.1 * error
    assert result.coefficients[0].estimate == pytest.approx(beta, abs=0.02 * error)
    assert result.coefficients[0].std_error == pytest.approx(error, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("variance", ["adjusted", "jackknife"])
def test_leverage_allows_for_weights_and_slopes(variance):
    reference = Weighted(has_slopes=True)
    expected = reference.fit.with_leverage(np.arange(len(reference.y)))[variance]
    result = fit(PANEL, "i,j,t", "y ~ x | i^t + j[t]", method="ppml", weights="weight", variance=variance)
    assert np.array(result.covariance) == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_weidner_and_zylkin_allow_for_weights():
    reference = Weighted(has_slopes=False)
    rows, w = reference.rows, reference.w
    three_way = dense.ThreeWay(*(rows[dim] for dim in "ijt"), w * reference.y, rows[["x"]].to_numpy(), np.log(w))
    result = fit(PANEL, "i,j,t", "y ~ x", method="debiased", weights="weight")
    assert result.coefficients[0].estimate == pytest.approx(three_way.debiased()[0], rel=1e-5)


@pytest.mark.parametrize("correction", ["poisson", "empirical"])
def test_the_scale_of_the_weights_changes_nothing(correction):
    asked = {"formula": "y ~ x | i^t + j[t]", "method": "debiased", "correction": correction}
    plain, scaled = (fit(PANEL, "i,j,t", weights=weights, **asked) for weights in (None, "1000 + 0 * x"))
    assert scaled.dispersion == pytest.approx(plain.dispersion, rel=1e-5)
    assert scaled.coefficients[0].estimate == pytest.approx(plain.coefficients[0].estimate, rel=1e-5)
    assert scaled.coefficients[0].std_error == pytest.approx(plain.coefficients[0].std_error, rel=1e-5)


@pytest.mark.parametrize("method", ["polyads", "cycles"])
@pytest.mark.parametrize("options", [{"weights": "weight"}, {"formula": "y ~ x | i^j[t] + i^t + j^t"}])
def test_the_conditional_methods_name_those_that_can(method, options):
    with pytest.raises(UsageError, match="as ppml and debiased"):
        fit(PANEL, "i,j,t", **{"formula": "y ~ x", "method": method, **options})


def test_only_ppml_takes_weights_from_a_total_of_the_count():
    asked = {"formula": "y ~ x", "weights": "1 / total(y, j^t)"}
    with pytest.raises(UsageError, match="a total of the count, as ppml can"):
        fit(PANEL, "i,j,t", method="debiased", **asked)
    assert fit(PANEL, "i,j,t", method="auto", **asked).model["method"] == "ppml"


@pytest.mark.slow
@pytest.mark.parametrize(("case", "n_effects"), [("shares", 2898), ("lags", 2070), ("trends", 1)])
def test_known_answers(shared_data, monkeypatch, case, n_effects):
    """fixest's errors have the factor (n - 1) / (n - K). That of the trends is from an exact factorisation."""
    monkeypatch.chdir(shared_data)
    expected = json.loads((shared_data / "expected_models.json").read_text(encoding="utf-8"))[case]
    result = fit_json(*expected["args"])
    factor = np.sqrt((result["n_cells"] - 1) / (result["n_cells"] - n_effects))
    assert [row["estimate"] for row in result["coefficients"]] == pytest.approx(expected["estimate"], rel=1e-5)
    assert [factor * row["std_error"] for row in result["coefficients"]] == pytest.approx(expected["std_error"], 1e-4)

"""The corrections and the variance by probes, beside their exact expectations from dense matrices, and the truth."""

import numpy as np
import polars as pl
import pytest
from scipy.optimize import root

from polyads_cli import fit
from polyads_cli.methods.ppml import method
from polyads_cli.studies.designs import Mixed
from tests.commands import codes, drawn, full_panel, numbers
from tests.methods.ppml import dense


@pytest.fixture
def many_probes(monkeypatch):
    monkeypatch.setattr(method, "MOST_ERROR", 0.004)


def exact(y, x, effects, clusters, units=None):
    """The corrected estimate and its covariance with every expectation taken exactly. `units` makes it empirical."""
    ppml = dense.Poisson(y, x, effects)
    m, e, net, basis = ppml.mean, ppml.score, ppml.net, ppml.effects
    project = basis @ np.linalg.inv(basis.T * m @ basis) @ basis.T
    noise, second = np.diag(m), 0
    if units is not None:
        leverage, together = m * np.diag(project), units[:, None] == units
        noise = np.outer(e, e) * together + np.diag(e @ e / (m @ (1 - leverage)) * leverage * m)
        second = (project * together) @ e if together.sum() > len(y) else 0
    pull = net.T @ (m * (np.diag(project @ noise @ project) / 2 + second))
    design, pulled = ppml.design, np.append(pull, np.zeros(basis.shape[1]))
    start = np.linalg.lstsq(design, np.log(m), rcond=None)[0]
    solution = root(lambda theta: design.T @ (y - np.exp(design @ theta)) + pulled, start, tol=1e-12)
    assert np.abs(solution.fun).max() < 1e-6
    by_cluster = dense.dummies([clusters]).T
    scores = by_cluster @ (net * e[:, None])
    hat = project + net @ ppml.bread @ net.T
    taken = np.einsum("gc,ck,cd->gkd", by_cluster, net * m[:, None], hat, optimize=True)
    middle = scores.T @ scores + np.einsum("gkc,cd,gld->kl", taken, noise, taken, optimize=True)
    return solution.x[: x.shape[1]], ppml.bread @ middle @ ppml.bread


def agrees(result, beta, covariance):
    errors = np.sqrt(np.diag(covariance))
    assert (np.abs(np.array(result.uncorrected) - beta) > 0.1 * errors).any(), "There is no correction to check."
    assert np.abs([c.estimate for c in result.coefficients] - beta) / errors == pytest.approx(0, abs=0.03)
    assert [c.std_error for c in result.coefficients] == pytest.approx(errors, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("correction", ["poisson", "empirical"])
@pytest.mark.parametrize(
    ("dims", "effects", "units", "cluster"),
    [
        ("i,j,t", "i^t + j^t", "i,j,t", "i,j"),
        ("i,j,t", "i^j + i^t + j^t", "i,j", "i"),
        ("i,j,t", "link + i^t + j^t", "link", "link"),
        ("i,j,k,t", "i^j^k + i^j^t + i^k^t + j^k^t", "i,j,k", "i,j,k,t"),
    ],
)
def test_many_probes_give_the_exact_correction_and_variance(dims, effects, units, cluster, correction, many_probes):
    n_groups, size, mean = (3, 6, 1.5) if "k" in dims else (1, 9, 0.7 if "i^j" in effects or "link" in effects else 0.3)
    frame = pl.concat(full_panel(size, 4, seed=k, mean=mean).with_columns(k=k) for k in range(n_groups))
    frame = frame.with_columns(link=10 * pl.min_horizontal("i", "j") + pl.max_horizontal("i", "j"))
    frame = frame.with_columns(z=pl.col("d") * pl.col("post") * (1 + pl.col("k")))

    def groups(rows, text, joiner):
        return [dense.codes(*(rows[name.strip()] for name in part.split(joiner))) for part in text.split("+")]

    x = ["x", "z"]
    rows = frame.filter(dense.in_use(frame["y"].to_numpy(), frame[x].to_numpy(), groups(frame, effects, "^")))
    (by_unit,) = groups(rows, units, ",") if correction == "empirical" else [None]
    arrays = (rows["y"].to_numpy(), rows[x].to_numpy(), groups(rows, effects, "^"), *groups(rows, cluster, ","))
    result = fit(frame, dims, f"y ~ x + z | {effects}", method="debiased", correction=correction, cluster=cluster)
    assert (result.correction, result.variance) == (correction, "probed")
    agrees(result, *exact(*arrays, by_unit))


@pytest.mark.slow
@pytest.mark.parametrize("correction", ["poisson", "empirical"])
def test_an_undirected_table_is_corrected_as_one_row_for_each_link(correction, many_probes):
    links = full_panel(12, 4, mean=1.5).filter(pl.col("i") < pl.col("j")).filter(pl.col("y").sum().over("i", "j") > 0)
    i, j, t, y = (links[name].to_numpy() for name in "ijty")
    pairs = dense.codes(i, j)
    effects = np.column_stack([np.eye(48)[4 * i + t] + np.eye(48)[4 * j + t], dense.dummies([pairs])])
    result = fit(links, "i,j,t", "y ~ x", method="debiased", correction=correction, undirected="i,j")
    agrees(result, *exact(y, links[["x"]].to_numpy(), effects, pairs, pairs if correction == "empirical" else None))


@pytest.mark.slow
@pytest.mark.parametrize("correction", ["poisson", "empirical"])
def test_seeds_differ_by_the_reported_monte_carlo_error(correction):
    panel = full_panel(10, 4, mean=0.7)
    fits = [fit(panel, "i,j,t", "y ~ x", method="debiased", correction=correction, seed=seed) for seed in range(20)]
    errors = np.array([result.monte_carlo_error[0] for result in fits])
    assert errors.max() < 0.051 * fits[0].coefficients[0].std_error
    assert 0.5 < np.std([result.coefficients[0].estimate for result in fits], ddof=1) / errors.mean() < 1.6


@pytest.mark.slow
def test_threads_and_the_order_of_rows_and_dims_change_no_digit():
    panel, asked = full_panel(40, 30, mean=0.3), {"method": "debiased", "correction": "empirical"}
    one = fit(panel, "i,j,t", "y ~ x", threads=1, **asked)
    assert numbers(one) == numbers(fit(panel.reverse(), "i,j,t", "y ~ x", threads=3, **asked))
    assert one.coefficients == fit(panel, "t,j,i", "y ~ x", **asked).coefficients


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "correction"),
    [
        (Mixed(effects="blocks", mean=0.5, size=4, periods=300), "poisson"),
        (Mixed(effects="four-way", edges_per_effect=2, noise="gamma"), "empirical"),
    ],
    ids=["blocks", "four-way"],
)
def test_the_default_correction_takes_the_estimate_to_the_truth(design, correction):
    fits = [fit(drawn(design, seed), **design.fit_options(), method="debiased") for seed in range(12)]
    assert {(result.correction, result.variance) for result in fits} == {(correction, "probed")}
    error = np.mean([result.coefficients[0].std_error for result in fits]) / np.sqrt(len(fits))
    assert abs(np.mean([result.coefficients[0].estimate for result in fits]) - 1) < 3 * error
    assert np.mean([result.uncorrected[0] for result in fits]) - 1 > 4 * error


def test_one_set_of_effects_needs_no_correction():
    result = fit(full_panel(8, 3), "i,j,t", "y ~ x | i^j", method="debiased")
    assert ([c.estimate for c in result.coefficients], codes(result)) == (result.uncorrected, {"no_bias_to_correct"})


def test_an_indefinite_covariance_is_mended_whatever_the_units():
    rng = np.random.default_rng(0)
    unit, year = np.indices((8, 6)).reshape(2, -1)
    terms = {f"x{k}": rng.normal(size=48) for k in range(8)}
    frame = pl.DataFrame({"unit": unit, "year": year, "y": rng.poisson(9, 48), **terms})
    asked = {"dims": "unit,year", "formula": f"y ~ {' + '.join(terms)}", "method": "ppml", "cluster": "unit+year"}
    result, rescaled = fit(frame, **asked), fit(frame.with_columns(x0=1e4 * pl.col("x0")), **asked)
    assert "indefinite_covariance" in codes(result)
    assert np.linalg.eigvalsh(result.covariance)[0] > -1e-15
    assert [c.statistic for c in rescaled.coefficients] == pytest.approx([c.statistic for c in result.coefficients])

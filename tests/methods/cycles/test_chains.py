"""The chains of cycles: their seeds, their work folder, their mixing and their cost."""

import numpy as np
import polars as pl
import pytest

from polyads_cli import ResourceError, fit
from polyads_cli.methods.cycles import search
from tests.commands import codes, full_panel, invoke, numbers

PANEL = full_panel(10, 4)
FORMULA = "y ~ x + d:post"


@pytest.mark.slow
def test_cycles_resume_after_a_kill_with_the_same_digits_and_follow_their_seed(tmp_path, monkeypatch):
    whole, runs, run_chain = fit(PANEL, "i,j,t", FORMULA, method="cycles"), [], search.run_chain

    def dying(network, order):
        runs.append(order.stage)
        if order.stage == whole.iterations - 1 and runs.count(order.stage) == 3:
            raise KeyboardInterrupt
        return run_chain(network, order)

    monkeypatch.setattr(search, "run_chain", dying)
    asked = {"method": "cycles", "workdir": tmp_path, "threads": 1}
    with pytest.raises(KeyboardInterrupt):
        fit(PANEL, "i,j,t", FORMULA, **asked)
    before = len(runs)
    assert numbers(fit(PANEL, "i,j,t", FORMULA, **asked)) == numbers(whole)
    assert len(runs) - before == search.CHAINS
    monkeypatch.undo()
    other = fit(PANEL, "i,j,t", FORMULA, seed=1, **asked)
    for a, b in zip(whole.coefficients, other.coefficients, strict=True):
        assert 0 < abs(a.estimate - b.estimate) < 0.5 * a.std_error


@pytest.mark.slow
def test_cycles_give_the_same_digits_on_dask():
    from distributed import LocalCluster

    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **local) as workers:
        remote = fit(PANEL, "i,j,t", "y ~ x", method="cycles", scheduler=workers.scheduler_address)
    assert numbers(remote) == numbers(fit(PANEL, "i,j,t", "y ~ x", method="cycles"))


@pytest.mark.slow
def test_chains_that_disagree_are_not_called_converged(monkeypatch):
    run_chain = search.run_chain

    def apart(network, order):
        found = run_chain(network, order)
        return found | {"samples": found["samples"] + (-1) ** order.chain * (0 if order.is_scouting else 5)}

    monkeypatch.setattr(search, "run_chain", apart)
    result = fit(PANEL, "i,j,t", "y ~ x", method="cycles", max_iter=6)
    assert (result.converged, "chains_disagree" in codes(result)) == (False, True)


@pytest.mark.slow
@pytest.mark.parametrize(("density", "warns"), [(0.01, True), (0.03, False)])
def test_cycles_say_where_seeds_differ_by_more_than_their_error(tmp_path, density, warns):
    invoke("simulate", "three-way", "--size", 100, "--density", density, "--seed", 1, "--out", tmp_path / "d.parquet")
    result = fit(tmp_path / "d.parquet", "i,j,t", "y ~ x", method="cycles")
    assert (result.converged, "slow_mixing" in codes(result)) == (True, warns)


def test_cycles_on_large_counts_say_at_once_that_debiased_serves(tmp_path):
    PANEL.with_columns(pl.col("y") * 100_000).write_parquet(tmp_path / "d.parquet")
    done = invoke("plan", tmp_path / "d.parquet", "--dims", "i,j,t", "--formula", FORMULA, "--method", "cycles")
    assert "many_events" in done.stderr and "--method auto. On this evidence it fits --method debiased" in done.stderr
    with pytest.raises(ResourceError, match="--method auto"):
        fit(PANEL.with_columns(pl.col("y") * 10**8), "i,j,t", FORMULA, method="cycles")


@pytest.mark.slow
def test_an_event_study_by_cycles_finds_each_period():
    rng = np.random.default_rng(0)
    i, j, t = (grid.ravel() for grid in np.indices((12, 12, 21)))
    d, truth = rng.normal(size=(12, 12))[i, j], np.linspace(0, 0.6, 21)
    edges = pl.DataFrame({"i": i, "j": j, "t": t, "d": d, "y": rng.poisson(0.5 * np.exp(d * truth[t]))})
    result = fit(edges, "i,j,t", "y ~ i(t, d, ref=0)", method="cycles", cluster="i,j")
    errors = np.array([c.estimate for c in result.coefficients]) - truth[1:]
    assert result.converged
    assert 6 < errors @ np.linalg.solve(np.array(result.covariance), errors) < 55  # Chi-squared, 20 degrees of freedom.


def in_groups(n_groups=3):
    panels = [full_panel(7, 3, seed=k, mean=1.5).with_columns(k=k) for k in range(n_groups)]
    return pl.concat(panels).with_columns(ik=10 * pl.col("k") + pl.col("i"), jk=10 * pl.col("k") + pl.col("j"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dims", "effects"),
    [
        ("i,j,k,t", "i^j^k + i^k^t + j^k^t"),
        ("t,k,j,i", "t^k^j + k^t + k^j^i + i^t^k + i"),
        ("i,j,k,t", "i^j^k + ik^t + jk^t"),
    ],
)
def test_groups_give_the_three_way_fit_of_their_disjoint_networks(dims, effects):
    edges = in_groups()
    (apart,) = fit(edges, "ik,jk,t", "y ~ x", method="cycles", absent="unobserved").coefficients
    result = fit(edges, dims, f"y ~ x | {effects}", method="cycles")
    (within,) = result.coefficients
    assert (result.converged, result.n_cells > 300) == (True, True)
    assert within.estimate == pytest.approx(apart.estimate, abs=0.4 * apart.std_error)
    assert within.std_error == pytest.approx(apart.std_error, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("effects", ["i^j^k + i^k^t + j^k^t", "i^j + i^t + j^t", "i^j^k + i^t + j^k^t + k^t"])
@pytest.mark.parametrize("method", ["cycles", "debiased"])
def test_a_dim_that_where_leaves_one_node_is_no_dim(effects, method):
    edges = in_groups()
    alone = fit(edges.filter(k=1), "i,j,t", "y ~ x", method=method)
    result = fit(edges, "i,j,k,t", f"y ~ x | {effects}", method=method, where="k == 1")
    assert (result.n_cells, result.correction) == (alone.n_cells, alone.correction)
    (one,), (other,) = result.coefficients, alone.coefficients
    assert one.estimate == pytest.approx(other.estimate, abs=0.4 * other.std_error if method == "cycles" else 1e-6)


def test_the_groups_may_be_the_years():
    edges = in_groups().rename({"k": "year", "t": "act"})
    result = fit(edges, "i,j,act,year", "y ~ x | i^j^year + i^act^year + j^act^year", method="cycles")
    (c,) = result.coefficients
    assert result.converged and abs(c.estimate - 0.3) < 3 * c.std_error < 0.3


def test_an_offset_that_a_term_undoes_moves_only_that_coefficient():
    plain, shifted = (fit(PANEL, "i,j,t", model, method="cycles") for model in ("y ~ x", "y ~ x + offset(50*x)"))
    one, other = plain.coefficients[0], shifted.coefficients[0]
    assert shifted.converged
    assert other.estimate + 50 == pytest.approx(one.estimate, abs=0.5 * one.std_error)


@pytest.mark.slow
def test_terms_that_are_separated_by_degrees_are_those_that_ppml_finds():
    rng = np.random.default_rng(0)
    panel = full_panel(12, 4, mean=1.5)
    gap = np.where((panel["y"] == 0).to_numpy() & (rng.random(len(panel)) < 0.5), rng.exponential(1, len(panel)), 0)
    panel = panel.with_columns(s=pl.col("x") + gap, w=rng.normal(size=len(panel)))
    cycles, ppml = (fit(panel, "i,j,t", "y ~ w + x + s", method=method) for method in ("cycles", "ppml"))
    assert [(term.term, term.reason) for term in cycles.dropped] == [("x", "separated"), ("s", "separated")]
    assert cycles.dropped == ppml.dropped
    assert cycles.converged
    (w,) = cycles.coefficients
    assert w.estimate == pytest.approx(ppml.coefficients[0].estimate, abs=w.std_error)


@pytest.mark.slow
def test_powers_of_a_calendar_year_give_what_centred_ones_do():
    panel = full_panel(12, 8).with_columns(t=pl.col("t") + 2000)
    cubics = (f"y ~ d:I({t}) + d:I(({t})^2) + d:I(({t})^3)" for t in ("t", "t - 2004"))
    raw, centred = (fit(panel, "i,j,t", cubic, method="cycles").coefficients[2] for cubic in cubics)
    assert raw.estimate == pytest.approx(centred.estimate, abs=0.5 * centred.std_error)
    assert raw.std_error == pytest.approx(centred.std_error, rel=0.2)

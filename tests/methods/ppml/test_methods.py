"""PPML, its correction and cycles as a user meets them: options, warnings, limits, digits and known answers."""

import json
import os

import numpy as np
import polars as pl
import pytest

from polyads_cli import DataError, ResourceError, UsageError, fit
from polyads_cli.effects import laplacian
from polyads_cli.methods.cycles import search
from polyads_cli.studies.designs import Claims, FourWay, ThreeWay
from polyads_cli.studies.meta import pool
from polyads_cli.studies.simulate import draw
from tests.commands import codes, fit_json, full_panel, invoke, numbers

NEW = ["ppml", "debiased", "cycles"]
PANEL = full_panel(10, 4)
FORMULA = "y ~ x + d:post"


def drawn(design, seed=0):
    return pl.concat(draw(design, seed).blocks)


@pytest.mark.parametrize("case", ["trade", "trade_symmetric", "trade_two_way", "commuting", "trade_debiased"])
def test_known_answers(shared_data, monkeypatch, case):
    monkeypatch.chdir(shared_data)
    expected = json.loads((shared_data / "expected_ppml.json").read_text(encoding="utf-8"))[case]
    result = fit_json(*expected["args"])
    for field in ("estimate", "std_error"):
        assert [row[field] for row in result["coefficients"]] == pytest.approx(expected[field], rel=1e-5)
    assert ("influential_pairs" in {notice["code"] for notice in result["warnings"]}) == (case == "trade_debiased")


@pytest.mark.filterwarnings("ignore:::pyfixest")
def test_ppml_agrees_with_pyfixest():
    import pyfixest

    from scripts import pyfixest_fit

    panel = full_panel(10, 4, mean=6)
    effects = {
        "f0": 10 * pl.col("i") + pl.col("j"),
        "f1": 4 * pl.col("i") + pl.col("t"),
        "f2": 4 * pl.col("j") + pl.col("t"),
    }
    rows = panel.select("y", x0="x", pair=effects["f0"], **effects).to_pandas()
    (theirs,) = pyfixest_fit.fit(rows, ssc=pyfixest.ssc(k_adj=False), iwls_tol=1e-12)["coefficients"]
    (ours,) = fit(panel, "i,j,t", "y ~ x", method="ppml").coefficients
    assert (ours.estimate, ours.std_error) == pytest.approx((theirs["estimate"], theirs["std_error"]), rel=1e-5)


def test_a_preconditioner_in_pieces_gives_the_same_fit_on_any_threads(monkeypatch):
    edges, sizes = drawn(ThreeWay(200, sparse=True)), []
    whole = fit(edges, "i,j,t", method="ppml").coefficients[0]
    monkeypatch.setattr(laplacian, "_PIECE_VERTICES", 64)
    monkeypatch.setattr("polyads_cli.effects.solver._STEPS_BEFORE_FACTORING", (1, 1))
    monkeypatch.setattr(
        laplacian, "split", lambda *graph: sizes.append(len((found := laplacian.split(*graph)).edges)) or found
    )
    one, other = (fit(edges, "i,j,t", method="ppml", threads=threads).coefficients[0] for threads in (1, 3))
    assert min(sizes) >= 5
    assert one == other
    assert (one.estimate, one.std_error) == pytest.approx((whole.estimate, whole.std_error), rel=1e-6)


@pytest.mark.parametrize("method", NEW)
def test_threads_and_the_order_of_rows_and_dims_change_no_digit(method, monkeypatch):
    monkeypatch.setattr("polyads_cli.effects.passes._LEAST_PART_CELLS", 16)
    monkeypatch.setattr("polyads_cli.effects.passes._CELLS_PER_SHARED_EFFECT", 1)
    monkeypatch.setattr("polyads_cli.effects.solver._SLICE_EFFECTS", 32)
    one = fit(PANEL, "i,j,t", FORMULA, method=method, threads=1)
    other = fit(PANEL.sample(fraction=1, shuffle=True, seed=1), "i,j,t", FORMULA, method=method, threads=3)
    assert numbers(one) == numbers(other)
    assert one.coefficients == fit(PANEL, "t,j,i", FORMULA, method=method).coefficients
    assert (one.model["method"], one.n_polyads, one.n_cells > 0) == (method, None, True)
    assert (one.uncorrected is None, one.monte_carlo_error is None) == (method != "debiased", method != "cycles")


@pytest.mark.parametrize("edges_per_effect", [100, 2], ids=["whole", "sampled"])
def test_the_preconditioner_changes_nothing_but_rounding(edges_per_effect, monkeypatch):
    plain = fit(PANEL, "i,j,t", FORMULA, method="ppml")
    monkeypatch.setattr("polyads_cli.effects.solver._STEPS_BEFORE_FACTORING", (0, 0))
    monkeypatch.setattr("polyads_cli.effects.laplacian.EDGES_PER_EFFECT", edges_per_effect)
    factored = fit(PANEL, "i,j,t", FORMULA, method="ppml")
    assert np.array(factored.covariance) == pytest.approx(np.array(plain.covariance), rel=1e-5)
    assert [c.estimate for c in factored.coefficients] == pytest.approx([c.estimate for c in plain.coefficients])


@pytest.mark.parametrize("design", [ThreeWay(200, sparse=True), FourWay(30), Claims(0.015)], ids=lambda d: d.name)
def test_ppml_converges_on_thin_networks_and_says_that_it_is_biased(design):
    result = fit(drawn(design), **design.fit_options(), method="ppml")
    assert result.converged
    (warning,) = (notice for notice in result.warnings if notice.code == "sparse_bias")
    assert f"--method {'polyads' if design.name == 'four-way' else 'cycles'}" in warning.message


def test_the_advice_on_sparse_bunches_leads_to_the_truth_and_to_no_further_warning():
    edges = drawn(ThreeWay(200, sparse=True, noise="gamma-rate"))
    for method, code in (("debiased", "sparse_bunches"), ("polyads", "overdispersion")):
        (warning,) = (notice for notice in fit(edges, "i,j,t", method=method).warnings if notice.code == code)
        assert "--method cycles --model logit" in warning.message
    result = fit(edges, "i,j,t", method="cycles", model="logit")
    (c,), (error,) = result.coefficients, result.monte_carlo_error
    assert (codes(result), result.converged) == (set(), True)
    assert abs(c.estimate - 1) < 3 * c.std_error < 0.6
    assert error < 0.12 * c.std_error


def test_ppml_sends_a_middling_network_to_the_correction_and_a_dense_one_nowhere():
    middling = drawn(ThreeWay(80, 0.1))
    assert [n.message[-23:] for n in fit(middling, "i,j,t", method="ppml").warnings] == ["Give --method debiased."]
    assert "sparse_bias" not in codes(fit(middling, "i,j,t", method="debiased"))
    assert not codes(fit(full_panel(30, 3, mean=3), "i,j,t", "y ~ x", method="ppml"))


def test_a_panel_clustered_on_cells_is_warned_of_and_the_advice_restores_coverage():
    rng, (units, years) = np.random.default_rng(0), np.indices((100, 12))
    treated, covered = (units % 2 == 0) & (years >= 6), {None: 0, "unit": 0}
    for _ in range(40):
        counts = rng.poisson(20 * np.exp(rng.normal(0, 0.15, units.shape).cumsum(axis=1)))
        panel = pl.DataFrame({"unit": units.ravel(), "year": years.ravel(), "y": counts.ravel(), "d": treated.ravel()})
        for cluster in covered:
            result = fit(panel, "unit,year", "y ~ d", method="ppml", cluster=cluster)
            assert ("periods_unclustered" in codes(result)) == (cluster is None)
            covered[cluster] += result.coefficients[0].p_value > 0.05
    assert covered[None] < 30 < 35 <= covered["unit"]


def test_a_term_that_few_clusters_inform_is_warned_of_and_the_jackknife_widens_it():
    panel = full_panel(40, 3, mean=3).with_columns(treated=(pl.col("i") < 8) & (pl.col("t") == 2))
    asked = {"formula": "y ~ treated | i^j + j^t", "method": "ppml", "cluster": "i"}
    plain, jackknife = (fit(panel, "i,j,t", variance=kind, **asked) for kind in ("robust", "jackknife"))
    assert (codes(plain), codes(jackknife)) == ({"few_informing_clusters"}, set())
    assert jackknife.coefficients[0].std_error > plain.coefficients[0].std_error


@pytest.mark.parametrize(
    ("method", "options", "way_out"),
    [
        *((method, {"min_count": 2}, "--method polyads") for method in NEW),
        *((method, {"max_polyads": 1000}, "Leave out --max-polyads") for method in NEW),
        *((method, {"model": "gmm"}, "leave out --model") for method in NEW),
        *((method, {"variance": "pairs"}, "has no --variance pairs") for method in NEW),
        ("polyads", {"variance": "jackknife"}, "Give pairs or cells"),
        ("ppml", {"model": "logit"}, "--method cycles"),
        ("debiased", {"scheduler": "tcp://127.0.0.1:1"}, "Leave out --scheduler"),
        ("ppml", {"workdir": "work"}, "Leave out --workdir"),
        ("debiased", {"fitted": "f.parquet"}, "give --method ppml"),
        ("ppml", {"fitted": "f.csv"}, "must end in .parquet"),
        ("debiased", {"formula": "y ~ x | i + j + t"}, "Give --method ppml"),
        ("cycles", {"formula": "y ~ x | i^t + j^t"}, "Give --method ppml"),
    ],
)
def test_an_option_that_a_method_cannot_honour_is_refused_with_the_way_out(method, options, way_out):
    with pytest.raises(UsageError, match=way_out):
        fit(PANEL, "i,j,t", **{"formula": FORMULA, "method": method, **options})


@pytest.mark.parametrize("method", NEW)
def test_covariates_unknown_at_zero_cells_are_refused_and_never_floored(method):
    with pytest.raises(DataError, match=r"'x' is unknown.*--method polyads"):
        fit(PANEL.filter(pl.col("y") > 0), "i,j,t", "y ~ x", method=method)


def test_fitted_values_never_replace_the_edge_list(tmp_path):
    PANEL.write_parquet(path := tmp_path / "d.parquet")
    with pytest.raises(UsageError, match="also an input"):
        fit(path, "i,j,t", FORMULA, method="ppml", fitted=path)
    assert pl.read_parquet(path).equals(PANEL)


def test_sparse_poisson_counts_are_not_called_bunched():
    for seed in range(4):
        assert "sparse_bias" in codes(fit(drawn(ThreeWay(50, 0.03), seed), "i,j,t", method="ppml"))


def test_an_unlogged_exposure_is_not_called_separation():
    panel = PANEL.with_columns(size=(10 + 3 * pl.col("x")).exp())
    with pytest.raises(DataError, match=r"offset\(log"):
        fit(panel, "i,j,t", "y ~ d:post + offset(size)", method="ppml")


@pytest.mark.parametrize("method", NEW)
def test_plans_limits_and_exit_codes(method, tmp_path):
    PANEL.with_columns(i="SECRET" + pl.col("i").cast(str)).write_parquet(tmp_path / "d.parquet")
    asked = [tmp_path / "d.parquet", "--dims", "i,j,t", "--formula", FORMULA, "--method", method]
    plan = json.loads(invoke("plan", *asked, "--format", "json").stdout)
    assert (plan["method"], plan["n_polyads"], plan["fits"]) == (method, None, True)
    assert "can matter" in invoke("plan", *asked).stdout
    tight = invoke("fit", *asked, "--memory", plan["memory_bytes"] - 1)
    assert (tight.exit_code, tight.stdout) == (6, "")
    early = invoke("fit", *asked, "--max-iter", 1, "-v", "--out", tmp_path / "r.json")
    assert (early.exit_code, "not_converged" in early.stderr, "NOT CONVERGED" in early.stdout) == (5, True, True)
    assert "SECRET" not in early.stderr + early.stdout + (tmp_path / "r.json").read_text(encoding="utf-8")
    assert invoke("report", tmp_path / "r.json").exit_code == 0


@pytest.mark.parametrize("method", NEW)
def test_min_units_withholds_a_term_from_every_field(method):
    result = fit(PANEL, "i,j,t", "y ~ d:post + x:I(i < 3)", method=method, min_units=4)
    assert [(d.term, d.reason) for d in result.dropped] == [("x:I(i < 3)", "withheld")]
    assert len(result.covariance) == len(result.uncorrected or result.monte_carlo_error or [0]) == 1
    assert list(result.disclosure["terms"]) == ["d:post"]


def test_unlike_methods_are_not_pooled_and_subsamples_take_a_method(tmp_path):
    with pytest.raises(DataError, match="mix the methods polyads and ppml"):
        pool([fit(PANEL, "i,j,t", FORMULA, method=method) for method in ("polyads", "ppml")])
    full_panel(16, 3, mean=3).write_parquet(tmp_path / "d.parquet")
    asked = ["subsample", tmp_path / "d.parquet", "--dims", "i,j,t", "--formula", "y ~ x", "--share", 0.5, "--reps", 3]
    pooled = json.loads(invoke(*asked, "--method", "debiased", "--format", "json").stdout)
    assert (pooled["model"]["method"], pooled["meta"]["n_pooled"]) == ("debiased", 3)
    assert 100 < pooled["n_cells"] <= 3 * 8 * 8 * 3
    assert invoke(*asked, "--method", "ppml", "--fitted", tmp_path / "f.parquet").exit_code == 2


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


def test_cycles_give_the_same_digits_on_dask():
    from distributed import LocalCluster

    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **local) as workers:
        remote = fit(PANEL, "i,j,t", "y ~ x", method="cycles", scheduler=workers.scheduler_address)
    assert numbers(remote) == numbers(fit(PANEL, "i,j,t", "y ~ x", method="cycles"))


def test_chains_that_disagree_are_not_called_converged(monkeypatch):
    run_chain = search.run_chain

    def apart(network, order):
        found = run_chain(network, order)
        return found | {"samples": found["samples"] + (-1) ** order.chain * (0 if order.is_scouting else 5)}

    monkeypatch.setattr(search, "run_chain", apart)
    result = fit(PANEL, "i,j,t", "y ~ x", method="cycles", max_iter=6)
    assert (result.converged, "chains_disagree" in codes(result)) == (False, True)


@pytest.mark.parametrize(("density", "warns"), [(0.01, True), (0.03, False)])
def test_cycles_say_where_seeds_differ_by_more_than_their_error(tmp_path, density, warns):
    invoke("simulate", "three-way", "--size", 100, "--density", density, "--seed", 1, "--out", tmp_path / "d.parquet")
    result = fit(tmp_path / "d.parquet", "i,j,t", "y ~ x", method="cycles")
    assert (result.converged, "slow_mixing" in codes(result)) == (True, warns)


def test_cycles_on_large_counts_say_at_once_that_debiased_serves(tmp_path):
    PANEL.with_columns(pl.col("y") * 100_000).write_parquet(tmp_path / "d.parquet")
    done = invoke("plan", tmp_path / "d.parquet", "--dims", "i,j,t", "--formula", FORMULA, "--method", "cycles")
    assert "many_events" in done.stderr and "--method debiased serves" in done.stderr
    with pytest.raises(ResourceError, match="--method debiased"):
        fit(PANEL.with_columns(pl.col("y") * 10**8), "i,j,t", FORMULA, method="cycles")


def test_an_event_study_by_cycles_finds_each_period():
    rng = np.random.default_rng(0)
    i, j, t = (grid.ravel() for grid in np.indices((12, 12, 21)))
    d, truth = rng.normal(size=(12, 12))[i, j], np.linspace(0, 0.6, 21)
    edges = pl.DataFrame({"i": i, "j": j, "t": t, "d": d, "y": rng.poisson(0.5 * np.exp(d * truth[t]))})
    result = fit(edges, "i,j,t", "y ~ i(t, d, ref=0)", method="cycles", cluster="i,j")
    errors = np.array([c.estimate for c in result.coefficients]) - truth[1:]
    assert result.converged
    assert 6 < errors @ np.linalg.solve(np.array(result.covariance), errors) < 55  # Chi-squared, 20 degrees of freedom.


def test_exact_leverage_is_advised_where_it_matters_and_lifts_the_limit(monkeypatch):
    home = pl.col("i") == pl.col("j")
    edges = full_panel(8, 4, mean=3).with_columns(y=pl.col("y") * (1 + 20 * home))
    options = {"method": "debiased", "variance": "jackknife"}
    exact = fit(edges, "i,j,t", "y ~ x", **options)
    monkeypatch.setattr("polyads_cli.methods.ppml.leverage.MOST_EXACT_EFFECTS", 10)
    advised = {notice.code: notice.message for notice in fit(edges, "i,j,t", "y ~ x", method="debiased").warnings}
    assert "--variance jackknife --exact-leverage" in advised["influential_pairs"]
    assert "approximate_leverage" in codes(fit(edges, "i,j,t", "y ~ x", **options))
    followed = fit(edges, "i,j,t", "y ~ x", exact_leverage=True, **options)
    assert (numbers(followed), codes(followed)) == (numbers(exact), codes(exact))
    for refused in ({"method": "ppml"}, {"method": "cycles"}, {**options, "cluster": "i"}):
        with pytest.raises(UsageError, match="--exact-leverage"):
            fit(edges, "i,j,t", "y ~ x", exact_leverage=True, **refused)


@pytest.mark.parametrize("method", ["polyads", "debiased"])
def test_an_undirected_term_on_one_node_is_withheld(method):
    edges = full_panel(16, 3, mean=3).filter(pl.col("i") < pl.col("j"))
    edges = edges.with_columns(own=pl.col("x") * ((pl.col("i") == 3) | (pl.col("j") == 3)))
    result = fit(edges, "i,j,t", "y ~ x + own", method=method, undirected="i,j", min_units=5)
    assert [(dropped.term, dropped.reason) for dropped in result.dropped] == [("own", "withheld")]


@pytest.mark.skipif(os.name == "nt", reason="POSIX permissions")
def test_fitted_values_are_private_and_announced_even_if_every_term_is_withheld(tmp_path):
    PANEL.write_parquet(data := tmp_path / "panel.parquet")
    (fitted := tmp_path / "fitted.parquet").touch(0o644)
    done = invoke("fit", data, "--dims=i,j,t", "--formula=y ~ x", "--method=ppml", "--fitted", fitted, "--min-units=99")
    assert (done.exit_code, fitted.stat().st_mode & 0o777) == (4, 0o600)
    assert "[microdata]" in done.stderr


def test_subsamples_overlap_by_the_clusters_that_the_method_chose(tmp_path):
    full_panel(12, 8, mean=3).write_parquet(data := tmp_path / "panel.parquet")
    draws = ["--sample=i,t", "--share=0.6", "--reps=2", "--format=json"]
    done = invoke("subsample", data, "--dims=i,j,t", "--formula=y ~ x", "--method=ppml", *draws)
    assert json.loads(done.stdout)["meta"]["subsample"]["overlap"] == pytest.approx(0.6)


def test_results_with_other_definitions_pool_with_a_warning():
    results = [fit(PANEL, "i,j,t", "y ~ z", method="ppml", define=f"z={z}") for z in ("x", "100 * x")]
    assert "models_differ" in codes(pool(results, 0.95, ["a", "b"]))

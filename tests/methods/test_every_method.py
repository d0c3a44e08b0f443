"""What the methods on cells have in common: options, limits, digits and disclosure."""

import json

import polars as pl
import pytest

from polyads_cli import DataError, UsageError, fit
from tests.commands import full_panel, invoke, numbers

ON_CELLS = ["ppml", "debiased", "cycles"]
PANEL = full_panel(10, 4)
FORMULA = "y ~ x + d:post"


@pytest.mark.slow
@pytest.mark.parametrize("method", ON_CELLS)
def test_threads_and_the_order_of_rows_and_dims_change_no_digit(method, monkeypatch):
    monkeypatch.setattr("polyads_cli.effects.building._SHARD_CELLS", 32)
    monkeypatch.setattr("polyads_cli.effects.table._LEAST_PART_CELLS", 16)
    monkeypatch.setattr("polyads_cli.effects.table._CELLS_PER_SHARED_EFFECT", 1)
    monkeypatch.setattr("polyads_cli.effects.solver._SLICE_EFFECTS", 32)
    one = fit(PANEL, "i,j,t", FORMULA, method=method, threads=1)
    other = fit(PANEL.sample(fraction=1, shuffle=True, seed=1), "i,j,t", FORMULA, method=method, threads=3)
    assert numbers(one) == numbers(other)
    assert one.coefficients == fit(PANEL, "t,j,i", FORMULA, method=method).coefficients
    assert (one.model["method"], one.n_polyads, one.n_cells > 0) == (method, None, True)
    assert (one.uncorrected is None, one.monte_carlo_error is None) == (method != "debiased", method != "cycles")


@pytest.mark.parametrize(
    ("method", "options", "way_out"),
    [
        *((method, {"min_count": 2}, "--method polyads") for method in ON_CELLS),
        *((method, {"max_polyads": 1000}, "Leave out --max-polyads") for method in ON_CELLS),
        *((method, {"model": "gmm"}, "leave out --model") for method in ON_CELLS),
        *((method, {"variance": "pairs"}, "has no --variance pairs") for method in ON_CELLS),
        ("polyads", {"variance": "jackknife"}, "Give pairs or cells"),
        ("ppml", {"model": "logit"}, "--method cycles"),
        ("log-ols", {"fitted": "f.parquet"}, "--method ppml"),
        ("ppml", {"fitted": "f.csv"}, "must end in .parquet"),
        ("debiased", {"formula": "y ~ x | i + j + t", "correction": "weidner-zylkin"}, "Give --method auto"),
        ("cycles", {"formula": "y ~ x | i^t + j^t"}, "Give --method auto"),
        ("ppml", {"correction": "poisson"}, "give --method debiased"),
        ("auto", {"variance": "robust"}, "Leave out --variance"),
        ("auto", {"correction": "poisson"}, "Leave out --correction"),
    ],
)
def test_an_option_that_a_method_cannot_honour_is_refused_with_the_way_out(method, options, way_out):
    with pytest.raises(UsageError, match=way_out):
        fit(PANEL, "i,j,t", **{"formula": FORMULA, "method": method, **options})


@pytest.mark.parametrize("method", ON_CELLS)
def test_covariates_unknown_at_zero_cells_are_refused_and_never_floored(method):
    with pytest.raises(DataError, match=r"'x' is unknown.*--method polyads"):
        fit(PANEL.filter(pl.col("y") > 0), "i,j,t", "y ~ x", method=method)


@pytest.mark.slow
@pytest.mark.parametrize("method", ON_CELLS)
def test_plans_limits_and_exit_codes(method, tmp_path):
    PANEL.with_columns(i="SECRET" + pl.col("i").cast(str)).write_parquet(tmp_path / "d.parquet")
    asked = [tmp_path / "d.parquet", "--dims", "i,j,t", "--formula", FORMULA, "--method", method]
    plan = json.loads(invoke("plan", *asked, "--format", "json").stdout)
    assert (plan["method"], plan["n_polyads"], plan["fits"]) == (method, None, True)
    assert "can matter" in invoke("plan", *asked).stdout
    # PPML's cells can go to disk, so it is refused only where even the rest has no room.
    tight = invoke("fit", *asked, "--memory", plan["memory_bytes"] - (1 if method == "cycles" else 100_000))
    assert (tight.exit_code, tight.stdout) == (6, "")
    early = invoke("fit", *asked, "--max-iter", 1, "-v", "--out", tmp_path / "r.json")
    assert (early.exit_code, "not_converged" in early.stderr, "NOT CONVERGED" in early.stdout) == (5, True, True)
    assert "SECRET" not in early.stderr + early.stdout + (tmp_path / "r.json").read_text(encoding="utf-8")
    assert invoke("report", tmp_path / "r.json").exit_code == 0


@pytest.mark.parametrize("method", ON_CELLS)
def test_min_units_withholds_a_term_from_every_field(method):
    result = fit(PANEL, "i,j,t", "y ~ d:post + x:I(i < 3)", method=method, min_units=4)
    assert [(d.term, d.reason) for d in result.dropped] == [("x:I(i < 3)", "withheld")]
    by_term = (result.coefficients, result.covariance, result.uncorrected, result.monte_carlo_error)
    lengths = {"ppml": [1, 1, None, None], "debiased": [1, 1, 1, None], "cycles": [1, 1, None, 1]}
    assert [field and len(field) for field in by_term] == lengths[method]
    assert list(result.disclosure["terms"]) == ["d:post"]


@pytest.mark.parametrize("method", ["polyads", "debiased"])
def test_an_undirected_term_on_one_node_is_withheld(method):
    edges = full_panel(16, 3, mean=3).filter(pl.col("i") < pl.col("j"))
    edges = edges.with_columns(own=pl.col("x") * ((pl.col("i") == 3) | (pl.col("j") == 3)))
    result = fit(edges, "i,j,t", "y ~ x + own", method=method, undirected="i,j", min_units=5)
    assert [(dropped.term, dropped.reason) for dropped in result.dropped] == [("own", "withheld")]

"""`--method auto`: what it chooses, and that its result is that of the chosen method."""

import json
import shlex

import polars as pl
import pytest

from polyads_cli import fit
from polyads_cli.studies.designs import Mixed, ThreeWay
from tests.commands import codes, drawn, fit_json, full_panel, invoke, numbers

PROBED = "--variance probed"
CASES = {
    "dense": (Mixed(effects="blocks", mean=30, size=12, periods=4), f"--method ppml {PROBED} --cluster i,j"),
    "blocks": (
        Mixed(effects="blocks", edges_per_effect=2),
        f"--method debiased --correction poisson {PROBED} --cluster i,j",
    ),
    "episodes": (
        Mixed(effects="three-way", edges_per_effect=3, noise="episodes"),
        f"--method debiased --correction empirical {PROBED}",
    ),
    "undirected amounts": (
        Mixed(effects="undirected", edges_per_effect=4, noise="amounts"),
        "--method debiased --correction empirical --variance cautious",
    ),
    "thin groups": (Mixed(effects="within-groups", edges_per_effect=1.3), "--method cycles --cluster i,j,k"),
    "thin blocks": (Mixed(effects="blocks", mean=0.5, size=2, periods=3000), "--method polyads"),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_flags_give_the_same_result_on_other_threads(case, tmp_path):
    design, flags = CASES[case]
    drawn(design).write_parquet(data := tmp_path / "d.parquet")
    model = [data]
    for name, value in design.fit_options().items():
        values = [",".join(value)] if name in ("dims", "undirected") and isinstance(value, list) else value
        model += [f"--{name}={one}" for one in (values if isinstance(values, list) else [values])]
    chosen = fit_json(*model, "--method=auto", "--threads=1")
    assert chosen["choice"]["flags"] == flags
    named = fit_json(*model, *shlex.split(flags), "--threads=3")
    assert (numbers(chosen), chosen["model"], named["choice"]) == (numbers(named), named["model"], None)
    assert chosen["choice"]["method"] == chosen["model"]["method"]
    (c,) = chosen["coefficients"]
    assert abs(c["estimate"] - 1) < 3 * c["std_error"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "correction"),
    [
        (Mixed(effects="within-groups", edges_per_effect=1.1, noise="episodes"), "empirical"),
        (Mixed(effects="four-way", edges_per_effect=1), "poisson"),
    ],
    ids=["bunches whose links repeat", "too few polyads"],
)
def test_it_says_so_where_no_method_is_sure(design, correction):
    result = fit(drawn(design), **design.fit_options(), method="auto")
    assert ("no_sure_method" in codes(result), result.correction) == (True, correction)


def test_hidden_counts_go_to_polyads_and_are_unsure_if_bunched():
    for noise, is_sure in (("poisson", True), ("gamma-rate", False)):
        result = fit(drawn(ThreeWay(20, 0.8, noise=noise)), "i,j,t", method="auto", min_count=2)
        assert (result.model["method"], "no_sure_method" not in codes(result)) == ("polyads", is_sure)


def test_covariates_that_only_positive_cells_have_go_to_polyads():
    result = fit(full_panel(10, 3, mean=3).filter(pl.col("y") > 0), "i,j,t", "y ~ x", method="auto")
    assert (result.model["method"], "positive_cells_only" in codes(result)) == ("polyads", True)


def test_links_go_to_cycles_or_else_to_polyads():
    links = full_panel(12, 3, mean=0.7)
    assert fit(links, "i,j,t", "y ~ x", method="auto", model="logit").model["method"] == "cycles"
    assert fit(links, "i,j,t", "y ~ x | i^t + j^t", method="auto", model="logit").model["method"] == "polyads"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "options", "clusters"),
    [(8, {}, "i^j"), (8, {"cluster": "i"}, "i"), (8, {"where": "t == 1"}, "cells"), (4, {}, "cells")],
)
def test_it_clusters_on_the_units_that_are_followed_unless_they_are_few(size, options, clusters):
    result = fit(full_panel(size, 5, mean=5), "i,j,t", "y ~ x | i^t + j^t", method="auto", **options)
    assert result.concentration["clustered_on"] == clusters


def test_it_works_in_a_config_and_a_plan_and_leaks_no_id(tmp_path):
    panel = full_panel(10, 4).with_columns(i="SECRET" + pl.col("i").cast(str))
    panel.write_parquet(data := tmp_path / "d.parquet")
    (config := tmp_path / "c.toml").write_text('dims = "i,j,t"\nformula = "y ~ x"\nmethod = "auto"', encoding="utf-8")
    done = invoke("fit", data, "--config", config, "-v", "--format=json")
    assert "SECRET" not in done.stdout + done.stderr
    plan = json.loads(invoke("plan", data, "--config", config, "--format=json").stdout)
    assert (plan["method"], plan["fits"]) == (json.loads(done.stdout)["model"]["method"], True)

"""An effect planted in a user's own panel is found again."""

import json
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from polyads_cli.studies.draws.planted import _share_of_bunches
from tests.commands import full_panel, invoke

CONFIG = """design = "planted"
replications = {draws}
[panel]
data = "panel.parquet"
dims = "i,j,t"
count = "y"
{panel}
[grid]
{grid}
[estimators.it]
method = "{method}"
"""


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def study(panel_frame, draws=12, panel="", grid="", method="debiased"):
    panel_frame.write_parquet("panel.parquet")
    Path("s.toml").write_text(CONFIG.format(draws=draws, panel=panel, grid=grid, method=method), encoding="utf-8")
    return invoke("study", "s.toml", "--format", "json", "--threads", 1)


PANEL = full_panel(16, 4, mean=30)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("frame", "options"),
    [
        (PANEL, {"method": "polyads", "grid": "share = 0.7\neffect = -0.6"}),
        (PANEL.with_columns(pl.col("y") * 0.37), {}),
        (PANEL.filter(pl.col("y") >= 10), {"panel": 'absent = "unobserved"', "grid": "least = 12"}),
        (PANEL.filter(pl.col("i") < pl.col("j")), {"panel": 'undirected = "i,j"'}),
        (PANEL, {"panel": 'formula = "y ~ x + d:post"', "method": "ppml"}),
    ],
    ids=["counts", "amounts", "steady pairs", "undirected", "controls"],
)
def test_the_planted_effect_is_recovered(frame, options):
    (entry,) = json.loads(study(frame, **options).stdout)["summary"]
    assert (entry["term"], entry["converged"]) == ("planted", 12)
    assert entry["truth"] == (-0.6 if "effect" in options.get("grid", "") else -0.3)
    assert abs(entry["bias"]) < 3.5 * entry["bias_mc_error"] < 0.15


def test_a_study_does_not_go_on_with_other_data():
    assert study(PANEL, draws=1).exit_code == 0
    done = study(PANEL.head(900), draws=2)
    assert (done.exit_code, "differs in its panel" in done.stderr) == (2, True)


@pytest.mark.parametrize(
    ("options", "words"), [({"grid": "effect = [-0.1, -0.2]"}, "one effect"), ({"panel": "dim = 1"}, "'dims'")]
)
def test_wrong_panels_are_refused(options, words):
    done = study(PANEL, **options)
    assert (done.exit_code, words in done.stderr) == (2, True)


def test_a_study_does_not_go_on_with_another_side_file():
    for factor, code in ((1, 0), (1, 0), (2, 2)):
        pl.DataFrame({"i": range(16), "size": [factor * n for n in range(16)]}).write_csv("nodes.csv")
        assert study(PANEL, 1, 'nodes = "i=nodes.csv"\nwhere = "i.size > 3"').exit_code == code


@pytest.mark.slow
def test_a_released_folder_keeps_its_rows_and_gains_whole_bunches():
    sample = Path(__file__).parents[1] / "samples" / "planted-study-v1"
    shutil.copytree(sample, "old")
    saved = pl.read_csv(sample / "replications.csv")
    done = invoke("study", "old/config.toml", "--out", "old")
    assert pl.read_csv("old/replications.csv").select(saved.columns).equals(saved)
    assert pl.read_csv("old/replications-bunches.csv")["seed"].equals(saved["seed"])
    assert (done.stdout.count(" events "), done.stdout.count(" bunches ")) == (2, 2)
    invoke("study", "old/config.toml", "--out", "again")
    assert pl.read_csv("again/replications.csv")["n_edges"].equals(saved["n_edges"])


@pytest.mark.slow
def test_amounts_are_thinned_by_bunches_only_under_a_given_dispersion():
    amounts = PANEL.with_columns(pl.col("y") * 0.37)
    done = study(amounts, grid='thinning = "bunches"')
    assert (done.exit_code, "Give it a `dispersion`" in done.stderr) == (2, True)
    shutil.rmtree("s-study")
    (entry,) = json.loads(study(amounts, grid="dispersion = 5").stdout)["summary"]
    assert abs(entry["bunches"]["bias"]) < 3.5 * entry["bunches"]["bias_mc_error"] < 0.15


@pytest.mark.parametrize("mean", [0.3, 20])
def test_whole_bunches_leave_a_negative_binomial_with_its_dispersion(mean):
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.gamma(mean / 3, 3, 500_000))
    left = rng.binomial(counts, _share_of_bunches(np.full(len(counts), 0.4), np.full(len(counts), mean), 3, rng))
    assert (left.mean(), left.var() / left.mean()) == pytest.approx((0.4 * mean, 4), rel=0.03)


@pytest.mark.slow
def test_on_episodes_whole_bunches_show_the_true_biases_and_single_events_hide_them():
    estimators = '[estimators.polyads]\n[estimators.ppml]\n[estimators.debiased]\nmethod = "debiased"\n'
    estimators += 'variance = "robust"\n'
    episodes = '[grid]\nedges_per_effect = 2\nnoise = "episodes"\nterm = "dummy"\n'
    planting = '[panel]\ndata = "a.parquet"\ndims = "i,j,t"\nformula = "y ~ x"\n[grid]\neffect = -1\n'
    invoke("simulate", "mixed", "--edges-per-effect", 2, "--noise", "episodes", "--term", "dummy", "--out", "a.parquet")

    def entries(design, config):
        Path(f"{design}.toml").write_text(f'design = "{design}"\nreplications = 30\n{config}{estimators}', "utf-8")
        return json.loads(invoke("study", f"{design}.toml", "--format", "json", "--threads", 1).stdout)["summary"]

    true = [entry["bias"] for entry in entries("mixed", episodes)]
    planted = entries("planted", planting)
    by_events = [-entry["bias"] for entry in planted]
    by_bunches = [-entry["bunches"]["bias"] for entry in planted]
    assert true[0] > true[1] > abs(true[2])
    assert by_bunches[0] > by_bunches[1] > abs(by_bunches[2])
    assert by_events[0] < true[0] / 2 < by_bunches[0]
    assert by_bunches[1] == pytest.approx(true[1], abs=0.1)

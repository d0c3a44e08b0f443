"""An effect planted in a user's own panel is found again."""

import json
from pathlib import Path

import polars as pl
import pytest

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

"""Studies that list their settings, and the table of the battery."""

import json
import shutil
from pathlib import Path

import polars as pl
import pytest

from polyads_cli.studies.monte_carlo import replication, run
from polyads_cli.studies.monte_carlo.plan import read_plan
from scripts import battery_table
from scripts.battery_table import Record
from tests.commands import full_panel, invoke

SAMPLES = Path(__file__).parents[1] / "samples"
HEAD = 'design = "mixed"\nreplications = 2\n[estimators.polyads]\n[estimators.ppml]\n'
BLOCKS = '[[settings]]\neffects = "blocks"\nperiods = 3\n'
AMOUNTS = '[[settings]]\nname = "fees"\nsize = 15\nnoise = "amounts"\n'
BINARY = '[[settings]]\ndesign = "binary"\nsize = 30\n'
PLANTED = """[[settings]]
name = "real"
design = "planted"
thinning = "events"
[settings.panel]
data = "panel.parquet"
dims = "i,j,t"
count = "y"
"""


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def study(config, *flags, out="a", threads=1):
    Path("s.toml").write_text(config, encoding="utf-8")
    return invoke("study", "s.toml", "--out", out, "--format", "json", "--threads", threads, *flags)


def entries_of(done):
    assert done.exit_code == 0, done.stderr
    return {(entry["setting"]["name"], entry["estimator"]): entry for entry in json.loads(done.stdout)["summary"]}


def rows_of(folder):
    return pl.read_csv(Path(folder, "replications.csv"), infer_schema=False).drop("seconds")


@pytest.mark.slow
def test_each_setting_has_its_own_design_and_a_method_that_does_not_apply_is_counted():
    done = study(HEAD + AMOUNTS + BINARY + '[[settings]]\nname = "both ways"\neffects = "symmetric-pairs"\nsize = 15')
    entries = entries_of(done)
    refused = {key for key, entry in entries.items() if entry["failures"] == {"refused": 2}}
    assert refused == {("fees", "polyads"), ("design=binary size=30", "ppml"), ("both ways", "polyads")}
    assert all(entries[key]["converged"] == 2 for key in entries.keys() - refused)
    assert "Estimator 'polyads' could not use a draw" in done.stderr
    assert entries["fees", "ppml"]["methods"] == {"ppml": 1.0}
    assert entries["fees", "ppml"]["design"]["noise"] == "amounts"
    assert invoke("report", "a/summary.json").exit_code == 0


def test_a_listed_setting_draws_what_a_grid_draws():
    study(HEAD + BLOCKS)
    study(HEAD + '[grid]\neffects = "blocks"\nperiods = 3\n', out="grid")
    assert rows_of("a").drop("name").equals(rows_of("grid"))


@pytest.mark.slow
def test_a_grid_may_vary_a_parameter_that_is_named_as_a_column_is():
    config = HEAD + '[grid]\nsize = 15\nterm = ["dummy", "continuous"]\n'
    study(config, "--replications", 1)
    assert study(config).exit_code == 0
    assert rows_of("a").select("setting_term", "term").unique().height == 2


@pytest.mark.slow
def test_a_setting_caps_replications_and_flags_narrow_a_run():
    config = HEAD + BLOCKS + "replications = { polyads = 0 }\n" + AMOUNTS + "replications = 1\n"
    assert set(entries_of(study(config, "--setting", "*blocks*"))) == {("effects=blocks periods=3", "ppml")}
    assert [entry["replications"] for entry in entries_of(study(config)).values()] == [2, 1, 1]
    study(config, "--seed", 7, out="fresh")
    assert not set(rows_of("a")["seed"]) & set(rows_of("fresh")["seed"])


@pytest.mark.slow
def test_a_study_runs_without_its_panels_and_takes_them_up_later():
    done = study(HEAD + BLOCKS + PLANTED)
    assert len(entries_of(done)) == 2
    assert "warning [panel_missing]" in done.stderr
    assert study(HEAD + PLANTED, out="alone").exit_code == 3

    Path("data").mkdir()
    full_panel(10, 3, mean=5).write_parquet("data/panel.parquet")
    done = study(HEAD + BLOCKS + PLANTED, "--panels", "data")
    assert entries_of(done)["real", "ppml"]["truth"] == -0.3
    assert "panel_missing" not in done.stderr
    assert len(entries_of(study(HEAD + BLOCKS + PLANTED))) == 4

    full_panel(10, 3, mean=6).write_parquet("data/panel.parquet")
    assert "differs in its panel of setting 2" in study(HEAD + BLOCKS + PLANTED, "--panels", "data").stderr


def test_a_draw_is_read_once_for_the_estimators_that_read_it_alike(monkeypatch):
    readings = []
    load = replication.load_dataset
    monkeypatch.setattr(replication, "load_dataset", lambda *given: readings.append(1) or load(*given))
    study(HEAD + '[estimators.by-pair]\ncluster = "i,j"\n' + BLOCKS, "--replications", 1)
    assert (len(rows_of("a")), len(readings)) == (3, 2)


@pytest.mark.slow
def test_processes_give_the_digits_of_one_thread_and_pass_on_a_mistake(monkeypatch):
    started = []
    processes = run.Processes
    monkeypatch.setattr(run, "FITS_FOR_A_PROCESS", 1)
    monkeypatch.setattr(run, "Processes", lambda width: started.append(width) or processes(width))
    study(HEAD + BLOCKS, out="one")
    study(HEAD + BLOCKS, out="two", threads=2)
    assert rows_of("one").equals(rows_of("two"))
    done = study(HEAD + 'formula = "y ~ nothing"\n' + BLOCKS, "--estimator", "ppml", threads=2)
    assert (done.exit_code, "nothing" in done.stderr, started) == (2, True, [2, 2])


@pytest.mark.parametrize(
    ("config", "flags", "message"),
    [
        (HEAD + "[grid]\n" + BLOCKS, [], "take the place of [grid]"),
        (HEAD + "[settings]\nsize = 9", [], "under the heading [[settings]]"),
        (HEAD + BLOCKS + BLOCKS, [], "Two settings are named"),
        (HEAD + BLOCKS + AMOUNTS + "density = 0.1", [], "Setting 2: --density does not belong"),
        (HEAD + BLOCKS + "replications = { cycles = 0 }", [], "no estimator 'cycles'"),
        (HEAD + BLOCKS + "[settings.panel]", [], "belongs to design"),
        (HEAD + BINARY, [], "has no --model logit"),
        (HEAD + AMOUNTS, ["--setting", "fee"], "Did you mean 'fees'"),
        (HEAD, ["--setting", "fee"], "has a [grid]"),
        (HEAD + AMOUNTS, ["--panels", "data"], "has none"),
    ],
)
def test_mistakes_are_refused(config, flags, message):
    done = study(config, *flags)
    assert (done.exit_code, message in done.stderr) == (2, True), done.stderr


def test_a_stored_folder_of_listed_settings_is_extended():
    shutil.copytree(SAMPLES / "listed-study-v1", "old")
    done = invoke("study", "old/config.toml", "--out", "old", "--replications", 3, "--format", "json")
    assert {entry["replications"] for entry in entries_of(done).values()} == {3}
    assert rows_of("old").filter(pl.col("replication") != "2").equals(rows_of(SAMPLES / "listed-study-v1"))


def test_the_battery_has_thirty_designs_and_real_panels():
    settings = read_plan(Path(__file__).parents[2] / "configs" / "studies" / "advice.toml").settings
    assert sum(setting.panel is None for setting in settings) >= 30
    assert any(setting.panel for setting in settings)


@pytest.mark.slow
def test_the_table_of_a_battery_shows_its_figures_warnings_and_refusals(capsys):
    thin = "[[settings]]\nsize = 40\nedges_per_effect = 2\n"
    entries = entries_of(study(HEAD + thin + AMOUNTS, "--replications", 3))
    ppml = entries["size=40 edges_per_effect=2", "ppml"]
    assert ppml["warnings"]["sparse_bias"] == 1
    assert battery_table.main("a") == 1
    printed = capsys.readouterr()
    first, second = printed.out.splitlines()[2:4]
    assert f"| {ppml['bias'] / ppml['spread']:.2f}, {ppml['coverage']:.2f} \\* |" in first
    assert second.startswith("| three-way | 5 | amounts | continuous | - |")
    assert "auto was not run" in printed.err


@pytest.mark.parametrize(
    ("records", "broken"),
    [
        ({"auto": Record(200, 200, False, 0.39, 0.9), "ppml": Record(200, 200, False, 2, 0.5, 0.6)}, None),
        ({"auto": Record(200, 200, False, -0.41, 0.95)}, "bias of -0.41"),
        ({"auto": Record(200, 200, False, 0, 0.89)}, "auto covers 0.89"),
        ({"auto": Record(200, 150, False, 0, 0.95)}, "only 150 of 200"),
        ({"auto": Record(200, 200, False, 2, 0.5, 1, 1)}, "on 1 of 1 designs"),
        ({"auto": Record(200, 200, False, 0, 0.95), "ppml": Record(200, 200, False, 2, 0.79, 0.5)}, "ppml covers"),
    ],
)
def test_each_promise_of_the_advice_is_checked(records, broken):
    found = list(battery_table.broken_promises({("name", "blocks"): records}))
    assert [broken in line for line in found] == ([True] if broken else [])

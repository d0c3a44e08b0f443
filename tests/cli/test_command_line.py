"""`polyads fit` as a shell sees it: streams, files, exit codes and help."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest

import polyads_cli
from polyads_cli.api import FitOptions
from polyads_cli.cli import subcommand
from polyads_cli.cli.main import COMMANDS
from polyads_cli.cli.shared import with_config
from polyads_cli.spec.fields import flag_of, options_of
from polyads_cli.spec.options import FIT_GROUPS, resolve_settings
from tests.commands import POLYADS, fit_json, full_panel, invoke, numbers, spawn

PANEL = full_panel()
FIT = ["data.parquet", "--dims", "i,j,t"]


@pytest.fixture(autouse=True)
def in_folder_with_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PANEL.write_parquet("data.parquet")


def test_the_plain_command_takes_every_number_as_a_term():
    PANEL.drop("post").write_parquet("data.parquet")
    result = fit_json(*FIT)
    assert [row["term"] for row in result["coefficients"]] == ["x"]
    assert {term["term"]: term["detail"].split()[-3] for term in result["dropped"]} == {"d": "i^j", "w": "i^t"}
    assert result["model"]["fixed_effects"] == ["i^j", "i^t", "j^t"]


def test_files_and_standard_output_hold_what_python_returns():
    done = invoke("fit", *FIT, "--formula", "y ~ x + d:post", "--out", "r.json", "--out", "r.csv", "--format", "csv")
    saved = json.loads(Path("r.json").read_text(encoding="utf-8"))
    assert numbers(saved) == numbers(polyads_cli.fit("data.parquet", "i,j,t", "y ~ x + d:post"))
    assert done.stdout == Path("r.csv").read_text(encoding="utf-8")
    assert "Plan:" in done.stderr


def test_python_keywords_are_the_options():
    assert {"dims", "formula", *FitOptions.__annotations__} == set(options_of(*FIT_GROUPS))
    with pytest.raises(polyads_cli.UsageError, match="Did you mean 'min_count'"):
        polyads_cli.fit(PANEL, "i,j,t", mincount=2)


def test_a_config_anchors_its_paths_and_yields_to_flags(tmp_path):
    (tmp_path / "jobs").mkdir()
    config = 'data = "../data.parquet"\ndims = ["i", "j", "t"]\nformula = "y ~ x"\nmin-count = 1\nout = "r.json"\n'
    (tmp_path / "jobs" / "job.toml").write_text(config, encoding="utf-8")
    assert fit_json("--config", "jobs/job.toml")["model"]["min_count"] == 1
    assert (tmp_path / "jobs" / "r.json").exists()
    assert numbers(fit_json("--config", "jobs/job.toml", "--min-count", "0")) == numbers(
        fit_json(*FIT, "--formula", "y ~ x")
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("frame", "arguments", "code", "message"),
    [
        (PANEL, ["dta.parquet", "--dims", "i,j,t"], 2, "data.parquet"),
        (PANEL, ["data.parquet", "--dims", "i,jj,t"], 2, "Did you mean 'j'"),
        (PANEL, ["data.parquet", "--dims", "i"], 2, "from 2 to 8"),
        (PANEL, ["data.parquet", "--dims", "a,b,c,d,e,f,g,h,i"], 2, "from 2 to 8"),
        (PANEL, [*FIT, "--formula", "y ~ x + pots"], 2, "Did you mean 'post'"),
        (PANEL, [*FIT, "--formula", "y ~ x + + )"], 2, "^"),
        (PANEL, [*FIT, "--formula", "y ~ x | i^j^t"], 2, "absorbs every cell"),
        (PANEL, [*FIT, "--formula", "y ~ log1p(y)"], 2, "right side"),
        (PANEL, [*FIT, "--formula", "y ~ i.size"], 2, "--nodes i=FILE"),
        (PANEL.rename({"y": "visits"}), FIT, 2, "visits, post"),
        (PANEL, [*FIT, "--model", "gmm", "--weighting", "balanced"], 2, "equal weights"),
        (PANEL, [*FIT, "--model", "logit", "--min-count", "2"], 2, "--model poisson"),
        (PANEL, [*FIT, "--cluster", "i", "--cluster", "j"], 2, "more than once"),
        (PANEL, [*FIT, "--exposure", "pop"], 2, "offset(log("),
        (PANEL, [*FIT, "--confidence", "95"], 2, "between 0 and 1"),
        (PANEL, [*FIT, "--out", "nowhere/r.json"], 2, "nowhere"),
        (PANEL.with_columns(pl.col("y") - 1), FIT, 3, "negative"),
        (PANEL.with_columns(pl.col("y") / 2), FIT, 3, "--method auto"),
        (pl.concat([PANEL, PANEL.head(2)]), FIT, 3, "--duplicates sum"),
        (PANEL, [*FIT, "--formula", "y ~ log(post):d"], 3, "infinite or NaN"),
        (PANEL.filter(t=0), FIT, 4, "Only one node of t"),
        (PANEL.with_columns(pl.col("y") * (pl.col("t") == 0)), FIT, 4, "no active polyad"),
        (PANEL.clear(), FIT, 4, "no rows"),
        (PANEL, [*FIT, "--formula", "y ~ d"], 4, "the fixed effect i^j absorbs it"),
        (PANEL, [*FIT, "--formula", "y ~ 1"], 4, "no term"),
        (PANEL, [*FIT, "--memory", "20M"], 6, "--memory"),
    ],
)
def test_bad_input_gets_one_message_and_its_exit_code(frame, arguments, code, message):
    frame.write_parquet("data.parquet")
    done = invoke("fit", *arguments, "--out", "result.json", "-q")
    assert (done.exit_code, done.stdout, done.stderr.count("error:")) == (code, "", 1)
    assert message in done.stderr
    assert os.listdir() == ["data.parquet"]


def test_an_unconverged_result_is_still_written():
    done = invoke("fit", *FIT, "--max-iter", "1", "--out", "r.json")
    saved = json.loads(Path("r.json").read_text(encoding="utf-8"))
    assert (done.exit_code, saved["converged"], "not_converged" in done.stderr) == (5, False, True)


@pytest.mark.slow
def test_a_pipe_in_and_a_closed_pipe_out():
    arguments = ["fit", "-", "--dims", "i,j,t", "--formula", "y ~ x", "-q", "--out", "r.json"]
    with spawn(*arguments, stdin=subprocess.PIPE) as process:
        process.stdout.close()
        process.stdin.write(PANEL.write_csv())
        process.stdin.close()
        assert (process.stderr.read(), process.wait()) == ("", 0)
    assert numbers(json.loads(Path("r.json").read_text(encoding="utf-8"))) == numbers(
        fit_json(*FIT, "--formula", "y ~ x")
    )


@pytest.mark.slow
def test_a_closed_pipe_hides_no_failure():
    with spawn("fit", *FIT, "--formula", "y ~ x", "--max-iter", "1") as process:
        process.stdout.close()
        assert ("did not converge" in process.stderr.read(), process.wait()) == (True, 5)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_terminal_gets_bars_and_no_colour_if_asked():
    import pty

    reader, writer = pty.openpty()
    with spawn("fit", *FIT, stderr=writer, env=os.environ | {"NO_COLOR": "1", "TERM": "xterm"}) as process:
        os.close(writer)
        shown = b""
        with open(reader, "rb", buffering=0) as terminal:
            try:
                while piece := terminal.read(4096):
                    shown += piece
            except OSError:  # Linux ends a pseudo-terminal this way.
                pass
    assert process.returncode == 0
    assert re.search(rb"Variance.*\d:\d\d:\d\d", shown)
    assert not re.search(rb"\x1b\[[\d;]*(3\d|9\d)(;[\d;]*)?m", shown)


def test_on_windows_paths_are_expanded_and_nothing_else(tmp_path, monkeypatch):
    monkeypatch.setattr(subcommand, "SHELL_EXPANDS", False)
    (tmp_path / "home").mkdir()
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    for half, rows in enumerate(PANEL.select("i", "j", "t", "y", "x").iter_slices(500)):
        rows.write_parquet(f"home/part{half}.parquet")
    pl.DataFrame({"i": range(14), "size": range(14)}).write_csv("home/nodes.csv")
    arguments = ["~/part*.parquet", "--dims", "i,j,t", "--nodes", "i=~/nod*.csv", "--formula", "y ~ x:i.size"]
    result = fit_json(*arguments, "--missing", "*", "--missing", "~", "--out", "~/r.json")
    assert (result["rows"]["read"], result["model"]["missing"]) == (PANEL.height, ["*", "~"])
    assert (tmp_path / "home" / "r.json").exists()


def test_help_lists_every_option_once_under_a_heading():
    shown = invoke("subsample", "-h").stdout
    flags = re.findall(r"^  (?:-\w, )?(--[\w-]+)", shown, re.M)
    assert len(set(flags)) == len(flags)
    assert {*map(flag_of, options_of(*FIT_GROUPS)), "--share", "--config", "--help"} <= set(flags)
    assert "--threads" in shown.partition("\nResources:\n")[2].partition("\n\n")[0]


def test_help_loads_no_heavy_library():
    code = "import sys; from polyads_cli.cli.main import polyads; polyads(['-h'], standalone_mode=False)"
    code += "; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"numpy", "polars", "numba", "lark", "rich", "pyarrow"} & set(loaded)


@pytest.mark.parametrize("command", COMMANDS)
def test_every_help_has_an_example(command):
    assert f"polyads {command} " in invoke(command, "-h").stdout.partition("Example:")[2]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("typed", "offered"), [("fi", "fit"), ("fit --weighti", "--weighting"), ("fit --model g", "gmm")]
)
def test_shell_completion(typed, offered):
    words = {"COMP_WORDS": f"polyads {typed}", "COMP_CWORD": str(len(typed.split()))}
    environment = os.environ | words | {"_POLYADS_COMPLETE": "bash_complete"}
    assert subprocess.run(POLYADS, env=environment, capture_output=True, text=True).stdout.split() == [
        f"plain,{offered}"
    ]


def test_a_flag_replaces_only_the_spells_and_the_key_of_its_own_name(tmp_path):
    config = tmp_path / "study.toml"
    config.write_text('dims = "a,b"\nspells = ["a=f,t,d", "b=f,t,m"]\nkey = {x = "a", y = "b"}', encoding="utf-8")
    given = with_config({"config": str(config), "spells": ("a=f,t,m",), "key": ("y=b.town",)}, *FIT_GROUPS)
    model = resolve_settings(given | {"nodes": ["a=a.csv", "b=b.csv"]}).model
    assert dict(model.spells) == {"a": ("f", "t", "m"), "b": ("f", "t", "m")}
    assert dict(model.key) == {"x": "a", "y": "b.town"}

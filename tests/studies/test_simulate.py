import json
import shlex

import polars as pl
import pyarrow.parquet as pq
import pytest
from click.testing import CliRunner

from polyads_cli.cli.main import polyads
from polyads_cli.runtime.progress import Progress
from polyads_cli.studies import simulate
from polyads_cli.studies.designs import DESIGNS, Claims


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line):
    return CliRunner().invoke(polyads, shlex.split(line))


@pytest.mark.slow
@pytest.mark.parametrize(
    "call", ["three-way", "four-way --size 60", "binary --size 80", "two-way --size 200", "claims --share 0.02"]
)
def test_the_printed_command_recovers_the_truth(call):
    simulated = run(f"simulate {call} --out 'my data.parquet' -q")
    assert simulated.exit_code == 0, simulated.output
    fitted = run(simulated.stdout.removeprefix("polyads") + " --out fit.json")
    assert fitted.exit_code == 0, fitted.output
    with open("fit.json", encoding="utf-8") as file:
        coefficients = json.load(file)["coefficients"]
    truth = DESIGNS[call.split()[0]].truth
    assert [c["term"] for c in coefficients] == list(truth)
    assert all(abs(c["estimate"] - truth[c["term"]]) < 3.5 * c["std_error"] for c in coefficients)


def test_three_way_needs_only_the_plain_command():
    assert run("simulate three-way --out a.parquet -q").stdout == "polyads fit a.parquet --dims i,j,t\n"
    assert "True values: x = 1" in run("simulate three-way --out a.parquet").output


def test_a_huge_draw_is_fitted_on_a_budget():
    assert "--max-polyads 100000000" in run("simulate two-way --size 5000 --out a.parquet -q").stdout


def test_files_hold_the_draw_whatever_their_format_and_parts(tmp_path, monkeypatch):
    monkeypatch.setattr(simulate, "ROW_GROUP", 10_000)
    drawn = pl.concat(simulate.draw(Claims(), 3).blocks)
    for name in ("a.csv", "a.parquet"):
        assert simulate.write_network(Claims(), 3, tmp_path / name, Progress()).edges == drawn.height
    assert pq.read_metadata("a.parquet").num_row_groups > 3
    assert pl.read_parquet("a.parquet").equals(drawn)
    assert pl.read_csv("a.csv", schema=drawn.schema).equals(drawn)


def test_a_failed_draw_leaves_the_old_file(tmp_path):
    class Interrupting(Progress):
        def advance(self, steps=1):
            raise KeyboardInterrupt

    (tmp_path / "a.parquet").write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt):
        simulate.write_network(Claims(), 0, tmp_path / "a.parquet", Interrupting())
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("claims --size 10 --out a.csv", "--size does not belong to the design claims, which takes --share"),
        ("claims --share 2 --out a.csv", "--share takes a number between 0 and 1"),
        ("claims --out a.xlsx", "--out must end in .parquet or .csv"),
        ("claims --out nowhere/a.csv", "Cannot write to"),
        ("claims", "Name the file to write"),
    ],
)
def test_wrong_calls_write_nothing(call, message, tmp_path):
    result = run(f"simulate {call}")
    assert result.exit_code == 2
    assert message in result.output
    assert not list(tmp_path.iterdir())

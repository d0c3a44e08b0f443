"""Nothing that leaves the room holds an id or a value, and nothing reaches for a network."""

import subprocess
import sys

import numpy as np
import polars as pl
import pytest

from polyads_cli import DataError, NothingToEstimateError, fit
from polyads_cli.cli import main
from polyads_cli.readers.source import open_source
from polyads_cli.spec.reading import ReadOptions
from tests.commands import full_panel, invoke

SECRETS = ("SECRET", "7654321")
PLAIN = full_panel()
PANEL = PLAIN.with_columns(i="SECRET" + pl.col("i").cast(str), j=pl.col("j") + 765432100, note=pl.lit("SECRET note"))
NODES = pl.DataFrame({"i": [f"SECRET{n}" for n in range(14)], "size": [7654321.0 + n for n in range(14)]})


def first_row(frame, **values):
    changed = {name: pl.when(pl.int_range(pl.len()) == 0).then(value).otherwise(name) for name, value in values.items()}
    return frame.with_columns(**changed)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["parquet", "csv"])
@pytest.mark.parametrize(
    ("frame", "nodes", "formula", "code"),
    [
        (PANEL, NODES, "y ~ x + i.size", 0),
        (PANEL.filter(pl.col("y") > 0).with_columns(pl.col("y") + 7654320), NODES, "y ~ d:post", 0),
        (first_row(PANEL, y=-7654321), NODES, "y ~ x", 3),
        (first_row(PANEL, y=7654321.5), NODES, "y ~ x", 3),
        (first_row(PANEL.cast({"y": str}), y=pl.lit("SECRET")), NODES, "y ~ x", 3),
        (pl.concat([PANEL, PANEL.head(1)]), NODES, "y ~ x", 3),
        (PANEL, NODES.slice(1), "y ~ i.size:x", 3),
        (PANEL, pl.concat([NODES, first_row(NODES, size=1.0)]), "y ~ i.size:x", 3),
        (PANEL, NODES, "y ~ log(x)", 3),
        (PANEL, NODES, "y ~ i(i, x, ref='nobody')", 2),
        (PANEL, NODES, "y ~ log(note)", 3),
    ],
)
def test_no_id_or_value_without_the_flag(tmp_path, suffix, frame, nodes, formula, code):
    for name, table in (("edges", frame), ("nodes", nodes)):
        getattr(table, f"write_{suffix}")(tmp_path / f"{name}.{suffix}")
    arguments = ["fit", tmp_path / f"edges.{suffix}", "--dims", "i,j,t", "--nodes", f"i={tmp_path}/nodes.{suffix}"]
    done = invoke(*arguments, "--formula", formula, "-v", "--format", "json")
    assert done.exit_code in ((0, 5) if code == 0 else (code,)), done.stderr
    assert not [secret for secret in SECRETS if secret in done.stdout + done.stderr]


def test_show_values_quotes_them(tmp_path):
    pl.concat([PANEL, PANEL.head(1)]).write_parquet(tmp_path / "edges.parquet")
    done = invoke("fit", tmp_path / "edges.parquet", "--dims", "i,j,t", "--show-values")
    assert "(i=SECRET0, j=765432100, t=0)" in done.stderr


def test_the_text_of_a_fault_stays_inside(monkeypatch, capsys):
    def broken(**arguments):
        raise KeyError("SECRET")

    monkeypatch.setattr(main.polyads, "main", broken)
    assert main._run() == 1
    printed = capsys.readouterr().err
    assert ("KeyError" in printed, "SECRET" in printed) == (True, False)


def test_the_checker_gets_nodes_and_dominance():
    frame = PLAIN.with_columns(rare=pl.col("x") * (pl.col("i") < 2))
    result = fit(frame, "i,j,t", "y ~ d:post + rare")
    totals = frame.group_by("j").agg(pl.sum("y"))["y"].sort(descending=True) / frame["y"].sum()
    expected = {"nodes": 14, "largest_share": totals[0], "largest_two_share": totals[0] + totals[1]}
    assert result.disclosure["fit"]["j"] == pytest.approx(expected)
    assert [result.disclosure["terms"]["rare"][dim]["nodes"] for dim in "ijt"] == [2, 14, 5]


def test_min_units_withholds_a_term_everywhere():
    frame = PLAIN.with_columns(rare=pl.col("x") * (pl.col("i") < 2))
    whole, guarded = (fit(frame, "i,j,t", "y ~ d:post + rare", min_units=least) for least in (None, 10))
    assert (guarded.coefficients, guarded.covariance) == (whole.coefficients[:1], [whole.covariance[0][:1]])
    assert [(term.term, term.reason) for term in guarded.dropped] == [("rare", "withheld")]
    assert (list(guarded.disclosure["terms"]), guarded.disclosure["unit_dims"]) == (["d:post"], ["i", "j"])
    with pytest.raises(NothingToEstimateError, match="Every term is withheld"):
        fit(frame, "i,j,t", "y ~ d:post + rare", min_units=10, unit_dims="t")


@pytest.mark.slow
def test_no_socket_is_opened(tmp_path):
    """Python's audit hook sees the interpreter's sockets; the process's descriptors show those of native code."""
    PLAIN.write_csv(tmp_path / "edges.csv")
    PLAIN.select("i", "j", "d").unique().write_parquet(tmp_path / "pairs.parquet")
    code = """
import sys, threading, time, psutil
seen, me = [], psutil.Process()
sys.addaudithook(lambda event, arguments: seen.append(event) if event.startswith("socket.") else None)
def watch():
    while True:
        seen.extend(getattr(me, "net_connections", None)() if hasattr(me, "net_connections") else me.connections())
        time.sleep(0.01)
threading.Thread(target=watch, daemon=True).start()
from polyads_cli.cli.main import polyads
for command in (
    "fit edges.csv --dims i,j,t --table pairs.parquet --formula y~d:post --workdir work --out r.json",
    "plan edges.csv --dims i,j,t",
    "report r.json",
    "simulate binary --out binary.parquet",
):
    assert not polyads(command.split(), standalone_mode=False)
print("sockets:", seen)
"""
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.endswith("sockets: []\n"), done.stdout + done.stderr


@pytest.mark.slow
def test_a_damaged_parquet_file_prints_nothing_native(tmp_path, capfd):
    path, refused = tmp_path / "data.parquet", 0
    PANEL.write_parquet(path, compression="uncompressed")
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    for place in rng.integers(len(whole) - 1200, len(whole) - 8, 150):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x15]) + whole[place + 1 :])
        try:
            source = open_source(path, ReadOptions(), role="the edge list")
            source.read(source.columns)
        except DataError:
            refused += 1
    assert refused > 20
    assert capfd.readouterr().err == ""


def test_a_slope_whose_reference_level_is_one_node_is_withheld():
    result = fit(PLAIN, "i,j,t", "y ~ x + x:I(j != 3) + d:post", min_units=5)
    assert [(term.term, term.reason) for term in result.dropped] == [("x", "withheld")]
    assert fit(PLAIN, "i,j,t", "y ~ x + x:I(j > 6) + x:post + x:I(i + 1)", min_units=5).dropped == []


@pytest.mark.parametrize("name", ["i.reg", "i.region_name", "i.secret"])
def test_a_first_row_that_passes_for_a_header_is_not_suggested(tmp_path, name):
    PANEL.write_parquet(tmp_path / "data.parquet")
    (tmp_path / "n.csv").write_text("".join(f"SECRET{n},SECRETlone land\n" for n in range(14)), encoding="utf-8")
    arguments = ["--dims", "i,j,t", "--nodes", f"i={tmp_path / 'n.csv'}", "--formula", f"y ~ x:{name}"]
    done = invoke("fit", tmp_path / "data.parquet", *arguments)
    assert (done.exit_code, "SECRET" in done.stderr) == (2, False)

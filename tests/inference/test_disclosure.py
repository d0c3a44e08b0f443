"""Under --min-units, the id of a unit appears in no output."""

import json

import numpy as np
import polars as pl
import pytest

from polyads_cli import fit
from polyads_cli.reporting.tables.checker import CheckedResult, checker_table
from tests.commands import full_panel, invoke

PLAIN = full_panel(n=12, periods=4, mean=2)
PANEL = PLAIN.with_columns(
    j=pl.format("SECRET{}", "j"),
    name=pl.format("Dr SECRET, {}", "j"),
    pair=pl.format("SECRET{}-{}", "i", "j"),
    region=pl.when(pl.col("j") == 0).then(pl.lit("isle")).otherwise(pl.format("r{}", pl.col("j") % 2)),
)


def everything_written(folder, command, *arguments):
    PANEL.write_parquet(folder / "data.parquet")
    saved = folder / "out.json"
    options = ["--dims=i,j,t", "--min-units=3", "-v", "--out", saved]
    done = invoke(command, folder / "data.parquet", *options, *arguments)
    assert done.exit_code == 0, done.stderr
    return done.stdout + done.stderr + saved.read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize(
    "term",
    [
        "i(j, x)",
        "i(j, x, ref='SECRET3')",
        "i(j, x, ref=['SECRET3', 'SECRET4'])",
        "x:C(name)",
        "C(j)",
        "C(pair)",
        "x:I(j == 'SECRET3')",
        "x:I('SECRET3' != j)",
        "x:I(j not in ['SECRET1', \"SECRET2\"])",
        "x:C(ifelse(j in ('SECRET1', 'SECRET2', 'SECRET5'), j, 'others'))",
    ],
)
def test_no_id_leaves_through_a_term(tmp_path, term):
    assert "SECRET" not in everything_written(tmp_path, "fit", "--formula", f"y ~ d:post + {term}")


@pytest.mark.parametrize("command", ["plan", "compare --methods=polyads,ppml"])
def test_no_id_leaves_through_another_command(tmp_path, command):
    formula = "y ~ d:post + C(j) + i(j, x) + own"
    options = ["--formula", formula, "--where", "j != 'SECRET7'", "--define", "own=w * (j == 'SECRET2')"]
    written = everything_written(tmp_path, *command.split(), *options)
    assert "SECRET" not in written
    assert "j::<id>" in written


def test_the_terms_of_single_units_are_counted_and_the_numbers_stay():
    whole, guarded = (fit(PANEL, "i,j,t", "y ~ d:post + i(j, x, ref='SECRET3')", min_units=n) for n in (None, 1))
    assert guarded.coefficients == whole.coefficients[:1]
    (entry,) = guarded.dropped
    assert (entry.term, entry.reason, "11 terms" in entry.detail) == ("j::<id>:x", "withheld", True)
    assert guarded.disclosure["unnamed_terms"] == 11
    assert (guarded.model["terms"], guarded.model["references"]) == (["d:post", "j::<id>:x"], {"j": "<id>"})
    assert guarded.model["formula"] == "y ~ d:post + i(j, x, ref=<id 1>)"


def test_levels_that_are_not_ids_keep_their_names():
    result = fit(PANEL, "i,j,t", "y ~ i(region, x) + i(t, d, ref=0)", min_units=3)
    assert [entry.term for entry in result.dropped] == ["region::isle:x"]
    assert result.model["references"] == {"t": "0"}
    assert "j::SECRET1:x" in fit(PANEL, "i,j,t", "y ~ i(j, x)", min_units=3, unit_dims="i").model["terms"]


def test_a_typed_number_is_masked_only_where_it_is_an_id():
    result = fit(PLAIN, "i,j,t", "y ~ x:ifelse(j == 3, 2, 3) + d:I(t == 3) + w:d:I(j != 10)", min_units=3)
    assert result.model["terms"] == ["x:ifelse(j == <id 1>, 2, 3)", "d:I(t == 3)", "w:d:I(j != <id 2>)"]


def test_the_ends_of_an_undirected_link_are_hidden():
    rng = np.random.default_rng(0)
    one, other = np.triu_indices(9, 1)
    frame = pl.DataFrame({"i": one, "j": other, "x": rng.normal(size=len(one)), "y": rng.poisson(5, len(one))})
    frame = frame.with_columns(i=pl.format("SECRET{}", "i"), j=pl.format("SECRET{}", "j"))
    result = fit(frame, "i,j", "y ~ x + C(ifelse(i < j, i, j))", undirected="i,j", min_units=2, method="ppml")
    assert result.disclosure["unnamed_terms"] > 5
    assert "SECRET" not in json.dumps(result.to_dict())


@pytest.mark.parametrize("method", ["ppml", "polyads"])
def test_a_term_rests_on_the_positive_counts_of_its_own_cells(method):
    i, j = np.indices((12, 10)).reshape(2, -1)
    random = np.random.default_rng(0)
    counts = random.poisson(3, len(i)) + 1
    is_under = (i < 6) & (j < 6)
    counts[is_under & (j > 2)] = 0
    counts[0] = 40
    frame = pl.DataFrame({"i": i, "j": j, "y": counts, "x": random.random(len(i)), "rare": is_under * 1.0})

    def fitted(least):
        return fit(frame, dims="i,j", formula="y ~ x + rare", method=method, min_units=least)

    held = np.sort(np.bincount(j[is_under], counts[is_under]))
    expected = {"nodes": 3, "largest_share": held[-1] / held.sum(), "largest_two_share": held[-2:].sum() / held.sum()}
    disclosure = fitted(3).disclosure
    assert disclosure["terms"]["rare"]["j"] == pytest.approx(expected)
    assert disclosure["fit"]["j"]["nodes"] == 10
    earlier = {name: value for name, value in disclosure.items() if name != "terms_use_own_counts"}
    for saved, is_flagged in ((disclosure, False), (earlier, True)):
        notes = checker_table([CheckedResult("a", saved, [])], {}).notes
        assert any("earlier release" in note for note in notes) == is_flagged
    assert [(term.term, term.reason) for term in fitted(4).dropped] == [("rare", "withheld")]

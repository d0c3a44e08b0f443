"""The regression table: headings, footer, notes, names, and its size on a screen and on a page."""

import csv
import io
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from polyads_cli.errors import Notice
from polyads_cli.reporting.formats import save
from polyads_cli.reporting.tables.regression import side_by_side
from tests.commands import invoke
from tests.made_results import make_result, make_staggered_study

TERM = "log(haversine(origin.lat, origin.lon, destination.lat, destination.lon)):I(year >= 2008)"
WHERE = "origin.region == 'Northeast' and destination.region == 'Northeast'"
EFFECTS = ["origin^destination", "origin^year", "destination^year"]
FOUR = ["baseline.json", "northeast_with_balanced_weights.json", "two_way.json", "corrected.json"]
WARNING = Notice("overdispersion", "The dispersion is 9.12, against 1. Try another method.")


def fit(method, effects=EFFECTS, model=None, **fields):
    if method != "polyads":
        clusters = {"clusters": 1234, "clustered_on": "origin^destination"}
        fields |= {"n_polyads": None, "n_cells": 1234567, "variance": "robust", "concentration": clusters}
    return make_result(
        {TERM: -0.001234}, [3e-4], {"method": method, "fixed_effects": effects, **(model or {})}, **fields
    )


@pytest.fixture(autouse=True)
def saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = [
        fit("polyads", warnings=[WARNING]),
        fit("polyads", model={"where": WHERE, "weighting": "balanced"}),
        fit("ppml", ["year^origin", "destination^year"]),
        fit("debiased"),
    ]
    for result, name in zip(results, FOUR, strict=True):
        save(result, [name])
    save(results[0], ["plain.csv"])
    save(make_staggered_study(), ["event.json"])


def report(*arguments):
    done = invoke("report", *arguments)
    assert done.exit_code == 0, done.stderr
    return done.stdout


def grid(*arguments):
    """The rows by name, with blank cells in their places, and the notes."""
    table, _, notes = report(*arguments, "--format", "markdown").replace("\\", "").partition("\n\n")
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines()]
    return {row[0]: row[1:] for row in rows}, notes


@pytest.mark.parametrize("options", [["--stars"], ["--intervals"], ["--rate-ratios", "--digits", "6"]])
def test_four_models_fit_in_100_columns_and_lose_no_letter(options):
    lines = report(*FOUR, *options).splitlines()
    assert max(map(len, lines)) <= 100
    assert lines[0].split() == ["Polyads", "PPML", "Debiased", "PPML"]
    names = "".join(re.split(r"\s{2,}", line.strip())[0] for line in lines)
    assert TERM.replace(" ", "") in names.replace(" ", "")


def test_what_differs_has_a_row_and_what_is_shared_is_said_once():
    rows, notes = grid(*FOUR)
    assert rows["origin^destination"] == ["Yes", "Yes", "No", "Yes"]
    assert (rows["origin^year"], "year^origin" in rows) == (["Yes"] * 4, False)
    assert rows["Observations"] == ["", "", "1,234,567", "1,234,567"]
    assert rows["Clusters"] == ["", "", "1,234", "1,234"]
    assert rows["Weights"] == ["equal", "balanced", "equal", "equal"]
    assert rows["Sample"] == ["all", "[a]", "all", "all"]
    assert f"[a] {WHERE}" in notes
    assert ("Model" in rows, notes.count("Poisson")) == (False, 1)


def test_nothing_is_claimed_of_a_csv():
    rows, notes = grid(*FOUR[:2], "plain.csv")
    assert (rows["origin^year"], rows["Sample"]) == (["Yes", "Yes", ""], ["all", "[a]", ""])
    assert f"Model in baseline, {Path(FOUR[1]).stem}: Poisson." in notes


def test_a_setting_without_a_row_moves_to_the_notes():
    rows, notes = grid(*FOUR[2:], "--footer", "clusters,model", "--rename", "origin^destination=pair")
    assert list(rows)[-2:] == ["Clusters", "Model"]
    assert "Yes" not in str(rows)
    assert "Clustered on: pair. Fixed effects in two_way: year^origin, destination^year." in notes
    assert "Clusters" not in report(*FOUR, "--footer", "none")


def test_saved_warnings_reach_the_notes():
    assert "Warning in baseline: The dispersion is 9.12, against 1.\n" in grid(*FOUR)[1]
    assert WARNING.message in grid(*FOUR, "--warnings", "full")[1]
    done = invoke("report", *FOUR, "--warnings", "none", "--note", "Source: ours.")
    assert ("9.12" in done.stdout, "9.12" in done.stderr, done.stdout.endswith("Source: ours.\n")) == (
        False,
        True,
        True,
    )


def test_labels_that_only_name_the_methods_are_said_once():
    text = side_by_side({"ppml": fit("ppml"), "debiased": fit("debiased", warnings=[WARNING])})
    assert text.splitlines()[0].split() == ["PPML", "Debiased", "PPML"]
    assert ("ppml" in text, "9.12" in text) == (False, False)


def test_renaming_by_pattern():
    renames = ["rel::0=Adoption", "rel::*=Year *", "rel::{1..2}=Early *", "rel::{-3..-2}=Pre-trend"]
    rows, notes = grid("event.json", "--wald", "rel::{-3..-2}", *(f"--rename={text}" for text in renames))
    expected = ["Year -3 or less", "Year -2", "Adoption", "Early 1", "Early 2", "Year 3 or more", "Wald: Pre-trend"]
    assert [name for name in rows if name][1:8] == expected
    assert "binned at -3 or less and 3 or more" in notes
    assert "Year 0" in grid("event.json", "--wald", "rel::*", "--rename", "rel::*=Year *")[0]
    assert "a = 2008" in grid(FOUR[0], "--rename", "log*:I(year >= ????)=a = 2008")[0]


def test_one_name_with_two_definitions_is_spelled_out():
    save(make_staggered_study(define={"rel": "year - signed"}), ["signed.json"])
    assert "In signed, rel is year - signed." in report("event.json", "signed.json")
    assert "coalesce" not in report("event.json", FOUR[0])


def test_levels_show_their_dates_and_terms_keep_their_names():
    model = {"references": {"m": "720"}, "level_labels": {"m": {"720": "2020-01", "722": "2020-03"}}}
    save(make_result({"m::722:x": 0.1, "m::723:x": 0.2}, model=model), ["months.json"])
    rows, notes = grid("months.json")
    assert ("m::722:x (2020-03)" in rows, "m::723:x" in rows, "level of m is 2020-01" in notes) == (True, True, True)
    assert "In 2020-03" in grid("months.json", "--rename", "m::*:x=In *")[0]
    assert "\nm::722:x,coefficient" in report("months.json", "--format", "csv")


def test_the_csv_keeps_its_columns():
    header, *rows = csv.reader(io.StringIO(report(FOUR[2], "--format", "csv")))
    fields = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high", "note"]
    assert header == ["term", "kind", *(f"two_way:{field}" for field in fields)]
    assert [row[:3] for row in rows[1:]] == [
        ["n_edges", "size", "1200"],
        ["n_polyads", "size", ""],
        ["n_cells", "size", "1234567"],
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--rename", "rel::*=Year"], "two terms one name"),
        (["--rename", "rel::*=* *"], "more * in the name"),
        (["--footer", "efects"], "takes one of effects"),
        (["--latex-label", "tab:a", "--format", "latex"], "Add --caption"),
        (["--latex-label", "tab:a", "--caption", "A"], "needs LaTeX"),
        (["--latex-label", "a}b", "--caption", "A", "--format", "latex"], "takes letters"),
        (["--caption", "A", "--format", "csv"], "no place for --caption"),
    ],
)
def test_an_option_that_cannot_be_honoured_is_refused(arguments, message):
    done = invoke("report", "event.json", *arguments)
    assert (done.exit_code, message in done.stderr) == (2, True)


def test_a_table_longer_than_a_page_is_announced():
    save(make_result({f"x{k}": 1.0 for k in range(30)}), ["long.json"])
    assert "[table_too_large]" in invoke("report", "long.json", "--out", "t.tex").stderr
    assert invoke("report", "long.json").stderr == invoke("report", "event.json", "--out", "t.tex").stderr == ""


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
@pytest.mark.parametrize("size", ["10pt", "12pt"])
def test_four_models_fit_a_portrait_page(size):
    report(*FOUR, "--stars", "--caption", "50% & more", "--latex-label", "tab:a_1", "--out", "stars.tex")
    report(*FOUR, "--intervals", "--out", "intervals.tex")
    report("event.json", "--out", "one.tex")
    report(Path(__file__).parents[1] / "samples" / "study_v1.json", "--out", "study.tex")
    body = r"\input{stars}\input{intervals}\input{one}" + r"\input{study}" * (size == "10pt")
    article = rf"\documentclass[{size}]{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    Path("article.tex").write_text(article, encoding="utf-8")
    subprocess.run(["pdflatex", "-draftmode", "-interaction=batchmode", "-halt-on-error", "article"], check=True)
    assert not re.findall("Overfull.*|Float too large.*", Path("article.log").read_text(encoding="latin-1"))
    assert r"\newlabel{tab:a_1}{{1}" in Path("article.aux").read_text(encoding="latin-1")

"""Word, Excel and HTML tables, fixed decimals, the caveats on bias, and the checker's sheet."""

import csv
import io
import json
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path
from xml.etree import ElementTree

import docx
import pytest
from docx.enum.text import WD_TAB_ALIGNMENT
from python_calamine import CalamineWorkbook

from polyads_cli.advice.remedies import BIAS_CODES
from polyads_cli.comparison import Comparison
from polyads_cli.errors import Notice
from polyads_cli.inference.result import Dropped
from polyads_cli.reporting.formats import render, render_methods, save
from polyads_cli.reporting.loading import load_saved
from tests.commands import invoke
from tests.made_results import AWKWARD_TERMS, make_result

SAMPLES = Path(__file__).parents[1] / "samples"
SUFFIXES = ["txt", "md", "tex", "csv", "html", "docx", "xlsx"]
ODD = [*AWKWARD_TERMS[:-1], "<r><t>raw</t></r>", "{=1+1}", "https://example.org", "_x0041_", "007"]
TWO = ["a.json", "b.json", "--stars", "--decimals", "2", "--lincom", "x - km", "--wald", "x"]


@pytest.fixture(autouse=True)
def saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(make_result({"x": 123.456789, "km": -0.18}, [10, 0.1]), ["a.json"])
    save(make_result({"x": 0.25, "km": 0.01}, model={"method": "ppml"}), ["b.json"])


def report(*arguments):
    done = invoke("report", *arguments)
    assert done.exit_code == 0, done.stderr
    return done


def cells_of(file):
    """The rows of a page, a document or a sheet, and then a row for each paragraph."""
    if file.endswith("xlsx"):
        return CalamineWorkbook.from_path(file).get_sheet_by_index(0).to_python()
    if file.endswith("docx"):
        document = docx.Document(file)
        rows = [[cell.text for cell in row.cells] for row in document.tables[0].rows]
        return rows + [[paragraph.text] for paragraph in document.paragraphs]
    page = ElementTree.parse(file)
    rows = [["".join(cell.itertext()) for cell in row] for row in page.iter("tr")]
    return rows + [[element.text] for element in page.iter() if element.tag in ("p", "caption")]


def text_of(file):
    if file.endswith(("html", "docx", "xlsx")):
        return " ".join(str(cell) for row in cells_of(file) for cell in row)
    return " ".join(Path(file).read_text(encoding="utf-8").split())


def inside(file, part):
    with zipfile.ZipFile(file) as archive:
        return archive.read(part).decode()


@pytest.mark.parametrize("file", ["t.html", "t.docx"])
def test_a_page_and_a_document_hold_the_cells_of_the_table(file):
    lines = report(*TWO, "--format", "markdown", "--out", file).stdout.replace("\\", "").replace("&lt;", "<")
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines.splitlines() if line.startswith("|")]
    assert rows[2] == ["x", "123.46***", "0.25**"]
    assert cells_of(file)[: len(rows)] == [["", "Polyads", "PPML"], ["", "a", "b"], *rows[2:]]


def test_a_sheet_holds_unrounded_numbers_in_the_formats_of_the_table():
    report(*TWO, "--out", "t.xlsx")
    assert cells_of("t.xlsx")[2:4] == [["x", 123.456789, 0.25], ["", 10, pytest.approx(0.1)]]
    formats = re.findall('formatCode="(.*?)"', inside("t.xlsx", "xl/styles.xml").replace("&quot;", "'"))
    assert {"0.00'***'", "'('0.00')'", "#,##0"} <= {re.sub("_.", "", code) for code in formats}


@pytest.mark.parametrize("file", ["t.html", "t.docx", "t.xlsx"])
def test_users_text_stays_text(file):
    save(make_result(dict.fromkeys([*ODD, "\x1b\uffff"], 1.0)), ["odd.json"])
    report("odd.json", "--label", "=A1", "--caption", "<b>&</b>", "--note", "+1 <i>", "--out", file)
    found = {cell for row in cells_of(file) for cell in row}
    assert {*ODD, "=A1", "<b>&</b>", "+1 <i>", r"\x1b\uffff"} <= found
    if file == "t.xlsx":
        assert not re.search("<f[ >]|<hyperlink", inside(file, "xl/worksheets/sheet1.xml"))


@pytest.mark.parametrize(("library", "file"), [("docx", "t.docx"), ("xlsxwriter", "t.xlsx")])
def test_office_files_name_their_extra(monkeypatch, library, file):
    monkeypatch.setitem(sys.modules, library, None)
    done = invoke("report", "a.json", "--out", "t.html", "--out", file)
    assert (done.exit_code, "polyads-cli[office]" in done.stderr, Path("t.html").exists()) == (2, True, False)


@pytest.mark.parametrize("format", ["table", "markdown"])
@pytest.mark.parametrize("decimals", ["1", "2", "6"])
def test_decimals_are_aligned_on_the_point_in_text(format, decimals):
    table = report(*TWO[:3], *TWO[5:], "--decimals", decimals, "--format", format).stdout.partition("\n\n")[0]
    points = [tuple(found.start() for found in re.finditer(r"\.", line)) for line in table.splitlines() if "." in line]
    assert (len(points), len(set(points)), len(points[0])) == (10, 1, 2)
    assert f"{123.456789:.{decimals}f}" in table


def test_decimals_are_aligned_on_the_point_in_word_and_html():
    report(*TWO, "--out", "t.docx", "--out", "t.html")
    cells = [cell for cell in docx.Document("t.docx").tables[0].columns[1].cells if "." in cell.text]
    stops = {
        (stop.position, stop.alignment) for cell in cells for stop in cell.paragraphs[0].paragraph_format.tab_stops
    }
    assert (len(cells), [alignment for _, alignment in stops]) == (10, [WD_TAB_ALIGNMENT.DECIMAL])
    flush_right = [cell.text for cell in ElementTree.parse("t.html").iter("td") if "." in (cell.text or "")]
    assert {len(text.partition(".")[2]) for text in flush_right} == {2}


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_with_decimals_compiles():
    report(*TWO, "--out", "stars.tex")
    report("a.json", "b.json", "--intervals", "--decimals", "0", "--out", "intervals.tex")
    assert r"x & $123.46$\rlap{${}^{***}$}" in Path("stars.tex").read_text(encoding="utf-8")
    body = r"\begin{document}\input{stars}\input{intervals}\end{document}"
    Path("article.tex").write_text(r"\documentclass{article}\usepackage{booktabs}" + body, encoding="utf-8")
    subprocess.run(["pdflatex", "-draftmode", "-interaction=batchmode", "-halt-on-error", "article"], check=True)
    assert "Overfull" not in Path("article.log").read_text(encoding="latin-1")


def test_decimals_that_hide_an_error_are_announced():
    assert (
        "[rounded_to_zero]: With --decimals 0, the standard error of km " in report("a.json", "--decimals", "0").stderr
    )
    assert report("a.json", "--decimals", "1").stderr == ""
    assert invoke("report", "a.json", "--decimals", "1", "--digits", "4").exit_code == 2


@pytest.mark.slow
@pytest.mark.parametrize("code", [*BIAS_CODES, "no_sure_method"])
def test_every_table_says_which_columns_may_be_biased(code):
    biased = make_result({"x": 1.0}, warnings=[Notice(code, "Found.")])
    sound = make_result({"x": 1.0}, warnings=[Notice("few_clusters", "Few.")])
    save(biased, ["c.json"])
    report("a.json", "c.json", "--warnings=none", "--footer=none", *(f"--out=t.{suffix}" for suffix in SUFFIXES))
    for suffix in set(SUFFIXES) - {"csv"}:
        assert "In c, the estimates may be biased" in text_of(f"t.{suffix}")
    row = next(csv.DictReader(io.StringIO(Path("t.csv").read_text(encoding="utf-8"))))
    assert (row["a:note"], "may be biased" in row["c:note"]) == ("", True)
    assert ("may be biased" in render(biased, "table"), "biased" in render(sound, "table")) == (True, False)
    comparison = Comparison({"one": sound, "two": biased}, {}, [])
    assert "In two, the estimates may be biased" in render_methods(comparison, "table")
    assert ["biased" in line for line in render_methods(comparison, "csv").splitlines()] == [False, False, True]


def test_the_correction_and_the_choice_are_shown():
    choice = {"method": "debiased", "reason": "The counts are dense.", "flags": "--method debiased --cluster i,j"}
    figures = {"uncorrected": [1.75], "monte_carlo_error": [0.0123]}
    result = make_result({"x": 1.0}, model={"method": "debiased"}, correction="empirical", choice=choice, **figures)
    assert all(text in render(result, "table") for text in ("empirical", choice["reason"], choice["flags"]))
    save(result, ["c.json"])
    assert "Method chosen: automatically. Correction: empirical." in " ".join(report("c.json").stdout.split())
    comparison = Comparison({"polyads": make_result({"x": 2.0}), "debiased": result}, {}, [])
    rows = [line.split() for line in render_methods(comparison, "table").splitlines()]
    assert rows[4:6] == [["uncorrected", "1.750"], ["MC", "error", "0.012"]]
    assert render_methods(comparison, "csv").splitlines()[2].endswith(",1.75,0.0123,")


def test_a_saved_comparison_is_reported_result_by_result():
    assert report(SAMPLES / "comparison_v1.json").stdout.split()[:5] == [
        "Polyads",
        "PPML",
        "Debiased",
        "PPML",
        "Cycles",
    ]
    done = invoke("meta", SAMPLES / "comparison_v1.json", "a.json")
    assert (done.exit_code, "--out-dir" in done.stderr) == (2, True)


@pytest.fixture
def guarded():
    def behind(doctors):
        return {
            "doctor": {"nodes": doctors, "largest_share": 0.125, "largest_two_share": 0.2},
            "t": {"nodes": 5, "largest_share": 0.3, "largest_two_share": 0.5},
        }

    disclosure = {"min_units": 10, "unit_dims": ["doctor"], "fit": behind(240), "terms": {"x": behind(31)}}
    dropped = [Dropped("z", "withheld", "rests on fewer than 10 nodes of doctor"), Dropped("km", "absorbed")]
    save(make_result({"x": 0.5}, disclosure=disclosure, dropped=dropped), ["guarded.json"])


def test_the_checker_gets_the_evidence_for_every_term(guarded):
    report("guarded.json", "a.json", "--keep", "km", "--rename", "x=Price", "--checker", "c.csv")
    assert list(csv.reader(io.StringIO(Path("c.csv").read_text(encoding="utf-8"))))[1:] == [
        ["guarded", "whole result", "released", "doctor", "10", "240", "0.125", "0.2"],
        ["guarded", "whole result", "released", "t", "none", "5", "0.3", "0.5"],
        ["guarded", "x (Price)", "released", "doctor", "10", "31", "0.125", "0.2"],
        ["guarded", "x (Price)", "released", "t", "none", "5", "0.3", "0.5"],
        ["guarded", "z", "withheld", "doctor", "10", "too few", "", ""],
        ["guarded", "km", "no estimate: absorbed", "", "", "", "", ""],
        ["a", "whole result", "no evidence recorded", "", "", "", "", ""],
    ]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_the_checker_sheet_comes_in_every_format(guarded, suffix):
    report("guarded.json", "--checker", f"c.{suffix}")
    assert all(text in text_of(f"c.{suffix}") for text in ("withheld", "240"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["a.json", "--checker", "c.txt"], "does not record its units"),
        (["guarded.json", "--checker", "c.pdf"], "must end in"),
        (["guarded.json", "--checker", "t.txt"], "the same file"),
        ([SAMPLES / "study_v1.json", "--checker", "c.txt"], "not to a study"),
    ],
)
def test_a_checker_sheet_that_cannot_be_made_is_refused(guarded, arguments, message):
    done = invoke("report", *arguments, "--out", "t.txt")
    assert (done.exit_code, message in done.stderr, Path("t.txt").exists()) == (2, True, False)


DESCRIPTION = SAMPLES / "description_v1.json"


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_description_comes_in_every_format(suffix):
    (group,) = json.loads(DESCRIPTION.read_text(encoding="utf-8"))["groups"]
    rename = f"--rename={group['terms'][0]['name']}=Distance"
    report(DESCRIPTION, "--decimals=3", "--label=France", rename, "--out", f"t.{suffix}", "--checker", f"c.{suffix}")
    mean = group["terms"][0]["mean"]
    shown = str(mean)[:12] if suffix in ("csv", "xlsx") else f"{mean:.3f}"
    assert all(text in text_of(f"t.{suffix}") for text in ("France", "Distance", shown))
    assert "released" in text_of(f"c.{suffix}")


@pytest.mark.parametrize("arguments", [["--stars"], ["--plot=p.png"], ["a.json"]])
def test_a_description_refuses_what_is_for_fits(arguments):
    assert invoke("report", DESCRIPTION, *arguments).exit_code == 2


def test_a_saved_description_is_renamed_rounded_and_written_in_every_format():
    saved = str(SAMPLES / "description_v1.json")
    (group, *_) = load_saved(saved).groups
    asked = [saved, "--rename", f"{group.count.name}=Care", "--decimals", "2", "--caption", "The data"]
    report(*asked, "--out", "t.docx", "--out", "t.html", "--out", "t.tex", "--checker", "c.csv")
    for file in ("t.docx", "t.html"):
        cells = {cell for row in cells_of(file) for cell in row}
        assert {"Care", "Total of Care", f"{group.count.mean:.2f}"} <= cells
    assert f"mean,Care,{group.count.mean}" in invoke("report", *asked[:3], "--format", "csv").stdout
    assert invoke("report", saved, "--stars").exit_code == 2


def test_a_checkers_sheet_that_latex_would_cut_short_gets_a_warning():
    units = {"i": {"nodes": 20, "largest_share": 0.1, "largest_two_share": 0.2}}
    for terms, is_warned in ((3, False), (80, True)):
        names = [f"x{k}" for k in range(terms)]
        disclosure = {"fit": units, "terms": dict.fromkeys(names, units)}
        save(make_result(dict.fromkeys(names, 1.0), disclosure=disclosure), ["long.json"])
        assert ("[table_too_large]" in invoke("report", "long.json", "--checker", "c.tex").stderr) == is_warned

import csv
import io
import math
import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest
from click.testing import CliRunner
from markdown_it import MarkdownIt
from matplotlib.figure import Figure

from polyads_cli.cli.report import command
from polyads_cli.errors import NothingToEstimateError, UsageError
from polyads_cli.inference.result import Dropped
from polyads_cli.reporting.formats import save
from polyads_cli.reporting.lineup import line_up
from polyads_cli.reporting.loading import load_saved
from polyads_cli.reporting.options import ReportRequest
from polyads_cli.reporting.plots.events import event_plot
from polyads_cli.reporting.plots.fits import default_kind, forest_plot
from polyads_cli.reporting.plots.studies import coverage_plot
from polyads_cli.reporting.terms import find_series
from polyads_cli.studies.meta import pool
from tests.made_results import AWKWARD_TERMS, make_event_study, make_result

STUDY = str(Path(__file__).parents[1] / "samples" / "study_v1.json")


@pytest.fixture(autouse=True)
def saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(make_result({"x": 0.5, "km": -0.18}), ["a.json"])
    save(make_result({"x": 0.25, "z": 0.01}, dropped=[Dropped("km", "absorbed", "absorbed by i^j")]), ["b.json"])
    save(make_result(dict.fromkeys(AWKWARD_TERMS, -1e-7), [1e-8] * len(AWKWARD_TERMS)), ["odd.json"])
    save(make_event_study(separated=["t::2:x"]), ["event.json"])
    save(pool([make_result({"x": k / 5, "z": 1}) for k in range(5)]), ["pooled.json"])


def report(*arguments):
    return CliRunner().invoke(command, arguments, catch_exceptions=False).output


def cells(text):
    return [line.split() for line in text.splitlines()]


def test_fits_stand_side_by_side_with_blanks_explained():
    text = report("a.json", "b.json", "--stars", "--rename", "x=Price")
    assert ["Price", "0.5000***", "0.2500**"] in cells(text)
    assert ["km", "-0.1800*"] in cells(text)
    assert ["Polyads", "34,000", "34,000"] in cells(text)
    assert "In b, there is no estimate for km: absorbed by i^j." in text
    assert text.isascii()


def test_an_unconverged_fit_is_marked_in_every_format():
    save(make_result({"x": 9.0}, converged=False), ["c.json"])
    for format in ("table", "markdown", "latex", "csv"):
        assert "not converge" in report("a.json", "c.json", "--format", format)


def test_csv_holds_estimates_tests_and_ratios_in_full():
    text = report("a.json", "b.json", "--format", "csv", "--rate-ratios", "--wald", "x,km", "--lincom", "-x")
    rows = {row["term"]: row for row in csv.DictReader(io.StringIO(text))}
    assert float(rows["x"]["a:ratio"]) == math.exp(0.5)
    assert (rows["km"]["b:estimate"], rows["km"]["b:note"]) == ("", "absorbed by i^j")
    assert rows["'-x"]["b:estimate"] == "-0.25"
    assert (float(rows["x,km"]["a:statistic"]), rows["x,km"]["a:df"]) == (pytest.approx(25 + 1.8**2), "2")
    assert (rows["x,km"]["b:p_value"], rows["x,km"]["b:note"]) == ("", "km is not estimated")


def test_rate_ratios_come_with_intervals_and_show_small_effects():
    text = report("a.json", "--rate-ratios", "--confidence", "0.9", "--keep", "x")
    assert cells(text)[4:6] == [["x", "1.649"], ["[1.399,", "1.943]"]]
    save(make_result({"x": 0.0002}, [0.0001], {"model": "logit"}), ["small.json"])
    text = report("small.json", "--rate-ratios")
    assert ["x", "1.00020"] in cells(text)
    assert "odds ratio" in text


def test_markdown_shows_names_as_typed():
    html = MarkdownIt().enable("table").render(report("odd.json", "--format", "markdown"))
    page = ElementTree.fromstring(f"<div>{html}</div>")
    assert {element.tag for element in page.iter()} == {"div", "table", "thead", "tbody", "tr", "th", "td", "p"}
    assert set(AWKWARD_TERMS[:-1]) <= {cell.text for cell in page.iter("td")}


def test_latex_escapes_names_and_sets_numbers_as_maths():
    text = report("odd.json", "--format", "latex", "--stars")
    assert r"\$\textbackslash{}frac\{\$ \textbackslash{}input\{x\}" in text
    assert r"$-1.000{\times}10^{-7}{}^{***}$" in text


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
@pytest.mark.parametrize("preamble", ["", r"\usepackage[T1]{fontenc}"])
def test_latex_compiles(preamble):
    letters = "".join(map(chr, range(32, 0x200)))
    report("odd.json", "a.json", "--stars", "--wald", "*", "--label", "[1]", "--label", letters, "--out", "fits.tex")
    report("event.json", "pooled.json", "--rate-ratios", "--lincom", "x - z", "--out", "ratios.tex")
    report(STUDY, "--out", "study.tex")
    body = r"\input{fits}\input{ratios}\input{study}"
    article = rf"\documentclass{{article}}{preamble}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    Path("article.tex").write_text(article, encoding="utf-8")
    run = subprocess.run(["pdflatex", "-draftmode", "-interaction=batchmode", "-halt-on-error", "article"], check=False)
    assert run.returncode == 0, Path("article.log").read_text(encoding="latin-1")[-800:]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["none.json"], "no file"),
        (["a.json", "--keep", "kn"], "Did you mean 'km'"),
        (["a.json", "--rename", "y=Y"], "TERM=NAME"),
        (["a.json", "--confidence", "95"], "between 0 and 1"),
        (["a.json", "--plot", "p.gif"], r"\.svg or \.pdf"),
        (["a.json", "--plot", "forrest=p.png"], "Did you mean 'forest'"),
        (["a.json", "--plot", "forest=p.png"], "polyads meta"),
        (["a.json", "--plot", "event=p.png"], r"i\(t, x"),
        (["a.json", "--plot", "coverage=p.png"], "cannot be drawn"),
        ([STUDY, "--stars"], "not to a study"),
        ([STUDY, "a.json"], "alone"),
    ],
)
def test_a_wrong_call_is_refused_and_writes_nothing(arguments, message):
    with pytest.raises(UsageError, match=message):
        report(*arguments, "--out", "table.md")
    assert not Path("table.md").exists()


def test_a_test_that_no_result_can_answer_is_an_error():
    with pytest.raises(NothingToEstimateError, match="km is not estimated"):
        report("b.json", "--lincom", "x + km")


def test_a_study_is_reported_row_by_row():
    summary = load_saved(STUDY)["summary"]
    rows = list(csv.DictReader(io.StringIO(report(STUDY, "--format", "csv"))))
    assert [float(row["bias"]) for row in rows] == [row["bias"] for row in summary]
    assert f"{summary[0]['coverage']:.3f} ({summary[0]['coverage_mc_error']:.3f})" in report(STUDY)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "plot", "start"),
    [
        ("event.json", "p.png", b"\x89PNG"),
        ("pooled.json", "p.pdf", b"%PDF"),
        (STUDY, "errors=p.svg", b"<?xml"),
        (STUDY, "coverage=p.svg", b"<?xml"),
    ],
)
def test_plots_are_written(source, plot, start):
    report(source, "--plot", plot)
    assert Path(plot.split("=")[-1]).read_bytes().startswith(start)


def test_names_in_a_plot_are_neither_maths_nor_markup():
    report("odd.json", "a.json", "--label", "_$\\nonsense$", "--label", "--><script/>", "--plot", "p.svg")
    assert not any("script" in element.tag for element in ElementTree.parse("p.svg").iter())
    assert "_$\\nonsense$" in Path("p.svg").read_text(encoding="utf-8")


def test_plots_name_their_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(UsageError, match=r"polyads-cli\[plot\]"):
        report("a.json", "--plot", "p.png")


def points(axes):
    return [tuple(line.get_xydata()[0]) for line in axes.lines if line.get_marker() not in ("None", "x")]


def test_an_event_plot_has_the_reference_at_zero_and_no_point_for_a_dropped_level():
    result = make_event_study(separated=["t::2:x"])
    comparison, figure = line_up([result], ["a"], ReportRequest()), Figure()
    event_plot(comparison, figure)
    expected = {int(c.term.split(":")[2]): c.estimate for c in result.coefficients}
    assert dict(points(figure.axes[0])) == {**expected, 5: 0}
    assert default_kind(comparison) == "event"


def test_an_event_plot_shows_each_of_several_references():
    result = make_result({"t::1:x": 0.5, "t::4:x": 0.7}, model={"references": {"t": "2, 3"}})
    figure = Figure()
    event_plot(line_up([result], ["a"], ReportRequest()), figure)
    assert points(figure.axes[0]) == [(1, 0.5), (2, 0), (3, 0), (4, 0.7)]


def test_series_are_told_apart():
    series = find_series(["x", "t::-1:x", "t::1:x", "t::1:z", "z:at::2020-01-01 10:30:00:x", "city::Lyon"])
    assert {s.name: list(s.terms) for s in series} == {
        "t:x": ["-1", "1"],
        "t:z": ["1"],
        "z:at:x": ["2020-01-01 10:30:00"],
        "city": ["Lyon"],
    }


def test_forest_and_coverage_plots_show_the_saved_numbers():
    figure = Figure()
    forest_plot(line_up([load_saved("pooled.json")], ["a"], ReportRequest()), figure)
    assert points(figure.axes[0]) == [(k / 5, k) for k in range(5)]
    figure, study = Figure(), load_saved(STUDY)
    coverage_plot(study, figure)
    shown = [y for axes in figure.axes for _, y in points(axes)]
    assert sorted(shown) == sorted(row["coverage"] for row in study["summary"])

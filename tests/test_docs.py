"""The docs' commands run, their links lead somewhere, and the command reference is current."""

import csv
import io
import json
import re
import shlex
import shutil
from pathlib import Path

import docx
import pytest
from python_calamine import CalamineWorkbook

from scripts import reference
from tests.commands import invoke

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = ROOT / "docs" / "example.md"
RECORDS_EXAMPLE = ROOT / "docs" / "example-records.md"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def sessions(page):
    """Each command of a page's console blocks, with the output shown under it."""
    for block in blocks(page, "console"):
        for entry in re.split(r"^\$ ", block.replace("\\\n", " "), flags=re.M)[1:]:
            command, _, shown = entry.partition("\n")
            yield shlex.split(command), shown


def run_sessions(page):
    for (program, *arguments), shown in sessions(page):
        done = invoke(*arguments)
        assert program == "polyads"
        assert (done.exit_code != 0) == ("error:" in shown), f"{arguments}: {done.stderr}"
        printed = " ".join((done.stdout + done.stderr).split())
        for line in shown.splitlines():
            assert " ".join(line.removesuffix("...").split()) in printed, f"{arguments} printed:\n{done.stdout}"


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if any(sessions(page)) and page not in (EXAMPLE, RECORDS_EXAMPLE)],
    ids=lambda page: page.name,
)
def test_commands_run_and_print_what_is_shown(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    monkeypatch.chdir(tmp_path)
    run_sessions(page)


@pytest.mark.slow
def test_the_worked_example_needs_only_its_data(shared_data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(shared_data / "football" / "results.csv", tmp_path)
    (config,) = blocks(EXAMPLE, "toml")
    Path("football.toml").write_text(config, encoding="utf-8")
    run_sessions(EXAMPLE)
    assert "Europe, 2022" in Path("table.tex").read_text(encoding="utf-8")
    assert Path("event.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_example_from_raw_records_recovers_the_truth(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_sessions(RECORDS_EXAMPLE)
    assert blocks(RECORDS_EXAMPLE, "toml") == [Path("raw/study.toml").read_text(encoding="utf-8")]
    for file in ("reform.json", "event.json"):
        rows = csv.DictReader(io.StringIO(invoke("report", file, "--average", "event", "--format", "csv").stdout))
        averages = [row for row in rows if row["kind"] == "average"]
        assert len(averages) >= 9
        for row in averages:
            months = int(row["term"].removeprefix("event::"))
            truth = min(max(0.1 * (months + 1), 0), 0.3)
            estimate, std_error = (float(row[f"{Path(file).stem}:{name}"]) for name in ("estimate", "std_error"))
            assert abs(estimate - truth) < 3 * std_error < 0.2
    what_if = json.loads(Path("reform.json").read_text(encoding="utf-8"))["what_if"]
    (added,) = re.findall(r"The reform added ([\d,]+)", RECORDS_EXAMPLE.read_text(encoding="utf-8"))
    assert abs(what_if["change"] + int(added.replace(",", ""))) < 2 * what_if["std_error"] < 4000
    assert "All months" in [cell.text for cell in docx.Document("table.docx").tables[0].columns[0].cells]
    evidence = CalamineWorkbook.from_path("evidence.xlsx").get_sheet_by_index(0).to_python()
    assert ["reform", "whole result", "released", "patient", 10] in [row[:5] for row in evidence]
    assert Path("event.png").read_bytes().startswith(b"\x89PNG")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", re.sub(r"`.*?`", "", page.read_text(encoding="utf-8")))
    targets = [(page.parent / path if path else page, anchor) for path, anchor in links]
    assert [path.name for path, _ in targets if not path.exists()] == []
    assert [f"{path.name}#{anchor}" for path, anchor in targets if anchor and anchor not in anchors(path)] == []


def test_every_warning_code_is_documented():
    source = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "polyads_cli").rglob("*.py"))
    codes = set(re.findall(r'Notice\(\s*"(\w+)"', source))
    documented = set(re.findall(r"`(\w+)`", (ROOT / "docs" / "results.md").read_text(encoding="utf-8")))
    assert "overdispersion" in codes
    assert codes - documented == set()


def test_the_command_reference_is_current():
    assert reference.PAGE.read_text(encoding="utf-8") == reference.render(), "Run python scripts/reference.py"


@pytest.mark.slow
@pytest.mark.parametrize("config", sorted((ROOT / "configs").glob("*.toml")), ids=lambda config: config.name)
def test_the_commands_at_the_top_of_a_config_run(config, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    monkeypatch.chdir(tmp_path)
    commands = re.findall(r"^#   polyads (.*)", config.read_text(encoding="utf-8"), re.M)
    assert len(commands) >= 2
    for command in commands:
        small = command.replace("--share 1 ", "--share 0.05 ") + " --share 0.4 --reps 3" * ("subsample" in command)
        done = invoke(*shlex.split(small))
        assert done.exit_code == 0, done.stderr


@pytest.mark.slow
def test_the_python_example_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    invoke("simulate", "claims", "--share", "0.02", "--out", "claims.parquet")
    exec(blocks(ROOT / "docs" / "python.md", "python")[0], {})
    assert capsys.readouterr().out.startswith("minutes:post:treated 0.00")

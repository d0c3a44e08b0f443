"""`polyads report`: tables, tests and plots from saved results."""

from typing import Any

import click

from polyads_cli.cli import terminal

_EXAMPLE = """\b
Example:
  polyads report a.json b.json --stars --out table.tex --plot effects.png
  polyads report event.json --wald "t::{0..13}:x" --lincom "mean(t::{15..33}:x)"
"""


@click.command("report", epilog=_EXAMPLE)
@click.argument("results", nargs=-1, required=True, metavar="RESULT...")
@click.option(
    "--format",
    type=click.Choice(["table", "markdown", "latex", "csv"]),
    default="table",
    show_default=True,
    help="What goes to standard output.",
)
@click.option("--out", multiple=True, metavar="FILE", help="Also write .txt, .md, .tex or .csv. Repeatable.")
@click.option(
    "--plot",
    multiple=True,
    metavar="[KIND=]FILE",
    help="Draw to .png, .svg or .pdf. KIND is coefficients, event or forest; for a study, errors or coverage. "
    "Default: the one that suits the results. Repeatable.",
)
@click.option("--label", multiple=True, metavar="NAME", help="The heading of each result, in order. Default: its file.")
@click.option("--keep", multiple=True, metavar="TERMS", help="Show only these terms or patterns. Repeatable.")
@click.option("--rename", multiple=True, metavar="TERM=NAME", help="Show a term or test under this name. Repeatable.")
@click.option(
    "--wald",
    multiple=True,
    metavar="TERMS",
    help="Test jointly a list of terms, patterns (*, ?, {0..13}) or equations (a = b). Repeatable.",
)
@click.option(
    "--lincom",
    multiple=True,
    metavar="EXPR",
    help="Estimate and test a sum such as 'a - 2*b' or 'mean(t::*)'. Repeatable.",
)
@click.option("--rate-ratios", is_flag=True, help="Show exp(coefficient), with its interval.")
@click.option("--intervals", is_flag=True, help="Show intervals in place of standard errors.")
@click.option("--stars", is_flag=True, help="Mark p-values under 0.10, 0.05 and 0.01.")
@click.option("--confidence", type=float, metavar="LEVEL", help="The level of the intervals. Default: as saved.")
@click.option("--digits", type=click.IntRange(1, 15), metavar="N", help="Significant digits in tables. Default: 4.")
@click.option("-q", "--quiet", is_flag=True, help="Print no warnings.")
def command(
    results: tuple[str, ...],
    format: str,
    out: tuple[str, ...],
    plot: tuple[str, ...],
    label: tuple[str, ...],
    quiet: bool,
    **request: Any,
) -> None:
    """Make tables, tests and plots from saved results.

    Each RESULT is a .json or .csv file from fit, meta or subsample, or - for standard input. Several are set side by
    side. The summary of a study is given alone. No data is read.
    """
    from polyads_cli.report.comparison import Request
    from polyads_cli.report.documents import build_report
    from polyads_cli.runtime.files import atomic_path

    report = build_report(results, label, Request(**request), format, out, plot)
    for path, content in report.files.items():
        with atomic_path(path) as temporary:
            temporary.write_bytes(content)
    for notice in [] if quiet else report.warnings:
        terminal.warn(notice)
    terminal.emit(report.text)

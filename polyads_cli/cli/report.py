"""`polyads report`: tables, tests and plots from saved results."""

from typing import Any

import click

from polyads_cli.cli import shared, terminal
from polyads_cli.reporting.options import Destinations, ReportRequest
from polyads_cli.spec.fields import build
from polyads_cli.spec.options import RunOptions

_EXAMPLE = """\b
Example:
  polyads report a.json b.json --stars --out table.tex --plot effects.png
  polyads report event.json --wald "t::{0..13}:x" --lincom "mean(t::{15..33}:x)"
  polyads report staggered.json --average event --decimals 3 --out table.docx --checker evidence.xlsx
"""


@click.command(epilog=_EXAMPLE)
@click.argument("results", nargs=-1, required=True, metavar="RESULT...", type=click.Path(readable=False))
@shared.flags_for(Destinations, ReportRequest, shared.Verbosity)
def command(results: tuple[str, ...], **flags: Any) -> None:
    """Make tables, tests and plots from saved results.

    Each RESULT is a .json or .csv file from fit, compare, meta or subsample, or - for standard input. Several are set
    side by side. A description, or the summary of a study, is given alone. No data is read.
    """
    request = build(ReportRequest, flags)
    destinations = build(Destinations, flags)
    with shared.running(RunOptions(), build(shared.Verbosity, flags)) as progress:
        from polyads_cli.reporting.documents import build_report

        report = build_report(results, request, destinations)
        report.save()
        for path in report.files:
            progress.detail(f"Wrote {path}.")
        for notice in report.warnings:
            progress.warn(notice)
    terminal.emit(report.text)

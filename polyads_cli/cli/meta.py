"""`polyads meta`: pool saved results."""

import dataclasses

import click

from polyads_cli.cli import terminal


@click.command("meta", epilog="\b\nExample:\n  polyads meta north.json south.json west.json --out pooled.json")
@click.argument("results", nargs=-1, required=True, metavar="RESULT...")
@click.option(
    "--format",
    type=click.Choice(["table", "json", "csv"]),
    default="table",
    show_default=True,
    help="What goes to standard output.",
)
@click.option("--out", multiple=True, metavar="FILE", help="Also write .json or .csv. Repeatable.")
@click.option("--label", multiple=True, metavar="NAME", help="The name of each result, in order. Default: its file.")
@click.option(
    "--confidence", type=float, default=0.95, show_default=True, metavar="LEVEL", help="The level of the intervals."
)
@click.option("-q", "--quiet", is_flag=True, help="Print no warnings. The JSON still holds them.")
def command(
    results: tuple[str, ...], format: str, out: tuple[str, ...], label: tuple[str, ...], confidence: float, quiet: bool
) -> None:
    """Pool saved results by random-effects meta-analysis.

    Each RESULT is a .json or .csv file from fit, or - for standard input. They must come from separate data. Terms
    are matched by name, and pooled by the method of Paule and Mandel.
    """
    from polyads_cli.errors import UsageError
    from polyads_cli.experiments.meta import pool, shared_data_warnings
    from polyads_cli.report import formats
    from polyads_cli.report.loading import labels_for, load_result

    formats.check_outputs(out, results)
    loaded = [load_result(path) for path in results]
    if len(loaded) < 2:
        raise UsageError("Pooling needs two or more results, as in: polyads meta a.json b.json")
    labels = labels_for(results, label)
    pooled = pool(loaded, confidence, labels)
    pooled = dataclasses.replace(pooled, warnings=[*shared_data_warnings(loaded, labels), *pooled.warnings])
    formats.save(pooled, out)
    for notice in [] if quiet else pooled.warnings:
        terminal.warn(notice)
    terminal.emit(formats.render(pooled, format))

"""`polyads meta`: pool saved results."""

from dataclasses import dataclass, replace
from typing import Any

import click

from polyads_cli.cli import shared
from polyads_cli.errors import UsageError
from polyads_cli.spec.fields import between, build, option, texts
from polyads_cli.spec.options import RunOptions


@dataclass(frozen=True)
class MetaOptions:
    label: tuple[str, ...] = option((), texts, "The name of each result, in order.", "NAME", repeat=True)
    confidence: float = option(0.95, between(0, 1), "The level of the intervals.", "LEVEL")


@click.command(epilog="\b\nExample:\n  polyads meta north.json south.json west.json --out pooled.json")
@click.argument("results", nargs=-1, required=True, metavar="RESULT...", type=click.Path(readable=False))
@shared.flags_for(MetaOptions, shared.Output, shared.Verbosity)
def command(results: tuple[str, ...], **flags: Any) -> None:
    """Pool saved results by random-effects meta-analysis.

    Each RESULT is a .json or .csv file from fit, or - for standard input. They must come from separate data. Terms
    are matched by name, and pooled by the method of Paule and Mandel.
    """
    options = build(MetaOptions, flags)
    output = build(shared.Output, flags)
    with shared.running(RunOptions(), build(shared.Verbosity, flags)) as progress:
        from polyads_cli.reporting.formats import check_outputs
        from polyads_cli.reporting.loading import labels_for, load_result
        from polyads_cli.studies.meta import pool, shared_data_warnings

        check_outputs(output.out, results)
        loaded = [load_result(path) for path in results]
        if len(loaded) < 2:
            raise UsageError("Pooling needs two or more results, as in: polyads meta a.json b.json")
        labels = labels_for(results, options.label)
        progress.detail(f"Pooling {', '.join(labels)}.")
        pooled = pool(loaded, options.confidence, labels)
        pooled = replace(pooled, warnings=[*shared_data_warnings(loaded, labels), *pooled.warnings])
        for notice in pooled.warnings:
            progress.warn(notice)
    shared.deliver(pooled, output)

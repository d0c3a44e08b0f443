"""`polyads fit`."""

from typing import Any

import click

from polyads_cli.cli import several, shared
from polyads_cli.errors import PolyadsError, UsageError
from polyads_cli.spec.fields import build
from polyads_cli.spec.options import FIT_GROUPS

GROUPS = (*FIT_GROUPS, shared.Output, shared.Verbosity)
EXAMPLE = """\b
Example:
  polyads simulate claims --share 0.02 --out claims.parquet
  polyads fit claims.parquet --dims i,j,t --formula "visits ~ minutes:post:treated" --out result.json"""


@click.command(epilog=EXAMPLE)
@shared.data_and_config
@shared.flags_for(*GROUPS, several.OutDir)
def command(**flags: Any) -> None:
    """Estimate a model on an edge list.

    DATA is one or more files, a folder of Parquet parts, or - for standard input.
    """
    from polyads_cli.reporting.formats import check_outputs

    given = shared.with_config(flags, *GROUPS, several.OutDir)
    data, settings = shared.data_and_settings(given)
    output = build(shared.Output, given)
    check_outputs(output.out, inputs := shared.input_files(data, settings))
    check_outputs(filter(None, [settings.run.fitted]), inputs, (".parquet",), "--fitted")
    out_dir = build(several.OutDir, given).out_dir
    verbosity = build(shared.Verbosity, given)
    if settings.model.is_several:
        folder = several.ResultFolder(out_dir, inputs)
        with shared.running(settings.run, verbosity) as progress:
            from polyads_cli.comparison import fit_each

            comparison = fit_each(data, settings, progress, folder.keep)
            folder.warn_of_stale(comparison, progress)
        several.deliver(comparison, output.out, output.format)
        return
    if flags["out_dir"]:  # That of a config is where `compare` saves.
        raise UsageError("--out-dir is for the several fits of --by or c(a, b). Save one with --out FILE.json.")
    try:
        with shared.running(settings.run, verbosity) as progress:
            from polyads_cli.pipeline import run_fit

            result = run_fit(data, settings, progress)
    except PolyadsError as error:
        if error.result:
            shared.show(error.result, output)
        raise
    shared.deliver(result, output)

"""`polyads fit`."""

from typing import Any

import click

from polyads_cli.cli import shared
from polyads_cli.spec.fields import build
from polyads_cli.spec.options import FIT_GROUPS

GROUPS = (*FIT_GROUPS, shared.Output, shared.Verbosity)
EXAMPLE = """\b
Example:
  polyads simulate claims --share 0.02 --out claims.parquet
  polyads fit claims.parquet --dims i,j,t --formula "visits ~ minutes:post:treated" --out result.json"""


@click.command(epilog=EXAMPLE)
@shared.data_and_config
@shared.flags_for(*GROUPS)
def command(**flags: Any) -> None:
    """Estimate a model on an edge list.

    DATA is one or more files, a folder of Parquet parts, or - for standard input.
    """
    from polyads_cli.reporting.formats import check_outputs

    given = shared.with_config(flags, *GROUPS)
    data, settings = shared.data_and_settings(given)
    output = build(shared.Output, given)
    check_outputs(output.out, inputs := shared.input_files(data, settings))
    check_outputs(filter(None, [settings.run.fitted]), inputs, (".parquet",), "--fitted")
    with shared.running(settings.run, build(shared.Verbosity, given)) as progress:
        from polyads_cli.pipeline import run_fit

        result = run_fit(data, settings, progress)
    shared.deliver(result, output)

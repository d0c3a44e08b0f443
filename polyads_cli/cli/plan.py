"""`polyads plan`."""

from typing import Any

import click

from polyads_cli.cli import several, shared, terminal
from polyads_cli.cli.fit import GROUPS
from polyads_cli.spec.fields import build

EXAMPLE = """\b
Example:
  polyads simulate claims --share 0.02 --out claims.parquet
  polyads plan claims.parquet --dims i,j,t --formula "visits ~ minutes:post:treated" --max-polyads 5e4"""


@click.command(epilog=EXAMPLE)
@shared.data_and_config
@shared.flags_for(*GROUPS)
def command(**flags: Any) -> None:
    """Say what a fit would cost, without running it.

    It takes the options of fit, and exits with 6 if the job would not fit in memory or on disk.
    """
    from polyads_cli.reporting.formats import check_outputs, render_plan, save_plan

    given = shared.with_config(flags, *GROUPS, several.OutDir)
    data, settings = shared.data_and_settings(given)
    output = build(shared.Output, given)
    # A config's `out` is where the fit's result goes; a plan must not replace that.
    files = output.out if flags["out"] else ()
    check_outputs(files, shared.input_files(data, settings))
    with shared.running(settings.run, build(shared.Verbosity, given)) as progress:
        from polyads_cli.pipeline import run_plan

        forecast = run_plan(data, settings, progress)
    save_plan(forecast.to_dict(), files)
    terminal.emit(render_plan(forecast.to_dict(), output.format))
    forecast.require_room()

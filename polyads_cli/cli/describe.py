"""`polyads describe`."""

from typing import Any

import click

from polyads_cli.cli import several, shared, terminal
from polyads_cli.cli.fit import GROUPS
from polyads_cli.errors import UsageError
from polyads_cli.inference.description import Description
from polyads_cli.runtime.files import write_text
from polyads_cli.spec.fields import build

EXAMPLE = """\b
Example:
  polyads simulate claims --share 0.02 --out claims.parquet
  polyads describe claims.parquet --dims i,j,t --formula "visits ~ minutes + post" --out data.json"""


@click.command(epilog=EXAMPLE)
@shared.data_and_config
@shared.flags_for(*GROUPS)
def command(**flags: Any) -> None:
    """Give the table of an article's data section.

    It takes the options of fit, so one config serves both. Those that only steer the estimator change nothing.
    """
    from polyads_cli.reporting.formats import check_outputs

    if flags["fitted"]:
        raise UsageError("describe fits nothing, so it has no fitted values. Leave out --fitted.")
    if flags["what_if"] or flags["hold"]:
        raise UsageError("describe fits nothing, so it has no what-if. Leave out --what-if and --hold.")
    given = shared.with_config(flags, *GROUPS, several.OutDir)
    data, settings = shared.data_and_settings(given)
    output = build(shared.Output, given)
    files = output.out if flags["out"] else ()  # A config's `out` is where the fit's result goes.
    check_outputs(files, shared.input_files(data, settings))
    with shared.running(settings.run, build(shared.Verbosity, given)) as progress:
        from polyads_cli.pipeline import run_describe

        description = run_describe(data, settings, progress)
    try:
        for path in files:
            write_text(path, _render(description, path.rpartition(".")[2].lower()))
    finally:
        terminal.emit(_render(description, output.format))


def _render(description: Description, format: str) -> str:
    from polyads_cli.reporting.formats import write_json
    from polyads_cli.reporting.tables.description import description_rows, description_table
    from polyads_cli.reporting.tables.writers import write, write_csv

    if format == "json":
        return write_json(description.to_dict())
    if format == "csv":
        return write_csv(description_rows(description))
    return write(description_table(description), "table")

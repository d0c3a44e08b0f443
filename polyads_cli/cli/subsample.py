"""`polyads subsample`: fit subsamples of the nodes, and pool them."""

from typing import Any

import click

from polyads_cli.cli import shared
from polyads_cli.spec.fields import build
from polyads_cli.spec.options import FIT_GROUPS
from polyads_cli.studies.subsample_options import Subsampling

GROUPS = (Subsampling, *FIT_GROUPS, shared.Output, shared.Verbosity)
EXAMPLE = """\b
Example:
  polyads simulate claims --share 0.1 --out claims.parquet
  polyads subsample claims.parquet --dims i,j,t --formula "visits ~ minutes:post:treated" --share 0.2 --reps 5"""


@click.command(epilog=EXAMPLE)
@shared.data_and_config
@shared.flags_for(*GROUPS)
def command(**flags: Any) -> None:
    """Fit random subsamples of the nodes, and pool them.

    DATA and the model are given as for fit. Each draw keeps the cells between its nodes. The fits are pooled by
    random-effects meta-analysis, as in meta.
    """
    from polyads_cli.reporting.formats import check_outputs

    given = shared.with_config(flags, *GROUPS)
    data, settings = shared.data_and_settings(given)
    subsampling = build(Subsampling, given)
    output = build(shared.Output, given)
    check_outputs(output.out, shared.input_files(data, settings))
    with shared.running(settings.run, build(shared.Verbosity, given)) as progress:
        from polyads_cli.studies.subsample import run_subsample

        result = run_subsample(data, settings, subsampling, progress)
    shared.deliver(result, output)

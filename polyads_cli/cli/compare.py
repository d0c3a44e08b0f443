"""`polyads compare`."""

from dataclasses import dataclass
from typing import Any

import click

from polyads_cli.cli import several, shared
from polyads_cli.errors import UsageError
from polyads_cli.methods.registry import METHODS
from polyads_cli.spec.fields import build, choice, names, option, options_of
from polyads_cli.spec.options import FIT_GROUPS, Settings


@dataclass(frozen=True)
class Comparing:
    methods: tuple[str, ...] = option(
        (),
        lambda value: tuple(map(choice(*METHODS), names(value))),
        "Fit these, however long they take. Default: all that apply.",
        "METHOD[,METHOD]",
    )


GROUPS = (Comparing, *FIT_GROUPS, shared.Output, several.OutDir, shared.Verbosity)
_BY_METHOD = ("method", "variance", "correction", "exact_leverage", "fitted")
EXAMPLE = """\b
Example:
  polyads simulate three-way --size 200 --sparse --out network.parquet
  polyads compare network.parquet --dims i,j,t --out-dir results"""


@click.command(epilog=EXAMPLE)
@shared.data_and_config
@shared.flags_for(*GROUPS)
def command(**flags: Any) -> None:
    """Fit every method that applies, and say which to trust.

    It takes the options of fit, and reads the data once. An option that only some methods have goes to those.
    """
    if flags["method"]:
        raise UsageError("compare fits several methods. Name them with --methods, as in --methods ppml,debiased.")
    given = shared.with_config(flags, *GROUPS)
    comparing, output = build(Comparing, given), build(shared.Output, given)
    files = output.out if flags["out"] else ()  # A config's `out` and `method` are those of its fit.
    options = {name: given[name] for name in options_of(*FIT_GROUPS) if name in given}
    data, common = shared.data_and_settings({name: value for name, value in given.items() if name not in _BY_METHOD})
    with shared.running(common.run, build(shared.Verbosity, given)) as progress:
        from polyads_cli.comparison import compare, settings_by_method
        from polyads_cli.reporting.formats import check_outputs

        asked = settings_by_method(options, comparing.methods)
        check_outputs(files, inputs := shared.input_files(data, common))
        check_outputs(filter(None, [given.get("fitted")]), inputs, (".parquet",), "--fitted")
        folder = several.ResultFolder(build(several.OutDir, given).out_dir, inputs)
        if not common.model.is_several:
            folder.check([method for method in asked if isinstance(asked[method], Settings)])
        comparison = compare(data, asked, bool(comparing.methods), progress, folder.keep)
        folder.warn_of_stale(comparison, progress)
    several.deliver(comparison, files, output.format)

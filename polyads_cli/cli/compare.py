"""`polyads compare`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from polyads_cli.cli import shared, terminal
from polyads_cli.errors import NotConvergedError, Notice, UsageError
from polyads_cli.inference.result import Result
from polyads_cli.methods.registry import METHODS
from polyads_cli.runtime.files import write_failure, write_text
from polyads_cli.spec.fields import build, choice, names, option, options_of, text
from polyads_cli.spec.options import FIT_GROUPS, Settings


@dataclass(frozen=True)
class Comparing:
    methods: tuple[str, ...] = option(
        (),
        lambda value: tuple(map(choice(*METHODS), names(value))),
        "Fit these, however long they take. Default: all that apply.",
        "METHOD[,METHOD]",
    )
    out_dir: str | None = option(None, text, "Save each result here, as METHOD.json.", "DIR", path="whole")


GROUPS = (Comparing, *FIT_GROUPS, shared.Output, shared.Verbosity)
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
        from polyads_cli.reporting.formats import check_outputs, render_methods, save

        asked = settings_by_method(options, comparing.methods)
        saved = _paths_in(comparing.out_dir, [method for method in asked if isinstance(asked[method], Settings)])
        check_outputs([*files, *saved.values()], inputs := shared.input_files(data, common))
        check_outputs(filter(None, [given.get("fitted")]), inputs, (".parquet",), "--fitted")

        def keep(method: str, result: Result) -> None:
            if method in saved:
                save(result, [saved[method]])

        comparison = compare(data, asked, bool(comparing.methods), progress, keep)
        others = _paths_in(comparing.out_dir, [method for method in METHODS if method not in comparison.results])
        if stale := [path.name for path in others.values() if path.exists()]:
            message = f"--out-dir still holds {', '.join(stale)} from an earlier run. Do not report it with these."
            progress.warn(Notice("stale_results", message))
    try:
        for path in files:
            write_text(path, render_methods(comparison, path.rpartition(".")[2].lower()))
    finally:
        terminal.emit(render_methods(comparison, output.format))
    if stopped := [method for method, result in comparison.results.items() if not result.converged]:
        raise NotConvergedError(f"The fit by {' and '.join(stopped)} did not converge, so do not rely on it.")


def _paths_in(folder: str | None, methods: list[str]) -> dict[str, Path]:
    if folder is None:
        return {}
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as problem:
        raise write_failure(problem, folder) from None
    return {method: Path(folder) / f"{method}.json" for method in methods}

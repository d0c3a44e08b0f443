"""Flags and steps that several commands share."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import Field, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from polyads_cli.cli import terminal
from polyads_cli.cli.subcommand import Flag
from polyads_cli.errors import NotConvergedError, PolyadsError, UsageError
from polyads_cli.runtime.limits import bind_libraries, thread_count
from polyads_cli.runtime.progress import Progress
from polyads_cli.spec import fields
from polyads_cli.spec.fields import choice, option, switch, texts
from polyads_cli.spec.options import FIT_GROUPS, RunOptions, Settings, resolve_settings

if TYPE_CHECKING:
    from polyads_cli.inference.result import Result

_MERGED_BY_NAME = ("define", "spells", "key")
_SHORT_FLAGS = {"quiet": ["-q"], "verbose": ["-v"]}


@dataclass(frozen=True)
class Output:
    """Where a result goes."""

    format: str = option("table", choice("table", "json", "csv"), "The form of standard output.", "table|json|csv")
    out: tuple[str, ...] = option((), texts, "Also write this .json or .csv file.", "FILE", repeat=True, path="whole")


@dataclass(frozen=True)
class Verbosity:
    quiet: bool = option(False, switch, "Only warnings and errors on standard error.")
    verbose: bool = option(False, switch, "More on standard error.")

    def __post_init__(self) -> None:
        if self.quiet and self.verbose:
            raise UsageError("-q and -v ask for opposite things. Keep one.")


def flags_for(*groups: Any) -> Callable[[Any], Any]:
    """Give a command a flag for each option of some dataclasses. A flag that is not typed arrives as None or ()."""

    def decorate(command: Any) -> Any:
        for name, field in reversed(fields.options_of(*groups).items()):
            command = _flag(name, field.default, field.metadata)(command)
        return command

    return decorate


def _flag(name: str, default: Any, about: Mapping[str, Any]) -> Callable[[Any], Any]:
    flag = fields.flag_of(name)
    settings = {"cls": Flag, "path": about["path"], "help": about["help"]}
    if default:
        settings["help"] += f"  [default: {default}]"
    elif about["repeat"]:
        settings["help"] += "  [repeatable]"
    if about["parse"] is switch:  # The second form undoes a config.
        flag += "/" + fields.flag_of(f"no_{name}")
        settings["default"] = None
    else:
        settings |= _taking_a_value(about)
    return click.option(*_SHORT_FLAGS.get(name, []), flag, name, **settings)


def _taking_a_value(about: Mapping[str, Any]) -> dict[str, Any]:
    settings = {"metavar": about["metavar"], "multiple": True, "callback": None if about["repeat"] else _only_once}
    if about["path"] == "whole":
        settings["type"] = click.Path(readable=False)
    elif "|" in about["metavar"]:
        words = about["metavar"].split("|")
        settings["shell_complete"] = lambda context, flag, typed: [word for word in words if word.startswith(typed)]
    return settings


def _only_once(context: click.Context, flag: click.Parameter, values: tuple[str, ...]) -> str | None:
    """Click would keep the last value and ignore the others."""
    if len(set(values)) > 1 and not context.resilient_parsing:
        advice = "Join them with `and`" if flag.name == "where" else "Keep one"
        raise UsageError(f"{flag.opts[0]} is given more than once, with different values. {advice}.")
    return values[0] if values else None


def data_and_config(command: Any) -> Any:
    """The DATA argument and `--config`."""
    about = "A TOML file with any option under its long name, and `data`. Flags win, and --no-NAME undoes a switch."
    command = click.option("--config", type=click.Path(readable=False), metavar="FILE.toml", help=about)(command)
    return click.argument("data", nargs=-1, type=click.Path(readable=False, allow_dash=True))(command)


def with_config(flags: Mapping[str, Any], *groups: Any) -> dict[str, Any]:
    """The flags that were typed, over the values of `--config`."""
    typed = {name: value for name, value in flags.items() if value not in (None, ()) and name != "config"}
    if flags.get("config") is None:
        return typed
    from polyads_cli.spec.config import anchor_paths, read_config

    known = {name: field.metadata["path"] for name, field in fields.options_of(*groups).items()} | {"data": "whole"}
    stored = read_config(flags["config"])
    fields.refuse_unknown(stored, known)
    if any(typed.get(name) for name in _SHORT_FLAGS):  # -v replaces a config's `quiet`, and the reverse.
        stored = {name: value for name, value in stored.items() if name not in _SHORT_FLAGS}
    for name in _MERGED_BY_NAME:
        if name in typed and name in stored:
            typed[name] = _merged(fields.options_of(*groups)[name], stored[name], typed[name])
    paths = {name: kind for name, kind in known.items() if kind}
    return anchor_paths(stored, Path(flags["config"]).parent, paths) | typed


def _merged(field: Field[Any], stored: Any, typed: Any) -> list[dict[str, Any]]:
    """The NAME=VALUE entries of a flag, after those of the config that have other names."""
    own = fields.parsed(field, typed)
    kept = [(name, value) for name, value in fields.parsed(field, stored) if name not in dict(own)]
    return [{name: value} for name, value in (*kept, *own)]


def data_and_settings(given: Mapping[str, Any]) -> tuple[list[str], Settings]:
    """The edge-list files and the options of a fit, out of everything that a command was given."""
    if not given.get("data"):
        raise UsageError("Name the edge list, as in: polyads fit data.parquet --dims i,j,t")
    try:
        data = list(texts(given["data"]))
    except ValueError:
        raise UsageError("`data` takes a file name or a list of them.") from None
    if any(name.lower().endswith(".toml") for name in data):
        raise UsageError("A TOML file is given as the edge list. Put --config before it.")
    return data, resolve_settings({name: given[name] for name in fields.options_of(*FIT_GROUPS) if name in given})


def input_files(data: Sequence[str], settings: Settings) -> list[str]:
    """Every file that a fit reads, so that no output replaces one."""
    return [*data, *settings.model.side_files]


@contextmanager
def running(run: RunOptions, verbosity: Verbosity) -> Iterator[Progress]:
    """Bind the libraries' threads and show progress. Enter this before importing numpy or polars."""
    bind_libraries(thread_count(run))
    try:
        with terminal.open_progress(verbosity.quiet, verbosity.verbose) as progress:
            yield progress
    except PolyadsError as error:
        if run.show_values:
            error.reveal()
        raise


def show(result: "Result", output: Output) -> None:
    """Save and print a result."""
    from polyads_cli.reporting.formats import render, save

    try:
        save(result, output.out)
    finally:  # If a file cannot be written, hours of work still reach standard output.
        terminal.emit(render(result, output.format))


def deliver(result: "Result", output: Output) -> None:
    show(result, output)
    if not result.converged:
        raise NotConvergedError("The fit did not converge, so do not rely on the result above.")

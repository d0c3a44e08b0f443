"""What every subcommand does beyond click's own: help in groups, and paths expanded where no shell does it."""

import glob
import os
import sys
from typing import Any

import click

from polyads_cli import hints
from polyads_cli.cli.option_groups import grouped
from polyads_cli.errors import UsageError

SHELL_EXPANDS = sys.platform != "win32"


class Flag(click.Option):
    """An option that knows where a file name sits in its value: see `fields.option`."""

    def __init__(self, *arguments: Any, path: str = "", **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.path = path


class Subcommand(click.Command):
    @classmethod
    def named(cls, name: str, plain: click.Command) -> "Subcommand":
        return cls(name, callback=plain.callback, params=plain.params, help=plain.help, epilog=plain.epilog)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = [option for option in self.get_params(ctx) if isinstance(option, click.Option)]
        for title, members in grouped(options).items():
            with formatter.section(title):
                formatter.write_dl([record for option in members if (record := option.get_help_record(ctx))])

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, args)
        except click.NoSuchOption as unknown:
            # Click would answer another tool's option with one of ours that only looks like it.
            is_a_fit = any(parameter.name == "formula" for parameter in self.params)
            if is_a_fit and (advice := hints.OPTIONS.get(unknown.option_name.lstrip("-"))):
                raise UsageError(f"There is no option {unknown.option_name}. {advice}") from None
            raise

    def invoke(self, ctx: click.Context) -> Any:
        # Click would expand every argument, and so turn --formula "~ x" and --missing "*" into file names.
        if not SHELL_EXPANDS:
            for parameter in self.params:
                if parameter.name and ctx.params.get(parameter.name):
                    ctx.params[parameter.name] = _expanded(parameter, ctx.params[parameter.name])
        return super().invoke(ctx)


def _expanded(parameter: click.Parameter, value: Any) -> Any:
    place = "whole" if isinstance(parameter.type, click.Path) else getattr(parameter, "path", "")
    if not place:
        return value
    if parameter.nargs == -1:
        return tuple(path for pattern in value for path in _paths(pattern))
    if isinstance(value, str):
        return _with_one_path(value, place)
    return tuple(_with_one_path(item, place) for item in value)


def _with_one_path(value: str, place: str) -> str:
    start = value.find("=") + 1 if place == "after=" else 0
    end = value.rfind(":") if place == "before:" and ":" in value else len(value)
    paths = _paths(value[start:end])
    return value[:start] + paths[0] + value[end:] if len(paths) == 1 else value


def _paths(pattern: str) -> list[str]:
    """What a Unix shell makes of `~`, variables and wildcards. A name that exists stands for itself."""
    if os.path.exists(pattern):
        return [pattern]
    name = os.path.expandvars(os.path.expanduser(pattern))
    if os.path.exists(name):
        return [name]
    return sorted(glob.glob(name, recursive=True)) or [name]

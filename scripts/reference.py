"""Write docs/commands.md from the commands' own help. A test fails when that page is stale."""

import inspect
from pathlib import Path

import click

from polyads_cli.cli.main import polyads
from polyads_cli.cli.option_groups import grouped

PAGE = Path(__file__).resolve().parent.parent / "docs" / "commands.md"


def _prose(text: str | None) -> str:
    """Paragraphs that click prints as they are become code blocks."""
    paragraphs = inspect.cleandoc(text or "").split("\n\n")
    return "\n\n".join(f"```text\n{part[2:]}\n```" if part.startswith("\b\n") else part for part in paragraphs)


def _options(command: click.Command) -> list[click.Option]:
    return [option for option in command.params if isinstance(option, click.Option) and not option.hidden]


def _row(option: click.Option) -> str:
    value = "" if option.is_flag else " " + (option.metavar or _metavar(option))
    cells = (f"`{', '.join(option.opts)}{value}`", " ".join((option.help or "").split()))
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"


def _tables(options: list[click.Option]) -> list[str]:
    groups = grouped(options) if options else {}
    lines = []
    for title, members in groups.items():
        lines += [f"### {title}", ""] if len(groups) > 1 else []
        lines += ["| option | meaning |", "|---|---|", *map(_row, members), ""]
    return lines


def _section(path: str, command: click.Command, of_fit: list[click.Option]) -> list[str]:
    """A command that takes most of the options of fit lists only how it differs."""
    lines, options = [f"## {path}", "", _prose(command.help), ""], _options(command)
    shared = set(map(_row, options)) & set(map(_row, of_fit))
    if command.name != "fit" and 2 * len(shared) > len(of_fit):
        names = {option.name for option in options}
        lacking = ", ".join(f"`{option.opts[-1]}`" for option in of_fit if option.name not in names)
        options = [option for option in options if _row(option) not in shared]
        but = f" but {lacking}" if lacking else ""
        lines += [f"It takes all the options of [`fit`](#polyads-fit){but}{', and these:' if options else '.'}", ""]
    return [*lines, *_tables(options), _prose(command.epilog), ""]


def _metavar(option: click.Option) -> str:
    return "|".join(option.type.choices) if isinstance(option.type, click.Choice) else option.type.name.upper()


def render() -> str:
    context = click.Context(polyads)
    commands = {name: polyads.get_command(context, name) for name in polyads.list_commands(context)}
    of_fit = _options(commands["fit"])
    lines = ["# Commands", "", "Generated from `--help` by `python scripts/reference.py`.", ""]
    lines += _section("polyads", polyads, of_fit)
    for name, command in commands.items():
        lines += _section(f"polyads {name}", command, of_fit)
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8", newline="\n")

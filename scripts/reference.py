"""Write docs/commands.md from the commands' own help. A test fails when that page is stale."""

import inspect
from pathlib import Path

import click

from polyads_cli.cli.main import polyads

PAGE = Path(__file__).resolve().parent.parent / "docs" / "commands.md"


def _prose(text: str | None) -> str:
    """Paragraphs that click prints as they are become code blocks."""
    paragraphs = inspect.cleandoc(text or "").split("\n\n")
    return "\n\n".join(f"```text\n{part[2:]}\n```" if part.startswith("\b\n") else part for part in paragraphs)


def _section(path: str, command: click.Command, context: click.Context) -> list[str]:
    lines = [f"## {path}", "", _prose(command.help), ""]
    options = [option for option in command.params if isinstance(option, click.Option) and not option.hidden]
    if options:
        lines += ["| option | meaning |", "|---|---|"]
        for option in options:
            value = "" if option.is_flag else " " + (option.metavar or _metavar(option))
            cells = (f"`{', '.join(option.opts)}{value}`", " ".join((option.help or "").split()))
            lines.append("| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |")
        lines.append("")
    lines += [_prose(command.epilog), ""]
    if isinstance(command, click.Group):
        for name in command.list_commands(context):
            lines += _section(f"{path} {name}", command.get_command(context, name), context)
    return lines


def _metavar(option: click.Option) -> str:
    return "|".join(option.type.choices) if isinstance(option.type, click.Choice) else option.type.name.upper()


def render() -> str:
    opening = ["# Commands", "", "Generated from `--help` by `python scripts/reference.py`.", ""]
    return "\n".join(opening + _section("polyads", polyads, click.Context(polyads)))


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8", newline="\n")

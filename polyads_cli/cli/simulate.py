"""`polyads simulate`: write a network whose coefficients are known."""

import dataclasses
import os
import re
import shlex
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from polyads_cli.cli import shared, terminal
from polyads_cli.errors import UsageError, counted
from polyads_cli.spec import fields
from polyads_cli.spec.fields import option, text, whole
from polyads_cli.spec.options import RunOptions
from polyads_cli.studies.designs import DESIGNS, build_design


@dataclass(frozen=True)
class Simulation:
    out: str | None = option(None, text, "The .parquet or .csv file to write.  [required]", "FILE", path="whole")
    seed: int = option(0, whole(0), "Fixes the draw.  [default: 0]", "S")


def _parameters() -> type:
    """One option for each parameter of any design, whose help names the designs that take it and their defaults."""
    merged = []
    for name, field in fields.options_of(*DESIGNS.values()).items():
        takers: dict[str, list[str]] = {}
        for design, kind in DESIGNS.items():
            own = fields.options_of(kind).get(name)
            if own:
                takers.setdefault(own.metadata["help"], []).append(
                    f"{design}: {own.default}" if own.default else design
                )
        about = {**field.metadata, "help": " ".join(f"{text}  [{'; '.join(own)}]" for text, own in takers.items())}
        merged.append((name, Any, dataclasses.field(default=False if field.default is False else None, metadata=about)))
    return dataclasses.make_dataclass("Parameters", merged)


Parameters = _parameters()


@click.command(
    epilog="\b\nExample:\n  polyads simulate three-way --out demo.parquet\n"
    "  polyads simulate claims --share 0.04 --seed 1 --out claims.parquet"
)
@click.argument("design", shell_complete=lambda context, argument, typed: [d for d in DESIGNS if d.startswith(typed)])
@shared.flags_for(Simulation, Parameters, shared.Verbosity)
def command(design: str, **flags: Any) -> None:
    """Write a simulated network, and print the command that fits it.

    \b
    DESIGN is one of:
      three-way  the paper's panel of five periods
      four-way   the paper's flows by sector and period
      binary     links from a two-way logit
      two-way    gravity, with coordinates in node files
      claims     visits of patient groups to doctors, by month
      mixed      a choice of effects, density, noise and term
    """
    chosen = build_design(design, {name: flags[name] for name in fields.options_of(Parameters)})
    simulation = fields.build(Simulation, flags)
    if simulation.out is None:
        raise UsageError(f"Name the file to write, as in: polyads simulate {design} --out {design}.parquet")
    with shared.running(RunOptions(), fields.build(shared.Verbosity, flags)) as progress:
        from polyads_cli.studies.simulate import write_network

        written = write_network(chosen, simulation.seed, Path(simulation.out), progress)
        files = ", ".join([simulation.out, *map(str, written.node_files.values())])
        progress.say(f"Wrote {files}: {counted(written.edges, 'edge')} in {counted(written.rows, 'row')}.")
        progress.say("True values: " + ", ".join(f"{term} = {value:g}" for term, value in chosen.truth.items()))
    nodes = [f"{dim}={path}" for dim, path in written.node_files.items()]
    terminal.emit(_fit_command(simulation.out, {**chosen.fit_options(), "nodes": nodes, **chosen.budget_options()}))


def _fit_command(data: str, options: Mapping[str, Any]) -> str:
    words = ["polyads", "fit", os.path.join(os.curdir, data) if data.startswith("-") else data]
    for name, value in options.items():
        for item in [",".join(value)] if name == "dims" else fields.several(value):
            words += [fields.flag_of(name), str(item)]
    return " ".join(map(_quoted, words))


def _quoted(word: str) -> str:
    if os.name == "nt":
        return word if re.fullmatch(r"[\w.:/\\-]+", word) else f'"{word}"'
    return shlex.quote(word)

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
from polyads_cli.runtime.progress import Progress
from polyads_cli.spec import fields
from polyads_cli.spec.fields import option, text, whole
from polyads_cli.spec.options import RunOptions
from polyads_cli.studies.designs import DESIGNS, Design, Records, build_design


@dataclass(frozen=True)
class Simulation:
    out: str | None = option(
        None, text, "The .parquet or .csv file to write, or the folder for records.  [required]", "FILE", path="whole"
    )
    seed: int = option(0, whole(0), "Fixes the draw.  [default: 0]", "S")


def _help(parameter: str) -> str:
    """What a parameter means in each design that takes it, and its default there."""
    designs_by_meaning: dict[str, list[str]] = {}
    for name, design in DESIGNS.items():
        field = fields.options_of(design).get(parameter)
        if field:
            shown = f"{name}: {field.default}" if field.default else name
            designs_by_meaning.setdefault(field.metadata["help"], []).append(shown)
    return " ".join(f"{meaning}  [{'; '.join(designs)}]" for meaning, designs in designs_by_meaning.items())


def _parameters() -> type:
    """One option for each parameter of any design. It has no default, since each design has its own."""
    merged = []
    for name, field in fields.options_of(*DESIGNS.values()).items():
        default = False if field.default is False else None
        merged.append((name, Any, dataclasses.field(default=default, metadata={**field.metadata, "help": _help(name)})))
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
      records    raw files of consultations, patients and doctors
    """
    chosen = build_design(design, {name: flags[name] for name in fields.options_of(Parameters)})
    simulation = fields.build(Simulation, flags)
    if simulation.out is None:
        if isinstance(chosen, Records):
            raise UsageError(f"Name the folder to write, as in: polyads simulate {design} --out {design}")
        raise UsageError(f"Name the file to write, as in: polyads simulate {design} --out {design}.parquet")
    with shared.running(RunOptions(), fields.build(shared.Verbosity, flags)) as progress:
        if isinstance(chosen, Records):
            fit_command = _write_records(chosen, simulation.seed, simulation.out, progress)
        else:
            fit_command = _write_network(chosen, simulation.seed, simulation.out, progress)
    terminal.emit(fit_command)


def _write_network(design: Design, seed: int, out: str, progress: Progress) -> str:
    from polyads_cli.studies.simulate import write_network

    written = write_network(design, seed, Path(out), progress)
    files = ", ".join([out, *map(str, written.node_files.values())])
    progress.say(f"Wrote {files}: {counted(written.edges, 'edge')} in {counted(written.rows, 'row')}.")
    progress.say("True values: " + ", ".join(f"{term} = {value:g}" for term, value in design.truth.items()))
    nodes = [f"{dim}={path}" for dim, path in written.node_files.items()]
    return _fit_command(out, {**design.fit_options(), "nodes": nodes, **design.budget_options()})


def _write_records(design: Records, seed: int, out: str, progress: Progress) -> str:
    from polyads_cli.studies.simulate import RECORDS_CONFIG, write_records

    written = write_records(design, seed, Path(out), progress)
    progress.say(f"Wrote {out}: {counted(written.consultations, 'consultation')} in {design.months} months.")
    path = ", ".join(f"{effect:g}" for effect in design.effect_path)
    progress.say(
        f"True values: for patients over {design.far_minutes} minutes away, the effects from the month in which a "
        f"doctor joins are {path}, and the last one stays. The reform added {written.added:,.0f} consultations."
    )
    return f"polyads fit --config {_quoted(os.path.join(out, RECORDS_CONFIG))} --method auto"


def _fit_command(data: str, options: Mapping[str, Any]) -> str:
    words = ["polyads", "fit", os.path.join(os.curdir, data) if data.startswith("-") else data]
    for name, value in options.items():
        items = [",".join(value)] if name == "dims" else fields.several(value)
        for item in items:
            words += [fields.flag_of(name), str(item)]
    return " ".join(map(_quoted, words))


def _quoted(word: str) -> str:
    if os.name == "nt":
        return word if re.fullmatch(r"[\w.:/\\-]+", word) else f'"{word}"'
    return shlex.quote(word)

"""`polyads study`: a Monte Carlo study from a config."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from polyads_cli.cli import shared, terminal
from polyads_cli.errors import UsageError
from polyads_cli.spec.fields import build, choice, option, text, texts, whole
from polyads_cli.spec.options import RunOptions


@dataclass(frozen=True)
class StudyOptions:
    out: str | None = option(
        None, text, "The folder to write to and resume from. Default: NAME-study, after the study.", "DIR", path="whole"
    )
    replications: int | None = option(None, whole(1, 1_000_000), "Replaces the config's number.", "N")
    seed: int | None = option(None, whole(0), "Replaces the config's seed.", "S")
    panels: str | None = option(
        None, text, "The folder that holds the real panels. Default: that of the config.", "DIR", path="whole"
    )
    setting: tuple[str, ...] = option(
        (), texts, "Run only the listed settings of this name for now. * matches any text.", "NAME", repeat=True
    )
    estimator: tuple[str, ...] = option((), texts, "Run only this estimator for now.", "LABEL", repeat=True)
    format: str = option("table", choice("table", "json", "csv"), "The form of standard output.", "table|json|csv")
    threads: int | None = option(None, whole(1, 4096), "Replications to run at once. Default: the cores allowed.", "N")
    scheduler: str | None = option(None, text, "A Dask scheduler's address or scheduler file.", "ADDRESS", path="whole")

    def __post_init__(self) -> None:
        if self.out and Path(self.out).suffix.lower() in (".json", ".csv"):
            raise UsageError("--out names a folder here, which will hold summary.json and replications.csv.")


@click.command(epilog="\b\nExample:\n  polyads study configs/studies/quick.toml --out quick-study")
@click.argument("config", type=click.Path(readable=False))
@shared.flags_for(StudyOptions, shared.Verbosity)
def command(config: str, **flags: Any) -> None:
    """Measure bias, spread and coverage on simulated networks.

    CONFIG is a TOML file with the estimators to compare, and either a grid of one design's parameters or a list of
    settings. The same command continues a study that was stopped, and more --replications extend one that is finished.
    """
    from polyads_cli.studies.monte_carlo.plan import read_plan

    options = build(StudyOptions, flags)
    plan = read_plan(Path(config), options.replications, options.seed, Path(options.panels) if options.panels else None)
    folder = Path(options.out or f"{plan.name}-study")
    run = RunOptions(threads=options.threads, scheduler=options.scheduler)
    with shared.running(run, build(shared.Verbosity, flags)) as progress:
        from polyads_cli.reporting.tables.study import render_study
        from polyads_cli.studies.monte_carlo.run import run_study

        summary = run_study(plan, folder, run, progress, options.estimator, options.setting)
        progress.say(f"Wrote summary.json and replications.csv in {folder}.")
    terminal.emit(render_study(summary, options.format))

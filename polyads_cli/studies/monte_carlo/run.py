"""Run a Monte Carlo study, or what is left of it."""

import dataclasses
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, closing
from pathlib import Path
from typing import Any

from polyads_cli.errors import DataError, Notice, UsageError, counted, first_few
from polyads_cli.methods.registry import CHOICES
from polyads_cli.runtime.executors import Executor, open_executor
from polyads_cli.runtime.limits import PROCESS_BYTES, memory_limit, thread_count
from polyads_cli.runtime.progress import Progress
from polyads_cli.spec.options import RunOptions
from polyads_cli.studies.designs import Planted
from polyads_cli.studies.monte_carlo.folder import fit_key, open_folder
from polyads_cli.studies.monte_carlo.plan import Plan, StudyEstimator, StudySetting
from polyads_cli.studies.monte_carlo.processes import Processes
from polyads_cli.studies.monte_carlo.replication import (
    DATA_ERROR,
    REFUSED,
    Replication,
    Row,
    panel_dispersion,
    replicate,
)
from polyads_cli.studies.monte_carlo.summary import summarise

# A process takes seconds to start, which only this many small fits for each process repay.
FITS_FOR_A_PROCESS = 100
# Processes are used only if the memory holds this many times what an idle one takes.
_ROOM_FOR_A_PROCESS = 2


def run_study(
    plan: Plan, path: Path, run: RunOptions, progress: Progress, only: Sequence[str] = (), names: Sequence[str] = ()
) -> dict[str, Any]:
    """Fit what the folder lacks, and summarise all that it then holds.

    `only` and `names` narrow this run to some estimators, and to the settings that match some patterns.
    """
    estimators = plan.estimators_labelled(only)
    settings = _with_their_panels(plan, plan.settings_named(names), progress)
    for estimator in plan.estimators:
        if estimator.label in CHOICES and estimator.label != estimator.method:
            finding = f"Estimator '{estimator.label}' is fitted by {estimator.method}."
            remedy = f'If that is not meant, give it method = "{estimator.label}".'
            progress.warn(Notice("label_is_not_method", finding, remedy))
    with open_folder(path, plan) as folder:
        rows = folder.read_rows()
        if rows:
            progress.say(f"Resuming: {path} holds {counted(len(set(map(fit_key, rows))), 'fit')}.")
        folder.write_rows(rows)
        tasks = _with_bunch_sizes(plan, list(_tasks(plan, settings, estimators, rows)), progress)
        for new in _replications(plan, tasks, path, run, progress):
            folder.append_rows(new)
            rows += new
        folder.write_rows(rows)
        summary = summarise(plan, rows)
        folder.write_summary(summary)
    for notice in _failures(summary):
        progress.warn(notice)
    return summary


def _with_their_panels(plan: Plan, settings: list[int], progress: Progress) -> list[int]:
    """The settings that can run. A list of settings goes on without those whose panels are not there."""
    missing: list[str] = []
    present = []
    for number in settings:
        panel = plan.settings[number].panel
        if plan.is_listed and panel and panel.missing_files:
            missing += panel.missing_files
        else:
            present.append(number)
    if missing:
        finding = f"Some real panels are not there, so their settings are left out: {first_few(sorted(set(missing)))}."
        remedy = "Put the files there, or give their folder as --panels, and run the study again."
        if not present:
            raise DataError(f"{finding} No other setting is left. {remedy}")
        progress.warn(Notice("panel_missing", finding, remedy))
    return present


def _tasks(plan: Plan, settings: list[int], estimators: list[StudyEstimator], rows: list[Row]) -> Iterator[Replication]:
    """What is left to do. The settings take turns, so that a run that is cut short has some of each."""
    done = set(map(fit_key, rows))
    for replication in range(plan.replications):
        for setting in settings:
            due = [estimator for estimator in estimators if replication < plan.replications_of(setting, estimator)]
            left = [estimator for estimator in due if (setting, replication, estimator.label) not in done]
            if left:
                yield Replication(setting, replication, tuple(left))


def _with_bunch_sizes(plan: Plan, tasks: list[Replication], progress: Progress) -> list[Replication]:
    """Give their dispersion to the tasks that plant bunches, and leave out those whose panel has none."""
    dispersions = {}
    for number in sorted({task.setting for task in tasks}):
        design = plan.settings[number].design
        if isinstance(design, Planted) and design.thinning == "bunches":
            dispersions[number] = design.dispersion or _measured_dispersion(plan.settings[number], progress)
    return [
        dataclasses.replace(task, bunch_dispersion=dispersions.get(task.setting))
        for task in tasks
        if task.setting not in dispersions or dispersions[task.setting] is not None
    ]


def _measured_dispersion(setting: StudySetting, progress: Progress) -> float | None:
    dispersion = panel_dispersion(setting)
    place = "".join(f" ({name} = {value})" for name, value in setting.labels.items())
    if dispersion is not None:
        progress.say(f"Bunches are sized by the dispersion of the panel{place}, which is {dispersion:.3g}.")
        return dispersion
    finding = f"The panel{place} has no dispersion that could size its bunches, as is so for amounts."
    if setting.repeats is None:
        raise UsageError(f'{finding} Give it a `dispersion`, or thinning = "events".')
    progress.say(f"{finding} The effect is planted in one way only.")
    return None


def _replications(
    plan: Plan, tasks: list[Replication], path: Path, run: RunOptions, progress: Progress
) -> Iterator[list[Row]]:
    if not tasks:
        return
    progress.stage("Replications", len(tasks))
    explained = set()
    with _executor(tasks, path, run, progress) as executor:
        for rows, failures in executor.map(replicate, plan, tasks):
            for label, failure in failures.items():
                if failure.status in (DATA_ERROR, REFUSED) and label not in explained:
                    progress.warn(
                        Notice("draw_refused", f"Estimator '{label}' could not use a draw: {failure.message}")
                    )
                    explained.add(label)
            yield rows
            progress.advance()


def _executor(
    tasks: list[Replication], path: Path, run: RunOptions, progress: Progress
) -> AbstractContextManager[Executor]:
    width = thread_count(run)
    is_long = sum(len(task.estimators) for task in tasks) >= FITS_FOR_A_PROCESS * width
    has_room = memory_limit(run) >= _ROOM_FOR_A_PROCESS * PROCESS_BYTES * (width + 1)
    if run.scheduler is None and width > 1 and is_long and has_room:
        return closing(Processes(width))
    return open_executor(run, path, progress)


def _failures(summary: dict[str, Any]) -> Iterator[Notice]:
    reasons: dict[str, Counter[str]] = {}
    for entry in summary["summary"]:
        counts = reasons.setdefault(entry["estimator"], Counter())
        counts.update(entry["failures"])
        counts.update(entry.get("bunches", {}).get("failures", {}))
    for label, counts in reasons.items():
        if counts:
            listed = ", ".join(f"{reason}: {times:,}" for reason, times in counts.most_common())
            yield Notice(
                "replications_failed",
                f"Estimator '{label}' misses {counted(counts.total(), 'estimate')} ({listed}). Its bias, spread and "
                "coverage are those of the others.",
            )

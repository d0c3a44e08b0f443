"""Run a Monte Carlo study, or what is left of it."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from polyads_cli.errors import Notice, counted
from polyads_cli.methods.registry import METHODS
from polyads_cli.runtime.executors import open_executor
from polyads_cli.runtime.progress import Progress
from polyads_cli.spec.options import RunOptions
from polyads_cli.studies.replication import Replication, Row, replicate
from polyads_cli.studies.study_folder import fit_key, open_folder
from polyads_cli.studies.study_plan import Plan, check_labels
from polyads_cli.studies.study_summary import summarise


def run_study(
    plan: Plan, path: Path, run: RunOptions, progress: Progress, only: tuple[str, ...] = ()
) -> dict[str, Any]:
    """Fit what the folder lacks, with all the estimators or `only` some, and summarise all that it then holds."""
    check_labels(plan, only)
    labels = only or tuple(estimator.label for estimator in plan.estimators)
    for estimator in plan.estimators:
        if estimator.label in METHODS and estimator.label != estimator.method:
            message = f"Estimator '{estimator.label}' is fitted by {estimator.method}. If that is not meant, give it"
            progress.warn(Notice("label_is_not_method", f'{message} method = "{estimator.label}".'))
    with open_folder(path, plan) as folder:
        rows = folder.read_rows()
        if rows:
            progress.say(f"Resuming: {path} holds {counted(len(rows) // len(plan.truth), 'fit')}.")
        folder.write_rows(rows)
        for new in _replications(plan, list(_tasks(plan, labels, rows)), path, run, progress):
            folder.append_rows(new)
            rows += new
        folder.write_rows(rows)
        summary = summarise(plan, rows)
        folder.write_summary(summary)
    for notice in _failures(summary):
        progress.warn(notice)
    return summary


def _tasks(plan: Plan, labels: tuple[str, ...], rows: list[Row]) -> Iterator[Replication]:
    """What is left to do. The settings take turns, so that a run that is cut short has some of each."""
    done = {fit_key(row) for row in rows}
    for replication in range(plan.replications):
        due = [e for e in plan.estimators if e.label in labels and replication < plan.replications_of(e)]
        for setting in range(len(plan.settings)):
            if left := tuple(e for e in due if (setting, replication, e.label) not in done):
                yield Replication(setting, replication, left)


def _replications(
    plan: Plan, tasks: list[Replication], path: Path, run: RunOptions, progress: Progress
) -> Iterator[list[Row]]:
    if not tasks:
        return
    progress.stage("Replications", len(tasks))
    explained = False
    with open_executor(run, path, progress) as executor:
        for rows, messages in executor.map(replicate, plan, tasks):
            if messages and not explained:
                progress.warn(Notice("draw_refused", messages[0]))
                explained = True
            yield rows
            progress.advance()


def _failures(summary: dict[str, Any]) -> Iterator[Notice]:
    reasons: dict[str, Counter[str]] = {}
    for entry in summary["summary"]:
        reasons.setdefault(entry["estimator"], Counter()).update(entry["failures"])
    for label, counts in reasons.items():
        if counts:
            listed = ", ".join(f"{reason}: {times:,}" for reason, times in counts.most_common())
            yield Notice(
                "replications_failed",
                f"Estimator '{label}' misses {counted(counts.total(), 'estimate')} ({listed}). Its bias, spread and "
                "coverage are those of the others.",
            )

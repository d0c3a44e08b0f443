"""A fit from end to end: read the data, run the chosen method, and make the result."""

import dataclasses
import os
from pathlib import Path
from typing import Any

from polyads_cli.advice import remedies
from polyads_cli.data.dataset import Dataset
from polyads_cli.data.load import load_dataset
from polyads_cli.errors import UsageError
from polyads_cli.inference.description import Description
from polyads_cli.inference.forecast import Forecast
from polyads_cli.inference.result import Result
from polyads_cli.inference.summary import summarise
from polyads_cli.methods import auto
from polyads_cli.methods.registry import AUTO, METHODS
from polyads_cli.runtime.progress import Journal, Progress
from polyads_cli.runtime.workdir import open_workdir
from polyads_cli.spec.fields import several
from polyads_cli.spec.options import Settings


def run_fit(data: Any, settings: Settings, progress: Progress | None = None) -> Result:
    journal = Journal(progress)
    with open_workdir(settings.run.workdir) as folder:
        return _fit(read(data, settings, journal), settings, folder, journal)


def fit_dataset(dataset: Dataset, settings: Settings, progress: Progress | None = None) -> Result:
    journal = Journal(progress)
    journal.warn(*dataset.notices)
    with open_workdir(settings.run.workdir) as folder:
        return _fit(dataset, settings, folder, journal)


def run_plan(data: Any, settings: Settings, progress: Progress | None = None) -> Forecast:
    journal = Journal(progress)
    forecast = plan_dataset(read(data, settings, journal), settings, journal)
    if settings.run.scheduler:
        journal.progress.say("The plan is for this machine alone: it does not ask the scheduler about its workers.")
    return forecast


def run_describe(data: Any, settings: Settings, progress: Progress | None = None) -> Description:
    from polyads_cli.inference.descriptives import describe_groups

    journal = Journal(progress)
    # No method will run, so none may refuse amounts.
    dataset = read(data, settings.for_method(AUTO.name) if settings.model.model == "poisson" else settings, journal)
    journal.progress.stage("Describing")
    return describe_groups({"all": dataset}, settings, journal.notices)


def read(data: Any, settings: Settings, journal: Journal) -> Dataset:
    if (fitted := settings.run.fitted) and os.path.exists(fitted):
        inputs = (*several(data), *settings.model.side_files)
        paths = [given for given in inputs if isinstance(given, str | os.PathLike) and os.path.exists(given)]
        if any(os.path.samefile(fitted, path) for path in paths):
            raise UsageError(f"--fitted {fitted} is also an input, and would be overwritten. Choose another name.")
    with journal.timed("read"):
        dataset = load_dataset(data, settings, journal.progress)
    if dataset.weights or dataset.dyadic or any(effect.slopes for effect in dataset.fixed_effects):
        raise UsageError("No method takes --weights, --dyadic or an effect with slopes yet. Leave them out.")
    levels = "; ".join(f"{name} on {','.join(dims) or 'no dim'}" for name, dims in dataset.resolved["levels"].items())
    if levels:
        journal.progress.say(f"What each column depends on: {levels}.")
    journal.warn(*dataset.notices)
    return dataset


def plan_dataset(dataset: Dataset, settings: Settings, journal: Journal) -> Forecast:
    if settings.model.method == AUTO.name:
        return auto.plan(dataset, settings, journal)
    remedies.require_applicable(dataset, settings.model)
    return METHODS[settings.model.method].estimator.plan(dataset, settings, journal)


def _fit(dataset: Dataset, settings: Settings, folder: Path, journal: Journal) -> Result:
    if settings.model.method == AUTO.name:
        result = auto.fit(dataset, settings, folder, journal)
    else:
        remedies.require_applicable(dataset, settings.model)
        estimate = METHODS[settings.model.method].estimator.fit(dataset, settings, folder, journal)
        result = summarise(dataset, settings, remedies.with_remedies(dataset, settings.model, estimate))
    journal.warn(*result.warnings)
    return dataclasses.replace(result, warnings=journal.notices, timings=journal.timings())

"""A fit from end to end: read the data, run the chosen method, and make the result."""

import dataclasses
from pathlib import Path
from typing import Any

from polyads_cli.advice import remedies
from polyads_cli.data.dataset import Dataset
from polyads_cli.errors import Notice, PolyadsError
from polyads_cli.inference.description import Description
from polyads_cli.inference.estimate import Estimate
from polyads_cli.inference.forecast import Forecast
from polyads_cli.inference.result import Result
from polyads_cli.inference.summary import AllWithheldError, summarise
from polyads_cli.methods import auto
from polyads_cli.methods.registry import AUTO, METHODS
from polyads_cli.reading import Reading, read_one
from polyads_cli.runtime.progress import Journal, Progress
from polyads_cli.runtime.workdir import open_workdir
from polyads_cli.spec.options import Settings


def run_fit(data: Any, settings: Settings, progress: Progress | None = None) -> Result:
    journal = Journal(progress)
    with open_workdir(settings.run.workdir) as folder:
        return _fit(read_one(data, settings, journal), settings, folder, journal)


def fit_dataset(dataset: Dataset, settings: Settings, progress: Progress | None = None) -> Result:
    journal = Journal(progress)
    journal.warn(*dataset.notices)
    with open_workdir(settings.run.workdir) as folder:
        return _fit(dataset, settings, folder, journal)


def run_plan(data: Any, settings: Settings, progress: Progress | None = None) -> Forecast:
    """Several fits run in turn, so their plan is that of the largest, with the time of all."""
    journal = Journal(progress)
    reading = Reading(data, settings, journal)
    forecasts = [
        plan_dataset(dataset, part.settings, Journal(reading.progress_of(part)) if part.label else journal)
        for part, dataset in reading.usable()
    ]
    if settings.run.scheduler:
        journal.progress.say("The plan is for this machine alone: it does not ask the scheduler about its workers.")
    if len(forecasts) > 1:
        journal.progress.say(f"The time is that of {len(forecasts):,} fits, and the sizes are those of the largest.")
    largest = max(forecasts, key=lambda forecast: (not forecast.fits, forecast.memory_bytes))
    return dataclasses.replace(largest, seconds=round(sum(forecast.seconds for forecast in forecasts), 2))


def run_describe(data: Any, settings: Settings, progress: Progress | None = None) -> Description:
    from polyads_cli.inference.descriptives import describe_network, description_of

    journal = Journal(progress)
    # No method will run, so none may refuse amounts.
    lenient = settings.for_method(AUTO.name) if settings.model.model == "poisson" else settings
    reading = Reading(data, lenient, journal, is_for_fit=False)
    groups = []
    for part, dataset in reading.usable():
        journal.progress.stage("Describing")
        groups.append(describe_network(part.label or "all", dataset, settings.model))
    return description_of(groups, reading.withheld, dataset, settings, journal.notices)


def plan_dataset(dataset: Dataset, settings: Settings, journal: Journal) -> Forecast:
    if not dataset.terms:
        settings = settings.for_method("ppml", model="poisson")
    if settings.model.method == AUTO.name:
        return auto.plan(dataset, settings, journal)
    remedies.require_applicable(dataset, settings.model)
    return METHODS[settings.model.method].estimator.plan(dataset, settings, journal)


def _fit(dataset: Dataset, settings: Settings, folder: Path, journal: Journal) -> Result:
    if not settings.wants_means:
        return _finished(_estimate(dataset, settings, folder, journal)[0], journal)
    from polyads_cli.prediction.run import Prediction

    prediction = Prediction(dataset, settings)
    estimate = None
    try:
        if dataset.terms:
            prediction.result, estimate = _estimate(dataset, settings, folder, journal)
    except AllWithheldError as withheld:
        if settings.run.fitted:  # That file is microdata, to which no threshold applies.
            prediction.run(withheld.estimate, folder, journal)
        raise
    try:
        prediction.run(estimate, folder, journal)
    except PolyadsError as error:
        if prediction.result:
            error.result = _finished(prediction.result, journal)
            finding = f"The fit is done, but not all of --fitted and --what-if. {error}"
            error.result.warnings.append(Notice("means_failed", finding))
        raise
    assert prediction.result
    return _finished(prediction.result, journal)


def _estimate(dataset: Dataset, settings: Settings, folder: Path, journal: Journal) -> tuple[Result, Estimate]:
    if settings.model.method == AUTO.name:
        result, estimate = auto.fit(dataset, settings, folder, journal)
    else:
        remedies.require_applicable(dataset, settings.model)
        estimate = METHODS[settings.model.method].estimator.fit(dataset, settings, folder, journal)
        result = summarise(dataset, settings, remedies.with_remedies(dataset, settings.model, estimate))
    journal.warn(*result.warnings)
    return result, estimate


def _finished(result: Result, journal: Journal) -> Result:
    return dataclasses.replace(result, warnings=list(journal.notices), timings=journal.timings())

"""A fit from end to end: read -> index -> enumerate -> solve -> variance."""

import dataclasses
import tempfile
from contextlib import closing
from pathlib import Path
from typing import Any

from polyads_cli.data.dataset import Dataset, load_dataset
from polyads_cli.estimate.bad_cells import explaining_bad_cells, floor_needed
from polyads_cli.estimate.forecast import Forecast, make_forecast
from polyads_cli.estimate.identification import identify, require_polyads
from polyads_cli.estimate.passes import Runner
from polyads_cli.estimate.polyads import Selection
from polyads_cli.estimate.result import Result
from polyads_cli.estimate.solve import gmm_unit, solve
from polyads_cli.estimate.summary import reported_names, summarise
from polyads_cli.estimate.survey import take_survey
from polyads_cli.estimate.variance import estimate_variance, require_clusters
from polyads_cli.network.census import Census, take_census
from polyads_cli.network.chunks import Chunks, is_current
from polyads_cli.network.fingerprint import fingerprint
from polyads_cli.runtime.executors import Threads, open_executor
from polyads_cli.runtime.journal import Journal
from polyads_cli.runtime.limits import thread_count
from polyads_cli.runtime.progress import Progress
from polyads_cli.runtime.workdir import Store, open_workdir
from polyads_cli.spec.options import Settings


def run_fit(data: Any, settings: Settings, progress: Progress | None = None) -> Result:
    journal = Journal(progress)
    with open_workdir(settings.run.workdir) as folder:
        return _fit(_read(data, settings, journal), settings, folder, journal)


def fit_dataset(dataset: Dataset, settings: Settings, progress: Progress | None = None) -> Result:
    journal = Journal(progress)
    journal.warn(*dataset.notices)
    with open_workdir(settings.run.workdir) as folder:
        return _fit(dataset, settings, folder, journal)


def run_plan(data: Any, settings: Settings, progress: Progress | None = None) -> Forecast:
    journal = Journal(progress)
    dataset = _read(data, settings, journal)
    census = _index(dataset, settings, journal)
    if settings.run.scheduler:
        journal.progress.say("The plan is for this machine alone: it does not ask the scheduler about its workers.")
    folder = Path(settings.run.workdir or tempfile.gettempdir())
    return make_forecast(dataset, census, settings, folder, journal.elapsed())[0]


def _read(data: Any, settings: Settings, journal: Journal) -> Dataset:
    with journal.timed("read"):
        dataset = load_dataset(data, settings, journal.progress)
    levels = "; ".join(f"{name} on {','.join(dims) or 'no dim'}" for name, dims in dataset.resolved["levels"].items())
    if levels:
        journal.progress.say(f"What each column depends on: {levels}.")
    journal.warn(*dataset.notices)
    return dataset


def _index(dataset: Dataset, settings: Settings, journal: Journal) -> Census:
    model = settings.model
    journal.progress.stage("Indexing")
    with journal.timed("index"), closing(Threads(thread_count(settings.run))) as threads:
        census = take_census(dataset, model, model.min_count, threads)
        if notice := floor_needed(dataset, model, census, threads):
            journal.warn(notice)
            census = take_census(dataset, model, 1, threads)
    require_polyads(len(census.pilot.polyads), dataset, model, census.families[0].floor)
    return census


def _fit(dataset: Dataset, settings: Settings, folder: Path, journal: Journal) -> Result:
    model, progress, durable = settings.model, journal.progress, settings.run.workdir is not None
    census = _index(dataset, settings, journal)
    forecast, division = make_forecast(dataset, census, settings, folder, journal.elapsed())
    progress.say(forecast.describe())
    forecast.require_room()
    store = Store(folder, fingerprint(dataset, settings, census, division.tasks) if durable else "", durable)
    chunks = Chunks(census.families, division.tasks, dataset.sizes, store)
    with closing(Threads(forecast.threads)) as threads:
        numbers = range(len(chunks.tasks) if model.features else 0)
        store.claim(progress, lambda: all(threads.map(is_current, chunks, numbers)))
    with open_executor(dataclasses.replace(settings.run, threads=forecast.threads), folder) as executor:
        runner = Runner(chunks, executor, progress)
        with journal.timed("enumerate"), explaining_bad_cells(dataset):
            survey = take_survey(runner, Selection(tuple(range(len(dataset.terms)))))
        with journal.timed("identify"):
            identified = identify(runner, survey, dataset)
            require_clusters(identified, model)
        with journal.timed("solve"):
            unit = gmm_unit(dataset, model)
            solution = solve(runner, identified, unit, model)
        with journal.timed("variance"):
            terms = reported_names(dataset, identified)
            variance = estimate_variance(runner, identified, solution, unit, model, terms, division.total_bytes)
    result = summarise(dataset, settings, census, identified, solution, variance)
    journal.warn(*result.warnings)
    return dataclasses.replace(result, warnings=journal.notices, timings=journal.timings())

"""A fit by polyads: index -> enumerate -> identify -> solve -> variance."""

import dataclasses
import math
import tempfile
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from polyads_cli.data.dataset import Dataset
from polyads_cli.errors import Notice, counted
from polyads_cli.estimate.estimate import Estimate, Support
from polyads_cli.estimate.forecast import Forecast
from polyads_cli.estimate.newton import Solution, not_converged
from polyads_cli.polyad.forecast import make_forecast
from polyads_cli.polyad.network.census import Census, take_census
from polyads_cli.polyad.network.chunks import Chunks, is_current
from polyads_cli.polyad.network.fingerprint import fingerprint
from polyads_cli.polyad.solve.bad_cells import explaining_bad_cells, floor_needed
from polyads_cli.polyad.solve.identification import Identified, identify, require_polyads
from polyads_cli.polyad.solve.minimise import gmm_unit, solve
from polyads_cli.polyad.solve.passes import Runner
from polyads_cli.polyad.solve.polyads import Selection
from polyads_cli.polyad.solve.survey import take_survey
from polyads_cli.polyad.variance.sandwich import Variance, estimate_variance, require_clusters
from polyads_cli.runtime.executors import Threads, open_executor
from polyads_cli.runtime.journal import Journal
from polyads_cli.runtime.limits import thread_count
from polyads_cli.runtime.workdir import Store
from polyads_cli.spec.options import Model, Settings

BUDGET_SLACK = 0.2


def plan(dataset: Dataset, settings: Settings, journal: Journal) -> Forecast:
    census = _index(dataset, settings, journal)
    folder = Path(settings.run.workdir or tempfile.gettempdir())
    return make_forecast(dataset, census, settings, folder, journal.elapsed())[0]


def fit(dataset: Dataset, settings: Settings, folder: Path, journal: Journal) -> Estimate:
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
            terms = [dataset.terms[identified.selection.terms[k]].name for k in identified.reported]
            variance = estimate_variance(runner, identified, solution, unit, model, terms, division.total_bytes)
    return _estimate(model, census, identified, solution, variance)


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


def _estimate(model: Model, census: Census, identified: Identified, solution: Solution, variance: Variance) -> Estimate:
    polyads, selected = identified.survey.polyads, identified.selection.terms
    share = 1.0 if census.rate == math.inf else min(1.0, polyads / census.all_polyads)
    return Estimate(
        terms=[selected[k] for k in identified.reported],
        beta=solution.beta[[identified.free.index(k) for k in identified.reported]],
        covariance=variance.covariance,
        variance=variance.kind,
        dropped=identified.dropped,
        converged=solution.converged,
        iterations=solution.iterations,
        support=Support(list(selected), identified.survey.nodes),
        notices=[*_notices(solution, model, polyads, share), *variance.notices],
        dispersion=variance.dispersion,
        concentration=variance.concentration,
        min_count=census.families[0].floor,
        sampling={
            "weighting": model.weighting,
            "max_polyads": model.max_polyads,
            "seed": model.seed,
            "share_used": share,
        },
        n_polyads=polyads,
    )


def _notices(solution: Solution, model: Model, polyads: int, share: float) -> Iterator[Notice]:
    if not solution.converged:
        yield not_converged(solution.iterations, model.max_iter)
    excess = polyads / model.max_polyads - 1 if model.max_polyads else 0
    if excess > BUDGET_SLACK or (share < 1 and excess < -BUDGET_SLACK):
        yield Notice(
            "budget_missed",
            f"The sample has {counted(polyads, 'polyad')}, not the {model.max_polyads:,} asked for, as polyads are "
            "drawn in groups, and some are large beside the budget. The fit is valid all the same.",
        )

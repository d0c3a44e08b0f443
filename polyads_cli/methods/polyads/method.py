"""A fit by polyads: index -> enumerate -> identify -> solve -> variance. docs/engine.md follows one network through."""

import dataclasses
import tempfile
from contextlib import closing
from pathlib import Path

from polyads_cli.advice.bias import of_conditional
from polyads_cli.data.dataset import Dataset
from polyads_cli.inference.estimate import Estimate, Evidence, Support
from polyads_cli.inference.forecast import Forecast
from polyads_cli.inference.newton import Solution, not_converged
from polyads_cli.inference.summary import shown_terms
from polyads_cli.methods.polyads import diagnostics
from polyads_cli.methods.polyads.chunks import Chunks, Runner, fingerprint, is_current
from polyads_cli.methods.polyads.forecast import make_forecast
from polyads_cli.methods.polyads.network.index import Index, build_index
from polyads_cli.methods.polyads.solve.batches import Selection
from polyads_cli.methods.polyads.solve.identification import Identified, identify, require_polyads
from polyads_cli.methods.polyads.solve.objective import Objective, gmm_unit
from polyads_cli.methods.polyads.solve.survey import explaining_bad_cells, take_survey
from polyads_cli.methods.polyads.trials import check_terms, floor_needed
from polyads_cli.methods.polyads.variance.meat import sum_meat
from polyads_cli.methods.polyads.variance.sandwich import Variance, make_sandwich, require_clusters
from polyads_cli.runtime.executors import Threads, open_executor
from polyads_cli.runtime.limits import thread_count
from polyads_cli.runtime.progress import Journal
from polyads_cli.runtime.workdir import Arrays, Store
from polyads_cli.spec.options import ModelOptions, Settings


def why_not(dataset: Dataset, model: ModelOptions) -> str | None:
    return dataset.effects.refusal


def plan(dataset: Dataset, settings: Settings, journal: Journal) -> Forecast:
    index = _index(dataset, settings, journal)
    with explaining_bad_cells(dataset):
        journal.warn(*check_terms(dataset, index))
    folder = Path(settings.run.workdir or tempfile.gettempdir())
    return make_forecast(dataset, index, settings, folder, journal)[0]


def fit(dataset: Dataset, settings: Settings, folder: Path, journal: Journal) -> Estimate:
    model = settings.model
    progress = journal.progress
    durable = settings.run.workdir is not None
    index = _index(dataset, settings, journal)
    forecast, schedule = make_forecast(dataset, index, settings, folder, journal)
    progress.say(forecast.describe())
    forecast.require_room()
    tasks = schedule.division.tasks
    store = Store(folder, fingerprint(dataset, settings, index, tasks) if durable else "", durable)
    chunks = Chunks(index.families, tasks, dataset.sizes, schedule.views, store)
    with closing(Threads(forecast.threads)) as threads:
        store.claim(progress, lambda: all(threads.map(is_current, chunks, range(len(tasks)))))
    with open_executor(dataclasses.replace(settings.run, threads=forecast.threads), folder, progress) as executor:
        runner = Runner(chunks, executor, progress)
        with journal.timed("enumerate"), explaining_bad_cells(dataset):
            survey = take_survey(runner, Selection(tuple(range(len(dataset.terms)))))
        with journal.timed("identify"):
            identified = identify(runner, survey, dataset)
            if dataset.clusters:
                require_clusters(identified, schedule.views, dataset.dims)
        objective = Objective(runner, identified, gmm_unit(dataset, model), model)
        solution, sums = _solve(runner, objective, schedule.buckets, journal)
    copies = 2 if dataset.undirected and not index.is_sampled else 1
    variance = make_sandwich(sums, objective, identified, schedule.views, copies)
    return _estimate(dataset, model, index, identified, objective.in_terms(solution), variance)


def _index(dataset: Dataset, settings: Settings, journal: Journal) -> Index:
    model = settings.model
    journal.progress.stage("Indexing")
    with journal.timed("index"), closing(Threads(thread_count(settings.run))) as threads:
        index = build_index(dataset, model, model.min_count, threads)
        if notice := floor_needed(dataset, model, index, threads):
            journal.warn(notice)
            index = build_index(dataset, model, 1, threads)
    require_polyads(len(index.pilot.polyads), dataset, model, index.families[0].floor)
    return index


def _solve(
    runner: Runner, objective: Objective, buckets: int, journal: Journal, foresee: bool = True
) -> tuple[Solution, Arrays]:
    """The minimum, and the sums for the variance there."""
    with journal.timed("solve"):
        solution = objective.solve(foresee)
    with journal.timed("variance"):
        sums = sum_meat(runner, objective.point(solution.beta), objective.bread(solution.hessian), buckets)
    finished = objective.finish(solution, sums)
    if finished is None:
        return _solve(runner, objective, buckets, journal, foresee=False)
    return finished, sums


def _estimate(
    dataset: Dataset, model: ModelOptions, index: Index, identified: Identified, solution: Solution, variance: Variance
) -> Estimate:
    survey = identified.survey
    selected = identified.selection.terms
    floor = index.families[0].floor
    terms = [selected[k] for k in identified.reported]
    share = min(1.0, survey.polyads / index.all_polyads) if index.is_sampled else 1.0
    notices = [] if solution.converged else [not_converged(solution.iterations, model.max_iter)]
    names = [dataset.terms[term].name for term in terms]
    support = Support(list(selected), survey.nodes)
    shown = shown_terms(dataset, model, support, terms)
    notices += diagnostics.on_sample(survey, share, dataset, model)
    notices += diagnostics.on_variance(variance, names, shown, dataset, model)
    dispersion = diagnostics.dispersion_of(variance, model)
    n_units = min(dataset.n_links, variance.concentration["informative_polyads"] or 0)
    unsuited = (of_conditional(dispersion, n_units), diagnostics.thin_evidence(variance, names, shown, model))
    concentration = variance.concentration | {
        "largest_cell_variance_share": diagnostics.largest_share(variance.cell_shares[shown]),
        "largest_polyad_information_share": diagnostics.largest_share(variance.polyad_shares[shown]),
    }
    if dataset.clusters:
        concentration["clusters"] = variance.clusters
    return Estimate(
        terms=terms,
        beta=solution.beta[[identified.free.index(k) for k in identified.reported]],
        covariance=variance.covariance,
        variance=variance.kind,
        dropped=identified.dropped,
        converged=solution.converged,
        iterations=solution.iterations,
        support=support,
        notices=notices,
        unsuited=tuple(filter(None, unsuited)),
        evidence=Evidence(dispersion, knows_zero_cells=not floor),
        dispersion=dispersion,
        concentration=concentration,
        min_count=floor,
        sampling={
            "weighting": model.weighting,
            "max_polyads": model.max_polyads,
            "seed": model.seed,
            "share_used": share,
        },
        n_polyads=survey.polyads,
    )

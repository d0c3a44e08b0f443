"""A fit by cycles: plan the table -> build it -> events -> chains -> variance."""

import dataclasses
import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from polyads_cli.advice.bias import of_conditional
from polyads_cli.advice.choice import EDGES_TO_MIX, has_few_events
from polyads_cli.advice.phrases import GIVE_AUTO
from polyads_cli.advice.remedies import with_remedy
from polyads_cli.data.dataset import Dataset
from polyads_cli.data.groupings import Grouping
from polyads_cli.effects.building import build_table
from polyads_cli.effects.clusters import Clusters, cluster, clustering
from polyads_cli.effects.forecast import Size, forecast
from polyads_cli.effects.solver import Solver
from polyads_cli.effects.table import CellTable
from polyads_cli.effects.table_plan import TablePlan, plan_table
from polyads_cli.effects.values import support_of
from polyads_cli.errors import Notice, ResourceError, counted
from polyads_cli.inference import covariance as covariances
from polyads_cli.inference.dropped import DroppedTerms
from polyads_cli.inference.estimate import Estimate, Evidence, Support
from polyads_cli.inference.forecast import Forecast
from polyads_cli.inference.newton import inverse
from polyads_cli.inference.rank import Rank
from polyads_cli.inference.summary import shown_terms
from polyads_cli.methods.cycles.network import ChainColumns, EventNetwork, make_network
from polyads_cli.methods.cycles.samples import informed
from polyads_cli.methods.cycles.search import CHAINS, MOST_DISAGREEMENT, MOST_ERROR, Search, SearchResult
from polyads_cli.methods.cycles.variance import Scores, robust_covariance
from polyads_cli.methods.cycles.worms import BYTES_PER_EVENT
from polyads_cli.methods.ppml.newton import Newton
from polyads_cli.runtime.executors import Threads, open_executor
from polyads_cli.runtime.limits import in_time, memory_limit, thread_count
from polyads_cli.runtime.progress import Journal
from polyads_cli.runtime.workdir import Store
from polyads_cli.spec.options import ModelOptions, Settings

THIN_CLUSTERS = 30
"""Under this many informing clusters, coverage falls off: see docs/validation.md."""
_RECORD_VERSION = 2
_MOST_EVENTS = 2**31 - 1
_LONG_SECONDS = 120
_RUNS_BEFORE_PPML = 15  # Most fits are near their estimate in half as many. One that is not may have none.
_ROUGH_TOL = 1e-3
# For the forecast.
_SECONDS_PER_EVENT_AND_ROUND = 150e-9
_SECONDS_TO_DEMEAN_A_CELL = 2e-6
_ROUNDS = 3000
_ROUNDS_PER_TERM = 500


@dataclass(frozen=True, eq=False)
class _Problem:
    """All that the chains and the estimate need of the table, which can then go."""

    network: EventNetwork
    columns: ChainColumns
    dropped: DroppedTerms
    clusters: Clusters
    support: Support
    n_cells: int


def why_not(dataset: Dataset, model: ModelOptions) -> str | None:
    if dataset.shape.on_dims.shape.cycle_axis is None:
        effects = " + ".join(effect.name for effect in dataset.fixed_effects)
        return (
            "--method cycles needs three-way effects, as in i^j + i^t + j^t or, within groups k, "
            f"i^j^k + i^k^t + j^k^t. These are {effects}."
        )
    return None


def plan(dataset: Dataset, settings: Settings, journal: Journal) -> Forecast:
    return _forecast(_plan_table(_along_cycles(dataset), settings, journal), settings, journal)


def fit(dataset: Dataset, settings: Settings, folder: Path, journal: Journal) -> Estimate:
    """The chains cannot start from 0 under a large offset, and cannot tell when terms are separated by degrees. PPML
    mends both, so it is fitted first if there is an offset, and else once the chains are slow to arrive."""
    model = settings.model
    progress = journal.progress
    dataset = _along_cycles(dataset)
    table_plan = _plan_table(dataset, settings, journal)
    planned = _forecast(table_plan, settings, journal)
    progress.say(planned.describe())
    planned.require_room()
    has_offset = dataset.offset is not None
    problem = _set_up(table_plan, settings, journal, after_ppml=has_offset)
    del table_plan

    durable = settings.run.workdir is not None
    fingerprint = f"cycles {_RECORD_VERSION} {model.tol!r} {problem.network.digest}"
    store = Store(folder, fingerprint if durable else "", durable)
    with open_executor(settings.run, folder, progress) as executor:
        search = Search(problem.network, problem.columns, model, executor, progress)
        if durable and (owner := store.owner()).startswith(f"cycles 1 {model.tol!r} "):
            search.adopt(Store(folder, owner, durable), store, not dataset.clusters, has_offset)
        store.claim(progress, lambda: True)
        with journal.timed("solve"):
            outcome = search.run(store, math.inf if has_offset else _RUNS_BEFORE_PPML)
        if outcome is None:
            checked = _set_up(_plan_table(dataset, settings, journal), settings, journal, after_ppml=True)
            if _has_separated_terms(checked.dropped):
                problem = checked
                search = Search(problem.network, problem.columns, model, executor, progress, "chain-1")
            del checked
            with journal.timed("solve"):
                outcome = search.run(store)
    assert outcome
    with journal.timed("variance"):
        return _estimate(dataset, model, problem, outcome)


def _set_up(table_plan: TablePlan, settings: Settings, journal: Journal, after_ppml: bool) -> _Problem:
    dataset = table_plan.dataset
    links_only = settings.model.model == "logit"
    dropped = DroppedTerms(dataset)
    with closing(Threads(thread_count(settings.run))) as threads, journal.timed("index"):

        def built() -> CellTable:
            return build_table(
                table_plan, threads, "the cycles", in_blocks=True, links_only=links_only, in_one_shard=True
            )

        table = built()
        start = dict.fromkeys(dropped.standing(), 0.0)
        if after_ppml:
            rough = dataclasses.replace(settings.model, tol=_ROUGH_TOL, max_iter=ModelOptions.max_iter)
            ppml = Newton(Solver(table), dataset, dropped, rough, journal.progress).run()
            start = dict(zip(ppml.terms, ppml.beta.tolist(), strict=True))
            if not _has_separated_terms(dropped):  # Then the cells that it dropped do the chains no harm.
                table = built()

        units = dataset.shape.units
        clusters = cluster(table, dataset if dataset.clusters else dataset.clustered_on(units))
        clusterings = list(clusters.terms)
        if dataset.clusters:  # The dispersion is judged on the units, whatever the clusters.
            clusterings.append(clustering(table, Grouping.on_axes(dataset.dims, units)))
        network, columns = make_network(table, dataset, dropped, start, clusterings, links_only, settings.model.seed)
        support = support_of(table, columns.terms, dataset.sizes)
        return _Problem(network, columns, dropped, clusters, support, table.count(lambda shard: shard.live))


def _has_separated_terms(dropped: DroppedTerms) -> bool:
    return any(term.reason == "separated" for term in dropped.dropped)


def _along_cycles(dataset: Dataset) -> Dataset:
    """The data as the chains need it: the effects on dims, and the period where events can move."""
    dataset = dataset.shape.on_dims
    axis = dataset.shape.cycle_axis
    return dataset if axis == dataset.shape.period else dataclasses.replace(dataset, period=axis)


def _plan_table(dataset: Dataset, settings: Settings, journal: Journal) -> TablePlan:
    DroppedTerms(dataset).standing()
    journal.progress.stage("Indexing")
    with journal.timed("index"):
        return plan_table(dataset, memory_limit(settings.run))


def _forecast(table_plan: TablePlan, settings: Settings, journal: Journal) -> Forecast:
    dataset = table_plan.dataset
    size = Size.of(table_plan)
    n_terms = len(dataset.terms)
    is_poisson = settings.model.model == "poisson"
    events = float(dataset.counts.sum()) if is_poisson else len(dataset.edges)
    threads = thread_count(settings.run)
    running = min(threads, CHAINS)
    seconds = events * _SECONDS_PER_EVENT_AND_ROUND * (_ROUNDS + _ROUNDS_PER_TERM * n_terms) * threads / running
    seconds += _SECONDS_TO_DEMEAN_A_CELL * size.cells * size.blocks

    pairs_by_periods = size.fibres * table_plan.width
    network_bytes = 8 * pairs_by_periods * (n_terms + 1) + 8 * events
    cluster_bytes = 2 * 8 * n_terms * size.fibres * (2 if dataset.clusters else 1)
    state_bytes = 4 * CHAINS * events + cluster_bytes
    chain_bytes = BYTES_PER_EVENT * events + 24 * pairs_by_periods + 2 * cluster_bytes
    memory = network_bytes + 2 * state_bytes + running * chain_bytes
    disk = 0.0
    if settings.run.workdir:
        disk += 2 * state_bytes
    if settings.run.scheduler:
        disk += network_bytes

    planned = forecast(table_plan, size, settings, journal.elapsed(), seconds, memory, disk)
    if is_poisson and (planned.seconds > _LONG_SECONDS or not planned.fits):
        cost = (
            f"The cost of cycles follows the events, and {events:,.0f} of them take about {in_time(planned.seconds)}."
        )
        if has_few_events(dataset):
            journal.progress.say(cost)
        else:
            journal.warn(with_remedy(Notice("many_events", cost), dataset, settings.model, Evidence()))
    if events > _MOST_EVENTS:
        raise ResourceError(f"Cycles can move {_MOST_EVENTS:,} events, not {events:,.0f}. {GIVE_AUTO}")
    return planned


def _estimate(dataset: Dataset, model: ModelOptions, problem: _Problem, outcome: SearchResult) -> Estimate:
    columns = problem.columns
    dropped = problem.dropped
    clusters = problem.clusters
    state = outcome.state
    reading = outcome.reading
    moved = informed(state.history, columns.noise)
    dropped.note_dependent(columns.terms, columns.rank_of_terms(moved), "changes along no cycle of events")
    dropped.note_separated(columns.terms, columns.rank_of_terms(reading.rank))
    terms = dropped.standing()
    places = [columns.terms.index(term) for term in terms]
    free = reading.rank.independent
    reported = [free.index(place) for place in places]
    to_terms = columns.to_terms(Rank(free, moved.relations | reading.rank.relations))[places]

    def of_terms(matrix: np.ndarray) -> np.ndarray:
        both = to_terms @ matrix @ to_terms.T
        return np.asarray((both + both.T) / 2)

    scores = [Scores.of(state.kept, number, free) for number in range(len(problem.network.clusterings))]
    weights = [term.weight for term in clusters.terms]
    covariance = of_terms(robust_covariance(reading.information, scores[: len(weights)], weights))
    under_poisson = of_terms(inverse(reading.information))
    monte_carlo = of_terms(reading.errors)
    notices: list[Notice] = []
    if len(clusters.ways) > 1:
        covariance, notice = covariances.without_negative_part(covariance, under_poisson)
        notices += filter(None, [notice])
    # Few pairs tell their own spread badly, so there it is not taken to be less than Poisson's.
    thin = scores[-1].informing[reported] < THIN_CLUSTERS
    unknown = covariances.is_degenerate(covariance, np.diag(under_poisson)) & ~thin
    covariance += np.diag(np.where(thin, np.maximum(np.diag(under_poisson - covariance), 0), 0)) + monte_carlo
    covariances.blank(covariance, unknown)

    shape = dataset.shape
    is_shown = shown_terms(dataset, model, problem.support, terms)
    shown = np.array(reported)[is_shown]
    names = [dataset.terms[term].name for term, own in zip(terms, is_shown, strict=True) if own]
    informing = np.min([own.informing[shown] for own in scores[: len(clusters.ways)]], axis=0)
    dispersion = scores[-1].dispersion if model.model == "poisson" and not thin.all() else None
    notices += _on_evidence(outcome, names, thin[is_shown])
    if shape.pair_effects_rest_on_guess:
        notices.append(shape.period_notice())
    if dataset.clusters or unknown.any():
        notices += covariances.on_clusters(
            names, unknown[is_shown], informing, clusters.fewest, len(clusters.ways), jackknife=None
        )
    unsuited = list(_on_mixing(outcome, names, shown, shape.edges_per_effect))
    unsuited += filter(None, [of_conditional(dispersion, scores[-1].informing.max())])
    return Estimate(
        terms=terms,
        beta=to_terms @ (state.beta + reading.step)[free],
        covariance=covariance,
        variance=model.variance,
        dropped=dropped.dropped,
        converged=outcome.converged,
        iterations=state.stage,
        support=problem.support,
        notices=notices,
        unsuited=tuple(unsuited),
        evidence=Evidence(dispersion),
        dispersion=dispersion,
        concentration={
            "clusters": clusters.fewest,
            "clustered_on": clusters.name,
            "fewest_informing_clusters": float(informing.min(initial=math.inf)),
            "edges_per_effect": shape.edges_per_effect,
        },
        sampling={
            "seed": model.seed,
            "chains": CHAINS,
            "events": len(problem.network.observed),
            "rounds": len(state.history) // CHAINS,
            "effective_draws": float(reading.draws[shown].min(initial=math.inf)),
            "disagreement": float(reading.disagreement[shown].max(initial=0)),
        },
        n_cells=problem.n_cells,
        monte_carlo_error=np.sqrt(np.diag(monte_carlo)),
    )


def _on_evidence(outcome: SearchResult, names: list[str], thin: np.ndarray) -> Iterator[Notice]:
    if not outcome.is_precise:
        yield Notice(
            "not_converged",
            f"The chains stopped after {counted(outcome.state.stage, 'run')}, before they had found the estimate to "
            f"{MOST_ERROR:g} of its standard error and measured that well.",
            "Raise --max-iter; with --workdir the chains go on from here.",
        )
    if thin.any():
        yield Notice(
            "thin_evidence",
            f"Fewer than {THIN_CLUSTERS} pairs, in effect, inform {covariances.listed(names, thin)}. That is too few "
            "for the normal approximation, so intervals and p-values may mislead.",
        )


def _on_mixing(outcome: SearchResult, names: list[str], shown: np.ndarray, edges_per_effect: float) -> Iterator[Notice]:
    if outcome.is_held_up:
        finding = "The chains were trapped, as some cells are far likelier than their neighbours."
        yield Notice("not_converged", finding, "Look for extreme terms or offsets.")
    apart = outcome.reading.disagreement[shown] > MOST_DISAGREEMENT
    if apart.any():
        yield Notice(
            "chains_disagree",
            f"The chains disagree on {covariances.listed(names, apart)}: they mix slowly, as in a network that has "
            "barely any cycles.",
            "Raise --max-iter tenfold.",
        )
    elif outcome.converged and edges_per_effect < EDGES_TO_MIX:
        # All chains start from the data, so they can agree before any has found the cycles that open late.
        yield Notice(
            "slow_mixing",
            f"With {edges_per_effect:.2g} edges for each fixed effect the chains find cycles slowly, and another "
            "--seed can move the estimate by up to a standard error.",
        )

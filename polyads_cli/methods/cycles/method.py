"""A fit by cycles: outline -> table -> events -> chains -> variance."""

import dataclasses
import math
from collections.abc import Iterator
from contextlib import closing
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
from polyads_cli.effects.table_plan import TablePlan, plan_table
from polyads_cli.effects.values import support_of
from polyads_cli.errors import Notice, ResourceError, counted
from polyads_cli.inference import covariance as covariances
from polyads_cli.inference.dropped import DroppedTerms
from polyads_cli.inference.estimate import Estimate, Evidence, Support
from polyads_cli.inference.forecast import Forecast
from polyads_cli.inference.newton import inverse
from polyads_cli.inference.summary import shown_terms
from polyads_cli.methods.cycles.chains import EventNetwork, Scales, make_network
from polyads_cli.methods.cycles.samples import Scores, informed, robust_covariance
from polyads_cli.methods.cycles.search import CHAINS, MOST_DISAGREEMENT, MOST_ERROR, Outcome, Search
from polyads_cli.methods.cycles.worms import BYTES_PER_EVENT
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
_SECONDS_PER_EVENT_AND_ROUND, _ROUNDS, _ROUNDS_PER_TERM, _SECONDS_TO_NET = 150e-9, 3000, 500, 2e-6


def why_not(dataset: Dataset, model: ModelOptions) -> str | None:
    if dataset.shape.on_dims.shape.cycle_axis is None:
        effects = " + ".join(effect.name for effect in dataset.fixed_effects)
        return (
            "--method cycles needs three-way effects, as in i^j + i^t + j^t or, within groups k, "
            f"i^j^k + i^k^t + j^k^t. These are {effects}."
        )
    if dataset.undirected:
        return "--method cycles needs two distinct sides, so it cannot take --undirected."
    return None


def plan(dataset: Dataset, settings: Settings, journal: Journal) -> Forecast:
    return _forecast(_outline(_along_cycles(dataset), settings, journal), settings, journal)


def fit(dataset: Dataset, settings: Settings, folder: Path, journal: Journal) -> Estimate:
    model, progress, durable = settings.model, journal.progress, settings.run.workdir is not None
    dataset = _along_cycles(dataset)
    outline = _outline(dataset, settings, journal)
    planned = _forecast(outline, settings, journal)
    progress.say(planned.describe())
    planned.require_room()
    verdicts, links_only = DroppedTerms(dataset), model.model == "logit"
    with closing(Threads(planned.threads)) as threads, journal.timed("index"):
        table = build_table(outline, threads, "the cycles", in_blocks=True, links_only=links_only, in_one_shard=True)
        units = dataset.shape.units
        clusters = cluster(table, dataset if dataset.clusters else dataset.clustered_on(units))
        clusterings = list(clusters.terms)
        if dataset.clusters:  # The dispersion is judged on the units, whatever the clusters.
            clusterings.append(clustering(table, Grouping.on_axes(dataset.dims, units)))
        network, scales = make_network(table, dataset, verdicts, clusterings, links_only, model.seed)
        support, n_cells = support_of(table, scales.terms, dataset.sizes), len(table)
        del outline, table
    store = Store(folder, f"cycles {_RECORD_VERSION} {model.tol!r} {network.digest}" if durable else "", durable)
    with open_executor(settings.run, folder, progress) as executor, journal.timed("solve"):
        search = Search(network, scales, model, executor, progress)
        if durable and (owner := store.owner()).startswith(f"cycles 1 {model.tol!r} "):
            search.adopt(Store(folder, owner, durable), store, keep_sums=not dataset.clusters)
        store.claim(progress, lambda: True)
        outcome = search.run(store)
    with journal.timed("variance"):
        return _estimate(dataset, model, verdicts, network, scales, outcome, clusters, support, n_cells)


def _along_cycles(dataset: Dataset) -> Dataset:
    """The data as the chains need it: the effects on dims, and the period where events can move."""
    dataset = dataset.shape.on_dims
    axis = dataset.shape.cycle_axis
    return dataset if axis == dataset.shape.period else dataclasses.replace(dataset, period=axis)


def _outline(dataset: Dataset, settings: Settings, journal: Journal) -> TablePlan:
    DroppedTerms(dataset).standing()
    journal.progress.stage("Indexing")
    with journal.timed("index"):
        return plan_table(dataset, memory_limit(settings.run))


def _forecast(outline: TablePlan, settings: Settings, journal: Journal) -> Forecast:
    dataset, size, n_terms = outline.dataset, Size.of(outline), len(outline.dataset.terms)
    is_poisson = settings.model.model == "poisson"
    events = float(dataset.counts.sum()) if is_poisson else len(dataset.edges)
    running, dense = min(thread_count(settings.run), CHAINS), size.fibres * outline.width
    seconds = events * _SECONDS_PER_EVENT_AND_ROUND * (_ROUNDS + _ROUNDS_PER_TERM * n_terms)
    seconds = seconds * thread_count(settings.run) / running + _SECONDS_TO_NET * size.cells * size.blocks
    by_cluster = 2 * 8 * n_terms * size.fibres * (1 + bool(dataset.clusters))
    state = 4 * CHAINS * events + by_cluster
    memory = 8 * dense * (n_terms + 1) + 8 * events + 2 * state
    memory += running * (BYTES_PER_EVENT * events + 24 * dense + 2 * by_cluster)
    disk = 2 * state * bool(settings.run.workdir) + (8 * dense * (n_terms + 1) + 8 * events) * bool(
        settings.run.scheduler
    )
    planned = forecast(outline, size, settings, journal.elapsed(), seconds, memory, disk)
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


def _estimate(
    dataset: Dataset,
    model: ModelOptions,
    verdicts: DroppedTerms,
    network: EventNetwork,
    scales: Scales,
    outcome: Outcome,
    clusters: Clusters,
    support: Support,
    n_cells: int,
) -> Estimate:
    state, reading = outcome.state, outcome.reading
    verdicts.note_dependent(scales.terms, informed(state.history, scales.noise), "changes along no cycle of events")
    verdicts.note_separated(scales.terms, reading.rank)
    terms, free = verdicts.standing(), reading.rank.independent
    reported = [free.index(scales.terms.index(k)) for k in terms]
    names, chosen = [dataset.terms[k].name for k in terms], np.ix_(reported, reported)
    scores = [Scores.of(state.kept, number, free) for number in range(len(network.clusterings))]
    weights = [term.weight for term in clusters.terms]
    covariance = robust_covariance(reading.information, scores[: len(weights)], weights)[chosen]
    notices: list[Notice] = []
    if len(clusters.ways) > 1:
        covariance, notice = covariances.without_negative_part(covariance, inverse(reading.information)[chosen])
        notices += filter(None, [notice])
    under_poisson = np.diag(inverse(reading.information))[reported]
    # Few pairs tell their own spread badly, so there it is not taken to be less than Poisson's.
    thin = scores[-1].informing[reported] < THIN_CLUSTERS
    unknown = covariances.is_degenerate(covariance, under_poisson) & ~thin
    covariance += np.diag(np.maximum(under_poisson - np.diag(covariance), 0) * thin) + reading.errors[chosen]
    covariances.blank(covariance, unknown)

    shape, is_shown = dataset.shape, shown_terms(dataset, model, support, terms)
    shown = np.array(reported)[is_shown]
    names = [name for name, own in zip(names, is_shown, strict=True) if own]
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
        beta=(state.beta + reading.step)[free][reported],
        covariance=covariance,
        variance=model.variance,
        dropped=verdicts.dropped,
        converged=outcome.converged,
        iterations=state.stage,
        support=support,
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
            "events": len(network.observed),
            "rounds": len(state.history) // CHAINS,
            "effective_draws": float(reading.draws[shown].min(initial=math.inf)),
            "disagreement": float(reading.disagreement[shown].max(initial=0)),
        },
        n_cells=n_cells,
        monte_carlo_error=np.sqrt(np.diag(reading.errors))[reported],
    )


def _on_evidence(outcome: Outcome, names: list[str], thin: np.ndarray) -> Iterator[Notice]:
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


def _on_mixing(outcome: Outcome, names: list[str], shown: np.ndarray, edges_per_effect: float) -> Iterator[Notice]:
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

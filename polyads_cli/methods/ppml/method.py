"""A fit by PPML, corrected or not: outline -> table -> Newton -> variance."""

from contextlib import closing
from pathlib import Path

import numpy as np

from polyads_cli.advice import remedies
from polyads_cli.data.dataset import Dataset
from polyads_cli.data.shape import Panel
from polyads_cli.effects.building import build_table
from polyads_cli.effects.clusters import Clusters, cluster
from polyads_cli.effects.forecast import Size, forecast
from polyads_cli.effects.passes import Passes
from polyads_cli.effects.table_plan import TablePlan, plan_table
from polyads_cli.effects.values import support_of, tabulate
from polyads_cli.errors import UsageError
from polyads_cli.inference.dropped import DroppedTerms
from polyads_cli.inference.estimate import Estimate
from polyads_cli.inference.forecast import Forecast
from polyads_cli.inference.newton import not_converged
from polyads_cli.methods.ppml import diagnostics
from polyads_cli.methods.ppml.diagnostics import dispersion_of
from polyads_cli.methods.ppml.leverage import MOST_EXACT_EFFECTS, Leverage
from polyads_cli.methods.ppml.newton import Fit, Newton
from polyads_cli.methods.ppml.variance import Sandwich, sandwich
from polyads_cli.methods.ppml.weidner_zylkin import invert_nodes
from polyads_cli.runtime.executors import Threads
from polyads_cli.runtime.limits import memory_limit
from polyads_cli.runtime.progress import Journal
from polyads_cli.spec.options import ModelOptions, Settings

_DEGENERATE = 1e-9
# Processor seconds: for a cell and a block of terms; for an entry of a pair's block; and to invert, by the cube.
_SECONDS_PER_CELL, _SECONDS_PER_THIN_CELL, _SECONDS_PER_ENTRY, _SECONDS_PER_CUBE = 2.4e-6, 30e-6, 20e-9, 8e-11
_THIN_CELLS_PER_EFFECT = 6


def plan(dataset: Dataset, settings: Settings, journal: Journal) -> Forecast:
    return _forecast(_outline(dataset, settings, journal), settings, journal)


def fit(dataset: Dataset, settings: Settings, folder: Path, journal: Journal) -> Estimate:
    model, progress, panel = settings.model, journal.progress, Panel(dataset)
    outline = _outline(dataset, settings, journal)
    planned = _forecast(outline, settings, journal)
    progress.say(planned.describe())
    planned.require_room()
    verdicts, by_node = DroppedTerms(dataset), panel.is_three_way and _undoes_bias_or_leverage(model)
    with closing(Threads(planned.threads)) as threads:
        with journal.timed("index"):
            table = build_table(outline, in_blocks=by_node)
            del outline
            passes = Passes(table, tabulate(table, dataset, "PPML"), threads)
        with journal.timed("solve"):
            found = Newton(passes, dataset, verdicts, model, progress).run(every_effect=bool(settings.run.fitted))
        with journal.timed("variance"):
            progress.stage("Leverage")
            clusters = cluster(table, dataset)
            nodes = invert_nodes(passes) if by_node else None
            is_mirrored = bool(dataset.undirected)
            leverage = None
            if model.variance != "robust":
                leverage = Leverage(passes, clusters, nodes, is_mirrored, model.exact_leverage)
            sums = sandwich(found, clusters, leverage, nodes, progress)
        estimate = _estimate(dataset, panel, model, found, verdicts, clusters, leverage, sums)
    if settings.run.fitted:
        from polyads_cli.methods.ppml.fitted import write_fitted

        journal.warn(write_fitted(found, dataset, panel.has_counts, settings.run.fitted))
    return estimate


def _undoes_bias_or_leverage(model: ModelOptions) -> bool:
    return model.method == "debiased" or model.variance != "robust"


def _outline(dataset: Dataset, settings: Settings, journal: Journal) -> TablePlan:
    panel = Panel(dataset)
    if settings.model.method == "debiased" and not (panel.is_three_way or panel.is_two_way):
        raise UsageError(
            "--method debiased corrects the model with three dims and an effect on each two of them, not "
            f"{' + '.join(effect.name for effect in dataset.fixed_effects)}. "
            f"{remedies.for_other_effects(dataset, panel)}"
        )
    DroppedTerms(dataset).standing()
    if settings.run.fitted:
        from polyads_cli.methods.ppml.fitted import column_names

        column_names(dataset)
    journal.progress.stage("Indexing")
    with journal.timed("index"):
        return plan_table(dataset, memory_limit(settings.run))


def _forecast(outline: TablePlan, settings: Settings, journal: Journal) -> Forecast:
    size, model, n_terms = Size.of(outline), settings.model, len(outline.dataset.terms)
    is_thin = size.sets > 1 and size.cells < _THIN_CELLS_PER_EFFECT * size.effects
    seconds = size.cells * size.blocks * (_SECONDS_PER_THIN_CELL if is_thin else _SECONDS_PER_CELL)
    memory = 3 * 8 * n_terms * size.fibres
    if Panel(outline.dataset).is_three_way and _undoes_bias_or_leverage(model):
        seconds += _SECONDS_PER_ENTRY * outline.width * (size.fibres + size.effects / 30) * outline.width
        memory += 8 * ((sum(outline.dataset.sizes) - outline.width) * outline.width**2 + size.cells)
    may_be_exact = size.effects <= 3 * MOST_EXACT_EFFECTS and not outline.dataset.undirected  # Some are not in use.
    if model.exact_leverage or (model.variance != "robust" and may_be_exact):
        exact = size.effects if model.exact_leverage else min(size.effects, MOST_EXACT_EFFECTS)
        seconds, memory = seconds + _SECONDS_PER_CUBE * exact**3, memory + 4 * 8 * exact**2
    return forecast(outline, size, settings, journal.elapsed(), seconds, memory)


def _estimate(
    dataset: Dataset,
    panel: Panel,
    model: ModelOptions,
    found: Fit,
    verdicts: DroppedTerms,
    clusters: Clusters,
    leverage: Leverage | None,
    sums: Sandwich,
) -> Estimate:
    passes, terms = found.netter.passes, verdicts.standing()
    reported, names = [found.netter.terms.index(k) for k in terms], [dataset.terms[k].name for k in terms]
    covariance = sums.covariances[model.variance][np.ix_(reported, reported)]
    blind = ~(np.diag(covariance) > _DEGENERATE * sums.cell_variances[reported]) | (clusters.fewest < 2)
    blind |= sums.pearson < _DEGENERATE**2 * passes.weights.sum()  # The fit is perfect.
    covariance[blind], covariance[:, blind] = np.nan, np.nan
    dispersion, informing = dispersion_of(passes, panel, sums.pearson, len(found.beta)), sums.informing[reported]
    notices = [] if found.converged else [not_converged(found.iterations, model.max_iter)]
    notices += diagnostics.on_bias(dataset, panel, model, dispersion)
    notices += filter(None, [panel.guess])
    notices += diagnostics.on_periods(dataset, panel)
    notices += diagnostics.on_leverage(leverage, sums, reported, names, model)
    notices += remedies.on_clusters(names, blind, informing, clusters.fewest, model)
    images, is_corrected = 1 + bool(dataset.undirected), model.method == "debiased"
    return Estimate(
        terms=terms,
        beta=(found.beta - sums.bias * is_corrected)[reported],
        covariance=covariance,
        variance=model.variance,
        dropped=verdicts.dropped,
        converged=found.converged,
        iterations=found.iterations,
        support=support_of(passes.table, passes.values, terms, dataset.sizes, passes.executor),
        notices=notices,
        dispersion=dispersion,
        concentration={
            "clusters": clusters.fewest,
            "clustered_on": clusters.name,
            "fewest_informing_clusters": float(informing.min()),
            "edges_per_effect": None if panel.is_two_way else panel.edges_per_effect,
            "separated_cells": found.separated_cells // images,
            "leverage": leverage and ("exact" if leverage.is_exact else "approximate"),
        },
        n_cells=int(np.count_nonzero(passes.table.cells.live)) // images,
        uncorrected=found.beta[reported] if is_corrected else None,
    )

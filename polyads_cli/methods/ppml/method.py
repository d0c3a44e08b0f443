"""A fit by PPML, corrected or not: plan the table -> build it -> Newton -> measure the bias -> correct -> variance."""

import functools
import hashlib
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from polyads_cli.advice import bias as biases
from polyads_cli.advice.choice import NEGLIGIBLE_BIAS, NOTABLE_BIAS, correction_for
from polyads_cli.data.dataset import Dataset
from polyads_cli.effects.clusters import cluster
from polyads_cli.effects.forecast import Size, bytes_beside_shards, forecast
from polyads_cli.effects.lanes import LANES
from polyads_cli.effects.opening import digest_of, hold_table
from polyads_cli.effects.solver import Solver
from polyads_cli.effects.table import CellTable
from polyads_cli.effects.table_plan import TablePlan, plan_table
from polyads_cli.effects.values import columns_of, support_of
from polyads_cli.errors import Notice
from polyads_cli.inference import covariance as covariances
from polyads_cli.inference.dropped import DroppedTerms
from polyads_cli.inference.estimate import Estimate, Evidence
from polyads_cli.inference.forecast import Forecast, base_bytes
from polyads_cli.inference.newton import not_converged
from polyads_cli.inference.result import Concentration
from polyads_cli.inference.summary import shown_terms
from polyads_cli.methods.ppml import diagnostics
from polyads_cli.methods.ppml.leverage import MOST_EXACT_EFFECTS, Leverage, exact_bytes
from polyads_cli.methods.ppml.naming import Namer
from polyads_cli.methods.ppml.newton import Newton
from polyads_cli.methods.ppml.probes import Draws, Probes, kept_bytes
from polyads_cli.methods.ppml.statistics import fit_statistics
from polyads_cli.methods.ppml.variance import of_reported, sandwich
from polyads_cli.methods.ppml.weidner_zylkin import invert_nodes
from polyads_cli.runtime.limits import memory_limit, release_freed_memory
from polyads_cli.runtime.progress import Journal
from polyads_cli.runtime.workdir import Store
from polyads_cli.spec.options import ModelOptions, Settings

WEIDNER_ZYLKIN = "weidner-zylkin"
LOG_OLS = "log-ols"
_BY_LEVERAGE = ("adjusted", "jackknife")
# How often a variance by probes puts back what the fit absorbed. To first order, the jackknife does so twice.
_TIMES_ABSORBED = {"probed": 1, "cautious": 2}
# Probes go on until the Monte Carlo errors of the correction and of the standard error are under these shares of it.
MOST_ERROR, _MOST_VARIANCE_ERROR = 0.05, 0.02
_FEWEST_PROBES, _MOST_PROBES, _MOST_PROBED_CELLS = 16, 2048, 1e9
_SURE = 2.5  # A bias is on one side of a threshold once it is this many Monte Carlo errors from it.
# With this many edges for each effect the corrections agree, so Weidner and Zylkin's needs no probes to check it.
_EDGES_FOR_AGREEMENT = 8
# Processor seconds: for a cell and a block of terms; for an entry of a pair's block; and to invert, by the cube.
_SECONDS_PER_CELL, _SECONDS_PER_THIN_CELL, _SECONDS_PER_ENTRY, _SECONDS_PER_CUBE = 2.4e-6, 30e-6, 20e-9, 8e-11
_THIN_CELLS_PER_EFFECT = 6
_TIMES_FOR_PROBES = 1.8
_RECORD_VERSION = 1


def why_not(dataset: Dataset, model: ModelOptions) -> str | None:
    if model.correction == WEIDNER_ZYLKIN and not dataset.shape.on_dims.shape.is_three_way:
        effects = " + ".join(effect.name for effect in dataset.fixed_effects)
        return (
            f"--correction {WEIDNER_ZYLKIN} needs three dims and an effect on each two of them, not {effects}. "
            "Without it, the correction serves any effects."
        )
    return None


def plan(dataset: Dataset, settings: Settings, journal: Journal) -> Forecast:
    return _forecast(_plan_table(dataset, settings, journal), settings, journal)[0]


def fit(dataset: Dataset, settings: Settings, folder: Path, journal: Journal) -> Estimate:
    with solve(dataset, settings, folder, journal) as ppml:
        return ppml.estimate(settings)


@contextmanager
def solve(dataset: Dataset, settings: Settings, folder: Path, journal: Journal) -> Iterator["Ppml"]:
    """PPML's solution, while its table and threads are open."""
    with open_table(dataset, settings, folder, journal) as (table, dataset):
        yield Ppml(table, dataset, settings, journal, _store_for(table, dataset, settings, folder))


@contextmanager
def open_table(
    dataset: Dataset, settings: Settings, folder: Path, journal: Journal
) -> Iterator[tuple[CellTable, Dataset]]:
    """The table of cells, and the dataset in the form that it was built from."""
    table_plan = _plan_table(dataset, settings, journal)
    dataset = table_plan.dataset
    planned, room = _forecast(table_plan, settings, journal)
    journal.progress.say(planned.describe())
    planned.require_room()
    in_blocks = _needs_node_blocks(dataset, settings.model)
    needed_by = "the regression" if settings.model.method == LOG_OLS else "PPML"
    with hold_table(table_plan, needed_by, settings.run, folder, room, journal, in_blocks) as table:
        del table_plan
        yield table, dataset


def _store_for(table: CellTable, dataset: Dataset, settings: Settings, folder: Path) -> Store | None:
    """Under --workdir. The fingerprint covers all that Newton's steps depend on."""
    if settings.run.workdir is None:
        return None
    terms = [(term.name, term.precision, term.least_size) for term in columns_of(dataset)]
    effects = [effect.name for effect in dataset.fixed_effects]
    described = repr((terms, effects, settings.model.tol, digest_of(table)))
    return Store(folder, f"ppml {_RECORD_VERSION} {hashlib.sha256(described.encode()).hexdigest()}", durable=True)


@dataclass(frozen=True, eq=False)
class _Corrected:
    beta: np.ndarray
    shift: np.ndarray
    """The first step from PPML toward it."""
    errors: np.ndarray | None = None
    """The Monte Carlo covariance, if it is by probes."""
    failure: Notice | None = None


class Ppml:
    """PPML's solution and its sums over clusters, from which an estimate with any correction by probes can be made."""

    def __init__(
        self, table: CellTable, dataset: Dataset, settings: Settings, journal: Journal, store: Store | None
    ) -> None:
        model = settings.model
        self._dataset = dataset
        self._journal = journal
        self._seed = model.seed
        self._spares_probes = _spares_probes(dataset, model)
        self._dropped = DroppedTerms(dataset)
        with journal.timed("solve"):
            self._newton = Newton(Solver(table), dataset, self._dropped, model, journal.progress)
            self._fit = self._newton.run(store=store)
        with journal.timed("variance"):
            journal.progress.stage("Leverage")
            self._clusters = cluster(table, dataset)
            nodes = None
            if _needs_node_blocks(dataset, model):
                if self._spares_probes:
                    self._fit.solver.preconditioner.release()
                release_freed_memory()
                nodes = invert_nodes(table, self._fit.residuals, _is_weidner_zylkin(dataset, model))
            self._leverage = None
            if _variance_of(dataset, model) in _BY_LEVERAGE:
                spare = memory_limit(settings.run) - base_bytes(dataset)
                self._leverage = Leverage(table, self._clusters, nodes, model.exact_leverage, spare)
            self._sums = sandwich(self._fit, self._clusters, self._leverage, nodes, journal.progress)
            self._totals = diagnostics.CellTotals.of(table)
            self._statistics = fit_statistics(self._fit)
            self._dispersion = diagnostics.dispersion_of(self._fit, dataset, self._totals)

        self._terms = self._dropped.standing()
        self._reported = np.array([self._fit.terms.index(term) for term in self._terms])
        self._support = support_of(table, self._terms, dataset.sizes)
        self._shown = self._reported[shown_terms(dataset, model, self._support, self._terms)]
        robust = self._fit.in_terms(self._sums.covariances["robust"])
        has_none = covariances.is_degenerate(robust, self._sums.cell_variances)
        self._errors = np.sqrt(np.where(has_none, self._sums.cell_variances, np.diag(robust)))
        """The standard errors in which biases are measured, whatever variance is reported."""
        self._probes: dict[str, Probes] = {}
        self._most_probes = int(np.clip(_MOST_PROBED_CELLS / len(table), _FEWEST_PROBES, _MOST_PROBES))

    @functools.cached_property
    def evidence(self) -> Evidence:
        if not self._fit.converged:
            return Evidence(self._dispersion)
        return Evidence(self._dispersion, self._in_errors(self._rough_shift), self._in_errors(self._fit.beta))

    @functools.cached_property
    def _rough_shift(self) -> np.ndarray:
        """The correction that suits the counts, as closely as the warnings and the choice of method need it."""
        if self._has_no_bias or not self._fit.converged:
            return np.zeros(len(self._errors))
        if self._spares_probes:
            return -self._sums.bias

        def is_decided(draws: Draws) -> bool:
            size = np.abs(draws.shift)[self._shown]
            error = draws.shift_error[self._shown]
            scale = self._errors[self._shown]
            is_notable = (size - _SURE * error > NOTABLE_BIAS * scale) & (error < size / 8)
            is_negligible = size + _SURE * error < NEGLIGIBLE_BIAS * scale
            return bool(is_notable.any() or (is_negligible | (error < MOST_ERROR * scale)).all())

        draws = self._draws(correction_for(self._dataset, self._dispersion), is_decided)
        # Among many terms, the largest shift would otherwise be one that noise has raised.
        squares = np.maximum(np.square(draws.shift) - np.square(draws.shift_error), 0)
        return np.asarray(np.sign(draws.shift) * np.sqrt(squares))

    @property
    def _has_no_bias(self) -> bool:
        """One set of effects can be conditioned away, and PPML is then the conditional estimate."""
        return self._dataset.shape.has_one_effect or self._totals.is_perfect_fit

    def _in_errors(self, shift: np.ndarray) -> float:
        scale = np.maximum(self._errors, np.finfo(float).tiny)
        return float((np.abs(shift) / scale)[self._shown].max(initial=0))

    def _draws(self, correction: str, is_enough: Callable[[Draws], bool]) -> Draws:
        if correction not in self._probes:
            self._probes[correction] = Probes(self._fit, self._dataset, self._clusters, correction, self._seed)
        self._journal.progress.stage("Probing the bias")
        with self._journal.timed("variance"):
            return self._probes[correction].until(is_enough, self._most_probes)

    def _precise_draws(self, correction: str, for_shift: bool) -> Draws:
        def is_precise(draws: Draws) -> bool:
            variances = np.square(self._errors) + np.abs(np.diag(self._fit.in_terms(draws.added_covariance)))
            precise = draws.variance_error <= 2 * _MOST_VARIANCE_ERROR * variances
            if for_shift:
                precise &= draws.shift_error <= MOST_ERROR * np.sqrt(variances)
            return bool(precise[self._reported].all())

        return self._draws(correction, is_precise)

    def estimate(self, settings: Settings) -> Estimate:
        """A correction by probes moves the table's means, so this can be asked for once."""
        fit = self._fit
        evidence = self.evidence
        variance = _variance_of(self._dataset, settings.model)
        correction = self._correction_of(settings.model)
        draws = self._draws_for(variance, correction)
        covariance, unknown, warnings = self._covariance(variance, correction, draws, settings)
        corrected = self._corrected(correction, draws)

        failure = corrected.failure if fit.converged else not_converged(fit.iterations, settings.model.max_iter)
        monte_carlo_error = None
        if corrected.errors is not None:
            covariance += corrected.errors[np.ix_(self._reported, self._reported)]
            monte_carlo_error = np.sqrt(np.diag(corrected.errors))[self._reported]
        covariances.blank(covariance, unknown)
        unsuited = self._on_bias(correction, corrected.shift)
        return Estimate(
            terms=self._terms,
            beta=corrected.beta[self._reported],
            covariance=covariance,
            variance=variance,
            dropped=self._dropped.dropped,
            converged=failure is None,
            iterations=fit.iterations,
            support=self._support,
            notices=[failure, *warnings] if failure else warnings,
            unsuited=(unsuited,) if unsuited else (),
            evidence=evidence,
            dispersion=self._dispersion,
            concentration=self._concentration(len(draws) if draws else None),
            n_cells=round(self._totals.cells) // fit.table.images,
            correction=correction,
            fit_statistics=self._statistics,
            uncorrected=fit.beta[self._reported] if correction else None,
            monte_carlo_error=monte_carlo_error,
        )

    def _correction_of(self, model: ModelOptions) -> str | None:
        if model.method != "debiased":
            return None
        if _is_weidner_zylkin(self._dataset, model):
            return WEIDNER_ZYLKIN
        return model.correction or correction_for(self._dataset, self._dispersion)

    def _draws_for(self, variance: str, correction: str | None) -> Draws | None:
        if correction is not None and correction != WEIDNER_ZYLKIN:
            return self._precise_draws(correction, for_shift=not self._has_no_bias)
        if variance in _TIMES_ABSORBED:
            return self._precise_draws(correction_for(self._dataset, self._dispersion), for_shift=False)
        return None

    def _covariance(
        self, variance: str, correction: str | None, draws: Draws | None, settings: Settings
    ) -> tuple[np.ndarray, np.ndarray, list[Notice]]:
        """Of the reported terms, with marks on those that have no variance, and the warnings."""
        if draws and variance in _TIMES_ABSORBED:
            in_basis = self._sums.plain + _TIMES_ABSORBED[variance] * draws.added_covariance
        else:
            in_basis = self._sums.covariances[variance]
        covariance, indefinite = of_reported(self._fit, self._clusters, in_basis, self._reported)
        unknown = covariances.is_degenerate(covariance, self._sums.cell_variances[self._reported])
        unknown |= self._clusters.fewest < 2 or self._totals.is_perfect_fit
        namer = Namer(self._fit, self._clusters, self._dataset, settings, self._shown)
        warnings = list(namer.with_names(self._diagnostics(variance, correction, unknown), self._sums, self._leverage))
        return covariance, unknown, [indefinite, *warnings] if indefinite else warnings

    def _corrected(self, correction: str | None, draws: Draws | None) -> _Corrected:
        """By probes, it is the root of the corrected score. The single step would overshoot in thin data."""
        beta = self._fit.beta
        no_shift = np.zeros(len(beta))
        if correction == WEIDNER_ZYLKIN:
            return _Corrected(beta - self._sums.bias, -self._sums.bias)
        if correction is None or draws is None:
            return _Corrected(beta, no_shift)
        if self._has_no_bias or not self._fit.converged:
            return _Corrected(beta, no_shift, np.diag(no_shift))
        with self._journal.timed("solve"):
            self._journal.progress.stage("Correcting the bias")
            refit = self._newton.refit(draws.pull)
        if refit.converged:
            return _Corrected(refit.beta, draws.shift, draws.shift_covariance)
        finding = "The corrected score has no root, as when very few edges inform a term. One step toward it is shown."
        remedy = "Leave out such terms, or merge nodes or periods into larger ones."
        failure = Notice("not_converged", finding, remedy)
        return _Corrected(beta + draws.shift, draws.shift, draws.shift_covariance, failure)

    def _on_bias(self, correction: str | None, shift: np.ndarray) -> Notice | None:
        if correction is None:
            return biases.of_ppml(self._dataset, self.evidence)
        missed = 0.0
        if correction != correction_for(self._dataset, self._dispersion):
            missed = self._in_errors(self._rough_shift - shift)
        return biases.of_debiased(self._dataset, self.evidence, missed)

    def _diagnostics(self, variance: str, correction: str | None, unknown: np.ndarray) -> Iterator[Notice]:
        dataset = self._dataset
        clusters = self._clusters
        shown = self._shown
        if correction and dataset.shape.has_one_effect:
            finding = "Under one set of effects PPML has no bias to correct, so these estimates are its own."
            yield Notice("no_bias_to_correct", finding)
        if dataset.shape.pair_effects_rest_on_guess:
            yield dataset.shape.period_notice()
        yield from diagnostics.on_periods(dataset)
        names = [dataset.terms[self._fit.terms[place]].name for place in shown]
        yield from diagnostics.on_leverage(self._fit, self._leverage, self._sums, shown, names, variance)
        on_clusters = list(
            covariances.on_clusters(
                names,
                unknown[np.isin(self._reported, shown)],
                self._sums.informing[shown],
                clusters.fewest,
                len(clusters.ways),
                jackknife=variance == "jackknife",
            )
        )
        yield from on_clusters
        if variance in ("robust", "probed") and not on_clusters:  # Those have the stronger remedy.
            yield from filter(None, [biases.of_interval(dataset, self._dispersion, names, self._sums.carrying[shown])])

    def _concentration(self, probes: int | None) -> Concentration:
        shape = self._dataset.shape
        leverage = self._leverage
        informing = self._sums.informing[self._shown]
        return {
            "clusters": self._clusters.fewest,
            "clustered_on": self._clusters.name,
            "fewest_informing_clusters": float(informing.min()) if len(informing) else None,
            "edges_per_effect": None if shape.has_one_effect else shape.edges_per_effect,
            "separated_cells": diagnostics.separated_cells(self._dataset, self._totals),
            "leverage": ("exact" if leverage.is_exact else "approximate") if leverage else None,
            "ppml_bias": self.evidence.bias,
            "probes": probes,
        }


def _is_weidner_zylkin(dataset: Dataset, model: ModelOptions) -> bool:
    if model.method != "debiased":
        return False
    if model.correction:
        return model.correction == WEIDNER_ZYLKIN
    return dataset.shape.is_three_way and not dataset.undirected


def _spares_probes(dataset: Dataset, model: ModelOptions) -> bool:
    """Whether Weidner and Zylkin's correction can itself measure the bias."""
    return _is_weidner_zylkin(dataset, model) and dataset.shape.edges_per_effect >= _EDGES_FOR_AGREEMENT


def _variance_of(dataset: Dataset, model: ModelOptions) -> str:
    if model.variance:
        return model.variance
    return "adjusted" if model.exact_leverage or _is_weidner_zylkin(dataset, model) else "probed"


def _needs_node_blocks(dataset: Dataset, model: ModelOptions) -> bool:
    """Weidner and Zylkin's correction, and the approximate leverage of pairs, invert a block for each node."""
    undoes_leverage = _variance_of(dataset, model) in _BY_LEVERAGE
    return dataset.shape.is_three_way and (undoes_leverage or _is_weidner_zylkin(dataset, model))


def _plan_table(dataset: Dataset, settings: Settings, journal: Journal) -> TablePlan:
    if _is_weidner_zylkin(dataset.shape.on_dims, settings.model):
        dataset = dataset.shape.on_dims
    DroppedTerms(dataset).require_any()
    journal.progress.stage("Indexing")
    with journal.timed("index"):
        return plan_table(dataset, memory_limit(settings.run), edges_only=settings.model.method == LOG_OLS)


def _forecast(table_plan: TablePlan, settings: Settings, journal: Journal) -> tuple[Forecast, int]:
    """With it come the bytes that --memory leaves for the shards."""
    dataset = table_plan.dataset
    model = settings.model
    size = Size.of(table_plan)
    width = table_plan.width
    variance = _variance_of(dataset, model)
    is_thin = size.sets > 1 and size.cells < _THIN_CELLS_PER_EFFECT * size.effects
    seconds = size.cells * size.blocks * (_SECONDS_PER_THIN_CELL if is_thin else _SECONDS_PER_CELL)
    if variance in _TIMES_ABSORBED:
        seconds *= _TIMES_FOR_PROBES
    # Only clusters that span shards have their sums held to the end.
    spanning = [way for way in dataset.clusters if not way.level >= table_plan.concentrated.level]
    n_clusters = sum(min(size.cells, math.prod(dataset.sizes[axis] for axis in way.level)) for way in spanning)
    memory = 4 * 8 * len(dataset.terms) * (size.fibres if dataset.undirected or dataset.dyadic else n_clusters)
    if not _spares_probes(dataset, model):
        memory += kept_bytes(size.cells)
    if _needs_node_blocks(dataset, model):
        seconds += _SECONDS_PER_ENTRY * width * (size.fibres + size.effects / 30) * width
        node_bytes = 8 * (sum(dataset.sizes) - width) * width * (width + 2)
        if _spares_probes(dataset, model):
            node_bytes = max(0, node_bytes - size.solver_bytes)  # No probe follows, so the solver is done by then.
        memory += node_bytes
    if variance in _BY_LEVERAGE and not dataset.undirected:
        n_effects = sum(map(dataset.shape.groups_with_edges, table_plan.others))
        if model.exact_leverage or n_effects <= MOST_EXACT_EFFECTS:
            seconds += _SECONDS_PER_CUBE * n_effects**3
            memory += exact_bytes(n_effects)
    room = max(0, memory_limit(settings.run) - bytes_beside_shards(table_plan, size, settings, memory))
    disk = 8 * LANES * size.effects * (size.blocks + 1) if settings.run.workdir else 0
    shard_room = 0 if settings.run.scheduler else room
    return forecast(table_plan, size, settings, journal.elapsed(), seconds, memory, disk, shard_room), room

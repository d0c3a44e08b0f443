"""Least squares on the log of the positive counts, with PPML's effects, weights and clusters."""

from pathlib import Path

import numpy as np

from polyads_cli.data.dataset import Dataset
from polyads_cli.data.groupings import Grouping
from polyads_cli.data.keys import group_rows
from polyads_cli.effects.clusters import Clusters, cluster
from polyads_cli.effects.demeaning import Demeaner
from polyads_cli.effects.means import Outcome
from polyads_cli.effects.shard import Shard
from polyads_cli.effects.solver import Solver
from polyads_cli.effects.table import CellTable
from polyads_cli.effects.table_plan import count_observed
from polyads_cli.effects.values import columns_of, support_of, weighted_sum
from polyads_cli.errors import Notice, counted
from polyads_cli.inference import covariance as covariances
from polyads_cli.inference.dropped import DroppedTerms
from polyads_cli.inference.estimate import Estimate
from polyads_cli.inference.forecast import Forecast
from polyads_cli.inference.summary import shown_terms
from polyads_cli.methods.ppml import diagnostics
from polyads_cli.methods.ppml import method as ppml
from polyads_cli.methods.ppml.naming import Namer
from polyads_cli.methods.ppml.newton import Fit
from polyads_cli.methods.ppml.variance import of_reported, sandwich
from polyads_cli.runtime.progress import Journal
from polyads_cli.spec.options import ModelOptions, Settings

_ACCURACY = 1e-14  # The squared relative error of the solves.
_PERFECT = 1e-18  # Residual squares under this share of the outcome's are rounding.


def why_not(dataset: Dataset, model: ModelOptions) -> str | None:
    return None


def plan(dataset: Dataset, settings: Settings, journal: Journal) -> Forecast:
    return ppml.plan(dataset, settings, journal)


def fit(dataset: Dataset, settings: Settings, folder: Path, journal: Journal) -> Estimate:
    with ppml.open_table(dataset, settings, folder, journal) as (table, dataset):
        dropped = DroppedTerms(dataset)
        with journal.timed("solve"):
            journal.progress.stage("Least squares")
            regression = _Regression(table, dataset, dropped)
        with journal.timed("variance"):
            return _estimate(regression, dataset, dropped, settings, journal)


class _Regression:
    """The table's weights are the regression's."""

    def __init__(self, table: CellTable, dataset: Dataset, dropped: DroppedTerms) -> None:
        columns = columns_of(dataset)
        self._offset = list(range(len(dataset.terms), len(columns)))
        table.weigh(_regression_weights)
        solver = Solver(table)
        while True:
            terms = dropped.standing()
            demeaner = Demeaner(solver, columns, terms)
            demeaned = demeaner.solve(self._scores_of_outcome, _ACCURACY, _ACCURACY)
            if not demeaned.rank.relations:
                break
            dropped.note_redundant(terms, demeaned.rank)
        point = demeaner.residuals.step(demeaned.bread @ demeaned.score)
        solution = (point, demeaner.residuals, point.beta, demeaned.information, demeaned.bread)
        self.fit = Fit(solver, Outcome(np.zeros(len(columns))), *solution, converged=demeaned.solved, iterations=1)

    def _outcome(self, shard: Shard) -> np.ndarray:
        logs = np.log(np.where(shard.live, shard.unweighted(shard.y), 1))
        return np.asarray(logs - weighted_sum(shard, self._offset, np.ones(len(self._offset))))

    def _scores_of_outcome(self, shard: Shard) -> np.ndarray:
        return np.asarray(shard.weights * shard.centred(self._outcome(shard), shard.weights))

    def scores(self, shard: Shard) -> np.ndarray:
        """The weighted residuals."""
        residuals = shard.centred(self._outcome(shard) - self.fit.point.index(shard), shard.weights)
        return np.asarray(shard.weights * residuals)

    def is_perfect(self) -> bool:
        def squares(shard: Shard) -> tuple[float, float]:
            outcome = shard.weights * self._outcome(shard)
            return np.square(self.scores(shard)).sum(), outcome @ outcome

        residual, total = np.sum(list(self.fit.table.each(squares)), axis=0)
        return bool(residual <= _PERFECT * total)


def _regression_weights(shard: Shard) -> tuple[np.ndarray, float]:
    weights = shard.regression_weights
    return shard.live * (1.0 if weights is None else weights), 0.0


def _effects_charged(table: CellTable, dataset: Dataset, clusters: Clusters) -> int:
    """The effects' part of K in the factor (n - 1) / (n - K), as users of least squares expect it to be counted.

    It is a constant, each level but the first of each effect, and each slope. An effect whose groups lie within the
    clusters costs nothing, as the factor for few clusters allows for it.
    """
    cells = np.concatenate(list(table.each(lambda shard: shard.nodes()[shard.live])))

    def n_groups(grouping: Grouping) -> int:
        return len(group_rows(grouping.codes(cells), range(len(grouping.keys)))[1])

    def is_nested(effect: Grouping) -> bool:
        return any(n_groups(Grouping((*effect.keys, *way.keys))) == n_groups(effect) for way in clusters.ways)

    shape = dataset.shape
    levels = sum(n_groups(effect) - 1 for effect in shape.effects if not is_nested(effect))
    slopes = sum(n_groups(effect) * len(effect.slopes) for effect in shape.sloped_effects if not is_nested(effect))
    return 1 + (levels + slopes) // table.images


def _estimate(
    regression: _Regression, dataset: Dataset, dropped: DroppedTerms, settings: Settings, journal: Journal
) -> Estimate:
    fit = regression.fit
    table = regression.fit.table
    clusters = cluster(table, dataset)
    sums = sandwich(fit, clusters, None, None, journal.progress, regression.scores)
    every = np.arange(len(fit.terms))
    n_cells = table.count(lambda shard: shard.live)
    freedom = n_cells - len(fit.terms) - _effects_charged(table, dataset, clusters)
    covariance, notice = of_reported(fit, clusters, sums.covariances["robust"] * (n_cells - 1) / max(freedom, 1), every)
    unknown = covariances.is_degenerate(covariance, sums.cell_variances)
    unknown |= clusters.fewest < 2 or freedom < 1 or regression.is_perfect()
    covariances.blank(covariance, unknown)

    support = support_of(table, fit.terms, dataset.sizes)
    shown = every[shown_terms(dataset, settings.model, support, fit.terms)]
    names = [dataset.terms[fit.terms[place]].name for place in shown]
    observed = count_observed(dataset)
    zeros = None if observed is None else (observed - len(dataset.edges)) // table.images
    notices = [*filter(None, [notice]), *diagnostics.on_periods(dataset)]
    if zeros != 0:
        number = "the zeros" if zeros is None else counted(zeros, "zero")
        notices.append(Notice("zeros_left_out", f"A zero has no log, so least squares leaves out {number}."))
    if not fit.converged:
        notices.append(Notice("not_converged", "The fixed effects could not be solved to full accuracy."))
    if dataset.shape.pair_effects_rest_on_guess:
        notices.append(dataset.shape.period_notice())
    on_clusters = covariances.on_clusters(
        names, unknown[shown], sums.informing[shown], clusters.fewest, len(clusters.ways), jackknife=None
    )
    notices += Namer(fit, clusters, dataset, settings, shown).with_names(on_clusters, sums)
    return Estimate(
        terms=fit.terms,
        beta=fit.beta,
        covariance=covariance,
        variance="robust",
        dropped=dropped.dropped,
        converged=fit.converged,
        iterations=fit.iterations,
        support=support,
        notices=notices,
        dispersion=None,
        concentration={
            "clusters": clusters.fewest,
            "clustered_on": clusters.name,
            "fewest_informing_clusters": float(sums.informing[shown].min()) if len(shown) else None,
            "zeros_left_out": zeros,
        },
        n_cells=n_cells,
    )

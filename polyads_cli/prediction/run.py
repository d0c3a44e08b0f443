"""The steps that follow a fit under `--fitted` or `--what-if`. A model with no term has these steps alone."""

import dataclasses
from pathlib import Path

import numpy as np

from polyads_cli.data.dataset import Dataset
from polyads_cli.effects.values import support_of
from polyads_cli.errors import NothingToEstimateError, Notice
from polyads_cli.inference.disclosure import has_enough_units
from polyads_cli.inference.estimate import Estimate
from polyads_cli.inference.result import Result
from polyads_cli.inference.summary import summarise
from polyads_cli.methods.ppml import method as ppml
from polyads_cli.methods.ppml.statistics import fit_statistics
from polyads_cli.prediction.fitted import column_names, write_fitted
from polyads_cli.prediction.means import Means
from polyads_cli.prediction.scenario import Scenario
from polyads_cli.prediction.what_if import Counterfactual
from polyads_cli.runtime.progress import Journal
from polyads_cli.spec.options import Settings


class Prediction:
    """Make it before the fit, so that what would be refused is refused at once."""

    def __init__(self, dataset: Dataset, settings: Settings) -> None:
        self._dataset = dataset
        self._settings = settings
        as_ppml = settings.for_method("ppml", model="poisson", variance="robust", exact_leverage=False)
        self._as_ppml = dataclasses.replace(as_ppml, run=dataclasses.replace(as_ppml.run, scheduler=None))
        self._scenario = Scenario(dataset, settings.model) if settings.model.what_if else None
        if settings.run.fitted:
            column_names(dataset, self._scenario is not None)
        if settings.model.method in ("polyads", "cycles") and dataset.terms:  # These may run where PPML cannot.
            ppml.plan(dataset, self._as_ppml, Journal(None)).require_room()
        self.result: Result | None = None
        """That of the fit. `run` adds to it as it goes, so that a failure loses nothing."""

    def run(self, estimate: Estimate | None, folder: Path, journal: Journal) -> None:
        """`estimate` is None if there is no term."""
        settings = self._settings
        if self.result and self.result.model["model"] == "logit":
            finding = "The method chosen fits the odds of a link. The means take its coefficients for log rates."
            journal.warn(Notice("means_from_logit", finding))
        journal.progress.stage("Solving for the means")
        quiet = Journal(None)
        with journal.timed("means"), ppml.open_table(self._dataset, self._as_ppml, folder, quiet) as (table, dataset):
            means = Means(table, dataset, estimate, settings.model)
            if estimate is None:
                self.result = self._without_terms(means)
            counterfactual = Counterfactual(means, self._scenario, estimate, settings) if self._scenario else None
            if counterfactual and self.result:
                what_if, notices = counterfactual.summary()
                self.result = dataclasses.replace(self.result, what_if=what_if)
                journal.warn(*notices)
            if settings.run.fitted:
                journal.warn(*write_fitted(means, counterfactual, settings.run.fitted, settings))

    def _without_terms(self, means: Means) -> Result:
        """With nothing to estimate, every Poisson method is PPML."""
        dataset, table, model = means.dataset, means.table, self._settings.model
        if not has_enough_units(dataset, model):
            raise NothingToEstimateError(f"The result is withheld, as it rests on fewer than {model.min_units} units.")
        estimate = Estimate(
            terms=[],
            beta=np.empty(0),
            covariance=np.empty((0, 0)),
            variance="none",
            dropped=[],
            converged=True,
            iterations=means.fit.iterations,
            support=support_of(table, [], dataset.sizes),
            notices=[],
            dispersion=None,
            concentration={},
            n_cells=table.count(lambda shard: shard.live),
            fit_statistics=fit_statistics(means.fit),
        )
        return summarise(dataset, self._as_ppml, estimate)

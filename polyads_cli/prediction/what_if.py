"""The means under a what-if, their totals, and the standard error of the change.

With b the means before and a those after, a = b exp(d + h). There d is the change in the index, and h, under `--hold`,
is the shift in the held effects that restores their totals.

The standard error is by the delta method in the coefficients, with all effects solved again as those move. Let c mark
the changed cells and c~ be what the held effects leave of it, under the weights a. The gradient of sum(c (a - b)) is

    sum((a - b) c~ x~) + sum(a c~ dx),

with x~ the terms demeaned by the model's effects and dx their changes.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from polyads_cli.data.checks.unusable import explain_unusable
from polyads_cli.data.covariates.factors import Listed, Term
from polyads_cli.data.dataset import Dataset
from polyads_cli.data.keys import index_of_cells
from polyads_cli.effects.shard import Shard
from polyads_cli.effects.values import values_in
from polyads_cli.errors import DataError, NothingToEstimateError, Notice, first_few
from polyads_cli.inference.disclosure import Units, support_on_edges
from polyads_cli.inference.estimate import Estimate
from polyads_cli.inference.result import Totals, WhatIf
from polyads_cli.inference.summary import shown_terms
from polyads_cli.prediction.listed import ListedTable, require_memory
from polyads_cli.prediction.means import EXACT, Block, Means
from polyads_cli.prediction.scenario import Scenario
from polyads_cli.spec.options import Settings

_LARGEST_CHANGE = 300.0  # In a log mean. The square of a total must stay within double precision.
_HELD_FULLY = 1e-6  # If no c~ is larger, the held effects fix the total of the changed cells.


@dataclass(eq=False)
class _Changed:
    """On the cells of one block."""

    is_changed: np.ndarray
    after: np.ndarray
    contrast: np.ndarray
    """c~."""
    moved_terms: np.ndarray
    """Which of the scenario's terms change at some cell."""


class Counterfactual:
    def __init__(self, means: Means, scenario: Scenario, estimate: Estimate | None, settings: Settings) -> None:
        self.scenario = scenario
        self._means = means
        self._dataset = means.dataset
        self._estimate = estimate
        self._settings = settings
        self._coefficients = scenario.coefficients(means.coefficients)
        self._blocks = list(means.each(self._without_hold))
        moved = np.any([block.moved_terms for block in self._blocks], axis=0)
        self._moved_terms = [term for term, is_moved in zip(scenario.terms, moved, strict=True) if is_moved]
        self._require_estimates()
        if scenario.held:
            self._hold()

    def after(self, block: Block) -> np.ndarray:
        return self._blocks[block.number].after

    def _without_hold(self, block: Block) -> _Changed:
        differences = self.scenario.differences(block.cells)
        is_finite = np.isfinite(differences).all(axis=1)
        if not is_finite.all():
            error = explain_unusable(self.scenario.after, block.cells[~is_finite], "--what-if", complete=False)
            advice = "It must give no null, and no level of a factor that the data lack."
            raise DataError(f"{error} {advice}", error.values)
        change = differences @ self._coefficients
        if np.abs(change).max(initial=0) > _LARGEST_CHANGE:
            raise DataError(f"--what-if moves some log means by over {_LARGEST_CHANGE:.0f}. Check the units in it.")
        is_changed = np.asarray(differences.any(axis=1))
        moved_terms = np.asarray(differences[:, :-1].any(axis=0))
        return _Changed(is_changed, block.means * np.exp(change), is_changed, moved_terms)

    def _require_estimates(self) -> None:
        """The cells of a separated term have left the table, so whether it changes there is not seen."""
        if not self._estimate:
            return
        terms = self._dataset.terms
        reasons = {entry.term: entry.reason for entry in self._estimate.dropped}
        lacking = [
            f"{terms[k].name} ({reasons[terms[k].name]})"
            for k in self.scenario.terms
            if k not in self._estimate.terms and (k in self._moved_terms or reasons[terms[k].name] == "separated")
        ]
        if lacking:
            raise NothingToEstimateError(
                f"--what-if changes terms that have no estimate: {first_few(list(dict.fromkeys(lacking)))}. Change a "
                "column that only estimated terms use, or leave those terms or their cells out of the model."
            )

    def _hold(self) -> None:
        require_memory(self._means, 1, self._settings, "--hold")
        cells = np.concatenate(list(self._means.each(lambda block: block.cells)))
        before = np.concatenate(list(self._means.each(lambda block: block.means)))
        offset = np.log(np.concatenate([block.after for block in self._blocks]))
        table = ListedTable(self._means, cells, self.scenario.held, self._settings, before, offset)
        after = table.poisson_means()
        marks = np.concatenate([block.is_changed for block in self._blocks]).astype(np.float64)
        contrast = marks - table.regressed(marks[:, None], after)[:, 0]
        if np.abs(contrast).max() < _HELD_FULLY:
            contrast[:] = 0
        first = 0
        for block in self._blocks:
            own = slice(first, first + len(block.after))
            block.after = after[own]
            block.contrast = contrast[own]
            first = own.stop

    def summary(self) -> tuple[WhatIf, list[Notice]]:
        if reason := self._why_withheld():
            unknown = Totals(before=None, after=None, change=None, std_error=None)
            notice = Notice("withheld", f"The totals of --what-if are withheld: {reason}.")
            return WhatIf(**unknown, changed_cells=None, withheld=reason), [notice]

        sums = np.sum(list(self._means.each(self._sums)), axis=0) / self._means.table.images
        before, changed_before, change = sums.tolist()
        if not any(block.contrast.any() for block in self._blocks):
            change = 0.0
        error = self._std_error()
        changed = Totals(before=changed_before, after=changed_before + change, change=change, std_error=error)
        if self.scenario.held:
            overall = Totals(before=before, after=before, change=0.0, std_error=None)
        else:
            overall = Totals(before=before, after=before + change, change=change, std_error=error)
        notices = []
        if not changed_before:
            notices.append(Notice("nothing_changed", "--what-if changes no term at any cell whose mean is positive."))
        return WhatIf(**overall, changed_cells=changed, withheld=None), notices

    def _sums(self, block: Block) -> tuple[float, float, float]:
        own = self._blocks[block.number]
        before = block.means[own.is_changed]
        return block.means.sum(), before.sum(), (own.after[own.is_changed] - before).sum()

    def _std_error(self) -> float | None:
        estimate = self._estimate
        if not estimate:
            return None
        gradient = self._through_means(estimate.terms)
        direct = dict(zip(self.scenario.terms, np.sum(list(self._means.each(self._direct)), axis=0), strict=True))
        gradient += [direct.get(term, 0.0) for term in estimate.terms]
        gradient /= self._means.table.images
        used = np.flatnonzero(gradient)
        variance = gradient[used] @ estimate.covariance[np.ix_(used, used)] @ gradient[used]
        return float(np.sqrt(variance)) if variance > 0 else None

    def _direct(self, block: Block) -> np.ndarray:
        own = self._blocks[block.number]
        weights = (own.after * own.contrast)[own.is_changed]
        return np.asarray(weights @ self.scenario.differences(block.cells[own.is_changed])[:, :-1])

    def _through_means(self, terms: list[int]) -> np.ndarray:
        """sum(v x~) is sum(v~ x), so one projection serves all the terms. At an exactly fitted edge x~ is 0."""
        means, fit = self._means, self._means.fit

        def amounts(shard: Shard) -> np.ndarray:
            own = self._blocks[shard.number]
            v = np.zeros((len(shard), 1))
            v[shard.live, 0] = (own.after - means.block_of(shard).means) * own.contrast
            return v

        projection = fit.solver.project(amounts, 1, EXACT)
        # The separated terms that stay as controls move with the effects.
        on_controls = np.zeros(0)
        if fit.terms:
            on_controls = fit.bread @ sum(
                means.table.each(lambda shard: amounts(shard)[:, 0] @ fit.residuals.at(shard))
            )

        def on_shard(shard: Shard) -> np.ndarray:
            v = amounts(shard)
            explained = projection.at(shard, v)[:, 0]
            if fit.terms:
                explained += fit.residuals.at(shard) @ on_controls
            return np.asarray((v[:, 0] - shard.weights * explained) @ values_in(shard, terms))

        return np.asarray(np.sum(list(means.table.each(on_shard)), axis=0))

    def _why_withheld(self) -> str | None:
        """The unchanged cells count too, as their total is the difference of two that are shown."""
        model = self._settings.model
        if not model.min_units:
            return None
        if estimate := self._estimate:
            is_shown = shown_terms(self._dataset, model, estimate.support, estimate.terms)
            if not all(is_shown[estimate.terms.index(term)] for term in self._moved_terms):
                return "it would give away a withheld term"
        changed_edges = self._means.each(
            lambda block: block.cells[self._blocks[block.number].is_changed & (block.counts > 0)]
        )
        edges = np.concatenate(list(changed_edges))
        if any(block.is_changed.any() for block in self._blocks) and self._has_too_few(edges, wanted=True):
            return f"the cells that it changes have fewer than {model.min_units} units"
        if len(edges) < len(self._dataset.edges) and self._has_too_few(edges, wanted=False):
            return f"the cells that it leaves alone have fewer than {model.min_units} units"
        return None

    def _has_too_few(self, edges: np.ndarray, wanted: bool) -> bool:
        """On some edges or, if not `wanted`, on all the others."""
        if not len(edges):
            if wanted:
                return True
            factors: tuple[Listed, ...] = ()
        else:
            factors = (Listed(tuple(range(edges.shape[1])), index_of_cells(edges), wanted),)
        marked: Dataset = dataclasses.replace(self._dataset, terms=(Term("what-if", factors),))
        return bool(Units(marked, support_on_edges(marked, [0]), self._settings.model).too_few(0))

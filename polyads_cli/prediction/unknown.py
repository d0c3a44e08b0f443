"""Means for the cells whose count is null, where the observed cells settle them.

The effects at such a cell come from a regression in which it has no weight. Whether they are settled is tested with a
random combination of the effects, and of the terms without an estimate: the same regression gives back its value at
the cell only if they are.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from polyads_cli.data.covariates.columns import CellBatch
from polyads_cli.data.covariates.factors import Indicator, Term, batches, product
from polyads_cli.data.dataset import Dataset
from polyads_cli.data.groupings import Grouping
from polyads_cli.data.keys import group_rows
from polyads_cli.prediction.listed import ListedTable, require_memory
from polyads_cli.prediction.means import Means
from polyads_cli.prediction.what_if import Counterfactual
from polyads_cli.spec.options import Settings

_TESTS = 2  # One alone would pass an unsettled cell about once in 100,000 times.
_GIVEN_BACK = 1e-5  # The test values are about 1, and a regression has seven digits.


@dataclass(frozen=True, eq=False)
class Predicted:
    cells: np.ndarray
    means: np.ndarray
    after: np.ndarray | None
    """NaN where the what-if has no value."""


def predict_unknown(means: Means, counterfactual: Counterfactual | None, settings: Settings) -> Predicted | None:
    dataset = means.dataset
    wanted = dataset.unknown[_has_values(dataset, dataset.unknown)] if len(dataset.unknown) else dataset.unknown
    if not len(wanted):
        return None
    lacking = [term for k, term in enumerate(dataset.terms) if k not in means.coefficients]
    controls = [dataset.terms[k] for k in means.coefficients] if lacking else []
    require_memory(means, 1 + _TESTS + len(controls), settings, "Giving a mean to the cells whose count is null")
    known = np.concatenate(list(means.each(lambda block: block.cells)))
    log_means = np.log(np.concatenate(list(means.each(lambda block: block.means))))
    cells = np.concatenate([known, wanted])
    is_known = np.arange(len(cells)) < len(known)

    index = _index(dataset, means.coefficients, cells)
    effects = np.append(log_means - index[is_known], np.zeros(len(wanted)))
    random = np.random.default_rng(0)
    tests = _random_effects(dataset.fixed_effects, dataset, cells, random)
    tests += _scaled(lacking, dataset, cells) @ random.normal(size=(len(lacking), _TESTS))
    columns = np.column_stack([effects, tests, _scaled(controls, dataset, cells)])
    table = ListedTable(means, cells, dataset.fixed_effects, settings, np.ones(len(cells)))
    fitted = table.regressed(columns, is_known.astype(np.float64))

    missed, of_controls = np.split((columns - fitted)[:, 1:], [_TESTS], axis=1)
    if controls:
        missed = missed - of_controls @ np.linalg.lstsq(of_controls[is_known], missed[is_known], rcond=None)[0]
    is_settled = ~is_known & table.in_use() & (np.abs(missed) < _GIVEN_BACK).all(axis=1)
    is_settled &= _has_known_products(dataset, cells, is_known)
    if not is_settled.any():
        return None
    predicted = np.exp(index + fitted[:, 0], where=is_settled, out=np.zeros(len(cells)))[is_settled]
    if not counterfactual:
        return Predicted(cells[is_settled], predicted, None)
    ratios = _ratios(means, counterfactual, cells[is_known | is_settled], log_means, settings)
    return Predicted(cells[is_settled], predicted, predicted * ratios)


def _ratios(
    means: Means, counterfactual: Counterfactual, cells: np.ndarray, log_means: np.ndarray, settings: Settings
) -> np.ndarray:
    """The means after over those before, at the cells that follow the known ones."""
    scenario = counterfactual.scenario
    coefficients = scenario.coefficients(means.coefficients)
    lacks_estimate = np.array([*(k not in means.coefficients for k in scenario.terms), False])
    change = np.concatenate([
        np.where(own[:, lacks_estimate].any(axis=1), np.nan, own @ coefficients)
        for own in (scenario.differences(batch.cells) for batch in batches(cells, means.dataset.columns))
    ])  # fmt: skip
    n_known = len(log_means)
    if scenario.held:
        shifts = np.zeros(len(cells))
        shifts[:n_known] = np.log(np.concatenate(list(means.each(counterfactual.after)))) - log_means - change[:n_known]
        tests = _random_effects(scenario.held, means.dataset, cells, np.random.default_rng(0))
        table = ListedTable(means, cells, scenario.held, settings, np.ones(len(cells)))
        fitted = table.regressed(np.column_stack([shifts, tests]), (np.arange(len(cells)) < n_known).astype(np.float64))
        is_settled = table.in_use() & (np.abs(fitted[:, 1:] - tests) < _GIVEN_BACK).all(axis=1)
        change += np.where(is_settled, fitted[:, 0], np.nan)
    return np.asarray(np.exp(change[n_known:]))


def _has_values(dataset: Dataset, cells: np.ndarray) -> np.ndarray:
    """Where every term, slope and key of an effect is known."""
    batch = CellBatch(cells, dataset.columns)
    slopes = [slope for effect in dataset.fixed_effects for slope in effect.slopes]
    has_values = np.ones(len(cells), np.bool_)
    for term in (*dataset.terms, *slopes, *filter(None, [dataset.offset])):
        has_values &= np.isfinite(product(term.factors, batch))
    for effect in dataset.fixed_effects:
        has_values &= (effect.codes_where_known(cells) >= 0).all(axis=1)
    return has_values


def _index(dataset: Dataset, coefficients: dict[int, float], cells: np.ndarray) -> np.ndarray:
    def on_batch(batch: CellBatch) -> np.ndarray:
        index = product(dataset.offset.factors, batch) if dataset.offset else np.zeros(len(batch.cells))
        for term, coefficient in coefficients.items():
            index += coefficient * product(dataset.terms[term].factors, batch)
        return index

    return np.concatenate([on_batch(batch) for batch in batches(cells, dataset.columns)])


def _scaled(terms: Sequence[Term], dataset: Dataset, cells: np.ndarray) -> np.ndarray:
    """A column for each term, whose largest size is 1."""
    values = np.zeros((len(cells), len(terms)))
    first = 0
    for batch in batches(cells, dataset.columns):
        for k, term in enumerate(terms):
            values[first : first + len(batch.cells), k] = product(term.factors, batch)
        first += len(batch.cells)
    sizes = np.abs(values).max(axis=0, initial=0)
    return np.asarray(values / np.where(sizes > 0, sizes, 1))


def _random_effects(
    effects: Sequence[Grouping], dataset: Dataset, cells: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    tests = np.zeros((len(cells), _TESTS))
    for effect in effects:
        groups, index = group_rows(effect.codes(cells), range(len(effect.keys)))
        multipliers = list(_scaled(effect.slopes, dataset, cells).T)
        if effect.has_level:
            multipliers.append(np.ones(len(cells)))
        for multiplier in multipliers:
            tests += random.normal(size=(len(index), _TESTS))[groups] * multiplier[:, None]
    return tests


def _has_known_products(dataset: Dataset, cells: np.ndarray, is_known: np.ndarray) -> np.ndarray:
    """A product of levels that is 0 on every observed cell is no term, and its effect must not be taken for 0."""
    products = {
        tuple(factor.places if isinstance(factor, Indicator) else factor for factor in term.factors): term.factors
        for term in dataset.terms
        if len(term.factors) > 1 and any(isinstance(factor, Indicator) for factor in term.factors)
    }
    has_known = np.ones(len(cells), np.bool_)
    for factors in products.values():
        dummies = [factor for factor in factors if isinstance(factor, Indicator)]
        amounts = [factor for factor in factors if not isinstance(factor, Indicator)]
        places, counts = [], []
        for batch in batches(cells, dataset.columns):
            places.append(np.column_stack([dummy.places.on(batch) for dummy in dummies]).astype(np.int32))
            counts.append(product(amounts, batch) != 0)
        groups, index = group_rows(np.concatenate(places), range(len(dummies)))
        is_counted = np.concatenate(counts)
        occurs = np.bincount(groups[is_known & is_counted], minlength=len(index)) > 0
        has_known &= occurs[groups] | ~is_counted
    return has_known

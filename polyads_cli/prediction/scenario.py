"""What `--what-if` and `--hold` ask for. It is checked before the fit, which may take hours."""

import dataclasses

import numpy as np

from polyads_cli.data.covariates.columns import CellBatch
from polyads_cli.data.covariates.factors import Term, product
from polyads_cli.data.covariates.what_if import with_changes
from polyads_cli.data.dataset import Dataset
from polyads_cli.data.edges.undirected import for_both_ends, require_symmetric_terms
from polyads_cli.data.groupings import Dim, Grouping, Key
from polyads_cli.errors import UsageError, suggest
from polyads_cli.formula.parser import parse_effects
from polyads_cli.spec.options import ModelOptions


class Scenario:
    def __init__(self, dataset: Dataset, model: ModelOptions) -> None:
        self._before = dataset
        self.after = with_changes(dataset, dict(model.what_if))
        self.terms = [k for k, term in enumerate(dataset.terms) if self.after.terms[k] is not term]
        """The positions of the terms that use a changed column."""
        self.held = _held_effects(dataset, model)
        if model.undirected:
            changed = [*(self.after.terms[k] for k in self.terms), *filter(None, [self.after.offset])]
            named = [dataclasses.replace(term, name=f"{term.name} in the what-if") for term in changed]
            require_symmetric_terms(named, self.after.columns, dataset.edges, dataset.mask, model)

    def differences(self, cells: np.ndarray) -> np.ndarray:
        """What the what-if adds to each of `terms` and, in a last column, to the offset."""
        before, after = self._before, self.after
        old_batch = CellBatch(cells, before.columns)
        new_batch = CellBatch(cells, after.columns)

        def difference(old: Term | None, new: Term | None) -> np.ndarray:
            if old is None or new is None or old is new or not len(cells):
                return np.zeros(len(cells))
            return np.asarray(product(new.factors, new_batch) - product(old.factors, old_batch))

        pairs = [*((before.terms[k], after.terms[k]) for k in self.terms), (before.offset, after.offset)]
        return np.array([difference(old, new) for old, new in pairs]).T

    def coefficients(self, by_term: dict[int, float]) -> np.ndarray:
        """One for each column of `differences`."""
        return np.array([*(by_term.get(k, 0.0) for k in self.terms), 1.0])


def _held_effects(dataset: Dataset, model: ModelOptions) -> list[Grouping]:
    if not model.hold:
        return []
    keys: dict[str, tuple[Key, ...]] = {dim: (Dim(dim, axis),) for axis, dim in enumerate(dataset.dims)}
    for effect in dataset.fixed_effects:
        for name in {key.name for key in effect.keys}:  # The two keys of a pair() share its name.
            keys[name] = tuple(key for key in effect.keys if key.name == name)
    effects = parse_effects(model.hold)
    if model.undirected:
        effects = for_both_ends(effects, model)
    for name in (name for effect in effects for name in effect):
        if name not in keys:
            raise UsageError(f"--hold names '{name}', which is no dim and in no fixed effect.{suggest(name, keys)}")
    return [Grouping(tuple(key for name in effect for key in keys[name])) for effect in effects]

"""What an output checker asks: how many nodes stand behind each number, and whether a few dominate."""

from typing import Any

import numpy as np

from polyads_cli.data.dataset import Dataset
from polyads_cli.data.factors import batches, product
from polyads_cli.data.keys import group_rows
from polyads_cli.estimate.estimate import Support
from polyads_cli.estimate.panel import time_axes
from polyads_cli.spec.options import Model


def unit_dims(dataset: Dataset, model: Model) -> list[str]:
    """The dims whose nodes are units to protect. A period is not one, and an event study's terms have one each."""
    untimed = [dim for axis, dim in enumerate(dataset.dims) if axis not in time_axes(dataset)]
    return list(model.unit_dims or untimed or dataset.dims)


class Units:
    """A term is given as its row in the support, and the whole fit as -1."""

    def __init__(self, dataset: Dataset, support: Support, model: Model) -> None:
        self._dims, self._nodes, self._least = dataset.dims, support.nodes, model.min_units or 0
        self._dataset = dataset
        self._factors = [set(dataset.terms[term].factors) for term in support.terms]
        self._totals = [np.bincount(dataset.edges[:, axis], dataset.counts, n) for axis, n in enumerate(dataset.sizes)]
        self.guarded = unit_dims(dataset, model) if model.min_units else []

    def too_few(self, term: int) -> list[str]:
        """The guarded dims on which a term rests on too few nodes."""
        ends = [self._dims[axis] for axis in self._dataset.undirected or ()]
        has_hubs = bool({*ends} & {*self.guarded}) and self._fewest_on_every_link(term) < self._least
        return [
            dim
            for dim in self.guarded
            if self._own_nodes(term, self._dims.index(dim)) < self._least or (has_hubs and dim in ends)
        ]

    def _fewest_on_every_link(self, term: int) -> int:
        """How few nodes could touch all of a term's links. Undirected, one node's partners fill both dims."""
        dataset, ends = self._dataset, self._dataset.undirected or ()
        values = [product(self._factors[term], batch) for batch in batches(dataset.edges, dataset.columns)]
        pairs = group_rows(dataset.edges[np.concatenate(values) != 0], ends)[1].keys
        degrees = np.bincount(np.unique(np.sort(pairs, axis=1), axis=0).ravel())
        return int(np.searchsorted(np.cumsum(np.sort(degrees)[::-1]), degrees.sum() / 2)) + 1

    def _own_nodes(self, term: int, axis: int) -> int:
        """Beside `x:C(region)`, the coefficient of `x` is that of the reference region alone."""
        marks, own = self._nodes[axis], self._factors[term]
        refining = [
            other
            for other, factors in enumerate(self._factors)
            if factors > own and all(factor.level == {axis} for factor in factors - own)
        ]
        return int((marks[term] & ~marks[refining].any(axis=0)).sum() or marks[term].sum())

    def behind(self, term: int) -> dict[str, dict[str, Any]]:
        described = {}
        for dim, marks, totals in zip(self._dims, self._nodes, self._totals, strict=True):
            held = np.sort(totals[marks[term]])
            largest, two = (float(held[-top:].sum() / held.sum()) if held.any() else None for top in (1, 2))
            described[dim] = {"nodes": len(held), "largest_share": largest, "largest_two_share": two}
        return described

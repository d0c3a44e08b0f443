"""What an output checker asks: how many units stand behind each number, and whether a few dominate.

Under `--min-units` a term that rests on too few is withheld. data/unit_ids.py keeps ids out of the terms' names.
"""

from collections import Counter
from contextlib import closing
from typing import Any

import numpy as np

from polyads_cli.data.covariates.columns import CellBatch
from polyads_cli.data.covariates.factors import BATCH_CELLS, batches, product
from polyads_cli.data.dataset import Dataset
from polyads_cli.data.keys import group_rows
from polyads_cli.data.unit_ids import HIDDEN, TypedIds, is_unnamed, unit_dims
from polyads_cli.errors import counted
from polyads_cli.inference.estimate import Support
from polyads_cli.inference.result import Dropped
from polyads_cli.runtime.executors import Threads
from polyads_cli.spec.options import ModelOptions

WHOLE_FIT = -1
# Some terms share a pass over the edges. Each holds its values on a batch, and a sum for every node.
_MOST_TERMS_AT_ONCE, _MOST_SUMS_AT_ONCE = 8, 1 << 20
_LEAST_BATCH_EDGES = 1 << 16  # Larger batches would add to a fit's peak memory. They pay only among many nodes.

_NodesOfTerms = dict[int, list[np.ndarray]]
"""For each of some terms, marks on the nodes of each axis."""


class Units:
    """A term is given as its row in the support, and the fit as `WHOLE_FIT`."""

    def __init__(self, dataset: Dataset, support: Support, model: ModelOptions) -> None:
        self._dataset = dataset
        self._dims = dataset.dims
        self._nodes = support.nodes
        self._min_units = model.min_units
        self._least = model.min_units or 0
        self._names = [dataset.terms[term].name for term in support.terms]
        self._factors = [set(dataset.terms[term].factors) for term in support.terms]
        self.guarded = unit_dims(dataset, model) if model.min_units else []

    def withheld(self, term: int) -> Dropped | None:
        """Why a term gets no number, if it may not."""
        name = self._names[term]
        if is_unnamed(name):
            return Dropped(name, "withheld", "is that of a single unit")
        if short := self.too_few(term):
            return Dropped(name, "withheld", f"rests on fewer than {self._least} nodes of {' and '.join(short)}")
        return None

    def too_few(self, term: int) -> list[str]:
        """The guarded dims on which a term rests on too few nodes."""
        if not self.guarded:
            return []
        ends = [self._dims[axis] for axis in self._dataset.undirected or ()]
        has_hubs = bool({*ends} & {*self.guarded}) and self._fewest_on_every_link(term) < self._least
        totals = self._unit_totals({term: [self._own_nodes(term, axis) for axis in range(len(self._dims))]})[term]
        return [dim for dim in self.guarded if len(totals[dim]) < self._least or (has_hubs and dim in ends)]

    def _unit_totals(self, nodes_of: _NodesOfTerms, threads: int = 1) -> dict[int, dict[str, np.ndarray]]:
        """For each dim and each finer column, the count that each unit has under some terms, among some nodes.

        A node that has only zeros under a term hides nobody, so it is no unit of that term.
        """
        dataset = self._dataset
        step = min(max(_LEAST_BATCH_EDGES, sum(dataset.sizes)), BATCH_CELLS)
        spans = (slice(first, first + step) for first in range(0, len(dataset.edges), step))
        with closing(Threads(threads)) as executor:
            sums = sum(executor.map(self._sums_in_batch, nodes_of, spans))
        totals = {}
        for (term, nodes), row in zip(nodes_of.items(), np.asarray(sums), strict=True):
            by_axis = np.split(row, np.cumsum(dataset.sizes)[:-1])
            kept = nodes if term == WHOLE_FIT else [held > 0 for held in by_axis]
            totals[term] = {dim: held[marks] for dim, held, marks in zip(self._dims, by_axis, kept, strict=True)}
            for name, units in dataset.units.items():
                under = [self._under(term, batch, nodes) for batch in batches(units.edges, dataset.columns)]
                totals[term][name] = units.totals(np.concatenate(under))
        return totals

    def _sums_in_batch(self, nodes_of: _NodesOfTerms, span: slice) -> np.ndarray:
        """A row for each term, with the nodes of all axes side by side."""
        dataset = self._dataset
        batch = CellBatch(dataset.edges[span], dataset.columns)
        counts = dataset.counts[span].astype(np.float64)
        rows = []
        for term, nodes in nodes_of.items():
            own = counts if term == WHOLE_FIT else np.where(self._under(term, batch, nodes), counts, 0)
            by_axis = [np.bincount(_indices(batch, axis), own, size) for axis, size in enumerate(dataset.sizes)]
            rows.append(np.concatenate(by_axis))
        return np.array(rows)

    def _under(self, term: int, batch: CellBatch, nodes: list[np.ndarray]) -> np.ndarray:
        """Which edges join some nodes, and have a value of a term other than 0."""
        values = product(() if term == WHOLE_FIT else self._factors[term], batch)
        chosen: np.ndarray = np.isfinite(values) & (values != 0)
        for axis, marks in enumerate(nodes):
            if not marks.all():
                chosen &= marks[_indices(batch, axis)]
        return chosen

    def _fewest_on_every_link(self, term: int) -> int:
        """How few nodes could touch all of a term's links. Undirected, one node's partners fill both dims."""
        dataset = self._dataset
        factors = () if term == WHOLE_FIT else self._factors[term]
        values = [product(factors, batch) for batch in batches(dataset.edges, dataset.columns)]
        pairs = group_rows(dataset.edges[np.concatenate(values) != 0], dataset.undirected or ())[1].keys
        degrees = np.bincount(np.unique(np.sort(pairs, axis=1), axis=0).ravel())
        return int(np.searchsorted(np.cumsum(np.sort(degrees)[::-1]), degrees.sum() / 2)) + 1

    def _own_nodes(self, term: int, axis: int) -> np.ndarray:
        """Beside `x:C(region)`, the coefficient of `x` is that of the reference region alone."""
        marks = self._nodes[axis]
        if term == WHOLE_FIT:
            return np.asarray(marks[term])
        own = self._factors[term]
        refining = [
            other
            for other, factors in enumerate(self._factors)
            if factors > own and all(factor.level == {axis} for factor in factors - own)
        ]
        left: np.ndarray = marks[term] & ~marks[refining].any(axis=0)
        return left if left.any() else marks[term]

    def evidence(self, shown: list[int], threads: int = 1) -> dict[str, Any]:
        """A result's `disclosure`, for the terms that it shows."""
        terms = [WHOLE_FIT, *shown]
        behind = {}
        at_once = min(_MOST_TERMS_AT_ONCE, 1 + _MOST_SUMS_AT_ONCE // sum(self._dataset.sizes))
        for first in range(0, len(terms), at_once):
            nodes_of = {term: [marks[term] for marks in self._nodes] for term in terms[first : first + at_once]}
            for term, totals in self._unit_totals(nodes_of, threads).items():
                behind[term] = {dim: _dominance(held) for dim, held in totals.items()}
        return {
            "min_units": self._min_units,
            "unit_dims": self.guarded,
            "fit": behind[WHOLE_FIT],
            "terms": {self._names[term]: behind[term] for term in shown},
            "terms_use_own_counts": True,
            "unnamed_terms": sum(is_unnamed(term.name) for term in self._dataset.terms),
        }


def _indices(batch: CellBatch, axis: int) -> np.ndarray:
    """The cells' nodes on an axis, as the type of index that numpy would otherwise convert to for each term."""
    nodes: np.ndarray = batch.once(("nodes", axis), lambda: batch.cells[:, axis].astype(np.intp))
    return nodes


def _dominance(totals: np.ndarray) -> dict[str, Any]:
    held = np.sort(totals)
    largest, two = (float(held[-top:].sum() / held.sum()) if held.any() else None for top in (1, 2))
    return {"nodes": len(held), "largest_share": largest, "largest_two_share": two}


def support_on_edges(dataset: Dataset, terms: list[int]) -> Support:
    """The nodes of the edges at which each term is not 0, for figures that no fit stands behind."""
    nodes = [np.zeros((len(terms) + 1, size), np.bool_) for size in dataset.sizes]
    for batch in batches(dataset.edges, dataset.columns):
        for row, factors in enumerate([*(dataset.terms[term].factors for term in terms), ()]):
            values = product(factors, batch)
            cells = batch.cells[np.isfinite(values) & (values != 0)]
            for axis, marks in enumerate(nodes):
                marks[row, cells[:, axis]] = True
    return Support(terms, nodes)


def has_enough_units(dataset: Dataset, model: ModelOptions) -> bool:
    """Whether `--min-units` lets anything be said of some data, such as one group of `--by`."""
    return not model.min_units or not Units(dataset, support_on_edges(dataset, []), model).too_few(WHOLE_FIT)


def counting_unnamed(dropped: list[Dropped]) -> list[Dropped]:
    """The terms of single units become one entry for each factor. Why each has no number is not told."""
    numbers = Counter(entry.term for entry in dropped)
    listed = []
    for entry in {entry.term: entry for entry in dropped}.values():
        if is_unnamed(entry.term):
            detail = f"stands for {counted(numbers[entry.term], 'term')} that would each name one unit"
            entry = Dropped(entry.term, "withheld", detail)
        listed.append(entry)
    return listed


def model_without_ids(saved: dict[str, Any], dataset: Dataset, model: ModelOptions) -> dict[str, Any]:
    """The options as a result saves them, without the ids of units."""
    if not model.min_units:
        return saved
    mask = TypedIds(dataset, model).mask

    def is_of_ids(factor: str) -> bool:
        return any(f":{mask(factor)}::{HIDDEN}" in f":{term.name}" for term in dataset.terms)

    masked = saved | {name: mask(saved[name]) for name in ("formula", "where") if saved[name]}
    for option in ("define", "what_if"):
        masked[option] = {name: mask(text) for name, text in saved[option].items()}
    masked["terms"] = list(dict.fromkeys(saved["terms"]))
    masked["fixed_effects"] = [mask(effect) for effect in saved["fixed_effects"]]
    masked["references"] = {
        mask(factor): HIDDEN if is_of_ids(factor) else level for factor, level in saved["references"].items()
    }
    if "level_labels" in saved:
        masked["level_labels"] = {name: found for name, found in saved["level_labels"].items() if not is_of_ids(name)}
    return masked

"""Putting a fit's numbers, warnings and provenance into a Result.

What an output checker asks: how many nodes stand behind each number, and whether a few dominate.
"""

import dataclasses
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from polyads_cli.data.covariates.factors import batches, product
from polyads_cli.data.dataset import Dataset
from polyads_cli.data.keys import group_rows
from polyads_cli.errors import NothingToEstimateError, Notice
from polyads_cli.inference.estimate import Estimate, Support
from polyads_cli.inference.result import Dropped, Result, infer_all
from polyads_cli.spec.options import ModelOptions, Settings


def unit_dims(dataset: Dataset, model: ModelOptions) -> list[str]:
    """The dims whose nodes are units to protect. A period is not one, and an event study's terms have one each."""
    untimed = [dim for axis, dim in enumerate(dataset.dims) if axis not in dataset.shape.periods.not_units]
    return list(model.unit_dims or untimed or dataset.dims)


class Units:
    """A term is given as its row in the support, and the whole fit as -1."""

    def __init__(self, dataset: Dataset, support: Support, model: ModelOptions) -> None:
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


def shown_terms(dataset: Dataset, model: ModelOptions, support: Support, terms: list[int]) -> np.ndarray:
    """Which of the estimated terms `--min-units` lets through. Diagnostics must rest on those alone."""
    if not model.min_units:
        return np.ones(len(terms), np.bool_)
    units = Units(dataset, support, model)
    return np.array([not units.too_few(support.terms.index(term)) for term in terms])


_MOST_WARNINGS_OF_A_KIND = 3


def summarise(dataset: Dataset, settings: Settings, estimate: Estimate) -> Result:
    """The result, without its timings. Its warnings are those that arose after the data was read."""
    model, order = settings.model, [term.name for term in dataset.terms]
    units, names = Units(dataset, estimate.support, model), [order[term] for term in estimate.terms]
    rows = [estimate.support.terms.index(term) for term in estimate.terms]
    shown, dropped = [], list(estimate.dropped)
    for place, (name, row) in enumerate(zip(names, rows, strict=True)):
        if short := units.too_few(row):
            detail = f"rests on fewer than {model.min_units} nodes of {' and '.join(short)}"
            dropped.append(Dropped(name, "withheld", detail))
        else:
            shown.append(place)
    if not shown:
        raise NothingToEstimateError(
            f"Every term is withheld: {dropped[-1].term} {dropped[-1].detail}. "
            "If the nodes of that dim are not units to protect, name those that are with --unit-dims."
        )
    dropped.sort(key=lambda reason: order.index(reason.term))
    covariance = [[_or_none(estimate.covariance[row, column]) for column in shown] for row in shown]

    def of_shown(values: np.ndarray | None) -> list[float | None] | None:
        return None if values is None else [_or_none(values[place]) for place in shown]

    return Result(
        coefficients=infer_all([names[k] for k in shown], estimate.beta[shown].tolist(), covariance, model.confidence),
        covariance=covariance,
        variance=estimate.variance,
        dropped=dropped,
        n_edges=dataset.n_links,
        n_polyads=estimate.n_polyads,
        converged=estimate.converged,
        iterations=estimate.iterations,
        dispersion=estimate.dispersion,
        warnings=[*_notices(dropped, model), *estimate.unsuited, *estimate.notices],
        model=_resolved_model(dataset, settings, estimate),
        timings={},
        sampling=estimate.sampling,
        concentration=estimate.concentration,
        disclosure={
            "min_units": model.min_units,
            "unit_dims": units.guarded,
            "fit": units.behind(-1),
            "terms": {names[place]: units.behind(rows[place]) for place in shown},
        },
        rows=dataset.rows,
        inputs=dataset.inputs,
        n_cells=estimate.n_cells,
        uncorrected=of_shown(estimate.uncorrected),
        monte_carlo_error=of_shown(estimate.monte_carlo_error),
        correction=estimate.correction,
    )


def _or_none(number: float) -> float | None:
    return float(number) if math.isfinite(number) else None


def _notices(dropped: list[Dropped], model: ModelOptions) -> Iterator[Notice]:
    if set(model.cluster) == set(model.dims) and model.method == "polyads":
        yield Notice(
            "clusters_are_cells",
            f"--cluster {','.join(model.cluster)} names every dim, so each cluster is one cell and nothing changes. "
            f"Name fewer dims. For multi-way clusters, write --cluster {'+'.join(model.dims[:2])}.",
        )
    for reason in dict.fromkeys(term.reason for term in dropped):
        alike = [term for term in dropped if term.reason == reason]
        if len(alike) <= _MOST_WARNINGS_OF_A_KIND:
            yield from (Notice(reason, f"{term.term} gets no estimate: it {term.detail}.") for term in alike)
        else:
            names = f"{alike[0].term}, {alike[1].term} ... {alike[-1].term}"
            yield Notice(
                reason, f"{len(alike)} terms are {reason} and get no estimate: {names}. The first {alike[0].detail}."
            )


def _resolved_model(dataset: Dataset, settings: Settings, estimate: Estimate) -> dict[str, Any]:
    """Every option that decides the numbers. Files appear by name alone; `inputs` has their hashes."""
    model = settings.model
    groups = (model, settings.reading)
    options = {field.name: getattr(group, field.name) for group in groups for field in dataclasses.fields(group)}
    options |= {
        "nodes": {",".join(dims): _name_of(data) for dims, data in model.nodes},
        "table": [_name_of(data) for data in model.table],
        "features": model.features and _name_of(model.features),
        "level": {name: list(dims) for name, dims in model.level},
        "fill": dict(model.fill),
        "define": dict(model.define),
        "min_count": estimate.min_count,
        "variance": model.variance or estimate.variance,
        "correction": estimate.correction,
        "fixed_effects": [effect.name for effect in dataset.fixed_effects],
        "terms": [term.name for term in dataset.terms],
    }
    plain = {name: list(value) if isinstance(value, tuple) else value for name, value in options.items()}
    return plain | dataset.resolved | ({"level_labels": dataset.level_labels} if dataset.level_labels else {})


def _name_of(given: Any) -> str:
    return Path(given).name if isinstance(given, str | Path) else getattr(given, "__name__", "<frame>")

"""Putting a fit's numbers, warnings and provenance into a Result."""

import dataclasses
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from polyads_cli.data.dataset import Dataset
from polyads_cli.errors import NothingToEstimateError, Notice
from polyads_cli.inference.cohorts import staggered_with_cells
from polyads_cli.inference.disclosure import Units, counting_unnamed, model_without_ids
from polyads_cli.inference.estimate import Estimate, Support
from polyads_cli.inference.result import Dropped, Result, infer_all
from polyads_cli.runtime.limits import thread_count
from polyads_cli.spec.options import ModelOptions, Settings

_MOST_WARNINGS_OF_A_KIND = 3


class AllWithheldError(NothingToEstimateError):
    """There is no result to show, though there is an `estimate`."""

    estimate: Estimate


def shown_terms(dataset: Dataset, model: ModelOptions, support: Support, terms: list[int]) -> np.ndarray:
    """Which of the estimated terms `--min-units` lets through. Diagnostics must rest on those alone."""
    if not model.min_units:
        return np.ones(len(terms), np.bool_)
    units = Units(dataset, support, model)
    return np.array([not units.withheld(support.terms.index(term)) for term in terms])


def summarise(dataset: Dataset, settings: Settings, estimate: Estimate) -> Result:
    """The result, without its timings. Its warnings are those that arose after the data was read."""
    model = settings.model
    order = [term.name for term in dataset.terms]
    names = [order[term] for term in estimate.terms]
    units = Units(dataset, estimate.support, model)
    rows = [estimate.support.terms.index(term) for term in estimate.terms]
    reasons = [units.withheld(row) for row in rows]
    shown = [place for place, reason in enumerate(reasons) if reason is None]
    dropped = counting_unnamed([*estimate.dropped, *filter(None, reasons)])
    if estimate.terms and not shown:
        last = [entry for entry in dropped if entry.reason == "withheld"][-1]
        error = AllWithheldError(
            f"Every term is withheld: {last.term} {last.detail}. "
            "If the nodes of that dim are not units to protect, name those that are with --unit-dims."
        )
        error.estimate = estimate
        raise error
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
        model=_resolved_model(dataset, settings, estimate, [estimate.terms[place] for place in shown]),
        timings={},
        sampling=estimate.sampling,
        concentration=estimate.concentration,
        disclosure=units.evidence([rows[place] for place in shown], thread_count(settings.run)),
        rows=dataset.rows,
        inputs=dataset.inputs,
        n_cells=estimate.n_cells,
        uncorrected=of_shown(estimate.uncorrected),
        monte_carlo_error=of_shown(estimate.monte_carlo_error),
        correction=estimate.correction,
        fit_statistics=estimate.fit_statistics,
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


def _resolved_model(dataset: Dataset, settings: Settings, estimate: Estimate, shown: list[int]) -> dict[str, Any]:
    settled: dict[str, Any] = {
        "min_count": estimate.min_count,
        "variance": settings.model.variance or estimate.variance,
        "correction": estimate.correction,
    }
    if dataset.resolved.get("staggered"):
        settled["staggered"] = staggered_with_cells(dataset, estimate.support, shown)
    return saved_options(dataset, settings) | settled


def saved_options(dataset: Dataset, settings: Settings) -> dict[str, Any]:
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
        "what_if": dict(model.what_if),
        "fixed_effects": [effect.name for effect in dataset.fixed_effects],
        "terms": [term.name for term in dataset.terms],
    }
    plain = {name: list(value) if isinstance(value, tuple) else value for name, value in options.items()}
    plain |= dataset.resolved
    if dataset.level_labels:
        plain["level_labels"] = dataset.level_labels
    return model_without_ids(plain, dataset, model)


def _name_of(given: Any) -> str:
    return Path(given).name if isinstance(given, str | Path) else getattr(given, "__name__", "<frame>")

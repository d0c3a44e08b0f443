"""Putting a fit's numbers, warnings and provenance into a Result."""

import dataclasses
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from polyads_cli.data.dataset import Dataset
from polyads_cli.errors import NothingToEstimateError, Notice, counted
from polyads_cli.estimate.disclosure import Units
from polyads_cli.estimate.identification import Identified
from polyads_cli.estimate.newton import Solution
from polyads_cli.estimate.result import Dropped, Result, infer_all
from polyads_cli.estimate.variance import Variance
from polyads_cli.network.census import Census
from polyads_cli.spec.options import Model, Settings

BUDGET_SLACK = 0.2


def reported_names(dataset: Dataset, identified: Identified) -> list[str]:
    return [dataset.terms[identified.selection.terms[k]].name for k in identified.reported]


def summarise(
    dataset: Dataset, settings: Settings, census: Census, identified: Identified, solution: Solution, variance: Variance
) -> Result:
    """The result, without its timings. Its warnings are those that arose after the data was read."""
    model, polyads = settings.model, identified.survey.polyads
    units, names = Units(dataset, identified, model), reported_names(dataset, identified)
    shown, dropped = [], list(identified.dropped)
    for place, (name, term) in enumerate(zip(names, identified.reported, strict=True)):
        if short := units.too_few(term):
            detail = f"rests on fewer than {model.min_units} nodes of {' and '.join(short)}"
            dropped.append(Dropped(name, "withheld", detail))
        else:
            shown.append(place)
    if not shown:
        raise NothingToEstimateError(
            f"Every term is withheld: {dropped[-1].term} {dropped[-1].detail}. "
            "If the nodes of that dim are not units to protect, name those that are with --unit-dims."
        )
    order = [term.name for term in dataset.terms]
    dropped.sort(key=lambda reason: order.index(reason.term))
    estimates = [solution.beta[identified.free.index(identified.reported[place])] for place in shown]
    covariance = [[_or_none(variance.covariance[row, column]) for column in shown] for row in shown]
    share = 1.0 if census.rate == math.inf else min(1.0, polyads / census.all_polyads)
    return Result(
        coefficients=infer_all([names[place] for place in shown], estimates, covariance, model.confidence),
        covariance=covariance,
        variance=variance.kind,
        dropped=dropped,
        n_edges=len(dataset.edges),
        n_polyads=polyads,
        converged=solution.converged,
        iterations=solution.iterations,
        dispersion=variance.dispersion,
        warnings=[*_notices(dropped, solution, model, polyads, share), *variance.notices],
        model=_resolved_model(dataset, settings, census.families[0].floor),
        timings={},
        sampling={
            "weighting": model.weighting,
            "max_polyads": model.max_polyads,
            "seed": model.seed,
            "share_used": share,
        },
        concentration=variance.concentration,
        disclosure={
            "min_units": model.min_units,
            "unit_dims": units.guarded,
            "fit": units.behind(-1),
            "terms": {names[place]: units.behind(identified.reported[place]) for place in shown},
        },
        rows=dataset.rows,
        inputs=dataset.inputs,
    )


def _or_none(number: float) -> float | None:
    return float(number) if math.isfinite(number) else None


def _notices(dropped: list[Dropped], solution: Solution, model: Model, polyads: int, share: float) -> Iterator[Notice]:
    if set(model.cluster) == set(model.dims):
        yield Notice(
            "clusters_are_cells",
            f"--cluster {','.join(model.cluster)} names every dim, so each cluster is one cell and nothing changes. "
            "It is not multi-way clustering. Name fewer dims.",
        )
    for term in dropped:
        yield Notice(term.reason, f"{term.term} gets no estimate: it {term.detail}.")
    if not solution.converged:
        advice = "Raise --max-iter" if solution.iterations == model.max_iter else "No step lowers the loss"
        yield Notice(
            "not_converged",
            f"Newton stopped after {counted(solution.iterations, 'iteration')} without converging. {advice}; "
            "look for extreme values in the terms and the offset, and for terms that are nearly collinear.",
        )
    excess = polyads / model.max_polyads - 1 if model.max_polyads else 0
    if excess > BUDGET_SLACK or (share < 1 and excess < -BUDGET_SLACK):
        yield Notice(
            "budget_missed",
            f"The sample has {counted(polyads, 'polyad')}, not the {model.max_polyads:,} asked for, as polyads are "
            "drawn in groups, and some are large beside the budget. The fit is valid all the same.",
        )


def _resolved_model(dataset: Dataset, settings: Settings, floor: int) -> dict[str, Any]:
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
        "min_count": floor,
        "fixed_effects": dataset.effects.names,
        "terms": [term.name for term in dataset.terms],
    }
    return {
        name: list(value) if isinstance(value, tuple) else value for name, value in options.items()
    } | dataset.resolved


def _name_of(given: Any) -> str:
    return Path(given).name if isinstance(given, str | Path) else getattr(given, "__name__", "<frame>")

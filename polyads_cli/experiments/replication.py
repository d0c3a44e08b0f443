"""One replication of a study: a draw, and each estimator's fit of it."""

import contextlib
import functools
import importlib
import json
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import polars as pl

from polyads_cli.errors import DataError, NotConvergedError, NothingToEstimateError, UsageError
from polyads_cli.estimate.result import Coefficient, Result
from polyads_cli.experiments.designs import Binary, Claims, Design, FourWay, ThreeWay, TwoWay
from polyads_cli.experiments.ppml import fit_ppml
from polyads_cli.experiments.simulate import draw
from polyads_cli.experiments.study_plan import Estimator, Plan
from polyads_cli.pipeline import run_fit
from polyads_cli.spec.options import resolve_settings

CONVERGED = "converged"
_SMALL = (ThreeWay(size=40), FourWay(size=30), Binary(size=30), TwoWay(size=100), Claims(share=0.02))

# What a draw can do to a fit, by the name it is counted under. Any other error is the caller's, and ends the run.
_FAILURES: Mapping[type[Exception], str] = {
    NothingToEstimateError: "nothing to estimate",
    NotConvergedError: "not converged",
    DataError: "data error",
}


@dataclass(frozen=True)
class Task:
    """Settings and replications count from 0."""

    setting: int
    replication: int
    estimators: tuple[Estimator, ...]


@dataclass(frozen=True)
class Row:
    """One term of one fit. `status` is `converged`, or says why there is no estimate with an interval."""

    setting: int
    replication: int
    seed: int
    estimator: str
    term: str
    truth: float
    status: str
    n_edges: int
    seconds: float
    estimate: float | None = None
    std_error: float | None = None
    conf_low: float | None = None
    conf_high: float | None = None
    n_polyads: int | None = None
    dispersion: float | None = None
    largest_cell_variance_share: float | None = None
    max_polyads_on_a_cell: int | None = None


@dataclass(frozen=True)
class _Outcome:
    """A fit's figures for each term, or the failure that left it without any."""

    terms: Mapping[str, dict[str, Any]]
    failure: str = ""
    message: str = ""


def replicate(plan: Plan, task: Task) -> tuple[list[Row], list[str]]:
    """The rows of one replication, and the messages of any data errors."""
    design, seed = plan.settings[task.setting], plan.seed_of(task.setting, task.replication)
    network = draw(design, seed)
    edges = pl.concat(network.blocks, rechunk=True)
    n_edges = int((edges[design.count] > 0).sum())
    rows, messages = [], []
    for estimator in task.estimators:
        _warm_up(design.name, estimator.method, json.dumps(estimator.options))
        start = time.perf_counter()
        outcome = _fit(estimator, design, edges, network.nodes, seed, plan.confidence)
        seconds = round(time.perf_counter() - start, 6)
        for term, truth in design.truth.items():
            figures = outcome.terms.get(term, {"status": outcome.failure or "collinear"})
            key = (task.setting, task.replication, seed, estimator.label, term, truth)
            rows.append(Row(*key, n_edges=n_edges, seconds=seconds, **figures))
        if outcome.failure == _FAILURES[DataError]:
            messages.append(f"Estimator '{estimator.label}' could not use a draw: {outcome.message}")
    return rows, messages


@functools.cache
def _warm_up(name: str, method: str, options: str) -> None:
    """Load and compile what an estimator needs, once in each process, so that no replication is timed with it."""
    if method == "ppml":
        importlib.import_module("pyfixest.estimation")
        return
    design = next(small for small in _SMALL if small.name == name)
    network = draw(design, 0)
    with contextlib.suppress(*_FAILURES):
        _fit_polyads(design, pl.concat(network.blocks), network.nodes, json.loads(options))


def _fit_polyads(
    design: Design, edges: pl.DataFrame, nodes: Mapping[str, pl.DataFrame], options: Mapping[str, Any]
) -> Result:
    return run_fit(edges, resolve_settings({**design.fit_options(), "nodes": dict(nodes), **options, "threads": 1}))


def _fit(
    estimator: Estimator,
    design: Design,
    edges: pl.DataFrame,
    nodes: Mapping[str, pl.DataFrame],
    seed: int,
    confidence: float,
) -> _Outcome:
    try:
        if estimator.method == "ppml":
            return _Outcome({c.term: _figures(c) for c in fit_ppml(design, edges, nodes, confidence)})
        result = _fit_polyads(design, edges, nodes, {**estimator.options, "seed": seed, "confidence": confidence})
    except tuple(_FAILURES) as error:
        return _Outcome({}, _failure_name(error), str(error))
    terms: dict[str, dict[str, Any]] = {d.term: {"status": d.reason} for d in result.dropped}
    for c in result.coefficients:
        terms[c.term] = _figures(c) if result.converged else {"status": _FAILURES[NotConvergedError]}
    for term in design.truth:
        if term not in terms:
            raise UsageError(f"Estimator '{estimator.label}' lacks the design's term {term}. Add it to its formula.")
    concentration = result.concentration or {}
    shared = {name: concentration.get(name) for name in ("largest_cell_variance_share", "max_polyads_on_a_cell")}
    shared |= {"n_polyads": result.n_polyads, "dispersion": result.dispersion}
    return _Outcome({term: figures | shared for term, figures in terms.items()})


def _failure_name(error: Exception) -> str:
    return next(name for kind, name in _FAILURES.items() if isinstance(error, kind))


def _figures(c: Coefficient) -> dict[str, Any]:
    status = CONVERGED if c.std_error else "no standard error"
    return {"status": status, **{name: getattr(c, name) for name in ("estimate", "std_error", "conf_low", "conf_high")}}

"""One replication of a study: a draw, and each estimator's fit of it."""

import contextlib
import functools
import json
import os
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import polars as pl

from polyads_cli.data.dataset import Dataset
from polyads_cli.data.load import load_dataset
from polyads_cli.errors import DataError, NotConvergedError, NothingToEstimateError, UsageError
from polyads_cli.formula.parser import quoted
from polyads_cli.inference.result import Coefficient, Result
from polyads_cli.pipeline import fit_dataset, run_fit
from polyads_cli.spec.options import resolve_settings
from polyads_cli.studies.designs import Binary, Claims, Design, FourWay, Mixed, Planted, ThreeWay, TwoWay
from polyads_cli.studies.planted import plant
from polyads_cli.studies.simulate import draw
from polyads_cli.studies.study_plan import Estimator, Plan, panel_files

CONVERGED = "converged"
_DIAGNOSTICS = ("largest_cell_variance_share", "max_polyads_on_a_cell", "edges_per_effect")
_CHOOSE_KERNELS = ("method", "model", "variance")
_SMALL = (ThreeWay(size=40), FourWay(size=30), Binary(size=30), TwoWay(size=100), Claims(share=0.02), Mixed(size=20))

# What a draw can do to a fit, by the name it is counted under. Any other error is the caller's, and ends the run.
_FAILURES: Mapping[type[Exception], str] = {
    NothingToEstimateError: "nothing to estimate",
    NotConvergedError: "not converged",
    DataError: "data error",
}


@dataclass(frozen=True)
class Replication:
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
    edges_per_effect: float | None = None
    warnings: str | None = None
    """The fit's codes, between spaces, or `none`."""


@dataclass(frozen=True)
class _Outcome:
    """A fit's figures for each term, or the failure that left it without any."""

    terms: Mapping[str, dict[str, Any]]
    failure: str = ""
    message: str = ""


def replicate(plan: Plan, task: Replication) -> tuple[list[Row], list[str]]:
    """The rows of one replication, and the messages of any data errors."""
    design, seed = plan.settings[task.setting], plan.seed_of(task.setting, task.replication)
    drawn = _Planting(plan, design, seed) if isinstance(design, Planted) else _Simulation(design, seed)
    rows, messages = [], []
    for estimator in task.estimators:
        options = {**estimator.options, "method": estimator.method}
        drawn.warm_up(options)
        start = time.perf_counter()
        outcome = _fit(estimator.label, design, drawn, {**options, "seed": seed, "confidence": plan.confidence})
        seconds = round(time.perf_counter() - start, 6)
        for term, truth in design.truth.items():
            figures = outcome.terms.get(term, {"status": outcome.failure or "collinear"})
            key = (task.setting, task.replication, seed, estimator.label, term, truth)
            rows.append(Row(*key, n_edges=drawn.n_edges, seconds=seconds, **figures))
        if outcome.failure == _FAILURES[DataError]:
            messages.append(f"Estimator '{estimator.label}' could not use a draw: {outcome.message}")
    return rows, messages


class _Simulation:
    def __init__(self, design: Design, seed: int) -> None:
        network = draw(design, seed)
        self._design, self._nodes, self._edges = design, dict(network.nodes), pl.concat(network.blocks, rechunk=True)
        self.n_edges = int((self._edges[design.count] > 0).sum())

    def warm_up(self, options: Mapping[str, Any]) -> None:
        _warm_up(self._design.name, json.dumps(options))

    def fit(self, options: Mapping[str, Any]) -> Result:
        given = {**self._design.fit_options(), "nodes": self._nodes, **options, "threads": 1}
        return run_fit(self._edges, resolve_settings(given))


class _Planting:
    def __init__(self, plan: Plan, design: Planted, seed: int) -> None:
        self._panel, self._design, self._seed = plan.panel, design, seed
        self.n_edges = 0

    def warm_up(self, options: Mapping[str, Any]) -> None:
        with contextlib.suppress(*_FAILURES):
            self._read(options)
        _warm_up(ThreeWay.name, json.dumps({name: options[name] for name in _CHOOSE_KERNELS if name in options}))

    def fit(self, options: Mapping[str, Any]) -> Result:
        settings = resolve_settings(
            {name: v for name, v in {**self._panel, **options, "threads": 1}.items() if name != "data"}
        )
        model = settings.model
        dataset = plant(self._read(options), self._design, self._seed, bool(model.formula), model.min_count)
        self.n_edges = dataset.n_links
        return fit_dataset(dataset, settings)

    def _read(self, options: Mapping[str, Any]) -> Dataset:
        own = {name: value for name, value in options.items() if name not in ("seed", "confidence", "variance")}
        stamps = [os.stat(path).st_mtime_ns for path in panel_files(self._panel) if os.path.exists(path)]
        return _read_panel(json.dumps({**self._panel, **own}), tuple(stamps))


@functools.lru_cache(maxsize=8)
def _read_panel(options: str, stamps: tuple[int, ...]) -> Dataset:
    """Once in each process, unless the files change."""
    given = json.loads(options)
    data = given.pop("data")
    if "formula" not in given:  # The reader needs a term, which the planted one then replaces.
        model = resolve_settings(given).model
        count, dim = quoted(model.count) if model.count else "", quoted(model.dims[0])
        given["formula"] = f"{count} ~ I({dim} == {dim})"
    return load_dataset(data, resolve_settings(given))


@functools.cache
def _warm_up(name: str, options: str) -> None:
    """Load and compile what an estimator needs, once in each process, so that no replication is timed with it."""
    with contextlib.suppress(*_FAILURES):
        _Simulation(next(small for small in _SMALL if small.name == name), 0).fit(json.loads(options))


def _fit(label: str, design: Design, drawn: _Simulation | _Planting, options: Mapping[str, Any]) -> _Outcome:
    try:
        result = drawn.fit(options)
    except tuple(_FAILURES) as error:
        return _Outcome({}, _failure_name(error), str(error))
    terms: dict[str, dict[str, Any]] = {d.term: {"status": d.reason} for d in result.dropped}
    for c in result.coefficients:
        terms[c.term] = _figures(c) if result.converged else {"status": _FAILURES[NotConvergedError]}
    for term in design.truth:
        if term not in terms:
            raise UsageError(f"Estimator '{label}' lacks the design's term {term}. Add it to its formula.")
    concentration = result.concentration or {}
    shared = {name: concentration.get(name) for name in _DIAGNOSTICS}
    codes = " ".join(dict.fromkeys(notice.code for notice in result.warnings))
    shared |= {"n_polyads": result.n_polyads, "dispersion": result.dispersion, "warnings": codes or "none"}
    return _Outcome({term: figures | shared for term, figures in terms.items()})


def _failure_name(error: Exception) -> str:
    return next(name for kind, name in _FAILURES.items() if isinstance(error, kind))


def _figures(c: Coefficient) -> dict[str, Any]:
    status = CONVERGED if c.std_error else "no standard error"
    return {"status": status, **{name: getattr(c, name) for name in ("estimate", "std_error", "conf_low", "conf_high")}}

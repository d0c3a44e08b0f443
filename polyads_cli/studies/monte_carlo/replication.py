"""One replication of a study: a draw, and each estimator's fit of it."""

import contextlib
import dataclasses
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
from polyads_cli.inference.result import Result
from polyads_cli.pipeline import fit_dataset, run_fit
from polyads_cli.spec.options import Settings, resolve_settings
from polyads_cli.studies.designs import Binary, Claims, Design, FourWay, Planted, ThreeWay, TwoWay
from polyads_cli.studies.draws.planted import plant
from polyads_cli.studies.monte_carlo.plan import Plan, RealPanel, StudyEstimator, StudySetting
from polyads_cli.studies.simulate import draw

CONVERGED = "converged"
NOT_CONVERGED = "not converged"
NOTHING_TO_ESTIMATE = "nothing to estimate"
DATA_ERROR = "data error"
REFUSED = "refused"
# What a draw can do to a fit. Any other error ends the run.
_STATUSES: Mapping[type[Exception], str] = {
    NothingToEstimateError: NOTHING_TO_ESTIMATE,
    NotConvergedError: NOT_CONVERGED,
    DataError: DATA_ERROR,
    UsageError: REFUSED,
}

# The options that change a fit but not how its data is read. Estimators that differ only in these share one reading.
_NOT_FOR_READING = (
    "method",
    "variance",
    "correction",
    "exact_leverage",
    "weighting",
    "max_polyads",
    "max_iter",
    "tol",
    "confidence",
    "seed",
)
# The options that decide which kernels a fit loads, and the draws on which they are loaded.
_CHOOSE_KERNELS = ("method", "model", "variance", "correction", "weighting")
_SMALL_DESIGNS = (ThreeWay(size=40), FourWay(size=30), Binary(size=30), TwoWay(size=100), Claims(share=0.02))


@dataclass(frozen=True)
class Replication:
    """Settings and replications count from 0."""

    setting: int
    replication: int
    estimators: tuple[StudyEstimator, ...]
    bunch_dispersion: float | None = None
    """Where whole bunches are planted, the dispersion that sizes them."""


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
    method: str | None = None
    """This and the next two are those of the result, so under `auto` they are the ones chosen."""
    model: str | None = None
    correction: str | None = None


@dataclass(frozen=True)
class Failure:
    """Why an estimator made nothing of a draw."""

    status: str
    message: str


def replicate(plan: Plan, task: Replication) -> tuple[list[Row], dict[str, Failure]]:
    """The rows of one replication, and the failures among its fits, by estimator."""
    setting = plan.settings[task.setting]
    seed = plan.seed_of(task.setting, task.replication)
    drawn = _Draw(setting, seed, task.bunch_dispersion)
    rows = []
    failures = {}
    for estimator in task.estimators:
        options = {**estimator.options, "method": estimator.method, "seed": seed, "confidence": plan.confidence}
        outcome, seconds = _fit(drawn, options)
        key = (task.setting, task.replication, seed, estimator.label)
        for term, truth in setting.design.truth.items():
            if isinstance(outcome, Failure):
                failures[estimator.label] = outcome
                rows.append(Row(*key, term, truth, outcome.status, drawn.n_edges, seconds))
            else:
                rows.append(_with_result(Row(*key, term, truth, CONVERGED, drawn.n_edges, seconds), outcome))
    return rows, failures


def panel_dispersion(setting: StudySetting) -> float | None:
    """What PPML reports on a planted setting's pairs when nothing is thinned. It reports none for amounts."""
    assert isinstance(setting.design, Planted)
    placebo = dataclasses.replace(setting, design=dataclasses.replace(setting.design, effect=0.0))
    outcome, _ = _fit(_Draw(placebo, seed=0), {"method": "ppml"})
    return None if isinstance(outcome, Failure) else outcome.dispersion


class _Draw:
    """One draw, which is read and checked once for all the estimators that read it alike."""

    def __init__(self, setting: StudySetting, seed: int, bunch_dispersion: float | None = None) -> None:
        self.setting = setting
        self._seed = seed
        self._bunch_dispersion = bunch_dispersion
        self._datasets: dict[str, Dataset] = {}
        self.n_edges = 0
        if setting.panel is None:
            network = draw(setting.design, seed)
            self._nodes = dict(network.nodes)
            self._edges = pl.concat(network.blocks, rechunk=True)
            self.n_edges = int((self._edges[setting.design.count] > 0).sum())

    def dataset(self, options: Mapping[str, Any], settings: Settings) -> Dataset:
        reading = {name: value for name, value in options.items() if name not in _NOT_FOR_READING}
        if settings.model.model == "poisson" and not settings.model.min_count:
            reading["method"] = "ppml"  # It alone reads amounts as well as counts.
        key = json.dumps(reading, sort_keys=True)
        if key not in self._datasets:
            self._datasets[key] = self._read(reading, settings)
        return self._datasets[key]

    def _read(self, reading: Mapping[str, Any], settings: Settings) -> Dataset:
        design = self.setting.design
        if self.setting.panel is None:
            return load_dataset(self._edges, resolve_settings({"nodes": self._nodes, **reading}))
        assert isinstance(design, Planted)
        model = settings.model
        whole = _whole_panel(self.setting.panel, reading)
        dataset = plant(whole, design, self._seed, bool(model.formula), model.min_count, self._bunch_dispersion)
        self.n_edges = dataset.n_links
        return dataset


def _fit(drawn: _Draw, own_options: Mapping[str, Any]) -> tuple[Result | Failure, float]:
    """A fit, and the seconds that it took once the draw was read."""
    options = {**drawn.setting.fit_options(), **own_options, "threads": 1}
    try:
        settings = resolve_settings(options)
    except UsageError as error:
        return Failure(REFUSED, str(error)), 0.0
    try:
        dataset = drawn.dataset(options, settings)  # A UsageError here is a mistake in the config, and ends the run.
    except (DataError, NothingToEstimateError) as error:
        return _failure(error), 0.0

    _warm_up(drawn.setting.design.name, json.dumps({name: options.get(name) for name in _CHOOSE_KERNELS}))
    start = time.perf_counter()
    outcome: Result | Failure
    try:
        outcome = fit_dataset(dataset, settings)
    except tuple(_STATUSES) as error:
        outcome = _failure(error)
    return outcome, round(time.perf_counter() - start, 6)


def _failure(error: Exception) -> Failure:
    return Failure(next(status for kind, status in _STATUSES.items() if isinstance(error, kind)), str(error))


def _with_result(row: Row, result: Result) -> Row:
    concentration = result.concentration or {}
    row = dataclasses.replace(
        row,
        n_polyads=result.n_polyads,
        dispersion=result.dispersion,
        largest_cell_variance_share=concentration.get("largest_cell_variance_share"),
        max_polyads_on_a_cell=concentration.get("max_polyads_on_a_cell"),
        edges_per_effect=concentration.get("edges_per_effect"),
        warnings=" ".join(dict.fromkeys(notice.code for notice in result.warnings)) or "none",
        method=result.model["method"],
        model=result.model["model"],
        correction=result.correction,
    )
    for dropped in result.dropped:
        if dropped.term == row.term:
            return dataclasses.replace(row, status=dropped.reason)
    found = next((coefficient for coefficient in result.coefficients if coefficient.term == row.term), None)
    if found is None:
        raise UsageError(f"Estimator '{row.estimator}' lacks the design's term {row.term}. Add it to its formula.")
    if not result.converged:
        return dataclasses.replace(row, status=NOT_CONVERGED)
    return dataclasses.replace(
        row,
        status=CONVERGED if found.std_error else "no standard error",
        estimate=found.estimate,
        std_error=found.std_error,
        conf_low=found.conf_low,
        conf_high=found.conf_high,
    )


def _whole_panel(panel: RealPanel, reading: Mapping[str, Any]) -> Dataset:
    """Read once in each process, unless the files change."""
    stamps = [os.stat(path).st_mtime_ns for path in panel.files if os.path.exists(path)]
    return _read_panel(panel.data, json.dumps(reading), tuple(stamps))


@functools.lru_cache(maxsize=16)
def _read_panel(data: tuple[str, ...], reading: str, stamps: tuple[int, ...]) -> Dataset:
    options = json.loads(reading)
    if "formula" not in options:  # The reader needs a term, which the planted one then replaces.
        model = resolve_settings(options).model
        count = quoted(model.count) if model.count else ""
        dim = quoted(model.dims[0])
        options["formula"] = f"{count} ~ I({dim} == {dim})"
    return load_dataset(list(data), resolve_settings(options))


@functools.cache
def _warm_up(name: str, options: str) -> None:
    """Load and compile what an estimator needs, once in each process, so that no replication is timed with it."""
    design: Design = next((small for small in _SMALL_DESIGNS if small.name == name), _SMALL_DESIGNS[0])
    network = draw(design, 0)
    chosen = {option: value for option, value in json.loads(options).items() if value is not None}
    with contextlib.suppress(*_STATUSES):
        settings = resolve_settings({**design.fit_options(), "nodes": dict(network.nodes), **chosen, "threads": 1})
        run_fit(pl.concat(network.blocks), settings)

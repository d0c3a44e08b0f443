"""`--method auto`: measure the data with PPML, let `advice.choice` decide, and fit. PPML's work is not done twice."""

import dataclasses
import shlex
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from polyads_cli.advice import remedies
from polyads_cli.advice.choice import (
    LEAST_DISPERSION,
    MOST_DISPERSION,
    Choice,
    choose,
    clusters_for,
    forced_choice,
    to_try,
)
from polyads_cli.data.dataset import Dataset
from polyads_cli.errors import DataError, NothingToEstimateError, RefusalError
from polyads_cli.inference.estimate import Estimate, Evidence
from polyads_cli.inference.forecast import Forecast
from polyads_cli.inference.result import MethodChoice, Result
from polyads_cli.inference.summary import summarise
from polyads_cli.methods.registry import METHODS, Estimator
from polyads_cli.runtime.progress import Journal
from polyads_cli.spec.options import Settings

if TYPE_CHECKING:
    from polyads_cli.methods.ppml.method import Ppml

_MEASURING = Choice("ppml", "It measures the dispersion and the bias.", variance="probed")
_BY_PPML = ("ppml", "debiased")


@dataclass(frozen=True, eq=False)
class _Measured:
    evidence: Evidence
    ppml: "Ppml | None" = None
    polyads: Estimate | None = None
    """If they were tried. It is the fit of the choice, should that be polyads."""


def fit(dataset: Dataset, settings: Settings, folder: Path, journal: Journal) -> tuple[Result, Estimate]:
    with _measuring(dataset, settings, folder, journal) as measured:
        choice = choose(dataset, settings.model, measured.evidence)
        chosen_data, chosen = _as_chosen(dataset, settings, choice)
        options = choice.options
        if chosen.model.cluster != settings.model.cluster:
            options["cluster"] = shlex.quote(",".join(chosen.model.cluster))
        flags = remedies.flags_of(options)
        journal.progress.say(f"Chosen: {flags}. {choice.reason}")
        estimate = measured.polyads if choice.method == "polyads" else None
        if measured.ppml and choice.method in _BY_PPML:
            estimate = measured.ppml.estimate(chosen)
    del measured  # PPML's table would take memory from the chosen method.
    if estimate is None:
        estimate = _estimator(chosen_data, chosen).fit(chosen_data, chosen, folder, journal)
    result = summarise(chosen_data, chosen, estimate)

    warnings = list(result.warnings)
    if dataset.shape.period_is_guessed and "cluster" in options:
        warnings.append(dataset.shape.period_notice())
    is_biased = any(notice.code in remedies.BIAS_CODES for notice in warnings)
    if is_biased or not choice.is_sure or not result.converged:
        warnings.append(remedies.no_sure_method(f"The best at hand is {choice.method}."))
    record = MethodChoice(method=choice.method, reason=choice.reason, flags=flags)
    return dataclasses.replace(result, warnings=warnings, choice=record), estimate


def plan(dataset: Dataset, settings: Settings, journal: Journal) -> Forecast:
    """The cost of the method that is likely to be chosen, with that of the PPML which measures the data."""
    choice = forced_choice(dataset, settings.model, Evidence())
    measuring = None
    if choice is None:
        measured_data, measured = _as_chosen(dataset, settings, _MEASURING)
        measuring = METHODS["ppml"].estimator.plan(measured_data, measured, journal)
        choice = choose(dataset, settings.model, Evidence(dataset.shape.most_dispersion))
    chosen_data, chosen = _as_chosen(dataset, settings, choice)
    journal.progress.say(f"The plan is for {choice.method}, the likely choice. The fit measures the data, and decides.")
    forecast = _estimator(chosen_data, chosen).plan(chosen_data, chosen, journal)
    if measuring is None or choice.method in _BY_PPML:
        return forecast
    return dataclasses.replace(
        forecast,
        seconds=round(forecast.seconds + measuring.seconds, 2),
        memory_bytes=max(forecast.memory_bytes, measuring.memory_bytes),
    )


def measure(dataset: Dataset, settings: Settings, folder: Path, journal: Journal) -> Evidence:
    """What `fit` would base its choice on."""
    with _measuring(dataset, settings, folder, journal) as measured:
        return measured.evidence


@contextmanager
def _measuring(dataset: Dataset, settings: Settings, folder: Path, journal: Journal) -> Iterator[_Measured]:
    if forced_choice(dataset, settings.model, Evidence()):
        yield _Measured(Evidence())
        return
    from polyads_cli.methods.ppml.method import solve

    with ExitStack() as stack:
        try:
            ppml = stack.enter_context(solve(*_as_chosen(dataset, settings, _MEASURING), folder, journal))
        except DataError:
            if not _may_lack_zero_cells(dataset, settings):
                raise
            yield _Measured(Evidence(knows_zero_cells=False))
            return
        trial = to_try(dataset, settings.model, ppml.evidence)
        if trial is None:
            yield _Measured(ppml.evidence, ppml)
            return
        try:
            polyads = METHODS["polyads"].estimator.fit(*_as_chosen(dataset, settings, trial), folder, journal)
        except NothingToEstimateError:
            polyads = None
        evidence = _after_polyads(ppml.evidence, polyads)
        is_as_tried = choose(dataset, settings.model, evidence).options == trial.options
        yield _Measured(evidence, ppml, polyads if is_as_tried else None)


def _after_polyads(evidence: Evidence, polyads: Estimate | None) -> Evidence:
    if polyads is None:
        return dataclasses.replace(evidence, polyads_are_thin=True)
    codes = {notice.code for notice in (*polyads.unsuited, *polyads.notices)}
    is_separated = any(term.reason == "separated" for term in polyads.dropped)
    are_thin = is_separated or not codes.isdisjoint(("thin_evidence", "no_standard_error", "not_converged"))
    dispersion = evidence.dispersion
    if polyads.dispersion is not None and "overdispersion" not in codes:
        dispersion = min(max(polyads.dispersion, LEAST_DISPERSION), MOST_DISPERSION)
    return dataclasses.replace(evidence, dispersion=dispersion, polyads_are_thin=are_thin)


def _may_lack_zero_cells(dataset: Dataset, settings: Settings) -> bool:
    """Whether a column is known at the positive cells alone, and polyads could do with those."""
    stranded = dataset.edge_only - dict(settings.model.fill).keys()
    return bool(stranded) and METHODS["polyads"].why_not(dataset, settings.model) is None


def _as_chosen(dataset: Dataset, settings: Settings, choice: Choice) -> tuple[Dataset, Settings]:
    options: dict[str, object] = {"model": choice.model, **choice.options}
    del options["method"]
    if axes := clusters_for(dataset, settings.model, choice.method):
        options["cluster"] = tuple(dataset.dims[axis] for axis in axes)
        dataset = dataset.clustered_on(axes)
    return dataset, settings.for_method(choice.method, **options)


def _estimator(dataset: Dataset, settings: Settings) -> Estimator:
    method = METHODS[settings.model.method]
    if finding := method.why_not(dataset, settings.model):
        raise RefusalError(finding, "No other method takes these options.")
    return method.estimator

"""`--method auto`: measure the data with PPML, let `advice.choice` decide, and fit. PPML's work is not done twice."""

import dataclasses
import shlex
from pathlib import Path

from polyads_cli.advice import remedies
from polyads_cli.advice.choice import Choice, choose, clusters_for, forced_choice
from polyads_cli.data.dataset import Dataset
from polyads_cli.errors import DataError, RefusalError
from polyads_cli.inference.estimate import Estimate, Evidence
from polyads_cli.inference.forecast import Forecast
from polyads_cli.inference.result import MethodChoice, Result
from polyads_cli.inference.summary import summarise
from polyads_cli.methods.registry import METHODS, Estimator
from polyads_cli.runtime.progress import Journal
from polyads_cli.spec.options import Settings

_WITHOUT_ZERO_CELLS = Evidence(knows_zero_cells=False)


def fit(dataset: Dataset, settings: Settings, folder: Path, journal: Journal) -> Result:
    choice = forced_choice(dataset, settings.model, Evidence())
    estimate = None
    if choice is None:
        choice, estimate = _measure_and_fit(dataset, settings, folder, journal)
    chosen_data, chosen = _as_chosen(dataset, settings, choice)
    options = choice.options
    if chosen.model.cluster != settings.model.cluster:
        options["cluster"] = shlex.quote(",".join(chosen.model.cluster))
    flags = remedies.flags_of(options)
    journal.progress.say(f"Chosen: {flags}. {choice.reason}")
    if estimate is None:
        estimate = _estimator(chosen_data, chosen).fit(chosen_data, chosen, folder, journal)
    result = summarise(chosen_data, chosen, estimate)

    warnings = list(result.warnings)
    if dataset.shape.period_is_guessed and "cluster" in options:
        warnings.append(dataset.shape.period_notice())
    if not choice.is_sure or any(notice.code in remedies.BIAS_CODES for notice in warnings):
        warnings.append(remedies.no_sure_method(f"The best at hand is {choice.method}."))
    record = MethodChoice(method=choice.method, reason=choice.reason, flags=flags)
    return dataclasses.replace(result, warnings=warnings, choice=record)


def plan(dataset: Dataset, settings: Settings, journal: Journal) -> Forecast:
    """The cost of the method that is likely to be chosen, with that of the PPML which measures the data."""
    choice = forced_choice(dataset, settings.model, Evidence())
    measuring = None
    if choice is None:
        measured_data, measured = _as_chosen(dataset, settings, Choice("ppml", "", variance="probed"))
        measuring = METHODS["ppml"].estimator.plan(measured_data, measured, journal)
        choice = choose(dataset, settings.model, Evidence(dataset.shape.most_dispersion))
    chosen_data, chosen = _as_chosen(dataset, settings, choice)
    journal.progress.say(f"The plan is for {choice.method}, the likely choice. The fit measures the data, and decides.")
    forecast = _estimator(chosen_data, chosen).plan(chosen_data, chosen, journal)
    if measuring is None or choice.method in ("ppml", "debiased"):
        return forecast
    return dataclasses.replace(
        forecast,
        seconds=round(forecast.seconds + measuring.seconds, 2),
        memory_bytes=max(forecast.memory_bytes, measuring.memory_bytes),
    )


def measure(dataset: Dataset, settings: Settings, folder: Path, journal: Journal) -> Evidence:
    """What `fit` would base its choice on."""
    if forced_choice(dataset, settings.model, Evidence()):
        return Evidence()
    from polyads_cli.methods.ppml.method import solve

    try:
        with solve(*_as_chosen(dataset, settings, Choice("ppml", "", variance="probed")), folder, journal) as ppml:
            return ppml.evidence
    except DataError:
        if not _may_lack_zero_cells(dataset, settings):
            raise
        return _WITHOUT_ZERO_CELLS


def _measure_and_fit(
    dataset: Dataset, settings: Settings, folder: Path, journal: Journal
) -> tuple[Choice, Estimate | None]:
    """The choice, with its estimate if that is one of PPML."""
    from polyads_cli.methods.ppml.method import solve

    try:
        with solve(*_as_chosen(dataset, settings, Choice("ppml", "", variance="probed")), folder, journal) as ppml:
            choice = choose(dataset, settings.model, ppml.evidence)
            if choice.method not in ("ppml", "debiased"):
                return choice, None
            return choice, ppml.estimate(_as_chosen(dataset, settings, choice)[1])
    except DataError:
        if not _may_lack_zero_cells(dataset, settings):
            raise
        return choose(dataset, settings.model, _WITHOUT_ZERO_CELLS), None


def _may_lack_zero_cells(dataset: Dataset, settings: Settings) -> bool:
    """Whether a column is known at the positive cells alone, and polyads could do with those."""
    stranded = dataset.edge_only - dict(settings.model.fill).keys()
    return bool(stranded) and METHODS["polyads"].why_not(dataset, settings.model) is None


def _as_chosen(dataset: Dataset, settings: Settings, choice: Choice) -> tuple[Dataset, Settings]:
    options: dict[str, object] = {"model": choice.model, "correction": choice.correction}
    if choice.variance:
        options["variance"] = choice.variance
    if axes := clusters_for(dataset, settings.model, choice.method):
        options["cluster"] = tuple(dataset.dims[axis] for axis in axes)
        dataset = dataset.clustered_on(axes)
    return dataset, settings.for_method(choice.method, **options)


def _estimator(dataset: Dataset, settings: Settings) -> Estimator:
    method = METHODS[settings.model.method]
    if finding := method.why_not(dataset, settings.model):
        raise RefusalError(finding, "No other method takes these options.")
    return method.estimator

"""Every method that applies, on data that is read once."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from polyads_cli.advice.choice import choose, is_bunched
from polyads_cli.advice.remedies import BIAS_CODES
from polyads_cli.advice.verdict import which_to_trust
from polyads_cli.data.dataset import Dataset
from polyads_cli.errors import Notice, PolyadsError, RefusalError, UsageError
from polyads_cli.inference.estimate import Evidence
from polyads_cli.inference.printable import Printable
from polyads_cli.inference.result import FORMAT_VERSION, Result
from polyads_cli.methods import auto
from polyads_cli.methods.registry import AUTO, METHODS, OWN_OPTIONS, PART_OF_THE_MODEL, VARIANCES, Method
from polyads_cli.pipeline import fit_dataset, plan_dataset, read
from polyads_cli.runtime.limits import in_time
from polyads_cli.runtime.progress import Journal, Progress
from polyads_cli.runtime.workdir import open_workdir
from polyads_cli.spec.fields import flag_of
from polyads_cli.spec.options import Settings, resolve_settings

# Unless it is asked for by name, a method is skipped if it would take longer than both of these.
LONG_SECONDS, TIMES_THE_QUICKEST = 120, 20


@dataclass(frozen=True)
class Comparison(Printable):
    results: dict[str, Result]
    skipped: dict[str, str]
    advice: list[Notice]

    def to_dict(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "kind": "comparison",
            "results": {method: result.to_dict() for method, result in self.results.items()},
            "skipped": self.skipped,
            "advice": [line.to_dict() for line in self.advice],
        }


class _Relay(Progress):
    """One method's progress, under its name. Warnings on the data have been given already."""

    def __init__(self, method: str, progress: Progress, given: Sequence[Notice]) -> None:
        self._method, self._progress, self._given = method, progress, given

    def stage(self, name: str, total: int | None = None) -> None:
        self._progress.stage(f"{self._method}: {name}", total)

    def work_ahead(self, times: float) -> None:
        self._progress.work_ahead(times)

    def advance(self, steps: int = 1) -> None:
        self._progress.advance(steps)

    def say(self, message: str) -> None:
        self._progress.say(f"{self._method}: {message}")

    def detail(self, message: str) -> None:
        self._progress.detail(f"{self._method}: {message}")

    def warn(self, notice: Notice) -> None:
        if notice not in self._given:
            remedy = "" if notice.code in BIAS_CODES else notice.remedy  # The advice says which method to take.
            self._progress.warn(Notice(notice.code, f"{self._method}: {notice.finding}", remedy))


def settings_by_method(options: Mapping[str, Any], named: Sequence[str]) -> dict[str, Settings | UsageError]:
    """Each method's settings, or why it has none. An option that only some methods have goes to those."""
    found: dict[str, Settings | UsageError] = {}
    unused = {name for name in (*OWN_OPTIONS, "variance") if options.get(name) is not None}
    for name in named or [name for name, method in METHODS.items() if method.is_compared]:
        own = _options_for(METHODS[name], options)
        try:
            found[name] = resolve_settings({**own, "method": name})
            unused -= own.keys()
        except UsageError as refusal:
            found[name] = refusal
    if not any(isinstance(settings, Settings) for settings in found.values()):
        raise next(refusal for refusal in found.values() if isinstance(refusal, UsageError))
    if unused:
        raise UsageError(f"None of the methods that apply takes this {flag_of(min(unused))}. Leave it out.")
    return found


def _options_for(method: Method, options: Mapping[str, Any]) -> dict[str, Any]:
    others = set(OWN_OPTIONS) - set(method.options) - set(PART_OF_THE_MODEL)
    own = {name: value for name, value in options.items() if name not in others}
    if own.get("variance") in VARIANCES and own["variance"] not in method.variances:
        del own["variance"]
    default = None if method.picks_variance else method.variances[0]
    if own.get("variance", default) in ("robust", "probed"):
        own.pop("exact_leverage", None)
    if isinstance(own.get("workdir"), str):
        own["workdir"] = str(Path(own["workdir"]) / method.name)
    return own


def compare(
    data: Any,
    asked: Mapping[str, Settings | UsageError],
    are_named: bool,
    progress: Progress,
    keep: Callable[[str, Result], None] | None = None,
) -> Comparison:
    """`keep` is given each result as it ends, so that a later failure loses none."""
    able = {method: settings for method, settings in asked.items() if isinstance(settings, Settings)}
    failed: dict[str, PolyadsError] = {method: why for method, why in asked.items() if isinstance(why, UsageError)}
    reader = min(able.values(), key=lambda settings: METHODS[settings.model.method].needs_counts)
    dataset = read(data, reader, Journal(progress))
    if not are_named:
        failed |= _not_worth_fitting(dataset, able, progress)
    results = {}
    for method, settings in able.items():
        if method in failed:
            continue
        try:
            results[method] = fit_dataset(dataset, settings, _Relay(method, progress, dataset.notices))
        except PolyadsError as error:
            failed[method] = error
            continue
        if keep:
            keep(method, results[method])
    if not results:
        raise failed[reader.model.method]
    if reader.run.show_values:
        for failure in failed.values():
            failure.reveal()
    skipped = {method: _finding_of(failed[method]) for method in asked if method in failed}
    return Comparison(results, skipped, _advice(dataset, reader, results, progress))


def _not_worth_fitting(dataset: Dataset, able: Mapping[str, Settings], progress: Progress) -> dict[str, PolyadsError]:
    """The methods that do not apply, that would repeat another, or that would take too long."""
    skipped: dict[str, PolyadsError] = {}
    seconds = {}
    for method, settings in able.items():
        if method == "debiased" and "ppml" in able and len(dataset.shape.effects) == 1:
            skipped[method] = UsageError("Under one set of effects PPML has no bias to correct.")
            continue
        progress.stage(f"{method}: Planning")
        try:
            seconds[method] = plan_dataset(dataset, settings, Journal(None)).seconds
        except PolyadsError as error:
            skipped[method] = error
    limit = max(LONG_SECONDS, TIMES_THE_QUICKEST * min(seconds.values(), default=0))
    for method, forecast in seconds.items():
        if forecast > limit:
            way = f"--methods {','.join(seconds)} runs it"
            if "max_polyads" in METHODS[method].options and not able[method].model.max_polyads:
                way += ", and --max-polyads 1e8 samples it"
            skipped[method] = UsageError(f"It would take about {in_time(forecast)}. {way}.")
    return skipped


def _finding_of(error: PolyadsError) -> str:
    return error.finding if isinstance(error, RefusalError) else str(error)


def _advice(dataset: Dataset, settings: Settings, results: Mapping[str, Result], progress: Progress) -> list[Notice]:
    """From the same measurements as `--method auto`, so that the two agree whichever methods were fitted."""
    model = "poisson" if settings.model.model == "gmm" else settings.model.model
    as_auto = settings.for_method(AUTO.name, model=model)
    as_auto = dataclasses.replace(as_auto, run=dataclasses.replace(as_auto.run, workdir=None, fitted=None))
    progress.stage("Choosing")
    try:
        with open_workdir(None) as folder:
            evidence = auto.measure(dataset, as_auto, folder, Journal(None))
    except PolyadsError:
        evidence = Evidence()
    if evidence.dispersion is None:
        dispersion = next((result.dispersion for result in results.values() if result.dispersion), None)
        evidence = dataclasses.replace(evidence, dispersion=dispersion)
    choice = choose(dataset, as_auto.model, evidence)
    return list(which_to_trust(choice, is_bunched(dataset, evidence.dispersion), results))

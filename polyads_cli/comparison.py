"""Every method that applies, on data that is read once."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from polyads_cli.advice.trust import which_to_trust
from polyads_cli.data.dataset import Dataset
from polyads_cli.data.shape import Panel
from polyads_cli.errors import Notice, PolyadsError, UsageError
from polyads_cli.inference.result import FORMAT_VERSION, Result
from polyads_cli.methods.registry import METHODS, OWN_OPTIONS, VARIANCES
from polyads_cli.pipeline import fit_dataset, method_of, read
from polyads_cli.runtime.limits import in_time
from polyads_cli.runtime.progress import Journal, Progress
from polyads_cli.spec.fields import flag_of
from polyads_cli.spec.options import Settings, resolve_settings

# Unless it is asked for by name, a method is skipped if it would take longer than both of these.
LONG_SECONDS, TIMES_THE_QUICKEST = 120, 20


@dataclass(frozen=True)
class Comparison:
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
            self._progress.warn(Notice(notice.code, f"{self._method}: {_without_method_advice(notice.message)}"))


def _without_method_advice(message: str) -> str:
    """A last sentence that only names another method goes, since the advice does that."""
    return _in_own_flags(re.sub(r"(?<=\.) (Give )?--method \w+(, which (has|needs)| uses|\.$).*", "", message))


def _in_own_flags(message: str) -> str:
    return message.replace("--method ", "--methods ")


def settings_by_method(options: Mapping[str, Any], named: Sequence[str]) -> dict[str, Settings | UsageError]:
    """Each method's settings, or why it has none. An option that only some methods have goes to those."""
    found: dict[str, Settings | UsageError] = {}
    unused = {name for name in (*OWN_OPTIONS, "variance") if options.get(name) is not None}
    for method in named or METHODS:
        own = {name: value for name, value in options.items() if method in OWN_OPTIONS.get(name, METHODS)}
        if own.get("variance") not in VARIANCES[method] and own.get("variance") in sum(VARIANCES.values(), ()):
            del own["variance"]
        if own.get("variance", VARIANCES[method][0]) == "robust":
            own.pop("exact_leverage", None)
        if isinstance(own.get("workdir"), str):
            own["workdir"] = str(Path(own["workdir"]) / method)
        try:
            found[method] = resolve_settings({**own, "method": method})
            unused -= own.keys()
        except UsageError as refusal:
            found[method] = refusal
    if not any(isinstance(settings, Settings) for settings in found.values()):
        raise next(refusal for refusal in found.values() if isinstance(refusal, UsageError))
    if unused:
        raise UsageError(f"None of the methods that apply takes this {flag_of(min(unused))}. Leave it out.")
    return found


def compare(data: Any, asked: Mapping[str, Settings | UsageError], are_named: bool, progress: Progress) -> Comparison:
    able = {method: settings for method, settings in asked.items() if isinstance(settings, Settings)}
    failed: dict[str, PolyadsError] = {method: why for method, why in asked.items() if isinstance(why, UsageError)}
    reader = able.get("ppml") or able.get("debiased") or next(iter(able.values()))  # These two accept amounts.
    dataset = read(data, reader, Journal(progress))
    panel, seconds = Panel(dataset), {}
    for method, settings in able.items():
        try:
            _require_fitting(dataset, panel, settings, is_wanted=are_named or "ppml" not in able)
            progress.stage(f"{method}: Planning")
            seconds[method] = 0 if are_named else method_of(settings).plan(dataset, settings, Journal(None)).seconds
        except PolyadsError as error:
            failed[method] = error
    results, limit = {}, max(LONG_SECONDS, TIMES_THE_QUICKEST * min(seconds.values(), default=0))
    for method, forecast in seconds.items():
        if forecast > limit:
            budget = ", and --max-polyads 1e8 samples it" * (method == "polyads" and not able[method].model.max_polyads)
            flag = f"--methods {','.join(seconds)}"
            if method == "cycles" and not panel.is_sparse:
                budget = ", but debiased serves as well here"
            failed[method] = UsageError(f"It would take about {in_time(forecast)}. {flag} runs it{budget}.")
            continue
        try:
            results[method] = fit_dataset(dataset, able[method], _Relay(method, progress, dataset.notices))
        except PolyadsError as error:
            failed[method] = error
    if not results:
        raise failed[reader.model.method]
    for failure in failed.values() if reader.run.show_values else ():
        failure.reveal()
    skipped = {method: _without_method_advice(str(failed[method])) for method in asked if method in failed}
    advice = [Notice(line.code, _in_own_flags(line.message)) for line in which_to_trust(dataset, reader.model, results)]
    return Comparison(results, skipped, advice)


def _require_fitting(dataset: Dataset, panel: Panel, settings: Settings, is_wanted: bool) -> None:
    model = settings.model
    if model.method in ("polyads", "cycles") and model.model == "poisson" and not panel.has_counts:
        raise UsageError("It needs whole counts, and these are amounts.")
    if model.method == "debiased" and panel.is_two_way and not is_wanted:
        raise UsageError("Under these effects PPML has no bias to correct. --methods ppml,debiased runs it anyway.")

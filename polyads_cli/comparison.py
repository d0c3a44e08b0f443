"""Several fits on data that is read once: by each method that applies, for each outcome, at each level of `--by`."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from polyads_cli.advice.choice import choose, is_bunched
from polyads_cli.advice.remedies import BIAS_CODES
from polyads_cli.advice.verdict import which_to_trust
from polyads_cli.data.dataset import Dataset
from polyads_cli.data.parts import FileNames, Part
from polyads_cli.errors import NothingToEstimateError, Notice, PolyadsError, RefusalError, UsageError
from polyads_cli.inference.estimate import Evidence
from polyads_cli.inference.printable import Printable
from polyads_cli.inference.result import FORMAT_VERSION, Result
from polyads_cli.methods import auto
from polyads_cli.methods.registry import AUTO, METHODS, OWN_OPTIONS, PART_OF_THE_MODEL, VARIANCES, Method
from polyads_cli.pipeline import fit_dataset, plan_dataset
from polyads_cli.reading import Reading, left_out
from polyads_cli.runtime.limits import in_time
from polyads_cli.runtime.progress import Journal, Progress, Relay
from polyads_cli.runtime.workdir import open_workdir
from polyads_cli.spec.fields import flag_of
from polyads_cli.spec.options import Settings, resolve_settings

# Unless it is asked for by name, a method is skipped if it would take longer than both of these.
LONG_SECONDS, TIMES_THE_QUICKEST = 120, 20
WITHHELD = "<withheld>"


@dataclass(frozen=True)
class Comparison(Printable):
    results: dict[str, Result]
    skipped: dict[str, str]
    advice: list[Notice]
    file_names: dict[str, str] = field(default_factory=dict, repr=False)
    """For each label, also of the fits that gave nothing, what its files are called."""
    fitted_files: dict[str, str] = field(default_factory=dict, repr=False)
    """For each label whose fit wrote one."""
    failures: list[PolyadsError] = field(default_factory=list, repr=False, compare=False)
    """What went wrong beside the results, other than that some fit had nothing to estimate."""

    def to_dict(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "kind": "comparison",
            "results": {label: result.to_dict() for label, result in self.results.items()},
            "skipped": self.skipped,
            "advice": [line.to_dict() for line in self.advice],
        }


Keep = Callable[[str, Result], None]
"""Is given each result as it ends, with its file name, so that a later failure loses none."""


class _WithoutAdvice(Relay):
    """In a comparison of methods the advice says which to take, so no warning does."""

    def warn(self, notice: Notice) -> None:
        super().warn(Notice(notice.code, notice.finding) if notice.code in BIAS_CODES else notice)


class _Fits:
    """Gathers a comparison."""

    def __init__(self, reading: Reading, keep: Keep | None) -> None:
        self._reading = reading
        self._keep = keep
        self._names = FileNames()
        self._errors: list[PolyadsError] = []
        self._gaps: list[Notice] = []
        self._made = Comparison({}, {}, [])

    def file_name(self, label: str) -> str:
        """That of a result."""
        return self._made.file_names.setdefault(label, self._names.of(label))

    def settings_for(self, part: Part, settings: Settings) -> Settings:
        """Each part has its own formula, fitted file and work folder."""
        if not part.label:
            return settings
        name = self._names.of(part.label)
        run = settings.run
        if run.workdir:
            run = dataclasses.replace(run, workdir=str(Path(run.workdir) / name))
        if run.fitted:
            run = dataclasses.replace(run, fitted=_fitted_path(run.fitted, name))
            self._reading.refuse_overwriting(run.fitted)
        own = part.settings.model
        model = dataclasses.replace(
            settings.model, formula=own.formula, count_rows=own.count_rows, duplicates=own.duplicates
        )
        return Settings(model, settings.reading, run)

    def fit(self, label: str, dataset: Dataset, settings: Settings, progress: Progress) -> Result:
        """Raises the error of a fit that gives no result."""
        try:
            result = fit_dataset(dataset, settings, progress)
            if settings.run.fitted:
                self._made.fitted_files[label] = settings.run.fitted
        except PolyadsError as error:
            if error.result is None:
                raise
            result = error.result
            self._made.failures.append(error)
        self._made.results[label] = result
        name = self.file_name(label)
        try:
            if self._keep:
                self._keep(name, result)
        except PolyadsError as error:  # The result can still reach standard output.
            self._made.failures.append(error)
        return result

    def skip(self, label: str, error: PolyadsError, *, is_failure: bool) -> None:
        self._errors.append(error)
        if self._reading.settings.run.show_values:
            error.reveal()
        self.file_name(label)
        self._made.skipped[label] = str(error)
        if is_failure:
            self._made.failures.append(error)
        elif isinstance(error, RefusalError):
            self._made.skipped[label] = error.finding

    def skip_part(self, part: Part, error: PolyadsError) -> None:
        self.skip(part.label, error, is_failure=not isinstance(error, NothingToEstimateError))
        self._gaps.append(left_out(part, error))

    def advise(self, part: Part, advice: Sequence[Notice]) -> None:
        self._made.advice.extend(line.about(part.label) for line in advice)

    def finish(self) -> Comparison:
        made = self._made
        if not made.results:
            raise next(iter(made.failures or self._errors))
        self._reading.journal.warn(*self._gaps)
        if self._reading.withheld:
            made.skipped[WITHHELD] = self._reading.why_withheld
        return made


def _fitted_path(path: str, file_name: str) -> str:
    """Where `--fitted` goes for one fit of several."""
    given = Path(path)
    return str(given.with_name(f"{given.stem}-{file_name}{given.suffix}"))


def fit_each(data: Any, settings: Settings, progress: Progress | None = None, keep: Keep | None = None) -> Comparison:
    """A fit for each outcome and each level of `--by`. One that fails does not stop the others."""
    reading = Reading(data, settings, Journal(progress))
    fits = _Fits(reading, keep)
    for part in reading:
        if isinstance(part.data, PolyadsError):
            fits.skip_part(part, part.data)
            continue
        try:
            fits.fit(part.label, part.data, fits.settings_for(part, settings), reading.progress_of(part))
        except PolyadsError as error:
            fits.skip_part(part, error)
    return fits.finish()


def settings_by_method(options: Mapping[str, Any], named: Sequence[str]) -> dict[str, Settings | UsageError]:
    """Each method's settings, or why it has none. An option that only some methods have goes to those."""
    found: dict[str, Settings | UsageError] = {}
    unused = {name for name in (*OWN_OPTIONS, "variance") if options.get(name) is not None}
    methods = named or [name for name, method in METHODS.items() if method.is_compared]
    writers = [name for name in ("ppml", *methods) if name in methods and "fitted" in METHODS[name].options]
    for name in methods:
        own = _options_for(METHODS[name], options)
        if name not in writers[:1]:  # There is one file.
            own.pop("fitted", None)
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
    if own.get("variance", default) in ("robust", "probed", "cautious"):
        own.pop("exact_leverage", None)
    if isinstance(own.get("workdir"), str):
        own["workdir"] = str(Path(own["workdir"]) / method.name)
    return own


def compare(
    data: Any, asked: Mapping[str, Settings | UsageError], are_named: bool, progress: Progress, keep: Keep | None = None
) -> Comparison:
    able = [settings for settings in asked.values() if isinstance(settings, Settings)]
    reader = min(able, key=lambda settings: METHODS[settings.model.method].needs_counts)
    reading = Reading(data, reader, Journal(progress))
    fits = _Fits(reading, keep)
    for part in reading:
        if isinstance(part.data, PolyadsError):
            fits.skip_part(part, part.data)
            continue
        own = {
            method: fits.settings_for(part, settings) if isinstance(settings, Settings) else settings
            for method, settings in asked.items()
        }
        try:
            _compare_on(part, part.data, own, are_named, reading.progress_of(part), fits)
        except PolyadsError as error:
            if not part.label:
                raise
            fits.skip_part(part, error)
    return fits.finish()


def _compare_on(
    part: Part,
    dataset: Dataset,
    asked: Mapping[str, Settings | UsageError],
    are_named: bool,
    progress: Progress,
    fits: _Fits,
) -> None:
    if not dataset.terms:
        raise NothingToEstimateError("With no term, every method gives the same means. Use `polyads fit`.")
    labels = {method: f"{part.label}: {method}" if part.label else method for method in METHODS}
    able = {method: settings for method, settings in asked.items() if isinstance(settings, Settings)}
    failed: dict[str, PolyadsError] = {method: why for method, why in asked.items() if isinstance(why, UsageError)}
    if not are_named:
        failed |= _not_worth_fitting(dataset, able, progress)
    results = {}
    for method, settings in able.items():
        if method in failed:
            continue
        try:
            relay = _WithoutAdvice(method, progress, dataset.notices)
            results[method] = fits.fit(labels[method], dataset, settings, relay)
        except PolyadsError as error:
            failed[method] = error
    reader = part.settings.model.method
    if not results:
        raise failed[reader]
    for label in labels.values():
        fits.file_name(label)  # So that what an earlier run left of any method is found.
    for method in filter(failed.__contains__, asked):
        fits.skip(labels[method], failed[method], is_failure=False)
    fits.advise(part, _advice(dataset, able[reader], results, progress))


def _not_worth_fitting(dataset: Dataset, able: Mapping[str, Settings], progress: Progress) -> dict[str, PolyadsError]:
    """The methods that do not apply, that would repeat another, or that would take too long."""
    skipped: dict[str, PolyadsError] = {}
    seconds = {}
    for method, settings in able.items():
        if method == "debiased" and "ppml" in able and dataset.shape.has_one_effect:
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


def _advice(dataset: Dataset, settings: Settings, results: Mapping[str, Result], progress: Progress) -> list[Notice]:
    """From the same measurements as `--method auto`, so that the two agree whichever methods were fitted."""
    model = "poisson" if settings.model.model == "gmm" else settings.model.model
    as_auto = settings.for_method(AUTO.name, model=model, what_if=(), hold=None)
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

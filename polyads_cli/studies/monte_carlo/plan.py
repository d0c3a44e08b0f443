"""What a Monte Carlo study is to run, from its config."""

import dataclasses
import fnmatch
import hashlib
import itertools
import json
import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from polyads_cli.errors import UsageError, suggest
from polyads_cli.methods.registry import CHOICES
from polyads_cli.spec import fields
from polyads_cli.spec.config import anchor_paths, read_config
from polyads_cli.spec.fields import between, choice, several, whole
from polyads_cli.spec.options import ModelOptions, resolve_settings
from polyads_cli.spec.reading import ReadOptions
from polyads_cli.studies.designs import STUDY_DESIGNS, Design, Planted, build_design

FORMAT_VERSION = 1
MOST_REPLICATIONS = 1_000_000

_KEYS = (
    "format_version",
    "name",
    "design",
    "replications",
    "seed",
    "confidence",
    "grid",
    "panel",
    "settings",
    "estimators",
)
# The keys of a listed setting that are not parameters of its design.
_SETTING_KEYS = ("name", "design", "replications", "panel")
_SET_BY_THE_STUDY = ("dims", "confidence", "seed")


@dataclass(frozen=True)
class StudyEstimator:
    """A labelled way to fit each draw. `replications` is the most that it takes part in."""

    label: str
    method: str
    options: Mapping[str, Any]
    replications: int


@dataclass(frozen=True)
class RealPanel:
    """The data in which an effect is planted, and the options of `fit` that read it."""

    data: tuple[str, ...]
    options: Mapping[str, Any]

    @property
    def files(self) -> list[str]:
        return [*self.data, *resolve_settings(self.options).model.side_files]

    @property
    def missing_files(self) -> list[str]:
        return [path for path in self.files if not os.path.exists(path)]

    def digest(self) -> str:
        """A hash of the files, so that a study does not go on with other data."""
        hasher = hashlib.sha256()
        for path in map(Path, self.files):
            for file in filter(Path.is_file, (path, *sorted(path.rglob("*")))):
                with file.open("rb") as content:
                    hasher.update(hashlib.file_digest(content, "sha256").digest())
        return hasher.hexdigest()


@dataclass(frozen=True)
class StudySetting:
    """A design with its parameters."""

    design: Design
    labels: Mapping[str, Any]
    """What tells it from the other settings: its name, or the parameters that the grid varies."""
    panel: RealPanel | None = None
    caps: Mapping[str, int] = field(default_factory=dict)
    """The most replications of some estimators, by label."""
    repeats: int | None = None
    """The setting whose plantings this one repeats with whole bunches."""

    def fit_options(self) -> dict[str, Any]:
        return dict(self.panel.options) if self.panel else self.design.fit_options()


@dataclass(frozen=True)
class Plan:
    """A study. Its settings are the points of a grid, or are listed one by one."""

    name: str
    settings: tuple[StudySetting, ...]
    is_listed: bool
    estimators: tuple[StudyEstimator, ...]
    replications: int
    seed: int
    confidence: float

    @property
    def varied(self) -> list[str]:
        return list(self.settings[0].labels)

    def replications_of(self, setting: int, estimator: StudyEstimator) -> int:
        cap = self.settings[setting].caps.get(estimator.label, MOST_REPLICATIONS)
        return min(self.replications, estimator.replications, cap)

    def seed_of(self, setting: int, replication: int) -> int:
        """The seed of one draw, as `simulate --seed` takes it. It is short enough for a spreadsheet to keep."""
        design = self.settings[setting].design
        parameters = design.changed_parameters()
        parameters.pop("thinning", None)  # Both ways of thinning treat the same pairs.
        key = json.dumps([self.seed, design.name, parameters, replication], sort_keys=True)
        return int.from_bytes(hashlib.sha256(key.encode()).digest()[:6], "big")

    def estimators_labelled(self, labels: Sequence[str]) -> list[StudyEstimator]:
        """Those with these labels, or all if there is none."""
        known = [estimator.label for estimator in self.estimators]
        for label in labels:
            _require_label(label, known)
        return [estimator for estimator in self.estimators if not labels or estimator.label in labels]

    def settings_named(self, patterns: Sequence[str]) -> list[int]:
        """Those whose names match one of these patterns, or all if there is none."""
        if not patterns:
            return list(range(len(self.settings)))
        if not self.is_listed:
            raise UsageError("--setting picks among [[settings]] by name, and this study has a [grid]. Leave it out.")
        names = [setting.labels["name"] for setting in self.settings]
        matched: set[str] = set()
        for pattern in patterns:
            matches = [name for name in names if fnmatch.fnmatchcase(name, pattern)]
            if not matches:
                raise UsageError(f"The study has no setting '{pattern}'.{suggest(pattern, names)}")
            matched.update(matches)
        return [number for number, name in enumerate(names) if name in matched]


def read_plan(path: Path, replications: int | None = None, seed: int | None = None, panels: Path | None = None) -> Plan:
    """The plan in a config file. The other arguments replace its numbers, and its folder as that of its panels."""
    config = read_config(path)
    with _located(f"In {path}"):
        plan = _plan(config, path, panels or path.parent)
    if panels and not any(setting.panel for setting in plan.settings):
        raise UsageError("--panels is the folder of real panels, and this study has none. Leave it out.")
    if replications is not None:
        plan = dataclasses.replace(plan, replications=replications)
    if seed is not None:
        plan = dataclasses.replace(plan, seed=seed)
    return plan


def _plan(config: Mapping[str, Any], path: Path, panels: Path) -> Plan:
    fields.refuse_unknown(config, _KEYS)
    if config.get("format_version", FORMAT_VERSION) != FORMAT_VERSION:
        raise UsageError(f"This release reads studies of format_version {FORMAT_VERSION}. Upgrade polyads-cli.")
    tables = _table(config.get("estimators", {"polyads": {}}), "estimators")
    if not tables:
        raise UsageError("[estimators] is empty. Add one, as in [estimators.polyads].")
    is_listed = "settings" in config
    settings = _listed_settings(config, list(tables), panels) if is_listed else _grid_settings(config, panels)
    estimators = []
    for label, table in tables.items():
        with _located(f"Estimator '{label}'"):
            estimators.append(_estimator(label, table, path.parent))
            _require_a_setting(estimators[-1], settings)
    return Plan(
        name=_value(config, "name", _label, None) or path.stem,
        settings=(*settings, *_with_bunches(settings)),
        is_listed=is_listed,
        estimators=tuple(estimators),
        replications=_value(config, "replications", whole(1, MOST_REPLICATIONS), 100),
        seed=_value(config, "seed", whole(0), 0),
        confidence=_value(config, "confidence", between(0, 1), 0.95),
    )


def _grid_settings(config: Mapping[str, Any], panels: Path) -> list[StudySetting]:
    grid = {name: several(values) for name, values in _options(config.get("grid", {}), "grid").items()}
    points = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    designs = [_design(config.get("design"), point) for point in points]
    if not designs or len(set(designs)) < len(designs):
        raise UsageError("Each list in [grid] needs at least one value, and no value twice.")
    panel = _panel(config.get("panel"), designs[0], panels)
    if any(design.truth != designs[0].truth for design in designs):
        raise UsageError("A grid plants one effect. Give `effect` one value, or list [[settings]].")
    varied = [name for name, values in grid.items() if len(values) > 1]
    return [StudySetting(design, {name: getattr(design, name) for name in varied}, panel) for design in designs]


def _listed_settings(config: Mapping[str, Any], labels: list[str], panels: Path) -> list[StudySetting]:
    if "grid" in config or "panel" in config:
        raise UsageError("[[settings]] take the place of [grid] and [panel]. Give each its own [settings.panel].")
    if not isinstance(config["settings"], list) or not config["settings"]:
        raise UsageError("'settings' must be one or more tables, each under the heading [[settings]].")
    settings = []
    for number, given in enumerate(config["settings"], 1):
        with _located(f"Setting {number}"):
            table = _options(given, "[settings]")
            parameters = {name: value for name, value in table.items() if name not in _SETTING_KEYS}
            design = _design(table.get("design", config.get("design")), parameters)
            name = _value(table, "name", _label, None) or _default_name(table)
            panel = _panel(table.get("panel"), design, panels)
            settings.append(StudySetting(design, {"name": name}, panel, _caps(table, labels)))
    name, times = Counter(setting.labels["name"] for setting in settings).most_common(1)[0]
    if times > 1:
        raise UsageError(f"Two settings are named '{name}'. Give each a `name` of its own.")
    return settings


def _default_name(table: Mapping[str, Any]) -> str:
    words = [f"{key}={value}" for key, value in table.items() if key not in ("replications", "panel")]
    return " ".join(words) or "default"


def _caps(table: Mapping[str, Any], labels: list[str]) -> dict[str, int]:
    """A setting's `replications` is one number for all the estimators, or a table with a number for some."""
    given = table.get("replications", {})
    if not isinstance(given, Mapping):
        return dict.fromkeys(labels, _value(table, "replications", whole(0, MOST_REPLICATIONS), None))
    for label in given:
        _require_label(label, labels)
    return {label: _value(given, label, whole(0, MOST_REPLICATIONS), None) for label in given}


def _with_bunches(settings: Sequence[StudySetting]) -> Iterator[StudySetting]:
    """Each planted setting that names no `thinning` is run a second time, with whole bunches."""
    for number, setting in enumerate(settings):
        if isinstance(setting.design, Planted) and setting.design.thinning is None:
            design = dataclasses.replace(setting.design, thinning="bunches")
            yield dataclasses.replace(setting, design=design, repeats=number)


def _design(name: Any, parameters: Mapping[str, Any]) -> Design:
    if name is None:
        raise UsageError(f"'design' is missing. Set it to one of {', '.join(STUDY_DESIGNS)}.")
    return build_design(str(name), parameters, STUDY_DESIGNS)


def _panel(given: Any, design: Design, folder: Path) -> RealPanel | None:
    if not isinstance(design, Planted):
        if given is not None:
            raise UsageError('[panel] belongs to design = "planted". Leave it out.')
        return None
    table = _options({} if given is None else given, "panel")
    if "data" not in table:
        raise UsageError("The design planted needs a [panel] with `data`, `dims` and the `count`.")
    if not {"count", "count_rows", "formula"} & table.keys():
        raise UsageError("[panel] must name the `count`, or give `count_rows = true` or a `formula`.")
    path_kinds = _path_kinds(ModelOptions, ReadOptions)
    fields.refuse_unknown(table, ["data", *(path_kinds.keys() - {"method", "seed", "confidence"})])
    table = anchor_paths(table, folder.resolve(), path_kinds | {"data": "whole"})
    options = {name: value for name, value in table.items() if name != "data"}
    return RealPanel(_value(table, "data", fields.texts, ()), options)


def _estimator(label: str, given: Any, folder: Path) -> StudyEstimator:
    _value({"label": label}, "label", _label, None)
    table = _options(given, f"estimators.{label}")
    method = _value(table, "method", choice(*CHOICES), "ppml" if label == "ppml" else "polyads")
    replications = _value(table, "replications", whole(1, MOST_REPLICATIONS), MOST_REPLICATIONS)
    for name in _SET_BY_THE_STUDY:
        if name in table:
            raise UsageError(f"The study sets '{name}' itself. Leave it out.")
    path_kinds = _path_kinds(ModelOptions)
    fields.refuse_unknown(table, [*path_kinds, "replications"])
    options = {name: value for name, value in table.items() if name not in ("method", "replications")}
    return StudyEstimator(label, method, anchor_paths(options, folder.resolve(), path_kinds), replications)


def _require_a_setting(estimator: StudyEstimator, settings: Sequence[StudySetting]) -> None:
    """Options that suit no setting are a mistake in the config. Where they suit some, the others count as refused."""
    refusals = []
    for setting in settings:
        try:
            resolve_settings({**setting.fit_options(), **estimator.options, "method": estimator.method})
            return
        except UsageError as refusal:
            refusals.append(refusal)
    raise refusals[0]


def _require_label(label: str, known: Sequence[str]) -> None:
    if label not in known:
        raise UsageError(f"The study has no estimator '{label}', only {', '.join(known)}.{suggest(label, known)}")


@contextmanager
def _located(place: str) -> Iterator[None]:
    """Say where in the config a mistake is."""
    try:
        yield
    except UsageError as error:
        raise UsageError(f"{place}: {error}") from None


def _path_kinds(*groups: type) -> dict[str, str]:
    return {name: option.metadata["path"] for name, option in fields.options_of(*groups).items()}


def _table(value: Any, heading: str) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise UsageError(f"'{heading}' must be a table, under the heading [{heading}].")
    return dict(value)


def _options(value: Any, heading: str) -> dict[str, Any]:
    """A table whose keys may be spelled as flags are."""
    return {key.replace("-", "_"): item for key, item in _table(value, heading).items()}


def _value(table: Mapping[str, Any], key: str, parse: fields.Parser, default: Any) -> Any:
    try:
        return parse(table[key]) if key in table else default
    except ValueError as problem:
        raise UsageError(f"'{key}' {problem}.") from None


def _label(value: Any) -> str:
    if not isinstance(value, str) or not re.fullmatch(r"\w[\w .,()+-]{0,59}", value):
        raise ValueError("takes up to 60 letters, digits, spaces and . , ( ) + -, from a letter or digit")
    return value

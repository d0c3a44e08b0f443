"""What a Monte Carlo study is to run, from its config."""

import dataclasses
import hashlib
import itertools
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from polyads_cli.errors import UsageError, suggest
from polyads_cli.methods.registry import METHODS
from polyads_cli.spec import fields
from polyads_cli.spec.config import anchor_paths, read_config
from polyads_cli.spec.fields import between, choice, several, whole
from polyads_cli.spec.options import ModelOptions, resolve_settings
from polyads_cli.spec.reading import ReadOptions
from polyads_cli.studies.designs import STUDY_DESIGNS, Design, Planted, build_design

FORMAT_VERSION = 1

_KEYS = ("format_version", "name", "design", "replications", "seed", "confidence", "grid", "panel", "estimators")
_SET_BY_THE_STUDY = ("dims", "confidence", "seed")
_replications = whole(1, 1_000_000)


@dataclass(frozen=True)
class Estimator:
    """A labelled way to fit each draw. `replications` is the most that it takes part in."""

    label: str
    method: str
    options: Mapping[str, Any]
    replications: int | None


@dataclass(frozen=True)
class Plan:
    """A study. Each setting is the design at one point of the grid."""

    name: str
    settings: tuple[Design, ...]
    varied: tuple[str, ...]
    estimators: tuple[Estimator, ...]
    replications: int
    seed: int
    confidence: float
    panel: Mapping[str, Any]
    """For the design planted: `data`, and the options of `fit` that read it."""

    @property
    def truth(self) -> Mapping[str, float]:
        return self.settings[0].truth

    def varied_values(self, setting: int) -> dict[str, Any]:
        return {name: getattr(self.settings[setting], name) for name in self.varied}

    def replications_of(self, estimator: Estimator) -> int:
        return min(self.replications, estimator.replications or self.replications)

    def seed_of(self, setting: int, replication: int) -> int:
        """The seed of one draw, as `simulate --seed` takes it. It is short enough for a spreadsheet to keep."""
        design = self.settings[setting]
        key = json.dumps([self.seed, design.name, _changed(design), replication], sort_keys=True)
        return int.from_bytes(hashlib.sha256(key.encode()).digest()[:6], "big")

    def identity(self) -> dict[str, Any]:
        """All that decides the numbers in a replication."""
        return {
            "design": self.settings[0].name,
            "seed": self.seed,
            "confidence": self.confidence,
            "grid": [_changed(design) for design in self.settings],
            "estimators": {e.label: {"method": e.method, **e.options} for e in self.estimators},
            **({"panel": {**self.panel, "data": _contents(panel_files(self.panel))}} if self.panel else {}),
        }


def panel_files(panel: Mapping[str, Any]) -> list[str]:
    options = {name: value for name, value in panel.items() if name != "data"}
    return [*panel["data"], *resolve_settings(options).model.side_files]


def _contents(paths: list[str]) -> str:
    """A hash of the panel's files, so that a study does not go on with other data."""
    hasher = hashlib.sha256()
    for path in map(Path, paths):
        for file in filter(Path.is_file, (path, *sorted(path.rglob("*")))):
            with file.open("rb") as content:
                hasher.update(hashlib.file_digest(content, "sha256").digest())
    return hasher.hexdigest()


def _changed(design: Design) -> dict[str, Any]:
    """The parameters that differ from their defaults, so that adding a parameter to a design changes no seed."""
    defaults = dataclasses.asdict(type(design)())
    return {name: value for name, value in dataclasses.asdict(design).items() if value != defaults[name]}


def read_plan(path: Path, replications: int | None = None) -> Plan:
    """The plan in a config file. `replications` replaces the file's own number."""
    config = read_config(path)
    try:
        plan = _plan(config, path)
    except UsageError as error:
        raise UsageError(f"In {path}: {error}") from None
    return plan if replications is None else dataclasses.replace(plan, replications=replications)


def _plan(config: Mapping[str, Any], path: Path) -> Plan:
    fields.refuse_unknown(config, _KEYS)
    if config.get("format_version", FORMAT_VERSION) != FORMAT_VERSION:
        raise UsageError(f"This release reads studies of format_version {FORMAT_VERSION}. Upgrade polyads-cli.")
    if "design" not in config:
        raise UsageError(f"'design' is missing. Set it to one of {', '.join(STUDY_DESIGNS)}.")
    grid = {name: several(values) for name, values in _table(config.get("grid", {}), "grid").items()}
    points = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    settings = tuple(build_design(str(config["design"]), point, STUDY_DESIGNS) for point in points)
    if not settings or len(set(settings)) < len(settings):
        raise UsageError("Each list in [grid] needs at least one value, and no value twice.")
    estimators = _table(config.get("estimators", {"polyads": {}}), "estimators")
    if not estimators:
        raise UsageError("[estimators] is empty. Add one, as in [estimators.polyads].")
    panel = _panel(config, settings, path.parent)
    shared = {name: value for name, value in panel.items() if name != "data"} | settings[0].fit_options()
    return Plan(
        panel=panel,
        name=_value(config, "name", _label, None) or path.stem,
        settings=settings,
        varied=tuple(name for name, values in grid.items() if len(values) > 1),
        estimators=tuple(_estimator(label, given, shared, path.parent) for label, given in estimators.items()),
        replications=_value(config, "replications", _replications, 100),
        seed=_value(config, "seed", whole(0), 0),
        confidence=_value(config, "confidence", between(0, 1), 0.95),
    )


def _panel(config: Mapping[str, Any], settings: tuple[Design, ...], folder: Path) -> dict[str, Any]:
    if not isinstance(settings[0], Planted):
        if "panel" in config:
            raise UsageError('[panel] belongs to design = "planted". Leave it out.')
        return {}
    panel = _table(config.get("panel", {}), "panel")
    if "data" not in panel:
        raise UsageError("The design planted needs a [panel] with `data`, `dims` and the `count`.")
    if any(design.truth != settings[0].truth for design in settings):
        raise UsageError("A study plants one effect. Give `effect` one value.")
    if not {"count", "count_rows", "formula"} & panel.keys():
        raise UsageError("[panel] must name the `count`, or give `count_rows = true` or a `formula`.")
    kinds = {name: field.metadata["path"] for name, field in fields.options_of(ModelOptions, ReadOptions).items()}
    fields.refuse_unknown(panel, ["data", *(kinds.keys() - {"method", "seed", "confidence"})])
    panel = anchor_paths(panel, folder.resolve(), kinds | {"data": "whole"})
    return panel | {"data": list(_value(panel, "data", fields.texts, ()))}


def _estimator(label: str, given: Any, shared: Mapping[str, Any], folder: Path) -> Estimator:
    try:
        _value({"label": label}, "label", _label, None)
        options = dict(_table(given, f"estimators.{label}"))
        method = _value(options, "method", choice(*METHODS), "ppml" if label == "ppml" else "polyads")
        replications = _value(options, "replications", _replications, None)
        options = {name: value for name, value in options.items() if name not in ("method", "replications")}
        for name in _SET_BY_THE_STUDY:
            if name in options:
                raise UsageError(f"The study sets '{name}' itself. Leave it out.")
        known = fields.options_of(ModelOptions)
        fields.refuse_unknown(options, [*known, "method", "replications"])
        options = anchor_paths(options, folder.resolve(), {name: f.metadata["path"] for name, f in known.items()})
        resolve_settings({**shared, **options, "method": method})
    except UsageError as error:
        raise UsageError(f"Estimator '{label}': {error}") from None
    return Estimator(label, method, options, replications)


def check_labels(plan: Plan, labels: tuple[str, ...]) -> None:
    known = [estimator.label for estimator in plan.estimators]
    for label in labels:
        if label not in known:
            raise UsageError(f"The study has no estimator '{label}', only {', '.join(known)}.{suggest(label, known)}")


def _table(value: Any, name: str) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise UsageError(f"'{name}' must be a table, under the heading [{name}].")
    return dict(value) if name == "estimators" else {key.replace("-", "_"): item for key, item in value.items()}


def _value(table: Mapping[str, Any], key: str, parse: fields.Parser, default: Any) -> Any:
    try:
        return parse(table[key]) if key in table else default
    except ValueError as problem:
        raise UsageError(f"'{key}' {problem}.") from None


def _label(value: Any) -> str:
    if not isinstance(value, str) or not re.fullmatch(r"\w[\w .,()+-]{0,59}", value):
        raise ValueError("takes up to 60 letters, digits, spaces and . , ( ) + -, from a letter or digit")
    return value

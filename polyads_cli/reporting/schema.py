"""The types of what saved files hold, and the one function that reads JSON by them.

`Result` and `Description` declare their own fields. Where one is a plain dict, the keys that reports need are here.
"""

import dataclasses
import sys
import types
import typing
from functools import cache
from typing import Any, Required, TypedDict

from polyads_cli.errors import Notice
from polyads_cli.studies.meta import PooledTerm


class StaggeredTerm(TypedDict):
    term: str
    cohort: str
    period: str
    event: int
    cells: int | None


class SavedModel(TypedDict, total=False):
    formula: str | None
    method: str | None
    model: str | None
    count: str | None
    where: str | None
    absent: str | None
    weighting: str | None
    weights: str | None
    by: str | None
    by_level: str | None
    hold: str | None
    min_count: int | None
    confidence: float | None
    dims: list[str] | None
    fixed_effects: list[str] | None
    terms: list[str] | None
    cluster: list[str] | None
    dyadic: list[str] | None
    undirected: list[str] | None
    define: dict[str, str] | None
    what_if: dict[str, str] | None
    references: dict[str, str] | None
    level_labels: dict[str, dict[str, str]] | None
    staggered: list[StaggeredTerm] | None


class RowCounts(TypedDict):
    read: int
    used: int
    dropped: dict[str, int]


class InputFile(TypedDict, total=False):
    role: str | None
    sha256: str | None


class UnitsBehind(TypedDict):
    nodes: int | None
    largest_share: float | None
    largest_two_share: float | None


class Disclosure(TypedDict, total=False):
    terms_use_own_counts: bool
    min_units: int | None
    unit_dims: list[str] | None
    unnamed_terms: int | None
    fit: dict[str, UnitsBehind] | None
    terms: dict[str, dict[str, UnitsBehind]] | None


class LeftOut(TypedDict):
    label: str
    reason: str


class SubsampleDraws(TypedDict):
    share: float
    sample: list[str]
    stratify: list[str]
    draws: int
    failed: int


class Pooling(TypedDict, total=False):
    n_pooled: Required[int]
    left_out: Required[list[LeftOut]]
    terms: Required[list[PooledTerm]]
    subsample: SubsampleDraws | None


class ResultDicts(TypedDict, total=False):
    """The fields that `Result` declares as plain dicts."""

    model: Required[SavedModel]
    rows: RowCounts | None
    inputs: list[InputFile] | None
    disclosure: Disclosure | None
    meta: Pooling | None


class SavedNotice(TypedDict):
    code: str
    message: str


class SavedComparison(TypedDict):
    results: dict[str, dict[str, Any]]
    skipped: dict[str, str]
    advice: list[Notice]


class DescribedModel(TypedDict):
    dims: list[str]
    where: str | None
    absent: str | None
    undirected: list[str] | None
    min_count: int | None
    min_units: int | None


class DescribedGroup(TypedDict):
    disclosure: Disclosure


class DescriptionDicts(TypedDict):
    """The fields that `Description` declares as plain dicts."""

    model: DescribedModel
    groups: list[DescribedGroup]


class StudyFigures(TypedDict, total=False):
    """In the order of the CSV's columns."""

    truth: float | None
    replications: float | None
    converged: float | None
    convergence_rate: float | None
    bias: float | None
    bias_mc_error: float | None
    median_bias: float | None
    spread: float | None
    rmse: float | None
    mean_std_error: float | None
    coverage: float | None
    coverage_mc_error: float | None
    mean_seconds: float | None
    mean_edges: float | None
    mean_polyads: float | None


class StudyErrors(StudyFigures, total=False):
    error_quantiles: dict[str, float | None] | None


class StudyRow(StudyErrors, total=False):
    setting: Required[dict[str, Any]]
    estimator: Required[str]
    term: Required[str]
    design: dict[str, Any] | None
    bunches: StudyErrors | None


class StudySummary(TypedDict, total=False):
    name: str | None
    confidence: Required[float]
    varied: Required[list[str]]
    summary: Required[list[StudyRow]]


class Versioned(TypedDict):
    format_version: int


class DamagedError(Exception):
    """A saved file is not as it was written. The message says where, and quotes none of it."""


def decode(value: Any, kind: Any, place: str = "") -> Any:
    """JSON as a value of this type: a dataclass, a TypedDict, a list, a dict, a plain value, or one of those or None.

    A field that the type does not list is no fault, so that a release can add fields.
    """
    container = typing.get_origin(kind)
    parts = typing.get_args(kind)
    if container in (types.UnionType, typing.Union):
        (inner,) = (part for part in parts if part is not types.NoneType)
        return None if value is None else decode(value, inner, place)
    if container is list and isinstance(value, list):
        return [decode(item, parts[0], place) for item in value]
    if container is dict and isinstance(value, dict):
        return {key: decode(item, parts[1], place) for key, item in value.items()}
    if kind is Notice:
        saved = decode(value, SavedNotice, place)
        return Notice(saved["code"], saved["message"])
    if typing.is_typeddict(kind) and isinstance(value, dict):
        # A key that is required and may be None is filled in.
        return value | _fields(value, kind, place, kind.__required_keys__ | value.keys())
    if isinstance(kind, type) and dataclasses.is_dataclass(kind) and isinstance(value, dict):
        given = {name for name, item in value.items() if item is not None}
        return kind(**_fields(value, kind, place, given | _without_default(kind)))
    if kind is Any or _is_plain(value, kind):
        return value
    raise DamagedError(f"its field '{place}' is missing or of the wrong kind")


def _fields(value: dict[str, Any], record: Any, place: str, wanted: set[str]) -> dict[str, Any]:
    return {
        name: decode(value.get(name), kind, f"{place}.{name}".lstrip("."))
        for name, kind in _types_of(record).items()
        if name in wanted
    }


@cache
def _types_of(record: Any) -> dict[str, Any]:
    return typing.get_type_hints(record)


def _without_default(record: type) -> set[str]:
    missing = dataclasses.MISSING
    return {f.name for f in dataclasses.fields(record) if f.default is missing and f.default_factory is missing}


def _is_plain(value: Any, kind: Any) -> bool:
    if kind in (int, float):
        return type(value) in (int, kind) and abs(value) <= sys.float_info.max
    return type(value) is kind

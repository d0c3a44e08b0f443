"""`--average`: means of the terms of `staggered()`, weighted by their cells in use."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from polyads_cli.errors import NothingToEstimateError, UsageError, counted
from polyads_cli.inference.result import Dropped, Result, infer_all
from polyads_cli.reporting.schema import StaggeredTerm
from polyads_cli.reporting.terms import in_order
from polyads_cli.reporting.wording import confidence_of

_OVERALL = "average"
_LAST_UNTREATED_STEP = "-1"


@dataclass(frozen=True)
class Averaged:
    """A result in which the averages are further terms, so that tests and plots need know nothing of them."""

    result: Result
    names: list[str]
    """The averages, with an estimate or without."""
    parts: list[str]
    """The staggered terms."""
    caveats: list[str]


def average_all(results: Sequence[Result], kinds: Sequence[str]) -> list[Averaged]:
    """A result without staggered terms stays as it is."""
    if kinds and not any(result.model.get("staggered") for result in results):
        raise UsageError(
            "--average needs the JSON of a fit with a plain staggered() term, as in 'y ~ staggered(g)'. "
            "A CSV does not record its cells, nor does a result pooled over different data."
        )
    averaged = [_average(result, kinds) for result in results]
    if kinds and not any(c.term in one.names for one in averaged for c in one.result.coefficients):
        raise NothingToEstimateError("--average cannot be computed: none of the staggered terms has an estimate.")
    return averaged


def _average(result: Result, kinds: Sequence[str]) -> Averaged:
    staggered: list[StaggeredTerm] = result.model.get("staggered") or []
    if not kinds or not staggered:
        return Averaged(result, [], [], [])
    groups = {name: members for kind in kinds for name, members in _groups(staggered, kind)}
    terms = [c.term for c in result.coefficients]
    dropped = [d.term for d in result.dropped]
    if taken := groups.keys() & {*terms, *dropped}:
        raise UsageError(
            f"--average would make a row '{min(taken)}', which is a term too. Rename its column and refit."
        )

    positions = {term: k for k, term in enumerate(terms)}
    usable = {part["term"] for part in staggered if part["term"] in positions and part["cells"]}
    weights: dict[str, np.ndarray] = {}
    for name, members in groups.items():
        cells = np.zeros(len(terms))
        for part in members:
            if part["term"] in usable:
                cells[positions[part["term"]]] = part["cells"]
        if cells.any():
            weights[name] = cells / cells.sum()

    model: dict[str, Any] = result.model | {"terms": [*groups, *(result.model.get("terms") or [*terms, *dropped])]}
    if "event" in kinds and any(part["event"] < 0 for part in staggered):
        model["references"] = (model.get("references") or {}) | {"event": _LAST_UNTREATED_STEP}
    empty = [Dropped(name, "none of the terms to average has one") for name in groups if name not in weights]
    extended = dataclasses.replace(_with_rows(result, weights), model=model, dropped=[*result.dropped, *empty])
    wanted = {part["term"] for members in groups.values() for part in members}
    caveats = list(_caveats(result, len(wanted - usable), len(wanted)))
    return Averaged(extended, list(groups), [part["term"] for part in staggered], caveats)


def _groups(staggered: Sequence[StaggeredTerm], kind: str) -> Iterator[tuple[str, list[StaggeredTerm]]]:
    """Only the averages by event take in the periods before adoption."""
    by_level: dict[str, list[StaggeredTerm]] = {}
    for part in staggered:
        levels = {"all": "", "event": str(part["event"]), "cohort": part["cohort"], "period": part["period"]}
        if kind == "event" or part["event"] >= 0:
            by_level.setdefault(levels[kind], []).append(part)
    for level in in_order(by_level):
        yield _OVERALL if kind == "all" else f"{kind}::{level}", by_level[level]


def _with_rows(result: Result, weights: dict[str, np.ndarray]) -> Result:
    """The result with a coefficient for each weighted sum of its own."""
    own = len(result.coefficients)
    mix = np.array(list(weights.values())).reshape(len(weights), own)
    estimates = mix @ [c.estimate for c in result.coefficients]
    covariance = np.array(result.covariance, dtype=float)
    across = _mixed(mix, covariance)
    joint = np.block([[covariance, across.T], [across, _mixed(mix, across.T)]])
    added = infer_all(list(weights), estimates.tolist(), joint[own:, own:].tolist(), confidence_of(result))
    uncorrected = result.uncorrected
    if uncorrected:
        uncorrected = [*uncorrected, *_known(_mixed(mix, np.array(uncorrected, dtype=float)))]
    return dataclasses.replace(
        result,
        coefficients=[*result.coefficients, *added],
        covariance=[_known(row) for row in joint],
        uncorrected=uncorrected,
        # Their covariance is not saved, so that of a sum is unknown.
        monte_carlo_error=result.monte_carlo_error and [*result.monte_carlo_error, *[None] * len(weights)],
    )


def _mixed(mix: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`mix @ values`, in which an unknown value spoils only the sums that give it a weight."""
    is_unknown = np.isnan(values)
    return np.where((mix != 0) @ is_unknown, np.nan, mix @ np.where(is_unknown, 0, values))


def _known(values: np.ndarray) -> list[float | None]:
    return np.where(np.isnan(values), np.array(None), values).tolist()


def _caveats(result: Result, left_out: int, wanted: int) -> Iterator[str]:
    """These count terms and do not name them, since a name can hold an id."""
    if left_out:
        yield f"the averages leave out {counted(left_out, 'staggered term')} of {wanted:,}, for want of an estimate"
    names = {part["term"] for part in result.model["staggered"]}
    if any(dropped.reason == "collinear" and dropped.term in names for dropped in result.dropped):
        yield (
            "the averages are not effects against the untreated: a staggered term is collinear, "
            "so others are measured against it"
        )

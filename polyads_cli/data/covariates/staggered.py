"""staggered(g): which cohorts and periods get a term, and which cells have nothing to be compared with."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import polars as pl

from polyads_cli.data.covariates.columns import Column
from polyads_cli.data.covariates.factors import Factor, Holds, level_of
from polyads_cli.data.covariates.occurrences import Occurrences
from polyads_cli.data.timeline import Timeline
from polyads_cli.errors import DataError, NothingToEstimateError, Notice, UsageError, counted
from polyads_cli.formula.compile import Schema, as_condition, compiled, to_polars
from polyads_cli.formula.levels import levels_at, ordered_levels
from polyads_cli.formula.syntax import (
    MAX_TERMS,
    Constant,
    Dummy,
    Formula,
    Membership,
    Node,
    Number,
    Operation,
    Staggered,
    Text,
    Truth,
    Variable,
    spelling,
    variables,
)

_NEVER_AS_DATE = Text("9999-12-31")


@dataclass(frozen=True)
class Cohort(Operation):
    """The period of adoption, with one later value for all who do not adopt by the last period."""


@dataclass(frozen=True)
class Adoption:
    cohort_periods: list[tuple[Dummy, Dummy]]
    """The two dummies of each term."""
    described: list[dict[str, Any]]
    """What a result keeps of each term that is not interacted, so that a report can average them."""
    left_out: dict[str, Factor]
    """For each reason, a factor that is 0 on the cells that it leaves out."""
    notices: list[Notice]


def staggered_in(formula: Formula) -> Staggered | None:
    found = list(dict.fromkeys(node for node in formula.parts if isinstance(node, Staggered)))
    if len(found) > 1:
        raise UsageError(
            f"The formula has both {spelling(found[0])} and {spelling(found[1])}, which take different cells as "
            "controls. Write staggered() in one way throughout."
        )
    return found[0] if found else None


def find_adoption(
    node: Staggered, is_plain: bool, timeline: Timeline, columns: Mapping[str, Column], occurrences: Occurrences
) -> Adoption:
    """`is_plain` says that it is a term by itself, and not only in interactions."""
    schema = {name: column.values.dtype for name, column in columns.items()}
    period = timeline.node
    cohort, never, met = _cohorts_and_periods(node, period, schema, occurrences)
    periods = _levels(met["period"])
    is_never = pl.col("cohort") == never.item()
    if node.pre and met.filter(is_never).is_empty():
        raise NothingToEstimateError(
            f"{spelling(node)} compares with the never treated, and there are none. Leave out pre=true, or end the "
            "data with --where before the last cohort adopts."
        )

    steps = timeline.steps(met["period"]) - timeline.steps(met["cohort"])
    met = met.with_columns(event=pl.Series(steps)).sort("cohort", "period")
    is_before = pl.col("event") < 0
    # An interacted term has its controls also among the cells where the other factor is 0.
    has_control = (is_never if node.pre else is_before).any().over("period") | pl.lit(not is_plain)
    uncontrolled = _levels(met.filter(~has_control)["period"])
    met = met.filter(has_control)
    has_past = is_before.any().over("cohort")
    always = _levels(met.filter(~has_past)["cohort"])
    met = met.filter(has_past)
    cohorts = _levels(pl.concat([met["cohort"], never]))
    met = met.filter(~is_never)
    is_reference = pl.col("event") == pl.col("event").filter(is_before).max().over("cohort")
    met = met.filter(~is_reference if node.pre else ~is_before)
    if met.filter(~is_before).is_empty():
        raise NothingToEstimateError(
            f"{spelling(node)} gives no term: no cohort is seen both before and after it adopts, beside cells that are "
            "not yet treated. It takes the period of adoption; for a dummy d, write staggered(onset(d == 1))."
        )

    cohort_dummies = _dummies(cohort, spelling(node.subject), cohorts, met["cohort"])
    cohort_periods = list(zip(cohort_dummies, _dummies(period, timeline.dim, periods, met["period"]), strict=True))
    described = [
        {"term": f"{g.typed}:{t.typed}", "cohort": spelling(g.level), "period": spelling(t.level), "event": event}
        for (g, t), event in zip(cohort_periods, met["event"], strict=True)
    ]
    left_out = {}
    notices = []
    if always:
        left_out["always_treated"] = _none_of(cohort, always, schema, columns)
        notices.append(_always_treated(node, always))
    if uncontrolled:
        left_out["no_control"] = _none_of(period, uncontrolled, schema, columns)
        notices.append(_no_control(node, len(uncontrolled)))
    return Adoption(cohort_periods, described if is_plain else [], left_out, notices)


def _cohorts_and_periods(
    node: Staggered, period: Node, schema: Schema, occurrences: Occurrences
) -> tuple[Node, pl.Series, pl.DataFrame]:
    """An expression for the cohort, its value for the never treated, and the cohorts and periods that meet."""
    _require_periods(node, period, schema)
    met = occurrences.combinations([node.subject, period])
    if met is None:
        raise UsageError(f"{spelling(node)} has far more than {MAX_TERMS:,} cohorts and periods. Group the cohorts.")
    met.columns = ["cohort", "period"]
    if met["cohort"].dtype.is_float() and met["cohort"].is_nan().any():
        raise DataError(
            f"The period of adoption in {spelling(node)} is NaN at some cells. Leave it empty for the never treated, "
            "or give --missing NaN."
        )
    (last,) = levels_at(met["period"].sort().tail(1), met["period"].dtype)
    cohort = to_polars(_cohort(Variable("cohort"), last), met.schema)
    never = met.clear(1).select(cohort).to_series()
    return _cohort(node.subject, last), never, met.with_columns(cohort=cohort).unique()


def _require_periods(node: Staggered, period: Node, schema: Schema) -> None:
    kind = compiled(node.subject, schema).kind
    has_dates = compiled(period, schema).kind == "date"
    if kind in (("date",) if has_dates else ("integer", "real")):
        return
    name = node.subject.typed or spelling(node.subject)
    advice = "Write it as the ids of that dim are written."
    if kind == "truth":
        advice = f"For the first period in which it holds, write staggered(onset({name}))."
    elif kind == "text":
        advice = f"To read the text as one, write staggered({f'yearmonth({name})' if has_dates else f'{name} + 0'})."
    raise UsageError(
        f"{spelling(node)} takes the period of adoption, which is a {'date' if has_dates else 'number'} like "
        f"'{spelling(period)}'. {advice}"
    )


def _cohort(adopted: Node, last: Constant) -> Node:
    never = Number(last.value + 1) if isinstance(last, Number) else _NEVER_AS_DATE
    adopts = Operation("coalesce", (Operation("<=", (adopted, last)), Truth(False)))
    return Cohort("ifelse", (adopts, adopted, never), typed=spelling(adopted))


def _levels(values: pl.Series) -> tuple[Constant, ...]:
    return ordered_levels(values, values.dtype)


def _dummies(subject: Node, name: str, levels: tuple[Constant, ...], values: pl.Series) -> list[Dummy]:
    dummies = {level: Dummy(subject, k, levels, typed=f"{name}::{spelling(level)}") for k, level in enumerate(levels)}
    return [dummies[level] for level in levels_at(values, values.dtype)]


def _none_of(subject: Node, levels: Iterable[Constant], schema: Schema, columns: Mapping[str, Column]) -> Factor:
    names = variables(subject)
    return Holds(level_of(names, columns), ~as_condition(Membership(subject, tuple(levels)), schema), names)


def _always_treated(node: Staggered, cohorts: tuple[Constant, ...]) -> Notice:
    name = spelling(node.subject)
    finding = (
        f"{spelling(node)} leaves out the cells of {counted(len(cohorts), 'cohort')} with no period before adoption, "
        "since the always treated have no past to be compared with."
    )
    remedy = f"If a code in '{name}', such as 0, stands for never, make it empty, or later than the last period."
    return Notice("always_treated", finding, remedy)


def _no_control(node: Staggered, periods: int) -> Notice:
    controls = "never treated" if node.pre else "still untreated"
    finding = (
        f"{spelling(node)} leaves out {counted(periods, 'period')} in which no cell is {controls}, since an effect "
        "cannot be told from the period there."
    )
    return Notice("no_control", finding)

"""From a formula and its columns to terms."""

import dataclasses
import functools
import operator
from collections.abc import Mapping, Sequence

import polars as pl

from polyads_cli.data.covariates.columns import Column
from polyads_cli.data.covariates.factors import Indicator, Term, Value, level_of
from polyads_cli.data.covariates.occurrences import Occurrences
from polyads_cli.data.covariates.precision import Precision
from polyads_cli.data.request import ROWS
from polyads_cli.errors import UsageError
from polyads_cli.formula.comparisons import place_among
from polyads_cli.formula.compile import as_number, compiled
from polyads_cli.formula.expansion import expand
from polyads_cli.formula.syntax import Dummy, Formula, Node, variables
from polyads_cli.readers.source import Source
from polyads_cli.spec.options import ModelOptions

COUNT_NAMES = ("y", "n", "count")


def count_column(source: Source, model: ModelOptions, formula: Formula | None) -> str | None:
    """The name of the count, or None if each row is one event."""
    left = formula.count if formula else None
    for name in formula.outcomes if formula and formula.outcomes else [left]:
        if name in model.dims:
            raise UsageError(f"The count '{name}' is also in --dims.")
    if model.count_rows:
        if formula and left and ROWS not in formula.outcomes:
            raise UsageError(
                "With --count-rows, leave the formula's left side empty, as in '~ x'. To add up a column too, write "
                f"'c({ROWS}, {left}) ~ x'. To add it up instead, give --no-count-rows --duplicates sum."
            )
        return None
    if left and model.count and left != model.count:
        raise UsageError(f"--count is '{model.count}' but the formula's count is '{left}'. Leave out --count.")
    if formula and not (left or model.count):
        raise UsageError("The formula names no count. Put it left of ~, or give --count-rows if each row is one event.")
    return left or model.count or _guess_count(source, model.dims)


def _guess_count(source: Source, dims: tuple[str, ...]) -> str:
    ids = {source.find(dim) for dim in dims}
    others = [name for name in source.columns if name not in ids]
    named = [name for name in others if name.strip().lower() in COUNT_NAMES]
    candidates = named or [name for name in others if source.is_integer(name)]
    if len(candidates) == 1 and not named:
        candidates += _whole_floats(source, others, candidates[0])
    if len(candidates) == 1:
        return candidates[0]
    candidates = candidates or [name for name in others if source.is_numeric(name)]
    raise UsageError(
        f"Which column is the count? The candidates are: {', '.join(candidates) or 'none'}. "
        "Name it with --count NAME or in --formula, or give --count-rows if each row is one event."
    )


def _whole_floats(source: Source, names: list[str], integer: str) -> list[str]:
    """Counts that Stata or R stored as floats. They rival the only integer column if that is a dummy."""

    def reaches_two(name: str) -> bool:
        values = source.read([name]).to_series().cast(pl.Float64).fill_nan(None).drop_nulls()
        return bool(((values >= 0) & (values == values.floor())).all() and (values > 1).any())

    return [] if reaches_two(integer) else [name for name in names if source.is_numeric(name) and reaches_two(name)]


class TermBuilder:
    """Makes terms over some columns. A factor that several terms have is one object, and is computed once."""

    def __init__(self, columns: Mapping[str, Column]) -> None:
        self._columns = columns
        self.schema = {name: column.values.dtype for name, column in columns.items()}
        self._precision = Precision(columns)
        self._values: dict[tuple[Node, ...], Value] = {}
        self._places: dict[Dummy, Value] = {}

    def product(self, name: str, factors: Sequence[Node]) -> Term:
        values = tuple(self._value(factor) for factor in factors)
        return Term(name, values, self._precision.of(factors), self._precision.least_size(factors))

    def offset(self, nodes: Sequence[Node]) -> Term | None:
        """The sum of some expressions."""
        return Term("the offset", (self._value(*nodes),), self._precision.of(nodes)) if nodes else None

    def _value(self, *summands: Node) -> Value:
        if summands not in self._values:
            names = tuple(dict.fromkeys(name for node in summands for name in variables(node)))
            if isinstance(summands[0], Dummy):
                self._values[summands] = self._indicator(summands[0], names)
            else:
                total = functools.reduce(operator.add, (as_number(node, self.schema) for node in summands))
                self._values[summands] = Value(level_of(names, self._columns), total, names, summands)
        return self._values[summands]

    def _indicator(self, dummy: Dummy, names: tuple[str, ...]) -> Indicator:
        factor = dataclasses.replace(dummy, place=0)
        if factor not in self._places:
            expression = place_among(compiled(dummy.subject, self.schema), dummy.levels)
            self._places[factor] = Value(level_of(names, self._columns), expression, names)
        places = self._places[factor]
        return Indicator(places.level, places.expression, names, (dummy,), places=places, place=dummy.place)


def build_terms(
    formula: Formula, builder: TermBuilder, occurrences: Occurrences, cohort_periods: Sequence[tuple[Dummy, Dummy]]
) -> tuple[tuple[Term, ...], dict[str, str]]:
    """The terms, and the reference level of each factor. `cohort_periods` stand for staggered()."""
    expansion = expand(formula, builder.schema, occurrences.levels, occurrences.combinations, cohort_periods)
    return tuple(builder.product(column.name, column.factors) for column in expansion.columns), expansion.references

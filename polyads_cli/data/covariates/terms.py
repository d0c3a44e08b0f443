"""From a formula and its columns to terms."""

import functools
import operator
from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from polyads_cli.data.covariates.columns import Column
from polyads_cli.data.covariates.factors import Factor, Term, Value, all_hold, batches, level_of
from polyads_cli.data.covariates.precision import Precision
from polyads_cli.data.keys import first_rows, group_rows
from polyads_cli.errors import UsageError
from polyads_cli.formula.compile import as_number, to_polars
from polyads_cli.formula.expansion import expand
from polyads_cli.formula.syntax import Formula, Node, variables
from polyads_cli.readers.source import Source
from polyads_cli.spec.options import ModelOptions

COUNT_NAMES = ("y", "n", "count")
_PROBE_CELLS = 200_000


def count_column(source: Source, model: ModelOptions, formula: Formula | None) -> str | None:
    """The name of the count, or None if each row is one event."""
    left = formula.count if formula else None
    if model.count_rows:
        if left:
            raise UsageError("With --count-rows, leave the formula's left side empty, as in '~ x'.")
        return None
    if left and model.count and left != model.count:
        raise UsageError(f"--count is '{model.count}' but the formula's count is '{left}'. Leave out --count.")
    if left in model.dims:
        raise UsageError(f"The count '{left}' is also in --dims.")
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


def build_terms(
    formula: Formula, columns: Mapping[str, Column], cells: np.ndarray, mask: Sequence[Factor]
) -> tuple[tuple[Term, ...], Term | None, dict[str, str]]:
    """The terms, the offset and the reference levels. `cells` are the observed cells that have a row."""
    schema = {name: column.values.dtype for name, column in columns.items()}
    precision = Precision(columns)

    @functools.cache
    def value(*nodes: Node) -> Value:
        names = tuple(dict.fromkeys(name for node in nodes for name in variables(node)))
        total = functools.reduce(operator.add, (as_number(node, schema) for node in nodes))
        return Value(level_of(names, columns), total, names, nodes)

    expansion = expand(formula, schema, lambda node: _levels(node, schema, columns, cells, mask))
    terms = []
    for column in expansion.columns:
        factors = tuple(map(value, column.factors))
        terms.append(Term(column.name, factors, precision.of(column.factors), precision.least_size(column.factors)))
    offset = None
    if formula.offsets:
        offset = Term("the offset", (value(*formula.offsets),), precision.of(formula.offsets))
    return tuple(terms), offset, expansion.references


def _levels(
    node: Node,
    schema: Mapping[str, pl.DataType],
    columns: Mapping[str, Column],
    cells: np.ndarray,
    mask: Sequence[Factor],
) -> pl.Series:
    """The values that an expression takes on the rows, and on zero cells as far as they can be foreseen."""
    names, expression = variables(node), to_polars(node, schema)
    level = sorted(level_of(names, columns))
    numbers, index = group_rows(cells, level)
    probes = cells[first_rows(numbers, len(index))]
    found = []
    if len(level) > 1:
        random = np.random.default_rng(0)
        drawn = [random.choice(np.unique(probes[:, axis]), _PROBE_CELLS) for axis in range(cells.shape[1])]
        zeros = np.stack(drawn, axis=1)
        probes = np.concatenate([probes, zeros[all_hold(mask, zeros, columns)]])
    for batch in batches(probes, columns):
        values, known = batch.evaluate(expression, names)
        found.append(values.filter(known).unique())
    return pl.concat(found).drop_nulls().unique()

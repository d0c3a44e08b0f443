"""From a formula and its columns to terms."""

import functools
import operator
from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from polyads_cli.data.covariates.columns import Column
from polyads_cli.data.covariates.factors import Factor, Term, Value, all_hold, batches, level_of
from polyads_cli.data.keys import first_rows, group_rows
from polyads_cli.errors import UsageError
from polyads_cli.formula.compile import as_number, compiled, to_polars
from polyads_cli.formula.expansion import expand
from polyads_cli.formula.syntax import Dummy, Formula, Node, Operation, variables
from polyads_cli.readers.source import Source
from polyads_cli.spec.options import ModelOptions

COUNT_NAMES = ("y", "n", "count")
DOUBLE_PRECISION = 1e-14  # Some roundings of a double, since the user's own arithmetic made the column.
SINGLE_PRECISION = 2.0**-23
_SAMPLE_VALUES = 2000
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
    if len(candidates) == 1 and not named and (rivals := _whole_floats(source, others, candidates[0])):
        candidates += rivals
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
    precision = {name: _precision(columns[name].values) for name in formula.variables()}

    @functools.cache
    def value(*nodes: Node) -> Value:
        names = tuple(dict.fromkeys(name for node in nodes for name in variables(node)))
        total = functools.reduce(operator.add, (as_number(node, schema) for node in nodes))
        return Value(level_of(names, columns), total, names, nodes)

    def term(name: str, factors: tuple[Value, ...], least_size: float = 0.0) -> Term:
        return Term(name, factors, max((precision[name] for f in factors for name in f.names), default=0.0), least_size)

    expansion = expand(formula, schema, lambda node: _levels(node, schema, columns, cells, mask))
    terms = tuple(
        term(column.name, tuple(map(value, column.factors)), _least_size(column.factors, schema))
        for column in expansion.columns
    )
    offset = term("the offset", (value(*formula.offsets),)) if formula.offsets else None
    return terms, offset, expansion.references


def _least_size(factors: Sequence[Node], schema: Mapping[str, pl.DataType]) -> float:
    """A log turns a relative error into an absolute one, however near 0 it is. Dummies and integers keep that."""
    reals = [node for node in factors if not isinstance(node, Dummy) and compiled(node, schema).kind == "real"]
    while len(reals) == 1 and isinstance(reals[0], Operation) and reals[0].operator == "I":
        reals = list(reals[0].operands)
    return float(len(reals) == 1 and isinstance(reals[0], Operation) and reals[0].operator == "log")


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


def _precision(values: pl.Series) -> float:
    """The relative error of a column as stored: as doubles, as singles, or rounded to some decimals."""
    if not values.dtype.is_float():
        return DOUBLE_PRECISION
    sample = values.gather_every(max(1, len(values) // _SAMPLE_VALUES)).cast(pl.Float64).to_numpy()
    sample = np.abs(sample[np.isfinite(sample) & (sample != 0)])
    # Small whole numbers, halves and the like are exact in any type.
    if not len(sample) or (np.frexp(sample)[0] * 2**16 % 1 == 0).all():
        return DOUBLE_PRECISION
    typical = float(np.sqrt(np.mean(np.square(sample / sample.max()))) * sample.max())
    whole = bool((sample % 1 == 0).all())
    is_single = values.dtype == pl.Float32 or (not whole and (np.frexp(sample)[0] * 2**24 % 1 == 0).all())
    stored = SINGLE_PRECISION if is_single else DOUBLE_PRECISION
    if not is_single and not whole:
        stored = max(stored, _precision_as_text(sample))
    if not whole:
        for decimals in range(1, 15):
            step = 10.0**-decimals
            if typical < 1e13 * step and np.allclose(sample, np.round(sample, decimals), rtol=4e-16, atol=0):
                # With few digits the steps are the values themselves, as in prices, and no rounding.
                return max(stored, step / typical) if decimals >= 3 and typical >= 300 * step else stored
    return stored


def _precision_as_text(sample: np.ndarray) -> float:
    """The error of positive singles that were written with 6 to 9 digits, or 0. Fewer are exact, as in prices."""

    def written(values: np.ndarray, digits: int) -> np.ndarray:
        return np.array([float(f"{value:.{digits}g}") for value in values.tolist()])

    digits = next((digits for digits in range(5, 10) if (written(sample, digits) == sample).all()), None)
    if digits is None or digits == 5 or sample.max() > np.finfo(np.float32).max:
        return 0.0
    if digits < 8:
        longest = sample[written(sample, digits - 1) != sample]
        has_fixed_decimals = np.ptp(np.floor(np.log10(longest))) == 0
        return SINGLE_PRECISION if has_fixed_decimals else 0.5 * 10.0 ** (1 - digits)
    singles = sample.astype(np.float32)
    is_single = (singles.astype(str).astype(float) == sample).all() or (written(singles, digits) == sample).all()
    return SINGLE_PRECISION if is_single else 0.0

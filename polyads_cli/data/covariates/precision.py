"""How much of a term's value may be rounding. What the fixed effects leave of it must be more than that."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from polyads_cli.data.covariates.across_cells import Shifted, Total
from polyads_cli.data.covariates.columns import Column, Computed
from polyads_cli.formula.compile import compiled
from polyads_cli.formula.syntax import (
    Arithmetic,
    Dummy,
    Node,
    Number,
    Variable,
    bare,
    children,
    is_call,
    is_test,
    variables,
)

EXACT = 0.0
DOUBLE_PRECISION = 1e-14  # Some roundings of a double, since the user's own arithmetic made the column.
SINGLE_PRECISION = 2.0**-23
_LARGEST_EXACT = 2.0**53  # A double holds every whole number up to here.
_LARGEST_DATE_PART = 10_000
_SAMPLE_VALUES = 2000
_SMALL_BITS = 16  # A number with no more significant bits is exact in any type, and was hardly rounded to them.
_SINGLE_BITS = 24
# With fewer decimals or fewer steps than these, the steps are the values themselves, as in prices, and no rounding.
_LEAST_DECIMALS = 3
_LEAST_STEPS = 300


class Precision:
    """The relative errors of expressions over some columns."""

    def __init__(self, columns: Mapping[str, Column]) -> None:
        self._columns = columns
        self._schema = {name: column.values.dtype for name, column in columns.items()}
        self._stored: dict[str, float] = {}
        self._largest: dict[str, float] = {}

    def of(self, factors: Sequence[Node]) -> float:
        """The error of a product. Whole numbers are exact, and so are their sums, products and powers."""
        bounds = [self._whole_bound(factor) for factor in factors]
        if math.prod(bounds) < _LARGEST_EXACT:
            return EXACT
        inexact = [factor for factor, bound in zip(factors, bounds, strict=True) if bound == math.inf]
        return max([DOUBLE_PRECISION, *(self._of_column(name) for node in inexact for name in variables(node))])

    def least_size(self, factors: Sequence[Node]) -> float:
        """A log turns a relative error into an absolute one, however near 0 it is. Dummies and integers keep that."""
        numbers = [node for node in factors if not isinstance(node, Dummy)]
        reals = [node for node in numbers if compiled(node, self._schema).kind == "real"]
        return 1.0 if len(reals) == 1 and is_call(bare(reals[0]), "log") else 0.0

    def _of_column(self, name: str) -> float:
        if name not in self._stored:
            self._stored[name] = _column_precision(self._columns[name])
        return self._stored[name]

    def _whole_bound(self, node: Node) -> float:
        """At least 1 and the size of an expression, if it is computed in whole numbers. Infinite if it is not."""
        if isinstance(node, Dummy) or is_test(node) or is_call(node, "and", "or", "not"):
            return 1.0
        if isinstance(node, Number):
            return max(1.0, abs(node.value)) if node.value % 1 == 0 else math.inf
        if isinstance(node, Variable):
            if node.name not in self._largest:
                self._largest[node.name] = self._largest_whole(node.name)
            return self._largest[node.name]
        if is_call(node, "year", "quarter", "month", "weekday"):
            return _LARGEST_DATE_PART
        bounds = [self._whole_bound(child) for child in children(node)]
        if isinstance(node, Arithmetic) and "/" not in node.operators:
            bound = bounds[0]
            for sign, operand in zip(node.operators, bounds[1:], strict=True):
                bound = bound * operand if sign == "*" else bound + operand
            return bound
        if is_call(node, "^"):
            power = children(node)[1]
            is_whole_power = isinstance(power, Number) and power.value >= 1 and power.value % 1 == 0
            is_exact = is_whole_power and bounds[1] * math.log(bounds[0]) < math.log(_LARGEST_EXACT)
            return bounds[0] ** bounds[1] if is_exact else math.inf
        if is_call(node, "I", "negate", "abs", "min", "max", "clip", "coalesce", "ifelse"):
            return max(bounds)
        return math.inf

    def _largest_whole(self, name: str) -> float:
        values = self._columns[name].values
        if values.dtype == pl.Boolean:
            return 1.0
        if not values.dtype.is_numeric() or values.null_count() == len(values):
            return math.inf
        # Stata and R store years as floats. Large ones in single precision may be whole only through rounding.
        if not values.dtype.is_integer() and (self._of_column(name) > DOUBLE_PRECISION or (values % 1 != 0).any()):
            return math.inf
        return max(1.0, abs(float(values.min())), abs(float(values.max())))  # type: ignore[arg-type]


def _column_precision(column: Column) -> float:
    if isinstance(column, Shifted | Total):
        return _column_precision(column.source)
    if isinstance(column, Computed):
        return max(map(_column_precision, column.inputs.values()), default=DOUBLE_PRECISION)
    return _stored_precision(column.values)


def _stored_precision(values: pl.Series) -> float:
    """The relative error of a column as stored: as doubles, as singles, or rounded to some decimals."""
    if not values.dtype.is_float():
        return DOUBLE_PRECISION
    sample = values.gather_every(max(1, len(values) // _SAMPLE_VALUES)).cast(pl.Float64).to_numpy()
    sample = np.abs(sample[np.isfinite(sample) & (sample != 0)])
    if _fits_in_bits(sample, _SMALL_BITS):
        return DOUBLE_PRECISION
    if (sample % 1 == 0).all():
        return SINGLE_PRECISION if values.dtype == pl.Float32 else DOUBLE_PRECISION
    if _fits_in_bits(sample, _SINGLE_BITS):
        return max(SINGLE_PRECISION, _precision_of_decimals(sample))
    return max(DOUBLE_PRECISION, _precision_as_text(sample), _precision_of_decimals(sample))


def _fits_in_bits(sample: np.ndarray, bits: int) -> bool:
    return bool((np.frexp(sample)[0] * 2**bits % 1 == 0).all())


def _precision_of_decimals(sample: np.ndarray) -> float:
    """The error of positive numbers that were rounded to some decimals, or 0."""
    typical = float(np.sqrt(np.mean(np.square(sample / sample.max()))) * sample.max())
    for decimals in range(1, 15):
        step = 10.0**-decimals
        if typical < 1e13 * step and np.allclose(sample, np.round(sample, decimals), rtol=4e-16, atol=0):
            is_rounding = decimals >= _LEAST_DECIMALS and typical >= _LEAST_STEPS * step
            return step / typical if is_rounding else 0.0
    return 0.0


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

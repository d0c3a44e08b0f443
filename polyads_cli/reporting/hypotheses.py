"""Wald tests and combinations of coefficients, from a result's estimates and covariance."""

import dataclasses
import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from polyads_cli.errors import UsageError
from polyads_cli.inference.result import Coefficient, Result, infer
from polyads_cli.reporting.expressions import Linear, read_linear, split_list
from polyads_cli.reporting.terms import matching, require

# In units of the terms' own variances, one this small is rounding.
_SINGULAR = 1e-10
_LOOKS_LIKE_ARITHMETIC = re.compile(r"[-+=/]|mean\(|sum\(|\d\s*\*\s*[^\W\d]")


class UntestableError(Exception):
    """One result cannot answer a question that another may. The message says why."""


@dataclass(frozen=True)
class Hypothesis:
    """Expressions that are all zero. `matched` are the terms that a pattern added: a result may lack some."""

    stated: list[Linear]
    matched: list[str]


@dataclass(frozen=True)
class WaldTest:
    statistic: float
    df: int
    p_value: float
    left_out: list[str]


@dataclass(frozen=True)
class Combination(Coefficient):
    passed_over: tuple[str, ...] = ()


def read_hypothesis(text: str, terms: Sequence[str], absent: Collection[str] = ()) -> Hypothesis:
    """A list of terms, patterns and equations, with commas between."""
    stated: list[Linear] = []
    matched: list[str] = []
    for item in split_list(text, terms):
        if item in terms or (not matching(item, terms) and _LOOKS_LIKE_ARITHMETIC.search(item)):
            stated.append(read_linear(item, terms, "--wald", absent))
        else:
            matched += require(item, terms, "--wald")
    return Hypothesis(stated, list(dict.fromkeys(matched)))


def combine(result: Result, linear: Linear, name: str, confidence: float) -> Combination:
    """The estimate of a linear combination, with its test against zero."""
    weights, values, covariance = _system(result, [linear])
    return _combination(name, float(values[0]), _variance(weights[0], covariance), confidence, linear)


def delta_method(result: Result, tangent: Linear, name: str, confidence: float) -> Combination:
    """The same for any expression, from its value and its derivatives at the estimates."""
    weights, _, covariance = _system(result, [tangent])
    if not (math.isfinite(tangent.constant) and np.isfinite(weights).all()):
        raise UntestableError("it or its derivative is not defined at the estimates")
    return _combination(name, tangent.constant, _variance(weights[0], covariance), confidence, tangent)


def _variance(weights: np.ndarray, covariance: np.ndarray) -> float | None:
    with np.errstate(over="ignore", invalid="ignore"):
        variance = float(weights @ covariance @ weights)
        return variance if variance > _SINGULAR * (weights**2).sum() else None


def _combination(name: str, value: float, variance: float | None, confidence: float, linear: Linear) -> Combination:
    fields = dataclasses.asdict(infer(name, value, variance, confidence))
    return Combination(**fields, passed_over=linear.passed_over)


def wald(result: Result, hypothesis: Hypothesis) -> WaldTest:
    """The chi-squared test that all the expressions are zero. One that follows from the others does not count."""
    estimated = {c.term for c in result.coefficients}
    rows = [*hypothesis.stated, *(Linear({term: 1.0}) for term in hypothesis.matched if term in estimated)]
    if not rows:
        raise UntestableError("none of its terms is estimated")
    weights, values, covariance = _system(result, rows)
    # Redundancy is a matter of the equations alone, so it is judged before the standard errors scale them.
    independent = _independent(rows)
    lengths = np.linalg.norm(weights[independent], axis=1)
    weights = weights[independent] / lengths[:, None]
    values = values[independent] / lengths
    basis, triangle = np.linalg.qr(weights.T)
    variances, directions = np.linalg.eigh(basis.T @ covariance @ basis)
    if variances[0] <= _SINGULAR:
        raise UntestableError("the covariance of its terms is singular")
    statistic = float(((directions.T @ np.linalg.solve(triangle.T, values)) ** 2 / variances).sum())
    left_out = [term for term in hypothesis.matched if term not in estimated]
    left_out += [term for row in hypothesis.stated for term in row.passed_over]
    return WaldTest(statistic, len(independent), chi2_tail(statistic, len(independent)), left_out)


def chi2_tail(statistic: float, df: int) -> float:
    """The chance of a larger chi-squared variable, by the finite series that whole degrees of freedom allow."""
    half = statistic / 2
    if not 0 < half < math.inf:
        return float(half <= 0)
    is_odd = df % 2 == 1
    powers = [k + 0.5 if is_odd else k for k in range(df // 2)]
    tail = math.fsum(math.exp(power * math.log(half) - half - math.lgamma(power + 1)) for power in powers)
    if is_odd:
        tail += math.erfc(math.sqrt(half))
    return min(1.0, tail)


def _independent(rows: Sequence[Linear]) -> list[int]:
    """The rows that do not follow from earlier ones."""
    terms = list(dict.fromkeys(term for row in rows for term in row.weights))
    matrix = np.array([[*(row.weights.get(term, 0.0) for term in terms), row.constant] for row in rows])
    matrix /= np.abs(matrix[:, :-1]).max(axis=1, keepdims=True)
    matrix /= np.where(matrix.any(axis=0), np.abs(matrix).max(axis=0), 1)
    kept: list[int] = []
    for k in range(len(rows)):
        if np.linalg.matrix_rank(matrix[[*kept, k], :-1], tol=_SINGULAR) > len(kept):
            kept.append(k)
    if np.linalg.matrix_rank(matrix, tol=_SINGULAR) > len(kept):
        raise UsageError("--wald: the equations contradict each other. Remove one.")
    return kept


def _system(result: Result, rows: Sequence[Linear]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows' weights and values, and the covariance, with each term in units of its standard error."""
    positions = {c.term: k for k, c in enumerate(result.coefficients)}
    terms = list(dict.fromkeys(term for row in rows for term in row.weights))
    if not all(row.weights for row in rows):
        raise UntestableError("it does not vary with the estimates")
    for term in terms:
        if term not in positions:
            raise UntestableError(f"{term} is not estimated")
        if not result.coefficients[positions[term]].std_error:
            raise UntestableError(f"{term} has no standard error")
    used = [positions[term] for term in terms]
    covariance = np.array(result.covariance, dtype=float)[np.ix_(used, used)]
    if not np.isfinite(covariance).all():
        raise UntestableError("the covariance of its terms is unknown")
    weights = np.array([[row.weights.get(term, 0.0) for term in terms] for row in rows])
    with np.errstate(invalid="ignore"):
        values = weights @ [result.coefficients[k].estimate for k in used] + [row.constant for row in rows]
    errors = np.sqrt(np.diag(covariance))
    return weights * errors, values, covariance / np.outer(errors, errors)

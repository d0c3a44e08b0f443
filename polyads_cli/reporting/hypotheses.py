"""Wald tests and linear combinations, from a result's estimates and covariance."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from polyads_cli.errors import UsageError
from polyads_cli.inference.result import Coefficient, Result, infer
from polyads_cli.reporting.expressions import Linear, read_linear, split_list
from polyads_cli.reporting.terms import matching, require

_SINGULAR = 1e-10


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


def read_hypothesis(text: str, terms: Sequence[str]) -> Hypothesis:
    """A list of terms, patterns and equations, with commas between."""
    stated, matched = [], []
    for item in split_list(text, terms):
        found = matching(item, terms)
        if item in terms or (not found and re.search(r"[-+=/]|mean\(|\d\s*\*\s*[^\W\d]", item)):
            stated.append(read_linear(item, terms, "--wald"))
        else:
            matched += require(item, terms, "--wald")
    return Hypothesis(stated, list(dict.fromkeys(matched)))


def combine(result: Result, linear: Linear, name: str, confidence: float) -> Coefficient:
    """The estimate of a linear combination, with its test against zero."""
    weights, values, covariance = _system(result, [linear])
    variance = float(weights[0] @ covariance @ weights[0])
    return infer(name, float(values[0]), variance if variance > _SINGULAR * (weights**2).sum() else None, confidence)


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
    weights, values = weights[independent] / lengths[:, None], values[independent] / lengths
    basis, triangle = np.linalg.qr(weights.T)
    spreads, directions = np.linalg.eigh(basis.T @ covariance @ basis)
    if spreads[0] <= _SINGULAR:
        raise UntestableError("the covariance of its terms is singular")
    statistic = float(((directions.T @ np.linalg.solve(triangle.T, values)) ** 2 / spreads).sum())
    left_out = [term for term in hypothesis.matched if term not in estimated]
    return WaldTest(statistic, len(independent), chi2_tail(statistic, len(independent)), left_out)


def chi2_tail(statistic: float, df: int) -> float:
    """The chance of a larger chi-squared variable, by the finite series that whole degrees of freedom allow."""
    half = statistic / 2
    if not 0 < half < math.inf:
        return float(half <= 0)
    powers = (k + df % 2 / 2 for k in range(df // 2))
    series = math.fsum(math.exp(power * math.log(half) - half - math.lgamma(power + 1)) for power in powers)
    return min(1.0, series + df % 2 * math.erfc(math.sqrt(half)))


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
    values = weights @ [result.coefficients[k].estimate for k in used] + [row.constant for row in rows]
    errors = np.sqrt(np.diag(covariance))
    return weights * errors, values, covariance / np.outer(errors, errors)

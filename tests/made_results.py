"""Results made from given numbers, for the tests of what is done with a result."""

import dataclasses

import numpy as np

from polyads_cli.inference.result import Dropped, Result, infer_all

AWKWARD_TERMS = [
    "=SUM(A1:A9)",
    "'quoted",
    "[red]x_1[/red]",
    "*a* & 50% #1 {b} ~c^2",
    "$\\frac{$ \\input{x}",
    "<script>a|b</script>",
    'I(city == "Besançon", --x)',
    "city::東京",
    "\x1b[2Jtwo\nlines",
]


def make_result(estimates, covariance=None, model=None, **fields):
    """`covariance` is a matrix, the standard errors, or nothing for errors of 0.1."""
    terms = list(estimates)
    covariance = np.array([0.1] * len(terms) if covariance is None else covariance, dtype=float)
    if covariance.ndim == 1:
        covariance = np.diag(covariance**2)
    rows = [[None if np.isnan(value) else value for value in row] for row in covariance.tolist()]
    model = {
        "model": "poisson",
        "method": "polyads",
        "fixed_effects": ["i^j", "i^t", "j^t"],
        "confidence": 0.95,
        **(model or {}),
    }
    coefficients = infer_all(terms, list(estimates.values()), rows, model["confidence"])
    result = Result(coefficients, rows, "pairs", [], 1200, 34000, True, 5, 1.02, [], model, {"total": 0.5})
    return dataclasses.replace(result, **fields)


def make_event_study(seed=0, separated=()):
    """Levels 0 to 12 of t against 5, with errors that correlate through the reference level."""
    terms = [f"t::{t}:x" for t in range(13) if t != 5]
    kept = [term for term in terms if term not in separated]
    covariance = 0.002 * (np.eye(len(kept)) + 1)
    noise = np.random.default_rng(seed).multivariate_normal(np.zeros(len(kept)), covariance)
    truth = [0.3 * (int(term.split(":")[2]) > 5) for term in kept]
    return make_result(
        dict(zip(kept, truth + noise, strict=True)),
        covariance,
        {"terms": terms, "references": {"t": "5"}},
        dropped=[Dropped(term, "separated") for term in separated],
    )


def make_staggered_study(levels=(-3, -2, 0, 1, 2, 3), references="-1", **model):
    """Years since adoption, binned at -3 and 3 unless `define` says otherwise."""
    model = {"define": {"rel": "coalesce(clip(year - adopted, -3, 3), -1)"}, "references": {"rel": references}, **model}
    return make_result({f"rel::{level}": 0.3 * (level >= 0) + 0.01 for level in levels}, model=model)

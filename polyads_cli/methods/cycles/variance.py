"""The robust variance of the cycles estimator.

With u a cluster's sum of x (y - mean y), O the observed sum of u u', A its mean under the chain, I the information and
M = sqrt(I inv(A)), it is inv(I) M O M' inv(I). Under Poisson that is inv(I) on average.
"""

from dataclasses import dataclass

import numpy as np

from polyads_cli.inference.newton import inverse
from polyads_cli.methods.cycles.chains import ROUNDS_PER_LOOK
from polyads_cli.runtime.workdir import Arrays

_LEAST_EIGENVALUE = 1e-12


@dataclass(frozen=True, eq=False)
class Scores:
    """One clustering's sums over its clusters."""

    observed: np.ndarray
    expected: np.ndarray
    informing: np.ndarray
    """The number of equal clusters that would hold each term's variance as unevenly as the true ones do."""

    @classmethod
    def of(cls, kept: Arrays, number: int, terms: list[int]) -> "Scores":
        looks = kept["samples"].shape[0] * kept["samples"].shape[1] // ROUNDS_PER_LOOK
        means, squares = (kept[f"{name}_{number}"][:, terms] / looks for name in ("sum", "squares"))
        observed = means.T @ means
        variances = np.maximum(squares - np.square(means), 0)
        variances /= np.maximum(variances.sum(axis=0), np.finfo(float).tiny)
        informing = 1 / np.maximum(np.square(variances).sum(axis=0), 1 / len(means))
        return cls(observed, kept[f"products_{number}"][np.ix_(terms, terms)] / looks - observed, informing)

    @property
    def dispersion(self) -> float:
        return float(np.trace(inverse(self.expected) @ self.observed) / len(self.observed))


def robust_covariance(information: np.ndarray, scores: list[Scores], weights: list[float]) -> np.ndarray:
    """In units where I is the identity, M is the inverse root of A."""
    scale = np.sqrt(np.diag(information))
    whiten = _inverse_root(information / scale / scale[:, None]) / scale
    observed = sum(weight * own.observed for weight, own in zip(weights, scores, strict=True))
    expected = sum(weight * own.expected for weight, own in zip(weights, scores, strict=True))
    side = whiten.T @ _inverse_root(whiten @ expected @ whiten.T) @ whiten
    covariance = side @ observed @ side.T
    return (covariance + covariance.T) / 2


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors / np.sqrt(np.maximum(values, _LEAST_EIGENVALUE)) @ vectors.T

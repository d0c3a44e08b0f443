"""The robust variance of the cycles estimator.

With u a cluster's sum of x (y - mean y), O the observed sum of u u', A its mean under the chain, I the information and
M = sqrt(I inv(A)), it is inv(I) M O M' inv(I). Under Poisson that is inv(I) on average.

What the chains' samples say: the estimate, its information and its Monte Carlo error.

A sample is sum(x y) less its observed value, so the estimate is where their mean is 0. Weighting each sample by
exp(step . sample) gives the law at a nearby value of the coefficients (Geyer and Thompson, 1992).
"""

from dataclasses import dataclass

import numpy as np

from polyads_cli.inference.newton import inverse
from polyads_cli.inference.rank import Rank, rank_in_order
from polyads_cli.methods.cycles.chains import ROUNDS_PER_LOOK
from polyads_cli.runtime.workdir import Arrays

_MOST_TILTS = 60
_COLLAPSED, _OFF_THE_FACE, _STUCK = 1e-10, 1e-5, 1e-4


@dataclass(frozen=True, eq=False)
class Reading:
    """`step` is over all terms, and the rest over `rank.independent`."""

    step: np.ndarray
    rank: Rank
    """Relations name the terms whose observed sum lies at the edge of all that the chains reached."""
    information: np.ndarray
    efficiency: float
    """The share of the samples that the weights leave in effect; 0 if they rest away from the observed sum."""
    errors: np.ndarray
    """The Monte Carlo covariance of the estimate."""
    draws: np.ndarray
    """The effective draws behind each term's mean."""
    draws_for_spread: np.ndarray
    disagreement: np.ndarray
    """Gelman and Rubin's ratio, on half chains. It is 1 if they agree."""


def informed(history: np.ndarray, noise: np.ndarray) -> Rank:
    """The terms whose sum has moved at all, and apart from the others'."""
    return rank_in_order(history.T @ history / len(history), noise, range(len(noise)))


def read(samples: np.ndarray, terms: list[int], noise: np.ndarray, tolerance: np.ndarray) -> Reading:
    """`samples` is by chain, round and term. Only `terms` move, until no step is over its `tolerance`."""
    flat = samples.reshape(-1, samples.shape[2])
    floor, on_face = np.maximum(noise, _COLLAPSED * np.square(flat).mean(axis=0)), np.ones(len(flat), np.bool_)
    while True:
        # If the observed sum is on a face of the samples' range, the weights leave all others. Keep to that face.
        rank = rank_in_order(np.atleast_2d(np.cov(flat[on_face].T, ddof=0)), floor, terms)
        free = rank.independent
        step, weights, covariance = _tilt(flat, on_face, free, floor, tolerance)
        left = weights > _OFF_THE_FACE * weights.max()
        if not rank_in_order(covariance, floor, free).relations or left.sum() == on_face.sum():
            break
        on_face = left
    at_estimate, size = weights @ flat, np.abs(flat).max(axis=0) + np.sqrt(noise)
    is_stuck = any(abs(way @ at_estimate) > _STUCK * (np.abs(way) @ size) for way in rank.relations.values())
    efficiency = 0.0 if is_stuck else float(1 / (weights @ weights) / len(weights))
    if not free:
        return Reading(step, rank, np.empty((0, 0)), efficiency, np.empty((0, 0)), *np.empty((3, 0)))
    information = covariance[np.ix_(free, free)]
    bread = inverse(information)
    influence = ((len(flat) * weights)[:, None] * (flat[:, free] @ bread)).reshape(*samples.shape[:2], -1)
    draws, scaled = effective_draws(influence), influence.reshape(len(flat), -1)
    scaled = scaled / np.sqrt(len(flat) * draws)
    squares = effective_draws(np.square(influence))
    return Reading(step, rank, information, efficiency, scaled.T @ scaled, draws, squares, _disagreement(influence))


def _tilt(
    flat: np.ndarray, chosen: np.ndarray, free: list[int], floor: np.ndarray, tolerance: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Newton's method for a weighted mean of 0, until it is there or a variance collapses. Gives the step, the
    weights and the covariance."""
    step = np.zeros(flat.shape[1])
    for _ in range(_MOST_TILTS):
        index = np.where(chosen, flat @ step, -np.inf)
        weights = np.exp(index - index.max())
        weights /= weights.sum()
        mean = weights @ flat
        covariance = ((flat - mean).T * weights) @ (flat - mean)
        if not free or rank_in_order(covariance, floor, free).relations:
            break
        move = -inverse(covariance[np.ix_(free, free)]) @ mean[free]
        step[free] += move / max(1.0, float(np.sqrt(abs(move @ mean[free]))))
        if (np.abs(move) <= tolerance[free]).all():
            break
    return step, weights, covariance


def effective_draws(series: np.ndarray) -> np.ndarray:
    """By Geyer's initial positive sequence. Centring on the mean of all chains makes their differences count."""
    n_chains, length, _ = series.shape
    spectrum = np.fft.rfft(series - series.mean(axis=(0, 1)), 2 * length, axis=1)
    covariances = np.fft.irfft(np.square(np.abs(spectrum)).sum(axis=0), axis=0)[: length - length % 2]
    covariances[0] = np.maximum(covariances[0], np.finfo(float).tiny)
    pairs = (covariances[::2] + covariances[1::2]) / covariances[0]
    time = 2 * (pairs * np.logical_and.accumulate(pairs > 0, axis=0)).sum(axis=0) - 1
    return n_chains * length / np.maximum(time, 1)


def _disagreement(series: np.ndarray) -> np.ndarray:
    half = series.shape[1] // 2
    halves = np.concatenate([series[:, :half], series[:, half : 2 * half]])
    return np.sqrt(
        halves.var(axis=(0, 1)) / np.maximum(halves.var(axis=1).mean(axis=0), 1e-6 * halves.var(axis=(0, 1)))
    )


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
        observed, variances = means.T @ means, np.maximum(squares - np.square(means), 0)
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

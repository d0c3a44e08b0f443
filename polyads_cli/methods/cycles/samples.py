"""What the chains' samples say: the estimate, its information and its Monte Carlo error.

A sample is sum(x y) less its observed value, so the estimate is where their mean is 0. Weighting each sample by
exp(step . sample) gives the law at a nearby value of the coefficients (Geyer and Thompson, 1992).
"""

from dataclasses import dataclass

import numpy as np

from polyads_cli.inference.newton import inverse
from polyads_cli.inference.rank import Rank, rank_in_order

_MOST_TILTS = 60
_COLLAPSED = 1e-10  # A weighted variance under this share of the plain one is rounding.
_OFF_THE_FACE = 1e-5  # A sample with under this share of the largest weight is on its way to none.
_STUCK = 1e-4  # The weighted mean misses the observed sum if it is off by this share of the samples' range.


@dataclass(frozen=True, eq=False)
class SampleSummary:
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


def read(samples: np.ndarray, terms: list[int], noise: np.ndarray, tolerance: np.ndarray) -> SampleSummary:
    """`samples` is by chain, round and term. Only `terms` move, until no step is over its `tolerance`."""
    flat = samples.reshape(-1, samples.shape[2])
    floor = np.maximum(noise, _COLLAPSED * np.square(flat).mean(axis=0))
    on_face = np.ones(len(flat), np.bool_)
    while True:
        # If the observed sum is on a face of the samples' range, the weights leave all others. Keep to that face.
        rank = rank_in_order(np.atleast_2d(np.cov(flat[on_face].T, ddof=0)), floor, terms)
        free = rank.independent
        step, weights, covariance = _tilt(flat, on_face, free, floor, tolerance)
        left = weights > _OFF_THE_FACE * weights.max()
        if not rank_in_order(covariance, floor, free).relations or left.sum() == on_face.sum():
            break
        on_face = left
    at_estimate = weights @ flat
    size = np.abs(flat).max(axis=0) + np.sqrt(noise)
    is_stuck = any(abs(way @ at_estimate) > _STUCK * (np.abs(way) @ size) for way in rank.relations.values())
    efficiency = 0.0 if is_stuck else float(1 / (weights @ weights) / len(weights))
    if not free:
        return SampleSummary(step, rank, np.empty((0, 0)), efficiency, np.empty((0, 0)), *np.empty((3, 0)))
    information = covariance[np.ix_(free, free)]
    bread = inverse(information)
    influence = ((len(flat) * weights)[:, None] * (flat[:, free] @ bread)).reshape(*samples.shape[:2], -1)
    draws = effective_draws(influence)
    scaled = influence.reshape(len(flat), -1) / np.sqrt(len(flat) * draws)
    squares = effective_draws(np.square(influence))
    return SampleSummary(
        step, rank, information, efficiency, scaled.T @ scaled, draws, squares, _disagreement(influence)
    )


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

"""Which terms are combinations of earlier ones, up to the noise in their stored values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_GRAM_NOISE = 3e-7  # The square root of what rounding leaves in a sum of squares, with room to spare.


@dataclass(frozen=True)
class Rank:
    independent: list[int]
    relations: dict[int, np.ndarray]
    """For each dependent term, weights on all terms that give 0: 1 on itself, the rest on earlier ones."""


def rank_in_order(gram: np.ndarray, noise: np.ndarray, terms: Sequence[int]) -> Rank:
    """A Cholesky factorisation that skips dependent terms. `noise` is each term's sum of squared storage errors."""
    spread = np.sqrt(np.diag(gram))
    independent: list[int] = []
    relations = {}
    inverse_factor = np.zeros((len(terms), len(terms)))
    for term in terms:
        relation = np.zeros(len(gram))
        relation[term] = 1
        if gram[term, term] > noise[term]:
            known, both = len(independent), [*independent, term]
            inverse = inverse_factor[:known, :known]
            projection = inverse @ (gram[independent, term] / spread[independent] / spread[term])
            weights = np.append(-inverse.T @ projection, 1)
            errors = np.maximum(np.sqrt(noise[both]) / spread[both], _GRAM_NOISE)
            unexplained = 1 - projection @ projection
            if unexplained > (np.abs(weights) @ errors) ** 2:
                inverse_factor[known, : known + 1] = weights / np.sqrt(unexplained)
                independent.append(term)
                continue
            weights[:-1][np.abs(weights[:-1]) < 10 * errors.max()] = 0
            relation[both] = weights * spread[term] / spread[both]
        relations[term] = relation
    return Rank(independent, relations)


def orthogonalising(gram: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """A matrix whose column k is what the earlier `usable` columns leave of column k.

    A column of which the sums show nothing but rounding is not taken from later ones. A second round sees to that.
    """
    change = np.eye(len(gram))
    left = gram.copy()
    for k in usable:
        if left[k, k] > _GRAM_NOISE**2 * gram[k, k]:
            later = slice(k + 1, None)
            shares = left[k, later] / left[k, k]
            change[:, later] -= np.outer(change[:, k], shares)
            left[later, later] -= np.outer(left[later, k], shares)
    return change

"""Nearly collinear terms, such as the powers of a calendar year.

Summing x~ x~' squares the condition number, and so loses twice the digits that the terms do. The cure is to combine the
terms of each polyad first, into ones that are far from collinear, and to sum those. A basis is a matrix with a row of
weights on the terms for each combination.
"""

from collections.abc import Callable, Sequence

import numpy as np

from polyads_cli.inference.rank import Rank, rank_in_order

_ILL_CONDITIONED = 1e-6  # Above this eigenvalue, a variance keeps nine digits.
_SMALLEST_EIGENVALUE = 1e-13  # Smaller ones are the rounding of the sums.


def is_ill_conditioned(gram: np.ndarray) -> bool:
    if not (np.isfinite(gram).all() and (np.diag(gram) > 0).all()):
        return False  # No basis mends that.
    return bool(np.linalg.eigvalsh(_correlations(gram))[0] < _ILL_CONDITIONED)


def orthonormal_basis(gram: np.ndarray) -> np.ndarray:
    """Row k is what the earlier terms leave of term k, at unit length, as nearly as `gram` can tell."""
    values, vectors = np.linalg.eigh(_correlations(gram))
    root = vectors * np.sqrt(np.maximum(values, _SMALLEST_EIGENVALUE))
    factor = np.linalg.qr(root.T)[1].T  # Cholesky's, by a way that cannot fail.
    return np.tril(np.linalg.inv(factor)) / np.sqrt(np.diag(gram))


def _correlations(gram: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.diag(gram))
    return np.asarray(gram / scale / scale[:, None])


def checked_rank(
    gram: np.ndarray, noise: np.ndarray, terms: Sequence[int], gram_in: Callable[[np.ndarray], np.ndarray]
) -> Rank:
    """`rank_in_order`, with a second look at what is left of each term that seems to be a combination of others.

    `gram_in` sums the matrix again, in a given basis.
    """
    rough = rank_in_order(gram, noise, terms)
    basis = np.eye(len(gram))
    for term, relation in rough.relations.items():
        basis[term] = relation
    if np.count_nonzero(basis) == len(basis):
        return rough
    fine = rank_in_order(gram_in(basis), np.square(np.abs(basis) @ np.sqrt(noise)), terms)
    if len(fine.independent) <= len(rough.independent):
        return rough
    return Rank(fine.independent, {term: relation @ basis for term, relation in fine.relations.items()})

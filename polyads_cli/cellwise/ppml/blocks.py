"""Generalised inverses of Hessians of the effects, which are singular by construction."""

import numpy as np

from polyads_cli.cellwise.arrays import Floats
from polyads_cli.runtime.kernels import inlined, vector_kernel

LEAST_PIVOT = 1e-10
"""As a share of an effect's total. A smaller pivot is a direction that the other effects already span."""
_LEAF = 96


@inlined
def invert_block(block: Floats, totals: Floats) -> None:
    """Overwrite a positive semi-definite matrix with a generalised inverse, by sweeping it pivot by pivot."""
    size = len(block)
    for p in range(size):
        pivot, own = block[p, p], block[p]
        per_pivot = 1 / pivot if pivot > LEAST_PIVOT * totals[p] else 0.0
        for row in range(size):
            factor, other = block[row, p] * per_pivot, block[row]
            if row != p and factor != 0:
                for column in range(size):
                    other[column] -= factor * own[column]
            if row != p:
                other[p] = -factor
        for column in range(size):
            own[column] *= per_pivot
        own[p] = per_pivot


@vector_kernel
def _invert(block: Floats, totals: Floats) -> None:
    invert_block(block, totals)


def generalised_inverse(matrix: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """The same for a large matrix, by halves, so that matrix products do the work."""
    if len(matrix) <= _LEAF:
        _invert(inverse := matrix.copy(), totals)
        return (inverse + inverse.T) / 2
    half = len(matrix) // 2
    first, link = generalised_inverse(matrix[:half, :half], totals[:half]), matrix[:half, half:]
    through = first @ link
    second = generalised_inverse(matrix[half:, half:] - link.T @ through, totals[half:])
    corner = through @ second
    return np.block([[first + corner @ through.T, -corner], [-corner.T, second]])

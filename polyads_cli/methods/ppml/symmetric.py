"""Products and generalised inverses of dense symmetric matrices, such as a node's block of effects."""

import numpy as np

from polyads_cli.effects.lanes import LANES, load, prefetch, spread, store
from polyads_cli.runtime.arrays import Floats
from polyads_cli.runtime.kernels import helper, inlined, vector_kernel

_LEAST_PIVOT = 1e-10  # Of an effect's total. A smaller pivot is a direction that the other effects already span.
_LEAF = 96


@helper
def fetch_early(matrix: Floats) -> None:
    """Ask for a matrix that will soon be needed. A line of the cache holds two rows of lanes."""
    for row in range(len(matrix)):
        for column in range(0, len(matrix), 2 * LANES):
            prefetch(matrix[row], column)


@inlined
def dot(one: Floats, other: Floats, size: int) -> float:
    total = 0.0
    for n in range(size):
        total += one[n] * other[n]
    return total


@helper
def multiply(matrix: Floats, vector: Floats, out: Floats) -> None:
    """Overwrite `out` with the product of a symmetric matrix. Twelve entries at a time stay in registers."""
    size = len(out)
    if size < LANES:
        for row in range(size):
            out[row] = dot(matrix[row], vector, size)
        return
    for start in range(0, size, 3 * LANES):
        last = size - LANES  # The lanes at the end overlap, and agree where they do.
        low, middle, high = min(start, last), min(start + LANES, last), min(start + 2 * LANES, last)
        at_low = at_middle = at_high = spread(0.0)
        for n in range(size):
            at_low += load(matrix[n], low) * vector[n]
            at_middle += load(matrix[n], middle) * vector[n]
            at_high += load(matrix[n], high) * vector[n]
        store(out, low, at_low)
        store(out, middle, at_middle)
        store(out, high, at_high)


@inlined
def invert_block(block: Floats, totals: Floats) -> None:
    """Overwrite a positive semi-definite matrix with a generalised inverse, by sweeping it pivot by pivot."""
    size = len(block)
    for p in range(size):
        pivot = block[p, p]
        own = block[p]
        per_pivot = 1 / pivot if pivot > _LEAST_PIVOT * totals[p] else 0.0
        for row in range(size):
            factor = block[row, p] * per_pivot
            other = block[row]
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
    first = generalised_inverse(matrix[:half, :half], totals[:half])
    link = matrix[:half, half:]
    through = first @ link
    second = generalised_inverse(matrix[half:, half:] - link.T @ through, totals[half:])
    corner = through @ second
    return np.block([[first + corner @ through.T, -corner], [-corner.T, second]])

"""Sums of G G' over faces, where G adds up the gradients g of the polyads that contain a face.

A face takes some of a polyad's codes on each facet: on a dim, one of its two nodes or both. Its dimension is the
number of codes less the number of facets, and a corner is a face of dimension 0. The faces that two overlapping
polyads share, counted with the sign (-1)^dimension, sum to one, as the vertices, edges and sides of any box do
(Euler's identity). So

    the sum of g g' over the pairs of polyads that overlap  =  the sum over faces of (-1)^dimension G G'.
"""

from collections.abc import Sized

import numpy as np

from polyads_cli.methods.polyads.runner import Rules, best_rows
from polyads_cli.runtime.arrays import FEW_TERMS, Floats, unrolled
from polyads_cli.runtime.kernels import vector_kernel

CORNER, EVEN, ODD = range(3)
"""The kinds of face: of dimension 0, of another even dimension, and of an odd one."""
SQUARE_RULES: Rules = {"best_corners": best_rows, "max_load": np.maximum}


def kind_of(dimension: int) -> int:
    return ODD if dimension % 2 else EVEN if dimension else CORNER


class Squares:
    """A corner's influence on the terms is `bread` times its G. All but `max_load` has a row for each view."""

    def __init__(self, n_views: int, bread: Floats) -> None:
        n_terms, self._bread = len(bread), bread
        self.sums = {
            "corners": np.zeros((n_views, n_terms, n_terms)),
            "others": np.zeros((n_views, n_terms, n_terms)),  # With their signs.
            "n_corners": np.zeros(n_views, np.int64),
            "best_corners": np.zeros((n_views, n_terms, 1 + n_terms)),  # The largest influence squared, and its G.
            "influence": np.zeros((n_views, 2, n_terms)),  # The sums of its second and fourth powers.
            "max_load": np.zeros(1, np.int64),
        }

    def add(self, view: int, kind: int, g: Floats) -> None:
        """`g` is [face, term]."""
        total = self.sums["corners" if kind == CORNER else "others"][view]
        _add_squares(g.reshape(-1), unrolled(len(total)), -1.0 if kind == ODD else 1.0, total)
        if kind == CORNER:
            self.sums["n_corners"][view] += len(g)
            _note_influence(g, self._bread, self.sums["best_corners"][view], self.sums["influence"][view])


@vector_kernel
def _add_squares(g: Floats, terms: Sized, sign: float, total: Floats) -> None:
    """Add to `total` [term, term]. `g` is [face, term], flattened."""
    n_terms = len(terms)
    if n_terms <= FEW_TERMS:
        for k in range(n_terms):
            for other in range(k + 1):
                product = 0.0
                for face in range(len(g) // n_terms):
                    product += g[np.uint64(face * n_terms + k)] * g[np.uint64(face * n_terms + other)]
                total[k, other] += sign * product
                total[other, k] = total[k, other]
        return
    for row in range(0, len(g), n_terms):
        for k in range(n_terms):
            if g[row + k] != 0:  # Most of an event study's terms are 0 on any one face.
                signed = sign * g[row + k]
                for other in range(n_terms):
                    total[k, other] += signed * g[np.uint64(row + other)]


@vector_kernel
def _note_influence(g: Floats, bread: Floats, best: Floats, powers: Floats) -> None:
    """Update `best` [term, 1 + term] and add to `powers` [2, term]. `g` is [corner, term]."""
    for face in range(len(g)):
        for k in range(len(bread)):
            influence = 0.0
            for other in range(len(bread)):
                influence += bread[k, other] * g[face, other]
            square = influence * influence
            powers[0, k] += square
            powers[1, k] += square * square
            if square > best[k, 0]:
                best[k, 0] = square
                for other in range(len(bread)):
                    best[k, 1 + other] = g[face, other]

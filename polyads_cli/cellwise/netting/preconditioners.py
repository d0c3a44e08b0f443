"""Approximate inverses of Z' H Z, from Laplacians. They serve where the diagonal alone leaves the solver crawling."""

import itertools
from typing import NamedTuple

import numpy as np

from polyads_cli.cellwise.netting import laplacian
from polyads_cli.cellwise.netting.components import split
from polyads_cli.cellwise.netting.lanes import zeros_in_lanes
from polyads_cli.cellwise.netting.passes import Passes
from polyads_cli.cellwise.table.table import Run

MOST_FACTORED_SETS = 3
LEAST_WEIGHT = 1e-290
EDGES_PER_EFFECT = 6.0
"""In a sample. A table with few more cells than that is factored whole."""
_DIAGONAL_BESIDE_SAMPLE = 0.1


class _Piece(NamedTuple):
    factor: laplacian.Factor
    effects: np.ndarray
    """Its vertices."""


class Laplacians:
    """One graph for each two of the first sets of effects, with an edge for each cell or for a sample of the cells.

    A cell is kept by its share of its effects' diagonals, and weighs more by as much, so thin places lose no edge.
    """

    def __init__(self, passes: Passes, per_diagonal: np.ndarray) -> None:
        table = passes.table
        self.is_sample = len(table) > 1.5 * EDGES_PER_EFFECT * np.count_nonzero(per_diagonal)
        self._executor, self._graphs = passes.executor, []
        # A sample may leave an effect without an edge, so the diagonal stays beside it.
        self._diagonal_shares = np.full(table.n_effects, _DIAGONAL_BESIDE_SAMPLE * self.is_sample)
        self._diagonal_shares[table.first_effect[: MOST_FACTORED_SETS + 1][-1] :] = 1

        def edges_in(sets: tuple[int, int], run: Run) -> tuple[np.ndarray, np.ndarray]:
            ends, weights = run.effects()[list(sets)], passes.diagonal(run)
            if not self.is_sample:
                return ends[:, weights > LEAST_WEIGHT].T, weights[weights > LEAST_WEIGHT]
            chance = EDGES_PER_EFFECT * weights * (per_diagonal[ends[0]] + per_diagonal[ends[1]])
            kept = np.flatnonzero(np.random.default_rng(run.low).random(len(chance)) < chance)
            return ends[:, kept].T, weights[kept] / np.minimum(chance[kept], 1)

        for sets in itertools.combinations(range(min(len(table.others), MOST_FACTORED_SETS)), 2):
            ends, weights = map(np.concatenate, zip(*passes.executor.map(edges_in, sets, table.runs()), strict=True))
            self._graphs.append((self._factorise(ends, weights, table.n_effects), table.first_effect[sets[1]]))

    def _factorise(self, ends: np.ndarray, weights: np.ndarray, n_effects: int) -> list[_Piece]:
        pieces = split(ends, n_effects)

        def on_piece(_: None, number: int) -> _Piece:
            edges, effects = pieces.edges[number], pieces.vertices[number]
            return _Piece(laplacian.factorise(pieces.place[ends[edges]], weights[edges], len(effects)), effects)

        return list(self._executor.map(on_piece, None, range(len(pieces.edges))))

    def solve(self, residual: np.ndarray, per_diagonal: np.ndarray, out: np.ndarray) -> None:
        def add(second: int, piece: _Piece) -> None:
            laplacian.add_solution(*piece, residual, second, zeros_in_lanes(len(piece.effects)), out)

        np.multiply(residual, (per_diagonal * self._diagonal_shares)[:, None], out=out)
        for pieces, second in self._graphs:
            if len(pieces) == 1:
                add(second, pieces[0])
            else:
                list(self._executor.map(add, second, pieces))  # They share no effect.

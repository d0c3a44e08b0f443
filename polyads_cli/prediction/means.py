"""The means at an estimate: PPML's fit of the effects alone, with the coefficients held."""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from polyads_cli.data.dataset import Dataset
from polyads_cli.data.keys import index_of_cells
from polyads_cli.effects.shard import Shard
from polyads_cli.effects.solver import Solver
from polyads_cli.effects.table import CellTable
from polyads_cli.errors import NotConvergedError
from polyads_cli.inference.dropped import DroppedTerms
from polyads_cli.inference.estimate import Estimate
from polyads_cli.methods.ppml.newton import Fit, Newton
from polyads_cli.runtime.progress import Progress
from polyads_cli.spec.options import ModelOptions

Output = TypeVar("Output")

_TOL = 1e-9  # Newton settles the effects to 100 times its tolerance.
_BLOCK_NUMBERS = 1 << 21  # Cells times terms.
EXACT = 1e-15
"""The squared relative error of a projection."""


def solve_effects(table: CellTable, dataset: Dataset, held: dict[int, float], model: ModelOptions) -> Fit:
    """A term that is not `held` is fitted with the effects."""
    model = dataclasses.replace(model, tol=min(model.tol, _TOL), max_iter=max(model.max_iter, ModelOptions.max_iter))
    fit = Newton(Solver(table), dataset, DroppedTerms(dataset), model, Progress(), held).run(every_effect=True)
    if not fit.converged:
        raise NotConvergedError("The fixed effects did not settle. Look for extreme values in the terms or the offset.")
    return fit


@dataclass(frozen=True, eq=False)
class Block:
    """Some cells whose means are positive."""

    number: int
    cells: np.ndarray
    counts: np.ndarray
    means: np.ndarray
    shard: Shard | None
    """They are its live cells. None for edges that the effects fit exactly, which the table leaves out."""


class Means:
    """Every observed cell is in one block, but for the zeros whose means go to 0. An undirected link is there twice."""

    def __init__(self, table: CellTable, dataset: Dataset, estimate: Estimate | None, model: ModelOptions) -> None:
        self.dataset = dataset
        self.table = table
        self.coefficients: dict[int, float] = {}
        """By position in the terms. A separated term may have one, which is no estimate."""
        held: dict[int, float] = {}
        if estimate:
            self.coefficients = dict(zip(estimate.terms, estimate.beta.tolist(), strict=True))
            # A separated term stays free, so that the cells which it predicts are found again.
            separated = {entry.term for entry in estimate.dropped if entry.reason == "separated"}
            held = {k: 0.0 for k, term in enumerate(dataset.terms) if term.name not in separated} | self.coefficients
        self.fit = solve_effects(table, dataset, held, model)
        self.coefficients |= dict(zip(self.fit.terms, self.fit.point.beta.tolist(), strict=True))

        exact = self._exactly_fitted_edges()
        size = max(1, _BLOCK_NUMBERS // max(1, len(dataset.terms)))
        self._exact = [exact[first : first + size] for first in range(0, len(exact), size)]

    def each(self, function: Callable[[Block], Output]) -> Iterator[Output]:
        yield from self.table.each(lambda shard: function(self.block_of(shard)))
        for number, edges in enumerate(self._exact, len(self.table.stored)):
            counts = self.dataset.counts[edges]
            yield function(Block(number, self.dataset.edges[edges], counts, counts, None))

    def block_of(self, shard: Shard) -> Block:
        live = shard.live
        with np.errstate(invalid="ignore"):  # A cell that is not live may have no regression weight.
            counts = shard.unweighted(shard.y)[live]
            means = shard.unweighted(shard.weights)[live]
        return Block(shard.number, shard.nodes()[live], counts, means, shard)

    def _exactly_fitted_edges(self) -> np.ndarray:
        edges = self.dataset.edges
        if self.table.count(lambda shard: shard.y > 0) == self.dataset.n_links:
            return np.empty(0, np.int64)
        index = index_of_cells(edges)
        is_exact = np.ones(len(edges), np.bool_)
        for in_table in self.table.each(lambda shard: shard.nodes()[shard.y > 0]):
            is_exact[index.find(in_table, range(edges.shape[1]))] = False
        return np.flatnonzero(is_exact)

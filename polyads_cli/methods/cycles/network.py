"""From the table of cells to the events that the chains move."""

import functools
import hashlib
from dataclasses import dataclass

import numpy as np

from polyads_cli.data.dataset import Dataset
from polyads_cli.effects.clusters import Clustering
from polyads_cli.effects.demeaning import Demeaned, Demeaner
from polyads_cli.effects.means import Outcome, Parameters, means_at
from polyads_cli.effects.solver import Solver
from polyads_cli.effects.table import CellTable
from polyads_cli.effects.values import Basis, columns_of, values_in
from polyads_cli.inference.dropped import DroppedTerms
from polyads_cli.inference.rank import Rank
from polyads_cli.methods.cycles.worms import Events

_ACCURACY = 1e-4  # Any demeaning leaves the odds of every cycle as they are, so a rough one will do.
_LEAST_PRECISION = 1e-9
_NEGLIGIBLE_PART = 1e-4  # Of a relation, in standard errors.


@dataclass(frozen=True, eq=False)
class EventNetwork:
    events: Events
    observed: np.ndarray
    """Each event's period in the data."""
    offset: np.ndarray
    """By pair and period, net of the effects. Minus infinity where no event can go."""
    clusterings: list[tuple[np.ndarray, int]]
    """The cluster of each pair, in one column, or of each pair and period; and the number of clusters."""
    seed: int
    digest: str
    """Of the seed, the data and the clusters. It leaves out x~, whose last digits depend on the solver."""


@dataclass(frozen=True, eq=False)
class ChainColumns:
    """What the chains carry, and what least squares says of it. Each column is a term or, where terms are nearly
    collinear, what the earlier ones leave of it."""

    terms: list[int]
    """Positions in the dataset's terms."""
    mixing: np.ndarray
    """Turns coefficients on the columns into those on the terms."""
    start: np.ndarray
    """The coefficients at which the chains start."""
    information: np.ndarray
    """PPML's, which is of the order of the chain's."""
    reach: np.ndarray
    """The typical size of x~ where the information lies."""
    noise: np.ndarray
    """The variance of sum(x y) that rounding in the stored values could cause."""

    def rank_of_terms(self, rank: Rank) -> Rank:
        """From relations among the columns."""
        errors = np.sqrt(np.square(self.mixing) @ (1 / np.diag(self.information)))
        relations = {}
        for column, weights in rank.relations.items():
            relation = self.mixing @ weights
            parts = np.abs(relation) / errors
            relations[column] = np.where(parts > _NEGLIGIBLE_PART * parts[column], relation, 0)
        return Rank(rank.independent, relations)

    def to_terms(self, rank: Rank) -> np.ndarray:
        """The `mixing` of the independent columns, under which each dependent term has the coefficient 0."""
        mixing = self.mixing
        for column, relation in sorted(self.rank_of_terms(rank).relations.items(), reverse=True):
            mixing = mixing - np.outer(relation, mixing[column])
        return mixing[:, rank.independent]


def make_network(
    table: CellTable,
    dataset: Dataset,
    dropped: DroppedTerms,
    start: dict[int, float],
    clusterings: list[Clustering],
    links_only: bool,
    seed: int,
) -> tuple[EventNetwork, ChainColumns]:
    """The table is one shard. `start` has a first coefficient for each term that the chains are to carry.

    Terms and offset are demeaned: no cycle's odds change, and worms are not trapped.
    """
    _weigh_by_margins(table, dataset)
    shard = table.shard(0)
    solver = Solver(table)
    demeaner, demeaned = _demean_terms(solver, dataset, list(start), dropped)
    basis = demeaner.basis

    shape = (len(shard.fibres), table.width)
    pair = np.repeat(np.arange(shape[0], dtype=np.uint32), np.diff(shard.start))
    period = shard.places
    x = np.zeros((*shape, len(basis.terms)))
    x[pair, period] = demeaner.residuals.at(shard)
    offset = np.full(shape, -np.inf)
    offset[pair, period] = np.where(shard.live, _demeaned_offset(solver, dataset), -np.inf)

    by_cluster = []
    for clustering in clusterings:
        numbers = clustering.places(shard, clustering.by_fibre)
        if clustering.by_fibre:
            by_cluster.append((numbers[:, None].copy(), clustering.size))
        else:
            by_period = np.zeros(shape, np.int32)
            by_period[pair, period] = numbers
            by_cluster.append((by_period, clustering.size))

    counts = shard.y.astype(np.int64)
    observed = np.repeat(period, counts)
    ends = shard.cells.base // np.uint32(table.width)
    per_period = np.bincount(observed, minlength=table.width)
    events = Events(np.repeat(pair, counts), ends, x, per_period, table.n_effects // table.width, links_only)

    hasher = hashlib.sha256(repr((seed, links_only, x.shape, bool(dataset.offset))).encode())
    stored = values_in(shard, range(len(columns_of(dataset))))
    for array in (pair, period, counts, ends, stored, *(numbers for numbers, _ in by_cluster)):
        hasher.update(np.ascontiguousarray(array).data)

    columns = ChainColumns(
        terms=basis.terms,
        mixing=basis.in_terms(np.eye(len(basis.terms))),
        start=basis.from_terms(np.array([start[term] for term in basis.terms])),
        information=demeaned.information,
        reach=demeaned.reach,
        noise=np.maximum(demeaned.noise, _LEAST_PRECISION**2 * np.diag(demeaned.information)),
    )
    return EventNetwork(events, observed, offset, by_cluster, seed, hasher.hexdigest()), columns


def _demean_terms(
    solver: Solver, dataset: Dataset, terms: list[int], dropped: DroppedTerms
) -> tuple[Demeaner, Demeaned]:
    """Of those that the effects and the earlier terms leave something of."""
    while True:
        demeaner = Demeaner(solver, columns_of(dataset), terms)
        demeaned = demeaner.solve(None, _ACCURACY)
        if not demeaned.rank.relations:
            return demeaner, demeaned
        dropped.note_redundant(terms, demeaned.rank)
        dropped.require_any()
        terms = [terms[k] for k in demeaned.rank.independent]


def _demeaned_offset(solver: Solver, dataset: Dataset) -> np.ndarray | float:
    if not dataset.offset:
        return 0.0
    demeaner = Demeaner(solver, columns_of(dataset), [len(dataset.terms)])
    demeaner.solve(None, _ACCURACY)
    return demeaner.residuals.at(solver.table.shard(0))[:, 0]


def _weigh_by_margins(table: CellTable, dataset: Dataset) -> None:
    """Rough means that depend on the margins alone, so that the demeaned terms are fixed along the chain."""
    totals = table.totals(lambda shard: shard.y).reshape(-1, table.width)
    effects, second = np.log(np.maximum(totals, 1)), table.sets[1].first // table.width
    effects[second:] -= np.log(np.maximum(totals[second:].sum(axis=0), 1))
    without_offset = Outcome(np.zeros(len(columns_of(dataset))))
    table.weigh(functools.partial(means_at, without_offset, Parameters(Basis([]), np.empty(0), effects.ravel())))

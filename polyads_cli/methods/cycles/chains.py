"""From the table to the events that the chains move.

What all chains share, and one chain's run. A run depends on its order alone, on a thread or on a worker.
"""

import functools
import hashlib
from dataclasses import dataclass

import numpy as np

from polyads_cli.data.dataset import Dataset
from polyads_cli.effects.clusters import Clustering
from polyads_cli.effects.demeaning import Demeaned, Demeaner
from polyads_cli.effects.means import Outcome, Point, means_at
from polyads_cli.effects.solver import Solver
from polyads_cli.effects.table import CellTable
from polyads_cli.effects.values import Basis, columns_of, values_in
from polyads_cli.inference.dropped import DroppedTerms
from polyads_cli.inference.rank import rank_in_order
from polyads_cli.methods.cycles.worms import Events, WormScratch, run_round
from polyads_cli.runtime.arrays import Codes, Floats, Places
from polyads_cli.runtime.kernels import kernel
from polyads_cli.runtime.workdir import Arrays

ROUNDS_PER_LOOK = 8
"""How often a run sums the scores by cluster."""
_LEAST_INDEX = -300.0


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
class Order:
    chain: int
    stage: int
    beta: np.ndarray
    colours: np.ndarray
    total: np.ndarray
    """sum(x y) at `colours`, less its observed value."""
    burn: int
    rounds: int
    is_scouting: bool
    """Scouting chains share their matchings, so that they drift alike and their differences show the variance."""


def run_chain(network: EventNetwork, order: Order) -> Arrays:
    """`samples` has the total after each round. For clustering n, with d a cluster's score less its observed one,
    `sum_n`, `squares_n` and `products_n` add up d and d squared by cluster, and d d' over all, at each look."""
    events, colours, total = network.events, order.colours.copy(), order.total.copy()
    index = events.x @ order.beta + network.offset
    odds = np.exp(np.maximum(index - index.max(axis=1, keepdims=True), _LEAST_INDEX)) * np.isfinite(index)
    scratch, samples, held_up = WormScratch.of(events, colours), np.empty((order.rounds, len(total))), 0
    matchings, keys = (
        np.random.SeedSequence([network.seed, order.stage, *own]).generate_state(order.burn + order.rounds, np.uint64)
        for own in ((0, 0 if order.is_scouting else order.chain), (1, order.chain))
    )
    sums: Arrays = {}
    for number, matching, key in zip(range(-order.burn, order.rounds), matchings, keys, strict=True):
        held = run_round(events, odds, matching, key, scratch, colours, total)
        if number >= 0:
            samples[number], held_up = total, held_up + held
            if not order.is_scouting and (number + 1) % ROUNDS_PER_LOOK == 0:
                _look(network, colours, sums)
    return {"colours": colours, "samples": samples, "held_up": np.array(held_up), **sums}


def _look(network: EventNetwork, colours: np.ndarray, sums: Arrays) -> None:
    for n, (numbers, size) in enumerate(network.clusterings):
        scores = np.zeros((size, network.events.x.shape[2]))
        _add_changes(network.events, network.observed, colours, numbers, scores)
        for name, part in (("sum", scores), ("squares", np.square(scores)), ("products", scores.T @ scores)):
            sums[f"{name}_{n}"] = np.add(part, sums.get(f"{name}_{n}", 0))


@kernel
def _add_changes(events: Events, observed: Places, colours: Places, numbers: Codes, scores: Floats) -> None:
    by_period = numbers.shape[1] > 1
    for event in range(len(colours)):
        pair, was, now = events.pair[event], observed[event], colours[event]
        if now != was:
            for k in range(scores.shape[1]):
                scores[numbers[pair, now * by_period], k] += events.x[pair, now, k]
                scores[numbers[pair, was * by_period], k] -= events.x[pair, was, k]


_ACCURACY = 1e-4
_LEAST_PRECISION = 1e-9


@dataclass(frozen=True, eq=False)
class Scales:
    """What least squares says of the terms that the chains carry."""

    terms: list[int]
    information: np.ndarray
    """PPML's, which is of the order of the chain's."""
    reach: np.ndarray
    """The typical size of x~ where the information lies."""
    noise: np.ndarray
    """The variance of sum(x y) that rounding in the stored values could cause."""


def make_network(
    table: CellTable,
    dataset: Dataset,
    dropped: DroppedTerms,
    clusterings: list[Clustering],
    links_only: bool,
    seed: int,
) -> tuple[EventNetwork, Scales]:
    """The table is one shard. Terms and offset are demeaned: no cycle's odds change, and worms are not trapped."""
    _weigh_by_margins(table, dataset)
    shard, solver, terms = table.shard(0), Solver(table), dropped.standing()

    def demeaned_values(columns: list[int]) -> tuple[np.ndarray, Demeaned]:
        demeaner = Demeaner(solver, columns_of(dataset), columns)
        demeaner.may_change_basis = False
        demeaned = demeaner.solve(None, _ACCURACY)
        return demeaner.residuals.at(shard), demeaned

    values, demeaned = demeaned_values(terms)
    rank = rank_in_order(demeaned.information, demeaned.noise, range(len(terms)))
    dropped.note_redundant(terms, rank)
    dropped.standing()
    free = rank.independent

    shape = (len(shard.fibres), table.width)
    pair, period = np.repeat(np.arange(shape[0], dtype=np.uint32), np.diff(shard.start)), shard.places
    x, offset = np.zeros((*shape, len(free))), np.full(shape, -np.inf)
    x[pair, period] = values[:, free]
    offset[pair, period] = demeaned_values([len(dataset.terms)])[0][:, 0] if dataset.offset else 0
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
    observed, ends = np.repeat(period, counts), shard.cells.base // np.uint32(table.width)
    per_period = np.bincount(observed, minlength=table.width)
    events = Events(np.repeat(pair, counts), ends, x, per_period, table.n_effects // table.width, links_only)

    hasher = hashlib.sha256(repr((seed, links_only, x.shape, bool(dataset.offset))).encode())
    stored = values_in(shard, range(len(columns_of(dataset))))
    for array in (pair, period, counts, ends, stored, *(numbers for numbers, _ in by_cluster)):
        hasher.update(np.ascontiguousarray(array).data)
    information = demeaned.information[np.ix_(free, free)]
    noise = np.maximum(demeaned.noise[free], _LEAST_PRECISION**2 * np.diag(information))
    scales = Scales([terms[k] for k in free], information, demeaned.reach[free], noise)
    return EventNetwork(events, observed, offset, by_cluster, seed, hasher.hexdigest()), scales


def _weigh_by_margins(table: CellTable, dataset: Dataset) -> None:
    """Rough means that depend on the margins alone, so that the demeaned terms are fixed along the chain."""
    totals = table.totals(lambda shard: shard.y).reshape(-1, table.width)
    effects, second = np.log(np.maximum(totals, 1)), table.sets[1].first // table.width
    effects[second:] -= np.log(np.maximum(totals[second:].sum(axis=0), 1))
    without_offset = Outcome(np.zeros(len(columns_of(dataset))))
    table.weigh(functools.partial(means_at, without_offset, Point(Basis([]), np.empty(0), effects.ravel())))

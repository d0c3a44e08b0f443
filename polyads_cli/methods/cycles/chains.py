"""From the table to the events that the chains move.

What all chains share, and one chain's run. A run depends on its order alone, on a thread or on a worker.
"""

import hashlib
from dataclasses import dataclass

import numpy as np

from polyads_cli.data.dataset import Dataset
from polyads_cli.effects.clusters import Clustering
from polyads_cli.effects.demeaning import Demeaner
from polyads_cli.effects.means import set_means
from polyads_cli.effects.passes import Passes
from polyads_cli.effects.table import Run
from polyads_cli.effects.values import columns_of
from polyads_cli.inference.dropped import DroppedTerms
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

    def digest(self) -> str:
        hasher = hashlib.sha256(repr((self.seed, self.events.links_only, self.events.x.shape)).encode())
        for array in (*self.events[:3], self.observed, self.offset, *(numbers for numbers, _ in self.clusterings)):
            hasher.update(np.ascontiguousarray(array).data)
        return hasher.hexdigest()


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
    passes: Passes, dataset: Dataset, verdicts: DroppedTerms, clusterings: list[Clustering], links_only: bool, seed: int
) -> tuple[EventNetwork, Scales]:
    """Terms and offset are taken net of the effects. No cycle's odds change, and worms are not trapped."""
    table, cells = passes.table, passes.table.cells
    _weigh_by_margins(passes)
    netter = Demeaner(passes, columns_of(dataset), verdicts.standing())
    netted = netter.solve(None, _ACCURACY)
    verdicts.note_redundant(netter.terms, netted.rank)
    verdicts.standing()
    netter.keep(free := netted.rank.independent)
    for_offset = Demeaner(passes, columns_of(dataset), [len(dataset.terms)]) if dataset.offset else None
    if for_offset:
        for_offset.solve(None, _ACCURACY)

    shape = (len(table.fibres), table.width)
    x, offset = np.zeros((*shape, len(free))), np.full(shape, -np.inf)
    pair, period = np.repeat(np.arange(shape[0], dtype=np.uint32), np.diff(cells.start)), cells.local[0]
    for run in table.runs():
        x[pair[run.cells], period[run.cells]] = netter.net(run)
        offset[pair[run.cells], period[run.cells]] = for_offset.net(run)[:, 0] if for_offset else 0
    by_cluster = []
    for clustering in clusterings:
        if clustering.by_fibre and clustering.numbers is not None:
            numbers = clustering.numbers[:, None].copy()
        else:
            numbers = np.zeros(shape, np.int32)
            numbers[pair, period] = clustering.of_cells(Run(table, 0, shape[0]))
        by_cluster.append((numbers, clustering.size))
    counts = cells.y.astype(np.int64)
    observed, ends = np.repeat(period, counts), cells.base // np.uint32(table.width)
    per_period = np.bincount(observed, minlength=table.width)
    events = Events(np.repeat(pair, counts), ends, x, per_period, table.n_effects // table.width, links_only)
    information = netted.information[np.ix_(free, free)]
    noise = np.maximum(netted.noise[free], _LEAST_PRECISION**2 * np.diag(information))
    return EventNetwork(events, observed, offset, by_cluster, seed), Scales(
        netter.terms, information, netted.reach[free], noise
    )


def _weigh_by_margins(passes: Passes) -> None:
    """Rough means that depend on the margins alone, so that the net terms are fixed along the chain."""
    table = passes.table
    totals = passes.totals(lambda run: table.cells.y[run.cells]).reshape(-1, table.width)
    effects, second = np.log(np.maximum(totals, 1)), table.first_effect[1] // table.width
    effects[second:] -= np.log(np.maximum(totals[second:].sum(axis=0), 1))
    set_means(passes, np.zeros(len(passes.values.first)), effects.ravel())

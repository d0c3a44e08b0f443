"""What all chains share, and one chain's run. A run depends on its order alone, on a thread or on a worker."""

import hashlib
from dataclasses import dataclass

import numpy as np

from polyads_cli.cellwise.arrays import Codes, Floats, Places
from polyads_cli.cellwise.cycles.worms import Events, Scratch, run_round
from polyads_cli.runtime.kernels import kernel
from polyads_cli.runtime.records import Arrays

ROUNDS_PER_LOOK = 8
"""How often a run sums the scores by cluster."""
_LEAST_INDEX = -300.0


@dataclass(frozen=True, eq=False)
class Network:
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


def run_chain(network: Network, order: Order) -> Arrays:
    """`samples` has the total after each round. For clustering n, with d a cluster's score less its observed one,
    `sum_n`, `squares_n` and `products_n` add up d and d squared by cluster, and d d' over all, at each look."""
    events, colours, total = network.events, order.colours.copy(), order.total.copy()
    index = events.x @ order.beta + network.offset
    odds = np.exp(np.maximum(index - index.max(axis=1, keepdims=True), _LEAST_INDEX)) * np.isfinite(index)
    scratch, samples, held_up = Scratch.of(events, colours), np.empty((order.rounds, len(total))), 0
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


def _look(network: Network, colours: np.ndarray, sums: Arrays) -> None:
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

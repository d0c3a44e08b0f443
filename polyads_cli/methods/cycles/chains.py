"""One run of one chain. It depends on its order alone, on a thread or on a worker."""

from dataclasses import dataclass

import numpy as np

from polyads_cli.methods.cycles.network import EventNetwork
from polyads_cli.methods.cycles.worms import Events, WormScratch, run_round
from polyads_cli.runtime.arrays import Codes, Floats, Places
from polyads_cli.runtime.kernels import kernel
from polyads_cli.runtime.workdir import Arrays

ROUNDS_PER_LOOK = 8
"""How often a run sums the scores by cluster."""
_LEAST_INDEX = -300.0  # Below its pair's largest, so that no odds underflow.
_MATCHINGS, _WORMS = range(2)  # The streams of random numbers.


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
    colours = order.colours.copy()
    total = order.total.copy()
    odds = _odds(network, order.beta)
    scratch = WormScratch.of(network.events, colours)
    matchings = _seeds(network, order, _MATCHINGS, 0 if order.is_scouting else order.chain)
    keys = _seeds(network, order, _WORMS, order.chain)

    samples = np.empty((order.rounds, len(total)))
    held_up = 0
    sums: Arrays = {}
    for number, matching, key in zip(range(-order.burn, order.rounds), matchings, keys, strict=True):
        held = run_round(network.events, odds, matching, key, scratch, colours, total)
        if number < 0:
            continue
        samples[number] = total
        held_up += held
        if not order.is_scouting and (number + 1) % ROUNDS_PER_LOOK == 0:
            _look(network, colours, sums)
    return {"colours": colours, "samples": samples, "held_up": np.array(held_up), **sums}


def _odds(network: EventNetwork, beta: np.ndarray) -> np.ndarray:
    """Of each period, against its pair's likeliest."""
    index = network.events.x @ beta + network.offset
    is_open = np.isfinite(index)
    tops = np.where(is_open.any(axis=1), index.max(axis=1), 0)
    return np.where(is_open, np.exp(np.maximum(index - tops[:, None], _LEAST_INDEX)), 0.0)


def _seeds(network: EventNetwork, order: Order, stream: int, chain: int) -> np.ndarray:
    """One for each round."""
    sequence = np.random.SeedSequence([network.seed, order.stage, stream, chain])
    return sequence.generate_state(order.burn + order.rounds, np.uint64)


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

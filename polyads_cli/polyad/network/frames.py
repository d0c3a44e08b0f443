"""Listing frames, all of them or a sample. A frame is a row of fibre numbers, one for each corner.

A frame's chance of being kept depends on the collapsed network alone, and its fate on the seed alone. It is the same
from either of its first-axis nodes, and however the work is divided.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from polyads_cli.polyad.network.fibres import Fibres
from polyads_cli.polyad.network.ladders import find_ladders
from polyads_cli.runtime.kernels import inlined, kernel, scramble, uniform

_RESERVED_FRAMES = 1 << 22


@dataclass(frozen=True)
class Task:
    """The frames of first-axis nodes `low` to `high` whose node on the part axis is `part` modulo `parts`."""

    family: int
    low: int
    high: int
    part: int = 0
    parts: int = 1


@dataclass(frozen=True, eq=False)
class Sampling:
    """A frame's weight is the product of its fibres' `lightness`, and its chance is min(1, rate * weight)."""

    lightness: np.ndarray
    """Empty under equal weights."""
    rate: float
    seed: np.uint64
    ring: np.ndarray
    """For two-way frames under a budget: `line_fibres` shuffled within each line."""
    seat: np.ndarray
    """Each fibre's place in `ring`."""
    period_share: float = 1.0
    """Where whole frames are too large to meet a budget, each keeps a period with this chance."""

    def weights(self, frames: np.ndarray) -> np.ndarray:
        return self.lightness[frames].prod(axis=1) if len(self.lightness) else np.ones(len(frames))


def sampling_of(fibres: Fibres, lightness: np.ndarray, rate: float, seed: int) -> Sampling:
    mixed = np.uint64(scramble(np.uint64(seed)))
    ring = seat = np.empty(0, np.int32)
    if len(fibres.sides) == 1 and rate < math.inf:
        keys = np.empty(len(fibres), np.uint64)
        _shuffle_keys(mixed, keys)
        ring = np.lexsort((keys, fibres.line)).astype(np.int32)
        seat = np.argsort(ring).astype(np.int32)
    return Sampling(lightness, float(rate), mixed, ring, seat)


def in_part(fibres: Fibres, task: Task, chosen: np.ndarray) -> np.ndarray:
    """Which of some fibres lie in the task's part."""
    if task.parts == 1:
        return np.ones(len(chosen), np.bool_)
    return fibres.nodes[chosen, fibres.part_axis] % task.parts == task.part


def list_frames(fibres: Fibres, sampling: Sampling, task: Task, both_ways: bool) -> np.ndarray:
    """The frames whose lowest corner is the task's or, if `both_ways`, that have any corner in it.

    Corner 0 is always at one of the task's nodes.
    """
    draw = (sampling.lightness, sampling.rate, sampling.seed)
    if len(fibres.sides) > 1:
        rungs, start = find_ladders(fibres, task.low, task.high, both_ways)
        ours = in_part(fibres, task, rungs[: start[-1], 0])
        heights = np.diff(start)
        longest = int(heights.max(initial=0))
        scratch = (np.empty(longest), np.empty(longest, np.uint64))
        lister: Any = _pair_rungs
        arguments: tuple[Any, ...] = (rungs, start, ours, both_ways, *draw, *scratch)
        most = float((heights * (heights - 1.0)).sum()) / task.parts
    else:
        own = np.arange(fibres.node_start[task.low], fibres.node_start[task.high], dtype=np.int32)
        own = own[in_part(fibres, task, own)]
        lines = (fibres.line, fibres.line_start, fibres.line_fibres, sampling.ring, sampling.seat)
        lister, arguments = _pair_fibres, (own, *lines, both_ways, *draw)
        most = float(fibres.line_sizes()[own].sum() if fibres.sides else len(own))
    capacity = int(min(most, _RESERVED_FRAMES))  # Pages that are never written cost nothing.
    while True:
        frames = np.empty((capacity, fibres.corners), np.int32)
        found = lister(*arguments, frames)
        if found <= capacity:
            return frames[:found]
        capacity = found


@kernel
def _shuffle_keys(seed: Any, keys: Any) -> None:
    for fibre in range(len(keys)):
        keys[fibre] = scramble(scramble(np.uint64(fibre)) + seed)


@inlined
def _put(frames: Any, found: int, rungs: Any, one: int, other: int) -> None:
    width = rungs.shape[1]
    if found < len(frames):
        for corner in range(width):
            frames[found, corner], frames[found, width + corner] = rungs[one, corner], rungs[other, corner]


@kernel
def _pair_rungs(
    rungs: Any,
    start: Any,
    ours: Any,
    both_ways: bool,
    lightness: Any,
    rate: float,
    seed: Any,
    weight: Any,
    key: Any,
    frames: Any,
) -> int:
    found = 0
    for ladder in range(len(start) - 1):
        base, height = start[ladder], start[ladder + 1] - start[ladder]
        if height < 2:
            continue
        ceiling = 1.0
        if rate < np.inf:
            heaviest = 0.0
            for rung in range(height):
                weight[rung] = 1.0
                if len(lightness):
                    for corner in range(0, rungs.shape[1], 2):  # In pairs, so that both nodes round alike.
                        pair = lightness[rungs[base + rung, corner]] * lightness[rungs[base + rung, corner + 1]]
                        weight[rung] *= pair
                heaviest = max(heaviest, weight[rung])
                key[rung] = seed
                for corner in range(rungs.shape[1]):
                    key[rung] += scramble(np.uint64(rungs[base + rung, corner]))
            ceiling = min(1.0, rate * heaviest * heaviest)
        if ceiling > 0.5:
            for a in range(height):
                if not ours[base + a]:
                    continue
                for b in range(0 if both_ways else a + 1, height):
                    low, high = min(a, b), max(a, b)
                    if (b > a or not ours[base + b]) and (
                        rate == np.inf or uniform(scramble(key[low]) + key[high]) < rate * weight[low] * weight[high]
                    ):
                        _put(frames, found, rungs, base + low, base + high)
                        found += 1
            continue
        # Jump between candidates, each drawn with the ceiling's chance, and thin them to their own.
        state, per_jump = scramble(key[0]), 1.0 / math.log1p(-ceiling)
        a, b = 0, 0
        while True:
            state = scramble(state)
            b += 1 + int(min(math.log(uniform(state + seed)) * per_jump, 4e18))
            while b >= height and a < height - 1:
                a += 1
                b += a + 1 - height
            if a >= height - 1:
                break
            if (ours[base + a] or (both_ways and ours[base + b])) and (
                uniform(scramble(key[a]) + key[b]) * ceiling < rate * weight[a] * weight[b]
            ):
                _put(frames, found, rungs, base + a, base + b)
                found += 1
    return found


@kernel
def _pair_fibres(
    own: Any,
    line: Any,
    line_start: Any,
    line_fibres: Any,
    ring: Any,
    seat: Any,
    both_ways: bool,
    lightness: Any,
    rate: float,
    seed: Any,
    frames: Any,
) -> int:
    """Frames of one fibre, or of any two on a line.

    To sample pairs without visiting them all, seat a line's fibres round a ring at random and take near neighbours.
    """
    found = 0
    for fibre in own:
        chance = rate * lightness[fibre] ** frames.shape[1] if len(lightness) else rate
        key = scramble(np.uint64(fibre))
        if frames.shape[1] == 1:
            if uniform(key + seed) < chance:
                if found < len(frames):
                    frames[found, 0] = fibre
                found += 1
            continue
        base, size = line_start[line[fibre]], line_start[line[fibre] + 1] - line_start[line[fibre]]
        reach = math.ceil(min(chance, 1.0) * (size - 1) / 2)
        on_ring = 2 * reach < size - 1
        if on_ring:
            chance *= (size - 1) / (2 * reach)
        for step in range(2 * reach + 1 if on_ring else size):
            partner = ring[base + (seat[fibre] - base + step - reach) % size] if on_ring else line_fibres[base + step]
            if (partner > fibre or (both_ways and partner < fibre)) and (
                chance >= 1 or uniform(key + scramble(np.uint64(partner)) + seed) < chance
            ):
                if found < len(frames):
                    frames[found, 0], frames[found, 1] = fibre, partner
                found += 1
    return found

"""Listing frames, all of them or a sample. A frame is a row of fibre numbers, one for each corner.

A frame's chance of being kept depends on the collapsed network alone, and its fate on the seed alone. It is the same
from either of its first-axis nodes, and however the work is divided.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polyads_cli.methods.polyads.network.fibres import Fibres, Ladders, Lines, Partners, find_ladders
from polyads_cli.runtime.arrays import Flags, Floats, Ints, Words
from polyads_cli.runtime.kernels import helper, kernel, scramble, uniform

_RESERVED_FRAMES = 1 << 22  # The room first made for a list. A longer list is drawn up twice.
_JUMPS_AT_ONCE = 64
_LONGEST_JUMP = 4e18  # It must fit in 64 bits.
_MOST_CHANCE_TO_JUMP = 0.5  # Past it, visiting every pair of rungs costs less.


@dataclass(frozen=True)
class Task:
    """The frames of first-axis nodes `low` to `high` whose node on the part axis is `part` modulo `parts`."""

    family: int
    low: int
    high: int
    part: int = 0
    parts: int = 1


class FrameSampling(NamedTuple):
    """A frame's weight is the product of its fibres' `fibre_weight`, and its chance is min(1, rate * weight)."""

    fibre_weight: Floats
    """Empty under equal weights."""
    rate: float
    seed: np.uint64
    ring: Ints
    """For two-way frames under a budget: `Lines.fibres` shuffled within each line."""
    seat: Ints
    """Each fibre's place in `ring`."""
    period_share: float = 1.0
    """Where whole frames are too large to meet a budget, each keeps a period with this chance."""

    def weights(self, frames: np.ndarray) -> np.ndarray:
        return self.fibre_weight[frames].prod(axis=1) if len(self.fibre_weight) else np.ones(len(frames))


def sampling_of(fibres: Fibres, fibre_weight: np.ndarray, rate: float, seed: int) -> FrameSampling:
    mixed = np.uint64(scramble(np.uint64(seed)))
    ring = seat = np.empty(0, np.int32)
    if len(fibres.sides) == 1 and rate < math.inf:
        keys = np.empty(len(fibres), np.uint64)
        _shuffle_keys(mixed, keys)
        ring = np.lexsort((keys, fibres.lines.of_fibre)).astype(np.int32)
        seat = np.argsort(ring).astype(np.int32)
    return FrameSampling(fibre_weight, float(rate), mixed, ring, seat)


class TaskFibres(NamedTuple):
    """The fibres of a task's nodes. They have successive numbers."""

    first: int
    ours: Flags
    """[fibre - first]: whether it lies in the task's part."""

    @classmethod
    def of(cls, fibres: Fibres, task: Task) -> "TaskFibres":
        first, end = int(fibres.node_start[task.low]), int(fibres.node_start[task.high])
        if task.parts == 1:
            return cls(first, np.ones(end - first, np.bool_))
        return cls(first, fibres.nodes[first:end, fibres.part_axis] % task.parts == task.part)

    def in_part(self, chosen: np.ndarray) -> np.ndarray:
        return np.asarray(self.ours.take(chosen - self.first))


def list_frames(fibres: Fibres, sampling: FrameSampling, task: Task, borrowed: bool = False) -> np.ndarray:
    """The task's own frames, whose lowest corner is in it, or else the `borrowed` ones, which have another in it.

    Corner 0 is always at one of the task's nodes.
    """
    if len(fibres.sides) > 1:
        return _frames_of_ladders(fibres, sampling, task, borrowed)
    return _frames_of_lines(fibres, sampling, task, borrowed)


def _frames_of_ladders(fibres: Fibres, sampling: FrameSampling, task: Task, borrowed: bool) -> np.ndarray:
    from_other_parts = borrowed and task.parts > 1
    partners = Partners(earlier=borrowed, later=from_other_parts or not borrowed)
    ladders = find_ladders(fibres, task.low, task.high, partners)
    heights = np.diff(ladders.start)
    tallest = int(heights.max(initial=0))
    own = TaskFibres.of(fibres, task)
    ours = own.in_part(ladders.rungs[: ladders.start[-1], 0])
    rungs = _Rungs(ours, np.empty(tallest), np.empty(tallest, np.uint64), np.empty(_JUMPS_AT_ONCE, np.int64))
    most = float((heights * (heights - 1.0)).sum()) / task.parts
    frames = _listed(lambda out: _pair_rungs(ladders, rungs, borrowed, sampling, out), most, fibres.corners)
    if from_other_parts:  # The task's own frames were listed too.
        return frames.compress((frames[:, 1] < frames[:, 0]) | ~own.in_part(frames[:, 0]), axis=0)
    return frames


def _frames_of_lines(fibres: Fibres, sampling: FrameSampling, task: Task, borrowed: bool) -> np.ndarray:
    """Frames of two fibres, or of one. Those of one are never borrowed."""
    if borrowed and not fibres.sides:
        return np.empty((0, 1), np.int32)
    first, ours = TaskFibres.of(fibres, task)
    own = (first + np.flatnonzero(ours)).astype(np.int32)
    most = float(fibres.line_sizes()[own].sum() if fibres.sides else len(own))
    return _listed(lambda out: _pair_fibres(own, fibres.lines, borrowed, sampling, out), most, fibres.corners)


def _listed(fill: Callable[[np.ndarray], int], most: float, corners: int) -> np.ndarray:
    """`fill` writes as many frames as there is room for, and returns how many there are."""
    capacity = int(min(most, _RESERVED_FRAMES))  # Pages that are never written cost nothing.
    while True:
        frames = np.empty((capacity, corners), np.int32)
        found = fill(frames)
        if found <= capacity:
            return frames[:found]
        capacity = found


class _Rungs(NamedTuple):
    ours: Flags
    """[rung]: whether it is in the task's part."""
    weight: Floats
    """[rung of the current ladder]: the product of its fibres' weights."""
    key: Words
    """[rung of the current ladder]: a hash of the seed and its fibres."""
    jumps: Ints


@kernel
def _shuffle_keys(seed: np.uint64, keys: Words) -> None:
    """Overwrite `keys` [fibre] with hashes."""
    for fibre in range(len(keys)):
        keys[fibre] = scramble(scramble(np.uint64(fibre)) + seed)


@helper
def _put(frames: Ints, found: int, fibres: Ints, one: int, other: int) -> None:
    """Write the frame of two rungs, if there is room."""
    if found < len(frames):
        row = np.uint64(found)
        a = np.uint64(one)
        b = np.uint64(other)
        width = fibres.shape[1]
        if width == 2:
            frames[row, 0] = fibres[a, 0]
            frames[row, 1] = fibres[a, 1]
            frames[row, 2] = fibres[b, 0]
            frames[row, 3] = fibres[b, 1]
        else:
            for corner in range(width):
                frames[row, corner] = fibres[a, corner]
                frames[row, width + corner] = fibres[b, corner]


@helper
def _weigh_rungs(fibres: Ints, base: int, height: int, sampling: FrameSampling, rungs: _Rungs) -> float:
    """Overwrite `rungs.weight` and `rungs.key` for one ladder. Returns the largest weight."""
    heaviest = 0.0
    for rung in range(height):
        weight = 1.0
        key = sampling.seed
        for corner in range(0, fibres.shape[1], 2):  # In pairs, so that both nodes round alike.
            near, far = np.uint64(fibres[base + rung, corner]), np.uint64(fibres[base + rung, corner + 1])
            if len(sampling.fibre_weight):
                weight *= sampling.fibre_weight[near] * sampling.fibre_weight[far]
            key += scramble(near) + scramble(far)
        rungs.weight[rung] = weight
        rungs.key[rung] = key
        heaviest = max(heaviest, weight)
    return heaviest


@helper
def _jump(
    fibres: Ints,
    base: int,
    height: int,
    ceiling: float,
    rungs: _Rungs,
    either_rung: bool,
    sampling: FrameSampling,
    frames: Ints,
    found: int,
) -> int:
    """Jump between candidate pairs, each drawn with the chance `ceiling`, and thin them to their own chance."""
    state = scramble(rungs.key[0])
    per_jump = 1.0 / math.log1p(-ceiling)
    a = 0
    b = 0
    while True:
        # Drawn a run at a time, the logarithms overlap in the processor.
        n_jumps = min(len(rungs.jumps), 1 + int(ceiling * (height - a) * (height - a - 1) / 2))
        for jump in range(n_jumps):
            state = scramble(state)
            rungs.jumps[jump] = 1 + int(min(math.log(uniform(state + sampling.seed)) * per_jump, _LONGEST_JUMP))
        for jump in range(n_jumps):
            b += rungs.jumps[jump]
            while b >= height and a < height - 1:
                a += 1
                b += a + 1 - height
            if a >= height - 1:
                return found
            one, other = np.uint64(a), np.uint64(b)
            is_ours = rungs.ours[np.uint64(base + a)] | (either_rung & rungs.ours[np.uint64(base + b)])
            draw = uniform(scramble(rungs.key[one]) + rungs.key[other]) * ceiling
            _put(frames, found, fibres, base + a, base + b)
            found += is_ours & (draw < sampling.rate * rungs.weight[one] * rungs.weight[other])


@kernel
def _pair_rungs(ladders: Ladders, rungs: _Rungs, either_rung: bool, sampling: FrameSampling, frames: Ints) -> int:
    """Overwrite `frames` with the sampled pairs of rungs whose lower rung, or `either_rung`, is ours."""
    ours = rungs.ours
    weight = rungs.weight
    key = rungs.key
    rate = sampling.rate
    found = 0
    for ladder in range(len(ladders.start) - 1):
        base = ladders.start[ladder]
        height = ladders.start[ladder + 1] - ladders.start[ladder]
        if height < 2:
            continue
        ceiling = 1.0
        if rate < np.inf:
            heaviest = _weigh_rungs(ladders.rungs, base, height, sampling, rungs)
            ceiling = min(1.0, rate * heaviest * heaviest)
        if ceiling > _MOST_CHANCE_TO_JUMP:
            for a in range(height):
                if not ours[base + a]:
                    continue
                for b in range(0 if either_rung else a + 1, height):
                    low, high = min(a, b), max(a, b)
                    if (b > a or not ours[base + b]) and (
                        rate == np.inf or uniform(scramble(key[low]) + key[high]) < rate * weight[low] * weight[high]
                    ):
                        _put(frames, found, ladders.rungs, base + low, base + high)
                        found += 1
            continue
        found = _jump(ladders.rungs, base, height, ceiling, rungs, either_rung, sampling, frames, found)
    return found


@kernel
def _pair_fibres(own: Ints, lines: Lines, with_earlier: bool, sampling: FrameSampling, frames: Ints) -> int:
    """Overwrite `frames` with lone fibres of `own`, or with each beside the later or the earlier ones on its line.

    To sample pairs without visiting them all, seat a line's fibres round a ring at random and take near neighbours.
    """
    found = 0
    for fibre in own:
        chance = sampling.rate
        key = scramble(np.uint64(fibre))
        if len(sampling.fibre_weight):
            chance *= sampling.fibre_weight[fibre] ** frames.shape[1]
        if frames.shape[1] == 1:
            if uniform(key + sampling.seed) < chance:
                if found < len(frames):
                    frames[found, 0] = fibre
                found += 1
            continue
        base = lines.start[lines.of_fibre[fibre]]
        size = lines.start[lines.of_fibre[fibre] + 1] - base
        reach = math.ceil(min(chance, 1.0) * (size - 1) / 2)
        on_ring = 2 * reach < size - 1
        if on_ring:
            chance *= (size - 1) / (2 * reach)
        for step in range(2 * reach + 1 if on_ring else size):
            if on_ring:
                partner = sampling.ring[base + (sampling.seat[fibre] - base + step - reach) % size]
            else:
                partner = lines.fibres[base + step]
            if (partner < fibre if with_earlier else partner > fibre) and (
                chance >= 1 or uniform(key + scramble(np.uint64(partner)) + sampling.seed) < chance
            ):
                if found < len(frames):
                    frames[found, 0] = fibre
                    frames[found, 1] = partner
                found += 1
    return found

"""Slots: the periods at which a frame can take part in a polyad.

A slot can fall if its + corners can all lose one and its - corners are allowed, and can rise if the reverse holds.
A frame's slots are ordered: those that only fall, those that do both, those that only rise. Its active polyads are
then the pairs (a, b) with a < b, where a can fall and b can rise.

`slots_by_masks` finds them with bit masks, for up to 64 periods, and `slots_by_lists` from the sorted lists. Both take
`frames` [frame, corner] from `cursor` on, every `stride`-th, until `out` is full. They overwrite all of `out` but
`weight`, `z` and `size`, and return the next frame and the number of frames written.
"""

from collections.abc import Sized
from typing import NamedTuple

import numpy as np

from polyads_cli.methods.polyads.network.fibres import Fibres
from polyads_cli.runtime.arrays import Flags, Floats, Ints, Words, unrolled
from polyads_cli.runtime.kernels import helper, kernel, scramble, uniform

FIRST, FIRST_RISING, END_FALLING, END = range(4)
MOST_UNROLLED_CORNERS = 8
MOST_MASKED_PERIODS = 64
_NONE = np.uint64(0)
_ONE = np.uint64(1)
_ALL = np.uint64(2**64 - 1)
# The columns of `Counts.masks`. Without a floor there is one, which serves as both.
_LISTED = 0
_ABOVE_FLOOR = -1


class Slots(NamedTuple):
    """A piece of a chunk: those of its frames that have an active polyad, and their slots."""

    frame: Ints
    """[row]: the frame's number in the chunk."""
    bounds: Ints
    """[row, 4]: its slot numbers FIRST, FIRST_RISING, END_FALLING and END."""
    weight: Floats
    """[row]"""
    polyads: Ints
    """[row]: how many are active."""
    period: Ints
    """[slot]"""
    rank: Ints
    """[slot]: its place among its frame's slots, unobserved ones included. Streamed values are in that order."""
    counts: Floats
    """[slot, corner]"""
    z: Floats
    """[slot, column]: the signed sum of a column's values over the corners."""
    size: Floats
    """[slot, column]: the sum of their absolute values, which says how much of `z` may be rounding."""

    @classmethod
    def empty(cls, capacity: int, corners: int, n_columns: int) -> "Slots":
        return cls(
            frame=np.empty(capacity, np.uint32),
            bounds=np.empty((capacity, 4), np.uint32),
            weight=np.empty(capacity),
            polyads=np.empty(capacity, np.int64),
            period=np.empty(capacity, np.uint32),
            rank=np.empty(capacity, np.uint32),
            counts=np.empty((capacity, corners)),
            z=np.empty((capacity, n_columns)),
            size=np.empty((capacity, n_columns)),
        )

    def cut(self, n_frames: int) -> "Slots":
        n_slots = self.bounds[n_frames - 1, END] if n_frames else 0
        by_row = (array[:n_frames] for array in (self.frame, self.bounds, self.weight, self.polyads))
        by_slot = (array[:n_slots] for array in (self.period, self.rank, self.counts, self.z, self.size))
        return Slots._make((*by_row, *by_slot))

    @property
    def lengths(self) -> Ints:
        """The number of slots of each frame."""
        return (self.bounds[:, END] - self.bounds[:, FIRST]).astype(np.int64)


def unrolled_corners(corners: int) -> Sized:
    return unrolled(corners, MOST_UNROLLED_CORNERS)


@helper
def is_plus(corner: int) -> bool:
    """Whether a corner has the sign +: its number, of up to seven bits, has an even count of them set."""
    return (0x6996 >> ((corner ^ (corner >> 4)) & 15)) & 1 == 0


@helper
def count_polyads(n_falling: int, n_both: int, n_rising: int) -> int:
    """The active polyads of a frame with so many slots that only fall, do both, and only rise."""
    return n_falling * (n_both + n_rising) + n_both * n_rising + n_both * (n_both - 1) // 2


class Counts(NamedTuple):
    """The edges of each fibre, as in `Fibres`, and the counts that the model allows."""

    start: Ints
    period: Ints
    amount: Floats
    masks: Words
    """[fibre, 1 or 2]: the periods with an edge and, under a floor, those above it. Empty if there are too many."""
    floor: float
    binary: bool

    @classmethod
    def of(cls, fibres: Fibres, floor: int, binary: bool) -> "Counts":
        masked = fibres.n_periods <= MOST_MASKED_PERIODS and bool(fibres.sides or floor)
        masks = np.zeros((len(fibres) if masked else 0, 2 if floor else 1), np.uint64)
        counts = cls(fibres.start, fibres.period, fibres.count, masks, float(floor), binary)
        _fill_masks(counts)
        return counts


class ListScratch(NamedTuple):
    spread: Floats
    """[period, corner]: the counts of the fibre now at each corner."""
    loaded: Ints
    """[corner]: that fibre, or -1."""
    periods: Ints
    """[3, period + 1]: the current frame's periods that only fall, do both, and only rise."""

    @classmethod
    def empty(cls, n_periods: int, corners: int) -> "ListScratch":
        loaded = np.full(corners, -1, np.int64)
        return cls(np.zeros((n_periods, corners)), loaded, np.empty((3, n_periods + 1), np.uint32))


class Candidates(NamedTuple):
    """The periods that may be slots, beyond what the counts say."""

    group: Ints
    """[period]: its group. Empty unless a frame spans every period of its group, and not its edges' alone."""
    group_start: Ints
    members: Ints
    """The periods of each group, from `group_start[group]` on."""
    share: float
    """A frame keeps each period with this chance."""
    seed: np.uint64


@kernel
def _fill_masks(counts: Counts) -> None:
    for fibre in range(len(counts.masks)):
        for edge in range(counts.start[fibre], counts.start[fibre + 1]):
            bit = _ONE << np.uint64(counts.period[edge])
            counts.masks[fibre, _LISTED] |= bit
            counts.masks[fibre, _ABOVE_FLOOR] |= bit if counts.amount[edge] > counts.floor else _NONE


@helper
def _bits_in(word: np.uint64) -> int:
    """The compiler knows this way to count bits, and makes it one instruction."""
    word = word - ((word >> _ONE) & np.uint64(0x5555555555555555))
    word = (word & np.uint64(0x3333333333333333)) + ((word >> np.uint64(2)) & np.uint64(0x3333333333333333))
    word = (word + (word >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return int(np.int64((word * np.uint64(0x0101010101010101)) >> np.uint64(56)))


@helper
def _moving_periods(frames: Ints, frame: int, corners: Sized, counts: Counts) -> tuple[np.uint64, np.uint64]:
    """The periods at which a frame can fall, and those at which it can rise."""
    falls = _ALL
    rises = _ALL
    for corner in range(len(corners)):
        fibre = np.uint32(frames[frame, corner])
        listed = counts.masks[fibre, _LISTED]
        can_lose = counts.masks[fibre, _ABOVE_FLOOR]
        can_gain = _ALL
        if counts.floor:
            can_gain = listed
        elif counts.binary:
            can_gain = ~listed
        falls &= can_lose if is_plus(corner) else can_gain
        rises &= can_gain if is_plus(corner) else can_lose
    return falls, rises


@helper
def _has_polyad(falls: np.uint64, rises: np.uint64) -> bool:
    either = falls | rises
    return bool((falls != _NONE) & (rises != _NONE) & (either & (either - _ONE) != _NONE))


@kernel
def mark_active(frames: Ints, corners: Sized, counts: Counts, active: Flags) -> None:
    """Overwrite `active` [frame] with whether each frame has an active polyad, by the masks."""
    for frame in range(len(frames)):
        falls, rises = _moving_periods(frames, frame, corners, counts)
        active[frame] = _has_polyad(falls, rises)


@kernel
def slots_by_masks(
    frames: Ints, cursor: int, stride: int, corners: Sized, counts: Counts, out: Slots
) -> tuple[int, int]:
    row = 0
    slot = np.uint64(0)
    last_edge = np.uint64(len(counts.amount) - 1)
    for frame in range(cursor, len(frames), stride):
        falls, rises = _moving_periods(frames, frame, corners, counts)
        if not _has_polyad(falls, rises):
            continue
        first = np.int64(slot)
        n_slots = _bits_in(falls | rises)
        if first + n_slots > len(out.period):
            return frame, row
        n_falling = _bits_in(falls & ~rises)
        n_both = _bits_in(falls & rises)
        out.frame[row] = frame
        out.polyads[row] = count_polyads(n_falling, n_both, n_slots - n_falling - n_both)
        out.bounds[row, FIRST] = first
        out.bounds[row, FIRST_RISING] = first + n_falling
        out.bounds[row, END_FALLING] = first + n_falling + n_both
        out.bounds[row, END] = first + n_slots
        row += 1

        # The order of `slots_by_lists`, which meets the periods of corner 0 first. One loop mispredicts least.
        only_rises = rises & ~falls
        at_first = counts.masks[np.uint32(frames[frame, 0]), _LISTED]
        left = falls | rises
        for rank in range(n_slots):
            choice = left & ~rises
            choice = choice if choice else left & falls
            choice = choice if choice else left & only_rises & at_first
            choice = choice if choice else left
            earlier = (choice - _ONE) & ~choice
            bit = earlier + _ONE
            left ^= bit
            out.period[slot] = _bits_in(earlier)
            out.rank[slot] = rank
            for corner in range(len(corners)):
                fibre = np.uint32(frames[frame, corner])
                listed = counts.masks[fibre, _LISTED]
                edge = min(np.uint64(counts.start[fibre] + _bits_in(listed & earlier)), last_edge)
                out.counts[slot, corner] = (1.0 if counts.binary else counts.amount[edge]) * (listed & bit != _NONE)
            slot += _ONE
    return len(frames), row


@helper
def _spread_out(frames: Ints, frame: int, corners: Sized, counts: Counts, scratch: ListScratch) -> None:
    for corner in range(len(corners)):
        old = scratch.loaded[corner]
        new = frames[frame, corner]
        if old != new:  # Successive frames share half their fibres.
            if old >= 0:
                for edge in range(counts.start[old], counts.start[old + 1]):
                    scratch.spread[np.uint32(counts.period[edge]), corner] = 0.0
            for edge in range(counts.start[new], counts.start[new + 1]):
                scratch.spread[np.uint32(counts.period[edge]), corner] = 1.0 if counts.binary else counts.amount[edge]
            scratch.loaded[corner] = new


@helper
def _moves_at(spread: Floats, period: np.uint32, corners: Sized, counts: Counts) -> tuple[bool, bool]:
    """Whether the frame can fall at a period, and whether it can rise."""
    falls = True
    rises = True
    for corner in range(len(corners)):
        count = spread[period, corner]
        can_lose = count > counts.floor
        can_gain = (count == 0) if counts.binary else (count >= counts.floor)
        falls &= can_lose if is_plus(corner) else can_gain
        rises &= can_gain if is_plus(corner) else can_lose
    return falls, rises


@kernel
def slots_by_lists(
    frames: Ints,
    cursor: int,
    stride: int,
    corners: Sized,
    counts: Counts,
    candidates: Candidates,
    scratch: ListScratch,
    out: Slots,
) -> tuple[int, int]:
    spread = scratch.spread
    periods = scratch.periods
    row = 0
    slot = 0
    for frame in range(cursor, len(frames), stride):
        _spread_out(frames, frame, corners, counts, scratch)
        key = candidates.seed
        if candidates.share < 1:
            for corner in range(len(corners)):
                key += scramble(np.uint64(frames[frame, corner]))  # A sum, so that it is the same from either node.

        n_falling = 0
        n_both = 0
        n_rising = 0
        for corner in range(min(len(corners), 2)):  # A slot is a period of corner 0, a +, or else of corner 1, a -.
            fibre = frames[frame, corner]
            begin, end = counts.start[fibre], counts.start[fibre + 1]
            if len(candidates.group):
                group = candidates.group[counts.period[begin]]
                begin, end = candidates.group_start[group], candidates.group_start[group + 1]
            for entry in range(begin, end):
                period = np.uint32(candidates.members[entry] if len(candidates.group) else counts.period[entry])
                if candidates.share < 1 and uniform(scramble(key) + np.uint64(period)) >= candidates.share:
                    continue
                falls, rises = _moves_at(spread, period, corners, counts)
                fresh = (corner == 0) | (spread[period, 0] == 0)
                periods[0, n_falling] = periods[1, n_both] = periods[2, n_rising] = period
                n_falling += fresh & falls & (not rises)
                n_both += fresh & falls & rises
                n_rising += fresh & rises & (not falls)
        polyads = count_polyads(n_falling, n_both, n_rising)
        if not polyads:
            continue
        if slot + n_falling + n_both + n_rising > len(out.period):
            return frame, row

        first = slot
        out.frame[row] = frame
        out.polyads[row] = polyads
        out.bounds[row, FIRST] = first
        for way in range(3):
            for entry in range(n_falling if way == 0 else n_both if way == 1 else n_rising):
                out.period[slot] = periods[way, entry]
                out.rank[slot] = slot - first
                for corner in range(len(corners)):
                    out.counts[slot, corner] = spread[periods[way, entry], corner]
                slot += 1
            out.bounds[row, way + 1] = slot
        row += 1
    return len(frames), row

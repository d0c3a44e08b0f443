"""Slots: the periods at which a frame can take part in a polyad.

A slot can fall if its + corners can all lose one and its - corners are allowed, and can rise if the reverse holds.
A frame's slots are ordered: those that only fall, those that do both, those that only rise. Its active polyads are
then the pairs (a, b) with a < b, where a can fall and b can rise.
"""

from collections.abc import Sized
from typing import NamedTuple

import numpy as np

from polyads_cli.runtime.arrays import Floats, Ints, unrolled
from polyads_cli.runtime.kernels import helper

FIRST, FIRST_RISING, END_FALLING, END = range(4)
MOST_UNROLLED_CORNERS = 8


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
        return Slots._make([array[:n_frames] for array in self[:4]] + [array[:n_slots] for array in self[4:]])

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

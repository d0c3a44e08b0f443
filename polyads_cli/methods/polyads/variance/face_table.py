"""Sums of gradients by face, for the faces that no grouping of a task's frames brings together.

A face's key is a 62-bit hash of its codes, and then its kind in two bits. Among a billion faces, the chance that any
two share a key is one in ten, and such a pair moves the variance by about a billionth.
"""

from typing import NamedTuple

import numpy as np

from polyads_cli.methods.polyads.variance.squares import CORNER, EVEN, ODD, Squares
from polyads_cli.runtime.arrays import Floats, Ints, Words
from polyads_cli.runtime.kernels import helper, kernel, scramble

_KIND = np.uint64(3)
_FIRST_CAPACITY = 1 << 10


class Faces(NamedTuple):
    keys: Words
    g: Floats
    """[face, term]"""


class FaceTable:
    def __init__(self, n_terms: int) -> None:
        self._room, self._used = Faces(np.empty(0, np.uint64), np.empty((0, n_terms))), 0
        self._rows = np.full(1, -1, np.int32)

    @property
    def faces(self) -> Faces:
        return Faces(self._room.keys[: self._used], self._room.g[: self._used])

    def add(self, faces: Faces) -> None:
        done = 0
        while done < len(faces.keys):
            if self._used == len(self._room.keys):
                known, capacity = self.faces, max(_FIRST_CAPACITY, 2 * self._used)
                self._room = Faces(np.empty(capacity, np.uint64), np.empty((capacity, known.g.shape[1])))
                self._rows = np.full(2 * capacity, -1, np.int32)
                _insert(known, 0, self._rows, self._room, 0)
            done, self._used = _insert(faces, done, self._rows, self._room, self._used)

    def square(self, view: int, squares: Squares) -> None:
        keys, g = self.faces
        for kind in (CORNER, EVEN, ODD):
            squares.add(view, kind, g.compress(keys & _KIND == kind, axis=0))


def buckets_of(keys: Words, n_buckets: int) -> Ints:
    """By the high bits, since a table places a key by its low ones."""
    return ((keys >> np.uint64(48)) % np.uint64(n_buckets)).astype(np.int32)


def box_keys(ends: Ints, kind: int) -> Words:
    """The keys of boxes given as [face, 2, axis]: their lowest and their highest cell."""
    keys = np.empty(len(ends), np.uint64)
    _fill_box_keys(ends, kind, keys)
    return keys


@helper
def with_kind(key: np.uint64, kind: int) -> np.uint64:
    return key & ~_KIND | np.uint64(kind)


@kernel
def _fill_box_keys(ends: Ints, kind: int, keys: Words) -> None:
    for face in range(len(ends)):
        key = np.uint64(0)
        for axis in range(ends.shape[2]):
            one, other = np.uint64(ends[face, 0, axis]), np.uint64(ends[face, 1, axis])
            key = scramble(key + (min(one, other) << np.uint64(32) | max(one, other)))
        keys[face] = with_kind(key, kind)


@kernel
def _insert(faces: Faces, first: int, rows: Ints, out: Faces, used: int) -> tuple[int, int]:
    """Add faces from `first` on to `out`, until it is full. Returns the next face and the rows used.

    `rows` is a hash table of the rows of `out`, twice as long, with -1 where it is empty.
    """
    wrap = np.uint64(len(rows) - 1)
    for face in range(first, len(faces.keys)):
        key = faces.keys[face]
        place = (key >> np.uint64(2)) & wrap
        while rows[place] >= 0 and out.keys[np.uint32(rows[place])] != key:
            place = (place + np.uint64(1)) & wrap
        is_new = rows[place] < 0
        if is_new:
            if used == len(out.keys):
                return face, used
            rows[place], out.keys[used] = used, key
            used += 1
        row = np.uint32(rows[place])
        for k in range(out.g.shape[1]):
            out.g[row, k] = faces.g[face, k] + (0.0 if is_new else out.g[row, k])
    return len(faces.keys), used

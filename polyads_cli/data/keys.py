"""Grouping, finding and sorting rows of integer codes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from polyads_cli.runtime.kernels import inlined, kernel, scramble

_FIRST_CAPACITY = 1 << 16  # Keys that still fit in the processor's cache.
_GROWTH = 4  # Each growth hashes every key again.


def axis_array(axes: Iterable[int]) -> np.ndarray:
    return np.array(list(axes), dtype=np.int64)


@dataclass(frozen=True, eq=False)
class KeyIndex:
    """The distinct values that some columns of a code matrix take, numbered in order of first appearance."""

    keys: np.ndarray
    _buckets: np.ndarray

    def __len__(self) -> int:
        return len(self.keys)

    def find(self, rows: np.ndarray, axes: Iterable[int]) -> np.ndarray:
        """The number of each row's key, or -1."""
        numbers = np.empty(len(rows), np.int32)
        _look_up(self.keys, self._buckets, rows, axis_array(axes), numbers)
        return numbers


class GrowingIndex:
    """Numbers the keys of rows that come in batches, in order of first appearance."""

    def __init__(self, width: int, expected: int = 0) -> None:
        self._used = 0
        self._keys = np.empty((0, width), np.int32)
        self._grow(1 << max(4, expected.bit_length()))

    def __len__(self) -> int:
        return self._used

    @property
    def keys(self) -> np.ndarray:
        return self._keys[: self._used]

    def add(self, rows: np.ndarray, axes: Iterable[int]) -> np.ndarray:
        """The number of each row's key. `rows` is a C-ordered int32 matrix."""
        columns = axis_array(axes)
        numbers = np.empty(len(rows), np.int32)
        done = 0
        while True:
            done, self._used = _insert(self._keys, self._buckets, self._used, rows, columns, done, numbers)
            if done == len(rows):
                return numbers
            self._grow(_GROWTH * len(self._keys))

    def finished(self) -> KeyIndex:
        return KeyIndex(self.keys, self._buckets)

    def _grow(self, capacity: int) -> None:
        known = self.keys
        self._keys = np.empty((capacity, known.shape[1]), np.int32)
        self._buckets = np.full(2 * capacity, -1, np.int32)
        every_column = axis_array(range(known.shape[1]))
        _insert(self._keys, self._buckets, 0, known, every_column, 0, np.empty(len(known), np.int32))


def group_rows(rows: np.ndarray, axes: Iterable[int]) -> tuple[np.ndarray, KeyIndex]:
    """Number the rows of a C-ordered int32 matrix by their values in some columns."""
    columns = list(axes)
    index = GrowingIndex(len(columns), min(len(rows), _FIRST_CAPACITY))
    return index.add(rows, columns), index.finished()


def first_appearances(numbers: np.ndarray, known: int) -> np.ndarray:
    """The first row of each number from `known` up, where numbers are given in order of first appearance."""
    fresh = np.flatnonzero(numbers >= known)
    return fresh[np.diff(np.maximum.accumulate(numbers[fresh]), prepend=known - 1) > 0]


def first_rows(numbers: np.ndarray, groups: int) -> np.ndarray:
    """A row of each group."""
    rows = np.empty(groups, np.int64)
    rows[numbers] = np.arange(len(numbers), dtype=np.int32)
    return rows


def bucket_order(numbers: np.ndarray, groups: int) -> tuple[np.ndarray, np.ndarray]:
    """A stable order that brings equal int32 numbers together, and where each number's run starts."""
    start = np.zeros(groups + 1, np.int64)
    order = np.empty(len(numbers), np.int32)
    _bucket(numbers, start, order)
    return order, start


def is_sorted(rows: np.ndarray, axes: Sequence[int]) -> bool:
    return bool(_is_sorted(rows, axis_array(axes)))


def sorted_order(rows: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """The stable order that sorts rows of codes by some columns, the first of them slowest."""
    order = np.arange(len(rows), dtype=np.int32)
    if not is_sorted(rows, axes):
        for axis in reversed(axes):
            codes = rows[order, axis]
            order = order[bucket_order(codes, int(codes.max()) + 1)[0]]
    return order


def run_starts(rows: np.ndarray) -> np.ndarray:
    """Which rows differ from the one before."""
    starts = np.zeros(len(rows), np.bool_)
    starts[:1] = True
    for axis in range(rows.shape[1]):
        starts[1:] |= rows[1:, axis] != rows[:-1, axis]
    return starts


@inlined
def _bucket_of(keys: Any, buckets: Any, rows: Any, row: int, axes: Any) -> Any:
    """The bucket that holds a row's key, or the empty one where it belongs."""
    mixed = np.uint64(0)
    for axis in axes:
        mixed = mixed * np.uint64(0x100000001B3) + np.uint64(rows[row, axis])
    bucket = np.int64(scramble(mixed) >> np.uint64(1)) & (len(buckets) - 1)
    while buckets[bucket] >= 0:
        same = True
        for k in range(len(axes)):
            same &= keys[buckets[bucket], k] == rows[row, axes[k]]
        if same:
            break
        bucket = (bucket + 1) & (len(buckets) - 1)
    return bucket


@kernel
def _insert(keys: Any, buckets: Any, used: int, rows: Any, axes: Any, first: int, numbers: Any) -> tuple[int, int]:
    """Number rows until `keys` is full. Returns the next row and the keys used."""
    for row in range(first, len(rows)):
        bucket = _bucket_of(keys, buckets, rows, row, axes)
        if buckets[bucket] < 0:
            if used == len(keys):
                return row, used
            for k in range(len(axes)):
                keys[used, k] = rows[row, axes[k]]
            buckets[bucket] = used
            used += 1
        numbers[row] = buckets[bucket]
    return len(rows), used


@kernel
def _look_up(keys: Any, buckets: Any, rows: Any, axes: Any, numbers: Any) -> None:
    for row in range(len(rows)):
        numbers[row] = buckets[_bucket_of(keys, buckets, rows, row, axes)]


@kernel
def _bucket(numbers: Any, start: Any, order: Any) -> None:
    for number in numbers:
        start[number] += 1
    for group in range(1, len(start)):
        start[group] += start[group - 1]
    for row in range(len(numbers) - 1, -1, -1):
        start[numbers[row]] -= 1
        order[start[numbers[row]]] = row


@kernel
def _is_sorted(rows: Any, axes: Any) -> bool:
    for row in range(1, len(rows)):
        for axis in axes:
            if rows[row, axis] < rows[row - 1, axis]:
                return False
            if rows[row, axis] > rows[row - 1, axis]:
                break
    return True

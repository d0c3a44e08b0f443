"""Grouping, finding and sorting rows of integer codes."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from polyads_cli.runtime.kernels import inlined, kernel, scramble

_FIRST_CAPACITY = 1 << 16  # Keys that still fit in the processor's cache.
_FAST_GROWTH_UP_TO = 1 << 20  # Each growth hashes every key again, but room to spare costs memory.
_BATCH = 1 << 18  # numpy widens an array of indices, so a long one is used in parts.
_MARKS_PER_ROW = 4
_STEPS_BACK_PER_ROW = 3  # A search that takes more is slower than hashing.
_BLOCK = 256  # The buckets and keys of so many rows are fetched together, and stay in the cache.


def axis_array(axes: Iterable[int]) -> np.ndarray:
    return np.array(list(axes), dtype=np.int64)


class KeyIndex:
    """The distinct values that some columns of a code matrix take, numbered in order of first appearance.

    Keys that come without a hash table are sorted. They get one only if rows are looked up far out of order.
    """

    def __init__(self, keys: np.ndarray, buckets: np.ndarray | None = None) -> None:
        self.keys = keys
        self._buckets = buckets

    def __len__(self) -> int:
        return len(self.keys)

    def find(self, rows: np.ndarray, axes: Iterable[int]) -> np.ndarray:
        """The number of each row's key, or -1."""
        columns = axis_array(axes)
        numbers = np.empty(len(rows), np.int32)
        if self._buckets is None:
            if _search(self.keys, rows, columns, numbers):
                return numbers
            self._buckets = _hash_table(self.keys, _capacity_for(len(self.keys)))
        _look_up(self.keys, self._buckets, rows, columns, numbers, _scratch())
        return numbers


class GrowingIndex:
    """Numbers the keys of rows that come in batches, in order of first appearance."""

    def __init__(self, width: int, expected: int = 0) -> None:
        self._used = 0
        self._keys = np.empty((0, width), np.int32)
        self._grow(_capacity_for(expected))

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
            done, self._used = _insert(self._keys, self._buckets, self._used, rows, columns, done, numbers, _scratch())
            if done == len(rows):
                return numbers
            capacity = len(self._keys)
            self._grow(4 * capacity if capacity < _FAST_GROWTH_UP_TO else 2 * capacity)

    def finished(self) -> KeyIndex:
        return KeyIndex(self.keys, self._buckets)

    def _grow(self, capacity: int) -> None:
        room = np.empty((capacity, self._keys.shape[1]), np.int32)
        room[: self._used] = self.keys
        self._keys = room
        self._buckets = _hash_table(self.keys, capacity)


def _capacity_for(keys: int) -> int:
    return 1 << max(4, keys.bit_length())


def _hash_table(keys: np.ndarray, capacity: int) -> np.ndarray:
    """Buckets that hold the numbers of some distinct keys, and are at most half full at `capacity`."""
    roomy = min(8 * capacity, 2 * _FIRST_CAPACITY)  # In the cache, it is collisions that take the time.
    buckets = np.full(max(2 * capacity, roomy), -1, np.int32)
    _place(keys, buckets, axis_array(range(keys.shape[1])), _scratch())
    return buckets


def _scratch() -> np.ndarray:
    return np.empty((2, _BLOCK), np.int64)


def group_rows(rows: np.ndarray, axes: Iterable[int]) -> tuple[np.ndarray, KeyIndex]:
    """Number the rows of a C-ordered int32 matrix by their values in some columns."""
    columns = axis_array(axes)
    if len(rows) and _is_sorted(rows, columns):
        numbers = np.empty(len(rows), np.int32)
        _number_runs(rows, columns, numbers)
        keys = np.empty((numbers[-1] + 1, len(columns)), np.int32)
        _copy_keys(rows, columns, numbers, keys)
        return numbers, KeyIndex(keys)
    index = GrowingIndex(len(columns), min(len(rows), _FIRST_CAPACITY))
    return index.add(rows, columns), index.finished()


def occupied(rows: np.ndarray, axes: Sequence[int], sizes: Sequence[int]) -> np.ndarray | None:
    """Which combinations of codes in some columns occur. None if there are too many to have a mark for each.

    `sizes` has the number of codes of every column.
    """
    shape = [sizes[axis] for axis in axes]
    if math.prod(shape) > _MARKS_PER_ROW * len(rows):
        return None
    marks = np.zeros(shape, np.bool_)
    _mark_occupied(rows, axis_array(axes), axis_array(marks.strides), marks.reshape(-1))
    return marks


def index_of_cells(cells: np.ndarray) -> KeyIndex:
    """An index of distinct cells. If they are sorted it shares them, and takes no memory of its own."""
    axes = range(cells.shape[1])
    return KeyIndex(cells) if is_sorted(cells, axes) else group_rows(cells, axes)[1]


def chosen(rows: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """`rows[marks]`, without a copy if that is all of them."""
    if marks.all():
        return rows
    found = np.empty((np.count_nonzero(marks), *rows.shape[1:]), rows.dtype)
    done = 0
    for start in range(0, len(rows), _BATCH):
        some = rows[start : start + _BATCH].compress(marks[start : start + _BATCH], axis=0)
        found[done : done + len(some)] = some
        done += len(some)
    return found


def taken(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`values[rows]`, in little more memory than the result takes."""
    found = np.empty((len(rows), *values.shape[1:]), values.dtype)
    for start in range(0, len(rows), _BATCH):
        some = rows[start : start + _BATCH]
        # take() is the faster, but first copies an array that has gaps.
        found[start : start + _BATCH] = values.take(some, axis=0) if values.flags.c_contiguous else values[some]
    return found


def first_appearances(numbers: np.ndarray, known: int) -> np.ndarray:
    """The first row of each number from `known` up, where numbers are given in order of first appearance."""
    rows = np.empty(max(0, int(numbers.max(initial=-1)) + 1 - known), np.int64)
    _first_appearances(numbers, known, rows)
    return rows


def first_rows(numbers: np.ndarray, groups: int) -> np.ndarray:
    """A row of each group, or -1 if it has none."""
    rows = np.full(groups, -1, np.int64)
    for start in range(0, len(numbers), _BATCH):
        some = numbers[start : start + _BATCH]
        rows[some] = np.arange(start, start + len(some))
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
            codes = taken(rows[:, axis], order)
            order = taken(order, bucket_order(codes, int(codes.max()) + 1)[0])
    return order


def run_starts(rows: np.ndarray) -> np.ndarray:
    """Which rows differ from the one before."""
    starts = np.empty(len(rows), np.bool_)
    _run_starts(rows, axis_array(range(rows.shape[1])), starts)
    return starts


@inlined
def _differs_from_last(rows: Any, row: int, axes: Any) -> Any:
    differs = False
    for axis in axes:
        differs |= rows[row, axis] != rows[row - 1, axis]
    return differs


@kernel
def _run_starts(rows: Any, axes: Any, starts: Any) -> None:
    for row in range(len(rows)):
        starts[row] = row == 0 or _differs_from_last(rows, row, axes)


@kernel
def _number_runs(rows: Any, axes: Any, numbers: Any) -> None:
    numbers[0] = 0
    for row in range(1, len(rows)):
        numbers[row] = numbers[row - 1] + _differs_from_last(rows, row, axes)


@kernel
def _copy_keys(rows: Any, axes: Any, numbers: Any, keys: Any) -> None:
    for row in range(len(rows)):
        for k in range(len(axes)):
            keys[numbers[row], k] = rows[row, axes[k]]


@kernel
def _mark_occupied(rows: Any, axes: Any, strides: Any, marks: Any) -> None:
    for row in range(len(rows)):
        place = 0
        for k in range(len(axes)):
            place += rows[row, np.uint64(axes[k])] * strides[k]
        marks[np.uint64(place)] = True


@kernel
def _first_appearances(numbers: Any, known: int, rows: Any) -> None:
    found = 0
    for row in range(len(numbers)):
        if numbers[row] == known + found:
            rows[found] = row
            found += 1


@inlined
def _order(keys: Any, number: int, rows: Any, row: int, axes: Any) -> Any:
    """Negative if a key comes before a row's, and 0 if it is the row's."""
    difference = 0
    for k in range(len(axes)):
        if difference == 0:
            difference = np.int64(keys[number, k]) - rows[row, axes[k]]
    return difference


@kernel
def _search(keys: Any, rows: Any, axes: Any, numbers: Any) -> bool:
    """Find rows among sorted keys: from the last row's place, take steps that double, and then bisect.

    It gives up, and returns False, if it has to go back too often.
    """
    low = 0
    steps_back = 0
    for row in range(len(rows)):
        high = low
        step = 1
        while low > 0 and _order(keys, low - 1, rows, row, axes) >= 0:
            high = low - 1
            low = max(high - step, 0)
            step *= 2
            steps_back += 1
        if steps_back > _STEPS_BACK_PER_ROW * (row + _BLOCK):
            return False
        while high < len(keys) and _order(keys, high, rows, row, axes) < 0:
            low = high + 1
            high = min(high + step, len(keys))
            step *= 2
        while low < high:
            middle = (low + high) // 2
            if _order(keys, middle, rows, row, axes) < 0:
                low = middle + 1
            else:
                high = middle
        numbers[row] = low if low < len(keys) and _order(keys, low, rows, row, axes) == 0 else -1
    return True


@kernel
def _fetch(keys: Any, buckets: Any, rows: Any, first: int, axes: Any, scratch: Any) -> int:
    """Put the home buckets of a block of rows in `scratch[0]`, and return how many rows it has.

    Their buckets and keys are read once in loops without branches, where the processor waits for many at a time.
    """
    size = min(scratch.shape[1], len(rows) - first)
    for place in range(size):
        mixed = np.uint64(0)
        for axis in axes:
            mixed = mixed * np.uint64(0x100000001B3) + np.uint64(rows[first + place, axis])
        scratch[0, place] = np.int64(scramble(mixed) >> np.uint64(1)) & (len(buckets) - 1)
    if len(keys) > _FIRST_CAPACITY and len(axes):
        for place in range(size):
            scratch[1, place] = buckets[scratch[0, place]]
        for place in range(size):
            scratch[1, place] = keys[max(scratch[1, place], 0), 0]
    return size


@inlined
def _bucket_of(keys: Any, buckets: Any, bucket: Any, rows: Any, row: int, axes: Any) -> Any:
    """From a row's home bucket on, the one that holds its key, or the empty one where it belongs."""
    while buckets[bucket] >= 0:
        same = True
        for k in range(len(axes)):
            same &= keys[buckets[bucket], k] == rows[row, axes[k]]
        if same:
            break
        bucket = (bucket + 1) & (len(buckets) - 1)
    return bucket


@kernel
def _insert(
    keys: Any, buckets: Any, used: int, rows: Any, axes: Any, start: int, numbers: Any, scratch: Any
) -> tuple[int, int]:
    """Number rows until `keys` is full. Returns the next row and the keys used."""
    for first in range(start, len(rows), scratch.shape[1]):
        for place in range(_fetch(keys[:used], buckets, rows, first, axes, scratch)):
            row = first + place
            bucket = _bucket_of(keys, buckets, scratch[0, place], rows, row, axes)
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
def _place(keys: Any, buckets: Any, axes: Any, scratch: Any) -> None:
    for first in range(0, len(keys), scratch.shape[1]):
        for place in range(_fetch(keys, buckets, keys, first, axes, scratch)):
            bucket = scratch[0, place]
            while buckets[bucket] >= 0:
                bucket = (bucket + 1) & (len(buckets) - 1)
            buckets[bucket] = first + place


@kernel
def _look_up(keys: Any, buckets: Any, rows: Any, axes: Any, numbers: Any, scratch: Any) -> None:
    for first in range(0, len(rows), scratch.shape[1]):
        for place in range(_fetch(keys, buckets, rows, first, axes, scratch)):
            numbers[first + place] = buckets[_bucket_of(keys, buckets, scratch[0, place], rows, first + place, axes)]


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

"""Adding up rows batch by batch, so that memory follows the groups and not the rows."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from polyads_cli.data.covariates.dependence import comparable
from polyads_cli.data.keys import GrowingIndex, first_appearances
from polyads_cli.runtime.kernels import kernel


class Dictionary:
    """Numbers the distinct values of a column, null among them, in order of first appearance over all batches."""

    def __init__(self) -> None:
        self._index: GrowingIndex | None = None
        self._pieces: list[pl.Series] = []

    def __len__(self) -> int:
        return 0 if self._index is None else len(self._index)

    @property
    def values(self) -> pl.Series:
        return pl.concat(self._pieces, rechunk=True)

    def add(self, values: pl.Series) -> np.ndarray:
        """The number of each value."""
        words = _words(values)
        known = len(self)
        if self._index is None:
            self._index = GrowingIndex(words.shape[1])
        numbers = self._index.add(words, range(words.shape[1]))
        if len(self) > known or not self._pieces:
            self._pieces.append(values.gather(first_appearances(numbers, known)))
        return numbers


def _words(values: pl.Series) -> np.ndarray:
    """Some int32 for each value, which are all equal only where the values are."""
    if values.dtype == pl.String:
        # Two hashes have 128 bits, so that even a billion texts share them with a chance under 1e-20.
        return np.stack([values.hash(seed).to_numpy() for seed in (0, 1)], axis=1).view(np.int32)
    words = np.empty((len(values), 3), np.int32)
    words[:, :2] = comparable(values).astype(np.int64, copy=False).reshape(-1, 1).view(np.int32)
    words[:, 2] = values.is_null().to_numpy() if values.has_nulls() else 0
    return words


class GrowingArray:
    """An array that is extended at its end. Room is doubled, and the system gives memory only to what is written."""

    def __init__(self, dtype: type) -> None:
        self._room: np.ndarray = np.empty(0, dtype)
        self.values = self._room

    def extend(self, values: np.ndarray) -> None:
        used = len(self.values)
        if used + len(values) > len(self._room):
            self._room = np.empty(2 * (used + len(values)), self._room.dtype)
            self._room[:used] = self.values
        self._room[used : used + len(values)] = values
        self.values = self._room[: used + len(values)]


class RunningTotals:
    """Groups the rows that agree on every key. Of any other column, a group keeps the value of its first row."""

    def __init__(self) -> None:
        self._index: GrowingIndex | None = None
        self._keys: list[str] = []
        self._dictionaries: dict[str, Dictionary] = {}
        self._samples: dict[str, GrowingArray] = {}
        self._sums: dict[str, tuple[GrowingArray, GrowingArray]] = {}
        self._spans: dict[str, tuple[GrowingArray, GrowingArray]] = {}
        self.weights = GrowingArray(np.int64)
        """How many rows each group has."""
        self.first_rows = GrowingArray(np.int64)
        self.varying: set[str] = set()
        """The columns that are no key, and differ within some group."""

    def __len__(self) -> int:
        return len(self.weights.values)

    def add(
        self,
        positions: np.ndarray,
        keys: Mapping[str, pl.Series],
        others: Mapping[str, pl.Series],
        amounts: Mapping[str, np.ndarray],
        moments: Mapping[str, np.ndarray],
    ) -> np.ndarray:
        """Add a batch, whose rows are at `positions` in the file. Returns the group of each row."""
        if self._index is None:
            self._index = GrowingIndex(len(keys))
            self._keys = list(keys)
        codes = np.stack([self._numbers(name, values) for name, values in keys.items()], axis=1)
        groups = self._index.add(codes, range(len(keys)))
        fresh = first_appearances(groups, len(self))

        self.first_rows.extend(positions[fresh])
        self.weights.extend(np.zeros(len(fresh), np.int64))
        np.add.at(self.weights.values, groups, 1)
        for name, added in amounts.items():
            sums, lost = self._sums.setdefault(name, (GrowingArray(np.float64), GrowingArray(np.float64)))
            sums.extend(np.zeros(len(fresh)))
            lost.extend(np.zeros(len(fresh)))
            _add_up(groups, added, sums.values, lost.values)
        for name, values in others.items():
            numbers = self._numbers(name, values)
            sample = self._samples.setdefault(name, GrowingArray(np.int32))
            sample.extend(numbers[fresh])
            if name not in self.varying and (sample.values[groups] != numbers).any():
                self.varying.add(name)
        for name, times in moments.items():
            first, last = self._spans.setdefault(name, (GrowingArray(np.float64), GrowingArray(np.float64)))
            first.extend(times[fresh])
            last.extend(times[fresh])
            _widen(groups, times, first.values, last.values)
        return groups

    def close(self) -> None:
        """Free the hash table, which only `add` needs."""
        assert self._index is not None
        for place, name in enumerate(self._keys):
            self._samples[name] = GrowingArray(np.int32)
            self._samples[name].extend(self._index.keys[:, place])
        self._index = None

    def column(self, name: str) -> pl.Series:
        return self.distinct(name).gather(self.places(name))

    def places(self, name: str) -> np.ndarray:
        """Where each group's value is among the distinct ones."""
        return self._samples[name].values

    def distinct(self, name: str) -> pl.Series:
        """Every value that some row had."""
        return self._dictionaries[name].values.alias(name)

    def sums(self, name: str) -> np.ndarray:
        sums, lost = (array.values for array in self._sums[name])
        return np.where(np.isfinite(sums), sums + lost, sums)

    def span(self, name: str) -> Sequence[np.ndarray]:
        """The first and the last moment of each group."""
        return [bound.values for bound in self._spans[name]]

    def _numbers(self, name: str, values: pl.Series) -> np.ndarray:
        return self._dictionaries.setdefault(name, Dictionary()).add(values)


@kernel
def _add_up(groups: Any, amounts: Any, sums: Any, lost: Any) -> None:
    """Knuth's two-sum keeps what each addition rounds away, so that the order of the rows changes no digit."""
    for row in range(len(groups)):
        before = sums[groups[row]]
        after = before + amounts[row]
        added = after - before
        lost[groups[row]] += (before - (after - added)) + (amounts[row] - added)
        sums[groups[row]] = after


@kernel
def _widen(groups: Any, times: Any, first: Any, last: Any) -> None:
    for row in range(len(groups)):
        first[groups[row]] = min(first[groups[row]], times[row])
        last[groups[row]] = max(last[groups[row]], times[row])

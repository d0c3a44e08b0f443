"""Which dims an edge-list column depends on, so that it can be known at cells that have no row."""

import functools
import itertools
import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from polyads_cli.data.covariates.columns import Agreeing, Column, Keyed, Stored
from polyads_cli.data.keys import KeyIndex, first_rows, group_rows, index_of_cells
from polyads_cli.errors import DataError, counted

# A level is believed if enough rows repeat a key, and would agree by chance less than once in a thousand times.
LEAST_REPEATS = 3
LEAST_EVIDENCE = math.log(1000)
_QUICK_LOOK_ROWS = 20_000  # Most levels that are wrong show it early, so the first rows are tried first.
_LOOK_GROWTH = 32
_BATCH = 1 << 18  # Rows are compared in batches, so that the temporaries stay small.


@dataclass(frozen=True)
class EdgeColumn:
    """`levels` is empty if the column is known on its own rows alone; then `varies` says that the rows prove it."""

    column: Column
    levels: tuple[tuple[int, ...], ...]
    varies: bool = False


class _Comparable:
    """`comparable(values)`, worked out only for the rows that are asked for."""

    def __init__(self, values: pl.Series) -> None:
        self._values = values.rank("dense") if values.dtype == pl.String else values

    def __len__(self) -> int:
        return len(self._values)

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        return comparable(self._values[rows])


_Numbers = np.ndarray | _Comparable


class _Grouping:
    """Some cells by their keys on some axes. `first` has a row for each key."""

    def __init__(self, cells: np.ndarray, axes: tuple[int, ...]) -> None:
        self._cells = cells
        self._numbers = None
        if len(axes) == 1:  # A node is its own key, so no number is kept for each row.
            nodes = cells[:, axes[0]]
            row_of_node = first_rows(nodes, int(nodes.max()) + 1)
            has_row = row_of_node >= 0
            self.first = row_of_node[has_row]
            self.finder = Keyed(axes, KeyIndex(np.flatnonzero(has_row).astype(np.int32)[:, None]))
            self._key_of_node = np.cumsum(has_row) - 1
        else:
            self._numbers, index = group_rows(cells, axes)
            self.first = first_rows(self._numbers, len(index))
            self.finder = Keyed(axes, index)

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        return self.count(None)

    def count(self, present: np.ndarray | None) -> np.ndarray:
        """How many rows each key has, among those that are present."""
        sizes = np.zeros(len(self.first))
        for rows, keys in self.batches():
            np.add.at(sizes, keys if present is None else keys[present[rows]], 1.0)
        return sizes

    def batches(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Some rows, and the number of the key of each."""
        for start in range(0, len(self._cells), _BATCH):
            rows = slice(start, min(start + _BATCH, len(self._cells)))
            if self._numbers is None:
                yield rows, self._key_of_node[self._cells[rows, self.finder.axes[0]]]
            else:
                yield rows, self._numbers[rows]


class LevelFinder:
    """Finds the level of a column, the axes that it depends on, on a fixed set of distinct cells.

    A null agrees with any value, except in the columns named by `guarded`, whose nulls the model reads.
    """

    def __init__(self, cells: np.ndarray, dims: tuple[str, ...], guarded: Collection[str] = ()) -> None:
        self._guarded = guarded
        self._cells = cells
        self._dims = dims
        self._groupings: dict[tuple[tuple[int, ...], int], _Grouping] = {}

    def declared(self, values: pl.Series, axes: tuple[int, ...]) -> EdgeColumn:
        if len(axes) == len(self._dims):
            return self._on_own_rows(values, varies=True)
        conflicts = self._conflicts(*self._numbers(values), axes, len(values))
        if conflicts:
            raise DataError(
                f"Column '{values.name}' does not depend on {self._spell(axes)} alone: {counted(conflicts, 'row')} "
                "differ from another row with the same key. Correct --level, or leave it out."
            )
        return EdgeColumn(self._stored(values, axes), (axes,))

    def detect(self, values: pl.Series) -> EdgeColumn:
        numbers, present = self._numbers(values)
        fitting = list(self._smallest_fitting(numbers, present))
        shown = tuple(axes for axes in fitting if not axes or self._is_shown(numbers, present, axes))
        if not shown:
            return self._on_own_rows(values, varies=not fitting)
        if len(shown) == 1:
            return EdgeColumn(self._stored(values, shown[0]), shown)
        remedy = (
            f"By the rows it could depend on {' or on '.join(map(self._spell, shown))}, which disagree there. "
            f"Say which is right, as in --level {values.name}={self._spell(shown[0])}."
        )
        return EdgeColumn(Agreeing(tuple(self._stored(values, axes) for axes in shown), remedy), shown)

    def determines(self, axes: tuple[int, ...], numbers: np.ndarray, least_repeats: int) -> bool:
        """Whether the rows show that some axes fix a number."""
        if not self._fits(numbers, None, axes):
            return False
        repeats = len(numbers) - len(self._grouping(axes, len(numbers)).first)
        return repeats >= least_repeats and self._is_shown(numbers, None, axes)

    def _numbers(self, values: pl.Series) -> tuple[_Numbers, np.ndarray | None]:
        """Integers that are equal where the values are, and the rows that count if some do not."""
        if values.has_nulls() and values.name in self._guarded:
            kinds = np.unique(comparable(values), return_inverse=True)[1]
            return np.where(values.is_null().to_numpy(), -1, kinds), None
        return _Comparable(values), self._present(values)

    def _present(self, values: pl.Series) -> np.ndarray | None:
        if not values.has_nulls() or values.name in self._guarded:
            return None
        return values.is_not_null().to_numpy()

    def _smallest_fitting(self, numbers: _Numbers, present: np.ndarray | None) -> Iterator[tuple[int, ...]]:
        found: list[set[int]] = []
        for size in range(len(self._dims)):
            for axes in itertools.combinations(range(len(self._dims)), size):
                if not any(smaller <= set(axes) for smaller in found) and self._fits(numbers, present, axes):
                    found.append(set(axes))
                    yield axes

    def _fits(self, numbers: _Numbers, present: np.ndarray | None, axes: tuple[int, ...]) -> bool:
        length = _QUICK_LOOK_ROWS
        while 2 * length < len(numbers):
            if self._conflicts(numbers, present, axes, length):
                return False
            length *= _LOOK_GROWTH
        return not self._conflicts(numbers, present, axes, len(numbers))

    def _grouping(self, axes: tuple[int, ...], length: int) -> _Grouping:
        if (axes, length) not in self._groupings:
            self._groupings[axes, length] = _Grouping(self._cells[:length], axes)
        return self._groupings[axes, length]

    def _witnesses(self, present: np.ndarray | None, axes: tuple[int, ...], length: int) -> np.ndarray:
        """For each key, a row that gives its value: one that is not null, if there is any."""
        grouping = self._grouping(axes, length)
        if present is None:
            return grouping.first
        witnesses = grouping.first.copy()
        for rows, keys in grouping.batches():
            witnesses[keys[present[rows]]] = rows.start + np.flatnonzero(present[rows])
        return witnesses

    def _conflicts(self, numbers: _Numbers, present: np.ndarray | None, axes: tuple[int, ...], length: int) -> int:
        expected = numbers[self._witnesses(present, axes, length)]
        conflicts = 0
        for rows, keys in self._grouping(axes, length).batches():
            differs = expected[keys] != numbers[rows]
            conflicts += int(np.count_nonzero(differs if present is None else differs & present[rows]))
        return conflicts

    def _is_shown(self, numbers: _Numbers, present: np.ndarray | None, axes: tuple[int, ...]) -> bool:
        grouping = self._grouping(axes, len(numbers))
        if len(numbers) - len(grouping.first) < LEAST_REPEATS:
            return False
        rows_per_key = grouping.sizes if present is None else grouping.count(present)
        kinds = np.unique(numbers[self._witnesses(present, axes, len(numbers))], return_inverse=True)[1]
        chance = np.bincount(kinds, rows_per_key)[kinds] / rows_per_key.sum()
        repeated = rows_per_key > 1
        repeats = rows_per_key[repeated] - 1
        return bool(repeats.sum() >= LEAST_REPEATS and -(repeats * np.log(chance[repeated])).sum() >= LEAST_EVIDENCE)

    def _stored(self, values: pl.Series, axes: tuple[int, ...]) -> Stored:
        remedy = (
            f"It depends on {self._spell(axes)}, and no row has the key of those cells. Give its values there with "
            "--table FILE."
        )
        witnesses = self._witnesses(self._present(values), axes, len(values))
        return Stored(self._grouping(axes, len(values)).finder, values.gather(witnesses), remedy)

    def _on_own_rows(self, values: pl.Series, varies: bool) -> EdgeColumn:
        name = values.name
        opening = (
            "It varies with every dim, so only its own rows give it. Add rows with a count of 0"
            if varies
            else f"Too few keys repeat to show which dims it depends on. Declare them with --level {name}=DIM[,DIM]"
        )
        remedy = f"{opening}, or give it for every cell with --table FILE or --features FILE.py:NAME."
        finder = Keyed(tuple(range(len(self._dims))), self._index)
        return EdgeColumn(Stored(finder, values, remedy), (), varies)

    @functools.cached_property
    def _index(self) -> KeyIndex:
        return index_of_cells(self._cells)

    def _spell(self, axes: tuple[int, ...]) -> str:
        return ",".join(self._dims[axis] for axis in axes) or "no dim"


def narrowed(column: Stored, dims: tuple[str, ...]) -> Column:
    """A table's column on the fewest of its keys that determine it, as a pair's id in a table of pairs and years."""
    finder = column.finder
    if finder.index is None or not finder.recode or len(set(finder.axes)) < max(2, len(finder.axes)):
        return column
    cells = np.zeros((len(finder.index), len(dims)), np.int32)
    for place, (axis, key_of_node) in enumerate(zip(finder.axes, finder.recode, strict=True)):
        if key_of_node is None or not np.array_equal(np.sort(key_of_node), np.arange(len(key_of_node))):
            return column
        cells[:, axis] = np.argsort(key_of_node)[finder.index.keys[:, place]]
    found = LevelFinder(cells, dims, guarded=[column.values.name]).detect(column.values)
    return found.column if len(found.levels) == 1 else column


def on_nodes(values: pl.Series, cells: np.ndarray, axis: int, size: int) -> Stored | None:
    """A column as an attribute of the nodes of an axis, if all the rows of each node have one value."""
    row_of_node = np.full(size, -1, np.int32)
    row_of_node[cells[:, axis]] = np.arange(len(cells), dtype=np.int32)
    if values.ne_missing(values.gather(row_of_node[cells[:, axis]])).any():
        return None
    has_row = row_of_node >= 0
    place_of_node = np.where(has_row, np.cumsum(has_row) - 1, -1).astype(np.int32)
    return Stored(Keyed((axis,), None, (place_of_node,)), values.gather(row_of_node[has_row]))


def varies_within(values: pl.Series, starts: np.ndarray) -> np.ndarray:
    """The rows whose value differs from an earlier one of their run. Nulls differ from nothing."""
    rows = np.flatnonzero(values.is_not_null().to_numpy())
    numbers = comparable(values)[rows]
    runs = np.cumsum(starts)[rows]
    return rows[1:][(numbers[1:] != numbers[:-1]) & (runs[1:] == runs[:-1])]


def comparable(values: pl.Series) -> np.ndarray:
    """Integers that are equal where the values are."""
    if values.dtype == pl.String:
        values = values.rank("dense")
    if values.dtype.is_float():
        numbers = values.to_numpy(writable=True)
        numbers += 0.0  # This turns -0.0 into 0.0.
        numbers[np.isnan(numbers)] = np.nan
        return numbers.view(f"i{numbers.itemsize}")
    if values.dtype in (pl.Boolean, pl.Null):
        values = values.cast(pl.Int8)
    return values.to_physical().fill_null(0).to_numpy()

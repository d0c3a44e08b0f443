"""The table of the cells that can matter, and passes over its shards.

Shards are gathered in parts, which run on threads or on Dask's workers. Shards and parts depend on the data alone, and
their sums are added in order, so no digit depends on where a pass ran.
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NoReturn, Protocol, TypeVar

import numpy as np

from polyads_cli.data.groupings import Grouping
from polyads_cli.effects import kernels
from polyads_cli.effects.lanes import aligned_zeros
from polyads_cli.effects.shard import Shard, Storage, Stored, TableLayout
from polyads_cli.runtime.executors import Executor

Output = TypeVar("Output")

_LEAST_PART_CELLS = 1 << 14  # A smaller task costs more to hand to a thread than to do.
_MOST_PARTS = 32
_MOST_UNPACKED_BYTES = 96 << 20
_CELLS_PER_SHARED_EFFECT = 24  # Each part sums into its own copy of the effects that it shares with others.

Weighing = Callable[[Shard], tuple[np.ndarray, float]]
"""A shard's weights, and its share of some total. It must not read the weights that it replaces."""


@dataclass(frozen=True, eq=False)
class EffectSet:
    """The levels of a fixed effect, or one of its slopes."""

    grouping: Grouping
    is_slope: bool
    first: int
    end: int
    in_blocks: bool
    """Whether each group of the table meets one block of effects, which has one for each inner node."""

    @property
    def numbers(self) -> slice:
        return slice(self.first, self.end)


@dataclass(frozen=True, eq=False)
class TablePart:
    """Some shards, and the window of effects that they touch: of set e, those from `low[e]` up to `high[e]`."""

    shards: range
    low: np.ndarray
    high: np.ndarray

    @functools.cached_property
    def shift(self) -> np.ndarray:
        """Effect n of set e is at n - shift[e] in the window."""
        return self.high - np.cumsum(self.high - self.low)

    @functools.cached_property
    def n_effects(self) -> int:
        return int((self.high - self.low).sum())

    def add_window(self, window: np.ndarray, total: np.ndarray) -> None:
        for low, high, shift in zip(self.low, self.high, self.shift, strict=True):
            total[..., low:high, :] += window[..., low - shift : high - shift, :]


PartTask = Callable[[TablePart, Iterable[Shard]], Output]


class Remote(Protocol):
    """Workers that hold copies of the parts."""

    def map(self, task: PartTask[Output]) -> Iterator[Output]: ...

    def weigh(self, weighing: Weighing) -> Iterator[float]: ...

    def cells_changed(self) -> None: ...


class CellTable:
    """The concentrated effect is solved for exactly, group by group. `sets` are all the other effects.

    `each` runs a function here. `gather`, `weigh` and `by_effect` run theirs on the workers if there are any, so those
    must hold nothing but small things and vectors of effects.
    """

    def __init__(self, layout: TableLayout, concentrated: Grouping, executor: Executor, storage: Storage) -> None:
        self.layout = layout
        self.concentrated = concentrated
        self.executor = executor
        self.storage = storage
        self.stored: list[dict[str, Stored]] = []
        self.sets: list[EffectSet] = []
        self.parts: list[TablePart] = []
        self.mirrored: tuple[int, int] | None = None
        """The two ends of an undirected link. The table then holds every cell twice, once from each end."""
        self.remote: Remote | None = None
        self.n_weighings = 0
        self._pending: Weighing | None = None
        self._lasting: list[Shard] = []

    def __len__(self) -> int:
        return sum(int(arrays["live"].shape[0]) for arrays in self.stored)

    def __reduce__(self) -> NoReturn:
        raise TypeError("A function for the workers must not hold the table.")

    @property
    def width(self) -> int:
        return len(self.layout.inner_nodes)

    @property
    def n_effects(self) -> int:
        return self.sets[-1].end if self.sets else 0

    @property
    def n_groups(self) -> int:
        return sum(int(arrays["begins"].shape[0]) - 1 for arrays in self.stored)

    @property
    def images(self) -> int:
        return 2 if self.mirrored else 1

    def count(self, marks: Callable[[Shard], np.ndarray]) -> int:
        """The marked cells, with an undirected link counted once."""
        return sum(self.each(lambda shard: int(np.count_nonzero(marks(shard))))) // self.images

    def is_original(self, nodes: np.ndarray) -> np.ndarray:
        """True for one of the two images of an undirected link, and for every directed cell."""
        if self.mirrored is None:
            return np.ones(len(nodes), np.bool_)
        return nodes[:, self.mirrored[0]] < nodes[:, self.mirrored[1]]

    def shard(self, number: int) -> Shard:
        """With the present weights, unless workers hold those and `each` has not fetched them since."""
        if self._lasting:
            return self._lasting[number]
        return Shard(number, self.stored[number], self.layout, self.storage)

    def stay_unpacked_if_small(self) -> None:
        """Once the table is built. Unpacking takes a fifth of a pass, and in a small table memory is no concern."""
        numbers = sum(math.prod(array.shape) for arrays in self.stored for array in arrays.values())
        if 8 * numbers <= _MOST_UNPACKED_BYTES and self.storage.has_room_for(8 * (numbers + 2 * len(self))):
            self._lasting = [self.shard(number) for number in range(len(self.stored))]

    def each(self, function: Callable[[Shard], Output], with_weights: bool = True) -> Iterator[Output]:
        """What `function` gives for each shard in turn, on this machine's threads."""
        if with_weights:
            self.fetch_weights()
        if len(self.stored) == 1:
            return iter([function(self.shard(0))])
        return self.executor.map(lambda _, number: function(self.shard(number)), None, range(len(self.stored)))

    def fetch_weights(self) -> None:
        """If workers have weighed the cells, do the same here."""
        if self._pending:
            weighing = self._pending
            self._pending = None
            self.update(functools.partial(weigh_shard, weighing))

    def update(self, function: Callable[[Shard], object]) -> None:
        """Run a function that adds to the shards, or changes them."""
        for _ in self.each(function, with_weights=False):
            pass

    def gather(self, function: Callable[[Shard], Output]) -> list[Output]:
        """What `function` gives for each shard."""
        by_part = self._on_parts(lambda _, shards: [function(shard) for shard in shards])
        return [found for own in by_part for found in own]

    def weigh(self, weighing: Weighing) -> float:
        """Give the cells new weights, and return the total that comes with them."""
        self.n_weighings += 1
        if self.remote:
            self._pending = weighing
            return sum(self.remote.weigh(weighing))
        return sum(self._on_parts(lambda _, shards: sum(weigh_shard(weighing, shard) for shard in shards)))

    def by_effect(self, function: Callable[[Shard, np.ndarray, np.ndarray], Any], total: np.ndarray) -> Any:
        """Overwrite `total` with what `function(shard, shift, window)` adds to the windows.

        The effects are the last axis but one. Returns the sum of what `function` returns, which is an array or 0.
        """
        outer = total.shape[:-2]
        columns = total.shape[-1]

        def on_part(part: TablePart, shards: Iterable[Shard]) -> tuple[np.ndarray, Any]:
            window = aligned_zeros(*outer, part.n_effects, columns)
            return window, sum(function(shard, part.shift, window) for shard in shards)

        total[...] = 0
        returned = 0
        for part, (window, found) in zip(self.parts, self._on_parts(on_part), strict=True):
            part.add_window(window, total)
            returned = returned + found
        return returned

    def totals(self, amounts: Callable[[Shard], np.ndarray], power: int = 1) -> np.ndarray:
        """For each effect, the sum of a number at every cell, times a power of the effect's slope there."""

        def add(shard: Shard, shift: np.ndarray, window: np.ndarray) -> int:
            kernels.add_totals(shard.cells, np.asarray(amounts(shard), np.float64), power, shift, window[:, 0].ravel())
            return 0

        total = np.empty((self.n_effects, 1))
        self.by_effect(add, total)
        return total[:, 0]

    def _on_parts(self, task: PartTask[Output]) -> Iterator[Output]:
        def here(_: None, part: TablePart) -> Output:
            return task(part, map(self.shard, part.shards))

        if self.remote:
            return self.remote.map(task)
        if len(self.parts) == 1:
            return iter([here(None, self.parts[0])])
        return self.executor.map(here, None, self.parts)

    def divide(self) -> None:
        """Gather the shards in as many parts as pay, once their effects are numbered."""
        windows = np.array(list(self.each(_window)), np.int64).reshape(len(self.stored), 2, len(self.sets))
        ends = np.cumsum([arrays["live"].shape[0] for arrays in self.stored])
        n_cells = int(ends[-1])

        def in_parts(n_parts: int) -> list[TablePart]:
            middles = (np.append(0, ends[:-1]) + ends) // 2
            cuts = np.unique(np.searchsorted(middles, np.linspace(0, n_cells, n_parts + 1))).tolist()
            spans = map(range, cuts[:-1], cuts[1:])
            return [TablePart(span, windows[span, 0].min(axis=0), windows[span, 1].max(axis=0)) for span in spans]

        n_parts = 1
        while n_parts < _MOST_PARTS and n_cells >= 2 * n_parts * _LEAST_PART_CELLS:
            copies = sum(part.n_effects for part in in_parts(2 * n_parts)) - self.n_effects
            if n_parts > 1 and copies * _CELLS_PER_SHARED_EFFECT > n_cells:
                break
            n_parts *= 2
        self.parts = in_parts(n_parts)


def weigh_shard(weighing: Weighing, shard: Shard) -> float:
    weights, total = weighing(shard)
    shard.keep(weights=weights)
    return total


def unit_weights(shard: Shard) -> tuple[np.ndarray, float]:
    return shard.live.astype(np.float64), 0.0


def _window(shard: Shard) -> tuple[np.ndarray, np.ndarray]:
    cells = shard.cells
    low = cells.base.min(axis=0) + cells.local.min(axis=1)[cells.local_of]
    return low, cells.base.max(axis=0) + cells.local.max(axis=1)[cells.local_of] + 1

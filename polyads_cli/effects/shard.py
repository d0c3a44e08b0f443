"""A shard: some whole groups of the concentrated effect, with all that is known of their cells.

Cells lie in fibres along the inner axis, and fibres in groups. A shard's arrays are kept in memory while there is room,
and after that in a file of the work folder.
"""

import math
import os
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from polyads_cli.errors import ResourceError
from polyads_cli.runtime.arrays import Floats, Ints, Places
from polyads_cli.runtime.files import write_failure
from polyads_cli.runtime.workdir import SUFFIX

_NARROW_TYPES = (np.uint8, np.uint16, np.uint32, np.float32)
_SAMPLE = 64  # So many values are tried in a narrow type before all are.


@dataclass(frozen=True)
class OnDisk:
    path: Path
    offset: int
    dtype: np.dtype
    shape: tuple[int, ...]

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def read(self) -> np.ndarray:
        array = np.empty(self.shape, self.dtype)
        try:
            with open(self.path, "rb") as file:
                file.seek(self.offset)
                is_whole = file.readinto(array.reshape(-1).view(np.uint8).data) == self.nbytes
        except OSError:
            is_whole = False
        if not is_whole:
            raise ResourceError("The cells in the work folder can no longer be read. Run the same command again.")
        return array


Stored = np.ndarray | OnDisk


class Storage:
    """Keeps arrays in memory up to `room` bytes, and the rest in a private file that `close` removes."""

    def __init__(self, folder: Path | None = None, room: float = math.inf) -> None:
        self._path = None if folder is None else folder.resolve() / f"cells-0{SUFFIX}"
        self._room = room
        self._lock = threading.Lock()
        self.bytes_on_disk = 0

    def put(self, array: np.ndarray, replacing: Stored | None = None) -> Stored:
        with self._lock:
            if isinstance(replacing, np.ndarray):
                self._room += replacing.nbytes
            if isinstance(replacing, OnDisk) and array.nbytes <= replacing.nbytes:
                offset = replacing.offset
            elif self._path is None or array.nbytes <= self._room:
                self._room -= array.nbytes
                return array
            else:
                offset = self.bytes_on_disk
                self.bytes_on_disk += array.nbytes
        return self._write(np.ascontiguousarray(array), offset)

    def has_room_for(self, n_bytes: int) -> bool:
        return n_bytes <= self._room

    def release(self, stored: Stored) -> None:
        if isinstance(stored, np.ndarray):
            with self._lock:
                self._room += stored.nbytes

    def _write(self, array: np.ndarray, offset: int) -> OnDisk:
        assert self._path
        try:
            with open(self._path, "r+b", opener=lambda name, flags: os.open(name, flags | os.O_CREAT, 0o600)) as file:
                file.seek(offset)
                file.write(array.reshape(-1).view(np.uint8).data)
        except OSError as problem:
            raise write_failure(problem, self._path.parent) from None
        return OnDisk(self._path, offset, array.dtype, array.shape)

    def close(self) -> None:
        if self._path:
            self._path.unlink(missing_ok=True)


def narrowed(array: np.ndarray) -> np.ndarray:
    """The same numbers in the smallest type that holds them exactly."""
    sample = array.reshape(-1)[:: array.size // _SAMPLE + 1]
    with np.errstate(invalid="ignore", over="ignore"):
        for dtype in _NARROW_TYPES:
            if np.dtype(dtype).itemsize < array.itemsize and (sample.astype(dtype) == sample).all():
                narrow = array.astype(dtype)
                if (narrow == array).all():
                    return narrow
    return array


class ShardCells(NamedTuple):
    """What the kernels know of a shard. All effects but the concentrated one are numbered in one sequence.

    Cell c of group g has, of set e, the effect base[g, e] + local[local_of[e], c]. That counts once, or
    slopes[slope_of[e], c] times if the set is one of slopes.
    """

    begins: Ints
    """Where each group's cells begin, and where the last ends."""
    base: Places
    local: Places
    """Row 0 is each cell's place among the table's `inner_nodes`."""
    local_of: Ints
    slopes: Floats
    slope_of: Ints
    """-1 for a set of levels."""


@dataclass(frozen=True, eq=False)
class StoredColumns:
    """How the terms and the offset are stored. Column k is row scale_of[k] of a shard's scales, times a profile.

    The profile is row own_of[k] of the shard's own profiles. Where that is -1, fibres share their profiles: a fibre's
    begins in `profiles` at first[k] + width * its entry in row shared_of[k] of the shard's profile numbers.
    """

    scale_of: np.ndarray
    own_of: np.ndarray
    shared_of: np.ndarray
    first: np.ndarray
    profiles: np.ndarray


@dataclass(eq=False)
class TableLayout:
    """What all shards of a table have in common. It is filled in as the table is built."""

    inner: int
    inner_nodes: np.ndarray
    local_of: np.ndarray
    slope_of: np.ndarray
    columns: StoredColumns | None = None


class Shard:
    """One visit to a shard. What it reads or unpacks is kept until the visit ends."""

    def __init__(self, number: int, arrays: dict[str, Stored], layout: TableLayout, storage: Storage) -> None:
        self.number = number
        self.layout = layout
        self._arrays = arrays
        self._storage = storage
        self._loaded: dict[str, np.ndarray] = {}
        self._cells: ShardCells | None = None

    def __len__(self) -> int:
        return int(self._arrays["live"].shape[0])

    def load(self, name: str, dtype: type | None = None) -> np.ndarray:
        """As it is stored, or else in a type that is the same for all who ask."""
        if dtype is not None and name in self._loaded:
            return self._loaded[name]
        stored = self._arrays[name]
        array = stored.read() if isinstance(stored, OnDisk) else stored
        if dtype is not None:
            array = self._loaded[name] = array.astype(dtype, copy=False)
        return array

    def keep(self, **arrays: np.ndarray) -> None:
        """Add arrays to the shard, or replace them."""
        for name, array in arrays.items():
            self._arrays[name] = self._storage.put(array, self._arrays.get(name))
            self._loaded.pop(name, None)
        if arrays.keys() & {"begins", "base", "local", "slopes"}:
            self._cells = None

    def discard(self, *names: str) -> None:
        for name in names:
            self._storage.release(self._arrays.pop(name))
            self._loaded.pop(name, None)

    @property
    def cells(self) -> ShardCells:
        if self._cells is None:
            slopes = self.load("slopes") if "slopes" in self._arrays else np.empty((0, len(self)))
            local = self.load("local", np.uint32)
            layout = self.layout
            self._cells = ShardCells(self.begins, self.load("base"), local, layout.local_of, slopes, layout.slope_of)
        return self._cells

    @property
    def begins(self) -> np.ndarray:
        """Where each group's cells begin, and where the last ends."""
        return self.load("begins", np.int64)

    @property
    def start(self) -> np.ndarray:
        """The same for the fibres."""
        return self.load("start", np.int64)

    @property
    def fibres(self) -> np.ndarray:
        """Each fibre's node on every axis; 0 on the inner one."""
        return self.load("fibres", np.int32)

    @property
    def y(self) -> np.ndarray:
        """The outcome, times the regression weight."""
        return self.load("y", np.float64)

    @property
    def live(self) -> np.ndarray:
        """False, with `y` at 0, once a cell is found not to matter."""
        return self.load("live", np.bool_)

    @property
    def weights(self) -> np.ndarray:
        """Those of the least-squares problem at hand, such as the means. They are 0 where a cell is not live."""
        return self.load("weights", np.float64)

    @property
    def regression_weights(self) -> np.ndarray | None:
        """Those of `--weights`."""
        return self.load("regression_weights", np.float64) if "regression_weights" in self._arrays else None

    def unweighted(self, amounts: np.ndarray) -> np.ndarray:
        """Counts or means, without the regression weights that they hold."""
        return amounts if self.regression_weights is None else amounts / self.regression_weights

    @property
    def places(self) -> np.ndarray:
        """Each cell's place among the `inner_nodes`."""
        return self.cells.local[0]

    def nodes(self) -> np.ndarray:
        """Each cell's node on every axis."""
        nodes = np.repeat(self.fibres, np.diff(self.start), axis=0)
        nodes[:, self.layout.inner] = self.layout.inner_nodes[self.load("local")[0]]
        return nodes

    def effects(self) -> np.ndarray:
        """Each cell's effect of every set, in a row for each set."""
        cells = self.cells
        return np.repeat(cells.base.T, np.diff(cells.begins), axis=1) + cells.local[cells.local_of]

    def multipliers(self) -> np.ndarray:
        """How many times each of `effects` counts."""
        cells = self.cells
        return np.concatenate([cells.slopes, np.ones((1, len(self)))])[cells.slope_of]

    def first_fibres(self) -> np.ndarray:
        """The first fibre of each group."""
        n_groups = len(self.begins) - 1
        return np.arange(n_groups) if len(self.start) == len(self.begins) else self.start.searchsorted(self.begins[:-1])

    def is_constant_in_groups(self, by_fibre: np.ndarray) -> bool:
        changes = np.diff(by_fibre, append=by_fibre[-1:]) != 0
        changes[self.first_fibres() - 1] = False
        return not changes.any()

    def group_sums(self, amounts: np.ndarray) -> np.ndarray:
        return np.add.reduceat(amounts, self.begins[:-1])

    def from_groups(self, amounts: np.ndarray) -> np.ndarray:
        """A number for each group, at each of its cells."""
        return np.repeat(amounts, np.diff(self.begins), axis=0)

    def centred(self, amounts: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Each amount less its group's weighted mean."""
        totals = self.group_sums(weights)
        return amounts - self.from_groups(self.group_sums(weights * amounts) / np.where(totals > 0, totals, 1))

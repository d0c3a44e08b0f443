"""The number of active polyads on each cell of a task."""

from typing import NamedTuple

import numpy as np

from polyads_cli.methods.polyads.network.family import Family
from polyads_cli.methods.polyads.network.frames import Task, in_part
from polyads_cli.methods.polyads.network.slots import END, END_FALLING, FIRST, FIRST_RISING, Slots
from polyads_cli.runtime.arrays import Flags, Ints
from polyads_cli.runtime.kernels import kernel, scramble

_ALWAYS_TABULATED = 1 << 20


class _Table(NamedTuple):
    first_fibre: int
    ours: Flags
    """[fibre - first_fibre]: whether it is in the task's part."""
    n_periods: int
    keys: Ints
    """If the table is hashed, 1 + the cell's number at each place in use."""
    loads: Ints


class CellLoads:
    """A table with a place for every cell of the task's fibres or, where few of them are in use, a hash table."""

    def __init__(self, family: Family, task: Task, frames: np.ndarray) -> None:
        fibres = family.fibres
        self._fibres = fibres
        self._first = fibres.node_start[task.low]
        self._ours = in_part(fibres, task, np.arange(self._first, fibres.node_start[task.high]))
        size = len(self._ours) * fibres.n_periods
        hashed = 0
        if size > _ALWAYS_TABULATED:
            entries = int((fibres.start[frames[:, :2] + 1] - fibres.start[frames[:, :2]]).sum())
            slots = len(frames) * fibres.n_periods if family.spans_every_period else entries
            most = slots * max(1, fibres.corners // 2)
            hashed = 1 << (most + most // 2).bit_length()
        self._keys = np.zeros(hashed if 2 * hashed < size else 0, np.int64)
        self._loads = np.zeros(len(self._keys) or size, np.int64)

    def add(self, frames: Ints, slots: Slots) -> None:
        _add(frames, slots, _Table(self._first, self._ours, self._fibres.n_periods, self._keys, self._loads))

    def largest(self) -> int:
        return int(self._loads.max(initial=0))

    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The cells in use, and their loads."""
        places = np.flatnonzero(self._loads)
        fibre, period = np.divmod(self._keys[places] - 1 if len(self._keys) else places, self._fibres.n_periods)
        cells = self._fibres.nodes[self._first + fibre]
        cells[:, self._fibres.collapsed] = period
        return cells, self._loads[places]


@kernel
def _add(frames: Ints, slots: Slots, table: _Table) -> None:
    """Add to `table.loads`, and to `table.keys` if it is hashed. `frames` is [frame, corner]."""
    keys, wrap = table.keys, len(table.keys) - 1
    for row in range(len(slots.frame)):
        first, first_rising = np.int64(slots.bounds[row, FIRST]), np.int64(slots.bounds[row, FIRST_RISING])
        end_falling, end = np.int64(slots.bounds[row, END_FALLING]), np.int64(slots.bounds[row, END])
        for slot in range(first, end):
            low = first_rising if slot < first_rising else first
            high = end_falling if slot >= end_falling else end
            partners = high - low - (first_rising <= slot < end_falling)
            for corner in range(0, frames.shape[1], 2):
                fibre = frames[slots.frame[row], corner] - table.first_fibre
                if not table.ours[np.uint64(fibre)]:
                    continue
                place = key = fibre * table.n_periods + slots.period[np.uint64(slot)]
                if len(keys):
                    place = np.int64(scramble(np.uint64(key)) >> np.uint64(1)) & wrap
                    while keys[place] != 0 and keys[place] != key + 1:
                        place = (place + 1) & wrap
                    keys[place] = key + 1
                table.loads[np.uint64(place)] += partners

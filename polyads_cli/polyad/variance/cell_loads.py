"""The number of active polyads on each cell of a task."""

from typing import Any

import numpy as np

from polyads_cli.polyad.network.family import Family
from polyads_cli.polyad.network.frames import Task, in_part
from polyads_cli.polyad.network.slots import END, END_FALLING, FIRST, FIRST_RISING, Slots
from polyads_cli.runtime.kernels import kernel, scramble

_ALWAYS_TABULATED = 1 << 20


class CellLoads:
    """A table with a place for every cell of the task's fibres or, where few of them are in use, a hash table."""

    def __init__(self, family: Family, task: Task, frames: np.ndarray) -> None:
        fibres = family.fibres
        self._fibres, self._frames = fibres, frames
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

    def add(self, slots: Slots) -> None:
        where = (self._first, self._ours, self._fibres.n_periods)
        _add(self._frames, slots.frame, slots.bounds, slots.period, *where, self._keys, self._loads)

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
def _add(
    frames: Any, frame: Any, bounds: Any, period: Any, first: int, ours: Any, n_periods: int, keys: Any, loads: Any
) -> None:
    for row in range(len(frame)):
        rising, falling = bounds[row, END] - bounds[row, FIRST_RISING], bounds[row, END_FALLING] - bounds[row, FIRST]
        others = bounds[row, END] - bounds[row, FIRST] - 1
        for corner in range(0, frames.shape[1], 2):
            fibre = frames[frame[row], corner] - first
            for slot in range(bounds[row, FIRST], bounds[row, END] if ours[fibre] else 0):
                place = key = fibre * n_periods + period[slot]
                if len(keys):
                    place = np.int64(scramble(np.uint64(key)) >> np.uint64(1)) & (len(keys) - 1)
                    while keys[place] != 0 and keys[place] != key + 1:
                        place = (place + 1) & (len(keys) - 1)
                    keys[place] = key + 1
                only_falls, only_rises = slot < bounds[row, FIRST_RISING], slot >= bounds[row, END_FALLING]
                loads[place] += rising if only_falls else falling if only_rises else others

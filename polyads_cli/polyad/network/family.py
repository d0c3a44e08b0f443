"""One family of polyads, ready to be listed: its fibres, its sampling and its covariates."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from polyads_cli.data.keys import axis_array
from polyads_cli.polyad.network.fibres import Fibres
from polyads_cli.polyad.network.frames import Sampling, Task, list_frames
from polyads_cli.polyad.network.layout import Covariates, Values, streamed
from polyads_cli.polyad.network.slots import END, FIRST, Scratch, Slots, corner_signs, load_slots

_PIECE_NUMBERS = 1 << 17  # A piece stays in the processor's cache, yet is long enough to hide Python's overhead.


@dataclass(frozen=True, eq=False)
class Block:
    """Frames, and where their covariates are."""

    frames: np.ndarray
    values: Values


@dataclass(frozen=True, eq=False)
class Family:
    fibres: Fibres
    sampling: Sampling
    covariates: Covariates
    tables: Values | None
    floor: int
    binary: bool
    longest_fibre: int

    @property
    def spans_every_period(self) -> bool:
        """Whether a frame has a slot even where it has no edge, as a lone fibre does without a floor."""
        return not self.fibres.sides and not self.floor

    @property
    def most_polyads_in_a_frame(self) -> float:
        periods = self.fibres.n_periods
        partners = periods if self.spans_every_period else self.longest_fibre
        return min(self.longest_fibre * partners, periods**2 / 2)

    def frames(self, task: Task, both_ways: bool = False) -> np.ndarray:
        return list_frames(self.fibres, self.sampling, task, both_ways)

    def block(self, frames: np.ndarray) -> Block:
        """Streamed values are worked out here, for the slots of these frames."""
        if self.tables is not None:
            return Block(frames, self.tables)
        n_columns = len(self.covariates.products)
        starts, tables, done = np.zeros(len(frames), np.int64), [np.empty(0)], 0
        for slots in self.bare_pieces(frames):
            starts[slots.frame] = done + slots.bounds[:, FIRST] * self.fibres.corners * n_columns
            tables.append(self.covariates.at(self.cells(frames, slots)).reshape(-1))
            done += len(tables[-1])
        return Block(frames, streamed(np.concatenate(tables), starts, n_columns))

    def cells(self, frames: np.ndarray, slots: Slots) -> np.ndarray:
        """The cell at each corner of each slot."""
        frame_of_slot = np.repeat(slots.frame, slots.bounds[:, END] - slots.bounds[:, FIRST])
        cells = self.fibres.nodes.take(frames.take(frame_of_slot, axis=0), axis=0)
        cells[:, :, self.fibres.collapsed] = slots.period[:, None]
        return cells.reshape(-1, cells.shape[2])

    def pieces(self, block: Block, columns: tuple[int, ...] = (), stride: int = 1) -> Iterator[Slots]:
        """The observed slots of every `stride`-th frame. Each piece overwrites the one before."""
        return self._pieces(block.frames, block.values, columns, self.covariates.mask_column, stride)

    def observed_pieces(self, frames: np.ndarray) -> Iterator[Slots]:
        """The observed slots, without their covariates."""
        return self.pieces(self.block(frames)) if self.covariates.mask else self.bare_pieces(frames)

    def bare_pieces(self, frames: np.ndarray) -> Iterator[Slots]:
        """Slots by their counts alone, observed or not."""
        return self._pieces(frames, streamed(np.empty(0), np.empty(0, np.int64), 0), (), -1, 1)

    def _pieces(
        self, frames: np.ndarray, values: Values, columns: tuple[int, ...], mask_column: int, stride: int
    ) -> Iterator[Slots]:
        fibres, corners, sampling = self.fibres, self.fibres.corners, self.sampling
        most_slots = fibres.n_periods if self.spans_every_period else min(2 * self.longest_fibre, fibres.n_periods)
        capacity = min(max(most_slots, _PIECE_NUMBERS // (4 + len(columns))), most_slots * len(frames))
        out, scratch = (
            Slots.empty(capacity, corners, len(columns)),
            Scratch.empty(fibres.n_periods, corners, len(columns)),
        )
        counts = (corner_signs(corners), fibres.start, fibres.period, fibres.count, float(self.floor), self.binary)
        # A frame's weight over its chance. Under equal weights that is a constant, which changes nothing.
        least_weight = 1 / sampling.rate if len(sampling.lightness) else 1.0
        sample = (sampling.lightness, least_weight, sampling.period_share, sampling.seed)
        least_size = np.array([corners * self.covariates.numeric[column].least_size for column in columns], float)
        covariates = (values, axis_array(columns), least_size, mask_column)
        arguments: tuple[Any, ...] = (*counts, *sample, *covariates, scratch, out)
        cursor = 0
        while cursor < len(frames):
            cursor, written = load_slots(frames, cursor, stride, *arguments)
            if written:
                yield out.cut(written)

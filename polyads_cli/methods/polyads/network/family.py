"""One family of polyads, ready to be listed: its fibres, its sampling and its covariates."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from polyads_cli.data.keys import axis_array, bucket_order
from polyads_cli.methods.polyads.network.covariates import (
    Covariates,
    Lookup,
    Values,
    drop_unobserved,
    shared_profiles,
    streamed,
    sum_columns,
    tabulate,
    weigh_frames,
)
from polyads_cli.methods.polyads.network.fibres import Fibres
from polyads_cli.methods.polyads.network.frames import FrameSampling, Task, list_frames
from polyads_cli.methods.polyads.network.slots import (
    FIRST,
    Candidates,
    Counts,
    ListScratch,
    Slots,
    mark_active,
    slots_by_lists,
    slots_by_masks,
    unrolled_corners,
)

_PIECE_NUMBERS = 1 << 17  # A piece stays in the processor's cache, yet is long enough to hide Python's overhead.


@dataclass(frozen=True, eq=False)
class Block:
    """Frames, and where their covariates are."""

    frames: np.ndarray
    values: Values


@dataclass(frozen=True, eq=False)
class Family:
    fibres: Fibres
    counts: Counts
    sampling: FrameSampling
    covariates: Covariates
    tables: Values | None
    """None if the values are streamed."""
    one_profile: np.ndarray
    longest_fibre: int

    @classmethod
    def of(cls, fibres: Fibres, sampling: FrameSampling, covariates: Covariates, floor: int, binary: bool) -> "Family":
        tables = tabulate(fibres, covariates)
        one_profile = shared_profiles(tables) if tables else np.zeros(len(covariates.products), np.bool_)
        longest = int(np.diff(fibres.start).max())
        return cls(fibres, Counts.of(fibres, floor, binary), sampling, covariates, tables, one_profile, longest)

    @property
    def floor(self) -> int:
        return int(self.counts.floor)

    @property
    def spans_every_period(self) -> bool:
        """Whether a frame has a slot even where it has no edge, as a lone fibre does without a floor."""
        return not self.fibres.sides and not self.floor

    @property
    def most_polyads_in_a_frame(self) -> float:
        periods = self.fibres.n_periods
        partners = periods if self.spans_every_period else self.longest_fibre
        return min(self.longest_fibre * partners, periods**2 / 2)

    @property
    def _by_masks(self) -> bool:
        return len(self.counts.masks) > 0 and self.sampling.period_share == 1

    def frames(self, task: Task, borrowed: bool = False) -> np.ndarray:
        """A task's own or borrowed frames that have an active polyad, observed or not."""
        frames = list_frames(self.fibres, self.sampling, task, borrowed)
        active = np.zeros(len(frames), np.bool_)
        if self._by_masks:
            mark_active(frames, unrolled_corners(self.fibres.corners), self.counts, active)
        else:
            for slots in self._bare_pieces(frames):
                active[slots.frame] = True
        return frames.compress(active, axis=0)

    def block(self, frames: np.ndarray) -> Block:
        """Streamed values are worked out here, for the slots of these frames."""
        if self.tables is not None:
            return Block(frames, self.tables)
        n_columns = len(self.covariates.products)
        starts = np.zeros(len(frames), np.int64)
        tables = [np.empty(0)]
        done = 0
        for slots in self._bare_pieces(frames):
            starts[slots.frame] = done + slots.bounds[:, FIRST].astype(np.int64) * self.fibres.corners * n_columns
            tables.append(self.covariates.at(self.cells(frames, slots)).reshape(-1))
            done += len(tables[-1])
        return Block(frames, streamed(np.concatenate(tables), starts, n_columns))

    def cells(self, frames: np.ndarray, slots: Slots) -> np.ndarray:
        """The cell at each corner of each slot."""
        cells = self.fibres.nodes.take(frames.take(np.repeat(slots.frame, slots.lengths), axis=0), axis=0)
        cells[:, :, self.fibres.collapsed] = slots.period[:, None]
        return cells.reshape(-1, cells.shape[2])

    def lookup(self, block: Block, columns: tuple[int, ...]) -> Lookup:
        corners = self.fibres.corners
        return Lookup(
            values=block.values,
            n_periods=self.fibres.n_periods,
            columns=axis_array(columns),
            least_size=np.array([corners * self.covariates.numeric[column].least_size for column in columns], float),
            one_profile=self.one_profile,
            factor=np.empty(corners),
            offset=np.empty(corners, np.uint64),
        )

    def pieces(self, block: Block, columns: tuple[int, ...] = (), stride: int = 1) -> Iterator[Slots]:
        """The observed slots of every `stride`-th frame. Each piece overwrites the one before."""
        frames = block.frames
        sampling = self.sampling
        lookup = self.lookup(block, columns)
        corners = unrolled_corners(self.fibres.corners)
        for slots in self._bare_pieces(frames, len(columns), stride):
            if self.covariates.mask:
                slots = slots.cut(drop_unobserved(frames, corners, lookup, self.covariates.mask_column, slots))
            sum_columns(frames, corners, lookup, slots)
            # A frame's weight over its chance. Under equal weights that is a constant, which changes nothing.
            if len(sampling.fibre_weight):
                weigh_frames(frames, sampling.fibre_weight, 1 / sampling.rate, slots)
            else:
                slots.weight.fill(1.0)
            if len(slots.frame):
                yield slots

    def observed_pieces(self, frames: np.ndarray) -> Iterator[Slots]:
        """The observed slots, without their covariates."""
        return self.pieces(self.block(frames)) if self.covariates.mask else self._bare_pieces(frames)

    def _bare_pieces(self, frames: np.ndarray, n_columns: int = 0, stride: int = 1) -> Iterator[Slots]:
        """Slots by their counts alone, observed or not."""
        fibres = self.fibres
        corners = unrolled_corners(self.fibres.corners)
        most_slots = fibres.n_periods if self.spans_every_period else min(2 * self.longest_fibre, fibres.n_periods)
        capacity = min(max(most_slots, _PIECE_NUMBERS // (4 + n_columns)), most_slots * len(frames))
        out = Slots.empty(capacity, fibres.corners, n_columns)
        candidates = self._candidates()
        scratch = ListScratch.empty(fibres.n_periods, fibres.corners)
        cursor = 0
        while cursor < len(frames):
            if self._by_masks:
                cursor, written = slots_by_masks(frames, cursor, stride, corners, self.counts, out)
            else:
                cursor, written = slots_by_lists(frames, cursor, stride, corners, self.counts, candidates, scratch, out)
            if written:
                yield out.cut(written)

    def _candidates(self) -> Candidates:
        group = self.fibres.period_group if self.spans_every_period else np.empty(0, np.int32)
        members, start = bucket_order(group, int(group.max(initial=0)) + 1)
        return Candidates(group, start, members, self.sampling.period_share, self.sampling.seed)

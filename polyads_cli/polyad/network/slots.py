"""Slots: the periods at which a frame can take part in a polyad, with their counts and summed covariates.

A slot can fall if its + corners can all lose one and its - corners are allowed, and can rise if the reverse holds.
A frame's slots are ordered: those that only fall, those that do both, those that only rise. Its active polyads are
then the pairs (a, b) with a < b, where a can fall and b can rise.
"""

from typing import Any, NamedTuple

import numpy as np

from polyads_cli.runtime.kernels import inlined, kernel, scramble, uniform

FIRST, FIRST_RISING, END_FALLING, END = range(4)
# Counts have at least four columns. So large a count in the spare ones changes no ratio and no minimum.
PADDED_CORNERS, PADDING = 4, 2.0**60


class Slots(NamedTuple):
    """A piece of a chunk: those of its frames that have an active polyad, and their slots."""

    frame: np.ndarray
    bounds: np.ndarray
    """For each frame, the slot numbers FIRST, FIRST_RISING, END_FALLING and END."""
    weight: np.ndarray
    polyads: np.ndarray
    period: np.ndarray
    place: np.ndarray
    """The slot's offset in the table of values."""
    counts: np.ndarray
    z: np.ndarray
    """For each column, the signed sum of its values over the corners."""
    size: np.ndarray
    """The sum of their absolute values, which says how much of `z` may be rounding."""

    @classmethod
    def empty(cls, capacity: int, corners: int, n_columns: int) -> "Slots":
        counts = np.empty((capacity, max(corners, PADDED_CORNERS)))
        counts[:, corners:] = PADDING
        return cls(
            frame=np.empty(capacity, np.int64),
            bounds=np.empty((capacity, 4), np.int64),
            weight=np.empty(capacity),
            polyads=np.empty(capacity, np.int64),
            period=np.empty(capacity, np.int32),
            place=np.empty(capacity, np.int64),
            counts=counts,
            z=np.empty((capacity, n_columns)),
            size=np.empty((capacity, n_columns)),
        )

    def cut(self, n_frames: int) -> "Slots":
        n_slots = self.bounds[n_frames - 1, END]
        return Slots(*(array[:n_frames] for array in self[:4]), *(array[:n_slots] for array in self[4:]))


class Scratch(NamedTuple):
    spread: np.ndarray
    """The counts of the fibre now at each corner, at every period."""
    loaded: np.ndarray
    periods: np.ndarray
    """The current frame's periods, in a row for each way that they can move."""
    factor: np.ndarray
    offset: np.ndarray

    @classmethod
    def empty(cls, n_periods: int, corners: int, n_columns: int) -> "Scratch":
        shape = (n_columns + 1, corners)
        spread, periods = np.zeros((n_periods, corners)), np.empty((3, n_periods + 1), np.int32)
        return cls(spread, np.full(corners, -1, np.int64), periods, np.empty(shape), np.empty(shape, np.int64))


def corner_signs(corners: int) -> np.ndarray:
    return np.array([(-1.0) ** corner.bit_count() for corner in range(corners)])


@inlined
def locate(values: Any, n_periods: int, frame: int, fibre: int, corner: int, column: int) -> tuple[float, int]:
    """A column at a corner is the first number times the table's entry at the second plus the slot's place."""
    if len(values.starts):
        return 1.0, values.starts[frame] + corner * len(values.base) + column
    group = np.int64(values.group[fibre, values.group_of[column]])
    return values.scale[fibre, values.scale_of[column]], values.base[column] + group * n_periods


@kernel
def _thin(periods: Any, length: int, key: Any, share: float) -> int:
    kept = 0
    for entry in range(length):
        periods[kept] = periods[entry]
        kept += uniform(scramble(key) + np.uint64(periods[entry])) < share
    return kept


@kernel
def load_slots(
    frames: Any,
    cursor: int,
    stride: int,
    signs: Any,
    start: Any,
    period: Any,
    count: Any,
    floor: float,
    binary: bool,
    lightness: Any,
    least_weight: float,
    period_share: float,
    seed: Any,
    values: Any,
    columns: Any,
    least_size: Any,
    mask_column: int,
    scratch: Any,
    out: Any,
) -> tuple[int, int]:
    """Fill `out` from frame `cursor` on. Returns the next frame and the number of frames written."""
    spread, loaded, periods, factor, offset = scratch
    bounds, counts, z, size, table = out.bounds, out.counts, out.z, out.size, values.table
    n_periods, corners = spread.shape
    n_columns, is_streamed = len(columns), len(values.starts) > 0
    any_period = corners == 1 and floor == 0
    n_frames, n_slots = 0, 0
    for frame in range(cursor, len(frames), stride):
        for corner in range(corners):
            old, new = loaded[corner], frames[frame, corner]
            if old != new:  # Successive frames share half their fibres.
                if old >= 0:
                    for entry in range(start[old], start[old + 1]):
                        spread[period[entry], corner] = 0.0
                for entry in range(start[new], start[new + 1]):
                    spread[period[entry], corner] = 1.0 if binary else count[entry]
                loaded[corner] = new

        n_falling, n_both, n_rising = 0, 0, 0
        for corner in range(min(corners, 2)):  # A slot is a period of corner 0, a +, or else of corner 1, a -.
            fibre = frames[frame, corner]
            for entry in range(n_periods) if any_period else range(start[fibre], start[fibre + 1]):
                t = entry if any_period else period[entry]
                least_plus, least_minus, plus, minus = np.inf, np.inf, 0.0, 0.0
                for other in range(corners):
                    if signs[other] > 0:
                        least_plus, plus = min(least_plus, spread[t, other]), plus + spread[t, other]
                    else:
                        least_minus, minus = min(least_minus, spread[t, other]), minus + spread[t, other]
                fresh = (corner == 0) | (spread[t, 0] == 0)
                falls = fresh & (least_plus > floor) & (least_minus >= floor) & ((not binary) | (minus == 0))
                rises = fresh & (least_minus > floor) & (least_plus >= floor) & ((not binary) | (plus == 0))
                periods[0, n_falling] = periods[1, n_both] = periods[2, n_rising] = t
                n_falling += falls & (not rises)
                n_both += falls & rises
                n_rising += rises & (not falls)
        if period_share < 1:
            key = seed
            for corner in range(corners):  # A sum, so that the frame has one key from either of its nodes.
                key += scramble(np.uint64(frames[frame, corner]))
            n_falling = _thin(periods[0], n_falling, key, period_share)
            n_both = _thin(periods[1], n_both, key, period_share)
            n_rising = _thin(periods[2], n_rising, key, period_share)
        if n_falling + n_both == 0 or n_both + n_rising == 0:
            continue
        if n_slots + n_falling + n_both + n_rising > len(z):
            return frame, n_frames

        for k in range(n_columns + (mask_column >= 0)):
            column = columns[k] if k < n_columns else mask_column
            for corner in range(corners):
                scale, offset[k, corner] = locate(values, n_periods, frame, frames[frame, corner], corner, column)
                factor[k, corner] = scale * signs[corner]
        slot, listed = n_slots, 0
        bounds[n_frames, FIRST] = slot
        for way in range(3):
            for entry in range(n_falling if way == 0 else n_both if way == 1 else n_rising):
                t = periods[way, entry]
                place = listed * corners * len(values.base) if is_streamed else t
                listed += 1
                observed = True
                if mask_column >= 0:
                    for corner in range(corners):
                        observed &= factor[n_columns, corner] * table[offset[n_columns, corner] + place] != 0
                if not observed:
                    continue
                out.period[slot], out.place[slot] = t, place
                for corner in range(corners):
                    counts[slot, corner] = spread[t, corner]
                for k in range(n_columns):
                    total, absolute = 0.0, least_size[k]
                    for corner in range(corners):
                        value = factor[k, corner] * table[offset[k, corner] + place]
                        total += value
                        absolute += abs(value)
                    z[slot, k], size[slot, k] = total, absolute
                slot += 1
            bounds[n_frames, way + 1] = slot

        n_falling, n_rising = bounds[n_frames, FIRST_RISING] - n_slots, slot - bounds[n_frames, END_FALLING]
        n_both = slot - n_slots - n_falling - n_rising
        polyads = n_falling * (n_both + n_rising) + n_both * n_rising + n_both * (n_both - 1) // 2
        if polyads:
            weight = 1.0
            for corner in range(corners if len(lightness) else 0):
                weight *= lightness[frames[frame, corner]]
            out.frame[n_frames], out.polyads[n_frames], out.weight[n_frames] = frame, polyads, max(weight, least_weight)
            n_frames, n_slots = n_frames + 1, slot
    return len(frames), n_frames

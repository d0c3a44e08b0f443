"""What the covariates say of each slot: whether it is observed, and the sums of its terms over the corners.

In every kernel `frames` is [frame, corner], and `slots` holds some of those frames.
"""

from collections.abc import Sized
from typing import NamedTuple

import numpy as np

from polyads_cli.methods.polyads.network.covariates import Values
from polyads_cli.methods.polyads.network.slots import END, FIRST, Slots, count_polyads, is_plus
from polyads_cli.runtime.arrays import Flags, Floats, Ints
from polyads_cli.runtime.kernels import helper, kernel


class Lookup(NamedTuple):
    """Some columns of `values`, and room to note where the current frame's corners have one of them."""

    values: Values
    n_periods: int
    columns: Ints
    least_size: Floats
    """[column chosen]: what to add to a slot's `size`."""
    one_profile: Flags
    """[column of `values`]: whether all fibres share its profile, as in distance:post."""
    factor: Floats
    """[corner]"""
    offset: Ints
    """[corner]"""


@helper
def locate(lookup: Lookup, frames: Ints, frame: int, corners: Sized, column: int) -> None:
    """Overwrite `factor` and `offset`, so that the column is factor * table[offset + `place`] at each corner."""
    values = lookup.values
    for corner in range(len(corners)):
        if len(values.starts):
            lookup.factor[corner] = 1.0
            lookup.offset[corner] = values.starts[frame] + corner * len(values.base) + column
        else:
            fibre = np.uint32(frames[frame, corner])
            group = 0 if lookup.one_profile[column] else values.group[fibre, np.uint32(values.group_of[column])]
            lookup.factor[corner] = values.scale[fibre, np.uint32(values.scale_of[column])]
            lookup.offset[corner] = values.base[column] + np.int64(group) * lookup.n_periods


@helper
def place(values: Values, slots: Slots, slot: int, corners: Sized) -> np.uint64:
    if len(values.starts):
        return np.uint64(slots.rank[slot]) * np.uint64(len(corners) * len(values.base))
    return np.uint64(slots.period[slot])


@kernel
def drop_unobserved(frames: Ints, corners: Sized, lookup: Lookup, mask_column: int, slots: Slots) -> int:
    """Overwrite `slots` with those whose corners are all observed. Returns the frames that still have a polyad."""
    table, bounds = lookup.values.table, slots.bounds
    kept_rows, kept = 0, 0
    for row in range(len(slots.frame)):
        locate(lookup, frames, slots.frame[row], corners, mask_column)
        first, slot = kept, int(np.int64(bounds[row, FIRST]))
        for way in range(1, 4):
            while slot < bounds[row, way]:
                at, observed = place(lookup.values, slots, slot, corners), True
                for corner in range(len(corners)):
                    observed &= lookup.factor[corner] * table[lookup.offset[corner] + at] != 0
                    slots.counts[kept, corner] = slots.counts[slot, corner]
                slots.period[kept], slots.rank[kept] = slots.period[slot], slots.rank[slot]
                kept, slot = kept + observed, slot + 1
            bounds[kept_rows, way] = kept
        rising, falling = np.int64(bounds[kept_rows, 1]), np.int64(bounds[kept_rows, 2])
        polyads = count_polyads(int(rising - first), int(falling - rising), int(kept - falling))
        if polyads:
            slots.frame[kept_rows], slots.polyads[kept_rows], bounds[kept_rows, FIRST] = (
                slots.frame[row],
                polyads,
                first,
            )
            kept_rows += 1
        else:
            kept = first
    return kept_rows


@kernel
def sum_columns(frames: Ints, corners: Sized, lookup: Lookup, slots: Slots) -> None:
    """Overwrite `slots.z` and `slots.size`."""
    values = lookup.values
    for k in range(len(lookup.columns)):
        column, least_size = lookup.columns[k], lookup.least_size[k]
        if lookup.one_profile[column]:  # The sum over the corners is then taken once for all the periods.
            scale, base = np.uint32(values.scale_of[column]), np.uint64(values.base[column])
            row, total, absolute = -1, 0.0, 0.0
            for slot in range(len(slots.period)):
                if row < 0 or slot == slots.bounds[row, END]:
                    row, total, absolute = row + 1, 0.0, 0.0
                    for corner in range(len(corners)):
                        value = values.scale[np.uint32(frames[slots.frame[row], corner]), scale]
                        total, absolute = total + (value if is_plus(corner) else -value), absolute + abs(value)
                profile = values.table[base + slots.period[slot]]
                slots.z[slot, k], slots.size[slot, k] = total * profile, least_size + absolute * abs(profile)
            continue
        for row in range(len(slots.frame)):
            locate(lookup, frames, slots.frame[row], corners, column)
            for slot in range(slots.bounds[row, FIRST], slots.bounds[row, END]):
                at, total, absolute = place(values, slots, slot, corners), 0.0, least_size
                for corner in range(len(corners)):
                    value = lookup.factor[corner] * values.table[lookup.offset[corner] + at]
                    total, absolute = total + (value if is_plus(corner) else -value), absolute + abs(value)
                slots.z[slot, k], slots.size[slot, k] = total, absolute


@kernel
def weigh_frames(frames: Ints, fibre_weight: Floats, least_weight: float, slots: Slots) -> None:
    """Overwrite `slots.weight`. `fibre_weight` is [fibre]."""
    for row in range(len(slots.frame)):
        weight = 1.0
        for corner in range(frames.shape[1]):
            weight *= fibre_weight[np.uint32(frames[slots.frame[row], corner])]
        slots.weight[row] = max(weight, least_weight)

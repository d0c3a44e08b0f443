"""Where the kernels find the value of a term at a cell, and its sums over the corners of each slot.

Tabulated: a term is a number for the fibre times a profile over periods, which fibres share. Nothing of the size of
the full array is built. Streamed: where the profiles would be too large, as for distances between 50,000 places,
the values are worked out for the cells of each chunk and stored with it.

In every kernel `frames` is [frame, corner], and `slots` holds some of those frames.
"""

from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polyads_cli.data.covariates.columns import CellBatch, Column
from polyads_cli.data.covariates.factors import BATCH_CELLS, Factor, Term, batches, product
from polyads_cli.data.dataset import Dataset
from polyads_cli.data.keys import first_rows, group_rows
from polyads_cli.methods.polyads.network.fibres import Fibres
from polyads_cli.methods.polyads.network.slots import (
    END,
    END_FALLING,
    FIRST,
    FIRST_RISING,
    Slots,
    count_polyads,
    is_plus,
)
from polyads_cli.runtime.arrays import Flags, Floats, Ints
from polyads_cli.runtime.kernels import helper, kernel

TABLE_BYTES = 512 << 20
_EDGES_PER_ALLOWANCE = 16e6  # Tables may grow with the data, which is in memory anyway.

Product = tuple[Factor, ...]


@dataclass(frozen=True, eq=False)
class Covariates:
    """The columns of values: each term, then the offset and the mask if there are any."""

    sources: Mapping[str, Column]
    terms: tuple[Term, ...]
    offset: Term | None
    mask: Product

    @classmethod
    def of(cls, dataset: Dataset, floor: int) -> "Covariates":
        # Under a floor every corner is an edge, and edges are observed.
        return cls(dataset.columns, dataset.terms, dataset.offset, () if floor else dataset.mask)

    @property
    def numeric(self) -> tuple[Term, ...]:
        return (*self.terms, self.offset) if self.offset else self.terms

    @property
    def products(self) -> list[Product]:
        products = [term.factors for term in self.numeric]
        return [*products, self.mask] if self.mask else products

    @property
    def mask_column(self) -> int:
        return len(self.numeric) if self.mask else -1

    def at(self, cells: np.ndarray) -> np.ndarray:
        return _evaluate(self.products, cells, self.sources)


class Values(NamedTuple):
    """Column k at fibre f and period t is scale[f, scale_of[k]] * table[base[k] + group[f, group_of[k]] * T + t].

    If `starts` is not empty the values are streamed: `table` is [slot, corner, column], from `starts[frame]` on.
    """

    table: Floats
    base: Ints
    scale: Floats
    scale_of: Ints
    group: Ints
    group_of: Ints
    starts: Ints


def streamed(table: np.ndarray, starts: np.ndarray, n_columns: int) -> Values:
    unused = np.zeros(n_columns, np.int64)
    return Values(table, unused, np.empty((0, 0)), unused, np.empty((0, 0), np.int32), unused, starts)


def tabulate(fibres: Fibres, covariates: Covariates) -> Values | None:
    """The tables, or None if they would be too large."""
    products = covariates.products
    fixed = [tuple(f for f in factors if fibres.collapsed not in f.level) for factors in products]
    moving = [tuple(f for f in factors if fibres.collapsed in f.level) for factors in products]
    level = {part: frozenset(axis for f in part for axis in f.level) - {fibres.collapsed} for part in moving}
    groupings = {axes: group_rows(fibres.nodes, sorted(axes)) for axes in dict.fromkeys(level.values())}
    scales = list(dict.fromkeys(fixed))
    lengths = {part: len(groupings[axes][1]) * fibres.n_periods for part, axes in level.items()}
    if 8 * sum(lengths.values()) > TABLE_BYTES * max(1, len(fibres.count) / _EDGES_PER_ALLOWANCE):
        return None

    base = dict(zip(lengths, np.cumsum([0, *lengths.values()]).tolist(), strict=False))
    table = np.empty(sum(lengths.values()))
    for axes, (numbers, index) in groupings.items():
        examples = fibres.nodes[first_rows(numbers, len(index))]
        step = max(1, BATCH_CELLS // fibres.n_periods)
        for first in range(0, len(examples), step):
            cells = np.repeat(examples[first : first + step], fibres.n_periods, axis=0)
            cells[:, fibres.collapsed] = np.arange(len(cells), dtype=np.int32) % fibres.n_periods
            batch = CellBatch(cells, covariates.sources)
            for part in (part for part in level if level[part] == axes):
                table[base[part] + first * fibres.n_periods :][: len(cells)] = product(part, batch)
    return Values(
        table=table,
        base=np.array([base[part] for part in moving], np.int64),
        scale=_evaluate(scales, fibres.nodes, covariates.sources),
        scale_of=np.array([scales.index(part) for part in fixed], np.int64),
        group=np.stack([numbers for numbers, _ in groupings.values()], axis=1),
        group_of=np.array([list(groupings).index(level[part]) for part in moving], np.int64),
        starts=np.empty(0, np.int64),
    )


def shared_profiles(tables: Values) -> np.ndarray:
    """For each column, whether every fibre has the same profile."""
    return np.count_nonzero(tables.group, axis=0)[tables.group_of] == 0


def _evaluate(products: Sequence[Product], cells: np.ndarray, sources: Mapping[str, Column]) -> np.ndarray:
    values = np.empty((len(cells), len(products)))
    done = 0
    for batch in batches(cells, sources):
        for column, factors in enumerate(products):
            values[done : done + len(batch.cells), column] = product(factors, batch)
        done += len(batch.cells)
    return values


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
    table = lookup.values.table
    bounds = slots.bounds
    kept_rows = 0
    kept = 0
    for row in range(len(slots.frame)):
        locate(lookup, frames, slots.frame[row], corners, mask_column)
        first = kept
        slot = int(np.int64(bounds[row, FIRST]))
        for way in range(FIRST_RISING, END + 1):
            while slot < bounds[row, way]:
                at = place(lookup.values, slots, slot, corners)
                observed = True
                for corner in range(len(corners)):
                    observed &= lookup.factor[corner] * table[lookup.offset[corner] + at] != 0
                    slots.counts[kept, corner] = slots.counts[slot, corner]
                slots.period[kept] = slots.period[slot]
                slots.rank[kept] = slots.rank[slot]
                kept = kept + observed
                slot = slot + 1
            bounds[kept_rows, way] = kept
        rising = np.int64(bounds[kept_rows, FIRST_RISING])
        falling = np.int64(bounds[kept_rows, END_FALLING])
        polyads = count_polyads(int(rising - first), int(falling - rising), int(kept - falling))
        if polyads:
            slots.frame[kept_rows] = slots.frame[row]
            slots.polyads[kept_rows] = polyads
            bounds[kept_rows, FIRST] = first
            kept_rows += 1
        else:
            kept = first
    return kept_rows


@kernel
def sum_columns(frames: Ints, corners: Sized, lookup: Lookup, slots: Slots) -> None:
    """Overwrite `slots.z` and `slots.size`."""
    values = lookup.values
    for k in range(len(lookup.columns)):
        column = lookup.columns[k]
        least_size = lookup.least_size[k]
        if lookup.one_profile[column]:  # The sum over the corners is then taken once for all the periods.
            scale = np.uint32(values.scale_of[column])
            base = np.uint64(values.base[column])
            row = -1
            total = 0.0
            absolute = 0.0
            for slot in range(len(slots.period)):
                if row < 0 or slot == slots.bounds[row, END]:
                    row = row + 1
                    total = 0.0
                    absolute = 0.0
                    for corner in range(len(corners)):
                        value = values.scale[np.uint32(frames[slots.frame[row], corner]), scale]
                        total = total + (value if is_plus(corner) else -value)
                        absolute = absolute + abs(value)
                profile = values.table[base + slots.period[slot]]
                slots.z[slot, k] = total * profile
                slots.size[slot, k] = least_size + absolute * abs(profile)
            continue
        for row in range(len(slots.frame)):
            locate(lookup, frames, slots.frame[row], corners, column)
            for slot in range(slots.bounds[row, FIRST], slots.bounds[row, END]):
                at = place(values, slots, slot, corners)
                total = 0.0
                absolute = least_size
                for corner in range(len(corners)):
                    value = lookup.factor[corner] * values.table[lookup.offset[corner] + at]
                    total = total + (value if is_plus(corner) else -value)
                    absolute = absolute + abs(value)
                slots.z[slot, k] = total
                slots.size[slot, k] = absolute


@kernel
def weigh_frames(frames: Ints, fibre_weight: Floats, least_weight: float, slots: Slots) -> None:
    """Overwrite `slots.weight`. `fibre_weight` is [fibre]."""
    for row in range(len(slots.frame)):
        weight = 1.0
        for corner in range(frames.shape[1]):
            weight *= fibre_weight[np.uint32(frames[slots.frame[row], corner])]
        slots.weight[row] = max(weight, least_weight)

"""The nodes that each term rests on: those of the cells where it is not 0, within the polyads that inform it."""

from collections.abc import Sized
from typing import NamedTuple

import numpy as np

from polyads_cli.methods.polyads.network.family import Block, Family
from polyads_cli.methods.polyads.network.slot_values import Lookup, locate, place
from polyads_cli.methods.polyads.network.slots import END, FIRST, Slots, unrolled_corners
from polyads_cli.runtime.arrays import Flags, Ints
from polyads_cli.runtime.kernels import helper, kernel


class Marks(NamedTuple):
    marks: Flags
    """[term + 1, node]: the nodes of all axes side by side. The last row is for the whole fit."""
    offsets: Ints
    """[axis]: where its nodes begin."""
    nodes: Ints
    """[fibre, axis]"""
    collapsed: int
    done: Ints
    """[fibre]: a bit for each of the first rows of `marks` that has the fibre's nodes."""

    @classmethod
    def empty(cls, family: Family, n_terms: int, sizes: tuple[int, ...]) -> "Marks":
        fibres, marks = family.fibres, np.zeros((n_terms + 1, sum(sizes)), np.bool_)
        return cls(marks, np.cumsum([0, *sizes]), fibres.nodes, fibres.collapsed, np.zeros(len(fibres), np.uint8))


def mark_nodes(family: Family, block: Block, terms: tuple[int, ...], slots: Slots, informs: Flags, out: Marks) -> None:
    """`informs` [slot, term] says whether the slot is in a polyad that informs the term."""
    _mark(block.frames, unrolled_corners(family.fibres.corners), family.lookup(block, terms), slots, informs, out)


@helper
def _mark_fibre(out: Marks, k: int, fibre: np.uint32, rests: bool) -> None:
    bit = 1 << min(k, 8)
    if rests & (out.done[fibre] & bit == 0):
        out.done[fibre] |= bit
        for axis in range(out.nodes.shape[1]):
            out.marks[k, out.offsets[axis] + out.nodes[fibre, axis]] |= axis != out.collapsed


@kernel
def _mark(frames: Ints, corners: Sized, lookup: Lookup, slots: Slots, informs: Flags, out: Marks) -> None:
    values, n_terms, periods = lookup.values, len(lookup.columns), np.uint64(out.offsets[out.collapsed])
    for period in slots.period:
        out.marks[n_terms, periods + period] = True
    for frame in slots.frame:
        for corner in range(len(corners)):
            _mark_fibre(out, n_terms, np.uint32(frames[frame, corner]), True)
    for k in range(n_terms):
        for row in range(len(slots.frame)):
            locate(lookup, frames, slots.frame[row], corners, lookup.columns[k])
            rests, known = False, False
            for corner in range(len(corners)):
                if lookup.factor[corner] == 0:
                    continue
                if not known:
                    rests, known = False, lookup.one_profile[lookup.columns[k]]
                    for slot in range(slots.bounds[row, FIRST], slots.bounds[row, END]):
                        value = values.table[lookup.offset[corner] + place(values, slots, slot, corners)]
                        here = informs[slot, k] & (value != 0)
                        out.marks[k, periods + slots.period[slot]] |= here
                        rests |= here
                _mark_fibre(out, k, np.uint32(frames[slots.frame[row], corner]), rests)

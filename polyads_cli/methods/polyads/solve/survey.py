"""The first pass: it writes the chunks, counts the polyads, and notes which terms vary and which nodes they rest on.

A term rests on the nodes of the cells where it is not 0, within the polyads that inform it. The pass also finds the
bad cells: those that polyads need, and at which a term has no finite value.
"""

from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polyads_cli.data.checks.unusable import POLYADS, explain_unusable
from polyads_cli.data.dataset import Dataset
from polyads_cli.data.keys import group_rows
from polyads_cli.methods.polyads.chunks import Chunks, Rules, Runner, Stage, add_up, digest
from polyads_cli.methods.polyads.network.covariates import Lookup, locate, place
from polyads_cli.methods.polyads.network.family import Block, Family
from polyads_cli.methods.polyads.network.slots import END, FIRST, Slots, unrolled_corners
from polyads_cli.methods.polyads.solve.batches import Batch, Batcher, Selection, add_products
from polyads_cli.runtime.arrays import Flags, Floats, Ints
from polyads_cli.runtime.kernels import helper, kernel
from polyads_cli.runtime.workdir import Arrays

MOST_BAD_CELLS = 200_000  # Enough to explain them, and few enough to hold.
_STAGE = Stage("Finding polyads", ahead=4.0)
_RULES: Rules = {"any_nodes": np.bitwise_or}


class BadCells(Exception):
    """What a task reports. `complete` says whether these are all such cells."""

    def __init__(self, cells: np.ndarray, complete: bool) -> None:
        super().__init__()
        self.cells = cells
        self.complete = complete


@contextmanager
def explaining_bad_cells(dataset: Dataset) -> Iterator[None]:
    try:
        yield
    except BadCells as bad:
        raise explain_unusable(dataset, bad.cells, POLYADS, bad.complete) from None


@dataclass(frozen=True, eq=False)
class Survey:
    polyads: int
    informative: int
    """The polyads whose x~ is not 0."""
    informing: np.ndarray
    """For each term, the polyads whose x~ is not 0 in it."""
    gram: np.ndarray
    two_sided_gram: np.ndarray
    size: np.ndarray
    """For each term, the sum of squares of the raw values behind its x~."""
    nodes: list[np.ndarray]
    """For each axis, which nodes each term rests on and, in a last row, which the fit does."""


def take_survey(runner: Runner, selection: Selection) -> Survey:
    return join_surveys(runner.each(_STAGE, _remembered_survey, selection), runner.chunks.sizes)


def join_surveys(parts: Iterable[Arrays], sizes: tuple[int, ...]) -> Survey:
    totals: Arrays = {}
    bad = np.empty((0, len(sizes)), np.int32)
    for part in parts:
        found = part.pop("bad_cells")
        if len(found):
            bad = _distinct(np.concatenate([bad, found]))
            if len(bad) >= MOST_BAD_CELLS:
                raise BadCells(bad, complete=False)
        totals = add_up([totals, part], _RULES)
    if len(bad):
        raise BadCells(bad, complete=True)
    marks = np.unpackbits(totals["any_nodes"], axis=1, count=sum(sizes)).view(np.bool_)
    return Survey(
        polyads=int(totals["polyads"]),
        informative=int(totals["informative"]),
        informing=totals["informing"],
        gram=totals["gram"],
        two_sided_gram=totals["two_sided_gram"],
        size=totals["size"],
        nodes=np.split(marks, np.cumsum(sizes)[:-1], axis=1),
    )


def _distinct(cells: np.ndarray) -> np.ndarray:
    return group_rows(cells, range(cells.shape[1]))[1].keys


def _remembered_survey(chunks: Chunks, item: tuple[int, Selection]) -> Arrays:
    number, selection = item
    name = f"survey-{number:06d}-{digest(selection)}"
    return chunks.store.remember(name, lambda: survey_block(*chunks.open(number), selection, chunks.sizes))


def survey_block(family: Family, block: Block, selection: Selection, sizes: tuple[int, ...]) -> Arrays:
    n_terms = len(selection.terms)
    gram = np.zeros((n_terms, n_terms))
    two_sided_gram = np.zeros((n_terms, n_terms))
    informing = np.zeros(n_terms, np.int64)
    size = np.zeros(n_terms)
    marks = NodeMarks.empty(family, n_terms, sizes)
    polyads = 0
    informative = 0
    bad = np.empty((0, len(sizes)), np.int32)
    batcher = Batcher(family, selection)
    for slots in batcher.pieces(block):
        if not np.isfinite(slots.size).all():
            broken = np.repeat(~np.isfinite(slots.size).all(axis=1), family.fibres.corners)
            bad = _distinct(np.concatenate([bad, family.cells(block.frames, slots)[broken]]))
        if len(bad) >= MOST_BAD_CELLS:
            break
        if len(bad):  # The fit will be refused, so only the other bad cells matter now.
            continue
        polyads += int(slots.polyads.sum())
        informs = np.zeros((len(slots.period), n_terms), np.bool_)
        for batch in batcher.batches(slots):
            informative += batch.size
            add_products(batch.x, np.ones(batch.size), gram)
            add_products(batch.x, batch.two_sided().astype(float), two_sided_gram)
            _note_support(batch, informs, informing, size)
        mark_nodes(family, block, selection.terms, slots, informs, marks)
    return {
        "polyads": np.array(polyads, np.int64),
        "informative": np.array(informative, np.int64),
        "informing": informing,
        "gram": gram,
        "two_sided_gram": two_sided_gram,
        "size": size,
        "any_nodes": np.packbits(marks.marks, axis=1),
        "bad_cells": bad,
    }


@kernel
def _note_support(batch: Batch, informs: Flags, informing: Ints, size: Floats) -> None:
    """Mark `informs` [slot, term], and add to `informing` [term] and `size` [term]."""
    slot_size = batch.slots.size
    for k in range(len(informing)):
        found = 0
        squares = 0.0
        for polyad in range(batch.size):
            if batch.x[k, polyad] != 0:
                a, b = batch.falling[polyad], batch.rising[polyad]
                informs[a, k] = informs[b, k] = True
                found = found + 1
                squares = squares + (slot_size[a, k] + slot_size[b, k]) ** 2
        informing[k] += found
        size[k] += squares


class NodeMarks(NamedTuple):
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
    def empty(cls, family: Family, n_terms: int, sizes: tuple[int, ...]) -> "NodeMarks":
        fibres = family.fibres
        marks = np.zeros((n_terms + 1, sum(sizes)), np.bool_)
        return cls(marks, np.cumsum([0, *sizes]), fibres.nodes, fibres.collapsed, np.zeros(len(fibres), np.uint8))


def mark_nodes(
    family: Family, block: Block, terms: tuple[int, ...], slots: Slots, informs: Flags, out: NodeMarks
) -> None:
    """`informs` [slot, term] says whether the slot is in a polyad that informs the term."""
    _mark(block.frames, unrolled_corners(family.fibres.corners), family.lookup(block, terms), slots, informs, out)


@helper
def _mark_fibre(out: NodeMarks, k: int, fibre: np.uint32, rests: bool) -> None:
    bit = 1 << min(k, 8)  # Past the eighth row there is no bit, and the nodes are marked each time.
    if rests & (out.done[fibre] & bit == 0):
        out.done[fibre] |= bit
        for axis in range(out.nodes.shape[1]):
            out.marks[k, out.offsets[axis] + out.nodes[fibre, axis]] |= axis != out.collapsed


@kernel
def _mark(frames: Ints, corners: Sized, lookup: Lookup, slots: Slots, informs: Flags, out: NodeMarks) -> None:
    values = lookup.values
    n_terms = len(lookup.columns)
    periods = np.uint64(out.offsets[out.collapsed])
    for period in slots.period:
        out.marks[n_terms, periods + period] = True
    for frame in slots.frame:
        for corner in range(len(corners)):
            _mark_fibre(out, n_terms, np.uint32(frames[frame, corner]), True)
    for k in range(n_terms):
        for row in range(len(slots.frame)):
            locate(lookup, frames, slots.frame[row], corners, lookup.columns[k])
            rests = False
            known = False
            for corner in range(len(corners)):
                if lookup.factor[corner] == 0:
                    continue
                if not known:
                    rests = False
                    known = lookup.one_profile[lookup.columns[k]]
                    for slot in range(slots.bounds[row, FIRST], slots.bounds[row, END]):
                        value = values.table[lookup.offset[corner] + place(values, slots, slot, corners)]
                        here = informs[slot, k] & (value != 0)
                        out.marks[k, periods + slots.period[slot]] |= here
                        rests |= here
                _mark_fibre(out, k, np.uint32(frames[slots.frame[row], corner]), rests)

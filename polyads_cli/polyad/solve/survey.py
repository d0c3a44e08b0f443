"""The first pass: it writes the chunks, counts the polyads, and notes which terms vary and which nodes they rest on."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from polyads_cli.data.keys import axis_array, group_rows
from polyads_cli.polyad.network.chunks import Chunks
from polyads_cli.polyad.network.slots import END, FIRST, locate
from polyads_cli.polyad.solve.passes import Runner, add_products, add_up, digest
from polyads_cli.polyad.solve.polyads import Batcher, Selection
from polyads_cli.runtime.kernels import kernel
from polyads_cli.runtime.records import Arrays

MOST_BAD_CELLS = 200_000


class BadCells(Exception):
    """Polyads need cells at which a term has no finite value. `complete` says whether these are all of them."""

    def __init__(self, cells: np.ndarray, complete: bool) -> None:
        super().__init__()
        self.cells, self.complete = cells, complete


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
    sizes, totals = runner.chunks.sizes, add_up([])
    bad = np.empty((0, len(sizes)), np.int32)
    for part in runner.each("Finding polyads", _remembered_survey, selection):
        if len(found := part.pop("bad_cells")):
            bad = _distinct(np.concatenate([bad, found]))
            if len(bad) >= MOST_BAD_CELLS:
                raise BadCells(bad, complete=False)
        totals = add_up([totals, part])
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
    return chunks.store.remember(f"survey-{item[0]:06d}-{digest(item[1])}", lambda: _survey_chunk(chunks, *item))


def _survey_chunk(chunks: Chunks, number: int, selection: Selection) -> Arrays:
    family, block = chunks.open(number)
    fibres, n_terms = family.fibres, len(selection.terms)
    gram, two_sided_gram = np.zeros((n_terms, n_terms)), np.zeros((n_terms, n_terms))
    informing, size = np.zeros(n_terms, np.int64), np.zeros(n_terms)
    marks, offsets = np.zeros((n_terms + 1, sum(chunks.sizes)), np.bool_), np.cumsum([0, *chunks.sizes])
    polyads, informative = 0, 0
    bad = np.empty((0, len(chunks.sizes)), np.int32)
    batcher = Batcher(family, selection)
    for slots in batcher.pieces(block):
        if not np.isfinite(slots.size).all():
            broken = np.repeat(~np.isfinite(slots.size).all(axis=1), fibres.corners)
            bad = _distinct(np.concatenate([bad, family.cells(block.frames, slots)[broken]]))
        if len(bad) >= MOST_BAD_CELLS:
            break
        polyads += int(slots.polyads.sum())
        informs = np.zeros((len(slots.period), n_terms), np.bool_)
        for batch in () if len(bad) else batcher.batches(slots):
            informative += batch.size
            add_products(batch.x, np.ones(batch.size), gram)
            add_products(batch.x, batch.two_sided().astype(float), two_sided_gram)
            _note_support(batch.x, batch.size, batch.falling, batch.rising, slots.size, informs, informing, size)
        place = (fibres.nodes, fibres.collapsed, fibres.n_periods, offsets)
        _mark_nodes(block.frames, slots, informs, block.values, axis_array(selection.terms), *place, marks)
    return {
        "polyads": np.array(polyads, np.int64),
        "informative": np.array(informative, np.int64),
        "informing": informing,
        "gram": gram,
        "two_sided_gram": two_sided_gram,
        "size": size,
        "any_nodes": np.packbits(marks, axis=1),
        "bad_cells": bad,
    }


@kernel
def _note_support(
    x: Any, n_polyads: int, falling: Any, rising: Any, slot_size: Any, informs: Any, informing: Any, size: Any
) -> None:
    for k in range(len(informing)):
        found, squares = 0, 0.0
        for polyad in range(n_polyads):
            if x[k, polyad] != 0:
                a, b = falling[polyad], rising[polyad]
                informs[a, k] = informs[b, k] = True
                found, squares = found + 1, squares + (slot_size[a, k] + slot_size[b, k]) ** 2
        informing[k] += found
        size[k] += squares


@kernel
def _mark_nodes(
    frames: Any,
    slots: Any,
    informs: Any,
    values: Any,
    terms: Any,
    nodes: Any,
    collapsed: int,
    n_periods: int,
    offsets: Any,
    marks: Any,
) -> None:
    """A term rests on the nodes of the cells where it is not 0, within the polyads that inform it."""
    bounds, period, place, table = slots.bounds, slots.period, slots.place, values.table
    for t in period:
        marks[len(terms), offsets[collapsed] + t] = True
    for row, frame in enumerate(slots.frame):
        for corner in range(frames.shape[1]):
            fibre = frames[frame, corner]
            for k in range(len(terms) + 1):
                rests = k == len(terms)
                if not rests:
                    scale, offset = locate(values, n_periods, frame, fibre, corner, terms[k])
                    for slot in range(bounds[row, FIRST], bounds[row, END] if scale != 0 else 0):
                        here = informs[slot, k] & (table[offset + place[slot]] != 0)
                        marks[k, offsets[collapsed] + period[slot]] |= here
                        rests |= here
                for axis in range(nodes.shape[1] if rests else 0):
                    marks[k, offsets[axis] + nodes[fibre, axis]] |= axis != collapsed

"""The first pass: it writes the chunks, counts the polyads, and notes which terms vary and which nodes they rest on."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from polyads_cli.data.keys import group_rows
from polyads_cli.methods.polyads.network.chunks import Chunks
from polyads_cli.methods.polyads.network.family import Block, Family
from polyads_cli.methods.polyads.runner import Rules, Runner, Stage, add_up, digest
from polyads_cli.methods.polyads.solve.bad_cells import BadCells
from polyads_cli.methods.polyads.solve.derivatives import add_products
from polyads_cli.methods.polyads.solve.node_marks import Marks, mark_nodes
from polyads_cli.methods.polyads.solve.polyads import Batch, Batcher, Selection
from polyads_cli.runtime.arrays import Flags, Floats, Ints
from polyads_cli.runtime.kernels import kernel
from polyads_cli.runtime.workdir import Arrays

MOST_BAD_CELLS = 200_000
_STAGE = Stage("Finding polyads", ahead=4.0)
_RULES: Rules = {"any_nodes": np.bitwise_or}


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
        if len(found := part.pop("bad_cells")):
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
    return chunks.store.remember(f"survey-{item[0]:06d}-{digest(item[1])}", lambda: _survey_chunk(chunks, *item))


def _survey_chunk(chunks: Chunks, number: int, selection: Selection) -> Arrays:
    return survey_block(*chunks.open(number), selection, chunks.sizes)


def survey_block(family: Family, block: Block, selection: Selection, sizes: tuple[int, ...]) -> Arrays:
    n_terms = len(selection.terms)
    gram, two_sided_gram = np.zeros((n_terms, n_terms)), np.zeros((n_terms, n_terms))
    informing, size = np.zeros(n_terms, np.int64), np.zeros(n_terms)
    marks = Marks.empty(family, n_terms, sizes)
    polyads, informative = 0, 0
    bad = np.empty((0, len(sizes)), np.int32)
    batcher = Batcher(family, selection)
    for slots in batcher.pieces(block):
        if not np.isfinite(slots.size).all():
            broken = np.repeat(~np.isfinite(slots.size).all(axis=1), family.fibres.corners)
            bad = _distinct(np.concatenate([bad, family.cells(block.frames, slots)[broken]]))
        if len(bad) >= MOST_BAD_CELLS:
            break
        polyads += int(slots.polyads.sum())
        informs = np.zeros((len(slots.period), n_terms), np.bool_)
        for batch in () if len(bad) else batcher.batches(slots):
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
        found, squares = 0, 0.0
        for polyad in range(batch.size):
            if batch.x[k, polyad] != 0:
                a, b = batch.falling[polyad], batch.rising[polyad]
                informs[a, k] = informs[b, k] = True
                found, squares = found + 1, squares + (slot_size[a, k] + slot_size[b, k]) ** 2
        informing[k] += found
        size[k] += squares

"""Faces on codes: any view, taken polyad by polyad. Each polyad is met once, in the task that owns it."""

import math
from typing import NamedTuple

import numpy as np

from polyads_cli.methods.polyads.network.family import Family
from polyads_cli.methods.polyads.network.slots import Slots
from polyads_cli.methods.polyads.solve.batches import Batch
from polyads_cli.methods.polyads.variance.faces import CORNER, EVEN, ODD, Faces, FaceTable, with_kind
from polyads_cli.methods.polyads.views import Link, View
from polyads_cli.runtime.arrays import Floats, Ints, Words
from polyads_cli.runtime.kernels import helper, kernel, scramble

_PIECE_NUMBERS = 1 << 16
_CYCLE = 4  # The links of an undirected polyad.


class _Codes(NamedTuple):
    of_slot: Ints
    """[slot, column]: the codes at its corners, facet after facet."""
    start: Ints
    """[facet + 1]: its first column."""
    link: int
    """The facet that is a link, or -1."""
    whole: bool
    with_pairs: bool


class _Subsets(NamedTuple):
    """The faces of one polyad, or of one of its facets."""

    key: Words
    dimension: Ints
    scale: Floats

    @classmethod
    def empty(cls, capacity: int) -> "_Subsets":
        return cls(np.empty(capacity, np.uint64), np.empty(capacity, np.int64), np.empty(capacity))


class _Scratch(NamedTuple):
    distinct: Words
    facet: _Subsets
    polyad: _Subsets


class CodedFaces:
    """Adds the faces of a view to a table, for the polyads of some frames."""

    def __init__(self, view: View, family: Family, frames: Ints, lead: int, table: FaceTable) -> None:
        """Of a polyad's two images, a `whole` view takes the one whose lowest node is on axis `lead`."""
        self._view = view
        self._family = family
        self._frames = frames
        self._lead = lead
        self._table = table
        most = [facet.most_codes(family.fibres.differenced) for facet in view.facets]
        faces = [2**codes - 1 if view.with_pairs else codes for codes in most]
        subsets = _Subsets.empty(max(faces)), _Subsets.empty(math.prod(faces))
        self._scratch = _Scratch(np.empty(max(most) + 1, np.uint64), *subsets)

    def load(self, slots: Slots) -> None:
        """Take the codes of a piece, before its batches are added."""
        view = self._view
        fibres = self._family.fibres
        cells = self._family.cells(self._frames, slots).reshape(len(slots.period), fibres.corners, -1)
        columns = []
        for facet in view.facets:
            unread = sum(1 << bit for bit, axis in enumerate(fibres.sides) if axis not in facet.axes)
            corners = cells.take([corner for corner in range(fibres.corners) if not corner & unread], axis=1)
            columns.append(facet.codes(corners.reshape(-1, cells.shape[2])).reshape(len(cells), -1))
        link = next((number for number, facet in enumerate(view.facets) if isinstance(facet, Link)), -1)
        start = np.cumsum([0, *(codes.shape[1] for codes in columns)])
        of_slot = np.ascontiguousarray(np.concatenate(columns, axis=1, dtype=np.int64))
        self._codes = _Codes(of_slot, start, link, view.whole, view.with_pairs)
        if view.whole:  # Corner 0 and the last one hold all the nodes.
            (other,) = set(view.facets[0].axes) - {self._lead}
            self._lowest = [np.minimum(cells[:, 0, axis], cells[:, -1, axis]) for axis in (self._lead, other)]

    def add(self, batch: Batch, g: Floats) -> None:
        """`g` is the batch's gradients, as [polyad, term]."""
        falling, rising = batch.falling[: batch.size], batch.rising[: batch.size]
        if self._family.fibres.collapsed not in self._view.axes:  # A frame's polyads then have the same faces.
            firsts = np.flatnonzero(np.diff(batch.row[: batch.size].astype(np.int64), prepend=-1))
            falling = falling[firsts]
            rising = rising[firsts]
            g = np.add.reduceat(g, firsts)
        if self._view.whole:
            on_lead, on_other = (np.minimum(nodes.take(falling), nodes.take(rising)) for nodes in self._lowest)
            kept = np.flatnonzero(on_lead < on_other)
            falling = falling.take(kept)
            rising = rising.take(kept)
            g = g.take(kept, axis=0)
        most = len(self._scratch.polyad.key)
        step = max(1, _PIECE_NUMBERS // (most * (1 + g.shape[1])))
        out = Faces(np.empty(step * most, np.uint64), np.empty((step * most, g.shape[1])))
        for first in range(0, len(g), step):
            rows = slice(first, first + step)
            found = _list_faces(self._codes, falling[rows], rising[rows], g[rows], self._scratch, out)
            self._table.add(Faces(out.keys[:found], out.g[:found]))


@helper
def _distinct_codes(codes: _Codes, facet: int, a: int, b: int, distinct: Words) -> int:
    """Overwrite `distinct` with hashes of a facet's codes at two slots, and return how many there are."""
    found = 0
    for side in range(2):
        for column in range(codes.start[facet], codes.start[facet + 1]):
            code = scramble(np.uint64(codes.of_slot[b if side else a, column]))
            is_new = True
            for known in range(found):
                is_new &= distinct[known] != code
            distinct[found] = code
            found += is_new
    return found


@helper
def _subsets_of(codes: _Codes, facet: int, distinct: Words, n_codes: int, out: _Subsets) -> int:
    """Overwrite `out` with the subsets of a facet's codes that make faces, and return how many there are."""
    as_one = codes.whole and facet == 0
    if not codes.with_pairs:
        for code in range(n_codes):
            out.key[code] = distinct[code]
            out.dimension[code] = 0
            out.scale[code] = 1.0
        return n_codes
    found = 0
    everything = (1 << n_codes) - 1
    for chosen in range(everything if as_one else 1, everything + 1):
        key = np.uint64(0)
        size = 0
        for code in range(n_codes):
            key += distinct[code] * np.uint64(chosen >> code & 1)
            size += chosen >> code & 1
        out.key[found] = key
        out.dimension[found] = 0 if as_one else size - 1
        out.scale[found] = 1.0
        if facet == codes.link and size >= _CYCLE - 1 and not as_one:
            # Three links of a cycle fix the fourth. So its four triples and its whole, +4 - 1, are one face.
            out.dimension[found] = 2
            out.scale[found] = math.sqrt(3)
            found -= size < _CYCLE
        found += 1
    return found


@kernel
def _list_faces(codes: _Codes, falling: Ints, rising: Ints, g: Floats, scratch: _Scratch, out: Faces) -> int:
    """Overwrite `out` with each polyad's gradient under the key of each of its faces. Returns the rows written."""
    part = scratch.facet
    faces = scratch.polyad
    found = 0
    for polyad in range(len(g)):
        n_faces = 1
        faces.key[0] = 0
        faces.dimension[0] = 0
        faces.scale[0] = 1.0
        for facet in range(len(codes.start) - 1):
            n_codes = _distinct_codes(codes, facet, falling[polyad], rising[polyad], scratch.distinct)
            n_subsets = _subsets_of(codes, facet, scratch.distinct, n_codes, part)
            for subset in range(n_subsets - 1, -1, -1):  # Backwards, so that the faces so far are overwritten last.
                for face in range(n_faces):
                    row = subset * n_faces + face
                    faces.key[row] = scramble(faces.key[face] + part.key[subset])
                    faces.dimension[row] = faces.dimension[face] + part.dimension[subset]
                    faces.scale[row] = faces.scale[face] * part.scale[subset]
            n_faces *= n_subsets
        for face in range(n_faces):
            dimension = faces.dimension[face]
            kind = ODD if dimension & 1 else EVEN
            out.keys[found] = with_kind(faces.key[face], kind if dimension else CORNER)
            for k in range(g.shape[1]):
                out.g[found, k] = faces.scale[face] * g[polyad, k]
            found += 1
    return found

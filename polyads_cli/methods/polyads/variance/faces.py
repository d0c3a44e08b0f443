"""Faces, and the sums of G G' over them, where G adds up the gradients g of the polyads that contain a face.

A face takes some of a polyad's codes on each facet: on a dim, one of its two nodes or both. Its dimension is the
number of codes less the number of facets, and a corner is a face of dimension 0. The faces that two overlapping
polyads share, counted with the sign (-1)^dimension, sum to one, as the vertices, edges and sides of any box do
(Euler's identity). So

    the sum of g g' over the pairs of polyads that overlap  =  the sum over faces of (-1)^dimension G G'.

`FaceSquares` takes faces that are complete. The others first add up in a `FaceTable`, and those that several tasks
share go through the work folder.
"""

import itertools
import math
from collections.abc import Sized
from typing import NamedTuple

import numpy as np

from polyads_cli.methods.polyads.chunks import Rules, best_rows
from polyads_cli.methods.polyads.network.family import Family
from polyads_cli.methods.polyads.network.frames import Task
from polyads_cli.methods.polyads.network.index import Index
from polyads_cli.methods.polyads.views import Facet, Link, View
from polyads_cli.runtime.arrays import Floats, Ints, Words, unrolled
from polyads_cli.runtime.kernels import helper, kernel, scramble, vector_kernel

CORNER, EVEN, ODD = range(3)
"""The kinds of face: of dimension 0, of another even dimension, and of an odd one."""
SQUARE_RULES: Rules = {"best_corners": best_rows, "max_load": np.maximum}
_TERMS_IN_REGISTERS = 4
_KIND = np.uint64(3)
_FIRST_CAPACITY = 1 << 10


def kind_of(dimension: int) -> int:
    if dimension == 0:
        return CORNER
    return ODD if dimension % 2 else EVEN


class FaceSquares:
    """A corner's influence on the terms is `bread` times its G. All but `max_load` has a row for each view."""

    def __init__(self, n_views: int, bread: Floats) -> None:
        n_terms = len(bread)
        self._bread = bread
        self.sums = {
            "corners": np.zeros((n_views, n_terms, n_terms)),
            "others": np.zeros((n_views, n_terms, n_terms)),  # With their signs.
            "n_corners": np.zeros(n_views, np.int64),
            "best_corners": np.zeros((n_views, n_terms, 1 + n_terms)),  # The largest influence squared, and its G.
            "influence": np.zeros((n_views, 2, n_terms)),  # The sums of its second and fourth powers.
            "max_load": np.zeros(1, np.int64),
        }

    def add(self, view: int, kind: int, g: Floats) -> None:
        """`g` is [face, term]."""
        total = self.sums["corners" if kind == CORNER else "others"][view]
        sign = -1.0 if kind == ODD else 1.0
        if len(total) <= _TERMS_IN_REGISTERS:
            _add_few_squares(g.reshape(-1), unrolled(len(total)), sign, total)
        else:
            _add_squares(g.reshape(-1), sign, total)
        if kind == CORNER:
            self.sums["n_corners"][view] += len(g)
            _note_influence(g, self._bread, self.sums["best_corners"][view], self.sums["influence"][view])


@vector_kernel
def _add_few_squares(g: Floats, terms: Sized, sign: float, total: Floats) -> None:
    """`_add_squares` for up to four terms, a to d. With each sum in a register, it is several times as fast."""
    n_terms = len(terms)
    aa = ab = bb = ac = bc = cc = ad = bd = cd = dd = 0.0
    for face in range(len(g) // n_terms):
        a = g[np.uint64(face * n_terms)]
        b = g[np.uint64(face * n_terms + 1)] if n_terms > 1 else 0.0
        c = g[np.uint64(face * n_terms + 2)] if n_terms > 2 else 0.0
        d = g[np.uint64(face * n_terms + 3)] if n_terms > 3 else 0.0
        aa += a * a
        ab, bb = ab + a * b, bb + b * b
        ac, bc, cc = ac + a * c, bc + b * c, cc + c * c
        ad, bd, cd, dd = ad + a * d, bd + b * d, cd + c * d, dd + d * d
    products = (aa, ab, bb, ac, bc, cc, ad, bd, cd, dd)
    for k in range(n_terms):
        for other in range(k + 1):
            total[k, other] += sign * products[k * (k + 1) // 2 + other]
            total[other, k] = total[k, other]


@vector_kernel
def _add_squares(g: Floats, sign: float, total: Floats) -> None:
    """Add the signed sum of G G' to `total` [term, term]. `g` is [face, term], flattened."""
    n_terms = len(total)
    for row in range(0, len(g), n_terms):
        for k in range(n_terms):
            if g[row + k] != 0:  # Most of an event study's terms are 0 on any one face.
                signed = sign * g[row + k]
                for other in range(n_terms):
                    total[k, other] += signed * g[np.uint64(row + other)]


@vector_kernel
def _note_influence(g: Floats, bread: Floats, best: Floats, powers: Floats) -> None:
    """Update `best` [term, 1 + term] and add to `powers` [2, term]. `g` is [corner, term]."""
    for face in range(len(g)):
        for k in range(len(bread)):
            influence = 0.0
            for other in range(len(bread)):
                influence += bread[k, other] * g[face, other]
            square = influence * influence
            powers[0, k] += square
            powers[1, k] += square * square
            if square > best[k, 0]:
                best[k, 0] = square
                for other in range(len(bread)):
                    best[k, 1 + other] = g[face, other]


class Faces(NamedTuple):
    keys: Words
    g: Floats
    """[face, term]"""


class FaceTable:
    """The G of each face, by its key: a 62-bit hash of its codes, and then its kind in two bits.

    Among a billion faces, the chance that any two share a key is one in ten, and such a pair moves the variance by
    about a billionth.
    """

    def __init__(self, n_terms: int) -> None:
        self._room = Faces(np.empty(0, np.uint64), np.empty((0, n_terms)))
        self._used = 0
        self._rows = np.full(1, -1, np.int32)

    @property
    def faces(self) -> Faces:
        return Faces(self._room.keys[: self._used], self._room.g[: self._used])

    def add(self, faces: Faces) -> None:
        done = 0
        while done < len(faces.keys):
            if self._used == len(self._room.keys):
                known = self.faces
                capacity = max(_FIRST_CAPACITY, 2 * self._used)
                self._room = Faces(np.empty(capacity, np.uint64), np.empty((capacity, known.g.shape[1])))
                self._rows = np.full(2 * capacity, -1, np.int32)
                _insert(known, 0, self._rows, self._room, 0)
            done, self._used = _insert(faces, done, self._rows, self._room, self._used)

    def square(self, view: int, squares: FaceSquares) -> None:
        keys, g = self.faces
        for kind in (CORNER, EVEN, ODD):
            squares.add(view, kind, g.compress(keys & _KIND == kind, axis=0))


def buckets_of(keys: Words, n_buckets: int) -> Ints:
    """By the high bits, since a table places a key by its low ones."""
    return ((keys >> np.uint64(48)) % np.uint64(n_buckets)).astype(np.int32)


def box_keys(ends: Ints, kind: int) -> Words:
    """The keys of boxes given as [face, 2, axis]: their lowest and their highest cell."""
    keys = np.empty(len(ends), np.uint64)
    _fill_box_keys(ends, kind, keys)
    return keys


@helper
def with_kind(key: np.uint64, kind: int) -> np.uint64:
    return key & ~_KIND | np.uint64(kind)


@kernel
def _fill_box_keys(ends: Ints, kind: int, keys: Words) -> None:
    for face in range(len(ends)):
        key = np.uint64(0)
        for axis in range(ends.shape[2]):
            one, other = np.uint64(ends[face, 0, axis]), np.uint64(ends[face, 1, axis])
            key = scramble(key + (min(one, other) << np.uint64(32) | max(one, other)))
        keys[face] = with_kind(key, kind)


@kernel
def _insert(faces: Faces, first: int, rows: Ints, out: Faces, used: int) -> tuple[int, int]:
    """Add faces from `first` on to `out`, until it is full. Returns the next face and the rows used.

    `rows` is a hash table of the rows of `out`, twice as long, with -1 where it is empty.
    """
    wrap = np.uint64(len(rows) - 1)
    for face in range(first, len(faces.keys)):
        key = faces.keys[face]
        place = (key >> np.uint64(2)) & wrap
        while rows[place] >= 0 and out.keys[np.uint32(rows[place])] != key:
            place = (place + np.uint64(1)) & wrap
        is_new = rows[place] < 0
        if is_new:
            if used == len(out.keys):
                return face, used
            rows[place] = used
            out.keys[used] = key
            used += 1
        row = np.uint32(rows[place])
        for k in range(out.g.shape[1]):
            out.g[row, k] = faces.g[face, k] + (0.0 if is_new else out.g[row, k])
    return len(faces.keys), used


def by_frames(view: View, families: tuple[Family, ...], tasks: tuple[Task, ...]) -> bool:
    """Whether `box_faces` serves a view. Where there are several families, it serves that of single cells alone."""
    fibres = families[0].fibres
    if len(families) > 1:
        return view.is_on_dims and len(view.axes) == fibres.nodes.shape[1]
    return view.is_on_dims and fibres.first in view.axes and (fibres.part_axis in view.axes or not _is_split(tasks))


def is_shared(view: View, families: tuple[Family, ...], tasks: tuple[Task, ...]) -> bool:
    """Whether several tasks may add to one face, which then goes through the work folder."""
    if len(families) > 1:
        return True
    if view.whole:  # All the cycles through four nodes are in the task of the lowest.
        return families[0].fibres.first not in view.facets[0].axes or _is_split(tasks)
    return not by_frames(view, families, tasks)


def applies(view: View, family: Family) -> bool:
    return not view.whole or set(view.facets[0].axes) <= family.fibres.differenced


def _is_split(tasks: tuple[Task, ...]) -> bool:
    return any(task.parts > 1 for task in tasks)


def most_faces(view: View, index: Index, n_tasks: float, informative: float) -> float:
    """A bound on the faces of a view in the tables of all tasks, if that share of the polyads has a gradient."""
    pilot = index.pilot
    total = 0.0
    for number, family in enumerate(index.families):
        if not applies(view, family):
            continue
        fibres = family.fibres
        ours = pilot.family == number
        slots = pilot.total(pilot.slots * ours, index.rate) * family.sampling.period_share
        frames = pilot.total(ours, index.rate)
        polyads = informative * index.polyads_in(number)
        for sizes in itertools.product(*(_sizes(view, facet, fibres.differenced) for facet in view.facets)):
            each = 1.0
            possible = float(n_tasks)
            holders = frames
            for facet, size in zip(view.facets, sizes, strict=True):
                each *= math.comb(facet.most_codes(fibres.differenced), size)
                possible *= max(1, math.comb(facet.n_codes, size))
                if fibres.collapsed in facet.axes:
                    holders = slots / 2 if size == 1 and holders == frames else polyads
            if view.whole:  # It takes one of each polyad's two images.
                each /= 2
            total += min(each * min(holders, polyads), possible)
    return total


def _sizes(view: View, facet: Facet, differenced: frozenset[int]) -> list[int]:
    """The numbers of a facet's codes that a face can have."""
    most = facet.most_codes(differenced)
    if view.whole and facet is view.facets[0]:
        return [most]
    if not view.with_pairs:
        return [1]
    sizes = range(1, most + 1)
    if isinstance(facet, Link):  # Three links of a cycle fix the fourth.
        return [size for size in sizes if size != 3]
    return list(sizes)


def shared_boxes(view: View, index: Index) -> float:
    """About how many faces of single cells several families add to, counted once for each. Loads count as faces."""
    pilot = index.pilot
    total = 0.0
    for number, family in enumerate(index.families):
        fibres = family.fibres
        polyads = index.polyads_in(number)
        others = [other.fibres.differenced for other in index.families if other is not family]
        slots = pilot.total(pilot.slots * (pilot.family == number), index.rate) * family.sampling.period_share
        total += 2 * min(slots * fibres.corners, len(fibres) * fibres.n_periods)
        if not view.with_pairs:
            continue
        for size in range(1, len(fibres.differenced) + 1):
            for doubled in itertools.combinations(fibres.differenced, size):
                if any(axes.issuperset(doubled) for axes in others):
                    each = 2 ** (len(fibres.differenced) - size)
                    total += min(each * polyads, _boxes(view, doubled))
    return total


def _boxes(view: View, doubled: tuple[int, ...]) -> float:
    return math.prod(float(math.comb(facet.n_codes, 2 if facet.axes[0] in doubled else 1)) for facet in view.facets)

"""The terms and the offset at the table's cells, and the nodes that each term rests on.

A column is a number for the fibre times a profile along the inner axis. Where fibres share their profiles, as under
`distance:post`, it takes next to no memory.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polyads_cli.data.checks.unusable import explain_unusable
from polyads_cli.data.covariates.columns import CellBatch
from polyads_cli.data.covariates.factors import BATCH_CELLS, Factor, Term, product
from polyads_cli.data.dataset import Dataset
from polyads_cli.data.keys import first_rows, group_rows
from polyads_cli.effects import kernels
from polyads_cli.effects.lanes import LANES, in_blocks, side_by_side, zeros_in_lanes
from polyads_cli.effects.shard import Shard, StoredColumns, narrowed
from polyads_cli.effects.table import CellTable
from polyads_cli.inference.estimate import Support
from polyads_cli.runtime.arrays import Codes, Flags, Floats, Ints, Places
from polyads_cli.runtime.kernels import kernel

MOST_BAD_CELLS = 200_000
_LEAST_SHARING = 2  # Profiles are shared only if that halves the numbers to store.
Product = tuple[Factor, ...]


def columns_of(dataset: Dataset) -> list[Term]:
    """The offset is the last."""
    return [*dataset.terms, dataset.offset] if dataset.offset else list(dataset.terms)


def _split(terms: list[Term], inner: int) -> tuple[list[Product], list[Product]]:
    """Of each term, the factors that are fixed along a fibre; and the others."""
    fixed = [tuple(factor for factor in term.factors if inner not in factor.level) for term in terms]
    return fixed, [tuple(factor for factor in term.factors if inner in factor.level) for term in terms]


def _axes(moving: Product, inner: int) -> frozenset[int]:
    return frozenset(axis for factor in moving for axis in factor.level) - {inner}


def about_bytes(dataset: Dataset, inner: int, n_fibres: int, n_cells: int) -> int:
    fixed, moving = map(set, _split(columns_of(dataset), inner))
    full = (math.prod(dataset.sizes[axis] for axis in _axes(part, inner) | {inner}) for part in moving)
    return 8 * (n_fibres * len(fixed) + sum(min(size, n_cells) for size in full))


def tabulate(table: CellTable, dataset: Dataset, needed_by: str) -> None:
    """Give the shards the values of the terms and the offset."""
    inner = table.layout.inner
    fixed, moving = _split(columns_of(dataset), inner)
    scales, parts = list(dict.fromkeys(fixed)), list(dict.fromkeys(moving))
    examples = {axes: _example_fibres(table, axes) for axes in dict.fromkeys(_axes(part, inner) for part in parts)}
    sharing = [axes for axes, found in examples.items() if found is not None]
    own = [part for part in parts if _axes(part, inner) not in sharing]
    indices = []
    profiles: list[np.ndarray] = []
    first: dict[Product, int] = {}
    for axes in sharing:
        fibres = examples[axes]
        assert fibres is not None
        indices.append(group_rows(fibres, sorted(axes))[1])
        shared = [part for part in parts if _axes(part, inner) == axes]
        for part, profile in zip(shared, _profiles(table, dataset, fibres, shared), strict=True):
            first[part] = sum(map(len, profiles))
            profiles.append(profile)
    table.layout.columns = StoredColumns(
        scale_of=np.array([scales.index(part) for part in fixed], np.int64),
        own_of=np.array([-1 if part in first else own.index(part) for part in moving], np.int64),
        shared_of=np.array([sharing.index(_axes(part, inner)) if part in first else -1 for part in moving], np.int64),
        first=np.array([first.get(part, 0) for part in moving], np.int64),
        profiles=np.concatenate([np.empty(0), *profiles]),
    )

    def fill(shard: Shard) -> bool:
        by_fibre = _products(scales, shard.fibres, dataset)
        by_cell = _products(own, shard.nodes(), dataset) if own else np.empty((0, len(shard)))
        numbers = np.empty((len(sharing), len(shard.fibres)), np.int32)
        for row, (axes, index) in enumerate(zip(sharing, indices, strict=True)):
            numbers[row] = index.find(shard.fibres, sorted(axes))
        shard.keep(scales=by_fibre, own_profiles=narrowed(by_cell), profile_numbers=narrowed(numbers))
        return bool(np.isfinite(by_fibre).all() and np.isfinite(by_cell).all())

    are_finite = list(table.each(fill))
    if not all(are_finite) or not np.isfinite(table.layout.columns.profiles).all():
        _refuse_unusable(table, dataset, needed_by)


def _example_fibres(table: CellTable, axes: frozenset[int]) -> np.ndarray | None:
    """A fibre for each combination of nodes on some axes, if those are few enough to share their profiles."""

    def distinct(fibres: np.ndarray) -> np.ndarray:
        numbers, index = group_rows(fibres, sorted(axes))
        return fibres[first_rows(numbers, len(index))]

    if len(axes) == table.shard(0).fibres.shape[1] - 1:
        return None
    examples = distinct(np.concatenate(list(table.each(lambda shard: distinct(shard.fibres)))))
    return examples if _LEAST_SHARING * len(examples) * table.width <= len(table) else None


def _profiles(table: CellTable, dataset: Dataset, fibres: np.ndarray, parts: list[Product]) -> np.ndarray:
    """A row for each of `parts`, with its values all along each fibre."""
    pieces = []
    step = max(1, BATCH_CELLS // table.width)
    for low in range(0, len(fibres), step):
        cells = np.repeat(fibres[low : low + step], table.width, axis=0)
        cells[:, table.layout.inner] = np.tile(table.layout.inner_nodes, len(cells) // table.width)
        pieces.append(_products(parts, cells, dataset))
    return np.concatenate(pieces, axis=1)


def _products(parts: list[Product], cells: np.ndarray, dataset: Dataset) -> np.ndarray:
    batch = CellBatch(cells, dataset.columns)
    return np.array([product(part, batch) for part in parts]).reshape(len(parts), len(cells))


def _refuse_unusable(table: CellTable, dataset: Dataset, needed_by: str) -> None:
    """A shared profile may be unknown where no cell reads it."""
    columns = range(len(columns_of(dataset)))
    bad: list[np.ndarray] = []
    for cells in table.each(lambda shard: shard.nodes()[~np.isfinite(values_in(shard, columns)).all(axis=1)]):
        bad.append(cells)
        if sum(map(len, bad)) >= MOST_BAD_CELLS:
            break
    cells = np.concatenate(bad)
    if len(cells):
        raise explain_unusable(dataset, cells, needed_by, len(cells) < MOST_BAD_CELLS)


class _Values(NamedTuple):
    """The fields of `StoredColumns`, with a shard's own arrays."""

    start: Ints
    place: Places
    scales: Floats
    own_profiles: Floats
    profile_numbers: Codes
    scale_of: Ints
    own_of: Ints
    shared_of: Ints
    first: Ints
    profiles: Floats
    width: int


def _values(shard: Shard) -> _Values:
    columns = shard.layout.columns
    assert columns
    own = (shard.load("scales"), shard.load("own_profiles", np.float64), shard.load("profile_numbers", np.int32))
    rows = (columns.scale_of, columns.own_of, columns.shared_of)
    return _Values(
        shard.start, shard.places, *own, *rows, columns.first, columns.profiles, len(shard.layout.inner_nodes)
    )


def values_in_lanes(shard: Shard, columns: Sequence[int], n_blocks: int) -> np.ndarray:
    out = zeros_in_lanes(n_blocks, len(shard))
    numbers = np.arange(len(columns))
    targets = numbers // LANES * len(shard) * LANES + numbers % LANES
    _add_columns(_values(shard), np.array(columns, np.int64), np.ones(len(columns)), targets, LANES, out.reshape(-1))
    return out


def values_in(shard: Shard, columns: Sequence[int]) -> np.ndarray:
    """Some columns, side by side."""
    out = np.zeros((len(columns), len(shard)))
    count = len(columns)
    targets = np.arange(count) * len(shard)
    _add_columns(_values(shard), np.array(columns, np.int64), np.ones(count), targets, 1, out.reshape(-1))
    return out.T


def weighted_sum(shard: Shard, columns: Sequence[int] | np.ndarray, weights: np.ndarray) -> np.ndarray:
    out = np.zeros(len(shard))
    targets = np.zeros(len(columns), np.int64)
    _add_columns(_values(shard), np.array(columns, np.int64), np.array(weights, np.float64), targets, 1, out)
    return out


@kernel
def _add_columns(values: _Values, columns: Ints, weights: Floats, targets: Ints, stride: int, out: Floats) -> None:
    """Add column columns[n], times weights[n], to out[targets[n] + stride * cell]."""
    step = np.uint64(stride)
    for n, k in enumerate(columns):
        scales = values.scales[values.scale_of[k]]
        target = out[targets[n] :]
        for fibre in range(len(scales)):
            scale = weights[n] * scales[fibre]
            own = range(np.uint64(values.start[fibre]), np.uint64(values.start[fibre + 1]))
            if values.own_of[k] >= 0:
                profile = values.own_profiles[values.own_of[k]]
                for c in own:
                    target[step * c] += scale * profile[c]
            else:
                first = np.uint64(values.first[k] + values.profile_numbers[values.shared_of[k], fibre] * values.width)
                for c in own:
                    target[step * c] += scale * values.profiles[first + values.place[c]]


@dataclass(frozen=True, eq=False)
class Basis:
    """The columns of a fit: the terms themselves, or X mixing - Z effects, centred on each group's edges.

    The latter span the same model. They are rounded in the same way on every pass, so they are as good as data that
    were well conditioned to begin with.
    """

    terms: list[int]
    """Positions among the stored columns."""
    mixing: np.ndarray | None = None
    """Upper triangular, with 1 on the diagonal."""
    effects: np.ndarray | None = None
    """In blocks of lanes."""

    def in_terms(self, coefficients: np.ndarray) -> np.ndarray:
        """Coefficients on the columns, as those on the terms. A matrix is taken column by column."""
        return coefficients if self.mixing is None else self.mixing @ coefficients

    def from_terms(self, beta: np.ndarray) -> np.ndarray:
        return beta if self.mixing is None else np.linalg.solve(self.mixing, beta)

    @property
    def n_blocks(self) -> int:
        """They leave a lane free after the last column."""
        return len(self.terms) // LANES + 1

    def stored(self, shard: Shard) -> np.ndarray:
        return values_in_lanes(shard, self.terms, self.n_blocks)

    def mixed(self, shard: Shard, stored: np.ndarray) -> np.ndarray:
        """The columns in blocks of lanes, from the terms as stored."""
        if self.mixing is None or self.effects is None:
            return stored
        x = in_blocks(side_by_side(stored, len(self.terms)) @ self.mixing, self.n_blocks)
        kernels.demean(shard.cells, (shard.y > 0).astype(np.float64), self.effects, x)
        return x

    def times(self, shard: Shard, coefficients: np.ndarray) -> np.ndarray:
        if self.mixing is None:
            return weighted_sum(shard, self.terms, coefficients)
        return side_by_side(self.mixed(shard, self.stored(shard)), len(self.terms)) @ coefficients


def support_of(table: CellTable, terms: list[int], sizes: tuple[int, ...]) -> Support:
    """A term rests on the cells in use where it is not 0, within the groups where it varies."""
    marks = [np.zeros((len(terms) + 1, size), np.bool_) for size in sizes]

    def mark(shard: Shard) -> np.ndarray:  # Threads may mark the same node, as all write True.
        x = values_in(shard, terms).T
        by_node = np.zeros((len(terms) + 1, table.width), np.bool_)
        by_fibre = np.zeros((len(terms) + 1, len(shard.fibres)), np.bool_)
        _mark(shard.begins, shard.start, shard.places, shard.live, x, by_fibre, by_node)
        for axis, own in enumerate(marks):
            if axis == table.layout.inner:
                rows, places = np.nonzero(by_node)
                own[rows, table.layout.inner_nodes[places]] = True
            else:
                for row, chosen in zip(own, by_fibre, strict=True):
                    row[shard.fibres[:, axis][chosen]] = True
        return np.asarray(np.count_nonzero((x != 0) & shard.live, axis=1))

    cells = np.sum(list(table.each(mark, with_weights=False)), axis=0)
    return Support(terms, marks, cells)


@kernel
def _mark(begins: Ints, start: Ints, place: Places, live: Flags, x: Floats, by_fibre: Flags, by_node: Flags) -> None:
    """`x` has a row for each term. The marks have a row for each, and a last one for the fit."""
    for k in range(len(by_node)):
        is_fit = k == len(x)
        fibre = 0
        for group in range(len(begins) - 1):
            varies = is_fit
            seen = np.nan
            for c in range(np.uint64(begins[group]), np.uint64(begins[group + 1])):
                if varies:
                    break
                if live[c]:
                    varies = not np.isnan(seen) and x[k, c] != seen
                    seen = x[k, c]
            while start[fibre] < begins[group + 1]:
                rests = False
                for c in range(np.uint64(start[fibre]), np.uint64(start[fibre + 1] if varies else 0)):
                    if live[c] and (is_fit or x[k, c] != 0):
                        by_node[k, place[c]] = rests = True
                by_fibre[k, fibre] = rests
                fibre += 1

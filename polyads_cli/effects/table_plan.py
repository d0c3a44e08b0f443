"""Which cells can matter. A cell can only if each of its fixed effects has a positive total.

One axis is the inner one, and a fibre is a cell of the other axes. Fibres are found by joining the edges' projections,
so the full array is never built.
"""

import math
from dataclasses import dataclass

import numpy as np
import polars as pl

from polyads_cli.data.covariates.factors import BATCH_CELLS, Factor, Listed, all_hold
from polyads_cli.data.dataset import Dataset
from polyads_cli.data.groupings import Dim, Grouping
from polyads_cli.data.keys import bucket_order, group_rows, occupied, run_starts, sorted_order
from polyads_cli.errors import ResourceError
from polyads_cli.runtime.limits import in_bytes

_BYTES_PER_FIBRE = 100
_SAMPLE_CELLS = 1 << 17  # Enough to know the size of a table within a few percent.
_MOST_COUNTED_CELLS = 1 << 24  # The mask is evaluated on so many within a second.


@dataclass(frozen=True, eq=False)
class TablePlan:
    dataset: Dataset
    inner: int
    concentrated: Grouping
    """The effect that is solved for exactly. Each of its groups is a set of whole fibres."""
    others: list[Grouping]
    """Those whose levels are solved for."""
    mask: tuple[Factor, ...]
    """That of the dataset, but for the list that the fibres come from."""
    fibres: np.ndarray
    """Each fibre's node on every axis; 0 on the inner one."""
    listed: tuple[np.ndarray, np.ndarray] | None
    """If only listed cells are observed: where each fibre's begin, and their places."""
    linked: list[tuple[np.ndarray, np.ndarray]]
    """For effects on the inner axis: each fibre's row in a table, and whether each group of the table has an edge."""
    inner_nodes: np.ndarray
    """The nodes of the inner axis that can matter. A cell's place is its position among them."""

    @property
    def width(self) -> int:
        return len(self.inner_nodes)

    def batches(self, fibres: np.ndarray) -> list[np.ndarray]:
        """Some fibres, as many at a time as `cells_of` should take."""
        length = self.width if self.listed is None else len(self.listed[1]) / len(self.fibres)
        step = max(1, int(BATCH_CELLS / length))
        return [fibres[first : first + step] for first in range(0, len(fibres), step)]

    def cells_of(self, fibres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How many observed cells of each of some fibres can matter, and their places."""
        dtype = np.min_scalar_type(self.width)
        if self.listed is None:
            possible = np.ones((len(fibres), self.width), np.bool_)
            for row, has_edge in self.linked:
                possible &= has_edge[row[fibres]]
            lengths = np.count_nonzero(possible, axis=1)
            places = np.broadcast_to(np.arange(self.width, dtype=dtype), possible.shape)[possible]
        else:
            start, listed_places = self.listed
            lengths = start[fibres + 1] - start[fibres]
            places = listed_places[spans(start[fibres], lengths)].astype(dtype)
        if not self.mask:
            return lengths, places
        cells = np.repeat(self.fibres[fibres], lengths, axis=0)
        cells[:, self.inner] = self.inner_nodes[places]
        observed = all_hold(self.mask, cells, self.dataset.columns)
        owners = np.repeat(np.arange(len(fibres)), lengths)
        return np.bincount(owners[observed], minlength=len(fibres)), places[observed]

    def about_cells(self) -> int:
        """The number of cells that can matter, from a sample of the fibres if they are many."""
        most = len(self.fibres) * self.width if self.listed is None else len(self.listed[1])
        sample = np.arange(0, len(self.fibres), (most // _SAMPLE_CELLS) | 1)
        found = sum(len(self.cells_of(some)[1]) for some in self.batches(sample))
        return round(found * len(self.fibres) / len(sample))


def spans(first: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The runs of numbers that begin at `first`, one after another."""
    return np.repeat(first - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())


def plan_table(dataset: Dataset, memory: int, edges_only: bool = False) -> TablePlan:
    """Under `edges_only` the table has no zero cell."""
    effects = dataset.shape.effects
    concentrated, inner = _choose(dataset)
    others = sorted((effect for effect in effects if effect is not concentrated), key=lambda e: _rank(dataset, e))
    outer = [axis for axis in range(len(dataset.dims)) if axis != inner]
    outer.sort(key=lambda axis: (axis not in concentrated.level, *_longest(dataset, axis)))
    listing = _listing(dataset)
    if edges_only or listing:
        keys = listing.index.keys if listing and not edges_only else dataset.edges
        mask = () if edges_only else tuple(factor for factor in dataset.mask if factor is not listing)
        cells = keys[sorted_order(keys, [*outer, inner])]
        is_listed = np.bincount(cells[:, inner]) > 0
        places = (np.cumsum(is_listed, dtype=np.int32) - 1)[cells[:, inner]]
        cells[:, inner] = 0
        starts = np.flatnonzero(run_starts(cells))
        listed = (np.append(starts, len(cells)), places)
        nodes = np.flatnonzero(is_listed).astype(np.int32)
        return TablePlan(dataset, inner, concentrated, others, mask, cells[starts], listed, [], nodes)

    on_dims = [{key.axis for key in effect.keys if isinstance(key, Dim)} for effect in effects]
    fibres = _join(dataset, [sorted(own - {inner}) for own in on_dims], outer, memory)
    fibres = fibres[sorted_order(fibres, outer)]
    linked = [_linked(dataset, fibres, sorted(own - {inner}), inner, memory) for own in on_dims if inner in own]
    is_possible = np.ones(dataset.sizes[inner], np.bool_)
    for _, has_edge in linked:
        is_possible &= has_edge.any(axis=0)
    linked = [(row, has_edge[:, is_possible]) for row, has_edge in linked]
    nodes = np.flatnonzero(is_possible).astype(np.int32)
    return TablePlan(dataset, inner, concentrated, others, dataset.mask, fibres, None, linked, nodes)


def _listing(dataset: Dataset, wanted: bool = True) -> Listed | None:
    """A factor of the mask that lists whole cells: those that are observed or, if not `wanted`, some that are not."""
    for factor in dataset.mask:
        if isinstance(factor, Listed) and factor.wanted == wanted and factor.axes == tuple(range(len(dataset.dims))):
            return factor
    return None


def count_observed(dataset: Dataset) -> int | None:
    """All observed cells, whether or not they can matter. None if that would take a walk over a huge array."""
    listing = _listing(dataset) or _listing(dataset, wanted=False)
    rest = [factor for factor in dataset.mask if factor is not listing]
    listed = int(np.count_nonzero(all_hold(rest, listing.index.keys, dataset.columns))) if listing else 0
    if listing and listing.wanted:
        return listed

    sets: list[frozenset[int]] = [frozenset([axis]) for axis in range(len(dataset.dims))]
    for factor in rest:  # Axes that no factor ties together are counted apart.
        tied = [axes for axes in sets if axes & factor.level]
        sets = [axes for axes in sets if axes not in tied] + [frozenset().union(*tied)]
    total = 1
    for axes in sets:
        factors = [factor for factor in rest if factor.level & axes]
        shape = [size if axis in axes else 1 for axis, size in enumerate(dataset.sizes)]
        size = math.prod(shape)
        if factors and size > _MOST_COUNTED_CELLS:
            return None
        for first in range(0, size if factors else 0, BATCH_CELLS):
            numbers = np.arange(first, min(first + BATCH_CELLS, math.prod(shape)))
            cells = np.stack(np.unravel_index(numbers, shape), axis=1).astype(np.int32)
            size -= int(np.count_nonzero(~all_hold(factors, cells, dataset.columns)))
        total *= size
    return total - listed


def _longest(dataset: Dataset, axis: int) -> tuple[int, str]:
    """A sort key. It follows the data and the dims' names, never their order."""
    return -dataset.sizes[axis], dataset.dims[axis]


def _rank(dataset: Dataset, effect: Grouping) -> tuple[int, list[str]]:
    return -math.prod(dataset.sizes[axis] for axis in effect.level), sorted(key.name for key in effect.keys)


def _choose(dataset: Dataset) -> tuple[Grouping, int]:
    """The pair effects, or else those with the most groups; and an axis that they leave out."""
    shape = dataset.shape
    axes = set(range(len(dataset.dims)))
    able = shape.pair_effects or [effect for effect in shape.effects if effect.level < axes]
    able = sorted(able, key=lambda effect: _rank(dataset, effect))
    chosen = able[0] if able else Grouping(())
    if len(able) > 1:
        chosen = max(able, key=shape.groups_with_edges)
    if shape.pair_effects:
        return chosen, shape.period
    return chosen, min(axes - chosen.level, key=lambda axis: _longest(dataset, axis))


def _join(dataset: Dataset, projections: list[list[int]], outer: list[int], memory: int) -> np.ndarray:
    """The fibres whose projection on each set of axes is that of an edge."""

    def frame(keys: np.ndarray, axes: list[int]) -> pl.DataFrame:
        return pl.DataFrame({str(axis): keys[:, place] for place, axis in enumerate(axes)})

    largest = [axes for axes in projections if axes and not any(set(axes) < set(other) for other in projections)]
    parts = [frame(group_rows(dataset.edges, axes)[1].keys, axes) for axes in sorted(largest, key=len, reverse=True)]
    free = [axis for axis in outer if not any(axis in axes for axes in largest)]
    parts += [frame(np.arange(dataset.sizes[axis], dtype=np.int32)[:, None], [axis]) for axis in free]
    joined = parts[0]
    for part in parts[1:]:
        shared = [name for name in part.columns if name in joined.columns]
        if shared:
            sizes = joined.group_by(shared).len().join(part.group_by(shared).len(), on=shared)
            rows = float((sizes["len"].cast(pl.Float64) * sizes["len_right"]).sum())
        else:
            rows = joined.height * part.height
        _require(rows * _BYTES_PER_FIBRE, memory)
        joined = joined.join(part, on=shared) if shared else joined.join(part, how="cross")
    fibres = np.zeros((joined.height, len(dataset.dims)), np.int32)
    for axis in outer:
        fibres[:, axis] = joined[str(axis)].to_numpy()
    return fibres


def _linked(
    dataset: Dataset, fibres: np.ndarray, axes: list[int], inner: int, memory: int
) -> tuple[np.ndarray, np.ndarray]:
    row, index = group_rows(fibres, axes)
    _require(len(index) * dataset.sizes[inner], memory)
    marks = occupied(dataset.edges, [*axes, inner], dataset.sizes)
    if marks is not None:
        return row, marks[tuple(index.keys.T)].reshape(len(index), -1)
    has_edge = np.zeros((len(index), dataset.sizes[inner]), np.bool_)
    for first in range(0, len(dataset.edges), BATCH_CELLS):
        edges = dataset.edges[first : first + BATCH_CELLS]
        has_edge[index.find(edges, axes), edges[:, inner]] = True
    return row, has_edge


def _require(needed: float, memory: int) -> None:
    if needed > memory:
        raise ResourceError(
            f"Under these fixed effects so many zero cells matter that listing them needs over {in_bytes(needed)} of "
            f"memory, and the limit is {in_bytes(memory)}. Raise --memory, or give --method polyads."
        )


def in_groups(plan: TablePlan) -> tuple[np.ndarray, np.ndarray]:
    """The fibres in the order of the concentrated effect's groups, and whether each begins a group."""
    effect = plan.concentrated
    chosen = np.arange(len(plan.fibres))
    if effect.axes is not None:
        return chosen, run_starts(plan.fibres[:, sorted(effect.axes)])
    # A column need not be known on a fibre that has no observed cell.
    chosen = np.flatnonzero(np.concatenate([plan.cells_of(some)[0] for some in plan.batches(chosen)]))
    group, index = group_rows(effect.codes(plan.fibres[chosen]), range(len(effect.keys)))
    order = bucket_order(group, len(index))[0]
    return chosen[order], run_starts(group[order, None])

"""Which cells can matter. A cell can only if each of its fixed effects has a positive total.

One axis is the inner one, and a fibre is a cell of the other axes. Fibres are found by joining the edges' projections,
so the full array is never built.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from polyads_cli.data.covariates.factors import BATCH_CELLS, Listed, all_hold
from polyads_cli.data.dataset import Dataset
from polyads_cli.data.groupings import Dim, Grouping
from polyads_cli.data.keys import bucket_order, group_rows, run_starts, sorted_order
from polyads_cli.data.shape import Shape
from polyads_cli.errors import ResourceError
from polyads_cli.runtime.limits import in_bytes

_BYTES_PER_FIBRE = 100
_SAMPLE_CELLS = 1 << 20


@dataclass(frozen=True, eq=False)
class TablePlan:
    dataset: Dataset
    inner: int
    concentrated: Grouping
    """The effect that is solved for exactly. Each of its groups is a set of whole fibres."""
    others: list[Grouping]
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

    def cells_of(self, fibres: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For some fibres at a time: how many observed cells of each can matter, and their places."""
        step = max(1, BATCH_CELLS // (self.width if self.listed is None else 16))
        for first in range(0, len(fibres), step):
            some = fibres[first : first + step]
            if self.listed is None:
                possible = np.ones((len(some), self.width), np.bool_)
                for row, has_edge in self.linked:
                    possible &= has_edge[row[some]]
                lengths = np.count_nonzero(possible, axis=1)
                places = np.broadcast_to(np.arange(self.width, dtype=np.int32), possible.shape)[possible]
            else:
                start, listed_places = self.listed
                lengths = start[some + 1] - start[some]
                places = listed_places[spans(start[some], lengths)]
            if self.dataset.mask:
                cells = np.repeat(self.fibres[some], lengths, axis=0)
                cells[:, self.inner] = self.inner_nodes[places]
                observed = all_hold(self.dataset.mask, cells, self.dataset.columns)
                lengths = np.bincount(np.repeat(np.arange(len(some)), lengths)[observed], minlength=len(some))
                places = places[observed]
            yield lengths, places

    def about_cells(self) -> int:
        """The number of cells that can matter, from a sample of the fibres if they are many."""
        most = len(self.fibres) * self.width if self.listed is None else len(self.listed[1])
        sample = np.arange(0, len(self.fibres), (most // _SAMPLE_CELLS) | 1)
        return round(sum(len(places) for _, places in self.cells_of(sample)) * len(self.fibres) / len(sample))


def spans(first: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The runs of numbers that begin at `first`, one after another."""
    return np.repeat(first - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())


def plan_table(dataset: Dataset, memory: int) -> TablePlan:
    panel, axes = dataset.shape, range(len(dataset.dims))
    concentrated, inner = _choose(dataset, panel)
    others = sorted((effect for effect in panel.effects if effect is not concentrated), key=lambda e: _rank(dataset, e))
    outer = sorted(set(axes) - {inner}, key=lambda axis: (axis not in concentrated.level, *_longest(dataset, axis)))
    listing = next((f for f in dataset.mask if isinstance(f, Listed) and f.wanted and f.axes == tuple(axes)), None)
    if listing:
        cells = listing.index.keys[sorted_order(listing.index.keys, [*outer, inner])]
        nodes, places = np.unique(cells[:, inner], return_inverse=True)
        cells[:, inner] = 0
        starts = np.flatnonzero(run_starts(cells))
        listed = (np.append(starts, len(cells)), places.astype(np.int32))
        return TablePlan(dataset, inner, concentrated, others, cells[starts], listed, [], nodes)
    on_dims = [{key.axis for key in effect.keys if isinstance(key, Dim)} for effect in panel.effects]
    fibres = _join(dataset, [sorted(own - {inner}) for own in on_dims], outer, memory)
    fibres = fibres[sorted_order(fibres, outer)]
    linked = [_linked(dataset, fibres, sorted(own - {inner}), inner, memory) for own in on_dims if inner in own]
    is_possible = np.logical_and.reduce([np.ones(dataset.sizes[inner], np.bool_), *(t.any(axis=0) for _, t in linked)])
    linked = [(row, has_edge[:, is_possible]) for row, has_edge in linked]
    return TablePlan(
        dataset, inner, concentrated, others, fibres, None, linked, np.flatnonzero(is_possible).astype(np.int32)
    )


def _longest(dataset: Dataset, axis: int) -> tuple[int, str]:
    """A sort key. It follows the data and the dims' names, never their order."""
    return -dataset.sizes[axis], dataset.dims[axis]


def _rank(dataset: Dataset, effect: Grouping) -> tuple[int, list[str]]:
    return -math.prod(dataset.sizes[axis] for axis in effect.level), sorted(key.name for key in effect.keys)


def _choose(dataset: Dataset, panel: Shape) -> tuple[Grouping, int]:
    """The pair effects, or else those with the most groups; and an axis that they leave out."""
    axes = set(range(len(dataset.dims)))
    able = sorted(panel.pair_effects or [e for e in panel.effects if e.level < axes], key=lambda e: _rank(dataset, e))
    chosen = max(able, key=panel.groups_with_edges) if len(able) > 1 else able[0] if able else Grouping(())
    if panel.pair_effects:
        return chosen, panel.period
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
        if shared := [name for name in part.columns if name in joined.columns]:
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


def in_groups(outline: TablePlan) -> tuple[np.ndarray, np.ndarray]:
    """The fibres in the order of the concentrated effect's groups, and the group of each."""
    effect, chosen = outline.concentrated, np.arange(len(outline.fibres))
    if effect.axes is not None:
        return chosen, group_rows(outline.fibres, sorted(effect.axes))[0]
    # A column need not be known on a fibre that has no observed cell.
    chosen = np.flatnonzero(np.concatenate([lengths for lengths, _ in outline.cells_of(chosen)]))
    group, index = group_rows(effect.codes(outline.fibres[chosen]), range(len(effect.keys)))
    order = bucket_order(group, len(index))[0]
    return chosen[order], group[order]

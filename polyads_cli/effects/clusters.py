"""The clusters of the table's cells, and sums over them."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from polyads_cli.data.dataset import Dataset
from polyads_cli.data.groupings import Grouping
from polyads_cli.effects.building import number_groups
from polyads_cli.effects.shard import Shard
from polyads_cli.effects.table import CellTable
from polyads_cli.errors import DataError
from polyads_cli.runtime.arrays import Codes, Floats
from polyads_cli.runtime.kernels import kernel
from polyads_cli.runtime.progress import Progress


@dataclass(frozen=True, eq=False)
class Clustering:
    """One term of a variance: the sum of squares over these clusters, times `weight`."""

    weight: float
    name: str | None
    """Under which a shard keeps each unit's place among its own clusters. None if each cell is its own."""
    by_fibre: bool
    """Whether the units are fibres, and not cells."""
    of_shard: list[np.ndarray]
    """For each shard and each of its own clusters, a row with the clusters that it adds to. -1 is none."""
    size: int
    in_use: int

    @property
    def is_within_shards(self) -> bool:
        """Whether a shard's own clusters are whole."""
        if self.name is None:
            return True
        are_plain = all(own.shape[1] == 1 and (own >= 0).all() for own in self.of_shard)
        return are_plain and self.size == sum(map(len, self.of_shard))

    def places(self, shard: Shard, by_fibre: bool) -> np.ndarray:
        """The place of each fibre, or of each cell, among the shard's own clusters."""
        if self.name is None:
            return np.arange(len(shard), dtype=np.int32)
        places = shard.load(self.name, np.int32)
        return np.repeat(places, np.diff(shard.start)) if self.by_fibre and not by_fibre else places


@dataclass(frozen=True, eq=False)
class Clusters:
    ways: tuple[Grouping, ...]
    main: list[Clustering]
    overlaps: list[Clustering]
    """What the main ones count more than once, with alternating signs."""
    name: str

    @property
    def terms(self) -> list[Clustering]:
        return self.main + self.overlaps

    @property
    def fewest(self) -> int:
        return min(term.in_use for term in self.main)

    @property
    def by_fibre(self) -> bool:
        return all(term.by_fibre for term in self.terms)

    def unit_starts(self, shard: Shard) -> np.ndarray:
        """Where the cells of each unit begin. A unit is a fibre if no cluster cuts one, and else a cell."""
        return shard.start if self.by_fibre else np.arange(len(shard) + 1)

    def nest(self, table: CellTable, effect: Grouping) -> bool:
        """Whether each group of an effect lies within one cluster of every way."""
        if effect.keys != table.concentrated.keys:
            return effect.axes is not None and all(way.level <= effect.axes for way in self.ways)

        def holds_groups(shard: Shard) -> bool:
            return all(shard.is_constant_in_groups(way.places(shard, by_fibre=True)) for way in self.main)

        return all(way.by_fibre for way in self.main) and all(table.each(holds_groups))

    def reduce(
        self,
        table: CellTable,
        rows_of: Callable[[Shard], tuple[np.ndarray, Any]],
        reduction: Callable[[np.ndarray], np.ndarray],
        progress: Progress | None = None,
    ) -> tuple[np.ndarray, Any]:
        """For each of `terms`, the total of `reduction` over batches of whole clusters, each a row of sums.

        `rows_of` gives a row for each unit of a shard, and an array whose total over the shards is returned too.
        """
        terms = self.terms
        are_whole = [term.is_within_shards for term in self.terms]

        def on_shard(shard: Shard) -> tuple[list[np.ndarray], Any]:
            rows, extra = rows_of(shard)
            found = []
            for term, is_whole in zip(terms, are_whole, strict=True):
                sums = rows
                if term.name is not None and len(term.of_shard[shard.number]) < len(rows):
                    sums = np.zeros((len(term.of_shard[shard.number]), rows.shape[1]))
                    _add_rows(term.places(shard, self.by_fibre)[:, None], rows, sums)
                found.append(reduction(sums) if is_whole else sums)
            return found, extra

        totals: list[Any] = [0] * len(terms)
        extras: Any = 0
        for number, (found, extra) in enumerate(table.each(on_shard)):
            extras = extras + extra
            for n, (term, own) in enumerate(zip(terms, found, strict=True)):
                if are_whole[n]:
                    totals[n] = totals[n] + own
                else:
                    if number == 0:
                        totals[n] = np.zeros((term.size, own.shape[1]))
                    _add_rows(term.of_shard[number], own, totals[n])
            if progress:
                progress.advance()
        reduced = [total if is_whole else reduction(total) for total, is_whole in zip(totals, are_whole, strict=True)]
        return np.array(reduced), extras

    def combined(self, by_term: np.ndarray) -> np.ndarray:
        return np.tensordot([term.weight for term in self.terms], by_term, 1)


def cluster(table: CellTable, dataset: Dataset) -> Clusters:
    """As `--cluster` or `--dyadic` asks. The default is the pairs under pair effects, and else the cells."""
    clusters = _dyadic(table, dataset, dataset.dyadic) if dataset.dyadic else _multiway(table, dataset)
    if dataset.clusters and clusters.fewest < 2:
        raise DataError(
            f"--cluster {clusters.name} leaves one cluster, too few for a variance. Cluster on something with many "
            "values, or leave out --cluster."
        )
    return clusters


def _multiway(table: CellTable, dataset: Dataset) -> Clusters:
    if dataset.clusters:
        ways = dataset.clusters
        name = " + ".join(way.name for way in ways)
    elif dataset.shape.pair_effects:
        pairs = Grouping.on_axes(dataset.dims, sorted(dataset.shape.pair))
        ways = (dataset.unordered_pair() if table.mirrored else pairs,)
        name = ways[0].name
    else:
        cells = Grouping.on_axes(dataset.dims, range(len(dataset.dims)))
        ways = (dataset.unordered_cell() if table.mirrored else cells,)
        name = "cells"
    # On a mirrored table, each end of a link holds half of its node's score.
    scale = 2 if dataset.clusters_by_node else 1
    terms = []
    for number in range(1, len(ways) + 1):
        for some in itertools.combinations(ways, number):
            joined = Grouping(tuple(key for way in some for key in way.keys))
            terms.append(clustering(table, joined, scale * (-1.0) ** (number + 1)))
    return Clusters(ways, terms[: len(ways)], terms[len(ways) :], name)


def clustering(table: CellTable, grouping: Grouping, weight: float = 1.0) -> Clustering:
    if grouping.axes is not None and len(grouping.axes) == table.shard(0).fibres.shape[1]:
        return Clustering(weight, None, False, [], len(table), table.count(lambda shard: shard.live) * table.images)
    name = _free_name(table)
    by_fibre = table.layout.inner not in grouping.level
    numbering = number_groups(table, name, lambda shard: grouping.codes(shard.fibres if by_fibre else shard.nodes()))
    return _counted(table, weight, name, by_fibre, [own[:, None] for own in numbering.of_shard], len(numbering.keys))


def _dyadic(table: CellTable, dataset: Dataset, axes: tuple[int, int]) -> Clusters:
    """A node's cluster has the cells at which it is either end. That counts a pair of distinct nodes twice."""
    ids = [dataset.labels[axis] for axis in axes]
    if ids[0].dtype != ids[1].dtype:
        ids = [own.cast(pl.Float64 if all(own.dtype.is_numeric() for own in ids) else pl.String) for own in ids]
    nodes = pl.concat(ids).rank("dense").to_numpy().astype(np.int32) - 1
    node_of = np.split(nodes, [len(ids[0])])
    name = _free_name(table)
    by_fibre = table.layout.inner not in axes

    def unordered(shard: Shard) -> np.ndarray:
        cells = shard.fibres if by_fibre else shard.nodes()
        one, other = (own[cells[:, axis]] for own, axis in zip(node_of, axes, strict=True))
        return np.stack([np.minimum(one, other), np.maximum(one, other)], axis=1)

    pairs = number_groups(table, name, unordered)
    ends = pairs.keys.copy()
    is_loop = pairs.keys[:, 0] == pairs.keys[:, 1]
    ends[is_loop, 1] = -1
    distinct = np.where(is_loop, -1, np.arange(len(ends))).astype(np.int32)[:, None]
    by_node = _counted(table, 1.0, name, by_fibre, [ends[own] for own in pairs.of_shard], int(nodes.max()) + 1)
    by_pair = _counted(table, -1.0, name, by_fibre, [distinct[own] for own in pairs.of_shard], len(ends))
    ways = tuple(Grouping.on_axes(dataset.dims, [axis]) for axis in axes)
    return Clusters(ways, [by_node], [by_pair], f"dyadic {ways[0].name},{ways[1].name}")


def _free_name(table: CellTable) -> str:
    return f"clusters {len(table.stored[0])}"


def _counted(
    table: CellTable, weight: float, name: str, by_fibre: bool, of_shard: list[np.ndarray], size: int
) -> Clustering:
    def in_use(shard: Shard) -> np.ndarray:
        live = np.logical_or.reduceat(shard.live, shard.start[:-1]) if by_fibre else shard.live
        return np.asarray(of_shard[shard.number][shard.load(name)[live]])

    is_used = np.zeros(size + 1, np.bool_)  # The last stands for -1.
    for numbers in table.each(in_use):
        is_used[numbers] = True
    return Clustering(weight, name, by_fibre, of_shard, size, int(np.count_nonzero(is_used[:-1])))


@kernel
def _add_rows(targets: Codes, rows: Floats, sums: Floats) -> None:
    for row in range(len(rows)):
        for target in targets[row]:
            for column in range(rows.shape[1] if target >= 0 else 0):
                sums[target, column] += rows[row, column]

"""The clusters of the table's cells."""

import itertools
from dataclasses import dataclass

import numpy as np

from polyads_cli.data.dataset import Dataset
from polyads_cli.data.groupings import Grouping
from polyads_cli.data.keys import group_rows
from polyads_cli.effects.table import CellTable, Run
from polyads_cli.errors import DataError


@dataclass(frozen=True, eq=False)
class Clustering:
    """One term of a variance: the sum of squares over these clusters, times `weight`."""

    weight: float
    numbers: np.ndarray | None
    """The cluster of each fibre if `by_fibre`, else of each cell. None if each cell is its own."""
    by_fibre: bool
    size: int
    """One more than the largest number."""
    in_use: int

    def of_cells(self, run: Run) -> np.ndarray:
        if self.numbers is None:
            return np.arange(run.cells.start, run.cells.stop, dtype=np.int32)
        return np.repeat(self.numbers[run.fibres], run.lengths) if self.by_fibre else self.numbers[run.cells]


@dataclass(frozen=True, eq=False)
class Clusters:
    """The first terms are those of `ways`; their intersections follow, with alternating signs."""

    ways: tuple[Grouping, ...]
    terms: list[Clustering]
    name: str

    @property
    def fewest(self) -> int:
        return min(term.in_use for term in self.terms[: len(self.ways)])

    def nest(self, table: CellTable, effect: Grouping) -> bool:
        """Whether each group of an effect lies within one cluster of every way."""
        if effect is not table.concentrated:
            return effect.axes is not None and all(way.level <= effect.axes for way in self.ways)
        first = np.repeat(table.cells.group_start[:-1], np.diff(table.cells.group_start))
        ways = self.terms[: len(self.ways)]
        return all(
            way.by_fibre and way.numbers is not None and (way.numbers == way.numbers[first]).all() for way in ways
        )


def pairs_of(dataset: Dataset) -> Grouping:
    pair = sorted(dataset.shape.pair)
    return dataset.unordered_pair() if dataset.undirected else Grouping.on_axes(dataset.dims, pair)


def cluster(table: CellTable, dataset: Dataset) -> Clusters:
    """As `--cluster` asks; or else on the pairs if the model has pair effects, and on the cells if not."""
    if dataset.clusters:
        ways, name = dataset.clusters, " + ".join(way.name for way in dataset.clusters)
    elif dataset.shape.pair_effects:
        ways = (pairs_of(dataset),)
        name = ways[0].name
    else:
        cells = Grouping.on_axes(dataset.dims, range(len(dataset.dims)))
        ways, name = (dataset.unordered_cell() if dataset.undirected else cells,), "cells"
    # On a mirrored table, each end of a link holds half of its node's score.
    scale, terms = 1 + dataset.clusters_by_node, []
    for number in range(1, len(ways) + 1):
        for some in itertools.combinations(ways, number):
            joined = Grouping(tuple(key for way in some for key in way.keys))
            terms.append(clustering(table, joined, scale * (-1.0) ** (number + 1)))
    clusters = Clusters(ways, terms, name)
    if dataset.clusters and clusters.fewest < 2:
        raise DataError(
            f"--cluster {name} leaves one cluster, too few for a variance. Cluster on something with many values, or "
            "leave out --cluster."
        )
    return clusters


def clustering(table: CellTable, grouping: Grouping, weight: float = 1.0) -> Clustering:
    live, keys = table.cells.live, range(len(grouping.keys))
    if grouping.axes is not None and len(grouping.axes) == table.fibres.shape[1]:
        return Clustering(weight, None, False, len(table), int(np.count_nonzero(live)))
    if by_fibre := table.inner not in grouping.level:
        codes, live = grouping.codes(table.fibres), np.logical_or.reduceat(live, table.cells.start[:-1])
    else:
        codes = np.concatenate([grouping.codes(run.nodes()) for run in table.runs()])
    numbers, index = group_rows(codes, keys)
    return Clustering(weight, numbers, by_fibre, len(index), int(np.count_nonzero(np.bincount(numbers[live]))))

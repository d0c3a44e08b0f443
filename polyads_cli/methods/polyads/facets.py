"""Facets: the independent parts of a cluster's name, such as the origin's state and the year.

A facet gives each cell a code. No two facets of a cluster read the same axis, so the clusters that a polyad touches
are all the combinations of the codes at its corners.
"""

import hashlib
import math
from dataclasses import dataclass, field

import numpy as np

from polyads_cli.data.dataset import Dataset
from polyads_cli.data.groupings import Dim, Grouping, Key, Unordered
from polyads_cli.data.keys import group_rows
from polyads_cli.runtime.arrays import Ints


@dataclass(frozen=True)
class Facet:
    axes: tuple[int, ...]
    n_codes: int
    name: str = ""
    """What tells it from other facets of its kind on these axes."""

    def codes(self, cells: Ints) -> Ints:
        """[cell, code]"""
        raise NotImplementedError

    def most_codes(self, differenced: frozenset[int]) -> int:
        """The most codes that one polyad can have."""
        return 2 ** len(differenced.intersection(self.axes))

    def codes_among(self, nodes: list[np.ndarray]) -> int:
        """The most codes that cells can have if they are on the marked nodes of each axis."""
        return min(self.n_codes, math.prod(int(nodes[axis].sum()) for axis in self.axes))


@dataclass(frozen=True)
class Nodes(Facet):
    """A dim."""

    def codes(self, cells: Ints) -> Ints:
        return cells[:, self.axes]


@dataclass(frozen=True)
class NodeGroups(Facet):
    of_node: Ints = field(kw_only=True, compare=False, repr=False)

    def codes(self, cells: Ints) -> Ints:
        return self.of_node[cells[:, self.axes]]

    def codes_among(self, nodes: list[np.ndarray]) -> int:
        return len(np.unique(self.of_node[nodes[self.axes[0]]]))


@dataclass(frozen=True)
class Link(Facet):
    """The unordered pair of the two ends."""

    def codes(self, cells: Ints) -> Ints:
        one, other = (cells[:, [axis]].astype(np.int64) for axis in self.axes)
        return np.minimum(one, other) << 32 | np.maximum(one, other)


@dataclass(frozen=True)
class EitherEnd(Facet):
    """The nodes of an undirected network. A cell is in the clusters of both its ends."""

    def codes(self, cells: Ints) -> Ints:
        return cells[:, self.axes]

    def most_codes(self, differenced: frozenset[int]) -> int:
        return 2 + len(differenced.intersection(self.axes))

    def codes_among(self, nodes: list[np.ndarray]) -> int:
        return int(nodes[self.axes[0]].sum())


@dataclass(frozen=True)
class Columns(Facet):
    """Columns that depend on several dims at once."""

    grouping: Grouping = field(kw_only=True, compare=False, repr=False)

    def codes(self, cells: Ints) -> Ints:
        mixed = np.zeros(len(cells), np.uint64)
        for key in self.grouping.keys:  # Exact for two keys, and a hash for more.
            mixed = mixed * np.uint64(0x9E3779B100000001) + key.codes(cells).astype(np.uint64)
        return mixed.view(np.int64)[:, None]


def dims_as_facets(dataset: Dataset, axes: tuple[int, ...]) -> tuple[Facet, ...]:
    """Some dims. In an undirected network the two ends together are one facet."""
    ends = dataset.undirected if dataset.undirected and set(dataset.undirected) <= set(axes) else ()
    nodes = tuple(Nodes((axis,), dataset.sizes[axis]) for axis in sorted(axes) if axis not in ends)
    return (Link(tuple(sorted(ends)), dataset.sizes[ends[0]] ** 2 // 2), *nodes) if ends else nodes


def facets_of(dataset: Dataset, way: Grouping) -> tuple[Facet, ...]:
    """The facets of one way of clustering."""
    parts: list[Grouping] = []
    for key in way.keys:
        linked = [part for part in parts if part.level & key.level]
        parts = [part for part in parts if part not in linked]
        parts.append(Grouping((*(other for part in linked for other in part.keys), key)))
    facets = [facet for part in parts for facet in _facets_of_part(dataset, part)]
    return tuple(sorted(facets, key=lambda facet: facet.axes))


def _facets_of_part(dataset: Dataset, part: Grouping) -> tuple[Facet, ...]:
    axes = tuple(sorted(part.level))
    if part.level == {axis for key in part.keys if _names_its_nodes(key) for axis in key.level}:
        return dims_as_facets(dataset, axes)
    cells = dataset.edges
    if len(axes) == 1:
        cells = np.zeros((dataset.sizes[axes[0]], len(dataset.dims)), np.int32)
        cells[:, axes[0]] = np.arange(len(cells))
    codes, groups = group_rows(part.codes(cells), range(len(part.keys)))
    name = hashlib.sha256(codes.data).hexdigest()
    if len(axes) == 1:
        coarse = NodeGroups(axes, len(groups), name, of_node=codes)
        return dims_as_facets(dataset, axes) if len(groups) == len(cells) else (coarse,)
    # A pair id stands for its dims if it tells all linked pairs apart, and no polyad touches another.
    images = 2 if dataset.undirected and set(dataset.undirected) <= part.level else 1
    all_linked = len(dataset.dims) > len(axes) and all(len(f) == len(dataset.dims) for f in dataset.effects.families)
    if axes and all_linked and len(groups) * images == len(group_rows(cells, axes)[1]):
        return dims_as_facets(dataset, axes)
    return (Columns(axes, len(groups), f"{part.name} {name}", grouping=part),)


def _names_its_nodes(key: Key) -> bool:
    return all(isinstance(end, Dim) for end in (key.ends if isinstance(key, Unordered) else [key]))

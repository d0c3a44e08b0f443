"""The ways in which polyads can overlap, and how their sums make up the middle of the sandwich.

A facet is an independent part of a cluster's name, such as the origin's state or the year. It gives each cell a code.
No two facets of a cluster read the same axis, so a polyad touches every combination of the codes at its corners.

A view is a set of facets, under which two polyads overlap if they share a code of each. The `pairs` variance sums g g'
over the pairs that overlap under any way of clustering. Inclusion and exclusion turn that into a signed sum of views.
"""

import dataclasses
import hashlib
import itertools
import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from polyads_cli.data.dataset import Dataset
from polyads_cli.data.groupings import Dim, Grouping, Key, Unordered
from polyads_cli.data.keys import group_rows
from polyads_cli.errors import UsageError
from polyads_cli.runtime.arrays import Ints

_MOST_CODES = 4  # A facet with n codes on a polyad gives it 2^n - 1 faces.
_KEY_MIXER = np.uint64(0x9E3779B100000001)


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
            mixed = mixed * _KEY_MIXER + key.codes(cells).astype(np.uint64)
        return mixed.view(np.int64)[:, None]


def dims_as_facets(dataset: Dataset, axes: tuple[int, ...]) -> tuple[Facet, ...]:
    """Some dims. In an undirected network the two ends together are one facet."""
    ends = dataset.undirected if dataset.undirected and set(dataset.undirected) <= set(axes) else ()
    nodes = tuple(Nodes((axis,), dataset.sizes[axis]) for axis in sorted(axes) if axis not in ends)
    if not ends:
        return nodes
    return (Link(tuple(sorted(ends)), dataset.sizes[ends[0]] ** 2 // 2), *nodes)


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


@dataclass(frozen=True)
class View:
    facets: tuple[Facet, ...]
    in_pairs: int = 0
    """What its sum over pairs of polyads counts for in the `pairs` variance."""
    is_way: bool = False
    """Whether it is one way of clustering. The `cells` variance adds up the ways."""
    images: int = 1
    """2 if each of its faces stands for its mirror image too, which has the same sum."""
    whole: bool = False
    """Whether polyads must share all the codes of the first facet. Then one image of each polyad is taken."""

    @property
    def axes(self) -> frozenset[int]:
        return frozenset(axis for facet in self.facets for axis in facet.axes)

    @property
    def is_on_dims(self) -> bool:
        return all(isinstance(facet, Nodes) for facet in self.facets)

    @property
    def with_pairs(self) -> bool:
        return self.in_pairs != 0


def preferred_first_axes(dataset: Dataset) -> frozenset[int]:
    """The first axes under which no face of a cluster is shared between tasks."""
    ways = [frozenset(axis for f in way if isinstance(f, Nodes | Link) for axis in f.axes) for way in _ways(dataset)]
    return frozenset.intersection(*ways) if ways else frozenset(dataset.undirected or ())


def choose_views(dataset: Dataset, with_pairs: bool, is_symmetric: bool) -> tuple[View, ...]:
    """The first view is that of single cells, which the diagnostics need.

    `is_symmetric` says that the network is undirected, and each polyad in use weighs as much as its mirror image.
    """
    cells = dims_as_facets(dataset, tuple(range(len(dataset.dims))))
    ways = _ways(dataset) or [cells]
    weights = Counter(dict.fromkeys([cells, *ways], 0))
    if with_pairs:
        _require_few_codes(dataset, ways)
        for size in range(1, len(ways) + 1):
            for chosen in itertools.combinations(ways, size):
                facets = sorted({facet for way in chosen for facet in way}, key=lambda f: (f.axes, repr(f)))
                weights[chosen[0] if size == 1 else tuple(facets)] += (-1) ** (size + 1)
    views = [View(key, weight, key in ways) for key, weight in weights.items() if weight or key in (cells, *ways)]
    if is_symmetric:
        views = [part for view in views for part in _by_symmetry(dataset, view)]
    return tuple(views)


def _ways(dataset: Dataset) -> list[tuple[Facet, ...]]:
    if dataset.undirected and dataset.clusters_by_node:
        return [(EitherEnd(tuple(sorted(dataset.undirected)), dataset.sizes[dataset.undirected[0]]),)]
    return list(dict.fromkeys(facets_of(dataset, way) for way in dataset.clusters))


def _require_few_codes(dataset: Dataset, ways: list[tuple[Facet, ...]]) -> None:
    for facet, family in itertools.product(itertools.chain(*ways), dataset.effects.families):
        if facet.most_codes(family) > _MOST_CODES:
            dims = ", ".join(dataset.dims[axis] for axis in facet.axes)
            raise UsageError(
                f"--cluster names a column that depends on {dims} together, and the pairs variance takes columns of "
                "two dims at most. Join columns of fewer dims with ^, or give --variance cells, which errs wide."
            )


def _by_symmetry(dataset: Dataset, view: View) -> list[View]:
    """A view on links as one on ordered pairs, whose faces need not go through the work folder.

    Polyad p shares a link with q if it meets q or the mirror image of q, and by symmetry the two sums are equal. It
    meets both only if the two are different cycles through the same four nodes. Those pairs are counted twice, and
    are taken off once: all pairs on the same nodes, less those on the same links, for the 4 choices of their images.
    """
    links = [facet for facet in view.facets if isinstance(facet, Link)]
    others = tuple(facet for facet in view.facets if facet not in links)
    if not links or not all(isinstance(facet, Nodes) for facet in others):
        return [view]
    link = links[0]
    n_nodes = dataset.sizes[links[0].axes[0]]
    ordered = dataclasses.replace(view, facets=(*(Nodes((axis,), n_nodes) for axis in link.axes), *others), images=2)
    same_nodes = View((EitherEnd(link.axes, n_nodes), *others), -4 * view.in_pairs, whole=True)
    same_links = View((link, *others), 4 * view.in_pairs, whole=True)
    return [ordered, same_nodes, same_links] if view.with_pairs else [ordered]

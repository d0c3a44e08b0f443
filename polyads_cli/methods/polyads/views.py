"""Views: the ways in which polyads can overlap, and how their sums make up the middle of the sandwich.

Under a view two polyads overlap if they share a code of every facet. The `pairs` variance sums g g' over the pairs
that overlap under any way of clustering, which inclusion and exclusion turn into a signed sum of views.
"""

import dataclasses
import itertools
from collections import Counter
from dataclasses import dataclass

from polyads_cli.data.dataset import Dataset
from polyads_cli.errors import UsageError
from polyads_cli.methods.polyads.facets import EitherEnd, Facet, Link, Nodes, dims_as_facets, facets_of

_MOST_CODES = 4  # A facet with n codes on a polyad gives it 2^n - 1 faces.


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
    return tuple(part for view in views for part in (_by_symmetry(dataset, view) if is_symmetric else [view]))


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
    link, n_nodes = links[0], dataset.sizes[links[0].axes[0]]
    ordered = dataclasses.replace(view, facets=(*(Nodes((axis,), n_nodes) for axis in link.axes), *others), images=2)
    same_nodes = View((EitherEnd(link.axes, n_nodes), *others), -4 * view.in_pairs, whole=True)
    same_links = View((link, *others), 4 * view.in_pairs, whole=True)
    return [ordered, same_nodes, same_links] if view.with_pairs else [ordered]

"""Totals that are listed as a node, such as a partner "World". They are found from the counts, not from a name.

A fibre is the cells that differ on one axis only. A total is a node whose count is, fibre after fibre, the sum of the
counts of the other nodes, of most of them, or of a few. An honest node may be as large, but does not follow that sum.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from polyads_cli.data.checks.dim_checks import twins
from polyads_cli.data.dataset import Dataset
from polyads_cli.data.edges.ids import id_values
from polyads_cli.data.keys import group_rows
from polyads_cli.errors import Notice, counted
from polyads_cli.formula.parser import quoted
from polyads_cli.spec.options import Settings

# The check looks at the whole fibres among about so many edges.
_SAMPLE_EDGES = 1 << 17
# A total is among the largest nodes, though files such as the IRS's list several of them.
_LARGEST_NODES = 5
_MOST_PARTS = 6
# A sum of most nodes has half of all the counts, a third beside one level of subtotals, and a quarter beside two.
_LEAST_SHARE = 0.2
# Small Poisson counts equal a sum of others by chance in up to one fibre of four, but not in nearly all of a dozen.
_LEAST_FIBRES = 12
_NEARLY_ALL = 0.9
# Each node that is left out of the sum is a choice that could fit noise, so it needs several fibres to check it.
_FIBRES_FOR_A_CHOICE = 5
_MOST_LEFT_OUT = 60
# A total may also hold parts that the file does not list. It is then never under the sum, and mostly just over it.
_UNLISTED_SHARE = 0.1
_MOSTLY = 0.6


def total_nodes(dataset: Dataset, settings: Settings) -> Iterator[Notice]:
    ends = dataset.undirected or ()
    for axis in range(len(dataset.dims)):
        if axis in ends[1:]:
            continue
        edges, counts = _whole_fibres(dataset, axis)
        found = _totals_among(edges, counts, axis)
        # A total of foreign trade leaves out the domestic trade that the file may list too.
        is_abroad = _off_the_diagonal(dataset, edges, axis)
        if is_abroad.any() and not is_abroad.all():
            found += _totals_among(edges[is_abroad], counts[is_abroad], axis)
        if found:
            yield _notice(dataset, axis, list(dict.fromkeys(found)), settings)


def _totals_among(edges: np.ndarray, counts: np.ndarray, axis: int) -> list[int]:
    nodes = edges[:, axis]
    sizes = np.bincount(nodes, counts)
    fibres = group_rows(edges, [other for other in range(edges.shape[1]) if other != axis])[0]
    found = []
    for node in np.argsort(-sizes, kind="stable")[:_LARGEST_NODES]:
        candidate = _Candidate(node, nodes, fibres, counts)
        is_large = sizes[node] >= _LEAST_SHARE * sizes.sum()
        if candidate.is_sum_of_few() or (is_large and candidate.is_sum_of_most()):
            found.append(int(node))
    return found


def _off_the_diagonal(dataset: Dataset, edges: np.ndarray, axis: int) -> np.ndarray:
    is_off = np.ones(len(edges), np.bool_)
    for other in range(len(dataset.dims)):
        twin = None if other == axis else twins(dataset, axis, other)
        if twin is not None:
            is_off &= twin[edges[:, axis]] != edges[:, other]
    return is_off


def _whole_fibres(dataset: Dataset, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """The edges and counts of some fibres along an axis: those at evenly spaced nodes of the other axes."""
    edges = dataset.edges
    counts = dataset.counts
    others = [other for other in range(len(dataset.dims)) if other != axis]
    for other in sorted(others, key=lambda other: -dataset.sizes[other]):
        step = len(edges) // _SAMPLE_EDGES
        if step > 1:
            is_chosen = np.zeros(dataset.sizes[other], np.bool_)
            is_chosen[::step] = True
            is_chosen[edges[0, other]] = True  # So that some edge is.
            rows = np.flatnonzero(is_chosen[edges[:, other]])
            edges = edges[rows]
            counts = counts[rows]
    return edges, counts


class _Candidate:
    """A node's count in each fibre, and the edges of the other nodes."""

    def __init__(self, node: int, nodes: np.ndarray, fibres: np.ndarray, counts: np.ndarray) -> None:
        self._n_fibres = int(fibres.max()) + 1
        is_own = nodes == node
        self._own = np.bincount(fibres[is_own], counts[is_own], self._n_fibres)
        # Rounding moves a sum by far less than the noise of a count, and by little of an amount.
        self._tolerance = np.minimum(0.1 * np.sqrt(self._own), 0.01 * self._own)
        # Where the node has no count, that may be hidden, and says nothing of the others.
        others = np.flatnonzero(~is_own & (self._own > 0)[fibres])
        self._edges = _Edges(nodes[others], fibres[others], counts[others])

    def is_sum_of_few(self) -> bool:
        """Take away its likeliest parts one by one, and see whether nothing is left where all of them are listed."""
        edges = self._edges
        rest = self._own
        has_every_part = np.ones(self._n_fibres, np.bool_)
        for parts in range(1, _MOST_PARTS + 1):
            part = edges.best_within(rest, self._tolerance)
            if part is None:
                return False
            counts = edges.chosen(edges.nodes == part).sums(self._n_fibres)
            has_every_part &= counts > 0
            # The largest of the parts that are left makes up its share of what is left.
            if has_every_part.sum() < _LEAST_FIBRES or counts.sum() * _MOST_PARTS < rest.sum():
                return False
            rest = rest - counts
            if parts > 1 and self._is_nothing(rest, has_every_part):
                return True
            edges = edges.chosen(edges.nodes != part)
        return False

    def is_sum_of_most(self) -> bool:
        """Take the likeliest outsiders out of the sum of all the others, and see whether it comes down to the node."""
        edges = self._edges
        n_others = len(np.unique(edges.nodes))
        choices = int(np.count_nonzero(self._own)) // _FIBRES_FOR_A_CHOICE
        most_left_out = min(_MOST_LEFT_OUT, choices, (n_others - 1) // 2)
        for left_out in range(most_left_out + 1):
            excess = edges.sums(self._n_fibres) - self._own
            # With a single part, a node would be a copy and not a sum.
            is_sum = np.bincount(edges.fibres, minlength=self._n_fibres) > 1
            if is_sum.sum() < _LEAST_FIBRES:
                return False
            if self._is_nothing(excess, is_sum):
                return True
            if not left_out and (excess <= self._tolerance)[is_sum].all():
                return bool((-excess <= _UNLISTED_SHARE * self._own)[is_sum].mean() >= _MOSTLY)
            outsider = edges.best_within(excess, self._tolerance)
            if outsider is None:
                return False
            edges = edges.chosen(edges.nodes != outsider)
        return False

    def _is_nothing(self, gaps: np.ndarray, fibres: np.ndarray) -> bool:
        return bool((np.abs(gaps) <= self._tolerance)[fibres].mean() >= _NEARLY_ALL)


class _Edges(NamedTuple):
    nodes: np.ndarray
    fibres: np.ndarray
    counts: np.ndarray

    def chosen(self, rows: np.ndarray) -> "_Edges":
        return _Edges(self.nodes[rows], self.fibres[rows], self.counts[rows])

    def sums(self, n_fibres: int) -> np.ndarray:
        return np.bincount(self.fibres, self.counts, n_fibres)

    def best_within(self, room: np.ndarray, tolerance: np.ndarray) -> int | None:
        """The node that fills the most of some room in each fibre, among those that nowhere exceed it."""
        if not len(self.nodes):
            return None
        sizes = np.bincount(self.nodes, self.counts)
        sizes[self.nodes[self.counts > (room + tolerance)[self.fibres]]] = 0
        return int(np.argmax(sizes)) if sizes.any() else None


def _notice(dataset: Dataset, axis: int, nodes: list[int], settings: Settings) -> Notice:
    dim = dataset.dims[axis]
    ends = dataset.undirected or ()
    ids = ["ID"] * len(nodes)
    if settings.run.show_values:
        ids = [_literal(value) for value in id_values(dataset.labels[axis], settings.reading, dim).gather(nodes)]
    test = f"!= {ids[0]}" if len(ids) == 1 else f"not in ({', '.join(ids)})"
    names = [dataset.dims[end] for end in ends] if axis in ends else [dim]
    condition = " and ".join(f"{quoted(name)} {test}" for name in names)
    remedy = f'Give --where "{condition}".'
    if settings.model.where:
        remedy = f'Join "{condition}" to --where with `and`.'
    if not settings.run.show_values:
        remedy += " --show-values prints the ID."
    return Notice(
        "total_node",
        f"The counts of {counted(len(nodes), 'node')} of {dim} are sums of those of other nodes, as a total's are. "
        "The fit then counts those flows twice, which moves the estimates and their errors.",
        remedy,
    )


def _literal(value: object) -> str:
    """An id as a condition spells it."""
    if isinstance(value, int | float):
        return str(value).lower()
    return f'"{value}"' if "'" in str(value) else f"'{value}'"

"""Totals that are listed as a node, such as a partner "World". They are found from the counts, not from a name.

A fibre is the cells that differ on one axis only. A total is a node whose count is, fibre after fibre, the sum of the
counts of the other nodes, or of most of them. An honest node may be as large, but does not follow that sum.
"""

from collections.abc import Iterator

import numpy as np

from polyads_cli.data.dataset import Dataset
from polyads_cli.data.edges.ids import id_values
from polyads_cli.data.keys import group_rows
from polyads_cli.errors import Notice
from polyads_cli.formula.parser import quoted
from polyads_cli.spec.options import Settings

# The check looks at the whole fibres among about so many edges.
_SAMPLE_EDGES = 1 << 17
# A total has half of all the counts, a third beside one level of subtotals, and a quarter beside two.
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
        shares = np.bincount(edges[:, axis], counts) / counts.sum()
        large = np.flatnonzero(shares >= _LEAST_SHARE)
        if not len(large):
            continue
        fibres = group_rows(edges, [other for other in range(len(dataset.dims)) if other != axis])[0]
        for node in large[np.argsort(-shares[large], kind="stable")]:
            if _is_total(int(node), edges[:, axis], fibres, counts):
                yield _notice(dataset, axis, int(node), settings)
                break


def _whole_fibres(dataset: Dataset, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """The edges and counts of some fibres along an axis: those at evenly spaced nodes of the other axes."""
    edges, counts = dataset.edges, dataset.counts
    others = [other for other in range(len(dataset.dims)) if other != axis]
    for other in sorted(others, key=lambda other: -dataset.sizes[other]):
        step = len(edges) // _SAMPLE_EDGES
        if step > 1:
            is_chosen = np.zeros(dataset.sizes[other], np.bool_)
            is_chosen[::step] = True
            is_chosen[edges[0, other]] = True  # So that some edge is.
            rows = np.flatnonzero(is_chosen[edges[:, other]])
            edges, counts = edges[rows], counts[rows]
    return edges, counts


def _is_total(node: int, nodes: np.ndarray, fibres: np.ndarray, counts: np.ndarray) -> bool:
    """`nodes`, `fibres` and `counts` describe each edge."""
    n_fibres = int(fibres.max()) + 1
    is_own = nodes == node
    own = np.bincount(fibres[is_own], counts[is_own], n_fibres)
    # Rounding moves a sum by far less than the noise of a count, and by little of an amount.
    tolerance = np.minimum(0.1 * np.sqrt(own), 0.01 * own)
    nodes, fibres, counts = nodes[~is_own], fibres[~is_own], counts[~is_own]
    most_left_out = min(_MOST_LEFT_OUT, n_fibres // _FIBRES_FOR_A_CHOICE, (len(np.unique(nodes)) - 1) // 2)

    for left_out in range(most_left_out + 1):
        excess = np.bincount(fibres, counts, n_fibres) - own
        # With a single part, a node would be a copy and not a sum.
        is_sum = (np.bincount(fibres, minlength=n_fibres) > 1) & (own > 0)
        if is_sum.sum() < _LEAST_FIBRES:
            return False
        if (np.abs(excess) <= tolerance)[is_sum].mean() >= _NEARLY_ALL:
            return True
        if not left_out and (excess <= tolerance)[is_sum].all():
            return bool((-excess <= _UNLISTED_SHARE * own)[is_sum].mean() >= _MOSTLY)
        outsider = _outsider(nodes, counts, excess[fibres], tolerance[fibres])
        if outsider is None:
            return False
        kept = nodes != outsider
        nodes, fibres, counts = nodes[kept], fibres[kept], counts[kept]
    return False


def _outsider(nodes: np.ndarray, counts: np.ndarray, excess: np.ndarray, tolerance: np.ndarray) -> int | None:
    """The node that best explains the excess of the sum over the total, among those that nowhere exceed it."""
    degrees = np.bincount(nodes)
    fitting = np.bincount(nodes, counts <= excess + tolerance)
    candidates = np.flatnonzero((degrees > 0) & (fitting == degrees))
    if not len(candidates):
        return None
    overlap = np.bincount(nodes, counts * excess)[candidates]
    return int(candidates[np.argmax(overlap / np.sqrt(np.bincount(nodes, counts**2)[candidates]))])


def _notice(dataset: Dataset, axis: int, node: int, settings: Settings) -> Notice:
    dim = dataset.dims[axis]
    ends = dataset.undirected or ()
    written = "ID"
    if settings.run.show_values:
        written = _literal(id_values(dataset.labels[axis], settings.reading, dim)[node])
    names = [dataset.dims[end] for end in ends] if axis in ends else [dim]
    condition = " and ".join(f"{quoted(name)} != {written}" for name in names)
    if settings.model.where:
        remedy = f'Leave it out by joining "{condition}" to --where with `and`.'
    else:
        remedy = f'Leave it out with --where "{condition}".'
    if not settings.run.show_values:
        remedy += " --show-values prints its id."
    return Notice(
        "total_node",
        f"The counts of one node of {dim} are the sums of those of the others, or of most of them, as a total's are. "
        "The fit then counts them twice, which moves the estimates and their errors.",
        remedy,
    )


def _literal(value: object) -> str:
    """An id as a condition spells it."""
    if isinstance(value, int | float):
        return str(value).lower()
    return f'"{value}"' if "'" in str(value) else f"'{value}'"

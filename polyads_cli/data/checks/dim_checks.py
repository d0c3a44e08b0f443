"""Dims that are not free to combine: one with a single node, one nested in others, or two ends of a link."""

import itertools
from collections.abc import Iterator

import numpy as np

from polyads_cli.data.covariates.dependence import LevelFinder
from polyads_cli.data.covariates.factors import all_hold
from polyads_cli.data.dataset import Dataset
from polyads_cli.data.edges.ids import positions
from polyads_cli.data.keys import group_rows
from polyads_cli.errors import DataError, NothingToEstimateError, Notice
from polyads_cli.formula.parser import quoted

_EXPECTED_ON_DIAGONAL = 4.5  # By chance, none of so many expected pairs shows about once in a hundred times.
_EXPECTED_BOTH_WAYS = 20  # Each such link counts twice, so none shows about once in 20,000 times.
# With fewer links, nodes at both ends or repeated keys than these, a pattern may be chance.
_LEAST_LINKS = 20
_LEAST_AT_BOTH_ENDS = 5
_LEAST_REPEATS = 10
_PROBE_CELLS = 1 << 18
_QUICK_LOOK_ROWS = 1000


def refuse_lone_nodes(dataset: Dataset, seen: np.ndarray) -> None:
    """`seen` holds the observed cells that have a row."""
    lone = [axis for axis in range(seen.shape[1]) if (seen[:_QUICK_LOOK_ROWS, axis] == seen[0, axis]).all()]
    lone = [axis for axis in lone if (seen[:, axis] == seen[0, axis]).all()]
    free = frozenset(range(seen.shape[1])) - set(lone)
    effect = dataset.effects.absorbing(free)
    if lone and effect:
        names = " and ".join(dataset.dims[axis] for axis in lone)
        advice = "Leave it out of --dims and of the effects." if len(free) > 1 else "A fit needs two dims that vary."
        raise NothingToEstimateError(
            f"Only one node of {names} is observed, so the fixed effect {effect} absorbs every cell. {advice}"
        )


def refuse_nested_dims(dataset: Dataset, seen: np.ndarray) -> None:
    """A county has no cell in another state, and must not be a zero there."""
    dims = dataset.dims
    axes = range(len(dims))
    finder = LevelFinder(seen, dims)
    for size in (2, 1) if len(dims) > 3 else (1,):  # A pair's id is the one to go, though it also fixes each end.
        for inner in itertools.combinations(axes, size):
            for outer in (axis for axis in axes if axis not in inner):
                hopeless = dataset.effects.absorbing(frozenset(axes) - {outer}) and len(dims) > 2
                if dataset.effects.absorbing(frozenset((*inner, outer))) and not hopeless:
                    continue  # That effect has no positive count in an impossible cell, which drops out.
                if finder.determines(inner, seen[:, outer], _LEAST_REPEATS) and _has_zeros(dataset, seen, outer):
                    fewer = next(((one,) for one in inner if finder.determines((one,), seen[:, outer], 0)), inner)
                    raise (NothingToEstimateError if hopeless else DataError)(_nesting(dims, fewer, outer))


def _has_zeros(dataset: Dataset, seen: np.ndarray, outer: int) -> bool:
    cells = seen[:: len(seen) // _PROBE_CELLS + 1]
    moved = cells.copy()
    moved[:, outer] = np.random.default_rng(0).permutation(cells[:, outer])
    return bool(all_hold(dataset.mask, moved[moved[:, outer] != cells[:, outer]], dataset.columns).any())


def _nesting(dims: tuple[str, ...], inner: tuple[int, ...], outer: int) -> str:
    nested = ",".join(dims[axis] for axis in inner)
    group = dims[outer]
    rest = ",".join(dim for dim in dims if dim != group)
    advice = ""
    if len(dims) > 2:
        advice = f"Give --dims {rest}: {group} can still be a fixed effect, or a cluster. "
    return (
        f"{nested} is nested in {group}: each {nested} has rows in one {group} only, and would be read as a zero in "
        f"every other. {advice}If those cells can occur, list one of them with a count of 0."
    )


def twins(dataset: Dataset, one: int, other: int) -> np.ndarray | None:
    """If two axes share most of their ids: for each node of one, the node of the other with the same id, or -1."""
    fewer, more = sorted((dataset.sizes[one], dataset.sizes[other]))
    if 2 * fewer < more:
        return None
    twin = positions(dataset.labels[other].cast(str), dataset.labels[one].cast(str))
    return twin if 2 * np.count_nonzero(twin >= 0) >= more else None


def shared_id_warnings(dataset: Dataset, reads_zeros: bool) -> Iterator[Notice]:
    """What two dims with the same ids suggest about the diagonal and about the direction of the links."""
    for one, other in itertools.combinations(range(len(dataset.dims)), 2):
        twin = twins(dataset, one, other)
        if twin is None:
            continue
        if reads_zeros:
            yield from _empty_diagonal(dataset, one, other, twin)
        if not dataset.undirected:
            yield from _undirected(dataset, one, other, twin)


def _empty_diagonal(dataset: Dataset, one: int, other: int, twin: np.ndarray) -> Iterator[Notice]:
    edges = dataset.edges
    shared = np.flatnonzero(twin >= 0)
    if (twin[edges[:, one]] == edges[:, other]).any():
        return
    pairs = group_rows(edges, (one, other))[1].keys
    leaving = np.bincount(pairs[:, 0], minlength=len(twin))[shared]
    arriving = np.bincount(pairs[:, 1], minlength=dataset.sizes[other])[twin[shared]]
    diagonal = edges[twin[edges[:, one]] >= 0][:_PROBE_CELLS]
    diagonal[:, other] = twin[diagonal[:, one]]
    is_expected = (leaving * arriving).sum() >= _EXPECTED_ON_DIAGONAL * len(pairs)
    if is_expected and all_hold(dataset.mask, diagonal, dataset.columns).any():
        a = quoted(dataset.dims[one])
        b = quoted(dataset.dims[other])
        yield Notice(
            "empty_diagonal",
            f"{a} and {b} share their ids, yet no count is positive where they are equal. Those cells are read as "
            "zeros.",
            f'If they cannot occur or are not recorded, give --where "{a} != {b}".',
        )


def _undirected(dataset: Dataset, one: int, other: int, twin: np.ndarray) -> Iterator[Notice]:
    # Links among a sample of the nodes, so that a link comes with its image.
    share = (4 * _PROBE_CELLS / len(dataset.edges)) ** 0.5
    chosen = np.flatnonzero((twin >= 0) & (np.random.default_rng(0).random(len(twin)) < share))
    forth = np.full(len(twin), -1, np.int32)
    back = np.full(dataset.sizes[other], -1, np.int32)
    forth[chosen] = twin[chosen]
    back[twin[chosen]] = chosen
    rows = np.flatnonzero((forth >= 0)[dataset.edges[:, one]] & (back >= 0)[dataset.edges[:, other]])
    rows = rows[forth[dataset.edges[rows, one]] != dataset.edges[rows, other]]
    if len(rows) < _LEAST_LINKS:
        return
    edges = dataset.edges[rows]
    counts = dataset.counts[rows]
    axes = range(len(dataset.dims))
    images = edges.copy()
    images[:, one] = back[edges[:, other]]
    images[:, other] = forth[edges[:, one]]
    found = group_rows(edges, axes)[1].find(images, axes)
    a = dataset.dims[one]
    b = dataset.dims[other]
    advice = f"If a link has no direction, give --undirected {a},{b}."
    if (found >= 0).all() and np.allclose(counts[found], counts, rtol=1e-9):
        yield Notice(
            "symmetric_table",
            f"Every count is the same when {a} and {b} are swapped. Each link is then counted twice, and the standard "
            "errors are too small.",
            advice,
        )
    elif (found < 0).all():
        images = images[all_hold(dataset.mask, images, dataset.columns)]
        is_triangle = len(images) >= _LEAST_LINKS and len(np.unique(forth[edges[:, one]] < edges[:, other])) == 1
        is_triangle &= len(np.intersect1d(forth[edges[:, one]], edges[:, other])) >= _LEAST_AT_BOTH_ENDS
        if is_triangle or _expected_edges(edges, images, one, other) >= _EXPECTED_BOTH_WAYS:
            yield Notice(
                "one_sided_table",
                f"{a} and {b} share their ids, yet no pair is listed in both directions. The other direction of each "
                "link is read as a zero.",
                advice,
            )


def _expected_edges(edges: np.ndarray, cells: np.ndarray, one: int, other: int) -> float:
    """How many of some cells would be edges if, within each period, the two ends were drawn independently."""

    def sharing(*without: int) -> np.ndarray:
        axes = [axis for axis in range(edges.shape[1]) if axis not in without]
        numbers, index = group_rows(edges, axes)
        return np.append(np.bincount(numbers), 0)[index.find(cells, axes)]

    return float(np.minimum(1, sharing(one) * sharing(other) / sharing(one, other)).sum())

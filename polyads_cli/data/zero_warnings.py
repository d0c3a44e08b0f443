"""Signs that some of the cells read as zeros are not zeros."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import polars as pl

from polyads_cli.data.columns import CellBatch, Column
from polyads_cli.data.factors import Factor, all_hold, batches
from polyads_cli.data.keys import group_rows
from polyads_cli.errors import Notice
from polyads_cli.spec.effects import Effects
from polyads_cli.spec.options import Model

_EXPECTED_ON_DIAGONAL = 4.5  # By chance, none of so many expected pairs shows about once in a hundred times.
_MANY_ZERO_ROWS = 0.05
_MANY_LONE_NODES = 0.02
_PROBE_CELLS = 1 << 18

SINGLE_EVENTS = Notice(
    "single_events",
    "No cell has more than one row, so --count-rows makes every count 1. If the file holds counts, name their column "
    "in its place. If it lists links, give --model logit.",
)


def empty_diagonals(
    edges: np.ndarray, labels: Sequence[pl.Series], mask: Sequence[Factor], columns: Mapping[str, Column], model: Model
) -> Iterator[Notice]:
    spelled = [ids.cast(pl.String) for ids in labels]
    for one, other in itertools.combinations(range(len(labels)), 2):
        position = {label: code for code, label in enumerate(spelled[other])}
        twin = np.array([position.get(label, -1) for label in spelled[one]], np.int32)
        shared = np.flatnonzero(twin >= 0)
        if 2 * len(shared) < max(len(twin), len(position)) or (twin[edges[:, one]] == edges[:, other]).any():
            continue
        pairs = group_rows(edges, (one, other))[1].keys
        leaving = np.bincount(pairs[:, 0], minlength=len(twin))[shared]
        arriving = np.bincount(pairs[:, 1], minlength=len(position))[twin[shared]]
        diagonal = edges[twin[edges[:, one]] >= 0][:_PROBE_CELLS]
        diagonal[:, other] = twin[diagonal[:, one]]
        if (leaving * arriving).sum() >= _EXPECTED_ON_DIAGONAL * len(pairs) and all_hold(mask, diagonal, columns).any():
            a, b = (dim if dim.isidentifier() else f"`{dim}`" for dim in (model.dims[one], model.dims[other]))
            yield Notice(
                "empty_diagonal",
                f"{a} and {b} share their ids, yet no count is positive where they are equal. Those cells are read as "
                f'zeros. If they cannot occur or are not recorded, give --where "{a} != {b}".',
            )


def hidden_small_counts(counts: np.ndarray, sizes: Sequence[int], model: Model, show_values: bool) -> Iterator[Notice]:
    smallest = counts.min()
    if smallest <= max(model.min_count, 1) or smallest % 1 or len(counts) > 0.9 * math.prod(sizes):
        return
    if np.count_nonzero(counts == smallest) >= 10 or (smallest >= 3 and not model.min_count and len(counts) >= 20):
        floor = f"{smallest:.0f}" if show_values else "K"
        flag = f"--min-count {floor}{'' if model.model == 'poisson' else ' with --model poisson'}"
        yield Notice(
            "hidden_small_counts",
            f"The smallest positive count is {'above --min-count' if model.min_count else 'high'}, as if smaller ones "
            f"were hidden. A floor that is too low biases the fit. If counts under {floor} are hidden, give {flag}."
            + " --show-values prints K."
            * (not show_values),
        )


def unlisted_zeros(n_rows: int, zeros: int, sizes: Sequence[int], model: Model) -> Iterator[Notice]:
    """If only positive cells are observed, being observed depends on the count."""
    if not zeros and n_rows < math.prod(sizes):
        advice = "--min-count 1 as well" if model.model == "poisson" else "--absent zero, or add their rows"
        yield Notice(
            "no_zero_rows",
            "Under --absent unobserved, no cell is a zero, since no row has a count of 0. If zeros occur and were left "
            f"out of the file, the fit is biased: give {advice}.",
        )


def unlisted_nodes(edges: np.ndarray, sizes: Sequence[int], effects: Effects) -> Iterator[Notice]:
    """A polyad along one dim can reach a node that has no edge. Many nodes with one edge suggest some with none."""
    for (axis,) in (family for family in effects.families if len(family) == 1):
        degrees, dim = np.bincount(edges[:, axis], minlength=sizes[axis]), effects.dims[axis]
        lone = int(np.count_nonzero(degrees == 1))
        if degrees.all() and lone >= max(3, _MANY_LONE_NODES * len(degrees)):
            yield Notice(
                "unlisted_nodes",
                f"{lone:,} nodes of {dim} have a single edge, so others may have none and be missing from the edge "
                f"list. No fixed effect involves {dim}, so leaving them out biases the fit. Add a row with a count of "
                "0 for each.",
            )


def is_known_at_edges_alone(column: Column, edges: np.ndarray, zeros: np.ndarray) -> bool:
    """Whether a column is known at every edge, and at no zero cell that does not share its key with one."""
    if not all(batch.column("")[1].all() for batch in batches(edges, {"": column})):
        return False
    axes = sorted(column.level)
    known = zeros[CellBatch(zeros, {"": column}).column("")[1]]
    return len(axes) > 1 and bool((group_rows(edges, axes)[1].find(known, axes) >= 0).all())


def missing_rows(
    cells: np.ndarray, zeros: int, mask: Sequence[Factor], columns: Mapping[str, Column], needs_fibres: bool
) -> Iterator[Notice]:
    """A file that writes out its zeros probably means something else by a missing row."""
    if zeros < _MANY_ZERO_ROWS * len(cells):
        return
    axes = range(cells.shape[1])
    nodes = [np.flatnonzero(np.bincount(cells[:, axis])).astype(np.int32) for axis in axes]
    total = math.prod(map(len, nodes))
    if len(cells) == total:
        return
    for axis in reversed(axes) if needs_fibres else ():  # No polyad reaches into a fibre that has no row.
        if len(group_rows(cells, set(axes) - {axis})[1]) * len(nodes[axis]) == len(cells):
            return
    if total <= 4 * _PROBE_CELLS:
        probes = np.stack([grid.ravel() for grid in np.meshgrid(*nodes)], axis=1)
    else:
        random = np.random.default_rng(0)
        probes = np.stack([random.choice(codes, _PROBE_CELLS) for codes in nodes], axis=1)
    absent = probes[group_rows(cells, axes)[1].find(probes, axes) < 0]
    if all_hold(mask, absent, columns).any():
        yield Notice(
            "missing_rows",
            f"The edge list has {zeros:,} rows with a count of 0, yet other cells have no row. Those are read as "
            "zeros too. If they were not observed, give --absent unobserved.",
        )

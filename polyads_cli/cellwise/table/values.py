"""The terms and the offset at the table's cells.

A column is a number for the fibre times a profile along the inner axis. Where fibres share their profiles, as under
`distance:post`, it takes next to no memory.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from polyads_cli.cellwise.arrays import Codes, Floats, Ints
from polyads_cli.cellwise.table.table import Cells, Run, Table
from polyads_cli.data.columns import CellBatch
from polyads_cli.data.dataset import Dataset
from polyads_cli.data.factors import BATCH_CELLS, Factor, Term, batches, product
from polyads_cli.data.keys import first_rows, group_rows
from polyads_cli.data.unusable import explain_unusable
from polyads_cli.runtime.kernels import kernel

_MOST_BAD_CELLS = 200_000
Product = tuple[Factor, ...]


class Values(NamedTuple):
    """Column k is scale[scale_of[k], fibre] times an entry of `profiles`. The offset is the last column.

    The entry is first[k] + cell if shared_of[k] is -1, and else first[k] + shared[shared_of[k], fibre] * width + node.
    """

    profiles: Floats
    first: Ints
    scale: Floats
    scale_of: Ints
    shared: Codes
    shared_of: Ints
    width: int


def columns_of(dataset: Dataset) -> list[Term]:
    return [*dataset.terms, *([dataset.offset] if dataset.offset else [])]


def _split(term: Term, inner: int) -> tuple[Product, Product]:
    """The factors that are fixed along a fibre, and the others."""
    return tuple(f for f in term.factors if inner not in f.level), tuple(f for f in term.factors if inner in f.level)


def _axes(moving: Product, inner: int) -> frozenset[int]:
    return frozenset(axis for factor in moving for axis in factor.level) - {inner}


def about_bytes(dataset: Dataset, inner: int, n_fibres: int, n_cells: int) -> int:
    fixed, moving = map(set, zip(*(_split(term, inner) for term in columns_of(dataset)), strict=True))
    full = (math.prod(dataset.sizes[axis] for axis in _axes(part, inner) | {inner}) for part in moving)
    return 8 * (n_fibres * (len(fixed) + 1) + sum(min(size, n_cells) for size in full))


def tabulate(table: Table, dataset: Dataset, needed_by: str) -> Values:
    inner, width = table.inner, table.width
    fixed, moving = zip(*(_split(term, inner) for term in columns_of(dataset)), strict=True)
    groupings = {axes: group_rows(table.fibres, sorted(axes)) for axes in {_axes(part, inner) for part in moving}}
    sharing = [axes for axes, (_, index) in groupings.items() if 2 * len(index) * width <= len(table)]
    parts, scales = list(dict.fromkeys(moving)), list(dict.fromkeys(fixed))
    shared_of = {part: sharing.index(axes) if (axes := _axes(part, inner)) in sharing else -1 for part in parts}
    sizes = [len(groupings[sharing[shared_of[p]]][1]) * width if shared_of[p] >= 0 else len(table) for p in parts]
    first = dict(zip(parts, np.cumsum([0, *sizes]).tolist(), strict=False))
    profiles = np.empty(sum(sizes))

    def fill(number: int, cells: np.ndarray, done: int) -> None:
        batch = CellBatch(cells, dataset.columns)
        for part in (part for part in parts if shared_of[part] == number):
            profiles[first[part] + done :][: len(cells)] = product(part, batch)

    for run in table.runs() if -1 in shared_of.values() else ():
        fill(-1, run.nodes(), run.cells.start)
    for number, axes in enumerate(sharing):
        examples = table.fibres[first_rows(groupings[axes][0], len(groupings[axes][1]))]
        for low in range(0, len(examples), step := max(1, BATCH_CELLS // width)):
            cells = np.repeat(examples[low : low + step], width, axis=0)
            cells[:, inner] = np.tile(table.inner_nodes, len(cells) // width)
            fill(number, cells, low * width)
    by_batch = [[product(part, batch) for part in scales] for batch in batches(table.fibres, dataset.columns)]
    values = Values(
        profiles=profiles,
        first=np.array([first[part] for part in moving], np.int64),
        scale=np.concatenate(by_batch, axis=1),
        scale_of=np.array([scales.index(part) for part in fixed], np.int64),
        shared=np.array([groupings[axes][0] for axes in sharing], np.int32).reshape(-1, len(table.fibres)),
        shared_of=np.array([shared_of[part] for part in moving], np.int64),
        width=width,
    )
    _require_finite(table, values, dataset, needed_by)
    return values


def values_in(run: Run, values: Values, columns: Sequence[int], out: np.ndarray | None = None) -> np.ndarray:
    """Some columns at a run's cells, side by side. `out` may have more."""
    out = np.empty((len(run), len(columns))) if out is None else out
    _gather(run.table.cells, values, run.fibres.start, run.fibres.stop, np.array(columns, np.int64), out)
    return out


def _require_finite(table: Table, values: Values, dataset: Dataset, needed_by: str) -> None:
    if np.isfinite(values.profiles).all() and np.isfinite(values.scale).all():
        return
    bad: list[np.ndarray] = []
    for run in table.runs():
        bad.append(run.nodes()[~np.isfinite(values_in(run, values, range(len(values.first)))).all(axis=1)])
        if sum(map(len, bad)) >= _MOST_BAD_CELLS:
            break
    if len(cells := np.concatenate(bad)):
        raise explain_unusable(dataset, cells, needed_by, len(cells) < _MOST_BAD_CELLS)


@kernel
def _gather(cells: Cells, values: Values, low: int, high: int, columns: Ints, out: Floats) -> None:
    """Overwrite out[cell, n] with column columns[n], for the fibres from `low` to `high`."""
    origin, node, profiles = np.uint64(cells.start[low]), cells.local[0], values.profiles
    for n, k in enumerate(columns):
        scales, shared_of = values.scale[values.scale_of[k]], values.shared_of[k]
        for fibre in range(low, high):
            scale, first = scales[fibre], np.uint64(values.first[k])
            own = range(np.uint64(cells.start[fibre]), np.uint64(cells.start[fibre + 1]))
            if shared_of < 0:
                for c in own:
                    out[c - origin, n] = scale * profiles[first + c]
            else:
                first += np.uint64(values.shared[shared_of, fibre] * values.width)
                for c in own:
                    out[c - origin, n] = scale * profiles[first + node[c]]

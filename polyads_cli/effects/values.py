"""The nodes that each term rests on, for the rules on disclosure.

The terms and the offset at the table's cells.

A column is a number for the fibre times a profile along the inner axis. Where fibres share their profiles, as under
`distance:post`, it takes next to no memory.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from polyads_cli.data.checks.unusable import explain_unusable
from polyads_cli.data.covariates.columns import CellBatch
from polyads_cli.data.covariates.factors import BATCH_CELLS, Factor, Term, batches, product
from polyads_cli.data.dataset import Dataset
from polyads_cli.data.keys import first_rows, group_rows
from polyads_cli.effects.table import Cells, CellTable, Run
from polyads_cli.inference.estimate import Support
from polyads_cli.runtime.arrays import Codes, Flags, Floats, Ints
from polyads_cli.runtime.executors import Executor
from polyads_cli.runtime.kernels import kernel

_MOST_BAD_CELLS = 200_000
Product = tuple[Factor, ...]


class TermValues(NamedTuple):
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


def tabulate(table: CellTable, dataset: Dataset, needed_by: str) -> TermValues:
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
    values = TermValues(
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


def values_in(run: Run, values: TermValues, columns: Sequence[int], out: np.ndarray | None = None) -> np.ndarray:
    """Some columns at a run's cells, side by side. `out` may have more."""
    out = np.empty((len(run), len(columns))) if out is None else out
    _gather(run.table.cells, values, run.fibres.start, run.fibres.stop, np.array(columns, np.int64), out)
    return out


def _require_finite(table: CellTable, values: TermValues, dataset: Dataset, needed_by: str) -> None:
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
def _gather(cells: Cells, values: TermValues, low: int, high: int, columns: Ints, out: Floats) -> None:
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


_RUN_NUMBERS = 1 << 20


def support_of(
    table: CellTable, values: TermValues, terms: list[int], sizes: tuple[int, ...], executor: Executor
) -> Support:
    """A term rests on the cells in use where it is not 0, within the groups where it varies."""
    by_fibre = np.zeros((len(terms) + 1, len(table.fibres)), np.bool_)
    marks = [np.zeros((len(terms) + 1, size), np.bool_) for size in sizes]
    cells = np.zeros(len(terms), np.int64)

    def mark(_: None, run: Run) -> tuple[np.ndarray, np.ndarray]:
        by_node = np.zeros((len(terms) + 1, table.width), np.bool_)
        x = values_in(run, values, terms)
        _mark(table.cells, run.low, run.high, x, by_fibre, by_node)
        return by_node, np.count_nonzero((x != 0)[table.cells.live[run.cells]], axis=0)

    for by_node, in_run in executor.map(mark, None, table.runs(_RUN_NUMBERS // len(terms))):
        marks[table.inner][:, table.inner_nodes] |= by_node
        cells += in_run
    for axis in set(range(len(sizes))) - {table.inner}:
        for row, chosen in zip(marks[axis], by_fibre, strict=True):
            row[table.fibres[chosen, axis]] = True
    return Support(terms, marks, cells)


@kernel
def _mark(cells: Cells, low: int, high: int, x: Floats, by_fibre: Flags, by_node: Flags) -> None:
    """`x` has a column for each term. The marks have a row for each, and a last one for the fit."""
    group_start, start, live, node = cells.group_start, cells.start, cells.live, cells.local[0]
    origin = np.uint64(start[group_start[low]])
    for group in range(low, high):
        first, end = np.uint64(start[group_start[group]]), np.uint64(start[group_start[group + 1]])
        for k in range(len(by_node)):
            is_fit, seen = k == x.shape[1], np.nan
            varies = is_fit
            for c in range(first, first if is_fit else end):
                if live[c]:
                    varies, seen = not np.isnan(seen) and x[c - origin, k] != seen, x[c - origin, k]
                    if varies:
                        break
            for fibre in range(group_start[group], group_start[group + 1] if varies else 0):
                rests = False
                for c in range(np.uint64(start[fibre]), np.uint64(start[fibre + 1])):
                    if live[c] and (is_fit or x[c - origin, k] != 0):
                        by_node[k, node[c]] = rests = True
                by_fibre[k, fibre] = rests

"""The nodes that each term rests on, for the rules on disclosure."""

import numpy as np

from polyads_cli.cellwise.arrays import Flags, Floats
from polyads_cli.cellwise.table.table import Cells, Run, Table
from polyads_cli.cellwise.table.values import Values, values_in
from polyads_cli.estimate.estimate import Support
from polyads_cli.runtime.executors import Executor
from polyads_cli.runtime.kernels import kernel

_RUN_NUMBERS = 1 << 20


def support_of(table: Table, values: Values, terms: list[int], sizes: tuple[int, ...], executor: Executor) -> Support:
    """A term rests on the cells in use where it is not 0, within the groups where it varies."""
    by_fibre = np.zeros((len(terms) + 1, len(table.fibres)), np.bool_)
    marks = [np.zeros((len(terms) + 1, size), np.bool_) for size in sizes]

    def mark(_: None, run: Run) -> np.ndarray:
        by_node = np.zeros((len(terms) + 1, table.width), np.bool_)
        _mark(table.cells, run.low, run.high, values_in(run, values, terms), by_fibre, by_node)
        return by_node

    for by_node in executor.map(mark, None, table.runs(_RUN_NUMBERS // len(terms))):
        marks[table.inner][:, table.inner_nodes] |= by_node
    for axis in set(range(len(sizes))) - {table.inner}:
        for row, chosen in zip(marks[axis], by_fibre, strict=True):
            row[table.fibres[chosen, axis]] = True
    return Support(terms, marks)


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

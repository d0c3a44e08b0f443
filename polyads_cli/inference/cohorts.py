"""The weights by which a report averages staggered terms: the cells in use of each cohort and period."""

from typing import Any

import numpy as np

from polyads_cli.data.covariates.columns import CellBatch
from polyads_cli.data.covariates.factors import BATCH_CELLS, all_hold, product
from polyads_cli.data.dataset import Dataset
from polyads_cli.data.keys import group_rows
from polyads_cli.inference.estimate import Support


def staggered_with_cells(dataset: Dataset, support: Support, shown: list[int]) -> list[dict[str, Any]]:
    """Only the `shown` terms get their number of cells, so that a withheld cohort's size is withheld too."""
    if support.cells is None:
        counts = _cells_in_groups_with_edges(dataset, shown)
    else:
        counts = support.cells[[support.terms.index(term) for term in shown]]
    images = 2 if dataset.undirected else 1
    cells = {dataset.terms[term].name: int(count) // images for term, count in zip(shown, counts, strict=True)}
    return [{**part, "cells": cells.get(part["term"])} for part in dataset.resolved["staggered"]]


def _cells_in_groups_with_edges(dataset: Dataset, terms: list[int]) -> np.ndarray:
    """For polyads, which have no table: the observed cells where a term is not 0, and each effect has an edge.

    Polyads cancel an effect on every set of all dims but one, so those are the groups.
    """
    axes = range(len(dataset.dims))
    others = [[axis for axis in axes if axis != left_out] for left_out in axes]
    groups = [group_rows(dataset.edges, kept)[1] for kept in others]
    shortest = int(np.argmin(dataset.sizes))
    length = dataset.sizes[shortest]
    step = max(1, BATCH_CELLS // length)
    counts = np.zeros(len(terms), np.int64)
    for first in range(0, len(groups[shortest]), step):
        keys = groups[shortest].keys[first : first + step]
        along = np.tile(np.arange(length), len(keys))
        cells = np.ascontiguousarray(np.insert(np.repeat(keys, length, axis=0), shortest, along, axis=1))
        for index, kept in zip(groups, others, strict=True):
            cells = cells[index.find(cells, kept) >= 0]
        batch = CellBatch(cells[all_hold(dataset.mask, cells, dataset.columns)], dataset.columns)
        counts += [np.count_nonzero(product(dataset.terms[term].factors, batch)) for term in terms]
    return counts

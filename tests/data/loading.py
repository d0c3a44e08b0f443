"""Loading a frame as a fit would, without fitting it."""

import numpy as np

from polyads_cli.data.covariates.columns import CellBatch
from polyads_cli.data.covariates.factors import all_hold, product
from polyads_cli.data.load import load_dataset
from polyads_cli.spec.options import resolve_settings


def load(frame, dims, formula, **options):
    return load_dataset(frame, resolve_settings({"dims": dims, "formula": formula, **options}))


def warned(dataset):
    return {notice.code: notice.message for notice in dataset.notices}


def every_cell(dataset):
    return np.ascontiguousarray(np.indices(dataset.sizes, np.int32).reshape(len(dataset.dims), -1).T)


def observed_cells(dataset):
    cells = every_cell(dataset)
    return cells[all_hold(dataset.mask, cells, dataset.columns)]


def spelled_out(dataset):
    """Every observed cell with its count and its terms."""
    cells, counts = observed_cells(dataset), np.zeros(dataset.sizes)
    counts[tuple(dataset.edges.T)] = dataset.counts
    terms = [product(term.factors, CellBatch(cells, dataset.columns)) for term in dataset.terms]
    return np.column_stack([cells, counts[tuple(cells.T)], *terms])


def partition(codes):
    """Each row's group, numbered in order of first appearance."""
    numbers = {}
    return [numbers.setdefault(tuple(np.atleast_1d(row)), len(numbers)) for row in codes]

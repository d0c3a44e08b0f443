"""From the table to the events that the chains move."""

from dataclasses import dataclass

import numpy as np

from polyads_cli.cellwise.cycles.chains import Network
from polyads_cli.cellwise.cycles.worms import Events
from polyads_cli.cellwise.netting.netter import Netter
from polyads_cli.cellwise.netting.passes import Passes
from polyads_cli.cellwise.ppml.means import set_means
from polyads_cli.cellwise.table.clusters import Clustering
from polyads_cli.cellwise.table.table import Run
from polyads_cli.cellwise.table.values import columns_of
from polyads_cli.cellwise.terms import Verdicts
from polyads_cli.data.dataset import Dataset

_ACCURACY = 1e-4
_LEAST_PRECISION = 1e-9


@dataclass(frozen=True, eq=False)
class Scales:
    """What least squares says of the terms that the chains carry."""

    terms: list[int]
    information: np.ndarray
    """PPML's, which is of the order of the chain's."""
    reach: np.ndarray
    """The typical size of x~ where the information lies."""
    noise: np.ndarray
    """The variance of sum(x y) that rounding in the stored values could cause."""


def make_network(
    passes: Passes, dataset: Dataset, verdicts: Verdicts, clusterings: list[Clustering], links_only: bool, seed: int
) -> tuple[Network, Scales]:
    """Terms and offset are taken net of the effects. No cycle's odds change, and worms are not trapped."""
    table, cells = passes.table, passes.table.cells
    _weigh_by_margins(passes)
    netter = Netter(passes, columns_of(dataset), verdicts.standing())
    netted = netter.solve(None, _ACCURACY)
    verdicts.note_redundant(netter.terms, netted.rank)
    verdicts.standing()
    netter.keep(free := netted.rank.independent)
    for_offset = Netter(passes, columns_of(dataset), [len(dataset.terms)]) if dataset.offset else None
    if for_offset:
        for_offset.solve(None, _ACCURACY)

    shape = (len(table.fibres), table.width)
    x, offset = np.zeros((*shape, len(free))), np.full(shape, -np.inf)
    pair, period = np.repeat(np.arange(shape[0], dtype=np.uint32), np.diff(cells.start)), cells.local[0]
    for run in table.runs():
        x[pair[run.cells], period[run.cells]] = netter.net(run)
        offset[pair[run.cells], period[run.cells]] = for_offset.net(run)[:, 0] if for_offset else 0
    by_cluster = []
    for clustering in clusterings:
        if clustering.by_fibre and clustering.numbers is not None:
            numbers = clustering.numbers[:, None].copy()
        else:
            numbers = np.zeros(shape, np.int32)
            numbers[pair, period] = clustering.of_cells(Run(table, 0, shape[0]))
        by_cluster.append((numbers, clustering.size))
    counts = cells.y.astype(np.int64)
    observed, ends = np.repeat(period, counts), cells.base // np.uint32(table.width)
    per_period = np.bincount(observed, minlength=table.width)
    events = Events(np.repeat(pair, counts), ends, x, per_period, table.n_effects // table.width, links_only)
    information = netted.information[np.ix_(free, free)]
    noise = np.maximum(netted.noise[free], _LEAST_PRECISION**2 * np.diag(information))
    return Network(events, observed, offset, by_cluster, seed), Scales(
        netter.terms, information, netted.reach[free], noise
    )


def _weigh_by_margins(passes: Passes) -> None:
    """Rough means that depend on the margins alone, so that the net terms are fixed along the chain."""
    table = passes.table
    totals = passes.totals(lambda run: table.cells.y[run.cells]).reshape(-1, table.width)
    effects, second = np.log(np.maximum(totals, 1)), table.first_effect[1] // table.width
    effects[second:] -= np.log(np.maximum(totals[second:].sum(axis=0), 1))
    set_means(passes, np.zeros(len(passes.values.first)), effects.ravel())

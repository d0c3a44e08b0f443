"""The sums over clusters behind PPML's variances, and the pull behind its correction, in one pass.

With u a cluster's sum of x~ S, and u* the same with leverage undone, the middle of the sandwich is the sum of u u' for
`robust`, of the symmetric part of u* u' for `adjusted`, and of u* u*' for `jackknife`.
"""

from dataclasses import dataclass

import numpy as np

from polyads_cli.effects.clusters import Clusters
from polyads_cli.effects.table import Run
from polyads_cli.inference.newton import inverse
from polyads_cli.methods.ppml.leverage import Leverage
from polyads_cli.methods.ppml.newton import Fit
from polyads_cli.methods.ppml.weidner_zylkin import NodeBlocks
from polyads_cli.runtime.arrays import Codes, Floats, Ints
from polyads_cli.runtime.kernels import kernel
from polyads_cli.runtime.progress import Progress

_RUN_NUMBERS = 1 << 19
_MOST_CLUSTER_INFORMATION = 2e7
_PLAIN, _UNDONE, _SHARE = range(3)


@dataclass(frozen=True, eq=False)
class Sandwich:
    """Vectors and matrices are over the fit's terms."""

    covariances: dict[str, np.ndarray]
    plain: np.ndarray
    """The `robust` covariance without its factor for few clusters."""
    cell_variances: np.ndarray
    """Those of independent cells. A variance far below them is rounding noise."""
    bias: np.ndarray
    informing: np.ndarray
    """The number of equal clusters that would hold each term's information as unevenly as the true ones do."""
    pearson: float


class _Squares:
    def __init__(self, n_terms: int) -> None:
        self.products, self.shares = np.zeros((2 * n_terms, 2 * n_terms)), np.zeros(n_terms)

    def add(self, sums: np.ndarray) -> None:
        """`sums` has a row for each cluster: u, u*, and its share of each term's variance under Poisson."""
        both = len(self.products)
        self.products += sums[:, :both].T @ sums[:, :both]
        self.shares += np.square(sums[:, both : both + len(self.shares)]).sum(axis=0)


def sandwich(
    fit: Fit, clusters: Clusters, leverage: Leverage | None, nodes: NodeBlocks | None, progress: Progress
) -> Sandwich:
    passes, n_terms, bread = fit.netter.passes, len(fit.beta), inverse(fit.information)
    table, first = passes.table, clusters.terms[0]
    # Where a cluster holds several units, the terms' leverage is that of the whole cluster.
    units = len(table.group_cells) - 1 if leverage and leverage.by_group else len(table)
    by_cluster = bool(leverage) and len(clusters.ways) == 1 and first.size < units
    by_cluster &= first.size * n_terms**2 <= _MOST_CLUSTER_INFORMATION
    width, is_by_fibre = n_terms * (3 + n_terms * by_cluster), all(term.by_fibre for term in clusters.terms)
    per_share = bread / np.sqrt(np.diag(bread))

    def on_run(_: None, run: Run) -> tuple[np.ndarray, np.ndarray]:
        w, x = passes.weights[run.cells], np.ascontiguousarray(fit.netter.net(run))
        scores = undone = table.cells.y[run.cells] - w
        heavier = w
        if leverage:
            own = np.empty((len(w), 0)) if by_cluster else x
            undone = leverage.undo(run, scores, own, own if by_cluster else x @ bread)
            heavier = leverage.undo(run, w, own, own) if by_cluster and leverage.is_by_cell else w
        begins = np.append(0, np.cumsum(run.lengths)) if is_by_fibre else np.arange(len(w) + 1)
        rows, scaled = np.zeros((len(begins) - 1, width)), x @ per_share
        _sum_rows(begins, x, scaled, scores, undone, w, heavier, rows)
        squares = np.square(scores)
        pull = -(w * nodes.lift[run.cells]) @ x if nodes else np.zeros(n_terms)
        return rows, np.concatenate([pull, squares @ np.square(scaled), [(squares / np.where(w > 0, w, 1)).sum()]])

    runs = list(table.runs(max(1024, _RUN_NUMBERS // (n_terms if is_by_fibre else width))))
    sums = [None if term.numbers is None else np.zeros((term.size, width)) for term in clusters.terms]
    squares, totals = [_Squares(n_terms) for _ in sums], np.zeros(2 * n_terms + 1)
    progress.stage("Variance", len(runs))
    for run, (rows, part) in zip(runs, passes.executor.map(on_run, None, runs), strict=True):
        totals += part
        for term, own, squared in zip(clusters.terms, sums, squares, strict=True):
            if own is None or term.numbers is None:
                squared.add(rows)
            else:
                _add_rows(term.numbers[run.fibres] if is_by_fibre else term.of_cells(run), rows, own)
        progress.advance()
    for own, squared in zip(sums, squares, strict=True):
        if own is not None:
            squared.add(_without_own_information(own, bread) if by_cluster else own)

    products = np.tensordot([term.weight for term in clusters.terms], [squared.products for squared in squares], 1)
    blocks, small = products.reshape(2, n_terms, 2, n_terms), clusters.fewest / max(1, clusters.fewest - 1)
    middles = {"robust": small * blocks[_PLAIN, :, _PLAIN]}
    if leverage:
        middles |= {"adjusted": small * blocks[_UNDONE, :, _PLAIN], "jackknife": blocks[_UNDONE, :, _UNDONE]}
    covariances = {name: bread @ (middle + middle.T) @ bread / 2 for name, middle in middles.items()}
    return Sandwich(
        covariances=covariances,
        plain=covariances["robust"] / small,
        cell_variances=totals[n_terms:-1] * np.diag(bread),
        bias=bread @ totals[:n_terms] * (nodes.fewest / max(1, nodes.fewest - 1) if nodes else 0),
        informing=1 / np.max([squared.shares for squared in squares[: len(clusters.ways)]], axis=0),
        pearson=float(totals[-1]),
    )


def _without_own_information(sums: np.ndarray, bread: np.ndarray) -> np.ndarray:
    """Turn each u* into inv(I - J B) u*, with J the cluster's information. Where that is all of it, u* is 0."""
    n_terms, scale = len(bread), np.sqrt(np.diag(bread))
    root = np.linalg.cholesky(bread / scale / scale[:, None] + 1e-14 * np.eye(n_terms)) * scale[:, None]
    values, vectors = np.linalg.eigh(root.T @ sums[:, 3 * n_terms :].reshape(-1, n_terms, n_terms) @ root)
    along = np.einsum("ckn,ck->cn", vectors, sums[:, n_terms : 2 * n_terms] @ root)
    along /= np.where(values < 1 - 1e-7, 1 - values, np.inf)
    sums[:, n_terms : 2 * n_terms] = np.linalg.solve(root.T, np.einsum("ckn,cn->kc", vectors, along)).T
    return sums


@kernel
def _sum_rows(
    begins: Ints, x: Floats, scaled: Floats, scores: Floats, undone: Floats, w: Floats, heavier: Floats, out: Floats
) -> None:
    """Fill each row of `out`, which is 0, from its cells: u, u*, the shares and, if there is room, the information."""
    n_terms = x.shape[1]
    for row in range(len(out)):
        own = range(np.uint64(begins[row]), np.uint64(begins[row + 1]))
        for k in range(n_terms):
            plain, adjusted, share = 0.0, 0.0, 0.0
            for c in own:
                plain, adjusted = plain + x[c, k] * scores[c], adjusted + x[c, k] * undone[c]
                share += w[c] * scaled[c, k] * scaled[c, k]
            out[row, _PLAIN * n_terms + k], out[row, _UNDONE * n_terms + k] = plain, adjusted
            out[row, _SHARE * n_terms + k] = share
            for other in range(n_terms if out.shape[1] > 3 * n_terms else 0):
                for c in own:
                    out[row, (3 + k) * n_terms + other] += heavier[c] * x[c, k] * x[c, other]


@kernel
def _add_rows(numbers: Codes, rows: Floats, sums: Floats) -> None:
    for row in range(len(rows)):
        for column in range(rows.shape[1]):
            sums[numbers[row], column] += rows[row, column]

"""The sums over clusters behind PPML's variances, in one pass.

With u a cluster's sum of x~ S, and u* the same with leverage undone, the middle of the sandwich is the sum of u u' for
`robust`, of the symmetric part of u* u' for `adjusted`, and of u* u*' for `jackknife`.
"""

from dataclasses import dataclass

import numpy as np

from polyads_cli.effects.clusters import Clusters
from polyads_cli.effects.demeaning import Scores
from polyads_cli.effects.shard import Shard
from polyads_cli.errors import Notice
from polyads_cli.inference.covariance import without_negative_part
from polyads_cli.methods.ppml.leverage import Leverage
from polyads_cli.methods.ppml.newton import Fit
from polyads_cli.methods.ppml.weidner_zylkin import NodeBlocks
from polyads_cli.runtime.arrays import Floats, Ints
from polyads_cli.runtime.kernels import kernel
from polyads_cli.runtime.progress import Progress

_MOST_CLUSTER_INFORMATION = 2e7
_PLAIN, _UNDONE, _SHARE = range(3)


@dataclass(frozen=True, eq=False)
class Sandwich:
    """Vectors are over the fit's terms, and matrices over the columns of its basis."""

    covariances: dict[str, np.ndarray]
    plain: np.ndarray
    """The `robust` covariance without its factor for few clusters."""
    cell_variances: np.ndarray
    """Those of independent cells. A variance far below them is rounding noise."""
    bias: np.ndarray
    informing: np.ndarray
    """The number of equal clusters that would hold each term's information as unevenly as the true ones do."""
    carrying: np.ndarray
    """The same for the squared scores, which make up the variance. It is far lower where a few residuals are huge."""


def sandwich(
    fit: Fit,
    clusters: Clusters,
    leverage: Leverage | None,
    nodes: NodeBlocks | None,
    progress: Progress,
    scores_of: Scores | None = None,
) -> Sandwich:
    """The scores are Poisson's, unless `scores_of` gives others."""
    table = fit.table
    n_terms = len(fit.beta)
    bread = fit.bread
    # Where a cluster holds several units, the terms' leverage is that of the whole cluster.
    n_units = table.n_groups if leverage and leverage.by_group else len(table)
    n_clusters = clusters.terms[0].size
    by_cluster = bool(leverage) and len(clusters.terms) == 1 and n_clusters < n_units
    by_cluster &= n_clusters * n_terms**2 <= _MOST_CLUSTER_INFORMATION
    width = 3 * n_terms + n_terms**2 if by_cluster else 3 * n_terms
    under_poisson = np.diag(fit.in_terms(bread))
    per_share = fit.influence / np.sqrt(under_poisson)

    def rows_of(shard: Shard) -> tuple[np.ndarray, np.ndarray]:
        w = shard.weights
        x = np.ascontiguousarray(fit.residuals.at(shard))
        scores = scores_of(shard) if scores_of else shard.y - w
        undone = scores
        heavier = w
        if leverage and by_cluster:
            no_terms = np.empty((len(w), 0))
            undone = leverage.undo(shard, scores, no_terms, no_terms)
            if leverage.is_by_cell:
                heavier = leverage.undo(shard, w, no_terms, no_terms)
        elif leverage:
            undone = leverage.undo(shard, scores, x, x @ bread)
        begins = clusters.unit_starts(shard)
        scaled = x @ per_share
        rows = np.zeros((len(begins) - 1, width))
        _sum_rows(begins, x, scaled, scores, undone, w, heavier, rows)
        return rows, np.square(scores) @ np.square(scaled)

    def squared(sums: np.ndarray) -> np.ndarray:
        """The products of u and u*, and in three last rows what shows how evenly the clusters count."""
        if by_cluster:
            sums = _without_own_information(sums, bread)
        plain, undone, shares = (sums[:, part * n_terms :][:, :n_terms] for part in (_PLAIN, _UNDONE, _SHARE))
        products = [plain.T @ plain, undone.T @ plain, undone.T @ undone] if leverage else [plain.T @ plain]
        squares = np.square(plain @ per_share)
        evenness = [squares.sum(axis=0), np.square(squares).sum(axis=0), np.square(shares).sum(axis=0)]
        return np.vstack([*products, *evenness])

    progress.stage("Variance", len(table.stored))
    by_term, cell_shares = clusters.reduce(table, rows_of, squared, progress)
    middles = clusters.combined(by_term[:, :-3]).reshape(-1, n_terms, n_terms)
    squares, fourth_powers, squared_shares = by_term[: len(clusters.main), -3:].swapaxes(0, 1)
    plain, *with_leverage = (bread @ (middle + middle.T) @ bread / 2 for middle in middles)
    for_few_clusters = clusters.fewest / max(1, clusters.fewest - 1)
    covariances = {"robust": for_few_clusters * plain}
    if leverage:
        covariances |= {"adjusted": for_few_clusters * with_leverage[0], "jackknife": with_leverage[1]}
    return Sandwich(
        covariances=covariances,
        plain=plain,
        cell_variances=cell_shares * under_poisson,
        bias=nodes.pull @ fit.influence if nodes else np.zeros(n_terms),
        informing=1 / squared_shares.max(axis=0),
        carrying=(np.square(squares) / np.maximum(fourth_powers, np.finfo(float).tiny)).min(axis=0),
    )


def of_reported(
    fit: Fit, clusters: Clusters, covariance: np.ndarray, reported: np.ndarray
) -> tuple[np.ndarray, Notice | None]:
    """From a covariance over the basis. Negative eigenvalues are found there, where rounding cannot mimic them."""
    if len(clusters.terms) == 1:
        return fit.in_terms(covariance)[np.ix_(reported, reported)], None
    scale = np.sqrt(np.diag(fit.bread))
    directions, back = np.linalg.qr(fit.point.basis.in_terms(np.diag(scale))[reported].T)
    directions /= scale[:, None]
    within = (directions.T @ matrix @ directions for matrix in (covariance, fit.bread))
    mended, notice = without_negative_part(*within)
    in_terms = back.T @ mended @ back
    return (in_terms + in_terms.T) / 2, notice


def _without_own_information(sums: np.ndarray, bread: np.ndarray) -> np.ndarray:
    """Turn each u* into inv(I - J B) u*, with J the cluster's information. Where that is all of it, u* is 0."""
    n_terms = len(bread)
    scale = np.sqrt(np.diag(bread))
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
            plain = 0.0
            adjusted = 0.0
            share = 0.0
            for c in own:
                plain, adjusted = plain + x[c, k] * scores[c], adjusted + x[c, k] * undone[c]
                share += w[c] * scaled[c, k] * scaled[c, k]
            out[row, _PLAIN * n_terms + k] = plain
            out[row, _UNDONE * n_terms + k] = adjusted
            out[row, _SHARE * n_terms + k] = share
            for other in range(n_terms if out.shape[1] > 3 * n_terms else 0):
                for c in own:
                    out[row, (3 + k) * n_terms + other] += heavier[c] * x[c, k] * x[c, other]

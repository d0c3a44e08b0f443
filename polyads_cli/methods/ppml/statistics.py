"""How well PPML's means fit the cells in use."""

import functools
import math

import numpy as np

from polyads_cli.effects.means import Outcome
from polyads_cli.effects.shard import Shard
from polyads_cli.inference.result import FitStatistics
from polyads_cli.methods.ppml.newton import Fit
from polyads_cli.runtime.arrays import Flags, Floats
from polyads_cli.runtime.kernels import kernel

_NO_SPREAD = 1e-12  # A variance under this share of the mean square is rounding.


def fit_statistics(fit: Fit) -> FitStatistics:
    """While the table's weights are the means. Regression weights count in the likelihoods alone.

    The null model of the pseudo R2 has a constant and the offset.
    """
    by_shard = np.array(fit.table.gather(functools.partial(_sums_in, fit.outcome)))
    sums = by_shard[:, :-1].sum(axis=0)
    cells, y, means, squared_y, squared_means, products, weighted_y, fitted, of_offset, factorials = sums.tolist()
    log_exposure = float(np.logaddexp.reduce(by_shard[:, -1]))
    likelihood = fitted - weighted_y - factorials
    null = of_offset + weighted_y * (math.log(weighted_y) - log_exposure - 1) - factorials

    spread_y = squared_y - y * y / cells
    spread_means = squared_means - means * means / cells
    correlation = None
    if spread_y > _NO_SPREAD * squared_y and spread_means > _NO_SPREAD * squared_means:
        covariation = products - y * means / cells
        correlation = min(1.0, covariation / spread_y * covariation / spread_means)
    return FitStatistics(
        log_likelihood=likelihood / fit.table.images,
        pseudo_r2=1 - likelihood / null if null < 0 else None,
        squared_correlation=correlation,
        outcome_mean=y / cells,
    )


def _sums_in(outcome: Outcome, shard: Shard) -> np.ndarray:
    """The outcome's offset holds the log of the regression weight."""
    weights = np.ones(len(shard)) if shard.regression_weights is None else shard.regression_weights
    offset = np.zeros(len(shard)) + outcome.offset(shard)
    sums = np.zeros(11)
    _add_up(shard.live, shard.y, shard.weights, weights, offset, sums)
    return sums


@kernel
def _add_up(live: Flags, weighted_y: Floats, weighted_means: Floats, w: Floats, offset: Floats, sums: Floats) -> None:
    top = -np.inf
    exposure = 0.0
    for c in range(len(live)):
        if live[c]:
            top = max(top, offset[c])
    for c in range(len(live)):
        if not live[c]:
            continue
        y, mean = weighted_y[c] / w[c], weighted_means[c] / w[c]
        sums[0] += 1
        sums[1] += y
        sums[2] += mean
        sums[3] += y * y
        sums[4] += mean * mean
        sums[5] += y * mean
        exposure += 1.0 if offset[c] == top else math.exp(offset[c] - top)
        if y > 0:
            sums[6] += weighted_y[c]
            sums[7] += weighted_y[c] * math.log(mean)
            sums[8] += weighted_y[c] * (offset[c] if w[c] == 1 else offset[c] - math.log(w[c]))
            sums[9] += 0.0 if y == 1 else w[c] * math.lgamma(y + 1)
    sums[10] = top + math.log(exposure) if exposure else -np.inf

"""The paper's three-way design.

    x_t = x_(t-1) / 2 + w_it + v_jt + e_ijt / 4        log mean = c + x_t + u_ij + w_it + v_jt

Only pairs with a positive count are written, and only those need be drawn. Weighting a pair's distribution by its
total count gives one that is easy to draw from and has no empty pair; keeping such a draw with a chance of one over
its total undoes the weight. So a pair is proposed with a chance equal to its expected total, and the result is exact.
"""

import functools
from collections.abc import Iterator

import numpy as np
import polars as pl

from polyads_cli.studies.designs import ThreeWay
from polyads_cli.studies.draws.network import Network, normal_quadrature, row_blocks, solve_constant

PERIODS = ThreeWay.periods
BETA = ThreeWay.truth["x"]
SPREAD = 0.25

# Row t says how much of each period's innovation is left in x_t.
MEMORY = np.tril(0.5 ** np.subtract.outer(np.arange(PERIODS), np.arange(PERIODS)))
# Row t says how the log mean depends on a node's effects, and on a pair's standard normals (e_1 ... e_5, u).
NODE_LOADINGS = BETA * MEMORY + np.eye(PERIODS)
PAIR_LOADINGS = SPREAD * np.column_stack([BETA * MEMORY, np.ones(PERIODS)])
PAIR_VARIANCE = (PAIR_LOADINGS**2).sum(axis=1)


def draw_three_way(design: ThreeWay, rng: np.random.Generator) -> Network:
    blocks = row_blocks(design.size, design.size)
    return Network(_blocks(design, constant(design), blocks, rng), len(blocks))


@functools.lru_cache(maxsize=256)
def constant(design: ThreeWay) -> float:
    """The c that gives the wanted density, on average over draws and before any deletion."""
    points, weights = normal_quadrature()
    spreads = np.sqrt(2 * SPREAD**2 * (NODE_LOADINGS**2).sum(axis=1) + PAIR_VARIANCE)
    gamma = design.gamma_parameter

    def density_at(c: float) -> float:
        mean = np.exp(c + np.outer(spreads, points))
        if design.noise == "gamma-rate":
            mean = mean * gamma * np.log1p(1 / gamma)
        elif design.noise == "gamma-shape":
            mean = gamma * np.log1p(mean / gamma)
        return float((-np.expm1(-mean) @ weights).mean())

    return solve_constant(density_at, design.target_density)


def _blocks(design: ThreeWay, c: float, blocks: list[slice], rng: np.random.Generator) -> Iterator[pl.DataFrame]:
    w, v = rng.normal(0, SPREAD, (2, design.size, PERIODS))
    index_i, index_j = c + w @ NODE_LOADINGS.T, v @ NODE_LOADINGS.T
    expected_i, expected_j = np.exp(index_i + PAIR_VARIANCE / 2), np.exp(index_j)
    for block in blocks:
        totals = expected_i[block] @ expected_j.T
        proposed = np.flatnonzero(rng.random(totals.shape) < totals)
        # A pair whose expected total is no chance is always proposed, and is drawn as it is.
        weighted = totals.ravel()[proposed] < 1
        i, j = np.divmod(proposed + block.start * design.size, design.size)
        extra = _one_period(rng, expected_i[i] * expected_j[j]) & weighted[:, None]
        shocks = rng.standard_normal((len(i), PERIODS + 1)) + extra @ PAIR_LOADINGS
        y = _counts(design, np.exp(index_i[i] + index_j[j] + shocks @ PAIR_LOADINGS.T), extra, rng)
        kept = ~weighted | (rng.random(len(i)) * y.sum(axis=1) < 1)
        if design.delete:
            y *= rng.random(y.shape) >= design.delete
        kept &= y.any(axis=1)
        i, j = i[kept], j[kept]
        x = (w[i] + v[j] + SPREAD * shocks[kept, :PERIODS]) @ MEMORY.T
        yield pl.DataFrame(
            {
                "i": np.repeat(i + 1, PERIODS).astype(np.int32),
                "j": np.repeat(j + 1, PERIODS).astype(np.int32),
                "t": np.tile(np.arange(1, PERIODS + 1, dtype=np.int32), len(i)),
                "y": y[kept].ravel(),
                "x": x.ravel(),
            }
        )


def _one_period(rng: np.random.Generator, weights: np.ndarray) -> np.ndarray:
    """A mask with one period in each row, drawn in proportion to its weight."""
    edges = np.cumsum(weights, axis=1)
    period = (edges[:, :-1] <= rng.random((len(edges), 1)) * edges[:, -1:]).sum(axis=1)
    return period[:, None] == np.arange(PERIODS)


def _counts(design: ThreeWay, mean: np.ndarray, extra: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Counts with the given means. Weighting by a count adds one to it, and one to the shape of its gamma."""
    gamma = design.gamma_parameter
    if design.noise == "gamma-rate":
        mean = rng.standard_gamma(gamma * mean + extra) / gamma
    elif design.noise == "gamma-shape":
        mean = rng.standard_gamma(gamma + extra) * mean / gamma
    return rng.poisson(mean) + extra

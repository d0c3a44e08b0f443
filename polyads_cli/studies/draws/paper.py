"""The paper's designs: three-way, four-way and binary."""

import functools
from collections.abc import Iterator

import numpy as np
import polars as pl

from polyads_cli.studies.designs import PAPER_PERIODS, Binary, FourWay, ThreeWay
from polyads_cli.studies.draws.network import Network, draw_by_weight, row_blocks, solve_constant

PERIODS = PAPER_PERIODS
SECTORS = 3
# The standard deviation of the effects in the three-way and binary designs.
SPREAD = 0.25
FOUR_WAY_CONSTANT = -7.0
SHOCK_RADIUS = 5

# Row t says how much of each period's innovation is left in x_t.
MEMORY = np.tril(0.5 ** np.subtract.outer(np.arange(PERIODS), np.arange(PERIODS)))
# Row t says how the log mean depends on a node's effects, and on a pair's standard normals (e_1 ... e_5, u).
NODE_LOADINGS = ThreeWay.truth["x"] * MEMORY + np.eye(PERIODS)
PAIR_LOADINGS = SPREAD * np.column_stack([ThreeWay.truth["x"] * MEMORY, np.ones(PERIODS)])
PAIR_VARIANCE = (PAIR_LOADINGS**2).sum(axis=1)


def draw_three_way(design: ThreeWay, rng: np.random.Generator) -> Network:
    """A panel of pairs, with a covariate that is correlated with the effects.

        x_t = x_(t-1) / 2 + w_it + v_jt + e_ijt / 4        log mean = c + x_t + u_ij + w_it + v_jt

    Only pairs with a positive count are written, and only those need be drawn. Weighting a pair's distribution by its
    total count gives one that is easy to draw from and has no empty pair; keeping such a draw with a chance of one over
    its total undoes the weight. So a pair is proposed with a chance equal to its expected total, which is exact.
    """
    blocks = row_blocks(design.size, design.size)
    return Network(_three_way_blocks(design, three_way_constant(design), blocks, rng), len(blocks))


@functools.lru_cache(maxsize=256)
def three_way_constant(design: ThreeWay) -> float:
    """The c that gives the wanted density, on average over draws and before any deletion."""
    points, weights = _normal_quadrature()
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


def _three_way_blocks(
    design: ThreeWay, c: float, blocks: list[slice], rng: np.random.Generator
) -> Iterator[pl.DataFrame]:
    w, v = rng.normal(0, SPREAD, (2, design.size, PERIODS))
    index_i = c + w @ NODE_LOADINGS.T
    index_j = v @ NODE_LOADINGS.T
    expected_i = np.exp(index_i + PAIR_VARIANCE / 2)
    expected_j = np.exp(index_j)
    for block in blocks:
        totals = expected_i[block] @ expected_j.T
        proposed = np.flatnonzero(rng.random(totals.shape) < totals)
        # A pair whose expected total is 1 or more is always proposed, and is drawn without the weight.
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
    bounds = np.cumsum(weights, axis=1)
    period = (bounds[:, :-1] <= rng.random((len(bounds), 1)) * bounds[:, -1:]).sum(axis=1)
    return period[:, None] == np.arange(PERIODS)


def _counts(design: ThreeWay, mean: np.ndarray, extra: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Counts with the given means. Weighting by a count adds one to it, and one to the shape of its gamma."""
    gamma = design.gamma_parameter
    if design.noise == "gamma-rate":
        mean = rng.standard_gamma(gamma * mean + extra) / gamma
    elif design.noise == "gamma-shape":
        mean = rng.standard_gamma(gamma + extra) * mean / gamma
    return rng.poisson(mean) + extra


def draw_four_way(design: FourWay, rng: np.random.Generator) -> Network:
    """Flows by sector and period, with a shock among neighbours. It lists the cells where y or x is not zero."""
    blocks = row_blocks(design.size, design.size * SECTORS * PERIODS)
    return Network(_four_way_blocks(design, blocks, rng), len(blocks))


def _four_way_blocks(design: FourWay, blocks: list[slice], rng: np.random.Generator) -> Iterator[pl.DataFrame]:
    size = design.size

    def effect(*shape: int) -> np.ndarray:
        return np.exp(rng.standard_normal(shape))

    by_jkt = np.exp(FOUR_WAY_CONSTANT) * effect(size, SECTORS, PERIODS)
    reached = np.zeros((SECTORS, PERIODS), dtype=bool)
    reached[design.first_sector - 1 :, design.first_period - 1 :] = True
    for block in blocks:
        rows = block.stop - block.start
        mean = by_jkt * effect(rows, 1, SECTORS, PERIODS)
        mean *= effect(rows, size, 1, PERIODS)
        mean *= effect(rows, size, SECTORS, 1)
        shape = mean.shape
        mean = mean.ravel()
        near = np.flatnonzero(np.abs(np.arange(block.start, block.stop)[:, None] - np.arange(size)) <= SHOCK_RADIUS)
        shocked = (near[:, None] * reached.size + np.flatnonzero(reached)).ravel()
        x = rng.random(len(shocked))
        y = rng.poisson(mean[shocked] * np.exp(design.truth["x"] * x))
        # The other cells are nearly all zero: draw their total, and then where each unit falls.
        mean[shocked] = 0
        others, counts = np.unique(draw_by_weight(rng, mean, rng.poisson(mean.sum())), return_counts=True)
        cells = np.concatenate([shocked, others])
        order = np.argsort(cells)
        ids = np.array(np.unravel_index(cells[order], shape), dtype=np.int32) + 1
        ids[0] += block.start
        yield pl.DataFrame(
            {
                **dict(zip(design.dims, ids, strict=True)),
                "y": np.concatenate([y, counts])[order],
                "x": np.concatenate([x, np.zeros(len(others))])[order],
            }
        )


def draw_binary(design: Binary, rng: np.random.Generator) -> Network:
    """Every cell, with x = w_i + v_j + N(0, 1) and log odds c + x + w_i + v_j."""
    size = design.size
    effects = np.add.outer(*rng.normal(0, SPREAD, (2, size))).ravel()
    x = effects + rng.standard_normal(size**2)
    y = rng.logistic(size=size**2) < _binary_constant(design) + design.truth["x"] * x + effects
    i, j = np.divmod(np.arange(size**2, dtype=np.int32), size)
    return Network([pl.DataFrame({"i": i + 1, "j": j + 1, "y": y.astype(np.int32), "x": x})])


@functools.lru_cache(maxsize=256)
def _binary_constant(design: Binary) -> float:
    points, weights = _normal_quadrature()
    beta = design.truth["x"]
    index = points * np.sqrt(beta**2 + 2 * ((1 + beta) * SPREAD) ** 2)
    return solve_constant(lambda c: float(weights @ (1 / (1 + np.exp(-c - index)))), design.density)


def _normal_quadrature() -> tuple[np.ndarray, np.ndarray]:
    """Points and weights that average a smooth function of a standard normal."""
    points, weights = np.polynomial.hermite_e.hermegauss(48)
    return points, weights / weights.sum()

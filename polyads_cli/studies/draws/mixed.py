"""The design `mixed`: any of several sets of effects, at any density, under any of several noises.

    log mean = c + x + one normal effect for each group of each set

A continuous x follows x_t = x_(t-1) / 2 + (the effects that change with t) / 2 + e / 2, with e standard normal. A dummy
x is 1 from a random period on, for about half of the units, and more often for those whose own effect is large. A unit
is all the dims but t. Under `pair-trends` each pair also has a normal slope in t.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
import polars as pl

from polyads_cli.errors import UsageError
from polyads_cli.studies.designs import Mixed
from polyads_cli.studies.draws.network import Network, solve_constant

EFFECT_SPREAD = 0.4
TERM_MEMORY = 0.5
TERM_LOADING = 0.5
TERM_SPREAD = 0.5
TREND_SPREAD = 0.08
AMOUNT_SPREAD = 1.0
# The constant is set on as many draws of the effects as make this many cells, so that no one draw decides it.
CALIBRATION_CELLS = 100_000
# The constants between which edges for each effect are sought: nearly no edge, and nearly no zero.
LOWEST_CONSTANT = -20.0
HIGHEST_CONSTANT = 6.0


@dataclass(frozen=True)
class _Groups:
    """The group of each cell under each set of effects. The arrays broadcast to the table, whose last axis is t."""

    lasting: np.ndarray | None
    """Of the effect that follows units over time, if there is one."""
    changing: tuple[np.ndarray, ...]


def draw_mixed(design: Mixed, rng: np.random.Generator) -> Network:
    groups = _groups(design)
    x, index = _term_and_index(design, groups, rng)
    y = _outcome(design, np.exp(constant(design) + index), rng)
    if design.is_undirected:
        y[np.tril_indices(design.shape[0])] = 0
    cells = np.nonzero(_can_matter(design, groups, y))
    ids = {dim: (codes + 1).astype(np.int32) for dim, codes in zip(design.dims, cells, strict=True)}
    columns = {**ids, "y": y[cells], "x": x[cells]}
    if design.weight_spread:
        columns["w"] = rng.lognormal(0, design.weight_spread, len(cells[0]))
    return Network([pl.DataFrame(columns)])


@functools.lru_cache(maxsize=256)
def constant(design: Mixed) -> float:
    """The c that gives the wanted mean, or the wanted edges for each effect, on average over draws."""
    groups = _groups(design)
    rng = np.random.default_rng(0)
    n_draws = math.ceil(CALIBRATION_CELLS / math.prod(design.shape))
    means = np.exp([_term_and_index(design, groups, rng)[1] for _ in range(n_draws)])
    if design.is_undirected:
        nodes = np.arange(design.shape[0])
        means[:, nodes, nodes] = 0
    if design.mean is not None:
        return math.log(design.mean / means[means > 0].mean())

    # A cell, or a group of cells, is empty with a chance of exp(-rate).
    cell_rates = means * _rate_per_count(design)
    group_rates = [np.array([_totals(codes, rates) for rates in cell_rates]) for codes in groups.changing]

    def edges_per_effect(c: float) -> float:
        edges = _expected_positive(cell_rates, c)
        effects = sorted(_expected_positive(rates, c) for rates in group_rates)
        if groups.lasting is None:
            effects.pop()  # Poisson conditions one set away at no cost: the lasting one, or else the largest.
        return edges / sum(effects)

    fewest = edges_per_effect(LOWEST_CONSTANT)
    most = edges_per_effect(HIGHEST_CONSTANT)
    if not fewest < design.target_edges_per_effect < most:
        raise UsageError(
            f"With these effects and sizes, --edges-per-effect must lie between {fewest:.2f} and {most:.2f}. "
            "Change it, or the sizes."
        )
    return solve_constant(edges_per_effect, design.target_edges_per_effect)


def _expected_positive(rates: np.ndarray, c: float) -> float:
    return float(-np.expm1(-math.exp(c) * rates).sum())


def _totals(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.bincount(np.broadcast_to(codes, values.shape).ravel(), values.ravel())


def _groups(design: Mixed) -> _Groups:
    nodes = dict(zip(design.dims, np.indices(design.shape, sparse=True), strict=True))
    sizes = dict(zip(design.dims, design.shape, strict=True))
    i, j = nodes["i"], nodes["j"]
    nodes["region"] = i // Mixed.nodes_per_region
    nodes["pair"] = np.minimum(i, j) * sizes["j"] + np.maximum(i, j)

    def codes(effect: str) -> np.ndarray:
        first, *others = effect.removesuffix("[t]").split("^")
        combined = nodes[first]
        for dim in others:
            combined = combined * sizes[dim] + nodes[dim]
        return combined

    lasting = [effect for effect in design.fixed_effects if not effect.endswith("^t")]
    changing = tuple(codes(effect) for effect in design.fixed_effects if effect not in lasting)
    return _Groups(codes(lasting[0]) if lasting else None, changing)


def _term_and_index(design: Mixed, groups: _Groups, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """x, and the log mean without its constant."""

    def normals(codes: np.ndarray) -> np.ndarray:
        return rng.standard_normal(codes.max() + 1)[codes]

    units = (*design.shape[:-1], 1)
    if design.is_undirected:
        of_one_end = normals(groups.changing[0])
        changing = EFFECT_SPREAD * (of_one_end + of_one_end.swapaxes(0, 1))
    else:
        changing = EFFECT_SPREAD * sum(normals(codes) for codes in groups.changing)
    lasting = np.zeros(units) if groups.lasting is None else normals(groups.lasting)

    if design.term == "dummy":
        is_treated = lasting + rng.standard_normal(units) > 0
        start = rng.integers(1, design.shape[-1], units)
        x = 1.0 * (is_treated & (np.arange(design.shape[-1]) >= start))
    else:
        x = TERM_LOADING * changing + TERM_SPREAD * rng.standard_normal(design.shape)
        for t in range(1, design.shape[-1]):
            x[..., t] += TERM_MEMORY * x[..., t - 1]

    index = design.truth["x"] * x + changing + design.unit_spread * lasting
    if design.effects == "pair-trends":
        periods = np.arange(design.shape[-1])
        index += TREND_SPREAD * rng.standard_normal(units) * (periods - periods.mean())
    if design.is_undirected:
        i, j = np.triu_indices(design.shape[0], 1)
        index[j, i] = index[i, j]
    return x, index


def _rate_per_count(design: Mixed) -> float:
    """Minus the log of the chance of a zero, over the mean."""
    if design.noise == "episodes":
        return 1 / _episode_size(design)
    if design.noise == "gamma":
        return math.log(design.variance_ratio) / (design.variance_ratio - 1)
    return 1.0


def _episode_size(design: Mixed) -> float:
    """Geometric episodes of mean size m make the variance 2m - 1 times the mean."""
    return (design.variance_ratio + 1) / 2


def _outcome(design: Mixed, mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Independent cells, each with exactly the given mean."""
    if design.noise == "episodes":
        size = _episode_size(design)
        y = rng.poisson(mean / size)
        y[y > 0] += rng.negative_binomial(y[y > 0], 1 / size)
        return y
    if design.noise == "gamma":
        scale = design.variance_ratio - 1
        return rng.poisson(rng.gamma(mean / scale, scale))
    if design.noise == "amounts":
        chance = -np.expm1(-mean)
        amount = mean / chance * rng.lognormal(-(AMOUNT_SPREAD**2) / 2, AMOUNT_SPREAD, mean.shape)
        return np.where(rng.random(mean.shape) < chance, amount, 0.0)
    return rng.poisson(mean)


def _can_matter(design: Mixed, groups: _Groups, y: np.ndarray) -> np.ndarray:
    """No method uses the cells of a group that has no count, so they are not written."""
    wanted = np.ones(design.shape, np.bool_)
    for codes in groups.changing if groups.lasting is None else (groups.lasting,):
        wanted &= _totals(codes, y)[codes] > 0
    return wanted

"""The two-way designs: binary links, and gravity between places."""

import functools

import numpy as np
import polars as pl

from polyads_cli.studies.designs import Binary, TwoWay
from polyads_cli.studies.draws.network import Network, draw_by_weight, normal_quadrature, solve_constant

EARTH_RADIUS_KM = 6371.0088
BINARY_SPREAD = 0.25
GRAVITY_SPREAD = 0.5
CALIBRATION_PAIRS = 100_000


def draw_binary(design: Binary, rng: np.random.Generator) -> Network:
    """Every cell, with x = w_i + v_j + N(0, 1) and log odds c + x + w_i + v_j."""
    size = design.size
    effects = np.add.outer(*rng.normal(0, BINARY_SPREAD, (2, size))).ravel()
    x = effects + rng.standard_normal(size**2)
    y = rng.logistic(size=size**2) < _binary_constant(design) + design.truth["x"] * x + effects
    i, j = np.divmod(np.arange(size**2, dtype=np.int32), size)
    return Network([pl.DataFrame({"i": i + 1, "j": j + 1, "y": y.astype(np.int32), "x": x})])


@functools.lru_cache(maxsize=256)
def _binary_constant(design: Binary) -> float:
    points, weights = normal_quadrature()
    beta = design.truth["x"]
    index = points * np.sqrt(beta**2 + 2 * ((1 + beta) * BINARY_SPREAD) ** 2)
    return solve_constant(lambda c: float(weights @ (1 / (1 + np.exp(-c - index)))), design.density)


def draw_two_way(design: TwoWay, rng: np.random.Generator) -> Network:
    """Positive cells only, with log mean c + a_i + b_j - 0.002 km.

    Trips are proposed as if distance were free, and each is kept with a chance of exp(-0.002 km). Thinning a Poisson
    count leaves it Poisson, so no cell needs a visit.
    """
    size = design.size
    lat, lon = rng.uniform(42, 51, (2, size)), rng.uniform(-4, 9, (2, size))
    mass_i, mass_j = np.exp(rng.normal(0, GRAVITY_SPREAD, (2, size)))

    def decay(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return np.exp(design.truth[design.distance] * kilometres(lat[0, i], lon[0, i], lat[1, j], lon[1, j]))

    i, j = rng.integers(0, size, (2, min(CALIBRATION_PAIRS, 100 * size**2)))
    typical = mass_i[i] * mass_j[j] * decay(i, j)
    c = solve_constant(lambda c: float(-np.expm1(-np.exp(c) * typical).mean()), design.target_edges / size**2)
    i = np.repeat(np.arange(size), rng.poisson(np.exp(c) * mass_i * mass_j.sum()))
    j = draw_by_weight(rng, mass_j, len(i))
    kept = rng.random(len(i)) < decay(i, j)
    cells, y = np.unique(i[kept] * np.int64(size) + j[kept], return_counts=True)
    # The two sets of places get different ids, so that nothing looks like a diagonal.
    ids = np.arange(1, 2 * size + 1, dtype=np.int32).reshape(2, size)
    edges = pl.DataFrame({"i": ids[0, cells // size], "j": ids[1, cells % size], "y": y})
    nodes = {dim: pl.DataFrame({dim: ids[k], "lat": lat[k], "lon": lon[k]}) for k, dim in enumerate(design.dims)}
    return Network([edges], nodes=nodes)


def kilometres(*degrees: np.ndarray) -> np.ndarray:
    lat_a, lon_a, lat_b, lon_b = map(np.radians, degrees)
    half_chord = np.sin((lat_b - lat_a) / 2) ** 2 + np.cos(lat_a) * np.cos(lat_b) * np.sin((lon_b - lon_a) / 2) ** 2
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.sqrt(half_chord))

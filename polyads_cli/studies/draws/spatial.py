"""The designs whose nodes lie on a map: gravity between places, and visits to doctors."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from polyads_cli.studies.designs import Claims, TwoWay
from polyads_cli.studies.draws.network import Network, draw_by_weight, row_blocks, solve_constant

EARTH_RADIUS_KM = 6371.0088
GRAVITY_SPREAD = 0.5
# The constant of gravity is set on a sample of this many pairs.
CALIBRATION_PAIRS = 100_000

CITIES = 34_633
CITY_SPREAD = 1.1
SIDE_MINUTES = 750.0
MONTHS = 34
MONTH_SPREAD = 0.25
REFORM_MONTH = 15
TREATED_SHARE = 0.8


def draw_two_way(design: TwoWay, rng: np.random.Generator) -> Network:
    """Positive cells only, with log mean c + a_i + b_j - 0.002 km.

    Trips are proposed as if distance were free, and each is kept with a chance of exp(-0.002 km). Thinning a Poisson
    count leaves it Poisson, so no cell needs a visit.
    """
    size = design.size
    lat = rng.uniform(42, 51, (2, size))
    lon = rng.uniform(-4, 9, (2, size))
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


@dataclass(frozen=True)
class _People:
    """One entry per patient group, or per doctor."""

    city: np.ndarray
    sex: np.ndarray
    east: np.ndarray
    north: np.ndarray
    size: np.ndarray
    month_effects: np.ndarray


def draw_claims(design: Claims, rng: np.random.Generator) -> Network:
    """Visits of patient groups (a city and a sex) to doctors, by month, around a reform that treats most doctors."""
    east, north = rng.uniform(0, SIDE_MINUTES, (2, CITIES))
    size = np.exp(rng.normal(0, CITY_SPREAD, CITIES))

    def people(city: np.ndarray, sex: np.ndarray) -> _People:
        effects = rng.normal(0, MONTH_SPREAD, (len(city), MONTHS))
        return _People(city, sex, east[city], north[city], size[city], effects)

    patients = people(*np.divmod(rng.choice(2 * CITIES, design.patient_groups, replace=False), 2))
    doctors = people(draw_by_weight(rng, size, design.doctors), rng.integers(0, 2, design.doctors))
    treated = rng.random(design.doctors) < TREATED_SHARE
    blocks = row_blocks(design.patient_groups, design.doctors)
    return Network(_claim_blocks(patients, doctors, treated, blocks, rng), len(blocks))


def _meetings(patients: _People, doctors: _People, block: slice, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """The pairs of a block that can meet, each with a chance of half its pull; and their distance and pull."""
    squared = (patients.east[block, None] - doctors.east) ** 2
    squared += (patients.north[block, None] - doctors.north) ** 2
    friction = 1 + squared / 100
    pull = np.outer(patients.size[block], doctors.size)
    pull /= friction * np.sqrt(friction)
    met = np.flatnonzero(2 * rng.random(pull.shape) < pull)
    i, j = np.divmod(met, len(doctors.size))
    return i + block.start, j, np.sqrt(squared.ravel()[met]), pull.ravel()[met]


def _claim_blocks(
    patients: _People, doctors: _People, treated: np.ndarray, blocks: list[slice], rng: np.random.Generator
) -> Iterator[pl.DataFrame]:
    post = np.arange(MONTHS) >= REFORM_MONTH
    for block in blocks:
        i, j, minutes, pull = _meetings(patients, doctors, block, rng)
        same_city = patients.city[i] == doctors.city[j]
        same_sex = patients.sex[i] == doctors.sex[j]
        reform = np.column_stack([minutes, same_city, same_sex]) @ list(Claims.truth.values()) * treated[j]
        level = np.log(0.6) + 0.5 * np.log(pull) + rng.standard_normal(len(i))
        index = level[:, None] + patients.month_effects[i] + doctors.month_effects[j] + np.outer(reform, post)
        visits = rng.poisson(np.exp(index))
        pair, t = np.nonzero(visits)
        yield pl.DataFrame(
            {
                "i": i[pair].astype(np.int32),
                "j": j[pair].astype(np.int32),
                "t": t.astype(np.int32),
                "visits": visits[pair, t].astype(np.int32),
                "minutes": minutes[pair],
                "same_city": same_city[pair].astype(np.int8),
                "same_sex": same_sex[pair].astype(np.int8),
                "post": post[t].astype(np.int8),
                "treated": treated[j[pair]].astype(np.int8),
            }
        )

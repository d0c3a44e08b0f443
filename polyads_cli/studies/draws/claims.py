"""Visits of patient groups (a city and a sex) to doctors, by month, around a reform that treats most doctors."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from polyads_cli.studies.designs import Claims
from polyads_cli.studies.draws.network import Network, draw_by_weight, row_blocks

CITIES = 34_633
SIDE_MINUTES = 750.0
MONTHS = Claims.periods
REFORM_MONTH = 15
MONTH_SPREAD = 0.25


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
    east, north = rng.uniform(0, SIDE_MINUTES, (2, CITIES))
    size = np.exp(rng.normal(0, 1.1, CITIES))

    def people(city: np.ndarray, sex: np.ndarray) -> _People:
        effects = rng.normal(0, MONTH_SPREAD, (len(city), MONTHS))
        return _People(city, sex, east[city], north[city], size[city], effects)

    patients = people(*np.divmod(rng.choice(2 * CITIES, design.patient_groups, replace=False), 2))
    doctors = people(draw_by_weight(rng, size, design.doctors), rng.integers(0, 2, design.doctors))
    treated = rng.random(design.doctors) < 0.8
    blocks = row_blocks(design.patient_groups, design.doctors)
    return Network(_blocks(patients, doctors, treated, blocks, rng), len(blocks))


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


def _blocks(
    patients: _People, doctors: _People, treated: np.ndarray, blocks: list[slice], rng: np.random.Generator
) -> Iterator[pl.DataFrame]:
    post = np.arange(MONTHS) >= REFORM_MONTH
    for block in blocks:
        i, j, minutes, pull = _meetings(patients, doctors, block, rng)
        same_city, same_sex = patients.city[i] == doctors.city[j], patients.sex[i] == doctors.sex[j]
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

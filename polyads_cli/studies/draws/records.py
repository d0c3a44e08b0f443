"""Raw records of care, as a data holder delivers them, around a reform that doctors join at different dates.

Each month, the patients of a commune start a Poisson number of episodes with each doctor in reach:

    log mean = (commune and doctor) + (commune and month) + (doctor and month) + effect of the reform

The reform reaches the patients who live far from a doctor who has joined. An episode is a geometric number of
consultations of one patient, within the month. A patient who moves takes the habits of the new commune from that day
on, which changes only the size of each commune in each month. So the model holds exactly for the counts.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from polyads_cli.studies.designs import Records
from polyads_cli.studies.draws.network import draw_by_weight, row_blocks

FIRST_MONTH = np.datetime64("2023-01")
PATIENTS_PER_COMMUNE = 500
PATIENTS_PER_DOCTOR = 500
# Communes lie about this many minutes apart. With the next two, that makes about ten consultations for each edge.
COMMUNE_SPACING = 10.0
REACH_MINUTES = 45.0
DECAY_MINUTES = 15.0
# The table of travel times stops here, or it would grow with the square of the communes.
LISTED_MINUTES = 120.0
CONSULTATIONS_A_YEAR = 10.0
EPISODE_SIZE = 2.0
MOVERS_A_YEAR = 0.08
# The shares of the doctors who enter late, who leave early, and who join the reform.
ENTERING = 0.1
LEAVING = 0.1
JOINING = 0.6
# Standard deviations, on the log scale.
COMMUNE_SPREAD = 0.7
PATIENT_SPREAD = 0.7
PAIR_SPREAD = 0.7
MONTH_SPREAD = 0.15
FEES = (25.0, 26.5, 30.0, 46.5)

_NEVER = np.iinfo(np.int32).max


@dataclass(frozen=True)
class Month:
    consultations: pl.DataFrame
    added: float
    """How many of them the reform is expected to have caused."""


@dataclass(frozen=True)
class Delivery:
    """The side files by name, and the months, which are drawn as they are read."""

    tables: dict[str, pl.DataFrame]
    months: Iterator[Month]


@dataclass(frozen=True)
class _Residences:
    """One entry for each stay of a patient in a commune, in the order of the communes. Days count from 1970."""

    patient: np.ndarray
    commune: np.ndarray
    first_day: np.ndarray
    last_day: np.ndarray
    is_woman: np.ndarray
    need: np.ndarray
    """The patient's use of care, with a mean of 1."""


@dataclass(frozen=True)
class _Doctors:
    """One entry for each doctor. Months count from the first of the data."""

    commune: np.ndarray
    first_month: np.ndarray
    last_month: np.ndarray
    joins: np.ndarray
    fee: np.ndarray


@dataclass(frozen=True)
class _PairsInReach:
    """One entry for each commune and doctor in its reach."""

    commune: np.ndarray
    doctor: np.ndarray
    is_far: np.ndarray
    share: np.ndarray
    """Of the commune's episodes, before the effects of the month."""


def draw_records(design: Records, rng: np.random.Generator) -> Delivery:
    n_communes = design.patients // PATIENTS_PER_COMMUNE
    sizes = rng.lognormal(0, COMMUNE_SPREAD, n_communes)
    times = _travel_times(n_communes, rng)
    spells = _spells(design, sizes, rng)
    doctors = _doctors(design, sizes, rng)
    pairs = _pairs(times, doctors, rng)

    communes = _codes("C", n_communes)
    doctor_codes = _codes("D", len(doctors.commune))
    tables = {
        "patients": _patients_file(design, spells, communes),
        "doctors": _doctors_file(design, doctors, doctor_codes, communes),
        "travel_times": times.with_columns(start=communes.gather(times["start"]), end=communes.gather(times["end"])),
    }
    months = (_month(number, spells, doctors, pairs, doctor_codes, rng) for number in range(design.months))
    return Delivery(tables, months)


def month_names(design: Records) -> list[str]:
    return [str(FIRST_MONTH + number) for number in range(design.months)]


def study_config(design: Records) -> str:
    """The config that fits the true model, for the folder that holds the files."""
    suffix = design.files
    return f"""\
data = "consultations"
count-rows = true
dims = "commune,doctor,month"
nodes = ["patient=patients.{suffix}", "doctor=doctors.{suffix}"]
spells = ["patient=from,to,date", "doctor=entry,exit,month"]
table = "travel_times.{suffix}"
key = ["start=commune", "end=doctor.commune"]
fill = "minutes=999"
where = "minutes <= {REACH_MINUTES:g}"
formula = "~ staggered(onset(treated))"
min-units = 10
unit-dims = "patient,doctor"

[define]
commune = "patient.commune"
month = "yearmonth(date)"
treated = "minutes > {design.far_minutes} and coalesce(month >= doctor.joined, false)"
"""


def _travel_times(n_communes: int, rng: np.random.Generator) -> pl.DataFrame:
    east, north = rng.uniform(0, COMMUNE_SPACING * np.sqrt(n_communes), (2, n_communes))
    parts = []
    for block in row_blocks(n_communes, n_communes):
        squares = (east[block, None] - east) ** 2 + (north[block, None] - north) ** 2
        start, end = np.nonzero(squares <= LISTED_MINUTES**2)
        minutes = np.sqrt(squares[start, end]).round(1)
        parts.append(pl.DataFrame({"start": start + block.start, "end": end, "minutes": minutes}))
    return pl.concat(parts, rechunk=True)


def _spells(design: Records, sizes: np.ndarray, rng: np.random.Generator) -> _Residences:
    n = design.patients
    is_woman = rng.random(n) < 0.5
    need = rng.lognormal(0, PATIENT_SPREAD, n) * np.where(is_woman, 1.3, 1.0)
    ids = 10_000_000 + rng.permutation(n).astype(np.int32)

    start, end = _first_day(0), _first_day(design.months)
    movers = np.flatnonzero(rng.random(n) < 1 - (1 - MOVERS_A_YEAR) ** (design.months / 12))
    moves_on = rng.integers(start + 1, end, len(movers))
    who = np.concatenate([np.arange(n), movers])
    first_day = np.concatenate([np.full(n, start), moves_on])
    last_day = np.full(len(who), end - 1)
    last_day[movers] = moves_on - 1

    commune = draw_by_weight(rng, sizes, len(who))
    order = np.argsort(commune, kind="stable")
    who = who[order]
    return _Residences(
        ids[who], commune[order], first_day[order], last_day[order], is_woman[who], need[who] / need.mean()
    )


def _doctors(design: Records, sizes: np.ndarray, rng: np.random.Generator) -> _Doctors:
    n = design.patients // PATIENTS_PER_DOCTOR
    months = design.months
    first_month = np.where(rng.random(n) < ENTERING, rng.integers(1, months // 2, n), 0)
    last_month = np.where(rng.random(n) < LEAVING, rng.integers(months // 2, months - 1, n), months - 1)
    wave = rng.choice([months // 4, months // 2, 3 * months // 4], n)
    can_join = (first_month < wave) & (wave <= last_month)
    joins = np.where(can_join & (rng.random(n) < JOINING), wave, _NEVER)
    return _Doctors(draw_by_weight(rng, sizes, n), first_month, last_month, joins, rng.choice(FEES, n))


def _pairs(times: pl.DataFrame, doctors: _Doctors, rng: np.random.Generator) -> _PairsInReach:
    places = pl.DataFrame({"doctor": np.arange(len(doctors.commune)), "end": doctors.commune})
    near = times.filter(pl.col("minutes") <= REACH_MINUTES).join(places, on="end").sort("start", "doctor")
    commune, doctor, minutes = (near[name].to_numpy() for name in ("start", "doctor", "minutes"))
    pull = np.exp(-minutes / DECAY_MINUTES) * rng.lognormal(0, PAIR_SPREAD, len(near))
    return _PairsInReach(commune, doctor, minutes > Records.far_minutes, pull / np.bincount(commune, pull)[commune])


def _month(
    number: int,
    spells: _Residences,
    doctors: _Doctors,
    pairs: _PairsInReach,
    doctor_codes: pl.Series,
    rng: np.random.Generator,
) -> Month:
    start, end = _first_day(number), _first_day(number + 1)
    need = spells.need * ((spells.first_day < end) & (spells.last_day >= start))
    commune_need = np.bincount(spells.commune, need, minlength=pairs.commune.max() + 1)
    is_practising = (doctors.first_month <= number) & (number <= doctors.last_month)

    months_since = number - doctors.joins[pairs.doctor]
    path = np.array(Records.effect_path)
    effect = np.where(pairs.is_far & (months_since >= 0), path[np.clip(months_since, 0, len(path) - 1)], 0.0)
    by_commune = commune_need * rng.lognormal(0, MONTH_SPREAD, len(commune_need))
    by_doctor = is_practising * rng.lognormal(0, MONTH_SPREAD, len(is_practising))
    mean = pairs.share * by_commune[pairs.commune] * by_doctor[pairs.doctor] * np.exp(effect)
    pair = np.repeat(np.arange(len(mean)), rng.poisson(mean * CONSULTATIONS_A_YEAR / 12 / EPISODE_SIZE))

    # Each episode goes to a patient of its commune, in proportion to need.
    commune = pairs.commune[pair]
    before = np.cumsum(commune_need) - commune_need
    place = before[commune] + rng.random(len(pair)) * commune_need[commune]
    spell = np.searchsorted(np.cumsum(need)[:-1], place, side="right")

    episode = np.repeat(np.arange(len(pair)), rng.geometric(1 / EPISODE_SIZE, len(pair)))
    pair = pair[episode]
    spell = spell[episode]
    day = rng.integers(start, end, len(episode))
    is_resident = (spells.first_day[spell] <= day) & (day <= spells.last_day[spell])
    kept = np.flatnonzero(is_resident)
    kept = kept[np.argsort((day[kept] - start).astype(np.int8), kind="stable")]

    doctor = pairs.doctor[pair[kept]]
    consultations = pl.DataFrame(
        {
            "patient": spells.patient[spell[kept]],
            "doctor": doctor_codes.gather(doctor),
            "date": _dates(day[kept]),
            "fee": doctors.fee[doctor],
        }
    )
    added = float(-np.expm1(-effect)[pair[kept]].sum())
    return Month(consultations, added)


def _patients_file(design: Records, spells: _Residences, communes: pl.Series) -> pl.DataFrame:
    """A stay that began before the data, or goes on after it, has an empty end."""
    return pl.DataFrame(
        {
            "patient": spells.patient,
            "sex": pl.Series(["M", "F"]).gather(spells.is_woman.astype(np.int8)),
            "commune": communes.gather(spells.commune),
            "from": _dates(spells.first_day, spells.first_day > _first_day(0)),
            "to": _dates(spells.last_day, spells.last_day < _first_day(design.months) - 1),
        }
    ).sort("patient", "from")


def _doctors_file(design: Records, doctors: _Doctors, codes: pl.Series, communes: pl.Series) -> pl.DataFrame:
    has_joined = doctors.joins != _NEVER
    return pl.DataFrame(
        {
            "doctor": codes,
            "commune": communes.gather(doctors.commune),
            "entry": _dates(_first_day(doctors.first_month), doctors.first_month > 0),
            "exit": _dates(_first_day(doctors.last_month + 1) - 1, doctors.last_month < design.months - 1),
            "joined": _dates(_first_day(doctors.joins * has_joined), has_joined),
        }
    )


def _codes(letter: str, number: int) -> pl.Series:
    return pl.Series([f"{letter}{k:05}" for k in range(1, number + 1)])


def _first_day(month: np.ndarray | int) -> np.ndarray:
    return (FIRST_MONTH + np.asarray(month)).astype("datetime64[D]").astype(np.int32)


def _dates(days: np.ndarray, is_known: np.ndarray | None = None) -> pl.Series:
    dates = pl.Series(days, dtype=pl.Int32).cast(pl.Date)
    return dates if is_known is None else dates.scatter(np.flatnonzero(~is_known), None)

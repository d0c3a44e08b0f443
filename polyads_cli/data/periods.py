"""Which dim is time. The clusters, the corrections, the lags and `--min-units` all take it from here."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

# Without their accents. Words that also mean something else, such as German "tag", count only alone.
_WORDS = frozenset(
    " ".join(
        [
            "time period date day week month quarter year yr qtr wk ym yearmonth yearquarter yearweek semester",
            "temps periode jour semaine mois trimestre semestre annee",  # French
            "zeit zeitraum datum woche kalenderwoche monat quartal jahr berichtsjahr",  # German
            "tiempo periodo fecha dia semana mes ano anio anyo",  # Spanish and Portuguese
            "giorno settimana mese anno",  # Italian
            "tijd dag maand kwartaal jaar",  # Dutch
            "vecka uge uke manad maned maaned kvartal aar vuosi kuukausi viikko",  # Nordic
            "okres dzien tydzien miesiac kwartal rok mesic tyden",  # Polish and Czech
        ]
    ).split()
)
_WORDS_ALONE = frozenset({"an", "ar", "tag", "tempo", "data", "tid"})
# A year of birth describes a person, and a day of the week comes round again.
_NOT_A_PERIOD = re.compile(r"birth|born|cohort|naiss|nais\b|geb|nasc|nacim|\bage\b|travel|\bzone\b|\bof week\b")
_CALENDAR_TEXT = r"(?i)^(1[89]|20)\d\d([-/. _]?[qmwts]\d\d?|[-/.](0?[1-9]|1[0-2])([-/.]\d\d?)?)$"
_FIRST_YEAR, _LAST_YEAR = 1800, 2100


@dataclass(frozen=True)
class Periods:
    axis: int | None
    """The dim over which units are followed. None if nothing says which it is, or if there is none."""
    not_units: tuple[int, ...]
    """The dims that are time beyond doubt, so that `--min-units` need not guard them."""


def find_period(
    dims: Sequence[str], labels: Sequence[pl.Series], named: int | None = None, ends: Sequence[int] = ()
) -> Periods:
    """`named` is the axis of `--period`, and `ends` are those of an undirected link.

    The evidence, strongest first: `--period`; dates, or a word for time as the name; the name `t`; ids that look like
    years or months. Of several such dims, as year and month, the period is the one with the most nodes.
    """
    free = [axis for axis in range(len(dims)) if axis not in ends]
    free.sort(key=lambda axis: (-len(labels[axis]), dims[axis]))
    certain = [axis for axis in free if _holds_dates(labels[axis]) or _is_word_for_time(dims[axis])]
    if named is not None:
        return Periods(named, tuple(sorted({named, *certain})))
    if not certain:
        certain = [axis for axis in free if dims[axis].lower() == "t"]
    if certain:
        return Periods(certain[0], tuple(sorted(certain)))
    # Doctors may be numbered from 2001 to 2020, so looks alone lift no protection.
    like_years = [axis for axis in free if _looks_like_calendar(labels[axis])]
    return Periods(like_years[0] if len(like_years) == 1 else None, ())


def _is_word_for_time(name: str) -> bool:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    plain = unicodedata.normalize("NFKD", spaced.replace("ł", "l")).encode("ascii", "ignore").decode().lower()
    words = re.findall(r"[a-z]+", plain)
    if not words or _NOT_A_PERIOD.search(" ".join(words)):
        return False
    if len(words) == 1:
        return words[0] in _WORDS | _WORDS_ALONE
    # In `visit_month` the last word says what the ids are. In `mois_soin` the first does, but not in `day_clinic`.
    return words[-1] in _WORDS or (words[0] in _WORDS and words[0] not in ("day", "time", "quarter", "dia", "dag"))


def _holds_dates(ids: pl.Series) -> bool:
    if ids.dtype == pl.String:
        return bool(ids.head(1000).str.contains(_CALENDAR_TEXT).all())
    return ids.dtype.is_temporal()


def _looks_like_calendar(ids: pl.Series) -> bool:
    """Evenly spaced years, or months written as 202403."""
    if not ids.dtype.is_integer() or not 2 <= len(ids) <= 12 * (_LAST_YEAR - _FIRST_YEAR):
        return False
    numbers = np.sort(ids.cast(pl.Float64).to_numpy())
    if numbers[0] >= 100 * _FIRST_YEAR:
        years, months = np.divmod(numbers, 100)
        return bool(years[-1] <= _LAST_YEAR and months.min() >= 1 and months.max() <= 12)
    steps = np.diff(numbers)
    return bool(numbers[0] >= _FIRST_YEAR and numbers[-1] <= _LAST_YEAR and np.median(steps) == steps.min())

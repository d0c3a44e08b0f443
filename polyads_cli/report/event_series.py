"""Find the event studies among terms: `t::3:minutes` is level 3 of the series `t:minutes`."""

import math
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

_LEVEL = r"(?P<level>[^:]*\d\d(?::\d\d){1,2}(?:\.\d+)?|[^:]*)"
_TERM = re.compile(rf"(?P<before>(?:[^:]+:)*?)(?P<factor>[^:]+)::{_LEVEL}(?P<after>:.*)?", re.S)
_DATE = re.compile(r"\d{4}-\d\d.*")


@dataclass(frozen=True)
class Series:
    """The terms that differ only in the level of one factor, by level."""

    name: str
    factor: str
    terms: dict[str, str]

    @property
    def is_over_time(self) -> bool:
        return len(self.terms) > 1 and _are_times(self.terms)


def find_series(terms: Sequence[str]) -> list[Series]:
    found: dict[str, Series] = {}
    for term in terms:
        if parts := _TERM.fullmatch(term):
            name = parts["before"] + parts["factor"] + (parts["after"] or "")
            found.setdefault(name, Series(name, parts["factor"], {})).terms[parts["level"]] = term
    return list(found.values())


def reference_levels(saved: str) -> list[str]:
    """Several references are saved with commas between them, which no number or date holds."""
    levels = saved.split(", ")
    return levels if _are_times(levels) else [saved]


def _are_times(levels: Collection[str]) -> bool:
    return numeric(levels) or all(map(_DATE.fullmatch, levels))


def numeric(levels: Iterable[str]) -> bool:
    try:
        return all(math.isfinite(float(level)) for level in levels)
    except ValueError:
        return False


def in_order(levels: Iterable[str]) -> list[str]:
    """Numbers by size, and other levels with the digits in them read as numbers."""
    distinct = list(dict.fromkeys(levels))
    if numeric(distinct):
        return sorted(distinct, key=float)
    return sorted(distinct, key=lambda level: re.sub(r"\d+", lambda digits: digits[0].zfill(30), level))

"""Where the levels of an event study sit on its axis, and which of them get a tick."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from statistics import median_low

from polyads_cli.report.event_series import in_order, numeric

_FAR_STEPS = 8
_CHARACTERS = 80
_MOST_SLANTED = 12


@dataclass(frozen=True)
class EventAxis:
    places: dict[str, float]
    step: float
    """The least distance between two places."""
    breaks: list[float]
    """Where a long stretch without any level is cut out."""
    outermost: set[str]
    """The levels at either end, and on either side of a break."""

    def ticks(self, names: Mapping[str, str], anchor: str) -> list[str]:
        """As many levels as have room for their names: those renamed or beside a break, then evenly from `anchor`."""
        levels = list(self.places)
        room = max(_MOST_SLANTED, _CHARACTERS // (2 + max(map(len, names.values()))))
        stride = math.ceil(len(levels) / room)
        first = [
            k for k, level in enumerate(levels) if level in self.outermost and (self.breaks or names[level] != level)
        ]
        even = range(levels.index(anchor) % stride, len(levels), stride)
        return [levels[k] for k in sorted({*first, *(k for k in even if all(abs(k - j) >= stride for j in first))})]


def lay_out(estimated: Collection[str], references: Iterable[str]) -> EventAxis:
    """A level far from the others, like the -1000 that marks the never treated, must not squeeze them into a stripe.

    If it is only a reference it gets no place. Otherwise the axis is broken.
    """
    levels = in_order([*estimated, *references])
    if not numeric(levels):
        return EventAxis({level: k for k, level in enumerate(levels)}, 1, [], {levels[0], levels[-1]})
    usual = median_low(gaps) if len(gaps := _gaps(estimated)) > 1 else min(_gaps(levels), default=1)
    runs = [[levels[0]]]
    for before, level in pairwise(levels):
        if float(level) - float(before) > _FAR_STEPS * usual:
            runs.append([])
        runs[-1].append(level)
    runs = [run for run in runs if any(level in estimated for level in run)]
    places = {level: float(level) for level in runs[0]}
    breaks = []
    # A break is wide enough for a tick on either side.
    cut = max(2 * usual, sum(float(run[-1]) - float(run[0]) for run in runs) / 10)
    for before_run, run in pairwise(runs):
        start = places[before_run[-1]] + cut
        breaks.append(start - cut / 2)
        places |= {level: start + float(level) - float(run[0]) for level in run}
    step = min((b - a for a, b in pairwise(places.values()) if b > a), default=1)
    return EventAxis(places, step, breaks, {run[end] for run in runs for end in (0, -1)})


def _gaps(levels: Iterable[str]) -> list[float]:
    return [b - a for a, b in pairwise(sorted(set(map(float, levels))))]

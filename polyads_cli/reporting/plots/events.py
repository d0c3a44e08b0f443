"""Event plots: estimates by the level of a factor, for one result or several."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from statistics import median_low
from typing import Any

from polyads_cli.errors import UsageError
from polyads_cli.reporting.lineup import Lineup
from polyads_cli.reporting.plots import canvas
from polyads_cli.reporting.plots.fits import effect_axis, mark, result_entries, scaled
from polyads_cli.reporting.terms import Series, find_series, in_order, in_signs, numeric, reference_levels, with_term

# A level is far if more than so many usual steps lie between it and the rest.
_FAR_STEPS = 8
# What an axis has room for: so many characters side by side, or else so many slanted names.
_AXIS_CHARACTERS = 80
_MOST_SLANTED = 12
_REFERENCE = {"marker": "o", "markersize": 5.5, "markerfacecolor": "white", "color": canvas.GREY}
_MISSING = {"marker": "x", "markersize": 5.5, "color": canvas.GREY}


@dataclass(frozen=True)
class EventAxis:
    """Where the levels of an event study sit on its axis, and which of them get a tick."""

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
        room = max(_MOST_SLANTED, _AXIS_CHARACTERS // (2 + max(map(len, names.values()))))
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
    gaps = _gaps(estimated)
    usual = median_low(gaps) if len(gaps) > 1 else min(_gaps(levels), default=1)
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


def event_plot(lineup: Lineup, figure: Any) -> None:
    found = find_series(lineup.terms)
    found = [series for series in found if series.is_over_time] or found
    if not found:
        raise UsageError("An event plot needs terms such as t::3:x, which i(t, x, ref=...) gives. There are none.")
    marks: dict[str, dict[str, Any]] = {}
    grid = canvas.panels(figure, len(found), 6.5, 3.4, columns=2 if len(found) > 3 else 1)
    for axes, series in zip(grid, found, strict=True):
        marks.update(_panel(axes, lineup, series))
    canvas.legend(figure, [*result_entries(lineup), *marks.items()])


def _panel(axes: Any, lineup: Lineup, series: Series) -> dict[str, dict[str, Any]]:
    """Draw one series for every result, and return the legend entries of the special marks used."""
    references = [_references(lineup, k, series) for k in range(len(lineup.results))]
    every_reference = in_order(level for own in references for level in own)
    axis = lay_out(series.terms, every_reference)
    marks = {}
    for k, found in enumerate(lineup.coefficients):
        shift = canvas.dodge(k, len(references), axis.step)
        look = canvas.look(k)
        dropped = {d.term for d in lineup.results[k].dropped}
        for level, place in axis.places.items():
            term = series.terms.get(level, "")
            if term in found:
                mark(axes, lineup, found[term], place + shift, look, upright=True)
            elif level in references[k]:
                axes.plot(place + shift, scaled(lineup, 0), zorder=3, **{**_REFERENCE, "color": look["color"]})
                marks["reference level"] = _REFERENCE
            elif term in dropped:
                # On the frame, where it cannot be taken for an estimate of zero.
                style = {**_MISSING, "color": look["color"], "transform": axes.get_xaxis_transform()}
                axes.plot(place + shift, 0, clip_on=False, zorder=3, **style)
                marks["not estimated"] = _MISSING
    _level_axis(axes, lineup, series, axis, every_reference)
    if series.name != series.factor:
        axes.set_title(canvas.label(lineup.name(series.name), 80))
    effect_axis(axes, lineup, upright=True)
    return marks


def _level_axis(axes: Any, lineup: Lineup, series: Series, axis: EventAxis, references: list[str]) -> None:
    places = axis.places
    axes.set_xlim(min(places.values()) - 0.7 * axis.step, max(places.values()) + 0.7 * axis.step)
    names = {level: _tick_name(lineup, series, level) for level in places}
    anchor = next(level for level in ("0", *references, *places) if level in places)
    shown = axis.ticks(names, anchor) if series.is_over_time else list(places)
    crowded = len("  ".join(names[level] for level in shown)) > _AXIS_CHARACTERS
    slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axes.set_xticks([places[level] for level in shown], [canvas.label(names[level], 24) for level in shown], **slant)
    for place in axis.breaks:
        backing = {"facecolor": "white", "edgecolor": "none", "pad": 0}
        axes.text(place, 0, "//", ha="center", va="center", bbox=backing, transform=axes.get_xaxis_transform())
    away = ", ".join(level for level in references if level not in places)
    remark = f" (reference off the axis: {away})" if away else ""
    axes.set_xlabel(canvas.label(lineup.name(series.factor) + remark, 80))


def _tick_name(lineup: Lineup, series: Series, level: str) -> str:
    """A reference has no term, so it reads as in the results that have any of the series."""
    terms = [series.terms[level]] if level in series.terms else series.terms.values()
    results = [result for term in terms for result in with_term(lineup.results, term)]
    return in_signs(results, series.factor, level)


def _references(lineup: Lineup, k: int, series: Series) -> list[str]:
    """The levels that a result measures this series against, if it has the series and leaves those levels out."""
    result = lineup.results[k]
    saved = (result.model.get("references") or {}).get(series.factor)
    every = find_series([*lineup.coefficients[k], *(dropped.term for dropped in result.dropped)])
    own = next((other for other in every if other.name == series.name), None)
    if saved is None or own is None:
        return []
    return [level for level in reference_levels(saved) if level not in own.terms]

"""Estimates by the level of a factor, for one result or several."""

from typing import Any

from polyads_cli.errors import UsageError
from polyads_cli.report import canvas, level_names
from polyads_cli.report.comparison import Lineup
from polyads_cli.report.effect_marks import effect_axis, mark, result_entries, scaled
from polyads_cli.report.event_axis import EventAxis, lay_out
from polyads_cli.report.event_series import Series, find_series, in_order, reference_levels

_REFERENCE = {"marker": "o", "markersize": 5.5, "markerfacecolor": "white", "color": canvas.GREY}
_MISSING = {"marker": "x", "markersize": 5.5, "color": canvas.GREY}


def event_plot(comparison: Lineup, figure: Any) -> None:
    found = find_series(comparison.terms)
    found = [series for series in found if series.is_over_time] or found
    if not found:
        raise UsageError("An event plot needs terms such as t::3:x, which i(t, x, ref=...) gives. There are none.")
    marks: dict[str, dict[str, Any]] = {}
    for axes, series in zip(canvas.panels(figure, len(found), 6.5, 3.4, 1 + (len(found) > 3)), found, strict=True):
        marks.update(_panel(axes, comparison, series))
    canvas.legend(figure, [*result_entries(comparison), *marks.items()])


def _panel(axes: Any, comparison: Lineup, series: Series) -> dict[str, dict[str, Any]]:
    """Draw one series for every result, and return the legend entries of the special marks used."""
    references = [_references(comparison, k, series) for k in range(len(comparison.results))]
    every_reference = in_order(level for own in references for level in own)
    axis = lay_out(series.terms, every_reference)
    marks = {}
    for k, found in enumerate(comparison.coefficients):
        shift, look = canvas.dodge(k, len(references), axis.step), canvas.look(k)
        dropped = {d.term for d in comparison.results[k].dropped}
        for level, place in axis.places.items():
            term = series.terms.get(level, "")
            if term in found:
                mark(axes, comparison, found[term], place + shift, look, upright=True)
            elif level in references[k]:
                axes.plot(place + shift, scaled(comparison, 0), zorder=3, **{**_REFERENCE, "color": look["color"]})
                marks["reference level"] = _REFERENCE
            elif term in dropped:
                # On the frame, where it cannot be taken for an estimate of zero.
                style = {**_MISSING, "color": look["color"], "transform": axes.get_xaxis_transform()}
                axes.plot(place + shift, 0, clip_on=False, zorder=3, **style)
                marks["not estimated"] = _MISSING
    _level_axis(axes, comparison, series, axis, every_reference)
    if series.name != series.factor:
        axes.set_title(canvas.label(comparison.name(series.name), 80))
    effect_axis(axes, comparison, upright=True)
    return marks


def _level_axis(axes: Any, comparison: Lineup, series: Series, axis: EventAxis, references: list[str]) -> None:
    places = axis.places
    axes.set_xlim(min(places.values()) - 0.7 * axis.step, max(places.values()) + 0.7 * axis.step)
    names = {level: _tick_name(comparison, series, level) for level in places}
    anchor = next(level for level in ("0", *references, *places) if level in places)
    shown = axis.ticks(names, anchor) if series.is_over_time else list(places)
    crowded = len("  ".join(names[level] for level in shown)) > 80
    slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axes.set_xticks([places[level] for level in shown], [canvas.label(names[level], 24) for level in shown], **slant)
    for place in axis.breaks:
        backing = {"facecolor": "white", "edgecolor": "none", "pad": 0}
        axes.text(place, 0, "//", ha="center", va="center", bbox=backing, transform=axes.get_xaxis_transform())
    away = ", ".join(level for level in references if level not in places)
    remark = f" (reference off the axis: {away})" if away else ""
    axes.set_xlabel(canvas.label(comparison.name(series.factor) + remark, 80))


def _tick_name(comparison: Lineup, series: Series, level: str) -> str:
    """A reference has no term, so it reads as in the results that have any of the series."""
    terms = [series.terms[level]] if level in series.terms else series.terms.values()
    results = [result for term in terms for result in level_names.with_term(comparison.results, term)]
    return level_names.in_signs(results, series.factor, level)


def _references(comparison: Lineup, k: int, series: Series) -> list[str]:
    """The levels that a result measures this series against, if it has the series and leaves those levels out."""
    result = comparison.results[k]
    saved = (result.model.get("references") or {}).get(series.factor)
    every = find_series([*comparison.coefficients[k], *(dropped.term for dropped in result.dropped)])
    own = next((other for other in every if other.name == series.name), None)
    if saved is None or own is None:
        return []
    return [level for level in reference_levels(saved) if level not in own.terms]

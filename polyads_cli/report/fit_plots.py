"""Coefficient, event-study and forest plots."""

import math
from itertools import pairwise
from typing import Any

from polyads_cli.errors import UsageError
from polyads_cli.estimate.result import Coefficient, infer
from polyads_cli.report import canvas, tables
from polyads_cli.report.comparison import Comparison, ratio
from polyads_cli.report.event_series import Series, find_series, in_order, numeric

_MAX_NAMED_STUDIES = 40
_MAX_TICKS = 12
_REFERENCE = {"marker": "o", "markersize": 5.5, "markerfacecolor": "white", "color": canvas.GREY}
_MISSING = {"marker": "x", "markersize": 5.5, "color": canvas.GREY}


def default_kind(comparison: Comparison) -> str:
    if any(series.is_over_time for series in find_series(comparison.terms)):
        return "event"
    return "forest" if len(comparison.results) == 1 and comparison.results[0].meta else "coefficients"


def coefficient_plot(comparison: Comparison, figure: Any) -> None:
    rows = [(term, [found.get(term) for found in comparison.coefficients]) for term in comparison.terms]
    for text, answers in comparison.combinations.items():
        rows.append((text, [None if isinstance(answer, str) else answer for answer in answers]))
    count = len(comparison.results)
    (axes,) = canvas.panels(figure, 1, 6.5, 1.1 + len(rows) * (0.2 + 0.12 * count))
    names = []
    for place, (term, row) in enumerate(rows):
        names.append(canvas.label(comparison.name(term)) + ("" if any(row) else " (not estimated)"))
        for k, c in enumerate(row):
            if c:
                _mark(axes, comparison, c, place + canvas.dodge(k, count), canvas.look(k))
    axes.set_yticks(range(len(rows)), names)
    axes.set_ylim(len(rows) - 0.5, -0.5)
    _effect_axis(axes, comparison)
    canvas.legend(figure, _result_entries(comparison))


def event_plot(comparison: Comparison, figure: Any) -> None:
    found = find_series(comparison.terms)
    found = [series for series in found if series.is_over_time] or found
    if not found:
        raise UsageError("An event plot needs terms such as t::3:x, which i(t, x, ref=...) gives. There are none.")
    marks: dict[str, dict[str, Any]] = {}
    for axes, series in zip(canvas.panels(figure, len(found), 6.5, 3.4, 1 + (len(found) > 3)), found, strict=True):
        marks.update(_event_panel(axes, comparison, series))
    canvas.legend(figure, [*_result_entries(comparison), *marks.items()])


def forest_plot(comparison: Comparison, figure: Any) -> None:
    meta = comparison.results[0].meta
    if len(comparison.results) > 1 or not meta:
        raise UsageError("A forest plot needs one JSON file from `polyads meta` or `polyads subsample`.")
    pooled = {term["term"]: term for term in meta["terms"]}
    terms = [pooled[term] for term in comparison.terms if term in pooled and term in comparison.coefficients[0]]
    if not terms:
        raise UsageError("None of the terms kept was pooled. Change --keep.")
    labels = list(dict.fromkeys(s["label"] for term in sorted(terms, key=_fewest_gaps) for s in term["studies"]))
    height = 1.4 + 0.2 * min(len(labels) + 2, _MAX_NAMED_STUDIES)
    grid = canvas.panels(figure, len(terms), 6.0 if len(terms) == 1 else 3.4, height, columns=3, sharey=True)
    for axes, term in zip(grid, terms, strict=True):
        _forest_panel(axes, comparison, term, labels)


def _fewest_gaps(term: dict[str, Any]) -> int:
    return -len(term["studies"])


def _forest_panel(axes: Any, comparison: Comparison, term: dict[str, Any], labels: list[str]) -> None:
    crowding = max(1, len(labels) / _MAX_NAMED_STUDIES)
    heaviest = max(study["weight"] for study in term["studies"])
    for study in term["studies"]:
        c = infer(study["label"], study["estimate"], study["std_error"] ** 2, comparison.confidence)
        size = (2 + 5 * math.sqrt(study["weight"] / heaviest)) / crowding**0.7
        _mark(axes, comparison, c, labels.index(study["label"]), {**canvas.look(0), "marker": "s", "markersize": size})
    c = comparison.coefficients[0][term["term"]]
    low, middle, high = (_scaled(comparison, value) for value in (c.conf_low, c.estimate, c.conf_high))
    place, colour = len(labels) - 0.5 + crowding, canvas.look(1)["color"]
    axes.fill([low, middle, high, middle], [place, place - 0.4 * crowding, place, place + 0.4 * crowding], color=colour)
    axes.axvline(middle, color=colour, linewidth=0.8, linestyle="--", zorder=1)
    shown = range(0, len(labels), 1 if crowding == 1 else math.ceil(len(labels) / 20))
    axes.set_yticks([*shown, place], [*(canvas.label(labels[k], 30) for k in shown), "pooled"])
    axes.set_ylim(place + crowding, -crowding)
    figures = f"tau² = {tables.number(term.get('tau2'), 3)}, I² = {tables.percent(term.get('i2'))}"
    axes.set_title(f"{canvas.label(comparison.name(term['term']))}\n{figures}")
    _effect_axis(axes, comparison, ticks=5)


def _event_panel(axes: Any, comparison: Comparison, series: Series) -> dict[str, dict[str, Any]]:
    """Draw one series for every result, and return the legend entries of the special marks used."""
    references = [_references(comparison, k, series) for k in range(len(comparison.results))]
    levels = in_order([*series.terms, *(level for own in references for level in own)])
    places = {level: float(level) if numeric(levels) else k for k, level in enumerate(levels)}
    gap = min((b - a for a, b in pairwise(places.values()) if b > a), default=1)
    marks = {}
    for k, found in enumerate(comparison.coefficients):
        shift, look = canvas.dodge(k, len(references), gap), canvas.look(k)
        dropped = {d.term for d in comparison.results[k].dropped}
        for level, place in places.items():
            term = series.terms.get(level, "")
            if term in found:
                _mark(axes, comparison, found[term], place + shift, look, upright=True)
            elif level in references[k]:
                axes.plot(place + shift, _scaled(comparison, 0), zorder=3, **{**_REFERENCE, "color": look["color"]})
                marks["reference level"] = _REFERENCE
            elif term in dropped:
                # On the frame, where it cannot be taken for an estimate of zero.
                style = {**_MISSING, "color": look["color"], "transform": axes.get_xaxis_transform()}
                axes.plot(place + shift, 0, clip_on=False, zorder=3, **style)
                marks["not estimated"] = _MISSING
    axes.set_xlim(places[levels[0]] - 0.7 * gap, places[levels[-1]] + 0.7 * gap)
    shown = levels[:: math.ceil(len(levels) / _MAX_TICKS) if series.is_over_time else 1]
    slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if len("  ".join(shown)) > 75 else {}
    axes.set_xticks([places[level] for level in shown], [canvas.label(level, 24) for level in shown], **slant)
    axes.set_xlabel(canvas.label(comparison.name(series.factor), 80))
    axes.set_title(canvas.label(comparison.name(series.name), 80))
    _effect_axis(axes, comparison, upright=True)
    return marks


def _references(comparison: Comparison, k: int, series: Series) -> list[str]:
    """The levels that a result measures this series against, if it has the series and leaves those levels out."""
    result = comparison.results[k]
    saved = (result.model.get("references") or {}).get(series.factor)
    every = find_series([*comparison.coefficients[k], *(dropped.term for dropped in result.dropped)])
    own = next((other for other in every if other.name == series.name), None)
    if saved is None or own is None:
        return []
    # Several references are saved with commas between them, which no number or date holds.
    return [level for level in (saved.split(", ") if series.is_over_time else [saved]) if level not in own.terms]


def _scaled(comparison: Comparison, value: float | None) -> float:
    shown = ratio(value) if comparison.request.rate_ratios else value
    return math.nan if shown is None else shown


def _mark(
    axes: Any, comparison: Comparison, c: Coefficient, place: float, look: dict[str, Any], upright: bool = False
) -> None:
    """A point and its interval."""
    low, middle, high = (_scaled(comparison, value) for value in (c.conf_low, c.estimate, c.conf_high))
    order = 1 if upright else -1
    axes.plot(*([place, place], [low, high])[::order], color=look["color"], linewidth=1.1)
    axes.plot(*(place, middle)[::order], **look)


def _effect_axis(axes: Any, comparison: Comparison, upright: bool = False, ticks: int = 8) -> None:
    from matplotlib import ticker

    axis = axes.yaxis if upright else axes.xaxis
    (axes.axhline if upright else axes.axvline)(_scaled(comparison, 0), color=canvas.GREY, linewidth=0.8, zorder=0)
    axis.set_major_locator(ticker.MaxNLocator(ticks, steps=[1, 2, 5, 10]))
    low, high = axis.get_data_interval()
    if comparison.request.rate_ratios and high > 5 * low > 0:
        (axes.set_yscale if upright else axes.set_xscale)("log")
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(ticker.NullFormatter())
    name = comparison.ratio_name if comparison.request.rate_ratios else "estimate"
    axis.set_label_text(f"{name} and {tables.level(comparison.confidence)} interval")


def _result_entries(comparison: Comparison) -> list[tuple[str, dict[str, Any]]]:
    if len(comparison.results) == 1 and comparison.results[0].converged:
        return []
    return [
        (label + ("" if result.converged else " (not converged)"), canvas.look(k))
        for k, (label, result) in enumerate(zip(comparison.labels, comparison.results, strict=True))
    ]

"""Coefficient, method and forest plots.

Estimates with their intervals, and the axis and legend that go with them, for every plot of fits.
"""

import math
from typing import Any

from polyads_cli.errors import UsageError
from polyads_cli.inference.result import Coefficient, infer
from polyads_cli.reporting.lineup import Lineup, ratio
from polyads_cli.reporting.plots import canvas
from polyads_cli.reporting.tables.text import confidence_text, number, percent
from polyads_cli.reporting.terms import find_series


def scaled(comparison: Lineup, value: float | None) -> float:
    shown = ratio(value) if comparison.request.rate_ratios else value
    return math.nan if shown is None else shown


def mark(
    axes: Any, comparison: Lineup, c: Coefficient, place: float, look: dict[str, Any], upright: bool = False
) -> None:
    """A point and its interval."""
    low, middle, high = (scaled(comparison, value) for value in (c.conf_low, c.estimate, c.conf_high))
    order = 1 if upright else -1
    axes.plot(*([place, place], [low, high])[::order], color=look["color"], linewidth=1.1)
    axes.plot(*(place, middle)[::order], **look)


def effect_axis(axes: Any, comparison: Lineup, upright: bool = False, ticks: int = 8) -> None:
    from matplotlib import ticker

    axis = axes.yaxis if upright else axes.xaxis
    (axes.axhline if upright else axes.axvline)(scaled(comparison, 0), color=canvas.GREY, linewidth=0.8, zorder=0)
    axis.set_major_locator(ticker.MaxNLocator(ticks, steps=[1, 2, 5, 10]))
    low, high = axis.get_data_interval()
    if comparison.request.rate_ratios and high > 5 * low > 0:
        (axes.set_yscale if upright else axes.set_xscale)("log")
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(ticker.NullFormatter())
    name = comparison.ratio_name if comparison.request.rate_ratios else "estimate"
    axis.set_label_text(f"{name} and {confidence_text(comparison.confidence)} interval")


def result_names(comparison: Lineup) -> list[str]:
    """Each label, with the method if that differs and the label does not give it away."""
    names = []
    for label, method, result in zip(comparison.headings, comparison.methods, comparison.results, strict=True):
        name = str(result.model.get("method") or "")
        is_telling = len({*comparison.methods} - {""}) > 1 and name not in label.casefold()
        remarks = [method] * is_telling + ["not converged"] * (not result.converged)
        names.append(f"{label} ({', '.join(remarks)})" if remarks else label)
    return names


def result_entries(comparison: Lineup) -> list[tuple[str, dict[str, Any]]]:
    if len(comparison.results) == 1 and comparison.results[0].converged:
        return []
    return [(name, canvas.look(k)) for k, name in enumerate(result_names(comparison))]


_MAX_NAMED_STUDIES = 40


def default_kind(comparison: Lineup) -> str:
    if any(series.is_over_time for series in find_series(comparison.terms)):
        return "event"
    if len({*comparison.methods} - {""}) > 1 and len(_rows(comparison)) <= canvas.MAX_PANELS:
        return "methods"
    return "forest" if len(comparison.results) == 1 and comparison.results[0].meta else "coefficients"


def coefficient_plot(comparison: Lineup, figure: Any) -> None:
    rows, count = _rows(comparison), len(comparison.results)
    (axes,) = canvas.panels(figure, 1, 6.5, 1.1 + len(rows) * (0.2 + 0.12 * count))
    names = []
    for place, (term, row) in enumerate(rows):
        names.append(canvas.label(comparison.row_name(term)) + ("" if any(row) else " (not estimated)"))
        for k, c in enumerate(row):
            if c:
                mark(axes, comparison, c, place + canvas.dodge(k, count), canvas.look(k))
    axes.set_yticks(range(len(rows)), names)
    axes.set_ylim(len(rows) - 0.5, -0.5)
    effect_axis(axes, comparison)
    canvas.legend(figure, result_entries(comparison))


def method_plot(comparison: Lineup, figure: Any) -> None:
    """A panel for each term, on a scale of its own, with a line for each result."""
    rows, names = _rows(comparison), result_names(comparison)
    width = 5.0 if len(rows) == 1 else 3.25
    grid = canvas.panels(figure, len(rows), width, 1.0 + 0.25 * len(names), sharey=True)
    for axes, (term, row) in zip(grid, rows, strict=True):
        for k, c in enumerate(row):
            if c:
                mark(axes, comparison, c, k, canvas.look(k))
            else:
                style = {"color": canvas.GREY, "fontsize": 8, "transform": axes.get_yaxis_transform()}
                axes.text(0.5, k, "no estimate", ha="center", va="center", backgroundcolor="white", **style)
        axes.set_yticks(range(len(names)), [canvas.label(name, 30) for name in names])
        axes.set_ylim(len(names) - 0.5, -0.5)
        axes.set_title(canvas.label(comparison.row_name(term), 50 if len(rows) == 1 else 32))
        effect_axis(axes, comparison, ticks=4)


def _rows(comparison: Lineup) -> list[tuple[str, list[Coefficient | None]]]:
    rows = [(term, [found.get(term) for found in comparison.coefficients]) for term in comparison.terms]
    for text, answers in comparison.combinations.items():
        rows.append((text, [None if isinstance(answer, str) else answer for answer in answers]))
    return rows


def forest_plot(comparison: Lineup, figure: Any) -> None:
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


def _forest_panel(axes: Any, comparison: Lineup, term: dict[str, Any], labels: list[str]) -> None:
    crowding = max(1, len(labels) / _MAX_NAMED_STUDIES)
    heaviest = max(study["weight"] for study in term["studies"])
    for study in term["studies"]:
        c = infer(study["label"], study["estimate"], study["std_error"] ** 2, comparison.confidence)
        size = (2 + 5 * math.sqrt(study["weight"] / heaviest)) / crowding**0.7
        mark(axes, comparison, c, labels.index(study["label"]), {**canvas.look(0), "marker": "s", "markersize": size})
    c = comparison.coefficients[0][term["term"]]
    low, middle, high = (scaled(comparison, value) for value in (c.conf_low, c.estimate, c.conf_high))
    place, colour = len(labels) - 0.5 + crowding, canvas.look(1)["color"]
    axes.fill([low, middle, high, middle], [place, place - 0.4 * crowding, place, place + 0.4 * crowding], color=colour)
    axes.axvline(middle, color=colour, linewidth=0.8, linestyle="--", zorder=1)
    shown = range(0, len(labels), 1 if crowding == 1 else math.ceil(len(labels) / 20))
    axes.set_yticks([*shown, place], [*(canvas.label(labels[k], 30) for k in shown), "pooled"])
    axes.set_ylim(place + crowding, -crowding)
    figures = f"tau² = {number(term.get('tau2'), 3)}, I² = {percent(term.get('i2'))}"
    axes.set_title(f"{canvas.label(comparison.name(term['term']))}\n{figures}")
    effect_axis(axes, comparison, ticks=5)

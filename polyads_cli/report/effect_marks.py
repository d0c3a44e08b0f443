"""Estimates with their intervals, and the axis and legend that go with them, for every plot of fits."""

import math
from typing import Any

from polyads_cli.inference.result import Coefficient
from polyads_cli.report import canvas, tables
from polyads_cli.report.comparison import Lineup, ratio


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
    axis.set_label_text(f"{name} and {tables.level(comparison.confidence)} interval")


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

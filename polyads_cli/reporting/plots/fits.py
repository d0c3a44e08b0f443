"""Coefficient, method and forest plots, and the marks, axis and legend that every plot of fits shares."""

import math
from typing import Any

from polyads_cli.errors import Notice, UsageError, first_few
from polyads_cli.inference.result import Coefficient, infer
from polyads_cli.reporting.hypotheses import Combination
from polyads_cli.reporting.lineup import Lineup, ratio
from polyads_cli.reporting.plots import canvas
from polyads_cli.reporting.tables.figures import confidence_text, number, percent
from polyads_cli.reporting.terms import find_series

_MAX_NAMED_STUDIES = 40


def scaled(lineup: Lineup, value: float | None) -> float:
    shown = ratio(value) if lineup.request.rate_ratios else value
    return math.nan if shown is None else shown


def mark(axes: Any, lineup: Lineup, c: Coefficient, place: float, look: dict[str, Any], upright: bool = False) -> None:
    """A point and its interval."""
    low, middle, high = (scaled(lineup, value) for value in (c.conf_low, c.estimate, c.conf_high))
    if upright:
        axes.plot([place, place], [low, high], color=look["color"], linewidth=1.1)
        axes.plot(place, middle, **look)
    else:
        axes.plot([low, high], [place, place], color=look["color"], linewidth=1.1)
        axes.plot(middle, place, **look)


def effect_axis(axes: Any, lineup: Lineup, upright: bool = False, ticks: int = 8) -> None:
    from matplotlib import ticker

    axis = axes.yaxis if upright else axes.xaxis
    draw_line = axes.axhline if upright else axes.axvline
    draw_line(scaled(lineup, 0), color=canvas.GREY, linewidth=0.8, zorder=0)
    axis.set_major_locator(ticker.MaxNLocator(ticks, steps=[1, 2, 5, 10]))
    low, high = axis.get_data_interval()
    if lineup.request.rate_ratios and high > 5 * low > 0:
        set_scale = axes.set_yscale if upright else axes.set_xscale
        set_scale("log")
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(ticker.NullFormatter())
    name = lineup.ratio_name if lineup.request.rate_ratios else "estimate"
    axis.set_label_text(f"{name} and {confidence_text(lineup.confidence)} interval")


def result_names(lineup: Lineup) -> list[str]:
    """Each label, with the method if that differs and the label does not give it away."""
    names = []
    for label, method, result in zip(lineup.headings, lineup.methods, lineup.results, strict=True):
        name = str(result.model.get("method") or "")
        remarks = []
        if _has_several_methods(lineup) and name not in label.casefold():
            remarks.append(method)
        if not result.converged:
            remarks.append("not converged")
        names.append(f"{label} ({', '.join(remarks)})" if remarks else label)
    return names


def _has_several_methods(lineup: Lineup) -> bool:
    return len({*lineup.methods} - {""}) > 1


def result_entries(lineup: Lineup) -> list[tuple[str, dict[str, Any]]]:
    if len(lineup.results) == 1 and lineup.results[0].converged:
        return []
    return [(name, canvas.look(k)) for k, name in enumerate(result_names(lineup))]


def default_kind(lineup: Lineup) -> str:
    if any(series.is_over_time for series in find_series(lineup.terms)):
        return "event"
    if _has_several_methods(lineup) and len(_rows(lineup)) <= canvas.MAX_PANELS:
        return "methods"
    return "forest" if len(lineup.results) == 1 and lineup.results[0].meta else "coefficients"


def coefficient_plot(lineup: Lineup, figure: Any) -> None:
    rows = _rows(lineup)
    count = len(lineup.results)
    (axes,) = canvas.panels(figure, 1, 6.5, 1.1 + len(rows) * (0.2 + 0.12 * count))
    names = []
    for place, (term, row) in enumerate(rows):
        names.append(canvas.label(lineup.row_name(term)) + ("" if any(row) else " (not estimated)"))
        for k, c in enumerate(row):
            if c:
                mark(axes, lineup, c, place + canvas.dodge(k, count), canvas.look(k))
    axes.set_yticks(range(len(rows)), names)
    axes.set_ylim(len(rows) - 0.5, -0.5)
    effect_axis(axes, lineup)
    canvas.legend(figure, result_entries(lineup))


def method_plot(lineup: Lineup, figure: Any) -> None:
    """A panel for each term, on a scale of its own, with a line for each result."""
    rows = _rows(lineup)
    names = result_names(lineup)
    width = 5.0 if len(rows) == 1 else 3.25
    grid = canvas.panels(figure, len(rows), width, 1.0 + 0.25 * len(names), sharey=True)
    for axes, (term, row) in zip(grid, rows, strict=True):
        for k, c in enumerate(row):
            if c:
                mark(axes, lineup, c, k, canvas.look(k))
            else:
                style = {"color": canvas.GREY, "fontsize": 8, "transform": axes.get_yaxis_transform()}
                axes.text(0.5, k, "no estimate", ha="center", va="center", backgroundcolor="white", **style)
        axes.set_yticks(range(len(names)), [canvas.label(name, 30) for name in names])
        axes.set_ylim(len(names) - 0.5, -0.5)
        axes.set_title(canvas.label(lineup.row_name(term), 50 if len(rows) == 1 else 32))
        effect_axis(axes, lineup, ticks=4)


def _rows(lineup: Lineup) -> list[tuple[str, list[Coefficient | None]]]:
    rows = [(term, [found.get(term) for found in lineup.coefficients]) for term in lineup.terms]
    for text, answers in _combinations(lineup).items():
        rows.append((text, [None if isinstance(answer, str) else answer for answer in answers]))
    return rows


def _combinations(lineup: Lineup) -> dict[str, list[Combination | str]]:
    """An axis of ratios has no place for a nonlinear expression."""
    return lineup.combinations if lineup.request.rate_ratios else lineup.combinations | lineup.nonlinear


def not_plotted(lineup: Lineup, kind: str) -> list[Notice]:
    """A warning if a plot of this kind leaves out a `--lincom` or `--nlcom`."""
    drawn = _combinations(lineup) if kind in ("coefficients", "methods") else {}
    left_out = [f"--lincom '{text}'" for text in lineup.combinations if text not in drawn]
    left_out += [f"--nlcom '{text}'" for text in lineup.nonlinear if text not in drawn]
    if not left_out:
        return []
    remedy = "To draw it, give --plot coefficients=FILE"
    if lineup.nonlinear and lineup.request.rate_ratios:
        remedy += ", without --rate-ratios"
    return [
        Notice("not_plotted", f"The {kind} plot leaves out {first_few(left_out)}, which the table has.", f"{remedy}.")
    ]


def forest_plot(lineup: Lineup, figure: Any) -> None:
    meta = lineup.results[0].meta
    if len(lineup.results) > 1 or not meta:
        raise UsageError("A forest plot needs one JSON file from `polyads meta` or `polyads subsample`.")
    pooled = {term["term"]: term for term in meta["terms"]}
    terms = [pooled[term] for term in lineup.terms if term in pooled and term in lineup.coefficients[0]]
    if not terms:
        raise UsageError("None of the terms kept was pooled. Change --keep.")
    labels = list(dict.fromkeys(s["label"] for term in sorted(terms, key=_fewest_gaps) for s in term["studies"]))
    height = 1.4 + 0.2 * min(len(labels) + 2, _MAX_NAMED_STUDIES)
    grid = canvas.panels(figure, len(terms), 6.0 if len(terms) == 1 else 3.4, height, columns=3, sharey=True)
    for axes, term in zip(grid, terms, strict=True):
        _forest_panel(axes, lineup, term, labels)


def _fewest_gaps(term: dict[str, Any]) -> int:
    return -len(term["studies"])


def _forest_panel(axes: Any, lineup: Lineup, term: dict[str, Any], labels: list[str]) -> None:
    crowding = max(1, len(labels) / _MAX_NAMED_STUDIES)
    heaviest = max(study["weight"] for study in term["studies"])
    for study in term["studies"]:
        c = infer(study["label"], study["estimate"], study["std_error"] ** 2, lineup.confidence)
        size = (2 + 5 * math.sqrt(study["weight"] / heaviest)) / crowding**0.7
        mark(axes, lineup, c, labels.index(study["label"]), {**canvas.look(0), "marker": "s", "markersize": size})
    c = lineup.coefficients[0][term["term"]]
    low, middle, high = (scaled(lineup, value) for value in (c.conf_low, c.estimate, c.conf_high))
    place = len(labels) - 0.5 + crowding
    colour = canvas.look(1)["color"]
    axes.fill([low, middle, high, middle], [place, place - 0.4 * crowding, place, place + 0.4 * crowding], color=colour)
    axes.axvline(middle, color=colour, linewidth=0.8, linestyle="--", zorder=1)
    shown = range(0, len(labels), 1 if crowding == 1 else math.ceil(len(labels) / 20))
    axes.set_yticks([*shown, place], [*(canvas.label(labels[k], 30) for k in shown), "pooled"])
    axes.set_ylim(place + crowding, -crowding)
    figures = f"tau² = {number(term.get('tau2'), 3)}, I² = {percent(term.get('i2'))}"
    axes.set_title(f"{canvas.label(lineup.name(term['term']))}\n{figures}")
    effect_axis(axes, lineup, ticks=5)

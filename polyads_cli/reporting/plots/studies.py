"""The errors and the coverage of each estimator in a Monte Carlo study."""

from collections.abc import Callable
from typing import Any

from polyads_cli.errors import NothingToEstimateError
from polyads_cli.reporting.plots import canvas
from polyads_cli.reporting.tables.figures import confidence_text
from polyads_cli.reporting.tables.study import QUANTILES, setting_text
from polyads_cli.studies.monte_carlo.summary import by_thinning

Mark = Callable[[Any, dict[str, Any], float, dict[str, Any]], bool]
_NO_FIGURE = ("no estimates", {"color": canvas.GREY, "marker": "x"})


def error_plot(summary: dict[str, Any], figure: Any) -> None:
    key = [
        ("middle 50%", {"color": canvas.GREY, "linestyle": "-", "linewidth": 4}),
        ("middle 95%", {"color": canvas.GREY, "linestyle": "-", "linewidth": 1}),
    ]
    _draw(summary, figure, _error_mark, 0.0, "estimate minus truth", key)


def coverage_plot(summary: dict[str, Any], figure: Any) -> None:
    key = [("± 2 Monte Carlo errors", {"color": canvas.GREY, "linestyle": "-", "linewidth": 1})]
    nominal = summary["confidence"]
    _draw(summary, figure, _coverage_mark, nominal, f"coverage of {confidence_text(nominal)} intervals", key)


def _error_mark(axes: Any, row: dict[str, Any], place: float, look: dict[str, Any]) -> bool:
    quantiles = [(row.get("error_quantiles") or {}).get(quantile) for quantile in QUANTILES]
    if None in quantiles:
        return False
    lowest, low, median, high, highest = quantiles
    axes.plot([place, place], [lowest, highest], color=look["color"], linewidth=1)
    axes.plot([place, place], [low, high], color=look["color"], linewidth=4, solid_capstyle="butt")
    axes.plot(place, median, markerfacecolor="white", **look)
    return True


def _coverage_mark(axes: Any, row: dict[str, Any], place: float, look: dict[str, Any]) -> bool:
    coverage = row.get("coverage")
    if coverage is None:
        return False
    reach = 2 * (row.get("coverage_mc_error") or 0)
    axes.plot([place, place], [max(0, coverage - reach), min(1, coverage + reach)], color=look["color"], linewidth=1)
    axes.plot(place, coverage, **look)
    return True


def _draw(summary: dict[str, Any], figure: Any, mark: Mark, target: float, name: str, key: list[Any]) -> None:
    summary = by_thinning(summary)
    rows = summary["summary"]
    if not rows:
        raise NothingToEstimateError("The study has no results to plot. Run it first.")
    across, groups = _layout(summary)
    estimators = list(dict.fromkeys(row["estimator"] for row in rows))
    # Errors of different terms have different units.
    same_scale = mark is _coverage_mark or len({row["term"] for row in rows}) == 1
    count = len(groups)
    columns = 2 if count == 4 else 3
    grid = canvas.panels(figure, count, 6.0 if count == 1 else 3.6, 3.4, columns, sharey=same_scale)
    for panel, (axes, (title, members)) in enumerate(zip(grid, groups.items(), strict=True)):
        places = list(dict.fromkeys(_setting(row, across) for row in members))
        for row in members:
            k = estimators.index(row["estimator"])
            place = places.index(_setting(row, across)) + canvas.dodge(k, len(estimators))
            if not mark(axes, row, place, canvas.look(k)):
                cross = {**canvas.look(k), "marker": "x", "transform": axes.get_xaxis_transform()}
                axes.plot(place, 0, clip_on=False, zorder=3, **cross)
                if _NO_FIGURE not in key:
                    key = [*key, _NO_FIGURE]
        axes.axhline(target, color=canvas.GREY, linewidth=0.8, linestyle="--", zorder=0)
        slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if len("  ".join(places)) > 42 else {}
        axes.set_xticks(range(len(places)), [canvas.label(place, 24) for place in places], **slant)
        axes.set_xlim(-0.5, len(places) - 0.5)
        axes.set_xlabel(canvas.label(", ".join(across)))
        axes.set_ylabel("" if panel % columns else name)
        axes.set_title(canvas.label(title))
    canvas.legend(figure, [*((estimator, canvas.look(k)) for k, estimator in enumerate(estimators)), *key])


def _setting(row: dict[str, Any], names: list[str]) -> str:
    return ", ".join(setting_text(row["setting"].get(name)) for name in names)


def _layout(summary: dict[str, Any]) -> tuple[list[str], dict[str, list[dict[str, Any]]]]:
    """The parameter with the most values runs along the axis. The others, and the terms, make the panels."""
    rows = summary["summary"]
    varied = summary["varied"]
    by_size = sorted(reversed(varied), key=lambda name: -len({_setting(row, [name]) for row in rows}))
    several_terms = len({row["term"] for row in rows}) > 1
    across = by_size[:1]
    while True:
        groups: dict[str, list[dict[str, Any]]] = {}
        for row in rows:
            parts = [f"{name} = {_setting(row, [name])}" for name in varied if name not in across]
            groups.setdefault(", ".join([row["term"], *parts] if several_terms else parts), []).append(row)
        if len(groups) <= canvas.MAX_PANELS or across == by_size:
            return across, groups
        across = by_size[: len(across) + 1]

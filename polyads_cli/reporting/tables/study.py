"""The summary of a Monte Carlo study as a table."""

from typing import Any

from polyads_cli.reporting.formats import write_json
from polyads_cli.reporting.schema import StudyFigures
from polyads_cli.reporting.tables.figures import UNKNOWN, Figure, confidence_text, fixed, number, whole
from polyads_cli.reporting.tables.model import Table
from polyads_cli.reporting.tables.writers import Field, write, write_csv
from polyads_cli.studies.monte_carlo.summary import by_thinning

_FIGURES = tuple(StudyFigures.__annotations__)
QUANTILES = ("0.025", "0.25", "0.5", "0.75", "0.975")


def render_study(summary: dict[str, Any], format: str) -> str:
    """The summary as `table`, `markdown`, `latex`, `html`, `csv` or `json`."""
    if format == "json":
        return write_json(summary)
    return _csv(summary) if format == "csv" else write(study_table(summary), format)


def setting_text(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:g}"
    return "-" if value is None else str(value)


def study_table(summary: dict[str, Any]) -> Table:
    summary = by_thinning(summary)
    varied = summary["varied"]
    rows = summary["summary"]
    truths = list(dict.fromkeys((row["term"], row.get("truth")) for row in rows))
    keys = ["estimator", "term"] if len({term for term, _ in truths}) > 1 else ["estimator"]
    sections: dict[tuple[str, ...], list[list[str]]] = {}
    for row in rows:
        setting = tuple(setting_text(row["setting"].get(name)) for name in varied)
        sections.setdefault(setting, []).append([*setting, *(row[key] for key in keys), *_figures(row)])
    grouped = list(sections.values())
    if all(len(section) == 1 for section in grouped):
        grouped = [[section[0] for section in grouped]]
    notes = [
        "Monte Carlo errors are in brackets. Spread is the standard deviation of the estimates, and coverage is "
        f"that of {confidence_text(summary['confidence'])} intervals. Failed fits count only towards the time."
    ]
    if truths and len(truths) == len(dict(truths)):
        notes.append("True values: " + ", ".join(f"{term} = {setting_text(truth)}" for term, truth in truths) + ".")
    header = [*varied, *keys, "converged", "bias", "median bias", "spread", "mean s.e.", "coverage", "seconds"]
    title = f"Study {summary['name']}" if summary.get("name") else ""
    return Table(header, grouped, title, notes, labels=len(varied) + len(keys))


def _figures(row: dict[str, Any]) -> list[str]:
    return [
        Figure(f"{whole(row.get('converged'))}/{whole(row.get('replications'))}"),
        _with_error(number(row.get("bias"), 3), number(row.get("bias_mc_error"), 2)),
        number(row.get("median_bias"), 3),
        number(row.get("spread"), 3),
        number(row.get("mean_std_error"), 3),
        _with_error(fixed(row.get("coverage"), 3), fixed(row.get("coverage_mc_error"), 3)),
        number(row.get("mean_seconds"), 2),
    ]


def _with_error(value: Figure, error: Figure) -> Figure:
    return value if error == UNKNOWN else Figure(f"{value} ({error})")


def _csv(summary: dict[str, Any]) -> str:
    varied = summary["varied"]
    names = [*_FIGURES, *(f"error_q{quantile}" for quantile in QUANTILES)]
    has_bunches = any(row.get("bunches") for row in summary["summary"])
    header = [*varied, "estimator", "term", *names]
    if has_bunches:
        header += [f"bunches_{name}" for name in names]
    lines = []
    for row in summary["summary"]:
        line = [*(_field(row["setting"].get(name)) for name in varied), row["estimator"], row["term"], *_in_full(row)]
        if has_bunches:
            line += _in_full(row.get("bunches") or {})
        lines.append(line)
    return write_csv([header, *lines])


def _in_full(figures: dict[str, Any]) -> list[Field]:
    quantiles = figures.get("error_quantiles") or {}
    return [*map(figures.get, _FIGURES), *map(quantiles.get, QUANTILES)]


def _field(value: Any) -> Field:
    return value if value is None or type(value) in (int, float) else setting_text(value)

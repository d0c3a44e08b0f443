"""The summary of a Monte Carlo study as a table."""

from typing import Any

from polyads_cli.reporting.formats import write_json
from polyads_cli.reporting.shapes import STUDY_FIGURES
from polyads_cli.reporting.tables.text import (
    UNKNOWN,
    Field,
    Figure,
    Table,
    confidence_text,
    fixed,
    number,
    whole,
    write,
    write_csv,
)

QUANTILES = ("0.025", "0.25", "0.5", "0.75", "0.975")


def render_study(summary: dict[str, Any], format: str) -> str:
    """The summary as `table`, `markdown`, `latex`, `csv` or `json`."""
    if format == "json":
        return write_json(summary)
    return _csv(summary) if format == "csv" else write(_table(summary), format)


def setting_text(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return "-" if value is None else f"{value:g}" if isinstance(value, float) else str(value)


def _table(summary: dict[str, Any]) -> Table:
    varied, rows = summary["varied"], summary["summary"]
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
    header = [*varied, "estimator", "term", *STUDY_FIGURES, *(f"error_q{quantile}" for quantile in QUANTILES)]
    rows = [
        [
            *(_field(row["setting"].get(name)) for name in varied),
            *(row.get(key) for key in ("estimator", "term", *STUDY_FIGURES)),
            *((row.get("error_quantiles") or {}).get(quantile) for quantile in QUANTILES),
        ]
        for row in summary["summary"]
    ]
    return write_csv([header, *rows])


def _field(value: Any) -> Field:
    return value if value is None or type(value) in (int, float) else setting_text(value)

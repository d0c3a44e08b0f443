"""Bias, spread and coverage over the replications of a study."""

import dataclasses
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from polyads_cli.studies.designs import Planted
from polyads_cli.studies.monte_carlo.plan import FORMAT_VERSION, Plan
from polyads_cli.studies.monte_carlo.replication import CONVERGED, Row

QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)


def summarise(plan: Plan, rows: Iterable[Row]) -> dict[str, Any]:
    """One entry for each setting, estimator and term that has rows among the planned replications."""
    groups: dict[tuple[int, str, str], list[Row]] = defaultdict(list)
    for row in sorted(rows, key=lambda row: row.replication):
        groups[row.setting, row.estimator, row.term].append(row)
    entries: dict[tuple[int, str, str], dict[str, Any]] = {}
    for number, setting in enumerate(plan.settings):
        design = setting.design
        for estimator, (term, truth) in itertools.product(plan.estimators, design.truth.items()):
            most = plan.replications_of(number, estimator)
            planned = [row for row in groups[number, estimator.label, term] if row.replication < most]
            if not planned:
                continue
            if setting.repeats is None:
                entries[number, estimator.label, term] = {
                    "setting": dict(setting.labels),
                    "estimator": estimator.label,
                    "term": term,
                    "truth": truth,
                    **_figures(planned, truth),
                    "design": {"name": design.name, **dataclasses.asdict(design)},
                }
            elif (setting.repeats, estimator.label, term) in entries:
                entries[setting.repeats, estimator.label, term]["bunches"] = _figures(planned, truth)
    return {
        "format_version": FORMAT_VERSION,
        "kind": "study",
        "name": plan.name,
        "design": ", ".join(dict.fromkeys(setting.design.name for setting in plan.settings)),
        "confidence": plan.confidence,
        "varied": plan.varied,
        "summary": list(entries.values()),
    }


def by_thinning(summary: dict[str, Any]) -> dict[str, Any]:
    """A summary for tables and plots, in which the figures under `bunches` are entries of their own."""
    if not any(entry.get("bunches") for entry in summary["summary"]):
        return summary
    entries = []
    for setting, group in itertools.groupby(summary["summary"], lambda entry: entry["setting"]):
        own = list(group)
        for entry in own:
            design = entry.get("design") or {}
            thinning = design.get("thinning") or ("events" if design.get("name") == Planted.name else None)
            entries.append({**entry, "setting": {**setting, "thinning": thinning}})
        for entry in own:
            if entry.get("bunches"):
                entries.append({**entry, **entry["bunches"], "setting": {**setting, "thinning": "bunches"}})
    return {**summary, "varied": [*summary["varied"], "thinning"], "summary": entries}


def _figures(rows: Sequence[Row], truth: float) -> dict[str, Any]:
    """Errors and coverage are over the fits that converged; sizes and times are over all.

    The shares of warnings and methods are over the fits that gave a result.
    """
    good = [row for row in rows if row.status == CONVERGED]
    n = len(good)
    errors = np.array([row.estimate for row in good], float) - truth
    low = np.array([row.conf_low for row in good], float)
    high = np.array([row.conf_high for row in good], float)
    spread = float(errors.std(ddof=1)) if n > 1 else None
    coverage = float(np.mean((low <= truth) & (truth <= high))) if n else None
    return {
        "replications": len(rows),
        "converged": n,
        "convergence_rate": n / len(rows),
        "failures": dict(Counter(row.status for row in rows if row.status != CONVERGED).most_common()),
        "bias": _mean(errors),
        "bias_mc_error": None if spread is None else spread / math.sqrt(n),
        "median_bias": float(np.median(errors)) if n else None,
        "spread": spread,
        "rmse": math.hypot(*errors) / math.sqrt(n) if n else None,
        "mean_std_error": _mean(row.std_error for row in good),
        "error_quantiles": {str(q): float(np.quantile(errors, q)) if n else None for q in QUANTILES},
        "coverage": coverage,
        "coverage_mc_error": _share_error(coverage, n) if coverage is not None and n > 1 else None,
        "mean_seconds": _mean(row.seconds for row in rows),
        "mean_edges": _mean(row.n_edges for row in rows),
        "mean_polyads": _mean(row.n_polyads for row in rows),
        "warnings": _shares([row.warnings.split() for row in rows if row.warnings]),
        "methods": _shares([[row.method] for row in rows if row.method]),
    }


def _shares(fits: Sequence[Sequence[str]]) -> dict[str, float]:
    """The share of the fits that have each word, most common first."""
    counts = Counter(word for words in fits for word in words if word != "none")
    return {word: times / len(fits) for word, times in counts.most_common()}


def _share_error(share: float, n: int) -> float:
    """A share of 0 or 1 is not known exactly, so it is taken as half a draw from there."""
    share = min(max(share, 0.5 / n), 1 - 0.5 / n)
    return math.sqrt(share * (1 - share) / n)


def _mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return math.fsum(known) / len(known) if known else None

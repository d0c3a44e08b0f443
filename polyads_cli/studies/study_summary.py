"""Bias, spread and coverage over the replications of a study."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from polyads_cli.studies.replication import CONVERGED, Row
from polyads_cli.studies.study_plan import FORMAT_VERSION, Plan

QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)


def summarise(plan: Plan, rows: Iterable[Row]) -> dict[str, Any]:
    """One entry for each setting, estimator and term that has rows among the planned replications."""
    groups: dict[tuple[int, str, str], list[Row]] = defaultdict(list)
    for row in sorted(rows, key=lambda row: row.replication):
        groups[row.setting, row.estimator, row.term].append(row)
    entries = []
    for setting in range(len(plan.settings)):
        for estimator in plan.estimators:
            for term, truth in plan.truth.items():
                group = groups[setting, estimator.label, term]
                if planned := [row for row in group if row.replication < plan.replications_of(estimator)]:
                    labels = {"setting": plan.varied_values(setting), "estimator": estimator.label, "term": term}
                    entries.append({**labels, "truth": truth, **_figures(planned, truth)})
    return {
        "format_version": FORMAT_VERSION,
        "kind": "study",
        "name": plan.name,
        "design": plan.settings[0].name,
        "confidence": plan.confidence,
        "varied": list(plan.varied),
        "summary": entries,
    }


def _figures(rows: Sequence[Row], truth: float) -> dict[str, Any]:
    """Errors and coverage are over the fits that converged; sizes and times are over all."""
    good = [row for row in rows if row.status == CONVERGED]
    n = len(good)
    estimates, low, high = np.array([(r.estimate, r.conf_low, r.conf_high) for r in good], float).reshape(n, 3).T
    errors = estimates - truth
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
    }


def _share_error(share: float, n: int) -> float:
    """A share of 0 or 1 is not known exactly, so it is taken as half a draw from there."""
    share = min(max(share, 0.5 / n), 1 - 0.5 / n)
    return math.sqrt(share * (1 - share) / n)


def _mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return math.fsum(known) / len(known) if known else None

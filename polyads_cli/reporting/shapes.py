"""The shape that a saved file must have before any of it is used."""

import sys
from typing import Any


class DamagedError(Exception):
    """A saved file is not as it was written. The message says where, and quotes none of it."""


def optional(shape: Any) -> tuple[Any, None]:
    return (shape, None)


NUMBER, TEXT, COUNT, NAMES = optional(float), optional(str), optional(int), optional([str])

RESULT = {
    "coefficients": [
        {
            "term": str,
            "estimate": float,
            **dict.fromkeys(("std_error", "statistic", "p_value", "conf_low", "conf_high"), NUMBER),
        }
    ],
    "covariance": [[NUMBER]],
    "variance": str,
    "dropped": [{"term": str, "reason": str, "detail": TEXT}],
    "n_edges": COUNT,
    "n_polyads": COUNT,
    "n_cells": COUNT,
    "uncorrected": optional([NUMBER]),
    "monte_carlo_error": optional([NUMBER]),
    "converged": bool,
    "iterations": COUNT,
    "dispersion": NUMBER,
    "warnings": [{"code": str, "message": str}],
    "model": {
        **dict.fromkeys(("formula", "method", "model", "where", "absent", "weighting"), TEXT),
        **dict.fromkeys(("dims", "fixed_effects", "terms", "cluster", "undirected"), NAMES),
        "define": optional({str: str}),
        "references": optional({str: str}),
        "confidence": NUMBER,
        "min_count": COUNT,
    },
    "timings": optional({}),
    "sampling": optional({"share_used": NUMBER, "effective_draws": NUMBER, "chains": COUNT, "rounds": COUNT}),
    "concentration": optional(
        dict.fromkeys(
            (
                "informative_polyads",
                "decided_polyads",
                "max_polyads_on_a_cell",
                "largest_cell_variance_share",
                "largest_polyad_information_share",
                "clusters",
                "edges_per_effect",
                "separated_cells",
            ),
            NUMBER,
        )
        | {"clustered_on": TEXT, "leverage": TEXT}
    ),
    "disclosure": optional({}),
    "rows": optional({"read": int, "used": int, "dropped": {str: int}}),
    "inputs": optional([{"role": TEXT, "sha256": TEXT}]),
    "meta": optional(
        {
            "n_pooled": int,
            "subsample": optional({"share": float, "sample": [str], "stratify": [str], "draws": int, "failed": int}),
            "left_out": [{"label": str, "reason": str}],
            "terms": [
                {
                    "term": str,
                    **dict.fromkeys(("tau2", "q", "i2"), NUMBER),
                    "studies": [{"label": str, "estimate": float, "std_error": float, "weight": float}],
                }
            ],
        }
    ),
    "version": TEXT,
}

STUDY_FIGURES = (
    "truth",
    "replications",
    "converged",
    "convergence_rate",
    "bias",
    "bias_mc_error",
    "median_bias",
    "spread",
    "rmse",
    "mean_std_error",
    "coverage",
    "coverage_mc_error",
    "mean_seconds",
    "mean_edges",
    "mean_polyads",
)
STUDY = {
    "name": TEXT,
    "confidence": float,
    "varied": [str],
    "summary": [
        {
            "setting": {},
            "estimator": str,
            "term": str,
            "error_quantiles": optional({str: NUMBER}),
            **dict.fromkeys(STUDY_FIGURES, NUMBER),
        }
    ],
}


def check(value: Any, shape: Any, place: str = "") -> None:
    """Compare with a shape: a type, `[item]`, `{key: shape}`, `{str: item}` or `optional(shape)`.

    Keys that the shape does not list are let through, so that a release can add fields.
    """
    if isinstance(shape, tuple):
        if value is not None:
            check(value, shape[0], place)
    elif isinstance(shape, list) and isinstance(value, list):
        for item in value:
            check(item, shape[0], place)
    elif isinstance(shape, dict) and isinstance(value, dict):
        if str in shape:
            check(list(value.values()), [shape[str]], place)
        else:
            for key, inner in shape.items():
                check(value.get(key), inner, f"{place}.{key}".lstrip("."))
    elif not _is(value, shape):
        raise DamagedError(f"its field '{place}' is missing or of the wrong kind")


def _is(value: Any, kind: Any) -> bool:
    if kind in (int, float):
        return type(value) in (int, kind) and abs(value) <= sys.float_info.max
    return type(value) is kind

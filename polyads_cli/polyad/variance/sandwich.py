"""The sandwich variance, and warnings about the evidence behind it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from polyads_cli.errors import DataError, Notice, counted
from polyads_cli.estimate.newton import Solution, inverse
from polyads_cli.polyad.solve.identification import Identified
from polyads_cli.polyad.solve.minimise import point_at
from polyads_cli.polyad.solve.passes import Runner
from polyads_cli.polyad.variance.meat import View, sum_meat
from polyads_cli.spec.options import Model

MOST_DISPERSION = 1.5
# Coverage falls off past these shares: see scripts/thin_evidence.py.
MOST_CELL_SHARE = 0.1
MOST_POLYAD_SHARE = {"poisson": 0.03, "logit": 0.03, "gmm": 0.01}
FEW_CLUSTERS = 30
_DEGENERATE = 1e-9


@dataclass(frozen=True, eq=False)
class Variance:
    """Matrices and vectors are over the reported terms. NaN marks what the data cannot tell."""

    kind: str
    covariance: np.ndarray
    dispersion: float | None
    cell_shares: np.ndarray
    polyad_shares: np.ndarray
    concentration: dict[str, Any]
    notices: list[Notice]


def require_clusters(identified: Identified, model: Model) -> None:
    """Two pairs drawn from three nodes always meet, so every polyad would overlap every other."""
    axes = model.axes(model.cluster, "--cluster")
    if axes and all(identified.survey.nodes[axis][-1].sum() <= 3 for axis in axes):
        raise DataError(
            f"--cluster {','.join(model.cluster)} leaves three nodes or fewer on each of its dims, too few for a "
            "variance. Cluster on a dim with many nodes, or leave out --cluster."
        )


def estimate_variance(
    runner: Runner,
    identified: Identified,
    solution: Solution,
    unit: float | None,
    model: Model,
    names: list[str],
    work_bytes: float,
) -> Variance:
    free, reported, survey = identified.free, identified.reported, identified.survey
    cells = tuple(range(len(model.dims)))
    clusters = tuple(sorted(model.axes(model.cluster, "--cluster"))) or cells
    views = (View(clusters, model.variance == "pairs"),) + (View(cells, pairs=False),) * (clusters != cells)

    def bread_of(hessian: np.ndarray) -> np.ndarray:
        bread = np.zeros_like(survey.gram)
        bread[np.ix_(free, free)] = inverse(hessian)
        return bread

    sums = sum_meat(runner, point_at(identified, solution.beta, unit), views, bread_of(solution.hessian), work_bytes)
    bread = bread_of(sums["hessian"][np.ix_(free, free)])[reported]

    def sandwich(meat: np.ndarray) -> np.ndarray:
        product = bread @ meat @ bread.T
        return (product + product.T) / 2

    notices = []
    with np.errstate(all="ignore"):  # A fit that did not converge may have no finite variance.
        kind, covariance = "cells", sandwich(sums["corners"][0])
        cell_variances = np.diag(sandwich(sums["corners"][-1]))
        influence = (bread * sums["best_corners"][-1, reported, 1:]).sum(axis=1)
        cell_shares = np.minimum(influence**2 / cell_variances, 1)
        polyad_shares = np.minimum(sums["max_information"] / np.diag(sums["hessian"]), 1)[reported]
        if model.variance == "pairs":
            pairs = sandwich(sums["corners"][0] + sums["others"][0])
            if _is_positive_definite(pairs, covariance):
                kind, covariance = "pairs", pairs
            else:
                notices.append(_fell_back(model))
        # With no more polyads than terms, or with all of them in each cluster, the gradients vanish at the optimum.
        blind = ~(np.diag(covariance) > _DEGENERATE * cell_variances) | ~np.isfinite(covariance).all(axis=1)
        blind |= (survey.informing[reported] < 2) | (sums["polyads"] <= len(free))
        dispersion = float(sums["squared_slope"] / sums["curvature"])
    covariance[blind], covariance[:, blind], cell_shares[blind] = np.nan, np.nan, np.nan

    concentration = {
        "polyads_in_use": survey.polyads,
        "informative_polyads": int(sums["polyads"]),
        "decided_polyads": identified.decided,
        "max_polyads_on_a_cell": int(sums["max_load"][0]),
        "largest_cell_variance_share": None if blind.all() else float(np.nanmax(cell_shares)),
        "largest_polyad_information_share": float(polyad_shares.max()) if np.isfinite(polyad_shares).all() else None,
    }
    if model.cluster:
        concentration["clusters"] = int(sums["n_corners"][0])
    has_dispersion = model.model == "poisson" and np.isfinite(dispersion)
    shares = (cell_shares, polyad_shares)
    variance = Variance(kind, covariance, dispersion if has_dispersion else None, *shares, concentration, notices)
    notices += _doubts(variance, names, model)
    return variance


def _is_positive_definite(matrix: np.ndarray, yardstick: np.ndarray) -> bool:
    """Whether a matrix is more than rounding noise in every direction, beside one that is never negative."""
    scale = np.sqrt(np.diag(yardstick))
    scaled = (matrix - _DEGENERATE * yardstick) / scale / scale[:, None]
    return bool(np.isfinite(scaled).all() and np.linalg.eigvalsh(scaled)[0] > 1e-14)


def _fell_back(model: Model) -> Notice:
    cause = "too many polyads overlap under this --cluster" if model.cluster else "few polyads, or all on one cell"
    message = f"The pairs variance is not positive definite ({cause}), so the cells variance is reported in its place."
    return Notice("variance_fallback", message)


def _doubts(variance: Variance, names: list[str], model: Model) -> Iterator[Notice]:
    def listed(chosen: np.ndarray) -> str:
        found = [name for name, is_chosen in zip(names, chosen, strict=True) if is_chosen]
        return ", ".join(found[:5]) + (f" and {len(found) - 5} more" if len(found) > 5 else "")

    if (blind := np.isnan(np.diag(variance.covariance))).any():
        yield Notice("no_standard_error", f"Too few polyads or clusters give {listed(blind)} a standard error.")
    if variance.dispersion is not None and variance.dispersion > MOST_DISPERSION:
        advice = "Compare it with --model gmm, which needs only the mean to be right."
        if model.min_count:
            advice = "No model here corrects that under a floor; where every count is known, use --model gmm."
        yield Notice(
            "overdispersion",
            f"The dispersion is {variance.dispersion:.3g}, against 1 for Poisson counts. Bunched counts can bias this "
            f"fit. {advice}",
        )
    on_cell, on_polyad = variance.cell_shares > MOST_CELL_SHARE, variance.polyad_shares > MOST_POLYAD_SHARE[model.model]
    if (thin := on_cell | on_polyad).any():
        sign = f"One polyad holds {np.nanmax(variance.polyad_shares):.1%} of the information"
        if not on_polyad.any():
            sign = f"One cell makes up {np.nanmax(variance.cell_shares):.1%} of the variance"
        cause = " gmm multiplies outcomes, so the largest dominate. On dense data such as trade, prefer PPML."
        yield Notice(
            "thin_evidence",
            f"{sign}. The evidence on {listed(thin)} is too concentrated for the normal approximation, so intervals "
            f"and p-values may mislead.{cause * (model.model == 'gmm')}",
        )
    if variance.concentration.get("clusters", FEW_CLUSTERS) < FEW_CLUSTERS:
        yield Notice(
            "few_clusters",
            f"With {counted(variance.concentration['clusters'], 'cluster')} the standard errors are unreliable, and "
            f"likely too small. Cluster on dims that give {FEW_CLUSTERS} or more.",
        )

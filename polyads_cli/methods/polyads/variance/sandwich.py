"""The sandwich variance, and measures of how widely the evidence behind it is spread."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from polyads_cli.errors import DataError
from polyads_cli.inference.newton import inverse
from polyads_cli.methods.polyads.solve.identification import Identified
from polyads_cli.methods.polyads.views import View
from polyads_cli.runtime.workdir import Arrays

_DEGENERATE = 1e-9
_SMALLEST_EIGENVALUE = 1e-14


@dataclass(frozen=True, eq=False)
class Variance:
    """Matrices and vectors are over the reported terms. NaN marks what the data cannot tell."""

    kind: str
    covariance: np.ndarray
    dispersion: float
    cell_shares: np.ndarray
    """The largest part of each term's `cells` variance that comes from one cell."""
    polyad_shares: np.ndarray
    """The largest part of its entry in the Hessian that comes from one polyad."""
    clusters: int
    """In the way of clustering that has the fewest."""
    treated_clusters: np.ndarray
    """The most clusters in which each term can be other than 0."""
    influential_clusters: np.ndarray
    """(sum u^2)^2 / sum u^4 over the clusters' influences u on each term: n for n equal ones, and 1 if one is all."""
    concentration: dict[str, Any]


def require_clusters(identified: Identified, views: tuple[View, ...], dims: tuple[str, ...]) -> None:
    """Two pairs drawn from three nodes always meet, so every polyad would overlap every other."""
    for view in views:
        if view.is_way and view.is_on_dims and all(identified.survey.nodes[axis][-1].sum() <= 3 for axis in view.axes):
            raise DataError(
                f"--cluster {','.join(dims[axis] for axis in sorted(view.axes))} leaves three nodes or fewer on each "
                "of its dims, too few for a variance. Cluster on a dim with many nodes, or leave out --cluster."
            )


def bread_of(identified: Identified, hessian: np.ndarray) -> np.ndarray:
    """The inverse of the free terms' Hessian, with rows and columns of 0 for the other selected terms."""
    bread = np.zeros_like(identified.survey.gram)
    bread[np.ix_(identified.free, identified.free)] = inverse(hessian)
    return bread


def make_sandwich(sums: Arrays, identified: Identified, views: tuple[View, ...], copies: int) -> Variance:
    """`sums` are those of `sum_meat`. `copies` is 2 if each polyad is in them beside its mirror image, and else 1."""
    free = identified.free
    reported = identified.reported
    survey = identified.survey
    bread = bread_of(identified, sums["hessian"][np.ix_(free, free)])[reported]
    images = np.array([view.images for view in views])
    in_pairs = np.array([view.in_pairs for view in views])
    is_way = np.array([view.is_way for view in views])

    def sandwich(meats: np.ndarray, weights: np.ndarray) -> np.ndarray:
        # A face and its image, each with the sum G, are one face with the sum 2 G.
        product = bread @ np.tensordot(weights * images, meats, 1) @ bread.T
        return (product + product.T) / 2

    with np.errstate(all="ignore"):  # A fit that did not converge may have no finite variance.
        kind = "cells"
        covariance = sandwich(sums["corners"], is_way)
        pairs = sandwich(sums["corners"] + sums["others"], in_pairs)
        if in_pairs.any() and _is_positive_definite(pairs, covariance):
            kind = "pairs"
            covariance = pairs
        cell_variances = np.diag(sandwich(sums["corners"], np.arange(len(views)) == 0))
        influence = images[0] * (bread * sums["best_corners"][0, reported, 1:]).sum(axis=1)
        cell_shares = np.minimum(influence**2 / cell_variances, 1)
        polyad_shares = np.minimum(copies * sums["max_information"] / np.diag(sums["hessian"]), 1)[reported]
        informing = sums["influence"][:, 0] ** 2 / sums["influence"][:, 1] / images[:, None]
        # With no more polyads than terms, or with all of them in each cluster, the gradients vanish at the optimum.
        blind = ~(np.diag(covariance) > _DEGENERATE * cell_variances) | ~np.isfinite(covariance).all(axis=1)
        blind |= (survey.informing[reported] <= copies) | (sums["polyads"] <= copies * len(free))
        dispersion = float(sums["squared_slope"] / sums["curvature"])
    covariance[blind] = np.nan
    covariance[:, blind] = np.nan
    cell_shares[blind] = np.nan

    concentration = {
        "polyads_in_use": survey.polyads,
        "informative_polyads": int(sums["polyads"]),
        "decided_polyads": identified.decided,
        "max_polyads_on_a_cell": int(sums["max_load"][0]),
        "largest_cell_variance_share": None if blind.all() else float(np.nanmax(cell_shares)),
        "largest_polyad_information_share": float(polyad_shares.max()) if np.isfinite(polyad_shares).all() else None,
    }
    clusters = int((sums["n_corners"] // images)[is_way].min())
    informing = np.where(blind, np.nan, informing[is_way].min(axis=0)[reported])
    treated = np.array([_clusters_among([marks[k] for marks in survey.nodes], views) for k in reported])
    shares = (cell_shares, polyad_shares)
    return Variance(kind, covariance, dispersion, *shares, clusters, treated, informing, concentration)


def _clusters_among(nodes: list[np.ndarray], views: tuple[View, ...]) -> float:
    ways = (view for view in views if view.is_way)
    return min(math.prod(facet.codes_among(nodes) for facet in way.facets) / way.images for way in ways)


def _is_positive_definite(matrix: np.ndarray, yardstick: np.ndarray) -> bool:
    """Whether a matrix is more than rounding noise in every direction, beside one that is never negative."""
    scale = np.sqrt(np.diag(yardstick))
    scaled = (matrix - _DEGENERATE * yardstick) / scale / scale[:, None]
    return bool(np.isfinite(scaled).all() and np.linalg.eigvalsh(scaled)[0] > _SMALLEST_EIGENVALUE)

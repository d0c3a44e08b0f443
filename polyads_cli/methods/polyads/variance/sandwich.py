"""The sandwich variance, and measures of how widely the evidence behind it is spread."""

import math
from dataclasses import dataclass

import numpy as np

from polyads_cli.errors import DataError
from polyads_cli.inference.covariance import DEGENERATE, blank, is_degenerate
from polyads_cli.inference.result import Concentration
from polyads_cli.methods.polyads.solve.identification import Identified
from polyads_cli.methods.polyads.solve.objective import Objective
from polyads_cli.methods.polyads.views import View
from polyads_cli.runtime.workdir import Arrays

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
    concentration: Concentration


def require_clusters(identified: Identified, views: tuple[View, ...], dims: tuple[str, ...]) -> None:
    """Two pairs drawn from three nodes always meet, so every polyad would overlap every other."""
    for view in views:
        if view.is_way and view.is_on_dims and all(identified.survey.nodes[axis][-1].sum() <= 3 for axis in view.axes):
            raise DataError(
                f"--cluster {','.join(dims[axis] for axis in sorted(view.axes))} leaves three nodes or fewer on each "
                "of its dims, too few for a variance. Cluster on a dim with many nodes, or leave out --cluster."
            )


def make_sandwich(
    sums: Arrays, objective: Objective, identified: Identified, views: tuple[View, ...], copies: int
) -> Variance:
    """`sums` are those of `sum_meat`. `copies` is 2 if each polyad is in them beside its mirror image, and else 1."""
    free = identified.free
    reported = identified.reported
    survey = identified.survey
    images = np.array([view.images for view in views])
    is_way = np.array([view.is_way for view in views])

    with np.errstate(all="ignore"):  # A fit that did not converge may have no finite variance.
        bread = objective.bread(sums["hessian"][np.ix_(free, free)])[reported]
        kind, meat = _choose_meat(sums, views, _orthonormal_rows(bread) if objective.is_rebased else bread)
        covariance = _sandwich(bread, meat)
        cell_variances = np.diag(_sandwich(bread, images[0] * sums["corners"][0]))
        influence = images[0] * (bread * sums["best_corners"][0, reported, 1:]).sum(axis=1)
        cell_shares = np.minimum(influence**2 / cell_variances, 1)
        polyad_shares = np.minimum(copies * sums["max_information"] / np.diag(sums["hessian"]), 1)[reported]
        influential = sums["influence"][:, 0] ** 2 / sums["influence"][:, 1] / images[:, None]
        # With no more polyads than terms, or with all of them in each cluster, the gradients vanish at the optimum.
        unknown = is_degenerate(covariance, cell_variances)
        unknown |= (survey.informing[reported] <= copies) | (sums["polyads"] <= copies * len(free))
        dispersion = float(sums["squared_slope"] / sums["curvature"])
    blank(covariance, unknown)
    cell_shares[unknown] = np.nan

    concentration: Concentration = {
        "polyads_in_use": survey.polyads,
        "informative_polyads": int(sums["polyads"]),
        "decided_polyads": identified.decided,
        "max_polyads_on_a_cell": int(sums["max_load"][0]),
    }
    return Variance(
        kind=kind,
        covariance=covariance,
        dispersion=dispersion,
        cell_shares=cell_shares,
        polyad_shares=polyad_shares,
        clusters=int((sums["n_corners"] // images)[is_way].min()),
        treated_clusters=np.array([_clusters_among([marks[k] for marks in survey.nodes], views) for k in reported]),
        influential_clusters=np.where(unknown, np.nan, influential[is_way].min(axis=0)[reported]),
        concentration=concentration,
    )


def _choose_meat(sums: Arrays, views: tuple[View, ...], bread: np.ndarray) -> tuple[str, np.ndarray]:
    """That of the `pairs` variance if it was summed and is positive definite, and else that of `cells`."""
    # A face and its image, each with the sum G, are one face with the sum 2 G.
    cells = np.tensordot([view.is_way * view.images for view in views], sums["corners"], 1)
    pairs = np.tensordot([view.in_pairs * view.images for view in views], sums["corners"] + sums["others"], 1)
    was_summed = any(view.with_pairs for view in views)
    if was_summed and _is_positive_definite(_sandwich(bread, pairs), _sandwich(bread, cells)):
        return "pairs", pairs
    return "cells", cells


def _sandwich(bread: np.ndarray, meat: np.ndarray) -> np.ndarray:
    product = bread @ meat @ bread.T
    return np.asarray((product + product.T) / 2)


def _orthonormal_rows(bread: np.ndarray) -> np.ndarray:
    """Orthonormal rows with the same span. Nearly parallel ones would hide the signs of a sandwich's eigenvalues."""
    return np.linalg.qr(bread.T)[0].T if np.isfinite(bread).all() else bread


def _clusters_among(nodes: list[np.ndarray], views: tuple[View, ...]) -> float:
    ways = (view for view in views if view.is_way)
    return min(math.prod(facet.codes_among(nodes) for facet in way.facets) / way.images for way in ways)


def _is_positive_definite(matrix: np.ndarray, yardstick: np.ndarray) -> bool:
    """Whether a matrix is more than rounding noise in every direction, beside one that is never negative."""
    scale = np.sqrt(np.diag(yardstick))
    scaled = (matrix - DEGENERATE * yardstick) / scale / scale[:, None]
    return bool(np.isfinite(scaled).all() and np.linalg.eigvalsh(scaled)[0] > _SMALLEST_EIGENVALUE)

"""What every method does with its sandwich: blank the variances that are noise, and warn of clusters that are few."""

from collections.abc import Iterator

import numpy as np

from polyads_cli.errors import Notice, counted, first_few

DEGENERATE = 1e-9
"""A variance under this share of what independent cells would give is rounding noise."""
# Coverage falls off under these: see docs/validation.md.
FEW_CLUSTERS, FEW_INFORMING_CLUSTERS, FEWEST_FOR_JACKKNIFE = 30, 20, 5


def is_degenerate(covariance: np.ndarray, yardstick: np.ndarray) -> np.ndarray:
    """Which terms have no variance to speak of. `yardstick` has a variance of the right order for each."""
    return np.asarray(~(np.diag(covariance) > DEGENERATE * yardstick) | ~np.isfinite(covariance).all(axis=1))


def blank(covariance: np.ndarray, unknown: np.ndarray) -> None:
    covariance[unknown, :] = np.nan
    covariance[:, unknown] = np.nan


def without_negative_part(covariance: np.ndarray, yardstick: np.ndarray) -> tuple[np.ndarray, Notice | None]:
    """V_a + V_b - V_ab can have negative eigenvalues. They are set to 0, after Cameron, Gelbach and Miller (2011).

    They are taken relative to a positive definite `yardstick`, so that the units of the terms do not matter.
    """
    scale = np.sqrt(np.diag(yardstick))
    if not (np.isfinite(covariance).all() and np.isfinite(yardstick).all() and (scale > 0).all()):
        return covariance, None
    sizes, axes = np.linalg.eigh(yardstick / scale / scale[:, None])
    lengths = np.sqrt(np.maximum(sizes, np.finfo(float).eps))
    whiten = axes / lengths / scale[:, None]
    values, vectors = np.linalg.eigh(whiten.T @ covariance @ whiten)
    # Nearly collinear terms magnify the rounding of the covariance.
    rounding = max(DEGENERATE, 100 * np.finfo(float).eps / lengths[0] ** 2)
    negative = values < -rounding * np.abs(values).max()
    if not negative.any():
        return covariance, None
    directions = (scale[:, None] * axes * lengths) @ vectors[:, negative]
    notice = Notice(
        "indefinite_covariance",
        f"The clustered covariance has {counted(int(negative.sum()), 'negative eigenvalue')}, as happens with few "
        "clusters. They are set to 0, which raises the standard errors, and a joint test of all terms is not possible.",
        "Cluster one way only, or on something with more values.",
    )
    return covariance - (directions * values[negative]) @ directions.T, notice


def few_clusters(clusters: int, remedy: str) -> Notice:
    finding = f"With {counted(clusters, 'cluster')} the standard errors are unreliable, and likely too small."
    return Notice("few_clusters", finding, remedy)


def on_clusters(
    names: list[str], unknown: np.ndarray, informing: np.ndarray, clusters: int, ways: int, jackknife: bool | None
) -> Iterator[Notice]:
    """`unknown` marks the terms without a variance, and `informing` has the effective number of clusters of each.

    `jackknife` says whether the variance is the jackknife. It is None for a method that has none.
    """
    if unknown.any():
        finding = f"Too few clusters give {listed(names, unknown)} a standard error."
        yield Notice("no_standard_error", finding, "Cluster one way only." if ways > 1 else "")
    remedy = "Give --variance jackknife, which allows for that." if jackknife is False else ""
    if clusters < FEW_CLUSTERS and not jackknife:
        yield few_clusters(clusters, remedy)
        return
    few = informing < (FEWEST_FOR_JACKKNIFE if jackknife else FEW_INFORMING_CLUSTERS)
    if few.any():
        yield Notice(
            "few_informing_clusters",
            f"Few of the {clusters:,} clusters inform {listed(names, few)} ({informing.min():.0f} at worst), "
            "as when few are treated, so the intervals may be too narrow.",
            remedy if informing.min() >= FEWEST_FOR_JACKKNIFE else "",
        )


def listed(names: list[str], chosen: np.ndarray) -> str:
    return first_few([name for name, is_chosen in zip(names, chosen, strict=True) if is_chosen])

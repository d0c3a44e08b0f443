"""What a method hands back. Every result is made from one, so the rules on disclosure hold for all methods."""

from dataclasses import dataclass

import numpy as np

from polyads_cli.errors import Notice
from polyads_cli.inference.result import Concentration, Dropped, FitStatistics, Sampling


@dataclass(frozen=True, eq=False)
class Support:
    """The nodes that the numbers rest on."""

    terms: list[int]
    """Positions in the dataset's terms."""
    nodes: list[np.ndarray]
    """For each axis, a row of marks for each of `terms` and a last row for the whole fit."""
    cells: np.ndarray | None = None
    """For each of `terms`, the cells in use where it is not 0, mirror images too. None without a table of cells."""


@dataclass(frozen=True)
class Evidence:
    """What a fit has measured that bears on the choice of method. None is not measured."""

    dispersion: float | None = None
    bias: float | None = None
    """That of PPML in standard errors, for the term where it is largest."""
    largest_z: float | None = None
    """PPML's estimate in standard errors, for the term where that is largest."""
    polyads_are_thin: bool = False
    """Whether polyads were tried, and too few of them informed a term."""
    knows_zero_cells: bool = True
    """False if the covariates are known at the positive cells alone."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """Vectors and matrices are over `terms`. NaN marks what the data cannot tell."""

    terms: list[int]
    """Positions in the dataset's terms."""
    beta: np.ndarray
    covariance: np.ndarray
    variance: str
    """Its name, as `--variance` takes it."""
    dropped: list[Dropped]
    """The other terms, each with its reason."""
    converged: bool
    iterations: int
    support: Support
    """`--min-units` counts these nodes."""
    notices: list[Notice]
    """The method's own warnings. They quote no estimate, and no figure of a term that `shown_terms` leaves out."""
    dispersion: float | None
    concentration: Concentration
    """This and the fields below go into the result, and docs/results.md explains them. It may be empty."""
    min_count: int = 0
    sampling: Sampling | None = None
    n_polyads: int | None = None
    n_cells: int | None = None
    uncorrected: np.ndarray | None = None
    monte_carlo_error: np.ndarray | None = None
    correction: str | None = None
    fit_statistics: FitStatistics | None = None
    unsuited: tuple[Notice, ...] = ()
    """Warnings that the method does not suit the data. `advice` adds their remedy, from the `evidence`."""
    evidence: Evidence = Evidence()

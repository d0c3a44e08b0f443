"""The result of a fit, and its JSON shape."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, TypedDict

from polyads_cli._version import __version__
from polyads_cli.errors import Notice
from polyads_cli.inference.printable import Printable

if TYPE_CHECKING:
    import polars as pl

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Coefficient:
    """One estimated term. All but the estimate are None where the data gives no standard error."""

    term: str
    estimate: float
    std_error: float | None
    statistic: float | None
    p_value: float | None
    conf_low: float | None
    conf_high: float | None


@dataclass(frozen=True)
class Dropped:
    """A term without a number. `reason` is absorbed, collinear, separated or withheld."""

    term: str
    reason: str
    detail: str = ""


class Concentration(TypedDict, total=False):
    """How widely the evidence is spread. Each method has some of these, which docs/results.md explains."""

    clusters: int | None
    clustered_on: str | None
    fewest_informing_clusters: float | None
    edges_per_effect: float | None
    separated_cells: int | None
    zeros_left_out: int | None
    leverage: str | None
    ppml_bias: float | None
    probes: int | None
    polyads_in_use: int | None
    informative_polyads: int | None
    decided_polyads: int | None
    max_polyads_on_a_cell: int | None
    largest_cell_variance_share: float | None
    largest_polyad_information_share: float | None


class Sampling(TypedDict, total=False):
    """The sample of polyads, or the chains of cycles."""

    seed: int | None
    weighting: str | None
    max_polyads: float | None
    share_used: float | None
    chains: int | None
    events: int | None
    rounds: int | None
    effective_draws: float | None
    disagreement: float | None


class MethodChoice(TypedDict):
    """What `--method auto` chose, and why. In its place, `flags` give the same result."""

    method: str
    reason: str
    flags: str


class FitStatistics(TypedDict):
    """How well the means fit the cells in use. The pseudo R2 is McFadden's."""

    log_likelihood: float | None
    pseudo_r2: float | None
    squared_correlation: float | None
    outcome_mean: float | None


class Totals(TypedDict):
    """The sum of some cells' means, as fitted and under a what-if. `std_error` is that of `change`."""

    before: float | None
    after: float | None
    change: float | None
    std_error: float | None


class WhatIf(Totals):
    """The totals over all the cells in use. If they are unknown, `withheld` says why."""

    changed_cells: Totals | None
    """Over the cells whose terms change."""
    withheld: str | None


@dataclass(frozen=True)
class Result(Printable):
    """What `polyads fit` prints and saves. The fields are those of its JSON, which is read back by their types."""

    coefficients: list[Coefficient]
    covariance: list[list[float | None]]
    variance: str
    dropped: list[Dropped]
    n_edges: int | None
    n_polyads: int | None
    converged: bool
    iterations: int | None
    dispersion: float | None
    warnings: list[Notice]
    model: dict[str, Any]
    timings: dict[str, float]
    sampling: Sampling | None = None
    concentration: Concentration | None = None
    disclosure: dict[str, Any] | None = None
    rows: dict[str, Any] | None = None
    inputs: list[dict[str, Any]] = field(default_factory=list)
    meta: dict[str, Any] | None = None
    version: str = __version__
    n_cells: int | None = None
    uncorrected: list[float | None] | None = None
    monte_carlo_error: list[float | None] | None = None
    correction: str | None = None
    choice: MethodChoice | None = None
    fit_statistics: FitStatistics | None = None
    what_if: WhatIf | None = None
    fitted: Any = field(default=None, repr=False, compare=False)
    """The polars frame of `fit(..., fitted=True)`. It is microdata, so it is never saved with the result."""

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values, ready for strict JSON."""
        saved = dataclasses.asdict(dataclasses.replace(self, fitted=None))
        del saved["fitted"]
        saved["warnings"] = [notice.to_dict() for notice in self.warnings]
        return {"format_version": FORMAT_VERSION, **saved}

    def to_frame(self) -> "pl.DataFrame":
        """The coefficients, with a row for each term."""
        import polars as pl

        schema = {column.name: pl.String if column.name == "term" else pl.Float64 for column in fields(Coefficient)}
        return pl.DataFrame([dataclasses.astuple(c) for c in self.coefficients], schema, orient="row")


def infer(term: str, estimate: float, variance: float | None, confidence: float) -> Coefficient:
    """The normal test and interval for one estimate."""
    if variance is None or not 0 < variance < math.inf:
        return Coefficient(term, estimate, None, None, None, None, None)
    error = math.sqrt(variance)
    reach = -NormalDist().inv_cdf((1 - confidence) / 2) * error
    p_value = math.erfc(abs(estimate / error) / math.sqrt(2))
    return Coefficient(term, estimate, error, estimate / error, p_value, estimate - reach, estimate + reach)


def infer_all(
    terms: Sequence[str], estimates: Sequence[float], covariance: Sequence[Sequence[float | None]], confidence: float
) -> list[Coefficient]:
    return [infer(term, float(estimates[k]), covariance[k][k], confidence) for k, term in enumerate(terms)]

"""PPML on a simulated network, by pyfixest, as the yardstick of a study."""

import importlib.util
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from polyads_cli.errors import NotConvergedError, NothingToEstimateError, UsageError, missing_extra
from polyads_cli.estimate.result import Coefficient, infer
from polyads_cli.experiments.designs import Binary, Claims, Design, TwoWay
from polyads_cli.experiments.two_way import kilometres

MAX_TWO_WAY_SIZE = 3_000
# On sparse networks some effects drift to minus infinity. Under pyfixest's default of 1e-8, their cells' weights fall
# below the demeaner's precision before it stops, and a fit that had settled blows up.
DEVIANCE_TOLERANCE = 1e-6


def check_ppml(design: Design) -> None:
    """Refuse a design that PPML cannot fit, before any work is done."""
    if isinstance(design, Binary):
        raise UsageError("PPML does not estimate the log odds of the design binary. Leave out that estimator.")
    if isinstance(design, TwoWay) and design.size > MAX_TWO_WAY_SIZE:
        raise UsageError(f"PPML needs every cell of the design two-way. Keep its size to {MAX_TWO_WAY_SIZE:,}.")
    if importlib.util.find_spec("pyfixest") is None:
        raise missing_extra("ppml", "An estimator with method 'ppml'")


def fit_ppml(
    design: Design, edges: pl.DataFrame, nodes: Mapping[str, pl.DataFrame], confidence: float
) -> list[Coefficient]:
    """The coefficients under all the fixed effects, with errors clustered on the pair (i, j)."""
    import pyfixest

    cells = informative_cells(edges, design.dims, design.count)
    if cells.is_empty():
        raise NothingToEstimateError("The fixed effects fit every cell exactly.")
    terms = {f"x{k}": term for k, term in enumerate(design.truth)}
    effects = {f"f{k}": _group_code(dims) for k, dims in enumerate(_effects(design.dims))}
    rows = with_terms(design, cells, edges, nodes).select(
        y=pl.col(design.count).cast(pl.Float64),
        pair=_group_code(("i", "j")),
        **{name: pl.col(term).cast(pl.Float64) for name, term in terms.items()},
        **effects,
    )
    try:
        fit = pyfixest.fepois(
            f"y ~ {' + '.join(terms)} | {' + '.join(effects)}",
            rows.to_pandas(),
            vcov={"CRV1": "pair"},
            fixef_rm="none",
            separation_check=[],
            iwls_tol=DEVIANCE_TOLERANCE,
            iwls_maxiter=50,
            copy_data=False,
            **_demeaner(pyfixest),
        )
        estimates, errors = fit.coef(), fit.se()
    except MemoryError:
        raise
    except Exception:  # pyfixest has no common class for its numerical failures.
        raise NotConvergedError("PPML did not converge.") from None
    if not fit.convergence:
        raise NotConvergedError("PPML did not converge.")
    return [
        infer(term, float(estimates[name]), float(errors[name]) ** 2, confidence)
        for name, term in terms.items()
        if math.isfinite(estimates.get(name, math.nan))
    ]


def informative_cells(edges: pl.DataFrame, dims: Sequence[str], count: str) -> pl.DataFrame:
    """The cells that bear on PPML: none lies in a fixed effect that has only zeros, or no other cell."""
    positive = edges.filter(pl.col(count) > 0).select(*dims, count)
    cells = positive.select(dims[:-1]).unique().join(positive.select(dims[-1]).unique(), how="cross")
    cells = cells.join(positive, on=dims, how="left").fill_null(0)
    informative = [(pl.col(count).sum().over(group) > 0) & (pl.len().over(group) > 1) for group in _effects(dims)]
    before = -1
    while cells.height != before:
        before = cells.height
        cells = cells.filter(*informative)
    return cells.sort(dims)


def _effects(dims: Sequence[str]) -> list[tuple[str, ...]]:
    return list(itertools.combinations(dims, len(dims) - 1))


def _group_code(dims: Sequence[str]) -> pl.Expr:
    code = pl.col(dims[0]).cast(pl.Int64)
    for dim in dims[1:]:
        code = code * (pl.col(dim).max() + 1) + pl.col(dim)
    return code


def with_terms(
    design: Design, cells: pl.DataFrame, edges: pl.DataFrame, nodes: Mapping[str, pl.DataFrame]
) -> pl.DataFrame:
    """The cells with a column for each term."""
    if isinstance(design, TwoWay):
        places = cells.join(nodes["i"], on="i").join(nodes["j"], on="j", suffix="_j")
        distance = kilometres(*places.select("lat", "lon", "lat_j", "lon_j").to_numpy().T)
        cells = places.with_columns(pl.Series(design.distance, distance))
    elif isinstance(design, Claims):
        pairs = edges.drop("t", "post", design.count).unique(["i", "j"])
        cells = cells.join(pairs, on=["i", "j"]).join(edges.select("t", "post").unique(), on="t")
        cells = cells.with_columns(pl.reduce(lambda a, b: a * b, term.split(":")).alias(term) for term in design.truth)
    else:
        # The three-way list holds all these cells, and the four-way list all those where x is not zero.
        cells = cells.join(edges.drop(design.count), on=design.dims, how="left").fill_null(0)
    return cells.sort(design.dims)


def _demeaner(pyfixest: Any) -> dict[str, Any]:
    """Alternating projections crawl on sparse networks, so use LSMR in the releases that have it."""
    if hasattr(pyfixest, "LsmrDemeaner"):
        return {"demeaner": pyfixest.LsmrDemeaner()}
    return {"fixef_maxiter": 100_000}

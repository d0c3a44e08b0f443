"""`polyads fit`, from Python."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Literal, TypedDict, Unpack

from polyads_cli.errors import PolyadsError
from polyads_cli.inference.description import Description
from polyads_cli.inference.result import Result
from polyads_cli.spec.options import Settings, resolve_settings

if TYPE_CHECKING:
    import polars as pl

Path = str | os.PathLike[str]
Names = str | Sequence[str]


class FitOptions(TypedDict, total=False):
    """The options of `polyads fit`, with underscores. A frame may stand wherever a data file does."""

    count: str | None
    count_rows: bool
    duplicates: Literal["error", "sum"]
    undirected: Names
    period: str
    define: Mapping[str, str] | Names
    nodes: Mapping[str, Any] | Sequence[str]
    spells: Mapping[str, Names] | Sequence[str]
    table: Any
    key: Mapping[str, str] | Names
    level: Mapping[str, Names] | Sequence[str]
    fill: Mapping[str, object] | Sequence[str]
    features: "str | Callable[[pl.DataFrame], Any] | None"
    where: str | None
    weights: str | None
    absent: Literal["zero", "unobserved"]
    min_count: int
    model: Literal["poisson", "logit", "gmm"]
    method: Literal["polyads", "ppml", "debiased", "cycles", "auto"]
    correction: Literal["weidner-zylkin", "poisson", "empirical"] | None
    variance: Literal["pairs", "cells", "robust", "adjusted", "jackknife", "probed"]
    exact_leverage: bool
    cluster: Names
    dyadic: Names
    weighting: Literal["equal", "balanced"]
    max_polyads: float | None
    seed: int
    confidence: float
    max_iter: int
    tol: float
    min_units: int | None
    unit_dims: Names
    missing: Names
    as_text: Names
    decimal: Literal["point", "comma"] | None
    date_order: Literal["dmy", "mdy", "ymd"] | None
    delimiter: str | None
    encoding: str | None
    sheet: str | None
    wide: Mapping[str, str] | Names
    strip_flags: bool
    workdir: Path | None
    threads: int | None
    memory: int | str | None
    scheduler: Path | None
    chunk_size: int | None
    fitted: Path | None
    show_values: bool


def fit(data: Any, dims: Names | None = None, formula: str | None = None, **options: Unpack[FitOptions]) -> Result:
    """Estimate a model on an edge list, and return the result that `polyads fit` prints.

    `data` is a path, a list of paths, or a polars, Arrow or pandas frame. Nothing is printed: look at the result's
    `warnings` and `converged`. A failure raises a `PolyadsError`, whose `exit_code` is the command's.

        result = polyads_cli.fit("visits.parquet", dims=["i", "j", "t"], formula="visits ~ minutes:post")
        result.coefficients[0].estimate
    """
    from threadpoolctl import threadpool_limits

    from polyads_cli.pipeline import run_fit

    settings = resolve_settings({"dims": dims, "formula": formula, **options})
    # Only small matrices reach BLAS, and threads would change their rounding.
    with _showing_values(settings), threadpool_limits(1, "blas"):
        return run_fit(data, settings)


def describe(
    data: Any, dims: Names | None = None, formula: str | None = None, **options: Unpack[FitOptions]
) -> Description:
    """The figures of an article's data section, as `polyads describe` gives them. It takes the arguments of `fit`."""
    from polyads_cli.pipeline import run_describe

    settings = resolve_settings({"dims": dims, "formula": formula, **options})
    with _showing_values(settings):
        return run_describe(data, settings)


@contextmanager
def _showing_values(settings: Settings) -> Iterator[None]:
    try:
        yield
    except PolyadsError as error:
        if settings.run.show_values:
            error.reveal()
        raise

"""The commands `fit`, `compare`, `describe` and `report`, from Python."""

import dataclasses
import functools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Literal, TypedDict, Unpack

from polyads_cli.errors import PolyadsError, UsageError
from polyads_cli.inference.description import Description
from polyads_cli.inference.result import Result
from polyads_cli.methods.registry import METHODS
from polyads_cli.spec import fields
from polyads_cli.spec.options import FIT_GROUPS, Settings, resolve_settings

if TYPE_CHECKING:
    import polars as pl

    from polyads_cli.comparison import Comparison
    from polyads_cli.reporting.documents import Report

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
    by: str | None
    weights: str | None
    absent: Literal["zero", "unobserved"]
    min_count: int
    model: Literal["poisson", "logit", "gmm"]
    method: str
    correction: Literal["weidner-zylkin", "poisson", "empirical"] | None
    variance: Literal["pairs", "cells", "robust", "adjusted", "jackknife", "probed", "cautious"]
    exact_leverage: bool
    cluster: Names
    dyadic: Names
    weighting: Literal["equal", "balanced"]
    max_polyads: float | None
    seed: int
    confidence: float
    max_iter: int
    tol: float
    what_if: Mapping[str, object] | Names
    hold: str | None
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
    fitted: Path | bool | None
    show_values: bool


def fit(data: Any, dims: Names | None = None, formula: str | None = None, **options: Unpack[FitOptions]) -> Result:
    """Estimate a model on an edge list, and return the result that `polyads fit` prints.

    `data` is a path, a list of paths, or a polars, Arrow or pandas frame. Nothing is printed: look at the result's
    `warnings` and `converged`. A failure raises a `PolyadsError`, whose `exit_code` is the command's.

        result = polyads_cli.fit("visits.parquet", dims=["i", "j", "t"], formula="visits ~ minutes:post")
        result.coefficients[0].estimate

    With `by`, or with `c(a, b)` left of the `~`, it returns what `compare` does: `results` and `skipped`, by label.
    """
    made: Result = _with_frames(functools.partial(_fit, data), {"dims": dims, "formula": formula, **options})
    return made


def _fit(data: Any, given: Mapping[str, Any]) -> Any:
    from polyads_cli.comparison import fit_each
    from polyads_cli.pipeline import run_fit

    settings = resolve_settings(given)
    with _running(settings):
        return _if_whole(fit_each(data, settings)) if settings.model.is_several else run_fit(data, settings)


def _if_whole(comparison: "Comparison") -> "Comparison":
    """A fit that failed is listed in `skipped`. One whose means failed is not, so that is raised."""
    for error in comparison.failures:
        if error.result is not None:
            error.result = comparison
            raise error
    return comparison


def _with_frames(run: Callable[[Mapping[str, Any]], Any], given: Mapping[str, Any]) -> Any:
    """Under `fitted=True` the values pass through a private file, so that a frame and a file cannot differ."""
    if not isinstance(given.get("fitted"), bool):
        return run(given)
    if not given["fitted"]:
        return run({**given, "fitted": None})
    import polars as pl

    from polyads_cli.runtime.workdir import private_temporary_folder

    def with_frame(result: Result, path: Path) -> Result:
        warnings = [notice for notice in result.warnings if notice.code != "microdata"]  # No file is left to guard.
        return dataclasses.replace(result, fitted=pl.read_parquet(os.fspath(path), memory_map=False), warnings=warnings)

    with private_temporary_folder() as folder:
        path = folder / "fitted.parquet"
        made = run({**given, "fitted": path})
        if isinstance(made, Result):
            return with_frame(made, path)
        for label, own in made.fitted_files.items():
            made.results[label] = with_frame(made.results[label], own)
        return made


def compare(
    data: Any,
    dims: Names | None = None,
    formula: str | None = None,
    *,
    methods: Names = (),
    **options: Unpack[FitOptions],
) -> "Comparison":
    """Fit every method that applies, or those in `methods`, as `polyads compare` does. It takes the arguments of `fit`.

    The comparison has `results` and `skipped`, by method, and `advice` on which to trust.
    """
    from polyads_cli import comparison
    from polyads_cli.runtime.progress import Progress

    given = {"dims": dims, "formula": formula, **options}
    fields.refuse_unknown(given, fields.options_of(*FIT_GROUPS))
    if "method" in given:
        raise UsageError("compare fits several methods. Name them as in methods=['ppml', 'debiased'].")
    try:
        named = [fields.choice(*METHODS)(name) for name in fields.names(methods)]
    except ValueError as problem:
        raise UsageError(f"methods {problem}.") from None

    def run(own: Mapping[str, Any]) -> Any:
        asked = comparison.settings_by_method(own, named)
        with _running(next(settings for settings in asked.values() if isinstance(settings, Settings))):
            return _if_whole(comparison.compare(data, asked, bool(named), Progress()))

    made: Comparison = _with_frames(run, given)
    return made


def describe(
    data: Any, dims: Names | None = None, formula: str | None = None, **options: Unpack[FitOptions]
) -> Description:
    """The figures of an article's data section, as `polyads describe` gives them. It takes the arguments of `fit`."""
    from polyads_cli.pipeline import run_describe

    if options.get("fitted"):
        raise UsageError("describe fits nothing, so it has no fitted values. Leave out fitted.")
    settings = resolve_settings({"dims": dims, "formula": formula, **options})
    with _running(settings):
        return run_describe(data, settings)


def report(results: Any, **options: Any) -> "Report":
    """Make the table of `polyads report`, and write the files that `out`, `plot` and `checker` name.

    `results` is what `fit`, `compare` or `describe` returned, a saved file, a list of these, or a dict of them by
    label. The keywords are the command's options, with underscores.

        print(polyads_cli.report({"North": north, "South": south}, stars=True, out="table.docx"))
    """
    from polyads_cli.reporting.documents import build_report
    from polyads_cli.reporting.options import Destinations, ReportRequest

    fields.refuse_unknown(options, fields.options_of(ReportRequest, Destinations))
    if isinstance(results, Mapping):
        if options.get("label"):
            raise UsageError("The keys of the dict are the labels. Leave out label, or give a list of results.")
        options["label"] = [str(label) for label in results]
        results = list(results.values())
    if isinstance(options.get("rename"), Mapping):
        options["rename"] = [f"{term}={name}" for term, name in options["rename"].items()]
    request = fields.build(ReportRequest, options)
    made = build_report(fields.several(results), request, fields.build(Destinations, options))
    made.save()
    return made


@contextmanager
def _running(settings: Settings) -> Iterator[None]:
    from threadpoolctl import threadpool_limits

    try:
        # Only small matrices reach BLAS, and threads would change their rounding.
        with threadpool_limits(1, "blas"):
            yield
    except PolyadsError as error:
        if settings.run.show_values:
            error.reveal()
        raise

"""The options of a fit: what to estimate (`Model`) and how to run it (`RunOptions`)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from polyads_cli.errors import UsageError, suggest
from polyads_cli.spec import fields
from polyads_cli.spec.fields import assignments, between, choice, names, option, several, size, switch, text, whole
from polyads_cli.spec.methods import METHODS, VARIANCES, refusal
from polyads_cli.spec.reading import ReadOptions

MAX_DIMS = 8


def _as_given(value: Any) -> Any:
    return value


def _function(value: Any) -> Any:
    if not callable(value) and not (
        isinstance(value, str) and value.rpartition(":")[2].isidentifier() and ":" in value
    ):
        raise ValueError("takes FILE.py:NAME")
    return value


@dataclass(frozen=True)
class Model:
    """Everything that decides the numbers in a result."""

    dims: tuple[str, ...] = option((), names, "The id columns, two or more.", "A,B,C")
    formula: str | None = option(None, text, "The model, as in 'visits ~ minutes:post | i^t + j^t + i^j'.", "FORMULA")
    count: str | None = option(None, text, "Without a formula: the count column. Other numbers are terms.", "NAME")
    count_rows: bool = option(False, switch, "Each row is one event. Leave the formula's left side empty.")
    duplicates: str = option("error", choice("error", "sum"), "What to do with a cell on several rows.", "error|sum")
    nodes: tuple[tuple[tuple[str, ...], Any], ...] = option(
        (),
        assignments("DIM[,DIM]=FILE", names, _as_given),
        "Attributes of a dim's nodes, used as origin.lat.",
        "DIM[,DIM]=FILE",
        repeat=True,
        path="after=",
    )
    table: tuple[Any, ...] = option(
        (),
        several,
        "Covariates keyed by the dims or node attributes among its columns.",
        "FILE",
        repeat=True,
        path="whole",
    )
    level: tuple[tuple[str, tuple[str, ...]], ...] = option(
        (),
        assignments("COL=DIM[,DIM]", text, names),
        "The dims that an edge-list column depends on. It is checked.",
        "COL=DIM[,DIM]",
        repeat=True,
    )
    fill: tuple[tuple[str, str], ...] = option(
        (), assignments("COL=VALUE", text, str), "A column's value where no row gives it.", "COL=VALUE", repeat=True
    )
    features: Any = option(
        None, _function, "A function from a polars frame of cells to their covariates.", "FILE.py:NAME", path="before:"
    )
    where: str | None = option(None, text, "Cells where this is false are unobserved, not zero.", "EXPR")
    absent: str = option("zero", choice("zero", "unobserved"), "What a cell without a row is.", "zero|unobserved")
    min_count: int = option(0, whole(0), "Counts under K are hidden, as in a protected table.", "K")
    model: str = option(
        "poisson",
        choice("poisson", "logit", "gmm"),
        "logit reads a positive count as a link; gmm needs only the mean to be right.",
        "poisson|logit|gmm",
    )
    method: str = option(
        "polyads", choice(*METHODS), "The estimator. `polyads compare` says which to trust.", "|".join(METHODS)
    )
    variance: str = option(
        "",
        choice("pairs", "cells", "robust", "adjusted", "jackknife"),
        "Default: pairs for polyads, adjusted for debiased, else robust.",
        "pairs|cells|robust|adjusted|jackknife",
    )
    cluster: tuple[str, ...] = option((), names, "Let cells that share these dims be correlated.", "DIM[,DIM]")
    weighting: str = option(
        "equal", choice("equal", "balanced"), "balanced keeps hubs from drowning the rest.", "equal|balanced"
    )
    max_polyads: int | None = option(None, whole(1), "Sample about N polyads if there are more; 1e9 is fine.", "N")
    seed: int = option(0, whole(0), "Fixes every random draw.", "S")
    confidence: float = option(0.95, between(0, 1), "The level of the intervals.", "LEVEL")
    max_iter: int = option(100, whole(1), "The most Newton iterations.", "N")
    tol: float = option(1e-6, between(0, 1), "Stop when a Newton step moves the index by less.", "TOL")
    min_units: int | None = option(None, whole(1), "Withhold any term that rests on fewer nodes of a dim.", "N")
    unit_dims: tuple[str, ...] = option(
        (), names, "The dims that --min-units guards. Default: all but time.", "DIM[,DIM]"
    )

    def __post_init__(self) -> None:
        object.__setattr__(self, "variance", self.variance or VARIANCES[self.method][0])
        if not 2 <= len(self.dims) <= MAX_DIMS:
            raise UsageError(f"--dims must name from 2 to {MAX_DIMS} id columns, as in --dims i,j,t.")
        self.axes(self.cluster, "--cluster")
        self.axes(self.unit_dims, "--unit-dims")
        for flag, pairs in (("--level", self.level), ("--fill", self.fill)):
            if len(dict(pairs)) < len(pairs):
                raise UsageError(f"{flag} is given twice for one column. Keep one.")
        for clash, message in self._clashes():
            if clash:
                raise UsageError(message)

    def _clashes(self) -> list[tuple[Any, str]]:
        return [
            (self.count and self.count_rows, "--count-rows makes the counts itself. Leave out --count."),
            (self.count in self.dims, "--count names a column that is also in --dims."),
            (self.min_count and self.model != "poisson", f"--min-count needs --model poisson, not {self.model}."),
            (
                self.model == "gmm" and self.weighting == "balanced",
                "--model gmm takes equal weights only, as it does not condition on the margins. Leave out --weighting.",
            ),
            (self.unit_dims and not self.min_units, "--unit-dims does nothing without --min-units. Add it."),
        ]

    def axes(self, dims: tuple[str, ...], asked_by: str) -> tuple[int, ...]:
        """The positions of some dims in `--dims`."""
        for dim in dims:
            if dim not in self.dims:
                raise UsageError(f"{asked_by} names '{dim}', which is not in --dims.{suggest(dim, self.dims)}")
        return tuple(self.dims.index(dim) for dim in dims)


@dataclass(frozen=True)
class RunOptions:
    """How a fit runs. These change nothing in the numbers beyond rounding."""

    workdir: str | None = option(None, text, "Keep the chunks here, and resume from them.", "DIR", path="whole")
    threads: int | None = option(None, whole(1, 4096), "The most threads. Default: the cores allowed.", "N")
    memory: int | None = option(None, size, "The most memory, as in 8G. Default: what the machine allows.", "SIZE")
    scheduler: str | None = option(None, text, "A Dask scheduler's address or scheduler file.", "ADDRESS", path="whole")
    chunk_size: int | None = option(None, whole(1), "About how many polyads a chunk holds. Default: by size.", "N")
    fitted: str | None = option(
        None, text, "Write PPML's means and effects, which are microdata.", "FILE.parquet", path="whole"
    )
    show_values: bool = option(False, switch, "Let messages quote ids and cell values.")


@dataclass(frozen=True)
class Settings:
    """All the options of a fit, checked."""

    model: Model
    reading: ReadOptions
    run: RunOptions

    def __post_init__(self) -> None:
        if message := refusal(self.model, self.run):
            raise UsageError(message)


FIT_GROUPS = (Model, ReadOptions, RunOptions)


def resolve_settings(given: Mapping[str, Any]) -> Settings:
    """Check options given by their long names, with underscores."""
    fields.refuse_unknown(given, fields.options_of(*FIT_GROUPS))
    return Settings(fields.build(Model, given), fields.build(ReadOptions, given), fields.build(RunOptions, given))

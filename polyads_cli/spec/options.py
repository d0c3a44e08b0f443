"""The options of a fit: what to estimate (`Model`) and how to run it (`RunOptions`)."""

import dataclasses
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from polyads_cli.errors import UsageError, suggest
from polyads_cli.methods.registry import CHOICES, OWN_OPTIONS, VARIANCES, check_options
from polyads_cli.spec import fields
from polyads_cli.spec.fields import assignments, between, choice, names, option, several, size, switch, text, whole
from polyads_cli.spec.reading import ReadOptions

MAX_DIMS = 8
CORRECTIONS = ("weidner-zylkin", "poisson", "empirical")


def _as_given(value: Any) -> Any:
    return value


def _function(value: Any) -> Any:
    if not callable(value) and not (
        isinstance(value, str) and value.rpartition(":")[2].isidentifier() and ":" in value
    ):
        raise ValueError("takes FILE.py:NAME")
    return value


def _cluster_names(value: Any) -> tuple[str, ...]:
    """As `names`, but the comma in pair(a, b) parts nothing."""
    return names(re.split(r",(?![^(]*\))", value) if isinstance(value, str) else value)


def _written_out(key: str) -> list[str]:
    """The keys that one name in --cluster stands for."""
    if not re.match(r"(pair|group)\(", key):
        return [key]
    from polyads_cli.formula.parser import cluster_keys

    return cluster_keys(key)


def _expression(value: Any) -> str:
    """A config or Python may give a constant as itself."""
    if isinstance(value, bool | int | float):
        return str(value).lower()
    return text(value)


def _new_name(value: Any) -> str:
    if not isinstance(value, str) or not value.isidentifier():
        raise ValueError("takes NAME=EXPR, with a name of letters, digits and _")
    return value


def _spell_columns(value: Any) -> tuple[str, ...]:
    """WHEN is in another file than FROM and TO, and may share a name with one."""
    columns = value.split(",") if isinstance(value, str) else several(value)
    if len(columns) != 3 or not all(isinstance(column, str) and column.strip() for column in columns):
        raise ValueError("takes ID=FROM,TO,WHEN, as in patient=moved_in,moved_out,date")
    return tuple(column.strip() for column in columns)


@dataclass(frozen=True)
class ModelOptions:
    """Everything that decides the numbers in a result."""

    dims: tuple[str, ...] = option(
        (), names, "The id columns, two or more. Default: those after the formula's |.", "A,B,C"
    )
    formula: str | None = option(None, text, "The model, as in 'visits ~ minutes:post | i^t + j^t + i^j'.", "FORMULA")
    count: str | None = option(None, text, "Without a formula: the count column. Other numbers are terms.", "NAME")
    count_rows: bool = option(False, switch, "Each row is one event. Leave the formula's left side empty.")
    duplicates: str = option("error", choice("error", "sum"), "What to do with a cell on several rows.", "error|sum")
    undirected: tuple[str, ...] = option((), names, "These two dims name the two ends of one link.", "A,B")
    period: str | None = option(None, text, "The dim of time. Default: by its name, type or ids.", "DIM")
    define: tuple[tuple[str, str], ...] = option(
        (), assignments("NAME=EXPR", _new_name, text), "A new column, as in yr=year(date).", "NAME=EXPR", repeat=True
    )
    nodes: tuple[tuple[tuple[str, ...], Any], ...] = option(
        (),
        assignments("ID[,ID]=FILE", names, _as_given),
        "Attributes of a dim or another id column, used as origin.lat.",
        "ID[,ID]=FILE",
        repeat=True,
        path="after=",
    )
    spells: tuple[tuple[str, tuple[str, ...]], ...] = option(
        (),
        assignments("ID=FROM,TO,WHEN", text, _spell_columns),
        "Each row of that node file holds from FROM to TO, matched on WHEN.",
        "ID=FROM,TO,WHEN",
        repeat=True,
    )
    table: tuple[Any, ...] = option(
        (),
        several,
        "Covariates keyed by the dims or node attributes among its columns.",
        "FILE",
        repeat=True,
        path="whole",
    )
    key: tuple[tuple[str, str], ...] = option(
        (),
        assignments("COLUMN=NAME", text, text),
        "This column of a table or node file is the key NAME.",
        "COLUMN=NAME",
        repeat=True,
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
    by: str | None = option(None, text, "Make a fit for each level of this column.", "COLUMN")
    weights: str | None = option(None, text, "Regression weights. A cell whose weight is 0 is left out.", "EXPR")
    absent: str = option("zero", choice("zero", "unobserved"), "What a cell without a row is.", "zero|unobserved")
    min_count: int = option(0, whole(0), "Counts under K are hidden, as in a protected table.", "K")
    model: str = option(
        "poisson",
        choice("poisson", "logit", "gmm"),
        "logit reads a positive count as a link; gmm needs only the mean to be right.",
        "poisson|logit|gmm",
    )
    method: str = option(
        "polyads", choice(*CHOICES), "The estimator. auto measures the data and chooses one.", "|".join(CHOICES)
    )
    correction: str | None = option(
        None,
        choice(*CORRECTIONS),
        "How debiased corrects. Default: weidner-zylkin if three-way and directed, else by the dispersion.",
        "|".join(CORRECTIONS),
    )
    variance: str = option(
        "",
        choice(*VARIANCES),
        "Default: pairs for polyads; for debiased, adjusted under weidner-zylkin and else probed; otherwise robust.",
        "|".join(VARIANCES),
    )
    exact_leverage: bool = option(False, switch, "Never approximate it, for the adjusted and jackknife variances.")
    cluster: tuple[str, ...] = option(
        (), _cluster_names, "Let cells that share these dims or columns be correlated. a+b is multi-way.", "A[,B][+C]"
    )
    dyadic: tuple[str, ...] = option((), names, "Let cells that share a node at either end be correlated.", "A,B")
    weighting: str = option(
        "equal", choice("equal", "balanced"), "balanced keeps hubs from drowning the rest.", "equal|balanced"
    )
    max_polyads: int | None = option(None, whole(1), "Sample about N polyads if there are more; 1e9 is fine.", "N")
    seed: int = option(0, whole(0), "Fixes every random draw.", "S")
    confidence: float = option(0.95, between(0, 1), "The confidence level of the intervals.", "LEVEL")
    max_iter: int = option(100, whole(1), "The most Newton iterations.", "N")
    tol: float = option(1e-6, between(0, 1), "Stop when a Newton step moves the index by less.", "TOL")
    what_if: tuple[tuple[str, str], ...] = option(
        (),
        assignments("COLUMN=EXPR", text, _expression),
        "Also give the means with this column changed.",
        "COLUMN=EXPR",
        repeat=True,
    )
    hold: str | None = option(None, text, "In the what-if, refit these effects so that their totals stay.", "EFFECTS")
    min_units: int | None = option(None, whole(1), "Withhold any term that rests on fewer nodes of a dim.", "N")
    unit_dims: tuple[str, ...] = option(
        (), names, "The dims or id columns that --min-units guards. Default: all dims but time.", "DIM[,DIM]"
    )

    def __post_init__(self) -> None:
        if not self.variance and not CHOICES[self.method].picks_variance:
            object.__setattr__(self, "variance", CHOICES[self.method].variances[0])
        object.__setattr__(self, "dims", self.dims or self._dims_in_effects())
        if not 2 <= len(self.dims) <= MAX_DIMS:
            raise UsageError(f"--dims must name from 2 to {MAX_DIMS} id columns, as in --dims i,j,t.")
        ways = self.cluster_ways
        object.__setattr__(self, "cluster", ways[0] if len(ways) == 1 else _joined(ways))
        for name, _ in self.spells:
            if not any(name in ids for ids, _ in self.nodes):
                raise UsageError(f"--spells names '{name}', which has no node file. Add --nodes {name}=FILE.")
        self.axes((self.period,) if self.period else (), "--period")
        if len(self.axes(self.undirected, "--undirected")) not in (0, 2):
            raise UsageError("--undirected names the two dims at the ends of a link, as in --undirected i,j.")
        if len(self.axes(self.dyadic, "--dyadic")) not in (0, 2):
            raise UsageError("--dyadic names the two dims at the ends of a link, as in --dyadic i,j.")
        if self.dyadic and self.cluster:
            raise UsageError("--dyadic and --cluster each say which cells may be correlated. Keep one.")
        for flag, pairs in (
            ("--level", self.level),
            ("--fill", self.fill),
            ("--define", self.define),
            ("--spells", self.spells),
            ("--what-if", self.what_if),
        ):
            if len(dict(pairs)) < len(pairs):
                raise UsageError(f"{flag} is given twice for one column. Keep one.")
        for clash, message in self._clashes():
            if clash:
                raise UsageError(message)

    @property
    def is_several(self) -> bool:
        """Whether it stands for several fits: one for each level of `--by`, or for each outcome of `c(a, b)`."""
        from polyads_cli.formula.parser import formula_of_each_outcome

        return bool(self.by or formula_of_each_outcome(self.formula or ""))

    @property
    def adds_up(self) -> bool:
        """Whether the rows of a cell are added up."""
        return self.count_rows or self.duplicates == "sum"

    @property
    def finer_units(self) -> tuple[str, ...]:
        """The columns of `--unit-dims` that are no dims, such as the patients within a group."""
        return tuple(name for name in self.unit_dims if name not in self.dims)

    @property
    def cluster_ways(self) -> tuple[tuple[str, ...], ...]:
        """The keys of each way of `--cluster`."""
        if set(self.cluster) <= set(self.dims):  # The name of a dim may hold a + or a ^.
            return (self.cluster,) if self.cluster else ()
        ways: dict[frozenset[str], tuple[str, ...]] = {}
        for way in "^".join(self.cluster).lstrip("~").split("+"):
            keys = tuple(dict.fromkeys(key for name in way.split("^") for key in _written_out(name.strip())))
            if not all(keys):
                raise UsageError("--cluster lacks a name. Write a,b for cells that share both, or a+b for either.")
            ways.setdefault(frozenset(keys), keys)
        return tuple(ways.values())

    @property
    def side_files(self) -> list[Any]:
        """What a fit reads besides the edge list: paths, or from Python frames and functions."""
        features = self.features.rpartition(":")[0] if isinstance(self.features, str) else self.features
        return [*(given for _, given in self.nodes), *self.table, *([features] if features else [])]

    def other_end(self, name: str) -> str:
        """The same dim or attribute at the other end of an undirected link. Any other name is its own."""
        for end, other in zip(self.undirected, self.undirected[::-1], strict=True):
            if name == end or (name.startswith(f"{end}.") and name not in self.dims):
                return other + name[len(end) :]
        return name

    def _dims_in_effects(self) -> tuple[str, ...]:
        from polyads_cli.formula.parser import parse_formula, parse_key
        from polyads_cli.formula.syntax import variables

        effects = parse_formula(self.formula).effects if self.formula else None
        with_nodes = [dim for dims, _ in self.nodes for dim in dims]
        named = [
            next((dim for dim in with_nodes if name.startswith(f"{dim}.")), name)
            for effect in effects or ()
            for key in effect
            for name in variables(parse_key(key))
        ]
        return tuple(dict.fromkeys([*named, *self.undirected])) if named else ()

    def _clashes(self) -> list[tuple[Any, str]]:
        return [
            (self.count and self.count_rows, "--count-rows makes the counts itself. Leave out --count."),
            (self.count in self.dims, "--count names a column that is also in --dims."),
            (self.min_count and self.model != "poisson", f"--min-count needs --model poisson, not {self.model}."),
            (
                self.model == "gmm" and self.weighting == "balanced",
                "--model gmm takes equal weights only, as it does not condition on the margins. Leave out --weighting.",
            ),
            (self.period in self.undirected, "--period names an end of an --undirected link. Name the dim of time."),
            (self.hold and not self.what_if, "--hold does nothing without --what-if. Add it."),
            (self.unit_dims and not self.min_units, "--unit-dims does nothing without --min-units. Add it."),
        ]

    def axes(self, dims: tuple[str, ...], asked_by: str) -> tuple[int, ...]:
        """The positions of some dims in `--dims`."""
        for dim in dims:
            if dim not in self.dims:
                raise UsageError(f"{asked_by} names '{dim}', which is not in --dims.{suggest(dim, self.dims)}")
        return tuple(self.dims.index(dim) for dim in dims)


def _joined(ways: tuple[tuple[str, ...], ...]) -> tuple[str, ...]:
    """Several ways are saved as one text, since a list of names has always meant one way."""
    return ("+".join("^".join(way) for way in ways),) if ways else ()


@dataclass(frozen=True)
class RunOptions:
    """How a fit runs. These change nothing in the numbers beyond rounding."""

    workdir: str | None = option(None, text, "Keep the work here, and resume from it.", "DIR", path="whole")
    threads: int | None = option(None, whole(1, 4096), "The most threads. Default: the cores allowed.", "N")
    memory: int | None = option(None, size, "The most memory, as in 8G. Default: what the machine allows.", "SIZE")
    scheduler: str | None = option(None, text, "A Dask scheduler's address or scheduler file.", "ADDRESS", path="whole")
    chunk_size: int | None = option(None, whole(1), "About how many polyads a chunk holds. Default: by size.", "N")
    fitted: str | None = option(
        None, text, "Write each cell's mean and effects, which are microdata.", "FILE.parquet", path="whole"
    )
    show_values: bool = option(False, switch, "Let messages quote ids and cell values.")


@dataclass(frozen=True)
class Settings:
    """All the options of a fit, checked."""

    model: ModelOptions
    reading: ReadOptions
    run: RunOptions

    def __post_init__(self) -> None:
        check_options(self.model, self.own_options)
        if self.model.exact_leverage and self.model.variance not in ("", "adjusted", "jackknife"):
            raise UsageError("--exact-leverage serves the adjusted and jackknife variances. Leave it out.")
        if self.run.fitted and not self.run.fitted.lower().endswith(".parquet"):
            raise UsageError(f"--fitted {self.run.fitted} must end in .parquet.")

    @property
    def wants_means(self) -> bool:
        return bool(self.run.fitted or self.model.what_if)

    @property
    def own_options(self) -> list[str]:
        """The options that only some methods take, and that are not at their defaults."""
        return [
            field.name
            for group in (self.model, self.run)
            for field in dataclasses.fields(group)
            if field.name in OWN_OPTIONS and getattr(group, field.name) != field.default
        ]

    def for_method(self, method: str, **options: Any) -> "Settings":
        """The same fit by another method, with some `options` of the model, and without any that it has no use for."""
        unused = [name for name in self.own_options if name not in CHOICES[method].options]

        def defaults(group: Any) -> dict[str, Any]:
            return {field.name: field.default for field in dataclasses.fields(group) if field.name in unused}

        changes = {**defaults(self.model), "method": method, "variance": "", "correction": None, **options}
        run = dataclasses.replace(self.run, **defaults(self.run))
        return Settings(dataclasses.replace(self.model, **changes), self.reading, run)


FIT_GROUPS = (ModelOptions, ReadOptions, RunOptions)


def resolve_settings(given: Mapping[str, Any]) -> Settings:
    """Check options given by their long names, with underscores."""
    fields.refuse_unknown(given, fields.options_of(*FIT_GROUPS))
    settings = Settings(
        fields.build(ModelOptions, given), fields.build(ReadOptions, given), fields.build(RunOptions, given)
    )
    # These hold for what was asked for. `auto` may itself choose a model of links.
    flag = "--what-if" if settings.model.what_if else "--fitted"
    if settings.wants_means and settings.model.model == "logit":
        raise UsageError(f"{flag} gives Poisson means, and --model logit has none. Leave out one of them.")
    if settings.wants_means and settings.model.min_count:
        raise UsageError(f"{flag} needs every count, and --min-count hides some. Leave out {flag}.")
    return settings

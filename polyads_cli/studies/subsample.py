"""Fit random subsamples of the nodes and pool them, as the paper does with its health data."""

import dataclasses
import hashlib
import math
import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from polyads_cli.data.covariates.side_files import NodeFile
from polyads_cli.data.dataset import Dataset
from polyads_cli.data.load import load_dataset
from polyads_cli.errors import NothingToEstimateError, Notice, UsageError, counted
from polyads_cli.inference.forecast import base_bytes
from polyads_cli.inference.result import Result
from polyads_cli.methods.polyads.network.tasks import TASK_BYTES
from polyads_cli.pipeline import fit_dataset
from polyads_cli.runtime.executors import open_executor
from polyads_cli.runtime.files import write_failure
from polyads_cli.runtime.limits import memory_limit, thread_count
from polyads_cli.runtime.progress import Progress
from polyads_cli.spec.options import ModelOptions, Settings
from polyads_cli.studies.meta import pool
from polyads_cli.studies.subsample_options import Subsampling

# Warn when overlap can make the true standard error this many times the pooled one.
OVERLAP_TOLERANCE = 1.1
# What a draw holds for each of its edges, and the margin over one task's memory that it needs besides.
_BYTES_PER_DRAWN_EDGE = 100
_TASK_MARGIN = 1.25


@dataclass(frozen=True)
class _Population:
    """What all draws share. `strata` gives, for each sampled dim, the stratum of each node."""

    dataset: Dataset
    settings: Settings
    strata: Mapping[str, np.ndarray]
    share: float


@dataclass(frozen=True)
class _FailedDraw:
    reason: str
    message: str


def run_subsample(data: Any, settings: Settings, options: Subsampling, progress: Progress | None = None) -> Result:
    """Read the data once, fit each draw, and pool the fits that give estimates."""
    progress = progress or Progress()
    start = time.perf_counter()
    settings.model.axes(options.sample, "--sample")
    if settings.run.fitted:
        raise UsageError("The draws have no one set of fitted values. Leave out --fitted, or use `polyads fit`.")
    if settings.model.what_if:
        raise UsageError("The draws have no one set of means. Leave out --what-if, or use `polyads fit`.")
    if settings.model.method == "auto":
        raise UsageError(
            "--method auto may choose another method in each draw, and those could not be pooled. Name a method: "
            "`polyads plan --method auto` shows which suits all the data."
        )
    attributes = options.strata(settings.model)
    dataset = load_dataset(data, settings, progress, also=[_column(settings, *pair) for pair in attributes])
    strata = _strata(dataset, options, attributes)
    progress.say(f"Each draw takes {_sizes(strata, options.share)}.")
    read = time.perf_counter()
    outcomes = _fit_draws(_Population(dataset, settings, strata, options.share), options.reps, progress)
    pooled = _pooled(outcomes, settings, options, list(strata))
    for notice in pooled.warnings:
        progress.warn(notice)
    end = time.perf_counter()
    timings = {"read": read - start, "draws": end - read, "total": end - start}
    return dataclasses.replace(pooled, timings=timings, rows=dataset.rows, inputs=dataset.inputs)


def draw_nodes(strata: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    """A mask that holds `share` of each stratum. Rounding is random, so every node has the same chance."""
    sizes = np.bincount(strata)
    quotas = np.floor(sizes * share + rng.random(len(sizes)))
    order = np.lexsort((rng.random(len(strata)), strata))
    rank = np.empty(len(strata), dtype=np.int64)
    rank[order] = np.arange(len(strata)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return rank < quotas[strata]


def overlap(share: float, sampled: Sequence[str], cluster: Sequence[str]) -> float:
    """The share of a draw's cells, or of its clusters, that another draw holds too."""
    drawn = [dim for dim in sampled if dim in cluster] if cluster else sampled
    return share ** len(drawn)


def _column(settings: Settings, dim: str, name: str) -> str:
    """An attribute as a formula spells it: with its dim if a node file has it, and bare otherwise."""
    files = (NodeFile(data, dims, settings.reading) for dims, data in settings.model.nodes if dim in dims)
    return f"{dim}.{name}" if any(file.source.find(name) for file in files) else name


def _strata(dataset: Dataset, options: Subsampling, attributes: Sequence[tuple[str, str]]) -> dict[str, np.ndarray]:
    sizes = dict(zip(dataset.dims, dataset.sizes, strict=True))
    sampled = options.sample or sorted(sizes, key=lambda dim: (-sizes[dim], dim))[:2]
    ends = [dataset.dims[axis] for axis in dataset.undirected or ()]
    if ends and set(ends) <= set(sampled):  # One draw of nodes serves both ends of an undirected link.
        first, second = ends
        stratified = {dim for dim, _ in attributes}
        spare = first if second in stratified and first not in stratified else second
        sampled = [dim for dim in sampled if dim != spare]
    strata = {dim: np.zeros(sizes[dim], dtype=np.int64) for dim in sorted(sampled)}
    for dim, name in attributes:
        if dim not in strata:
            raise UsageError(f"--stratify {dim}.{name} needs '{dim}' to be sampled. Name it in --sample.")
        # Nodes without a value are a stratum of their own.
        values = dataset.node_attribute(dim, name).rank("dense").fill_null(0).to_numpy().astype(np.int64)
        strata[dim] = np.unique(strata[dim] * (values.max() + 1) + values, return_inverse=True)[1]
    for dim in strata:
        if sizes[dim] * options.share <= 1:
            raise UsageError(
                f"--share {options.share:g} leaves fewer than two of the {counted(sizes[dim], 'node')} of '{dim}'. "
                "Raise it, or name other dims in --sample."
            )
    return strata


def _sizes(strata: Mapping[str, np.ndarray], share: float) -> str:
    return " and ".join(f"{round(len(of) * share):,} of the {len(of):,} nodes of {dim}" for dim, of in strata.items())


def _fit_draws(population: _Population, reps: int, progress: Progress) -> list[Result | _FailedDraw]:
    run = population.settings.run
    folder = None if run.workdir is None else Path(run.workdir)
    if folder:
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError as problem:
            raise write_failure(problem, folder) from None
    outcomes = []
    progress.stage("Fitting the draws", reps)
    threads = run.threads
    memory = run.memory
    if not run.scheduler:
        threads, memory = _share_memory(population, reps)
    with open_executor(dataclasses.replace(run, threads=threads), folder, progress) as executor:
        workdir = str(folder.resolve()) if folder else None
        one_draw = dataclasses.replace(run, threads=1, scheduler=None, memory=memory, workdir=workdir)
        population = dataclasses.replace(population, settings=dataclasses.replace(population.settings, run=one_draw))
        for outcome in executor.map(_fit_draw, population, range(reps)):
            outcomes.append(outcome)
            progress.advance()
    return outcomes


def _share_memory(population: _Population, reps: int) -> tuple[int, int]:
    """How many draws run at once, and the limit of each, which includes what they all share."""
    dataset = population.dataset
    run = population.settings.run
    base = base_bytes(dataset)
    spare = memory_limit(run) - base - dataset.edges.nbytes - dataset.counts.nbytes
    drawn_edges = len(dataset.edges) * population.share ** len(population.strata)
    one_draw = _TASK_MARGIN * TASK_BYTES + len(dataset.edges) + _BYTES_PER_DRAWN_EDGE * drawn_edges
    threads = int(max(1, min(thread_count(run), reps, spare // one_draw)))
    return threads, base + spare // threads


def _fit_draw(population: _Population, number: int) -> Result | _FailedDraw:
    settings = population.settings
    rng = np.random.default_rng([settings.model.seed, number])
    keep = {dim: draw_nodes(strata, population.share, rng) for dim, strata in population.strata.items()}
    if settings.run.workdir:
        digest = hashlib.sha256(b"".join(mask.tobytes() for mask in keep.values())).hexdigest()
        own = Path(settings.run.workdir) / f"draw-{number + 1}-{digest[:12]}"
        settings = dataclasses.replace(settings, run=dataclasses.replace(settings.run, workdir=str(own)))
    drawn = population.dataset.restricted(keep)
    if not len(drawn.edges):
        return _FailedDraw("nothing to estimate", "The draw has no edge.")
    try:
        result = fit_dataset(drawn, settings)
    except NothingToEstimateError as error:  # Any other error ends the run: leaving out its draw would hide it.
        return _FailedDraw("nothing to estimate", str(error))
    if not result.converged:
        return _FailedDraw("not converged", "Newton's method did not converge.")
    if not any(c.std_error for c in result.coefficients):
        return _FailedDraw("no standard errors", "No term has a standard error.")
    return result


def _pooled(
    outcomes: Sequence[Result | _FailedDraw], settings: Settings, options: Subsampling, sampled: Sequence[str]
) -> Result:
    fits = {f"draw {k}": outcome for k, outcome in enumerate(outcomes, 1) if isinstance(outcome, Result)}
    failed = [outcome for outcome in outcomes if isinstance(outcome, _FailedDraw)]
    failures = dict(Counter(failure.reason for failure in failed).most_common())
    listed = ", ".join(f"{reason}: {times:,}" for reason, times in failures.items())
    if len(fits) < 2:
        flag = "--max-iter" if "not converged" in failures else "--share"
        raise NothingToEstimateError(
            f"Only {len(fits)} of {len(outcomes):,} draws gave an estimate ({listed}), and pooling needs two. Raise "
            f"{flag}, or fit all the data. The first failure: {failed[0].message}"
        )
    pooled = pool(list(fits.values()), settings.model.confidence, list(fits))
    shared = _largest_overlap(next(iter(fits.values())), settings.model, options.share, sampled)
    # Estimates that share this part of their data correlate by at most as much.
    factor = math.sqrt(1 + (len(fits) - 1) * shared)
    record = {
        "share": options.share,
        "sample": list(sampled),
        "stratify": list(options.stratify),
        "draws": len(outcomes),
        "failed": len(failed),
        "failures": failures,
        "overlap": shared,
        "max_std_error_factor": factor,
    }
    notices = [*_warnings(len(failed), len(outcomes), listed, shared, factor), *pooled.warnings]
    return dataclasses.replace(pooled, meta={**(pooled.meta or {}), "subsample": record}, warnings=notices)


def _largest_overlap(fit: Result, model: ModelOptions, share: float, sampled: Sequence[str]) -> float:
    """The overlap of two draws, over the ways in which their fits are clustered."""
    both_ends = list(dict.fromkeys([*sampled, *map(model.other_end, sampled)]))
    ways = model.cluster_ways
    if not ways:  # The method may have chosen clusters itself.
        clustered_on = (fit.concentration or {}).get("clustered_on") or ""
        ways = (tuple(dim for dim in model.dims if dim in clustered_on.split("^")),)
    return max(overlap(share, both_ends, way) for way in ways)


def _warnings(failed: int, draws: int, listed: str, shared: float, factor: float) -> Iterator[Notice]:
    if failed:
        yield Notice(
            "draws_failed",
            f"{failed:,} of {draws:,} draws gave no estimate ({listed}) and are left out.",
            "If they are many, the others are not typical: raise --share.",
        )
    if factor > OVERLAP_TOLERANCE:
        yield Notice(
            "draws_overlap",
            f"Two draws share about {100 * shared:.2g}% of their data, but pooling takes them to be independent, so "
            f"the intervals are too narrow, by a factor of up to {factor:.2f}.",
            "Lower --reps or --share, or fit all the data with `polyads fit`, under --max-polyads if polyads are too "
            "many.",
        )

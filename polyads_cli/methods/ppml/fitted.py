"""`--fitted`: the mean and the effects of each cell in use."""

import os

import numpy as np
import polars as pl
import pyarrow.parquet as pq

from polyads_cli.data.dataset import Dataset
from polyads_cli.effects.shard import Shard
from polyads_cli.effects.values import weighted_sum
from polyads_cli.errors import NOT_WRITTEN, Notice, PolyadsError, UsageError
from polyads_cli.methods.ppml.newton import Fit
from polyads_cli.runtime.files import atomic_path

MICRODATA = "The --fitted file holds microdata: the ids and the count of every cell in use. Guard it as the edge list."


def column_names(dataset: Dataset) -> list[str]:
    effects = [f"effect_{effect.name}" for effect in dataset.fixed_effects]
    names = [*dataset.dims, dataset.resolved["count"] or "count", "fitted", *effects]
    if clash := next((name for name in names if names.count(name) > 1), None):
        raise UsageError(f"--fitted would write two columns named '{clash}'. Rename the one in the edge list.")
    return names


def write_fitted(fit: Fit, dataset: Dataset, has_counts: bool, path: str) -> Notice:
    try:
        _write(fit, dataset, has_counts, path)
    except PolyadsError as error:
        return Notice(NOT_WRITTEN, "The fit is done, but its --fitted file is not written.", str(error))
    return Notice("microdata", MICRODATA)


def _write(fit: Fit, dataset: Dataset, has_counts: bool, path: str) -> None:
    frames = fit.table.each(lambda shard: _frame(fit, dataset, shard, has_counts).to_arrow())
    first = next(frames)
    with (
        atomic_path(path, keep_mode=False) as temporary,
        open(temporary, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file,
        pq.ParquetWriter(file, first.schema.with_metadata({"microdata": MICRODATA}), compression="zstd") as writer,
    ):
        writer.write_table(first)
        for frame in frames:
            writer.write_table(frame)


def _frame(fit: Fit, dataset: Dataset, shard: Shard, has_counts: bool) -> pl.DataFrame:
    nodes = shard.nodes()
    chosen = shard.live & fit.table.is_original(nodes)
    counts = shard.unweighted(shard.y)
    if has_counts:
        counts = np.rint(counts).astype(np.int64)
    numbers = [counts, shard.unweighted(shard.weights), *_effects(fit, dataset, shard)]
    columns = [labels.gather(nodes[chosen, axis]) for axis, labels in enumerate(dataset.labels)]
    columns += [pl.Series(own[chosen]) for own in numbers]
    return pl.DataFrame(dict(zip(column_names(dataset), columns, strict=True)))


def _effects(fit: Fit, dataset: Dataset, shard: Shard) -> np.ndarray:
    """What each of the model's effects, with its slopes, adds to the log mean. One that another contains adds 0."""
    table, effects = fit.table, dataset.fixed_effects
    owners = {effect.keys: k for k, effect in reversed(list(enumerate(effects))) if effect.has_level}
    parts = np.zeros((len(effects), len(shard)))
    for own, part in zip(table.sets, fit.point.plain_effects[shard.effects()] * shard.multipliers(), strict=True):
        parts[effects.index(own.grouping) if own.is_slope else owners[own.grouping.keys]] += part
    index = weighted_sum(shard, fit.terms, fit.point.beta) + fit.outcome.offset(shard) + parts.sum(axis=0)
    # A constant, which is concentrated if no effect can be, joins the first.
    parts[owners.get(table.concentrated.keys, 0)] += np.log(np.where(shard.live, shard.weights, 1)) - index
    return parts

"""`--fitted`: the mean and the effects of each cell in use, and the means of the cells whose count is null."""

import itertools
import os

import numpy as np
import polars as pl
import pyarrow.parquet as pq

from polyads_cli.data.dataset import Dataset
from polyads_cli.effects.shard import Shard
from polyads_cli.effects.values import weighted_sum
from polyads_cli.errors import Notice, UsageError, counted
from polyads_cli.prediction.means import Block, Means
from polyads_cli.prediction.unknown import predict_unknown
from polyads_cli.prediction.what_if import Counterfactual
from polyads_cli.runtime.files import atomic_path
from polyads_cli.spec.options import Settings

MICRODATA = "The --fitted file holds microdata: the ids and the count of every cell in use. Guard it as the edge list."


def column_names(dataset: Dataset, has_what_if: bool) -> list[str]:
    effects = [f"effect_{effect.name}" for effect in dataset.fixed_effects]
    names = [*dataset.dims, dataset.resolved["count"] or "count", "fitted", *effects]
    if has_what_if:
        names.append("what_if")
    if clash := next((name for name in names if names.count(name) > 1), None):
        raise UsageError(f"--fitted would write two columns named '{clash}'. Rename the one in the edge list.")
    return names


def write_fitted(means: Means, counterfactual: Counterfactual | None, path: str, settings: Settings) -> list[Notice]:
    dataset = means.dataset

    def of_block(block: Block) -> pl.DataFrame | None:
        if not block.shard and not counterfactual:  # Its means are its counts, which only a what-if has a use for.
            return None
        effects = _effects(means, block.shard) if block.shard else None
        after = counterfactual.after(block) if counterfactual else None
        return _frame(means, block.cells, block.counts, block.means, effects, after)

    frames = (frame for frame in means.each(of_block) if frame is not None)
    notices = [Notice("microdata", MICRODATA)]
    predicted = predict_unknown(means, counterfactual, settings)
    last = [_frame(means, predicted.cells, None, predicted.means, None, predicted.after)] if predicted else []
    if without := (len(dataset.unknown) - (len(predicted.cells) if predicted else 0)) // means.table.images:
        finding = f"The --fitted file has no mean for {counted(without, 'cell')} whose count is null."
        notices.append(Notice("no_mean", f"{finding} A term is unknown there, or the data do not settle an effect."))

    first = next(frames).to_arrow()
    with (
        atomic_path(path, keep_mode=False) as temporary,
        open(temporary, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file,
        pq.ParquetWriter(file, first.schema.with_metadata({"microdata": MICRODATA}), compression="zstd") as writer,
    ):
        writer.write_table(first)
        for frame in itertools.chain(frames, last):
            writer.write_table(frame.to_arrow())
    return notices


def _frame(
    means: Means,
    cells: np.ndarray,
    counts: np.ndarray | None,
    fitted: np.ndarray,
    effects: np.ndarray | None,
    after: np.ndarray | None,
) -> pl.DataFrame:
    dataset = means.dataset
    unknown = np.full(len(cells), np.nan)
    numbers = [unknown if counts is None else counts, fitted]
    numbers += [unknown] * len(dataset.fixed_effects) if effects is None else list(effects)
    if after is not None:
        numbers.append(after)
    chosen = means.table.is_original(cells)
    columns = [labels.gather(cells[chosen, axis]) for axis, labels in enumerate(dataset.labels)]
    count, *others = (pl.Series(own[chosen], nan_to_null=True) for own in numbers)
    columns += [count.round().cast(pl.Int64) if dataset.shape.has_counts else count, *others]
    return pl.DataFrame(dict(zip(column_names(dataset, after is not None), columns, strict=True)))


def _effects(means: Means, shard: Shard) -> np.ndarray:
    """What each of the model's effects, with its slopes, adds to the log mean. One that another contains adds 0."""
    fit = means.fit
    table, effects = fit.table, means.dataset.fixed_effects
    owners = {effect.keys: k for k, effect in reversed(list(enumerate(effects))) if effect.has_level}
    parts = np.zeros((len(effects), len(shard)))
    for own, part in zip(table.sets, fit.point.plain_effects[shard.effects()] * shard.multipliers(), strict=True):
        parts[effects.index(own.grouping) if own.is_slope else owners[own.grouping.keys]] += part
    index = weighted_sum(shard, fit.terms, fit.point.beta) + fit.outcome.offset(shard) + parts.sum(axis=0)
    # A constant, which is concentrated if no effect can be, joins the first.
    parts[owners.get(table.concentrated.keys, 0)] += np.log(np.where(shard.live, shard.weights, 1)) - index
    return parts[:, shard.live]

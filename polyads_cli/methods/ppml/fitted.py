"""`--fitted`: the mean and the effects of each cell in use."""

import os

import numpy as np
import polars as pl
import pyarrow.parquet as pq

from polyads_cli.data.dataset import Dataset
from polyads_cli.effects.means import index_in
from polyads_cli.effects.table import Run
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
    frames = (_frame(fit, dataset, run, has_counts).to_arrow() for run in fit.netter.passes.table.runs())
    first = next(frames)
    with (
        atomic_path(path, keep_mode=False) as temporary,
        open(temporary, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file,
        pq.ParquetWriter(file, first.schema.with_metadata({"microdata": MICRODATA}), compression="zstd") as writer,
    ):
        writer.write_table(first)
        for frame in frames:
            writer.write_table(frame)


def _frame(fit: Fit, dataset: Dataset, run: Run, has_counts: bool) -> pl.DataFrame:
    table, passes = run.table, fit.netter.passes
    nodes, chosen = run.nodes(), table.cells.live[run.cells].copy()
    if dataset.undirected:
        chosen &= nodes[:, dataset.undirected[0]] < nodes[:, dataset.undirected[1]]
    means = passes.weights[run.cells][chosen]
    effects = dict(zip(table.others, fit.effects[run.effects()[:, chosen]], strict=True))
    rest = np.log(means) - index_in(passes, run, fit.coefficients, fit.effects)[chosen]
    holder = table.concentrated if table.concentrated.keys else table.others[0]  # A constant joins any effect.
    effects[holder] = effects.get(holder, 0) + rest
    columns = [labels.gather(nodes[chosen, axis]) for axis, labels in enumerate(dataset.labels)]
    numbers = [table.cells.y[run.cells][chosen].astype(np.int64 if has_counts else float), means]
    numbers += [effects.get(effect, np.zeros(len(means))) for effect in dataset.fixed_effects]
    return pl.DataFrame(dict(zip(column_names(dataset), [*columns, *map(pl.Series, numbers)], strict=True)))

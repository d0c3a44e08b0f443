"""The rows that the peers get in the benchmark: only the cells that can matter, with terms ready and effects numbered.

python scripts/peer_rows.py ROWS.parquet DATA [the options of polyads fit]
"""

import sys

import numpy as np
import polars as pl

from polyads_cli.cli import fit, shared
from polyads_cli.data.covariates.columns import CellBatch
from polyads_cli.data.covariates.factors import product
from polyads_cli.data.groupings import Grouping
from polyads_cli.data.keys import group_rows
from polyads_cli.data.load import load_dataset
from polyads_cli.effects.building import build_table
from polyads_cli.effects.clusters import cluster
from polyads_cli.effects.table_plan import plan_table
from polyads_cli.runtime.executors import Threads
from polyads_cli.runtime.limits import memory_limit
from polyads_cli.runtime.progress import Progress


def rows_for(arguments: list[str]) -> pl.DataFrame:
    flags = fit.command.make_context("fit", arguments).params
    data, settings = shared.data_and_settings(shared.with_config(flags, *fit.GROUPS))
    dataset = load_dataset(data, settings, Progress())
    table = build_table(plan_table(dataset, memory_limit(settings.run)), Threads(1), "PPML")
    cells = np.concatenate(list(table.each(lambda shard: shard.nodes()[shard.live])))
    batch = CellBatch(cells, dataset.columns)

    def numbered(grouping: Grouping) -> np.ndarray:
        return group_rows(grouping.codes(cells), range(len(grouping.keys)))[0]

    columns = {"y": np.concatenate(list(table.each(lambda shard: shard.y[shard.live])))}
    columns["cluster"] = numbered(cluster(table, dataset).ways[0])
    columns |= {f"x{k}": product(term.factors, batch) for k, term in enumerate(dataset.terms)}
    for k, effect in enumerate(dataset.fixed_effects):
        columns[f"f{k}"] = numbered(effect)
        if effect.slopes:
            (slope,) = effect.slopes
            columns[f"s{k}"] = product(slope.factors, batch)
    return pl.DataFrame(columns)


if __name__ == "__main__":
    rows_for(sys.argv[2:]).write_parquet(sys.argv[1])

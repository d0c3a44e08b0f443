"""A table for the length of a fit: its threads, its file in the work folder, and Dask's workers."""

import hashlib
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import numpy as np

from polyads_cli.effects.building import build_table
from polyads_cli.effects.shard import Shard, Storage
from polyads_cli.effects.table import CellTable
from polyads_cli.effects.table_plan import TablePlan
from polyads_cli.runtime.executors import Threads
from polyads_cli.runtime.limits import thread_count
from polyads_cli.runtime.progress import Journal
from polyads_cli.spec.options import RunOptions


@contextmanager
def hold_table(
    plan: TablePlan, needed_by: str, run: RunOptions, folder: Path, room: float, journal: Journal, in_blocks: bool
) -> Iterator[CellTable]:
    """Up to `room` bytes of shards stay in memory. Under `--scheduler` none may, as workers read them from `folder`."""
    with ExitStack() as stack:
        workers = None
        if run.scheduler:  # First, so that a wrong address costs no time.
            from polyads_cli.runtime.dask_workers import open_workers

            workers = stack.enter_context(open_workers(run.scheduler, folder, journal.progress))
        storage = stack.enter_context(closing(Storage(folder, 0 if workers else room)))
        threads = stack.enter_context(closing(Threads(thread_count(run))))
        with journal.timed("index"):
            table = build_table(plan, threads, needed_by, storage, in_blocks)
        del plan
        if workers:
            from polyads_cli.effects.workers import RemoteParts

            table.remote = stack.enter_context(closing(RemoteParts(table, workers)))
        yield table


def digest_of(table: CellTable) -> str:
    """Of the cells and the values of the terms, in a table that has just been built."""

    def of_arrays(arrays: list[np.ndarray]) -> bytes:
        hasher = hashlib.sha256(repr([(array.dtype.str, array.shape) for array in arrays]).encode())
        for array in arrays:
            hasher.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
        return hasher.digest()

    def of_shard(shard: Shard) -> bytes:
        return of_arrays([shard.load(name) for name in sorted(table.stored[shard.number])])

    layout = table.layout
    shared = of_arrays([layout.inner_nodes, layout.local_of, layout.slope_of, *vars(layout.columns).values()])
    return hashlib.sha256(b"".join([shared, *table.each(of_shard)])).hexdigest()

"""Draw a network from a design, and write it."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from polyads_cli.errors import UsageError
from polyads_cli.runtime.files import atomic_path
from polyads_cli.runtime.progress import Progress
from polyads_cli.studies.designs import Binary, Claims, Design, FourWay, Mixed, ThreeWay, TwoWay
from polyads_cli.studies.draws.claims import draw_claims
from polyads_cli.studies.draws.four_way import draw_four_way
from polyads_cli.studies.draws.mixed import draw_mixed
from polyads_cli.studies.draws.network import Network, gathered
from polyads_cli.studies.draws.three_way import draw_three_way
from polyads_cli.studies.draws.two_way import draw_binary, draw_two_way

ROW_GROUP = 2**20

_DRAW: Mapping[type[Design], Callable[[Any, np.random.Generator], Network]] = {
    ThreeWay: draw_three_way,
    FourWay: draw_four_way,
    Binary: draw_binary,
    TwoWay: draw_two_way,
    Claims: draw_claims,
    Mixed: draw_mixed,
}


@dataclass(frozen=True)
class Written:
    """What a simulation left on disk."""

    rows: int
    edges: int
    node_files: dict[str, Path]


def draw(design: Design, seed: int) -> Network:
    return _DRAW[type(design)](design, np.random.default_rng(seed))


def write_network(design: Design, seed: int, out: Path, progress: Progress) -> Written:
    """Write the edge list to `out`, and any node files beside it."""
    suffix = out.suffix.lower()
    if suffix not in (".parquet", ".csv"):
        raise UsageError("--out must end in .parquet or .csv.")
    write = _write_csv if suffix == ".csv" else _write_parquet
    network = draw(design, seed)
    node_files = {dim: out.with_name(f"{out.stem}-{dim}{out.suffix}") for dim in network.nodes}
    rows = edges = 0

    def tallied() -> Iterator[pl.DataFrame]:
        nonlocal rows, edges
        for block in network.blocks:
            rows += block.height
            edges += int((block[design.count] > 0).sum())
            progress.advance()
            yield block

    progress.stage("Drawing", network.n_blocks)
    with ExitStack() as unfinished:
        write(gathered(tallied(), ROW_GROUP), unfinished.enter_context(atomic_path(out)))
        for dim, path in node_files.items():
            write([network.nodes[dim]], unfinished.enter_context(atomic_path(path)))
    return Written(rows, edges, node_files)


def _write_csv(parts: Iterable[pl.DataFrame], path: Path) -> None:
    with path.open("wb") as file:
        for number, part in enumerate(parts):
            file.write(part.write_csv(include_header=number == 0).encode())


def _write_parquet(parts: Iterable[pl.DataFrame], path: Path) -> None:
    import pyarrow.parquet as pq

    with ExitStack() as stack:
        file = stack.enter_context(path.open("wb"))
        writer = None
        for part in parts:
            table = part.to_arrow()
            writer = writer or stack.enter_context(pq.ParquetWriter(file, table.schema, compression="zstd"))
            writer.write_table(table, row_group_size=2 * ROW_GROUP)

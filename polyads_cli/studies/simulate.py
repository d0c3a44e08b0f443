"""Draw a network from a design, and write it."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from polyads_cli.errors import UsageError
from polyads_cli.runtime.files import atomic_path, write_failure
from polyads_cli.runtime.progress import Progress
from polyads_cli.studies.designs import Binary, Claims, Design, FourWay, Mixed, Records, ThreeWay, TwoWay
from polyads_cli.studies.draws.mixed import draw_mixed
from polyads_cli.studies.draws.network import Network, gathered
from polyads_cli.studies.draws.paper import draw_binary, draw_four_way, draw_three_way
from polyads_cli.studies.draws.records import draw_records, month_names, study_config
from polyads_cli.studies.draws.spatial import draw_claims, draw_two_way

ROW_GROUP = 2**20
RECORDS_CONFIG = "study.toml"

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


@dataclass(frozen=True)
class WrittenRecords:
    consultations: int
    added: float
    """How many of them the reform caused."""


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
    rows = 0
    edges = 0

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


def write_records(design: Records, seed: int, folder: Path, progress: Progress) -> WrittenRecords:
    """Write the side files and a config in `folder`, and a file for each month in its folder `consultations`."""
    if folder.suffix.lower() in (".parquet", ".csv"):
        raise UsageError("For the design records, --out names a folder. --files gives the format.")
    write = _write_csv if design.files == "csv" else _write_parquet
    monthly = folder / "consultations"
    month_files = [monthly / f"{month}.{design.files}" for month in month_names(design)]
    try:
        monthly.mkdir(parents=True, exist_ok=True)
        others = [path for path in monthly.iterdir() if path not in month_files and not path.name.startswith(".")]
    except OSError as problem:
        raise write_failure(problem, monthly) from None
    if others:
        raise UsageError(
            f"{monthly} holds other files, which a fit would read too. Remove them, or give another --out."
        )

    progress.stage("Drawing", design.months)
    delivery = draw_records(design, np.random.default_rng(seed))
    consultations = 0
    added = 0.0
    with ExitStack() as unfinished:
        config = unfinished.enter_context(atomic_path(folder / RECORDS_CONFIG))
        config.write_text(study_config(design), encoding="utf-8")
        for name, table in delivery.tables.items():
            write(
                table.iter_slices(ROW_GROUP), unfinished.enter_context(atomic_path(folder / f"{name}.{design.files}"))
            )
        for path, month in zip(month_files, delivery.months, strict=True):
            write(month.consultations.iter_slices(ROW_GROUP), unfinished.enter_context(atomic_path(path)))
            consultations += month.consultations.height
            added += month.added
            progress.advance()
    return WrittenRecords(consultations, added)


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
            if writer is None:
                writer = stack.enter_context(pq.ParquetWriter(file, table.schema, compression="zstd"))
            writer.write_table(table, row_group_size=2 * ROW_GROUP)

"""The rows that pyfixest gets in the benchmark, from a --fitted file and the folder of test data."""

from pathlib import Path

import polars as pl

from polyads_cli.studies.draws.spatial import kilometres


def _numbered(cells: pl.DataFrame, dims: list[str], count: str, *terms: pl.Expr) -> pl.DataFrame:
    i, j, t = dims
    effects = {f"f{k}": pl.struct(pair).rank("dense") for k, pair in enumerate(((i, j), (i, t), (j, t)))}
    named = {f"x{k}": term.cast(pl.Float64) for k, term in enumerate(terms)}
    return cells.select(y=pl.col(count).cast(pl.Float64), pair=effects["f0"], **named, **effects)


def trade(fitted: Path, data: Path) -> pl.DataFrame:
    dims = ["exporter", "importer", "year"]
    cells, table = pl.read_parquet(fitted), pl.read_parquet(data / "trade" / "covariates.parquet")
    cells = cells.join(table.cast({dim: cells[dim].dtype for dim in dims}), on=dims)
    return _numbered(cells, dims, "trade", pl.col("rta"))


def bikeshare(fitted: Path, data: Path) -> pl.DataFrame:
    dims, stations = (
        ["start_terminal", "end_terminal", "month"],
        pl.read_parquet(data / "bikeshare" / "stations.parquet"),
    )
    cells, ids = pl.read_parquet(fitted), stations.to_series()
    places = [cells[dim].replace_strict(ids, stations[name]).to_numpy() for dim in dims[:2] for name in ("lat", "lon")]
    summer = pl.col("month").is_between(6, 9)
    terms = (pl.lit(pl.Series(kilometres(*places))) * summer, (pl.col(dims[0]) == pl.col(dims[1])) & summer)
    return _numbered(cells, dims, "trips", *terms)


# Each of pyfixest's demeaners gives up on the other case.
ROWS = {"trade-ppml": (trade, "MapDemeaner"), "bikeshare-ppml": (bikeshare, "LsmrDemeaner")}

"""A fit from files as people have them equals the fit from clean Parquet."""

import gzip
import itertools
from datetime import date

import numpy as np
import polars as pl
import pytest

import polyads_cli
from polyads_cli.errors import DataError
from tests.readers.sas_writer import sas7bdat

DIMS = ["origin", "fips", "day"]
FORMULA = "trips ~ x + origin.size:I(fips == '01001'):month(day) + price"


@pytest.fixture(scope="module")
def frames():
    random = np.random.default_rng(0)
    origins = ["Zürich", "NA", "St Paul", "Köln", "007"]
    days = [date(2024, 1, 5), date(2024, 2, 14), date(2024, 10, 3)]
    cells = pl.DataFrame(
        list(itertools.product(origins, ["01001", "02003", "10005", "48201"], days)), DIMS, orient="row"
    )
    x = random.normal(size=cells.height).round(4)
    return {
        "edges": cells.with_columns(trips=random.poisson(np.exp(1.5 + 0.5 * x)), x=x),
        "nodes": pl.DataFrame({"origin": origins, "size": [1.25, 0.5, 3.0, 2.75, 1.0]}),
        "table": cells.with_columns(price=random.uniform(900, 1100, cells.height).round(2)),
    }


def text(change=lambda written: written, encoding="utf-8", **options):
    return lambda frame, path: path.write_bytes(change(frame.write_csv(**options)).encode(encoding))


def parquet(frame, path):
    frame.write_parquet(path)


def hive(frame, path):
    for (origin,), part in frame.group_by("origin"):
        (path / f"origin={origin}").mkdir(parents=True)
        part.drop("origin").write_parquet(path / f"origin={origin}" / "part-0.parquet")
    (path / "_SUCCESS").touch()


def stata(frame, path):
    frame.to_pandas().to_stata(
        path, write_index=False, version=118, convert_dates={"day": "td"} if "day" in frame else {}
    )


FORMS = {
    "csv": text(),
    "utf16 with tabs": text(separator="\t", encoding="utf-16", line_terminator="\r\n"),
    "european": text(lambda written: written.replace(".", ","), "cp1252", separator=";", date_format="%d/%m/%Y"),
    "titles and padding": text(lambda written: "Trips, 2024\n\n" + written.replace(",", " , ").replace("\n", "\n\n")),
    "upper case": lambda frame, path: frame.rename(str.upper).write_csv(path, date_format="%d%b%Y", include_bom=True),
    "whole floats": lambda frame, path: frame.cast({pl.Int64: pl.Float64}).reverse().write_csv(path),
    "gzip": lambda frame, path: path.write_bytes(gzip.compress(frame.write_csv().encode())),
    "lost zeros": lambda frame, path: frame.with_columns(pl.col("^fips$").cast(pl.UInt32)).write_parquet(path),
    "arrow": lambda frame, path: frame.cast({"origin": pl.Categorical}).write_ipc(path),
    "hive": hive,
    "stata": stata,
    "sas": lambda frame, path: path.write_bytes(sas7bdat(frame.with_columns(pl.col(pl.Date).dt.strftime("%m/%d/%y")))),
}


def fit_from(folder, frames, writers, **options):
    for role, frame in frames.items():
        writers.get(role, parquet)(frame, folder / role)
    side_files = {"nodes": {"origin": folder / "nodes"}, "table": folder / "table"}
    return polyads_cli.fit(folder / "edges", dims=DIMS, formula=FORMULA, **side_files, **options)


def numbers(result):
    return result.n_polyads, result.coefficients, np.asarray(result.covariance).tolist()


@pytest.fixture(scope="module")
def clean(frames, tmp_path_factory):
    result = fit_from(tmp_path_factory.mktemp("clean"), frames, {})
    assert len(result.coefficients) == 3
    return numbers(result)


@pytest.mark.slow
@pytest.mark.parametrize("roles", [["edges"], ["nodes", "table"]], ids="+".join)
@pytest.mark.parametrize("form", FORMS)
def test_every_digit_is_that_of_clean_parquet(tmp_path, frames, clean, form, roles):
    assert numbers(fit_from(tmp_path, frames, dict.fromkeys(roles, FORMS[form]))) == clean


def test_a_named_marker_is_a_null_count(tmp_path, frames):
    hidden = frames | {"edges": frames["edges"].with_columns(pl.col("trips").replace(2, None))}
    expected = numbers(fit_from(tmp_path, hidden, {}))
    with pytest.raises(DataError, match="--missing"):
        fit_from(tmp_path, hidden, {"edges": text(null_value="d")})
    assert numbers(fit_from(tmp_path, hidden, {"edges": text(null_value="d")}, missing="d")) == expected

"""Parquet, Arrow, Stata, folders, pipes and frames."""

import gzip
import hashlib
import io
import os
import subprocess
import sys
import threading
from datetime import date
from decimal import Decimal

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from polyads_cli.errors import DataError, UsageError
from polyads_cli.readers.source import open_source
from polyads_cli.spec.reading import ReadOptions
from tests.readers.sas_writer import sas7bdat

EDGES = pl.DataFrame({"i": ["007", "NA", "b"], "t": [1, 1, 2], "y": [3, 0, 5], "x": [0.5, None, 2.0]})


def opened(data, **options):
    return open_source(data, ReadOptions(**options), role="the edge list")


def rows(data, **options):
    return opened(data, **options).read(EDGES.columns, ids=["i"], numbers=["y"]).rows()


def saved(path, frame):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(frame.to_arrow() if isinstance(frame, pl.DataFrame) else frame, str(path))
    return path


def as_bytes(method):
    buffer = io.BytesIO()
    getattr(EDGES, method)(buffer)
    return buffer.getvalue()


FORMATS = ["write_parquet", "write_ipc", "write_ipc_stream", "write_csv"]


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("method", FORMATS)
def test_the_format_is_told_from_the_content(tmp_path, method, pack):
    path = tmp_path / "edges [1].dat"
    path.write_bytes(pack(as_bytes(method)))
    assert rows(path) == EDGES.rows()
    digest = hashlib.sha256(path.read_bytes()).hexdigest()
    record = {"role": "the edge list", "name": path.name, "sha256": digest, "bytes": path.stat().st_size}
    assert opened(path).records() == [record]


@pytest.mark.parametrize("method", FORMATS)
def test_standard_input_can_be_read_twice(monkeypatch, method):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(as_bytes(method)), encoding="utf-8"))
    source = opened("-")
    assert source.rows == 3
    assert source.read(["y"]).rows() == source.read(["y"]).rows() == [(3,), (0,), (5,)]


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes here")
def test_a_named_pipe(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    threading.Thread(target=(tmp_path / "pipe").write_bytes, args=[as_bytes("write_parquet")], daemon=True).start()
    assert rows(tmp_path / "pipe") == EDGES.rows()


@pytest.mark.parametrize("method", FORMATS[:3])
def test_a_file_cut_short_is_refused(tmp_path, method):
    (tmp_path / "edges").write_bytes(as_bytes(method)[:-40])
    with pytest.raises(DataError, match="cut short"):
        rows(tmp_path / "edges")


@pytest.mark.parametrize(
    "frame",
    [EDGES, EDGES.lazy(), EDGES.to_arrow(), EDGES.to_pandas(), EDGES.to_pandas().set_index(["i", "t"])],
    ids=["polars", "lazy", "arrow", "pandas", "pandas with an index"],
)
def test_frames(frame):
    assert rows(frame) == EDGES.rows()


def test_dictionaries_may_differ_between_chunks():
    chunks = [pa.array(values).dictionary_encode() for values in (["b", None, "a"], ["a", "c"])]
    assert opened(pa.table({"i": pa.chunked_array(chunks)})).read(["i"])["i"].to_list() == ["b", None, "a", "a", "c"]


def test_the_hash_of_a_frame_follows_its_values_and_not_its_chunks():
    def digest(frame):
        return opened(frame).records()[0]["sha256"]

    assert digest(pl.concat([EDGES[:1], EDGES[1:]], rechunk=False)) == digest(EDGES)
    assert len({digest(EDGES), digest(EDGES.fill_null(0)), digest(EDGES.with_columns(i=pl.lit("a")))}) == 3


def test_an_odd_column_harms_only_those_who_use_it():
    source = opened(EDGES.to_pandas().assign(odd=[1, "secret", None]))
    assert source.read(["y"]).height == 3
    assert not source.is_numeric("odd")
    with pytest.raises(DataError, match="mixed types"):
        source.read(["odd"])


def test_stored_types_are_simplified(tmp_path):
    table = pa.table(
        {
            "price": pa.array([Decimal("0.10"), None]),
            "n": pa.array([Decimal("3.00"), Decimal("4.00")]),
            "single": pa.array([0.5, 1.5], pa.float32()),
            "big": pa.array([2**64 - 1, 0], pa.uint64()),
            "link": [True, False],
            "day": [date(2024, 1, 2), None],
            "kind": pa.array(["a", "b"]).dictionary_encode(),
            "*": [1, 2],
            "__index_level_0__": [7, 8],
        }
    )
    for source in (opened(table), opened(saved(tmp_path / "edges.parquet", table))):
        frame = source.read(source.columns, numbers=["link"])
        assert frame.dtypes == [pl.Float64, pl.Int64, pl.Float32, pl.UInt64, pl.Int8, pl.Date, pl.String, pl.Int64]
        assert frame.row(0) == (0.1, 3, 0.5, 2**64 - 1, 1, date(2024, 1, 2), "a", 1)
        assert [name for name in source.columns if source.is_integer(name)] == ["n", "big", "*"]
        assert source.estimated_bytes(["single", "big"]) == 24


def test_a_marker_is_missing_in_numbers_but_not_in_ids():
    frame = opened(EDGES, missing=("1", "5")).read(["t", "y"], ids=["t"], numbers=["y"])
    assert frame.rows() == [(1, 3), (1, 0), (2, None)]


def test_a_folder_of_files_of_one_kind(tmp_path):
    EDGES.head(1).write_csv(tmp_path / "2020-01.csv")
    EDGES.slice(1).write_csv(tmp_path / "2020-02.csv")
    assert rows(tmp_path) == EDGES.rows()
    (tmp_path / "codebook.txt").write_text("i: the origin")
    with pytest.raises(DataError, match="Name the files"):
        rows(tmp_path)


def test_a_spark_folder(tmp_path):
    folder = tmp_path / "edges"
    for (t,), part in EDGES.group_by("t"):
        saved(
            folder / f"t={t}" / "town=a%2Fsecret" / "part-0.snappy.parquet", part.drop("t").cast({"i": pl.Categorical})
        )
    saved(folder / "t=3" / "town=__HIVE_DEFAULT_PARTITION__" / "part-0.parquet", EDGES.drop("t").clear())
    saved(folder / "_temporary" / "part-1.parquet", EDGES)
    for name in ("_SUCCESS", ".part-0.parquet.crc", "README.txt"):
        (folder / name).touch()
    assert rows(folder) == rows(sorted(folder.glob("t=*/*/*.parquet"))) == EDGES.rows()
    assert opened(folder).read(["town"])["town"].to_list() == ["a/secret"] * 3
    (before,) = opened(folder).records()
    assert before["name"] == "edges"
    assert "secret" not in str(opened(folder / "t=1" / "town=a%2Fsecret").records())
    (folder / "t=2").rename(folder / "t=22")
    assert opened(folder).records()[0]["sha256"] != before["sha256"]
    (folder / "t=1" / "town=a%2Fsecret" / "part-1.parquet").write_bytes(b"PAR1\0")
    with pytest.raises(DataError, match=r"part 2 of the edge list 'edges'"):
        opened(folder)


def test_files_may_differ_in_order_case_type_and_format(tmp_path):
    first = saved(tmp_path / "a.parquet", EDGES[:1].cast({"y": pl.UInt8}))
    second = saved(tmp_path / "b.parquet", EDGES[1:2].select("y", "t", x=None, I="i"))
    EDGES[2:].write_csv(tmp_path / "c.csv")
    assert rows([first, second, tmp_path / "c.csv"]) == EDGES.rows()
    assert opened([first, tmp_path / "c.csv"]).read(["t"], ids=["t"])["t"].to_list() == ["1", "2"]


@pytest.mark.parametrize(
    ("other", "message"),
    [({"i": ["01"]}, "same type"), ({"i": [0.5]}, "same type"), ({"j": [1]}, r"not in the edge list 'b\.parquet'")],
)
def test_files_that_do_not_go_together_are_refused(tmp_path, other, message):
    paths = [saved(tmp_path / "a.parquet", pa.table({"i": [2**60]})), saved(tmp_path / "b.parquet", pa.table(other))]
    with pytest.raises(DataError, match=message):
        opened(paths).read(["i"], ids=["i"])


def test_wrong_names_get_the_nearest_one(tmp_path):
    path = saved(tmp_path / "edges.parquet", EDGES.rename({"y": " Re\u0301sidents"}))
    assert opened(path).read(["résidents"]).columns == ["résidents"]
    with pytest.raises(UsageError, match="Did you mean"):
        opened(path).read(["resident"])
    with pytest.raises(UsageError, match=r"Did you mean 'edges\.parquet'"):
        opened(tmp_path / "edge.parquet")
    with pytest.raises(UsageError, match="twice"):
        opened([path, path])
    with pytest.raises(UsageError, match="no connection"):
        opened("s3://bucket/edges.parquet")


@pytest.mark.parametrize("version", [114, 118])
def test_stata(tmp_path, version):
    frame = EDGES.to_pandas().astype({"x": "float32", "y": "float64"}).assign(day=pd.Timestamp("2024-02-13"))
    frame.to_stata(tmp_path / "edges.dta", write_index=False, version=version, convert_dates={"day": "td"})
    assert rows(tmp_path / "edges.dta") == EDGES.rows()
    assert opened(tmp_path / "edges.dta").read(["y", "x", "day"]).dtypes == [pl.Int64, pl.Float32, pl.Date]


def test_sas(tmp_path):
    (tmp_path / "edges.sas7bdat").write_bytes(sas7bdat(EDGES))
    source = opened(tmp_path / "edges.sas7bdat")
    assert rows(tmp_path / "edges.sas7bdat") == EDGES.rows()
    assert [name for name in source.columns if source.is_integer(name)] == ["t", "y"]


def test_the_deleted_rows_of_a_sas_file_are_left_out(tmp_path):
    (tmp_path / "edges").write_bytes(sas7bdat(EDGES, deleted=[1]))
    assert (opened(tmp_path / "edges").rows, rows(tmp_path / "edges")) == (2, EDGES[::2].rows())


def test_a_code_page_applies_to_old_stata_files_only(tmp_path):
    for version, name in ((114, "Łódź".encode("cp1250").decode("latin-1")), (118, "Łódź")):
        pd.DataFrame({"i": [name]}).to_stata(tmp_path / "nodes.dta", version=version)
        assert opened(tmp_path / "nodes.dta", encoding="cp1250").read(["i"]).item() == "Łódź"


def test_stata_without_its_reader_names_the_extra(tmp_path, monkeypatch):
    EDGES.to_pandas().to_stata(tmp_path / "edges.dta")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(UsageError, match=r"polyads-cli\[stat\]"):
        opened(tmp_path / "edges.dta")


def test_counts_stored_as_text_with_a_marker(shared_data):
    path, count = shared_data / "migration" / "texas_2018.dta", ["returns_number"]
    with pytest.raises(DataError, match=r"stored as text.* 846 cells, first in row 10.*--missing"):
        opened(path).read(count, numbers=count)
    counts = opened(path, missing=("d",)).read(count, numbers=count).to_series()
    assert (counts.dtype, counts.null_count()) == (pl.Int64, 846 + 3)  # three rows of notes end the file


@pytest.mark.slow
def test_a_small_text_file_needs_no_pyarrow_and_no_file_needs_pandas(tmp_path):
    EDGES.write_csv(tmp_path / "edges.csv")
    script = (
        "import sys; from polyads_cli.readers.source import *; from polyads_cli.data.edges.ids import *\n"
        "for path in sys.argv[1:]:\n"
        "    for column in open_source(path, ReadOptions(), role='data').read(['i', 't', 'x']): encode_ids(column)\n"
        "    print({'pyarrow', 'pandas'} & set(sys.modules))"
    )
    paths = [tmp_path / "edges.csv", saved(tmp_path / "edges.parquet", EDGES)]
    done = subprocess.run([sys.executable, "-c", script, *paths], capture_output=True, text=True)
    assert done.stdout.split() == ["set()", "{'pyarrow'}"]

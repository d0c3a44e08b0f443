"""Reading in batches gives what reading at once gives, with the same warnings and the same errors."""

from datetime import date, datetime, timedelta
from decimal import Decimal

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from polyads_cli.errors import DataError
from polyads_cli.readers import delimited, parquet
from tests.readers.test_sources import opened, saved


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(delimited, "FAST_FROM_BYTES", 0)
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 60)
    monkeypatch.setattr(delimited, "KEEP_ALL_BELOW_BYTES", 0)
    monkeypatch.setattr(parquet, "_BATCH_ROWS", 5)


def assert_same(data, columns, options=None, **roles):
    whole, in_batches = (opened(data, **options or {}) for _ in range(2))
    expected = whole.read(columns, **roles)
    batches = list(in_batches.batches(columns, rows=7, **roles))
    assert all(batch.schema == expected.schema and 0 < batch.height <= 7 for batch in batches)
    assert pl.concat(batches).equals(expected)
    assert in_batches.notices == whole.notices
    for name in columns:
        assert [len(batch) for batch in opened(data, **options or {}).batches([name], rows=7)] == list(
            map(len, batches)
        )
    return expected


@pytest.mark.slow
def test_text_is_typed_from_all_its_cells(tmp_path):
    lines = [f"00{n % 4};{n};1.00{n % 3};0{1 + n % 3}/02/2024;{n % 2};{'NA' if n % 5 else 'EU'}" for n in range(30)]
    lines.append("007;d;2,5;13/02/2024;2A;EU")
    for name, some in (("a.csv", lines[:12]), ("b.csv", []), ("c.csv", [*lines[12:], "Source: a survey;;;;;"])):
        (tmp_path / name).write_text("\n".join(["i;y;x;day;code;area", *some]), encoding="utf-8")
    paths, columns = sorted(tmp_path.iterdir()), ["i", "y", "x", "day", "code", "area"]
    frame = assert_same(paths, columns, {"missing": ("d",)}, ids=["i"], numbers=["y"])
    assert frame.row(1) == ("001", 1, 1001.0, date(2024, 2, 2), "1", "NA")
    with pytest.raises(DataError, match="1 cell, first in row 31"):
        next(opened(paths).batches(["y"], numbers=["y"]))


@pytest.mark.slow
def test_parquet_parts_of_different_types(tmp_path):
    for month, (width, year) in enumerate([(pa.int8(), 2020), (pa.float64(), 9999), (pa.null(), 2021)]):
        table = pa.table(
            {
                "i": pa.array([f"p{n % 3}" for n in range(17)]).dictionary_encode(),
                "y": pa.array([None] * 17 if width == pa.null() else range(17), width),
                "price": [Decimal(n + month) / 2 for n in range(17)],
                "at": [datetime(year, 1, 1 + n) for n in range(17)],
                "stay": [timedelta(hours=n) for n in range(17)],
                "period": pa.array(pd.period_range("2020", periods=17, freq="MQ"[month % 2])),
            }
        )
        (tmp_path / f"month={month}").mkdir()
        path = tmp_path / f"month={month}" / "0.parquet"
        pq.write_table(table, path, row_group_size=11, use_deprecated_int96_timestamps=True)
    frame = assert_same(tmp_path, [*table.column_names, "month"], ids=["i"], numbers=["y"])
    assert frame.row(18) == ("p1", 1.0, 1.0, datetime(9999, 1, 2), 3600.0, date(2020, 4, 1), 1)
    assert_same(tmp_path, ["y", "price", "month"], ids=["y", "price", "month"])


def test_frames_and_mixed_formats(tmp_path):
    frame = pl.DataFrame({"i": range(20), "x": [n / 4 for n in range(20)]})
    frame.write_csv(tmp_path / "a.csv")
    assert_same([tmp_path / "a.csv", saved(tmp_path / "b.parquet", frame)], ["i", "x"], ids=["i"])
    assert_same(frame, ["i", "x"], ids=["i"])

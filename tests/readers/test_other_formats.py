"""Workbooks and SPSS files, columns of odd types, and the formats that are refused by name."""

import io
import sys
import zipfile
from datetime import date, datetime

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import xlsxwriter

from polyads_cli.errors import DataError, UsageError
from polyads_cli.readers.source import open_source
from polyads_cli.spec.reading import ReadOptions
from tests.readers.test_sources import EDGES, opened, rows, saved

TABLE = [EDGES.columns, *EDGES.rows()]


def workbook(path, *sheets, merge=None, expected=("i", "t"), **options):
    with xlsxwriter.Workbook(path, {"default_date_format": "dd/mm/yy"}) as book:
        for cells in sheets:
            sheet = book.add_worksheet()
            for number, row in enumerate(cells):
                sheet.write_row(number, 0, row)
        if merge:
            sheet.merge_range(merge, "merged")
    return open_source(path, ReadOptions(**options), role="the edge list", expected=expected)


@pytest.mark.parametrize(
    ("sheets", "codes"),
    [
        ([TABLE, []], []),
        ([[[], ["Flows"], *TABLE, [], ["Source: a survey"]]], ["rows_skipped"] * 2),
        ([[["About these data"]], TABLE], ["sheet_chosen"]),
    ],
)
def test_a_workbook_gives_its_table(tmp_path, sheets, codes):
    source = workbook(tmp_path / "edges", *sheets)
    assert source.read(EDGES.columns, ids=["i"], numbers=["y"]).rows() == EDGES.rows()
    assert [notice.code for notice in source.notices] == codes


def test_the_cells_of_a_workbook_keep_their_values_whatever_the_flags(tmp_path):
    row = (1.234, 0.1 + 0.7, date(2024, 2, 1), datetime(2024, 2, 1, 8, 30), True, 'Łódź, "east"', 123456789012345)
    source = workbook(tmp_path / "edges", [list("itabcde"), row], decimal="comma", date_order="mdy", encoding="cp1251")
    assert source.read(list("itabcde")).row(0) == row


def test_a_doubtful_workbook_is_refused(tmp_path, monkeypatch):
    with pytest.raises(DataError, match="Any of 2 sheets"):
        workbook(tmp_path / "edges", TABLE, TABLE)
    with xlsxwriter.Workbook(tmp_path / "edges") as book:
        book.add_worksheet().write_column("A1", "i1")
        book.worksheets()[0].write("XFD1048576", "stray")
    with pytest.raises(DataError, match="stray cell"):
        opened(tmp_path / "edges")
    with pytest.raises(DataError, match="--decimal"):
        workbook(tmp_path / "edges", [["i", "t"], ["a", "1.200"], ["b", 7]]).read(["t"])
    merged = workbook(tmp_path / "edges", TABLE, merge="B2:B3")
    assert merged.read(["y"]).height == 3
    with pytest.raises(DataError, match=r"Column 't' .* merged .* row 2"):
        merged.read(["t"])
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(UsageError, match=r"polyads-cli\[excel\]"):
        opened(tmp_path / "edges")


@pytest.mark.parametrize("compress", [False, True], ids=["sav", "zsav"])
def test_spss(tmp_path, compress):
    about = {"variable_value_labels": {"t": {1: "été", 2: "hiver"}}, "missing_ranges": {"x": [-9]}}
    pyreadstat.write_sav(EDGES.fill_null(-9).to_pandas(), str(tmp_path / "edges"), compress=compress, **about)
    assert rows(tmp_path / "edges") == EDGES.rows()
    assert opened(tmp_path / "edges").coding("t").numbers_of("été") == [1]


@pytest.mark.parametrize(
    ("encoding", "word"),
    [("latin_1", "Genève"), ("mac_roman", "Genève"), ("iso8859_2", "Łódź"), ("shift_jis", "東京"), ("utf_8", "Łódź")],
)
def test_any_name_of_a_code_page_works_on_stata_files(tmp_path, encoding, word):
    stored = word.encode(encoding)
    blank = "x" * len(stored)
    pd.DataFrame({"i": [blank], "kind": pd.Categorical([blank])}).to_stata(tmp_path / "nodes", version=114)
    (tmp_path / "nodes").write_bytes((tmp_path / "nodes").read_bytes().replace(blank.encode(), stored))
    source = opened(tmp_path / "nodes", encoding=encoding)
    assert (source.read(["i"]).item(), source.coding("kind").spelled(0)) == (word, word)


def with_logical_type(path, code):
    """A Parquet file whose column `odd` has a logical type that no writer at hand offers."""
    saved(path, EDGES.to_arrow().append_column("odd", pa.array(["{}"] * 3)))
    pq.write_table(pq.read_table(path), path, store_schema=False)
    as_string = b"odd%\x00L\x1c\x00\x00"
    assert as_string in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(as_string, b"odd%\x00L\x0c" + bytes([2 * code]) + b"\x00\x00"))
    whole = path.read_bytes()
    size = int.from_bytes(whole[-8:-4], "little") + 1
    path.write_bytes(whole[:-8] + size.to_bytes(4, "little") + b"PAR1")
    return path


@pytest.mark.skipif(int(pa.__version__.split(".")[0]) < 21, reason="older pyarrow opens no file with this type")
def test_a_geometry_harms_only_those_who_use_it(tmp_path, capfd):
    path = with_logical_type(tmp_path / "edges", 17)
    assert rows(path) == EDGES.rows()
    assert not opened(path).is_numeric("odd")
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(("zone", "clock"), [("+05:30", (5, 30)), ("-03:30", (20, 30)), ("+02:00", (2, 0))])
def test_a_zone_may_be_an_offset(tmp_path, capfd, zone, clock):
    table = EDGES.to_arrow().append_column("at", pa.array([0] * 3, pa.timestamp("us", zone)))
    for data in (table, saved(tmp_path / "edges", table)):
        assert rows(data) == EDGES.rows()
        assert opened(data).read(["at"]).item(0, 0).timetuple()[3:5] == clock
    assert capfd.readouterr().err == ""


def test_unused_columns_may_be_intervals_or_repeated_or_invalid(tmp_path, capfd):
    gaps = pa.array([(1, 2, 3)] * 3, pa.month_day_nano_interval())
    table = EDGES.to_arrow().append_column("gap", gaps).append_column("raw", pa.array([b"\xff"] * 3).view(pa.string()))
    with pa.ipc.new_file(str(tmp_path / "edges"), table.schema) as file:
        file.write(table)
    assert rows(tmp_path / "edges") == EDGES.rows()
    with pytest.raises(DataError, match=r"'gap' .* type that cannot be used"):
        opened(tmp_path / "edges").read(["gap"])
    twice = EDGES.to_arrow().append_column("z", [[1, 2, 3]]).append_column("z", [[4, 5, 6]])
    assert rows(saved(tmp_path / "twice", twice)) == EDGES.rows()
    assert capfd.readouterr().err == ""


@pytest.mark.skipif(not hasattr(pl, "Extension"), reason="older polars cannot hold such a frame")
def test_an_unused_extension_does_not_stop_the_hash_of_a_frame():
    table = pa.table(pd.DataFrame({"t": pd.period_range("2020", periods=2, freq="M"), "bin": pd.interval_range(0, 2)}))
    assert opened(pl.DataFrame(table)).records() != opened(pl.DataFrame(table).reverse()).records()


@pytest.mark.parametrize("inside", ["", "data", "data/t=1"])
@pytest.mark.parametrize(("mark", "name"), [("metadata/v1.metadata.json", "Iceberg"), ("_delta_log/0.json", "Delta")])
def test_a_table_that_keeps_deleted_rows_is_refused(tmp_path, inside, mark, name):
    saved(tmp_path / "data" / "t=1" / "0.parquet", EDGES)
    assert rows(tmp_path / inside) == EDGES.rows()
    (tmp_path / mark).parent.mkdir()
    (tmp_path / mark).touch()
    with pytest.raises(DataError, match=f"{name}.* deleted rows"):
        opened(tmp_path / inside)


def archive_of(*names):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name in names:
            archive.writestr(name, "")
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("name", "content"),
    [
        (r"\.xls format", b"\xd0\xcf\x11\xe0\xa1\xb1"),
        (r"\.xlsb", archive_of("[Content_Types].xml", "xl/workbook.bin")),
        (r"\.ods", archive_of("mimetype", "content.xml")),
        ("SQLite", b"SQLite format 3\0"),
        ("R data", b"RDX2\nX\n"),
        ("tar archive", b"edges.csv".ljust(257, b"\0") + b"ustar\x0000"),
        ("encrypted Parquet", b"PARE" + bytes(8) + b"PARE"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refused_format_is_named_and_not_called_damaged(tmp_path, name, content):
    (tmp_path / "edges").write_bytes(content)
    with pytest.raises(DataError, match=name) as refusal:
        opened(tmp_path / "edges")
    assert "damaged" not in str(refusal.value)

"""SPSS and Stata files, checksums, columns of odd types, and the formats that are refused by name."""

import io
import os
import struct
import zipfile

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

from polyads_cli import fit
from polyads_cli.errors import DataError
from tests.commands import full_panel
from tests.readers.sas_writer import sas7bdat
from tests.readers.test_sources import EDGES, opened, rows, saved


@pytest.mark.parametrize("compress", [False, True], ids=["sav", "zsav"])
def test_spss(tmp_path, compress):
    about = {"variable_value_labels": {"t": {1: "été", 2: "hiver"}}, "missing_ranges": {"x": [-9]}}
    pyreadstat.write_sav(EDGES.fill_null(-9).to_pandas(), str(tmp_path / "edges"), compress=compress, **about)
    assert rows(tmp_path / "edges") == EDGES.rows()
    assert opened(tmp_path / "edges").coding("t").numbers_of("été") == [1]


@pytest.mark.slow
def test_the_labels_of_a_text_variable_stand_for_its_codes(tmp_path):
    panel = full_panel()
    for car, bus in (("c", "b"), ("1", "2"), ("01", "02")):
        frame = panel.with_columns(mode=pl.when(pl.col("j") < 3).then(pl.lit(car)).otherwise(pl.lit(bus)))
        labels = {"mode": {car: "car", bus: "bus"}}
        pyreadstat.write_sav(frame.to_pandas(), str(tmp_path / "edges"), variable_value_labels=labels)
        result = fit(tmp_path / "edges", "i,j,t", "y ~ x", where="mode != 'car'", method="ppml")
        assert result.rows["used"] == panel.filter(pl.col("j") >= 3).height


def test_a_code_page_that_the_file_states_beats_the_flag(tmp_path):
    path = tmp_path / "nodes"
    pyreadstat.write_sav(pd.DataFrame({"i": ["xxxx"]}), str(path))
    spss = path.read_bytes().replace(b"xxxx", "Bâle".encode("cp1252")).replace(b"UTF-8", b"     ")
    sas = bytearray(sas7bdat(pl.DataFrame({"i": ["xxxx"]})).replace(b"xxxx", "Bâle".encode("cp1252")))
    for spss_code, sas_code, word in ((1252, 62, "Bâle"), (2, 0, "Bвle")):
        sas[70] = sas_code
        for content in (spss.replace(struct.pack("<i", 65001), struct.pack("<i", spss_code)), sas):
            path.write_bytes(content)
            assert opened(path, encoding="cp1251").read(["i"]).item() == word


@pytest.mark.slow
@pytest.mark.parametrize("order", ["<", ">"])
@pytest.mark.parametrize(
    ("stored", "given"), [("cp1252", None), ("cp1252", "cp1252"), ("mac_roman", "mac_roman"), ("utf-8", "cp1252")]
)
def test_the_long_strings_of_stata_13(tmp_path, order, stored, given):
    path, word = tmp_path / "nodes", "Genève".encode(stored)
    frame = pd.DataFrame({"i": ["x" * len(word), "Bern"], "kind": pd.Categorical(["a", "b"])})
    frame.to_stata(path, version=117, convert_strl=["i"], byteorder=order)
    path.write_bytes(path.read_bytes().replace(b"x" * len(word), word))
    source = opened(path, encoding=given)
    assert (source.read(["i"])["i"].to_list(), source.coding("kind").spelled(1)) == (["Genève", "Bern"], "b")


def test_a_flipped_bit_fails_its_checksum(tmp_path):
    path, value = tmp_path / "edges", struct.pack("<d", 0.5)
    plain = {"compression": "none", "write_statistics": False}
    pq.write_table(EDGES.to_arrow(), path, write_page_checksum=True, **plain)
    assert rows(path) == EDGES.rows()
    path.write_bytes(path.read_bytes().replace(value, b"\x01" + value[1:]))
    for read in (opened(path).read, opened(path).batches):
        with pytest.raises(DataError, match="checksum"):
            list(read(["x"]))


def test_reading_leaves_standard_error_alone(tmp_path, monkeypatch):
    monkeypatch.delattr(os, "dup2")
    assert rows(saved(tmp_path / "edges", EDGES)) == rows(EDGES.to_arrow()) == EDGES.rows()
    monkeypatch.undo()  # pytest needs it


def test_the_widest_integers_of_polars(tmp_path):
    EDGES.cast({"y": pl.Int128}).write_parquet(tmp_path / "edges")
    assert rows(tmp_path / "edges") == EDGES.rows()


def test_durations_are_seconds_in_every_format(tmp_path):
    seconds = [5400.0, 95400.0]
    frame = pd.DataFrame({"i": ["a", "b"], "x": pd.to_timedelta(seconds, "s")})
    frame.to_parquet(tmp_path / "parquet")
    frame.to_csv(tmp_path / "csv")
    (tmp_path / "clock").write_text("i,x\na,1:30\nb,26:30:00\n", encoding="utf-8")
    (tmp_path / "iso").write_text("i,x\na,PT1H30M\nb,P1DT9000S\n", encoding="utf-8")
    (tmp_path / "sas").write_bytes(sas7bdat(pl.DataFrame({"x": seconds}), x="TIME8"))
    for shown in ("TIME8", "DTIME11"):
        pyreadstat.write_sav(pd.DataFrame({"x": seconds}), str(tmp_path / shown), variable_format={"x": shown})
    for data in (frame, *tmp_path.iterdir()):
        source = opened(data)
        assert source.is_numeric("x") and source.read(["x"])["x"].to_list() == seconds
        assert [notice.code for notice in source.notices] == ["durations_in_seconds"]


def test_a_time_past_midnight_does_not_wrap_around(tmp_path):
    (tmp_path / "sas").write_bytes(sas7bdat(pl.DataFrame({"x": [90000.0, 93600.0]}), x="TIME8"))
    assert opened(tmp_path / "sas").read(["x"])["x"].to_list() == [90000, 93600]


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

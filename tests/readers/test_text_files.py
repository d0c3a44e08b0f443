"""CSV and its relatives: each way of saving a table gives the same frame, or a message that names the way out."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections import Counter
from datetime import date, datetime

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from polyads_cli.errors import DataError, PolyadsError, UsageError
from polyads_cli.readers import delimited, layout
from polyads_cli.readers.source import open_source
from polyads_cli.spec.fields import build
from polyads_cli.spec.reading import ReadOptions

CLEAN = "i,j,y,x\n007,Zürich,3,1.5\nNA,Genève,0,-0.25\n12,Bâle,1200,\n"
ROWS = [("007", "Zürich", 3, 1.5), ("NA", "Genève", 0, -0.25), ("12", "Bâle", 1200, None)]
BODY = CLEAN.split("\n", 1)[1]


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("edges.csv", content)
    return buffer.getvalue()


SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf16 without a mark": CLEAN.encode("utf-16-be"),
    "utf32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip("\n"),
    "dos end of file": CLEAN + "\x1a",
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(CLEAN),
    "pipes": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace("1200,", "1200,NA").replace(",", "  "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": CLEAN.replace("1.5", '"1,5"').replace("-0.25", '"-0,25"'),
    "thousands": CLEAN.replace("1200", '"1,200"'),
    "thousands with points": CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    "thousands with spaces": CLEAN.replace("1200", "1\u202f200"),
    "declared delimiter": "sep=;\n" + CLEAN.replace(",", ";"),
    "titles": "Flows by i, j and year\nSource: a survey\n\n" + CLEAN,
    "padded titles": "Flows,,,\n,,,\n" + CLEAN,
    "comments": "# made today\n" + CLEAN.replace("NA,", "# checked, twice\nNA,"),
    "commented header": "# " + CLEAN,
    "notes": CLEAN + "\nSource: a survey\n",
    "padded notes": CLEAN + ",,,\nSource: a survey,,,\n",
    "long notes": CLEAN + '"---"\n"Dataset: Deaths"\n' + '"1. A note, with a comma."\nCaveats:\nNone\n' * 100,
    "long padded notes": CLEAN + "---,,,\n" + "1. None.,,,\nCaveats:,,,\ne,estimated,,\n" * 100,
    "notes under a heading": CLEAN + "\nNotes\n1. Provisional\n© Crown\n",
    "numbered footnotes": CLEAN + 'Footnotes:\n1,"Data are provisional."\nx,suppressed for confidentiality\n',
    "padded footnotes": CLEAN + "Notes,,,\n" + "".join(f"{number},Revised since June,,\n" for number in range(40)),
    "a note with as many commas as a row": CLEAN + "Note: rounded, so they may not add, in some years, up\n",
    "notes with more commas": CLEAN + "Source: a, b, c, d, 2020\nSee tables 1, 2, 3, 4, and 5 of the report\n",
    "a sentence that ends in a year": CLEAN + "The data were extracted on March 3, 2020\n",
    "total": CLEAN + "Total,,1203,\n",
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "padded cells": CLEAN.replace(",", " , ").replace("\n", "\u00a0\n"),
    "padded quotes": CLEAN.replace(",Zürich,", ', "Zürich" ,'),
    "empty last column": CLEAN.replace("\n", ",\n"),
    "delimiter after each row": "i,j,y,x\n" + BODY.replace("\n", ",\n"),
    "upper case": "I,J,Y,X\n" + BODY,
    "joined files": CLEAN.replace("12,", "i,j,y,x\n12,"),
    "pandas index": "".join(f"{n - 1 if n else ''},{line}\n" for n, line in enumerate(CLEAN.splitlines())),
    "R row names": "i,j,y,x\n" + "".join(f'"{n}",{line}\n' for n, line in enumerate(BODY.splitlines(), 1)),
    "guarded zeros": CLEAN.replace("007", '="007"'),
    "whole floats": CLEAN.replace(",3,", ",3.0,").replace("1200", "1.2e3"),
    "NA": CLEAN.replace("1200,", "1200,NA"),
    "dot": CLEAN.replace("1200,", "1200,."),
    "true minus": CLEAN.replace("-", "−"),
    "currency": CLEAN.replace("1.5", "$1.5").replace("-0", "-$0"),
}


@pytest.fixture(params=["row by row", "in fast blocks"])
def opened(request, tmp_path, monkeypatch):
    if request.param == "in fast blocks":
        monkeypatch.setattr(delimited, "FAST_FROM_BYTES", 0)
        monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 24)
        monkeypatch.setattr(delimited, "KEEP_ALL_BELOW_BYTES", 0)

    def open_text(content, expected=("i", "j"), **options):
        path = tmp_path / "edges.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return open_source(path, build(ReadOptions, options), role="the edge list", expected=expected)

    return open_text


@pytest.fixture
def column(tmp_path):
    def read_column(cells, delimiter=";", count=False, **options):
        path = tmp_path / "edges.csv"
        path.write_text(f"i{delimiter}x\n" + "".join(f'a{delimiter}"{cell}"\n' for cell in cells), encoding="utf-8")
        source = open_source(path, build(ReadOptions, options), role="the edge list", expected=["i"])
        return source.read(["x"], numbers=["x"] * count)["x"].to_list()

    return read_column


@pytest.mark.slow
@pytest.mark.parametrize("form", SAME)
def test_each_form_gives_the_same_table(opened, form):
    source = opened(SAME[form])
    assert source.rows == 3
    assert [name.lower() for name in source.columns] == ["i", "j", "y", "x"]
    assert source.read(["i", "j", "y", "x"], ids=["i", "j"], numbers=["y"]).rows() == ROWS
    assert source.is_integer("y") and source.is_numeric("x") and not source.is_integer("x")


@pytest.mark.parametrize("form", ["titles", "padded titles", "decimal commas", "pandas index", "empty last column"])
def test_the_header_is_found_without_a_hint(opened, form):
    assert opened(SAME[form], expected=()).read(["y"])["y"].to_list() == [3, 0, 1200]


@pytest.mark.parametrize(
    ("form", "codes"),
    [
        ("clean", []),
        ("cp1252", ["encoding_assumed"]),
        ("titles", ["rows_skipped"]),
        ("total", ["rows_skipped"]),
        ("thousands", []),
    ],
)
def test_assumptions_are_reported(opened, form, codes):
    source = opened(SAME[form])
    source.read(source.columns, ids=["i", "j"])
    assert [notice.code for notice in source.notices] == codes


@pytest.mark.slow
@pytest.mark.parametrize("form", ["clean", "joined files", "total", "empty rows", "guarded zeros", "padded notes"])
def test_a_wide_file_is_read_a_few_columns_at_a_time(opened, monkeypatch, form):
    monkeypatch.setattr(delimited, "BAND_COLUMNS", 2)
    source = opened(SAME[form])
    assert source.read(["i", "j", "y", "x"], ids=["i", "j"], numbers=["y"]).rows() == ROWS
    assert [source.read([name]).item(0, 0) for name in "yjx"] == [3, "Zürich", 1.5]


@pytest.mark.slow
@pytest.mark.parametrize(
    "cell",
    ["a" * 1_200_000, '"' + "1.5 2.5," * 40_000 + '"', "a b " * 40_000, '"' + "a line\n" * 1500 + '"'],
    ids=["letters", "commas", "words", "lines"],
)
def test_a_long_cell_does_not_stop_a_read(opened, cell):
    source = opened(f"i,j,shape,y\na,b,,1\nc,d,{cell},2\ne,f,,3\n")
    assert source.read(["i", "y"]).rows() == [("a", 1), ("c", 2), ("e", 3)]


@pytest.mark.parametrize("above", [0, 400], ids=["at the top", "far down"])
@pytest.mark.parametrize(
    ("line", "message"), [("x" * 2000, "over 1,000 characters"), ("1;" * 60, "over 50 cells")], ids=["long", "wide"]
)
def test_a_line_past_a_limit_is_refused(opened, monkeypatch, above, line, message):
    monkeypatch.setattr(delimited, "LONGEST_LINE", 1000)
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 900)
    monkeypatch.setattr(layout, "MOST_COLUMNS", 50)
    with pytest.raises(DataError, match=message):
        opened("i;j\n" + "a;1\n" * above + line + "\n").read(["i"])


@pytest.mark.parametrize("ids", [["Bern", "Genf", "Chur"], ["11", "12", "13"]])
@pytest.mark.parametrize("corner", ["", "i"])
def test_a_matrix_is_told_the_flag_that_reads_it(opened, ids, corner):
    matrix = ",".join([corner, *ids]) + "\n" + "".join(f"{node},1,0,2\n" for node in ids)
    with pytest.raises(PolyadsError, match=r"looks like a matrix.* add --wide j=count") as refusal:
        opened(matrix).read(["i", "j"])
    assert ids[0] not in str(refusal.value)
    long = opened(matrix, wide="j=count").read(["i", "j", "count"], ids=["i", "j"])
    assert long.rows() == [(i, j, count) for i in ids for j, count in zip(ids, (1, 0, 2), strict=True)]


def test_a_named_code_page_is_used(opened):
    source = opened("i,j\nŁódź,Žilina\n".encode("cp1250"), encoding="cp1250")
    assert source.read(["i", "j"]).rows() == [("Łódź", "Žilina")]
    assert not source.notices


def test_a_last_node_without_attributes_is_not_taken_for_a_note(opened):
    assert opened("name,2019,2020\nBern,1,2\nIsle of Man airport,,\n", expected=["origin"]).rows == 2


def test_a_column_name_is_never_a_pattern(opened):
    assert opened("i,*,^.*$\na,1.5,NA\nb,2,3\n").read(["*", "^.*$"]).rows() == [(1.5, None), (2, 3)]


def test_quoted_cells_may_hold_anything(opened):
    source = opened('i,j,y\n"a,b","two\nlines, and ""more""",1\n5" disk,c,2\n')
    assert source.read(["i", "j", "y"]).rows() == [("a,b", 'two\nlines, and "more"', 1), ('5" disk', "c", 2)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("\n \n", "empty"),
        ("1,2,3\n4,5,6\n", "no header"),
        ("i,j,y\nsecret,b,1\nsecret,c\nd,e,2\n", "Line 3 .* fewer cells"),
        ("i,j,y\na,b,1\nsecret,c", "Line 3 .* cut short"),
        ("i,j,y\na,b,1\n" + "Note: some words\n" * 30 + "secret,c", "Line 3 .* line 33 .* cut short"),
        ("i,j,y\na,b,1\nThe secret Republic of the Lower Rhine,2019", "Line 3 .* cut short"),
        ("i,j,y\na,b,1\nNotes: none\nsecret town,New York,2\n", "Line 3 .* a note, but line 4"),
        ("i,j,y\na,b,1\n" + "secret town;b;1\n" * 30, "Line 3 .* a note, but line 4"),
        ("i,j,y\na,b,1\nsecret words\nd,e,2\n", "Line 3 .* a note, but line 4"),
        ("i,j,y\na,b,1\nsecret,c,1,5\n", "Line 3 .* 4 cells"),
        ('i,j,y\na,b,"secret\nc,d,2\n', "line 2 .* does not end"),
        ('i,y,j\na,1,"secret\nc,2,d"\ne,3,f\n', "line 2 .* does not end"),
        ("i,j,y,y\nsecret,b,1,2\n", "Several columns .* 'y'"),
        ("i,j,y\nsecret é,b,1\n".encode() + "é,c,2\n".encode("cp1252"), "mix UTF-8 .* line 3"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cut short"),
        (b"\x01\x02\0\0\0secret\0\x07\x08\0\0", "not Parquet"),
        ('{"i": "secret", "j": 2}\n', "JSON"),
    ],
)
def test_a_broken_file_is_refused_without_quoting_it(opened, content, message):
    with pytest.raises(DataError, match=message) as refusal:
        opened(content).read(["i", "y"], ids=["i"])
    assert "secret" not in str(refusal.value)


def test_an_unusual_delimiter_is_named_by_a_flag(opened):
    with pytest.raises(UsageError, match="--delimiter"):
        opened("i~j\na~b\n").read(["i"])
    assert opened("i~j\na~b\n", delimiter="~").read(["j"]).rows() == [("b",)]


@pytest.mark.slow
def test_a_late_letter_changes_the_type_of_no_id(tmp_path):
    path = tmp_path / "edges.csv"
    path.write_text("i,j\n" + "0012,9007199254740993\n" * 300_000 + "12A,NULL\n", encoding="utf-8")
    frame = open_source(path, ReadOptions(), role="the edge list").read(["i", "j"], ids=["i", "j"])
    assert frame.unique(maintain_order=True).rows() == [("0012", "9007199254740993"), ("12A", "NULL")]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cells", "options", "values"),
    [
        (["1.234,5", "7"], {}, [1234.5, 7]),
        (["1,234.5", "7"], {}, [1234.5, 7]),
        (["1'234.5", "12,34,567"], {}, [1234.5, 1234567]),
        (["1.234.567", "1.234"], {}, [1234567, 1234]),
        (["0,125", "1,234"], {}, [0.125, 1.234]),
        (["1.234", "7"], {"decimal": "comma"}, [1234, 7]),
        (["1.234", "7"], {"decimal": "point"}, [1.234, 7]),
        (["1.234", "7"], {"delimiter": ","}, [1.234, 7]),
        (["1,234", "7"], {"delimiter": ","}, [1234, 7]),
        (["1,234", "7"], {"delimiter": ",", "decimal": ","}, [1.234, 7]),
        (["1,5E-3", ",5", "-inf"], {}, [0.0015, 0.5, float("-inf")]),
        (["1", ".a", "#N/A", "NaN"], {}, [1, None, None, None]),
        (["1", "d", "-999.0"], {"missing": ["d", -999]}, [1, None, None]),
        (
            ["29 e", "1,234.5 bp", "3*", "4 (p)", "5E", "1e3 u", "7"],
            {"strip_flags": True},
            [29, 1234.5, 3, 4, 5, 1e3, 7],
        ),
        (["29 e", ": c", ":"], {"strip_flags": True, "missing": ":", "count": True}, [29, None, None]),
        (["1 a", "1 b", "2 a"], {"strip_flags": True}, ["1 a", "1 b", "2 a"]),
        (["1", "2", "2A"], {"strip_flags": True}, ["1", "2", "2A"]),
        (["-0:30", "-1 days +23:00:00", "1 day, 0:00:01.5"], {}, [-1800, -3600, 86401.5]),
        (["08:30", "24:00"], {}, ["08:30", "24:00"]),
        (["9007199254740993.0", "1"], {}, [9007199254740993, 1]),
        (["18446744073709551615", "1"], {}, [2**64 - 1, 1]),
        (["007", "12"], {"count": True}, [7, 12]),
        (["(1,234.50)", "2.5-", "3"], {}, [-1234.5, -2.5, 3]),
        (["007", "12"], {}, ["007", "12"]),
        (["1", "2", "3", "2A"], {}, ["1", "2", "3", "2A"]),
        (["1", "2", "other"], {"as_text": "X"}, ["1", "2", "other"]),
        (["EU", "NA", "d"], {"missing": "d"}, ["EU", "NA", "d"]),
        (["EU", "NA"], {"missing": "NA"}, ["EU", None]),
        (["TRUE", "false", "NA"], {}, [True, False, None]),
        (["01/02/2024"], {"date_order": "dmy"}, [date(2024, 2, 1)]),
        (["01/02/2024"], {"date_order": "mdy"}, [date(2024, 1, 2)]),
        (["01/02/2024", "13/02/2024", "NA"], {}, [date(2024, 2, 1), date(2024, 2, 13), None]),
        (["2024-02-01", "2024-02-01T13:30:05"], {}, [datetime(2024, 2, 1), datetime(2024, 2, 1, 13, 30, 5)]),
        (["2/13/2024 12:05 AM"], {}, [datetime(2024, 2, 13, 0, 5)]),
    ],
)
def test_a_column_is_typed_from_all_its_cells(column, cells, options, values):
    assert column(cells, **options) == values


@pytest.mark.parametrize(
    "spelling",
    [
        *("2024-02-13", "2024/2/13", "13.02.2024", "13.02.24", "2/13/24", "13-02-2024", "13feb2024", "13-Feb-24"),
        *(
            "13 February 2024",
            "Feb 13, 2024",
            "Tuesday, February 13, 2024",
            "2024-02-13 00:00:00",
            "13FEB2024:00:00:00",
        ),
    ],
)
def test_date_spellings(column, spelling):
    assert column([spelling]) == [date(2024, 2, 13)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["7", "1.234"], {}, "row 2.*--decimal"),
        (["7", "1,234"], {"count": True}, "row 2.*--decimal"),
        (["1.5", "2,5", "3.5"], {}, "mixes decimal points"),
        (["1", "2", "secret", "3", "secret"], {}, "2 cells, first in row 3.*--missing.*--as-text x"),
        (["secret", "secret", "4"], {"count": True}, "counts .* stored as text.*2 cells, first in row 1.*--missing"),
        (["10", "<5", "12"], {}, "--missing"),
        (["1.5", "2.5", "#DIV/0!"], {}, "row 3.*--missing"),
        (["10", "20", "about 30"], {}, "row 3.*correct"),
        (["10", "20", "(1)"], {}, "row 3.*--missing"),
        (["10%", "12.5%"], {}, "percentages"),
        (["01/02/2024", "03/02/2024"], {}, "--date-order"),
        (["2024-02-01", "2024-02-30"], {}, "does not exist"),
        (["2024-02-01", "2024-02-02", "secret"], {}, "row 3.*--missing"),
    ],
)
def test_an_ambiguous_column_names_its_flag(column, cells, options, message):
    with pytest.raises(DataError, match=message) as refusal:
        column(cells, **options)
    assert not any(cell in str(refusal.value) for cell in cells if len(cell) > 2)


@pytest.mark.parametrize(
    ("cells", "options", "advice"),
    [
        (["7", "8", "29 e"], {}, "add --strip-flags"),
        (["7.5 p", "8.5 p", "29.5 e"], {}, "add --strip-flags"),
        *(
            (["7", "8", cell], {"strip_flags": True}, "correct them")
            for cell in ("5 k", "5 bn", "1.2M", "12 kg", "ca. 30", "*29", "[29]")
        ),
    ],
)
def test_no_hint_discards_a_value(column, cells, options, advice):
    with pytest.raises(DataError, match=advice) as refusal:
        column(cells, **options)
    assert "--missing" not in str(refusal.value)


@pytest.mark.slow
@pytest.mark.parametrize(
    "slip", ["Rock 'n' Roll", "rock 'n' roll.", "rock ’n’ roll", "rock'n'roll", "\uff52ock 'n' roll"]
)
def test_a_slip_is_not_taken_for_a_category_in_silence(opened, slip):
    for last, options, codes in ((slip, {}, ["lookalike_values"]), (slip, {"as_text": "x"}, []), ("rock", {}, [])):
        source = opened(f"i,x\na,rock 'n' roll\nb,jazz\nc,{last}\n", **options)
        assert source.read(["x"])["x"].n_unique() == 3
        assert [notice.code for notice in source.notices] == codes


def test_times_of_day_are_not_taken_for_categories_in_silence(opened):
    for options, codes in (({}, ["times_as_text"]), ({"as_text": "x"}, [])):
        source = opened("i,x\na,1:30\nb,2:00\n", **options)
        assert source.read(["x"])["x"].to_list() == ["1:30", "2:00"]
        assert [notice.code for notice in source.notices] == codes


def test_numbers_with_a_marker_count_as_numeric_so_that_no_term_is_lost(opened):
    source = opened("i,j,y,x,day\na,b,1,1.5,01/02/2024\na,c,d,2.5,01/03/2024\na,d,2,d,01/04/2024\n")
    assert [source.is_numeric(name) for name in ("y", "x", "day", "j", "nowhere")] == [True, True, False, False, False]
    assert source.is_integer("y") and not source.is_integer("x")


@pytest.mark.parametrize("options", [{"delimiter": "ab"}, {"decimal": "x"}, {"encoding": "hex"}, {"date_order": "d"}])
def test_bad_reading_options_are_refused(options):
    with pytest.raises(UsageError, match="takes"):
        build(ReadOptions, options)


FRAGMENTS = [
    *(b",", b",", b";", b"\t", b"|", b" ", b"\n", b"\n", b"\r", b'"', b"\0", b"#", b"=", b"*", b"^i$", b"i", b"j"),
    *(b"1", b"007", b"1.234", b"2,5", b"1e999", b"-", b"$", b"%", b"NA", b"true", b"01/02/2024", b"9" * 25, b"sep="),
    *(b"\xe9", b"\xc3\xa9", b"\xff\xfe", b"\xef\xbb\xbf", b"\x1f\x8b", b"Total", b"Note: a", b"\x1a", b"31feb0000"),
]
soup = st.lists(st.sampled_from(FRAGMENTS), max_size=30).map(b"".join)
cell = st.lists(st.sampled_from(FRAGMENTS[10:]), max_size=2).map(b"".join)
table = st.lists(st.lists(cell, min_size=3, max_size=3).map(b";".join), max_size=5).map(b"\n".join)


@pytest.mark.slow
def test_any_bytes_give_a_frame_or_a_clean_error(opened):
    outcomes = Counter()

    @settings(max_examples=100)
    @given(content=st.binary(max_size=60) | soup | soup.map(b"i,j\n".__add__) | table.map(b"i;j;x\n".__add__))
    def try_reading(content):
        outcomes.update(set(readings(opened, content)))

    try_reading()
    assert min(outcomes[kind] for kind in ("refused", "read", "column refused")) >= 5, outcomes


def readings(opened, content):
    try:
        source = opened(content)
        rows = source.rows
    except PolyadsError:
        yield "refused"
        return
    for name in source.columns:
        source.is_numeric(name)
        for role in ({}, {"ids": [name]}, {"numbers": [name]}):
            try:
                frame = source.read([name], **role)
            except PolyadsError:
                yield "column refused"
                continue
            assert frame.height == rows
            assert "numbers" not in role or frame.dtypes[0].is_numeric()
            yield "read" if rows else "empty"


words = st.text(st.sampled_from('ab0,;|\t"\n é#'), min_size=1, max_size=6).map(lambda inner: f"x{inner}1")
# A cell whose second line looks like a full row is refused as a stray quote.
words = words.filter(lambda word: "\n" not in word or not set(word) & set(',;|\t"'))


@pytest.mark.slow
@settings(max_examples=30)
@given(
    rows=st.lists(st.tuples(words, st.integers(0, 10**12), words), min_size=1, max_size=8),
    mark=st.sampled_from(",;\t|"),
)
def test_what_polars_writes_is_read_back(opened, rows, mark):
    text = pl.DataFrame(rows, schema=["i", "y", "j"], orient="row").write_csv(separator=mark)
    assert opened(text).read(["i", "y", "j"], ids=["i", "j"]).rows() == rows

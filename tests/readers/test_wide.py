"""A wide file gives the rows, and the fit, of the same data in long form."""

import polars as pl
import pytest
import xlsxwriter

from polyads_cli import fit
from polyads_cli.errors import DataError, UsageError
from polyads_cli.readers.source import open_source
from polyads_cli.spec.fields import build
from polyads_cli.spec.reading import ReadOptions
from tests.commands import full_panel


@pytest.fixture
def opened(tmp_path):
    def open_table(content, dims="i,t", count="y", **options):
        if isinstance(content, str):
            (tmp_path / "wide.csv").write_text(content, encoding="utf-8")
            content = tmp_path / "wide.csv"
        about = {"role": "the edge list", "expected": [*dims.split(","), count], "count": count, "is_edge_list": True}
        return open_source(content, build(ReadOptions, options), **about)

    return open_table


def cells(source, columns="i t y"):
    return source.read(columns.split(), ids=["i", "j", "t"], numbers=["y"]).rows()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("headers", "ids"),
    [
        *((f"{before}2016,{before}2017", "2016,2017") for before in ("", "X", "YR", "_", "y", "y_")),
        ("2016 [YR2016],2017 [YR2017]", "2016,2017"),
        ("2016 [note 1],2017 (p)", "2016,2017"),
        ("2016*,2017r", "2016,2017"),
        ("y2016,y2017p", "2016,2017"),
        ("y1,y2", "1,2"),
        *((periods, periods) for periods in ("2016-01,2016-02", "2016M01,2016M02", "2016-Q1,2016-Q2", "Jan,Feb")),
        *((periods, periods) for periods in ("Jan 2016,Feb 2016", "2016-01-01,2016-02-01", "2016/17,2017/18")),
    ],
)
@pytest.mark.parametrize("title", ["", "Trips by year,,,,\nSource: a survey,,,,\n"])
def test_periods_in_columns(opened, headers, ids, title):
    text = f"{title}i,size,{headers},Total\na,1.5,1,2,3\nb,2.5,,4,4\n"
    first, second = ids.split(",")
    expected = [("a", first, 1, 1.5), ("a", second, 2, 1.5), ("b", first, None, 2.5), ("b", second, 4, 2.5)]
    source = opened(text, wide="t=y")
    assert cells(source, "i t y size") == expected
    assert "wide_columns_assumed" not in [notice.code for notice in source.notices]
    if headers != "y1,y2":
        with pytest.raises(UsageError, match=r"add --wide t=y\.") as refusal:
            cells(opened(text))
        assert "2016" not in str(refusal.value)


@pytest.mark.parametrize(
    "headers",
    ["Jan,Feb,Mär", "Jan,Mär,Apr", "Census 2015,2016,2017", "y2015 final,y2016,y2017", "2016-01,2016-02,2016"],
)
def test_no_period_is_left_out_or_counted_twice_in_silence(opened, headers):
    text = f"i,size,{headers}\na,9,1,2,3\nb,8,4,5,9\n"
    source = opened(text, wide="t=y")
    cells(source)
    assert [notice.code for notice in source.notices] == ["wide_columns_assumed"]
    first, _, last = headers.split(",")
    ranged = opened(text, wide=f"t=y:{first}..{last}")
    assert [row[2] for row in cells(ranged)] == [1, 2, 3, 4, 5, 9] and not ranged.notices


def test_a_matrix_may_have_its_totals_first_and_its_headers_in_capitals(opened):
    source = opened("i,Total,A,B,C\nTotal,21,8,7,6\na,3,0,1,2\nb,7,3,0,4\nc,11,5,6,0\n", "i,j", wide="j=y")
    assert cells(source, "i j y") == [*zip("aaabbbccc", "abcabcabc", (0, 1, 2, 3, 0, 4, 5, 6, 0), strict=True)]


def test_several_measures_in_one_file(opened):
    text = "i,BIRTHS2020,BIRTHS2021,POP2021,POP2022\na,1,2,30,40\n"
    with pytest.raises(UsageError, match="--wide t=BIRTHS"):
        opened(text, count="births").read(["t"])
    source = opened(text, count="births", wide=["t=births", "t=pop"])
    assert source.read(["t", "births", "pop"]).rows() == [(2020, 1, None), (2021, 2, 30), (2022, None, 40)]


@pytest.mark.parametrize("corner", ["i", "", "i\\j", "From / To"])
def test_a_matrix_loses_its_totals(opened, corner):
    source = opened(f"{corner},A,B,C,Total\nA,0,1,2,3\nB,3,0,4,7\nC,5,6,0,11\nTotal,8,7,6,21\n", "i,j", wide="j=y")
    assert cells(source, "i j y")[3:] == [*zip("BBBCCC", "ABCABC", (3, 0, 4, 5, 6, 0), strict=True)]
    assert [notice.code for notice in source.notices] == ["rows_skipped"]


def test_a_column_beside_a_matrix_is_never_guessed_in_silence(opened):
    text = "i,size,A,B,C,D\nA,9,0,1,2,7\nB,8,3,0,4,7\nC,7,5,6,0,7\n"
    source = opened(text, "i,j", wide="j=y")
    assert len(cells(source, "i j y size")) == 9
    (notice,) = source.notices
    assert notice.code == "wide_columns_assumed" and "1 column " in notice.message
    ranged = opened(text, "i,j", wide="j=y:A..D")
    assert cells(ranged, "i j y size")[3] == ("A", "D", 7, 9) and not ranged.notices


def test_numbered_destinations_that_are_no_origins(opened):
    source = opened(",1,2,3,4\n1,0,1,2,7\n2,3,0,4,7\n3,5,6,0,7\n", "i,j", wide="j=y")
    assert cells(source, "i j y")[-1] == ("3", "4", 7) and not source.notices


def test_headers_that_nothing_marks_as_ids(opened):
    source = opened("age,i,North,South\n30,a,1,2\n40,b,3,4\n", "i,j", wide="j=y")
    assert cells(source, "i j y age")[1:3] == [("a", "South", 2, 30), ("b", "North", 3, 40)]
    assert [notice.code for notice in source.notices] == ["wide_columns_assumed"]


def test_typed_columns_of_a_frame(opened):
    frame = pl.DataFrame({"i": [7, 8], "2016": [1, 2], "2017": [0.5, None], "2018": ["d", "3"]})
    assert [row[2] for row in cells(opened(frame, wide={"t": "y"}, missing="d"))] == [1, 0.5, None, 2, None, 3]


def test_a_workbook_with_titles_and_a_header_of_two_rows(opened, tmp_path):
    with xlsxwriter.Workbook(tmp_path / "wide.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.merge_range("B1:D1", "Table 1. Trips")
        sheet.merge_range("B3:B4", "i")
        sheet.merge_range("C3:D3", "Year")
        sheet.write_row("C4", [2016, 2017])
        sheet.write_row("B5", ["a", 1.234, "2,5"])
        sheet.write_row("B6", ["b", 3, 4])
    with pytest.raises(UsageError, match="add --wide t=y"):
        cells(opened(tmp_path / "wide.xlsx"))
    assert cells(opened(tmp_path / "wide.xlsx", wide="t=y"))[:2] == [("a", "2016", 1.234), ("a", "2017", 2.5)]


def test_eurostat_needs_no_flag(opened):
    text = "freq,j,i\\TIME_PERIOD\t2016 \t2017 \nA,NA,BE\t1.234 ep\t: c\nA,NA,FR\t: @C\t0 n\n"
    source = opened(text, "i,j,TIME_PERIOD", "OBS_VALUE")
    expected = [("BE", "NA", 2016, 1.234), ("BE", "NA", 2017, None), ("FR", "NA", 2016, None), ("FR", "NA", 2017, 0)]
    assert cells(source, "i j TIME_PERIOD OBS_VALUE") == expected
    assert cells(opened(text, "i,j,t", wide="t=y"))[0] == ("BE", "2016", 1.234)
    with pytest.raises(DataError, match=r"Row 3 .* 3 ids"):
        opened(text + "A,DE\t1\t2\n", "i,j,TIME_PERIOD", "OBS_VALUE").read(["i"])


@pytest.mark.parametrize("header", ["i,2016,2016,2017", "i,2016,X2016,2017", "i,y,2016,2017"])
def test_two_columns_for_one_thing_are_refused(opened, header):
    with pytest.raises(DataError, match="Several columns"):
        cells(opened(header + "\na,1,2,3\n", wide="t=y"))


@pytest.mark.slow
def test_each_wide_input_takes_its_own_flag(tmp_path):
    long = full_panel().select(
        "i", "j", "y", t=pl.col("t") + 2010, km=(pl.col("i") * pl.col("j")) % 7, gdp=(pl.col("i") + pl.col("t")) % 4
    )
    long = long.with_columns(i="n" + pl.col("i").cast(str), j="n" + pl.col("j").cast(str))
    model = {"dims": "i,j,t", "formula": "y ~ km + gdp | i + j + t", "method": "ppml"}
    long.pivot("t", index=["i", "j"], values="y").write_csv(tmp_path / "y.csv")
    long.unique(["i", "j"], maintain_order=True).pivot("j", index="i", values="km").rename({"i": "from/to"}).write_csv(
        tmp_path / "km.csv"
    )
    long.unique(["i", "t"]).pivot("t", index="i", values="gdp").write_parquet(tmp_path / "gdp.parquet")
    tables = [tmp_path / "km.csv", tmp_path / "gdp.parquet"]
    expected = [term.estimate for term in fit(long, **model).coefficients]
    for edges, wide in ((tmp_path / "y.csv", ["t=y"]), (long.select("i", "j", "t", "y"), [])):
        result = fit(edges, table=tables, wide=["j=km", "t=gdp", *wide], **model)
        assert [term.estimate for term in result.coefficients] == pytest.approx(expected, rel=1e-9)
    with pytest.raises(UsageError, match="--wide t=gdp"):
        fit(long.drop("gdp"), table=tables[1], **model)
    with pytest.raises(UsageError, match="--wide t=z applies to no input"):
        fit(long, wide="t=z", **model)

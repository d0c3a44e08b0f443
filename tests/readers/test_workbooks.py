"""Workbooks: their formats, their sheets, and the cells that hold more than their text shows."""

import sys
import zipfile
from datetime import date, datetime

import pytest
import xlsxwriter
import xlwt

from polyads_cli import fit
from polyads_cli.errors import DataError, UsageError
from polyads_cli.readers.source import open_source
from polyads_cli.spec.reading import ReadOptions
from tests.commands import full_panel
from tests.readers.test_sources import EDGES, opened, rows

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


@pytest.mark.slow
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


def edited(path, change, cells=TABLE, **options):
    """A workbook of one sheet, after `change(sheet, book)`."""
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        for number, row in enumerate(cells):
            sheet.write_row(number, 0, row)
        change(sheet, book)
    return open_source(path, ReadOptions(**options), role="the edge list", expected=["i", "t"])


def replace_in(path, old, new):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    assert any(old in content for content in members.values())
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content.replace(old, new))


@pytest.mark.parametrize(
    ("text", "decimal", "value"),
    [("5,346", "comma", 5.346), ("5,346", "point", 5346), ("5.346", "comma", 5346), ("5,34", None, 5.34)],
)
def test_a_number_cell_says_nothing_about_the_mark_of_a_text_cell(tmp_path, text, decimal, value):
    cells = [["i", "x", "z"], [1.1, 5.822, 0.5], ["1.10", text, 1.25], [2, -1e-7, 2e20]]
    source = workbook(tmp_path / "edges", cells, decimal=decimal)
    assert source.read(["i", "x", "z"], ids=["i"]).rows() == [
        ("1.1", 5.822, 0.5),
        ("1.10", value, 1.25),
        ("2", -1e-7, 2e20),
    ]
    if len(text) == 5:
        with pytest.raises(DataError, match=r"row 2.*--decimal"):
            workbook(tmp_path / "edges", cells).read(["x"])


def test_formulas_that_were_never_calculated_are_refused(tmp_path):
    path = tmp_path / "edges"
    source = edited(path, lambda sheet, _: sheet.write_formula("C3", "=3+4"))
    assert source.read(["x"]).height == 3
    with pytest.raises(DataError, match=r"'y' .* never calculated, as in row 3"):
        source.read(["y"])
    edited(path, lambda sheet, _: sheet.write_formula("C3", "=3+4", value=7))
    replace_in(path, b' fullCalcOnLoad="1"', b"")
    assert opened(path).read(["y"])["y"].to_list() == [3, 7, 5]
    replace_in(path, b"<v>7</v>", b"<v></v>")
    with pytest.raises(DataError, match="never calculated"):
        opened(path).read(["y"])
    with pytest.raises(DataError, match=r"header .* never calculated"):
        edited(path, lambda sheet, _: sheet.write_formula("E1", "=D1+1"))
    total = edited(path, lambda sheet, _: sheet.write_row("A5", ["Total", None, "=SUM(C2:C4)"]))
    assert total.read(["y"]).height == 3


@pytest.mark.parametrize(("last", "codes"), [(0, ["zero_formulas"]), (7, [])])
def test_formulas_that_were_saved_again_without_being_calculated(tmp_path, last, codes):
    def add_formulas(sheet, _):
        for row, value in enumerate([0, 0, last], 1):
            sheet.write_formula(row, 2, "=3+4", value=value)

    edited(tmp_path / "edges", add_formulas)
    replace_in(tmp_path / "edges", b' fullCalcOnLoad="1"', b"")
    source = opened(tmp_path / "edges")
    source.read(["y"])
    assert [notice.code for notice in source.notices] == codes


def test_long_durations_among_times_of_day_are_refused(tmp_path):
    def add_durations(sheet, book):
        sheet.write_column("D2", [0.1, 1, 70], book.add_format({"num_format": "h:mm"}))

    source = edited(tmp_path / "edges", add_durations)
    with pytest.raises(DataError, match=r"'x' .* the format \[h\]:mm"):
        source.read(["x"])


@pytest.mark.parametrize(
    ("shown", "hours"),
    [("[h]:mm", [1.5, 0, 8]), ("[h]:mm", [1.5, 26, 5000]), ("h:mm", [1.5, 24, 50]), ("h:mm", [24, 26, 50])],
)
def test_durations_are_seconds(tmp_path, shown, hours):
    def add_durations(sheet, book):
        sheet.write_column("D2", [value / 24 for value in hours], book.add_format({"num_format": shown}))

    source = edited(tmp_path / "edges", add_durations)
    assert source.read(["x"])["x"].to_list() == [3600 * value for value in hours]
    assert [notice.code for notice in source.notices] == ["durations_in_seconds"]


def test_a_merge_across_columns_is_refused_where_it_hides_a_value(tmp_path):
    source = edited(tmp_path / "edges", lambda sheet, _: sheet.merge_range("C3:D3", 4))
    assert source.read(["y"])["y"].to_list() == [3, 4, 5]
    with pytest.raises(DataError, match=r"'x' .* merged over several columns, as in row 3"):
        source.read(["x"])


@pytest.mark.parametrize("area", ["A6:D9", "A5:A7", "A5:D5", "B6:D9"])
def test_a_merged_note_is_skipped(tmp_path, area):
    def add_notes(sheet, _):
        sheet.merge_range(area, "Provisional")
        sheet.write_row("A11", ["e", "estimated"])

    source = edited(tmp_path / "edges", add_notes)
    assert source.read(EDGES.columns, ids=["i"]).rows() == EDGES.rows()
    assert [notice.code for notice in source.notices] == ["rows_skipped"]


def test_a_sheet_is_named_by_a_flag_or_after_its_file(tmp_path):
    path = tmp_path / "book.xlsx"
    assert workbook(path, TABLE, TABLE[:2], sheet="sheet2").rows == 1
    assert opened([f"{path}#Sheet1", f"{path}#Sheet2"]).rows == 4
    for data, options in ((path, {"sheet": "Sheet3"}), (f"{path}#Sheet3", {})):
        with pytest.raises(UsageError, match="no sheet 'Sheet3'"):
            opened(data, **options)
    workbook(tmp_path / "other.xlsx", TABLE)
    with pytest.raises(UsageError, match=r"no sheet 'Sheet2' .*other"):
        opened([path, tmp_path / "other.xlsx"], sheet="Sheet2")
    EDGES.write_csv(tmp_path / "edges.csv")
    with pytest.raises(UsageError, match="no workbook"):
        opened(f"{tmp_path}/edges.csv#Sheet1")


def test_one_workbook_holds_the_edges_and_the_nodes(tmp_path):
    edges, path = full_panel(), tmp_path / "book.xlsx"
    nodes = [["i", "size"], *([node, node % 3] for node in range(14))]
    workbook(path, [edges.columns, *edges.rows()], nodes, sheet="Sheet1")
    model = {"dims": "i,j,t", "formula": "y ~ x:i.size", "method": "ppml", "nodes": {"i": f"{path}#Sheet2"}}
    (term,) = fit(path, sheet="Sheet1", **model).coefficients
    assert term.estimate == pytest.approx(fit(edges, "i,j,t", "y ~ x:I(i % 3)", method="ppml").coefficients[0].estimate)
    with pytest.raises(UsageError, match="no sheet 'Sheet9'"):
        fit(path, sheet="Sheet9", **model)
    with pytest.raises(UsageError, match="no input is a workbook"):
        fit(edges, "i,j,t", sheet="Sheet1")


def test_xls(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Flows")
    for number, row in enumerate([["Flows"], *TABLE]):
        for column, value in enumerate(row):
            sheet.write(number, column, value)
    sheet.write(1, 4, "z")
    sheet.write_merge(2, 3, 4, 4, 1)
    book.save(tmp_path / "edges")
    assert rows(tmp_path / "edges") == EDGES.rows()
    with pytest.raises(DataError, match="merged"):
        opened(tmp_path / "edges").read(["z"])


def ods(path, lines, styles="", columns=""):
    """A workbook from rows of values. A cell that starts with < is given as XML."""

    def cell(value):
        if value is None:
            return "<table:table-cell/>"
        if isinstance(value, str):
            text = f'<table:table-cell office:value-type="string"><text:p>{value}</text:p></table:table-cell>'
            return value if value.startswith("<") else text
        return f'<table:table-cell office:value-type="float" office:value="{value}"/>'

    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text", "style", "number")
    )
    body = columns + '<table:table-row table:number-rows-repeated="2"><table:table-cell/></table:table-row>'
    body += "".join(f"<table:table-row>{''.join(map(cell, line))}</table:table-row>" for line in lines)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:automatic-styles>{styles}</office:automatic-styles>"
            f'<office:body><office:spreadsheet><table:table table:name="Flows">{body}'
            "</table:table></office:spreadsheet></office:body></office:document-content>",
        )
    return path


def test_ods(tmp_path):
    assert rows(ods(tmp_path / "edges", TABLE)) == EDGES.rows()
    merged = '<table:table-cell table:number-columns-spanned="2" office:value-type="float" office:value="1"/>'
    formula = '<table:table-cell table:formula="of:=1+1"/>'
    times = [f'<table:table-cell office:value-type="time" office:time-value="PT{n}H30M00S"/>' for n in ("01", "26")]
    lines = [list("iabcd"), ["x", merged, "<table:covered-table-cell/>", 1, times[0]], ["y", 1, 2, formula, times[1]]]
    source = opened(ods(tmp_path / "edges", lines))
    assert source.read(["d"])["d"].to_list() == [5400, 95400]
    for column, message in (("b", "merged over several columns, as in row 4"), ("c", "never calculated, as in row 5")):
        with pytest.raises(DataError, match=message):
            source.read([column])


def test_short_durations_in_ods_are_told_by_their_format(tmp_path):
    styles = '<number:time-style style:name="N1" number:truncate-on-overflow="false"/>'
    styles += '<style:style style:name="long" style:data-style-name="N1"/>'
    columns = '<table:table-column/><table:table-column table:default-cell-style-name="long"/>'
    clock = '<table:table-cell office:value-type="time" office:time-value="PT01H30M00S"/>'
    styled = clock.replace("/>", ' table:style-name="long"/>')
    source = opened(ods(tmp_path / "edges", [list("iabc"), ["x", clock, styled, clock]], styles, columns))
    assert source.read(["a", "b", "c"]).row(0) == (5400, 5400, "01:30:00")

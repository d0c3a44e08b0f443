"""A table as a Word document or an Excel workbook. Their libraries are imported only when one is written."""

import io
import re
from collections import Counter
from collections.abc import Sequence
from functools import cache
from typing import Any

from polyads_cli.errors import missing_extra
from polyads_cli.reporting.escaping import printable
from polyads_cli.reporting.tables.figures import Figure
from polyads_cli.reporting.tables.model import INDENT, Row, Table, folded

_FONT = "Times New Roman"
# Sizes in Word are in points. The text is as wide as an A4 page allows, and a digit half as wide as it is high.
_TEXT_WIDTH = 450
_FONT_SIZES = (10, 9, 8, 7)
_CELL_PADDING = 3
_WIDEST_NAMES = 40
_NUMBER = re.compile(r"(?P<before>\(?)-?(?P<whole>[\d,]+)(?P<decimals>\.\d+)?(?P<scale>e[-+]\d+|%)?(?P<after>[)*]*)")


def word_document(table: Table) -> bytes:
    try:
        import docx
        from docx.shared import Pt
    except ImportError:
        raise missing_extra("office", "A .docx file") from None
    size, widths = _size_and_widths(table)
    document = docx.Document()
    document.core_properties.author = ""
    document.core_properties.comments = ""
    page: Any = document.sections[0]
    page.left_margin = page.right_margin = (page.page_width - Pt(_TEXT_WIDTH)) // 2
    style = document.styles["Normal"]
    style.font.name = _FONT
    style.font.size = Pt(size)
    style.paragraph_format.space_after = Pt(1)
    style.paragraph_format.line_spacing = 1
    if table.title:
        title = document.add_paragraph()
        title.add_run(printable(table.title)).bold = True
        title.paragraph_format.keep_with_next = True
        title.paragraph_format.space_after = Pt(size / 2)
    _WordTable(document, table, size, widths).fill()
    for place, note in enumerate(table.notes):
        paragraph = document.add_paragraph()
        paragraph.add_run(printable(note)).font.size = Pt(size - 1)
        if place == 0:
            paragraph.paragraph_format.space_before = Pt(size / 2)
    file = io.BytesIO()
    document.save(file)
    return file.getvalue()


def _size_and_widths(table: Table) -> tuple[int, list[float]]:
    """The largest font at which the table fits across the page, and columns that fill the page."""
    for size in _FONT_SIZES:
        # Word folds the text itself. This finds how narrow the columns of words can then be.
        characters = folded(table, int(_TEXT_WIDTH / (size / 2)) - len(table.header)).widths()
        widths = [(count + 1) * size / 2 + 2 * _CELL_PADDING for count in characters]
        if sum(widths) <= _TEXT_WIDTH:
            break
    return size, [width * _TEXT_WIDTH / sum(widths) for width in widths]


class _WordTable:
    """Fills a table of python-docx, which has no names for rules and margins: those are set in the file's XML."""

    def __init__(self, document: Any, table: Table, size: int, widths: Sequence[float]) -> None:
        from docx.shared import Pt

        self._table = table
        self._size = size
        self._widths = widths
        self._grid = document.add_table(0, len(widths))
        self._grid.autofit = False
        for column, width in zip(self._grid.columns, widths, strict=True):
            column.width = Pt(width)
        margins = _element("tblCellMar")
        for side in ("left", "right"):
            margins.append(_element(side, w=20 * _CELL_PADDING, type="dxa"))
        self._grid._tbl.tblPr.insert_element_before(margins, "w:tblLook")
        self._points = [self._point(column) for column in range(len(widths))]

    def fill(self) -> None:
        table = self._table
        if table.spans():
            cells = self._add_row([""] * len(table.header), is_heading=True)
            for name, columns in table.spans():
                merged = cells[columns[0]].merge(cells[columns[-1]])
                merged.paragraphs[0].add_run(printable(name))
                _rule(merged, "bottom")
        last = self._add_row(table.header, is_heading=True)
        for cell in self._grid.rows[0].cells:
            _rule(cell, "top", is_thick=True)
        for rows in filter(None, table.sections):
            for cell in last:
                _rule(cell, "bottom")
            for row in rows:
                last = self._add_row(row)
        for cell in last:
            _rule(cell, "bottom", is_thick=True)

    def _add_row(self, row: Row, is_heading: bool = False) -> Sequence[Any]:
        from docx.enum.table import WD_CELL_VERTICAL_ALIGNMENT
        from docx.enum.text import WD_ALIGN_PARAGRAPH, WD_TAB_ALIGNMENT
        from docx.shared import Pt

        added = self._grid.add_row()
        if is_heading:  # It is repeated on each page.
            added._tr.get_or_add_trPr().append(_element("tblHeader"))
        cells = added.cells
        for column, (cell, text) in enumerate(zip(cells, row, strict=True)):
            cell.vertical_alignment = WD_CELL_VERTICAL_ALIGNMENT.BOTTOM
            paragraph = cell.paragraphs[0]
            if text:
                paragraph.add_run(printable(text).strip(" "))
            if column < self._table.labels:
                if text.startswith(INDENT):
                    paragraph.paragraph_format.left_indent = Pt(self._size)
            elif self._is_on_the_point(text):
                # In a table, a decimal tab stop aligns the text without any tab being typed.
                paragraph.paragraph_format.tab_stops.add_tab_stop(Pt(self._points[column]), WD_TAB_ALIGNMENT.DECIMAL)
            else:
                paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER
        return cells

    def _is_on_the_point(self, cell: str) -> bool:
        """Words, intervals and counts are centred."""
        if not isinstance(cell, Figure) or cell.startswith("[") or cell.endswith("]"):
            return False
        return "." in cell or (self._table.decimals == 0 and "," not in cell)

    def _point(self, column: int) -> float:
        """The place for the points of a column that centres its figures."""
        figures = [row[column] for row in self._table.rows if self._is_on_the_point(row[column])]
        before = [len(figure.partition(".")[0].rstrip("*)")) for figure in figures]
        after = [len(figure) - length for figure, length in zip(figures, before, strict=True)]
        lopsided = max(before, default=0) - max(after, default=0)
        return (self._widths[column] - 2 * _CELL_PADDING + lopsided * self._size / 2) / 2


def _element(name: str, **attributes: object) -> Any:
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    return OxmlElement(f"w:{name}", {qn(f"w:{key}"): str(value) for key, value in attributes.items()})


def _rule(cell: Any, side: str, is_thick: bool = False) -> None:
    from docx.oxml.ns import qn

    properties = cell._tc.get_or_add_tcPr()
    borders = properties.find(qn("w:tcBorders"))
    if borders is None:
        borders = _element("tcBorders")
        properties.insert_element_before(borders, "w:vAlign")
    if borders.find(qn(f"w:{side}")) is None:
        # The format counts in eighths of a point, and wants the top before the bottom.
        rule = _element(side, val="single", sz=8 if is_thick else 4, color="auto")
        borders.insert(0 if side == "top" else len(borders), rule)


def workbook(table: Table) -> bytes:
    """One sheet. A figure is stored unrounded, under a number format that shows it as the table does."""
    try:
        import xlsxwriter
    except ImportError:
        raise missing_extra("office", "An .xlsx file") from None
    file = io.BytesIO()
    with xlsxwriter.Workbook(file, {"in_memory": True}) as book:
        _Sheet(book, table).fill()
    return file.getvalue()


class _Sheet:
    def __init__(self, book: Any, table: Table) -> None:
        self._table = table
        self._sheet = book.add_worksheet("Table")
        self._style = cache(lambda **properties: book.add_format(properties))
        self._line = 0
        self._overhangs: list[Counter[str]] = [Counter() for _ in table.header]
        for row in table.rows:
            for column, cell in enumerate(row):
                self._overhangs[column] |= self._overhang(cell)

    def fill(self) -> None:
        table = self._table
        self._sheet.hide_gridlines(2)
        for column, width in enumerate(table.widths()):
            self._sheet.set_column(column, column, min(width, _WIDEST_NAMES) + 4)
        if table.title:
            self._add_line(table.title, bold=True)
        if table.spans():
            self._add_groups()
            self._add_row(table.header, bottom=1)
        else:
            self._add_row(table.header, top=1, bottom=1)
        for rows in filter(None, table.sections):
            for row in rows[:-1]:
                self._add_row(row)
            self._add_row(rows[-1], bottom=1)
        self._line += 1
        for note in table.notes:
            self._add_line(note)

    def _add_line(self, text: str, **look: Any) -> None:
        self._put_text(0, text, self._style(num_format="@", **look))
        self._line += 1

    def _add_groups(self) -> None:
        self._sheet.write_row(self._line, 0, [None] * len(self._table.header), self._style(top=1))
        style = self._style(num_format="@", align="center", top=1, bottom=1)
        for name, columns in self._table.spans():
            if len(columns) > 1:
                self._sheet.merge_range(self._line, columns[0], self._line, columns[-1], "", style)
            self._put_text(columns[0], name, style)
        self._line += 1

    def _add_row(self, row: Row, **rules: int) -> None:
        for column, cell in enumerate(row):
            if column < self._table.labels:
                indent = 1 if cell.startswith(INDENT) else 0
                self._put_text(column, cell, self._style(num_format="@", indent=indent, text_wrap=True, **rules))
                continue
            # In a number format, _x is a space as wide as x.
            lacking = self._overhangs[column] - self._overhang(cell)
            padding = "".join(f"_{sign}" for sign in lacking.elements())
            shown = _number_format(cell)
            style = self._style(num_format=(shown or "@") + padding, align="right", **rules)
            if shown and isinstance(cell, Figure):
                self._sheet.write_number(self._line, column, cell.value, style)
            else:
                self._put_text(column, cell, style)
        self._line += 1

    def _overhang(self, cell: str) -> Counter[str]:
        """All digits are as wide as a zero."""
        return Counter(re.sub(r"\d", "0", self._table.overhang(cell)))

    def _put_text(self, column: int, cell: str, style: Any) -> None:
        text = printable(cell).strip(" ")
        if not text:
            self._sheet.write_blank(self._line, column, None, style)
        elif text.startswith("<r>"):  # The library would copy it into the file as XML. In pieces it is text.
            self._sheet.write_rich_string(self._line, column, text[0], text[1], text[2:], style)
        else:
            self._sheet.write_string(self._line, column, text, style)


def _number_format(cell: str) -> str | None:
    """The format under which a spreadsheet shows a figure's value as the figure, if it is one number."""
    parts = _NUMBER.fullmatch(cell)
    if not isinstance(cell, Figure) or cell.value is None or not parts:
        return None
    digits = "#,##0" if "," in parts["whole"] else "0"
    digits += re.sub(r"\d", "0", parts["decimals"] or "")
    if parts["scale"]:
        digits += "%" if parts["scale"] == "%" else "E+00"
    before, after = (f'"{text}"' if text else "" for text in (parts["before"], parts["after"]))
    return before + digits + after

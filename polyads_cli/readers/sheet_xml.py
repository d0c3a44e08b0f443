"""What calamine does not tell about a sheet: its formulas and, in .ods, its merged cells and its durations."""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import IO, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from polyads_cli.readers.inputs import File

_HAS_FORMULA = re.compile(rb"[<:]f[ >/]")
_MOST_SHEET_COLUMNS = 16_384


class Area(NamedTuple):
    """A rectangle of cells, counted from 0, with its last row and column."""

    top: int
    left: int
    bottom: int
    right: int


class Formula(NamedTuple):
    area: Area
    is_calculated: bool  # as far as the file shows


class SheetMarks(NamedTuple):
    merged: list[Area]
    formulas: list[Formula]
    duration_columns: set[int]  # those with a format such as [h]:mm, where calamine gives times of day


def formulas_in_xlsx(file: File, sheet: str) -> list[Formula]:
    """The formulas of an .xlsx sheet.

    A library that writes a formula saves no value, or 0, and asks with fullCalcOnLoad for all to be calculated.
    A spreadsheet program clears that request when it saves.
    """
    with file.stored() as stream, zipfile.ZipFile(stream) as archive:
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        is_stale = any(_attributes(one).get("fullCalcOnLoad") in ("1", "true") for one in book.iterfind("{*}calcPr"))
        link = next(_attributes(one)["id"] for one in book.iterfind("{*}sheets/{*}sheet") if one.get("name") == sheet)
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        target = next(one.attrib["Target"] for one in links if one.get("Id") == link)
        path = posixpath.normpath(posixpath.join("/xl", target.replace("\\", "/"))).lstrip("/")
        member = next(name for name in archive.namelist() if name.replace("\\", "/").lower() == path.lower())
        if not _HAS_FORMULA.search(archive.read(member)):
            return []
        with archive.open(member) as xml:
            return list(_formulas(xml, is_stale))


def _formulas(xml: IO[bytes], is_stale: bool) -> Iterator[Formula]:
    # A row or a cell without an address follows the one before it.
    row = -1
    for _, element in ElementTree.iterparse(xml):
        if _name(element.tag) != "row":
            continue
        row = int(element.get("r", row + 2)) - 1
        column = -1
        for cell in element.iterfind("{*}c"):
            column = _area(cell.attrib["r"]).left if "r" in cell.attrib else column + 1
            formula = cell.find("{*}f")
            if formula is None:
                continue
            value = cell.findtext("{*}v")
            has_value = bool(value) or (value is not None and cell.get("t") == "str")
            area = _area(formula.attrib["ref"]) if formula.get("t") == "array" else Area(row, column, row, column)
            yield Formula(area, is_calculated=has_value and not is_stale)
        element.clear()


def _area(reference: str) -> Area:
    """From an address such as B2 or B2:C9."""
    corners = []
    for letters, digits in re.findall(r"([A-Z]+)\$?([0-9]+)", reference.upper()):
        column = 0
        for letter in letters:
            column = 26 * column + ord(letter) - ord("A") + 1
        corners.append((int(digits) - 1, column - 1))
    return Area(*corners[0], *corners[-1])


def ods_marks(file: File, sheet: str) -> SheetMarks:
    marks = SheetMarks([], [], set())
    with file.stored() as stream, zipfile.ZipFile(stream) as archive, archive.open("content.xml") as xml:
        duration_styles = _duration_styles(archive)
        for row, column, element, style in _ods_cells(xml, sheet):
            cell = _attributes(element)
            repeats = int(cell.get("number-columns-repeated", 1))
            if "time-value" in cell and style in duration_styles:
                marks.duration_columns.update(range(column, column + repeats))
            bottom = row + int(cell.get("number-rows-spanned", 1)) - 1
            right = column + int(cell.get("number-columns-spanned", 1)) - 1
            if (bottom, right) != (row, column):
                marks.merged.append(Area(row, column, bottom, right))
            if "formula" in cell:
                right += repeats - 1
                has_value = len(element) > 0 or any(key.endswith("value") for key in cell)
                marks.formulas.append(Formula(Area(row, column, bottom, right), is_calculated=has_value))
    return marks


def _duration_styles(archive: zipfile.ZipFile) -> set[str]:
    """The names of the cell styles whose hours run on past 24."""
    formats = set()
    format_of_style = {}
    for member in {"styles.xml", "content.xml"}.intersection(archive.namelist()):
        with archive.open(member) as xml:
            for _, element in ElementTree.iterparse(xml, ("start",)):
                about = _attributes(element)
                if _name(element.tag) == "body":
                    break
                if about.get("truncate-on-overflow") == "false":
                    formats.add(about.get("name"))
                if _name(element.tag) == "style" and "data-style-name" in about:
                    format_of_style[about["name"]] = about["data-style-name"]
    return {style for style, its_format in format_of_style.items() if its_format in formats}


def _ods_cells(xml: IO[bytes], sheet: str) -> Iterator[tuple[int, int, Element, str | None]]:
    """Each cell, with its row, its column and its style. The format writes a run of equal rows or cells once."""
    in_sheet = False
    column_styles: list[str | None] = []
    row = 0
    for event, element in ElementTree.iterparse(xml, ("start", "end")):
        kind = _name(element.tag)
        if event == "start" and kind == "table":
            in_sheet = _attributes(element).get("name") == sheet
        elif event == "start" and kind == "table-column" and in_sheet:
            about = _attributes(element)
            repeats = min(int(about.get("number-columns-repeated", 1)), _MOST_SHEET_COLUMNS)
            column_styles += [about.get("default-cell-style-name")] * repeats
        elif event == "end" and kind == "table-row":
            if in_sheet:
                column = 0
                for cell in element:
                    about = _attributes(cell)
                    default = column_styles[column] if column < len(column_styles) else None
                    yield row, column, cell, about.get("style-name", default)
                    column += int(about.get("number-columns-repeated", 1))
                row += int(_attributes(element).get("number-rows-repeated", 1))
            element.clear()


def _name(tag: str) -> str:
    """A tag or an attribute without its namespace, which differs between versions of a format."""
    return tag.rpartition("}")[2]


def _attributes(element: Element) -> dict[str, str]:
    return {_name(key): value for key, value in element.attrib.items()}

"""What calamine does not tell about a sheet: formulas that were never calculated, and the merged cells of .ods."""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import IO, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from polyads_cli.readers.inputs import File

_HAS_FORMULA = re.compile(rb"[<:]f[ >/]")


class Area(NamedTuple):
    """A rectangle of cells, counted from 0, with its last row and column."""

    top: int
    left: int
    bottom: int
    right: int


class SheetMarks(NamedTuple):
    merged: list[Area]
    uncalculated: list[Area]


def uncalculated_in_xlsx(file: File, sheet: str) -> list[Area]:
    """The formulas of an .xlsx sheet whose saved values cannot be trusted.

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
            return list(_uncalculated(xml, is_stale))


def _uncalculated(xml: IO[bytes], is_stale: bool) -> Iterator[Area]:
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
            if is_stale or not has_value:
                yield _area(formula.attrib["ref"]) if formula.get("t") == "array" else Area(row, column, row, column)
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
    marks = SheetMarks([], [])
    with file.stored() as stream, zipfile.ZipFile(stream) as archive, archive.open("content.xml") as xml:
        for row, column, cell in _ods_cells(xml, sheet):
            bottom = row + int(cell.get("number-rows-spanned", 1)) - 1
            right = column + int(cell.get("number-columns-spanned", 1)) - 1
            if (bottom, right) != (row, column):
                marks.merged.append(Area(row, column, bottom, right))
            if "formula" in cell and not any(key.endswith("value") for key in cell) and not cell["has-text"]:
                right += int(cell.get("number-columns-repeated", 1)) - 1
                marks.uncalculated.append(Area(row, column, bottom, right))
    return marks


def _ods_cells(xml: IO[bytes], sheet: str) -> Iterator[tuple[int, int, dict[str, str]]]:
    """The row, column and attributes of each cell. The format writes a run of equal rows or cells once."""
    in_sheet = False
    row = 0
    for event, element in ElementTree.iterparse(xml, ("start", "end")):
        if event == "start" and _name(element.tag) == "table":
            in_sheet = _attributes(element).get("name") == sheet
        elif event == "end" and _name(element.tag) == "table-row":
            if in_sheet:
                column = 0
                for cell in element:
                    attributes = _attributes(cell) | {"has-text": "yes" if len(cell) else ""}
                    yield row, column, attributes
                    column += int(attributes.get("number-columns-repeated", 1))
                row += int(_attributes(element).get("number-rows-repeated", 1))
            element.clear()


def _name(tag: str) -> str:
    """A tag or an attribute without its namespace, which differs between versions of a format."""
    return tag.rpartition("}")[2]


def _attributes(element: Element) -> dict[str, str]:
    return {_name(key): value for key, value in element.attrib.items()}

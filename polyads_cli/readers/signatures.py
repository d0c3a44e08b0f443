"""Tell a file's format from its first bytes, whatever it is called. Only the reader that it needs is imported."""

import re
import zipfile
from collections.abc import Sequence

from polyads_cli.errors import DataError, UsageError
from polyads_cli.readers.columnar import open_arrow
from polyads_cli.readers.inputs import File, failing_as
from polyads_cli.readers.parquet import open_parquet
from polyads_cli.readers.part import Part
from polyads_cli.spec.reading import ReadOptions

# A header may start with PARENT, so the magic word alone is not enough.
_PARQUET = re.compile(rb"PAR[1E].*[\x00-\x08\x0e-\x19]|PAR1$", re.DOTALL)
_STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01")
_SAS = re.compile(rb"\0{12}\xc2\xea\x81\x60")
_SPSS = re.compile(rb"\$FL[23]@\(#\)")
_OFFICE = b"\xd0\xcf\x11\xe0"
_EXPORT = "Export it as Parquet or CSV"
_SAVE = "Save the sheet as .xlsx or CSV"
_REFUSED = (
    (re.escape(_OFFICE), "a compressed workbook. Decompress it"),
    (rb"\x28\xb5\x2f\xfd", "compressed with zstd. Decompress it, or pipe it in"),
    (rb"\x04\x22\x4d\x18", "compressed with LZ4. Decompress it, or pipe it in"),
    (rb"7z\xbc\xaf\x27\x1c", "a 7-Zip archive. Unpack it"),
    (rb"Rar!\x1a\x07", "a RAR archive. Unpack it"),
    (rb".{257}ustar[\0 ][0 ][0\0]", "a tar archive. Unpack it"),
    (rb".{0,200}SPSS PORT FILE", "an SPSS portable file. Save it as .sav"),
    (rb".{8}ENCRYPTEDSAV", "an SPSS file with a password. Save it without one"),
    (rb"HEADER RECORD\*|\*\*COMPRESSED\*\* ", "a SAS transport file. Export it as .sas7bdat or CSV"),
    (rb"\0{12}\xc2\xea\x81\x63", "a SAS catalog of formats, which holds no data. Name the .sas7bdat file"),
    (rb"X\n\0\0\0|RD[XA][23]\n", f"an R data file. {_EXPORT}"),
    (rb"FEA1", "a Feather file of version 1. Export it as Parquet or Arrow"),
    (rb"SQLite format 3\0", "an SQLite database. Export the table as CSV"),
    (rb".{8}DUCK.\0\0\0", "a DuckDB database. Export the table as Parquet"),
    (rb"\0\x01\0\0Standard (Jet|ACE) DB", "an Access database. Export the table as CSV"),
    (rb"MATLAB [0-9.]+ MAT-file", f"a MATLAB file. {_EXPORT}"),
    (rb"\x89HDF\r\n", f"an HDF5 file. {_EXPORT}"),
    (rb"ORC[\x00-\x1f]", f"an ORC file. {_EXPORT}"),
    (rb"Obj\x01", f"an Avro file. {_EXPORT}"),
    (rb"\x93NUMPY", f"a NumPy array. {_EXPORT}"),
    (rb"\x80[\x04\x05]\x95", f"a Python pickle. {_EXPORT}"),
    (rb"%PDF-", "a PDF document. Ask for its table as CSV"),
    (rb"version https://git-lfs", "a Git LFS pointer. Fetch the data with git lfs pull"),
)
_REFUSED_ARCHIVES = (
    ("xl/workbook.bin", f"an Excel workbook in the binary .xlsb format. {_SAVE}"),
    ("mimetype", "an OpenDocument file, but no .ods workbook. Save its table as CSV"),
    ("Index/Document.iwa", f"an Apple Numbers file. {_SAVE}"),
    ("word/document.xml", "a Word document. Save its table as CSV"),
)


def open_file(file: File, options: ReadOptions, expected: Sequence[str], total_bytes: int) -> Part:
    """The reader of a file. `total_bytes` is the size of all the files that are stacked with it."""
    members = file.members()
    if suffix := _workbook_format(file, members):
        from polyads_cli.readers.workbooks import SheetPart

        return SheetPart(file, suffix, options.sheet, expected)
    if file.sheet:
        raise UsageError(f"A sheet is named after the # in {file.label}, but the file is no workbook. Leave that out.")
    for member, reason in _REFUSED_ARCHIVES:
        if member in members:
            raise DataError(f"Cannot read {file.label}: it is {reason}.")
    head = file.head(512)
    if not head:
        raise DataError(f"There is nothing in {file.label}: it is empty.")
    if _PARQUET.match(head[:64]):
        return open_parquet(file)
    if head.startswith((b"ARROW1\0\0", b"\xff\xff\xff\xff")):
        return open_arrow(file, is_stream=head.startswith(b"\xff"))
    for program, start in (("Stata", _STATA), ("SAS", _SAS), ("SPSS", _SPSS)):
        if start.match(head):
            from polyads_cli.readers.statistical import StatisticalPart

            return StatisticalPart(file, program, options.encoding)
    for pattern, reason in _REFUSED:
        if re.match(pattern, head, re.DOTALL):
            raise DataError(f"Cannot read {file.label}: it is {reason}.")
    from polyads_cli.readers.delimited import DelimitedPart

    return DelimitedPart(file, options, expected, total_bytes)


def _workbook_format(file: File, members: list[str]) -> str | None:
    if "xl/workbook.xml" in members:
        return ".xlsx"
    with file.stored() as stream:
        if "mimetype" in members:
            with failing_as(f"Cannot read {file.label}: it is damaged. Copy it again."):
                return ".ods" if b"spreadsheet" in zipfile.ZipFile(stream).read("mimetype") else None
        return ".xls" if stream.read(len(_OFFICE)) == _OFFICE else None

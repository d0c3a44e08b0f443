"""Tell a file's format from its first bytes, whatever it is called."""

import re
from collections.abc import Sequence

from polyads_cli.data.files.columnar import open_arrow, open_parquet
from polyads_cli.data.files.inputs import File
from polyads_cli.data.files.part import Part
from polyads_cli.errors import DataError
from polyads_cli.spec.reading import ReadOptions

# A header may start with PARENT, so the magic word alone is not enough.
_PARQUET = re.compile(rb"PAR[1E].*[\x00-\x08\x0e-\x19]|PAR1$", re.DOTALL)
_STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01")
_SAS = b"\0" * 12 + b"\xc2\xea\x81\x60"
_UNSUPPORTED = (
    (b"\xd0\xcf\x11\xe0", "an Excel workbook. Save the sheet as CSV"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd. Decompress it, or pipe it in"),
    (b"$FL2", "an SPSS file. Export it as CSV or as a Stata file"),
    (b"HEADER RECORD*", "a SAS transport file. Export it as .sas7bdat or CSV"),
    (b"X\n\0\0\0", "an R data file. Export it as Parquet or CSV"),
    (b"RDX3\n", "an R data file. Export it as Parquet or CSV"),
    (b"FEA1", "a Feather file of version 1. Export it as Parquet or Arrow"),
    (b"version https://git-lfs", "a Git LFS pointer. Fetch the data with git lfs pull"),
)


def open_file(file: File, options: ReadOptions, expected: Sequence[str]) -> Part:
    head = file.head(64)
    if not head:
        raise DataError(f"There is nothing in {file.label}: it is empty.")
    for start, reason in _UNSUPPORTED:
        if head.startswith(start):
            raise DataError(f"Cannot read {file.label}: it is {reason}.")
    if _PARQUET.match(head):
        return open_parquet(file)
    if head.startswith((b"ARROW1\0\0", b"\xff\xff\xff\xff")):
        return open_arrow(file, is_stream=head.startswith(b"\xff"))
    if _STATA.match(head) or head.startswith(_SAS):
        from polyads_cli.data.files.statistical import StatisticalPart

        return StatisticalPart(file, "SAS" if head.startswith(_SAS) else "Stata", options.encoding)
    from polyads_cli.data.files.delimited import DelimitedPart

    return DelimitedPart(file, options, expected)

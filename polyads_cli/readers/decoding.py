"""Find the encoding of a text file."""

import codecs
import re

from polyads_cli.errors import DataError, Notice
from polyads_cli.readers.inputs import File
from polyads_cli.spec.config import marked_encoding

_BLOCK = 1 << 22


def find_encoding(file: File, given: str | None) -> tuple[str, list[Notice]]:
    """Unicode if the file is, else the code page given, else the Western one, with a notice."""
    head = file.head(4096)
    marked = marked_encoding(head)
    if not marked and b"\0" in head.rstrip(b"\0") and not given:
        line = head.partition(b"\0")[0].count(b"\n") + 1
        raise DataError(
            f"Cannot read {file.label}: it is not Parquet or another known format, and the NUL byte on line {line} "
            "does not belong in text. Export it again as Parquet or CSV."
        )
    if marked:
        if not _decodes(file, marked):
            raise DataError(f"Cannot read {file.label}: it starts as Unicode text but does not stay so. Save it again.")
        return marked, []
    if b"\0" not in head.rstrip(b"\0") and _decodes(file, "utf-8"):
        return "utf-8", []
    if given:
        if not _decodes(file, given):
            raise DataError(f"Cannot read {file.label} as {given}. Name its code page with --encoding.")
        return given, []
    if _has_utf8_accents(file):
        raise DataError(
            f"Cannot read {file.label}: it seems to mix UTF-8 with another encoding, first on line "
            f"{_first_line_outside_utf8(file):,}, so one id could be read as two. "
            "Save all of it as UTF-8 or, if it has one code page, name that with --encoding."
        )
    message = (
        f"The text of {file.label} is not UTF-8, and is read as Western European (cp1252). "
        "If it has another code page, name it with --encoding."
    )
    # Both give each byte a letter of its own, so a wrong guess misspells ids but merges none.
    return "cp1252" if _decodes(file, "cp1252") else "latin-1", [Notice("encoding_assumed", message)]


def _first_line_outside_utf8(file: File) -> int:
    decoder, line = codecs.getincrementaldecoder("utf-8")(), 1
    with file.unpacked() as stream:
        while block := stream.read(_BLOCK):
            try:
                decoder.decode(block)
            except UnicodeDecodeError as error:
                return line + error.object[: error.start].count(b"\n")
            line += block.count(b"\n")
    return line


def _decodes(file: File, encoding: str) -> bool:
    decoder = codecs.getincrementaldecoder(encoding)()
    with file.unpacked() as stream:
        try:
            while block := stream.read(_BLOCK):
                decoder.decode(block)
            decoder.decode(b"", final=True)
        except UnicodeError:
            return False
    return True


def _has_utf8_accents(file: File) -> bool:
    with file.unpacked() as stream:
        return any(re.search(rb"\xc3[\x80-\xbf]", block) for block in iter(lambda: stream.read(_BLOCK), b""))

"""The smallest .sas7bdat that readers accept, since no Python library writes the format."""

import math
import struct

import polars as pl

PAGE = 4096
CELL = 8
MAGIC = bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")


def laid_out(size, fields):
    """`size` bytes, with some fields at their offsets. Integers take four bytes."""
    block = bytearray(size)
    for offset, value in fields.items():
        packed = struct.pack("<I", value) if isinstance(value, int) else value
        block[offset : offset + len(packed)] = packed
    return bytes(block)


def listing(signature, entries):
    body = b"".join(entries)
    return struct.pack("<IH6x", signature, len(body) + 8) + body + bytes(8)


def descriptions(frame, formats, deleted):
    columns = list(enumerate(frame.schema.items()))
    shown = [formats.get(name, "") for name in frame.columns]
    return [
        laid_out(480, {0: 0xF7F7F7F7, 20: CELL * frame.width, 24: frame.height, 28: len(deleted), 60: frame.height}),
        laid_out(12, {0: 0xF6F6F6F6, 4: frame.width}),
        listing(0xFFFFFFFD, [bytes(20), *(name.encode().ljust(32) for name in [*frame.columns, *shown])]),
        listing(0xFFFFFFFF, [struct.pack("<3H2x", 0, 28 + 32 * at, len(name)) for at, (name, _) in columns]),
        listing(0xFFFFFFFC, [struct.pack("<2I2xBx", CELL * at, CELL, 1 + (t == pl.String)) for at, (_, t) in columns]),
        *(
            laid_out(52, {0: 0xFFFFFBFE, 34: struct.pack("<3H", 0, 28 + 32 * at, len(name))})
            for at, name in enumerate(shown, frame.width)
        ),
    ]


def cell(value):
    if isinstance(value, str):
        return value.encode().ljust(CELL)
    return struct.pack("<d", math.nan if value is None else value)


def sas7bdat(frame, deleted=(), **formats):
    """A little-endian, 32-bit, UTF-8 file of one page of rows, with texts of up to eight bytes."""
    header = {0: MAGIC, 32: b"\x22\0\0\x22\0\x01\x021", 70: b"\x14", 84: b"SAS FILE", 156: b"DATA"}
    header |= {196: 1024, 200: PAGE, 204: 2, 216: b"9.0401M0"}
    parts = descriptions(frame, formats, deleted)
    about, end = {16: struct.pack("<3H", 0, len(parts), len(parts))}, PAGE
    for number, part in enumerate(parts):
        end -= len(part)
        about |= {24 + 12 * number: struct.pack("<2I", end, len(part)), end: part}
    rows = {16: struct.pack("<2H", 0x100, frame.height), 24: b"".join(cell(v) for row in frame.rows() for v in row)}
    if deleted:  # A flag in the page's type, and a bit for each row after the last.
        bits = sum(0x80 >> row for row in deleted)
        rows |= {16: struct.pack("<2H", 0x180, frame.height), 24 + len(rows[24]): bytes([bits])}
    return laid_out(1024, header) + laid_out(PAGE, about) + laid_out(PAGE, rows)

"""The format of every file in a work folder: named arrays, with a version, an owner and a checksum.

    magic (8 bytes) | format version (uint32) | header length (uint32) | JSON header | arrays | CRC-32 of all before

Numbers are little-endian. The header holds the job's fingerprint, the record's name and each array's type and shape.
"""

import json
import math
import os
import struct
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from polyads_cli.runtime.files import replacing

MAGIC = b"POLYADS\x00"
FORMAT_VERSION = 1
SUFFIX = ".polyads"
_OPENING = struct.Struct("<8sII")
_CHECKSUM = struct.Struct("<I")
_ALIGNMENT = 8

Arrays = dict[str, np.ndarray]


def write_private(path: Path, pieces: Iterable[Any]) -> None:
    """Write a file that only its owner can read."""
    with (
        replacing(path) as temporary,
        open(temporary, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file,
    ):
        for piece in pieces:
            file.write(piece)


def write_record(path: Path, fingerprint: str, arrays: Mapping[str, np.ndarray]) -> None:
    shapes = {name: [array.dtype.str, array.shape] for name, array in arrays.items()}
    header = json.dumps({"fingerprint": fingerprint, "name": path.name, "arrays": shapes}).encode()
    header += b" " * (-len(header) % _ALIGNMENT)
    pieces: list[Any] = [_OPENING.pack(MAGIC, FORMAT_VERSION, len(header)), header]
    for array in arrays.values():
        pieces += [np.ascontiguousarray(array).reshape(-1).view(np.uint8), bytes(-array.nbytes % _ALIGNMENT)]
    checksum = 0
    for piece in pieces:
        checksum = zlib.crc32(piece, checksum)
    write_private(path, [*pieces, _CHECKSUM.pack(checksum)])


def read_record(path: Path, fingerprint: str) -> Arrays | None:
    """The arrays of a record, or None if it is missing, damaged, renamed or from another job."""
    try:
        content = np.fromfile(path, dtype=np.uint8)
    except OSError:
        return None
    body = content.data[: -_CHECKSUM.size]
    if len(body) < _OPENING.size or _CHECKSUM.pack(zlib.crc32(body)) != content[len(body) :].tobytes():
        return None
    magic, version, header_length = _OPENING.unpack_from(body)
    if (magic, version) != (MAGIC, FORMAT_VERSION):
        return None
    position = _OPENING.size + header_length
    header = json.loads(bytes(body[_OPENING.size : position]))
    if (header["fingerprint"], header["name"]) != (fingerprint, path.name):
        return None
    arrays = {}
    for name, (dtype, shape) in header["arrays"].items():
        length = math.prod(shape) * np.dtype(dtype).itemsize
        arrays[name] = content[position : position + length].view(dtype).reshape(shape)
        position += length + -length % _ALIGNMENT
    return arrays

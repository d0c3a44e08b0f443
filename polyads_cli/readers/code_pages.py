"""What pyreadstat leaves open about the encoding of a Stata, SAS or SPSS file."""

import re
import struct
from pathlib import Path

from polyads_cli.readers.inputs import File

STATA_13 = b"<stata_dta><header><release>117</release>"

_SAS_ENCODING_AT = 70
_SAS_UNSTATED = (0, 28, 204)  # none, US-ASCII and "any"
# SPSS describes the machine in a record of type 7, subtype 3, with eight integers. The last is the code page.
_SPSS_MACHINE = (7, 3, 4, 8)
_SPSS_UNSTATED = range(5)  # Releases before 16 write 2 or 3, for ASCII, whatever the text is.
_SPSS_DICTIONARY_BYTES = 1 << 24

_STRL = 32768  # the type of a long string in Stata
_STRL_HEADER = "3sIIBI"  # GSO, its variable, its row, its kind and its length
_STRL_TEXT = 130  # The other kind is binary.
_MAP = "14Q"  # where each section starts
_STRLS_SECTION = 10
_NAME_BYTES = 33
_DESCRIPTION_BYTES = 1 << 21  # holds the types and names of as many variables as Stata allows


def states_encoding(file: File, program: str) -> bool:
    """Whether a file says what its encoding is. pyreadstat reports a default in the same way as a statement."""
    if program == "Stata":
        return bool(re.search(rb"<release>1(1[89]|2)", file.head(64)))  # Unicode from format 118 on
    if program == "SAS":
        return any(code not in _SAS_UNSTATED for code in file.head(_SAS_ENCODING_AT + 1)[_SAS_ENCODING_AT:])
    dictionary = file.head(_SPSS_DICTIONARY_BYTES)
    for order in "<>":
        start = dictionary.find(struct.pack(f"{order}4i", *_SPSS_MACHINE))
        if 0 <= start <= len(dictionary) - struct.calcsize("12i"):
            return struct.unpack_from(f"{order}12i", dictionary, start)[-1] not in _SPSS_UNSTATED
    return False


def with_unicode_strls(content: str | bytes, code_page: str) -> tuple[str | bytes, set[str]]:
    """A Stata 13 file with its long strings in UTF-8, and the names of their variables.

    pyreadstat decodes long strings as UTF-8 whatever it is told, while Stata 13 writes them in its code page.
    """
    if isinstance(content, str):
        with open(content, "rb") as stream:
            names = _strl_names(stream.read(_DESCRIPTION_BYTES))
    else:
        names = _strl_names(content)
    if not names:
        return content, names
    whole = Path(content).read_bytes() if isinstance(content, str) else content
    order, map_start, sections = _stata_map(whole)
    start = sections[_STRLS_SECTION] + len(b"<strls>")
    header = struct.Struct(order + _STRL_HEADER)
    entries = []
    end = start
    while whole.startswith(b"GSO", end):
        *fields, length = header.unpack_from(whole, end)
        end += header.size + length
        entries.append((fields, whole[end - length : end]))
    if all(_is_utf8(data) for fields, data in entries if fields[-1] == _STRL_TEXT):
        return content, names
    rewritten = bytearray()
    for fields, data in entries:
        if fields[-1] == _STRL_TEXT:
            data = data.decode(code_page).encode()
        rewritten += header.pack(*fields, len(data)) + data
    growth = len(rewritten) - (end - start)
    result = bytearray(whole[:start] + rewritten + whole[end:])
    moved = [offset + growth if offset > start else offset for offset in sections]
    struct.pack_into(order + _MAP, result, map_start, *moved)
    return bytes(result), names


def _stata_map(head: bytes) -> tuple[str, int, tuple[int, ...]]:
    """The byte order, the place of the map, and the map."""
    order = "<" if b"<byteorder>LSF" in head[:100] else ">"
    start = head.index(b"</header><map>") + len(b"</header><map>")
    return order, start, struct.unpack_from(order + _MAP, head, start)


def _strl_names(head: bytes) -> set[str]:
    order = _stata_map(head)[0]
    (variables,) = struct.unpack_from(order + "H", head, head.index(b"<K>") + len(b"<K>"))
    types = struct.unpack_from(f"{order}{variables}H", head, head.index(b"<variable_types>") + len(b"<variable_types>"))
    start = head.index(b"<varnames>") + len(b"<varnames>")
    places = [start + _NAME_BYTES * number for number, kind in enumerate(types) if kind == _STRL]
    return {head[place : place + _NAME_BYTES].partition(b"\0")[0].decode("latin-1") for place in places}


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeError:
        return False
    return True

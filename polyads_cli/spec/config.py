"""Config files: TOML as editors save it, with paths relative to the file."""

import codecs
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from polyads_cli.errors import UsageError, suggest

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_STRING_OR_COMMENT = r"""(?s:"{3}.*?"{3}|'{3}.*?'{3})|"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#.*"""
_ADDRESS = re.compile(r"\w{2,}://.*|(?:[\w.-]{2,}|\[[0-9a-fA-F:]+\]):\d+")  # tcp://host, or host:port
_BACKSLASH_ADVICE = "Write a Windows path with forward slashes, or between single quotes, as in 'C:\\data\\edges.csv'."


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a text's first bytes give away: by a byte-order mark, or by the zeros of UTF-16."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even = head[0:4096:2]
    odd = head[1:4096:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 3 * zeros.count(0) > len(zeros) and 10 * others.count(0) < len(others):
            return encoding
    return None


def read_config(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The values in a TOML file, with top-level keys in lower case and with underscores."""
    import tomllib  # Every fit imports this module, and few read a config.

    file = Path(path)
    label = f"The config '{file.name}'"
    text = _tidy(_decode(_read_bytes(file, label), label))
    _refuse_escaped_paths(text, label)
    try:
        parsed = tomllib.loads(text)
    except tomllib.TOMLDecodeError as problem:
        raise UsageError(_explain(str(problem), text, label)) from None
    except (RecursionError, ValueError):
        raise UsageError(f"{label} holds a value that is too long or too deeply nested.") from None
    values: dict[str, Any] = {}
    for key, value in parsed.items():
        name = key.strip().lower().lstrip("-").replace("-", "_")
        if name in values:
            raise UsageError(f"{label} sets '{name}' twice, in two spellings. Keep one.")
        values[name] = value
    return values


def _read_bytes(file: Path, label: str) -> bytes:
    try:
        return file.read_bytes()
    except FileNotFoundError:
        nearest = suggest(file.name, (other.name for other in file.parent.glob("*.toml*")))
        raise UsageError(f"There is no config file '{file}'.{nearest}") from None
    except (OSError, ValueError):
        raise UsageError(f"{label} cannot be opened. Check that it is a file that you may read.") from None


def _decode(content: bytes, label: str) -> str:
    marked = marked_encoding(content)
    try:
        return content.decode(marked or "utf-8")
    except UnicodeError:
        text = content.decode("cp1252", errors="replace")
    values = re.sub(_STRING_OR_COMMENT, lambda found: "" if found[0].startswith("#") else found[0], text)
    # Western text has its accents one or two at a time. Runs of them are another script, and Ã. is UTF-8.
    if marked or re.search(r"[^\0-\x7f]{3}|Ã[^\0-\x7f]|\ufffd", values):
        raise UsageError(f"{label} is not in UTF-8, UTF-16 or Western European text throughout. Save it as UTF-8.")
    return text


def _tidy(text: str) -> str:
    """Plain line ends, and plain spaces outside strings: text pasted from a document has other ones."""
    text = re.sub(r"\r+\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x1a")
    return re.sub(f"({_STRING_OR_COMMENT})|[\u00a0\u202f\u200b\ufeff]", lambda found: found[1] or " ", text)


def _refuse_escaped_paths(text: str, label: str) -> None:
    """TOML reads "data\\new.csv" with a line break in it, and says nothing."""
    for found in re.finditer(_STRING_OR_COMMENT, text):
        string = found[0]
        if not string.startswith('"') or string.startswith('"""') or string == '"\\t"':
            continue
        escapes = re.findall(r"\\(u[0-9A-Fa-f]{4}|U[0-9A-Fa-f]{8}|.)", string)
        if any(len(escape) == 1 and escape not in '\\"' for escape in escapes):
            line = text.count("\n", 0, found.start()) + 1
            raise UsageError(f"{label} has a backslash between double quotes on line {line}. {_BACKSLASH_ADVICE}")


def _explain(problem: str, text: str, label: str) -> str:
    lines = text.rstrip().split("\n")
    place = re.search(r"at line (\d+)", problem)
    number = min(int(place[1]), len(lines)) if place else len(lines)
    line = lines[number - 1]
    if re.search("[“”‘’„«»]", line):
        advice = 'It has curly quotes: type straight ones (").'
    elif "overwrite" in problem or "twice" in problem:
        advice = "It sets a key for the second time. Give several values as a list, as in table = ['a.csv', 'b.csv']."
    elif "\\" in line:
        advice = _BACKSLASH_ADVICE
    elif re.search(r"=\s*(True|False|TRUE|FALSE)\b", line):
        advice = "Write true and false in lower case."
    elif re.search(r"=\s*-?\d+,\d+\s*$", line):
        advice = "Write numbers with a decimal point and no commas."
    elif not place or "Unclosed" in problem:
        advice = "A quote or a bracket is left open, or a comma is missing, there or above."
    else:
        advice = 'Write key = value, with text between quotes, as in dims = "i,j,t".'
    return f"{label} is not valid TOML at line {number}. {advice}"


def anchor_paths(values: dict[str, Any], folder: Path, path_kinds: Mapping[str, str]) -> dict[str, Any]:
    """The same values, with each file name taken as relative to `folder`."""
    return {key: _anchor(value, folder, path_kinds.get(key, "")) for key, value in values.items()}


def _anchor(value: Any, folder: Path, kind: str) -> Any:
    if kind and isinstance(value, list | tuple):
        return [_anchor(item, folder, kind) for item in value]
    if kind == "after=" and isinstance(value, Mapping):
        return {key: _anchor(item, folder, "whole") for key, item in value.items()}
    if not isinstance(value, str):
        return value
    if kind == "after=" and "=" in value:
        key, _, name = value.partition("=")
        return f"{key}={_anchor_name(name, folder)}"
    if kind == "before:" and ":" in value:
        name, _, rest = value.rpartition(":")
        return f"{_anchor_name(name, folder)}:{rest}"
    return _anchor_name(value, folder) if kind == "whole" else value


def _anchor_name(name: str, folder: Path) -> str:
    name = name.strip()
    if name in ("", "-") or _ADDRESS.fullmatch(name):
        return name
    path = folder / os.path.expanduser(name)
    # A config written on Windows also runs on the batch nodes.
    return str(path if os.path.exists(path) else folder / os.path.expanduser(name.replace("\\", "/")))

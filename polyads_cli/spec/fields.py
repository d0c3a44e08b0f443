"""Options declared once, as dataclass fields, for flags, config files and Python keywords alike."""

import dataclasses
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from polyads_cli import hints
from polyads_cli.errors import UsageError, suggest

T = TypeVar("T")
Parser = Callable[[Any], Any]

_BYTES_IN = {"": 1, "K": 2**10, "M": 2**20, "G": 2**30, "T": 2**40}
_LARGEST_WHOLE = 2**63 - 1


def option(default: Any, parse: Parser, help: str, metavar: str = "", *, repeat: bool = False, path: str = "") -> Any:
    """A field that is also an option. `parse` takes text, TOML or Python values and raises ValueError.

    `path` says where a file name sits in the value, so that a config can anchor it: "whole", "after=" or "before:".
    """
    metadata = {"parse": parse, "help": help, "metavar": metavar, "repeat": repeat, "path": path}
    return dataclasses.field(default=default, metadata=metadata)


def options_of(*groups: Any) -> dict[str, dataclasses.Field[Any]]:
    """The option fields of some dataclasses, by name."""
    return {field.name: field for group in groups for field in dataclasses.fields(group) if "parse" in field.metadata}


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def refuse_unknown(given: Iterable[str], known: Iterable[str]) -> None:
    names = list(known)
    for name in given:
        if name not in names:
            advice = f" {hints.OPTIONS[name]}" if name in hints.OPTIONS else suggest(name, names)
            raise UsageError(f"There is no option '{name}'.{advice}")


def build(group: type[T], given: Mapping[str, Any]) -> T:
    """An instance of `group` from those of the given values that are its options. None means not given."""
    options = options_of(group)
    return group(**{name: parsed(options[name], given[name]) for name in options if given.get(name) is not None})


def parsed(field: dataclasses.Field[Any], value: Any) -> Any:
    try:
        return field.metadata["parse"](value)
    except ValueError as problem:
        raise UsageError(f"{flag_of(field.name)} {problem}.") from None


def text(value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value).strip():
        raise ValueError("takes text that is not empty")
    return str(os.fspath(value))


def switch(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError("takes true or false")
    return value


def choice(*allowed: str) -> Parser:
    def parse(value: Any) -> str:
        if not isinstance(value, str) or value not in allowed:
            raise ValueError(f"takes one of {', '.join(allowed)}, not '{value}'")
        return value

    return parse


def _finite(value: Any) -> float:
    """The value as a finite number, or else NaN, which fails every check of a range."""
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan
    return number if math.isfinite(number) else math.nan


def whole(least: int, most: int = _LARGEST_WHOLE) -> Parser:
    """A whole number, which may be written as 1e9."""

    def parse(value: Any) -> int:
        number = _finite(value)
        if number.is_integer():
            exact = int(value) if str(value).isdecimal() else int(number)
            if least <= exact <= most:
                return exact
        upper = "up" if most == _LARGEST_WHOLE else f"to {most:,}"
        raise ValueError(f"takes a whole number from {least} {upper}, not '{value}'")

    return parse


def between(low: float, high: float, *, or_high: bool = False) -> Parser:
    """A number strictly between two bounds, or at the upper one if `or_high`."""

    def parse(value: Any) -> float:
        number = _finite(value)
        if not (low < number < high or (or_high and number == high)):
            raise ValueError(f"takes a number between {low:g} and {high:g}, not '{value}'")
        return number

    return parse


def size(value: Any) -> int:
    """Bytes, from 8G, 512MB or a plain number."""
    match = re.fullmatch(r"(\d{1,18}(?:\.\d+)?)\s*([KMGT]?)(?:I?B)?", str(value).strip().upper())
    if not match or not float(match[1]):
        raise ValueError(f"takes a size such as 8G or 500M, not '{value}'")
    return int(float(match[1]) * _BYTES_IN[match[2]])


def several(value: Any) -> tuple[Any, ...]:
    return tuple(value) if isinstance(value, list | tuple) else (value,)


def texts(value: Any) -> tuple[str, ...]:
    return tuple(text(item) for item in several(value))


def names(value: Any) -> tuple[str, ...]:
    """Distinct names, from 'a,b' or a list."""
    items = value.split(",") if isinstance(value, str) else several(value)
    if not all(isinstance(item, str) and item.strip() for item in items):
        raise ValueError("takes names with commas between them, as in i,j")
    found = tuple(item.strip() for item in items)
    if len(set(found)) < len(found):
        raise ValueError("has the same name twice")
    return found


def assignments(form: str, left: Parser, right: Parser) -> Parser:
    """Pairs, from 'a=b' texts or a mapping."""

    def parse(value: Any) -> tuple[tuple[Any, Any], ...]:
        pairs: list[Any] = []
        for item in several(value):
            if isinstance(item, Mapping):
                pairs.extend(item.items())
            elif isinstance(item, str) and "=" in item:
                pairs.append([side.strip() for side in item.split("=", 1)])
            else:
                raise ValueError(f"takes {form}")
        return tuple((left(key), right(item)) for key, item in pairs)

    return parse

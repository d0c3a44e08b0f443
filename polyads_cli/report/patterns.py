"""Choose terms by name or by pattern: `*`, `?` and ranges of levels such as `{0..13}`."""

import re
from collections.abc import Sequence

from polyads_cli.errors import UsageError, suggest

_WILDCARD = re.compile(r"(\*+|\?|\{[^{}]+?\.\.[^{}]+\})")
_MAX_WILDCARDS = 6


def matching(pattern: str, terms: Sequence[str]) -> list[str]:
    """The terms that a pattern stands for. A term's exact name stands for that term alone."""
    return list(captures(pattern, terms))


def captures(pattern: str, terms: Sequence[str]) -> dict[str, list[str]]:
    """The same terms, each with what the pattern's wildcards matched in it."""
    if pattern in terms:
        return {pattern: []}
    pieces = _WILDCARD.split(pattern)
    wildcards = pieces[1::2]
    if len(wildcards) > _MAX_WILDCARDS:
        raise UsageError(f"The pattern '{pattern}' has more than {_MAX_WILDCARDS} wildcards. Shorten it.")
    regex = re.compile("".join(_regex(piece) if k % 2 else re.escape(piece) for k, piece in enumerate(pieces)), re.S)
    ranges = {k: piece[1:-1].split("..", 1) for k, piece in enumerate(wildcards, 1) if piece.startswith("{")}
    return {
        term: list(found.groups())
        for term in terms
        if (found := regex.fullmatch(term)) and all(_within(found[k], *ends) for k, ends in ranges.items())
    }


def require(pattern: str, terms: Sequence[str], flag: str) -> list[str]:
    """The terms that a pattern stands for, which must be some."""
    if found := matching(pattern, terms):
        return found
    listed = ", ".join(terms[:6]) + (", ..." if len(terms) > 6 else "")
    raise UsageError(f"{flag}: no term matches '{pattern}'.{suggest(pattern, terms)} The terms are: {listed}")


def _regex(wildcard: str) -> str:
    # A range takes a whole level, so that *{0..3} does not match the last digit of 12.
    return {"*": "(.*)", "?": "(.)", "{": r"(?<![-\d.])([^:]+)(?![\d.])"}[wildcard[0]]


def _within(level: str, low: str, high: str) -> bool:
    """Between two numbers, or else between two texts, which orders ISO dates."""
    low, high = low.strip(), high.strip()
    try:
        ends = float(low), float(high)
    except ValueError:
        return low <= level <= high
    try:
        return ends[0] <= float(level) <= ends[1]
    except ValueError:
        return False

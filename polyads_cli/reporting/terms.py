"""The names of terms: choosing them by pattern, finding the levels of a factor in them, and renaming them."""

import ast
import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

from polyads_cli.errors import UsageError, suggest
from polyads_cli.inference.result import Result

_WILDCARD = re.compile(r"(\*+|\?|\{[^{}]+?\.\.[^{}]+\})")
# The time to match a pattern grows as a power of their number.
_MAX_WILDCARDS = 6
# A level holds no colon, unless it ends in a time of day.
_LEVEL = r"(?P<level>[^:]*\d\d(?::\d\d){1,2}(?:\.\d+)?|[^:]*)"
_TERM = re.compile(rf"(?P<before>(?:[^:]+:)*?)(?P<factor>[^:]+)::{_LEVEL}(?P<after>:.*)?", re.S)
_DATE = re.compile(r"\d{4}-\d\d.*")
_LOW = "low"
_HIGH = "high"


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
    matched = {}
    for term in terms:
        found = regex.fullmatch(term)
        if found and all(_within(found[k], *map(str.strip, ends)) for k, ends in ranges.items()):
            matched[term] = list(found.groups())
    return matched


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
    try:
        ends = float(low), float(high)
    except ValueError:
        return low <= level <= high
    try:
        return ends[0] <= float(level) <= ends[1]
    except ValueError:
        return False


@dataclass(frozen=True)
class Series:
    """The terms that differ only in the level of one factor, by level."""

    name: str
    factor: str
    terms: dict[str, str]

    @property
    def is_over_time(self) -> bool:
        return len(self.terms) > 1 and _are_times(self.terms)


def find_series(terms: Sequence[str]) -> list[Series]:
    found: dict[str, Series] = {}
    for term in terms:
        if parts := _TERM.fullmatch(term):
            name = parts["before"] + parts["factor"] + (parts["after"] or "")
            found.setdefault(name, Series(name, parts["factor"], {})).terms[parts["level"]] = term
    return list(found.values())


def reference_levels(saved: str) -> list[str]:
    """Several references are saved with commas between them, which no number or date holds."""
    levels = saved.split(", ")
    return levels if _are_times(levels) else [saved]


def _are_times(levels: Collection[str]) -> bool:
    return numeric(levels) or all(map(_DATE.fullmatch, levels))


def numeric(levels: Iterable[str]) -> bool:
    try:
        return all(math.isfinite(float(level)) for level in levels)
    except ValueError:
        return False


def in_order(levels: Iterable[str]) -> list[str]:
    """Numbers by size, and other levels with the digits in them read as numbers."""
    distinct = list(dict.fromkeys(levels))
    if numeric(distinct):
        return sorted(distinct, key=float)
    return sorted(distinct, key=lambda level: re.sub(r"\d+", lambda digits: digits[0].zfill(30), level))


def binned_end(results: Sequence[Result], factor: str, level: str) -> str | None:
    """The end at which each of the results clips the factor to this level, which then stands for all beyond."""
    ends = {_end(result, factor, level) for result in results}
    return ends.pop() if len(ends) == 1 else None


def label_of(results: Sequence[Result], factor: str, level: str) -> str | None:
    """The date or the value label that a level's number stands for, unless the results disagree on it."""
    labels = set()
    for result in results:
        with suppress(KeyError, TypeError):
            labels.add(str(result.model["level_labels"][factor][level]))
    return labels.pop() if len(labels) == 1 else None


def in_words(results: Sequence[Result], factor: str, level: str) -> str:
    text = label_of(results, factor, level) or level
    return text + {_LOW: " or less", _HIGH: " or more", None: ""}[binned_end(results, factor, level)]


def in_signs(results: Sequence[Result], factor: str, level: str) -> str:
    sign = {_LOW: "≤ ", _HIGH: "≥ ", None: ""}[binned_end(results, factor, level)]
    return sign + (label_of(results, factor, level) or re.sub(r"^-(?=\d)", "−", level))


def with_term(results: Sequence[Result], term: str) -> list[Result]:
    """The results whose model has a term, with an estimate or without."""
    return [result for result in results if term in terms_of(result)]


def terms_of(result: Result) -> set[str]:
    return {c.term for c in result.coefficients} | {dropped.term for dropped in result.dropped}


def definitions_of(result: Result) -> Mapping[str, str]:
    """What `--define` made, by name."""
    return result.model.get("define") or {}


def _end(result: Result, factor: str, level: str) -> str | None:
    # Python reads the arithmetic of a formula well enough to find its outermost call. If it cannot, nothing is marked.
    with suppress(SyntaxError, ValueError, RecursionError, MemoryError):
        bounds = _bounds(_parsed(factor), definitions_of(result))
        return next((end for end, bound in zip((_LOW, _HIGH), bounds, strict=True) if bound == float(level)), None)
    return None


def _parsed(expression: str) -> ast.expr:
    return ast.parse(expression.strip().replace("`", ""), mode="eval").body


def _bounds(node: ast.expr, definitions: Mapping[str, str]) -> list[object]:
    match node:
        case ast.Name(name) if name in definitions:
            others = {key: value for key, value in definitions.items() if key != name}
            return _bounds(_parsed(str(definitions[name])), others)
        case ast.Call(ast.Name("coalesce" | "I"), [first, *_]):
            return _bounds(first, definitions)
        case ast.Call(ast.Name("clip"), [_, low, high]):
            return [ast.literal_eval(low), ast.literal_eval(high)]
        case ast.Call(ast.Name("min" | "max" as name), [first, second]):
            bound, inner = (first, second) if isinstance(first, ast.Constant | ast.UnaryOp) else (second, first)
            least, most = _bounds(inner, definitions)
            return [ast.literal_eval(bound), most] if name == "max" else [least, ast.literal_eval(bound)]
    return [None, None]


def new_names(
    renames: Sequence[str], results: Sequence[Result], terms: Sequence[str], others: Sequence[str]
) -> dict[str, str]:
    """`others` are what else has a name. An exact name wins over a pattern, and a later pattern over an earlier."""
    known = [*terms, *others]
    exact: dict[str, str] = {}
    by_pattern: dict[str, str] = {}
    for text in renames:
        old = max((name for name in known if text.startswith(name + "=")), key=len, default=None)
        pattern = _pattern_in(text, terms)
        # A test goes by its pattern, as in --wald "t::*". A * in the new name shows that the terms are meant.
        means_terms = old is None or (old == pattern and old not in terms and "*" in text[len(old) :])
        if pattern and means_terms:
            by_pattern |= _by_pattern(pattern, text[len(pattern) + 1 :], results, terms)
        elif old is not None:
            exact[old] = text[len(old) + 1 :]
        else:
            hint = suggest(text.rpartition("=")[0] or text, known)
            raise UsageError(
                f"--rename takes TERM=NAME, and '{text}' does not start with a term, pattern or test and '='.{hint}"
            )
    return by_pattern | exact


def _pattern_in(text: str, terms: Sequence[str]) -> str | None:
    """A term may hold '=' too, so each one is tried."""
    starts = (text[:k] for k, sign in enumerate(text) if sign == "=")
    return next((start for start in starts if matching(start, terms)), None)


def _by_pattern(pattern: str, name: str, results: Sequence[Result], terms: Sequence[str]) -> dict[str, str]:
    """Each * in the name takes what the next wildcard matched."""
    levels = {term: (series.factor, level) for series in find_series(terms) for level, term in series.terms.items()}
    first, *rest = name.split("*")
    names = {}
    for term, matched in captures(pattern, terms).items():
        if len(rest) > len(matched):
            raise UsageError(f"--rename '{pattern}={name}' has more * in the name than wildcards in the pattern.")
        if term in levels:
            factor, level = levels[term]
            words = in_words(with_term(results, term), factor, level)
            matched = [words if text == level else text for text in matched]
        names[term] = first + "".join(text + after for text, after in zip(matched, rest, strict=False))
    if len(set(names.values())) < len(names):
        raise UsageError(f"--rename '{pattern}={name}' gives two terms one name. Put a * in it for each wildcard.")
    return names

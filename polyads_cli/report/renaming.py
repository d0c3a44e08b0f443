"""`--rename`: other names for terms, tests and effects, one at a time or by pattern."""

from collections.abc import Sequence

from polyads_cli.errors import UsageError, suggest
from polyads_cli.inference.result import Result
from polyads_cli.report import level_names, patterns
from polyads_cli.report.event_series import find_series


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
        if pattern and (old is None or (old == pattern and old not in terms and "*" in text[len(old) :])):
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
    return next((start for start in starts if patterns.matching(start, terms)), None)


def _by_pattern(pattern: str, name: str, results: Sequence[Result], terms: Sequence[str]) -> dict[str, str]:
    """Each * in the name takes what the next wildcard matched."""
    levels = {term: (series.factor, level) for series in find_series(terms) for level, term in series.terms.items()}
    first, *rest = name.split("*")
    names = {}
    for term, matched in patterns.captures(pattern, terms).items():
        if len(rest) > len(matched):
            raise UsageError(f"--rename '{pattern}={name}' has more * in the name than wildcards in the pattern.")
        if term in levels:
            factor, level = levels[term]
            words = level_names.in_words(level_names.with_term(results, term), factor, level)
            matched = [words if text == level else text for text in matched]
        names[term] = first + "".join(text + after for text, after in zip(matched, rest, strict=False))
    if len(set(names.values())) < len(names):
        raise UsageError(f"--rename '{pattern}={name}' gives two terms one name. Put a * in it for each wildcard.")
    return names

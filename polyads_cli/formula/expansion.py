"""Terms to the columns of the model: each factor becomes its dummies.

The levels of a factor: their order, their names, and which of them a `ref=` means.
"""

import itertools
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time
from typing import Any

import polars as pl

from polyads_cli.errors import UsageError
from polyads_cli.formula.compile import Schema, as_number, compiled
from polyads_cli.formula.syntax import (
    MAX_TERMS,
    Categorical,
    Constant,
    Dummy,
    Formula,
    Membership,
    Node,
    Number,
    Term,
    Text,
    Truth,
    Variable,
    spelling,
)
from polyads_cli.formula.values import number_in

_SHOWN = 20


def ordered_levels(values: pl.Series, stored: pl.DataType) -> tuple[Constant, ...]:
    """Distinct values in natural order, each spelled as it appears in a term's name."""
    if values.dtype.is_float():
        # Through text, so that a level stored as the Float32 0.1 is named 0.1.
        numbers = {float(text) + 0.0 for text in _as_stored(values, stored).drop_nulls().cast(pl.String)}
        return tuple(_constant(number) for number in sorted(filter(math.isfinite, numbers)))
    distinct = set(values.drop_nulls().to_list())
    if not all(isinstance(value, str) for value in distinct):
        return tuple(map(_constant, sorted(distinct)))
    if all(number_in(text) is not None for text in distinct):
        return tuple(map(_constant, sorted(distinct, key=lambda text: (number_in(text), text))))
    return tuple(map(_constant, sorted(distinct, key=_natural)))


def _as_stored(values: pl.Series, stored: pl.DataType) -> pl.Series:
    return values.cast(stored) if values.dtype.is_float() and stored.is_float() else values


def _constant(value: Any) -> Constant:
    if isinstance(value, bool):
        return Truth(value, typed=str(value).lower())
    if isinstance(value, datetime) and value.time() == time():
        value = value.date()
    if isinstance(value, str | date):
        return Text(str(value), typed=str(value) or "''")
    return Number(value, typed=str(value).removesuffix(".0"))


def _natural(text: str) -> tuple[list[tuple[int, str]], str]:
    """Runs of digits by value; letters without regard to case or accents, which only break ties."""
    letters = "".join(letter for letter in unicodedata.normalize("NFD", text) if not unicodedata.combining(letter))
    runs = re.split(r"([0-9]+)", letters.casefold())
    return [(len(run.lstrip("0")), run.lstrip("0")) if place % 2 else (0, run) for place, run in enumerate(runs)], text


def find_level(subject: Node, values: pl.Series, stored: pl.DataType, reference: Constant) -> Constant:
    """The one level that equals a reference, by the rules of ==."""
    name = spelling(subject)
    frame = _as_stored(values, stored).to_frame("level")
    try:
        equal = as_number(Membership(Variable("level"), (reference,)), frame.schema)
        found: Sequence[Constant] = ordered_levels(frame.filter(equal == 1).to_series(), stored)
    except UsageError:
        found = ()
    if len(found) == 1:
        return found[0]
    levels = ordered_levels(values, stored)
    listed = ", ".join(map(spelling, levels[:_SHOWN])) + (", ..." if len(levels) > _SHOWN else "")
    if found:
        raise UsageError(f"ref={spelling(reference)} fits several levels of '{name}'. Put it in quotes.", listed)
    raise UsageError(
        f"ref={spelling(reference)} is not among the {len(levels):,} levels of '{name}'. "
        "Choose one that is in the data; --show-values lists them.",
        listed,
    )


_MAX_CROSSED = MAX_TERMS.bit_length()  # any more factors, of two levels each, would pass MAX_TERMS


@dataclass(frozen=True)
class ModelColumn:
    """One coefficient's covariate: the product of its factors."""

    name: str
    factors: tuple[Node, ...]


@dataclass(frozen=True)
class Expansion:
    """The columns in order, and for each factor that leaves out a level, that level (several: joined by ', ')."""

    columns: tuple[ModelColumn, ...]
    references: dict[str, str]


@dataclass(frozen=True)
class _Dummies:
    """A factor within a term. It leaves out `references` if there are any, else its first level if `reduced`.

    With `reduced` None, that is still to be decided from the other terms.
    """

    subject: Node
    reduced: bool | None
    references: tuple[Constant, ...] = ()


_Block = tuple[Node | _Dummies, ...]


def expand(formula: Formula, schema: Schema, levels_of: Callable[[Node], pl.Series]) -> Expansion:
    """The columns of a formula. `levels_of` gives the distinct values of an expression in the data."""
    for offset in formula.offsets:
        as_number(offset, schema)
    factors = dict.fromkeys(factor for term in formula.terms for factor in term)
    parts = {factor: _parts(factor, schema) for factor in factors}
    terms = [tuple(dict.fromkeys(part for factor in term for part in parts[factor])) for term in formula.terms]
    coder = _Coder(schema, levels_of)
    choices: list[list[Sequence[Node]]] = []
    total = 0
    for term, blocks in zip(formula.terms, _without_redundancy(terms), strict=True):
        coded = [[coder.choices(part) for part in block] for block in blocks]
        size = sum(math.prod(map(len, block)) for block in coded)
        if blocks and not size:
            raise UsageError(f"'{_name(term)}' gives no term: it has no level besides the reference. Remove it.")
        total += size
        if total > MAX_TERMS:
            raise UsageError(
                f"With '{_name(term)}' the formula has {total:,} terms, and the limit is {MAX_TERMS}. "
                "Group some levels, or use fewer interactions."
            )
        choices.extend(coded)
    products = (product for block in choices for product in _first_fastest(block))
    return Expansion(_columns(products), coder.references)


def _name(factors: Term) -> str:
    return ":".join(map(spelling, factors))


def _first_fastest(choices: Sequence[Sequence[Node]]) -> Iterable[Term]:
    return (product[::-1] for product in itertools.product(*reversed(choices)))


def _columns(products: Iterable[Term]) -> tuple[ModelColumn, ...]:
    distinct: dict[frozenset[Node], ModelColumn] = {}
    for product in products:
        distinct.setdefault(frozenset(product), ModelColumn(_name(product), product))
    names = [column.name for column in distinct.values()]
    for name in names:
        if names.count(name) > 1:
            raise UsageError(f"Two different terms are both named '{name}'. Rename a column, or wrap it in I().")
    return tuple(distinct.values())


def _parts(factor: Node, schema: Schema) -> _Block:
    if not isinstance(factor, Categorical):
        return (_Dummies(factor, None) if compiled(factor, schema).kind == "text" else factor,)
    if factor.function == "C" and not factor.references:
        return (_Dummies(factor.subject, None),)
    dummies = _Dummies(factor.subject, factor.slope is None or bool(factor.references), factor.references)
    if factor.slope is None:
        return (dummies,)
    return (dummies, _Dummies(factor.slope, False) if compiled(factor.slope, schema).kind == "text" else factor.slope)


def _without_redundancy(terms: Sequence[_Block]) -> list[list[_Block]]:
    """For each term, blocks of columns that span what it adds to the intercept and to the terms of lower degree.

    All the dummies of a factor span the same as its reduced dummies and a constant. So a term splits into one piece
    for each subset of its factors; pieces that are already spanned go, and the rest are joined again.
    """
    spanned: set[frozenset[Node | _Dummies]] = {frozenset()}
    blocks: list[list[_Block]] = [[] for _ in terms]
    for place, term in sorted(enumerate(terms), key=lambda item: len(item[1])):
        undecided = [part for part in term if isinstance(part, _Dummies) and part.reduced is None]
        if len(undecided) > _MAX_CROSSED:
            raise UsageError(f"A term crosses {len(undecided)} factors, past the limit of {MAX_TERMS} terms.")
        fixed = frozenset(term).difference(undecided)
        pieces = []
        for size in range(len(undecided) + 1):
            for subset in itertools.combinations(undecided, size):
                if fixed.union(subset) not in spanned:
                    spanned.add(fixed.union(subset))
                    pieces.append(dict.fromkeys(subset, True))
        if len(spanned) > 2 * MAX_TERMS:
            raise UsageError(f"The factors expand past the limit of {MAX_TERMS} terms. Use fewer interactions.")
        for piece in _joined(pieces):
            decided = {part: _Dummies(part.subject, reduced) for part, reduced in piece.items()}
            kept = (part for part in term if part in fixed or part in decided)
            blocks[place].append(
                tuple(decided.get(part, part) if isinstance(part, _Dummies) else part for part in kept)
            )
    return blocks


def _joined(pieces: Sequence[dict[_Dummies, bool]]) -> list[dict[_Dummies, bool]]:
    """Two pieces that differ by one reduced factor are one piece with all of that factor's dummies."""
    done: list[dict[_Dummies, bool]] = []
    for piece in pieces:
        while (smaller := next((other for other in done if _adds_one_reduced(piece, other)), None)) is not None:
            done.remove(smaller)
            piece = {part: smaller.get(part, False) for part in piece}
        done.append(piece)
    return done


def _adds_one_reduced(piece: dict[_Dummies, bool], smaller: dict[_Dummies, bool]) -> bool:
    if len(piece) != len(smaller) + 1 or not smaller.items() <= piece.items():
        return False
    return all(reduced for part, reduced in piece.items() if part not in smaller)


class _Coder:
    """Makes the dummies of factors, asking once for the levels of each."""

    def __init__(self, schema: Schema, levels_of: Callable[[Node], pl.Series]) -> None:
        self.schema = schema
        self.levels_of = levels_of
        self.values: dict[Node, pl.Series] = {}
        self.references: dict[str, str] = {}

    def choices(self, part: Node | _Dummies) -> Sequence[Node]:
        if isinstance(part, Node):
            return [part]
        subject, name = part.subject, spelling(part.subject)
        stored = compiled(subject, self.schema).dtype
        if subject not in self.values:
            self.values[subject] = self.levels_of(subject)
        values = self.values[subject]
        if len(values) > MAX_TERMS + max(1, len(part.references)):
            raise UsageError(
                f"'{name}' has {len(values):,} levels, and the limit is {MAX_TERMS} terms. "
                f"Group its levels or, if it holds numbers, use it as one: I({name} + 0)."
            )
        levels = ordered_levels(values, stored)
        omitted = [find_level(subject, values, stored, reference) for reference in dict.fromkeys(part.references)]
        if part.reduced and not omitted:
            omitted = list(levels[:1])
        if omitted and (part.references or name not in self.references):
            self.references[name] = ", ".join(spelling(level) for level in levels if level in omitted)
        kept = (level for level in levels if level not in omitted)
        return [Dummy(subject, level, levels, typed=f"{name}::{spelling(level)}") for level in kept]

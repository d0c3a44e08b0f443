"""Terms to the columns of the model: each factor becomes its dummies."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import polars as pl

from polyads_cli.errors import UsageError
from polyads_cli.formula.compile import Schema, as_number, compiled
from polyads_cli.formula.levels import find_level, ordered_levels
from polyads_cli.formula.syntax import (
    MAX_TERMS,
    Categorical,
    Constant,
    Dummy,
    Formula,
    Node,
    Product,
    spelling,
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


def _name(factors: Product) -> str:
    return ":".join(map(spelling, factors))


def _first_fastest(choices: Sequence[Sequence[Node]]) -> Iterable[Product]:
    return (product[::-1] for product in itertools.product(*reversed(choices)))


def _columns(products: Iterable[Product]) -> tuple[ModelColumn, ...]:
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

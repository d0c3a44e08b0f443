"""Terms to the columns of the model: each factor becomes its dummies."""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from polyads_cli.errors import UsageError
from polyads_cli.formula.compile import Schema, as_number, compiled
from polyads_cli.formula.levels import find_level, levels_at, ordered_levels
from polyads_cli.formula.syntax import (
    MAX_TERMS,
    Categorical,
    Constant,
    Dummy,
    Formula,
    Node,
    Product,
    Staggered,
    spelling,
)

_MOST_LEVELS = 50 * MAX_TERMS  # of a factor, of which an interaction may use few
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
Combinations = Callable[[Sequence[Node], Sequence[Node]], pl.DataFrame | None]
"""The values that some subjects take together where some amounts are not 0, or None if that is not known."""


def expand(
    formula: Formula,
    schema: Schema,
    levels_of: Callable[[Node], pl.Series],
    combinations: Combinations | None = None,
    cohort_periods: Sequence[tuple[Dummy, Dummy]] = (),
) -> Expansion:
    """The columns of a formula. `levels_of` gives the distinct values of an expression in the data.

    A product that `combinations` shows to be 0 on every cell is left out. `cohort_periods` stand for staggered().
    """
    for offset in formula.offsets:
        as_number(offset, schema)
    factors = dict.fromkeys(factor for term in formula.terms for factor in term)
    parts = {factor: _parts(factor, schema) for factor in factors}
    terms = [tuple(dict.fromkeys(part for factor in term for part in parts[factor])) for term in formula.terms]
    coder = _Coder(schema, levels_of, combinations, cohort_periods)
    products: list[Product] = []
    for term, blocks in zip(formula.terms, _without_redundancy(terms), strict=True):
        coded = [[coder.choices(part) for part in block] for block in blocks]
        if blocks and not any(map(all, coded)):
            raise UsageError(f"'{_name(term)}' gives no term: it has no level besides the reference. Remove it.")
        for choices in coded:
            occurring = coder.occurring(choices)
            total = len(products) + (math.prod(map(len, choices)) if occurring is None else len(occurring))
            if total > MAX_TERMS:
                raise _too_many(term, total, choices)
            products += _all_products(choices) if occurring is None else occurring
    return Expansion(_columns(products), coder.references)


def _too_many(term: Product, total: int, choices: Sequence[Sequence[Product]]) -> UsageError:
    widest = max(choices, key=len)[0][0]
    if len(choices) == 1 and isinstance(widest, Dummy) and len(widest.levels) > MAX_TERMS:
        return _too_many_levels(spelling(widest.subject), len(widest.levels))
    return UsageError(
        f"With '{_name(term)}' the formula has {total:,} terms, and the limit is {MAX_TERMS:,}. "
        "Group some levels, or use fewer interactions."
    )


def _too_many_levels(name: str, number: int) -> UsageError:
    return UsageError(
        f"'{name}' has {number:,} levels, and the limit is {MAX_TERMS:,} terms. Make it a fixed effect, group its "
        f"levels or, if it holds numbers, use it as one: I({name} + 0)."
    )


def _name(factors: Product) -> str:
    return ":".join(map(spelling, factors))


def _all_products(choices: Sequence[Sequence[Product]]) -> list[Product]:
    """The first factor changes fastest."""
    return [sum(reversed(chosen), ()) for chosen in itertools.product(*reversed(choices))]


def _columns(products: Iterable[Product]) -> tuple[ModelColumn, ...]:
    distinct: dict[frozenset[Node], ModelColumn] = {}
    for product in products:
        distinct.setdefault(frozenset(product), ModelColumn(_name(product), product))
    for name, times in Counter(column.name for column in distinct.values()).items():
        if times > 1:
            raise UsageError(f"Two different terms are both named '{name}'. Rename a column, or wrap it in I().")
    return tuple(distinct.values())


def _parts(factor: Node, schema: Schema) -> _Block:
    if isinstance(factor, Staggered):
        return (factor,)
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
            raise UsageError(f"A term crosses {len(undecided)} factors, past the limit of {MAX_TERMS:,} terms.")
        fixed = frozenset(term).difference(undecided)
        pieces = []
        for size in range(len(undecided) + 1):
            for subset in itertools.combinations(undecided, size):
                if fixed.union(subset) not in spanned:
                    spanned.add(fixed.union(subset))
                    pieces.append(dict.fromkeys(subset, True))
        if len(spanned) > 2 * MAX_TERMS:
            raise UsageError(f"The factors expand past the limit of {MAX_TERMS:,} terms. Use fewer interactions.")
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

    def __init__(
        self,
        schema: Schema,
        levels_of: Callable[[Node], pl.Series],
        combinations: Combinations | None,
        cohort_periods: Sequence[Product],
    ) -> None:
        self._schema = schema
        self._levels_of = functools.cache(levels_of)
        self._combinations = combinations
        self._cohort_periods = cohort_periods
        self.references: dict[str, str] = {}

    def choices(self, part: Node | _Dummies) -> Sequence[Product]:
        """What can stand for one part of a block: itself, or each of its dummies."""
        if isinstance(part, Staggered):
            return self._cohort_periods
        if isinstance(part, Node):
            return [(part,)]
        subject = part.subject
        name = spelling(subject)
        stored = compiled(subject, self._schema).dtype
        values = self._levels_of(subject)
        if len(values) > _MOST_LEVELS:
            raise _too_many_levels(name, len(values))
        levels = ordered_levels(values, stored)
        omitted = [find_level(subject, values, stored, reference) for reference in dict.fromkeys(part.references)]
        if part.reduced and not omitted:
            omitted = list(levels[:1])
        if omitted and (part.references or name not in self.references):
            self.references[name] = ", ".join(spelling(level) for level in levels if level in omitted)
        return [
            (Dummy(subject, place, levels, typed=f"{name}::{spelling(level)}"),)
            for place, level in enumerate(levels)
            if level not in omitted
        ]

    def occurring(self, choices: Sequence[Sequence[Product]]) -> list[Product] | None:
        """The products of a block that are not 0 on every cell, in order. None stands for all of them."""
        if self._combinations is None or len(choices) < 2 or not all(choices):
            return None
        first = [factor for options in choices for factor in options[0]]
        subjects = [factor.subject for factor in first if isinstance(factor, Dummy)]
        amounts = [factor for factor in first if not isinstance(factor, Dummy)]
        frame = self._combinations(subjects, amounts) if subjects else None
        if frame is None:
            return None
        levels = {
            subject: levels_at(values, compiled(subject, self._schema).dtype)
            for subject, values in zip(subjects, frame.drop_nulls(), strict=True)
        }
        picks = zip(*(_picks(options, levels) for options in reversed(choices)), strict=True)
        found = sorted({pick for pick in picks if -1 not in pick})
        if not found:  # One term stays, so that the result says what became of this block.
            return [tuple(first)]
        return [sum((options[k] for options, k in zip(choices, pick[::-1], strict=True)), ()) for pick in found]


def _picks(options: Sequence[Product], levels: Mapping[Node, list[Constant]]) -> list[int]:
    """For each combination of levels, the option that is not 0 there, or -1."""

    def dummies(option: Product) -> list[Dummy]:
        return [factor for factor in option if isinstance(factor, Dummy)]

    if not dummies(options[0]):
        return [0] * len(next(iter(levels.values())))
    numbers = {tuple(dummy.level for dummy in dummies(option)): k for k, option in enumerate(options)}
    combinations = zip(*(levels[dummy.subject] for dummy in dummies(options[0])), strict=True)
    return [numbers.get(combination, -1) for combination in combinations]

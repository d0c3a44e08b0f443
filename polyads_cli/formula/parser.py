"""Formulas and conditions from text. Nothing is ever passed to `eval`."""

import re
from collections.abc import Iterable, Sequence

from lark import Token, Tree

from polyads_cli.formula.expressions import TRUTHS, categorical, checked, covariate, expression, name_of, staggered
from polyads_cli.formula.grammar import HELD_EFFECTS, LEFT_SIDE, Parsed, SourceText, parse_tree, span
from polyads_cli.formula.syntax import (
    MAX_TERMS,
    Formula,
    Node,
    Operation,
    Slopes,
    Variable,
    children,
    is_call,
    variables,
)

_MAX_PRODUCTS = 100 * MAX_TERMS  # also counts those that turn out to be repeats
_RESERVED = {"and", "or", "not", "in", *TRUTHS}

# Each term under the set of its factors' numbers, so that a:b and b:a are one term.
_Terms = dict[frozenset[int], tuple[int, ...]]


def parse_formula(text: str) -> Formula:
    source = SourceText(text, "formula")
    left, right, effects = parse_tree(source).children
    outcomes = _outcomes(source, left) if isinstance(left, Tree) else ()
    count = name_of(left) if isinstance(left, Token) else next(iter(outcomes), None)
    reader = _TermReader(source)
    terms = reader.read(right, added=True)
    factors = list(reader.factors)
    keys, slopes = (None, ()) if effects is None else _effects(source, effects)
    return Formula(
        text=text,
        count=count,
        terms=tuple(tuple(factors[number] for number in term) for term in terms.values()),
        offsets=tuple(dict.fromkeys(reader.offsets)),
        effects=keys,
        slopes=slopes,
        outcomes=outcomes,
    )


def formula_of_each_outcome(text: str) -> dict[str, str]:
    """From `c(a, b) ~ x`, `a ~ x` and `b ~ x`. Nothing from a formula of one outcome, or from no formula."""
    if not text:
        return {}
    source = SourceText(text, "formula")
    left = parse_tree(source).children[0]
    if not isinstance(left, Tree):
        return {}
    return {name: quoted(name) + text[span(left)[1] :] for name in _outcomes(source, left)}


def _outcomes(source: SourceText, left: Tree) -> tuple[str, ...]:
    function, *arguments = left.children
    if function != "c":
        raise source.error(span(function)[1], LEFT_SIDE)
    names = tuple(map(name_of, arguments))
    if len(set(names)) < len(names):
        raise source.error(left, "It names an outcome twice.")
    return names


def parse_condition(text: str) -> tuple[Node, ...]:
    """The parts of a condition that must all hold. Each uses at least one variable."""
    source = SourceText(text, "condition")
    tree = parse_tree(source).children[0]
    parts = _conjuncts(checked(source, tree, expression(source, tree)))
    for part in parts:
        if not variables(part):
            raise source.error(max(0, text.find(part.typed)), "Each part must use a column or a dim.")
    return tuple(dict.fromkeys(parts))


def parse_expression(text: str, noun: str) -> Node:
    """One expression that uses a column or a dim. A message calls it `noun`."""
    source = SourceText(text, noun)
    return covariate(source, parse_tree(source).children[0])


def parse_effects(text: str) -> tuple[tuple[str, ...], ...]:
    """The keys of each effect in `--hold`."""
    source = SourceText(text, HELD_EFFECTS)
    keys, slopes = _effects(source, parse_tree(source))
    if slopes:
        raise source.error(text.index("["), "Only totals can be held. Leave out the slopes.")
    return keys


def cluster_keys(text: str) -> list[str]:
    """The keys that one `pair(a, b)` or `group(a, b)` in `--cluster` stands for."""
    source = SourceText(text, "cluster")
    return _key_names(source, parse_tree(source).children[0])


def parse_key(name: str) -> Node:
    """What a key of an effect or a cluster stands for: the column of that name, or a pair of columns."""
    if not name.startswith("pair("):
        return Variable(name)
    return parse_expression(name, "key")


def plain_formula(count: str | None, columns: Sequence[str]) -> str:
    """The formula whose terms are these columns."""
    left = "" if count is None else f"{quoted(count)} "
    return f"{left}~ {' + '.join(map(quoted, columns)) or '1'}"


def quoted(name: str) -> str:
    """A name as it is typed in a formula."""
    if re.fullmatch(r"[^\W\d]\w*(\.\w+)*", name) and name not in _RESERVED:
        return name
    return "`" + name.replace("`", "``") + "`"


def _conjuncts(node: Node) -> list[Node]:
    if isinstance(node, Operation) and node.operator in ("and", "I"):
        return [part for operand in node.operands for part in _conjuncts(operand)]
    return [node]


def _effects(source: SourceText, tree: Tree) -> tuple[tuple[tuple[str, ...], ...], tuple[Slopes, ...]]:
    """The keys of each effect, and the slopes. Effects on the same keys are one, so `a + a[[x]]` is `a[x]`."""
    effects: dict[frozenset[str], Slopes] = {}
    for effect in tree.children[::2]:
        *named, brackets = effect.children
        keys = tuple(dict.fromkeys(name for key in named for name in _key_names(source, key)))
        slopes = [] if brackets is None else [covariate(source, slope) for slope in brackets.children]
        has_level = brackets is None or brackets.data != "slopes_alone"
        known = effects.get(frozenset(keys), Slopes(keys, (), has_level=False))
        effects[frozenset(keys)] = Slopes(
            known.keys, tuple(dict.fromkeys([*known.variables, *slopes])), known.has_level or has_level
        )
    found = effects.values()
    return tuple(effect.keys for effect in found), tuple(effect for effect in found if effect.variables)


def _key_names(source: SourceText, key: Parsed) -> list[str]:
    """`group(a, b)` is `a^b`. A `pair(a, b)` is one key, named so that `parse_key` reads it."""
    if isinstance(key, Token):
        return [name_of(key)]
    call = expression(source, key)
    names = [operand.name for operand in children(call) if isinstance(operand, Variable)]
    if not is_call(call, "group", "pair") or len(names) < len(children(call)):
        raise source.error(
            key, "Only names can stand here, and pair() or group() of names. Name the expression with --define."
        )
    if is_call(call, "group"):
        return names
    return [f"pair({', '.join(map(quoted, names))})"]


class _TermReader:
    """Multiplies out the right side of one formula."""

    def __init__(self, source: SourceText) -> None:
        self.source = source
        self.factors: dict[Node, int] = {}
        self.offsets: list[Node] = []
        self.products = 0

    def read(self, part: Parsed, *, added: bool = False, summand: bool = True) -> _Terms:
        """`summand` holds outside every product, and `added` if the part is not subtracted either."""
        if isinstance(part, Token):
            if part.type == "NAME":
                return self._single(covariate(self.source, part))
            if not summand or part not in ("0", "1"):
                problem = "A number is not a term. Arithmetic goes inside I(), as in I(2 * x), and a name in backticks."
                raise self.source.error(part, problem)
            return {}
        match part.data:
            case "bracketed":
                return self.read(part.children[0], added=added, summand=summand)
            case "terms":
                return self._sum(part, added, summand)
            case "call":
                return self._call(part, added)
        return self._product(part)

    def _single(self, factor: Node) -> _Terms:
        number = self.factors.setdefault(factor, len(self.factors))
        return {frozenset([number]): (number,)}

    def _call(self, tree: Tree, added: bool) -> _Terms:
        function, *arguments = tree.children
        if function in ("C", "i"):
            return self._single(categorical(self.source, tree))
        if function == "staggered":
            return self._single(staggered(self.source, tree))
        if function != "offset":
            return self._single(covariate(self.source, tree))
        if not added:
            raise self.source.error(tree, "offset() can only be added. Put any arithmetic inside it.")
        if len(arguments) != 1:
            raise self.source.error(tree, "offset() takes 1 argument.")
        self.offsets.append(covariate(self.source, arguments[0]))
        return {}

    def _sum(self, tree: Tree, added: bool, summand: bool) -> _Terms:
        terms: _Terms = {}
        for sign, part in zip(tree.children[::2], tree.children[1::2], strict=True):
            found = self.read(part, added=added and sign != "-", summand=summand)
            if sign != "-":
                self._extend(terms, found.values(), part)
                continue
            if found and not found.keys() & terms.keys():
                problem = "No earlier term is removed by this. For a difference write I(a - b), for an odd name `a-b`."
                raise self.source.error(part, problem)
            terms = {key: term for key, term in terms.items() if key not in found}
        return terms

    def _product(self, tree: Tree) -> _Terms:
        crossing = tree.data == "crossing"
        first, *others = tree.children[:: 2 if crossing else 1]
        terms = self.read(first, summand=False)
        for part in others:
            right = self.read(part, summand=False)
            self.products += len(terms) * len(right)
            if self.products > _MAX_PRODUCTS:
                raise self._too_many(part)
            result: _Terms = {}
            if crossing:
                self._extend(result, [*terms.values(), *right.values()], part)
            self._extend(result, (one + other for one in terms.values() for other in right.values()), part)
            terms = result
        return terms

    def _extend(self, terms: _Terms, more: Iterable[tuple[int, ...]], place: Parsed) -> None:
        for term in more:
            terms.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
            if len(terms) > MAX_TERMS:
                raise self._too_many(place)

    def _too_many(self, place: Parsed) -> Exception:
        return self.source.error(place, f"Here it expands past the limit of {MAX_TERMS} terms. Use fewer interactions.")

"""Formulas and conditions from text. Nothing is ever passed to `eval`.

Parse trees to expressions: whatever stands inside a function, or in a condition.
"""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence

from lark import Token, Tree

from polyads_cli import hints
from polyads_cli.errors import counted, suggest
from polyads_cli.formula.grammar import Parsed, SourceText, parse_tree
from polyads_cli.formula.syntax import (
    COMPARISONS,
    FUNCTIONS,
    MAX_RUN,
    MAX_STEPS,
    MAX_TERMS,
    Arithmetic,
    Categorical,
    Constant,
    Formula,
    Membership,
    Node,
    Number,
    Operation,
    Text,
    Truth,
    Variable,
    children,
    variables,
)

TRUTHS = {"true": True, "True": True, "TRUE": True, "false": False, "False": False, "FALSE": False}
_OPERATORS = {"any": "or", "all": "and", "opposite": "not", "power": "^"}
# A compiled operation repeats its operands this many times, so nesting multiplies its size.
_REPEATS = {
    **dict.fromkeys((*COMPARISONS, "and", "or", "not"), 2),
    **dict.fromkeys(("haversine", "min", "max", "round"), 3),
    "clip": 9,
}
_ARGUMENTS = {
    "haversine": ": latitude, longitude, latitude, longitude",
    "clip": ": the value, the lower bound, the upper bound",
    "ifelse": ": the condition, the value if it holds, the value if not",
    **dict.fromkeys(("min", "max"), ", which it compares cell by cell"),
}


def name_of(token: Parsed) -> str:
    return re.sub(r"`((?:[^`]|``)*)`", lambda quoted: quoted[1].replace("``", "`"), str(token))


def covariate(source: SourceText, part: Parsed) -> Node:
    """An expression that can be computed for each cell."""
    return checked(source, part, expression(source, part))


def checked(source: SourceText, part: Parsed, node: Node) -> Node:
    if not variables(node):
        raise source.error(part, "This is the same for every cell: it must use a column or a dim.")
    _refuse_large(source, part, node)
    return node


def _refuse_large(source: SourceText, part: Parsed, node: Node) -> None:
    if excess := too_large(node):
        raise source.error(part, f"This {excess}. Compute some of it as a column.")


def too_large(node: Node) -> str | None:
    if _steps(node) > MAX_STEPS:
        return f"takes over {MAX_STEPS:,} operations"
    return f"has over {MAX_RUN} operations in a row" if _run(node) > MAX_RUN else None


def _run(node: Node) -> int:
    return (len(node.operators) if isinstance(node, Arithmetic) else 0) + max(map(_run, children(node)), default=0)


def _steps(node: Node) -> int:
    if isinstance(node, Operation) and node.operator == "ifelse":  # Only its condition is repeated.
        return 1 + 2 * _steps(node.operands[0]) + sum(map(_steps, node.operands))
    repeats = _REPEATS.get(node.operator, 1) if isinstance(node, Operation) else 1 + isinstance(node, Membership)
    return 1 + repeats * sum(map(_steps, children(node)))


def expression(source: SourceText, part: Parsed) -> Node:
    if isinstance(part, Token):
        return _leaf(source, part)
    typed, parts = source.typed(part), part.children
    match part.data:
        case "bracketed":
            return expression(source, parts[0])
        case "call":
            return _call(source, part)
        case "sum" | "product":
            operands = tuple(expression(source, operand) for operand in parts[::2])
            return Arithmetic(tuple(map(str, parts[1::2])), operands, typed=typed)
        case "signed":
            return _signed(str(parts[0]), expression(source, parts[1]), typed)
        case "comparison":
            return _comparison(source, part)
        case "among" | "not_among":
            among = Membership(expression(source, parts[0]), _constants(source, parts[1]), typed=typed)
            return among if part.data == "among" else Operation("not", (among,), typed=typed)
        case "keyword":
            raise source.error(part, "Write == to compare. Only C() and i() take a named argument, ref=.")
    return Operation(_OPERATORS[part.data], tuple(expression(source, operand) for operand in parts), typed=typed)


def _leaf(source: SourceText, token: Token) -> Node:
    typed = str(token)
    if token.type == "TEXT":
        return Text(unicodedata.normalize("NFC", typed[1:-1].replace(typed[0] * 2, typed[0])), typed=typed)
    if token.type == "NAME":
        return Truth(TRUTHS[typed], typed=typed) if typed in TRUTHS else Variable(name_of(token), typed=typed)
    if not math.isfinite(float(typed)):
        raise source.error(token, "This number is too large.")
    return Number(int(typed.lstrip("0") or "0") if typed.isdecimal() else float(typed), typed=typed)


def _signed(sign: str, operand: Node, typed: str) -> Node:
    if sign == "+":
        return operand
    if isinstance(operand, Number):
        return Number(-operand.value, typed=typed)
    return Operation("negate", (operand,), typed=typed)


def _comparison(source: SourceText, tree: Tree) -> Node:
    parts = tree.children
    sides = [expression(source, side) for side in parts[::2]]
    if len(sides) == 2:
        return Operation(str(parts[1]), tuple(sides), typed=source.typed(tree))
    links = tuple(
        Operation(str(sign), (left, right), typed=f"{left.typed} {sign} {right.typed}")
        for left, sign, right in zip(sides, parts[1::2], sides[1:], strict=False)
    )
    chain = Operation("and", links, typed=source.typed(tree))
    _refuse_large(source, tree, chain)  # now, as each nested chain doubles the tree
    return chain


def _constants(source: SourceText, part: Parsed) -> tuple[Constant, ...]:
    found = []
    for item in part.children if isinstance(part, Tree) and part.data == "items" else [part]:
        node = expression(source, item)
        if not isinstance(node, Constant):
            raise source.error(item, "Only a number, text in quotes, true or false can stand here.")
        found.append(node)
    return tuple(found)


def _call(source: SourceText, tree: Tree) -> Node:
    function, arguments = str(tree.children[0]), tree.children[1:]
    if function in ("C", "i", "offset"):
        raise source.error(tree, f"{function}() is a term of a formula: it cannot be part of an expression.")
    if function not in FUNCTIONS:
        known = [*FUNCTIONS, "C", "i", "offset"]
        near = suggest(function, known, cutoff=0.66).strip()
        advice = hints.FUNCTIONS.get(function) or near or f"There are: {', '.join(known)}."
        raise source.error(tree, f"There is no function '{source.typed(tree.children[0])}'. {advice}")
    operands = tuple(expression(source, argument) for argument in arguments)
    least, most = FUNCTIONS[function]
    if not least <= len(operands) <= most:
        number = counted(least, "argument") if least == most else f"{least} to {most} arguments"
        raise source.error(tree, f"{function}() takes {number}{_ARGUMENTS.get(function, '')}.")
    if function == "round" and operands[1:] and operands[1] not in [Number(decimals) for decimals in range(-15, 16)]:
        raise source.error(arguments[1], "The number of decimals is a whole number from -15 to 15.")
    return Operation(function, operands, typed=source.typed(tree))


def categorical(source: SourceText, tree: Tree) -> Categorical:
    """A call of C() or i()."""
    function, arguments = str(tree.children[0]), tree.children[1:]
    usage = "Write C(f) or C(f, ref=1)." if function == "C" else "Write i(f), i(f, x), i(f, ref=1) or i(f, x, ref=1)."
    references: tuple[Constant, ...] = ()
    for argument in arguments:
        if isinstance(argument, Tree) and argument.data == "keyword" and argument.children[0] != "ref":
            pools = argument.children[0] in ("bin", "bin2", "keep", "drop")
            raise source.error(argument, f"The only named argument is ref=. {hints.BINNING if pools else usage}")
    last = arguments[-1] if arguments else None
    if isinstance(last, Tree) and last.data == "keyword":
        references, arguments = _constants(source, last.children[1]), arguments[:-1]
    elif function == "i" and len(arguments) == 3:
        references, arguments = _constants(source, arguments[2]), arguments[:2]
    if not 1 <= len(arguments) <= (1 if function == "C" else 2):
        raise source.error(tree, usage)
    for argument in arguments:
        named = isinstance(argument, Tree) and argument.data == "keyword"
        if named or isinstance(expression(source, argument), Constant):
            raise source.error(argument, usage)
    subject, *slope = (covariate(source, argument) for argument in arguments)
    return Categorical(function, subject, slope[0] if slope else None, references, typed=source.typed(tree))


_MAX_PRODUCTS = 100 * MAX_TERMS  # also counts those that turn out to be repeats
_RESERVED = {"and", "or", "not", "in", *TRUTHS}

# Each term under the set of its factors' numbers, so that a:b and b:a are one term.
_Terms = dict[frozenset[int], tuple[int, ...]]


def parse_formula(text: str) -> Formula:
    source = SourceText(text, "formula")
    count, right, effects = parse_tree(source).children
    reader = _TermReader(source)
    terms = reader.read(right, added=True)
    factors = list(reader.factors)
    return Formula(
        text=text,
        count=None if count is None else name_of(count),
        terms=tuple(tuple(factors[number] for number in term) for term in terms.values()),
        offsets=tuple(dict.fromkeys(reader.offsets)),
        effects=None if effects is None else _effects(effects),
    )


def parse_condition(text: str) -> tuple[Node, ...]:
    """The parts of a condition that must all hold. Each uses at least one variable."""
    source = SourceText(text, "condition")
    tree = parse_tree(source).children[0]
    parts = _conjuncts(checked(source, tree, expression(source, tree)))
    for part in parts:
        if not variables(part):
            raise source.error(max(0, text.find(part.typed)), "Each part must use a column or a dim.")
    return tuple(dict.fromkeys(parts))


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


def _effects(tree: Tree) -> tuple[tuple[str, ...], ...]:
    effects: dict[frozenset[str], tuple[str, ...]] = {}
    for effect in tree.children[::2]:
        dims = tuple(dict.fromkeys(map(name_of, effect.children)))
        effects.setdefault(frozenset(dims), dims)
    return tuple(effects.values())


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

"""Parse trees to expressions: whatever stands inside a function, or in a condition."""

import math
import re
import unicodedata
from collections.abc import Sequence

from lark import Token, Tree

from polyads_cli import hints
from polyads_cli.errors import counted, suggest
from polyads_cli.formula.grammar import Parsed, SourceText
from polyads_cli.formula.syntax import (
    COMPARISONS,
    FUNCTIONS,
    MAX_RUN,
    MAX_STEPS,
    PANEL_FUNCTIONS,
    TERM_FUNCTIONS,
    Arithmetic,
    Categorical,
    Constant,
    Membership,
    Node,
    Number,
    Operation,
    Staggered,
    Text,
    Truth,
    Variable,
    children,
    is_call,
    variables,
)

TRUTHS = {"true": True, "True": True, "TRUE": True, "false": False, "False": False, "FALSE": False}
_MOST_STEPS = 10**9  # of a lag: more than any panel has
_OPERATORS = {"any": "or", "all": "and", "opposite": "not", "power": "^"}
# A compiled operation repeats its operands this many times, so nesting multiplies its size.
_REPEATS = {
    **dict.fromkeys((*COMPARISONS, "and", "or", "not"), 2),
    **dict.fromkeys(("haversine", "min", "max", "round"), 3),
    "group": 2,
    "clip": 9,
    "pair": 16,
}
_ARGUMENTS = {
    "haversine": ": latitude, longitude, latitude, longitude",
    "total": ": the value and the group, as in total(x, a^b)",
    **dict.fromkeys(("lag", "lead"), ": the value and the number of steps"),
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
    excess = too_large(node)
    if excess:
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
    repeats = 2 if isinstance(node, Membership) else 1
    if isinstance(node, Operation):
        repeats = _REPEATS.get(node.operator, 1)
    return 1 + repeats * sum(map(_steps, children(node)))


def expression(source: SourceText, part: Parsed) -> Node:
    if isinstance(part, Token):
        return _leaf(source, part)
    typed = source.typed(part)
    parts = part.children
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
            raise source.error(part, "Write == to compare. Only C(), i() and staggered() take a named argument.")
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
    if function in TERM_FUNCTIONS:
        raise source.error(tree, f"{function}() is a term of a formula: it cannot be part of an expression.")
    if function not in FUNCTIONS:
        known = [*FUNCTIONS, *TERM_FUNCTIONS]
        near = suggest(function, known, cutoff=0.66).strip()
        advice = hints.FUNCTIONS.get(function) or near or f"There are: {', '.join(known)}."
        raise source.error(tree, f"There is no function '{source.typed(tree.children[0])}'. {advice}")
    operands = tuple(expression(source, argument) for argument in arguments)
    least, most = FUNCTIONS[function]
    if not least <= len(operands) <= most:
        number = counted(least, "argument") if least == most else f"{least} to {most} arguments"
        raise source.error(tree, f"{function}() takes {number}{_ARGUMENTS.get(function, '')}.")
    if function == "round" and len(operands) == 2 and not _is_whole(operands[1], -15, 15):
        raise source.error(arguments[1], "The number of decimals is a whole number from -15 to 15.")
    if function in PANEL_FUNCTIONS:
        operands = _panel_operands(source, function, arguments, operands)
    return Operation(function, operands, typed=source.typed(tree))


def _panel_operands(
    source: SourceText, function: str, arguments: Sequence[Parsed], operands: tuple[Node, ...]
) -> tuple[Node, ...]:
    """The value, and then the steps of a lag or a lead, or each key of a total."""
    value = checked(source, arguments[0], operands[0])
    if function == "onset":
        return (value,)
    if function == "total":
        return (value, *(checked(source, arguments[1], key) for key in _joined_by_carets(operands[1])))
    steps = operands[1] if len(operands) == 2 else Number(1)
    if not _is_whole(steps, -_MOST_STEPS, _MOST_STEPS):
        raise source.error(arguments[1], "The number of steps is one whole number. Write a term for each lag.")
    return (value, steps)


def _joined_by_carets(node: Node) -> list[Node]:
    if is_call(node, "^"):
        return [key for operand in children(node) for key in _joined_by_carets(operand)]
    return [node]


def _is_whole(node: Node, least: int, most: int) -> bool:
    return isinstance(node, Number) and node.value % 1 == 0 and least <= node.value <= most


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


def staggered(source: SourceText, tree: Tree) -> Staggered:
    """A call of staggered()."""
    usage = "Write staggered(g) or staggered(g, pre=true), where g is the period of adoption."
    arguments = tree.children[1:]
    if not 1 <= len(arguments) <= 2:
        raise source.error(tree, usage)
    pre = False
    for option in arguments[1:]:
        is_pre = isinstance(option, Tree) and option.data == "keyword" and option.children[0] == "pre"
        if not is_pre or str(option.children[1]) not in TRUTHS:
            raise source.error(option, usage)
        pre = TRUTHS[str(option.children[1])]
    return Staggered(covariate(source, arguments[0]), pre, typed=source.typed(tree))

"""Text to a parse tree, and syntax errors that point at the place."""

import functools
import re
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from lark import Lark, Token, Tree, UnexpectedCharacters, UnexpectedToken

from polyads_cli import hints
from polyads_cli.errors import UsageError
from polyads_cli.formula.syntax import MAX_LENGTH, MAX_NESTING

Parsed = Tree | Token

_GRAMMAR = r"""
formula: [NAME | outcomes] "~" terms [_BAR effects]
outcomes: NAME "(" NAME ("," NAME)* ")"
effects: effect (PLUS effect)*
effect: key ((_CARET | ":") key)* [slopes]
slopes: "[" any ("," any)* "]" | "[" "[" any ("," any)* "]" "]" -> slopes_alone
?key: NAME | call

terms: [PLUS | MINUS] crossing ((PLUS | MINUS) crossing)*
?crossing: interaction (STAR interaction)*
?interaction: factor (":" factor)*
?factor: NAME | NUMBER | call | "(" terms ")" -> bracketed

condition: any
?any: all ((_OR | _BAR) all)*
?all: negation ((_AND | "&") negation)*
?negation: comparison | (_NOT | "!") negation -> opposite
?comparison: sum (COMPARE sum)* | sum _IN list -> among | sum _NOT _IN list -> not_among
?sum: product ((PLUS | MINUS) product)*
?product: unary ((STAR | DIVIDE) unary)*
?unary: power | (PLUS | MINUS) unary -> signed
?power: atom ((_CARET | _STARS) unary)?
?atom: NAME | NUMBER | TEXT | call | "(" any ")" -> bracketed
call: NAME "(" (argument ("," argument)*)? ")"
?argument: any | NAME "=" any -> keyword | NAME "=" square -> keyword
?list: square | "(" any ("," any)* ","? ")" -> items
square: "[" any ("," any)* ","? "]" -> items

_AND: "and"
_OR: "or"
_NOT: "not"
_IN: "in"
_BAR: "|"
_CARET: "^"
_STARS: "**"
PLUS: "+"
MINUS: "-"
STAR: "*"
DIVIDE: /[\/%]/
COMPARE: /[=!<>]=|[<>]/
NUMBER: /([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?/
TEXT: /'([^']|'')*'|"([^"]|"")*"/
NAME: /([^\W\d][\w\u0300-\u036f]*|`([^`]|``)*`)(\.([\w\u0300-\u036f]+|`([^`]|``)*`))*/
%ignore /\s+/
"""

HELD_EFFECTS = "effects of --hold"
_STARTS = {"formula": "formula", HELD_EFFECTS: "effects"}  # By noun. Any other text is a condition.
LEFT_SIDE = "Left of ~ goes only the name of the count column, in backticks if it is odd, or c(a, b) for several."
_CONTEXT = 60  # characters shown on each side of the caret
_ANYWHERE = (
    (r"(?<=&)&|&&", "Write 'and' or a single &."),
    (r"(?<=\|)\||\|\|", "Write 'or' or a single |."),
    (r"%in%|(?<=%)in%", "Write 'in' with a list, as in I(year in [2019, 2020])."),
    (r"(?<=<)>|~=", "Write != for 'not equal'."),
    (r"=[<>]", "Write >= or <=."),
    (r"[‘’“”]", "Use plain quotes around text."),
    (r"#", "Write an interaction as a:b, or a*b to include a and b."),
    (r"(?:AND|OR|NOT|IN)\b", "Write and, or, not and in with small letters."),
)
_AMONG_TERMS = (
    (r"\^|\*\*", "A power goes inside I(), as in I(x^2)."),
    (r"[/%]", "Arithmetic goes inside I(), as in I(x / y)."),
    (r"[=<>!&]|(?:and|or|not|in)\b", "A condition goes inside I(), as in I(year == 2008)."),
    (r"['\"]", "Put a column's name in backticks, as in `my column`."),
    (r"~", "A formula has one ~."),
    (r"\[", "Slopes in brackets go after the |, as in | i^j[t]."),
    (r"\.", "Name each term: there is no '.' for all other columns."),
    (r"[\w,]", "Put + between terms, and backticks around an odd name, as in `my column`."),
)
_IN_EXPRESSION = (
    (r"=", "Write == to compare."),
    (r":", "Inside a function, multiply with * and list values as [1, 2, 3]."),
    (r"\[", "A list with at least one value comes after 'in' or 'ref='."),
    (r"[\w`]", "An operator or a comma is missing, or an odd name needs backticks, as in `my column`."),
)


@dataclass(frozen=True)
class SourceText:
    """What the user typed, and what to call it in a message."""

    text: str
    noun: str

    def typed(self, part: Parsed) -> str:
        start, end = span(part)
        return re.sub(r"\s+", lambda gap: gap[0] if not gap[0].strip(" ") else " ", self.text[start:end])

    def error(self, place: Parsed | int, problem: str) -> UsageError:
        position = place if isinstance(place, int) else span(place)[0]
        start = max(0, position - _CONTEXT)
        before = ("..." if start else "") + self.text[start:position]
        after = self.text[position : position + _CONTEXT] + ("..." if len(self.text) > position + _CONTEXT else "")
        line = "".join(letter if letter.isprintable() else " " for letter in before + after)
        return UsageError(f"Cannot read the {self.noun}. {problem}\n  {line.rstrip()}\n  {' ' * len(before)}^")


def span(part: Parsed) -> tuple[int, int]:
    where = part if isinstance(part, Token) else part.meta
    return where.start_pos or 0, where.end_pos or 0


@functools.cache
def _parser() -> Lark:
    """Its tables take a tenth of a second to build, so they are kept with the package's compiled code.

    Lark checks the file against the grammar, and does without it if it is damaged or cannot be written. Its own choice
    of place would be among the temporary files, where another user could plant one.
    """
    folder = Path(__file__).with_name("__pycache__")
    with suppress(OSError):
        folder.mkdir(exist_ok=True)
    cache = str(folder / f"grammar.{sys.implementation.cache_tag}.lark")
    starts = [*_STARTS.values(), "condition"]
    return Lark(_GRAMMAR, parser="lalr", lexer="basic", start=starts, propagate_positions=True, cache=cache)


def parse_tree(source: SourceText) -> Tree:
    """The tree of a formula or a condition, shallow enough to be walked by recursion."""
    if len(source.text) > MAX_LENGTH:
        raise UsageError(
            f"The {source.noun} has {len(source.text):,} characters and the limit is {MAX_LENGTH:,}. "
            "Compute some of it as columns of the data."
        )
    broken = re.search(r"[\ud800-\udfff]", source.text)
    if broken:
        raise source.error(broken.start(), "This character is not valid text. Check the encoding of the terminal.")
    try:
        tree = _parser().parse(source.text, start=_STARTS.get(source.noun, "condition"))
    except UnexpectedCharacters as failure:
        raise _syntax_error(source, failure.pos_in_stream or 0) from None
    except UnexpectedToken as failure:
        ended = failure.token.type == "$END"
        raise _syntax_error(source, len(source.text.rstrip()) if ended else span(failure.token)[0]) from None
    _refuse_deep(source, tree)
    return tree


def _refuse_deep(source: SourceText, tree: Tree) -> None:
    pending = [(tree, 0)]
    while pending:
        part, depth = pending.pop()
        if depth > MAX_NESTING:
            raise source.error(part, f"Brackets and operators nest at most {MAX_NESTING} deep.")
        below = depth if part.data in ("formula", "condition", "terms") else depth + 1
        pending.extend((child, below) for child in part.children if isinstance(child, Tree))


def _syntax_error(source: SourceText, position: int) -> UsageError:
    # With names and text in quotes blanked, every bracket and bar that is left is syntax.
    bare = re.sub(r"'[^']*'|\"[^\"]*\"|`[^`]*`", lambda quoted: "_" * len(quoted[0]), source.text)
    before = bare[:position]
    rest = bare[position:].rstrip()
    opened: list[int] = []
    for bracket in re.finditer(r"[][()]", before):
        opened = [*opened, bracket.start()] if bracket[0] in "([" else opened[:-1]

    if rest[:1] in ("'", '"', "`"):
        return source.error(position, "This quote is never closed.")
    if source.noun == "formula" and "~" not in bare:
        return source.error(position, "It needs a ~ between the count and the terms, as in y ~ x.")
    if source.noun == "formula" and "~" not in before:
        return source.error(position, LEFT_SIDE)
    if not rest and opened:
        return source.error(opened[-1], "This bracket is never closed.")
    if not rest:
        return source.error(position, "It ends too early: something is missing here.")
    if rest[0] in ")]" and not opened:
        return source.error(position, "This bracket was never opened.")
    if source.noun == HELD_EFFECTS:
        return source.error(position, "Write them as after the | of a formula, as in i^t + j^t.")
    in_call = any(re.search(r"\w\s*$", before[max(0, start - _CONTEXT) : start]) for start in opened)
    in_expression = in_call or source.noun != "formula"
    among_effects = "|" in re.sub(r"\(.*\)", "", before)
    return source.error(position, _hint(source.text, position, in_expression, among_effects))


def _hint(text: str, position: int, in_expression: bool, among_effects: bool) -> str:
    if among_effects and not in_expression:
        return "After a single | come the fixed effects: dims or columns joined by ^, as in | i^t + j^t + i^j[t]."
    if in_expression and re.search(r"\b(bin2?|keep|drop)\s*=", text[:position]):
        return f"The only named argument is ref=. {hints.BINNING}"
    if in_expression and re.search(r"\bin\s*$", text[max(0, position - _CONTEXT) : position]):
        return "After 'in' comes a list, as in [1, 2, 3]."
    for pattern, hint in _ANYWHERE + (_IN_EXPRESSION if in_expression else _AMONG_TERMS):
        if re.compile(pattern).match(text, position):
            return hint
    return f"{text[position]!r} is not expected here."

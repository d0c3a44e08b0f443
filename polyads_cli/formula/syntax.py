"""The trees that a formula is parsed into, the limits of the language, and which nulls an expression can take."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

MAX_LENGTH = 20_000
MAX_NESTING = 50
MAX_TERMS = 2000
MAX_RUN = 200  # arithmetic operations that each wait for the one before
MAX_STEPS = 10_000  # operations that one expression compiles to
MAX_ARGUMENTS = 50

COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
DATE_PARTS = ("year", "quarter", "month", "weekday")
PERIOD_STARTS = {"yearmonth": "1mo", "yearquarter": "1q", "yearweek": "1w"}
"""The functions that give the first day of a period, and its length as polars writes it."""
PANEL_FUNCTIONS = ("lag", "lead", "onset", "total")
"""Their value at a cell comes from other cells, so each call is made into a column before anything is compiled."""
TERM_FUNCTIONS = ("C", "i", "staggered", "offset")
"""They make terms, and cannot be part of an expression."""
FUNCTIONS = {
    **dict.fromkeys(("I", "log", "log1p", "exp", "sqrt", "abs", "floor", "is_null"), (1, 1)),
    **dict.fromkeys((*DATE_PARTS, *PERIOD_STARTS), (1, 1)),
    **dict.fromkeys(("min", "max", "coalesce", "group"), (2, MAX_ARGUMENTS)),
    **dict.fromkeys(("round", "lag", "lead"), (1, 2)),
    **dict.fromkeys(("pair", "total"), (2, 2)),
    "onset": (1, 1),
    "clip": (3, 3),
    "ifelse": (3, 3),
    "haversine": (4, 4),
}
"""The least and the most arguments of each."""
_NULL_HANDLERS = ("is_null", "coalesce", "ifelse")


@dataclass(frozen=True)
class Node:
    """An expression. Two that differ only in how they were typed are equal."""

    typed: str = field(default="", compare=False, repr=False, kw_only=True)


@dataclass(frozen=True)
class Variable(Node):
    name: str


@dataclass(frozen=True)
class Number(Node):
    value: int | float


@dataclass(frozen=True)
class Text(Node):
    value: str


@dataclass(frozen=True)
class Truth(Node):
    value: bool


Constant = Number | Text | Truth


@dataclass(frozen=True)
class Operation(Node):
    """A function, a comparison, 'and', 'or', 'not', '^' or 'negate'."""

    operator: str
    operands: tuple[Node, ...]
    defines: str = field(default="", compare=False, repr=False, kw_only=True)
    """The name that stood here, if this is the I() around a definition that has been written out."""


@dataclass(frozen=True)
class Arithmetic(Node):
    """A run of + - * / % read from left to right. It is flat, so that a long sum is not a deep tree."""

    operators: tuple[str, ...]
    operands: tuple[Node, ...]


@dataclass(frozen=True)
class Membership(Node):
    subject: Node
    options: tuple[Constant, ...]


@dataclass(frozen=True)
class Dummy(Node):
    """1 at `levels[place]`, 0 at the factor's other levels, and NaN at any other value."""

    subject: Node
    place: int
    levels: tuple[Constant, ...] = field(repr=False, hash=False)

    @property
    def level(self) -> Constant:
        return self.levels[self.place]


@dataclass(frozen=True)
class Categorical(Node):
    """C() or i(), which stands for several columns and is replaced by dummies once its levels are known."""

    function: str
    subject: Node
    slope: Node | None = None
    references: tuple[Constant, ...] = ()


@dataclass(frozen=True)
class Staggered(Node):
    """staggered(), which stands for a dummy for each cohort and period. `subject` is the period of adoption."""

    subject: Node
    pre: bool = False


Product = tuple[Node, ...]
"""The factors of one term."""


@dataclass(frozen=True)
class Slopes:
    """What the brackets of `a^b[x, z]` add to the effect on `keys`. Double brackets leave out its level."""

    keys: tuple[str, ...]
    variables: tuple[Node, ...]
    has_level: bool


@dataclass(frozen=True)
class Formula:
    """`count ~ terms + offsets | effects`. A term is the product of its factors."""

    text: str
    count: str | None
    terms: tuple[Product, ...]
    offsets: tuple[Node, ...] = ()
    effects: tuple[tuple[str, ...], ...] | None = None
    """The keys of each effect."""
    slopes: tuple[Slopes, ...] = ()
    """For those of `effects` that have any."""
    outcomes: tuple[str, ...] = ()
    """Those of `c(a, b) ~ ...`. The first is also the `count`."""

    @property
    def parts(self) -> list[Node]:
        """The factors of the terms, then the offsets, then the slopes of the effects."""
        factors = [factor for term in self.terms for factor in term]
        return [*factors, *self.offsets, *(node for slopes in self.slopes for node in slopes.variables)]

    def variables(self) -> tuple[str, ...]:
        """The names that `parts` use, each once."""
        return _names(self.parts)

    def rewritten(self, rewrite: Callable[[Node], Node]) -> "Formula":
        """The same formula with each of its `parts` changed."""
        return replace(
            self,
            terms=tuple(tuple(map(rewrite, term)) for term in self.terms),
            offsets=tuple(map(rewrite, self.offsets)),
            slopes=tuple(replace(slopes, variables=tuple(map(rewrite, slopes.variables))) for slopes in self.slopes),
        )


def children(node: Node) -> tuple[Node, ...]:
    if isinstance(node, Operation | Arithmetic):
        return node.operands
    if isinstance(node, Categorical) and node.slope is not None:
        return (node.subject, node.slope)
    if isinstance(node, Membership | Dummy | Categorical | Staggered):
        return (node.subject,)
    return ()


def with_children(node: Node, new: Sequence[Node]) -> Node:
    """The same expression, spelled as before, over other operands."""
    if isinstance(node, Operation | Arithmetic):
        return replace(node, operands=tuple(new))
    if isinstance(node, Categorical):
        return replace(node, subject=new[0], slope=new[1] if len(new) > 1 else None)
    return replace(node, subject=new[0]) if isinstance(node, Membership | Dummy | Staggered) else node


def variables(node: Node) -> tuple[str, ...]:
    """The names that an expression uses, each once, in the order typed."""
    return (node.name,) if isinstance(node, Variable) else _names(children(node))


def _names(nodes: Iterable[Node]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for node in nodes for name in variables(node)))


def spelling(node: Node) -> str:
    """An expression as it was typed. A name on its own comes without backticks."""
    if isinstance(node, Variable):
        return node.name
    return node.typed or repr(node)


def bare(node: Node) -> Node:
    """An expression without the I() around it."""
    while is_call(node, "I"):
        node = children(node)[0]
    return node


def is_call(node: Node, *operators: str) -> bool:
    return isinstance(node, Operation) and node.operator in operators


def is_test(node: Node) -> bool:
    """Whether an expression asks about its operands, and takes no amount from them."""
    return isinstance(node, Membership) or is_call(node, *COMPARISONS, "is_null")


def needed_parts(nodes: Iterable[Node]) -> Iterator[Node]:
    """The variables, and the outermost calls that can deal with a null. None of them may be null at a cell."""
    for node in nodes:
        if isinstance(node, Variable) or _handles_nulls(node):
            yield node
        else:
            yield from needed_parts(children(node))


def guarded_names(nodes: Iterable[Node]) -> set[str]:
    """The columns in which a null is a value like any other."""
    return {name for part in needed_parts(nodes) if _handles_nulls(part) for name in variables(part)}


def may_be_null(node: Node, nullable: Collection[str]) -> bool:
    if isinstance(node, Variable):
        return node.name in nullable
    parts = [may_be_null(child, nullable) for child in children(node)]
    if is_call(node, "is_null") or isinstance(node, Staggered):
        return False
    return all(parts) if is_call(node, "coalesce") else any(parts)


def _handles_nulls(node: Node) -> bool:
    return is_call(node, *_NULL_HANDLERS) or isinstance(node, Staggered)

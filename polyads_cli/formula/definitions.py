"""Names for expressions. A `--define` is written out wherever it stands, and a panel function is given a name."""

from collections.abc import Iterable, Sequence

from polyads_cli.errors import UsageError
from polyads_cli.formula.expressions import too_large
from polyads_cli.formula.parser import parse_expression
from polyads_cli.formula.syntax import (
    MAX_NESTING,
    PANEL_FUNCTIONS,
    Node,
    Operation,
    Variable,
    children,
    spelling,
    variables,
    with_children,
)


class Definitions:
    """A definition may use the others, in any order. One that makes a dim is that dim from then on."""

    def __init__(self, given: Iterable[tuple[str, str]], dims: Sequence[str]) -> None:
        self._typed = {name: parse_expression(text, f"definition of {name}") for name, text in given}
        self._written: dict[str, Node] = {}
        self._used = set(dims)
        for name in self._typed:
            self._write_out(name, ())
        self._dim_of = {self._written[dim]: dim for dim in dims if dim in self._written}

    def __contains__(self, name: object) -> bool:
        return name in self._typed

    @property
    def names(self) -> list[str]:
        return list(self._typed)

    def on_rows(self, name: str) -> Node:
        """A definition in the columns of the files alone."""
        self._used.add(name)
        return self._written[name]

    def apply(self, node: Node) -> Node:
        """An expression in dims and columns alone. It is still spelled as it was typed."""
        if not self._typed:
            return node
        self._used.update(variables(node))
        written = self._with_dims(self._substituted(node))
        _refuse_large(written, f"With its definitions written out, {spelling(node)}")
        return written

    def unused(self) -> list[str]:
        pending = [name for name in self._used if name in self._typed]
        reached = set(pending)
        while pending:
            fresh = {name for name in variables(self._typed[pending.pop()]) if name in self._typed} - reached
            reached |= fresh
            pending += fresh
        return [name for name in self._typed if name not in reached]

    def _write_out(self, name: str, waiting: tuple[str, ...]) -> None:
        if name in waiting:
            raise UsageError(f"--define {name} uses itself. Give the new column a name of its own.")
        if len(waiting) > MAX_NESTING:
            raise UsageError(f"Definitions nest at most {MAX_NESTING} deep. Compute some of them as columns.")
        if name in self._typed and name not in self._written:
            for used in variables(self._typed[name]):
                self._write_out(used, (*waiting, name))
            self._written[name] = self._substituted(self._typed[name])
            _refuse_large(self._written[name], f"Written out, --define {name}")

    def _substituted(self, node: Node) -> Node:
        if isinstance(node, Variable) and node.name in self._written:
            return Operation("I", (self._written[node.name],), typed=node.name, defines=node.name)
        return with_children(node, [self._substituted(child) for child in children(node)])

    def _with_dims(self, node: Node) -> Node:
        """The year of a date is known at every cell if it is a dim, though the date is not."""
        if node in self._dim_of:
            dim = Variable(self._dim_of[node])
            return dim if isinstance(node, Variable) else Operation("I", (dim,), typed=node.typed)
        return with_children(node, [self._with_dims(child) for child in children(node)])


class PanelCalls:
    """Takes the calls of lag(), lead(), onset() and total() out of expressions, so that each can be made a column."""

    def __init__(self) -> None:
        self._names: dict[Operation, str] = {}

    @property
    def by_name(self) -> dict[str, Operation]:
        """Each call, under its spelling, after the calls that it uses."""
        return {name: call for call, name in self._names.items()}

    def named(self, node: Node) -> Node:
        """The same expression, with a variable in the place of each call."""
        node = with_children(node, [self.named(child) for child in children(node)])
        if isinstance(node, Operation) and node.operator in PANEL_FUNCTIONS:
            return Variable(self._names.setdefault(node, node.typed), typed=node.typed)
        return node


def _refuse_large(node: Node, subject: str) -> None:
    if _is_deeper_than(node, 2 * MAX_NESTING):
        excess: str | None = f"nests over {2 * MAX_NESTING} deep"
    else:
        excess = too_large(node)
    if excess:
        raise UsageError(f"{subject} {excess}. Compute some of it as a column.")


def _is_deeper_than(node: Node, depth: int) -> bool:
    """A definition that is used twice is one object, and is walked once."""
    layer = [node]
    for _ in range(depth + 1):
        layer = list({id(child): child for part in layer for child in children(part)}.values())
    return bool(layer)

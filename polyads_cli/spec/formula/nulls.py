"""Which nulls leave an expression without a value, and which it deals with itself."""

from collections.abc import Collection, Iterable, Iterator

from polyads_cli.spec.formula.syntax import Node, Operation, Variable, children, variables

_GUARDS = ("is_null", "coalesce", "ifelse")


def needed_parts(nodes: Iterable[Node]) -> Iterator[Node]:
    """The variables, and the outermost calls that can deal with a null. None of them may be null at a cell."""
    for node in nodes:
        if isinstance(node, Variable) or _is_guard(node):
            yield node
        else:
            yield from needed_parts(children(node))


def guarded_names(nodes: Iterable[Node]) -> set[str]:
    """The columns in which a null is a value like any other."""
    return {name for part in needed_parts(nodes) if _is_guard(part) for name in variables(part)}


def may_be_null(node: Node, nullable: Collection[str]) -> bool:
    if isinstance(node, Variable):
        return node.name in nullable
    parts = [may_be_null(child, nullable) for child in children(node)]
    operator = node.operator if isinstance(node, Operation) else ""
    return operator != "is_null" and (all(parts) if operator == "coalesce" else any(parts))


def _is_guard(node: Node) -> bool:
    return isinstance(node, Operation) and node.operator in _GUARDS

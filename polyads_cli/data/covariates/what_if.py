"""The terms and the offset with some columns changed, also inside definitions, lags, onsets and totals."""

import dataclasses
from collections.abc import Mapping, Sequence

import polars as pl

from polyads_cli.data.covariates.across_cells import AcrossCells, Total, source_of
from polyads_cli.data.covariates.columns import Column, Computed
from polyads_cli.data.covariates.factors import Term, Value, all_hold
from polyads_cli.data.covariates.occurrences import Occurrences, list_of_observed
from polyads_cli.data.covariates.staggered import Cohort
from polyads_cli.data.covariates.terms import TermBuilder
from polyads_cli.data.dataset import Dataset
from polyads_cli.errors import UsageError, suggest
from polyads_cli.formula.comparisons import place_among
from polyads_cli.formula.compile import compiled
from polyads_cli.formula.expressions import expression
from polyads_cli.formula.grammar import SourceText, parse_tree
from polyads_cli.formula.syntax import (
    PANEL_FUNCTIONS,
    Dummy,
    Node,
    Operation,
    Variable,
    children,
    is_call,
    spelling,
    variables,
    with_children,
)
from polyads_cli.formula.values import read_date, required_moment

Changes = Mapping[str, str]
"""An expression for each column or definition that changes. It is computed from the columns as they are."""


def columns_needed(changes: Changes) -> list[str]:
    """What `load_dataset` must keep beside the model's columns."""
    return list(dict.fromkeys(used for name, text in changes.items() for used in variables(_parse(name, text))))


def with_changes(dataset: Dataset, changes: Changes) -> Dataset:
    """The same cells, weights, effects and clusters. The terms keep their names and their order.

    A term that does not change is the same object as before. A value that is null, or a level that no cell had, is NaN.
    """
    rewriter = _Rewriter(dataset.columns, {name: _parse(name, text) for name, text in changes.items()})
    for slope in (slope for effect in dataset.fixed_effects for slope in effect.slopes):
        if rewriter.changed_all(_nodes(slope)) != _nodes(slope):
            raise UsageError(f"--what-if changes {slope.name}, which is a slope of a fixed effect. Change terms only.")
    new_nodes = [rewriter.changed_all(_nodes(term)) for term in dataset.terms]
    new_offset = rewriter.changed_all(_nodes(dataset.offset))
    for name in changes:
        if name not in rewriter.met:
            raise UsageError(f"--what-if changes '{name}', which no term or offset uses.{suggest(name, rewriter.met)}")

    builder = TermBuilder(rewriter.columns)
    terms = tuple(
        term if nodes == _nodes(term) else builder.product(term.name, nodes)
        for term, nodes in zip(dataset.terms, new_nodes, strict=True)
    )
    offset = dataset.offset if new_offset == _nodes(dataset.offset) else builder.offset(new_offset)
    changed = dataclasses.replace(dataset, columns=rewriter.columns, terms=terms, offset=offset)
    _refuse_new_products(dataset, changed)
    return changed


def _parse(name: str, text: str) -> Node:
    source = SourceText(text, f"what-if for {name}")
    node = expression(source, parse_tree(source).children[0])
    if _looks_at_other_cells(node):
        raise UsageError(f"--what-if {name} takes no lag(), lead(), onset() or total(). Name that part with --define.")
    return node


def _looks_at_other_cells(node: Node) -> bool:
    return is_call(node, *PANEL_FUNCTIONS) or any(map(_looks_at_other_cells, children(node)))


def _nodes(term: Term | None) -> tuple[Node, ...]:
    factors = term.factors if term else ()
    return tuple(node for factor in factors if isinstance(factor, Value) for node in factor.nodes)


class _Rewriter:
    """A changed column gets a new name, since the mask and the weights still read the old one."""

    def __init__(self, columns: Mapping[str, Column], changes: Mapping[str, Node]) -> None:
        self.columns = dict(columns)
        self._changes = changes
        self.met: set[str] = set()
        """The columns and definitions in the expressions so far."""

    def changed_all(self, nodes: Sequence[Node]) -> tuple[Node, ...]:
        return tuple(map(self._changed, nodes))

    def _changed(self, node: Node) -> Node:
        if isinstance(node, Operation) and node.defines:
            self.met.add(node.defines)
            if node.defines in self._changes:
                return Variable(self._replacement(node.defines, node), typed=node.typed)
        if not isinstance(node, Variable):
            return with_children(node, self.changed_all(children(node)))
        self.met.add(node.name)
        column = self.columns.get(node.name)
        if node.name in self._changes:
            return dataclasses.replace(node, name=self._replacement(node.name, Variable(node.name)))
        if isinstance(column, AcrossCells):
            return dataclasses.replace(node, name=self._across_cells(node.name, column))
        return node

    def _replacement(self, name: str, old: Node) -> str:
        new_name = _new_name(name)
        if new_name not in self.columns:
            node = self._changes[name]
            schema = {used: column.values.dtype for used, column in self.columns.items()}
            before, after = compiled(old, schema), compiled(node, schema)
            values = after.expr
            if before.kind == "date" and isinstance(after.constant, str):
                required_moment(after)
                values = read_date(values)
            elif before.kind != after.kind and {before.kind, after.kind} & {"text", "date"}:
                kind = {"text": "text", "date": "dates"}.get(before.kind, "numbers")
                example = f""" Write one as in --what-if "{name}='2999-01-01'".""" if kind == "dates" else ""
                raise UsageError(f"'{name}' holds {kind}, so --what-if must give it {kind} too.{example}")
            self.columns[new_name] = Computed(values, {used: self.columns[used] for used in variables(node)})
        return new_name

    def _across_cells(self, name: str, column: AcrossCells) -> str:
        old = column.call.operands
        new = self.changed_all(old)
        if new == old:
            return name
        if isinstance(column, Total) and new[1:] != old[1:]:
            raise UsageError(f"--what-if changes the groups of {name}. It can change only what is added up.")
        if _new_name(name) not in self.columns:
            call = dataclasses.replace(column.call, operands=new)
            changed = dataclasses.replace(column, call=call, source=source_of(call, self.columns))
            self.columns[_new_name(name)] = changed
        return _new_name(name)


def _new_name(name: str) -> str:
    return f"{name} in the what-if"


def _refuse_new_products(before: Dataset, after: Dataset) -> None:
    """A product of factors that never occurs is no term, and its effect must not be taken for 0."""
    listing = list_of_observed(before.mask, len(before.dims))
    seen = before.edges if listing is None else listing[all_hold(before.mask, listing, before.columns)]
    occurrences = Occurrences(after.columns, before.sizes, seen, before.mask)
    checked = set()
    for old, new in zip(before.terms, after.terms, strict=True):
        nodes = _nodes(old)
        block = tuple(node.subject if isinstance(node, Dummy) else node for node in nodes)
        if old is new or len(nodes) < 2 or block in checked or not any(isinstance(node, Dummy) for node in nodes):
            continue
        checked.add(block)
        if not _combinations(_nodes(new), occurrences) <= _combinations(nodes, occurrences):
            raise UsageError(
                f"--what-if gives some cells a combination of {' and '.join(map(spelling, block))} that never occurs "
                "in the data, so its effect has no estimate. Limit the change with ifelse(), or pool the levels."
            )


def _combinations(factors: Sequence[Node], occurrences: Occurrences) -> set[tuple[float, ...]]:
    """The places of the levels that the dummies of a product take together."""
    dummies = [factor for factor in factors if isinstance(factor, Dummy)]
    amounts = [factor for factor in factors if not isinstance(factor, Dummy)]
    frame = occurrences.combinations([dummy.subject for dummy in dummies], amounts)
    if frame is None:
        return set()
    places = [
        place_among(compiled(Variable(name), frame.schema), dummy.levels).alias(name)
        for name, dummy in zip(frame.columns, dummies, strict=True)
    ]
    frame = frame.select(places).with_columns(pl.all().fill_nan(None)).drop_nulls()
    for name, dummy in zip(frame.columns, dummies, strict=True):
        if isinstance(dummy.subject, Cohort):  # The never treated, who come last, need no term.
            frame = frame.filter(pl.col(name) < len(dummy.levels) - 1)
    return set(frame.rows())

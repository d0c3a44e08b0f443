"""What a model asks of the data: its expressions and keys, with the definitions written out."""

from collections.abc import Sequence

from polyads_cli.data.edges.undirected import for_both_ends
from polyads_cli.data.polyad_effects import default_effects
from polyads_cli.errors import UsageError
from polyads_cli.formula.definitions import Definitions, PanelCalls
from polyads_cli.formula.parser import parse_condition, parse_expression, parse_formula, parse_key
from polyads_cli.formula.syntax import Formula, Node, Operation, Variable, guarded_names, variables
from polyads_cli.spec.options import ModelOptions

ROWS = "rows"
"""In `c(rows, fees)` under `--count-rows`, the number of rows."""


class DataRequest:
    """Everything here is parsed before any file is opened. `also` names columns to keep beside the model's."""

    def __init__(self, model: ModelOptions, also: Sequence[str]) -> None:
        self._dims = model.dims
        self._counts_rows = model.count_rows
        self.definitions = Definitions(model.define, model.dims)
        self._calls = PanelCalls()

        self.formula: Formula | None = None
        if model.formula:
            self.formula = parse_formula(model.formula).rewritten(self._in_columns)
        self.conditions: tuple[Node, ...] = ()
        if model.where:
            self.conditions = tuple(map(self._in_columns, parse_condition(model.where)))

        self.effects = (self.formula and self.formula.effects) or default_effects(model.dims)
        if model.undirected:
            self.effects = for_both_ends(self.effects, model)
        grouped_by = [name for grouping in (*self.effects, *model.cluster_ways) for name in grouping]
        self.keys = {name: self._in_columns(parse_key(name)) for name in grouped_by if name not in model.dims}
        """The columns, other than dims, that make a fixed effect or a cluster."""
        self.also = {name: self._in_columns(Variable(name)) for name in also}

        self.by = self._in_columns(Variable(model.by)) if model.by else None

        self.used_outside_weights = set(self.panel_calls)
        self.weights: tuple[Node, ...] = ()
        """The expression of `--weights`, if there is one."""
        if model.weights:
            self.weights = (self._in_columns(parse_expression(model.weights, "weights")),)

        self._refuse_defined("--level", [name for name, _ in model.level])
        self._refuse_defined("--fill", [name for name, _ in model.fill])

    def _in_columns(self, node: Node) -> Node:
        return self._calls.named(self.definitions.apply(node))

    @property
    def panel_calls(self) -> dict[str, Operation]:
        """The calls of lag(), lead(), onset() and total(), by the names that stand for them in all the expressions."""
        return self._calls.by_name

    @property
    def expressions(self) -> list[Node]:
        in_formula = self.formula.parts if self.formula else []
        named = [*self.keys.values(), *self.also.values(), *self.panel_calls.values()]
        return [*in_formula, *self.conditions, *self.weights, *named, *filter(None, [self.by])]

    @property
    def guarded(self) -> set[str]:
        """The columns whose nulls the model reads as values."""
        return guarded_names(self.expressions)

    @property
    def outcomes(self) -> tuple[str, ...]:
        """Those of `c(a, b) ~ ...` that are columns."""
        named = self.formula.outcomes if self.formula else ()
        return tuple(name for name in named if not (self._counts_rows and name == ROWS))

    def inputs(self, name: str) -> tuple[str, ...]:
        """The columns of the edge list from which a dim or the count is read."""
        if name in self.definitions:
            return variables(self.definitions.on_rows(name))
        return (name,)

    def expected_columns(self, count: str | None) -> list[str]:
        """The columns that the edge list must have, by which its header is found."""
        return [column for name in (*self._dims, count) if name for column in self.inputs(name)]

    def not_terms(self, count: str | None) -> list[str]:
        """The columns that have another use, and so are no terms of a model without a formula."""
        others = [name for node in (*self.weights, *filter(None, [self.by])) for name in variables(node)]
        return [*self.expected_columns(count), *self.keys, *others]

    def _refuse_defined(self, flag: str, names: Sequence[str]) -> None:
        for name in names:
            if name in self.definitions:
                inputs = ", ".join(self.inputs(name))
                raise UsageError(f"{flag} names '{name}', which --define makes. Give it for its columns: {inputs}.")

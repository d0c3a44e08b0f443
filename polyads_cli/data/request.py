"""What a model asks of the data: its expressions and keys, with the definitions written out."""

from collections.abc import Sequence

from polyads_cli.data.undirected import for_both_ends
from polyads_cli.errors import UsageError
from polyads_cli.spec.effects import default_effects
from polyads_cli.spec.formula.definitions import Definitions
from polyads_cli.spec.formula.nulls import guarded_names
from polyads_cli.spec.formula.parser import parse_condition, parse_formula
from polyads_cli.spec.formula.syntax import Node, Variable, variables
from polyads_cli.spec.options import Model


class Request:
    """Everything here is parsed before any file is opened. `also` names columns to keep beside the model's."""

    def __init__(self, model: Model, also: Sequence[str]) -> None:
        self._dims = model.dims
        self.definitions = definitions = Definitions(model.define, model.dims)
        self.formula = definitions.in_formula(parse_formula(model.formula)) if model.formula else None
        self.conditions = tuple(map(definitions.apply, parse_condition(model.where))) if model.where else ()
        self.effects = (self.formula and self.formula.effects) or default_effects(model.dims)
        if model.undirected:
            self.effects = for_both_ends(self.effects, model)
        names = (name for grouping in (*self.effects, *model.cluster_ways) for name in grouping)
        self.keys = {name: definitions.apply(Variable(name)) for name in names if name not in model.dims}
        self.also = {name: definitions.apply(Variable(name)) for name in also}
        for flag, pairs in (("--level", model.level), ("--fill", model.fill)):
            for name in (name for name, _ in pairs if name in definitions):
                inputs = ", ".join(variables(definitions.on_rows(name)))
                raise UsageError(f"{flag} names '{name}', which --define makes. Give it for its columns: {inputs}.")

    @property
    def nodes(self) -> list[Node]:
        formula = self.formula.parts if self.formula else []
        return [*formula, *self.conditions, *self.keys.values(), *self.also.values()]

    @property
    def guarded(self) -> set[str]:
        return guarded_names(self.nodes)

    def inputs(self, name: str) -> tuple[str, ...]:
        """The columns of the edge list from which a dim or the count is read."""
        return variables(self.definitions.on_rows(name)) if name in self.definitions else (name,)

    def expected_columns(self, count: str | None) -> list[str]:
        return [column for name in (*self._dims, count) if name for column in self.inputs(name)]

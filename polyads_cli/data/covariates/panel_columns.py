"""Making a column of each call of lag(), lead(), onset() and total(), before `--where` drops any cell."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
import polars as pl

from polyads_cli.data.covariates.across_cells import Onset, Shifted, Total, source_of
from polyads_cli.data.covariates.catalogue import Catalogue
from polyads_cli.data.covariates.columns import CodedColumns, Column, Computed, Filled, Keyed, Stored
from polyads_cli.data.covariates.dependence import LevelFinder
from polyads_cli.data.edges import undirected
from polyads_cli.data.edges.rows import ListedCells, Rows
from polyads_cli.data.groupings import Dim, Grouping, Key, column_key
from polyads_cli.data.keys import group_rows
from polyads_cli.data.periods import find_period
from polyads_cli.data.request import DataRequest
from polyads_cli.data.timeline import Timeline
from polyads_cli.errors import UsageError
from polyads_cli.formula.compile import to_polars
from polyads_cli.formula.syntax import (
    Node,
    Number,
    Operation,
    Variable,
    bare,
    children,
    may_be_null,
    spelling,
    variables,
    with_children,
)
from polyads_cli.formula.values import Calendar
from polyads_cli.spec.options import ModelOptions

_COUNT = Variable("the count")
_WHY_NOT_THE_COUNT = {
    **dict.fromkeys(
        ("lag", "lead"),
        "Beside fixed effects, the count of another period is tied to this one's error, which biases every estimate "
        "however many units there are. Leave it out.",
    ),
    "onset": "A date that the outcome decides biases every estimate. Take it from a covariate.",
    "total": "That ties it to the outcome, which only --weights may do, for shares. A fixed effect on the group "
    "allows for its total.",
}


def find_timeline(asked_by: Node, rows: Rows, catalogue: Catalogue, model: ModelOptions) -> Timeline:
    named = model.dims.index(model.period) if model.period else None
    axis = find_period(model.dims, rows.labels, named, rows.ends or ()).axis
    if axis is None:
        raise UsageError(f"{spelling(asked_by)} needs to know which dim is time. Name it with --period.")
    dim = model.dims[axis]
    catalogue.is_on_edge_list(dim)  # This builds its column.
    coding = catalogue.coding(dim)
    return Timeline.of(dim, axis, catalogue.columns[dim].values, coding if isinstance(coding, Calendar) else None)


def chooses_among_rows(
    conditions: tuple[Node, ...], request: DataRequest, rows: Rows, catalogue: Catalogue
) -> tuple[Node, ...]:
    """The conditions on a column that differs between the rows of one cell."""
    listed = ListedCells(rows)

    def differs(name: str) -> bool:
        return catalogue.is_on_edge_list(name) and not listed.is_constant(rows.column(name), name in catalogue.guarded)

    if not listed.repeated:
        return ()
    plain = [condition for condition in conditions if request.panel_calls.keys().isdisjoint(variables(condition))]
    return tuple(condition for condition in plain if any(map(differs, variables(condition))))


class PanelColumns:
    """`count` names the count, and `counts_of` gives it on some cells."""

    def __init__(
        self,
        request: DataRequest,
        rows: Rows,
        catalogue: Catalogue,
        model: ModelOptions,
        count: str | None,
        counts_of: Callable[[ListedCells], np.ndarray],
    ) -> None:
        self._request = request
        self._rows = rows
        self._catalogue = catalogue
        self._model = model
        self._count = count
        self._counts_of = counts_of
        self._listed = ListedCells(rows)
        self._finder = LevelFinder(self._listed.codes, model.dims, catalogue.guarded)
        self._has_gaps = model.absent == "unobserved"

    def add_all(self) -> None:
        for name, call in self._request.panel_calls.items():
            self._catalogue.columns[name] = self._column(call)

    def _column(self, call: Operation) -> Column:
        call = self._with_count_named(call)
        for name in variables(call):
            if name != _COUNT.name:
                self._add_input(name)
        columns = dict(self._catalogue.columns)
        if _COUNT.name in variables(call):
            columns[_COUNT.name] = self._count_column
        values = {name: columns[name].values for name in variables(call)}
        coded = CodedColumns(values, self._catalogue.coding, self._rows.notices)
        call = dataclasses.replace(call, operands=coded.expressions(call.operands))
        if call.operator == "total":
            return self._total(call, columns)
        source = source_of(call, columns)
        timeline = find_timeline(call, self._rows, self._catalogue, self._model)
        if call.operator == "onset":
            return Onset(call, source, timeline, tuple(self._rows.sizes), self._has_gaps)
        return Shifted(call, source, timeline.axis, _targets(call, timeline), self._has_gaps)

    def _add_input(self, name: str) -> None:
        if not self._catalogue.is_on_edge_list(name) or name in self._catalogue.edge_columns:
            return
        on_rows = self._rows.column(name)
        if self._rows.ends and name not in dict(self._model.level):
            undirected.refuse_column_of_one_end(on_rows, self._rows, self._model)
        self._catalogue.add_edge_column(self._listed.value(on_rows, name in self._catalogue.guarded), self._finder)

    def _with_count_named(self, call: Operation) -> Operation:
        """A total in the weights may add up the count. Any other use of it would tie the model to the outcome."""
        if self._count is None:
            return call
        count = self._request.definitions.apply(Variable(self._count))
        is_in_weights = call.operator == "total" and spelling(call) not in self._request.used_outside_weights
        if is_in_weights:
            call = dataclasses.replace(call, operands=(_replaced(call.operands[0], count), *call.operands[1:]))
        find = self._catalogue.source.find
        inputs = set(map(find, self._request.inputs(self._count))) - {None}
        if inputs and inputs <= set(map(find, variables(call))):
            raise UsageError(f"{spelling(call)} uses the count '{self._count}'. {_WHY_NOT_THE_COUNT[call.operator]}")
        return call

    @functools.cached_property
    def _count_column(self) -> Column:
        """It is 0 at a cell without a row."""
        axes = tuple(range(len(self._model.dims)))
        counts = pl.Series(self._counts_of(self._listed)).fill_nan(None)
        return Filled(Stored(Keyed(axes, group_rows(self._listed.codes, axes)[1]), counts), pl.Series([0.0]))

    def _total(self, call: Operation, columns: dict[str, Column]) -> Total:
        dims = self._model.dims
        sizes = tuple(self._rows.sizes)
        schema = {name: column.values.dtype for name, column in columns.items()}
        nullable = {name for name, column in columns.items() if column.values.has_nulls()}
        keys: list[Key] = []
        null_keys = []
        for node in call.operands[1:]:
            name = spelling(node)
            if name in dims:
                keys.append(Dim(name, dims.index(name)))
                continue
            column = Computed(to_polars(node, schema), {used: columns[used] for used in variables(node)})
            keys.append(column_key(name, column, dims, sizes, self._listed.codes))
            if may_be_null(node, nullable):
                null_keys.append(column)
        only_rows_add = self._has_gaps or bare(call.operands[0]) == _COUNT
        return Total(
            call,
            source_of(call, columns),
            groups=Grouping(tuple(keys)),
            keys=tuple(null_keys),
            sizes=sizes,
            listed=self._listed.codes if only_rows_add else None,
            ends=self._rows.ends or (),
            is_of_count=_COUNT.name in variables(call),
        )


def _replaced(node: Node, count: Node) -> Node:
    if node == count:
        return _COUNT
    return with_children(node, [_replaced(child, count) for child in children(node)])


def _targets(call: Operation, timeline: Timeline) -> np.ndarray:
    steps = call.operands[1]
    assert isinstance(steps, Number)
    targets = timeline.shifted(int(steps.value if call.operator == "lead" else -steps.value))
    if (targets < 0).all():
        raise UsageError(
            f"{spelling(call)} has no value: no two periods of '{timeline.dim}' are that many steps apart. Whole "
            "numbers step by 1, so years that come every 4 need lag(x, 4). Dates step by their spacing."
        )
    return targets

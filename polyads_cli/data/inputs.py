"""The first stage of loading: open the files, code the rows of the edge list, and settle the formula."""

import copy
import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from polyads_cli.data.covariates.catalogue import Catalogue
from polyads_cli.data.covariates.columns import CodedColumns
from polyads_cli.data.covariates.side_files import SideFiles
from polyads_cli.data.covariates.terms import count_column
from polyads_cli.data.covariates.what_if import columns_needed
from polyads_cli.data.edges.records import FileRows, Records
from polyads_cli.data.edges.rows import Rows, RowTable
from polyads_cli.data.request import DataRequest
from polyads_cli.errors import NothingToEstimateError, ResourceError, UsageError, counted
from polyads_cli.formula.parser import parse_formula, plain_formula
from polyads_cli.formula.syntax import Formula, Node, variables
from polyads_cli.readers.source import Source, open_source
from polyads_cli.runtime.limits import PROCESS_BYTES, in_bytes, memory_limit
from polyads_cli.spec.options import ModelOptions, Settings

_GROUP_BYTES = 70  # A group's key and bucket, its rows, its sums, and the room for these to grow.


@dataclass(frozen=True, eq=False)
class Inputs:
    """The rows of the edge list, the side files, and the model that they settle."""

    model: ModelOptions
    request: DataRequest
    rows: Rows
    catalogue: Catalogue
    count: str | None
    """The name of the count, or None if each row is one event."""
    formula: Formula
    edge_columns: list[str]
    """The columns of the edge list that the model uses."""
    reading_bytes: int

    def branch(self, conditions: tuple[Node, ...]) -> "Inputs":
        """A copy to use up, with more conditions as under `--where`."""
        request = copy.copy(self.request)
        request.conditions += conditions
        rows = self.rows.branch()
        return dataclasses.replace(self, request=request, rows=rows, catalogue=self.catalogue.branch(rows))

    def coded(self) -> CodedColumns:
        """The formula's columns, with the dates and labels that their numbers stand for."""
        return self.catalogue.coded(self.formula.variables())


def read_inputs(data: Any, settings: Settings, also: Sequence[str] = ()) -> Inputs:
    model = settings.model
    request = DataRequest(model, [*also, *columns_needed(dict(model.what_if))])
    named_count = request.formula.count if request.formula else model.count
    if model.count_rows:
        named_count = next(iter(request.outcomes), None)
    expected = request.expected_columns(named_count)
    source = open_source(
        data, settings.reading, role="the edge list", expected=expected, count=named_count, is_edge_list=True
    )
    records = Records(source, SideFiles(source, settings), request, settings)
    count = count_column(source, model, request.formula)
    memory = _ReadingMemory(records)
    table: RowTable
    if records.is_read_in_batches(count):
        from polyads_cli.data.edges.grouped import GroupedRows

        table = GroupedRows(records, count, memory.require_for_groups)
    else:
        memory.require_for_rows()
        table = FileRows(records)
    rows = Rows(table, model)
    if isinstance(table, FileRows) and not rows.are_as_read:
        memory.require_for_rows(are_reordered=True)
    catalogue = Catalogue(records, rows)
    formula = request.formula or _plain_formula(count, request, catalogue)
    used = [*formula.parts, *request.keys.values(), *request.also.values()]
    edge_columns = _on_edge_list([*used, *request.weights], request, catalogue)
    for outcome in records.outcomes(count):
        _refuse_use_of_count(outcome, used, request, catalogue, source)
    for outcome in request.outcomes:  # A slip in the last must not wait for the fits of the others.
        if outcome not in request.definitions and not records.uses_attributes(outcome) and not source.find(outcome):
            source.read([outcome])
    return Inputs(model, request, rows, catalogue, count, formula, edge_columns, memory.peak)


def _plain_formula(count: str | None, request: DataRequest, catalogue: Catalogue) -> Formula:
    terms = catalogue.plain_terms(request.not_terms(count))
    if not terms:
        raise NothingToEstimateError(
            "There is no term to estimate: the edge list has no numeric column but its ids and its count. "
            "Give covariates with --table or --nodes, and the model with --formula."
        )
    return parse_formula(plain_formula(count, terms))


def _on_edge_list(nodes: Iterable[Node], request: DataRequest, catalogue: Catalogue) -> list[str]:
    names = dict.fromkeys(name for node in nodes for name in variables(node))
    return [name for name in names if name not in request.panel_calls and catalogue.is_on_edge_list(name)]


def _refuse_use_of_count(
    count: str, in_model: Sequence[Node], request: DataRequest, catalogue: Catalogue, source: Source
) -> None:
    """A count that is a rate times a population may have either beside it, but not both."""
    inputs = {source.find(name) for name in request.inputs(count)} - {None}

    def is_in(nodes: Sequence[Node]) -> bool:
        return bool(inputs) and inputs <= set(map(source.find, _on_edge_list(nodes, request, catalogue)))

    if is_in(in_model):
        raise UsageError(f"The count '{count}' cannot also be on the right side of the formula, or in --cluster.")
    if is_in(request.conditions):
        raise UsageError(f"--where may not mention the count '{count}', as that biases the fit. See --min-count.")
    if request.by and is_in([request.by]):
        raise UsageError(f"--by may not use the count '{count}', as that biases the fits. Split by a covariate.")
    if is_in(request.weights):
        raise UsageError(
            f"--weights may not use the count '{count}' itself, as that biases the fit. For shares, divide by a total "
            f"of it, as in 1 / total({count}, a^b)."
        )


class _ReadingMemory:
    """`peak` is the forecast, once one of the checks has been made."""

    def __init__(self, records: Records) -> None:
        self._records = records
        self._limit = memory_limit(records.settings.run)
        self._copies = 2 if records.model.undirected else 1
        self._row_bytes = 8 * len(records.model.dims) + 16  # The codes and the count, twice as they are sorted.
        self._fixed = PROCESS_BYTES + sum(self._of_source(file.source) for file in records.side.all)
        self.peak = self._fixed

    def require_for_rows(self, are_reordered: bool = False) -> None:
        """For an edge list that is read whole. If its rows are reordered, each column is copied as it is read."""
        source = self._records.source
        needed = self._of_source(source) + (2 * self._widest(source) if are_reordered else 0)
        rows = source.rows + sum(file.source.rows for file in self._records.side.all)
        self._require(self._copies * needed, f"Reading {counted(rows, 'row')} needs")

    def require_for_groups(self, groups: int, other_bytes: int) -> None:
        """While records are added up."""
        needed = self._copies * groups * (self._row_bytes + _GROUP_BYTES) + other_bytes
        self._require(needed, f"The records make {counted(groups, 'cell')} or more, which need")

    def _of_source(self, source: Source) -> int:
        return self._widest(source) + source.rows * self._row_bytes

    def _widest(self, source: Source) -> int:
        """The bytes of the largest column that the model reads."""
        request = self._records.request
        names = [*request.expected_columns(None), *(name for node in request.expressions for name in variables(node))]
        if not request.formula:
            names += source.columns
        return max((source.estimated_bytes([name]) for name in set(names) if source.find(name)), default=0)

    def _require(self, needed: int, subject: str) -> None:
        self.peak = self._fixed + needed
        if self.peak > self._limit:
            raise ResourceError(
                f"{subject} about {in_bytes(self.peak)} of memory, and the limit is {in_bytes(self._limit)}. "
                "Raise --memory, or use a machine with more."
            )

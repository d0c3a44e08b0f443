"""The edge list as a model sees it: its own columns, the attributes of its ids, and what is defined from both.

A plain edge list is read a column at a time, as `FileRows`. Records that need a node file, or that are many and are to
be added up, are read as `GroupedRows`. `Rows` takes either.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import polars as pl

from polyads_cli.data.covariates.columns import CodedColumns, evaluate_on
from polyads_cli.data.covariates.side_files import SideFiles
from polyads_cli.data.edges.rows import RowTable, count_faults
from polyads_cli.data.request import DataRequest
from polyads_cli.errors import NothingToEstimateError, UsageError
from polyads_cli.formula.compile import as_number, to_polars
from polyads_cli.formula.syntax import MAX_TERMS, Node, Variable, variables
from polyads_cli.readers.part import Coding
from polyads_cli.readers.source import Source
from polyads_cli.spec.options import Settings

BATCH_ROWS = 1 << 20  # A batch and its temporaries then take about 200 MB.


class Records:
    """Says where each name on a row comes from."""

    def __init__(self, source: Source, side: SideFiles, request: DataRequest, settings: Settings) -> None:
        self.source = source
        self.side = side
        self.request = request
        self.settings = settings
        self.model = settings.model
        self.definitions = request.definitions
        self.batch_rows = BATCH_ROWS
        for dim in self.model.dims:
            if dim not in self.definitions and not source.find(dim):
                self._refuse_missing_dim(dim)

    def _refuse_missing_dim(self, dim: str) -> None:
        if self.side.attribute(dim):
            raise UsageError(f"To make a dim of '{dim}', give it a name: --define g={dim}, and g in --dims.")
        try:
            self.source.read([dim])
        except UsageError as error:
            if dim not in (self.model.formula or "").partition("|")[2]:
                raise
            advice = "If this fixed effect is no id column, give --dims without it."
            raise UsageError(f"{error} {advice}", error.values) from None

    def coding(self, name: str) -> Coding | None:
        """The calendar or the value labels that a column has in its file."""
        if name in self.definitions:
            return None
        attribute = self.side.attribute(name)
        return attribute[0].source.coding(attribute[2]) if attribute else self.source.coding(name)

    def inputs(self, name: str) -> tuple[str, ...]:
        """The columns and attributes that a name is made from."""
        inputs = self.request.inputs(name)
        for used in inputs:
            if used != name and "." in used and not self.side.attribute(used) and not self.source.find(used):
                raise self.side.unknown(used)
        return inputs

    def uses_attributes(self, name: str) -> bool:
        return any(map(self.side.attribute, self.inputs(name)))

    def is_on_rows(self, name: str) -> bool:
        """Whether a covariate is read on the rows. An attribute of a dim's nodes is not, nor is a table's column."""
        attribute = self.side.attribute(name)
        if attribute:
            return attribute[1] not in self.model.dims
        return name not in self.model.dims and not self.side.tables_with(name) and bool(self.source.find(name))

    def plain_terms(self, others: Iterable[str]) -> list[str]:
        """The columns that are terms if there is no formula: the numeric ones that have no other use."""
        model = self.model
        ids = [name for names, _ in model.nodes for name in names]
        whens = [columns[2] for _, columns in model.spells]
        taken = {self.source.find(name) for name in (*others, *ids, *whens, *model.unit_dims)}
        numeric = (name for name in self.source.columns if name not in taken and self.source.is_numeric(name))
        return list(itertools.islice(numeric, MAX_TERMS + 1))  # Enough to be refused, and typing a column is slow.

    def expressions(self, count: str | None) -> list[Node]:
        """All that the model evaluates. Without a formula, that is every column that may be a term."""
        nodes = list(self.request.expressions)
        if not self.model.formula:
            nodes += map(Variable, self.plain_terms(self.request.not_terms(count)))
            nodes += [Variable(name) for table in self.side.tables for name in table.covariates]
        return nodes

    def covariates(self, nodes: Sequence[Node]) -> list[str]:
        """The names that some expressions need on the rows, also as the keys of a table."""
        names = [name for node in nodes for name in variables(node)]
        keys = [key for name in names for table in self.side.tables_with(name) for key in table.keys]
        names += [name for key in keys for name in variables(self.definitions.apply(Variable(key)))]
        return [name for name in dict.fromkeys(names) if self.is_on_rows(name)]

    def outcomes(self, count: str | None) -> tuple[str, ...]:
        """Every count that is read."""
        return self.request.outcomes or ((count,) if count else ())

    def is_read_in_batches(self, count: str | None) -> bool:
        model = self.model
        needed = [*model.dims, *self.outcomes(count), *self.covariates(self.expressions(count))]
        if model.spells or model.finer_units or any(map(self.uses_attributes, needed)):
            return True
        return model.adds_up and self.source.rows > self.batch_rows

    def require_rows(self, rows: int) -> None:
        if not rows:
            raise NothingToEstimateError(f"There are no rows in {self.source.label}. Check the export that made it.")


class FileRows(RowTable):
    """Every row of the edge list, read a column at a time."""

    def __init__(self, records: Records) -> None:
        super().__init__(records.source.rows, records.source.place_of_row)
        records.require_rows(self.length)
        self._records = records

    def ids(self, dim: str) -> pl.Series:
        if dim in self._records.definitions:
            return self._defined(dim, to_polars)
        return self._records.source.read([dim], ids=[dim]).to_series()

    def column(self, name: str) -> pl.Series:
        return self._records.source.read([name]).to_series()

    def counts(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        if name in self._records.definitions:
            column = self._defined(name, as_number)
        else:
            column = self._records.source.read([name], numbers=[name]).to_series()
        return count_faults(column, self._records.model)

    def _defined(self, name: str, compiler: Callable[[Node, pl.Schema], pl.Expr]) -> pl.Series:
        records = self._records
        frame = records.source.read(records.inputs(name))
        (node,) = CodedColumns(frame.to_dict(), records.coding, self.notices).expressions(
            [records.definitions.on_rows(name)]
        )
        return evaluate_on(frame, compiler(node, frame.schema), self.length).alias(name)

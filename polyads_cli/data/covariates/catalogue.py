"""Where each name in a formula comes from: a dim, a node file, a table, the features or the edge list."""

import dataclasses
import itertools
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import polars as pl

from polyads_cli.data.covariates.columns import CellBatch, CodedColumns, Column, Computed, Keyed, Stored, filled
from polyads_cli.data.covariates.dependence import EdgeColumn, LevelFinder
from polyads_cli.data.covariates.side_files import FeatureColumn, Features, NodeFile, SideTable
from polyads_cli.data.edges.ids import id_values
from polyads_cli.data.edges.rows import Rows
from polyads_cli.errors import Notice, UsageError, suggest, suggest_column
from polyads_cli.formula.compile import to_polars
from polyads_cli.formula.syntax import MAX_TERMS, Node, Variable, variables
from polyads_cli.readers.part import Coding
from polyads_cli.readers.source import require_options_used
from polyads_cli.spec.options import Settings


class Catalogue:
    """Builds columns on demand, and keeps them in `columns`."""

    def __init__(self, rows: Rows, settings: Settings, guarded: Collection[str]) -> None:
        self._rows = rows
        self.guarded = guarded
        """The columns whose nulls the model reads as values."""
        self._model = settings.model
        self._reading = settings.reading
        self.columns: dict[str, Column] = {}
        self.edge_columns: dict[str, EdgeColumn] = {}
        self.table_keys: list[str] = []
        """The node attributes by which some table is keyed."""
        self._notices: list[Notice] = []

        for dims, _ in self._model.nodes:
            self._model.axes(dims, "--nodes")
        never_wide = dataclasses.replace(self._reading, wide=())
        self._node_files = [NodeFile(data, dims, never_wide, self.coding) for dims, data in self._model.nodes]
        self._attributes = [
            f"{dim}.{name}" for file in self._node_files for dim in file.dims for name in file.source.columns
        ]
        self._tables: list[SideTable] = []
        reading = rows.source.remaining_options
        for data in self._model.table:
            self._tables.append(SideTable(data, self._model.dims, self._attributes, reading, self.coding))
            reading = self._tables[-1].source.remaining_options
        self._side_files = [*self._node_files, *self._tables]
        self.sources = [rows.source, *(file.source for file in self._side_files)]
        require_options_used(self.sources, self._reading)
        self._refuse_redefined_columns()

        self._features = None
        if self._model.features is not None:
            ids = {dim: self._id_values(dim) for dim in self._model.dims}
            self._features = Features(self._model.features, ids, rows.cells)

    def _refuse_redefined_columns(self) -> None:
        for name, _ in self._model.define:
            sources = [self._rows.source]
            if name not in self._model.dims:  # A table may be keyed by a defined dim.
                sources += [table.source for table in self._tables]
            for source in sources:
                if name in source.columns:
                    raise UsageError(f"--define {name}: {source.label} has a column of that name. Choose another.")

    def plain_terms(self, others: Collection[str]) -> list[str]:
        """The terms of a model that has no formula: every numeric column but the ids, the count and the clusters."""
        edges = self._rows.source
        taken = {edges.find(name) for name in others}
        numeric = (name for name in edges.columns if name not in taken and edges.is_numeric(name))
        names = list(itertools.islice(numeric, MAX_TERMS + 1))  # Enough to be refused, and typing a column is slow.
        names += [name for table in self._tables for name in table.covariates if table.source.is_numeric(name)]
        if self._features:
            names += [
                column.name
                for column in self._features.sample
                if column.dtype.is_numeric() or column.dtype == pl.Boolean
            ]
        return [name for name in dict.fromkeys(names) if name not in others]

    def is_on_edge_list(self, name: str) -> bool:
        """Whether the edge list gives this name. Any other source is built now."""
        if name not in self.columns:
            column = self._outside_column(name)
            if column:
                self._add(name, column)
        if name in self.columns:
            return name in self.edge_columns
        if not self._rows.source.find(name):
            raise self._unknown(name)
        return True

    def add_edge_column(self, values: pl.Series, finder: LevelFinder) -> None:
        name = values.name
        declared = dict(self._model.level).get(name, ())
        axes = tuple(sorted(self._model.axes(declared, "--level")))
        self.edge_columns[name] = finder.declared(values, axes) if axes else finder.detect(values)
        self._add(name, self.edge_columns[name].column)

    def coding(self, name: str) -> Coding | None:
        """The calendar or the value labels that a column has in its file."""
        if name in dict(self._model.define):
            return None
        if name in self._model.dims or name not in self.columns or name in self.edge_columns:
            return self._rows.source.coding(name)
        found = [
            file.source.coding(name[len(dim) + 1 :])
            for file in self._node_files
            for dim in file.dims
            if name.startswith(dim + ".")
        ]
        return next(filter(None, [*found, *(table.source.coding(name) for table in self._tables)]), None)

    def coded(self, names: Iterable[str]) -> CodedColumns:
        return CodedColumns({name: self.columns[name].values for name in names}, self.coding, self._rows.notices)

    def add_defined(self, name: str, node: Node) -> None:
        """Make an expression over columns that are built a column itself."""
        if node != Variable(name):
            inputs = {used: self.columns[used] for used in variables(node)}
            schema = {used: column.values.dtype for used, column in inputs.items()}
            self.columns[name] = Computed(to_polars(self.coded(inputs).expressions([node])[0], schema), inputs)

    def reaches_absent_cells(self, name: str) -> bool:
        edge_column = self.edge_columns.get(name)
        return name in self.columns and (not edge_column or bool(edge_column.levels) or name in dict(self._model.fill))

    def levels(self) -> dict[str, list[str]]:
        """The dims that each edge-list column was found to depend on."""
        return {
            name: [dim for axis, dim in enumerate(self._model.dims) if axis in found.column.level]
            for name, found in self.edge_columns.items()
        }

    def stored_values(self) -> dict[str, pl.Series]:
        """The columns whose values are all at hand."""
        return {name: column.values for name, column in self.columns.items() if isinstance(column, Stored)}

    def records(self) -> list[dict[str, Any]]:
        records = self._rows.source.records()
        for file in self._side_files:
            records += [record | {"unmatched": file.unmatched} for record in file.source.records()]
        return records + (self._features.records if self._features else [])

    def notices(self) -> list[Notice]:
        """Call this last: it also checks that every option found a use."""
        notices = [*self._rows.source.notices, *self._notices]
        for file in self._side_files:
            notices += [*file.source.notices, *file.notices]
        unused = [file.source.label for file in self._side_files if not file.used]
        if self._features and not any(name in self.columns for name in self._features.sample.columns):
            unused.append("the --features function")
        notices += [Notice("unused_input", f"The model uses no column of {what}.") for what in unused]
        self._require_used("--level", dict(self._model.level), self.edge_columns, "edge-list column")
        self._require_used("--fill", dict(self._model.fill), set(self.columns) - set(self._model.dims), "covariate")
        return notices

    def _require_used(self, flag: str, names: Iterable[str], used: Iterable[str], kind: str) -> None:
        for name in names:
            if name not in used:
                raise UsageError(
                    f"{flag} names '{name}', but the model uses no {kind} of that name.{suggest(name, used)}"
                )

    def _add(self, name: str, column: Column) -> None:
        fill = dict(self._model.fill).get(name)
        self.columns[name] = column if fill is None else filled(column, name, fill)

    def _id_values(self, dim: str) -> pl.Series:
        return id_values(self._rows.labels[self._model.dims.index(dim)], self._reading, dim)

    def _outside_column(self, name: str) -> Column | None:
        dims = self._model.dims
        if name in dims:
            return Stored(Keyed((dims.index(name),)), self._id_values(name))
        offers: list[tuple[str, Column]] = []
        for file in self._node_files:
            for dim in file.dims:
                attribute = name.removeprefix(dim + ".")
                if attribute != name and file.source.find(attribute):
                    axis = dims.index(dim)
                    is_filled = name in dict(self._model.fill)
                    column = file.column(dim, axis, self._rows.labels[axis], attribute, is_filled)
                    offers.append((file.source.label, column))
        for table in self._tables:
            if table.source.find(name) in table.covariates:
                keys = {key: self._key(key) for key in table.keys}
                twins = [self._model.other_end(key) for key in table.keys]
                offers.append((table.source.label, table.column(name, keys, twins)))
        if self._features and name in self._features.sample.columns:
            offers.append(("the --features function", FeatureColumn(self._features, name)))
        if len(offers) > 1:
            raise UsageError(f"Both {offers[0][0]} and {offers[1][0]} give '{name}'. Rename it in one of them.")
        if offers and self._rows.source.find(name):
            message = f"'{name}' is taken from {offers[0][0]}; the edge list's column of that name is not used."
            self._notices.append(Notice("shadowed_column", message))
        return offers[0][1] if offers else None

    def _key(self, name: str) -> tuple[int, pl.Series]:
        """The axis of a table's key, and the key's value at each node."""
        if name in self._model.dims:
            return self._model.dims.index(name), self._rows.labels[self._model.dims.index(name)]
        self.is_on_edge_list(name)
        self.table_keys.append(name)
        (axis,) = self.columns[name].level
        return axis, node_values(self.columns, name, len(self._rows.labels[axis]), len(self._model.dims))

    def _unknown(self, name: str) -> UsageError:
        known = [*self._rows.source.columns, *self._attributes]
        known += [column for table in self._tables for column in table.covariates]
        known += self._features.sample.columns if self._features else []
        dim = name.partition(".")[0]
        advice = suggest_column(name, [*known, *self._model.dims, *dict(self._model.define)])
        attributes = [f"'{other}'" for other in self._attributes if other.partition(".")[2] == name]
        if attributes:
            advice = f" A node attribute goes by its dim: write {' or '.join(attributes)}."
        if dim in self._model.dims and not any(dim in file.dims for file in self._node_files):
            advice = f" Give the attributes of {dim} with --nodes {dim}=FILE."
        for table in self._tables:
            advice = advice or table.source.wide_hint(name)
        advice = advice or (
            " Give a file that has it with --table or --nodes, or put text between quotes. "
            "--show-values lists the columns."
        )
        where = self._rows.source.label
        if self._side_files:
            where += " or its side files"
        return UsageError(f"There is no column '{name}' in {where}.{advice}", ", ".join(known))


def node_values(columns: dict[str, Column], name: str, nodes: int, n_dims: int) -> pl.Series:
    """A column that depends on one dim, at each of that dim's nodes."""
    cells = np.repeat(np.arange(nodes, dtype=np.int32), n_dims).reshape(nodes, n_dims)
    return CellBatch(cells, columns).column(name)[0]

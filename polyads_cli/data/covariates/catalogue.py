"""Where each name in a formula comes from: a dim, a node file, a table, the features or the edge list."""

import copy
from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from polyads_cli.data.covariates.columns import CellBatch, CodedColumns, Column, Computed, Keyed, Stored, filled
from polyads_cli.data.covariates.dependence import EdgeColumn, LevelFinder, on_nodes
from polyads_cli.data.covariates.features import FeatureColumn, Features
from polyads_cli.data.covariates.side_files import NodeFile, TableKey
from polyads_cli.data.covariates.spells import SpellOfCell, spells_on_cells
from polyads_cli.data.edges.ids import id_values
from polyads_cli.data.edges.rows import Rows
from polyads_cli.errors import Notice, UsageError, suggest
from polyads_cli.formula.compile import to_polars
from polyads_cli.formula.syntax import Node, Variable, children, is_call, variables
from polyads_cli.readers.part import Coding
from polyads_cli.readers.source import require_options_used

if TYPE_CHECKING:
    from polyads_cli.data.edges.records import Records


class Catalogue:
    """Builds columns on demand, and keeps them in `columns`."""

    def __init__(self, records: "Records", rows: Rows) -> None:
        self._records = records
        self._rows = rows
        self.source = records.source
        self._side = records.side
        self._model = records.settings.model
        self._reading = records.settings.reading
        self.guarded = records.request.guarded
        """The columns whose nulls the model reads as values."""
        self.columns: dict[str, Column] = {}
        self.edge_columns: dict[str, EdgeColumn] = {}
        self.table_keys: list[str] = []
        """The node attributes by which some table is keyed."""
        self._notices: list[Notice] = []
        require_options_used([records.source, *(file.source for file in self._side.all)], self._reading)
        self._refuse_redefined_columns()

        self.spells = {
            (file, dim): self._spells_on_cells(file, dim)
            for file in self._side.node_files
            for dim in file.when
            if dim in self._model.dims
        }
        """For each dim that has spells, the factor that is 0 on the cells outside them."""
        self._features = None
        if self._model.features is not None:
            ids = {dim: self._id_values(dim) for dim in self._model.dims}
            self._features = Features(self._model.features, ids, rows.cells)

    def branch(self, rows: Rows) -> "Catalogue":
        """For a branch of the rows. It shares the columns that are built, and keeps later ones to itself."""
        branch = copy.copy(self)
        branch._rows = rows
        branch.columns = dict(self.columns)
        branch.edge_columns = dict(self.edge_columns)
        branch.table_keys = list(self.table_keys)
        branch._notices = list(self._notices)
        return branch

    def _spells_on_cells(self, file: NodeFile, dim: str) -> SpellOfCell:
        rows = self._rows
        axis = rows.dims.index(dim)
        when = file.when[dim]
        spells = file.spells(dim, rows.labels[axis], self.coding(dim))
        first, last = map(rows.in_play, rows.table.span(when))
        others = [when] if when in rows.dims else [other for other in rows.dims if other != dim]
        candidates = {rows.dims.index(other): rows.sizes[rows.dims.index(other)] for other in others}
        finder = spells_on_cells(spells, axis, rows.cells, first, last, candidates)
        if len(finder.axes) == 1 and self._model.absent == "zero" and not spells.cover(first.min(), last.max()):
            finding = (
                f"No dim divides '{when}' into periods, so the fit takes every node of {dim} as present throughout, "
                "though some enter or leave."
            )
            remedy = f"If the cells have periods, add a dim such as --define m=yearmonth({when})."
            self._notices.append(Notice("spells_without_periods", finding, remedy))
        return finder

    def _refuse_redefined_columns(self) -> None:
        for name, _ in self._model.define:
            sources = [self._records.source]
            sources += [table.source for table in self._side.tables if name in table.covariates]
            for source in sources:
                if name in source.columns:
                    raise UsageError(f"--define {name}: {source.label} has a column of that name. Choose another.")

    def plain_terms(self, others: Collection[str]) -> list[str]:
        """The terms of a model that has no formula: every numeric column but the ids, the count and the clusters."""
        names = self._records.plain_terms(others)
        names += [name for table in self._side.tables for name in table.covariates if table.source.is_numeric(name)]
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
        if not self._records.is_on_rows(name):
            raise self._side.unknown(name, self._features.sample.columns if self._features else ())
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
        tables = [] if name in self._model.dims else self._side.tables_with(name)
        return tables[0].source.coding(name) if tables else self._records.coding(name)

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
        records = self._records.source.records()
        for file in self._side.all:
            records += [record | {"unmatched": file.unmatched} for record in file.source.records()]
        return records + (self._features.records if self._features else [])

    def file_notices(self) -> list[Notice]:
        notices = [*self._records.source.notices, *self._rows.table.notices, *self._notices]
        for file in self._side.all:
            notices += [*file.source.notices, *file.notices]
        return notices

    def notices(self) -> list[Notice]:
        """Call this last: it also checks that every option found a use."""
        notices = self.file_notices()
        unused = [file.source.label for file in self._side.all if not file.used]
        if self._features and not any(name in self.columns for name in self._features.sample.columns):
            unused.append("the --features function")
        notices += [Notice("unused_input", f"The model uses no column of {what}.") for what in unused]
        self._require_used("--level", dict(self._model.level), self.edge_columns, "edge-list column")
        covariates = (set(self.columns) | self._rows.table.attributes) - set(self._model.dims)
        self._require_used("--fill", dict(self._model.fill), covariates, "covariate")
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
        labels = self._rows.labels[self._model.dims.index(dim)]
        if self._records.uses_attributes(dim):  # These have their type already.
            return labels
        return id_values(labels, self._reading, dim)

    def _outside_column(self, name: str) -> Column | None:
        dims = self._model.dims
        if name in dims:
            return Stored(Keyed((dims.index(name),)), self._id_values(name))
        offers: list[tuple[str, Column]] = []
        attribute = self._side.attribute(name)
        if attribute:
            column = self._attribute(name, *attribute)
            if column is None:
                return None
            offers.append((attribute[0].source.label, column))
        for table in self._side.tables_with(name):
            keys = {key: self._table_key(key) for key in table.keys}
            twins = [self._model.other_end(key) for key in table.keys]
            offers.append((table.source.label, table.column(name, keys, twins, name in dict(self._model.fill))))
        if self._features and name in self._features.sample.columns:
            offers.append(("the --features function", FeatureColumn(self._features, name)))
        if len(offers) > 1:
            raise UsageError(f"Both {offers[0][0]} and {offers[1][0]} give '{name}'. Rename it in one of them.")
        if offers and self._records.source.find(name):
            message = f"'{name}' is taken from {offers[0][0]}; the edge list's column of that name is not used."
            self._notices.append(Notice("shadowed_column", message))
        return offers[0][1] if offers else None

    def _attribute(self, name: str, file: NodeFile, node: str, column: str) -> Column | None:
        """None if it describes records, and no dim that is defined from attributes determines it."""
        rows = self._rows
        if (file, node) in self.spells:
            return file.column_in_spells(node, column, self.spells[file, node], rows.dims)
        if node in rows.dims:
            axis = rows.dims.index(node)
            return file.column(node, axis, rows.labels[axis], self.coding(node), column, name in dict(self._model.fill))
        if name in rows.table.varying:
            return None
        values = rows.column(name)
        axes = [axis for axis, dim in enumerate(rows.dims) if self._records.uses_attributes(dim)]
        columns = (
            on_nodes(values, rows.cells, axis, rows.sizes[axis]) for axis in sorted(axes, key=rows.sizes.__getitem__)
        )
        return next(filter(None, columns), None)

    def _table_key(self, name: str) -> TableKey:
        dims = self._model.dims
        if name in dims:
            return TableKey(Keyed((dims.index(name),)), self._rows.labels[dims.index(name)], self.coding(name))
        node = self._records.definitions.apply(Variable(name))
        meant = node
        while is_call(meant, "I"):
            (meant,) = children(meant)
        if isinstance(meant, Variable) and meant.name != name and meant.name not in dims:
            return self._table_key(meant.name)  # Another name for an attribute, which may change with its spells.
        for used in variables(node):
            if self.is_on_edge_list(used):
                raise UsageError(
                    f"A table is keyed by '{name}', but no single dim determines '{used}', so a cell has no one row "
                    "of the table. Make it a dim, or part of one, as in --define g=group(patient.city, patient.sex)."
                )
            if used not in dims:
                self.table_keys.append(used)
        self.add_defined(name, node)
        column = self.columns[name]
        if len(column.level) == 1:
            (axis,) = column.level
            values = node_values(self.columns, name, self._rows.sizes[axis], len(dims))
            return TableKey(Keyed((axis,)), values, self.coding(name))
        if not isinstance(column, Stored):
            raise UsageError(f"A table is keyed by '{name}', which is not an attribute of one dim. Key it by the dims.")
        return TableKey(column.finder, column.values, self.coding(name))


def node_values(columns: dict[str, Column], name: str, nodes: int, n_dims: int) -> pl.Series:
    """A column that depends on one dim, at each of that dim's nodes."""
    cells = np.repeat(np.arange(nodes, dtype=np.int32), n_dims).reshape(nodes, n_dims)
    return CellBatch(cells, columns).column(name)[0]

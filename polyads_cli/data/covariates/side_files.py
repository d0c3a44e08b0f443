"""Node files and tables: covariates that come from outside the edge list."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from polyads_cli.data.covariates.columns import Keyed, Stored
from polyads_cli.data.covariates.spells import Bounds, SpellOfCell, Spells
from polyads_cli.data.edges.ids import encode_ids, match_ids, resemble
from polyads_cli.data.keys import first_rows, group_rows
from polyads_cli.errors import DataError, Notice, UsageError, counted, suggest, suggest_column
from polyads_cli.readers.part import Coding
from polyads_cli.readers.source import Source, open_source
from polyads_cli.readers.stored_types import SLIPS
from polyads_cli.spec.options import Settings
from polyads_cli.spec.reading import ReadOptions

Keys = Sequence[tuple[str, str]]
"""The pairs of `--key`: a column of some file, and the name that it stands for."""

_LOOKALIKE = f"The likely cause is look-alike ids: some differ from those of the file only in {SLIPS}."


class SideFiles:
    """All the node files and tables of a model, opened but not yet read."""

    def __init__(self, edges: Source, settings: Settings) -> None:
        model = settings.model
        self._model = model
        self._edges = edges
        defined = [name for name, _ in model.define]
        ids = [name for names, _ in model.nodes for name in names]
        for name in ids:
            if name not in model.dims and name not in defined and not edges.find(name):
                advice = suggest(name, model.dims) or suggest_column(name, edges.columns)
                raise UsageError(
                    f"--nodes names '{name}', which is not in --dims or a column of {edges.label}.{advice}"
                )
        never_wide = dataclasses.replace(settings.reading, wide=())
        self.node_files = [NodeFile(data, names, never_wide, model.key) for names, data in model.nodes]
        self.attributes = [
            f"{name}.{column}" for file in self.node_files for name in file.ids for column in file.source.columns
        ]
        for name, columns in model.spells:
            self._give_spells(name, columns)
        if len({any(end in file.when for file in self.node_files) for end in model.undirected}) > 1:
            raise UsageError(
                f"Under --undirected, both ends need the spells: --nodes {','.join(model.undirected)}=FILE."
            )

        for_tables = [(column, name) for column, name in model.key if name in model.dims or name not in ids]
        for column, name in for_tables:
            if name not in model.dims and name not in defined and not self.attribute(name):
                known = [*model.dims, *ids, *defined, *self.attributes]
                raise UsageError(
                    f"--key {column}={name}: '{name}' is not a dim, a node attribute or a definition. The file's "
                    f"column goes first.{suggest_column(name, known)}"
                )
        self.tables: list[SideTable] = []
        reading = edges.remaining_options
        for data in model.table:
            self.tables.append(SideTable(data, model.dims, self.attributes, reading, for_tables))
            reading = self.tables[-1].source.remaining_options
        self.all = [*self.node_files, *self.tables]
        self._require_keys_used(model.key)

    def attribute(self, name: str) -> "tuple[NodeFile, str, str] | None":
        """The file, the id and the column that a name such as patient.age stands for."""
        found = [
            (file, node, name.removeprefix(f"{node}."))
            for file in self.node_files
            for node in file.ids
            if name.startswith(f"{node}.") and file.source.find(name.removeprefix(f"{node}."))
        ]
        if len(found) > 1:
            first, second = (file.source.label for file, _, _ in found[:2])
            raise UsageError(f"Both {first} and {second} give '{name}'. Rename it in one of them.")
        return found[0] if found else None

    def tables_with(self, name: str) -> "list[SideTable]":
        return [table for table in self.tables if table.source.find(name) in table.covariates]

    def unknown(self, name: str, features: Sequence[str] = ()) -> UsageError:
        """The error for a name that no input gives."""
        model = self._model
        known = [*self._edges.columns, *self.attributes]
        known += [column for table in self.tables for column in table.covariates]
        known += features
        owner = name.partition(".")[0]
        is_id = owner != name and (owner in model.dims or self._edges.find(owner))
        attributes = [f"'{other}'" for other in self.attributes if other.partition(".")[2] == name]
        if is_id and not any(owner in file.ids for file in self.node_files):
            advice = f" Give the attributes of {owner} with --nodes {owner}=FILE."
        elif attributes:
            advice = f" A node attribute goes by its dim: write {' or '.join(attributes)}."
        else:
            advice = suggest_column(name, [*known, *model.dims, *dict(model.define)])
        for table in self.tables:
            advice = advice or table.source.wide_hint(name)
        if not advice:
            advice = (
                " Give a file that has it with --table or --nodes, or put text between quotes. "
                "--show-values lists the columns."
            )
        where = f"{self._edges.label} or its side files" if self.all else self._edges.label
        return UsageError(f"There is no column '{name}' in {where}.{advice}", ", ".join(known))

    def _give_spells(self, name: str, columns: tuple[str, ...]) -> None:
        files = [file for file in self.node_files if name in file.ids]
        with_bounds = [file for file in files if file.source.find(columns[0]) and file.source.find(columns[1])]
        for file in with_bounds or files:  # Reading a column that a file lacks says so.
            file.set_spells(name, *columns)

    def _require_keys_used(self, keys: Keys) -> None:
        for column, name in keys:
            if not any(name in file.given_keys and file.source.find(column) for file in self.all):
                files = [file for file in self.node_files if name in file.ids] + self.tables
                advice = suggest_column(column, [known for file in files for known in file.source.columns])
                raise UsageError(
                    f"--key {column}={name}: no table, and no node file for {name}, has a column '{column}'.{advice}"
                )


@dataclass(frozen=True, eq=False)
class _Match:
    """The rows of a file that meet the edge list, and the number of each one's key."""

    finder: Keyed
    rows: np.ndarray
    numbers: np.ndarray
    n_keys: int
    has_lookalikes: bool


class _SideFile:
    """A file whose rows are keyed by ids of the edge list."""

    def __init__(self, data: Any, reading: ReadOptions, role: str, names: Sequence[str], keys: Keys) -> None:
        self.source = open_source(data, reading, role=role, expected=[*names, *(column for column, _ in keys)])
        self.notices: list[Notice] = []
        self.unmatched: dict[str, int] = {}
        self.used = False
        self._reading = reading
        self.given_keys: dict[str, str] = {}
        """The column that `--key` gives for each name."""
        for column, name in keys:
            own = self.source.find(column)
            if own and self.given_keys.setdefault(name, own) != own:
                raise UsageError(f"--key makes two columns of {self.source.label} the key '{name}'. Keep one.")

    def read_ids(self, column: str) -> pl.Series:
        return self.source.read([column], ids=[column]).to_series()

    def _codes(self, column: str, labels: pl.Series, coding: Coding | None) -> tuple[np.ndarray, np.ndarray, bool]:
        """The place of each row's id among `labels`, which of those no row has, and whether they look like a row's."""
        ids = self.read_ids(column)
        what = f"column '{column}' of {self.source.label}"
        codes = match_ids(labels, ids, self._reading, what=what, codings=(coding, self.source.coding(column)))
        lacking = np.bincount(codes[codes >= 0], minlength=len(labels)) == 0
        return codes, lacking, bool(lacking.any()) and resemble(labels.filter(lacking), ids)

    def one_per_key(self, name: str, rows: np.ndarray, numbers: np.ndarray, n_keys: int) -> pl.Series:
        """A column's value for each key, given the key number of each of some rows."""
        self.used = True
        values = self.source.read([name]).to_series().gather(rows)
        chosen = values.gather(first_rows(numbers, n_keys))
        clashing = np.flatnonzero(values.ne_missing(chosen.gather(numbers)).to_numpy())
        if len(clashing):
            raise DataError(
                f"In {self.source.label}, rows that share a key differ in column '{name}': "
                f"{counted(len(clashing), 'row')}, first at row {rows[clashing[0]] + 1:,}. Keep one row for each key, "
                f"{self._for_repeated_keys()}."
            )
        return chosen

    def _for_repeated_keys(self) -> str:
        return "or add the column that tells them apart to --dims, or name it with --key"


class NodeFile(_SideFile):
    """The attributes of the nodes that some dims, or other id columns, name."""

    def __init__(self, data: Any, ids: tuple[str, ...], reading: ReadOptions, keys: Keys = ()) -> None:
        own_keys = [(column, name) for column, name in keys if name in ids]
        super().__init__(data, reading, f"the node file for {','.join(ids)}", ids, own_keys)
        self.ids = ids
        self.bounds: dict[str, Bounds] = {}
        self.when: dict[str, str] = {}
        """Under `--spells`, the column of the edge list on which each id is matched."""
        self._matches: dict[str, _Match] = {}

    def set_spells(self, name: str, first: str, last: str, when: str) -> None:
        """The spells serve every id that the file does, unless another has its own."""
        bounds = Bounds(self.source, first, last, self._reading)
        self.used = True
        for node in self.ids:
            if node == name or node not in self.when:
                self.bounds[node] = bounds
                self.when[node] = when

    def id_column(self, name: str) -> str:
        """The column that `--key` names, or else the one named as the id, or else the first."""
        for node in (name, *self.ids):
            column = self.given_keys.get(node) or self.source.find(node)
            if column:
                return column
        return self.source.columns[0]

    def no_match(self, name: str) -> DataError:
        return DataError(
            f"No id of {name} is in column '{self.id_column(name)}' of {self.source.label}. "
            f"Name the file's id column with --key COLUMN={name}, and write the ids as the edge list does."
        )

    def spells(self, dim: str, labels: pl.Series, coding: Coding | None) -> Spells:
        return Spells(self.bounds[dim], self._codes(self.id_column(dim), labels, coding)[0], len(labels))

    def in_spells(self, name: str, spells: Spells) -> pl.Series:
        """A column's value in each spell."""
        return self.source.read([name]).to_series().gather(spells.rows)

    def column_in_spells(self, dim: str, name: str, finder: SpellOfCell, dims: Sequence[str]) -> Stored:
        """An attribute that depends on the node and the period or, if it never changes, on the node alone."""
        spells = finder.spells
        values = self.in_spells(name, spells)
        changes = spells.changes(values)
        if not len(changes):
            first_spells = np.where(np.diff(spells.offsets) > 0, spells.offsets[:-1], -1).astype(np.int32)
            return Stored(Keyed(finder.axes[:1], None, (first_spells,)), values)
        unclear = np.unique(spells.nodes[changes[spells.share_a_period(changes, finder.first, finder.last)]])
        if not len(unclear):
            return Stored(finder, values)
        subject = f"For {counted(len(unclear), 'node')} of {dim}, '{dim}.{name}' changes"
        if len(finder.axes) == 1:
            raise DataError(
                f"{subject} over time, and no dim divides '{self.when[dim]}' into periods. Add one to --dims."
            )
        period = dims[finder.axes[1]]
        raise DataError(
            f"{subject} within one period of {period}, so a cell has two values. To take the value at the start of "
            f"each period, match on the dim: --spells {dim}=FROM,TO,{period}."
        )

    def column(
        self, dim: str, axis: int, labels: pl.Series, coding: Coding | None, name: str, is_filled: bool
    ) -> Stored:
        if dim not in self._matches:
            self._matches[dim] = self._match(dim, axis, labels, coding)
        match = self._matches[dim]
        if self.unmatched[dim] and not is_filled:
            message = f"{self.unmatched[dim]:,} of the {len(labels):,} ids of {dim} have no row in {self.source.label}."
            self.notices.append(Notice("unmatched_ids", message))
        remedy = (
            f"There is no row for {counted(self.unmatched[dim], 'node')} of {dim} in {self.source.label}. "
            f"Add them, with an empty {name} to leave their cells out, or give --fill {dim}.{name}=VALUE."
        )
        if match.has_lookalikes:
            remedy = f"{_LOOKALIKE} {remedy}"
        return Stored(match.finder, self.one_per_key(name, match.rows, match.numbers, match.n_keys), remedy)

    def _match(self, dim: str, axis: int, labels: pl.Series, coding: Coding | None) -> _Match:
        codes, lacking, has_lookalikes = self._codes(self.id_column(dim), labels, coding)
        if lacking.all():
            raise self.no_match(dim)
        self.unmatched[dim] = int(lacking.sum())
        key_of_node = np.where(lacking, -1, np.cumsum(~lacking) - 1).astype(np.int32)
        rows = np.flatnonzero(codes >= 0)
        finder = Keyed((axis,), None, (key_of_node,))
        return _Match(finder, rows, key_of_node[codes[rows]], len(labels) - self.unmatched[dim], has_lookalikes)

    def _for_repeated_keys(self) -> str:
        name = self.ids[0]
        advice = f"or say when each holds with --spells {name}=FROM,TO,WHEN"
        if self.given_keys or any(map(self.source.find, self.ids)):
            return advice
        return f"{advice}. If the id is not in '{self.id_column(name)}', name its column with --key COLUMN={name}"


@dataclass(frozen=True, eq=False)
class TableKey:
    """The values of a table's key at the cells. `finder` gives a cell's place among them."""

    finder: Keyed
    values: pl.Series
    coding: Coding | None


@dataclass(frozen=True, eq=False, kw_only=True)
class _ByFinders(Keyed):
    """Finds a table's row where a key depends on several axes, as an address does that changes over time."""

    finders: tuple[Keyed, ...]
    codes: tuple[np.ndarray, ...]
    """For each key, the code of each of its values, and then -1 for a cell that has none."""

    def rows(self, cells: np.ndarray) -> np.ndarray:
        assert self.index is not None
        keys = [codes[finder.rows(cells)] for finder, codes in zip(self.finders, self.codes, strict=True)]
        return self.index.find(np.stack(keys, axis=1), range(len(keys)))


class SideTable(_SideFile):
    """Covariates keyed by dims or by node attributes."""

    def __init__(
        self, data: Any, dims: tuple[str, ...], attributes: Collection[str], reading: ReadOptions, keys: Keys
    ) -> None:
        super().__init__(data, reading, "the table", dims, keys)
        given = self.given_keys
        if len(set(given.values())) < len(given):
            raise UsageError(f"--key makes one column of {self.source.label} two keys. Rename it in one of the files.")
        named = {name: self.source.find(name) for name in (*dims, *attributes)}
        self.keys = {name: column for name, column in named.items() if column and column not in given.values()} | given
        """The file's column for each key."""
        if not self.keys:
            advice = self.source.wide_hint("NAME") or f" Name each key column, as in --key COLUMN={dims[0]}."
            raise UsageError(
                f"No column of {self.source.label} is named as a dim ({', '.join(dims)}) or as a node attribute "
                f"such as {dims[0]}.city, so its rows match no cell.{advice}"
            )
        self.covariates = [name for name in self.source.columns if name not in self.keys.values()]
        self._match: _Match | None = None
        self._may_be_misspelled = False

    def column(self, name: str, keys: Mapping[str, TableKey], twins: Sequence[str], is_filled: bool) -> Stored:
        """`twins` names each key at the other end of an undirected link. A row then also serves its mirror image."""
        match = self._match = self._match or self._matched(keys, twins)
        if is_filled and self._may_be_misspelled:  # Without --fill, a cell that lacks its row is an error.
            finding = (
                f"{self.unmatched['rows']:,} of the {self.source.rows:,} rows of {self.source.label} have an id that "
                "is not in the edge list, while some of its nodes have no row and take the --fill."
            )
            self.notices.append(Notice("unmatched_ids", finding, "Check that both files write the ids alike."))
        remedy = (
            f"No row of {self.source.label} has their {','.join(self.keys)}. "
            f"Add the rows, with an empty {name} to leave their cells out, or give --fill {name}=VALUE."
        )
        if match.has_lookalikes:
            remedy = f"{_LOOKALIKE} {remedy}"
        return Stored(match.finder, self.one_per_key(name, match.rows, match.numbers, match.n_keys), remedy)

    def _matched(self, keys: Mapping[str, TableKey], twins: Sequence[str]) -> _Match:
        names = list(self.keys)
        on_cells = []
        on_rows = np.empty((self.source.rows, len(names)), np.int32)
        has_lookalikes = False
        for place, (name, column) in enumerate(self.keys.items()):
            codes, labels = encode_ids(keys[name].values)
            on_cells.append(codes)
            on_rows[:, place], lacking, resembles = self._codes(column, labels, keys[name].coding)
            has_lookalikes |= resembles
            self._may_be_misspelled |= bool(lacking.any() and (on_rows[:, place] < 0).any())
        rows = np.flatnonzero((on_rows >= 0).all(axis=1))
        self.unmatched["rows"] = len(on_rows) - len(rows)
        if not len(rows):
            raise DataError(
                f"No row of {self.source.label} matches the edge list on {','.join(names)}. "
                "Write the ids in the same way in both."
            )

        listed = on_rows[rows]
        places = range(len(names))
        numbers, index = group_rows(listed, places)
        if set(twins) == set(names) and list(twins) != names:
            images = np.ascontiguousarray(listed[:, [names.index(twin) for twin in twins]])
            unlisted = index.find(images, places) < 0
            rows = np.concatenate([rows, rows[unlisted]])
            numbers, index = group_rows(np.concatenate([listed, images[unlisted]]), places)
        finder = _table_finder([keys[name].finder for name in names], on_cells)
        return _Match(dataclasses.replace(finder, index=index), rows, numbers, len(index), has_lookalikes)


def _table_finder(finders: list[Keyed], codes: list[np.ndarray]) -> Keyed:
    axes = tuple(axis for finder in finders for axis in finder.axes)
    if len(axes) == len(finders):
        return Keyed(axes, None, tuple(codes))
    return _ByFinders(axes, finders=tuple(finders), codes=tuple(np.append(own, np.int32(-1)) for own in codes))

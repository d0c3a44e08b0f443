"""Node files and tables: covariates that come from outside the edge list."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from polyads_cli.data.columns import Keyed, Stored
from polyads_cli.data.files.source import open_source
from polyads_cli.data.ids import encode_ids, match_ids
from polyads_cli.data.keys import first_rows, group_rows
from polyads_cli.errors import DataError, Notice, UsageError, counted
from polyads_cli.spec.reading import ReadOptions


class _SideFile:
    """A file whose rows are keyed by codes that the edge list defines."""

    def __init__(self, data: Any, reading: ReadOptions, role: str, expected: tuple[str, ...]) -> None:
        self.source = open_source(data, reading, role=role, expected=expected)
        self.notices: list[Notice] = []
        self.unmatched: dict[str, int] = {}
        self.used = False
        self._reading = reading

    def _codes(self, key: str, labels: pl.Series) -> np.ndarray:
        keys = self.source.read([key], ids=[key]).to_series()
        return match_ids(labels, keys, self._reading, what=f"column '{key}' of {self.source.label}")

    def _one_per_key(self, name: str, rows: np.ndarray, numbers: np.ndarray, keys: int) -> pl.Series:
        """A column's value for each key, given the key number of each matched row."""
        self.used = True
        values = self.source.read([name]).to_series().gather(rows)
        chosen = values.gather(first_rows(numbers, keys))
        clashing = np.flatnonzero(values.ne_missing(chosen.gather(numbers)).to_numpy())
        if len(clashing):
            raise DataError(
                f"In {self.source.label}, rows that share a key differ in column '{name}': "
                f"{counted(len(clashing), 'row')}, first at row {rows[clashing[0]] + 1:,}. Keep one row for each key, "
                "or add the column that tells them apart to --dims."
            )
        return chosen


class NodeFile(_SideFile):
    """The attributes of the nodes of some dims."""

    def __init__(self, data: Any, dims: tuple[str, ...], reading: ReadOptions) -> None:
        super().__init__(data, reading, f"the node file for {','.join(dims)}", dims)
        self.dims = dims
        self._matches: dict[str, tuple[Keyed, np.ndarray, np.ndarray, int]] = {}

    def column(self, dim: str, axis: int, labels: pl.Series, name: str) -> Stored:
        if dim not in self._matches:
            self._matches[dim] = self._match(dim, axis, labels)
        finder, rows, numbers, keys = self._matches[dim]
        remedy = (
            f"There is no row for {counted(self.unmatched[dim], 'node')} of {dim} in {self.source.label}. "
            f"Add them, with an empty {name} to leave their cells out, or give --fill {dim}.{name}=VALUE."
        )
        return Stored(finder, self._one_per_key(name, rows, numbers, keys), remedy)

    def _match(self, dim: str, axis: int, labels: pl.Series) -> tuple[Keyed, np.ndarray, np.ndarray, int]:
        key = next(filter(None, map(self.source.find, (dim, *self.dims))), self.source.columns[0])
        codes = self._codes(key, labels)
        rows = np.flatnonzero(codes >= 0)
        if not len(rows):
            raise DataError(
                f"No id of {dim} is in column '{key}' of {self.source.label}. "
                f"Name the file's id column '{dim}' or put it first, and write the ids as the edge list does."
            )
        nodes, numbers = np.unique(codes[rows], return_inverse=True)
        row_of_node = np.full(len(labels), -1, np.int32)
        row_of_node[nodes] = np.arange(len(nodes))
        self.unmatched[dim] = len(labels) - len(nodes)
        if self.unmatched[dim]:
            message = f"{self.unmatched[dim]:,} of the {len(labels):,} ids of {dim} have no row in {self.source.label}."
            self.notices.append(Notice("unmatched_ids", message))
        return Keyed((axis,), None, (row_of_node,)), rows, numbers, len(nodes)


class Table(_SideFile):
    """Covariates keyed by dims or by node attributes."""

    def __init__(self, data: Any, dims: tuple[str, ...], attributes: list[str], reading: ReadOptions) -> None:
        super().__init__(data, reading, "the table", dims)
        self.keys = [name for name in (*dims, *attributes) if self.source.find(name)]
        if not self.keys:
            raise UsageError(
                f"No column of {self.source.label} is named as a dim ({', '.join(dims)}) or as a node attribute "
                f"such as {dims[0]}.city, so its rows match no cell. Rename its key columns."
            )
        spelled = {self.source.find(key) for key in self.keys}
        self.covariates = [name for name in self.source.columns if name not in spelled]
        self._match: tuple[Keyed, np.ndarray, np.ndarray, int] | None = None

    def column(self, name: str, key_values: Mapping[str, tuple[int, pl.Series]]) -> Stored:
        """`key_values` gives each key's axis, and its value at each node of that axis."""
        self._match = self._match or self._matched(key_values)
        finder, rows, numbers, keys = self._match
        remedy = (
            f"No row of {self.source.label} has their {','.join(self.keys)}. "
            f"Add the rows, or give --fill {name}=VALUE, or leave those cells out with --where."
        )
        return Stored(finder, self._one_per_key(name, rows, numbers, keys), remedy)

    def _matched(self, key_values: Mapping[str, tuple[int, pl.Series]]) -> tuple[Keyed, np.ndarray, np.ndarray, int]:
        encoded = [encode_ids(key_values[key][1]) for key in self.keys]
        codes = np.stack([self._codes(key, labels) for key, (_, labels) in zip(self.keys, encoded, strict=True)], 1)
        rows = np.flatnonzero((codes >= 0).all(axis=1))
        self.unmatched["rows"] = len(codes) - len(rows)
        if not len(rows):
            raise DataError(
                f"No row of {self.source.label} matches the edge list on {','.join(self.keys)}. "
                "Write the ids in the same way in both."
            )
        if len(rows) < len(codes):
            message = (
                f"{len(codes) - len(rows):,} of the {len(codes):,} rows of {self.source.label} have an id that is not "
                "in the edge list, and are not used."
            )
            self.notices.append(Notice("unmatched_ids", message))
        numbers, index = group_rows(codes[rows].astype(np.int32), range(len(self.keys)))
        axes = tuple(key_values[key][0] for key in self.keys)
        return Keyed(axes, index, tuple(node_codes for node_codes, _ in encoded)), rows, numbers, len(index)

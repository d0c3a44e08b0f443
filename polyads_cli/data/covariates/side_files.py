"""Node files and tables: covariates that come from outside the edge list.

Covariates that the user's own function computes from the ids of cells.
"""

import functools
import hashlib
import runpy
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from polyads_cli.data.covariates.columns import CellBatch, Keyed, Reading, Stored
from polyads_cli.data.edges.ids import encode_ids, match_ids
from polyads_cli.data.keys import first_rows, group_rows
from polyads_cli.errors import DataError, Notice, UsageError, counted
from polyads_cli.readers.part import Coding
from polyads_cli.readers.source import open_source
from polyads_cli.spec.reading import ReadOptions

_SAMPLE_CELLS = 1000


class Features:
    """A feature function, given as itself or as FILE.py:NAME, and the columns that it returns."""

    def __init__(self, given: Any, ids: Mapping[str, pl.Series], cells: np.ndarray) -> None:
        self._ids = dict(ids)
        self._given = given
        self.records: list[dict[str, Any]] = []
        if not callable(given):
            file, _, name = given.rpartition(":")
            content = _read(file)
            digest = hashlib.sha256(content).hexdigest()
            self._given = (str(Path(file).resolve()), name, digest)
            self.records = [{"role": "the features", "name": Path(file).name, "sha256": digest, "bytes": len(content)}]
        self.sample = self.on(cells[:: max(1, len(cells) // _SAMPLE_CELLS)])
        self.level = frozenset(range(len(ids)))

    def on(self, cells: np.ndarray) -> pl.DataFrame:
        ids = pl.DataFrame({dim: values.gather(cells[:, axis]) for axis, (dim, values) in enumerate(self._ids.items())})
        function = self._given if callable(self._given) else _load(*self._given)
        try:
            returned = function(ids)
            frame = returned.collect() if isinstance(returned, pl.LazyFrame) else pl.DataFrame(returned)
        except Exception as problem:
            file = getattr(getattr(function, "__code__", None), "co_filename", "")
            raise _failure("The --features function failed", problem, file) from None
        if frame.height != ids.height:
            raise DataError(
                f"The --features function returned {frame.height:,} rows for {ids.height:,} cells. "
                "It must return a frame with one row for each cell, in the same order."
            )
        for dim in set(ids.columns) & set(frame.columns):
            if not frame[dim].equals(ids[dim]):
                raise DataError(f"The --features function changed or reordered column '{dim}'. Keep the cells' order.")
        text = pl.selectors.by_dtype(pl.Categorical, pl.Enum)
        return frame.drop(ids.columns, strict=False).with_columns(text.cast(pl.String))


@dataclass(frozen=True, eq=False)
class FeatureColumn:
    features: Features
    name: str

    @property
    def level(self) -> frozenset[int]:
        return self.features.level

    @property
    def values(self) -> pl.Series:
        return self.features.sample[self.name]

    @property
    def remedy(self) -> str:
        return f"The --features function returns null there. Return a value, or give --fill {self.name}=VALUE."

    def read(self, batch: CellBatch) -> Reading:
        frame = batch.once(self.features, lambda: self.features.on(batch.cells))
        if self.name not in frame.columns:
            raise DataError(f"The --features function returns '{self.name}' for some cells only. Return it for all.")
        return frame[self.name], frame[self.name].is_not_null().to_numpy()


def _read(file: str) -> bytes:
    try:
        return Path(file).read_bytes()
    except OSError:
        raise UsageError(f"--features names the file {file}, which cannot be read.") from None


@functools.cache
def _load(file: str, name: str, digest: str) -> Callable[..., Any]:
    """Each process loads the file for itself. The digest keeps an edited file out of the cache."""
    try:
        function = runpy.run_path(file).get(name)
    except Exception as problem:
        raise _failure("The --features file failed to load", problem, file) from None
    if not callable(function):
        raise UsageError(f"The --features file {Path(file).name} defines no function '{name}'.")
    return function


def _failure(what: str, problem: Exception, file: str) -> UsageError:
    lines = [frame.lineno for frame in traceback.extract_tb(problem.__traceback__) if frame.filename == file]
    place = f" at line {lines[-1]}" if lines else ""
    return UsageError(f"{what} with {type(problem).__name__}{place}. --show-values prints its text.", str(problem))


CodingOf = Callable[[str], Coding | None]


class _SideFile:
    """A file whose rows are keyed by codes that the edge list defines."""

    def __init__(
        self, data: Any, reading: ReadOptions, role: str, expected: tuple[str, ...], coding_of: CodingOf
    ) -> None:
        self.source = open_source(data, reading, role=role, expected=expected)
        self.notices: list[Notice] = []
        self.unmatched: dict[str, int] = {}
        self.used = False
        self._reading, self._coding_of = reading, coding_of

    def _codes(self, key: str, labels: pl.Series, name: str) -> np.ndarray:
        """The place of each row's key among `labels`, which are the values of `name`."""
        keys = self.source.read([key], ids=[key]).to_series()
        what, codings = f"column '{key}' of {self.source.label}", (self._coding_of(name), self.source.coding(key))
        return match_ids(labels, keys, self._reading, what=what, codings=codings)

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

    def __init__(
        self, data: Any, dims: tuple[str, ...], reading: ReadOptions, coding_of: CodingOf = lambda _: None
    ) -> None:
        super().__init__(data, reading, f"the node file for {','.join(dims)}", dims, coding_of)
        self.dims = dims
        self._matches: dict[str, tuple[Keyed, np.ndarray, np.ndarray, int]] = {}

    def column(self, dim: str, axis: int, labels: pl.Series, name: str, is_filled: bool) -> Stored:
        if dim not in self._matches:
            self._matches[dim] = self._match(dim, axis, labels)
        finder, rows, numbers, keys = self._matches[dim]
        if self.unmatched[dim] and not is_filled:
            message = f"{self.unmatched[dim]:,} of the {len(labels):,} ids of {dim} have no row in {self.source.label}."
            self.notices.append(Notice("unmatched_ids", message))
        remedy = (
            f"There is no row for {counted(self.unmatched[dim], 'node')} of {dim} in {self.source.label}. "
            f"Add them, with an empty {name} to leave their cells out, or give --fill {dim}.{name}=VALUE."
        )
        return Stored(finder, self._one_per_key(name, rows, numbers, keys), remedy)

    def _match(self, dim: str, axis: int, labels: pl.Series) -> tuple[Keyed, np.ndarray, np.ndarray, int]:
        key = next(filter(None, map(self.source.find, (dim, *self.dims))), self.source.columns[0])
        codes = self._codes(key, labels, dim)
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
        return Keyed((axis,), None, (row_of_node,)), rows, numbers, len(nodes)


class SideTable(_SideFile):
    """Covariates keyed by dims or by node attributes."""

    def __init__(
        self, data: Any, dims: tuple[str, ...], attributes: list[str], reading: ReadOptions, coding_of: CodingOf
    ) -> None:
        super().__init__(data, reading, "the table", dims, coding_of)
        self.keys = [name for name in (*dims, *attributes) if self.source.find(name)]
        if not self.keys:
            raise UsageError(
                f"No column of {self.source.label} is named as a dim ({', '.join(dims)}) or as a node attribute "
                f"such as {dims[0]}.city, so its rows match no cell. Rename its key columns."
            )
        spelled = {self.source.find(key) for key in self.keys}
        self.covariates = [name for name in self.source.columns if name not in spelled]
        self._match: tuple[Keyed, np.ndarray, np.ndarray, int] | None = None

    def column(self, name: str, key_values: Mapping[str, tuple[int, pl.Series]], twins: Sequence[str] = ()) -> Stored:
        """`key_values` gives each key's axis, and its value at each node of that axis.

        `twins` names each key at the other end of an undirected link. A row then also serves its mirror image.
        """
        self._match = self._match or self._matched(key_values, twins)
        finder, rows, numbers, keys = self._match
        remedy = (
            f"No row of {self.source.label} has their {','.join(self.keys)}. "
            f"Add the rows, with an empty {name} to leave their cells out, or give --fill {name}=VALUE."
        )
        return Stored(finder, self._one_per_key(name, rows, numbers, keys), remedy)

    def _matched(
        self, key_values: Mapping[str, tuple[int, pl.Series]], twins: Sequence[str]
    ) -> tuple[Keyed, np.ndarray, np.ndarray, int]:
        encoded = [encode_ids(key_values[key][1]) for key in self.keys]
        codes = np.stack(
            [self._codes(key, labels, key) for key, (_, labels) in zip(self.keys, encoded, strict=True)], 1
        )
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
        keys, places = codes[rows].astype(np.int32), range(len(self.keys))
        numbers, index = group_rows(keys, places)
        if set(twins) == set(self.keys) and list(twins) != self.keys:
            images = np.ascontiguousarray(keys[:, [self.keys.index(twin) for twin in twins]])
            unlisted = index.find(images, places) < 0
            rows = np.concatenate([rows, rows[unlisted]])
            numbers, index = group_rows(np.concatenate([keys, images[unlisted]]), places)
        axes = tuple(key_values[key][0] for key in self.keys)
        return Keyed(axes, index, tuple(node_codes for node_codes, _ in encoded)), rows, numbers, len(index)

"""Finding each record's row in a node file, batch by batch."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from polyads_cli.data.covariates.columns import Keyed, Stored, filled
from polyads_cli.data.covariates.side_files import NodeFile
from polyads_cli.data.covariates.spells import Spells
from polyads_cli.data.edges.ids import are_spelled_plainly, encode_ids, match_ids
from polyads_cli.data.edges.running_totals import Dictionary, GrowingArray
from polyads_cli.readers.part import Coding
from polyads_cli.spec.options import Settings


@dataclass(frozen=True, eq=False)
class Located:
    """Where the records of a batch are in a node file."""

    has_id: np.ndarray
    places: np.ndarray
    """Among the values of an attribute; -1 if the file lacks the id, or has no spell for it then."""
    moments: np.ndarray | None


class Join:
    """Joins a node file on one id of the records.

    Whether 007 is 7 depends on all the ids of both files, which are known only after the last batch. So an id is first
    taken to be spelled as the file spells it. `correct` then applies the full rules, and says if the guess was wrong.
    """

    def __init__(self, file: NodeFile, name: str, coding: Coding | None, settings: Settings) -> None:
        self.file = file
        self.name = name
        self.when = file.when.get(name)
        self._fills = dict(settings.model.fill)
        self._is_dim = name in settings.model.dims
        self._reading = settings.reading
        self._column = file.id_column(name)
        self._codings = (file.source.coding(self._column), coding)
        self._node_of_row, self._nodes = encode_ids(file.read_ids(self._column))
        self._spells = Spells(file.bounds[name], self._node_of_row, len(self._nodes)) if self.when else None
        self._attributes: dict[str, pl.Series] = {}

        self._ids = Dictionary()
        self._node_of_id = GrowingArray(np.int32)
        self._is_met = GrowingArray(np.bool_)

    @property
    def keeps_unmatched(self) -> bool:
        """Whether `--fill` stands in for every attribute of a record that the file has no row for."""
        is_filled = [f"{self.name}.{attribute}" in self._fills for attribute in self._attributes]
        return bool(is_filled) and all(is_filled) and not (self.when and self._is_dim)

    def attribute(self, name: str) -> pl.Series:
        """An attribute at each place, and last its value for a record that has none."""
        if name not in self._attributes:
            if self._spells:
                values = self.file.in_spells(name, self._spells)
            else:
                rows = np.flatnonzero(self._node_of_row >= 0)
                values = self.file.one_per_key(name, rows, self._node_of_row[rows], len(self._nodes))
            full_name = f"{self.name}.{name}"
            if full_name in self._fills:
                values = filled(Stored(Keyed(()), values), full_name, self._fills[full_name]).values
            else:
                values = values.extend_constant(None, 1)
            self._attributes[name] = values.rechunk().alias(full_name)
        return self._attributes[name]

    def locate(self, ids: pl.Series, when: pl.Series | None, coding: Coding | None) -> Located:
        """`coding` is that of `when`."""
        if not len(self._ids):
            guesses = self._number(_spelled_like(self._nodes, ids.dtype).alias(ids.name))
            self._node_of_id.values[guesses] = np.arange(len(guesses))
            self._node_of_id.values[self._ids.values.is_null().to_numpy()] = -1
        numbers = self._number(ids)
        self._is_met.values[numbers] = True
        nodes = self._node_of_id.values[numbers]
        if self._spells is None or when is None:
            return Located(nodes >= 0, nodes, None)
        moments = self.file.bounds[self.name].moments_of_records(when, coding)
        return Located(nodes >= 0, self._spells.find(nodes, moments, moments), moments)

    def _number(self, ids: pl.Series) -> np.ndarray:
        numbers = self._ids.add(ids)
        fresh = len(self._ids) - len(self._is_met.values)
        self._node_of_id.extend(np.full(fresh, -1, np.int32))
        self._is_met.extend(np.zeros(fresh, np.bool_))
        return numbers

    def correct(self) -> bool:
        """Match all the ids that were met. Returns whether that changes a match, so that the records must be reread."""
        met = np.flatnonzero(self._is_met.values & self._ids.values.is_not_null().to_numpy())
        ids = self._ids.values.gather(met)
        guessed = self._node_of_id.values[met]
        right = guessed
        if not self._is_settled(ids, guessed):
            what = f"column '{self._column}' of {self.file.source.label}"
            right = match_ids(self._nodes, ids, self._reading, what=what, codings=self._codings)
        self._node_of_id.values[met] = right
        self.file.unmatched[self.name] = int(np.count_nonzero(right < 0))
        return not np.array_equal(right, guessed)

    def _is_settled(self, ids: pl.Series, guessed: np.ndarray) -> bool:
        """Whether the full rules, which are slow on millions of ids, could change nothing."""
        if ids.dtype != self._nodes.dtype or any(self._codings):
            return False
        if ids.dtype != pl.String or (guessed >= 0).all():
            return True
        return bool((guessed >= 0).any()) and are_spelled_plainly(self._nodes, ids)

    def require_some_match(self) -> None:
        if not (self._node_of_id.values[self._is_met.values] >= 0).any():
            raise self.file.no_match(self.name)


def _spelled_like(ids: pl.Series, dtype: pl.DataType) -> pl.Series:
    """Ids in another type, where that is a plain conversion."""
    if ids.dtype == dtype:
        return ids
    if all(kind.is_numeric() or kind == pl.String for kind in (ids.dtype, dtype)):
        return ids.cast(dtype, strict=False)
    return pl.Series(dtype=dtype)

"""The rows of the edge list: coded, sorted by cell, and accounted for."""

import copy
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from polyads_cli.advice.phrases import FOR_AMOUNTS
from polyads_cli.data import keys
from polyads_cli.data.covariates.columns import mirrored
from polyads_cli.data.covariates.dependence import varies_within
from polyads_cli.data.edges.ids import encode_ids, id_warnings, refuse_merged_ids
from polyads_cli.errors import DataError, NothingToEstimateError, Notice, counted
from polyads_cli.methods.registry import CHOICES
from polyads_cli.readers.stored_types import stacked
from polyads_cli.spec.options import ModelOptions

if TYPE_CHECKING:
    from polyads_cli.data.edges.units import UnitLog

MAX_ROWS = 2**31 - 1  # Rows are numbered in 32 bits.
MAX_COUNT = 2**53  # A double holds every whole number up to here.
_BLOCK = 1 << 16  # Counts are checked in blocks, so that the temporaries stay small.

_COUNT_FAULTS = {
    1: ("infinite or NaN", "Make them null if they are unobserved."),
    2: ("negative", "Correct them, or make them null if they mark an unobserved cell."),
    3: (f"over {MAX_COUNT:.0e}", FOR_AMOUNTS),
    4: ("not a whole number", FOR_AMOUNTS),
}


def count_faults(column: pl.Series, model: ModelOptions) -> tuple[np.ndarray, np.ndarray]:
    """The counts, with NaN for a null, and for each the first of `_COUNT_FAULTS` that it has, or 0."""
    needs_counts = model.model == "poisson" and CHOICES[model.method].needs_counts
    counts = np.empty(len(column))
    faults = np.zeros(len(column), np.int8)
    for start in range(0, len(column), _BLOCK):
        rows = slice(start, start + _BLOCK)
        block = column[rows]
        counts[rows] = values = block.cast(pl.Float64).to_numpy()
        if needs_counts:
            faults[rows][values > np.floor(values)] = 4
            faults[rows][values > MAX_COUNT] = 3
        faults[rows][values < 0] = 2
        if not column.dtype.is_integer():
            faults[rows][block.is_not_null().to_numpy() & ~np.isfinite(values)] = 1
    return counts, faults


class RowTable(ABC):
    """Rows of the edge list, each of which may stand for several rows of the file that the model cannot tell apart."""

    def __init__(self, length: int, place_of_row: Callable[[int], str]) -> None:
        self.place_of_row = place_of_row
        self.length = length
        self.read = length
        """How many rows the file has."""
        self.weights: np.ndarray | None = None
        self.first_rows: np.ndarray | None = None
        """How many rows of the file each stands for, and where the first is. None if each is its own."""
        self.varying: set[str] = set()
        """The columns that differ among the rows of the file behind one row, which has the first one's value."""
        self.attributes: set[str] = set()
        """The node attributes that were looked up on the rows."""
        self.units: dict[str, UnitLog] = {}
        self.dropped: Counter[str] = Counter()
        self.notices: list[Notice] = []

    @abstractmethod
    def ids(self, dim: str) -> pl.Series: ...

    @abstractmethod
    def column(self, name: str) -> pl.Series: ...

    @abstractmethod
    def counts(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """As `count_faults` gives them."""

    def encode(self, dim: str, ids: pl.Series) -> tuple[np.ndarray, pl.Series]:
        """As `encode_ids`, for the ids of a dim."""
        return encode_ids(ids)

    def all_values(self, name: str) -> pl.Series:
        """Each value of a column at least once, also if it is `varying`."""
        return self.column(name)

    def span(self, when: str) -> Sequence[np.ndarray]:
        """The first and the last moment behind each row, in a column on which the spells of a dim are matched."""
        raise KeyError(when)


class Rows:
    """`cells` holds the node codes of the rows still in play, and `origin` their positions in the table.

    In an undirected network, whose `ends` are two axes, each row is there twice: as written, and `flipped`.
    """

    def __init__(self, table: RowTable, model: ModelOptions) -> None:
        self.table = table
        self.dims = model.dims
        self._model = model
        axes = model.axes(model.undirected, "--undirected")
        self.ends = (axes[0], axes[1]) if axes else None
        self.flipped: np.ndarray | None = None
        self._origin: np.ndarray | None = None  # None while every row is where the table has it.
        self.dropped = Counter(table.dropped)
        self.notices: list[Notice] = []
        most = MAX_ROWS // 2 if self.ends else MAX_ROWS
        if table.length > most:
            raise DataError(f"The edge list has more than {most:,} rows. Sum them by cell first.")

        self.cells = np.empty((table.length, len(self.dims)), np.int32)
        self.labels = self._encode()
        for dim, labels in zip(self.dims, self.labels, strict=True):
            if dim not in model.undirected[1:]:
                self.notices += id_warnings(labels, dim)
        self._drop_null_ids()
        if self.ends:
            self._mirror(self.ends)
        if not keys.is_sorted(self.cells, range(len(self.dims))):
            order = keys.sorted_order(self.cells, range(len(self.dims)))
            self._select(lambda values: keys.taken(values, order))

    @property
    def sizes(self) -> list[int]:
        return [len(labels) for labels in self.labels]

    @property
    def are_as_read(self) -> bool:
        """Whether every row is still in play, and where the table has it."""
        return self._origin is None

    @property
    def origin(self) -> np.ndarray:
        return np.arange(len(self.cells), dtype=np.int32) if self._origin is None else self._origin

    @property
    def weights(self) -> np.ndarray | None:
        """How many rows of the file each stands for, or None if each is one."""
        return None if self.table.weights is None else self.in_play(self.table.weights)

    def branch(self) -> "Rows":
        """The same rows, from which others can be dropped. No array is ever changed in place, so they are shared."""
        branch = copy.copy(self)
        branch.dropped = Counter(self.dropped)
        branch.notices = list(self.notices)
        return branch

    def accounts(self) -> dict[str, Any]:
        """How many rows of the file were read, dropped for each reason, and used."""
        dropped = {reason: number for reason, number in self.dropped.items() if number}
        return {"read": self.table.read, "dropped": dropped, "used": self.table.read - sum(dropped.values())}

    def _encode(self) -> list[pl.Series]:
        labels = {}
        for axis, dim in enumerate(self.dims):
            if dim not in self._model.undirected:
                self.cells[:, axis], labels[axis] = self.table.encode(dim, self._ids(dim))
        if self.ends:
            what = f"the columns {' and '.join(self._model.undirected)}"
            both = stacked([self._ids(self.dims[axis]).alias("") for axis in self.ends], what, is_id=True)
            codes, shared = encode_ids(both)
            for axis, half in zip(self.ends, np.split(codes, 2), strict=True):
                self.cells[:, axis] = half
                labels[axis] = shared.alias(self.dims[axis])
        return [labels[axis] for axis in range(len(self.dims))]

    def _ids(self, dim: str) -> pl.Series:
        ids = self.table.ids(dim)
        if dim not in dict(self._model.define) or not ids.dtype.is_float():
            return ids
        finite = ids.is_finite().fill_null(True).to_numpy()
        if not finite.all():
            raise DataError(
                f"The dim '{dim}' is infinite or undefined on {self.describe(~finite)}. Check the columns of its "
                "definition there. Dates as text must be written as 2020-03-15."
            )
        are_whole = ((ids % 1 == 0) & (ids.abs() < MAX_COUNT)).all()
        return ids.cast(pl.Int64) if are_whole else ids

    def _drop_null_ids(self) -> None:
        if self.cells.min() < 0:
            named = self.cells.min(axis=1) >= 0
            self.notices.append(Notice("null_ids", f"Dropped for a null id: {self.describe(~named)}."))
            self.keep(named, "null_id")
        self.require_some("The edge list has no rows with all their ids.")

    def _mirror(self, ends: tuple[int, int]) -> None:
        loops = self.cells[:, ends[0]] == self.cells[:, ends[1]]
        if loops.any():
            message = f"An undirected network has no diagonal. Dropped for equal ends: {self.describe(loops)}."
            self.notices.append(Notice("diagonal_dropped", message))
            self.keep(~loops, "diagonal")
            self.require_some("Every row has the same node at both ends. Check --undirected.")
        self.flipped = np.repeat([False, True], len(self.cells))
        self._origin = np.tile(self.origin, 2)
        self.cells = np.concatenate([self.cells, mirrored(self.cells, ends)])

    def column(self, name: str) -> pl.Series:
        values = self.table.column(name)
        if self._origin is None:
            return values
        values = values.rechunk()  # A gather from many chunks is slow.
        return values.gather(self._origin)

    def in_play(self, values: np.ndarray) -> np.ndarray:
        """From a value for each row of the table, those of the rows in play."""
        return values if self._origin is None else keys.taken(values, self._origin)

    def once(self, number: int) -> int:
        """A number of rows or cells, with an undirected link and its image counted once."""
        return number if self.flipped is None else number // 2

    def in_file(self, chosen: np.ndarray) -> int:
        """How many rows of the file stand behind the chosen ones."""
        weights = self.weights
        return self.once(int(np.count_nonzero(chosen) if weights is None else weights[chosen].sum()))

    def keep(self, kept: np.ndarray, reason: str) -> None:
        if not kept.all():
            self.dropped[reason] += self.in_file(~kept)
            self._select(lambda values: keys.chosen(values, kept))

    def require_some(self, message: str) -> None:
        if not len(self.cells):
            raise NothingToEstimateError(message)

    def describe(self, chosen: np.ndarray) -> str:
        """How many rows of the file are chosen, and where the first is."""
        table = self.table
        positions = self.origin[chosen] if self.flipped is None else np.unique(self.origin[chosen])
        number = len(positions) if table.weights is None else int(table.weights[positions].sum())
        first = positions.min() if table.first_rows is None else table.first_rows[positions].min()
        return f"{counted(number, 'row')} (first at {table.place_of_row(int(first))})"

    def ids_at(self, chosen: np.ndarray) -> str:
        return spell_cells(self.cells[chosen], self.dims, self.labels)

    def _select(self, select: Callable[[np.ndarray], np.ndarray]) -> None:
        self._origin = select(self.origin)
        self.cells = select(self.cells)
        if self.flipped is not None:
            self.flipped = select(self.flipped)

    def counts(self, name: str | None) -> np.ndarray:
        """Each row's checked count; NaN where it is null."""
        if name is None:
            weights = self.weights
            return np.ones(len(self.cells)) if weights is None else weights.astype(np.float64)
        counts, faults = map(self.in_play, self.table.counts(name))
        if faults.any():
            kind = int(faults[faults > 0].min())
            wrong = faults == kind
            fault, advice = _COUNT_FAULTS[kind]
            shown = f"{counts[wrong][0]:g} at {self.ids_at(wrong)}"
            raise DataError(f"The count '{name}' is {fault} on {self.describe(wrong)}. {advice}", shown)
        return np.require(counts, requirements="W")  # Kernels are compiled anew for an array that is read-only.


class ListedCells:
    """The distinct cells of some rows, which are sorted."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self.starts = keys.run_starts(rows.cells)
        self._first = None if self.starts.all() else np.flatnonzero(self.starts)
        self.codes = rows.cells if self._first is None else rows.cells[self._first]
        self._repeats = ~self.starts
        if rows.flipped is not None:  # The sort is stable, so a cell's flipped rows come last.
            self._repeats[1:] &= rows.flipped[1:] == rows.flipped[:-1]
        weights = rows.weights
        if weights is not None:
            self._repeats |= weights > 1
        self.repeated = bool(self._repeats.any())

    def refuse_repeats(self) -> None:
        if self.repeated:
            refuse_merged_ids(self._rows.labels, self._rows.dims)
            raise DataError(
                f"A cell is on more than one row: {self._rows.describe(self._repeats)} repeat the ids of another. "
                "Add the column that tells them apart to --dims, choose among them with --where, or add them up with "
                "--duplicates sum.",
                self._rows.ids_at(self._repeats),
            )

    def rows_in(self, chosen: np.ndarray) -> int:
        """How many rows the chosen cells stand for."""
        return self._rows.in_file(self.on_rows(chosen))

    def on_rows(self, values: np.ndarray) -> np.ndarray:
        """From a value for each cell, that of each row."""
        if self._first is None:
            return values
        return np.repeat(values, np.diff(self._first, append=len(self.starts)))

    def total(self, counts: np.ndarray) -> np.ndarray:
        if self._first is None:
            return counts
        if (counts > np.floor(counts)).any():  # Sorted sums, so that the order of the rows changes no digit.
            counts = counts[np.lexsort((counts, np.cumsum(self.starts)))]
        return np.add.reduceat(counts, self._first)

    def link_total(self, counts: np.ndarray, adds_up: bool) -> np.ndarray:
        """The count of each undirected link. One that is listed both ways round, alike, is counted once."""
        rows = self._rows
        total = self.total(counts)
        assert rows.flipped is not None
        both_ways = (self.total(rows.flipped * 1.0) > 0) & (self.total(~rows.flipped * 1.0) > 0)
        written, flipped = (self.total(np.where(side, counts, 0)) for side in (~rows.flipped, rows.flipped))
        differs = np.abs(written - flipped) > 1e-12 * total
        if not adds_up and (differs & both_ways).any():
            clashing = self.on_rows(differs & both_ways)
            raise DataError(
                f"A link is listed both ways round with different counts, on {rows.describe(clashing)}. To add the "
                "two up, give --duplicates sum. If the direction matters, leave out --undirected.",
                rows.ids_at(clashing),
            )
        if adds_up and differs.any():
            return total
        if adds_up:
            message = "Every link is listed both ways round with the same total, so it is counted once, not twice."
            rows.notices.append(Notice("listed_both_ways", message))
        return np.where(both_ways, total / 2, total)

    def is_constant(self, values: pl.Series, guarded: bool = False) -> bool:
        return values.name not in self._rows.table.varying and not len(self._differing(values, guarded))

    def _differing(self, values: pl.Series, guarded: bool) -> np.ndarray:
        if self._first is None:
            return np.empty(0, np.int64)
        differing = varies_within(values, self.starts)
        return np.union1d(differing, varies_within(values.is_null(), self.starts)) if guarded else differing

    def value(self, values: pl.Series, guarded: bool = False) -> pl.Series:
        """Each cell's one value; null if any of its rows is. If `guarded`, a null differs from a value."""
        if self._first is None:
            return values
        differing = self._differing(values, guarded)
        if len(differing):
            advice = "A covariate needs one value per cell: average it first, add it to --dims, or leave it out."
            if values.name in self._rows.table.attributes:
                advice = (
                    "A covariate needs one value per cell: make it part of a dim, as in "
                    f'--define "g=group(..., {values.name})", put {values.name.partition(".")[0]} itself in --dims, '
                    "or leave it out."
                )
            elif self._rows.ends:
                advice += " Both ways round are one cell here: give what describes one end with --nodes or --table."
            raise DataError(
                f"Column '{values.name}' differs between the rows of one cell, on {self._rows.describe(differing)}. "
                + advice,
                self._rows.ids_at(differing),
            )
        has_null = np.logical_or.reduceat(values.is_null().to_numpy(), self._first)
        return values.gather(self._first).scatter(np.flatnonzero(has_null), None)


def spell_cells(cells: np.ndarray, dims: tuple[str, ...], labels: list[pl.Series]) -> str:
    """The ids of the first few cells, for `--show-values`."""
    spelled = [
        ", ".join(f"{dim}={ids[int(code)]}" for dim, ids, code in zip(dims, labels, cell, strict=True))
        for cell in cells[:3]
    ]
    return "; ".join(f"({cell})" for cell in spelled)

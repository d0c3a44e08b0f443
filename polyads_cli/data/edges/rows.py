"""The rows of the edge list: coded, sorted by cell, and accounted for."""

from collections import Counter
from typing import Any

import numpy as np
import polars as pl

from polyads_cli.advice.phrases import FOR_AMOUNTS
from polyads_cli.data.covariates.columns import CodedColumns, evaluate_on, mirrored
from polyads_cli.data.covariates.dependence import varies_within
from polyads_cli.data.edges.ids import doubtful_ids, encode_ids, refuse_merged_ids
from polyads_cli.data.keys import run_starts, sorted_order
from polyads_cli.errors import DataError, NothingToEstimateError, Notice, UsageError, counted
from polyads_cli.formula.compile import as_number, to_polars
from polyads_cli.formula.definitions import Definitions
from polyads_cli.formula.syntax import variables
from polyads_cli.methods.registry import CHOICES
from polyads_cli.readers.source import Source
from polyads_cli.readers.stored_types import stacked
from polyads_cli.spec.options import ModelOptions

MAX_ROWS = 2**31 - 1
MAX_COUNT = 2**53


class Rows:
    """`cells` holds the node codes of the rows still in play, and `origin` their positions in the file.

    In an undirected network, whose `ends` are two axes, each row is there twice: as written, and `flipped`.
    """

    def __init__(self, source: Source, model: ModelOptions, definitions: Definitions) -> None:
        self.source = source
        self._model, self._definitions = model, definitions
        axes = model.axes(model.undirected, "--undirected")
        self.ends = (axes[0], axes[1]) if axes else None
        self.flipped: np.ndarray | None = None
        self.read = source.rows
        self.dropped: Counter[str] = Counter()
        self.notices: list[Notice] = []
        if self.read > (most := MAX_ROWS // 2 if self.ends else MAX_ROWS):
            raise DataError(f"The edge list has more than {most:,} rows. Sum them by cell first.")
        if not self.read:
            raise NothingToEstimateError(f"There are no rows in {source.label}. Check the export that made it.")
        self.cells = np.empty((self.read, len(model.dims)), np.int32)
        self.origin = np.arange(self.read, dtype=np.int32)
        self.dims, self.labels = model.dims, self._encode()
        for dim, labels in zip(self.dims, self.labels, strict=True):
            self.notices += doubtful_ids(labels, dim) if dim not in model.undirected[1:] else []
        if self.cells.min() < 0:
            named = self.cells.min(axis=1) >= 0
            self.notices.append(Notice("null_ids", f"Dropped for a null id: {self.describe(~named)}."))
            self.keep(named, "null_id")
        self.require_some("The edge list has no rows with all their ids.")
        if self.ends:
            self._mirror(self.ends)
        self._take(sorted_order(self.cells, range(len(model.dims))))

    @property
    def sizes(self) -> list[int]:
        return [len(labels) for labels in self.labels]

    def accounts(self) -> dict[str, Any]:
        """How many rows of the file were read, dropped for each reason, and used."""
        dropped = {reason: number for reason, number in self.dropped.items() if number}
        return {"read": self.read, "dropped": dropped, "used": self.read - sum(dropped.values())}

    def _encode(self) -> list[pl.Series]:
        labels, dims = {}, self._model.dims
        for axis, dim in enumerate(dims):
            if dim not in self._model.undirected:
                self.cells[:, axis], labels[axis] = encode_ids(self._ids(dim))
        if self.ends:
            what = f"the columns {' and '.join(self._model.undirected)}"
            codes, shared = encode_ids(
                stacked([self._ids(dims[axis]).alias("") for axis in self.ends], what, is_id=True)
            )
            for axis, half in zip(self.ends, np.split(codes, 2), strict=True):
                self.cells[:, axis], labels[axis] = half, shared.alias(dims[axis])
        return [labels[axis] for axis in range(len(dims))]

    def _ids(self, dim: str) -> pl.Series:
        if dim not in self._definitions:
            try:
                return self.source.read([dim], ids=[dim]).to_series()
            except UsageError as error:
                if self.source.find(dim) or dim not in (self._model.formula or "").partition("|")[2]:
                    raise
                advice = "If this fixed effect is no id column, give --dims without it."
                raise UsageError(f"{error} {advice}", error.values) from None
        ids = self._defined(dim, number=False)
        if ids.dtype.is_float() and not (finite := ids.is_finite().fill_null(True).to_numpy()).all():
            raise DataError(
                f"The dim '{dim}' is infinite or undefined on {self.describe(~finite)}. Check the columns of its "
                "definition there. Dates as text must be written as 2020-03-15."
            )
        return ids.cast(pl.Int64) if ids.dtype.is_float() and ((ids % 1 == 0) & (ids.abs() < MAX_COUNT)).all() else ids

    def _defined(self, name: str, *, number: bool) -> pl.Series:
        """A definition on every row of the file."""
        node = self._definitions.on_rows(name)
        names = variables(node)
        if outside := next((used for used in names if "." in used and not self.source.find(used)), None):
            raise UsageError(f"A dim or a count is made from the edge list's own columns, and '{name}' uses {outside}.")
        frame = self.source.read(names)
        (node,) = CodedColumns(frame.to_dict(), self.source.coding, self.notices).expressions([node])
        return evaluate_on(frame, (as_number if number else to_polars)(node, frame.schema), self.read).alias(name)

    def _mirror(self, ends: tuple[int, int]) -> None:
        loops = self.cells[:, ends[0]] == self.cells[:, ends[1]]
        if loops.any():
            message = f"An undirected network has no diagonal. Dropped for equal ends: {self.describe(loops)}."
            self.notices.append(Notice("diagonal_dropped", message))
            self.keep(~loops, "diagonal")
            self.require_some("Every row has the same node at both ends. Check --undirected.")
        self.flipped = np.repeat([False, True], len(self.cells))
        self.cells = np.concatenate([self.cells, mirrored(self.cells, ends)])
        self.origin = np.tile(self.origin, 2)

    def column(self, name: str, *, number: bool = False) -> pl.Series:
        if name in self._definitions:
            return self._defined(name, number=number).gather(self.origin)
        values = self.source.read([name], numbers=[name] if number else []).to_series()
        return values.gather(self.origin)

    def in_file(self, number: int) -> int:
        """How many rows of the file stand behind so many in play."""
        return number if self.flipped is None else number // 2

    def keep(self, kept: np.ndarray, reason: str) -> None:
        if not kept.all():
            self.dropped[reason] += self.in_file(int(np.count_nonzero(~kept)))
            self._take(kept)

    def require_some(self, message: str) -> None:
        if not len(self.cells):
            raise NothingToEstimateError(message)

    def describe(self, chosen: np.ndarray) -> str:
        """How many rows are chosen, and where the first is."""
        positions = self.origin[chosen] if self.flipped is None else np.unique(self.origin[chosen])
        return f"{counted(len(positions), 'row')} (first at data row {positions.min() + 1:,})"

    def ids_at(self, chosen: np.ndarray) -> str:
        return spell_cells(self.cells[chosen], self._model.dims, self.labels)

    def _take(self, rows: np.ndarray) -> None:
        self.cells, self.origin = self.cells[rows], self.origin[rows]
        self.flipped = None if self.flipped is None else self.flipped[rows]

    def counts(self, name: str | None) -> np.ndarray:
        """Each row's checked count; NaN where it is null."""
        if name is None:
            return np.ones(len(self.cells))
        column = self.column(name, number=True)
        counts = column.cast(pl.Float64).to_numpy(writable=True)
        given = column.is_not_null().to_numpy()
        checks = [
            (given & ~np.isfinite(counts), "infinite or NaN", "Make them null if they are unobserved."),
            (counts < 0, "negative", "Correct them, or make them null if they mark an unobserved cell."),
        ]
        if self._model.model == "poisson" and CHOICES[self._model.method].needs_counts:
            way_out = FOR_AMOUNTS
            checks.append((counts > MAX_COUNT, f"over {MAX_COUNT:.0e}", way_out))
            if not column.dtype.is_integer():
                checks.append((counts > np.floor(counts), "not a whole number", way_out))
        for wrong, fault, advice in checks:
            if wrong.any():
                shown = f"{counts[wrong][0]:g} at {self.ids_at(wrong)}"
                raise DataError(f"The count '{name}' is {fault} on {self.describe(wrong)}. {advice}", shown)
        return counts


class ListedCells:
    """The distinct cells of some rows, which are sorted."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self.starts = run_starts(rows.cells)
        self._first = None if self.starts.all() else np.flatnonzero(self.starts)
        self.codes = rows.cells if self._first is None else rows.cells[self._first]
        self._repeats = ~self.starts
        if rows.flipped is not None:  # The sort is stable, so a cell's flipped rows come last.
            self._repeats[1:] &= rows.flipped[1:] == rows.flipped[:-1]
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
        if self._first is None:
            return self._rows.in_file(int(np.count_nonzero(chosen)))
        return self._rows.in_file(int(np.diff(self._first, append=len(self.starts))[chosen].sum()))

    def total(self, counts: np.ndarray) -> np.ndarray:
        if self._first is None:
            return counts
        if (counts > np.floor(counts)).any():  # Sorted sums, so that the order of the rows changes no digit.
            counts = counts[np.lexsort((counts, np.cumsum(self.starts)))]
        return np.add.reduceat(counts, self._first)

    def link_total(self, counts: np.ndarray, adds_up: bool) -> np.ndarray:
        """The count of each undirected link. One that is listed both ways round, alike, is counted once."""
        rows, total = self._rows, self.total(counts)
        assert rows.flipped is not None
        both_ways = (self.total(rows.flipped * 1.0) > 0) & (self.total(~rows.flipped * 1.0) > 0)
        written, flipped = (self.total(np.where(side, counts, 0)) for side in (~rows.flipped, rows.flipped))
        differs = np.abs(written - flipped) > 1e-12 * total
        if not adds_up and (differs & both_ways).any():
            clashing = (differs & both_ways)[np.cumsum(self.starts) - 1]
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
        return not len(self._differing(values, guarded))

    def _differing(self, values: pl.Series, guarded: bool) -> np.ndarray:
        if self._first is None:
            return np.empty(0, np.int64)
        differing = varies_within(values, self.starts)
        return np.union1d(differing, varies_within(values.is_null(), self.starts)) if guarded else differing

    def value(self, values: pl.Series, guarded: bool = False) -> pl.Series:
        """Each cell's one value; null if any of its rows is. If `guarded`, a null differs from a value."""
        if self._first is None:
            return values
        if len(differing := self._differing(values, guarded)):
            advice = "A covariate needs one value per cell: average it first, add it to --dims, or leave it out."
            if self._rows.ends:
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

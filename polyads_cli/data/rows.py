"""The rows of the edge list: coded, sorted by cell, and accounted for."""

from collections import Counter

import numpy as np
import polars as pl

from polyads_cli.data.files.source import Source
from polyads_cli.data.ids import encode_ids
from polyads_cli.data.keys import run_starts, sorted_order
from polyads_cli.data.levels import varies_within
from polyads_cli.errors import DataError, NothingToEstimateError, Notice, counted
from polyads_cli.spec.options import Model

MAX_ROWS = 2**31 - 1
MAX_COUNT = 2**53


class Rows:
    """`cells` holds the node codes of the rows still in play, and `origin` their positions in the file."""

    def __init__(self, source: Source, model: Model) -> None:
        self.source = source
        self._model = model
        self.read = source.rows
        self.dropped: Counter[str] = Counter()
        self.notices: list[Notice] = []
        if self.read > MAX_ROWS:
            raise DataError(f"The edge list has more than {MAX_ROWS:,} rows. Sum them by cell first.")
        if not self.read:
            raise NothingToEstimateError(f"There are no rows in {source.label}. Check the export that made it.")
        self.cells = np.empty((self.read, len(model.dims)), np.int32)
        self.origin = np.arange(self.read, dtype=np.int32)
        self.labels: list[pl.Series] = []
        for axis, dim in enumerate(model.dims):
            self.cells[:, axis], labels = encode_ids(source.read([dim], ids=[dim]).to_series())
            self.labels.append(labels)
        if self.cells.min() < 0:
            named = self.cells.min(axis=1) >= 0
            self.notices.append(Notice("null_ids", f"Dropped for a null id: {self.describe(~named)}."))
            self.keep(named, "null_id")
        self._take(sorted_order(self.cells, range(len(model.dims))))
        self.require_some("The edge list has no rows with all their ids.")

    def column(self, name: str, *, number: bool = False) -> pl.Series:
        values = self.source.read([name], numbers=[name] if number else []).to_series()
        return values.gather(self.origin)

    def keep(self, kept: np.ndarray, reason: str) -> None:
        if not kept.all():
            self.dropped[reason] += int(np.count_nonzero(~kept))
            self._take(kept)

    def require_some(self, message: str) -> None:
        if not len(self.cells):
            raise NothingToEstimateError(message)

    def describe(self, chosen: np.ndarray) -> str:
        """How many rows are chosen, and where the first is."""
        positions = self.origin[chosen]
        return f"{counted(len(positions), 'row')} (first at data row {positions.min() + 1:,})"

    def ids_at(self, chosen: np.ndarray) -> str:
        return spell_cells(self.cells[chosen], self._model.dims, self.labels)

    def _take(self, rows: np.ndarray) -> None:
        self.cells, self.origin = self.cells[rows], self.origin[rows]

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
        if self._model.model == "poisson":
            way_out = "For an outcome that is not a count, use --model gmm."
            checks.append((counts > MAX_COUNT, f"over {MAX_COUNT:.0e}", way_out))
            if not column.dtype.is_integer():
                checks.append((counts > np.floor(counts), "not a whole number", way_out))
        for wrong, fault, advice in checks:
            if wrong.any():
                shown = f"{counts[wrong][0]:g} at {self.ids_at(wrong)}"
                raise DataError(f"The count '{name}' is {fault} on {self.describe(wrong)}. {advice}", shown)
        return counts


class Cells:
    """The distinct cells of some rows, which are sorted."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self.starts = run_starts(rows.cells)
        self.repeated = not self.starts.all()
        self._first = np.flatnonzero(self.starts) if self.repeated else None
        self.codes = rows.cells if self._first is None else rows.cells[self._first]

    def refuse_repeats(self) -> None:
        if self.repeated:
            raise DataError(
                f"A cell is on more than one row: {self._rows.describe(~self.starts)} repeat the ids of another. "
                "Add the column that tells them apart to --dims, choose among them with --where, or add them up with "
                "--duplicates sum.",
                self._rows.ids_at(~self.starts),
            )

    def rows_in(self, chosen: np.ndarray) -> int:
        """How many rows the chosen cells stand for."""
        if self._first is None:
            return int(np.count_nonzero(chosen))
        return int(np.diff(self._first, append=len(self.starts))[chosen].sum())

    def total(self, counts: np.ndarray) -> np.ndarray:
        if self._first is None:
            return counts
        if (counts > np.floor(counts)).any():  # Sorted sums, so that the order of the rows changes no digit.
            counts = counts[np.lexsort((counts, np.cumsum(self.starts)))]
        return np.add.reduceat(counts, self._first)

    def is_constant(self, values: pl.Series) -> bool:
        return not self.repeated or not len(varies_within(values, self.starts))

    def value(self, values: pl.Series) -> pl.Series:
        """Each cell's one value; null if any of its rows is."""
        if self._first is None:
            return values
        if not self.is_constant(values):
            differing = varies_within(values, self.starts)
            raise DataError(
                f"Column '{values.name}' differs between the rows of one cell, on {self._rows.describe(differing)}. "
                "A covariate needs one value per cell: average it first, add it to --dims, or leave it out.",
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

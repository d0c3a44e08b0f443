"""Records that are read in batches, joined to their node files, and grouped by all that the model asks of them."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import polars as pl

from polyads_cli.data.covariates.columns import CodedColumns, evaluate_on
from polyads_cli.data.covariates.side_files import NodeFile
from polyads_cli.data.edges.ids import encode_ids
from polyads_cli.data.edges.joins import Join, Located
from polyads_cli.data.edges.records import Records
from polyads_cli.data.edges.rows import RowTable, count_faults
from polyads_cli.data.edges.running_totals import RunningTotals
from polyads_cli.data.edges.units import UnitLog
from polyads_cli.data.keys import taken
from polyads_cli.errors import NothingToEstimateError, Notice, UsageError, counted
from polyads_cli.formula.compile import as_number, to_polars
from polyads_cli.formula.syntax import Node, Variable, variables

MemoryCheck = Callable[[int, int], object]
"""Raises an error if so many groups, and so many bytes beside them, are too much."""


class GroupedRows(RowTable):
    """The records that the node files know, grouped by their dims and by every column that the model reads on them.

    A column that only `--where` reads splits no group: the truth of its condition does.
    """

    def __init__(self, records: Records, count: str | None, check_memory: MemoryCheck) -> None:
        super().__init__(0, records.source.place_of_row)
        self._records = records
        self._outcomes = records.outcomes(count)
        request = records.request
        model = records.model

        self._conditions = [node for node in request.conditions if all(map(records.is_on_rows, variables(node)))]
        in_model = records.expressions(count)
        for condition in self._conditions:
            in_model.remove(condition)
        self._keys = [*model.dims, *(name for name in records.covariates(in_model) if name not in self._outcomes)]
        self._others = [name for name in records.covariates(self._conditions) if name not in self._keys]

        reader = _Reader(records, self.notices)
        for name in (*model.dims, *model.finer_units):
            reader.plan(name, as_id=True)
        for name in (*self._keys[len(model.dims) :], *self._others):
            reader.plan(name, as_id=False)
        for name in self._outcomes:
            reader.plan_count(name)

        self._read(reader, check_memory)
        while any([join.correct() for join in reader.joins]):
            self._read(reader, check_memory)
        records.require_rows(self.read)
        for join in reader.joins:
            join.require_some_match()
        self._close(reader)

    def _read(self, reader: "_Reader", check_memory: MemoryCheck) -> None:
        self.read = 0
        self._totals = RunningTotals()
        self._losses: Counter[tuple[Join, str]] = Counter()
        self._first_losses: dict[tuple[Join, str], int] = {}
        self.units = {name: UnitLog() for name in self._records.model.finer_units}
        for batch in reader.batches():
            self._add(batch, self._known_rows(batch, reader.joins), reader.joins)
            self.read += batch.length
            check_memory(len(self._totals), sum(log.bytes for log in self.units.values()))

    def _known_rows(self, batch: "_Batch", joins: Sequence[Join]) -> np.ndarray:
        """Which records have a row in every node file. The others are counted."""
        known = np.ones(batch.length, np.bool_)
        for join in joins:
            if join.keeps_unmatched:
                continue
            located = batch.locate(join)
            for reason, is_found in (("unmatched_id", located.has_id), ("outside_spells", located.places >= 0)):
                lost = np.flatnonzero(known & ~is_found)
                if len(lost):
                    self._losses[join, reason] += len(lost)
                    self._first_losses.setdefault((join, reason), self.read + int(lost[0]))
                    known[lost] = False
        return known

    def _add(self, batch: "_Batch", known: np.ndarray, joins: Sequence[Join]) -> None:
        model = self._records.model
        keys = {name: batch.ids(name) if name in model.dims else batch.values(name) for name in self._keys}
        others = {name: batch.values(name) for name in self._others}
        # These names have a space at the start, which no column's has in a formula.
        for number, condition in enumerate(self._conditions):
            if others.keys() & set(variables(condition)):
                keys[f" condition {number}"] = batch.evaluate(condition, as_number)
        keys |= {f" null {name}": values.is_null() for name, values in others.items()}
        amounts = {}
        for name in self._outcomes:
            counts, faults = count_faults(batch.counts(name), model)
            keys[f" fault {name}"] = pl.Series(np.where(np.isnan(counts) & (faults == 0), -1, faults).astype(np.int8))
            amounts[name] = counts[known]
        moments = {}
        for join in joins:
            times = batch.locate(join).moments
            if times is not None and join.name in model.dims:
                moments[join.when or ""] = times[known]

        kept = pl.Series(known)
        groups = self._totals.add(
            self.read + np.flatnonzero(known),
            {name: values.filter(kept) for name, values in keys.items()},
            {name: values.filter(kept) for name, values in others.items()},
            amounts,
            moments,
        )
        for name, log in self.units.items():
            log.add(batch.ids(name).filter(kept), groups, amounts)

    def _close(self, reader: "_Reader") -> None:
        for (join, reason), number in self._losses.items():
            self.dropped[reason] += number
            rows = f"{counted(number, 'row')} (first at {self.place_of_row(self._first_losses[join, reason])})"
            if reason == "unmatched_id":
                finding = f"Dropped, as their {join.name} is empty or has no row in {join.file.source.label}: {rows}."
                self.notices.append(Notice("unmatched_ids", finding))
            else:
                finding = f"Dropped, as their {join.when} is in no spell of their {join.name}: {rows}."
                self.notices.append(Notice("outside_spells", finding))
        self._losses.clear()  # These hold the joins, which are large.
        self._first_losses.clear()
        if not len(self._totals):
            causes = " ".join(notice.message for notice in self.notices)
            raise NothingToEstimateError(f"No row of the edge list is left. {causes} Check --nodes and --spells.")
        self._totals.close()
        for log in self.units.values():
            log.close()
        self.length = len(self._totals)
        self.weights = self._totals.weights.values
        self.first_rows = self._totals.first_rows.values
        self.varying = self._totals.varying
        self.attributes = reader.attributes

    def ids(self, dim: str) -> pl.Series:
        return self._totals.column(dim)

    def encode(self, dim: str, ids: pl.Series) -> tuple[np.ndarray, pl.Series]:
        """Text is slow to code, and the totals have numbered it already."""
        if ids.dtype != pl.String:
            return encode_ids(ids)
        codes, labels = encode_ids(self._totals.distinct(dim))
        return taken(codes, self._totals.places(dim)), labels

    def column(self, name: str) -> pl.Series:
        return self._totals.column(name)

    def all_values(self, name: str) -> pl.Series:
        return self._totals.distinct(name)

    def counts(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        return self._totals.sums(name), np.maximum(self._totals.column(f" fault {name}").to_numpy(), 0)

    def span(self, when: str) -> Sequence[np.ndarray]:
        return self._totals.span(when)


class _Reader:
    """Works out which columns and node files some names need, and reads them in batches."""

    def __init__(self, records: Records, notices: list[Notice]) -> None:
        self.records = records
        self.attributes: set[str] = set()
        self._notices = notices
        self._joins: dict[tuple[NodeFile, str], Join] = {}
        self._ids: dict[str, None] = {}
        self._values: dict[str, None] = {}
        self._numbers: list[str] = []
        self._compiled: dict[tuple[Node, object], pl.Expr] = {}
        for file in records.side.node_files:
            for name in file.when:
                self.join(file, name)

    @property
    def joins(self) -> list[Join]:
        return list(self._joins.values())

    def plan(self, name: str, *, as_id: bool, waiting: tuple[str, ...] = ()) -> None:
        records = self.records
        if name in waiting:
            raise UsageError(f"'{name}' is needed to find its own row in a node file. Check --define and --spells.")
        attribute = records.side.attribute(name)
        if name in records.definitions:
            for used in records.inputs(name):
                self.plan(used, as_id=False, waiting=(*waiting, name))
        elif attribute:
            self.join(*attribute[:2], waiting=(*waiting, name)).attribute(attribute[2])
            self.attributes.add(name)
        elif as_id:
            self._ids[name] = None
        else:
            self._values[name] = None

    def plan_count(self, name: str) -> None:
        self.plan(name, as_id=False)
        if name in self._values:
            self._numbers.append(name)

    def join(self, file: NodeFile, name: str, waiting: tuple[str, ...] = ()) -> Join:
        if (file, name) not in self._joins:
            self.plan(name, as_id=True, waiting=waiting)
            if name in file.when:
                self.plan(file.when[name], as_id=False, waiting=waiting)
            self._joins[file, name] = Join(file, name, self.records.coding(name), self.records.settings)
        return self._joins[file, name]

    def batches(self) -> Iterator["_Batch"]:
        """A column that is both an id and a value is read twice, since only a value is given a type."""
        source = self.records.source
        both = [name for name in self._values if name in self._ids]
        once = [*self._ids, *(name for name in self._values if name not in self._ids)]
        numbers = [name for name in self._numbers if name not in both]
        frames = source.batches(once, ids=list(self._ids), numbers=numbers, rows=self.records.batch_rows)
        if both:
            retyped = source.batches(both, numbers=self._numbers, rows=self.records.batch_rows)
            for frame, typed in zip(frames, retyped, strict=True):
                yield _Batch(self, frame.to_dict(), frame.to_dict() | typed.to_dict(), frame.height)
        else:
            for frame in frames:
                yield _Batch(self, frame.to_dict(), frame.to_dict(), frame.height)

    def compiled(self, node: Node, frame: pl.DataFrame, compiler: Callable[[Node, pl.Schema], pl.Expr]) -> pl.Expr:
        """What a label or a date means can depend on a column's values, so it is settled once for all the batches."""
        if (node, compiler) not in self._compiled:
            values = {name: self._all_values(column) for name, column in frame.to_dict().items()}
            (meant,) = CodedColumns(values, self.records.coding, self._notices).expressions([node])
            self._compiled[node, compiler] = compiler(meant, frame.schema)
        return self._compiled[node, compiler]

    def _all_values(self, column: pl.Series) -> pl.Series:
        """All the values of a column that has labels or a calendar. The first batch speaks for any other."""
        attribute = self.records.side.attribute(column.name)
        if attribute:
            return self.join(*attribute[:2]).attribute(attribute[2])
        if self.records.coding(column.name):
            batches = self.records.source.batches([column.name], rows=self.records.batch_rows)
            return pl.concat([frame.to_series().unique() for frame in batches]).unique()
        return column


class _Batch:
    """Some records, on which attributes and definitions are worked out as they are asked for."""

    def __init__(
        self, reader: _Reader, ids: Mapping[str, pl.Series], values: dict[str, pl.Series], length: int
    ) -> None:
        self.length = length
        self._reader = reader
        self._records = reader.records
        self._ids = ids
        self._values = values
        self._located: dict[Join, Located] = {}

    def ids(self, name: str) -> pl.Series:
        is_computed = name in self._records.definitions or self._records.side.attribute(name)
        return self.values(name) if is_computed else self._ids[name]

    def values(self, name: str) -> pl.Series:
        if name not in self._values:
            self._values[name] = self._computed(name).alias(name)
        return self._values[name]

    def counts(self, name: str) -> pl.Series:
        is_defined = name in self._records.definitions
        return self.evaluate(self._records.definitions.on_rows(name) if is_defined else Variable(name), as_number)

    def _computed(self, name: str) -> pl.Series:
        attribute = self._records.side.attribute(name)
        if not attribute:
            return self.evaluate(self._records.definitions.on_rows(name), to_polars)
        join = self._reader.join(*attribute[:2])
        values = join.attribute(attribute[2])
        places = self.locate(join).places
        return values.gather(np.where(places < 0, len(values) - 1, places))

    def evaluate(self, node: Node, compiler: Callable[[Node, pl.Schema], pl.Expr]) -> pl.Series:
        frame = pl.DataFrame({name: self.values(name) for name in variables(node)})
        return evaluate_on(frame, self._reader.compiled(node, frame, compiler), self.length)

    def locate(self, join: Join) -> Located:
        if join not in self._located:
            when = self.values(join.when) if join.when else None
            coding = self._records.coding(join.when) if join.when else None
            self._located[join] = join.locate(self.ids(join.name), when, coding)
        return self._located[join]

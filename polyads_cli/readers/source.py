"""One table, from whatever files or frames the user gave for it."""

import itertools
import os
import re
from collections.abc import Collection, Sequence
from typing import Any

import polars as pl

from polyads_cli.errors import DataError, Notice, UsageError, counted, suggest_column
from polyads_cli.formula.value_labels import ValueLabels
from polyads_cli.formula.values import Calendar
from polyads_cli.readers.cells import CellReader, UnclearNumbersError
from polyads_cli.readers.columnar import digest_frame, open_frame
from polyads_cli.readers.inputs import Input, Partition, locate
from polyads_cli.readers.layout import RESHAPE, is_matrix
from polyads_cli.readers.part import Coding, Part, find_name, folded
from polyads_cli.readers.signatures import open_file
from polyads_cli.readers.stored_types import composed, simplified, stacked, without_sentinels
from polyads_cli.spec.reading import ReadOptions

_ROW_LABELS = re.compile(r"__index_level_\d+__|__null_dask_index__|Unnamed: 0(\.\d+)?|")
_TEXT_BYTES = 16

Piece = tuple[pl.Series, bool]  # a part's share of a column, and whether its type is still to be found


def open_source(data: Any, options: ReadOptions, *, role: str, expected: Sequence[str] = ()) -> "Source":
    """Open paths, '-' or a frame. `role` names it in messages, and `expected` columns help to find a header."""
    items = list(data) if isinstance(data, list | tuple) else [data]
    if not items:
        raise UsageError(f"Name a file for {role}.")
    if not all(isinstance(item, str | os.PathLike) for item in items):
        return Source(role, role, [], [(open_frame(item, role), ()) for item in items], options)
    inputs = locate([os.fsdecode(item) for item in items], role)
    files = [file for given in inputs for file in given.files]
    if len(inputs) > 1:
        label = f"{role} ({len(inputs)} files)"
    else:
        label = f"{role} '{inputs[0].name}'" if inputs[0].is_folder else files[0].label
    parts = [(open_file(file, options, expected), file.partition) for file in files]
    return Source(role, label, inputs, parts, options)


class Source:
    """The columns of some parts, stacked. Nothing is read until it is asked for."""

    def __init__(
        self, role: str, label: str, inputs: list[Input], parts: list[tuple[Part, Partition]], options: ReadOptions
    ) -> None:
        self.label = label
        self._role, self._inputs, self._parts, self._options = role, inputs, parts, options
        self._own_notices: list[Notice] = []
        self._kinds: dict[str, pl.DataType] = {}
        self._records: list[dict[str, Any]] = []
        self.columns: list[str] = []
        for names in dict.fromkeys((*part.schema, *dict(partition)) for part, partition in parts):
            earlier = set(self.columns)
            fresh = [name for name in dict.fromkeys(names) if not _ROW_LABELS.fullmatch(name)]
            self.columns += [name for name in fresh if find_name(name, earlier) is None]
        self._names = set(self.columns)

    @property
    def rows(self) -> int:
        return sum(part.count_rows() for part, _ in self._parts)

    @property
    def notices(self) -> list[Notice]:
        """What was assumed in reading. Complete after `read`."""
        return list(dict.fromkeys([notice for part, _ in self._parts for notice in part.notices] + self._own_notices))

    def find(self, name: str) -> str | None:
        """The source's own spelling of a column name."""
        return find_name(name, self._names)

    def coding(self, name: str) -> Coding | None:
        """The calendar or the value labels of a column that `read` gives as numbers."""
        column = self.find(name)
        if column is None:
            return None
        codings = [coding for _, coding in self._stored_codings(column) if coding]
        if calendars := [coding for coding in codings if isinstance(coding, Calendar)]:
            return None if self._mixes_calendars(column) or self._is_kept_as_text(column) else calendars[0]
        labels = [coding for coding in codings if isinstance(coding, ValueLabels)]
        if not labels or self._mixes_labels(column):
            return None
        return ValueLabels({number: text for one in labels for number, text in one.texts.items()})

    def _stored_codings(self, column: str) -> list[tuple[pl.DataType, Coding | None]]:
        names = ((part, find_name(column, part.schema)) for part, _ in self._parts)
        return [(part.schema[name], part.codings.get(name)) for part, name in names if name]

    def _mixes_calendars(self, column: str) -> bool:
        """Whether the parts count time in several ways, so that only dates can be stacked."""
        stored = self._stored_codings(column)
        calendars = {coding for _, coding in stored if isinstance(coding, Calendar)}
        return bool(calendars) and len(calendars) + any(dtype.is_temporal() for dtype, _ in stored) > 1

    def _mixes_labels(self, column: str) -> bool:
        labels = [coding for _, coding in self._stored_codings(column) if isinstance(coding, ValueLabels)]
        return any(one.contradict(other) for one, other in itertools.combinations(labels, 2))

    def read(self, columns: Sequence[str], *, ids: Collection[str] = (), numbers: Collection[str] = ()) -> pl.DataFrame:
        """Some columns, under the names given. `ids` are left as they are, and `numbers` must be numbers."""
        own = {name: self._require(name) for name in columns}
        loaded = self._load(list(dict.fromkeys(own.values())))
        last_use = {column: name for name, column in own.items()}
        finished = []
        for name, column in own.items():
            pieces = loaded.pop(column) if last_use[column] == name else loaded[column]
            if self._mixes_labels(column):
                message = (
                    f"The files of {self.label} give one value label of '{column}' to different numbers, and are "
                    "stacked by their numbers. Encode it with one set of labels, or store it as text."
                )
                self._own_notices.append(Notice("labels_differ", message))
            values = self._finish(column, pieces, is_id=name in ids, is_count=name in numbers)
            values = composed(values) if values.dtype == pl.String and name not in ids else values
            finished.append(values.alias(name))
        return pl.DataFrame(finished)

    def is_numeric(self, name: str) -> bool:
        """Whether a column holds numbers or booleans. One that needs a flag to be read counts, so `read` says which."""
        kind = self._kind(name)
        return kind.is_numeric() or kind == pl.Boolean

    def is_integer(self, name: str) -> bool:
        return self._kind(name).is_integer()

    def estimated_bytes(self, columns: Sequence[str]) -> int:
        """About the memory that `read` takes."""
        total = 0
        for part, _ in self._parts:
            names = [find_name(name, part.schema) for name in columns]
            total += part.count_rows() * sum(_width(part.schema[name]) if name else _TEXT_BYTES for name in names)
        return total

    def records(self) -> list[dict[str, Any]]:
        """The name, hash and size of each input."""
        if not self._records:
            digests = [(given.name, given.digest()) for given in self._inputs]
            for name, (sha256, size) in digests or [("<frame>", digest_frame(part)) for part, _ in self._parts]:
                self._records.append({"role": self._role, "name": name, "sha256": sha256, "bytes": size})
        return [dict(record) for record in self._records]

    def _require(self, name: str) -> str:
        column = self.find(name)
        if column is not None:
            return column
        if alike := [other for other in self.columns if folded(other) == folded(name)]:
            raise UsageError(f"'{name}' could be any of {len(alike)} columns of {self.label}. Spell it exactly.")
        advice = suggest_column(name, self.columns)
        if len(self.columns) == 1 and self._parts[0][0].untyped:
            advice = " It reads as a single column: name the mark between its cells with --delimiter."
        elif len(self.columns) > 2 and is_matrix(self.columns, self._parts[0][0].first_cells()):
            advice = RESHAPE
        # Without a header, the names would be values.
        advice = advice or f" It has {counted(len(self.columns), 'column')}, which --show-values lists."
        raise UsageError(f"There is no column '{name}' in {self.label}.{advice}", values=", ".join(self.columns))

    def _load(self, columns: list[str]) -> dict[str, list[Piece]]:
        pieces: dict[str, list[Piece]] = {column: [] for column in columns}
        as_dates = set(filter(self._mixes_calendars, columns))
        for part, partition in self._parts:
            stored = {column: name for column in columns if (name := find_name(column, part.schema))}
            if repeated := sorted(part.repeated.intersection(stored.values())):
                raise DataError(f"Several columns of {part.label} are named '{repeated[0]}'. Rename all but one.")
            frame = part.load(list(dict.fromkeys(stored.values()))) if stored else None
            constants = dict(partition)
            for column in columns:
                if frame is not None and column in stored:
                    values, coding = frame.get_column(stored[column]), part.codings.get(stored[column])
                    if column in as_dates and isinstance(coding, Calendar):
                        values = coding.dates(simplified(values, part.label, is_id=False))
                    pieces[column].append((values, stored[column] in part.untyped))
                elif key := find_name(column, constants):
                    pieces[column].append(
                        (pl.repeat(constants[key], part.count_rows(), dtype=pl.String, eager=True), True)
                    )
                elif part.count_rows():
                    raise DataError(f"Column '{column}' is in some files but not in {part.label}. Add it there.")
        return pieces

    def _finish(self, column: str, pieces: list[Piece], *, is_id: bool, is_count: bool) -> pl.Series:
        what = f"column '{column}' of {self.label}"
        # Unnamed, since polars reads some names as patterns.
        stored = [simplified(values.alias(""), what, is_id=is_id) for values, _ in pieces]
        if is_id and not is_count:
            ids = stacked(stored, what, is_id=True)
            return ids.cast(pl.String) if ids.dtype == pl.Null else ids
        if not is_count and self._is_kept_as_text(column):
            return stacked([values.cast(pl.String) for values in stored], what, is_id=False)
        texts = [index for index, values in enumerate(stored) if values.dtype == pl.String]
        if texts and (is_count or all(pieces[index][1] for index in texts)):
            # All the text is typed at once, so that every part gets the same reading.
            cells = pl.concat(
                [stored[index] if pieces[index][1] else stored[index].str.strip_chars() for index in texts]
            )
            reader = self._cell_reader(column, what)
            typed, start = reader.counts(cells) if is_count else reader.anything(cells), 0
            for index in texts:
                stored[index] = typed.slice(start, len(stored[index]))
                start += len(stored[index])
        values = stacked(stored, what, is_id=False)
        if values.dtype == pl.Null or (is_count and values.dtype == pl.Boolean):
            values = values.cast(pl.Int8)
        if is_count and not values.dtype.is_numeric():
            raise DataError(f"There are dates in {what}, where counts are needed. Name the column of counts.")
        return without_sentinels(values, self._options.missing) if values.dtype.is_numeric() else values

    def _is_kept_as_text(self, column: str) -> bool:
        return any(self.find(name) == column for name in self._options.as_text)

    def _cell_reader(self, column: str, what: str) -> CellReader:
        def file_mark() -> str | None:
            marks = {part.decimal_mark() for part, _ in self._parts} - {None}
            return marks.pop() if len(marks) == 1 else None

        comma_separated = all(part.is_comma_separated() for part, _ in self._parts)
        return CellReader(column, what, self._options, file_mark, comma_separated, self._own_notices)

    def _kind(self, name: str) -> pl.DataType:
        column = self.find(name)
        if column is None or self._is_kept_as_text(column):
            return pl.String()
        if column not in self._kinds:
            self._kinds[column] = self._find_kind(column)
        return self._kinds[column]

    def _find_kind(self, column: str) -> pl.DataType:
        kinds = {None if column in part.untyped else part.schema.get(column) for part, _ in self._parts}
        if len(kinds) == 1 and (kind := kinds.pop()) is not None and not kind.is_decimal():
            return kind
        pieces: list[Piece] = []
        try:
            pieces = self._load([column])[column]
            values = self._finish(column, pieces, is_id=False, is_count=False)
        except UnclearNumbersError:
            fractional = any(
                cells.alias("").cast(pl.String).str.contains(r"[0-9][.,][0-9]|%").any() for cells, _ in pieces
            )
            return pl.Float64() if fractional else pl.Int64()
        except DataError:
            # Where the trouble is numbers that cannot be read, `read` must get to say so.
            stored = [part.schema.get(column, pl.String()) for part, _ in self._parts]
            is_repeated = any(column in part.repeated for part, _ in self._parts)
            return pl.Float64() if is_repeated or any(kind.is_numeric() for kind in stored) else pl.String()
        return pl.Null() if 0 < values.null_count() == len(values) else values.dtype


def _width(dtype: pl.DataType) -> int:
    if dtype.is_numeric() and not dtype.is_decimal():
        return int(re.sub(r"\D", "", str(dtype))) // 8
    return 1 if dtype == pl.Boolean else 4 if dtype == pl.Date else 8 if dtype.is_temporal() else _TEXT_BYTES

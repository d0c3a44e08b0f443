"""One table, from whatever files or frames the user gave for it."""

import dataclasses
import itertools
import os
import re
from collections.abc import Collection, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import polars as pl

from polyads_cli.errors import DataError, Notice, UsageError, counted, suggest_column
from polyads_cli.formula.value_labels import ValueLabels
from polyads_cli.formula.values import Calendar
from polyads_cli.readers.cells import CellReader, UnclearNumbersError, durations_notice
from polyads_cli.readers.columnar import digest_frame, open_frame
from polyads_cli.readers.inputs import Input, Partition, locate
from polyads_cli.readers.part import Coding, Part, StreamingPart, find_name, folded
from polyads_cli.readers.pieces import DistinctValues, Piece, Use, is_converted_by_value, joined
from polyads_cli.readers.signatures import open_file
from polyads_cli.readers.stored_types import simplified
from polyads_cli.readers.wide import LongPart, in_long_form, wide_hint
from polyads_cli.spec.reading import ReadOptions, WideOption

if TYPE_CHECKING:
    from polyads_cli.readers.workbooks import SheetPart

_ROW_LABELS = re.compile(r"__index_level_\d+__|__null_dask_index__|Unnamed: 0(\.\d+)?|")
_TEXT_BYTES = 16  # polars keeps short text, or else a pointer, in so many.
_BATCH_ROWS = 1 << 21

_Lookup = tuple[pl.Series, pl.Series]
"""The distinct values of a column in one part, and what each is read as."""


def open_source(
    data: Any,
    options: ReadOptions,
    *,
    role: str,
    expected: Sequence[str] = (),
    count: str | None = None,
    is_edge_list: bool = False,
) -> "Source":
    """Open paths, '-' or a frame. `role` names it in messages, and `expected` columns help to find a header.

    The edge list takes the --wide of its `count`. Any other input takes one only if its headers are recognised.
    """
    items = list(data) if isinstance(data, list | tuple) else [data]
    if not items:
        raise UsageError(f"Name a file for {role}.")
    if all(isinstance(item, str | os.PathLike) for item in items):
        inputs = locate([os.fsdecode(item) for item in items], role)
        files = [file for given in inputs for file in given.files]
        total_bytes = sum(file.unpacked_size() for file in files)
        stored = [open_file(file, options, expected, total_bytes) for file in files]
        partitions = [file.partition for file in files]
    else:
        inputs = []
        stored = [open_frame(item, role) for item in items]
        partitions = [()] * len(items)
    parts = []
    for part, partition in zip(stored, partitions, strict=True):
        wide = [option for option in options.wide_options if not find_name(option.dim, dict(partition))]
        parts.append((in_long_form(part, wide, expected, count=count, is_edge_list=is_edge_list), partition))
    return Source(role, inputs, stored, parts, options, [name for name in expected if name != count], count)


def require_options_used(sources: Sequence["Source"], options: ReadOptions) -> None:
    """Refuse a reading option that applies to none of a fit's inputs."""
    for name in options.as_text:
        if not any(source.find(name) for source in sources):
            known = [column for source in sources for column in source.columns]
            raise UsageError(f"--as-text names '{name}', but no input has that column.{suggest_column(name, known)}")
    if options.sheet and not any(sheet.has_named_sheet for source in sources for sheet in source.sheets):
        for source in sources:
            if source.sheets:
                raise source.sheets[0].no_sheet(options.sheet)
        raise UsageError("--sheet names a sheet, but no input is a workbook. Leave it out.")
    for option in options.wide_options:
        if not any(option in source.wide_options for source in sources):
            raise UsageError(
                f"--wide {option.dim}={option.name} applies to no input. It needs an edge list or a --table that has "
                f"no column '{option.dim}', and whose headers are periods or the ids down its side. For other headers, "
                f"name the first and the last, as in --wide {option.dim}={option.name}:FIRST..LAST."
            )


class Source:
    """The columns of some parts, stacked. Nothing is read until it is asked for.

    `stored` has the parts as they are in their files, and `parts` has them in long form.
    """

    def __init__(
        self,
        role: str,
        inputs: list[Input],
        stored: list[Part],
        parts: list[tuple[Part, Partition]],
        options: ReadOptions,
        dims: Sequence[str],
        count: str | None,
    ) -> None:
        self.label = _label(role, inputs)
        self._role = role
        self._inputs = inputs
        self._stored = stored
        self._parts = parts
        self._options = options
        self._dims = dims
        self._count = count
        self._own_notices: list[Notice] = []
        self._kinds: dict[str, pl.DataType] = {}
        self._lookups: dict[tuple[str, Use], list[_Lookup]] = {}
        self._records: list[dict[str, Any]] = []
        self.columns: list[str] = []
        for names in dict.fromkeys((*part.schema, *dict(partition)) for part, partition in parts):
            earlier = set(self.columns)
            fresh = [name for name in dict.fromkeys(names) if not _ROW_LABELS.fullmatch(name)]
            self.columns += [name for name in fresh if find_name(name, earlier) is None]
        self._names = set(self.columns)
        self._require_one_sheet_name()

    @property
    def sheets(self) -> list["SheetPart"]:
        from polyads_cli.readers.workbooks import SheetPart

        return [part for part in self._stored if isinstance(part, SheetPart)]

    def _require_one_sheet_name(self) -> None:
        """Workbooks that are stacked must all have the sheet that --sheet names, or none of them."""
        if self._options.sheet and any(sheet.has_named_sheet for sheet in self.sheets):
            for sheet in self.sheets:
                if not sheet.has_named_sheet and not sheet.is_named_by_path:
                    raise sheet.no_sheet(self._options.sheet)

    @property
    def rows(self) -> int:
        return sum(part.count_rows() for part, _ in self._parts)

    def place_of_row(self, position: int) -> str:
        """Where one of the stacked rows is, for a message."""
        if len(self._parts) > 1:
            for part, _ in self._parts:
                if position < part.count_rows():
                    return f"data row {position + 1:,} of {part.label}"
                position -= part.count_rows()
        return f"data row {position + 1:,}"

    @property
    def notices(self) -> list[Notice]:
        """What was assumed in reading. Complete after `read`."""
        of_parts = [notice for part, _ in self._parts for notice in part.all_notices()]
        return list(dict.fromkeys(of_parts + self._own_notices))

    @property
    def wide_options(self) -> list[WideOption]:
        """The --wide options that this source has taken."""
        return [option for part, _ in self._parts if isinstance(part, LongPart) for option in part.options]

    @property
    def remaining_options(self) -> ReadOptions:
        """The options for the next input, since each --wide is for one input."""
        left = [given for given in self._options.wide if WideOption.parse(given) not in self.wide_options]
        return dataclasses.replace(self._options, wide=tuple(left))

    def wide_hint(self, name: str | None) -> str:
        """A sentence with the --wide that would give the column `name`, if the source looks wide."""
        absent = [dim for dim in self._dims if not self.find(dim)]
        return wide_hint(self._parts[0][0], absent, name or "count") if absent else ""

    def find(self, name: str) -> str | None:
        """The source's own spelling of a column name."""
        return find_name(name, self._names)

    def coding(self, name: str) -> Coding | None:
        """The calendar or the value labels of a column that `read` gives as numbers."""
        column = self.find(name)
        if column is None:
            return None
        codings = [coding for _, coding in self._stored_codings(column) if coding]
        calendars = [coding for coding in codings if isinstance(coding, Calendar)]
        if calendars:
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
        has_dates = any(dtype.is_temporal() for dtype, _ in stored)
        return len(calendars) > 1 or (len(calendars) == 1 and has_dates)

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
            # The stored values are let go as soon as they are converted.
            pieces = loaded.pop(column) if last_use[column] == name else loaded[column]
            self._warn_of_storage(column, is_id=name in ids)
            finished.append(self._join(column, pieces, self._use(column, name in ids, name in numbers)).alias(name))
        return pl.DataFrame(finished)

    def batches(
        self,
        columns: Sequence[str],
        *,
        ids: Collection[str] = (),
        numbers: Collection[str] = (),
        rows: int = _BATCH_ROWS,
    ) -> Iterator[pl.DataFrame]:
        """What `read` gives, in frames of at most so many rows, which are cut alike whatever the columns.

        Parquet and text files are never held whole. A column whose type depends on all its values is read twice.
        """
        if not all(isinstance(part, StreamingPart) for part, _ in self._parts):
            yield from self.read(columns, ids=ids, numbers=numbers).iter_slices(rows)
            return
        own = {name: self._require(name) for name in columns}
        uses = {name: self._use(column, name in ids, name in numbers) for name, column in own.items()}
        by_lookup = {name: (column, uses[name]) for name, column in own.items() if self._needs_all(column, uses[name])}
        self._find_lookups([key for key in by_lookup.values() if key not in self._lookups])
        for name, column in own.items():
            self._warn_of_storage(column, is_id=name in ids)
        for number, pieces in self._stream(list(dict.fromkeys(own.values())), rows):
            finished = []
            for name, column in own.items():
                if name in by_lookup:
                    distinct, read_as = self._lookups[by_lookup[name]][number]
                    values = read_as.gather(DistinctValues.positions(pieces[column].values, distinct))
                else:
                    values = self._join(column, [pieces[column]], uses[name])
                finished.append(values.alias(name))
            yield pl.DataFrame(finished)

    def _needs_all(self, column: str, use: Use) -> bool:
        """Whether the values of a column can be converted only when all of them are known."""
        storage = set()
        for part, _ in self._filled_parts():
            name = find_name(column, part.schema)
            storage.add((part.stored_type(name), name in part.untyped) if name else (pl.String(), True))
        if len(storage) != 1 or self._mixes_calendars(column):
            return True
        return not is_converted_by_value(*storage.pop(), use)

    def _find_lookups(self, wanted: list[tuple[str, Use]]) -> None:
        """Read some columns from their distinct values, in one pass over the files."""
        if not wanted or not self.rows:
            return
        columns = list(dict.fromkeys(column for column, _ in wanted))
        found = {column: [DistinctValues() for _ in self._filled_parts()] for column in columns}
        for number, pieces in self._stream(columns, _BATCH_ROWS):
            for column, piece in pieces.items():
                found[column][number].add(piece)
        for column, use in wanted:
            distinct = [values.as_piece() for values in found[column]]
            read_as = self._join(column, distinct, use).rechunk()
            ends = itertools.accumulate(len(piece.values) for piece in distinct)
            self._lookups[column, use] = [
                (piece.values, read_as[end - len(piece.values) : end])
                for piece, end in zip(distinct, ends, strict=True)
            ]

    def _filled_parts(self) -> list[tuple[StreamingPart, Partition]]:
        streaming = [(part, partition) for part, partition in self._parts if isinstance(part, StreamingPart)]
        return [(part, partition) for part, partition in streaming if part.count_rows()]

    def _stream(self, columns: list[str], rows: int) -> Iterator[tuple[int, dict[str, Piece]]]:
        """Batches of stored values, each with the number of its part among those that have rows."""
        as_dates = set(filter(self._mixes_calendars, columns))
        for number, (part, partition) in enumerate(self._filled_parts()):
            stored = _stored_names(part, columns)
            frames = part.batches(list(dict.fromkeys(stored.values())), rows) if stored else None
            for start in range(0, part.count_rows(), rows):
                frame = next(frames) if frames else pl.DataFrame()
                height = min(rows, part.count_rows() - start)
                yield number, _pieces(part, partition, columns, frame, height, as_dates)
            if frames:
                next(frames, None)  # A part makes its last checks at its end.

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
            if self._inputs:
                digests = [(given.name, given.digest()) for given in self._inputs]
            else:
                digests = [("<frame>", digest_frame(part)) for part in self._stored]
            for name, (sha256, size) in digests:
                self._records.append({"role": self._role, "name": name, "sha256": sha256, "bytes": size})
        return [dict(record) for record in self._records]

    def _require(self, name: str) -> str:
        column = self.find(name)
        if column is not None:
            return column
        alike = [other for other in self.columns if folded(other) == folded(name)]
        if alike:
            raise UsageError(f"'{name}' could be any of {len(alike)} columns of {self.label}. Spell it exactly.")
        first = self._parts[0][0]
        advice = self.wide_hint(self._count) or suggest_column(name, self.columns)
        if len(self.columns) == 1 and first.untyped:
            advice = " It reads as a single column: name the mark between its cells with --delimiter."
        # Without a header, the names would be values.
        advice = advice or f" It has {counted(len(self.columns), 'column')}, which --show-values lists."
        raise UsageError(f"There is no column '{name}' in {self.label}.{advice}", values=", ".join(self.columns))

    def _load(self, columns: list[str]) -> dict[str, list[Piece]]:
        pieces: dict[str, list[Piece]] = {column: [] for column in columns}
        as_dates = set(filter(self._mixes_calendars, columns))
        for part, partition in self._parts:
            stored = _stored_names(part, columns)
            frame = part.load(list(dict.fromkeys(stored.values()))) if stored else pl.DataFrame()
            for column, piece in _pieces(part, partition, columns, frame, part.count_rows(), as_dates).items():
                pieces[column].append(piece)
        return pieces

    def _use(self, column: str, is_id: bool, is_count: bool) -> Use:
        return Use(is_id, is_count, as_text=self._is_kept_as_text(column))

    def _join(self, column: str, pieces: list[Piece], use: Use) -> pl.Series:
        return joined(pieces, self._cell_reader(column), use)

    def _warn_of_storage(self, column: str, *, is_id: bool) -> None:
        if self._mixes_labels(column):
            finding = (
                f"The files of {self.label} give one value label of '{column}' to different numbers, and are "
                "stacked by their numbers."
            )
            remedy = "Encode it with one set of labels, or store it as text."
            self._own_notices.append(Notice("labels_differ", finding, remedy))
        if not is_id and any(dtype == pl.Duration for dtype, _ in self._stored_codings(column)):
            self._own_notices.append(durations_notice(f"column '{column}' of {self.label}"))

    def _is_kept_as_text(self, column: str) -> bool:
        return any(self.find(name) == column for name in self._options.as_text)

    def _cell_reader(self, column: str) -> CellReader:
        def file_mark() -> str | None:
            marks = {part.decimal_mark() for part, _ in self._parts} - {None}
            return marks.pop() if len(marks) == 1 else None

        comma_separated = all(part.is_comma_separated() for part, _ in self._parts)
        what = f"column '{column}' of {self.label}"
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
        kind = kinds.pop() if len(kinds) == 1 else None
        if kind is not None and not kind.is_decimal():
            return pl.Float64() if kind == pl.Duration else kind
        # A column that is only looked at leaves no warning.
        reader = dataclasses.replace(self._cell_reader(column), notices=[])
        pieces: list[Piece] = []
        try:
            pieces = self._load([column])[column]
            values = joined(pieces, reader, Use())
        except UnclearNumbersError:
            texts = (piece.values.alias("").cast(pl.String) for piece in pieces)
            fractional = any(text.str.contains(r"[0-9][.,][0-9]|%").any() for text in texts)
            return pl.Float64() if fractional else pl.Int64()
        except DataError:
            # Where the trouble is numbers that cannot be read, `read` must get to say so.
            stored = [part.schema.get(column, pl.String()) for part, _ in self._parts]
            is_repeated = any(column in part.repeated for part, _ in self._parts)
            return pl.Float64() if is_repeated or any(kind.is_numeric() for kind in stored) else pl.String()
        return pl.Null() if 0 < values.null_count() == len(values) else values.dtype


def _label(role: str, inputs: list[Input]) -> str:
    if not inputs:
        return role
    if len(inputs) > 1:
        return f"{role} ({len(inputs)} files)"
    return f"{role} '{inputs[0].name}'" if inputs[0].is_folder else inputs[0].files[0].label


def _stored_names(part: Part, columns: Sequence[str]) -> dict[str, str]:
    """A part's own spelling of those of the columns that it has."""
    stored = {column: name for column in columns if (name := find_name(column, part.schema))}
    repeated = sorted(part.repeated.intersection(stored.values()))
    if repeated:
        raise DataError(f"Several columns of {part.label} are named '{repeated[0]}'. Rename all but one.")
    return stored


def _pieces(
    part: Part, partition: Partition, columns: Sequence[str], frame: pl.DataFrame, rows: int, as_dates: Collection[str]
) -> dict[str, Piece]:
    """A part's share of some columns: from a `frame` that it has loaded, or from the names of its folders."""
    stored = _stored_names(part, columns)
    constants = dict(partition)
    pieces = {}
    for column in columns:
        if column in stored:
            name = stored[column]
            values = frame.get_column(name)
            coding = part.codings.get(name)
            if column in as_dates and isinstance(coding, Calendar):
                values = coding.dates(simplified(values, part.label, is_id=False))
            pieces[column] = Piece(values, name in part.untyped, part.unambiguous_text(name))
        elif key := find_name(column, constants):
            pieces[column] = Piece(pl.repeat(constants[key], rows, dtype=pl.String, eager=True), is_untyped=True)
        elif rows:
            raise DataError(f"Column '{column}' is in some files but not in {part.label}. Add it there.")
    return pieces


def _width(dtype: pl.DataType) -> int:
    """The bytes of one value in memory."""
    if dtype.is_numeric() and not dtype.is_decimal():
        return int(re.sub(r"\D", "", str(dtype))) // 8
    if dtype == pl.Boolean:
        return 1
    if dtype.is_temporal():
        return 4 if dtype == pl.Date else 8
    return _TEXT_BYTES

"""Wide layouts, whose headers are the ids of a dim: periods in columns, a matrix, and Eurostat's TSV.

Each is read in long form, with one row for each cell, row by row of the file.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from polyads_cli.errors import DataError, Notice, UsageError, counted
from polyads_cli.readers.footnotes import TOTAL, notes_notice
from polyads_cli.readers.part import UNNAMED, Part, find_name, folded
from polyads_cli.readers.stored_types import simplified, stacked
from polyads_cli.spec.reading import WideOption

EUROSTAT_HEADER = re.compile(r"((?:\w+,)+\w+)\\(\w+)")
"""The first header of Eurostat's TSV: the names of the ids in that column, and of the dim across the top."""
_EUROSTAT_VALUE = "OBS_VALUE"  # as in Eurostat's own long files
_EUROSTAT_FLAGS = r"\s*[a-z]*(@[A-Z])?$"

_YEAR = "(?:1[6-9]|2[01])[0-9]{2}"
_MONTH = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t|tember)?|oct(?:ober)?|"
    r"nov(?:ember)?|dec(?:ember)?)\.?"
)
# R, Stata, SAS and the FAO put a letter before a year, and the World Bank writes 2016 [YR2016].
_DECORATED_YEAR = re.compile(rf"(?i)(?:[xyv_]|yr|fy|year[ _]?)?({_YEAR})(?:\.0| \[YR{_YEAR}\])?")
_PERIOD = re.compile(
    rf"(?i){_YEAR}(?:[-_ ]?[mqwsh][0-9]{{1,2}}|[-/.][0-9]{{1,4}}(?:[-/.][0-9]{{1,2}})?|[- ]{_MONTH}|0[1-9]|1[0-2])"
    rf"|(?:[qh][1-4]|[0-9]{{1,2}})[-/ .]{_YEAR}|{_MONTH}(?:[-/ ]?(?:{_YEAR}|[0-9]{{2}}))?|q[1-4]"
    rf"|[0-9]{{1,2}}[-/.][0-9]{{1,2}}[-/.](?:{_YEAR}|[0-9]{{2}})"
)
# A period may be marked as provisional or revised, or point to a note: 2020*, 2020 (p), 2020r, 2019 [note 1].
_MARK_OF_PERIOD = re.compile(r"(?i)\s*(?:[*†‡¹²³]+|[(\[](?:[a-z]|[0-9]|note [0-9]+)[)\]]|(?<=[0-9]) ?[epr])$")
_STEM_AND_NUMBER = re.compile(r"(.*?)[-_. ]?([0-9]+)")
_NAME_OF_TIME = re.compile(r"(?i)^t$|year|yr|month|quarter|week|day|date|time|period")
_SIDE_COLUMNS = 3  # The ids down the side of a matrix are in one of its first columns, perhaps after a name.
_FEWEST_SHARED_IDS = 3
_SHARE_OF_IDS = 0.6  # Some origins are no destinations, but most are.


def period_in(header: str) -> str | None:
    """The id of the period that a header names, if it names one."""
    bare = _MARK_OF_PERIOD.sub("", header)
    if year := _DECORATED_YEAR.fullmatch(bare):
        return year[1]
    return bare if _PERIOD.fullmatch(bare) else None


def has_periods(headers: Iterable[str]) -> bool:
    return sum(period_in(header) is not None for header in headers) > 1


def is_matrix(headers: Iterable[str], side: Iterable[str]) -> bool:
    """Whether the ids down the side are those across the top, as in a table of origins by destinations."""
    across = set(map(folded, headers)) - {""}
    down = set(map(folded, side)) - {""}
    return len(across & down) >= max(_FEWEST_SHARED_IDS, _SHARE_OF_IDS * min(len(across), len(down)))


def wide_hint(part: Part, absent: Sequence[str], name: str) -> str:
    """A sentence with the flag that reads a part, if it looks wide.

    `absent` has the dims that are no columns of it, and `name` is what the user calls its values.
    """
    if isinstance(part, LongPart):
        return ""
    stems = [found[1] for found in map(_STEM_AND_NUMBER.fullmatch, part.schema) if found and period_in(found[2])]
    repeated = [stem for stem in dict.fromkeys(stems) if stems.count(stem) > 1]
    times = [dim for dim in absent if _NAME_OF_TIME.search(dim)]
    dim = (times or absent)[-1]
    if _matrix_side(part, ()):
        dim = ([dim for dim in absent if dim not in times] or absent)[:2][-1]
        layout = "It looks like a matrix, with the same ids down its side and across its top"
    elif has_periods(part.schema):
        layout = "It seems to have a column for each period"
    elif repeated:
        layout = "It seems to have a column for each year"
        name = find_name(name, repeated) or repeated[0]
    else:
        return ""
    value = f"{dim}={name}"
    if " " in value:
        value = f'"{value}"'
    return f" {layout}. If its headers are the ids of {dim}, add --wide {value}."


def in_long_form(
    part: Part, options: Sequence[WideOption], expected: Sequence[str], *, count: str | None, is_edge_list: bool
) -> Part:
    """The part itself or, if it is wide, its long form. A table is wide only if its headers are recognised."""
    if part.schema and EUROSTAT_HEADER.fullmatch(next(iter(part.schema))):
        return _from_eurostat(_EurostatPart(part), options, count)
    lacking = [option for option in options if find_name(option.dim, part.schema) is None]
    if not lacking:
        return part
    named = {option: ids for option in lacking if (ids := _named_headers(part, option))}
    if named:
        return _from_named_columns(part, named, expected)
    unranged = [option for option in lacking if option.first is None]
    if not unranged:
        return part
    side = _matrix_side(part, expected)
    option = _best_option(unranged, count, is_matrix=side is not None)
    if side:
        return _from_matrix(part, option, expected, side)
    if has_periods(part.schema):
        return _from_periods(part, option, expected)
    if is_edge_list and find_name(option.dim, expected):
        return _from_last_columns(part, option, expected)
    return part


def _best_option(options: list[WideOption], count: str | None, *, is_matrix: bool) -> WideOption:
    """The option of the count, or else the first whose dim suits the layout, or else the first."""
    of_count = [option for option in options if option.name == count]
    of_time = [option for option in options if _NAME_OF_TIME.search(option.dim)]
    of_nodes = [option for option in options if option not in of_time]
    suitable = of_nodes if is_matrix else of_time
    return (of_count or suitable or options)[0]


@dataclass(frozen=True)
class _Measure:
    """The columns that become one, with the id that each header stands for."""

    option: WideOption
    ids: dict[str, str]


def _named_headers(part: Part, option: WideOption) -> dict[str, str]:
    """The headers in the option's range or, without one, those that are its name and a number or a period."""
    headers = list(part.schema)
    if option.first is not None and option.last is not None:
        first = find_name(option.first, headers)
        last = find_name(option.last, headers)
        if first is None or last is None:
            return {}
        chosen = headers[headers.index(first) : headers.index(last) + 1]
        periods = {header: period for header in chosen if (period := period_in(header))}
        return periods if len(periods) == len(chosen) else {header: header for header in chosen}
    suffixes = {header: suffix for header in headers if (suffix := _suffix(header, option.name))}
    ids = {header: id_ for header, suffix in suffixes.items() if (id_ := _id_in(suffix))}
    return ids if len(ids) > 1 else {}


def _id_in(suffix: str) -> str | None:
    return suffix if suffix.isdigit() else period_in(suffix)


def _from_named_columns(part: Part, named: dict[WideOption, dict[str, str]], expected: Sequence[str]) -> Part:
    """One file may hold several measures, as in trips2016, trips2017, fare2016, fare2017."""
    dim = next(iter(named)).dim
    measures = [_Measure(option, ids) for option, ids in named.items() if option.dim == dim]
    long = LongPart(part, measures, expected, _matrix_side(part, expected))
    for measure in measures:
        if measure.option.first is None:
            alike = [header for header in part.schema if _suffix(header, measure.option.name)]
            long.left_out += [header for header in alike if header not in long.headers]
    return long


def _from_periods(part: Part, option: WideOption, expected: Sequence[str]) -> Part:
    periods = {header: period for header in part.schema if (period := period_in(header))}
    long = LongPart(part, [_Measure(option, periods)], expected)
    # Among the periods or after them, a column may be one in another language. So may any that names a year.
    headers = _other_headers(part, expected)
    start = next((place for place, header in enumerate(headers) if header in periods), 0)
    suspects = [header for place, header in enumerate(headers) if place > start or re.search(_YEAR, header)]
    long.left_out = [header for header in suspects if header not in periods]
    if len(set(map(_shape, periods.values()))) > 1:
        finding = (
            f"The headers of {part.label} name periods of several kinds, such as months and years. All are taken for "
            f"ids of {option.dim}, though some may be totals or changes."
        )
        long.own_notices.append(Notice("wide_columns_assumed", finding, _name_the_range(option)))
    return long


def _shape(period: str) -> str:
    """What all months have in common, or all quarters, or all years."""
    return re.sub("[0-9]+", "0", re.sub(_MONTH, "month", period.lower()))


def _suffix(header: str, name: str) -> str | None:
    """What follows a name in a header such as trips_2019, if it starts with a digit."""
    found = re.fullmatch(rf"(?i){re.escape(name)}[-_. ]?([0-9].*)", header)
    return found[1] if found else None


def _matrix_side(part: Part, expected: Sequence[str]) -> str | None:
    """The column whose ids are also the headers, if there is one."""
    dims = [column for name in expected if (column := find_name(name, part.schema))]
    for column in dict.fromkeys([*dims, *list(part.schema)[:_SIDE_COLUMNS]]):
        if is_matrix(part.schema, part.first_cells(column)):
            return column
    return None


def _from_matrix(part: Part, option: WideOption, expected: Sequence[str], side: str) -> Part:
    """The columns from the first to the last whose header is an id down the side, and others numbered like them."""
    side_ids = [str(cell) for cell in part.load([side]).to_series().drop_nulls().unique()]
    down = set(map(folded, side_ids))
    headers = [header for header in _other_headers(part, expected) if header != side]
    shared = [header for header in headers if folded(header) in down]
    stems = set(map(_stem, shared)) - {None}
    places = [place for place, header in enumerate(headers) if folded(header) in down or _stem(header) in stems]
    chosen = headers[places[0] : places[-1] + 1] if places else []
    # The header OHIO stands for the id Ohio, or else no link would join a node to itself.
    exact = set(side_ids)
    ids = {header: find_name(header, exact) or header for header in chosen}
    long = LongPart(part, [_Measure(option, ids)], expected, side)
    long.left_out = [header for header in headers if header not in long.headers]
    return long


def _from_last_columns(part: Part, option: WideOption, expected: Sequence[str]) -> Part:
    """Headers that nothing marks as ids, such as hospitals beside patients: all those to the right of the dims."""
    headers = list(part.schema)
    dims = [headers.index(column) for name in expected if (column := find_name(name, headers))]
    start = max(dims, default=0) + 1
    chosen = [header for header in _other_headers(part, expected) if headers.index(header) >= start]
    long = LongPart(part, [_Measure(option, {header: header for header in chosen})], expected)
    finding = f"The last {counted(len(chosen), 'column')} of {part.label} are taken for the ids of {option.dim}."
    long.own_notices.append(Notice("wide_columns_assumed", finding, _name_the_range(option)))
    return long


def _other_headers(part: Part, expected: Sequence[str]) -> list[str]:
    """The headers that could be ids: not those of the dims, and not that of a total."""
    taken = {UNNAMED, *(find_name(name, part.schema) for name in expected)}
    return [header for header in part.schema if header not in taken and not TOTAL.fullmatch(header)]


def _stem(header: str) -> str | None:
    """What comes before the number that ends a header."""
    found = _STEM_AND_NUMBER.fullmatch(header)
    return found[1] if found else None


def _name_the_range(option: WideOption) -> str:
    return f"Name the first and the last of its columns, as in --wide {option.dim}={option.name}:FIRST..LAST."


class LongPart(Part):
    """A wide part in long form. `side` is the column of ids down the side, if it is a matrix."""

    def __init__(self, wide: Part, measures: list[_Measure], expected: Sequence[str], side: str | None = None) -> None:
        self.wide = wide
        self.options = [measure.option for measure in measures]
        self.headers = {header for measure in measures for header in measure.ids}
        self.left_out: list[str] = []  # columns that are not read as ids of the dim, but may be
        self.own_notices: list[Notice] = []
        self._dim = self.options[0].dim
        self._ids = list(dict.fromkeys(id_ for measure in measures for id_ in measure.ids.values()))
        self._measures = {measure.option.name: self._headers_by_id(measure) for measure in measures}
        self._kept = self._kept_columns(expected, side)
        schema = {name: wide.schema[column] for name, column in self._kept.items()}
        schema |= dict.fromkeys([self._dim, *self._measures], pl.String())
        super().__init__(wide.label, schema)
        self.untyped = {name for name, column in self._kept.items() if column in wide.untyped}
        self.untyped |= {self._dim, *self._measures}
        self.repeated = wide.repeated | {name for name in self._measures if find_name(name, self._kept)}
        self.codings = {name: wide.codings[column] for name, column in self._kept.items() if column in wide.codings}
        self._rows = np.arange(wide.count_rows())  # those of the wide part that hold data
        if side:
            self._skip_totals(side)

    def _skip_totals(self, side: str) -> None:
        """A matrix loses its rows of totals with its column of totals."""
        labels = self.wide.load([side]).to_series()
        is_total = np.array([bool(TOTAL.fullmatch(str(label))) for label in labels], dtype=bool)
        if is_total.any():
            self._rows = self._rows[~is_total]
            self.own_notices.append(notes_notice(int(is_total.sum()), self.label))

    def _headers_by_id(self, measure: _Measure) -> dict[str, str]:
        if not measure.ids:
            raise UsageError(
                f"--wide finds no column of {self.wide.label} for the ids of {self._dim}. "
                + _name_the_range(measure.option)
            )
        headers = {id_: header for header, id_ in measure.ids.items()}
        if len(headers) < len(measure.ids) or self.wide.repeated & set(measure.ids):
            raise DataError(f"Several columns of {self.wide.label} stand for one id of {self._dim}. Keep one of them.")
        return headers

    def _kept_columns(self, expected: Sequence[str], side: str | None) -> dict[str, str]:
        """The other columns, by their new names. An empty corner, or one like 'from/to', gets the name of a dim."""
        kept = [column for column in self.wide.schema if column not in self.headers]
        names = {column: column for column in kept}
        others = [column for column in kept if not TOTAL.fullmatch(column)]
        corner = side or (others[0] if len(others) == 1 else None)
        if corner in names and (corner == UNNAMED or re.search(r"[\\/]", corner)) and not find_name(corner, expected):
            absent = [name for name in expected if not find_name(name, [*kept, self._dim, *self._measures])]
            if absent:
                # The two ends of a link are neighbours in --dims, the origin first.
                place = expected.index(self._dim) if self._dim in expected else 0
                names[corner] = min(absent, key=lambda name: abs(expected.index(name) - place))
        return {name: column for column, name in names.items()}

    def all_notices(self) -> list[Notice]:
        notices = [*self.wide.all_notices(), *self.own_notices]
        unread = [column for column in self.left_out if self._holds_numbers(column)]
        if unread:
            finding = (
                f"{self.label[0].upper()}{self.label[1:]} has numbers in {counted(len(unread), 'column')} that "
                f"the model does not use, and that --wide does not take for ids of {self._dim}."
            )
            notices.append(Notice("wide_columns_assumed", finding, _name_the_range(self.options[0])))
        return notices

    def _holds_numbers(self, column: str) -> bool:
        if self.wide.schema[column].is_numeric():
            return True
        cells = self.wide.first_cells(column)
        return 2 * sum(cell[:1].isdigit() for cell in cells) > len(cells)

    def count_rows(self) -> int:
        return len(self._rows) * len(self._ids)

    def decimal_mark(self) -> str | None:
        return self.wide.decimal_mark()

    def is_comma_separated(self) -> bool:
        return self.wide.is_comma_separated()

    def load(self, columns: Sequence[str]) -> pl.DataFrame:
        return pl.DataFrame([self._column(name).alias(name) for name in columns])

    def _column(self, name: str) -> pl.Series:
        if name == self._dim:
            return pl.Series(self._ids, dtype=pl.String).gather(np.tile(np.arange(len(self._ids)), len(self._rows)))
        if name in self._measures:
            return self._gathered(name, self.wide.load(list(self._measures[name].values())).to_dict())
        self.left_out = [column for column in self.left_out if column != self._kept[name]]
        return self._repeated(self.wide.load([self._kept[name]]).to_series())

    def unambiguous_text(self, column: str) -> pl.Series | None:
        if column in self._measures:
            texts = {header: self.wide.unambiguous_text(header) for header in self._measures[column].values()}
            known = {header: text for header, text in texts.items() if text is not None}
            return self._gathered(column, known) if len(known) == len(texts) else None
        text = self.wide.unambiguous_text(self._kept[column]) if column in self._kept else None
        return None if text is None else self._repeated(text)

    def _repeated(self, values: pl.Series) -> pl.Series:
        return values.gather(np.repeat(self._rows, len(self._ids)))

    def _gathered(self, name: str, columns: dict[str, pl.Series]) -> pl.Series:
        what = f"the columns of '{name}' in {self.label}"
        headers = self._measures[name]
        absent = pl.repeat(None, len(self._rows), eager=True).alias("")
        pieces = [
            simplified(columns[headers[id_]].alias("").gather(self._rows), what, is_id=False)
            if id_ in headers
            else absent
            for id_ in self._ids
        ]
        # Stata stores a column as text if it holds one marker.
        if any(piece.dtype == pl.String for piece in pieces):
            pieces = [piece.cast(pl.String) for piece in pieces]
        row_by_row = np.arange(self.count_rows()).reshape(len(self._ids), len(self._rows)).T.ravel()
        return stacked(pieces, what, is_id=False).gather(row_by_row)


class _EurostatPart(Part):
    """Eurostat's TSV, with its first column split at its commas. Its format defines its flags, and ':' as missing."""

    def __init__(self, file: Part) -> None:
        self._file = file
        self._first, *self.headers = file.schema
        keys, self.dim = self._first.split("\\")
        self.keys = keys.split(",")
        super().__init__(file.label, dict.fromkeys([*self.keys, *self.headers], pl.String()))
        self.untyped = set(self.schema)
        self.repeated = file.repeated

    def all_notices(self) -> list[Notice]:
        return self._file.all_notices()

    def count_rows(self) -> int:
        return self._file.count_rows()

    def decimal_mark(self) -> str:
        return "point"

    def load(self, columns: Sequence[str]) -> pl.DataFrame:
        stored = [self._first if name in self.keys else name for name in columns]
        frame = self._file.load(list(dict.fromkeys(stored)))
        loaded = []
        for name, column in zip(columns, stored, strict=True):
            cells = frame.get_column(column).cast(pl.String)
            if name in self.keys:
                loaded.append(self._key(cells, name).alias(name))
            else:
                bare = cells.str.replace(rf"([0-9:]){_EUROSTAT_FLAGS}", "${1}")
                loaded.append(bare.replace(":", None))
        return pl.DataFrame(loaded)

    def _key(self, cells: pl.Series, name: str) -> pl.Series:
        ids = cells.str.split(",")
        uneven = ids.list.len() != len(self.keys)
        if uneven.any():
            raise DataError(
                f"Row {uneven.arg_true()[0] + 1:,} of {self.label} does not have the {len(self.keys)} ids that its "
                "first header names. Download the file again."
            )
        return ids.list.get(self.keys.index(name)).str.strip_chars().replace("", None)


def _from_eurostat(part: _EurostatPart, options: Sequence[WideOption], count: str | None) -> Part:
    """Its layout needs no flag, but one may give its dim and its values other names."""
    usable = [option for option in options if not find_name(option.dim, part.keys) and count in (None, option.name)]
    option = usable[0] if usable else WideOption(part.dim, _EUROSTAT_VALUE)
    ids = _named_headers(part, option) if option.first else {header: header for header in part.headers}
    return LongPart(part, [_Measure(option, ids)], ())

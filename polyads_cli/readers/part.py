"""What every format's reader provides, and how column names are matched."""

import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence

import polars as pl

from polyads_cli.errors import Notice
from polyads_cli.formula.value_labels import ValueLabels
from polyads_cli.formula.values import Calendar

Coding = Calendar | ValueLabels
"""What the values of a column stand for."""

UNNAMED = "Unnamed: 0"
"""The name of a first column that has none, as pandas gives it. Only --wide can make use of such a column."""
SAMPLE_ROWS = 1000
"""How many rows are looked at to recognise the layout of a table."""


class Part(ABC):
    """One file or frame. Its columns come as they are stored; `Source` gives them their types."""

    def __init__(self, label: str, schema: dict[str, pl.DataType]) -> None:
        self.label = label
        self.schema = schema
        self.untyped: set[str] = set()  # columns whose text may stand for numbers or dates
        self.repeated: set[str] = set()  # names that head several columns
        self.codings: dict[str, Coding] = {}
        self.notices: list[Notice] = []

    @abstractmethod
    def load(self, columns: Sequence[str]) -> pl.DataFrame:
        """Some columns, by this part's own names."""

    @abstractmethod
    def count_rows(self) -> int: ...

    def all_notices(self) -> list[Notice]:
        """What was assumed in reading this part, and any part that it is made from."""
        return self.notices

    def unambiguous_text(self, column: str) -> pl.Series | None:
        """A column of text spelled for typing, if the file knows more about some cells than their text shows."""
        return None

    def first_cells(self, column: str) -> list[str]:
        """The top of a column, if it could hold ids."""
        if self.schema[column] != pl.String and not self.schema[column].is_integer():
            return []
        return [str(cell) for cell in self._top(column).to_series().head(SAMPLE_ROWS).drop_nulls()]

    def _top(self, column: str) -> pl.DataFrame:
        return self.load([column])

    def decimal_mark(self) -> str | None:
        """'point' or 'comma', if the file as a whole shows which it uses."""
        return None

    def is_comma_separated(self) -> bool:
        return False


class StreamingPart(Part):
    """A file that can be read without holding a whole column."""

    @abstractmethod
    def stream(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        """What `load` gives, in frames of any height."""

    def stored_type(self, column: str) -> pl.DataType:
        """The exact type in which a column comes."""
        return self.schema[column]

    def _top(self, column: str) -> pl.DataFrame:
        return next(self.stream([column]), pl.DataFrame({column: []}))

    def batches(self, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
        """Frames of exactly so many rows, but for the last."""
        pending: list[pl.DataFrame] = []
        height = 0
        for frame in self.stream(columns):
            pending.append(frame)
            height += frame.height
            while height >= rows:
                joined = pl.concat(pending, rechunk=False)
                yield joined.head(rows)
                pending = [joined.slice(rows)]
                height -= rows
        if height:
            yield pl.concat(pending, rechunk=False)


def folded(name: str) -> str:
    """A column name without its case, padding and Unicode form."""
    visible = unicodedata.normalize("NFKC", name).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(visible.casefold().split())


def find_name(name: str, known: Collection[str]) -> str | None:
    """The known name that equals `name`, or else the only one that is spelled alike."""
    if name in known:
        return name
    wanted = folded(name)
    alike = [other for other in known if folded(other) == wanted]
    return alike[0] if len(alike) == 1 else None

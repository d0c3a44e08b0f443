"""What every format's reader provides."""

import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence

import polars as pl

from polyads_cli.errors import Notice
from polyads_cli.formula.value_labels import ValueLabels
from polyads_cli.formula.values import Calendar

Coding = Calendar | ValueLabels
"""What the numbers of a column stand for."""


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

    def first_cells(self) -> list[str]:
        """What some of the rows begin with."""
        first = list(self.schema)[:1]
        if not first or not (self.schema[first[0]] == pl.String or self.schema[first[0]].is_integer()):
            return []
        return [str(cell) for cell in self.load(first).to_series().head(1000)]

    def decimal_mark(self) -> str | None:
        """'point' or 'comma', if the file as a whole shows which it uses."""
        return None

    def is_comma_separated(self) -> bool:
        return False


def folded(name: str) -> str:
    """A column name without its case, padding and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).replace("\ufeff", "").replace("\u200b", "").casefold().split())


def find_name(name: str, known: Collection[str]) -> str | None:
    """The known name that equals `name`, or else the only one that is spelled alike."""
    if name in known:
        return name
    wanted = folded(name)
    alike = [other for other in known if folded(other) == wanted]
    return alike[0] if len(alike) == 1 else None

"""One error class per exit code, and the warnings that travel with a result.

No message holds an id or a cell value. Those go in `values`, which is shown only under `--show-values`.
"""

import difflib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any


class PolyadsError(Exception):
    """A failure with one message that says what to do."""

    exit_code = 1
    result: Any = None
    """The fit, if it was done and only `--fitted` or `--what-if` failed."""

    def __init__(self, message: str, values: str = "") -> None:
        super().__init__(message)
        self.values = values

    def reveal(self) -> None:
        """Add the ids and values behind the failure to its message."""
        if self.values:
            self.args = (f"{self.args[0]}\nValues: {self.values}",)
            self.values = ""


class UsageError(PolyadsError):
    """A wrong call, formula or config."""

    exit_code = 2


class RefusalError(UsageError):
    """A method that cannot do what was asked. `compare` quotes the finding alone, as it has other methods to try."""

    def __init__(self, finding: str, remedy: str = "") -> None:
        super().__init__(f"{finding} {remedy}".rstrip())
        self.finding = finding


class DataError(PolyadsError):
    """Bad or ambiguous data."""

    exit_code = 3


class NothingToEstimateError(PolyadsError):
    """No active polyad, or no term left."""

    exit_code = 4


class NotConvergedError(PolyadsError):
    """Newton stopped early. The command raises it after the result is written."""

    exit_code = 5


class ResourceError(PolyadsError):
    """Not enough disk or memory."""

    exit_code = 6


@dataclass(frozen=True)
class Notice:
    """A warning: a stable code for programs and, for people, what was found and what to do about it.

    The `message` is the finding and then the remedy. It alone is saved, so a saved notice is all finding.
    """

    code: str
    finding: str = field(compare=False)
    remedy: str = field(default="", compare=False)
    message: str = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "message", f"{self.finding} {self.remedy}" if self.remedy else self.finding)

    def about(self, label: str) -> "Notice":
        """The same warning under the name of one fit among several, if it has one."""
        return Notice(self.code, f"{label}: {self.finding}", self.remedy) if label else self

    def to_dict(self) -> dict[str, str]:
        return {"code": self.code, "message": self.message}


def suggest(name: str, known: Iterable[str], cutoff: float = 0.5) -> str:
    """A sentence that offers the nearest known name, or nothing if none is near."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    near = difflib.get_close_matches(name.casefold(), by_folded, n=1, cutoff=cutoff)
    return f" Did you mean '{by_folded[near[0]]}'?" if near else ""


def suggest_column(name: str, columns: Iterable[str]) -> str:
    """Like `suggest`, but only for a near miss: in a file without a header, the names are ids and values."""
    typed, has_digit = name.rpartition(".")[2].casefold(), any(map(str.isdigit, name))

    def is_near(column: str) -> bool:
        likeness = difflib.SequenceMatcher(None, typed, column.rpartition(".")[2].casefold()).ratio()
        return likeness >= 0.6 and (has_digit or not any(map(str.isdigit, column)))

    return suggest(name, filter(is_near, columns))


def first_few(names: Sequence[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")


def counted(number: int, noun: str) -> str:
    """'1 row' or '1,200 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def missing_extra(extra: str, purpose: str) -> UsageError:
    """The refusal for a feature whose optional dependency is not installed."""
    return UsageError(f"{purpose} needs the extra '{extra}'. Install it with: pip install 'polyads-cli[{extra}]'")

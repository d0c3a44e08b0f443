"""The memory that reading and checking take, and the refusal where it is more than the limit."""

from polyads_cli.data.edges.records import Records
from polyads_cli.errors import ResourceError, counted
from polyads_cli.formula.syntax import variables
from polyads_cli.readers.source import Source
from polyads_cli.runtime.limits import PROCESS_BYTES, in_bytes, memory_limit


class ReadingMemory:
    """`peak` is the forecast, once one of the checks has been made."""

    def __init__(self, records: Records) -> None:
        self._records = records
        self._limit = memory_limit(records.settings.run)
        self._copies = 2 if records.model.undirected else 1
        self._row_bytes = 12 * len(records.model.dims) + 40
        self._fixed = PROCESS_BYTES + sum(self._of_source(file.source) for file in records.side.all)
        self.peak = self._fixed

    def require_for_rows(self) -> None:
        """Before an edge list is read whole."""
        source = self._records.source
        self._require(self._copies * self._of_source(source), f"Reading {counted(source.rows, 'row')} needs")

    def require_for_groups(self, groups: int, other_bytes: int) -> None:
        """While records are added up."""
        needed = self._copies * groups * (self._row_bytes + 40) + other_bytes
        self._require(needed, f"The records make {counted(groups, 'cell')} or more, which need")

    def _of_source(self, source: Source) -> int:
        request = self._records.request
        names = [*request.expected_columns(None), *(name for node in request.expressions for name in variables(node))]
        if not request.formula:
            names += source.columns
        widest = max((source.estimated_bytes([name]) for name in set(names) if source.find(name)), default=0)
        return 3 * widest + source.rows * self._row_bytes

    def _require(self, needed: int, subject: str) -> None:
        self.peak = self._fixed + needed
        if self.peak > self._limit:
            raise ResourceError(
                f"{subject} about {in_bytes(self.peak)} of memory, and the limit is {in_bytes(self._limit)}. "
                "Raise --memory, or use a machine with more."
            )

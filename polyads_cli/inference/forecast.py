"""What a fit will cost, and the refusal of one that does not fit."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from polyads_cli.data.dataset import Dataset
from polyads_cli.errors import ResourceError
from polyads_cli.runtime.limits import PROCESS_BYTES, in_bytes, in_round_figures, in_time

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Forecast:
    n_edges: int
    n_polyads: int | None
    """Those that the fit would use."""
    all_polyads: int | None
    disk_bytes: int
    disk_available: int
    memory_bytes: int
    memory_limit: int
    seconds: float
    threads: int
    max_polyads_that_fit: int | None
    """If the job does not fit, a budget under which it would."""
    method: str
    n_cells: int | None
    """The cells that can matter. Every method gives this or `n_polyads`."""

    @property
    def fits(self) -> bool:
        return self.disk_bytes <= self.disk_available and self.memory_bytes <= self.memory_limit

    def to_dict(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, "kind": "plan", **dataclasses.asdict(self), "fits": self.fits}

    def describe(self) -> str:
        disk = f"{in_bytes(self.disk_bytes)} of disk, " if self.disk_bytes or self.n_polyads is not None else ""
        return (
            f"Plan: {self.n_edges:,} edges, {self._size()}, {disk}{in_bytes(self.memory_bytes)} of memory and "
            f"{in_time(self.seconds)}."
        )

    def _size(self) -> str:
        if self.n_polyads is None or self.all_polyads is None:
            return f"{self.n_cells:,} cells"
        sampled = f" of {in_round_figures(self.all_polyads)}" if self.n_polyads < self.all_polyads else ""
        return f"about {in_round_figures(self.n_polyads)}{sampled} polyads"

    def require_room(self) -> None:
        if self.fits:
            return
        if self.disk_bytes > self.disk_available:
            lack = f"{in_bytes(self.disk_bytes)} of disk, and {in_bytes(self.disk_available)} is free"
            more = "a --workdir on a larger disk"
        else:
            lack = f"{in_bytes(self.memory_bytes)} of memory, and the limit is {in_bytes(self.memory_limit)}"
            more = "a higher --memory"
            if self.n_polyads is None:
                more += ", or --method polyads, which lists no zeros"
        if self.max_polyads_that_fit:
            budget = f"{self.max_polyads_that_fit:.0e}".replace("e+0", "e").replace("e+", "e")
            more = f"--max-polyads {budget}, or {more}"
        raise ResourceError(f"This job, of {self._size()}, needs {lack}. Give {more}.")


def base_bytes(dataset: Dataset) -> int:
    """The process and the covariates, which fits on parts of one dataset share."""
    return PROCESS_BYTES + 3 * int(sum(column.values.estimated_size() for column in dataset.columns.values()))

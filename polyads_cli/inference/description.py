"""What `polyads describe` finds, and its JSON shape. It holds no minimum, maximum or id."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from polyads_cli._version import __version__
from polyads_cli.errors import Notice
from polyads_cli.inference.printable import Printable
from polyads_cli.inference.result import Dropped

FORMAT_VERSION = 1
KIND = "description"


@dataclass(frozen=True)
class Statistics:
    """Of the count or of a term, over the `n_cells` at which it has a value."""

    name: str
    n_cells: int
    mean: float | None
    std_dev: float | None
    monte_carlo_error: float | None = None
    """That of the mean, if it comes from a sample of the zero cells."""


@dataclass(frozen=True)
class NetworkDescription:
    """All the data, or one group of `--by`. An undirected link counts once."""

    name: str
    nodes: dict[str, int] | None
    """Those with an observed cell, by dim. None if the cells were too many to count, and `n_cells` is an estimate."""
    nodes_with_edges: dict[str, int]
    n_cells: int
    """The observed cells, zeros included."""
    n_edges: int
    total: float
    density: float
    dispersion: float | None
    """The variance of the count over its mean."""
    count: Statistics
    terms: list[Statistics]
    terms_are_sampled: bool
    withheld: list[Dropped]
    disclosure: dict[str, Any]


@dataclass(frozen=True)
class Description(Printable):
    groups: list[NetworkDescription]
    withheld_groups: int
    """The groups of `--by` that have too few units to be shown or named."""
    warnings: list[Notice]
    model: dict[str, Any]
    rows: dict[str, Any]
    inputs: list[dict[str, Any]]
    version: str = __version__

    def to_dict(self) -> dict[str, Any]:
        """The description as plain values, ready for strict JSON."""
        warnings = [notice.to_dict() for notice in self.warnings]
        return {"format_version": FORMAT_VERSION, "kind": KIND, **dataclasses.asdict(self), "warnings": warnings}

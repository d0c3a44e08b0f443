"""Everything that a fit needs from the user's files."""

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from polyads_cli.data.covariates.across_cells import Total
from polyads_cli.data.covariates.catalogue import node_values
from polyads_cli.data.covariates.columns import Column
from polyads_cli.data.covariates.factors import Factor, Listed, Term
from polyads_cli.data.edges.units import RecordUnits
from polyads_cli.data.groupings import Dim, Grouping, unordered
from polyads_cli.data.keys import group_rows
from polyads_cli.data.polyad_effects import Effects, node_groups
from polyads_cli.data.shape import Shape
from polyads_cli.errors import Notice, UsageError


@dataclass(frozen=True)
class Provenance:
    """Where the data came from. Results and forecasts quote it, and no estimate depends on it."""

    rows: dict[str, Any]
    """How many rows were read, dropped for each reason, and used."""
    inputs: list[dict[str, Any]]
    """The name, hash and size of each file."""
    level_labels: dict[str, dict[str, str]]
    """For each factor whose numbers stand for dates or labels, those of its levels."""
    reading_bytes: int
    """About the most memory that reading took."""


@dataclass(frozen=True, eq=False)
class Dataset:
    # The network.
    dims: tuple[str, ...]
    labels: list[pl.Series]
    """The ids of each dim's nodes, in the order of their codes."""
    edges: np.ndarray
    """The node codes of the observed cells whose counts are positive and reach the floor, sorted."""
    counts: np.ndarray
    unknown: np.ndarray
    """The cells that have a row whose count is null. They are unobserved."""
    mask: tuple[Factor, ...]
    """Factors whose product is 0 on unobserved cells."""
    lists_zeros: bool
    """Whether the edge list has a cell with a count of 0."""
    undirected: tuple[int, int] | None
    """The axes that name the two ends of a link. They share their labels, and every cell has its mirror image."""
    period: int | None
    """The axis that `--period` names."""

    # The groupings of its cells.
    fixed_effects: tuple[Grouping, ...]
    effects: Effects
    """The fixed effects as sets of axes, and the polyads that cancel them."""
    clusters: tuple[Grouping, ...]
    """One for each way of `--cluster`."""
    clusters_by_node: bool
    """Whether `clusters` are the two ends of an undirected link, and so do not hold a cell with its image."""
    dyadic: tuple[int, int] | None
    """The axes of `--dyadic`: cells that share a node at either end may be correlated."""

    # The covariates.
    columns: dict[str, Column]
    terms: tuple[Term, ...]
    offset: Term | None
    weights: Term | None
    """Not 0 on any observed cell, and positive on every edge. A zero cell may lack its weight, as it may a term."""
    edge_only: frozenset[str]
    """Columns that vary with every dim in a list of positive counts, so that no zero cell has them."""

    # What a result says of the data.
    units: dict[str, RecordUnits]
    """The people behind the edges, for each column of `--unit-dims` that is no dim."""
    resolved: dict[str, Any]
    """What the data settled about the model."""
    provenance: Provenance
    notices: tuple[Notice, ...] = ()

    @property
    def rows(self) -> dict[str, Any]:
        return self.provenance.rows

    @property
    def inputs(self) -> list[dict[str, Any]]:
        return self.provenance.inputs

    @property
    def level_labels(self) -> dict[str, dict[str, str]]:
        return self.provenance.level_labels

    @property
    def reading_bytes(self) -> int:
        return self.provenance.reading_bytes

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(map(len, self.labels))

    @functools.cached_property
    def shape(self) -> Shape:
        return Shape(self)

    @property
    def n_links(self) -> int:
        """The number of edges, with an undirected one counted once."""
        return len(self.edges) // 2 if self.undirected else len(self.edges)

    @property
    def weights_use_count(self) -> bool:
        """Whether the weights depend on the outcome, through a total of it."""
        return any(isinstance(column, Total) and column.is_of_count for column in self.columns.values())

    def unordered_pair(self) -> Grouping:
        assert self.undirected
        return Grouping(unordered(*(Dim(self.dims[axis], axis) for axis in self.undirected)))

    def unordered_cell(self) -> Grouping:
        others = (Dim(dim, axis) for axis, dim in enumerate(self.dims) if axis not in (self.undirected or ()))
        return Grouping((*self.unordered_pair().keys, *others))

    def clustered_on(self, axes: tuple[int, ...]) -> "Dataset":
        """The same data as under `--cluster` with these dims. Those of an undirected link go together."""
        ends = self.undirected or ()
        keys = self.unordered_pair().keys if ends else ()
        keys += tuple(Dim(self.dims[axis], axis) for axis in axes if axis not in ends)
        clustered = dataclasses.replace(self, clusters=(Grouping(keys),))
        vars(clustered)["shape"] = self.shape  # Clusters do not change it.
        return clustered

    def groups_within(self, family: int) -> dict[int, np.ndarray]:
        """For some axes of a family of polyads, a code for each node. The two nodes of a polyad must share it."""
        keys = {key.name: key for effect in self.fixed_effects for key in effect.keys}
        return {
            axis: node_groups([keys[name] for name in names], self.sizes[axis], len(self.dims))
            for axis, names in self.effects.within[family].items()
        }

    def node_attribute(self, dim: str, name: str) -> pl.Series:
        """A column that depends on `dim` alone, at each of its nodes."""
        axis = self.dims.index(dim)
        column = name if name in self.columns else f"{dim}.{name}"
        if column not in self.columns or not self.columns[column].level <= {axis}:
            raise UsageError(f"'{name}' is not an attribute of {dim}: it must have one value for each of its nodes.")
        return node_values(self.columns, column, self.sizes[axis], len(self.dims))

    def restricted(self, keep: Mapping[str, np.ndarray]) -> "Dataset":
        """The same data on some nodes only, marked true for each restricted dim. An undirected link needs both ends."""
        ends = self.undirected or ()
        restrictions = []
        for dim, kept in keep.items():
            axis = self.dims.index(dim)
            restrictions += [(end, kept) for end in (ends if axis in ends else [axis])]
        if not restrictions:
            return self

        rows = None
        mask = list(self.mask)
        for axis, kept in restrictions:
            rows = np.flatnonzero(kept[self.edges[:, axis]]) if rows is None else rows[kept[self.edges[rows, axis]]]
            nodes = np.flatnonzero(kept).astype(np.int32)[:, None]
            mask.append(Listed((axis,), group_rows(nodes, (0,))[1], wanted=True))
        provenance = dataclasses.replace(self.provenance, reading_bytes=0)
        return dataclasses.replace(
            self, edges=self.edges[rows], counts=self.counts[rows], mask=tuple(mask), provenance=provenance
        )

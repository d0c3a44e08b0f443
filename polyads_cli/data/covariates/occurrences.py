"""Which values some expressions take on the observed cells, alone and together, without listing every cell."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import polars as pl

from polyads_cli.data.covariates.columns import Column
from polyads_cli.data.covariates.factors import Factor, Listed, all_hold, batches, every_cell, level_of
from polyads_cli.data.keys import first_rows, group_rows
from polyads_cli.formula.compile import as_number, to_polars
from polyads_cli.formula.syntax import Node, variables

_PROBE_CELLS = 200_000  # drawn at random, to find the levels that only zero cells have
_MOST_LISTED = 1 << 22  # cells or combinations that can be gone through in about a second


def list_of_observed(mask: Sequence[Factor], n_dims: int) -> np.ndarray | None:
    """Cells among which are all the observed ones, if the mask has such a list."""
    for factor in mask:
        if isinstance(factor, Listed) and factor.wanted and factor.axes == tuple(range(n_dims)):
            return factor.index.keys
    return None


class Occurrences:
    """`seen` holds the observed cells that have a row. The product of `mask` is 0 on unobserved cells."""

    def __init__(
        self, columns: Mapping[str, Column], sizes: Sequence[int], seen: np.ndarray, mask: Sequence[Factor]
    ) -> None:
        self._columns = columns
        self._schema = {name: column.values.dtype for name, column in columns.items()}
        self._sizes = sizes
        self._seen = seen
        self._mask = mask
        self._all_have_rows = list_of_observed(mask, len(sizes)) is not None
        self._found: dict[Node, pl.Series] = {}

    def levels(self, subject: Node) -> pl.Series:
        """The values on the rows, and on zero cells as far as they can be foreseen."""
        return self._values(subject).drop_nulls()

    def combinations(self, subjects: Sequence[Node], amounts: Sequence[Node] = ()) -> pl.DataFrame | None:
        """The values that the subjects take together, nulls too, where no amount is 0. None if they are too many.

        In a large network some that never occur may be among them. None that does occur is ever missing, since a term
        that is 1 on zero cells alone still changes the fit.
        """
        possible = math.prod(len(self.levels(subject)) for subject in subjects)
        sample = self._on(np.ascontiguousarray(self._seen[:: len(self._seen) // _PROBE_CELLS + 1]), subjects, amounts)
        has_nulls = any(self._values(subject).has_nulls() for subject in subjects)
        if sample.height >= possible and not has_nulls:
            return sample
        if self._all_have_rows:
            return self._on(self._seen, subjects, amounts)
        found = self._listed(subjects, amounts)
        return self._crossed(subjects, amounts) if found is None else found

    def _values(self, subject: Node) -> pl.Series:
        if subject not in self._found:
            level = sorted(self._level([subject]))
            numbers, index = group_rows(self._seen, level)
            probes = self._seen[first_rows(numbers, len(index))]
            if len(level) > 1 and not self._all_have_rows:
                random = np.random.default_rng(0)
                zeros = np.stack([random.choice(np.unique(nodes), _PROBE_CELLS) for nodes in probes.T], axis=1)
                probes = np.concatenate([probes, zeros[all_hold(self._mask, zeros, self._columns)]])
            self._found[subject] = self._on(probes, [subject], []).to_series()
        return self._found[subject]

    def _listed(self, subjects: Sequence[Node], amounts: Sequence[Node]) -> pl.DataFrame | None:
        """From every cell on the axes that matter, if those are few. The axes of the mask are taken too if they fit."""
        needed = self._level([*subjects, *amounts])
        for level in (needed.union(*(factor.level for factor in self._mask)), needed):
            if math.prod(self._sizes[axis] for axis in level) <= _MOST_LISTED:
                cells = every_cell(level, self._sizes)
                observed = all_hold([f for f in self._mask if f.level <= level], cells, self._columns)
                return self._on(cells[observed], subjects, amounts)
        return None

    def _crossed(self, subjects: Sequence[Node], amounts: Sequence[Node]) -> pl.DataFrame | None:
        """Expressions that share no axis are taken to meet in every way, and so are those with too many cells."""
        frames = []
        for linked in self._linked([*subjects, *amounts]):
            names = {str(place): node for place, node in enumerate(subjects) if node in linked}
            if not names:
                continue
            frame = self._listed(list(names.values()), [node for node in amounts if node in linked])
            if frame is None:
                frames += [self._values(node).to_frame(name) for name, node in names.items()]
            else:
                frames.append(frame.rename(dict(zip(frame.columns, names, strict=True))))
        if math.prod(frame.height for frame in frames) > _MOST_LISTED:
            return None
        crossed = functools.reduce(lambda left, right: left.join(right, how="cross"), frames)
        return crossed.select(str(place) for place in range(len(subjects)))

    def _linked(self, nodes: Sequence[Node]) -> list[list[Node]]:
        """Expressions in groups that share no axis."""
        groups: list[list[Node]] = []
        for node in nodes:
            touching = [group for group in groups if self._level(group) & self._level([node])]
            groups = [group for group in groups if group not in touching]
            groups.append([node, *(other for group in touching for other in group)])
        return groups

    def _level(self, nodes: Iterable[Node]) -> frozenset[int]:
        return level_of((name for node in nodes for name in variables(node)), self._columns)

    def _on(self, cells: np.ndarray, subjects: Sequence[Node], amounts: Sequence[Node]) -> pl.DataFrame:
        """A cell where a subject is unknown counts for nothing here. A fit that needs it says so."""
        expressions = [to_polars(node, self._schema).alias(str(place)) for place, node in enumerate(subjects)]
        found = [pl.DataFrame(schema=self._schema).select(expressions)]
        for batch in batches(cells, self._columns):
            readings = [batch.evaluate(e, variables(node)) for e, node in zip(expressions, subjects, strict=True)]
            kept = np.logical_and.reduce([known for _, known in readings])
            for node in amounts:
                values, known = batch.evaluate(as_number(node, self._schema), variables(node))
                kept &= (values.fill_null(0).to_numpy() != 0) | ~known
            found.append(pl.DataFrame([values for values, _ in readings]).filter(kept).unique())
        return pl.concat(found[1:] or found).unique()

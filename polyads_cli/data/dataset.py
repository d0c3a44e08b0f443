"""Everything that a fit needs from the user's files."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from polyads_cli.data import suspicions
from polyads_cli.data.catalogue import Catalogue, node_values
from polyads_cli.data.columns import Column
from polyads_cli.data.factors import Factor, Holds, Listed, Term, all_hold
from polyads_cli.data.files.source import Source, open_source
from polyads_cli.data.groupings import Grouping
from polyads_cli.data.keys import group_rows
from polyads_cli.data.levels import LevelFinder
from polyads_cli.data.rows import Cells, Rows
from polyads_cli.data.slips import slips
from polyads_cli.data.terms import build_terms, count_column
from polyads_cli.data.where import apply_where
from polyads_cli.errors import NothingToEstimateError, Notice, ResourceError, UsageError, counted
from polyads_cli.runtime.limits import PROCESS_BYTES, in_bytes, memory_limit
from polyads_cli.runtime.progress import Progress
from polyads_cli.spec.effects import Effects, resolve_effects
from polyads_cli.spec.formula.parser import parse_condition, parse_formula, plain_formula
from polyads_cli.spec.formula.syntax import Formula
from polyads_cli.spec.options import Model, Settings


@dataclass(frozen=True, eq=False)
class Dataset:
    dims: tuple[str, ...]
    labels: list[pl.Series]
    edges: np.ndarray
    """The node codes of the observed cells whose counts are positive and reach the floor, sorted."""
    counts: np.ndarray
    effects: Effects
    fixed_effects: tuple[Grouping, ...]
    clusters: tuple[Grouping, ...]
    """One for each way of `--cluster`."""
    undirected: tuple[int, int] | None
    """The axes that name the two ends of a link. They share their labels, and every cell has its mirror image."""
    columns: dict[str, Column]
    terms: tuple[Term, ...]
    offset: Term | None
    mask: tuple[Factor, ...]
    """Factors whose product is 0 on unobserved cells."""
    edge_only: frozenset[str]
    """Columns that vary with every dim in a list of positive counts, so that no zero cell has them."""
    resolved: dict[str, Any]
    """What the data settled about the model."""
    rows: dict[str, Any]
    inputs: list[dict[str, Any]]
    notices: tuple[Notice, ...]
    reading_bytes: int

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(map(len, self.labels))

    def node_attribute(self, dim: str, name: str) -> pl.Series:
        """A column that depends on `dim` alone, at each of its nodes."""
        axis = self.dims.index(dim)
        column = name if name in self.columns else f"{dim}.{name}"
        if column not in self.columns or not self.columns[column].level <= {axis}:
            raise UsageError(f"'{name}' is not an attribute of {dim}: it must have one value for each of its nodes.")
        return node_values(self.columns, column, self.sizes[axis], len(self.dims))

    def restricted(self, keep: Mapping[str, np.ndarray]) -> "Dataset":
        """The same data on some nodes only, marked true for each restricted dim."""
        rows, mask = None, list(self.mask)
        for dim, kept in keep.items():
            axis = self.dims.index(dim)
            rows = np.flatnonzero(kept[self.edges[:, axis]]) if rows is None else rows[kept[self.edges[rows, axis]]]
            nodes = np.flatnonzero(kept).astype(np.int32)[:, None]
            mask.append(Listed((axis,), group_rows(nodes, (0,))[1], wanted=True))
        if rows is None:
            return self
        edges, counts = self.edges[rows], self.counts[rows]
        return dataclasses.replace(self, edges=edges, counts=counts, mask=tuple(mask), reading_bytes=0)


def load_dataset(data: Any, settings: Settings, progress: Progress | None = None, also: Sequence[str] = ()) -> Dataset:
    """Read and check the edge list and its side files. `also` names columns to keep beside the model's."""
    model, progress = settings.model, progress or Progress()
    formula = parse_formula(model.formula) if model.formula else None
    conditions = parse_condition(model.where) if model.where else ()
    effects = resolve_effects(formula.effects if formula else None, model)

    progress.stage("Reading")
    expected = [*model.dims, *filter(None, [formula.count if formula else model.count])]
    source = open_source(data, settings.reading, role="the edge list", expected=expected)
    _require_memory([source], settings, formula)
    rows = Rows(source, model)
    count = count_column(source, model, formula)
    catalogue = Catalogue(rows, settings)
    reading_bytes = _require_memory(catalogue.sources, settings, formula)
    formula = formula or _plain_formula(count, catalogue)
    names = [*formula.variables(), *also]
    own = [name for name in dict.fromkeys(names) if catalogue.is_on_edge_list(name)]
    if count and source.find(count) in map(source.find, own):
        raise UsageError(f"The count '{count}' cannot also be on the right side of the formula.")
    mask = apply_where(conditions, rows, catalogue, model, count)

    progress.stage("Checking")
    cells = Cells(rows)
    if not model.count_rows and model.duplicates == "error":
        cells.refuse_repeats()
    counts = cells.total(rows.counts(count))
    nulls = _add_edge_columns(own, rows, cells, catalogue, model)
    observed = _observe(formula, counts, nulls, rows, cells, catalogue, model, mask)
    is_edge = observed & (counts > 0) & (counts >= model.min_count)
    if model.min_count:
        rows.dropped["under_min_count"] = cells.rows_in(observed & ~is_edge & (counts < model.min_count))
    if not is_edge.any():
        raise NothingToEstimateError(_why_no_edge(rows, model))
    edges, edge_counts = (cells.codes, counts) if is_edge.all() else (cells.codes[is_edge], counts[is_edge])
    seen = cells.codes if observed.all() else cells.codes[observed]
    terms, offset, references = build_terms(formula, catalogue.columns, seen, mask)

    if not terms:
        raise NothingToEstimateError("The formula has no term to estimate. Name one after the ~.")

    zeros = int(np.count_nonzero(counts == 0))
    notices = [*catalogue.notices(), *rows.notices]
    notices += slips([node for term in formula.terms for node in term] + [*formula.offsets], catalogue.stored_values())
    if model.count_rows and model.model != "logit" and not cells.repeated:
        notices.append(suspicions.SINGLE_EVENTS)
    sizes = [len(labels) for labels in rows.labels]
    notices += suspicions.hidden_small_counts(edge_counts, sizes, model, settings.run.show_values)
    if model.absent == "unobserved" and not model.min_count:
        notices += suspicions.unlisted_zeros(len(cells.codes), zeros, sizes, model)
    if model.absent == "zero" and not model.min_count:
        notices += suspicions.empty_diagonals(edges, rows.labels, mask, catalogue.columns, model)
        notices += suspicions.missing_rows(cells.codes, zeros, mask, catalogue.columns, effects.needs_fibres)
        notices += suspicions.unlisted_nodes(edges, sizes, effects)
    dropped = {reason: number for reason, number in rows.dropped.items() if number}
    return Dataset(
        dims=model.dims,
        labels=rows.labels,
        edges=edges,
        counts=edge_counts,
        effects=effects,
        fixed_effects=tuple(Grouping.on_axes(model.dims, axes) for axes in effects.effects),
        clusters=(Grouping.on_axes(model.dims, model.axes(model.cluster, "--cluster")),) if model.cluster else (),
        undirected=None,
        columns=catalogue.columns,
        terms=terms,
        offset=offset,
        mask=tuple(mask),
        edge_only=frozenset(name for name, found in catalogue.edge_columns.items() if found.varies and not zeros),
        resolved={"formula": formula.text, "count": count, "references": references, "levels": catalogue.levels()},
        rows={"read": rows.read, "dropped": dropped, "used": rows.read - sum(dropped.values())},
        inputs=catalogue.records(),
        notices=tuple(dict.fromkeys(notices)),
        reading_bytes=reading_bytes,
    )


def _why_no_edge(rows: Rows, model: Model) -> str:
    reach = f"a count of {model.min_count} or more, as --min-count asks" if model.min_count else "a positive count"
    causes = [notice.message for notice in rows.notices if notice.code in ("null_counts", "null_covariates")]
    return " ".join([f"No observed cell has {reach}.", *causes, "Check the count, and the columns in the formula."])


def _require_memory(sources: Sequence[Source], settings: Settings, formula: Formula | None) -> int:
    """The peak memory of reading, which must be within the limit."""
    dims, needed, n_rows = settings.model.dims, PROCESS_BYTES, 0
    for source in sources:
        names = [name for name in (*dims, *(formula.variables() if formula else source.columns)) if source.find(name)]
        widest = max((source.estimated_bytes([name]) for name in names), default=0)
        needed, n_rows = needed + 3 * widest + source.rows * (12 * len(dims) + 40), n_rows + source.rows
    if needed > (limit := memory_limit(settings.run)):
        raise ResourceError(
            f"Reading {counted(n_rows, 'row')} needs about {in_bytes(needed)} of memory, and the limit is "
            f"{in_bytes(limit)}. Raise --memory, or use a machine with more."
        )
    return needed


def _plain_formula(count: str | None, catalogue: Catalogue) -> Formula:
    terms = catalogue.plain_terms(count)
    if not terms:
        raise NothingToEstimateError(
            "There is no term to estimate: the edge list has no numeric column but its ids and its count. "
            "Give covariates with --table or --nodes, and the model with --formula."
        )
    return parse_formula(plain_formula(count, terms))


def _add_edge_columns(
    names: list[str], rows: Rows, cells: Cells, catalogue: Catalogue, model: Model
) -> dict[str, np.ndarray]:
    """Find each column's level. Returns the null cells of those that have any."""
    finder, nulls = LevelFinder(cells.codes, model.dims), {}
    for name in names:
        values = cells.value(rows.column(name))
        if name not in catalogue.edge_columns:  # --where needs its columns on the rows that it has dropped too.
            catalogue.add_edge_column(values, finder)
        if values.has_nulls():
            nulls[name] = values.is_null().to_numpy()
    return nulls


def _observe(
    formula: Formula,
    counts: np.ndarray,
    own_nulls: dict[str, np.ndarray],
    rows: Rows,
    cells: Cells,
    catalogue: Catalogue,
    model: Model,
    mask: list[Factor],
) -> np.ndarray:
    """Which of the cells with a row are observed. Adds the factors that hide the others to `mask`."""
    observed = ~np.isnan(counts)
    if not observed.all():
        rows.dropped["null_count"] = cells.rows_in(~observed)
        message = f"The count is null on {counted(int((~observed).sum()), 'cell')}: they are unobserved, not zero."
        rows.notices.append(Notice("null_counts", message))
    for name in dict.fromkeys([*formula.variables(), *catalogue.table_keys]):
        column, null = catalogue.columns[name], own_nulls.get(name)
        if column.values.has_nulls():
            mask.append(Holds(column.level, pl.col(name).is_not_null(), (name,)))
            null = ~all_hold(mask[-1:], cells.codes, catalogue.columns) | (False if null is None else null)
        if null is not None:
            rows.dropped["null_covariate"] += cells.rows_in(observed & null)
            observed &= ~null
            where = f"{counted(int(null.sum()), 'cell')} with a row" if null.any() else "some cells without a row"
            message = f"'{name}' is null on {where}. Every cell where it is null is unobserved."
            rows.notices.append(Notice("null_covariates", message))
    axes = tuple(range(len(model.dims)))
    if model.absent == "unobserved":
        mask.append(Listed(axes, group_rows(cells.codes[observed], axes)[1], wanted=True))
    elif not observed.all():
        mask.append(Listed(axes, group_rows(cells.codes[~observed], axes)[1], wanted=False))
    return observed

"""The second stage of loading: from rows to cells. Which are observed, and which of those are edges."""

import functools
from dataclasses import dataclass

import numpy as np

from polyads_cli.data.covariates.dependence import LevelFinder
from polyads_cli.data.covariates.factors import Distinct, Factor, Term, all_hold
from polyads_cli.data.covariates.occurrences import Occurrences
from polyads_cli.data.covariates.panel_columns import PanelColumns, chooses_among_rows, find_timeline
from polyads_cli.data.covariates.staggered import Adoption, find_adoption, staggered_in
from polyads_cli.data.covariates.weights import Weights
from polyads_cli.data.edges import undirected
from polyads_cli.data.edges.observed import apply_where, observe
from polyads_cli.data.edges.rows import ListedCells, Rows
from polyads_cli.data.edges.units import RecordUnits
from polyads_cli.data.inputs import Inputs
from polyads_cli.data.keys import chosen
from polyads_cli.errors import NothingToEstimateError
from polyads_cli.formula.syntax import Formula, variables
from polyads_cli.spec.options import ModelOptions


@dataclass(frozen=True, eq=False)
class Cells:
    """What the rows say about the cells."""

    seen: np.ndarray
    """The observed cells that have a row."""
    zeros: np.ndarray
    """Those of them whose count is 0."""
    unknown: np.ndarray
    """The cells whose count is null."""
    edges: np.ndarray
    counts: np.ndarray
    mask: list[Factor]
    lists_zeros: bool
    repeated: bool
    """Whether some cell has several rows."""
    units: dict[str, RecordUnits]
    weights: Term | None
    adoption: Adoption | None


def select_rows(inputs: Inputs) -> list[Factor]:
    """Drop the rows that `--where` excludes. Returns the factors that hide cells before any count is read."""
    model = inputs.model
    request = inputs.request
    rows = inputs.rows
    catalogue = inputs.catalogue
    mask: list[Factor] = list(catalogue.spells.values())
    if rows.ends:
        mask.append(Distinct(rows.ends))
    conditions = request.conditions
    if request.panel_calls:
        # Lags and totals come before --where, but a condition that picks a cell's rows says what the cell holds.
        first = chooses_among_rows(conditions, request, rows, catalogue)
        mask += apply_where(first, rows, catalogue, model)
        PanelColumns(request, rows, catalogue, model, inputs.count, functools.partial(_cell_counts, inputs)).add_all()
        conditions = tuple(condition for condition in conditions if condition not in first)
    return mask + apply_where(conditions, rows, catalogue, model)


def observe_cells(inputs: Inputs, mask: list[Factor]) -> Cells:
    """Add up the rows of each cell, and find which cells are observed and which of those are edges."""
    model = inputs.model
    rows = inputs.rows
    catalogue = inputs.catalogue
    listed = ListedCells(rows)
    counts = _cell_counts(inputs, listed)
    nulls = _add_columns(inputs, listed)

    formula = inputs.coded().formula(inputs.formula)
    needed = list(formula.parts)
    for key in inputs.request.keys.values():
        needed += catalogue.coded(variables(key)).expressions([key])
    observed, hiding = observe(needed, counts, nulls, rows, listed, catalogue, model)
    mask = mask + hiding

    def leave_out(reason: str, factor: Factor) -> None:
        kept = all_hold([factor], listed.codes, catalogue.columns)
        rows.dropped[reason] += listed.rows_in(observed & ~kept)
        observed[~kept] = False
        mask.append(factor)

    weights = None
    for node in inputs.request.weights:
        weights = Weights(catalogue.coded(variables(node)).expressions([node])[0], catalogue.columns)
        weights.check(listed.codes, observed, counts, nulls, rows)
        leave_out("zero_weight", weights.not_zero)
    adoption = _find_adoption(inputs, formula, chosen(listed.codes, observed), mask)
    for reason, factor in adoption.left_out.items() if adoption else ():
        leave_out(reason, factor)

    is_edge = observed & (counts > 0) & (counts >= model.min_count)
    if model.min_count:
        rows.dropped["under_min_count"] = listed.rows_in(observed & (counts < model.min_count))
    if not is_edge.any():
        raise NothingToEstimateError(_why_no_edge(rows, model))
    edges = chosen(listed.codes, is_edge)
    return Cells(
        seen=chosen(listed.codes, observed),
        zeros=listed.codes[observed & (counts == 0)],
        unknown=listed.codes[np.isnan(counts)],
        edges=edges,
        counts=chosen(counts, is_edge),
        mask=mask,
        lists_zeros=bool((counts == 0).any()),
        repeated=listed.repeated,
        weights=weights.term if weights else None,
        adoption=adoption,
        units=_units(inputs, listed, is_edge, edges),
    )


def _units(inputs: Inputs, listed: ListedCells, is_edge: np.ndarray, edges: np.ndarray) -> dict[str, RecordUnits]:
    rows = inputs.rows
    if not rows.table.units:
        return {}
    edge_of_row = np.full(rows.table.length, -1, np.int32)
    edge_of_row[rows.origin] = listed.on_rows(np.where(is_edge, np.cumsum(is_edge) - 1, -1))
    return {name: log.on_edges(edges, edge_of_row, inputs.count) for name, log in rows.table.units.items()}


def _find_adoption(inputs: Inputs, formula: Formula, seen: np.ndarray, mask: list[Factor]) -> Adoption | None:
    node = staggered_in(formula)
    if node is None or not len(seen):
        return None
    timeline = find_timeline(node, inputs.rows, inputs.catalogue, inputs.model)
    occurrences = Occurrences(inputs.catalogue.columns, inputs.rows.sizes, seen, mask)
    return find_adoption(node, (node,) in formula.terms, timeline, inputs.catalogue.columns, occurrences)


def _cell_counts(inputs: Inputs, listed: ListedCells) -> np.ndarray:
    adds_up = inputs.model.adds_up
    if not adds_up:
        listed.refuse_repeats()
    on_rows = inputs.rows.counts(inputs.count)
    if inputs.rows.ends:
        return listed.link_total(on_rows, adds_up)
    return listed.total(on_rows)


def _add_columns(inputs: Inputs, listed: ListedCells) -> dict[str, np.ndarray]:
    """Give the catalogue the edge list's columns and the defined ones. Returns the null cells of the former."""
    model = inputs.model
    rows = inputs.rows
    catalogue = inputs.catalogue
    finder = LevelFinder(listed.codes, model.dims, catalogue.guarded)
    nulls = {}
    for name in inputs.edge_columns:
        on_rows = rows.column(name)
        if rows.ends and name not in dict(model.level):
            undirected.refuse_column_of_one_end(on_rows, rows, model)
        values = listed.value(on_rows, name in catalogue.guarded)
        if name not in catalogue.edge_columns:  # --where needs its columns on the rows that it has dropped too.
            catalogue.add_edge_column(values, finder)
        if values.has_nulls():
            nulls[name] = values.is_null().to_numpy()
    for name, node in (inputs.request.keys | inputs.request.also).items():
        catalogue.add_defined(name, node)
    return nulls


def _why_no_edge(rows: Rows, model: ModelOptions) -> str:
    reach = f"a count of {model.min_count} or more, as --min-count asks" if model.min_count else "a positive count"
    causes = [notice.message for notice in rows.notices if notice.code in ("null_counts", "null_covariates")]
    return " ".join([f"No observed cell has {reach}.", *causes, "Check the count, and the columns in the formula."])

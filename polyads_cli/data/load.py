"""From the user's files and options to a Dataset. `build_dataset` lists the stages."""

import copy
import dataclasses
import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from polyads_cli.data.checks import dim_checks, zero_checks
from polyads_cli.data.checks.slips import formula_warnings, offset_warnings
from polyads_cli.data.checks.small_counts import altered_small_counts
from polyads_cli.data.checks.totals import total_nodes
from polyads_cli.data.covariates.catalogue import Catalogue
from polyads_cli.data.covariates.columns import CodedColumns
from polyads_cli.data.covariates.dependence import LevelFinder
from polyads_cli.data.covariates.factors import Distinct, Factor, Term, all_hold
from polyads_cli.data.covariates.occurrences import Occurrences
from polyads_cli.data.covariates.panel_columns import PanelColumns, chooses_among_rows, find_timeline
from polyads_cli.data.covariates.side_files import SideFiles
from polyads_cli.data.covariates.staggered import Adoption, find_adoption, staggered_in
from polyads_cli.data.covariates.terms import TermBuilder, build_terms, count_column
from polyads_cli.data.covariates.weights import Weights
from polyads_cli.data.dataset import Dataset, Provenance
from polyads_cli.data.edges import undirected
from polyads_cli.data.edges.observed import apply_where, observe
from polyads_cli.data.edges.records import FileRows, GroupedRows, Records
from polyads_cli.data.edges.rows import ListedCells, Rows, RowTable
from polyads_cli.data.edges.units import RecordUnits
from polyads_cli.data.groupings import Dim, Grouping, Key, keys_of, require_shared_nodes
from polyads_cli.data.memory import ReadingMemory
from polyads_cli.data.polyad_effects import polyad_effects
from polyads_cli.data.request import DataRequest
from polyads_cli.data.unit_ids import without_ids
from polyads_cli.errors import NothingToEstimateError, Notice, UsageError
from polyads_cli.formula.parser import parse_formula, plain_formula
from polyads_cli.formula.syntax import Formula, Node, spelling, variables
from polyads_cli.readers.source import Source, open_source
from polyads_cli.runtime.progress import Progress
from polyads_cli.spec.options import ModelOptions, Settings


def load_dataset(data: Any, settings: Settings, progress: Progress | None = None, also: Sequence[str] = ()) -> Dataset:
    """Read and check the edge list and its side files. `also` names columns to keep beside the model's.

    The method changes nothing here, except that those which need counts refuse amounts.
    """
    if settings.model.is_several:
        raise UsageError(
            "This takes one model, so neither --by nor c(a, b). Choose a level with --where, and name one outcome."
        )
    progress = progress or Progress()
    progress.stage("Reading")
    inputs = read_inputs(data, settings, also)
    progress.stage("Checking")
    return build_dataset(inputs, settings, is_for_fit=True)


def build_dataset(inputs: "Inputs", settings: Settings, is_for_fit: bool) -> Dataset:
    """This uses up the inputs. Data that is only described need not have anything that could be estimated."""
    mask = select_rows(inputs)
    cells = _observe_cells(inputs, mask)
    design = _build_terms(inputs, cells)
    groupings = _build_groupings(inputs, cells, design)
    dataset = _assemble(inputs, cells, design, groupings)
    if is_for_fit:
        dim_checks.refuse_lone_nodes(dataset, cells.seen)
    notices = [
        *_reading_notices(inputs, cells, design),
        *offset_warnings(design.formula.offsets, dataset),
        *_layout_notices(dataset, cells, settings),
    ]
    return without_ids(dataclasses.replace(dataset, notices=tuple(dict.fromkeys(notices))), settings.model)


@dataclass(frozen=True, eq=False)
class Inputs:
    """The rows of the edge list, the side files, and the model that they settle."""

    model: ModelOptions
    request: DataRequest
    rows: Rows
    catalogue: Catalogue
    count: str | None
    """The name of the count, or None if each row is one event."""
    formula: Formula
    edge_columns: list[str]
    """The columns of the edge list that the model uses."""
    reading_bytes: int

    def branch(self, conditions: tuple[Node, ...]) -> "Inputs":
        """A copy to use up, with more conditions as under `--where`."""
        request = copy.copy(self.request)
        request.conditions += conditions
        rows = self.rows.branch()
        return dataclasses.replace(self, request=request, rows=rows, catalogue=self.catalogue.branch(rows))


@dataclass(frozen=True, eq=False)
class _Cells:
    """What the rows say about the cells."""

    seen: np.ndarray
    """The observed cells that have a row."""
    zeros: np.ndarray
    """Those of them whose count is 0."""
    edges: np.ndarray
    counts: np.ndarray
    mask: list[Factor]
    lists_zeros: bool
    repeated: bool
    """Whether some cell has several rows."""
    units: dict[str, RecordUnits]
    weights: Term | None
    adoption: Adoption | None


@dataclass(frozen=True, eq=False)
class _Design:
    formula: Formula
    terms: tuple[Term, ...]
    offset: Term | None
    slopes: list[tuple[Term, ...]]
    """For each of the formula's."""
    references: dict[str, str]
    level_labels: dict[str, dict[str, str]]


@dataclass(frozen=True, eq=False)
class _Groupings:
    fixed_effects: tuple[Grouping, ...]
    clusters: tuple[Grouping, ...]
    clusters_by_node: bool


def read_inputs(data: Any, settings: Settings, also: Sequence[str] = ()) -> Inputs:
    model = settings.model
    request = DataRequest(model, also)
    named_count = request.formula.count if request.formula else model.count
    expected = request.expected_columns(named_count)
    source = open_source(
        data, settings.reading, role="the edge list", expected=expected, count=named_count, is_edge_list=True
    )
    records = Records(source, SideFiles(source, settings), request, settings)
    count = count_column(source, model, request.formula)
    memory = ReadingMemory(records)
    table: RowTable
    if records.is_read_in_batches(count):
        table = GroupedRows(records, count, memory.require_for_groups)
    else:
        memory.require_for_rows()
        table = FileRows(records)
    rows = Rows(table, model)
    catalogue = Catalogue(records, rows)
    formula = request.formula or _plain_formula(count, request, catalogue)
    used = [*formula.parts, *request.keys.values(), *request.also.values()]
    edge_columns = _on_edge_list([*used, *request.weights], request, catalogue)
    for outcome in records.outcomes(count):
        _refuse_use_of_count(outcome, used, request, catalogue, source)
    for outcome in request.outcomes:  # A slip in the last must not wait for the fits of the others.
        if outcome not in request.definitions and not records.uses_attributes(outcome) and not source.find(outcome):
            source.read([outcome])
    return Inputs(model, request, rows, catalogue, count, formula, edge_columns, memory.peak)


def _plain_formula(count: str | None, request: DataRequest, catalogue: Catalogue) -> Formula:
    terms = catalogue.plain_terms(request.not_terms(count))
    if not terms:
        raise NothingToEstimateError(
            "There is no term to estimate: the edge list has no numeric column but its ids and its count. "
            "Give covariates with --table or --nodes, and the model with --formula."
        )
    return parse_formula(plain_formula(count, terms))


def _on_edge_list(nodes: Iterable[Node], request: DataRequest, catalogue: Catalogue) -> list[str]:
    names = dict.fromkeys(name for node in nodes for name in variables(node))
    return [name for name in names if name not in request.panel_calls and catalogue.is_on_edge_list(name)]


def _refuse_use_of_count(
    count: str, in_model: Sequence[Node], request: DataRequest, catalogue: Catalogue, source: Source
) -> None:
    """A count that is a rate times a population may have either beside it, but not both."""
    inputs = {source.find(name) for name in request.inputs(count)} - {None}

    def is_in(nodes: Sequence[Node]) -> bool:
        return bool(inputs) and inputs <= set(map(source.find, _on_edge_list(nodes, request, catalogue)))

    if is_in(in_model):
        raise UsageError(f"The count '{count}' cannot also be on the right side of the formula, or in --cluster.")
    if is_in(request.conditions):
        raise UsageError(f"--where may not mention the count '{count}', as that biases the fit. See --min-count.")
    if request.by and is_in([request.by]):
        raise UsageError(f"--by may not use the count '{count}', as that biases the fits. Split by a covariate.")
    if is_in(request.weights):
        raise UsageError(
            f"--weights may not use the count '{count}' itself, as that biases the fit. For shares, divide by a total "
            f"of it, as in 1 / total({count}, a^b)."
        )


def select_rows(inputs: Inputs) -> list[Factor]:
    """Drop the rows that `--where` excludes. Returns the factors that hide cells before any count is read."""
    model, request, rows, catalogue = inputs.model, inputs.request, inputs.rows, inputs.catalogue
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


def _observe_cells(inputs: Inputs, mask: list[Factor]) -> _Cells:
    """Add up the rows of each cell, and find which cells are observed and which of those are edges."""
    model, rows, catalogue = inputs.model, inputs.rows, inputs.catalogue
    listed = ListedCells(rows)
    counts = _cell_counts(inputs, listed)
    nulls = _add_columns(inputs, listed)

    formula = _coded(inputs).formula(inputs.formula)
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
    adoption = _find_adoption(inputs, formula, _chosen(listed.codes, observed), mask)
    for reason, factor in adoption.left_out.items() if adoption else ():
        leave_out(reason, factor)

    is_edge = observed & (counts > 0) & (counts >= model.min_count)
    if model.min_count:
        rows.dropped["under_min_count"] = listed.rows_in(observed & (counts < model.min_count))
    if not is_edge.any():
        raise NothingToEstimateError(_why_no_edge(rows, model))
    edges = _chosen(listed.codes, is_edge)
    return _Cells(
        seen=_chosen(listed.codes, observed),
        zeros=listed.codes[observed & (counts == 0)],
        edges=edges,
        counts=_chosen(counts, is_edge),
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


def _chosen(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """`values[chosen]`, without a copy if that is all of them."""
    return values if chosen.all() else values[chosen]


def _coded(inputs: Inputs) -> CodedColumns:
    return inputs.catalogue.coded(inputs.formula.variables())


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
    model, rows, catalogue = inputs.model, inputs.rows, inputs.catalogue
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


def _build_terms(inputs: Inputs, cells: _Cells) -> _Design:
    columns = inputs.catalogue.columns
    coded = _coded(inputs)
    formula = coded.formula(inputs.formula)
    builder = TermBuilder(columns)
    occurrences = Occurrences(columns, inputs.rows.sizes, cells.seen, cells.mask)
    terms, references = build_terms(
        formula, builder, occurrences, cells.adoption.cohort_periods if cells.adoption else ()
    )
    offset = builder.offset(formula.offsets)
    slopes = [tuple(builder.product(spelling(node), [node]) for node in own.variables) for own in formula.slopes]
    if not terms:
        raise NothingToEstimateError("The formula has no term to estimate. Name one after the ~.")
    if inputs.rows.ends:
        every_term = [*terms, *filter(None, [offset, cells.weights]), *(slope for own in slopes for slope in own)]
        undirected.require_symmetric_terms(every_term, columns, cells.seen, cells.mask, inputs.model)
    level_labels = coded.level_labels([term.name for term in terms], references)
    return _Design(formula, terms, offset, slopes, references, level_labels)


def _build_groupings(inputs: Inputs, cells: _Cells, design: _Design) -> _Groupings:
    model, rows = inputs.model, inputs.rows
    keys: dict[str, tuple[Key, ...]] = {dim: (Dim(dim, axis),) for axis, dim in enumerate(model.dims)}
    for name, node in inputs.request.keys.items():
        keys[name] = keys_of(name, node, inputs.catalogue.columns, model.dims, rows.sizes, cells.seen)

    def joined(names: Iterable[str]) -> tuple[Key, ...]:
        return tuple(key for name in names for key in keys[name])

    def fixed_effect(names: tuple[str, ...]) -> Grouping:
        for typed, slopes in zip(design.formula.slopes, design.slopes, strict=True):
            if set(typed.keys) in ({*names}, {*map(model.other_end, names)}):
                return Grouping(joined(names), slopes, typed.has_level)
        return Grouping(joined(names))

    fixed_effects = tuple(map(fixed_effect, inputs.request.effects))
    clusters = tuple(Grouping(joined(way)) for way in model.cluster_ways)
    if not rows.ends:
        return _Groupings(fixed_effects, clusters, clusters_by_node=False)
    undirected.require_symmetric_keys(joined(keys), cells.seen, model, rows.ends)
    return _Groupings(fixed_effects, *undirected.link_clusters(clusters, model, rows.ends))


def _assemble(inputs: Inputs, cells: _Cells, design: _Design, groupings: _Groupings) -> Dataset:
    model, rows, catalogue = inputs.model, inputs.rows, inputs.catalogue
    edge_only: frozenset[str] = frozenset()
    if not cells.lists_zeros:
        edge_only = frozenset(name for name, found in catalogue.edge_columns.items() if found.varies)
    dyadic = None
    if model.dyadic:
        one, other = model.axes(model.dyadic, "--dyadic")
        require_shared_nodes(rows.labels[one], rows.labels[other], model.dyadic)
        dyadic = (one, other)
    return Dataset(
        dims=model.dims,
        labels=rows.labels,
        edges=cells.edges,
        counts=cells.counts,
        mask=tuple(cells.mask),
        lists_zeros=cells.lists_zeros,
        undirected=rows.ends,
        period=model.dims.index(model.period) if model.period else None,
        effects=polyad_effects(groupings.fixed_effects, model.dims, rows.sizes, cells.seen, rows.ends),
        fixed_effects=groupings.fixed_effects,
        clusters=groupings.clusters,
        clusters_by_node=groupings.clusters_by_node,
        dyadic=dyadic,
        columns=catalogue.columns,
        terms=design.terms,
        offset=design.offset,
        weights=cells.weights,
        edge_only=edge_only,
        units=cells.units,
        resolved=_resolved(inputs, cells, design),
        provenance=Provenance(rows.accounts(), catalogue.records(), design.level_labels, inputs.reading_bytes),
    )


def _resolved(inputs: Inputs, cells: _Cells, design: _Design) -> dict[str, Any]:
    resolved: dict[str, Any] = {
        "formula": design.formula.text,
        "count": inputs.count,
        "references": design.references,
        "levels": inputs.catalogue.levels(),
    }
    if inputs.model.define:
        resolved["define"] = dict(inputs.model.define)
    if inputs.model.key:
        resolved["key"] = [f"{column}={name}" for column, name in inputs.model.key]
    if inputs.model.spells:
        resolved["spells"] = {name: list(columns) for name, columns in inputs.model.spells}
    if inputs.model.undirected:
        resolved["undirected"] = list(inputs.model.undirected)
    if cells.adoption and cells.adoption.described:
        resolved["staggered"] = cells.adoption.described
    return resolved


def _reading_notices(inputs: Inputs, cells: _Cells, design: _Design) -> Iterator[Notice]:
    yield from inputs.catalogue.notices()
    yield from inputs.rows.notices
    if cells.adoption:
        yield from cells.adoption.notices
    yield from formula_warnings(
        [*design.formula.parts, *inputs.request.panel_calls.values()], inputs.catalogue.stored_values()
    )
    for name in inputs.request.definitions.unused():
        yield Notice("unused_input", f"The model does not use --define {name}.")
    if inputs.model.count_rows and inputs.model.model != "logit" and not cells.repeated:
        yield zero_checks.SINGLE_EVENTS


def _layout_notices(dataset: Dataset, cells: _Cells, settings: Settings) -> Iterator[Notice]:
    """Refuse dims that cannot make a network, and warn where the zeros may not be what the fit takes them for."""
    model = settings.model
    reads_zeros = model.absent == "zero" and not model.min_count
    if reads_zeros:
        dim_checks.refuse_nested_dims(dataset, cells.seen)
    absent = zero_checks.AbsentCells(dataset, cells.seen, cells.zeros)
    if not cells.repeated or model.count_rows:  # A sum of rows, as of fees, has its own steps and its own floor.
        yield from altered_small_counts(dataset.counts, model, settings.run.show_values, lambda: absent.may_hide(model))
    yield from total_nodes(dataset, settings)
    yield from dim_checks.shared_id_warnings(dataset, reads_zeros)
    if reads_zeros:
        yield from absent.notices()
        yield from zero_checks.unlisted_nodes(dataset.edges, dataset.sizes, dataset.effects)
    elif not model.min_count:
        yield from zero_checks.unlisted_zeros(len(cells.seen), len(cells.zeros), dataset.sizes, model)

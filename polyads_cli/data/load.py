"""From the user's files and options to a Dataset. `build_dataset` lists the stages."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from polyads_cli.data.cells import Cells, observe_cells, select_rows
from polyads_cli.data.checks import dim_checks, zero_checks
from polyads_cli.data.checks.formula_checks import formula_warnings, offset_warnings
from polyads_cli.data.checks.small_counts import altered_small_counts
from polyads_cli.data.checks.totals import total_nodes
from polyads_cli.data.covariates.factors import Term
from polyads_cli.data.covariates.occurrences import Occurrences
from polyads_cli.data.covariates.terms import TermBuilder, build_terms
from polyads_cli.data.dataset import Dataset, Provenance
from polyads_cli.data.edges import undirected
from polyads_cli.data.groupings import Dim, Grouping, Key, keys_of, require_shared_nodes
from polyads_cli.data.inputs import Inputs, read_inputs
from polyads_cli.data.polyad_effects import polyad_effects
from polyads_cli.data.unit_ids import without_ids
from polyads_cli.errors import NothingToEstimateError, Notice, UsageError
from polyads_cli.formula.syntax import Formula, spelling
from polyads_cli.runtime.progress import Progress
from polyads_cli.spec.options import Settings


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


def build_dataset(inputs: Inputs, settings: Settings, is_for_fit: bool) -> Dataset:
    """This uses up the inputs. Data that is only described need not have anything that could be estimated."""
    mask = select_rows(inputs)
    cells = observe_cells(inputs, mask)
    design = _build_terms(inputs, cells)
    if is_for_fit and not design.terms and not settings.wants_means:
        raise NothingToEstimateError(
            "The formula has no term to estimate. Name one after the ~, or give --fitted for the means alone."
        )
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


def _build_terms(inputs: Inputs, cells: Cells) -> _Design:
    columns = inputs.catalogue.columns
    coded = inputs.coded()
    formula = coded.formula(inputs.formula)
    builder = TermBuilder(columns)
    occurrences = Occurrences(columns, inputs.rows.sizes, cells.seen, cells.mask)
    terms, references = build_terms(
        formula, builder, occurrences, cells.adoption.cohort_periods if cells.adoption else ()
    )
    offset = builder.offset(formula.offsets)
    slopes = [tuple(builder.product(spelling(node), [node]) for node in own.variables) for own in formula.slopes]
    if inputs.rows.ends:
        every_term = [*terms, *filter(None, [offset, cells.weights]), *(slope for own in slopes for slope in own)]
        undirected.require_symmetric_terms(every_term, columns, cells.seen, cells.mask, inputs.model)
    level_labels = coded.level_labels([term.name for term in terms], references)
    return _Design(formula, terms, offset, slopes, references, level_labels)


def _build_groupings(inputs: Inputs, cells: Cells, design: _Design) -> _Groupings:
    model = inputs.model
    rows = inputs.rows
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


def _assemble(inputs: Inputs, cells: Cells, design: _Design, groupings: _Groupings) -> Dataset:
    model = inputs.model
    rows = inputs.rows
    catalogue = inputs.catalogue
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
        unknown=cells.unknown,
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


def _resolved(inputs: Inputs, cells: Cells, design: _Design) -> dict[str, Any]:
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


def _reading_notices(inputs: Inputs, cells: Cells, design: _Design) -> Iterator[Notice]:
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


def _layout_notices(dataset: Dataset, cells: Cells, settings: Settings) -> Iterator[Notice]:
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

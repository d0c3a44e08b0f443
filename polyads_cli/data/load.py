"""From the user's files and options to a Dataset.

What a model asks of the data: its expressions and keys, with the definitions written out.
"""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from polyads_cli.data.checks import dim_checks, zero_checks
from polyads_cli.data.checks.slips import formula_warnings, offset_warnings
from polyads_cli.data.checks.zero_checks import AbsentCells
from polyads_cli.data.covariates.catalogue import Catalogue
from polyads_cli.data.covariates.dependence import LevelFinder
from polyads_cli.data.covariates.factors import Distinct, Factor
from polyads_cli.data.covariates.terms import build_terms, count_column
from polyads_cli.data.dataset import Dataset
from polyads_cli.data.edges import undirected
from polyads_cli.data.edges.observed import apply_where, observe
from polyads_cli.data.edges.rows import ListedCells, Rows
from polyads_cli.data.edges.undirected import for_both_ends
from polyads_cli.data.groupings import Dim, Grouping, Key, column_key
from polyads_cli.data.polyad_effects import default_effects, polyad_effects
from polyads_cli.errors import NothingToEstimateError, Notice, ResourceError, UsageError, counted
from polyads_cli.formula.definitions import Definitions
from polyads_cli.formula.parser import parse_condition, parse_formula, plain_formula
from polyads_cli.formula.syntax import Formula, Node, Variable, guarded_names, variables
from polyads_cli.readers.source import Source, open_source
from polyads_cli.runtime.limits import PROCESS_BYTES, in_bytes, memory_limit
from polyads_cli.runtime.progress import Progress
from polyads_cli.spec.options import ModelOptions, Settings


class DataRequest:
    """Everything here is parsed before any file is opened. `also` names columns to keep beside the model's."""

    def __init__(self, model: ModelOptions, also: Sequence[str]) -> None:
        self._dims = model.dims
        self.definitions = definitions = Definitions(model.define, model.dims)
        self.formula = definitions.in_formula(parse_formula(model.formula)) if model.formula else None
        self.conditions = tuple(map(definitions.apply, parse_condition(model.where))) if model.where else ()
        self.effects = (self.formula and self.formula.effects) or default_effects(model.dims)
        if model.undirected:
            self.effects = for_both_ends(self.effects, model)
        names = (name for grouping in (*self.effects, *model.cluster_ways) for name in grouping)
        self.keys = {name: definitions.apply(Variable(name)) for name in names if name not in model.dims}
        self.also = {name: definitions.apply(Variable(name)) for name in also}
        for flag, pairs in (("--level", model.level), ("--fill", model.fill)):
            for name in (name for name, _ in pairs if name in definitions):
                inputs = ", ".join(variables(definitions.on_rows(name)))
                raise UsageError(f"{flag} names '{name}', which --define makes. Give it for its columns: {inputs}.")

    @property
    def nodes(self) -> list[Node]:
        formula = self.formula.parts if self.formula else []
        return [*formula, *self.conditions, *self.keys.values(), *self.also.values()]

    @property
    def guarded(self) -> set[str]:
        return guarded_names(self.nodes)

    def inputs(self, name: str) -> tuple[str, ...]:
        """The columns of the edge list from which a dim or the count is read."""
        return variables(self.definitions.on_rows(name)) if name in self.definitions else (name,)

    def expected_columns(self, count: str | None) -> list[str]:
        return [column for name in (*self._dims, count) if name for column in self.inputs(name)]


def load_dataset(data: Any, settings: Settings, progress: Progress | None = None, also: Sequence[str] = ()) -> Dataset:
    """Read and check the edge list and its side files. `also` names columns to keep beside the model's.

    The method changes nothing here, except that polyads and cycles refuse counts that are not whole.
    """
    model, progress = settings.model, progress or Progress()
    request = DataRequest(model, also)

    progress.stage("Reading")
    expected = request.expected_columns(request.formula.count if request.formula else model.count)
    source = open_source(data, settings.reading, role="the edge list", expected=expected)
    _require_memory([source], settings, request)
    rows = Rows(source, model, request.definitions)
    count = count_column(source, model, request.formula)
    catalogue = Catalogue(rows, settings, request.guarded)
    reading_bytes = _require_memory(catalogue.sources, settings, request)
    formula = request.formula or _plain_formula(count, request, catalogue)
    own = _on_edge_list([*formula.parts, *request.keys.values(), *request.also.values()], catalogue)
    if count:
        _refuse_use_of_count(count, own, _on_edge_list(request.conditions, catalogue), request, source)
    mask: list[Factor] = [Distinct(rows.ends)] if rows.ends else []
    mask += apply_where(request.conditions, rows, catalogue, model)

    progress.stage("Checking")
    cells = ListedCells(rows)
    counts = _cell_counts(count, rows, cells, model)
    nulls = _add_edge_columns(own, rows, cells, catalogue, model)
    for name, node in (request.keys | request.also).items():
        catalogue.add_defined(name, node)
    coded = catalogue.coded(formula.variables())
    formula = coded.formula(formula)
    needed = [*formula.parts, *(catalogue.coded(variables(key)).expressions([key])[0] for key in request.keys.values())]
    observed, hiding = observe(needed, counts, nulls, rows, cells, catalogue, model)
    mask += hiding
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
    if rows.ends:
        undirected.require_symmetric_terms([*terms, *filter(None, [offset])], catalogue.columns, seen, mask, model)

    sizes = [len(labels) for labels in rows.labels]
    keys = _keys(request, catalogue, rows, seen, model)
    fixed_effects = tuple(Grouping(tuple(keys[name] for name in effect)) for effect in request.effects)
    clusters, by_node = tuple(Grouping(tuple(keys[name] for name in way)) for way in model.cluster_ways), False
    if rows.ends:
        clusters, by_node = undirected.link_clusters(clusters, model, rows.ends)
    effects = polyad_effects(fixed_effects, model.dims, sizes, seen, rows.ends)

    zeros = int(np.count_nonzero(counts == 0))
    notices = [*catalogue.notices(), *rows.notices, *formula_warnings(formula.parts, catalogue.stored_values())]
    notices += [Notice("unused_input", f"The model does not use --define {n}.") for n in request.definitions.unused()]
    if model.count_rows and model.model != "logit" and not cells.repeated:
        notices.append(zero_checks.SINGLE_EVENTS)
    dropped = {reason: number for reason, number in rows.dropped.items() if number}
    resolved: dict[str, Any] = {
        "formula": formula.text,
        "count": count,
        "references": references,
        "levels": catalogue.levels(),
    }
    resolved |= {"define": dict(model.define)} if model.define else {}
    resolved |= {"undirected": list(model.undirected)} if model.undirected else {}
    dataset = Dataset(
        dims=model.dims,
        labels=rows.labels,
        edges=edges,
        counts=edge_counts,
        effects=effects,
        fixed_effects=fixed_effects,
        clusters=clusters,
        clusters_by_node=by_node,
        undirected=rows.ends,
        period=model.dims.index(model.period) if model.period else None,
        columns=catalogue.columns,
        terms=terms,
        offset=offset,
        mask=tuple(mask),
        edge_only=frozenset(name for name, found in catalogue.edge_columns.items() if found.varies and not zeros),
        lists_zeros=bool(zeros),
        resolved=resolved,
        rows={"read": rows.read, "dropped": dropped, "used": rows.read - sum(dropped.values())},
        inputs=catalogue.records(),
        notices=(),
        reading_bytes=reading_bytes,
        level_labels=coded.level_labels([term.name for term in terms], references),
    )
    notices += offset_warnings(formula.offsets, dataset)
    notices += _check_layout(dataset, seen, cells.codes[observed & (counts == 0)], settings)
    return dataclasses.replace(dataset, notices=tuple(dict.fromkeys(notices)))


def _check_layout(dataset: Dataset, seen: np.ndarray, zeros: np.ndarray, settings: Settings) -> Iterator[Notice]:
    """`seen` holds the observed cells that have a row, and `zeros` those of them whose count is 0."""
    model = settings.model
    reads_zeros = model.absent == "zero" and not model.min_count
    dim_checks.refuse_lone_nodes(dataset, seen)
    if reads_zeros:
        dim_checks.refuse_nested_dims(dataset, seen)
    yield from zero_checks.altered_small_counts(dataset.counts, dataset.sizes, model, settings.run.show_values)
    yield from dim_checks.shared_id_warnings(dataset, reads_zeros)
    if reads_zeros:
        yield from AbsentCells(dataset, seen, zeros).notices()
        yield from zero_checks.unlisted_nodes(dataset.edges, dataset.sizes, dataset.effects)
    elif not model.min_count:
        yield from zero_checks.unlisted_zeros(len(seen), len(zeros), dataset.sizes, model)


def _on_edge_list(nodes: Iterable[Node], catalogue: Catalogue) -> list[str]:
    names = dict.fromkeys(name for node in nodes for name in variables(node))
    return [name for name in names if catalogue.is_on_edge_list(name)]


def _refuse_use_of_count(
    count: str, in_model: list[str], in_where: list[str], request: DataRequest, source: Source
) -> None:
    """A count that is a rate times a population may have either beside it, but not both."""
    inputs = {source.find(name) for name in request.inputs(count)} - {None}
    if inputs and inputs <= set(map(source.find, in_model)):
        raise UsageError(f"The count '{count}' cannot also be on the right side of the formula, or in --cluster.")
    if inputs and inputs <= set(map(source.find, in_where)):
        raise UsageError(f"--where may not mention the count '{count}', as that biases the fit. See --min-count.")


def _cell_counts(count: str | None, rows: Rows, cells: ListedCells, model: ModelOptions) -> np.ndarray:
    adds_up = model.count_rows or model.duplicates == "sum"
    if not adds_up:
        cells.refuse_repeats()
    return cells.link_total(rows.counts(count), adds_up) if rows.ends else cells.total(rows.counts(count))


def _keys(
    request: DataRequest, catalogue: Catalogue, rows: Rows, seen: np.ndarray, model: ModelOptions
) -> dict[str, Key]:
    sizes = [len(labels) for labels in rows.labels]
    keys: dict[str, Key] = {dim: Dim(dim, axis) for axis, dim in enumerate(model.dims)}
    for name in request.keys:
        keys[name] = column_key(name, catalogue.columns[name], model.dims, sizes, seen)
        keys[name].codes(seen)  # So that it fails now if it is unknown on a row.
    if rows.ends:
        undirected.require_symmetric_keys(list(keys.values()), seen, model, rows.ends)
    return keys


def _why_no_edge(rows: Rows, model: ModelOptions) -> str:
    reach = f"a count of {model.min_count} or more, as --min-count asks" if model.min_count else "a positive count"
    causes = [notice.message for notice in rows.notices if notice.code in ("null_counts", "null_covariates")]
    return " ".join([f"No observed cell has {reach}.", *causes, "Check the count, and the columns in the formula."])


def _require_memory(sources: Sequence[Source], settings: Settings, request: DataRequest) -> int:
    """The peak memory of reading, which must be within the limit."""
    dims, needed, n_rows = settings.model.dims, PROCESS_BYTES, 0
    used = [*request.expected_columns(None), *(name for node in request.nodes for name in variables(node))]
    copies = 2 if settings.model.undirected else 1
    for source in sources:
        names = [name for name in (*used, *(() if request.formula else source.columns)) if source.find(name)]
        widest = max((source.estimated_bytes([name]) for name in dict.fromkeys(names)), default=0)
        needed, n_rows = needed + copies * (3 * widest + source.rows * (12 * len(dims) + 40)), n_rows + source.rows
    if needed > (limit := memory_limit(settings.run)):
        raise ResourceError(
            f"Reading {counted(n_rows, 'row')} needs about {in_bytes(needed)} of memory, and the limit is "
            f"{in_bytes(limit)}. Raise --memory, or use a machine with more."
        )
    return needed


def _plain_formula(count: str | None, request: DataRequest, catalogue: Catalogue) -> Formula:
    terms = catalogue.plain_terms([*request.expected_columns(count), *request.keys])
    if not terms:
        raise NothingToEstimateError(
            "There is no term to estimate: the edge list has no numeric column but its ids and its count. "
            "Give covariates with --table or --nodes, and the model with --formula."
        )
    return parse_formula(plain_formula(count, terms))


def _add_edge_columns(
    names: list[str], rows: Rows, cells: ListedCells, catalogue: Catalogue, model: ModelOptions
) -> dict[str, np.ndarray]:
    """Find each column's level. Returns the null cells of those that have any."""
    finder, nulls = LevelFinder(cells.codes, model.dims, catalogue.guarded), {}
    for name in names:
        on_rows = rows.column(name)
        if rows.ends and name not in dict(model.level):
            undirected.refuse_column_of_one_end(on_rows, rows, model)
        values = cells.value(on_rows, name in catalogue.guarded)
        if name not in catalogue.edge_columns:  # --where needs its columns on the rows that it has dropped too.
            catalogue.add_edge_column(values, finder)
        if values.has_nulls():
            nulls[name] = values.is_null().to_numpy()
    return nulls

"""The figures of an article's data section. They obey `--min-units` as a fit's do."""

import dataclasses
import math

from polyads_cli.data.covariates.factors import Term
from polyads_cli.data.dataset import Dataset
from polyads_cli.data.moments import Moments, exact_moments, moments_on, observed_cells, sampled_moments
from polyads_cli.errors import NothingToEstimateError, Notice
from polyads_cli.inference.description import Description, NetworkDescription, Statistics
from polyads_cli.inference.disclosure import WHOLE_FIT, Units, counting_unnamed, has_enough_units, support_on_edges
from polyads_cli.inference.summary import saved_options
from polyads_cli.spec.options import ModelOptions, Settings


def description_of(
    groups: list[NetworkDescription], withheld: int, last: Dataset, settings: Settings, warnings: list[Notice]
) -> Description:
    """The `groups` are parts of one reading of the data, and `last` is the dataset of one of them."""
    rows = last.rows
    if settings.model.is_several:
        resolved = {name: value for name, value in last.resolved.items() if name != "by_level"}
        resolved["formula"] = settings.model.formula or resolved["formula"]
        resolved["count"] = ", ".join(dict.fromkeys(group.count.name for group in groups))
        last = dataclasses.replace(last, resolved=resolved)
        rows = {"read": rows["read"]}
    return Description(groups, withheld, warnings, saved_options(last, settings), rows, last.inputs)


def describe_network(name: str, dataset: Dataset, model: ModelOptions) -> NetworkDescription:
    if not has_enough_units(dataset, model):
        raise NothingToEstimateError(
            f"Every figure is withheld, as it rests on fewer than {model.min_units} units. "
            "If the nodes of some dim are not units to protect, name those that are with --unit-dims."
        )
    if dataset.offset:  # It is described, and withheld, like a term.
        dataset = dataclasses.replace(
            dataset, terms=(*dataset.terms, dataclasses.replace(dataset.offset, name="offset"))
        )
    every = list(range(len(dataset.terms)))
    support = support_on_edges(dataset, every)
    units = Units(dataset, support, model)
    reasons = [units.withheld(term) for term in every]
    shown = [term for term in every if reasons[term] is None]
    terms = [dataset.terms[term] for term in shown]

    observed = observed_cells(dataset)
    images = 2 if dataset.undirected else 1
    counts = Moments.of(dataset.counts)
    if not model.min_count:
        counts += Moments(cells=observed.cells - len(dataset.edges))
    count = _statistics(dataset.resolved["count"] or "rows", counts, images)
    moments, are_sampled = _moments_of_terms(dataset, terms, model, observed.cells)
    return NetworkDescription(
        name=name,
        nodes=None if observed.nodes is None else dict(zip(dataset.dims, observed.nodes, strict=True)),
        nodes_with_edges={dim: int(on[WHOLE_FIT].sum()) for dim, on in zip(dataset.dims, support.nodes, strict=True)},
        n_cells=round(observed.cells / images),
        n_edges=dataset.n_links,
        total=float(dataset.counts.sum()) / images,
        density=len(dataset.edges) / observed.cells,
        dispersion=count.std_dev**2 / count.mean if count.std_dev is not None and count.mean else None,
        count=count,
        terms=[
            _statistics(term.name, found, images, error) for term, (found, error) in zip(terms, moments, strict=True)
        ],
        terms_are_sampled=are_sampled,
        withheld=counting_unnamed(list(filter(None, reasons))),
        disclosure=units.evidence(shown),
    )


def _moments_of_terms(
    dataset: Dataset, terms: list[Term], model: ModelOptions, n_cells: float
) -> tuple[list[tuple[Moments, float | None]], bool]:
    """Each term's moments with the error of its mean, and whether they come from a sample."""
    # Under a floor, a cell that is no edge has a hidden count and not 0. The terms take the same cells as the count.
    exact = moments_on(dataset.edges, dataset, terms) if model.min_count else exact_moments(dataset, terms)
    if exact is None:
        return sampled_moments(dataset, terms, n_cells), True
    return [(moments, None) for moments in exact], False


def _statistics(name: str, moments: Moments, images: int, error: float | None = None) -> Statistics:
    cells = round(moments.cells / images)
    mean = moments.mean if cells else math.nan
    std_dev = math.sqrt(moments.squares / images / (cells - 1)) if cells > 1 else math.nan
    return Statistics(name, cells, _or_none(mean), _or_none(std_dev), error)


def _or_none(number: float) -> float | None:
    return number if math.isfinite(number) else None

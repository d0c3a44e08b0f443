"""The table of an article's data section."""

from collections.abc import Callable, Iterator, Mapping

from polyads_cli.errors import counted, first_few
from polyads_cli.inference.description import Description, NetworkDescription, Statistics
from polyads_cli.reporting.options import ReportRequest
from polyads_cli.reporting.tables.figures import Figure, Rounding, percent, whole
from polyads_cli.reporting.tables.model import Row, Table
from polyads_cli.reporting.tables.writers import Field
from polyads_cli.reporting.wording import level_heading

Show = Callable[[float | None], Figure]


def description_table(
    description: Description, request: ReportRequest | None = None, names: Mapping[str, str] | None = None
) -> Table:
    """A column for each group. `names` are those of `--rename`."""
    request = request or ReportRequest()
    new_names = names or {}
    show = Rounding(request.digits, request.decimals).show
    groups = description.groups
    by = None if request.label else description.model.get("by")
    outcome = new_names.get(_outcome(groups), _outcome(groups))
    means = list(_mean_rows(outcome, [group.count for group in groups], groups, show))
    for name in dict.fromkeys(term.name for group in groups for term in group.terms):
        found = [next((term for term in group.terms if term.name == name), None) for group in groups]
        means += _mean_rows(name, found, groups, show)
    sections = [list(_node_rows(groups)), _network_rows(groups, outcome, show), means]
    return Table(
        header=["", *(level_heading(group.name, by) for group in groups)],
        sections=[[[new_names.get(name, name), *cells] for name, *cells in rows] for rows in sections],
        title=request.caption or "",
        notes=[*_notes(description), *request.note],
        key=request.latex_label or "",
        decimals=request.decimals,
        is_for_article=True,
    )


def description_rows(description: Description, names: Mapping[str, str] | None = None) -> Iterator[list[Field]]:
    """For programs: a header, and then a row for each figure."""
    yield ["group", "figure", "of", "value"]
    for group in description.groups:
        for dim, linked in group.nodes_with_edges.items():
            yield [group.name, "nodes", dim, group.nodes[dim] if group.nodes else None]
            yield [group.name, "nodes_with_edges", dim, linked]
        for column, number in _people(group).items():
            yield [group.name, "units", column, number]
        for figure in ("n_cells", "n_edges", "total", "density", "dispersion"):
            yield [group.name, figure, "", getattr(group, figure)]
        for statistics in (group.count, *group.terms):
            name = (names or {}).get(statistics.name, statistics.name)
            for figure in ("n_cells", "mean", "std_dev", "monte_carlo_error"):
                yield [group.name, figure, name, getattr(statistics, figure)]


def _outcome(groups: list[NetworkDescription]) -> str:
    """If the groups have several, their headings name them."""
    names = {group.count.name for group in groups}
    return names.pop() if len(names) == 1 else "the outcome"


def _node_rows(groups: list[NetworkDescription]) -> Iterator[Row]:
    for dim in groups[0].nodes_with_edges:
        nodes = [group.nodes[dim] if group.nodes else None for group in groups]
        linked = [group.nodes_with_edges[dim] for group in groups]
        yield [f"Nodes of {dim}", *map(whole, nodes)]
        if nodes != linked:
            yield ["  with an edge", *map(whole, linked)]
    for name in _people(groups[0]):
        yield [f"Distinct {name}", *(whole(_people(group).get(name)) for group in groups)]


def _people(group: NetworkDescription) -> dict[str, int | None]:
    """How many ids have a count, for each column of `--unit-dims` that is no dim."""
    behind = group.disclosure.get("fit") or {}
    return {name: units.get("nodes") for name, units in behind.items() if name not in group.nodes_with_edges}


def _network_rows(groups: list[NetworkDescription], outcome: str, show: Show) -> list[Row]:
    totals = [whole(group.total) if float(group.total).is_integer() else show(group.total) for group in groups]
    return [
        ["Observed cells", *(whole(group.n_cells) for group in groups)],
        ["Edges", *(whole(group.n_edges) for group in groups)],
        ["Density", *(percent(group.density) for group in groups)],
        [f"Total of {outcome}", *totals],
        ["Dispersion", *(show(group.dispersion) for group in groups)],
    ]


def _mean_rows(
    name: str, found: list[Statistics | None], groups: list[NetworkDescription], show: Show
) -> Iterator[Row]:
    def missing(group: NetworkDescription) -> str:
        return "withheld" if any(entry.term == name for entry in group.withheld) else ""

    pairs = list(zip(found, groups, strict=True))
    yield [name, *(show(term.mean) if term else missing(group) for term, group in pairs)]
    yield ["", *(show(term.std_dev).between("(", ")") if term else "" for term in found)]
    if any(term and term.n_cells != group.count.n_cells for term, group in pairs):
        yield ["  cells with a value", *(whole(term.n_cells) if term else "" for term in found)]


def _notes(description: Description) -> Iterator[str]:
    model = description.model
    groups = description.groups
    yield _observed_cells(description)
    over = "the observed cells, zeros included"
    edges = "An edge is one with a positive count."
    if model["min_count"]:
        over = "the edges alone, as smaller counts are hidden"
        edges = f"An edge is one with a count of {model['min_count']} or more."
    yield f"{edges} The density is the edges' share of the observed cells."
    yield f"Means, with standard deviations in parentheses, are over {over}."
    if any(term.n_cells != group.count.n_cells for group in groups for term in group.terms):
        yield "Where a number of cells is given, the term is unknown or not finite at the others, which are left out."
    yield "The dispersion is the count's variance over its mean, before any fit."
    if any(group.nodes is None for group in groups):
        yield "The observed cells are too many to count, so their number, and all that rests on it, is an estimate."
    if any(group.terms_are_sampled for group in groups):
        yield "The terms' figures are estimates, from every edge and a random sample of the other cells."
    withheld = dict.fromkeys(entry.term for group in groups for entry in group.withheld)
    if withheld:
        yield f"Withheld, for resting on too few units: {first_few(list(withheld))}."
    if description.withheld_groups:
        hidden = counted(description.withheld_groups, "group")
        yield f"Not shown, for having fewer than {model['min_units']} units: {hidden}."


def _observed_cells(description: Description) -> str:
    model = description.model
    which = "those that have a row" if model["absent"] == "unobserved" else f"all cells of {' x '.join(model['dims'])}"
    if model["where"]:
        which += f" where {model['where']}"
    sentence = f"The observed cells are {which}, less any at which the count or a covariate is null."
    if model["undirected"]:
        sentence += " An undirected link counts once, and no node is paired with itself."
    return sentence

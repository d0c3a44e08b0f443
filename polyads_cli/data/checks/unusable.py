"""Why a term or the offset has no finite value at some cells, and what to do about it."""

import itertools

import numpy as np

from polyads_cli.advice import phrases
from polyads_cli.data.checks.zero_checks import is_known_at
from polyads_cli.data.covariates.columns import CellBatch
from polyads_cli.data.covariates.factors import Term, Value, product
from polyads_cli.data.dataset import Dataset
from polyads_cli.data.edges.ids import lookalikes
from polyads_cli.data.edges.rows import spell_cells
from polyads_cli.data.keys import group_rows
from polyads_cli.errors import DataError, counted
from polyads_cli.formula.compile import compiled
from polyads_cli.formula.parser import quoted
from polyads_cli.formula.syntax import Arithmetic, Dummy, Node, Operation, children, spelling, variables
from polyads_cli.formula.values import floating
from polyads_cli.readers.stored_types import SLIPS

POLYADS = "the polyads"


def explain_unusable(dataset: Dataset, cells: np.ndarray, needed_by: str, complete: bool) -> DataError:
    """`needed_by` is `POLYADS` or the title of a method. `complete` says that there are no more such cells."""

    def error(subject: str, where: np.ndarray, advice: str) -> DataError:
        number = f"{counted(int(where.sum()), 'cell')}{'' if complete else ' or more'}"
        verb = "need" if needed_by.endswith("s") else "needs"
        shown = spell_cells(cells[where], dataset.dims, dataset.labels)
        return DataError(f"{subject} at {number} that {needed_by} {verb}. {advice}", shown)

    cells = np.ascontiguousarray(cells, np.int32)
    batch = CellBatch(cells, dataset.columns)
    terms = [term for term in (*dataset.terms, dataset.offset) if term]
    for name in (name for term in terms for name in term.names):
        known = batch.column(name)[1]
        if not known.all():
            return error(f"Column '{name}' is unknown", ~known, _supplying(name, cells[~known], dataset, needed_by))
    for term in terms:
        broken = ~np.isfinite(product(term.factors, batch))
        if broken.any():
            subject = "The offset" if term is dataset.offset else f"The term {term.name}"
            return error(f"{subject} is infinite or NaN", broken, _mending(term, cells[broken], dataset))
    return DataError("A term is too large to add up. Divide it by a power of ten.")


def _supplying(name: str, cells: np.ndarray, dataset: Dataset, needed_by: str) -> str:
    column = dataset.columns[name]
    if diagonal := _diagonal(cells, dataset):
        return f"{diagonal} If they do belong in the fit, give their values in a --table."
    if lookalike := _lookalike(cells, dataset):
        return f"{lookalike} Otherwise: {column.remedy}"
    on_edge_list = name in dataset.resolved["levels"]
    if not on_edge_list and (len(column.level) < 2 or not is_known_at(column, dataset.edges)):
        return column.remedy
    advice = column.remedy
    if not on_edge_list:
        advice = "All of them are zeros, so one value for all would tie the term to the count. Add their true values."
    if dataset.lists_zeros and on_edge_list:
        return f"{advice} If the cells without a row were not observed, give --absent unobserved."
    if needed_by == POLYADS:
        return f"{advice} Or leave those cells out with --min-count 1, which needs --model poisson."
    return f"{advice} {phrases.FOR_UNKNOWN_ZEROS}"


def _lookalike(cells: np.ndarray, dataset: Dataset) -> str | None:
    """A misspelled id is a node of its own, so both spellings lack some of the node's rows."""
    suspects = {dim: lookalikes(dataset.labels[axis])[cells[:, axis]] for axis, dim in enumerate(dataset.dims)}
    if not np.any(list(suspects.values()), axis=0).all():
        return None
    dims = " or ".join(dim for dim, at_cells in suspects.items() if at_cells.any())
    return (
        f"The likely cause is look-alike ids: each of those cells has an id of {dims} that differs from another only "
        f"in {SLIPS}. If they name the same node, spell them alike."
    )


def _diagonal(cells: np.ndarray, dataset: Dataset) -> str | None:
    ids = [labels.gather(cells[:, axis]).cast(str) for axis, labels in enumerate(dataset.labels)]
    for one, other in itertools.combinations(range(len(ids)), 2):
        if (ids[one] == ids[other]).all() and ids[one].n_unique() > 2:  # Fewer nodes may be chance.
            a = quoted(dataset.dims[one])
            b = quoted(dataset.dims[other])
            return f'They are all cells where {a} is {b}: leave them out with --where "{a} != {b}".'
    return None


def _mending(term: Term, cells: np.ndarray, dataset: Dataset) -> str:
    batch = CellBatch(cells, dataset.columns)
    schema = {name: column.values.dtype for name, column in dataset.columns.items()}

    def fault(node: Node) -> Node | None:
        """The innermost part that is not finite. Text is no number, and no fault in itself."""
        if not variables(node):
            return None
        value = compiled(node, schema)
        if value.kind == "text":
            return None
        values = batch.evaluate(floating(value), variables(node))[0]
        return None if values.is_finite().all() else next(filter(None, map(fault, children(node))), node)

    nodes = [node for factor in term.factors if isinstance(factor, Value) for node in factor.nodes]
    node = next(filter(None, map(fault, nodes)), None)
    operator = node.operator if isinstance(node, Operation) else ""
    if diagonal := _diagonal(cells, dataset):
        return diagonal
    if node is None or operator in ("exp", "^"):
        return "It is too large there, or a negative number has a fractional power. Rescale it."
    if operator in ("log", "log1p", "sqrt"):
        inner = children(node)[0]
        bound = {"log": "> 0", "log1p": "> -1", "sqrt": ">= 0"}[operator]
        leave = f'Leave those cells out with --where "{inner.typed or spelling(inner)} {bound}"'
        opening = f"It takes the {operator} of {'a negative number' if operator != 'log' else '0 or less'}."
        if term is dataset.offset:
            return f"{opening} {leave}: without exposure they say nothing. {_positive_there(cells, dataset)}".strip()
        if operator == "log":
            return f"{opening} {leave}, or use log1p, which is another model."
        return f"{opening} {leave}."
    if operator == "haversine":
        return "A latitude is beyond 90 degrees. The order is haversine(lat1, lon1, lat2, lon2)."
    if isinstance(node, Dummy):
        return f"{spelling(node.subject)} has a value there that no row has. Group its values with clip() or ifelse()."
    if isinstance(node, Arithmetic):
        signs = zip(node.operators, node.operands[1:], strict=True)
        divisors = [f"({part.typed}) != 0" for sign, part in signs if sign in "/%" and variables(part)]
        if divisors:
            return f'It divides by 0. Leave those cells out with --where "{" and ".join(divisors)}".'
    return (
        f"{spelling(node)} is not a finite number there. If NaN or some text marks a missing value, name it with "
        "--missing, as in --missing NaN."
    )


def _positive_there(cells: np.ndarray, dataset: Dataset) -> str:
    axes = range(cells.shape[1])
    if (group_rows(cells, axes)[1].find(dataset.edges, axes) >= 0).any():
        return "Some have a positive count, so check the exposure first."
    return ""

"""Under `--min-units`, no output holds the id of a unit.

Ids reach outputs through the names of terms. So those are masked once, when the data is loaded, and no later message
can quote one. There are two kinds:

    a level of a factor of ids     doctor::D17:month       becomes    doctor::<id>:month
    an id that the user typed      I(doctor == 'D17')      becomes    I(doctor == <id 1>)
"""

import dataclasses
import re

import numpy as np

from polyads_cli.data.covariates.columns import CellBatch
from polyads_cli.data.covariates.factors import Term, Value, level_of
from polyads_cli.data.dataset import Dataset
from polyads_cli.data.keys import first_rows, group_rows
from polyads_cli.errors import Notice
from polyads_cli.formula.comparisons import place_among
from polyads_cli.formula.compile import compiled, to_polars
from polyads_cli.formula.syntax import Constant, Dummy, spelling, variables
from polyads_cli.spec.options import ModelOptions

HIDDEN = "<id>"
_LITERAL = r"""'(?:[^']|'')*'|"(?:[^"]|"")*"|(?<![\w.])-?[0-9][0-9.]*(?:[eE][-+]?[0-9]+)?"""
_LITERALS = rf"[\[(](?:\s*(?:{_LITERAL})\s*,?)+|{_LITERAL}"  # A list, or one.


def unit_dims(dataset: Dataset, model: ModelOptions) -> list[str]:
    """The dims whose nodes are units to protect. A period is not one, and an event study's terms have one each."""
    untimed = [dim for axis, dim in enumerate(dataset.dims) if axis not in dataset.shape.periods.not_units]
    return list(model.unit_dims or untimed or dataset.dims)


def guarded_axes(dataset: Dataset, model: ModelOptions) -> set[int]:
    """The axes whose ids must not appear. The two ends of an undirected link share theirs."""
    if not model.min_units:
        return set()
    names = unit_dims(dataset, model)
    axes = {axis for axis, dim in enumerate(dataset.dims) if dim in names}
    axes = axes.union(*(units.naming_axes for units in dataset.units.values()))
    ends = set(dataset.undirected or ())
    return axes | ends if axes & ends else axes


def is_unnamed(term: str) -> bool:
    """Whether a term is that of a single unit. All such terms of a factor share one name."""
    return f"::{HIDDEN}" in term


def without_ids(dataset: Dataset, model: ModelOptions) -> Dataset:
    axes = guarded_axes(dataset, model)
    if not axes and not dataset.units:
        return dataset
    mask = TypedIds(dataset, model).mask
    factors = {dummy.subject: dummy for term in dataset.terms for dummy in _dummies(term)}
    ids = {subject: _levels_that_are_ids(dataset, dummy, axes) for subject, dummy in factors.items()}
    terms = []
    for term in dataset.terms:
        name = term.name
        for dummy in _dummies(term):
            if dummy.level in ids[dummy.subject]:
                between_colons = rf"(?<![^:]){re.escape(spelling(dummy))}(?![^:])"
                name = f"{spelling(dummy.subject)}::{HIDDEN}".join(re.split(between_colons, name))
        terms.append(dataclasses.replace(term, name=mask(name)))
    notices = tuple(Notice(notice.code, mask(notice.finding), mask(notice.remedy)) for notice in dataset.notices)
    return dataclasses.replace(dataset, terms=tuple(terms), notices=notices)


def _dummies(term: Term) -> list[Dummy]:
    nodes = (node for factor in term.factors if isinstance(factor, Value) for node in factor.nodes)
    return [node for node in nodes if isinstance(node, Dummy)]


def _levels_that_are_ids(dataset: Dataset, dummy: Dummy, guarded: set[int]) -> set[Constant]:
    """A factor is one of ids if most of its levels belong to one unit each, as with a dim, a name or a pair's code.

    Its levels are then ids, but for those that the edges show to be shared.
    """
    names = variables(dummy.subject)
    axes = level_of(names, dataset.columns)
    if not axes & guarded:
        return set()
    numbers, keys = group_rows(dataset.edges, sorted(axes))
    cells = dataset.edges[first_rows(numbers, len(keys))]
    schema = {name: column.values.dtype for name, column in dataset.columns.items()}
    values = CellBatch(cells, dataset.columns).evaluate(to_polars(dummy.subject, schema), names)[0]
    level = values.rank("dense").fill_null(0).to_numpy().astype(np.int32)
    sizes = np.bincount(level)

    has_one_unit = np.zeros(len(sizes), np.bool_)
    for axis in axes & guarded:
        pairs, distinct = group_rows(np.column_stack([level, cells[:, axis]]), (0, 1))
        held = np.bincount(pairs)
        if dataset.undirected and axis in dataset.undirected:
            held *= 2  # In the mirror images the node is at the other end.
        of_pair = distinct.keys[:, 0]
        has_one_unit[of_pair[held >= sizes[of_pair]]] = True
    if 2 * has_one_unit.sum() <= np.count_nonzero(sizes):
        return set()

    shared = np.flatnonzero((sizes > 0) & ~has_one_unit)
    examples = CellBatch(cells[first_rows(level, len(sizes))[shared]], dataset.columns)
    places = examples.evaluate(place_among(compiled(dummy.subject, schema), dummy.levels), names)[0]
    shared_places = set(places.to_list())
    return {constant for place, constant in enumerate(dummy.levels) if place not in shared_places}


def _columns_of_ids(dataset: Dataset, model: ModelOptions) -> list[str]:
    """The guarded dims and units, their attributes that tell most nodes apart, as a name does, and their aliases."""
    axes = guarded_axes(dataset, model)
    names = [*(dataset.dims[axis] for axis in sorted(axes)), *dataset.units]
    for name, column in dataset.columns.items():
        if len(column.level) == 1 and column.level <= axes and not column.values.dtype.is_float():
            (axis,) = column.level
            if column.values.n_unique() > max(2, dataset.sizes[axis] / 2):
                names.append(name)
    if model.min_units:
        names += [f"{name}.{column}" for column, name in model.key if name in names]
    names += [name for name, text in model.define if text.strip(" `") in names]
    return list(dict.fromkeys(names))


class TypedIds:
    """Finds the ids in the user's expressions: what a column of ids is said to equal or to be in, and its `ref`."""

    def __init__(self, dataset: Dataset, model: ModelOptions) -> None:
        self._numbers: dict[str, int] = {}
        self._places = []
        for name in _columns_of_ids(dataset, model):
            dim = rf"(?<![\w.])`?{re.escape(name)}`?(?![\w.])"
            self._places += [
                re.compile(rf"{dim}\s*(?:[=!]=|(?:not\s+)?in\b)\s*(?P<ids>{_LITERALS})"),
                re.compile(rf"(?P<ids>{_LITERAL})\s*[=!]=\s*{dim}"),
                re.compile(rf"\b(?:i|C)\(\s*{dim}\s*,(?:[^()]|\([^()]*\))*?(?:\bref\s*=|,)\s*(?P<ids>{_LITERALS})"),
            ]
        for text in (model.formula, model.where, *dict(model.define).values(), *dict(model.what_if).values()):
            self.mask(text or "")  # So that an id has one number in every output.

    def mask(self, text: str) -> str:
        for place in self._places:
            text = place.sub(self._masked, text)
        return text

    def _masked(self, found: re.Match[str]) -> str:
        before = found.string[found.start() : found.start("ids")]
        after = found.string[found.end("ids") : found.end()]
        return before + re.sub(_LITERAL, self._numbered, found["ids"]) + after

    def _numbered(self, literal: re.Match[str]) -> str:
        number = self._numbers.setdefault(literal[0].strip("'\""), len(self._numbers) + 1)
        return f"<id {number}>"

"""Several datasets from one reading: one for each outcome of `c(a, b) ~ ...` and each level of `--by`.

A level's dataset is built as under `--where "COLUMN == level"`, by the same code, so the two cannot differ.
"""

import dataclasses
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import polars as pl

from polyads_cli.data.cells import select_rows
from polyads_cli.data.covariates.columns import CellBatch, CodedColumns, evaluate_on
from polyads_cli.data.dataset import Dataset
from polyads_cli.data.edges.observed import apply_where
from polyads_cli.data.inputs import Inputs, read_inputs
from polyads_cli.data.load import build_dataset
from polyads_cli.data.request import ROWS
from polyads_cli.errors import DataError, NothingToEstimateError, Notice, PolyadsError, UsageError
from polyads_cli.formula.compile import compiled, to_polars
from polyads_cli.formula.levels import ordered_levels
from polyads_cli.formula.parser import formula_of_each_outcome
from polyads_cli.formula.syntax import Constant, Membership, Node, spelling, variables
from polyads_cli.spec.options import ModelOptions, Settings

MOST_LEVELS = 1000  # With more, the column is a measurement or an id, named by mistake.
_LONGEST_FILE_NAME = 60


@dataclass(frozen=True, eq=False)
class Part:
    outcome: str | None
    """None if the formula has one."""
    level: str | None
    """None without `--by`."""
    settings: Settings
    """With a formula for this outcome alone."""
    data: Dataset | PolyadsError

    @property
    def label(self) -> str:
        return ": ".join(name for name in (self.outcome, self.level) if name is not None)


class Parts:
    """Each part is built when its turn comes, so that only one is in memory."""

    def __init__(self, data: Any, settings: Settings, is_for_fit: bool = True) -> None:
        self._settings = settings
        self._is_for_fit = is_for_fit
        self._inputs = read_inputs(data, settings)
        self.notices: list[Notice] = []
        """The warnings on the split itself."""
        self._levels: dict[str | None, tuple[Node, ...]] = {None: ()}
        if self._inputs.request.by:
            self._levels = self._find_levels(self._inputs.request.by)

    @property
    def shared_notices(self) -> list[Notice]:
        """Warnings on the files, which every part has."""
        return [*self._inputs.catalogue.file_notices(), *self._inputs.rows.notices]

    def __iter__(self) -> Iterator[Part]:
        settings = self._settings
        formulas = formula_of_each_outcome(settings.model.formula or "")
        outcomes: list[str | None] = list(formulas)
        for outcome in outcomes or [None]:
            inputs = self._inputs
            if outcome is not None:
                model, count = _of_outcome(self._settings.model, outcome, formulas[outcome])
                settings = dataclasses.replace(settings, model=model)
                formula = dataclasses.replace(inputs.formula, text=model.formula or "", count=count, outcomes=())
                inputs = dataclasses.replace(inputs, model=model, count=count, formula=formula)
            for level, conditions in self._levels.items():
                yield Part(outcome, level, settings, self._build(inputs, settings, level, conditions))

    def _build(
        self, inputs: Inputs, settings: Settings, level: str | None, conditions: tuple[Node, ...]
    ) -> Dataset | PolyadsError:
        try:
            dataset = build_dataset(inputs.branch(conditions), settings, is_for_fit=self._is_for_fit)
        except PolyadsError as error:
            return error
        resolved = dataset.resolved if level is None else dataset.resolved | {"by_level": level}
        return dataclasses.replace(dataset, resolved=resolved, notices=(*dataset.notices, *self.notices))

    def _find_levels(self, by: Node) -> dict[str | None, tuple[Node, ...]]:
        """Each level's name, and the condition that picks it. The condition's spelling does not quote the level."""
        name = self._settings.model.by or ""
        inputs = self._under_where(by)
        values, stored = _values_on_rows(by, inputs)
        if values.has_nulls():
            rows = inputs.rows.describe(values.is_null().to_numpy())
            self.notices.append(Notice("null_levels", f"'{name}' is null on {rows}, which are in no level of --by."))
        distinct = values.drop_nulls().unique()
        if len(distinct) > MOST_LEVELS:
            raise UsageError(
                f"--by {name} has {len(distinct):,} levels, and the limit is {MOST_LEVELS:,}. Group them with --define."
            )
        levels = ordered_levels(distinct, stored)
        if not levels:
            raise NothingToEstimateError(f"'{name}' is null on every row, so --by has no level. Name another column.")
        names = _names_of(levels, inputs, name)
        conditions = [Membership(by, (level,), typed=f"of --by {name}") for level in levels]
        return {name: (condition,) for name, condition in zip(names, conditions, strict=True)}

    def _under_where(self, by: Node) -> Inputs:
        """A lag may need one level's rows to be chosen first, so none is made here unless `--by` itself needs it."""
        inputs = self._inputs.branch(())
        calls = inputs.request.panel_calls.keys()
        if calls.isdisjoint(variables(by)):
            plain = tuple(node for node in inputs.request.conditions if calls.isdisjoint(variables(node)))
            apply_where(plain, inputs.rows, inputs.catalogue, inputs.model)
        else:
            select_rows(inputs)
        return inputs


def _of_outcome(model: ModelOptions, outcome: str, formula: str) -> tuple[ModelOptions, str | None]:
    """The options that would fit one outcome alone, and the column of its count."""
    if not model.count_rows:
        return dataclasses.replace(model, formula=formula), outcome
    if outcome == ROWS:
        return dataclasses.replace(model, formula=formula[formula.index("~") :]), None
    return dataclasses.replace(model, formula=formula, count_rows=False, duplicates="sum"), outcome


def _values_on_rows(by: Node, inputs: Inputs) -> tuple[pl.Series, pl.DataType]:
    """With the type that they are stored in, which decides how a level is spelled."""
    rows = inputs.rows
    catalogue = inputs.catalogue
    batch = CellBatch(rows.cells, catalogue.columns)
    columns = {}
    for name in variables(by):
        if catalogue.is_on_edge_list(name):
            columns[name] = rows.column(name)
            continue
        columns[name], known = batch.column(name)
        if not known.all():
            finding = f"--by needs '{name}', which is unknown on {rows.describe(~known)}."
            raise DataError(f"{finding} {catalogue.columns[name].remedy}", rows.ids_at(~known))
    frame = pl.DataFrame(columns)
    (meant,) = CodedColumns(columns, catalogue.coding, []).expressions([by])
    return evaluate_on(frame, to_polars(meant, frame.schema), len(rows.cells)), compiled(meant, frame.schema).dtype


def _names_of(levels: tuple[Constant, ...], inputs: Inputs, column: str) -> list[str]:
    """The dates or labels that the levels stand for, if those tell them apart."""
    codes = [spelling(level) for level in levels]
    coding = inputs.catalogue.coding(column)
    labels = [coding.of_level(code) or code for code in codes] if coding else codes
    return labels if len(set(labels)) == len(labels) else codes


class FileNames:
    """A name for the files of each part that any system takes, and that is its own even where case is ignored."""

    def __init__(self) -> None:
        self._taken: set[str] = set()
        self._names: dict[str, str] = {}

    def of(self, label: str) -> str:
        if label not in self._names:
            self._names[label] = self._new(label)
        return self._names[label]

    def _new(self, label: str) -> str:
        plain = re.sub(r"[^\w.+-]+", "-", label.replace("<", " under ").replace(">", " over ")).strip("-.")
        if re.match(r"-[0-9]", label):
            plain = f"minus-{plain}"
        plain = plain[:_LONGEST_FILE_NAME] or "blank"
        name = plain
        number = 1
        while name.casefold() in self._taken:
            number += 1
            name = f"{plain}-{number}"
        self._taken.add(name.casefold())
        return name

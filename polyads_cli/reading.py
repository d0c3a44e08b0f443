"""Reading the data for one fit or for several, and saying what was found."""

import dataclasses
import os
from collections.abc import Iterator
from typing import Any

from polyads_cli.data.dataset import Dataset
from polyads_cli.data.load import load_dataset
from polyads_cli.data.parts import Part, Parts
from polyads_cli.errors import NothingToEstimateError, Notice, PolyadsError, UsageError, counted
from polyads_cli.inference.disclosure import has_enough_units
from polyads_cli.runtime.progress import Journal, Progress, Relay
from polyads_cli.spec.fields import several
from polyads_cli.spec.options import Settings


def read_one(data: Any, settings: Settings, journal: Journal) -> Dataset:
    _refuse_overwriting(settings.run.fitted, data, settings)
    with journal.timed("read"):
        dataset = load_dataset(data, settings, journal.progress)
    if levels := _levels_of_columns(dataset):
        journal.progress.say(levels)
    journal.warn(*dataset.notices)
    return dataset


class Reading:
    """Gives a part for each outcome and each level of `--by`, or else one without a label, whose failure is raised.

    Under `--min-units`, a level is named only once its data is known to have enough units. The others are `withheld`.
    """

    def __init__(self, data: Any, settings: Settings, journal: Journal, is_for_fit: bool = True) -> None:
        self.settings = settings
        self.journal = journal
        self._withheld: set[str | None] = set()
        self._data = data
        self._said = {""}
        self.refuse_overwriting(settings.run.fitted)
        journal.progress.stage("Reading")
        self._parts = Parts(data, settings, is_for_fit)

    def refuse_overwriting(self, fitted: str | None) -> None:
        _refuse_overwriting(fitted, self._data, self.settings)

    def progress_of(self, part: Part) -> Progress:
        """It leaves out the warnings on the part's data, which have been given."""
        if not part.label or isinstance(part.data, PolyadsError):
            return self.journal.progress
        return Relay(part.label, self.journal.progress, part.data.notices)

    @property
    def withheld(self) -> int:
        return len(self._withheld)

    @property
    def why_withheld(self) -> str:
        levels = f"{counted(self.withheld, 'level')} of {self.settings.model.by}"
        return f"Not named, for having fewer than {self._least_units} units or nothing to estimate: {levels}."

    @property
    def _least_units(self) -> int:
        """The name of a level that has one unit may be that unit's id."""
        return max(self.settings.model.min_units or 0, 2)

    def __iter__(self) -> Iterator[Part]:
        model = self.settings.model
        given = 0
        cause = ""
        self.journal.progress.stage("Checking")
        for part in self._parts:
            if model.by and model.min_units:
                if isinstance(part.data, NothingToEstimateError):
                    cause = f" {part.data}"
                if not self._may_be_shown(part):
                    self._withheld.add(part.level)
                    continue
                if isinstance(part.data, PolyadsError):
                    part = dataclasses.replace(part, level=f"<level {given + 1}>")
            if isinstance(part.data, Dataset):
                self._announce(part.label, part.data)
            elif not part.label:
                raise part.data
            given += 1
            yield part
        if not given:
            advice = "If the nodes of some dim are not units to protect, name those that are with --unit-dims."
            raise NothingToEstimateError(f"Every level is withheld. {self.why_withheld}{cause} {advice}")

    def usable(self) -> Iterator[tuple[Part, Dataset]]:
        """The parts that have data, of which there must be one. A fault in any is raised."""
        empty: list[tuple[Part, NothingToEstimateError]] = []
        found = False
        for part in self:
            if isinstance(part.data, NothingToEstimateError):
                empty.append((part, part.data))
            elif isinstance(part.data, PolyadsError):
                raise part.data
            else:
                found = True
                yield part, part.data
        if not found:
            raise empty[0][1]
        self.journal.warn(*(left_out(part, error) for part, error in empty))

    def _may_be_shown(self, part: Part) -> bool:
        if isinstance(part.data, PolyadsError):
            return not isinstance(part.data, NothingToEstimateError)
        return has_enough_units(part.data, dataclasses.replace(part.settings.model, min_units=self._least_units))

    def _announce(self, label: str, dataset: Dataset) -> None:
        levels = _levels_of_columns(dataset)
        if levels not in self._said:
            self._said.add(levels)
            self.journal.progress.say(levels)
        shared = self._parts.shared_notices
        self.journal.warn(*(notice if notice in shared else notice.about(label) for notice in dataset.notices))


def left_out(part: Part, error: PolyadsError) -> Notice:
    return Notice("left_out", f"Nothing is shown for {part.label}. {error}")


def _levels_of_columns(dataset: Dataset) -> str:
    levels = "; ".join(f"{name} on {','.join(dims) or 'no dim'}" for name, dims in dataset.resolved["levels"].items())
    return f"What each column depends on: {levels}." if levels else ""


def _refuse_overwriting(fitted: str | None, data: Any, settings: Settings) -> None:
    if fitted and os.path.exists(fitted):
        inputs = (*several(data), *settings.model.side_files)
        paths = [given for given in inputs if isinstance(given, str | os.PathLike) and os.path.exists(given)]
        if any(os.path.samefile(fitted, path) for path in paths):
            raise UsageError(f"--fitted {fitted} is also an input, and would be overwritten. Choose another name.")

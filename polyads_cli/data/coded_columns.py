"""Columns whose numbers stand for dates or labels. They stay numbers, and the formula is rewritten to suit them."""

import dataclasses
import re
from collections.abc import Callable, Iterable, Mapping, Sequence

import polars as pl

from polyads_cli.data.files.part import Coding
from polyads_cli.errors import Notice
from polyads_cli.spec.formula.calendars import Calendar
from polyads_cli.spec.formula.date_scales import DateScales
from polyads_cli.spec.formula.syntax import Formula, Node
from polyads_cli.spec.formula.value_labels import LabelReader, ValueLabels
from polyads_cli.spec.formula.values import number_in


class CodedColumns:
    """`values` has the columns that the expressions use. Warnings are added to `notices`."""

    def __init__(
        self, values: Mapping[str, pl.Series], coding_of: Callable[[str], Coding | None], notices: list[Notice]
    ) -> None:
        self._codings = {name: coding for name in values if (coding := coding_of(name))}
        calendars = {name: coding for name, coding in self._codings.items() if isinstance(coding, Calendar)}
        labels = {name: coding for name, coding in self._codings.items() if isinstance(coding, ValueLabels)}
        self._scales, self._labels = DateScales(values, calendars), LabelReader(values, labels, notices)

    def expressions(self, nodes: Iterable[Node]) -> tuple[Node, ...]:
        """Expressions that give what the user means by a date or a label. Their spelling is unchanged."""
        return tuple(self._scales.aligned(self._labels.with_numbers(node)) for node in nodes)

    def formula(self, formula: Formula) -> Formula:
        for term in formula.terms:
            for factor in term:
                self._labels.warn_of_slopes(factor)
        terms = tuple(map(self.expressions, formula.terms))
        return dataclasses.replace(formula, terms=terms, offsets=self.expressions(formula.offsets))

    def level_labels(self, terms: Sequence[str], references: Mapping[str, str]) -> dict[str, dict[str, str]]:
        """For each factor, the date or label of the levels that name a term or are left out as references."""
        found: dict[str, dict[str, str]] = {}
        for name, coding in self._codings.items():
            pattern = rf"(?:^|:){re.escape(name)}::([^:]+)"
            levels = [level for term in terms for level in re.findall(pattern, term)]
            for level in dict.fromkeys([*references.get(name, "").split(", "), *levels]):
                number = number_in(level)
                if number is not None and (text := coding.spelled(number)) and text != level:
                    found.setdefault(name, {})[level] = text
        return found

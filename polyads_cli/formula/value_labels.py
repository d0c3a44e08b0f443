"""The value labels of Stata and SPSS: in quotes, a label stands for its number or its code."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from polyads_cli.errors import Notice, UsageError
from polyads_cli.formula.syntax import (
    COMPARISONS,
    Categorical,
    Constant,
    Membership,
    Node,
    Number,
    Operation,
    Staggered,
    Text,
    Variable,
    bare,
    children,
    is_test,
    spelling,
    with_children,
)
from polyads_cli.formula.values import number_in

_SHOWN = 20  # labels that --show-values lists


@dataclass(frozen=True)
class ValueLabels:
    texts: Mapping[Any, str]
    """By number or, for a text variable of SPSS, by code."""

    @property
    def has_text_codes(self) -> bool:
        return any(isinstance(code, str) for code in self.texts)

    def numbers_of(self, text: str) -> list[Any]:
        return [number for number, label in self.texts.items() if label == text]

    def spelled(self, number: float) -> str | None:
        return self.texts.get(number)

    def of_level(self, level: str) -> str | None:
        """The label of a level as a term's name spells it. A code of digits may have been read as a number."""
        number = number_in(level)
        if level in self.texts or number is None:
            return self.texts.get(level)
        by_number = {number_in(code) if isinstance(code, str) else code: text for code, text in self.texts.items()}
        return by_number.get(number)

    def contradict(self, other: "ValueLabels") -> bool:
        """Whether a label has moved to the number of another, as when two columns were encoded one by one.

        Two parts of one code book may share a label too, as counties share names, but they agree on each number.
        """
        shared = set(self.texts.values()) & set(other.texts.values())
        pairs = ((text, other.texts.get(number, text)) for number, text in self.texts.items())
        return any(ours != theirs and (ours in shared or theirs in shared) for ours, theirs in pairs)


class LabelReader:
    """Rewrites expressions over some columns, of which those in `labels` have value labels."""

    def __init__(
        self, values: Mapping[str, pl.Series], labels: Mapping[str, ValueLabels], notices: list[Notice]
    ) -> None:
        self._values = values
        self._labels = labels
        self._notices = notices

    def with_numbers(self, node: Node) -> Node:
        """An expression with a number in the place of each label, and spelled as before."""
        node = with_children(node, [self.with_numbers(child) for child in children(node)])
        if isinstance(node, Categorical):
            return dataclasses.replace(node, references=self._constants(node.subject, node.references))
        if isinstance(node, Membership):
            return dataclasses.replace(node, options=self._constants(node.subject, node.options))
        if isinstance(node, Operation) and node.operator in COMPARISONS:
            return self._comparison(node)
        return node

    def warn_of_slopes(self, node: Node) -> None:
        """Warn of each labelled column whose numbers a term takes as amounts."""
        if isinstance(node, Categorical):
            if node.slope:
                self.warn_of_slopes(node.slope)
        elif isinstance(node, Variable):
            if node.name in self._labels and self._has_categories(node.name):
                finding = f"'{node.name}' has value labels, yet its numbers are used as amounts."
                remedy = f"If they stand for categories, write C({node.typed or node.name})."
                self._notices.append(Notice("labelled_slope", finding, remedy))
        elif not is_test(node) and not isinstance(node, Staggered):
            for child in children(node):
                self.warn_of_slopes(child)

    def _has_categories(self, name: str) -> bool:
        """A dummy is its own factor, and labels that no row has say nothing."""
        if not self._values[name].dtype.is_numeric():
            return False
        present = self._present(name)
        labelled = {number_in(str(code)) for code in self._labels[name].texts}
        return not present <= {0, 1} and not present.isdisjoint(labelled)

    def _present(self, name: str) -> set[float]:
        return set(self._values[name].unique().cast(pl.Float64, strict=False).drop_nulls())

    def _labelled(self, node: Node) -> str | None:
        column = bare(node)
        return column.name if isinstance(column, Variable) and column.name in self._labels else None

    def _comparison(self, node: Operation) -> Node:
        one, other = map(self._labelled, node.operands)
        if one and other and self._labels[one].contradict(self._labels[other]):
            finding = (
                f"{spelling(node)} compares numbers, but '{one}' and '{other}' give one value label to different "
                "numbers."
            )
            remedy = "Encode both with one set of labels, or store them as text."
            self._notices.append(Notice("labels_differ", finding, remedy))
        subject, text = node.operands if one else reversed(node.operands)
        if not isinstance(text, Text):
            return node
        numbers = self._constants(subject, [text])
        if len(numbers) == 1:
            return with_children(node, [numbers[0] if side is text else side for side in node.operands])
        if node.operator not in ("==", "!="):
            raise UsageError(f"Several numbers of '{spelling(subject)}' have the label {text.typed}. Write the number.")
        among = Membership(subject, numbers, typed=node.typed)
        return among if node.operator == "==" else Operation("not", (among,), typed=node.typed)

    def _constants(self, subject: Node, constants: Sequence[Constant]) -> tuple[Constant, ...]:
        name = self._labelled(subject)
        return tuple(read for one in constants for read in (self._read(name, one) if name else [one]))

    def _read(self, name: str, constant: Constant) -> Sequence[Constant]:
        if not isinstance(constant, Text):
            return [constant]
        labels = self._labels[name]
        codes = labels.numbers_of(constant.value)
        as_code: float | str | None = number_in(constant.value)
        is_in_column = as_code is not None and as_code in self._present(name)
        if labels.has_text_codes:
            is_in_column |= (
                constant.value in labels.texts or (self._values[name].cast(pl.String) == constant.value).any()
            )
            as_code = constant.value if is_in_column else None
        if as_code is None and not codes:
            raise UsageError(
                f"'{name}' has no value label {constant.typed}. Check its spelling and letter case; "
                "--show-values lists the labels.",
                ", ".join([*map(repr, labels.texts.values())][:_SHOWN]),
            )
        if codes and not is_in_column:
            return [(Text if labels.has_text_codes else Number)(code, typed=constant.typed) for code in codes]
        if codes and codes != [as_code]:
            noun = "code" if labels.has_text_codes else "number"
            finding = f"{constant.typed} is read as a {noun} of '{name}', but it is also the value label of another."
            remedy = (
                "Write the code that you mean."
                if labels.has_text_codes
                else "Write the number that you mean, without quotes."
            )
            self._notices.append(Notice("label_or_number", finding, remedy))
        return [constant]

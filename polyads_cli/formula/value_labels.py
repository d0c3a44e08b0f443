"""The value labels of Stata and SPSS: in quotes, a label stands for its number."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from polyads_cli.errors import Notice, UsageError
from polyads_cli.formula.date_scales import bare, is_test
from polyads_cli.formula.syntax import (
    COMPARISONS,
    Categorical,
    Constant,
    Membership,
    Node,
    Number,
    Operation,
    Text,
    Variable,
    children,
    spelling,
    with_children,
)
from polyads_cli.formula.values import number_in

_SHOWN = 20


@dataclass(frozen=True)
class ValueLabels:
    texts: Mapping[float, str]

    def numbers_of(self, text: str) -> list[float]:
        return [number for number, label in self.texts.items() if label == text]

    def spelled(self, number: float) -> str | None:
        return self.texts.get(number)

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
        self._values, self._labels, self._notices = values, labels, notices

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
                message = (
                    f"'{node.name}' has value labels, yet its numbers are used as amounts. If they stand for "
                    f"categories, write C({node.typed or node.name})."
                )
                self._notices.append(Notice("labelled_slope", message))
        elif not is_test(node):
            for child in children(node):
                self.warn_of_slopes(child)

    def _has_categories(self, name: str) -> bool:
        """A dummy is its own factor, and labels that no row has say nothing."""
        if not self._values[name].dtype.is_numeric():
            return False
        present = self._present(name)
        return not present <= {0, 1} and not present.isdisjoint(self._labels[name].texts)

    def _present(self, name: str) -> set[float]:
        return set(self._values[name].unique().cast(pl.Float64, strict=False).drop_nulls())

    def _labelled(self, node: Node) -> str | None:
        column = bare(node)
        return column.name if isinstance(column, Variable) and column.name in self._labels else None

    def _comparison(self, node: Operation) -> Node:
        one, other = map(self._labelled, node.operands)
        if one and other and self._labels[one].contradict(self._labels[other]):
            message = (
                f"{spelling(node)} compares numbers, but '{one}' and '{other}' give one value label to different "
                "numbers. Encode both with one set of labels, or store them as text."
            )
            self._notices.append(Notice("labels_differ", message))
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
        labels, spelled = self._labels[name], number_in(constant.value)
        numbers = labels.numbers_of(constant.value)
        if spelled is None and not numbers:
            raise UsageError(
                f"'{name}' has no value label {constant.typed}. Check its spelling and letter case; "
                "--show-values lists the labels.",
                ", ".join([*map(repr, labels.texts.values())][:_SHOWN]),
            )
        if numbers and (spelled is None or spelled not in self._present(name)):
            return [Number(number, typed=constant.typed) for number in numbers]
        if numbers and numbers != [spelled]:
            message = (
                f"{constant.typed} is read as a number of '{name}', but it is also the value label of another. "
                "Write the number that you mean, without quotes."
            )
            self._notices.append(Notice("label_or_number", message))
        return [constant]

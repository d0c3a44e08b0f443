"""Read linear expressions in the terms of a result, such as `2*a - b = 1`.

Term names hold brackets, commas and signs of their own, so no fixed grammar can cut them out. The reader takes the
longest known name at each place instead.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from polyads_cli.errors import UsageError, suggest
from polyads_cli.reporting.terms import require

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_AFTER_NAME = re.compile(r"$|[-+*/=,)\s]")
_MAX_NESTING = 30


@dataclass(frozen=True)
class Linear:
    """The sum of `constant` and each term's coefficient times its weight."""

    weights: dict[str, float]
    constant: float = 0.0

    def plus(self, other: "Linear") -> "Linear":
        terms = {**self.weights, **other.weights}
        weights = {term: self.weights.get(term, 0) + other.weights.get(term, 0) for term in terms}
        return Linear({term: weight for term, weight in weights.items() if weight}, self.constant + other.constant)

    def times(self, factor: float) -> "Linear":
        return Linear(
            {term: weight * factor for term, weight in self.weights.items() if factor}, self.constant * factor
        )


def read_linear(text: str, terms: Sequence[str], flag: str) -> Linear:
    """An expression, or an equation as its left side minus its right."""
    reader = _Reader(text, terms, flag)
    linear = reader.sum()
    if reader.take("==") or reader.take("="):
        linear = linear.plus(reader.sum().times(-1))
    if reader.rest():
        raise reader.error("expected +, -, *, / or =.")
    if not linear.weights:
        raise UsageError(f"{flag} '{text}' has no term, or its terms cancel. Write it as in '2*a - b'.")
    if not all(map(math.isfinite, [linear.constant, *linear.weights.values()])):
        raise UsageError(f"{flag} '{text}' has a number that is too large.")
    return linear


def split_list(text: str, terms: Sequence[str]) -> list[str]:
    """Cut at the commas that lie outside brackets and term names."""
    items, start, depth, at = [], 0, 0, 0
    while at < len(text):
        if name := _longest_name(text[at:], terms):
            at += len(name)
            continue
        depth += (text[at] in "({") - (text[at] in ")}")
        if text[at] == "," and depth <= 0:
            items.append(text[start:at])
            start = at + 1
        at += 1
    return [item.strip() for item in [*items, text[start:]]]


def _longest_name(text: str, terms: Sequence[str]) -> str:
    return max((t for t in terms if text.startswith(t) and _AFTER_NAME.match(text, len(t))), key=len, default="")


class _Reader:
    def __init__(self, text: str, terms: Sequence[str], flag: str) -> None:
        self.text, self.terms, self.flag = text, terms, flag
        self.at = 0
        self.depth = 0

    def rest(self) -> str:
        rest = self.text[self.at :].lstrip()
        self.at = len(self.text) - len(rest)
        return rest

    def take(self, sign: str) -> bool:
        found = self.rest().startswith(sign)
        self.at += len(sign) * found
        return found

    def error(self, what: str) -> UsageError:
        return UsageError(f"{self.flag}: {what}\n  {self.text}\n  {' ' * self.at}^")

    def sum(self) -> Linear:
        total = self.product()
        while self.rest().startswith(("+", "-")):
            sign = -1 if self.rest()[0] == "-" else 1
            self.at += 1
            total = total.plus(self.product().times(sign))
        return total

    def product(self) -> Linear:
        left = self.factor()
        while self.rest().startswith(("*", "/")):
            divides = self.rest()[0] == "/"
            self.at += 1
            right = self.factor()
            if right.weights and (divides or left.weights):
                raise self.error("this is not linear. Multiply and divide terms by numbers only.")
            if divides and not right.constant:
                raise self.error("this divides by zero.")
            if right.weights:
                left = right.times(left.constant)
            else:
                left = left.times(1 / right.constant if divides else right.constant)
        return left

    def factor(self) -> Linear:
        self.depth += 1
        if self.depth > _MAX_NESTING:
            raise self.error(f"brackets and signs are nested more than {_MAX_NESTING} deep.")
        linear = self._factor()
        self.depth -= 1
        return linear

    def _factor(self) -> Linear:
        if name := _longest_name(self.rest(), self.terms):
            self.at += len(name)
            return Linear({name: 1.0})
        if self.take("-"):
            return self.factor().times(-1)
        if self.take("+"):
            return self.factor()
        if self.take("("):
            inner = self.sum()
            if not self.take(")"):
                raise self.error("a closing bracket is missing.")
            return inner
        if self.take("mean("):
            return self._mean()
        if number := _NUMBER.match(self.text, self.at):
            self.at = number.end()
            return Linear({}, float(number[0]))
        word = re.split(r"[\s=,]", self.rest())[0]
        if not word:
            raise self.error("expected a term or a number.")
        raise self.error(f"there is no term '{word}'.{suggest(word, self.terms)}")

    def _mean(self) -> Linear:
        depth = 1
        for end in range(self.at, len(self.text)):
            depth += (self.text[end] == "(") - (self.text[end] == ")")
            if not depth:
                listed = split_list(self.text[self.at : end], self.terms)
                found = dict.fromkeys(t for item in listed for t in require(item, self.terms, self.flag))
                self.at = end + 1
                return Linear({term: 1 / len(found) for term in found})
        raise self.error("a closing bracket is missing.")

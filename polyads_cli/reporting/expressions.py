"""Read expressions in the terms of a result, such as `2*a - b = 1` or `100 * (exp(a) - 1)`.

Term names hold brackets, commas and signs of their own, so no fixed grammar can cut them out. The reader takes the
longest known name at each place instead.
"""

import math
import operator
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field

from polyads_cli.errors import UsageError, suggest
from polyads_cli.reporting.terms import require

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_AFTER_NAME = re.compile(r"$|[-+*/^=,)\s]")
_CALL = re.compile(r"(\w+)\(")
_MAX_NESTING = 30
# Each function with its derivative. That of abs is not defined at zero.
_FUNCTIONS: dict[str, tuple[Callable[[float], float], Callable[[float], float]]] = {
    "exp": (math.exp, math.exp),
    "log": (math.log, lambda x: 1 / x),
    "sqrt": (math.sqrt, lambda x: 0.5 / math.sqrt(x)),
    "abs": (abs, lambda x: x / abs(x)),
}


@dataclass(frozen=True)
class Linear:
    """An expression's value at some coefficients, and its derivative in each of them.

    At zero, that describes a linear expression in full: `constant`, plus each coefficient times its weight. At the
    estimates, it is what the delta method needs.
    """

    weights: dict[str, float]
    constant: float = 0.0
    passed_over: tuple[str, ...] = field(default=(), compare=False)
    """The terms that a pattern in mean() or sum() matched, and that this result's model lacks."""


def read_linear(text: str, terms: Sequence[str], flag: str, absent: Collection[str] = ()) -> Linear:
    """A linear expression, or an equation as its left side minus its right. `absent` are those that a result lacks."""
    linear = _Reader(text, terms, flag, absent, None).read()
    if not all(map(math.isfinite, [linear.constant, *linear.weights.values()])):
        raise UsageError(f"{flag} '{text}' has a number that is too large, or not defined.")
    return linear


def read_at(text: str, terms: Sequence[str], estimates: Mapping[str, float], absent: Collection[str] = ()) -> Linear:
    """Any expression, at these estimates. What is not defined there, or needs another estimate, is NaN."""
    return _Reader(text, terms, "--nlcom", absent, estimates).read()


def split_list(text: str, terms: Sequence[str]) -> list[str]:
    """Cut at the commas that lie outside brackets and term names."""
    items = []
    start = 0
    depth = 0
    at = 0
    while at < len(text):
        if name := _longest_name(text[at:], terms):
            at += len(name)
            continue
        if text[at] in "({":
            depth += 1
        elif text[at] in ")}":
            depth -= 1
        elif text[at] == "," and depth <= 0:
            items.append(text[start:at])
            start = at + 1
        at += 1
    return [item.strip() for item in [*items, text[start:]]]


def _longest_name(text: str, terms: Sequence[str]) -> str:
    return max((t for t in terms if text.startswith(t) and _AFTER_NAME.match(text, len(t))), key=len, default="")


def _chain(value: float, *parts: tuple[Linear, float]) -> Linear:
    """The chain rule, for a function with this value. Each argument comes with the function's derivative in it."""
    weights: dict[str, float] = {}
    for part, derivative in parts:
        for term, weight in part.weights.items():
            weights[term] = weights.get(term, 0) + derivative * weight
    return Linear({term: weight for term, weight in weights.items() if weight}, value)


def _add(left: Linear, right: Linear, sign: int) -> Linear:
    return _chain(left.constant + sign * right.constant, (left, 1), (right, sign))


def _or_nan(function: Callable[..., float], *arguments: float) -> float:
    try:
        return function(*arguments)
    except (ArithmeticError, ValueError):
        return math.nan


class _Reader:
    """Recursive descent, which computes as it reads. Without `estimates`, the expression must be linear."""

    def __init__(
        self,
        text: str,
        terms: Sequence[str],
        flag: str,
        absent: Collection[str],
        estimates: Mapping[str, float] | None,
    ) -> None:
        self._text = text
        self._terms = terms
        self._flag = flag
        self._absent = absent
        self._estimates = estimates
        self._passed_over: list[str] = []
        self._at = 0
        self._depth = 0

    def read(self) -> Linear:
        total = self._sum()
        if self._take("==") or self._take("="):
            total = _add(total, self._sum(), -1)
        if self._rest():
            raise self._error("expected +, -, *, /, ^ or =.")
        # At given estimates, or with terms passed over, the weights can vanish in a sound expression.
        if not total.weights and not self._estimates and not self._passed_over:
            raise UsageError(f"{self._flag} '{self._text}' has no term, or its terms cancel. Write it as in '2*a - b'.")
        return Linear(total.weights, total.constant, tuple(dict.fromkeys(self._passed_over)))

    def _rest(self) -> str:
        rest = self._text[self._at :].lstrip()
        self._at = len(self._text) - len(rest)
        return rest

    def _take(self, sign: str) -> bool:
        if not self._rest().startswith(sign):
            return False
        self._at += len(sign)
        return True

    def _error(self, what: str) -> UsageError:
        return UsageError(f"{self._flag}: {what}\n  {self._text}\n  {' ' * self._at}^")

    def _require_linear(self, is_linear: bool) -> None:
        if not is_linear and self._estimates is None:
            raise self._error("this is not linear. Multiply and divide terms by numbers only, or give it to --nlcom.")

    def _sum(self) -> Linear:
        total = self._product()
        while True:
            if self._take("+"):
                total = _add(total, self._product(), 1)
            elif self._take("-"):
                total = _add(total, self._product(), -1)
            else:
                return total

    def _product(self) -> Linear:
        left = self._signed()
        while True:
            if self._take("*"):
                right = self._signed()
                self._require_linear(not (left.weights and right.weights))
            elif self._take("/"):
                right = self._reciprocal(self._signed())
            else:
                return left
            left = _chain(left.constant * right.constant, (left, right.constant), (right, left.constant))

    def _reciprocal(self, divisor: Linear) -> Linear:
        self._require_linear(not divisor.weights)
        if not divisor.weights and not divisor.constant:
            raise self._error("this divides by zero.")
        value = _or_nan(operator.truediv, 1, divisor.constant)
        return _chain(value, (divisor, -value * value))

    def _signed(self) -> Linear:
        self._depth += 1
        if self._depth > _MAX_NESTING:
            raise self._error(f"brackets and signs are nested more than {_MAX_NESTING} deep.")
        if _longest_name(self._rest(), self._terms):  # A name may start with a sign.
            value = self._power()
        elif self._take("-"):
            value = _add(Linear({}), self._signed(), -1)
        elif self._take("+"):
            value = self._signed()
        else:
            value = self._power()
        self._depth -= 1
        return value

    def _power(self) -> Linear:
        base = self._atom()
        if not (self._take("^") or self._take("**")):
            return base
        exponent = self._signed()
        self._require_linear(not (base.weights or exponent.weights))
        value = _or_nan(math.pow, base.constant, exponent.constant)
        in_base = exponent.constant * _or_nan(math.pow, base.constant, exponent.constant - 1)
        in_exponent = value * _or_nan(math.log, base.constant)
        return _chain(value, (base, in_base), (exponent, in_exponent))

    def _atom(self) -> Linear:
        if name := _longest_name(self._rest(), self._terms):
            self._at += len(name)
            return self._term(name)
        if self._take("("):
            return self._bracketed()
        if number := _NUMBER.match(self._text, self._at):
            self._at = number.end()
            return Linear({}, float(number[0]))
        call = _CALL.match(self._text, self._at)
        if call and call[1] in ("mean", "sum", *_FUNCTIONS):
            self._at = call.end()
            return self._function(call[1]) if call[1] in _FUNCTIONS else self._aggregate(call[1])
        word = re.split(r"[\s=,]", self._rest())[0]
        if not word:
            raise self._error("expected a term or a number.")
        functions = f" The functions are mean, sum, {', '.join(_FUNCTIONS)}." if call else ""
        raise self._error(f"there is no term '{word}'.{suggest(word, self._terms)}{functions}")

    def _term(self, name: str) -> Linear:
        return Linear({name: 1.0}, 0.0 if self._estimates is None else self._estimates.get(name, math.nan))

    def _bracketed(self) -> Linear:
        inner = self._sum()
        if not self._take(")"):
            raise self._error("a closing bracket is missing.")
        return inner

    def _function(self, name: str) -> Linear:
        function, derivative = _FUNCTIONS[name]
        argument = self._bracketed()
        self._require_linear(not argument.weights)
        return _chain(_or_nan(function, argument.constant), (argument, _or_nan(derivative, argument.constant)))

    def _aggregate(self, name: str) -> Linear:
        """The mean or sum of some terms and patterns. A pattern passes over the terms that a result lacks."""
        found: list[str] = []
        for item in split_list(self._up_to_closing_bracket(), self._terms):
            matched = require(item, self._terms, self._flag)
            # If it lacks them all, they stay, and it has no answer.
            present = [term for term in matched if term not in self._absent] or matched
            self._passed_over += [term for term in matched if term not in present]
            found += present
        parts = [self._term(term) for term in dict.fromkeys(found)]
        weight = 1 / len(parts) if name == "mean" else 1.0
        return _chain(weight * sum(part.constant for part in parts), *((part, weight) for part in parts))

    def _up_to_closing_bracket(self) -> str:
        start = self._at
        depth = 1
        for end in range(start, len(self._text)):
            if self._text[end] == "(":
                depth += 1
            elif self._text[end] == ")":
                depth -= 1
            if not depth:
                self._at = end + 1
                return self._text[start:end]
        raise self._error("a closing bracket is missing.")

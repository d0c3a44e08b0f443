"""Numbers as tables show them."""

from dataclasses import dataclass

UNKNOWN = "n/a"
_USUAL_DIGITS = 4
# From here on, the digits of a whole number are too many to read at a glance.
_LARGEST_IN_FULL = 1e9


class Figure(str):
    """A formatted number, as opposed to words. If it shows just one, `value` is that number unrounded."""

    value: float | None

    def __new__(cls, text: str, value: float | None = None) -> "Figure":
        figure = super().__new__(cls, text)
        figure.value = value
        return figure

    def between(self, before: str, after: str) -> "Figure":
        """The same number in brackets, or with stars."""
        return Figure(f"{before}{self}{after}", self.value)


def number(value: float | None, digits: int = _USUAL_DIGITS) -> Figure:
    """A number to so many significant digits, so that no unit of measure rounds it to nothing."""
    if value is None:
        return Figure(UNKNOWN)
    if value == 0:
        return Figure("0", value)
    if 10**digits - 0.5 <= abs(value) < _LARGEST_IN_FULL:
        return Figure(f"{value:.0f}", value)
    return Figure(f"{value:#.{digits}g}".replace(".e", "e").rstrip("."), value)


def fixed(value: float | None, decimals: int) -> Figure:
    if value is None:
        return Figure(UNKNOWN)
    if abs(value) >= _LARGEST_IN_FULL:
        return Figure(f"{value:.{max(decimals, 3)}e}", value)
    return Figure(f"{value:.{decimals}f}", value)


def whole(value: float | None) -> Figure:
    return Figure(UNKNOWN) if value is None else Figure(f"{value:,.0f}", value)


def p_value(value: float | None, decimals: int = 4) -> Figure:
    smallest = 10**-decimals
    if value is not None and value < smallest:
        return Figure(f"<{smallest:.{decimals}f}", value)
    return fixed(value, decimals)


def percent(share: float | None, digits: int = 3) -> Figure:
    if share is None:
        return Figure(UNKNOWN)
    rounded = float(f"{100 * share:.{digits}g}")
    return Figure(f"{rounded:.12g}%", share)


def confidence_text(confidence: float) -> str:
    """A confidence level in full: 0.9999 is not 100%."""
    return percent(confidence, 10)


@dataclass(frozen=True)
class Rounding:
    """How a table rounds its estimates: to fixed decimals if these are given, and else to significant digits."""

    digits: int | None = None
    decimals: int | None = None

    def show(self, value: float | None, more_digits: int = 0) -> Figure:
        if self.decimals is not None:
            return fixed(value, self.decimals)
        return number(value, (self.digits or _USUAL_DIGITS) + more_digits)

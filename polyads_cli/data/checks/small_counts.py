"""Signs that small counts were hidden or rounded, to protect the people behind them."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from polyads_cli.advice import phrases
from polyads_cli.errors import Notice
from polyads_cli.methods.registry import CHOICES
from polyads_cli.spec.options import ModelOptions

# How many times more cells have the smallest count than the next two counts lead one to expect.
_HEAP = 1.5
# A heap with less of the total count cannot move a method that needs only the mean to be right.
_HARMLESS_HEAP = 0.01
# With fewer cells, any pattern in the counts may be chance.
_LEAST_CELLS = 20
# So many cells at the smallest count, and none below it, suggest a cut.
_CELLS_AT_A_CUT = 10
# Without such a pile, a smallest count from here up still does.
_HIGH_FLOOR = 3


def altered_small_counts(
    counts: np.ndarray, model: ModelOptions, show_values: bool, has_zeros: Callable[[], bool]
) -> Iterator[Notice]:
    """`has_zeros` says whether enough cells are read as zero, or as under the floor, to have hidden small counts."""
    smallest = counts.min()
    if smallest <= 1 or smallest % 1:
        return
    at_smallest, second, third = (int((counts == smallest + step).sum()) for step in range(3))
    wording = _Wording(smallest, show_values)
    uses_sizes = model.model != "logit"
    has_no_floor = not model.min_count

    if uses_sizes and has_no_floor and at_smallest >= _LEAST_CELLS and not (counts % smallest).any():
        yield wording.multiples()
    elif uses_sizes and _is_heap(at_smallest, second, third):
        share = smallest * at_smallest / counts.sum()
        if share >= _HARMLESS_HEAP or CHOICES[model.method].needs_counts:
            yield wording.heap(share)
    elif smallest > model.min_count:
        is_high = smallest >= _HIGH_FLOOR and has_no_floor and len(counts) >= _LEAST_CELLS
        if (at_smallest >= _CELLS_AT_A_CUT or is_high) and has_zeros():
            yield wording.hidden("high" if has_no_floor else "above --min-count")


def _is_heap(first: int, second: int, third: int) -> bool:
    """Whether the numbers of cells with three counts in a row fall too fast at first, by three standard errors."""
    if not second or not third:
        return False
    return math.log(first * third / second**2 / _HEAP) > 3 * math.sqrt(1 / first + 4 / second + 1 / third)


class _Wording:
    """The smallest count is a cell's value, so it is written K unless `--show-values` allows it."""

    def __init__(self, smallest: float, show_values: bool) -> None:
        self._floor = f"{smallest:.0f}" if show_values else "K"
        self._above = f"{smallest + 1:.0f}" if show_values else "K+1"
        self._ending = "." if show_values else ". --show-values prints K."

    def multiples(self) -> Notice:
        return Notice(
            "rounded_counts",
            f"All counts are multiples of the smallest, {self._floor}, as if they were rounded or weighted.",
            f"Then they are not Poisson: {phrases.FOR_ROUNDED_COUNTS}. But if smaller counts were hidden, give "
            f"--min-count {self._floor}, which needs {phrases.FLOOR_NEEDS}{self._ending}",
        )

    def heap(self, share: float) -> Notice:
        remedy = (
            f"Only if the dispersion is near 1, give --min-count {self._above}, where that count is {self._floor}; "
            f"it needs {phrases.FLOOR_NEEDS}{self._ending}"
        )
        if share < _HARMLESS_HEAP:
            remedy = f"{phrases.HEAP_IS_HARMLESS} {remedy}"
        return Notice(
            "rounded_counts",
            f"Cells with {share:.1%} of the total are heaped at the smallest count, as if smaller ones were rounded "
            "up to it.",
            remedy,
        )

    def hidden(self, how_high: str) -> Notice:
        return Notice(
            "hidden_small_counts",
            f"The smallest positive count is {how_high}, as if smaller ones were hidden. Reading those as zeros biases "
            "the fit.",
            f"If counts under {self._floor} are hidden, give --min-count {self._floor}, which needs "
            f"{phrases.FLOOR_NEEDS}{self._ending}",
        )

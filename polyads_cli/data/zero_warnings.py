"""Signs in the counts that zeros or small counts are not what they seem."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from polyads_cli.errors import Notice
from polyads_cli.spec.effects import Effects
from polyads_cli.spec.options import Model

_MANY_LONE_NODES = 0.02
_HEAP = 1.5  # How many times more cells have the smallest count than the next two counts lead one to expect.
_LEAST_CELLS = 20

SINGLE_EVENTS = Notice(
    "single_events",
    "No cell has more than one row, so --count-rows makes every count 1. If the file holds counts, name their column "
    "in its place. If it lists links, give --model logit.",
)
_HARMLESS_HEAP = 0.01  # Of the total count.


def altered_small_counts(counts: np.ndarray, sizes: Sequence[int], model: Model, show_values: bool) -> Iterator[Notice]:
    """Counts that were hidden or rounded to protect the people behind them."""
    smallest = counts.min()
    if smallest <= 1 or smallest % 1:
        return
    at_smallest, second, third = (int((counts == smallest + step).sum()) for step in range(3))
    floor, above = (f"{smallest:.0f}", f"{smallest + 1:.0f}") if show_values else ("K", "K+1")
    prints = " --show-values prints K." * (not show_values)
    needs = "which needs --method polyads and --model poisson"
    uses_sizes = model.model != "logit"
    if uses_sizes and not model.min_count and at_smallest >= _LEAST_CELLS and not (counts % smallest).any():
        yield Notice(
            "rounded_counts",
            f"All counts are multiples of the smallest, {floor}, as if they were rounded or weighted. Then they are "
            "not Poisson: give --method debiased or ppml, which need only their mean to be right. But if smaller "
            f"counts were hidden, give --min-count {floor}, {needs}.{prints}",
        )
    elif uses_sizes and _is_heap(at_smallest, second, third):
        share = smallest * at_smallest / counts.sum()
        if share >= _HARMLESS_HEAP or model.method not in ("ppml", "debiased"):
            little = "That is too little to move --method debiased or ppml. " * bool(share < _HARMLESS_HEAP)
            yield Notice(
                "rounded_counts",
                f"Cells with {share:.1%} of the total are heaped at the smallest count, as if smaller ones were "
                f"rounded up to it. {little}Only if the dispersion is near 1, give --min-count {above}, where that "
                f"count is {floor}; it needs --method polyads and --model poisson.{prints}",
            )
    elif smallest <= model.min_count or len(counts) > 0.9 * math.prod(sizes):
        return
    elif at_smallest >= 10 or (smallest >= 3 and not model.min_count and len(counts) >= _LEAST_CELLS):
        yield Notice(
            "hidden_small_counts",
            f"The smallest positive count is {'above --min-count' if model.min_count else 'high'}, as if smaller ones "
            f"were hidden. Reading those as zeros biases the fit. If counts under {floor} are hidden, give --min-count "
            f"{floor}, {needs}.{prints}",
        )


def _is_heap(first: int, second: int, third: int) -> bool:
    """Whether the numbers of cells with three counts in a row fall too fast at first, by three standard errors."""
    if not second or not third:
        return False
    return math.log(first * third / second**2 / _HEAP) > 3 * math.sqrt(1 / first + 4 / second + 1 / third)


def unlisted_zeros(n_rows: int, zeros: int, sizes: Sequence[int], model: Model) -> Iterator[Notice]:
    """If only positive cells are observed, being observed depends on the count."""
    if not zeros and n_rows < math.prod(sizes):
        advice = "--absent zero, or add their rows"
        if model.model == "poisson":
            advice += ", or with --method polyads give --min-count 1 as well"
        yield Notice(
            "no_zero_rows",
            "Under --absent unobserved, no cell is a zero, since no row has a count of 0. If zeros occur and were left "
            f"out of the file, the fit is biased: give {advice}.",
        )


def unlisted_nodes(edges: np.ndarray, sizes: Sequence[int], effects: Effects) -> Iterator[Notice]:
    """A polyad along one dim can reach a node that has no edge. Many nodes with one edge suggest some with none."""
    for axis in dict.fromkeys(min(family) for family in effects.families if len(family) == 1):
        degrees, dim = np.bincount(edges[:, axis], minlength=sizes[axis]), effects.dims[axis]
        lone = int(np.count_nonzero(degrees == 1))
        if degrees.all() and lone >= max(3, _MANY_LONE_NODES * len(degrees)):
            yield Notice(
                "unlisted_nodes",
                f"{lone:,} nodes of {dim} have a single edge, so others may have none and be missing from the edge "
                f"list. No fixed effect tells the nodes of {dim} apart, so leaving them out biases the fit. Add a row "
                "with a count of 0 for each.",
            )

"""What the simulated designs have in common."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from polyads_cli.errors import UsageError

BLOCK_CELLS = 2**18


@dataclass(frozen=True)
class Network:
    """One draw. The edge list comes in `n_blocks` parts, which are drawn as they are read, and only once."""

    blocks: Iterable[pl.DataFrame]
    n_blocks: int = 1
    nodes: Mapping[str, pl.DataFrame] = field(default_factory=dict)


def row_blocks(rows: int, cells_per_row: int) -> list[slice]:
    """Ranges of first-axis nodes, each small enough to stay in the processor's cache."""
    step = max(1, BLOCK_CELLS // cells_per_row)
    return [slice(start, min(start + step, rows)) for start in range(0, rows, step)]


def gathered(blocks: Iterable[pl.DataFrame], rows: int) -> Iterator[pl.DataFrame]:
    """The same rows in parts of at least `rows`, but for the last."""
    waiting: list[pl.DataFrame] = []
    held = 0
    for block in blocks:
        waiting.append(block)
        held += block.height
        if held >= rows:
            yield pl.concat(waiting, rechunk=True)
            waiting = []
            held = 0
    if waiting:
        yield pl.concat(waiting, rechunk=True)


def solve_constant(density_at: Callable[[float], float], density: float) -> float:
    """The constant of the index that gives a wanted density, by bisection."""
    low, high = -60.0, 15.0
    if density_at(high) < density:
        raise UsageError("This density needs counts in the millions. Lower --density, or raise --gamma.")
    while high - low > 1e-7:
        middle = (low + high) / 2
        if density_at(middle) < density:
            low = middle
        else:
            high = middle
    return (low + high) / 2


def draw_by_weight(rng: np.random.Generator, weights: np.ndarray, number: int) -> np.ndarray:
    """Positions drawn with replacement, in proportion to their weights."""
    bounds = np.cumsum(weights)
    return np.searchsorted(bounds[:-1], rng.random(number) * bounds[-1], side="right")

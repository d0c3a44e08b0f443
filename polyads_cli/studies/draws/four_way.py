"""The paper's four-way design. The edge list holds the cells where the count or x is not zero."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from polyads_cli.studies.designs import FourWay
from polyads_cli.studies.draws.network import Network, draw_by_weight, row_blocks

CONSTANT = -7.0
RADIUS = 5
SECTORS, PERIODS = FourWay.sectors, FourWay.periods


def draw_four_way(design: FourWay, rng: np.random.Generator) -> Network:
    blocks = row_blocks(design.size, design.size * SECTORS * PERIODS)
    return Network(_blocks(design, blocks, rng), len(blocks))


def _blocks(design: FourWay, blocks: list[slice], rng: np.random.Generator) -> Iterator[pl.DataFrame]:
    size = design.size

    def effect(*shape: int) -> np.ndarray:
        return np.exp(rng.standard_normal(shape))

    by_jkt = np.exp(CONSTANT) * effect(size, SECTORS, PERIODS)
    reached = np.zeros((SECTORS, PERIODS), dtype=bool)
    reached[design.first_sector - 1 :, design.first_period - 1 :] = True
    for block in blocks:
        rows = block.stop - block.start
        mean = by_jkt * effect(rows, 1, SECTORS, PERIODS)
        mean *= effect(rows, size, 1, PERIODS)
        mean *= effect(rows, size, SECTORS, 1)
        shape, mean = mean.shape, mean.ravel()
        near = np.flatnonzero(np.abs(np.arange(block.start, block.stop)[:, None] - np.arange(size)) <= RADIUS)
        shocked = (near[:, None] * reached.size + np.flatnonzero(reached)).ravel()
        x = rng.random(len(shocked))
        y = rng.poisson(mean[shocked] * np.exp(design.truth["x"] * x))
        # The other cells are nearly all zero: draw their total, and then where each unit falls.
        mean[shocked] = 0
        others, counts = np.unique(draw_by_weight(rng, mean, rng.poisson(mean.sum())), return_counts=True)
        cells = np.concatenate([shocked, others])
        order = np.argsort(cells)
        ids = np.array(np.unravel_index(cells[order], shape), dtype=np.int32) + 1
        ids[0] += block.start
        yield pl.DataFrame(
            {
                **dict(zip(design.dims, ids, strict=True)),
                "y": np.concatenate([y, counts])[order],
                "x": np.concatenate([x, np.zeros(len(others))])[order],
            }
        )

"""Means at given coefficients, on dummies. It shares no code with the product."""

import numpy as np
import polars as pl

from tests.methods.ppml import dense

KEYS = ["i", "j", "t"]


def design_of(frame, effects):
    """The dummies of effects such as `i^t` and `i[t]`."""
    blocks = []
    for effect in effects.split(" + "):
        keys, _, slope = effect.rstrip("]").partition("[")
        blocks.append(dense.dummies([dense.codes(*(frame[key].to_numpy() for key in keys.split("^")))]))
        if slope:
            blocks.append(blocks[-1] * frame[slope].to_numpy()[:, None])
    return np.column_stack(blocks)


def balanced(y, design, offset, weights=1.0):
    """The means exp(offset + design a) that match the totals of y. Those of separated zeros are 0."""
    kept = ~dense.separated(y, design)
    basis, w = dense.basis(design[kept]), (weights * np.ones(len(y)))[kept]
    index = basis @ basis.T @ (np.log(y[kept] + 0.5) - offset[kept]) + offset[kept]
    for _ in range(60):
        mean = np.exp(index)
        step = basis @ np.linalg.solve(basis.T * (w * mean) @ basis, basis.T @ (w * (y[kept] - mean)))
        index += step / max(1, np.abs(step).max())
    means = np.zeros(len(y))
    means[kept] = np.exp(index)
    return means


def before_and_after(frame, effects, index, new_index, hold=None, weights=1.0):
    before = balanced(frame["y"].to_numpy().astype(float), design_of(frame, effects), index, weights)
    after = before * np.exp(new_index - index)
    if hold:
        on = before > 0
        after[on] = balanced(before[on], design_of(frame, hold)[on], np.log(after[on]))
    return before, after


def on_rows(frame, fitted, column):
    """A column of the fitted values, with 0 where a cell has no row."""
    joined = frame.select(KEYS).join(fitted, on=KEYS, how="left", maintain_order="left")
    return joined.select(pl.col(column).fill_null(0)).to_series().to_numpy()

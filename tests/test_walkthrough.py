"""The numbers of docs/walkthrough.md are those of dense algebra, and those of the tool."""

import itertools
import math
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from polyads_cli import fit

PAGE = (Path(__file__).parent.parent / "docs" / "walkthrough.md").read_text(encoding="utf-8")


def table(header):
    lines = itertools.takewhile(bool, PAGE[PAGE.index(header) :].splitlines())
    return [[cell.strip(" `") for cell in line.strip("|").split("|")] for line in lines][2:]


CELLS = pl.DataFrame(table("| i | j | t |"), ["i", "j", "t", "y", "treated", "m", "x~", "h"], orient="row").cast(
    {"t": int, "y": int, "treated": int, "m": float, "x~": float, "h": float}
)


@pytest.mark.parametrize(("flags", "shown"), table("| method | estimate |"))
def test_the_tool_gives_the_estimates(flags, shown):
    method, *correction = flags.split(" --correction ")
    options = {"method": method, "correction": correction[0]} if correction else {"method": method}
    result = fit(CELLS, dims="i,j,t", formula="y ~ treated", absent="unobserved", **options)
    error = result.monte_carlo_error[0] if method != "ppml" else 0
    assert result.coefficients[0].estimate == pytest.approx(float(shown), abs=5e-4 + 3 * error)


def test_the_columns_follow_their_definitions():
    sets = [CELLS.select(pl.concat_str(*effect)).to_dummies().to_numpy() for effect in ("ij", "it", "jt")]
    dummies = np.hstack(sets)
    y, x, m = (CELLS[name].to_numpy() for name in ("y", "treated", "m"))
    assert np.c_[x, dummies].T @ (y - m) == pytest.approx(0, abs=2e-3)

    projection = dummies @ np.linalg.pinv(dummies.T @ (m[:, None] * dummies)) @ dummies.T
    demeaned = x - projection @ (m * x)
    leverage = m * np.diag(projection)
    assert CELLS["x~"].to_numpy() == pytest.approx(demeaned, abs=1e-3)
    assert CELLS["h"].to_numpy() == pytest.approx(leverage, abs=1e-3)
    assert f"ends at {m @ demeaned**2:.3f}" in PAGE
    assert f"or {demeaned @ leverage / 2:.2f}," in PAGE


def test_the_three_tables_are_all_that_have_the_margins():
    second = CELLS.filter(t=2)
    totals = CELLS["y"].to_numpy().reshape(-1, 2).sum(axis=1)
    nodes = second.select("i", "j").to_dummies().to_numpy().astype(int)
    listed = []
    for counts in itertools.product(*(range(total + 1) for total in totals)):
        if (nodes.T @ counts == nodes.T @ second["y"].to_numpy()).all():
            weight = math.prod(map(math.comb, totals, counts))
            listed.append([*counts, second["treated"].to_numpy() @ counts, weight])
    assert sorted(listed) == sorted([int(cell) for cell in row[1:]] for row in table("| table | a,U |"))

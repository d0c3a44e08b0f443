"""Grouping and finding rows of codes, against dictionaries, and the levels of columns that rest on it."""

import numpy as np
import polars as pl
import pytest

from polyads_cli.data.covariates import dependence
from polyads_cli.data.keys import (
    GrowingIndex,
    first_appearances,
    first_rows,
    group_rows,
    index_of_cells,
    occupied,
    run_starts,
)
from tests.data.loading import load, spelled_out


def numbered(rows, axes):
    numbers = {}
    return [numbers.setdefault(key, len(numbers)) for key in map(tuple, rows[:, axes].tolist())], numbers


def in_order(rows):
    return rows[np.lexsort(rows.T[::-1])]


@pytest.mark.slow
@pytest.mark.parametrize("is_sorted", [False, True])
@pytest.mark.parametrize(("n", "axes"), [(1, [0]), (700, []), (700, [0]), (700, [2, 0]), (90_000, [0, 1, 2])])
def test_rows_are_numbered_and_found_whatever_their_order(n, axes, is_sorted):
    random = np.random.default_rng(n)
    rows, probes = random.integers(-1, 70, (2, n, 3), np.int32)
    if is_sorted:
        rows = in_order(rows)
    expected, known = numbered(rows, axes)
    numbers, index = group_rows(rows, axes)
    assert numbers.tolist() == expected
    assert list(map(tuple, index.keys.tolist())) == list(known)
    assert numbers[first_rows(numbers, len(index))].tolist() == list(range(len(known)))
    nearly_in_order = in_order(rows)[np.argsort(np.arange(n) + random.uniform(0, 8, n))]
    for asked in (in_order(probes), in_order(rows[::50]), nearly_in_order, probes[:40], probes, probes[:0]):
        assert index.find(asked, axes).tolist() == [known.get(tuple(key), -1) for key in asked[:, axes].tolist()]


@pytest.mark.parametrize("axes", [[], [1], [2, 0], [0, 1, 2]])
def test_the_combinations_that_occur_are_marked_unless_they_are_too_many(axes):
    sizes = (5, 3, 11)
    rows = np.random.default_rng(0).integers(sizes, size=(50, 3)).astype(np.int32)
    assert np.argwhere(occupied(rows, axes, sizes)).tolist() == sorted(map(list, numbered(rows, axes)[1]))
    assert occupied(rows[:2], [0, 2], sizes) is None


def test_batches_are_numbered_as_the_whole_is():
    rows = np.random.default_rng(0).integers(40, size=(3000, 2), dtype=np.int32)
    expected, _ = numbered(rows, [0, 1])
    index = GrowingIndex(2)
    for start in range(0, len(rows), 700):
        known = len(index)
        numbers = index.add(rows[start : start + 700], (0, 1))
        assert numbers.tolist() == expected[start : start + 700]
        assert (start + first_appearances(numbers, known)).tolist() == list(
            map(expected.index, range(known, len(index)))
        )


def test_an_index_of_sorted_cells_shares_them():
    rows = in_order(np.random.default_rng(0).integers(9, size=(200, 2), dtype=np.int32))
    cells = rows[run_starts(rows)]
    np.testing.assert_array_equal(cells, np.unique(rows, axis=0))
    assert index_of_cells(cells).keys is cells
    assert index_of_cells(cells[::-1].copy()).find(cells, (0, 1)).tolist() == list(range(len(cells)))[::-1]


def test_levels_are_found_alike_in_batches(monkeypatch):
    random = np.random.default_rng(0)
    i, j, t = np.indices((9, 8, 5)).reshape(3, -1)
    frame = pl.DataFrame({"i": i, "j": j, "t": t, "y": random.poisson(2, len(i))}).with_columns(
        pair=random.normal(size=(9, 8))[i, j],
        late=(i == 8) * j + t,  # Its first rows depend on t alone.
        kind=pl.when(pl.col("y") != 3).then(pl.format("k{}", pl.col("j") % 3)),
    )
    frame = pl.concat(frame.filter(pl.col("y") > 0).iter_slices(50), rechunk=False)
    formula = "y ~ pair:t + late + pair:I(kind == 'k1'):t"
    whole = load(frame, "i,j,t", formula)
    monkeypatch.setattr(dependence, "_BATCH", 16)
    monkeypatch.setattr(dependence, "_QUICK_LOOK_ROWS", 3)
    batched = load(frame, "i,j,t", formula)
    assert batched.resolved["levels"] == {"pair": ["i", "j"], "late": ["i", "j", "t"], "kind": ["j"]}
    np.testing.assert_array_equal(spelled_out(batched), spelled_out(whole))

"""`--fitted` with no term, and at cells whose count is null."""

import numpy as np
import polars as pl
import pytest

from polyads_cli import NothingToEstimateError, fit, report
from tests.commands import codes, full_panel
from tests.prediction.by_hand import KEYS, balanced, design_of, on_rows

PANEL = full_panel(n=6, periods=4, mean=3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ppml", "polyads", "auto"])
@pytest.mark.parametrize("right", ["1", "offset(x)"])
def test_with_no_term_the_table_is_balanced(method, right, tmp_path):
    result = fit(PANEL, "i,j,t", f"y ~ {right} | i^t + j", method=method, fitted=True)
    offset = PANEL["x"].to_numpy() * (right != "1")
    expected = balanced(PANEL["y"].to_numpy(), design_of(PANEL, "i^t + j"), offset)
    assert on_rows(PANEL, result.fitted, "fitted") == pytest.approx(expected, rel=1e-6)
    assert result.fitted.columns == [*KEYS, "y", "fitted", "effect_i^t", "effect_j"]
    assert (result.coefficients, result.model["method"], result.n_cells) == ([], "ppml", result.fitted.height)
    assert "i^t" in str(report(result))


def test_no_term_and_no_means_is_nothing_to_estimate():
    with pytest.raises(NothingToEstimateError, match="--fitted"):
        fit(PANEL, "i,j,t", "y ~ 1", method="ppml")


def is_in_row_space(rows, known):
    return np.abs(rows - rows @ np.linalg.pinv(known) @ known).max(axis=1) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("effects", "share"), [("i^j + i^t + j^t", 0.3), ("i^t + j^t", 0.6), ("i^j[t] + t", 0.35)])
def test_a_null_count_gets_a_mean_exactly_where_the_others_settle_it(effects, share, seed):
    is_null = np.random.default_rng(seed).random(PANEL.height) < share
    # `twin` is collinear on the observed cells, and not at some others.
    panel = PANEL.with_columns(
        y=pl.when(pl.Series(~is_null)).then("y"), twin=2 * pl.col("x") + ((pl.col("i") == 0) & pl.Series(is_null))
    )
    options = {"method": "ppml", "what_if": "size=size * (1 + (j < 2))", "hold": "i^t", "fitted": True}
    result = fit(panel.with_columns(size=1), "i,j,t", f"y ~ x + twin + offset(log(size)) | {effects}", **options)

    x, design = panel["x"].to_numpy(), design_of(panel, effects)
    index = result.coefficients[0].estimate * x
    means = np.zeros(panel.height)
    means[~is_null] = balanced(PANEL["y"].to_numpy()[~is_null], design[~is_null], index[~is_null])
    known = means > 0
    full = np.column_stack([x, panel["twin"], design])
    is_settled = is_null & is_in_row_space(full, full[known])
    expected = np.exp(index + design @ np.linalg.lstsq(design[known], np.log(means[known]) - index[known])[0])
    assert 0 < is_settled.sum() < is_null.sum()
    assert on_rows(panel, result.fitted, "fitted") == pytest.approx(expected * (known | is_settled), rel=1e-5)
    assert result.fitted["y"].null_count() == is_settled.sum()
    assert "no_mean" in codes(result)

    scaled = result.fitted.select("i", "t", ratio=pl.col("what_if") / pl.col("fitted") / (1 + (pl.col("j") < 2)))
    assert scaled.group_by("i", "t").agg(pl.col("ratio").max() - pl.col("ratio").min())["ratio"].max() < 1e-6


def test_a_product_of_levels_that_only_null_counts_have_is_not_taken_for_zero():
    is_hidden = (pl.col("i") == 0) & (pl.col("t") == 3) | (pl.col("i") == 1) & (pl.col("j") == 1) & (pl.col("t") == 3)
    panel = PANEL.with_columns(
        y=pl.when(~is_hidden).then("y"), g=pl.col("i").replace_strict({0: 1, 1: 2}, default=None)
    )
    predicted = fit(panel, "i,j,t", "y ~ staggered(g) | i + j + t", method="ppml", fitted=True).fitted
    assert predicted.filter(pl.col("y").is_null()).select(KEYS).rows() == [(1, 1, 3)]

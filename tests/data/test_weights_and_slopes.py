"""What --weights, slopes and --dyadic put in a dataset."""

import polars as pl
import pytest

from polyads_cli.errors import DataError, UsageError
from tests.commands import full_panel
from tests.data.loading import load, observed_cells
from tests.data.test_panel_functions import values_of

DIMS = "i,j,t"
PANEL = full_panel(n=6, periods=4, mean=3).with_columns(size=(pl.col("i") + pl.col("j")).cast(pl.Float64))


def weighted(panel, weights="size", formula="y ~ x"):
    return load(panel, DIMS, formula, weights=weights, method="ppml")


def test_a_zero_weight_drops_the_cell():
    dataset = weighted(PANEL)
    assert values_of(dataset, dataset.weights) == {(i, j, t): i + j for i, j, t in PANEL.select(*"ijt").rows() if i + j}
    assert dataset.rows["dropped"] == {"zero_weight": 4}
    assert dataset.edges[:, :2].any(axis=1).all() and not dataset.weights_use_count


@pytest.mark.parametrize(("value", "fault"), [(-1.0, "negative"), (None, "missing"), (float("inf"), "infinite")])
def test_a_weight_that_is_negative_or_unknown_is_an_error(value, fault):
    panel = PANEL.with_columns(size=pl.when(i=1, j=1, t=1).then(value).otherwise("size"), y=pl.col("y") + 1)
    with pytest.raises(DataError, match=f"--weights size is .*{fault}.* on 1 cell"):
        weighted(panel)
    assert len(observed_cells(weighted(panel, "max(coalesce(size, 0), 0)" if value is None else "1 + 0 * j"))) >= 139


def test_weights_are_no_term_of_a_model_without_a_formula():
    assert [term.name for term in weighted(PANEL.select(*"ijtyx", "size"), formula=None).terms] == ["x"]


@pytest.mark.parametrize(
    ("effects", "expected"),
    [
        ("i^j[t] + i^t", ["i^j[t]", "i^t"]),
        ("i[t, t^2] + j[[log(w + 9)]]", ["i[t, t^2]", "j[[log(w + 9)]]"]),
        ("i[[t]] + j + i + i[[t, x]]", ["i[t, x]", "j"]),
    ],
)
def test_an_effect_can_have_slopes(effects, expected):
    dataset = load(PANEL, DIMS, f"y ~ x | {effects}")
    assert [effect.name for effect in dataset.fixed_effects] == expected
    assert values_of(dataset, dataset.fixed_effects[0].slopes[0]) == {
        cell: cell[2] for cell in PANEL.select(*"ijt").rows()
    }
    assert "cannot remove the slopes" in dataset.effects.refusal


def test_under_undirected_both_ends_get_the_slope():
    dataset = load(PANEL.filter(pl.col("i") < pl.col("j")), DIMS, "y ~ x | i[t]", undirected="i,j")
    assert [effect.name for effect in dataset.fixed_effects] == ["i[t]", "j[t]"]


def test_dyadic_names_two_dims_with_the_same_nodes():
    assert load(PANEL, DIMS, "y ~ x", dyadic="j,i", method="ppml").dyadic == (1, 0)
    for panel, options, message in [
        (PANEL.with_columns(pl.col("j") + 10), {"dyadic": "i,j"}, "share no id"),
        (PANEL, {"dyadic": "i"}, "two dims"),
        (PANEL, {"dyadic": "i,j", "cluster": "i"}, "Keep one"),
    ]:
        with pytest.raises(UsageError, match=message):
            load(panel, DIMS, "y ~ x", method="ppml", **options)

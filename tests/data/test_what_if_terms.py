"""The terms under a what-if are those of a file in which the column was changed."""

import numpy as np
import polars as pl
import pytest

from polyads_cli.data.covariates.what_if import columns_needed, with_changes
from polyads_cli.data.load import load_dataset
from polyads_cli.errors import UsageError
from polyads_cli.spec.options import resolve_settings
from tests.commands import full_panel
from tests.data.test_panel_functions import values_of

I, J, T = pl.col("i"), pl.col("j"), pl.col("t")  # noqa: E741
PANEL = full_panel(n=7, periods=5, mean=3).with_columns(
    rta=(T >= (I * 7 + J) % 4 + 2).cast(pl.Int8), mode=pl.when(I > J).then(pl.lit("bus")).otherwise(pl.lit("car"))
)
DEFINE = {"g": "onset(rta == 1)", "twice": "2 * rta", "next": "lead(rta)"}


def loaded(formula, panel=PANEL, changes=None, **options):
    settings = resolve_settings({"dims": "i,j,t", "formula": formula, "define": DEFINE, **options})
    return load_dataset(panel, settings, also=columns_needed(changes or {}))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "changes", "by_hand"),
    [
        ("y ~ x + rta + I(rta > 0.25):w", {"rta": "rta * 0.5"}, {"rta": pl.col("rta") * 0.5}),
        ("y ~ twice + lag(twice):total(rta, i^t) + offset(rta * x)", {"rta": "d > 0"}, {"rta": pl.col("d") > 0}),
        ("y ~ x + w", {"x": "w", "w": "x"}, {"x": "w", "w": "x"}),
        (
            "y ~ C(mode):x",
            {"mode": "ifelse(j == 0, 'car', mode)"},
            {"mode": pl.when(j=0).then(pl.lit("car")).otherwise("mode")},
        ),
        ("y ~ staggered(g)", {"rta": "rta * (i > 1)"}, {"rta": pl.col("rta") * (I > 1)}),
        ("y ~ staggered(g)", {"g": "ifelse(i > 1, g, 99)"}, {"rta": pl.col("rta") * (I > 1)}),
    ],
)
def test_every_term_that_uses_the_column_changes(formula, changes, by_hand):
    changed = with_changes(loaded(formula, changes=changes), changes)
    expected = loaded(formula, PANEL.with_columns(**by_hand))
    assert [term.name for term in changed.terms] == [term.name for term in expected.terms]
    for ours, theirs in zip([*changed.terms, changed.offset], [*expected.terms, expected.offset], strict=True):
        assert values_of(changed, ours) == pytest.approx(values_of(expected, theirs))


def test_the_cells_and_the_other_terms_stay():
    dataset = loaded("y ~ x + staggered(g) + lag(rta)", where="g <= 4")
    changed = with_changes(dataset, {"rta": "0"})
    assert changed.terms[0] is dataset.terms[0]
    for term in changed.terms[1:]:
        assert values_of(changed, term) == dict.fromkeys(values_of(dataset), 0)


def test_a_cohort_that_has_no_terms_has_no_value():
    changed = with_changes(loaded("y ~ staggered(g)", where="t >= 2"), {"g": "2"})
    assert np.isnan(list(values_of(changed).values())).all()


@pytest.mark.parametrize(
    ("formula", "changes", "message"),
    [
        ("y ~ rta", {"rat": "0"}, "no term or offset uses. Did you mean 'rta'"),
        ("y ~ mode:x", {"mode": "1"}, "must give it text"),
        ("y ~ x:rta | i^j[x]", {"x": "0"}, "slope"),
        ("y ~ rta", {"rta": "lead(rta)"}, "--define"),
        ("y ~ i(t, rta)", {"rta": "1"}, "never occurs"),
        ("y ~ total(x, mode)", {"mode": "'car'"}, "groups"),
    ],
)
def test_refusals(formula, changes, message):
    with pytest.raises(UsageError, match=message):
        with_changes(loaded(formula), changes)

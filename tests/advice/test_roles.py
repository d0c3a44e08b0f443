"""Which dims are the pair and which the period, and what follows from that."""

import polars as pl
import pytest

from polyads_cli import UsageError, fit
from tests.commands import codes, full_panel, numbers

LONG = full_panel(6, 10, mean=4)


@pytest.mark.parametrize("method", ["debiased", "cycles"])
def test_a_guessed_period_is_warned_of_and_can_be_named(method):
    unnamed = LONG.rename({"t": "u"})
    guessed = fit(unnamed, "i,j,u", "y ~ x", method=method)
    assert "period_guessed" in codes(guessed)
    assert guessed.concentration["clustered_on"] == "i^u"
    named = fit(unnamed, "i,j,u", "y ~ x", method=method, period="u")
    assert "period_guessed" not in codes(named)
    assert numbers(named) == numbers(fit(LONG, "i,j,t", "y ~ x", method=method))


@pytest.mark.parametrize("options", [{"period": "u"}, {"period": "i", "undirected": "i,j"}])
def test_a_period_must_be_a_dim_and_no_end_of_a_link(options):
    with pytest.raises(UsageError, match="--period names"):
        fit(LONG, "i,j,t", "y ~ x", **options)


@pytest.mark.parametrize(("ids", "effects"), [(pl.Int64, " | i^j + i^k^t + j^k^t"), (pl.String, "")])
def test_among_four_dims_the_pair_has_its_own_effect_or_shares_its_ids(ids, effects):
    sectors = [full_panel(4, 3, seed=k, mean=4).with_columns(k=k) for k in range(9)]
    edges = pl.concat(sectors).with_columns(("n" + pl.col("i", "j").cast(str)).name.keep() if ids == pl.String else "i")
    assert fit(edges, "i,j,k,t", f"y ~ x{effects}", method="ppml").concentration["clustered_on"] == "i^j"


def test_an_effect_that_another_contains_leaves_the_model_three_way():
    edges = LONG.with_columns(g=pl.col("i") // 2)
    with_it = fit(edges, "i,j,t", "y ~ x | i^j + i^t + j^t + g^t", method="debiased")
    assert numbers(with_it) == numbers(fit(edges, "i,j,t", "y ~ x", method="debiased"))


def test_sparse_advice_does_not_name_polyads_for_effects_that_they_refuse():
    edges = full_panel(30, 4, mean=0.1).with_columns(g=(pl.col("i") + pl.col("j")) % 7)
    result = fit(edges, "i,j,t", "y ~ x | i^t + j^t + g", method="ppml")
    (message,) = (notice.message for notice in result.warnings if notice.code.startswith("sparse"))
    assert "Put the effects on the dims themselves" in message
    assert fit(edges, "i,j,t", "y ~ x | i^t + j^t + i^j").converged

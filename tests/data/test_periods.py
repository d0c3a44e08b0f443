"""Which dims are the pair and which the period, and what follows from that."""

from datetime import date

import polars as pl
import pytest

from polyads_cli import UsageError, fit
from polyads_cli.data.periods import Periods, find_period
from tests.commands import codes, full_panel, numbers

LONG = full_panel(6, 10, mean=4)


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["mois", "Année", "Jahr", "monat", "año", "mese", "jaar", "yr", "TIME_PERIOD", "refYear", "mois_soin"]
)
def test_a_word_for_time_decides_the_clusters_and_lifts_the_guard(name):
    result = fit(LONG.rename({"t": name}), ["i", "j", name], "y ~ x", method="ppml", min_units=3)
    assert "period_guessed" not in codes(result)
    assert (result.concentration["clustered_on"], result.disclosure["unit_dims"]) == ("i^j", ["i", "j"])


@pytest.mark.parametrize("name", ["birth_year", "annee_naissance", "day_clinic", "doctor", "travel_time"])
def test_other_words_are_not_time(name):
    assert find_period(["a", name], [pl.Series([1, 2]), pl.Series([1, 2, 3])]) == Periods(None, ())


@pytest.mark.parametrize(
    ("ids", "periods"),
    [
        (["2020-01", "2020-02"], Periods(1, (1,))),
        (["2020Q4", "2021Q1"], Periods(1, (1,))),
        ([date(2020, 1, 1), date(2020, 1, 2)], Periods(1, (1,))),
        ([1990, 1994, 1998], Periods(1, ())),
        ([202011, 202012, 202101], Periods(1, ())),
        ([202011, 202013], Periods(None, ())),
        ([1001, 1002], Periods(None, ())),
    ],
)
def test_ids_can_show_time_but_numbers_lift_no_guard(ids, periods):
    assert find_period(["a", "b"], [pl.Series([1, 2]), pl.Series(ids)]) == periods


def test_a_unit_named_t_is_guarded_once_the_period_is_named():
    edges = LONG.rename({"t": "u", "i": "t"})
    assert fit(edges, "t,j,u", "y ~ x", method="ppml", period="u", min_units=3).disclosure["unit_dims"] == ["t", "j"]


def guess_on(edges):
    result = fit(edges.rename({"t": "u"}), "i,j,u", "y ~ x", method="ppml")
    (message,) = (notice.message for notice in result.warnings if notice.code == "period_guessed")
    return result.concentration["clustered_on"], message


def test_a_period_is_proposed_only_where_links_clearly_persist_along_it():
    assert "--period " not in guess_on(LONG)[1]
    loyal = full_panel(12, 20, mean=1).with_columns(y=pl.col("y") * ((pl.col("i") + 5 * pl.col("j")) % 12 < 3))
    clusters, message = guess_on(loyal)
    assert (clusters, "--period u." in message) == ("i^j", True)


def test_a_single_year_is_no_panel():
    edges = full_panel(8, 4, mean=3)
    assert "periods_unclustered" in codes(fit(edges, "i,j,t", "y ~ x | i^t + j^t", method="ppml"))
    assert "periods_unclustered" not in codes(fit(edges, "i,j,t", "y ~ x | i^t + j^t", method="ppml", where="t == 2"))

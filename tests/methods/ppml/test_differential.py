"""A short run of the differential test."""

from collections import Counter

import pytest

from tests.methods.ppml.differential import compare, draw_case

SEEDS = range(100)


@pytest.mark.slow
def test_random_hard_models_agree_with_a_dense_fit():
    outcomes = {seed: compare(seed) for seed in SEEDS}
    sound = ("agrees", "rightly refused", "beyond double precision", "no reference")
    assert {seed: found for seed, found in outcomes.items() if found[0] not in sound} == {}
    met = Counter(kind for seed in SEEDS if outcomes[seed][0] == "agrees" for kind in draw_case(seed).kinds)
    assert len(met) == 16 and min(met.values()) >= 4, met


@pytest.mark.slow
def test_one_node_that_outweighs_every_group_leaves_the_errors_right():
    assert compare(1016) == ("agrees", "")


@pytest.mark.slow
def test_a_start_that_puts_all_weight_on_a_few_cells_is_not_refused():
    assert compare(1825) == ("agrees", "")

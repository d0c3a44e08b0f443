"""The paths that only large jobs take give the numbers of the plain ones."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from polyads_cli.runtime.progress import Progress
from tests.networks import Recipe, assert_agrees, build, estimates

THREE_WAY = Recipe((9, 8, 4), level=0.8)
TIGHT = 1e-8  # Its fourth Newton step is 4e-8, so the fifth can be foreseen.


@pytest.fixture
def stages(monkeypatch):
    """The stages of the fits that follow, and the steps of each."""
    seen = {}
    monkeypatch.setattr(Progress, "stage", lambda self, name, total=None: seen.update({name: total}))
    return seen


def test_the_time_left_covers_the_later_stages(monkeypatch):
    ahead = []
    monkeypatch.setattr(Progress, "work_ahead", lambda self, times: ahead.append(times))
    build(THREE_WAY).fit()
    assert len(ahead) > 3
    assert min(ahead[:-1]) > 1
    assert ahead[-1] == 0


def test_a_warm_start_changes_only_rounding(monkeypatch, stages):
    monkeypatch.setattr("polyads_cli.methods.polyads.solve.objective.WARM_START_POLYADS", 0)
    assert_agrees(build(THREE_WAY))
    assert "Warm start 2" in stages


def test_the_variance_stands_in_for_the_last_newton_pass(monkeypatch, stages):
    case = build(THREE_WAY)
    early = assert_agrees(case, tol=TIGHT)
    assert f"Newton pass {early.iterations}" not in stages
    monkeypatch.setattr("polyads_cli.methods.polyads.solve.objective._FORESEEN_STEP", 0)
    plain = case.fit(tol=TIGHT)
    assert f"Newton pass {early.iterations}" in stages
    assert plain.iterations == early.iterations
    np.testing.assert_allclose(estimates(early), estimates(plain), rtol=1e-12)
    np.testing.assert_allclose(early.covariance, plain.covariance, rtol=1e-8)


def test_a_last_step_that_is_larger_than_foreseen_is_not_trusted(monkeypatch, stages):
    case = build(THREE_WAY)
    monkeypatch.setattr("polyads_cli.methods.polyads.solve.objective._UNSEEN_STEP", -1)
    distrusted = case.fit(tol=TIGHT)
    assert f"Newton pass {distrusted.iterations}" in stages
    monkeypatch.setattr("polyads_cli.methods.polyads.solve.objective._FORESEEN_STEP", 0)
    assert distrusted.covariance == case.fit(tol=TIGHT).covariance


@pytest.mark.parametrize("is_trusted", [True, False])
def test_one_newton_pass_can_do_after_a_close_warm_start(monkeypatch, stages, is_trusted):
    """A large job's warm start is close by its size. Here it is close because it takes every frame."""
    objective = "polyads_cli.methods.polyads.solve.objective"
    case = build(THREE_WAY)
    plain = case.fit(tol=TIGHT)
    monkeypatch.setattr(f"{objective}.WARM_START_POLYADS", 0)
    monkeypatch.setattr(f"{objective}._WARM_STRIDE", 1)
    monkeypatch.setattr(f"{objective}._LARGEST_CORRECTION", 1)
    if not is_trusted:
        monkeypatch.setattr(f"{objective}._HESSIAN_SETTLED", -1)
    stages.clear()
    short = case.fit(tol=TIGHT)
    assert ("Newton pass 2" not in stages) == is_trusted
    np.testing.assert_allclose(estimates(short), estimates(plain), rtol=1e-11)
    np.testing.assert_allclose(short.covariance, plain.covariance, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "recipe",
    [
        Recipe((7, 6, 5), effects=((0,), (1,), (2,))),
        Recipe((7, 6, 5), ways=(("i.h", "t"), ("pair",))),
        Recipe((9, 9), undirected=True, balanced=True),
    ],
    ids=["mixed families", "clusters", "undirected"],
)
def test_shared_faces_in_several_buckets(recipe, monkeypatch, stages):
    monkeypatch.setattr("polyads_cli.methods.polyads.forecast._BUCKET_BYTES", 2000)
    monkeypatch.setattr("polyads_cli.methods.polyads.forecast._MOST_BUCKETS", 7)
    monkeypatch.setattr("polyads_cli.methods.polyads.variance.faces._FIRST_CAPACITY", 4)
    assert_agrees(build(recipe), chunk_size=400)
    assert stages["Variance, shared faces"] > 2


@pytest.mark.slow
def test_groups_of_frames_that_fill_several_pieces(monkeypatch):
    monkeypatch.setattr("polyads_cli.methods.polyads.variance.gradients._PIECE_NUMBERS", 1)
    monkeypatch.setattr("polyads_cli.methods.polyads.network.family._PIECE_NUMBERS", 1)
    monkeypatch.setattr("polyads_cli.methods.polyads.solve.batches._BATCH_NUMBERS", 1)
    assert_agrees(build(THREE_WAY))
    assert_agrees(build(Recipe((3, 70), level=2, effects=((0,),))))


def fit_every_way():
    """Every kernel, with four corners and two terms, so that few copies are compiled."""
    recipes = [
        Recipe((6, 5, 4), level=0.8, balanced=True, masks=("where",), ways=(("i.h", "t"), ("pair",))),
        Recipe((7, 7, 3), undirected=True),
        Recipe((4, 3, 3), level=700),
        Recipe((5, 4, 3), level=9, floor=3),
    ]
    for recipe in recipes:
        assert_agrees(build(recipe), chunk_size=200)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("polyads_cli.methods.polyads.network.slots.MOST_MASKED_PERIODS", 0)
        patch.setattr("polyads_cli.methods.polyads.network.covariates.TABLE_BYTES", 0)
        patch.setattr("polyads_cli.methods.polyads.variance.gradients._MOST_PERIODS_TO_TABULATE", 0)
        patch.setattr("polyads_cli.methods.polyads.variance.meat._ALWAYS_TABULATED", 0)
        assert_agrees(build(recipes[0]))
        assert build(Recipe((20, 20, 4))).fit(max_polyads=1000, weighting="balanced").converged


@pytest.mark.slow
def test_no_kernel_reads_or_writes_out_of_bounds(tmp_path):
    code = "import numba, tests.methods.polyads.test_paths as t; assert numba.config.BOUNDSCHECK; t.fit_every_way()"
    environment = os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "0"}  # Unoptimised code compiles sooner.
    environment["NUMBA_CACHE_DIR"] = str(tmp_path)
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=Path(__file__).parents[3], env=environment, capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()

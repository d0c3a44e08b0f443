"""The work folder: resuming, damage, locks, privacy and signals."""

import json
import os
import shutil
import signal
import stat
import time
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from polyads_cli import UsageError, fit
from polyads_cli.methods.polyads.chunks import digest
from polyads_cli.methods.polyads.network.family import Family
from polyads_cli.methods.polyads.solve.batches import Selection
from polyads_cli.runtime.workdir import open_workdir, read_record
from tests.commands import fit_json, full_panel, invoke, numbers, spawn

PANEL = full_panel()
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals, limits or permissions")


def fit_in(folder, frame=PANEL, formula="y ~ x + d:post", **options):
    return numbers(fit(frame, "i,j,t", formula, workdir=folder, chunk_size=2000, **options))


@pytest.fixture(scope="module")
def long_job(tmp_path_factory):
    """The arguments of a job with hundreds of chunks, and its digits."""
    path = tmp_path_factory.mktemp("long") / "data.parquet"
    full_panel(n=45, periods=6).write_parquet(path)
    arguments = [path, "--dims", "i,j,t", "--formula", "y ~ x", "--chunk-size", "40000", "--cluster", "t,j"]
    return arguments, numbers(fit_json(*arguments))


def wait_for(folder, pattern, process):
    while not any(folder.glob(pattern)):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.002)


def test_a_finished_job_replays_without_listing_a_frame_twice(tmp_path, monkeypatch):
    first = fit_in(tmp_path)
    written = {path.name: path.stat().st_mtime_ns for path in tmp_path.glob("*-*")}
    monkeypatch.setattr(Family, "pieces", lambda *arguments: iter(()))
    assert fit_in(tmp_path) == first == fit_in(tmp_path, threads=1)
    assert {path.name: path.stat().st_mtime_ns for path in tmp_path.glob("*-*")} == written


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"cluster": "t"}])
def test_damaged_records_are_rebuilt(tmp_path, options):
    first = fit_in(tmp_path, **options)
    rng, records = np.random.default_rng(0), sorted(tmp_path.glob("*-*.polyads"))
    for path in records:
        content = bytearray(path.read_bytes())
        content[rng.integers(len(content))] ^= 1
        path.write_bytes(
            rng.choice([bytes(content), bytes(content[: len(content) // 2]), b"", records[0].read_bytes()])
        )
    assert fit_in(tmp_path, **options) == first


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        {"frame": PANEL.with_columns(pl.col("x").reverse())},
        {"frame": PANEL.with_columns(pl.col("y").reverse())},
        {"formula": "y ~ x + d:t"},
        {"where": "i != j"},
        {"model": "logit"},
        {"min_count": 1},
        {"weighting": "balanced"},
        {"max_polyads": 5000},
        {"variance": "cells"},
        {"cluster": "i"},
    ],
)
def test_another_job_never_uses_stale_records(tmp_path, change):
    fit_in(tmp_path)
    assert fit_in(tmp_path, **change) == fit_in(None, **change)


@pytest.mark.slow
def test_a_feature_function_whose_values_change_is_not_resumed(tmp_path, monkeypatch):
    monkeypatch.setattr("polyads_cli.methods.polyads.network.covariates.TABLE_BYTES", 0)
    monkeypatch.setattr("polyads_cli.methods.polyads.chunks._values", lambda index: ())
    sizes = np.arange(14.0)

    def features(cells):
        return pl.DataFrame({"z": sizes[cells["i"]] * cells["j"].to_numpy() * cells["t"].to_numpy() / 100})

    first = fit_in(tmp_path, formula="y ~ z", features=features)
    sizes[3] = 9
    second = fit_in(tmp_path, formula="y ~ z", features=features)
    assert first != second == fit_in(None, formula="y ~ z", features=features)
    monkeypatch.setattr(Family, "pieces", lambda *arguments: iter(()))
    assert fit_in(tmp_path, formula="y ~ z", features=features) == second


def test_other_files_are_never_deleted(tmp_path):
    theirs = [tmp_path / name for name in ("notes.txt", "chunk-000001.txt", "mine.polyads")]
    for path in theirs:
        path.write_text("kept", encoding="utf-8")
    fit_in(tmp_path)
    fit_in(tmp_path, model="gmm")
    assert [path.read_text(encoding="utf-8") for path in theirs] == ["kept"] * 3


def test_two_jobs_cannot_share_a_folder(tmp_path):
    with open_workdir(str(tmp_path)), pytest.raises(UsageError, match="Another job"):
        fit_in(tmp_path)


@posix_only
def test_the_folder_and_its_files_are_private(tmp_path):
    (tmp_path / "work").mkdir(mode=0o755)
    fit_in(tmp_path / "work")
    assert {stat.S_IMODE(path.stat().st_mode) for path in tmp_path.rglob("*")} == {0o700, 0o600}


@pytest.mark.slow
@pytest.mark.parametrize("moment", ["chunk-000003*", "pass-*", "faces-000003*"])
def test_a_killed_job_resumes_to_the_same_digits(tmp_path, long_job, moment):
    arguments, expected = long_job
    with spawn("fit", *arguments, "--workdir", tmp_path) as process:
        wait_for(tmp_path, moment, process)
        process.kill()
    assert process.returncode != 0
    assert numbers(fit_json(*arguments, "--workdir", tmp_path)) == expected


@pytest.mark.slow
@posix_only
def test_a_full_disk_is_exit_6_and_then_resumes(tmp_path, long_job):
    import resource

    arguments, expected = long_job
    small_files = lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))  # noqa: E731
    with spawn("fit", *arguments, "--workdir", tmp_path, preexec_fn=small_files) as process:
        assert ("The disk is full" in process.communicate()[1], process.returncode) == (True, 6)
    assert numbers(fit_json(*arguments, "--workdir", tmp_path)) == expected


@pytest.mark.slow
@posix_only
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_removes_the_temporary_folder(tmp_path, long_job, number):
    with spawn("fit", *long_job[0], env=os.environ | {"TMPDIR": str(tmp_path)}) as process:
        wait_for(tmp_path, "polyads-*/chunk-000003*", process)
        process.send_signal(number)
        output, errors = process.communicate()
    assert (process.returncode, output, "Traceback" in errors) == (128 + number, "", False)
    assert not list(tmp_path.glob("polyads-*"))


def test_an_array_cannot_name_a_record():
    """Its repr is shortened, so another array could get the same name."""
    with pytest.raises(TypeError, match="ndarray"):
        digest("pass", Selection((0,), (np.zeros(5000),)))


@pytest.mark.slow
def test_other_groups_or_clusters_never_use_stale_records(tmp_path):
    for size in (3, 4):
        options = {"define": f"g=floor(i / {size})", "formula": "y ~ x | i^j + g^t", "cluster": "g"}
        assert fit_in(tmp_path, **options) == fit_in(None, **options)
        options["formula"] = "y ~ x"
        assert fit_in(tmp_path / "clusters", **options) == fit_in(None, **options)


def test_a_version_1_folder_still_resumes(tmp_path):
    sample = Path(__file__).parents[2] / "samples" / "workdir-v1"
    shutil.copytree(sample, tmp_path / "job")
    fingerprint = (sample / "fingerprint.txt").read_text(encoding="utf-8").strip()
    records = {path.stem: read_record(path, fingerprint) for path in (sample / "work").glob("*.polyads")}
    assert None not in records.values()
    assert records["chunk-000000"]["frames"].shape[1] == 4
    done = invoke("fit", sample / "data.csv", "--dims", "i,j,t", "--workdir", tmp_path / "job/work", "--format", "json")
    assert "Resuming" in done.stderr
    assert len(list(tmp_path.glob("job/work/pass-*"))) == sum(name.startswith("pass-") for name in records)
    result = json.loads(done.stdout)
    saved = json.loads((sample / "result.json").read_text(encoding="utf-8"))
    for field in ("estimate", "std_error"):
        assert result["coefficients"][0][field] == pytest.approx(saved["coefficients"][0][field], rel=1e-9)

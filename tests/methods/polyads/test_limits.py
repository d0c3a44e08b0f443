"""Cores, memory, disk, and the plan that checks them."""

import json
import os
import re
import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest

from polyads_cli.methods.polyads import forecast
from polyads_cli.runtime import limits
from polyads_cli.spec.options import RunOptions
from tests.commands import fit_json, full_panel, invoke


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Sixteen cores, and a way to write its cgroup files."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: set(range(16)), raising=False)
    monkeypatch.setattr(limits, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(limits, "OWN_CGROUPS", tmp_path / "own")
    for name in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU"):
        monkeypatch.delenv(name, raising=False)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text, encoding="utf-8")

    return write


@pytest.fixture
def job(tmp_path):
    full_panel(n=50).write_parquet(tmp_path / "data.parquet")
    return [tmp_path / "data.parquet", "--dims", "i,j,t", "--formula", "y ~ x"]


def allowed():
    return limits.thread_count(RunOptions()), limits.memory_limit(RunOptions()) >> 20


def test_cgroup_v2_limits_come_from_any_ancestor(machine):
    machine({"own": "0::/a/b\n", "a/cpu.max": "250000 100000", "a/b/cpu.max": "max 100000"})
    machine({"a/memory.max": str(700 << 20), "a/b/memory.max": "max"})
    assert allowed() == (3, 700)


def test_cgroup_v1(machine):
    machine({"own": "4:cpu,cpuacct:/job\n3:memory:/job\n", "memory/job/memory.limit_in_bytes": str(600 << 20)})
    machine({"cpu/job/cpu.cfs_quota_us": "400000", "cpu/job/cpu.cfs_period_us": "100000"})
    machine({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"})
    assert allowed() == (4, 600)


def test_affinity_and_slurm(machine, monkeypatch):
    assert allowed()[0] == 16
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "5")
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "900")
    assert allowed() == (5, 900)
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "5")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "100")
    assert allowed() == (5, 500)


@pytest.mark.slow
def test_threads_bind_polars_and_blas(job):
    code = (
        "import sys; from polyads_cli.cli.main import polyads; polyads(sys.argv[1:], standalone_mode=False);"
        "import polars, threadpoolctl;"
        "print({polars.thread_pool_size(), *(pool['num_threads'] for pool in threadpoolctl.threadpool_info())})"
    )
    command = [sys.executable, "-c", code, "plan", *job, "--threads", "1"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()[-1] == "{1}"


@pytest.mark.slow
@pytest.mark.parametrize("variance", ["pairs", "cells"])
def test_the_plan_foresees_the_disk_that_mixed_families_share(tmp_path, variance):
    full_panel(n=30).write_parquet(tmp_path / "data.parquet")
    job = [tmp_path / "data.parquet", "--dims", "i,j,t", "--formula", "y ~ x | i + j + t", "--variance", variance]
    plan = json.loads(invoke("plan", *job, "--format", "json").stdout)
    fit_json(*job, "--workdir", tmp_path / "work")
    assert 0.5 < plan["disk_bytes"] / sum(path.stat().st_size for path in tmp_path.glob("work/*")) < 2


@pytest.mark.slow
def test_more_threads_never_make_subsamples_run_out_of_memory(job):
    arguments = ["subsample", *job, "--share", "0.3", "--reps", "8", "--memory", "1G", "--format", "csv", "--threads"]
    one, many = invoke(*arguments, 1), invoke(*arguments, 8)
    assert (many.exit_code, many.stdout) == (0, one.stdout)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [[], ["--max-polyads", "2e5", "--weighting", "balanced"]])
def test_the_plan_foresees_polyads_and_disk(job, tmp_path, budget):
    plan = json.loads(invoke("plan", *job, *budget, "--format", "json").stdout)
    result = fit_json(*job, *budget, "--workdir", tmp_path / "work")
    assert plan["n_edges"] == result["n_edges"]
    assert plan["n_polyads"] == pytest.approx(result["n_polyads"], rel=0.2)
    assert 0.9 < plan["disk_bytes"] / sum(path.stat().st_size for path in tmp_path.glob("work/*")) < 1.2


def test_a_job_that_cannot_fit_names_a_budget_that_does(job, monkeypatch):
    monkeypatch.setattr(forecast, "room_in", lambda folder: 1 << 20)
    refused = invoke("fit", *job)
    assert (refused.exit_code, refused.stdout, invoke("plan", *job).exit_code) == (6, "", 6)
    budget = re.search(r"--max-polyads (\w+)", refused.stderr)[1]
    assert fit_json(*job, "--max-polyads", budget)["sampling"]["share_used"] < 1


@pytest.mark.slow
@pytest.mark.parametrize("megabytes", [5, 13, 16, 20])
def test_a_budget_is_advised_only_if_it_fits_in_memory(job, megabytes):
    arguments = ["plan", *job, "--memory", limits.PROCESS_BYTES + (megabytes << 20), "--format", "json"]
    plan = json.loads(invoke(*arguments).stdout)
    budget = plan["max_polyads_that_fit"]
    assert (plan["fits"], budget is None) == {5: (False, True), 20: (True, True)}.get(megabytes, (False, False))
    assert budget is None or invoke(*arguments, "--max-polyads", budget).exit_code == 0


def test_a_work_folder_on_tmpfs_counts_as_memory(job, tmp_path, monkeypatch):
    def plan_on(kind):
        mounts = [SimpleNamespace(mountpoint="/", fstype="ext4"), SimpleNamespace(mountpoint=tmp_path, fstype=kind)]
        monkeypatch.setattr(psutil, "disk_partitions", lambda all: mounts)
        return json.loads(invoke("plan", *job, "--workdir", tmp_path / "work", "--format", "json").stdout)

    on_disk, in_memory = plan_on("xfs"), plan_on("tmpfs")
    assert on_disk["disk_bytes"] > 1 << 20
    assert in_memory["memory_bytes"] - on_disk["memory_bytes"] == pytest.approx(on_disk["disk_bytes"], abs=2)


def test_a_tight_memory_limit_runs_fewer_threads(job):
    roomy = json.loads(invoke("plan", *job, "--threads", "8", "--format", "json").stdout)
    limit = roomy["memory_bytes"] - 1
    tight = json.loads(invoke("plan", *job, "--threads", "8", "--memory", limit, "--format", "json").stdout)
    assert (roomy["threads"], tight["threads"], tight["fits"]) == (8, 7, True)


def test_a_table_counts_towards_the_memory_of_reading(job, tmp_path):
    table = full_panel(n=400).select("i", "j", "t", z="x")
    table.write_parquet(tmp_path / "table.parquet")
    limit = limits.PROCESS_BYTES + (25 << 20)  # Ample for the edge list alone.
    done = invoke("plan", *job[:3], "--formula", "y ~ z", "--table", tmp_path / "table.parquet", "--memory", limit)
    assert (done.exit_code, "Reading 812,500 rows" in done.stderr) == (6, True)


def test_the_plan_foresees_a_budget_on_two_long_rows(tmp_path):
    full_panel(n=2, periods=20_000).filter(j=0).write_parquet(tmp_path / "data.parquet")
    job = [tmp_path / "data.parquet", "--dims", "i,t", "--formula", "y ~ x | i", "--max-polyads", "3e5"]
    plan = json.loads(invoke("plan", *job, "--format", "json").stdout)
    assert [plan["n_polyads"], fit_json(*job)["n_polyads"]] == pytest.approx([3e5, 3e5], rel=0.2)

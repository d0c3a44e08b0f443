"""A real Dask scheduler and two worker processes, on loopback."""

import json
import subprocess
import sys
import time

import pytest

from tests.commands import fit_json, full_panel, invoke, numbers, spawn


@pytest.fixture
def cluster(tmp_path):
    file = tmp_path / "scheduler.json"
    common = ["--scheduler-file", file, "--host", "127.0.0.1", "--no-dashboard"]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    dask = [sys.executable, "-m", "dask"]
    loopback = ["--dashboard-address", "127.0.0.1:0"]
    processes = [subprocess.Popen([*dask, "scheduler", "--port", "0", *common, *loopback], **quiet)]
    try:
        worker = [*dask, "worker", "--nthreads", "1", "--no-nanny", "--local-directory", tmp_path, *common, *loopback]
        processes += [subprocess.Popen(worker, **quiet) for _ in range(2)]
        from distributed import Client

        with Client(scheduler_file=str(file), timeout=120) as client:
            client.wait_for_workers(2, timeout=120)
        yield file, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_losing_a_worker_changes_no_digit(tmp_path, cluster):
    file, workers = cluster
    full_panel(n=40).write_parquet(tmp_path / "data.parquet")
    arguments = [tmp_path / "data.parquet", "--dims", "i,j,t", "--formula", "y ~ x + d:post", "--chunk-size", "30000"]
    arguments += ["--weighting", "balanced", "--max-polyads", "1e6", "--cluster", "j,t"]
    expected = numbers(fit_json(*arguments))
    work = tmp_path / "work"
    with spawn("fit", *arguments, "--scheduler", file, "--workdir", work, "--format", "json") as process:
        while not any(work.glob("pass-*")):
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.005)
        assert any(work.glob("context-*"))
        workers[0].kill()
        output, errors = process.communicate()
    assert process.returncode == 0, errors
    assert numbers(json.loads(output)) == expected

    address = json.loads(file.read_text(encoding="utf-8"))["address"]
    refused = invoke("fit", *arguments[:3], "--formula", "y ~ log(x)", "--scheduler", address)
    assert (refused.exit_code, "infinite or NaN" in refused.stderr) == (3, True)


def test_a_scheduler_that_is_not_there(tmp_path):
    full_panel().write_parquet(tmp_path / "data.parquet")
    done = invoke("fit", tmp_path / "data.parquet", "--dims", "i,j,t", "--scheduler", tmp_path / "missing.json")
    assert (done.exit_code, "--scheduler takes" in done.stderr) == (2, True)

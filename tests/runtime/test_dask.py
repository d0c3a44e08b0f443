"""A real Dask scheduler and two worker processes, on loopback. The tests take them away, one after the other."""

import errno
import json
import logging
import os
import subprocess
import sys
import time
from pathlib import Path

import dask.config
import polars as pl
import pytest

from polyads_cli import fit
from polyads_cli.effects.workers import RemoteParts
from polyads_cli.errors import ResourceError, UsageError
from polyads_cli.runtime import dask_workers
from polyads_cli.runtime.executors import open_executor
from polyads_cli.runtime.progress import Progress
from polyads_cli.spec.options import RunOptions
from tests.commands import fit_json, full_panel, invoke, numbers, spawn


@pytest.fixture
def started(tmp_path):
    """The scheduler's file, its process and those of the workers."""
    file = tmp_path / "scheduler.json"
    common = ["--scheduler-file", file, "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    program = [sys.executable, "-m", "dask"]
    processes = [subprocess.Popen([*program, "scheduler", "--port", "0", *common], **quiet)]
    try:
        worker = [*program, "worker", "--nthreads", "1", "--no-nanny", "--local-directory", tmp_path, *common]
        processes += [subprocess.Popen(worker, **quiet) for _ in range(2)]
        from distributed import Client

        with Client(scheduler_file=str(file), timeout=120) as client:
            client.wait_for_workers(2, timeout=120)
        yield file, processes[0], processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


class Heard(Progress):
    def __init__(self):
        self.codes = []

    def warn(self, notice):
        self.codes.append(notice.code)


@pytest.mark.slow
def test_losing_a_worker_then_all_then_the_scheduler(tmp_path, started, monkeypatch, caplog):
    file, scheduler, workers = started
    losing_a_worker_changes_no_digit(tmp_path, file, workers[0])
    heard = Heard()
    monkeypatch.setattr(logging.getLogger("distributed.client"), "handlers", [caplog.handler])
    caplog.clear()
    with open_executor(RunOptions(scheduler=str(file)), tmp_path, heard) as executor:
        with pytest.raises(ResourceError, match=f"A worker failed: {os.strerror(errno.ENOENT)}"):
            list(executor.map(os.rename, tmp_path / "missing", [tmp_path / "other"]))

        monkeypatch.setattr(dask_workers, "WAIT_FOR_WORKERS_SECONDS", 0.2)
        monkeypatch.setattr(dask_workers, "POLL_SECONDS", 0.1)
        workers[1].kill()
        with pytest.raises(ResourceError, match=r"No worker joined.*continues from here"):
            list(executor.map(max, 1, range(50)))
        assert heard.codes == ["no_workers"]

        def items():
            yield 1
            scheduler.kill()
            yield from range(50)

        monkeypatch.setattr(dask_workers, "ANSWER_SECONDS", 0.5)
        monkeypatch.setattr(dask_workers, "CONNECT_SECONDS", 0.5)
        with pytest.raises(ResourceError, match="The scheduler was lost"):
            list(executor.map(max, 1, items()))
    assert caplog.records == []


@pytest.mark.slow
def test_workers_hold_the_shards_and_losing_one_changes_no_digit(tmp_path, started, monkeypatch):
    file, _, workers = started
    monkeypatch.setattr("polyads_cli.effects.building._SHARD_CELLS", 64)
    monkeypatch.setattr("polyads_cli.effects.table._LEAST_PART_CELLS", 150)
    monkeypatch.setattr("polyads_cli.methods.ppml.method._MOST_PROBES", 16)
    panel = full_panel(10, 4).with_columns(s=(pl.col("y") == 0) & (pl.col("x") > 1.5))
    asked = {"formula": "y ~ x + s | i^j + i^t + j^t", "method": "debiased", "correction": "empirical"}
    expected = fit(panel, "i,j,t", **asked)

    def weigh_and_kill(self, weighing):
        weighings.append(len(self._table.parts))
        if len(weighings) == 4:
            workers[0].kill()
        return weigh(self, weighing)

    weighings, weigh = [], RemoteParts.weigh
    monkeypatch.setattr(RemoteParts, "weigh", weigh_and_kill)
    found = fit(panel, "i,j,t", scheduler=str(file), workdir=tmp_path / "work", **asked)
    assert len(weighings) > 4 and weighings[0] > 1
    assert [(term.term, term.reason) for term in found.dropped] == [("s", "separated")]
    assert numbers(found) == numbers(expected)
    assert [path.name for path in (tmp_path / "work").glob("*.polyads")] == ["newton-0.polyads"]


def losing_a_worker_changes_no_digit(tmp_path, file, worker):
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
        worker.kill()
        output, errors = process.communicate()
    assert process.returncode == 0, errors
    assert numbers(json.loads(output)) == expected

    address = json.loads(file.read_text(encoding="utf-8"))["address"]
    refused = invoke("fit", *arguments[:3], "--formula", "y ~ log(x)", "--scheduler", address)
    assert (refused.exit_code, "infinite or NaN" in refused.stderr) == (3, True)


@pytest.mark.parametrize(
    ("scheduler", "settings", "message"),
    [
        ("missing.json", {}, "--scheduler takes"),
        ("empty.json", {}, "holds no address"),
        ("tls.json", {}, "needs certificates. Set distributed.comm.tls.ca-file"),
        ("tls://127.0.0.1:0", {"tls.ca-file": "none.pem", "tls.client.cert": "none.pem"}, "cannot be loaded"),
        ("tcp://127.0.0.1:0", {"require-encryption": True}, "Give a tls:// address"),
    ],
)
def test_a_scheduler_that_cannot_be_used_is_refused_before_any_connection(
    tmp_path, monkeypatch, scheduler, settings, message
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("distributed.Client", None)
    Path("empty.json").touch()
    Path("tls.json").write_text('{"address": "tls://127.0.0.1:0"}', encoding="utf-8")
    configured = dask.config.set({f"distributed.comm.{key}": value for key, value in settings.items()})
    with configured, pytest.raises(UsageError, match=message):
        open_executor(RunOptions(scheduler=scheduler), tmp_path).__enter__()

"""The script for several nodes, with stand-ins for srun, dask and polyads."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "configs" / "slurm" / "several-nodes.sbatch"
pytestmark = pytest.mark.skipif(os.name != "posix" or not shutil.which("tac"), reason="needs bash and GNU tools")


def submit(folder, **programs):
    (folder / "bin").mkdir()
    short_sleep = f'exec {shutil.which("sleep")} "$([ "$1" = 1 ] && echo 0.02 || echo "$1")"'
    scheduler = 'sleep 0.1; echo new > "$3"; exec sleep 60'
    for name, body in ({"sleep": short_sleep, "dask": scheduler} | programs).items():
        (folder / "bin" / name).write_text(f"#!/bin/bash\n{body}\n", encoding="utf-8")
        (folder / "bin" / name).chmod(0o700)
    slurm = {"SLURM_JOB_ID": "7", "SLURM_CPUS_PER_TASK": "2", "PATH": f"{folder / 'bin'}:{os.environ['PATH']}"}
    # Reading the output to its end also waits for any process that the script leaves running.
    return subprocess.run(["bash", SCRIPT], cwd=folder, env=slurm, capture_output=True, text=True, timeout=50)


@pytest.mark.slow
@pytest.mark.parametrize("srun", ["exit 1", "exec sleep 60"])
@pytest.mark.parametrize("code", [0, 6])
def test_a_requeued_job_finds_the_new_scheduler_and_ends_with_the_code_of_the_fit(tmp_path, srun, code):
    (tmp_path / "scheduler-7.json").write_text("old\n", encoding="utf-8")
    done = submit(tmp_path, srun=srun, polyads=f'cat "$3"; sleep 0.1; exit {code}')
    assert (done.returncode, done.stdout) == (code, "new\n")
    assert not (tmp_path / "scheduler-7.json").exists()


def test_a_scheduler_that_fails_to_start_fails_the_job(tmp_path):
    done = submit(tmp_path, dask="exit 1", srun="echo started", polyads="echo started")
    assert (done.returncode, done.stdout) == (1, "")

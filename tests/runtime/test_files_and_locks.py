"""Links, pipes, signals, and file systems without locks."""

import errno
import os
import signal
import stat
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from polyads_cli.errors import UsageError
from polyads_cli.reporting.formats import check_outputs
from polyads_cli.runtime.files import private_temporary_folder, write_text
from polyads_cli.runtime.workdir import LOCK_NAME, open_workdir, write_private

fcntl = pytest.importorskip("fcntl", reason="links, pipes and signals as POSIX has them")

# The real `main`, around a command that holds a scratch folder and a lock until its input ends.
HOLDER = """
import errno, fcntl, sys
from polyads_cli.cli import main
from polyads_cli.runtime.files import locked, private_temporary_folder
from pathlib import Path

def no_flock(*arguments):
    raise OSError(errno.ENOSYS, "")

def hold():
    with private_temporary_folder() as scratch, locked(Path("polyads.lock"), ""):
        (scratch / "chunk").touch()
        print("holding", flush=True)
        sys.stdin.read()
    return 0

fcntl.flock, main._run = no_flock, hold
main.main()
"""


def holder(folder, hang_up):
    process = subprocess.Popen(
        [sys.executable, "-c", HOLDER],
        cwd=folder,
        env=os.environ | {"TMPDIR": str(folder)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGHUP, hang_up),
    )
    assert process.stdout.readline() == b"holding\n"
    assert len(list(folder.iterdir())) == 2
    return process


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP", "SIGXCPU"])
def test_a_signal_leaves_neither_chunks_nor_a_lock(tmp_path, name):
    with holder(tmp_path, signal.SIG_DFL) as process:
        process.send_signal(getattr(signal, name))
        assert process.wait() == 128 + getattr(signal, name)
    assert not list(tmp_path.iterdir())


def test_a_job_under_nohup_outlives_its_terminal(tmp_path):
    with holder(tmp_path, signal.SIG_IGN) as process:
        process.send_signal(signal.SIGHUP)
    assert process.returncode == 0


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_file_locks_one_job_holds_the_folder(tmp_path, monkeypatch, number):
    def refuse(*arguments):
        raise OSError(number, "")

    monkeypatch.setattr(fcntl, "flock", refuse)
    with open_workdir(str(tmp_path)), pytest.raises(UsageError, match=f"Another job.*remove .*{LOCK_NAME}"):
        open_workdir(str(tmp_path)).__enter__()
    assert not list(tmp_path.iterdir())


def test_an_output_is_written_through_a_link_and_keeps_its_permissions(tmp_path):
    link, target = tmp_path / "latest.json", tmp_path / "runs" / "1.json"
    link.symlink_to("runs/1.json")
    with pytest.raises(UsageError, match="runs does not exist"):
        check_outputs([link])
    target.parent.mkdir()
    write_text(link, "first")
    target.chmod(0o600)
    write_text(link, "second")
    assert (link.is_symlink(), target.read_bytes(), stat.S_IMODE(target.stat().st_mode)) == (True, b"second", 0o600)


def test_an_output_that_is_a_pipe_stays_one(tmp_path):
    pipe = tmp_path / "pipe.json"
    os.mkfifo(pipe)
    check_outputs([pipe])
    with ThreadPoolExecutor(1) as pool:
        read = pool.submit(pipe.read_bytes)
        write_text(pipe, "result")
    assert (read.result(), pipe.is_fifo()) == (b"result", True)


def test_a_record_never_goes_through_a_link(tmp_path):
    (tmp_path / "theirs").write_bytes(b"kept")
    (tmp_path / "job.polyads").symlink_to("theirs")
    write_private(tmp_path / "job.polyads", [b"ours"])
    assert (tmp_path / "theirs").read_bytes() == b"kept"


# It is half way through a file and a scratch folder, and ends both when its input does.
WRITER = """
import sys
from polyads_cli.runtime.files import atomic_path, private_temporary_folder

with atomic_path("fitted.parquet") as partial, private_temporary_folder() as scratch:
    partial.write_text("microdata", encoding="utf-8")
    (scratch / "chunk").touch()
    print("writing", flush=True)
    sys.stdin.read()
    assert (scratch / "chunk").exists()
"""


@pytest.fixture
def writer(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen([sys.executable, "-c", WRITER], cwd=tmp_path, env=environment, **pipes) as process:
        assert process.stdout.readline() == b"writing\n"
        yield process


def run_another_job(folder):
    with private_temporary_folder():
        write_text(folder / "other.json", "{}")


def test_the_next_job_removes_what_a_killed_one_left(tmp_path, writer):
    writer.kill()
    writer.wait()
    assert [path.read_text(encoding="utf-8") for path in tmp_path.glob(".*-partial")] == ["microdata"]
    assert list(tmp_path.glob("polyads-*/chunk"))
    run_another_job(tmp_path)
    assert os.listdir(tmp_path) == ["other.json"]


def test_a_running_job_keeps_its_scratch_however_old(tmp_path, writer):
    for path in tmp_path.iterdir():
        os.utime(path, (0, 0))
    run_another_job(tmp_path)
    writer.communicate()
    assert writer.returncode == 0
    assert sorted(os.listdir(tmp_path)) == ["fitted.parquet", "other.json"]


def test_without_a_lock_only_an_idle_partial_file_is_removed(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    idle, fresh, theirs = (tmp_path / f".{name}.polyads-partial" for name in ("0" * 16, "1" * 16, "mine"))
    for path in (idle, fresh, theirs):
        path.touch()
    (tmp_path / "polyads-results").mkdir()
    for path in (idle, theirs, tmp_path / "polyads-results"):
        os.utime(path, (time.time() - 7200,) * 2)
    run_another_job(tmp_path)
    assert set(os.listdir(tmp_path)) == {fresh.name, theirs.name, "polyads-results", "other.json"}

"""Installing as a data room does, and from a git URL, then running from outside the checkout."""

import json
import os
import subprocess
import sys
import venv
from pathlib import Path

import pytest

from tests.commands import full_panel

ROOT = Path(__file__).resolve().parent.parent
pytestmark = pytest.mark.skipif(os.name != "posix", reason="blocks the home folder in a POSIX way")


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.slow
def test_offline_read_only_and_git_installs(tmp_path):
    run(sys.executable, ROOT / "scripts" / "wheelhouse", "--out", tmp_path / "wheels")
    venv.create(tmp_path / "room", with_pip=True)
    programs = tmp_path / "room" / "bin"
    offline = ["--isolated", "install", "--no-compile", "--no-index", "--find-links", tmp_path / "wheels"]
    run(programs / "python", "-m", "pip", *offline, "polyads-cli")
    from_git = ["install", "--no-deps", "--target", tmp_path / "from-git", f"git+{ROOT.as_uri()}"]
    run(programs / "python", "-m", "pip", *from_git)

    # Permissions do not bind root, so a file stands wherever a cache folder would go.
    (package,) = (tmp_path / "room").glob("lib/*/site-packages/polyads_cli")
    for folder in [package, *filter(Path.is_dir, package.rglob("*"))]:
        (folder / "__pycache__").touch()
    (tmp_path / "home").touch()
    (tmp_path / "scratch").mkdir()
    environment = {"PATH": os.environ["PATH"], "HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path / "scratch")}
    full_panel().write_parquet(tmp_path / "data.parquet")
    fit = ["fit", "data.parquet", "--dims", "i,j,t", "--format", "json", "-q"]
    starts = [
        ([programs / "polyads", *fit], environment),
        ([programs / "polyads", *fit], environment),
        ([tmp_path / "from-git" / "bin" / "polyads", *fit], environment | {"PYTHONPATH": str(tmp_path / "from-git")}),
    ]
    processes = [subprocess.Popen(command, env=env, cwd=tmp_path, stdout=subprocess.PIPE) for command, env in starts]
    outputs = [process.communicate()[0] for process in processes]
    assert [process.returncode for process in processes] == [0, 0, 0]
    outputs.append(run(programs / "polyads", *fit, env=environment, cwd=tmp_path))
    estimates = [json.loads(output)["coefficients"][0]["estimate"] for output in outputs]
    assert estimates == [pytest.approx(estimates[0], rel=1e-9)] * 4
    assert estimates[0] == pytest.approx(0.3, abs=0.15)
    assert any((tmp_path / "scratch").glob("polyads_kernels_*/*/*.kernel"))

"""A virtual environment inside the checkout, for the scripts that start from nothing but Python and pip."""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def programs_of(folder: Path) -> Path:
    return folder / ("Scripts" if os.name == "nt" else "bin")


def run(*command: str | Path, cwd: Path = ROOT) -> None:
    """Run a command, and stop with its exit code if it fails."""
    print("$", Path(command[0]).name, *command[1:], flush=True)
    if code := subprocess.run(command, cwd=cwd, check=False).returncode:
        sys.exit(code)


def prepare(folder: Path, *requirements: str) -> Path:
    """Make or refresh an environment, and return the folder of its programs."""
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("polyads needs Python 3.11 or later.")
    programs = programs_of(folder)
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + repr((ROOT, requirements)).encode()).hexdigest()
    stamp = folder / f"installed-{wanted[:16]}"
    if not stamp.exists():
        if not (folder / "pyvenv.cfg").exists():
            venv.create(folder, with_pip=True)
        run(programs / "python", "-m", "pip", "install", "--quiet", *requirements)
        stamp.touch()
    return programs

"""What the benchmarks share: a case, its input, and the time and memory of a process."""

import argparse
import json
import os
import shlex
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from environment import ROOT

POLYADS = [sys.executable, "-P", "-m", "polyads_cli"]
JSON = ["-q", "--format", "json"]


@dataclass(frozen=True)
class Case:
    arguments: str = ""
    design: str = ""
    """What to simulate first. The command that `simulate` prints then comes before the arguments."""
    records: str = ""
    """Or the options of `simulate records`. In the arguments, FOLDER is then where it wrote its files."""
    level: int = 0
    """Or the typical count of a full panel to draw."""
    workers: int = 0
    """Or the rows of a panel of workers and firms to draw."""
    ring: bool = False
    """Whether those workers go round the firms in order, so that the effects are nearly nested."""
    polyads_per_edge: int = 0
    slow: bool = False
    """It runs once, and only if it is named."""
    released: bool = True
    """Whether the release can run it."""


@dataclass(frozen=True)
class Run:
    output: str
    seconds: float
    megabytes: float


def measure(command: list[str], folder: Path, package: Path = ROOT, **variables: str) -> Run:
    """Run a process that imports polyads from `package`."""
    environment, began = os.environ | {"PYTHONPATH": str(package)} | variables, time.perf_counter()
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, env=environment, encoding="utf-8") as process:
        output = process.stdout.read()
        if hasattr(os, "wait4"):
            _, status, usage = os.wait4(process.pid, 0)
            process.returncode = os.waitstatus_to_exitcode(status)
            peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        else:
            process.wait()
            peak = float("nan")
    if process.returncode:
        sys.exit(f"Failed with exit code {process.returncode}: {shlex.join(command)}")
    return Run(output, time.perf_counter() - began, peak / 2**20)


def median(runs: list[Run]) -> Run:
    return sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]


def draw_panel(level: int, path: Path) -> None:
    import numpy as np
    import polars as pl

    rng, shape = np.random.default_rng(0), (40, 40, 4)
    x = rng.normal(size=shape)
    y = rng.poisson(level * np.exp(0.3 * x + rng.normal(0, 0.5, (*shape[:2], 1))))
    ids = dict(zip("ijt", np.indices(shape).reshape(3, -1), strict=True))
    pl.DataFrame(ids | {"y": y.ravel(), "x": x.ravel()}).write_parquet(path)


def draw_workers(rows: int, ring: bool, path: Path) -> None:
    """Ten periods for each worker, and 4,348 firms for a million rows."""
    import numpy as np
    import polars as pl

    rng, n, firms = np.random.default_rng(0), np.arange(rows), round(rows / 230)
    i, t = np.divmod(n, 10)
    j = n % firms if ring else rng.integers(firms, size=rows)
    x = rng.normal(size=rows)
    effects = sum(rng.normal(0, 0.5, ids.max() + 1)[ids] for ids in (i, j, t))
    pl.DataFrame({"i": i, "j": j, "t": t, "x": x, "y": rng.poisson(np.exp(0.3 * x + effects))}).write_parquet(path)


def arguments_of(case: Case, options: argparse.Namespace) -> list[str]:
    arguments = shlex.split(case.arguments)
    if case.level:
        if not (path := options.keep / f"panel_{case.level}.parquet").exists():
            draw_panel(case.level, path)
        arguments = [str(path), "--dims", "i,j,t", *arguments]
    if case.workers:
        if not (path := options.keep / f"{'ring' if case.ring else 'workers'}_{case.workers}.parquet").exists():
            draw_workers(case.workers, case.ring, path)
        model = ["--dims", "i,j,t", "--absent", "unobserved", "--formula", "y ~ x | i + j + t", "--cluster", "i"]
        arguments = [str(path), *model, *arguments]
    if case.design:
        stem = options.keep / "_".join(case.design.replace("--", "").split())
        printed = Path(f"{stem}.command")
        if not printed.exists():
            simulate = [*POLYADS, "simulate", *case.design.split(), "--out", f"{stem}.parquet"]
            printed.write_text(measure(simulate, ROOT).output, encoding="utf-8")
        suggested = printed.read_text(encoding="utf-8").partition(" --max-polyads")[0]  # The case sets the budget.
        arguments = shlex.split(suggested)[2:] + arguments
    if case.records:
        folder = options.keep / "_".join(["records", *case.records.replace("--", "").split()])
        if not (folder / "complete").exists():
            measure([*POLYADS, "simulate", "records", *case.records.split(), "--out", str(folder)], ROOT)
            (folder / "complete").touch()
        arguments = [argument.replace("FOLDER", str(folder)) for argument in arguments]
    if case.polyads_per_edge:
        plan = json.loads(measure([*POLYADS, "plan", *arguments, *JSON], options.data).output)
        arguments += ["--max-polyads", str(case.polyads_per_edge * plan["n_edges"])]
    return arguments


def describe(result: dict) -> str:
    return "  ".join(f"{row['estimate']:.6g} ({row['std_error']:.4g})" for row in result["coefficients"][:4])


def report(name: str, run: Run) -> dict:
    result = json.loads(run.output)
    stages = {stage: seconds for stage, seconds in result["timings"].items() if stage != "total"}
    unit, size = ("polyad", result["n_polyads"]) if result["n_polyads"] else ("edge", result["n_edges"])
    print(f"{name}: {run.seconds:.2f} s, {run.megabytes:.0f} MB, {result['n_edges']:,} edges, {size:,} {unit}s")
    print("  seconds:", ", ".join(f"{stage} {seconds:.2f}" for stage, seconds in stages.items()))
    print(f"  ns per {unit}:", ", ".join(f"{stage} {1e9 * seconds / size:.1f}" for stage, seconds in stages.items()))
    print(f"  {result['iterations']} iterations:", describe(result), flush=True)
    return result

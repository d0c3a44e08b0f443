"""Time whole `polyads` processes, with the kernels already compiled. Run it on an idle machine.

    python scripts/benchmark.py --data DATA                 the cases that take seconds
    python scripts/benchmark.py --data DATA claims-1 migration health-study
    python scripts/benchmark.py --data DATA --authors claims02

DATA is the folder of real data sets that the tests use. Simulated inputs are drawn once and kept in --keep.
"""

import argparse
import json
import os
import platform
import shlex
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import psutil
from environment import ROOT, prepare

POLYADS = [sys.executable, "-m", "polyads_cli"]
CLAIMS = "--dims i,j,t --formula 'visits ~ (minutes + same_city + same_sex):post:treated'"
MIGRATION = (
    "migration/flows.parquet --dims origin,destination,year --nodes origin,destination=migration/counties.parquet "
    "--min-count 10 --formula 'returns ~ (log(haversine(origin.lat, origin.lon, destination.lat, destination.lon))"
    " + I(origin.state == destination.state)):I(year >= 2008)'"
)
BIKESHARE = (
    "bikeshare/monthly.parquet --dims start_terminal,end_terminal,month "
    "--nodes start_terminal,end_terminal=bikeshare/stations.parquet --formula 'trips ~ "
    "(haversine(start_terminal.lat, start_terminal.lon, end_terminal.lat, end_terminal.lon)"
    " + I(start_terminal == end_terminal)):I(month >= 6 and month <= 9)'"
)
STAGES = ("read", "index", "enumerate", "identify", "solve", "variance")


@dataclass(frozen=True)
class Case:
    arguments: str
    design: str = ""
    """What to simulate first. The command that `simulate` prints then comes before the arguments."""
    polyads_per_edge: int = 0
    slow: bool = False


CASES = {
    "claims02": Case(f"claims/share02.parquet {CLAIMS}"),
    "claims04": Case(f"claims/share04.parquet {CLAIMS}"),
    "event-study": Case("claims/share04.parquet --dims i,j,t --formula 'visits ~ i(t, minutes, ref=14)'"),
    "bikeshare": Case(BIKESHARE),
    "four-way": Case("", "four-way --size 400"),
    "claims-0.12": Case("", "claims --share 0.12"),
    "claims-0.1-budget": Case("--weighting balanced", "claims --share 0.1", polyads_per_edge=20),
    "claims-0.32-budget": Case("--weighting balanced", "claims --share 0.32", polyads_per_edge=20),
    "migration-budget": Case(f"{MIGRATION} --max-polyads 2e7 --weighting balanced"),
    "two-way": Case("--max-polyads 1e8", "two-way --size 50000 --edges 1e6"),
    "claims-1": Case("--max-polyads 1e9 --weighting balanced", "claims --share 1", slow=True),
    "migration": Case(MIGRATION, slow=True),
}


def measure(command: list[str], folder: Path, environment: dict[str, str] | None = None) -> tuple[str, float, float]:
    """A process's output, its seconds and its peak resident megabytes."""
    began = time.perf_counter()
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
    return output, time.perf_counter() - began, peak / 2**20


def arguments_of(case: Case, options: argparse.Namespace) -> list[str]:
    arguments = shlex.split(case.arguments)
    if case.design:
        stem = options.keep.resolve() / "_".join(case.design.replace("--", "").split())
        printed = Path(f"{stem}.command")
        if not printed.exists():
            options.keep.mkdir(parents=True, exist_ok=True)
            simulate = [*POLYADS, "simulate", *case.design.split(), "--out", f"{stem}.parquet"]
            printed.write_text(measure(simulate, ROOT)[0], encoding="utf-8")
        suggested = printed.read_text(encoding="utf-8").partition(" --max-polyads")[0]  # The case sets the budget.
        arguments = shlex.split(suggested)[2:] + arguments
    if case.polyads_per_edge:
        plan = json.loads(measure([*POLYADS, "plan", *arguments, "-q", "--format", "json"], options.data)[0])
        arguments += ["--max-polyads", str(case.polyads_per_edge * plan["n_edges"])]
    return arguments


def describe(result: dict) -> str:
    return "  ".join(f"{row['estimate']:.6g} ({row['std_error']:.4g})" for row in result["coefficients"][:4])


def run_case(name: str, options: argparse.Namespace) -> None:
    arguments = [*arguments_of(CASES[name], options), "-q", "--format", "json"]
    runs = [
        measure([*POLYADS, "fit", *arguments], options.data) for _ in range(1 if CASES[name].slow else options.runs)
    ]
    output, seconds, megabytes = sorted(runs, key=lambda run: run[1])[len(runs) // 2]
    result = json.loads(output)
    polyads, timings = result["n_polyads"], result["timings"]
    print(f"{name}: {seconds:.2f} s, {megabytes:.0f} MB, {result['n_edges']:,} edges, {polyads:,} polyads")
    print("  seconds:", ", ".join(f"{stage} {timings[stage]:.2f}" for stage in STAGES))
    print("  ns per polyad:", ", ".join(f"{stage} {1e9 * timings[stage] / polyads:.1f}" for stage in STAGES))
    print(f"  {result['iterations']} iterations:", describe(result), flush=True)
    if options.plan:
        output, seconds, _ = measure([*POLYADS, "plan", *arguments], options.data)
        plan = json.loads(output)
        sizes = f"{plan['memory_bytes'] / 2**20:.0f} MB, {plan['disk_bytes'] / 2**20:.0f} MB of disk"
        print(f"  plan, in {seconds:.2f} s: {plan['seconds']} s, {sizes}, {plan['n_polyads']:,} polyads", flush=True)
    if options.authors and name in ("claims02", "claims04"):
        python = prepare(ROOT / ".venv-authors", "polyads==0.0.2", "pyarrow") / "python"
        command = [str(python), str(ROOT / "scripts" / "authors_fit.py"), arguments[0]]
        output, seconds, megabytes = measure(command, options.data)
        theirs = json.loads(output.splitlines()[-1])
        print(
            f"  authors' package: {seconds:.1f} s, {megabytes:.0f} MB, {theirs['n_polyads']:,} polyads:",
            describe(theirs),
        )


def run_health_study(options: argparse.Namespace) -> None:
    data = arguments_of(CASES["claims-1"], options)[0]
    command = [*POLYADS, "subsample", data, "--config", "configs/health-study.toml", "-q", "--format", "json"]
    output, seconds, megabytes = measure(command, ROOT)
    result = json.loads(output)
    draws = result["meta"]["subsample"]
    print(f"health-study: {seconds:.1f} s, {megabytes:.0f} MB, {draws['failed']} of {draws['draws']} draws failed")
    print(f"  {result['n_polyads']:,} polyads:", describe(result), flush=True)


def run_start_up(options: argparse.Namespace) -> None:
    print(f"help: {sorted(measure([*POLYADS, '--help'], ROOT)[1] for _ in range(5))[2]:.3f} s")
    fit = [*POLYADS, "fit", *shlex.split(CASES["claims02"].arguments), "-q"]
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (measure(fit, options.data, os.environ | {"NUMBA_CACHE_DIR": cache})[1] for _ in range(2))
    print(f"first run ever: {cold - warm:.1f} s more", flush=True)


OTHERS = {"start-up": run_start_up, "health-study": run_health_study}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of: {', '.join([*OTHERS, *CASES])}")
    parser.add_argument("--data", type=Path, default=os.environ.get("POLYADS_TEST_DATA", "."))
    parser.add_argument("--keep", type=Path, default=ROOT / "out" / "benchmark")
    parser.add_argument("--runs", type=int, default=3, help="the median of so many runs; one for the slow cases")
    parser.add_argument("--plan", action="store_true", help="also run `polyads plan`")
    parser.add_argument("--authors", action="store_true", help="also run the authors' package on the claims files")
    options = parser.parse_args()
    if unknown := set(options.cases) - {*OTHERS, *CASES}:
        parser.error(f"there is no case named {', '.join(unknown)}")
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
    memory = psutil.virtual_memory().total / 2**30
    print(f"{platform.machine()}, {os.cpu_count()} cores, {memory:.0f} GB, Python {platform.python_version()}")
    for design in ("three-way --size 30", "four-way --size 40", "two-way --size 50"):  # Compile every kernel.
        measure([*POLYADS, "fit", *arguments_of(Case("--max-polyads 1000 -q", design), options)], ROOT)
    for name in options.cases or ["start-up", *(name for name, case in CASES.items() if not case.slow)]:
        OTHERS[name](options) if name in OTHERS else run_case(name, options)


if __name__ == "__main__":
    main()

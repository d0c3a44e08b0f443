"""Time whole `polyads` processes beside those of the last release, kernels compiled. Run it on an idle machine.

    python scripts/benchmark.py --data DATA                 the cases that take seconds
    python scripts/benchmark.py --data DATA claims-1 migration health-study dask
    python scripts/benchmark.py --data DATA --alone --plan claims-1
    python scripts/benchmark.py --data DATA --rscript R/bin/Rscript peers corrections scaling all-claims
    python scripts/benchmark.py --data DATA --authors claims02

DATA is the folder of real data sets that the tests use. Simulated inputs are drawn once and kept in --keep, and so is
the release, which is taken from git and runs on the libraries of this environment. The cases are in
scripts/benchmark_cases/*.toml, and --cases adds a file of your own.
"""

import argparse
import io
import json
import os
import platform
import shlex
import subprocess
import tempfile
import tomllib
import zipfile
from contextlib import ExitStack
from pathlib import Path

import benchmark_effects
import psutil
from environment import ROOT, prepare
from timing import JSON, POLYADS, Case, Run, arguments_of, describe, measure, median, report

RELEASE = "f5f1cc8"


def install_release(keep: Path) -> Path:
    folder = keep / f"release-{RELEASE}"
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", "--format=zip", RELEASE, "polyads_cli"], cwd=ROOT)
        partial = tempfile.mkdtemp(dir=keep)
        zipfile.ZipFile(io.BytesIO(archive)).extractall(partial)
        os.rename(partial, folder)
    return folder


def compare(now: Run, before: Run) -> None:
    new, old = json.loads(now.output), json.loads(before.output)
    gap = max(
        abs(ours[field] - theirs[field]) / theirs["std_error"]
        for ours, theirs in zip(new["coefficients"], old["coefficients"], strict=True)
        for field in ("estimate", "std_error")
    )
    print(
        f"  {before.seconds / now.seconds:.2f} times as fast as the release ({before.seconds:.2f} s), in "
        f"{now.megabytes / before.megabytes:.2f} of its memory; numbers within {gap:.0e} standard errors",
        flush=True,
    )


def in_turns(command: list[str], is_released: bool, times: int, options: argparse.Namespace) -> list[Run]:
    """The median run of this checkout, and of the release if it is wanted. The median hides a first compile."""
    packages = [ROOT] if options.alone or not is_released else [ROOT, install_release(options.keep)]
    # The versions take turns, so that a slow spell of the machine falls on both.
    turns = [[measure(command, options.data, package) for package in packages] for _ in range(times)]
    return [median(list(version)) for version in zip(*turns, strict=True)]


def run_case(name: str, case: Case, options: argparse.Namespace) -> None:
    arguments = [*arguments_of(case, options), *JSON]
    runs = in_turns([*POLYADS, "fit", *arguments], case.released, 1 if case.slow else options.runs, options)
    report(name, runs[0])
    if len(runs) > 1:
        compare(*runs)
    if options.plan:
        run = measure([*POLYADS, "plan", *arguments], options.data)
        plan = json.loads(run.output)
        sizes = f"{plan['memory_bytes'] / 2**20:.0f} MB, {plan['disk_bytes'] / 2**20:.0f} MB of disk"
        print(f"  plan, in {run.seconds:.2f} s: {plan['seconds']} s, {sizes}, {plan['n_polyads']} polyads", flush=True)
    if options.authors and name in ("claims02", "claims04"):
        python = prepare(ROOT / ".venv-authors", "polyads==0.0.2", "pyarrow") / "python"
        run = measure([str(python), str(ROOT / "scripts" / "authors_fit.py"), arguments[0]], options.data)
        theirs = json.loads(run.output.splitlines()[-1])
        sizes = f"{run.seconds:.1f} s, {run.megabytes:.0f} MB, {theirs['n_polyads']:,} polyads"
        print(f"  authors' package: {sizes}:", describe(theirs))


def run_health_study(cases: dict[str, Case], options: argparse.Namespace) -> None:
    data = arguments_of(cases["claims-1"], options)[0]
    run = measure([*POLYADS, "subsample", data, "--config", "configs/health-study.toml", *JSON], ROOT)
    result = json.loads(run.output)
    draws = result["meta"]["subsample"]
    print(f"health-study: {run.seconds:.1f} s, {run.megabytes:.0f} MB, {draws['failed']} of {draws['draws']} failed")
    print(f"  {result['n_polyads']:,} polyads:", describe(result), flush=True)


def run_start_up(cases: dict[str, Case], options: argparse.Namespace) -> None:
    print(f"help: {median([measure([*POLYADS, '--help'], ROOT) for _ in range(5)]).seconds:.3f} s")
    fit = [*POLYADS, "fit", *shlex.split(cases["claims02"].arguments), "-q"]
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (measure(fit, options.data, NUMBA_CACHE_DIR=cache).seconds for _ in range(2))
    print(f"first run ever: {cold - warm:.1f} s more", flush=True)
    smallest = [*POLYADS, "fit", *arguments_of(Case(design="three-way --size 20 --density 0.3"), options), *JSON]
    times = 2 * options.runs + 1  # So short a run is noisy. An odd number has a median.
    for method in ("polyads", "ppml", "debiased", "cycles", "auto"):
        is_released = method != "auto"
        runs = in_turns([*smallest, "--method", method], is_released, times, options)
        print(f"the smallest fit, by {method}: {runs[0].seconds:.2f} s, {runs[0].megabytes:.0f} MB", flush=True)
        if len(runs) > 1:
            compare(*runs)


def run_dask(cases: dict[str, Case], options: argparse.Namespace) -> None:
    """Two workers of one thread, on this machine, against two threads. Starting the workers is not timed."""
    from distributed import LocalCluster

    fit = [*POLYADS, "fit", *arguments_of(cases[options.dask_case], options), *JSON, "--threads", "2"]
    with ExitStack() as stack:
        local = {"host": "127.0.0.1", "dashboard_address": None, "env": {"PYTHONPATH": str(ROOT)}}
        cluster = stack.enter_context(LocalCluster(n_workers=2, threads_per_worker=1, **local))
        commands = (fit, [*fit, "--scheduler", cluster.scheduler_address])
        turns = [[measure(command, options.data) for command in commands] for _ in range(options.runs)]
    threads, workers = (median(list(runs)) for runs in zip(*turns, strict=True))
    same = json.loads(threads.output)["coefficients"] == json.loads(workers.output)["coefficients"]
    print(
        f"dask, on {options.dask_case}: {workers.seconds:.2f} s against {threads.seconds:.2f} s on threads, or "
        f"{workers.seconds / threads.seconds:.2f} times as long; {'the same' if same else 'OTHER'} digits"
    )


def run_by(cases: dict[str, Case], options: argparse.Namespace) -> None:
    """`--by` with ten levels, against ten commands."""
    for name, level in (("trade-ppml", "year % 10"), ("claims04-debiased", "i % 10")):
        fit = [*POLYADS, "fit", *arguments_of(cases[name], options), *JSON, "--define", f"part={level}"]
        together = median([measure([*fit, "--by", "part"], options.data) for _ in range(options.runs)])
        apart = [measure([*fit, "--where", f"part == {part}"], options.data) for part in range(10)]
        seconds = sum(run.seconds for run in apart)
        split = [result["coefficients"] for result in json.loads(together.output)["results"].values()]
        same = split == [json.loads(run.output)["coefficients"] for run in apart]
        print(
            f"by, on {name}: {together.seconds:.2f} s against {seconds:.2f} s for ten commands, or "
            f"{together.seconds / seconds:.2f} of the time; {'the same' if same else 'OTHER'} digits",
            flush=True,
        )


OTHERS = {"start-up": run_start_up, "health-study": run_health_study, "dask": run_dask, "by": run_by}
OTHERS |= benchmark_effects.RUNS


def load_cases(more: list[Path]) -> dict[str, Case]:
    files = [*sorted((ROOT / "scripts" / "benchmark_cases").glob("*.toml")), *more]
    tables = [tomllib.loads(file.read_text(encoding="utf-8")) for file in files]
    return {name: Case(**fields) for table in tables for name, fields in table.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="CASE", help=f"any of: {', '.join([*OTHERS, *load_cases([])])}")
    parser.add_argument("--cases", type=Path, action="append", default=[], metavar="FILE.toml")
    parser.add_argument("--data", type=Path, default=os.environ.get("POLYADS_TEST_DATA", "."))
    parser.add_argument("--keep", type=Path, default=ROOT / "out" / "benchmark")
    parser.add_argument("--runs", type=int, default=3, help="the median of so many runs; one for the slow cases")
    parser.add_argument("--alone", action="store_true", help="do not run the release")
    parser.add_argument("--plan", action="store_true", help="also run `polyads plan`")
    parser.add_argument("--authors", action="store_true", help="also run the authors' package on the claims files")
    parser.add_argument("--rscript", help="for `peers`: an Rscript that has fixest, nanoparquet and jsonlite")
    parser.add_argument("--large-case", default="claims-1-debiased", metavar="CASE", help="for `all-claims`")
    parser.add_argument("--memory", default="3G", help="the cap in `all-claims`")
    parser.add_argument("--dask-case", default="bikeshare", metavar="CASE")
    options = parser.parse_args()
    cases, options.keep = load_cases(options.cases), options.keep.resolve()
    if unknown := {*options.names, options.dask_case} - {*OTHERS, *cases}:
        parser.error(f"there is no case named {', '.join(unknown)}")
    options.keep.mkdir(parents=True, exist_ok=True)
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
    memory = psutil.virtual_memory().total / 2**30
    print(f"{platform.machine()}, {os.cpu_count()} cores, {memory:.0f} GB, Python {platform.python_version()}")
    names = options.names or ["start-up", *(name for name, case in cases.items() if not case.slow)]
    if options.runs < 3 or any(cases[name].slow for name in names if name in cases):
        compile_kernels(cases, options)
    for name in names:
        OTHERS[name](cases, options) if name in OTHERS else run_case(name, cases[name], options)


def compile_kernels(cases: dict[str, Case], options: argparse.Namespace) -> None:
    """Small fits with the corners and the numbers of terms of the cases."""
    small = [
        cases["claims02"],
        cases["bikeshare"],
        Case(design="two-way --size 500"),
        Case(design="four-way --size 40"),
    ]
    for package in [ROOT] if options.alone else [ROOT, install_release(options.keep)]:
        for case in small:
            budget = ["--max-polyads", "1e4", "--weighting", "balanced", "-q"]
            measure([*POLYADS, "fit", *arguments_of(case, options), *budget], options.data, package)
        for method in ("debiased", "cycles"):
            fit = [*POLYADS, "fit", *arguments_of(cases["claims02"], options), "--method", method, "-q"]
            measure(fit, options.data, package)


if __name__ == "__main__":
    main()

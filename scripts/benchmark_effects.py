"""The runs of scripts/benchmark.py that compare fits by the effects solver: with peers, and with each other."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
from environment import ROOT
from timing import JSON, POLYADS, Case, Run, arguments_of, describe, measure, median, report

THREADS = "2"
WITH_PEERS = ("trade-ppml", "trade-trends", "workers", "ring", "claims04-ppml")
PEER_SECONDS = 90  # A peer is stopped after so long, or once another has done better.
_REPEATED_SECONDS = 10  # A slower peer runs once.
_SCRIPTS = ROOT / "scripts"


def _fit(case: Case, options: argparse.Namespace, *more: str) -> list[str]:
    return [*POLYADS, "fit", *arguments_of(case, options), *more, "--threads", THREADS, *JSON]


def _timed(command: list[str], options: argparse.Namespace) -> Run:
    return median([measure(command, options.data) for _ in range(options.runs)])


def _peer(command: list[str], limit: float, runs: int) -> tuple[float, str]:
    """Its seconds, which are infinite if it gives no answer, and what it found."""
    threads = dict.fromkeys(("OMP_NUM_THREADS", "NUMBA_NUM_THREADS", "RAYON_NUM_THREADS"), THREADS)
    seconds: list[float] = []
    while len(seconds) < runs and not any(each > _REPEATED_SECONDS for each in seconds):
        began = time.perf_counter()
        try:
            done = subprocess.run(command, capture_output=True, timeout=limit, env=os.environ | threads, check=False)
        except subprocess.TimeoutExpired:
            if seconds:
                break
            return float("inf"), f"stopped after {limit:.0f} s"
        if done.returncode:
            return float("inf"), f"failed: {done.stderr.decode().strip().splitlines()[-1][:100]}"
        seconds.append(time.perf_counter() - began)
        found = json.loads(done.stdout.splitlines()[-1])
    middle = sorted(seconds)[(len(seconds) - 1) // 2]
    if not found["converged"]:
        return float("inf"), f"not converged after {middle:.2f} s"
    return middle, f"{middle:.2f} s: {describe(found)}"


def run_peers(cases: dict[str, Case], options: argparse.Namespace) -> None:
    for name in WITH_PEERS:
        rows = options.keep / f"rows_{name}.parquet"
        if not rows.exists():
            script = [sys.executable, str(_SCRIPTS / "peer_rows.py"), str(rows)]
            measure([*script, *arguments_of(cases[name], options)], options.data)
        fit = _fit(cases[name], options)
        report(name, ours := _timed(fit, options))
        peers = {}
        if name != "trade-trends":  # pyfixest has no slopes.
            for demeaner in ("LsmrDemeaner", "MapDemeaner"):
                peers[f"pyfixest, {demeaner}"] = [
                    sys.executable,
                    str(_SCRIPTS / "pyfixest_fit.py"),
                    str(rows),
                    demeaner,
                ]
        if options.rscript:
            peers["fixest"] = [options.rscript, str(_SCRIPTS / "fixest_fit.R"), str(rows), THREADS]
        best, best_peer = float("inf"), None
        for peer, command in peers.items():
            seconds, found = _peer(command, min(PEER_SECONDS, 1.2 * best), options.runs)
            if seconds < best:
                best, best_peer = seconds, peer
            print(f"  {peer}: {found}", flush=True)
        if best_peer is None:
            continue
        turns = [(ours.seconds, best)]
        if best < _REPEATED_SECONDS:  # They take turns, so that a slow spell of the machine falls on both.
            turns = [
                (measure(fit, options.data).seconds, _peer(peers[best_peer], PEER_SECONDS, 1)[0])
                for _ in range(options.runs)
            ]
        own, other = map(statistics.median, zip(*turns, strict=True))
        print(f"  ours takes {own / other:.2f} of the time of {best_peer}: {own:.2f} s and {other:.2f} s", flush=True)


def run_corrections(cases: dict[str, Case], options: argparse.Namespace) -> None:
    """What `empirical` and `auto` cost beside PPML."""
    claims = Case(design="claims --share 0.32")

    def run(*flags: str) -> Run:
        report(f"claims-0.32 {' '.join(flags)}", done := measure(_fit(claims, options, *flags), options.data))
        return done

    ppml, empirical = run("--method=ppml"), run("--method=debiased", "--correction=empirical")
    ratios = f"{empirical.seconds / ppml.seconds:.2f} times the time", f"{empirical.megabytes / ppml.megabytes:.2f}"
    print(f"  {ratios[0]} of ppml, and {ratios[1]} times its memory", flush=True)
    auto = run("--method=auto")
    chosen = run(*json.loads(auto.output)["choice"]["flags"].split())
    print(f"  auto takes {auto.seconds / (ppml.seconds + chosen.seconds):.2f} of ppml and its choice together")


def run_scaling(cases: dict[str, Case], options: argparse.Namespace) -> None:
    """About ten times the cells."""
    claims = [Case(design=f"claims --share {share}", arguments="--method debiased") for share in (0.1, 0.32)]
    for name, both in (("claims", claims), ("ring", [cases["ring"], cases["ring-large"]])):
        small = _timed(_fit(both[0], options), options)
        large = measure(_fit(both[1], options), options.data)
        cells = [report(name, run)["n_cells"] for run in (small, large)]
        print(f"  {cells[1] / cells[0]:.1f} times the cells take {large.seconds / small.seconds:.1f} times as long")


def run_all_claims(cases: dict[str, Case], options: argparse.Namespace) -> None:
    """Alone; under a memory cap; killed and resumed; and on two workers, of which one is killed."""
    fit = _fit(cases[options.large_case], options)
    report(options.large_case, alone := measure(fit, options.data))

    def compare(name: str, run: Run) -> None:
        same = all(
            json.loads(run.output)[key] == json.loads(alone.output)[key] for key in ("coefficients", "covariance")
        )
        sizes = f"{run.seconds:.1f} s, or {run.seconds / alone.seconds:.2f} times as long, {run.megabytes:.0f} MB"
        print(f"  {name}: {sizes}; {'the same' if same else 'OTHER'} digits", flush=True)

    compare(f"--memory {options.memory}", measure([*fit, "--memory", options.memory], options.data))
    with tempfile.TemporaryDirectory(dir=options.keep) as work:
        command = [*fit, "--workdir", work]
        with subprocess.Popen(command, cwd=options.data, env=os.environ | {"PYTHONPATH": str(ROOT)}) as first:
            _wait_for_steps(Path(work), 3)
            first.kill()
        compare("resumed at its third step", measure(command, options.data))
    with tempfile.TemporaryDirectory(dir=options.keep) as work, _two_workers(Path(work)) as (file, workers):
        peaks: list[float] = []

        def kill_one() -> None:
            _wait_for_steps(Path(work), 3)
            peaks.extend(map(_peak_megabytes, workers))
            workers[0].kill()

        threading.Thread(target=kill_one, daemon=True).start()
        compare("two workers, one killed", measure([*fit, "--workdir", work, "--scheduler", file], options.data))
        shares = ", ".join(f"{peak / alone.megabytes:.2f}" for peak in peaks)
        survivor = _peak_megabytes(workers[1]) / alone.megabytes
        print(f"  the workers peaked at {shares} of a lone process, and the survivor then at {survivor:.2f}")


def _wait_for_steps(work: Path, steps: int) -> None:
    saved = set()
    while len(saved) < steps:
        with suppress(FileNotFoundError):
            saved.add((work / "newton-0.polyads").stat().st_mtime_ns)
        time.sleep(0.01)


def _peak_megabytes(process: subprocess.Popen) -> float:
    """On Linux. Elsewhere, what it holds now."""
    with suppress(OSError):
        status = Path(f"/proc/{process.pid}/status").read_text(encoding="utf-8")
        return int(status.partition("VmHWM:")[2].split()[0]) / 1024
    return psutil.Process(process.pid).memory_info().rss / 2**20


@contextmanager
def _two_workers(folder: Path) -> Iterator[tuple[str, list[subprocess.Popen]]]:
    from distributed import Client

    file, dask = str(folder / "scheduler.json"), [sys.executable, "-m", "dask"]
    common = ["--scheduler-file", file, "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = [*dask, "worker", "--nthreads", "1", "--no-nanny", "--memory-limit", "0", "--local-directory", str(folder)]
    environment = os.environ | {"PYTHONPATH": str(ROOT), "OPENBLAS_NUM_THREADS": "1"}
    processes = [
        subprocess.Popen([*command, *common], env=environment, stderr=subprocess.DEVNULL)
        for command in ([*dask, "scheduler", "--port", "0"], worker, worker)
    ]
    try:
        with Client(scheduler_file=file, timeout=120) as client:
            client.wait_for_workers(2, timeout=120)
        yield file, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


RUNS = {"peers": run_peers, "corrections": run_corrections, "scaling": run_scaling, "all-claims": run_all_claims}

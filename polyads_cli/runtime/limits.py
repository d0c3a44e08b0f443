"""How many cores and how much memory this process may use."""

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from polyads_cli.spec.options import RunOptions

PROCESS_BYTES = 250 << 20  # The interpreter, its libraries and the compiled kernels.
CGROUP_ROOT = Path("/sys/fs/cgroup")
OWN_CGROUPS = Path("/proc/self/cgroup")


def release_freed_memory() -> None:
    """Hand back what glibc keeps of freed arrays. It would count against the limit."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def thread_count(run: RunOptions) -> int:
    """`--threads`, or the least of affinity, cgroup quota and Slurm's grant."""
    if run.threads:
        return run.threads
    allowed = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    allowed += _from_environment("SLURM_CPUS_PER_TASK") or _from_environment("SLURM_CPUS_ON_NODE")
    for folder in _cgroup_folders("cpu"):
        quota = _numbers(folder / "cpu.max") or _numbers(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
        if len(quota) == 2:
            allowed.append(math.ceil(quota[0] / quota[1]))
    return max(1, min(allowed))


def memory_limit(run: RunOptions) -> int:
    """`--memory`, or the least of the machine's memory, its cgroup's limit and Slurm's grant, in bytes."""
    if run.memory:
        return run.memory
    allowed = [_physical_memory()]
    allowed += [megabytes << 20 for megabytes in _from_environment("SLURM_MEM_PER_NODE")]
    for cpus in _from_environment("SLURM_CPUS_ON_NODE"):
        allowed += [cpus * megabytes << 20 for megabytes in _from_environment("SLURM_MEM_PER_CPU")]
    for folder in _cgroup_folders("memory"):
        allowed += _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
    return int(min(allowed))


def _physical_memory() -> int:
    if sys.platform == "linux":  # This spares the import of psutil.
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    import psutil

    return int(psutil.virtual_memory().total)


def bind_libraries(threads: int) -> None:
    """Cap the thread pools of polars, Arrow and BLAS. They read these when first imported."""
    os.environ["POLARS_MAX_THREADS"] = os.environ["OMP_NUM_THREADS"] = str(threads)
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ[name] = "1"  # Only small matrices reach BLAS, and its threads would change their rounding.


def in_bytes(size: float) -> str:
    """A size as people write it."""
    for unit in ("B", "KB", "MB", "GB"):
        if size < 999.5:  # More would round to 1e+03.
            return f"{size:.3g} {unit}"
        size /= 1024
    return f"{size:,.1f} TB"


def in_round_figures(count: float) -> str:
    """A rough count as people write it, to two digits: 420, 13,000 or 2.1 million."""
    rounded = float(f"{count:.2g}")
    for word, size in (("trillion", 1e12), ("billion", 1e9), ("million", 1e6)):
        if rounded >= size:
            return f"{rounded / size:,.15g} {word}"
    return f"{rounded:,.0f}"


def in_time(seconds: float) -> str:
    """A duration as people write it."""
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"


def _from_environment(name: str) -> list[int]:
    value = os.environ.get(name, "")
    return [int(value)] if value.isdecimal() and int(value) else []


def _words(path: Path) -> list[str]:
    try:
        return path.read_text(encoding="utf-8").split()
    except OSError:
        return []


def _numbers(*paths: Path) -> list[int]:
    """The positive numbers in some files. 'max' and -1, which mean no limit, are left out."""
    return [int(word) for path in paths for word in _words(path) if word.isdecimal() and int(word)]


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """This process's cgroup and its ancestors, under both versions of the hierarchy."""
    for line in _words(OWN_CGROUPS):
        controllers, _, own = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            inside = Path(own.lstrip("/"))
            for folder in (inside, *inside.parents):
                yield CGROUP_ROOT / (controller if controllers else "") / folder

"""How a fit will be divided up, and what it will cost."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from polyads_cli.data.dataset import Dataset
from polyads_cli.inference.forecast import Forecast, base_bytes
from polyads_cli.methods.polyads.network.index import Index, node_paths
from polyads_cli.methods.polyads.network.tasks import TASK_BYTES, Division, divide
from polyads_cli.methods.polyads.solve.objective import WARM_START_POLYADS, gmm_unit
from polyads_cli.methods.polyads.trials import PassSpeed, measure_speed
from polyads_cli.methods.polyads.variance.faces import by_frames, is_shared, most_faces, shared_boxes
from polyads_cli.methods.polyads.views import View, choose_views
from polyads_cli.runtime.limits import memory_limit, thread_count
from polyads_cli.runtime.progress import Journal
from polyads_cli.runtime.workdir import room_in
from polyads_cli.spec.options import Settings

_SMALLEST_TASK_BYTES = 12 << 20
_TASK_OVERHEAD_BYTES = 8 << 20
_TASKS_GUESSED = 32
_TABLE_GROWTH = 3  # A table of faces doubles when it is full, and has an index beside it.
_MOST_BUCKETS = 256
_BUCKET_BYTES = 16 << 20
_FILE_BYTES = 4096  # The least that a file takes.
_BUDGET_MARGIN = 1.25  # A sample may be larger than its budget.
_INFORMATIVE_MARGIN = 0.05  # The trial may miss some of the polyads on which a term varies.
_INFORMATIVE_FACTOR = 1.5
_INDEX_OVERHEAD = 1.5  # Building the index holds copies of some of its arrays.
_SMALLEST_BUDGET = 1000
_IN_MEMORY = ("tmpfs", "ramfs")
_UNCHECKED_BYTES = 1 << 20
# Costs in Newton passes, and in seconds, from the benchmark.
_PASSES_TO_FIND = 1.2
_PASSES_COLD = 4
_PASSES_WARM = 2.2
_PASSES_PER_VISIT = 1.1
_SECONDS_TO_START = 0.3
_SECONDS_PER_FACE = 5e-9
_SECONDS_PER_CODED_FACE = 40e-9
_SECONDS_PER_PATH = 15e-9


@dataclass(frozen=True, eq=False)
class Schedule:
    """How a fit is divided up, and its needs in bytes."""

    views: tuple[View, ...]
    division: Division
    buckets: int
    threads: int
    memory: float
    disk: float


@dataclass(frozen=True)
class _Limits:
    memory: int
    disk: int
    disk_is_memory: bool

    def holds(self, schedule: Schedule) -> bool:
        return schedule.memory <= self.memory and schedule.disk <= self.disk


def make_forecast(
    dataset: Dataset, index: Index, settings: Settings, folder: Path, journal: Journal
) -> tuple[Forecast, Schedule]:
    limits = _Limits(memory_limit(settings.run), room_in(folder), disk_is_memory=False)
    unit = gmm_unit(dataset, settings.model)
    speeds = {n: measure_speed(index, n, unit) for n in range(len(index.families)) if index.polyads_in(n)}
    in_trial = max((speed.informative for speed in speeds.values()), default=1.0)
    informative = min(1.0, _INFORMATIVE_MARGIN + _INFORMATIVE_FACTOR * in_trial)
    schedule_for = functools.partial(_schedule, dataset, settings, informative)
    schedule = schedule_for(index, limits)
    if schedule.disk > _UNCHECKED_BYTES and is_in_memory(folder):
        journal.progress.say(
            "The work folder is in memory (tmpfs), and counts as such. A --workdir on a disk does not."
        )
        limits = _Limits(limits.memory, limits.disk, disk_is_memory=True)
        schedule = schedule_for(index, limits)
    budget = None
    if not limits.holds(schedule):
        budget = _budget_that_fits(index, lambda sample: limits.holds(schedule_for(sample, limits)))
    processor_seconds = _processor_seconds(dataset, index, schedule, speeds)
    seconds = _SECONDS_TO_START + journal.elapsed() + processor_seconds / schedule.threads
    forecast = Forecast(
        n_edges=dataset.n_links,
        n_polyads=round(index.polyads),
        all_polyads=round(index.all_polyads),
        disk_bytes=int(schedule.disk),
        disk_available=limits.disk,
        memory_bytes=int(schedule.memory),
        memory_limit=limits.memory,
        seconds=round(seconds, 2),
        threads=schedule.threads,
        max_polyads_that_fit=budget,
        method="polyads",
        n_cells=None,
    )
    return forecast, schedule


def is_in_memory(folder: Path) -> bool:
    """Whether a folder's files take up memory, as those of /tmp do on many servers."""
    import psutil

    place = folder.resolve()
    mounts = [mount for mount in psutil.disk_partitions(all=True) if place.is_relative_to(mount.mountpoint)]
    if not mounts:
        return False
    mounts.reverse()  # Of several mounts at one place, the last hides the others.
    innermost = max(mounts, key=lambda mount: len(Path(mount.mountpoint).parts))
    return innermost.fstype in _IN_MEMORY


def _schedule(dataset: Dataset, settings: Settings, informative: float, index: Index, limits: _Limits) -> Schedule:
    """Under a tight memory limit fewer threads run. Tasks shrink only if one would not fit: that changes rounding."""
    views = choose_views(dataset, settings.model.variance == "pairs", _is_symmetric(dataset, index))
    face_bytes = 8 * (1 + len(dataset.terms))
    coded = [view for view in views if not view.is_on_dims]
    coded_faces = sum(most_faces(view, index, _TASKS_GUESSED, informative) for view in coded)
    table_bytes = _TABLE_GROWTH * face_bytes * coded_faces / max(index.polyads, 1)
    task_bytes = TASK_BYTES
    resident = _resident_bytes(dataset, index)
    while True:
        division = divide(index, settings.run.chunk_size, task_bytes, table_bytes, informative)
        shared = face_bytes * _shared_faces(views, index, division, informative)
        buckets = min(_MOST_BUCKETS, math.ceil(shared / min(_BUCKET_BYTES, task_bytes / _TABLE_GROWTH)))
        disk = division.chunk_bytes + shared + _small_files(dataset, settings, len(division.tasks), buckets)
        if settings.run.scheduler is not None:  # Workers read the index from the folder.
            disk += resident - base_bytes(dataset)
        fixed = resident + disk if limits.disk_is_memory else resident
        peak = _TASK_OVERHEAD_BYTES + max(division.largest_bytes, _TABLE_GROWTH * shared / max(buckets, 1))
        if fixed + peak <= limits.memory or task_bytes <= _SMALLEST_TASK_BYTES:
            break
        task_bytes //= 2
    if not shared and all(by_frames(view, index.families, division.tasks) for view in views):
        peak = _TASK_OVERHEAD_BYTES + division.largest_bytes_by_frames
    threads = int(max(1, min(thread_count(settings.run), (limits.memory - fixed) // peak, len(division.tasks))))
    return Schedule(views, division, max(buckets, 1), threads, max(dataset.reading_bytes, fixed + threads * peak), disk)


def _is_symmetric(dataset: Dataset, index: Index) -> bool:
    """Whether each polyad in use weighs as much as its mirror image."""
    if not dataset.undirected or index.is_sampled:
        return False
    family, *others = index.families
    return not len(family.sampling.fibre_weight) or (not others and family.fibres.collapsed not in dataset.undirected)


def _budget_that_fits(index: Index, fits: Callable[[Index], bool]) -> int | None:
    """The largest round budget under which the job would fit, if there is one."""
    powers = range(int(math.log10(max(index.polyads, 1))), -1, -1)
    for budget in (digit * 10**power for power in powers for digit in (5, 2, 1)):
        size = _BUDGET_MARGIN * budget
        if budget >= _SMALLEST_BUDGET and size < index.polyads and fits(index.at_budget(size)):
            return budget
    return None


def _resident_bytes(dataset: Dataset, index: Index) -> float:
    arrays = [dataset.edges, dataset.counts, *index.through]
    for family in index.families:
        arrays += [*vars(family.fibres).values(), *family.fibres.lines, family.counts.masks, *(family.tables or ())]
    return base_bytes(dataset) + _INDEX_OVERHEAD * sum(
        array.nbytes for array in arrays if isinstance(array, np.ndarray)
    )


def _shared_faces(views: tuple[View, ...], index: Index, division: Division, informative: float) -> float:
    families = index.families
    tasks = division.tasks
    total = 0.0
    for view in views:
        if not is_shared(view, families, tasks):
            continue
        if by_frames(view, families, tasks):
            total += shared_boxes(view, index)
        else:
            total += most_faces(view, index, len(tasks), informative)
    return total


def _small_files(dataset: Dataset, settings: Settings, n_tasks: int, buckets: int) -> float:
    """The ends of the chunks and buckets and, where the job can resume, each task's sums."""
    n_terms = len(dataset.terms)
    nodes = sum(dataset.sizes)
    sums = 2 * _FILE_BYTES + (n_terms + 1) * nodes / 8 + 64 * n_terms**2
    ends = (1 + buckets) * _FILE_BYTES / 2
    return n_tasks * (ends if settings.run.workdir is None else ends + sums)


def _processor_seconds(dataset: Dataset, index: Index, schedule: Schedule, speeds: dict[int, PassSpeed]) -> float:
    passes = _PASSES_WARM if index.polyads > 2 * WARM_START_POLYADS else _PASSES_COLD
    visits = 2 * (1 + schedule.division.split_share)
    coded = [view for view in schedule.views if not by_frames(view, index.families, schedule.division.tasks)]
    informative = max((speed.informative for speed in speeds.values()), default=1.0)
    seconds = _SECONDS_PER_CODED_FACE * sum(most_faces(view, index, math.inf, informative) for view in coded)
    seconds += _SECONDS_PER_PATH * sum(node_paths(family.fibres).sum() for family in index.families)
    for number, speed in speeds.items():
        faces = 3 ** len(index.families[number].fibres.sides) * speed.informative * (1 + len(dataset.terms) / 10)
        each = (_PASSES_TO_FIND + passes + visits * _PASSES_PER_VISIT) * speed.pass_seconds
        seconds += index.polyads_in(number) * (each + visits * speed.streaming_seconds + _SECONDS_PER_FACE * faces)
    return seconds

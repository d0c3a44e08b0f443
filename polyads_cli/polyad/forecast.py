"""What a fit will cost, from the census and a timed trial on its pilot sample."""

import math
import time
from pathlib import Path

import numpy as np

from polyads_cli.data.dataset import Dataset
from polyads_cli.estimate.forecast import Forecast, base_bytes
from polyads_cli.polyad.network.census import Census, node_paths
from polyads_cli.polyad.network.family import Family
from polyads_cli.polyad.network.tasks import TASK_BYTES, Division, divide
from polyads_cli.polyad.solve.minimise import WARM_START_POLYADS, gmm_unit
from polyads_cli.polyad.solve.passes import Derivatives, Point
from polyads_cli.polyad.solve.polyads import Batcher, Selection
from polyads_cli.polyad.variance.meat import shares_faces
from polyads_cli.runtime.limits import memory_limit, thread_count
from polyads_cli.runtime.workdir import room_in
from polyads_cli.spec.options import Settings

_SMALLEST_TASK_BYTES = 12 << 20
_TASK_OVERHEAD_BYTES = 16 << 20
_SHARED_FACES_PER_TASK_BYTE = 0.3
_TRIAL_POLYADS = 200_000
# Costs in Newton passes, and in seconds, from the benchmark.
_PASSES_TO_FIND, _PASSES_COLD, _PASSES_WARM, _PASSES_PER_VISIT = 1.5, 5, 2.5, 1.2
_SECONDS_TO_START, _SECONDS_PER_FACE, _SECONDS_PER_PATH = 0.5, 10e-9, 15e-9


def make_forecast(
    dataset: Dataset, census: Census, settings: Settings, folder: Path, seconds_so_far: float
) -> tuple[Forecast, Division]:
    """Under a tight memory limit fewer threads run. Tasks shrink only if one would not fit: that changes rounding."""
    limit, room = memory_limit(settings.run), room_in(folder)
    resident = _resident_bytes(dataset, census)
    division = divide(census, settings.run.chunk_size)
    task_bytes = TASK_BYTES
    while resident + _task_peak(division) > limit and task_bytes > _SMALLEST_TASK_BYTES:
        task_bytes //= 2
        division = divide(census, settings.run.chunk_size, task_bytes)
    peak = _task_peak(division)
    threads = int(max(1, min(thread_count(settings.run), (limit - resident) // peak, len(division.tasks))))
    memory = max(dataset.reading_bytes, resident + threads * peak)
    disk = division.chunk_bytes + _shared_bytes(dataset, census, division, settings)

    shrink = min(room / max(disk, 1), (limit - resident - _TASK_OVERHEAD_BYTES) / max(division.largest_bytes, 1))
    budget = _round_down(0.7 * shrink * census.polyads) if shrink < 1 else None
    seconds = _SECONDS_TO_START + seconds_so_far + _processor_seconds(dataset, census, division, settings) / threads
    polyads = (round(census.polyads), round(census.all_polyads))
    sizes = (int(disk), room, int(memory), limit)
    return Forecast(len(dataset.edges), *polyads, *sizes, round(seconds, 2), threads, budget), division


def _round_down(number: float) -> int | None:
    if number < 1:
        return None
    power = 10 ** int(math.log10(number))
    return int(number // power * power)


def _task_peak(division: Division) -> float:
    return division.largest_bytes + _TASK_OVERHEAD_BYTES


def _resident_bytes(dataset: Dataset, census: Census) -> float:
    arrays = [dataset.edges, dataset.counts, *census.through]
    for family in census.families:
        arrays += [*vars(family.fibres).values(), *(family.tables or ())]
    return base_bytes(dataset) + 1.5 * sum(array.nbytes for array in arrays if isinstance(array, np.ndarray))


def _shared_bytes(dataset: Dataset, census: Census, division: Division, settings: Settings) -> float:
    """Faces that go through the work folder. Those on a single cluster dim are few."""
    model = settings.model
    axes = model.axes(model.cluster or model.dims, "--cluster")
    few = len(census.families) == 1 and len(axes) == 1 and len(census.families[0].fibres.sides) > 1
    if few or not shares_faces(census.families, division.tasks, axes):
        return 0
    cells, pilot = 0.0, census.pilot
    for number, family in enumerate(census.families if len(census.families) > 1 else ()):
        corners = pilot.total(pilot.slots * (pilot.family == number), census.rate) * family.fibres.corners
        cells += min(corners, len(family.fibres) * family.fibres.n_periods)
    record = 4 * (1 + 2 * len(model.dims)) + 8 * len(dataset.terms)
    return 2 * cells * record + (model.variance == "pairs") * _SHARED_FACES_PER_TASK_BYTE * division.total_bytes


def _processor_seconds(dataset: Dataset, census: Census, division: Division, settings: Settings) -> float:
    pilot, seconds = census.pilot, 0.0
    passes = _PASSES_WARM if census.polyads > 2 * WARM_START_POLYADS else _PASSES_COLD
    visits = 2 * (1 + division.split_share)
    for number, family in enumerate(census.families):
        ours = pilot.family == number
        polyads = census.polyads_in(number)
        seconds += 1.5 * _SECONDS_PER_PATH * node_paths(family.fibres).sum()
        if polyads:
            # Fewer frames to be quick, or the same ones again so that fixed costs do not count as the polyads'.
            surplus = pilot.polyads[ours].sum() / min(_TRIAL_POLYADS, polyads / 50)
            frames = np.tile(pilot.frames[number][:: math.ceil(surplus)], (max(1, int(1 / surplus)), 1))
            streaming, one_pass, informative = _trial(family, frames, gmm_unit(dataset, settings.model))
            faces = 3 ** len(family.fibres.sides) * informative * (1 + len(dataset.terms) / 10)
            each = (_PASSES_TO_FIND + passes + visits * _PASSES_PER_VISIT) * one_pass + (1 + visits) * streaming
            seconds += polyads * (each + _SECONDS_PER_FACE * faces)
    return seconds


def _trial(family: Family, frames: np.ndarray, unit: float | None) -> tuple[float, float, float]:
    """Per polyad: the seconds to stream its values, those of a Newton pass, and the chance that its x~ is not 0."""
    terms = tuple(range(len(family.covariates.terms)))
    point, timings = Point(Selection(terms), (0.0,) * len(terms), unit), []
    for _ in range(2):  # The first round may load or compile the kernels.
        began = time.perf_counter()
        block = family.block(frames)
        streamed = time.perf_counter()
        batcher, derivatives = Batcher(family, point.selection), Derivatives(family, point)
        polyads, listed = 0.0, 0
        for slots in batcher.pieces(block):
            total, before = int(slots.polyads.sum()), listed
            for batch in batcher.batches(slots):
                derivatives.add(batch, slots.weight)
                listed += batch.size
                if listed > _TRIAL_POLYADS:  # One frame can hold millions.
                    total = listed - before
                    break
            polyads += total
            if listed > _TRIAL_POLYADS:
                break
        timings.append((streamed - began, time.perf_counter() - streamed))
    polyads = max(polyads, 1)  # A sample of periods may leave these frames none.
    return timings[-1][0] / polyads, timings[-1][1] / polyads, listed / polyads

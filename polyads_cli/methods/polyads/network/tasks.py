"""Dividing the frames into tasks of bounded memory. The division never depends on the threads."""

import math
from dataclasses import dataclass

import numpy as np

from polyads_cli.methods.polyads.network.frames import Task
from polyads_cli.methods.polyads.network.index import Index, node_paths, node_ranges

TASK_BYTES = 192 << 20
_SMALLEST_TASK_BYTES = 8 << 20
_TASKS_WANTED = 32  # Enough to keep many threads busy.
# What the variance, the hungriest stage, holds at once. A work folder resumes only under the same tasks.
_BYTES_PER_PATH = 16
_BYTES_PER_CORNER = 24
_BYTES_PER_POLYAD = 16
_BYTES_PER_VALUE = 16
_BYTES_PER_PAIR_OF_PERIODS = 48
_KEPT_BY_FRAMES = 0.65  # Of the bytes for each informative polyad.


@dataclass(frozen=True)
class Division:
    tasks: tuple[Task, ...]
    largest_bytes: float
    largest_bytes_by_frames: float
    """The same where the variance sums frame by frame, and so keeps only the informative polyads' gradients."""
    chunk_bytes: float
    """The disk that all the chunks take."""
    split_share: float
    """The share of the work that is in nodes split into parts, whose frames the variance visits twice as often."""


def divide(
    index: Index, chunk_size: int | None, task_bytes: int = TASK_BYTES, table_bytes: float = 0, informative: float = 1
) -> Division:
    """`table_bytes` is what tables of faces need for each polyad, beyond the usual."""
    costs = [_node_bytes(index, number, table_bytes) for number in range(len(index.families))]
    total = sum(float(cost.sum()) for cost, _ in costs)
    limit = min(task_bytes, max(_SMALLEST_TASK_BYTES, total / _TASKS_WANTED))
    split_over = float(task_bytes)
    if chunk_size:
        limit = split_over = min(task_bytes, total * chunk_size / max(index.polyads, 1))
    tasks = []
    largest = 0.0
    by_frames = 0.0
    split = 0.0
    for number, (family, (cost, _)) in enumerate(zip(index.families, costs, strict=True)):
        fibres = family.fibres
        linked = np.diff(fibres.node_start)
        cost_by_frames = _node_bytes(index, number, table_bytes, _KEPT_BY_FRAMES * informative)[0]
        for low, high in node_ranges(cost, limit):
            size = float(cost[low:high].sum())
            parts = 1
            if size > split_over and fibres.part_axis is not None:
                visits = 2 if len(fibres.sides) > 1 else 1  # A frame of two rungs may lie in two parts.
                parts = int(min(math.ceil(visits * size / split_over), linked[low]))
                split += size
            if linked[low:high].any():
                tasks += [Task(number, low, high, part, parts) for part in range(parts)]
                largest = max(largest, size * min(1, 2 / parts))
                by_frames = max(by_frames, float(cost_by_frames[low:high].sum()) * min(1, 2 / parts))
    frame = _BYTES_PER_PAIR_OF_PERIODS * _largest_frame(index)
    chunks = sum(disk for _, disk in costs)
    return Division(tuple(tasks), largest + frame, by_frames + frame, chunks, split / max(total, 1))


def _largest_frame(index: Index) -> float:
    """Its polyads. A frame is never split, and the variance sums it by pairs of periods."""
    return float(index.pilot.polyads.max(initial=0)) * index.families[0].sampling.period_share ** 2


def _node_bytes(index: Index, number: int, table_bytes: float, kept_share: float = 1) -> tuple[np.ndarray, float]:
    """The memory that each first-axis node of a family needs, and the disk that the family needs."""
    family = index.families[number]
    pilot = index.pilot
    fibres = family.fibres
    ours = pilot.family == number
    visits = 2 if fibres.sides else 1
    kept = index.kept_through(number)
    values = 0 if family.tables else pilot.total(pilot.slots * ours, index.rate) * fibres.corners
    values *= len(family.covariates.products) * family.sampling.period_share
    polyads = index.polyads_in(number)
    by_length = kept * np.diff(fibres.start)  # Frames through long fibres hold more polyads.
    each = _BYTES_PER_POLYAD + _BYTES_PER_VALUE * len(family.covariates.terms) + table_bytes / visits
    contents = polyads * each * kept_share + values * _BYTES_PER_VALUE
    per_fibre = visits * (kept * _BYTES_PER_CORNER + by_length * contents / max(by_length.sum(), 1e-300))
    frame_bytes = 4 * fibres.corners
    if not family.tables:  # Where its streamed values start.
        frame_bytes += 8
    disk = pilot.total(ours, index.rate) * frame_bytes + 8 * values
    return fibres.per_node(per_fibre) + node_paths(fibres) * _BYTES_PER_PATH, disk * pilot.stored_per_frame

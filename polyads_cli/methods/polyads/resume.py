"""Whether a work folder's records are this job's."""

import hashlib
from collections.abc import Iterator

import numpy as np

from polyads_cli.data.dataset import Dataset
from polyads_cli.methods.polyads.network.chunks import Chunks
from polyads_cli.methods.polyads.network.frames import Task
from polyads_cli.methods.polyads.network.index import Index
from polyads_cli.spec.options import Settings

RECORDS_SINCE = "0.1.0"
"""The release since which a record of a given name has meant the same. If one must change, give it a new name."""
_READ_OPTIONS = ("missing", "as_text", "decimal", "date_order", "delimiter", "encoding")
_RESOLVED = ("formula", "count", "references", "levels", "define", "undirected")  # The last two, only if set.
_PROBE_FRAMES = 2000


def fingerprint(dataset: Dataset, given: Settings, index: Index, tasks: tuple[Task, ...]) -> str:
    """A hash of everything that decides a job's chunks and sums. It is part of the work folder's format.

    Options that act only after the sums, such as the confidence level, are left out: changing them costs nothing.
    So are options that act only through the edges and the covariates, which are hashed themselves.
    """
    model = given.model
    reading = ", ".join(f"{name}={getattr(given.reading, name)!r}" for name in _READ_OPTIONS)
    options = (model.dims, model.model, model.where, model.absent, model.fill, model.weighting)
    settings = f"({', '.join(map(repr, options))}, ReadOptions({reading}))"
    resolved = {name: dataset.resolved[name] for name in _RESOLVED if name in dataset.resolved}
    hasher = hashlib.sha256(f"({RECORDS_SINCE!r}, {settings}, {dataset.sizes!r}, {resolved!r}, {tasks!r})".encode())
    hasher.update(repr([record["sha256"] for record in dataset.inputs]).encode())
    for family in index.families:
        fibres, sampling = family.fibres, family.sampling
        seed = int(sampling.seed) if index.is_sampled else 0
        hasher.update(repr((fibres.first, fibres.sides, fibres.collapsed, family.floor)).encode())
        hasher.update(repr((sampling.rate, sampling.period_share, seed)).encode())
    for array in (dataset.edges, dataset.counts, *_values(index), *_groups(dataset)):
        hasher.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return hasher.hexdigest()


def is_current(chunks: Chunks, number: int) -> bool:
    """Whether a chunk's streamed values are today's. They are too many to work out for the fingerprint."""
    family = chunks.family(number)
    stored = None if family.tables else chunks.stored(number)
    return stored is None or family.block(stored.frames).values.table.tobytes() == stored.values.table.tobytes()


def _values(index: Index) -> Iterator[np.ndarray]:
    """The tables of covariates, or a sample of streamed ones."""
    for family, frames in zip(index.families, index.pilot.frames, strict=True):
        yield from family.block(frames[:: len(frames) // _PROBE_FRAMES + 1].copy()).values


def _groups(dataset: Dataset) -> Iterator[np.ndarray]:
    for number in range(len(dataset.effects.families)):
        for axis, codes in sorted(dataset.groups_within(number).items()):
            yield np.append([number, axis], codes)

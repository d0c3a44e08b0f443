"""A hash of everything that decides a job's chunks and sums, so that a work folder serves no other job."""

import hashlib
from collections.abc import Iterator

import numpy as np

from polyads_cli._version import __version__
from polyads_cli.data.dataset import Dataset
from polyads_cli.polyad.network.census import Census
from polyads_cli.polyad.network.frames import Task
from polyads_cli.spec.options import Settings

_PROBE_FRAMES = 2000


def fingerprint(dataset: Dataset, given: Settings, census: Census, tasks: tuple[Task, ...]) -> str:
    """Options that act only after the sums, such as the confidence level, are left out: changing them costs nothing."""
    model = given.model
    settings = (model.dims, model.model, model.where, model.absent, model.fill, model.weighting, given.reading)
    hasher = hashlib.sha256(repr((__version__, settings, dataset.sizes, dataset.resolved, tasks)).encode())
    hasher.update(repr([record["sha256"] for record in dataset.inputs]).encode())
    for family in census.families:
        fibres, sampling = family.fibres, family.sampling
        hasher.update(repr((fibres.first, fibres.sides, fibres.collapsed, family.floor)).encode())
        hasher.update(
            repr((sampling.rate, sampling.period_share, int(sampling.seed) if sampling.rate < np.inf else 0)).encode()
        )
    for array in (dataset.edges, dataset.counts, *_values(census)):
        hasher.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return hasher.hexdigest()


def _values(census: Census) -> Iterator[np.ndarray]:
    """The covariates themselves. Of streamed ones this is a sample, and `is_current` checks the rest."""
    for family, frames in zip(census.families, census.pilot.frames, strict=True):
        yield from family.block(frames[:: len(frames) // _PROBE_FRAMES + 1].copy()).values

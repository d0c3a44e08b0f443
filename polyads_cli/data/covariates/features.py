"""`--features`: covariates that the user's own function computes from the ids of cells."""

import functools
import hashlib
import runpy
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from polyads_cli.data.covariates.columns import CellBatch, Reading
from polyads_cli.errors import DataError, UsageError

_SAMPLE_CELLS = 1000


class Features:
    """A feature function, given as itself or as FILE.py:NAME, and the columns that it returns."""

    def __init__(self, given: Any, ids: Mapping[str, pl.Series], cells: np.ndarray) -> None:
        self._ids = dict(ids)
        self._given = given
        self.records: list[dict[str, Any]] = []
        if not callable(given):
            file, _, name = given.rpartition(":")
            content = _read(file)
            digest = hashlib.sha256(content).hexdigest()
            self._given = (str(Path(file).resolve()), name, digest)
            self.records = [{"role": "the features", "name": Path(file).name, "sha256": digest, "bytes": len(content)}]
        self.sample = self.on(cells[:: max(1, len(cells) // _SAMPLE_CELLS)])
        self.level = frozenset(range(len(ids)))

    def on(self, cells: np.ndarray) -> pl.DataFrame:
        ids = pl.DataFrame({dim: values.gather(cells[:, axis]) for axis, (dim, values) in enumerate(self._ids.items())})
        function = self._given if callable(self._given) else _load(*self._given)
        try:
            returned = function(ids)
            frame = returned.collect() if isinstance(returned, pl.LazyFrame) else pl.DataFrame(returned)
        except Exception as problem:
            file = getattr(getattr(function, "__code__", None), "co_filename", "")
            raise _failure("The --features function failed", problem, file) from None
        if frame.height != ids.height:
            raise DataError(
                f"The --features function returned {frame.height:,} rows for {ids.height:,} cells. "
                "It must return a frame with one row for each cell, in the same order."
            )
        for dim in set(ids.columns) & set(frame.columns):
            if not frame[dim].equals(ids[dim]):
                raise DataError(f"The --features function changed or reordered column '{dim}'. Keep the cells' order.")
        text = pl.selectors.by_dtype(pl.Categorical, pl.Enum)
        return frame.drop(ids.columns, strict=False).with_columns(text.cast(pl.String))


@dataclass(frozen=True, eq=False)
class FeatureColumn:
    features: Features
    name: str

    @property
    def level(self) -> frozenset[int]:
        return self.features.level

    @property
    def values(self) -> pl.Series:
        return self.features.sample[self.name]

    @property
    def remedy(self) -> str:
        return f"The --features function returns null there. Return a value, or give --fill {self.name}=VALUE."

    def read(self, batch: CellBatch) -> Reading:
        frame = batch.once(self.features, lambda: self.features.on(batch.cells))
        if self.name not in frame.columns:
            raise DataError(f"The --features function returns '{self.name}' for some cells only. Return it for all.")
        return frame[self.name], frame[self.name].is_not_null().to_numpy()


def _read(file: str) -> bytes:
    try:
        return Path(file).read_bytes()
    except OSError:
        raise UsageError(f"--features names the file {file}, which cannot be read.") from None


@functools.cache
def _load(file: str, name: str, digest: str) -> Callable[..., Any]:
    """Each process loads the file for itself. The digest keeps an edited file out of the cache."""
    try:
        function = runpy.run_path(file).get(name)
    except Exception as problem:
        raise _failure("The --features file failed to load", problem, file) from None
    if not callable(function):
        raise UsageError(f"The --features file {Path(file).name} defines no function '{name}'.")
    return function


def _failure(what: str, problem: Exception, file: str) -> UsageError:
    lines = [frame.lineno for frame in traceback.extract_tb(problem.__traceback__) if frame.filename == file]
    place = f" at line {lines[-1]}" if lines else ""
    return UsageError(f"{what} with {type(problem).__name__}{place}. --show-values prints its text.", str(problem))

"""Cells that polyads need and at which a term has no finite value."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from polyads_cli.data.checks.unusable import POLYADS, explain_unusable
from polyads_cli.data.dataset import Dataset


class BadCells(Exception):
    """What a task reports. `complete` says whether these are all such cells."""

    def __init__(self, cells: np.ndarray, complete: bool) -> None:
        super().__init__()
        self.cells, self.complete = cells, complete


@contextmanager
def explaining_bad_cells(dataset: Dataset) -> Iterator[None]:
    try:
        yield
    except BadCells as bad:
        raise explain_unusable(dataset, bad.cells, POLYADS, bad.complete) from None

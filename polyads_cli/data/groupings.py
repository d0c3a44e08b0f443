"""Groupings of cells: the clusters of the variance, and the groups that share a fixed effect."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np


class Key(Protocol):
    """A dim, or a column that the dims determine."""

    @property
    def name(self) -> str: ...

    @property
    def level(self) -> frozenset[int]:
        """The axes that it depends on."""

    def codes(self, cells: np.ndarray) -> np.ndarray:
        """An int32 from 0 up for each observed cell, whatever the order of the rows and the cells asked for."""


@dataclass(frozen=True)
class Dim:
    name: str
    axis: int

    @property
    def level(self) -> frozenset[int]:
        return frozenset([self.axis])

    def codes(self, cells: np.ndarray) -> np.ndarray:
        return cells[:, self.axis]


@dataclass(frozen=True)
class Grouping:
    """Cells that agree on every key are one group."""

    keys: tuple[Key, ...]

    @classmethod
    def on_axes(cls, dims: Sequence[str], axes: Sequence[int]) -> "Grouping":
        return cls(tuple(Dim(dims[axis], axis) for axis in axes))

    @property
    def name(self) -> str:
        return "^".join(key.name for key in self.keys)

    @property
    def level(self) -> frozenset[int]:
        return frozenset(axis for key in self.keys for axis in key.level)

    @property
    def axes(self) -> frozenset[int] | None:
        """Its axes, if every key is a dim."""
        return self.level if all(isinstance(key, Dim) for key in self.keys) else None

    def codes(self, cells: np.ndarray) -> np.ndarray:
        """A C-ordered int32 matrix with a row for each cell and a column for each key."""
        return np.stack([key.codes(cells) for key in self.keys], axis=1).astype(np.int32, copy=False)


@dataclass(frozen=True)
class Unordered:
    """The lower or the higher of the codes that one key gives the two ends of a link."""

    ends: tuple[Key, Key]
    higher: bool

    @property
    def name(self) -> str:
        return self.ends[self.higher].name

    @property
    def level(self) -> frozenset[int]:
        return self.ends[0].level | self.ends[1].level

    def codes(self, cells: np.ndarray) -> np.ndarray:
        codes: np.ndarray = (np.maximum if self.higher else np.minimum)(*(end.codes(cells) for end in self.ends))
        return codes


def unordered(one: Key, other: Key) -> tuple[Key, Key]:
    return Unordered((one, other), higher=False), Unordered((one, other), higher=True)

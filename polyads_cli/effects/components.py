"""The connected components of a graph, by union-find. `parent` starts as 0, 1, 2..."""

from typing import Any

import numpy as np

from polyads_cli.runtime.arrays import Codes, Places
from polyads_cli.runtime.kernels import inlined, kernel


@inlined
def root_of(parent: Codes, vertex: Any) -> Any:
    """The least vertex of a vertex's component. The path to it is halved on the way."""
    while parent[vertex] != vertex:
        parent[vertex] = parent[parent[vertex]]
        vertex = parent[vertex]
    return vertex


@inlined
def join(parent: Codes, one: Any, other: Any) -> None:
    one, other = root_of(parent, np.int64(one)), root_of(parent, np.int64(other))
    parent[max(one, other)] = min(one, other)


@kernel
def join_edges(parent: Codes, ends: Places) -> None:
    """Join the two vertices in each row of `ends`, and point every vertex at its root."""
    for edge in range(len(ends)):
        join(parent, ends[edge, 0], ends[edge, 1])
    for vertex in range(len(parent)):
        parent[vertex] = parent[parent[vertex]]

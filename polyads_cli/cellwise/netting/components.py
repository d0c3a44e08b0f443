"""A large graph in pieces that no edge joins, such as the periods of a panel. Each fits the processor's cache."""

from typing import NamedTuple

import numpy as np

from polyads_cli.cellwise.arrays import Codes, Places
from polyads_cli.data.keys import bucket_order
from polyads_cli.runtime.kernels import inlined, kernel

_PIECE_VERTICES = 1 << 14


class Pieces(NamedTuple):
    vertices: list[np.ndarray]
    """Those of each piece, in order."""
    edges: list[np.ndarray]
    place: np.ndarray
    """Of each vertex within its piece."""


def split(ends: np.ndarray, n_vertices: int) -> Pieces:
    """`ends` has a row for each edge. Small components share a piece."""
    root = np.arange(n_vertices, dtype=np.int32)
    if n_vertices < 2 * _PIECE_VERTICES:
        return Pieces([root], [np.arange(len(ends))], root)
    _find_roots(np.ascontiguousarray(ends, np.uint32), root)
    sizes = np.bincount(root)
    piece = ((np.cumsum(sizes) - sizes) // _PIECE_VERTICES).astype(np.int32)[root]
    n_pieces = int(piece.max()) + 1
    (vertices, first_vertex), (edges, first_edge) = (bucket_order(own, n_pieces) for own in (piece, piece[ends[:, 0]]))
    place = np.empty(n_vertices, np.int32)
    place[vertices] = np.arange(n_vertices) - np.repeat(first_vertex[:-1], np.diff(first_vertex))
    joined = np.flatnonzero(np.diff(first_edge))
    return Pieces(
        [vertices[first_vertex[n] : first_vertex[n + 1]] for n in joined],
        [edges[first_edge[n] : first_edge[n + 1]] for n in joined],
        place,
    )


@inlined
def _climb(parent: Codes, vertex: int) -> int:
    while parent[vertex] != vertex:
        parent[vertex] = parent[parent[vertex]]
        vertex = parent[vertex]
    return vertex


@kernel
def _find_roots(ends: Places, parent: Codes) -> None:
    """`parent` starts with each vertex itself, and ends with the least vertex of its component."""
    for edge in range(len(ends)):
        one, other = _climb(parent, ends[edge, 0]), _climb(parent, ends[edge, 1])
        parent[max(one, other)] = min(one, other)
    for vertex in range(len(parent)):
        parent[vertex] = parent[parent[vertex]]

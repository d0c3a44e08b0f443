"""Which families of polyads remove a model's fixed effects, or why none remove just those.

On each axis, an effect has a depth: 0 if it ignores the axis, and one more for each finer way to group its nodes,
down to the nodes themselves. A family also has a depth on each axis: at 0 a polyad holds one node, and at k it takes
two from one group of depth k - 1. It removes an effect if it is deeper on some axis, and the shallowest families that
remove every effect lose nothing.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from polyads_cli.data.groupings import ColumnKey, Dim, Grouping, Key
from polyads_cli.data.keys import group_rows
from polyads_cli.errors import UsageError

Depths = tuple[int, ...]


@dataclass(frozen=True)
class Effects:
    """The fixed effects as polyads see them."""

    dims: tuple[str, ...]
    names: list[str]
    effects: tuple[tuple[int, ...], ...]
    """For each effect, the axes on which it tells every node apart."""
    families: tuple[frozenset[int], ...]
    """The axes on which a polyad has two nodes."""
    within: tuple[Mapping[int, tuple[str, ...]], ...]
    """For each family and some of its axes, the keys on which the two nodes must agree."""
    refusal: str | None = None
    """Why polyads cannot remove just these effects. The families then mean nothing."""

    def absorbing(self, level: frozenset[int]) -> str | None:
        """An effect that absorbs anything which depends on these axes alone."""
        return next((name for name, axes in zip(self.names, self.effects, strict=True) if level <= set(axes)), None)


def default_effects(dims: tuple[str, ...]) -> tuple[tuple[str, ...], ...]:
    """Every set of all dims but one."""
    return tuple(itertools.combinations(dims, len(dims) - 1))


def shallowest_families(dims: Sequence[str], effects: Sequence[Depths], deepest: Depths) -> list[Depths]:
    """In an order that follows the names of the dims, so that the order of --dims changes nothing."""
    families: list[Depths] = []
    by_name = sorted(range(len(dims)), key=dims.__getitem__)
    for size in range(1, len(dims) + 1):
        for axes in itertools.combinations(by_name, size):
            for chosen in itertools.product(*(range(1, deepest[axis] + 1) for axis in axes)):
                family = tuple(dict(zip(axes, chosen, strict=True)).get(axis, 0) for axis in range(len(dims)))
                removes_all = not any(_within(family, effect) for effect in effects)
                if removes_all and not any(_within(found, family) for found in families):
                    families.append(family)
    return families


def _within(one: Depths, other: Depths) -> bool:
    return all(a <= b for a, b in zip(one, other, strict=True))


def node_groups(keys: Sequence[Key], size: int, n_dims: int) -> np.ndarray:
    """The group of each node under keys on its axis. A node whose key is unknown is alone in its group."""
    nodes = np.arange(size, dtype=np.int32)
    cells = np.repeat(nodes[:, None], n_dims, axis=1)
    codes = np.stack([np.zeros_like(nodes), *(_codes_where_known(key, cells) for key in keys)], axis=1)
    codes[:, 0] = np.where((codes < 0).any(axis=1), nodes + 1, 0)
    return group_rows(codes, range(codes.shape[1]))[0]


def polyad_effects(
    fixed: Sequence[Grouping],
    dims: tuple[str, ...],
    sizes: Sequence[int],
    seen: np.ndarray,
    ends: tuple[int, int] | None,
) -> Effects:
    """`seen` holds the observed cells that have a row."""
    if any(effect.axes == set(range(len(dims))) for effect in fixed):
        raise UsageError(
            f"A fixed effect on all the dims ({','.join(dims)}) absorbs every cell. Leave at least one dim out of "
            "each effect, or name the missing one in --dims."
        )
    parts = [_ByAxis(effect, dims, sizes, seen, ends) for effect in fixed]
    names = [effect.name for effect in fixed]
    whole = tuple(part.whole_axes if effect.has_level else () for effect, part in zip(fixed, parts, strict=True))
    kept = _without_implied(parts)
    chains = [_chain(kept, axis) for axis in range(len(dims))]
    refusal = _finer_than_slopes(fixed, dims) or _finer_than_columns(kept) or _finer_than_crossed(chains, dims)
    depths = [tuple(_depth(part.groups[axis], chain) for axis, chain in enumerate(chains)) for part in kept]
    deepest = tuple(len(chain) + 1 for chain in chains)
    families = [] if refusal else shallowest_families(dims, depths, deepest)
    if not families:
        refusal = refusal or "The fixed effects give each cell an effect of its own. Use coarser ones."
        return Effects(dims, names, whole, (frozenset(range(len(dims))),), ({},), refusal)
    within = tuple(
        {axis: chains[axis][depth - 2].names for axis, depth in enumerate(family) if depth > 1} for family in families
    )
    axes = tuple(frozenset(axis for axis, depth in enumerate(family) if depth) for family in families)
    return Effects(dims, names, whole, axes, within)


class _Partition:
    """How an effect groups the nodes of one axis."""

    def __init__(self, keys: Sequence[Key], size: int, n_dims: int) -> None:
        self.names = tuple(key.name for key in keys)
        self.of_node = node_groups(keys, size, n_dims)
        self.number = int(self.of_node.max()) + 1
        self.are_nodes = bool(keys) and self.number == size

    def refines(self, other: "_Partition") -> bool:
        if self.are_nodes or other.are_nodes:
            return self.are_nodes
        return len(group_rows(np.stack([self.of_node, other.of_node], axis=1), (0, 1))[1]) == self.number


class _ByAxis:
    """An effect, axis by axis. A key on several axes stands for their dims, which is `inexact` if those are finer."""

    def __init__(
        self,
        effect: Grouping,
        dims: tuple[str, ...],
        sizes: Sequence[int],
        seen: np.ndarray,
        ends: tuple[int, int] | None,
    ) -> None:
        self.name = effect.name
        wide = [key for key in effect.keys if len(key.level) > 1]
        spanned = {axis for key in wide for axis in key.level}
        keys = [
            [Dim(dim, axis)] if axis in spanned else [key for key in effect.keys if key.level == {axis}]
            for axis, dim in enumerate(dims)
        ]
        self.groups = [_Partition(on_axis, size, len(dims)) for on_axis, size in zip(keys, sizes, strict=True)]
        self.whole_axes = tuple(axis for axis, groups in enumerate(self.groups) if groups.are_nodes)
        finer = Grouping(tuple(key for on_axis in keys for key in on_axis))
        self.finer = finer.name
        self.inexact = bool(wide) and _count(effect, seen, ends) < _count(finer, seen, ends)
        self.takes_every_dim = len(self.whole_axes) == len(dims)
        if self.inexact:
            named = {key.axis for key in effect.keys if isinstance(key, Dim)}
            self.whole_axes = tuple(axis for axis in self.whole_axes if axis not in spanned - named)

    def implies(self, other: "_ByAxis") -> bool:
        return all(own.refines(groups) for own, groups in zip(self.groups, other.groups, strict=True))


def _without_implied(parts: Sequence[_ByAxis]) -> list[_ByAxis]:
    """The effects that no other contains. Only one that polyads remove exactly can stand for another."""
    kept: list[_ByAxis] = []
    for part in sorted(parts, key=lambda part: part.inexact):
        if any(other.implies(part) for other in kept if not other.inexact):
            continue
        if not part.inexact:
            kept = [other for other in kept if not part.implies(other)]
        kept.append(part)
    return kept


def _count(grouping: Grouping, cells: np.ndarray, ends: tuple[int, int] | None) -> int:
    """How many groups some cells fall into. A link and its image, which hold the same data, count as one."""
    if ends and set(ends) <= grouping.level:
        cells = cells[cells[:, ends[0]] < cells[:, ends[1]]]
    return len(group_rows(grouping.codes(cells), range(len(grouping.keys)))[1])


def _codes_where_known(key: Key, cells: np.ndarray) -> np.ndarray:
    return key.codes_where_known(cells) if isinstance(key, ColumnKey) else key.codes(cells)


def _chain(parts: Sequence[_ByAxis], axis: int) -> list[_Partition]:
    """The distinct ways in which the effects group an axis's nodes, short of the nodes themselves, coarsest first."""
    chain: list[_Partition] = []
    for groups in sorted((part.groups[axis] for part in parts), key=lambda groups: groups.number):
        is_new = not any(groups.refines(other) and other.refines(groups) for other in chain)
        if groups.number > 1 and not groups.are_nodes and is_new:
            chain.append(groups)
    return chain


def _depth(groups: _Partition, chain: Sequence[_Partition]) -> int:
    return sum(map(groups.refines, chain)) + groups.are_nodes


def _finer_than_slopes(fixed: Sequence[Grouping], dims: tuple[str, ...]) -> str | None:
    for effect in (effect for effect in fixed if effect.slopes):
        along = {axis for slope in effect.slopes for factor in slope.factors for axis in factor.level}
        refusal = f"Polyads cannot remove the slopes of {effect.name}."
        if len(along | effect.level) == len(dims):
            return refusal
        keys = dict.fromkeys([*(key.name for key in effect.keys), *(dims[axis] for axis in sorted(along))])
        return f"{refusal} Write {'^'.join(keys)} in its place, which is finer and removes them too."
    return None


def _finer_than_columns(parts: Sequence[_ByAxis]) -> str | None:
    for part in parts:
        if part.inexact and part.takes_every_dim:
            return (
                f"Polyads cannot remove the fixed effect {part.name}, which varies with every dim. If it has few "
                f"values, make it a term with C()."
            )
        if part.inexact:
            return (
                f"Polyads cannot remove the fixed effect {part.name} exactly. Write {part.finer} in its place, which "
                f"is finer and removes it too."
            )
    return None


def _finer_than_crossed(chains: Sequence[list[_Partition]], dims: tuple[str, ...]) -> str | None:
    for dim, chain in zip(dims, chains, strict=True):
        for coarse, fine in itertools.pairwise(chain):
            if not fine.refines(coarse):
                one = "^".join(coarse.names)
                other = "^".join(fine.names)
                both = "^".join(dict.fromkeys((*coarse.names, *fine.names)))
                return (
                    f"Polyads cannot remove effects on both {one} and {other} exactly, as these groups of {dim} are "
                    f"not nested. Write {both} in place of each, which is finer and removes them too."
                )
    return None

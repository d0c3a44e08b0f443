"""Fixed effects, and the families of polyads that remove them.

On each axis, an effect has a depth: 0 if it ignores the axis, and one more for each finer way to group its nodes,
down to the nodes themselves. A family also has a depth on each axis: at 0 a polyad holds one node, and at k it takes
two from one group of depth k - 1. It removes an effect if it is deeper on some axis, and the shallowest families that
remove every effect lose nothing.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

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

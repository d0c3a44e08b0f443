"""Fixed effects, and the families of polyads that remove them."""

import itertools
from dataclasses import dataclass

from polyads_cli.errors import UsageError
from polyads_cli.spec.options import Model


@dataclass(frozen=True)
class Effects:
    """Each effect is a set of axes. Each family is a smallest set of axes that no effect contains."""

    dims: tuple[str, ...]
    effects: tuple[tuple[int, ...], ...]
    families: tuple[frozenset[int], ...]

    @property
    def names(self) -> list[str]:
        return [self._name(effect) for effect in self.effects]

    @property
    def needs_fibres(self) -> bool:
        """Whether every polyad differences all the dims, three or more, so that none touches an empty fibre."""
        return len(self.families[0]) == len(self.dims) >= 3

    def absorbing(self, level: frozenset[int]) -> str | None:
        """An effect that absorbs anything which depends on these axes alone."""
        return next((self._name(effect) for effect in self.effects if level <= set(effect)), None)

    def _name(self, effect: tuple[int, ...]) -> str:
        return "^".join(self.dims[axis] for axis in effect)


def resolve_effects(typed: tuple[tuple[str, ...], ...] | None, model: Model) -> Effects:
    """The effects after the formula's `|`, or by default every set of all dims but one."""
    axes = range(len(model.dims))
    if typed is None:
        effects = tuple(itertools.combinations(axes, len(axes) - 1))
    else:
        effects = tuple(model.axes(tuple(dict.fromkeys(effect)), "A fixed effect") for effect in typed)
    if not effects:
        raise UsageError("Name at least one fixed effect after |, or leave out the | for the default effects.")
    families: list[frozenset[int]] = []
    by_name = sorted(axes, key=model.dims.__getitem__)  # So that the order of --dims changes nothing.
    for size in axes:
        for family in map(frozenset, itertools.combinations(by_name, size + 1)):
            if not any(family <= set(effect) for effect in effects) and not any(found <= family for found in families):
                families.append(family)
    if not families:
        raise UsageError(
            "A fixed effect on all the dims absorbs every cell. Leave at least one dim out of each effect."
        )
    return Effects(model.dims, effects, tuple(families))

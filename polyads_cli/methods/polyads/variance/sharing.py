"""Which views a task can finish by itself, and how many faces the others hold."""

import itertools
import math

from polyads_cli.methods.polyads.facets import Facet, Link
from polyads_cli.methods.polyads.network.family import Family
from polyads_cli.methods.polyads.network.frames import Task
from polyads_cli.methods.polyads.network.index import Index
from polyads_cli.methods.polyads.views import View


def by_frames(view: View, families: tuple[Family, ...], tasks: tuple[Task, ...]) -> bool:
    """Whether `box_faces` serves a view. Where there are several families, it serves that of single cells alone."""
    fibres = families[0].fibres
    if len(families) > 1:
        return view.is_on_dims and len(view.axes) == fibres.nodes.shape[1]
    return view.is_on_dims and fibres.first in view.axes and (fibres.part_axis in view.axes or not _is_split(tasks))


def is_shared(view: View, families: tuple[Family, ...], tasks: tuple[Task, ...]) -> bool:
    """Whether several tasks may add to one face, which then goes through the work folder."""
    if len(families) > 1:
        return True
    if view.whole:  # All the cycles through four nodes are in the task of the lowest.
        return families[0].fibres.first not in view.facets[0].axes or _is_split(tasks)
    return not by_frames(view, families, tasks)


def applies(view: View, family: Family) -> bool:
    return not view.whole or set(view.facets[0].axes) <= family.fibres.differenced


def _is_split(tasks: tuple[Task, ...]) -> bool:
    return any(task.parts > 1 for task in tasks)


def most_faces(view: View, index: Index, n_tasks: float, informative: float) -> float:
    """A bound on the faces of a view in the tables of all tasks, if that share of the polyads has a gradient."""
    pilot, total = index.pilot, 0.0
    for number, family in enumerate(index.families):
        if not applies(view, family):
            continue
        fibres, ours = family.fibres, pilot.family == number
        slots = pilot.total(pilot.slots * ours, index.rate) * family.sampling.period_share
        frames, polyads = pilot.total(ours, index.rate), informative * index.polyads_in(number)
        for sizes in itertools.product(*(_sizes(view, facet, fibres.differenced) for facet in view.facets)):
            each, possible, holders = 1.0, float(n_tasks), frames
            for facet, size in zip(view.facets, sizes, strict=True):
                each *= math.comb(facet.most_codes(fibres.differenced), size)
                possible *= max(1, math.comb(facet.n_codes, size))
                if fibres.collapsed in facet.axes:
                    holders = slots / 2 if size == 1 and holders == frames else polyads
            total += min(each * min(holders, polyads) / (1 + view.whole), possible)
    return total


def _sizes(view: View, facet: Facet, differenced: frozenset[int]) -> list[int]:
    """The numbers of a facet's codes that a face can have."""
    most = facet.most_codes(differenced)
    if view.whole and facet is view.facets[0]:
        return [most]
    return [size for size in range(1, most + 1 if view.with_pairs else 2) if size != 3 or not isinstance(facet, Link)]


def shared_boxes(view: View, index: Index) -> float:
    """About how many faces of single cells several families add to, counted once for each. Loads count as faces."""
    pilot, total = index.pilot, 0.0
    for number, family in enumerate(index.families):
        fibres, polyads = family.fibres, index.polyads_in(number)
        others = [other.fibres.differenced for other in index.families if other is not family]
        slots = pilot.total(pilot.slots * (pilot.family == number), index.rate) * family.sampling.period_share
        total += 2 * min(slots * fibres.corners, len(fibres) * fibres.n_periods)
        for size in range(1, len(fibres.differenced) + 1 if view.with_pairs else 0):
            for doubled in itertools.combinations(fibres.differenced, size):
                if any(axes.issuperset(doubled) for axes in others):
                    each = 2 ** (len(fibres.differenced) - size)
                    total += min(each * polyads, _boxes(view, doubled))
    return total


def _boxes(view: View, doubled: tuple[int, ...]) -> float:
    return math.prod(float(math.comb(facet.n_codes, 1 + (facet.axes[0] in doubled))) for facet in view.facets)

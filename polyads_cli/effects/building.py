"""Building the table from its plan: cut it in shards, fill in the counts, prune, and number the effects."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from polyads_cli.data.checks.unusable import explain_unusable
from polyads_cli.data.covariates.columns import CellBatch
from polyads_cli.data.covariates.factors import BATCH_CELLS, Term, product
from polyads_cli.data.dataset import Dataset
from polyads_cli.data.edges.rows import spell_cells
from polyads_cli.data.groupings import Dim, Grouping
from polyads_cli.data.keys import bucket_order, group_rows
from polyads_cli.effects.pruning import prune
from polyads_cli.effects.shard import Shard, Storage, TableLayout, narrowed
from polyads_cli.effects.table import CellTable, EffectSet
from polyads_cli.effects.table_plan import TablePlan, in_groups
from polyads_cli.effects.values import MOST_BAD_CELLS, tabulate
from polyads_cli.errors import DataError, NothingToEstimateError, counted
from polyads_cli.runtime.arrays import Codes, Floats, Ints, Places
from polyads_cli.runtime.executors import Executor
from polyads_cli.runtime.kernels import kernel

# A shard's demeaned terms should stay in the processor's cache, and a small table should still make several tasks.
_SHARD_CELLS, _SHARD_NUMBERS, _LEAST_SHARD_CELLS, _FEWEST_SHARDS = 1 << 16, 1 << 19, 1 << 14, 4
_LEAST_CELLS_FOR_MANY_TERMS = 1 << 11
_MOST_SLOTS_PER_CELL = 16  # Blocks of effects leave slots unused. Past this, effects are numbered one by one.
_NOTHING_LEFT = 1e-11  # Of a slope in a group, once the level and the earlier slopes are taken from it.


def build_table(
    plan: TablePlan,
    executor: Executor,
    needed_by: str,
    storage: Storage | None = None,
    in_blocks: bool = False,
    links_only: bool = False,
    in_one_shard: bool = False,
) -> CellTable:
    """The table of the cells that bear on the terms. `needed_by` is the method's title, for messages.

    Under `in_blocks`, an effect on the inner axis has a number at each of its nodes, however few of them are in use.
    Under `links_only` every positive count is 1.
    """
    dataset = plan.dataset
    layout = TableLayout(plan.inner, plan.inner_nodes, np.empty(0, np.int64), np.empty(0, np.int64))
    table = CellTable(layout, plan.concentrated, executor, storage or Storage())
    table.mirrored = dataset.undirected
    _fill(table, plan, links_only, in_one_shard)
    _number_effects(table, plan.others, [], in_blocks)
    prune(table)
    if dataset.weights:
        _apply_weights(table, dataset, needed_by)
    was_pruned = _compact(table, dataset)
    sloped = dataset.shape.sloped_effects
    if was_pruned or sloped:
        _number_effects(table, plan.others, sloped, in_blocks)
    table.divide()
    if sloped:
        _add_slopes(table, dataset, sloped, needed_by)
        prune(table)
        _require_cells(table.count(lambda shard: shard.live), dataset)
    tabulate(table, dataset, needed_by)
    table.stay_unpacked_if_small()
    return table


class Numbering(NamedTuple):
    """The groups of some units, such as fibres or cells, numbered in order of first appearance."""

    keys: np.ndarray
    """The codes of each group."""
    of_shard: list[np.ndarray]
    """For each shard, the numbers of its own groups."""


def number_groups(table: CellTable, name: str, codes: Callable[[Shard], np.ndarray]) -> Numbering:
    """`codes` has a row for each unit. Each shard keeps under `name` the place of each unit among its own groups."""

    def on_shard(shard: Shard) -> np.ndarray:
        rows = codes(shard)
        numbers, index = group_rows(rows, range(rows.shape[1]))
        shard.keep(**{name: narrowed(numbers)})
        return index.keys.copy()

    keys = list(table.each(on_shard, with_weights=False))
    numbers, index = group_rows(np.concatenate(keys), range(keys[0].shape[1]))
    return Numbering(index.keys, np.split(numbers, np.cumsum([len(own) for own in keys])[:-1]))


def _fill(table: CellTable, plan: TablePlan, links_only: bool, in_one_shard: bool) -> None:
    dataset = plan.dataset
    executor = table.executor
    chosen, is_first = in_groups(plan)
    found = executor.map(lambda _, some: plan.cells_of(some), None, plan.batches(chosen))
    lengths, places = map(np.concatenate, zip(*found, strict=True))
    groups = np.cumsum(is_first, dtype=np.int32)[lengths > 0]
    fibres = plan.fibres[chosen[lengths > 0]]
    start = np.append(0, np.cumsum(lengths[lengths > 0]))
    group_start = np.append(np.flatnonzero(np.diff(groups, prepend=0)), len(fibres))

    size = len(places) if in_one_shard else _shard_cells(len(places), len(dataset.terms))
    cuts = np.searchsorted(start[group_start], np.linspace(0, len(places), round(len(places) / size + 0.4) + 1))
    cuts = np.unique(np.append(cuts, len(group_start) - 1))
    fibre_of_edge, order, first_edge = _edges_by_shard(table, dataset, fibres, group_start[cuts])

    def on_shard(shard: Shard) -> None:
        own_groups = group_start[cuts[shard.number] : cuts[shard.number + 1] + 1]
        low, high = own_groups[0], own_groups[-1]
        own_start = start[low : high + 1] - start[low]
        own_places = places[start[low] : start[high]]
        edges = order[first_edge[shard.number] : first_edge[shard.number + 1]]
        y = np.zeros(len(own_places))
        nodes = plan.inner_nodes[own_places]
        _place_counts(edges, fibre_of_edge, dataset.edges, plan.inner, dataset.counts, low, own_start, nodes, y)
        shard.keep(
            fibres=fibres[low:high].copy(),
            start=narrowed(own_start),
            begins=narrowed(own_start[own_groups - low]),
            local=own_places[None].copy(),
            y=narrowed(np.sign(y) if links_only else y),
            live=np.ones(len(y), np.bool_),
        )

    table.stored = [{} for _ in range(len(cuts) - 1)]
    table.update(on_shard)


def _shard_cells(n_cells: int, n_terms: int) -> int:
    for_terms = max(_LEAST_CELLS_FOR_MANY_TERMS, _SHARD_NUMBERS // max(1, n_terms))
    return min(_SHARD_CELLS, for_terms, max(_LEAST_SHARD_CELLS, n_cells // _FEWEST_SHARDS))


def _edges_by_shard(
    table: CellTable, dataset: Dataset, fibres: np.ndarray, first_fibre: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each edge's fibre; the edges in the order of their shards; and where each shard's begin."""
    outer = [axis for axis in range(len(dataset.dims)) if axis != table.layout.inner]
    index = group_rows(fibres, outer)[1]
    shard_of_fibre = np.repeat(np.arange(len(first_fibre) - 1, dtype=np.int32), np.diff(first_fibre))
    fibre_of_edge = np.empty(len(dataset.edges), np.int32)

    def find(_: None, first: int) -> None:
        fibre_of_edge[first : first + BATCH_CELLS] = index.find(dataset.edges[first : first + BATCH_CELLS], outer)

    list(table.executor.map(find, None, range(0, len(dataset.edges), BATCH_CELLS)))
    order, first_edge = bucket_order(shard_of_fibre[fibre_of_edge], len(first_fibre) - 1)
    return fibre_of_edge, order, first_edge


@kernel
def _place_counts(
    chosen: Codes,
    fibre_of_edge: Codes,
    edges: Codes,
    inner: int,
    counts: Floats,
    first_fibre: int,
    start: Ints,
    nodes: Places,
    y: Floats,
) -> None:
    """Write the counts of some edges into `y`. A fibre's `nodes` are sorted, and successive edges are often close."""
    c = 0
    for edge in chosen:
        fibre = fibre_of_edge[edge] - first_fibre
        node = edges[edge, inner]
        low, high = start[fibre], start[fibre + 1] - 1
        if not (low <= c <= high and 0 <= node - nodes[c] < 16):
            while low < high:
                middle = (low + high) // 2
                low, high = (middle + 1, high) if nodes[middle] < node else (low, middle)
            c = low
        while nodes[c] < node:
            c += 1
        y[c] = counts[edge]


def _compact(table: CellTable, dataset: Dataset) -> bool:
    """Leave out the cells that are not live, and say if there were any. Their effects must then be numbered again."""

    def on_shard(shard: Shard) -> tuple[int, bool]:
        live = shard.live
        if live.all() or not live.any():
            return int(np.count_nonzero(live)), not live.all()
        before = np.append(0, np.cumsum(live))
        start, begins = before[shard.start], before[shard.begins]
        by_cell = {"y": shard.load("y")[live], "local": shard.load("local")[:1, live].copy(), "live": live[live]}
        if shard.regression_weights is not None:
            by_cell["regression_weights"] = shard.load("regression_weights")[live]
        fibres = shard.fibres[np.diff(start) > 0]
        shard.keep(fibres=fibres, start=narrowed(_distinct(start)), begins=narrowed(_distinct(begins)), **by_cell)
        return int(before[-1]), True

    sizes, were_pruned = zip(*table.each(on_shard), strict=True)
    table.stored = list(itertools.compress(table.stored, sizes))
    _require_cells(sum(sizes), dataset)
    return any(were_pruned)


def _distinct(rising: np.ndarray) -> np.ndarray:
    return rising[np.diff(rising, prepend=-1) > 0]


def _require_cells(n_cells: int, dataset: Dataset) -> None:
    if not n_cells:
        raise NothingToEstimateError(
            f"The fixed effects alone fit all {len(dataset.edges):,} edges exactly. "
            "Merge nodes or periods into larger ones, or name fewer fixed effects after |."
        )


class _Numbers(NamedTuple):
    """How the groups of one effect are numbered: by block, and within that by inner node if a block has `width`."""

    numbering: Numbering
    name: str
    width: int
    by_fibre: bool
    """Whether blocks are numbered by fibre, and not by cell."""
    by_group: bool
    """Whether each of the table's groups has one block."""


def _number_effects(table: CellTable, levels: list[Grouping], sloped: list[Grouping], in_blocks: bool) -> None:
    wanted = [(effect, False) for effect in levels]
    wanted += [(effect, True) for effect in sloped for _ in effect.slopes]
    found: dict[str, _Numbers] = {}
    rows = {"places": 0}
    local_of, table.sets = [], []
    for effect, is_slope in wanted:
        if _keys_name(effect) not in found:
            found[_keys_name(effect)] = _number(table, effect, f"effects {len(found)}", in_blocks)
        own = found[_keys_name(effect)]
        has_blocks = own.by_group and own.width > 1
        row = own.name
        if own.by_group:
            row = "places" if has_blocks else "zeros"
        local_of.append(rows.setdefault(row, len(rows)))
        end = table.n_effects + len(own.numbering.keys) * own.width
        table.sets.append(EffectSet(effect, is_slope, table.n_effects, end, has_blocks))
    are_slopes = np.array([is_slope for _, is_slope in wanted], np.bool_)
    table.layout.local_of = np.array(local_of, np.int64)
    table.layout.slope_of = np.where(are_slopes, np.cumsum(are_slopes) - 1, -1)

    def on_shard(shard: Shard) -> None:
        places = shard.load("local")[0]
        local = np.zeros((len(rows), len(shard)), np.uint32)
        local[0] = places
        base = np.empty((len(shard.begins) - 1, len(wanted)), np.uint32)
        for e, effect_set in enumerate(table.sets):
            own = found[_keys_name(effect_set.grouping)]
            firsts = own.numbering.of_shard[shard.number][shard.load(own.name)].astype(np.int64) * own.width
            base[:, e] = effect_set.first
            if own.by_group:
                base[:, e] = effect_set.first + firsts[shard.first_fibres()]
            elif own.by_fibre:
                local[rows[own.name]] = np.repeat(firsts, np.diff(shard.start)) + (places if own.width > 1 else 0)
            else:
                local[rows[own.name]] = firsts
        shard.keep(base=base, local=narrowed(local))
        shard.discard(*(own.name for own in found.values()))

    table.update(on_shard)


def _keys_name(effect: Grouping) -> str:
    return Grouping(effect.keys).name


def _number(table: CellTable, effect: Grouping, name: str, in_blocks: bool) -> _Numbers:
    outer = Grouping(tuple(key for key in effect.keys if table.layout.inner not in key.level))
    along = [key for key in effect.keys if table.layout.inner in key.level]
    if all(isinstance(key, Dim) for key in along):
        numbering = number_groups(table, name, lambda shard: _codes(outer, shard.fibres))
        width = table.width if along else 1
        if in_blocks or len(numbering.keys) * width <= _MOST_SLOTS_PER_CELL * len(table) + BATCH_CELLS:
            by_group = all(table.each(lambda shard: shard.is_constant_in_groups(shard.load(name))))
            return _Numbers(numbering, name, width, True, by_group)
    return _Numbers(number_groups(table, name, lambda shard: effect.codes(shard.nodes())), name, 1, False, False)


def _codes(grouping: Grouping, cells: np.ndarray) -> np.ndarray:
    return grouping.codes(cells) if grouping.keys else np.zeros((len(cells), 1), np.int32)


def _values_of(term: Term, dataset: Dataset, shard: Shard) -> np.ndarray:
    """0 where a cell is not live."""
    values = np.zeros(len(shard))
    if shard.live.any():
        values[shard.live] = product(term.factors, CellBatch(shard.nodes()[shard.live], dataset.columns))
    return values


def _cells_where(table: CellTable, marks: Callable[[Shard], np.ndarray]) -> np.ndarray:
    return np.concatenate(list(table.each(lambda shard: shard.nodes()[marks(shard)][:MOST_BAD_CELLS])))


def _apply_weights(table: CellTable, dataset: Dataset, needed_by: str) -> None:
    term = dataset.weights
    assert term

    def evaluate(shard: Shard) -> bool:
        weights = _values_of(term, dataset, shard)
        shard.keep(regression_weights=narrowed(weights))
        return bool((np.isfinite(weights) & (weights >= 0)).all())

    if not all(list(table.each(evaluate))):
        unusable = _cells_where(table, lambda shard: ~np.isfinite(shard.load("regression_weights")))
        if len(unusable):
            raise explain_unusable(dataset, unusable[:MOST_BAD_CELLS], needed_by, len(unusable) < MOST_BAD_CELLS)
        negative = _cells_where(table, lambda shard: shard.load("regression_weights") < 0)
        raise DataError(
            f"--weights is negative at {counted(len(negative) // table.images, 'cell')}. A weight must be 0 or more.",
            spell_cells(negative, dataset.dims, dataset.labels),
        )
    table.update(lambda shard: shard.keep(y=narrowed(shard.y * shard.load("regression_weights"))))


def _add_slopes(table: CellTable, dataset: Dataset, sloped: list[Grouping], needed_by: str) -> None:
    """Within each group, a slope is stored as what the level and the earlier slopes leave of it, scaled to about 1.

    That spans the same model, and makes a trend in calendar years as easy as one in years from the middle.
    """
    terms = [slope for effect in sloped for slope in effect.slopes]
    table.update(lambda shard: shard.keep(slopes=np.array([_values_of(term, dataset, shard) for term in terms])))
    unusable = _cells_where(table, lambda shard: ~np.isfinite(shard.cells.slopes.sum(axis=0)))
    if len(unusable):
        raise explain_unusable(dataset, unusable[:MOST_BAD_CELLS], needed_by, len(unusable) < MOST_BAD_CELLS)
    for effect in sloped:
        sets = [e for e, own in enumerate(table.sets) if own.is_slope and own.grouping is effect]
        for place, (e, term) in enumerate(zip(sets, effect.slopes, strict=True)):
            earlier: list[int | None] = [None, *sets[:place]] if effect.has_level else [*sets[:place]]
            _orthogonalise(table, e, earlier, max(_NOTHING_LEFT, term.precision))


def _orthogonalise(table: CellTable, e: int, earlier: list[int | None], precision: float) -> None:
    """Take from the slope of set e those of some earlier sets. None stands for the level."""
    row = table.layout.slope_of[e]

    def column(other: int | None, shard: Shard) -> np.ndarray:
        return np.ones(len(shard)) if other is None else shard.cells.slopes[table.layout.slope_of[other]]

    def products(one: int | None, other: int | None) -> np.ndarray:
        def amounts(shard: Shard) -> np.ndarray:
            return np.asarray(column(one, shard) * column(other, shard))

        return table.totals(amounts, power=0)

    def combine(own_times: np.ndarray, other: int | None, other_times: np.ndarray, shard: Shard) -> None:
        slopes = shard.cells.slopes.copy()
        effects = shard.effects()[e]
        slopes[row] = own_times[effects] * slopes[row] + other_times[effects] * column(other, shard)
        shard.keep(slopes=slopes)

    ones = np.ones(table.n_effects)
    before = products(e, e)
    for other in [*earlier, *earlier]:  # The second round removes the rounding of the first.
        squares = products(other, other)
        shares = np.divide(products(e, other), squares, out=np.zeros(len(squares)), where=squares > 0)
        table.update(functools.partial(combine, ones, other, -shares))
    left = products(e, e)
    scales = np.divide(products(None, None), left, out=np.zeros(len(left)), where=left > precision**2 * before)
    table.update(functools.partial(combine, np.sqrt(scales), None, np.zeros(len(left))))

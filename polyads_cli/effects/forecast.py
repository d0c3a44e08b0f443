"""What the methods on the table cost, from its plan. The constants come from the benchmark."""

import math
import tempfile
from dataclasses import dataclass
from pathlib import Path

from polyads_cli.effects import values
from polyads_cli.effects.lanes import LANES
from polyads_cli.effects.laplacian import BYTES_PER_EDGE
from polyads_cli.effects.preconditioner import (
    EDGES_PER_EFFECT,
    LEAST_POOLED_EFFECTS,
    LEAST_SAMPLED_EDGES,
    MOST_FACTORED_SETS,
    WHOLE_EDGES_PER_EFFECT,
)
from polyads_cli.effects.table_plan import TablePlan
from polyads_cli.inference.forecast import Forecast, base_bytes
from polyads_cli.runtime.limits import memory_limit, thread_count
from polyads_cli.runtime.workdir import room_in
from polyads_cli.spec.options import Settings

# In a shard: a cell's mean, place and mark, and a fibre's nodes, ends and cluster.
_CELL_BYTES, _FIBRE_BYTES = 11, 36
# Outside the shards, while they are filled. A fibre keeps a little of that.
_BUILDING_CELL_BYTES, _BUILDING_FIBRE_BYTES, _BUILDING_EDGE_BYTES, _KEPT_FIBRE_BYTES = 3, 80, 12, 8
_THREAD_BYTES_PER_NUMBER, _MOST_THREAD_BYTES = 100, 32 << 20  # What a visit to a shard unpacks.
_KEPT_EFFECT_BYTES = 64  # The effects themselves, a step, and the diagonal.
_KEPT_EDGE_BYTES = 7  # What the allocator does not hand back after reading and indexing.
_SOLVER_VECTORS = 6  # Of one block each: those of conjugate gradients, and the parts' windows.
_THIN_CELLS_PER_EFFECT = 60  # A denser table does without graphs.
_SECONDS_TO_START, _SECONDS_TO_BUILD = 0.4, 60e-9


@dataclass(frozen=True)
class Size:
    """About how large a table is, before it is pruned."""

    cells: int
    fibres: int
    effects: int
    sets: int
    blocks: int
    """Of lanes, in a solve."""
    shard_bytes: int
    pooled: int
    """The periods that can share one graph, or else 1."""

    @classmethod
    def of(cls, plan: TablePlan) -> "Size":
        dataset = plan.dataset
        cells = plan.about_cells()
        fibres = len(plan.fibres)
        sizes = [plan.width if axis == plan.inner else size for axis, size in enumerate(dataset.sizes)]
        slopes = [effect for effect in dataset.shape.sloped_effects for _ in effect.slopes]
        sets = [*plan.others, *slopes]
        full = (math.prod(sizes[axis] for axis in effect.level) for effect in sets)
        effects = sum(min(size, fibres * plan.width, 16 * cells) for size in full)
        count_bytes = 2 if dataset.shape.has_counts and dataset.counts.max() < 1 << 16 else 8
        if dataset.weights:
            count_bytes = 16
        by_cell = _CELL_BYTES + count_bytes + 8 * len(slopes) + 4 * max(0, len(sets) - 2)
        in_shards = cells * by_cell + fibres * _FIBRE_BYTES + values.about_bytes(dataset, plan.inner, fibres, cells)
        can_pool = dataset.shape.is_three_way and effects >= LEAST_POOLED_EFFECTS
        pooled = plan.width if can_pool and cells > WHOLE_EDGES_PER_EFFECT * effects else 1
        return cls(cells, fibres, effects, len(sets), len(dataset.terms) // LANES + 1, in_shards, pooled)

    @property
    def edges(self) -> float:
        """Those of the Laplacians that a thin network needs."""
        if self.cells > _THIN_CELLS_PER_EFFECT * self.effects:
            return 0
        is_whole = self.cells <= max(LEAST_SAMPLED_EDGES, WHOLE_EDGES_PER_EFFECT * self.effects)
        each = self.cells if is_whole else EDGES_PER_EFFECT * self.effects
        return max(1, math.comb(min(self.sets, MOST_FACTORED_SETS), 2)) * each / self.pooled

    @property
    def solver_bytes(self) -> int:
        """What a solve needs only while it runs."""
        return int(self.effects * 8 * LANES * (self.blocks + _SOLVER_VECTORS) + self.edges * BYTES_PER_EDGE)


def bytes_beside_shards(plan: TablePlan, size: Size, settings: Settings, memory: float) -> int:
    """The most that a fit holds at once, however many shards are on disk. `memory` is the method's own."""
    dataset = plan.dataset
    held = base_bytes(dataset) + dataset.edges.nbytes + dataset.counts.nbytes
    building = size.cells * _BUILDING_CELL_BYTES + size.fibres * _BUILDING_FIBRE_BYTES
    building += len(dataset.edges) * _BUILDING_EDGE_BYTES
    solving = size.solver_bytes + size.effects * (8 * LANES * size.blocks + _KEPT_EFFECT_BYTES) + memory
    solving += size.fibres * _KEPT_FIBRE_BYTES + len(dataset.edges) * _KEPT_EDGE_BYTES
    visits = size.cells * size.blocks * LANES * _THREAD_BYTES_PER_NUMBER
    return int(held + max(building, solving) + min(visits, thread_count(settings.run) * _MOST_THREAD_BYTES))


def forecast(
    plan: TablePlan,
    size: Size,
    settings: Settings,
    so_far: float,
    seconds: float,
    memory: float,
    disk: float = 0,
    shard_room: float = math.inf,
) -> Forecast:
    """`seconds` of processor time, `memory` and `disk` are the method's own. Shards past `shard_room` go to disk."""
    dataset = plan.dataset
    threads = thread_count(settings.run)
    in_memory = min(size.shard_bytes, shard_room)
    return Forecast(
        n_edges=dataset.n_links,
        n_polyads=None,
        all_polyads=None,
        disk_bytes=int(disk + size.shard_bytes - in_memory),
        disk_available=room_in(Path(settings.run.workdir or tempfile.gettempdir())),
        memory_bytes=int(max(dataset.reading_bytes, bytes_beside_shards(plan, size, settings, memory) + in_memory)),
        memory_limit=memory_limit(settings.run),
        seconds=round(_SECONDS_TO_START + so_far + size.cells * _SECONDS_TO_BUILD + seconds / threads, 2),
        threads=threads,
        max_polyads_that_fit=None,
        method=settings.model.method,
        n_cells=size.cells // 2 if dataset.undirected else size.cells,
    )

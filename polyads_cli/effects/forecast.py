"""What the methods on the table cost, from its outline. The constants come from the benchmark."""

import math
import tempfile
from dataclasses import dataclass
from pathlib import Path

from polyads_cli.effects import values
from polyads_cli.effects.lanes import LANES
from polyads_cli.effects.laplacian import BYTES_PER_EDGE
from polyads_cli.effects.preconditioner import EDGES_PER_EFFECT, MOST_FACTORED_SETS
from polyads_cli.effects.table_plan import TablePlan
from polyads_cli.inference.forecast import Forecast, base_bytes
from polyads_cli.runtime.limits import memory_limit, thread_count
from polyads_cli.runtime.workdir import room_in
from polyads_cli.spec.options import Settings

_CELL_BYTES, _BUILDING_CELL_BYTES, _FIBRE_BYTES, _THREAD_BYTES = 21, 30, 120, 24 << 20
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

    @classmethod
    def of(cls, outline: TablePlan) -> "Size":
        dataset, cells = outline.dataset, outline.about_cells()
        sizes = [outline.width if axis == outline.inner else size for axis, size in enumerate(dataset.sizes)]
        full = (math.prod(sizes[axis] for axis in effect.level) for effect in outline.others)
        effects = sum(min(size, len(outline.fibres) * outline.width, 16 * cells) for size in full)
        return cls(cells, len(outline.fibres), effects, len(outline.others), len(dataset.terms) // LANES + 1)

    @property
    def edges(self) -> float:
        """Those of the Laplacians that a thin network needs."""
        each = self.cells if self.cells <= 1.5 * EDGES_PER_EFFECT * self.effects else EDGES_PER_EFFECT * self.effects
        return math.comb(min(self.sets, MOST_FACTORED_SETS), 2) * each


def forecast(
    outline: TablePlan, size: Size, settings: Settings, so_far: float, seconds: float, memory: float, disk: float = 0
) -> Forecast:
    """`seconds` of processor time and bytes of `memory` are the method's own, beyond those of the table."""
    dataset, threads = outline.dataset, thread_count(settings.run)
    held = base_bytes(dataset) + dataset.edges.nbytes + dataset.counts.nbytes + size.fibres * _FIBRE_BYTES
    solving = size.effects * 8 * LANES * (2 * size.blocks + 4) + size.edges * BYTES_PER_EDGE
    working = size.cells * _CELL_BYTES + values.about_bytes(dataset, outline.inner, size.fibres, size.cells)
    peak = held + max(size.cells * _BUILDING_CELL_BYTES, working + solving + memory) + threads * _THREAD_BYTES
    return Forecast(
        n_edges=dataset.n_links,
        n_polyads=None,
        all_polyads=None,
        disk_bytes=int(disk),
        disk_available=room_in(Path(settings.run.workdir or tempfile.gettempdir())),
        memory_bytes=int(max(dataset.reading_bytes, peak)),
        memory_limit=memory_limit(settings.run),
        seconds=round(_SECONDS_TO_START + so_far + size.cells * _SECONDS_TO_BUILD + seconds / threads, 2),
        threads=threads,
        max_polyads_that_fit=None,
        method=settings.model.method,
        n_cells=size.cells // (1 + bool(dataset.undirected)),
    )

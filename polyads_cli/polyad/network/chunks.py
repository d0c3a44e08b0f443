"""Chunks: each task's active frames, on disk. A chunk that is missing, stale or damaged is built again."""

from dataclasses import dataclass

import numpy as np

from polyads_cli.polyad.network.family import Block, Family
from polyads_cli.polyad.network.frames import Task
from polyads_cli.polyad.network.layout import streamed
from polyads_cli.runtime.workdir import Store


@dataclass(frozen=True, eq=False)
class Chunks:
    """All that a task needs, on a thread or on a worker."""

    families: tuple[Family, ...]
    tasks: tuple[Task, ...]
    sizes: tuple[int, ...]
    store: Store

    def open(self, number: int) -> tuple[Family, Block]:
        family, name = self.families[self.tasks[number].family], _chunk_name(number)
        arrays = self.store.load(name)
        if arrays is None:
            frames = family.frames(self.tasks[number])
            active = [slots.frame.copy() for slots in family.bare_pieces(frames)]
            block = family.block(frames.take(np.concatenate([np.empty(0, np.int64), *active]), axis=0))
            stored = {} if family.tables else {"values": block.values.table, "starts": block.values.starts}
            self.store.save(name, {"frames": block.frames, **stored})
            return family, block
        values = family.tables or streamed(arrays["values"], arrays["starts"], len(family.covariates.products))
        return family, Block(arrays["frames"], values)


def is_current(chunks: Chunks, number: int) -> bool:
    """Whether a chunk's stored values are today's. A feature function may read files that no fingerprint sees."""
    family = chunks.families[chunks.tasks[number].family]
    arrays = None if family.tables else chunks.store.load(_chunk_name(number))
    return arrays is None or family.block(arrays["frames"]).values.table.tobytes() == arrays["values"].tobytes()


def _chunk_name(number: int) -> str:
    return f"chunk-{number:06d}"

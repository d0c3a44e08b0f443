"""Chunks: each task's active frames, on disk. A chunk that is missing, stale or damaged is built again."""

from dataclasses import dataclass

from polyads_cli.methods.polyads.network.covariates import streamed
from polyads_cli.methods.polyads.network.family import Block, Family
from polyads_cli.methods.polyads.network.frames import Task
from polyads_cli.methods.polyads.views import View
from polyads_cli.runtime.workdir import Store


@dataclass(frozen=True, eq=False)
class Chunks:
    """All that a task needs, on a thread or on a worker."""

    families: tuple[Family, ...]
    tasks: tuple[Task, ...]
    sizes: tuple[int, ...]
    views: tuple[View, ...]
    store: Store

    def family(self, number: int) -> Family:
        return self.families[self.tasks[number].family]

    def stored(self, number: int) -> Block | None:
        family, arrays = self.family(number), self.store.load(_chunk_name(number))
        if arrays is None:
            return None
        values = family.tables or streamed(arrays["values"], arrays["starts"], len(family.covariates.products))
        return Block(arrays["frames"], values)

    def open(self, number: int) -> tuple[Family, Block]:
        family, block = self.family(number), self.stored(number)
        if block is None:
            block = family.block(family.frames(self.tasks[number]))
            values = {} if family.tables else {"values": block.values.table, "starts": block.values.starts}
            self.store.save(_chunk_name(number), {"frames": block.frames, **values})
        return family, block


def _chunk_name(number: int) -> str:
    return f"chunk-{number:06d}"

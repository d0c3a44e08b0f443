"""Options that settle what a file leaves ambiguous."""

from dataclasses import dataclass

from polyads_cli.spec.fields import option, texts


@dataclass(frozen=True)
class ReadOptions:
    missing: tuple[str, ...] = option((), texts, "Text that marks a missing or hidden number.", "TEXT", repeat=True)

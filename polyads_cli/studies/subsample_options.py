"""The options that `subsample` adds to those of a fit."""

from dataclasses import dataclass

from polyads_cli.errors import UsageError
from polyads_cli.spec.fields import between, names, option, texts, whole
from polyads_cli.spec.options import ModelOptions


@dataclass(frozen=True)
class Subsampling:
    """Which nodes to draw, and how often."""

    share: float = option(0.0, between(0, 1), "The share of the nodes in each draw.  [required]", "SHARE")
    reps: int = option(100, whole(2, 100_000), "The number of draws.", "N")
    sample: tuple[str, ...] = option(
        (), names, "The dims to draw on; the others stay whole. Default: the two with the most nodes.", "DIM[,DIM]"
    )
    stratify: tuple[str, ...] = option(
        (), texts, "Draw that share within each value of a node attribute.", "DIM.NAME", repeat=True
    )

    def __post_init__(self) -> None:
        if not self.share:
            raise UsageError("Give the share of the nodes to draw, as in --share 0.04.")

    def strata(self, model: ModelOptions) -> list[tuple[str, str]]:
        """The dim and the attribute of each `--stratify`."""
        found = []
        for given in self.stratify:
            dim = max((dim for dim in model.dims if given.startswith(f"{dim}.")), key=len, default=None)
            if dim is None:
                raise UsageError(
                    f"--stratify takes one of --dims and an attribute of its nodes, as in {model.dims[1]}.treated, "
                    f"not '{given}'."
                )
            found.append((dim, given.removeprefix(f"{dim}.")))
        return found
